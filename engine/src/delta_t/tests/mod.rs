//! Delta-t's rules, in virtual time on the simulated network.

mod exchange;
mod limits;
mod preemption;
mod timers;
mod version;

use std::time::Duration;

use super::wire::{Flags, Kind, Packet};
use crate::config::Protocol;
use crate::framing::ethernet::Frame;
use crate::testing::{self, RecordingHandler, SentFrame};
use crate::{
    Answer, Cause, Closed, Config, Connect, ConnectionId, Counter, Instant, Reason, Request,
};

const MOMENT: Duration = Duration::from_millis(2);
const NANOSECOND: Duration = Duration::from_nanos(1);
/// The time that every frame takes to cross the simulated network.
const LATENCY: Duration = Duration::from_micros(1);

/// The handler of either end. The called TSAP selects how it answers, and whether it echoes.
fn recorder() -> RecordingHandler {
    fn decide(handler: &mut RecordingHandler, request: &Request) -> Answer {
        handler.echoes = request.called().as_bytes() == b"echo";
        match request.called().as_bytes() {
            b"later" => Answer::later(),
            b"nobody" => Answer::refuse(Reason::NOT_ATTACHED).user_data(b"sorry").unwrap(),
            _ => Answer::accept().user_data(request.user_data()).unwrap(),
        }
    }
    RecordingHandler { decide: Some(decide), ..RecordingHandler::default() }
}

fn packet(frame: &[u8]) -> Packet<'_> {
    let frame = Frame::parse(frame).unwrap();
    Packet::parse(frame.payload, frame.source).unwrap()
}

impl SentFrame {
    /// The same packet as its sender would repeat it at `now`.
    fn repeated(&self, now: Instant) -> Vec<u8> {
        let mut packet = packet(&self.octets);
        let mut frame = self.octets.clone();
        packet.header.stamp.departure += now.since(self.at);
        packet.emit(Frame::parse(&self.octets).unwrap().source, &mut frame[14..]);
        frame
    }
}

/// A client and a server whose clocks have different origins.
type Lan = testing::Lan<DeltaTTests>;
struct DeltaTTests;

impl Lan {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config { protocol: Protocol::DeltaT, ..Config::default() };
        config.limits.references = 64;
        config.limits.connections = 64;
        change(&mut config);
        let mut lan = Self::empty(1);
        lan.server = lan.add(&config, recorder());
        lan.run(Duration::from_secs(1_000));
        lan.client = lan.add(&config, recorder());
        lan.record_frames();
        lan
    }

    /// Like [`Lan::with`], once each host has an estimate of the other's clock.
    fn synchronized(change: impl FnOnce(&mut Config)) -> Self {
        let mut lan = Self::with(change);
        lan.connect("sink", &[], true);
        lan.run(lan.times.send_time() + MOMENT);
        lan.frames();
        for host in [lan.client, lan.server] {
            lan.network.with(host, |user, _| *user = recorder());
        }
        lan
    }

    /// Connects, sends `messages`, perhaps closes, and lets a moment pass.
    fn connect(&mut self, tsap: &str, messages: &[&[u8]], close: bool) -> ConnectionId {
        self.at_client(|handler, _| {
            handler.unsent = messages.iter().map(|message| message.to_vec()).collect();
            handler.closes = close;
        });
        let connection = self.connect_to(self.client, self.server.address(), tsap);
        self.run(MOMENT);
        let client = self.client();
        let sent_at_once = client.unsent.is_empty() && client.writable.is_empty();
        assert!(sent_at_once || client.connection() != Some(connection), "a send was refused");
        connection
    }

    fn send(&mut self, connection: ConnectionId, message: &[u8]) {
        self.at_client(|_, cx| cx.send(connection, message)).unwrap();
        self.run(MOMENT);
    }

    fn run_to(&mut self, instant: Instant) {
        assert!(instant >= self.network.now());
        self.run(instant - self.network.now());
    }

    /// Has `frame` reach its host at exactly `instant`.
    fn deliver_at(&mut self, instant: Instant, frame: &[u8]) {
        self.run(instant - self.network.now() - LATENCY);
        self.network.inject(frame);
        self.run(2 * LATENCY);
    }

    fn resume_server(&mut self) {
        self.resume(self.server);
        self.run(MOMENT);
    }

    fn restart_server(&mut self) {
        self.network.restart(self.server, [recorder()]).unwrap();
    }

    /// Takes the recorded frames, in a notation such as `> data opening end`.
    fn trace(&self) -> Vec<String> {
        let describe = |sent: SentFrame| {
            let packet = packet(&sent.octets);
            let by_client = sent.octets[11] == 2;
            let kind = match packet.header.kind {
                Kind::Data(_) => "data".into(),
                kind => format!("{kind:?}").to_lowercase(),
            };
            let has = |flag| packet.header.flags.contains(flag);
            let marks = [
                (packet.is_opening(), " opening"),
                (has(Flags::END), " end"),
                (has(Flags::RENDEZVOUS), " rendezvous"),
                (has(Flags::NOTED), " noted"),
            ];
            let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
            format!("{} {kind}{marks}", if by_client { '>' } else { '<' })
        };
        self.frames().into_iter().map(describe).collect()
    }
}
