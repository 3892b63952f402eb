//! The entity under test, its user, and the peer's end of the wire.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::notation::{Notation, literal};
use crate::testing::{RecordingHandler, ScriptedLink};
use crate::{Config, Connect, ConnectionId, Context, Counter, Instant, MacAddress, Worker};

pub(super) const US: &str = "020000000001";
pub(super) const PEER: &str = "020000000002";
pub(super) const PEER_ADDRESS: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 2]);

/// A CR without optional parameters, and the CC that answers it.
pub(super) const PLAIN_CR: &str = "LI ef 0000 7001 40 sum";
pub(super) const PLAIN_CC: &str = "LI df 7001 @ 40 c0 01 07 c6 01 01 sum";
/// What the default settings propose.
pub(super) const OUR_CR: &str = "LI ef 0000 @ 42 c2 04 'echo' c0 01 0a f0 01 0b c6 01 31 \
                                 85 02 0001 f2 04 00003a98 36 03 '4x' 00 34 02 '4x' \
                                 35 0a '4x' 05d8 00000fa0 check sum";
/// A token with which sequence numbers start at zero.
pub(super) const TOKEN: &str = "0102030405060708";
/// The window time W = (I - MPL) / 6 in milliseconds, as a range that allows for rounding down.
pub(super) const W: RangeInclusive<u64> = 2380..=2417;

/// Leaves the settings as they are.
pub(super) fn defaults(_: &mut Config) {}

/// One entity and a scripted peer. A frame that the test does not account for fails the test.
pub(super) struct Trace {
    worker: Worker<ScriptedLink, RecordingHandler>,
    link: ScriptedLink,
    notation: Notation,
    now: Instant,
}

impl Trace {
    pub(super) fn new(change: impl FnOnce(&mut Config)) -> Self {
        Self::with_mtu(1500, change)
    }

    pub(super) fn with_mtu(mtu: usize, change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        config.limits.connections = 64;
        config.limits.references = 1_000;
        config.iso.linger = Duration::ZERO;
        change(&mut config);
        let user = RecordingHandler { expects_datagrams: true, ..RecordingHandler::logging() };
        let link = ScriptedLink::new(1, mtu);
        let now = Instant::from_nanos(1 << 40);
        let worker = Worker::group(&config, vec![link.clone()], vec![user], now).unwrap().remove(0);
        Self { worker, link, notation: Notation::default(), now }
    }

    /// Open in normal format, with size 128 and credit 15.
    pub(super) fn plain(change: impl FnOnce(&mut Config)) -> Self {
        Self::new(change).opened(PLAIN_CR, PLAIN_CC, "LI 6f @ 00 sum")
    }

    /// Open in extended format, with selective acknowledgement and request of acknowledgement.
    pub(super) fn modern(change: impl FnOnce(&mut Config)) -> Self {
        Self::new(change).opened(
            "LI ef 0000 7001 42 c6 01 31 sum",
            "LI df 7001 @ 42 c0 01 07 c6 01 31 85 02 0001 sum",
            "LI 60 @ 00000000 000f sum",
        )
    }

    /// Opens a connection with a round trip of 10 ms, which makes T1 30 ms.
    #[track_caller]
    pub(super) fn opened(mut self, cr: &str, cc: &str, ak: &str) -> Self {
        self.peer(cr).ours(cc).wait(10).peer(ak).told(["request", "connected"]);
        self
    }

    /// The default CR has just left.
    pub(super) fn connecting() -> Self {
        let mut trace = Self::new(defaults);
        trace.connect_to_echo().ours(OUR_CR);
        trace
    }

    /// Open as the initiator, in normal format, with a tp4x peer that has stated `token`. T1 is 30 ms.
    pub(super) fn with_token(token: &str) -> Self {
        let mut trace = Self::connecting();
        trace.wait(10).peer(&format!("LI df @ 7001 40 35 12 '4x' 0080 00000fa0 check {token} sum"));
        trace.told(["connected"]).skip();
        trace
    }

    pub(super) fn connect_to_echo(&mut self) -> &mut Self {
        self.connect(&Connect::new(PEER_ADDRESS, "echo".parse().unwrap()))
    }

    pub(super) fn connect(&mut self, connect: &Connect) -> &mut Self {
        self.worker.with(|user, cx| user.latest = Some(cx.connect(connect).unwrap()));
        self.settle()
    }

    /// Has the user act on its latest connection.
    pub(super) fn act(&mut self, act: impl FnOnce(&mut Context, ConnectionId)) -> &mut Self {
        self.worker.with(|user, cx| act(cx, user.latest.unwrap()));
        self.settle()
    }

    pub(super) fn context(&mut self, act: impl FnOnce(&mut Context)) -> &mut Self {
        self.worker.with(|_, cx| act(cx));
        self.settle()
    }

    pub(super) fn stop_within(&mut self, millis: u64) -> &mut Self {
        self.worker.stop_by(self.now + Duration::from_millis(millis));
        self.settle()
    }

    /// Has the user send all `messages` in one loop iteration.
    pub(super) fn send(&mut self, messages: &[&str]) -> &mut Self {
        self.act(|cx, id| messages.iter().for_each(|text| cx.send(id, text.as_bytes()).unwrap()))
    }

    /// A frame arrives in the loop iteration in which the user's `message` gets its turn.
    pub(super) fn arrive_and_send(&mut self, frame: Vec<u8>, message: &str) -> &mut Self {
        self.link.frames().incoming.push_back(frame);
        self.send(&[message])
    }

    pub(super) fn set(&mut self, change: impl FnOnce(&mut RecordingHandler)) -> &mut Self {
        self.worker.with(|user, _| change(user));
        self
    }

    pub(super) fn user(&self) -> &RecordingHandler {
        self.worker.handler()
    }

    pub(super) fn octets(&mut self, tpdus: &str) -> Vec<u8> {
        self.notation.octets(tpdus, &[])
    }

    /// A frame from the peer, in the inactive subset.
    pub(super) fn frame(&mut self, tpdus: &str) -> Vec<u8> {
        let octets = self.octets(tpdus);
        [literal(&format!("{US} {PEER} {:04x} fefe03 00", octets.len() + 4)), octets].concat()
    }

    /// The peer sends one frame.
    #[track_caller]
    pub(super) fn peer(&mut self, tpdus: &str) -> &mut Self {
        self.burst([tpdus])
    }

    /// The peer sends frames that all arrive before the next loop iteration.
    #[track_caller]
    pub(super) fn burst(&mut self, frames: impl IntoIterator<Item: AsRef<str>>) -> &mut Self {
        let frames: Vec<_> = frames.into_iter().map(|tpdus| self.frame(tpdus.as_ref())).collect();
        self.quiet().link.frames().incoming.extend(frames);
        self.settle()
    }

    #[track_caller]
    pub(super) fn arrive(&mut self, frame: Vec<u8>) -> &mut Self {
        self.quiet().link.frames().incoming.push_back(frame);
        self.settle()
    }

    #[track_caller]
    pub(super) fn take(&mut self) -> Vec<u8> {
        self.link.frames().outgoing.pop_front().expect("the entity sent nothing")
    }

    /// Discards the frames that have been sent, and returns how many there were.
    pub(super) fn skip(&mut self) -> usize {
        self.link.frames().outgoing.drain(..).count()
    }

    /// The entity has sent this frame, in the inactive subset.
    #[track_caller]
    pub(super) fn ours(&mut self, tpdus: &str) -> &mut Self {
        let frame = self.take();
        let len = usize::from(u16::from_be_bytes([frame[12], frame[13]]));
        assert_eq!(frame[..18], literal(&format!("{PEER} {US} {len:04x} fefe03 00")));
        assert_eq!(frame.len(), 60.max(14 + len));
        self.same(&frame[18..14 + len], tpdus)
    }

    #[track_caller]
    pub(super) fn same(&mut self, sent: &[u8], tpdus: &str) -> &mut Self {
        let expected = self.notation.octets(tpdus, sent);
        assert!(sent == expected, "\n    sent {sent:02x?}\nexpected {expected:02x?}\n{tpdus}");
        self
    }

    #[track_caller]
    pub(super) fn quiet(&mut self) -> &mut Self {
        let sent = std::mem::take(&mut self.link.frames().outgoing);
        assert!(sent.is_empty(), "the entity also sent {sent:02x?}");
        self
    }

    /// The user has had exactly these callbacks since the previous call of this function.
    #[track_caller]
    pub(super) fn told<const N: usize>(&mut self, events: [&str; N]) -> &mut Self {
        assert_eq!(self.worker.with(|user, _| user.log.replace(Vec::new()).unwrap()), events);
        self
    }

    #[track_caller]
    pub(super) fn counted(&mut self, counter: Counter, count: u64) -> &mut Self {
        assert_eq!(self.worker.counters()[counter], count, "{counter:?}");
        self
    }

    /// No connection, buffer, timer or reference is left.
    #[track_caller]
    pub(super) fn is_empty(&mut self) -> &mut Self {
        assert_eq!(self.worker.leak(), None);
        self
    }

    /// Lets time pass in which the entity sends nothing.
    #[track_caller]
    pub(super) fn wait(&mut self, millis: u64) -> &mut Self {
        self.quiet().run(millis, true);
        self.quiet()
    }

    /// Lets time pass, and returns how many frames the entity sent.
    pub(super) fn count_sent_during(&mut self, millis: u64) -> usize {
        self.run(millis, false);
        self.skip()
    }

    /// The entity next sends after this many whole milliseconds.
    #[track_caller]
    pub(super) fn after(&mut self, millis: u64) -> &mut Self {
        self.within(millis..=millis)
    }

    #[track_caller]
    pub(super) fn within(&mut self, millis: RangeInclusive<u64>) -> &mut Self {
        let start = self.quiet().now;
        self.run(millis.end() + 1, true);
        let passed = self.now - start;
        assert!(millis.contains(&(passed.as_millis() as u64)), "{passed:?} passed");
        self
    }

    fn run(&mut self, millis: u64, until_frame: bool) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end && (!until_frame || self.link.frames().outgoing.is_empty()) {
            self.now = self.worker.next_deadline().clamp(self.now.after(1), end);
            self.settle();
        }
    }

    fn settle(&mut self) -> &mut Self {
        let is_idle = (0..100).any(|_| !self.worker.poll_at(self.now).unwrap());
        assert!(is_idle, "the worker never comes to rest");
        self
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.quiet();
        }
    }
}
