//! `tp4x ping`.

use std::mem;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::{
    ConnectionId, Context, Delivery, DiscardReason, Handler, Instant, Message, NetworkEvent, Nsap,
    SendError,
};

use crate::failure::Failure;
use crate::flags::{EngineFlags, Role, units};
use crate::interrupt::Interrupt;
use crate::launch::Running;
use crate::output;

/// A duplicate reply is recognised until this many further requests have been answered.
const REMEMBERED: usize = 1 << 16;

/// A request starts with its number, and with the time at which it was sent.
const STAMP: usize = 16;
/// The most that is kept while standard output is slow.
const BACKLOG: usize = 65_536;
/// How often the command looks for an interrupt.
const TICK: Duration = Duration::from_millis(50);

const EXAMPLES: &str = "\
Examples:
  tp4x ping -i eth1 --nsap 49.0001.0b.01 49.0001.0a.01
  tp4x ping -i eth1 --nsap 49.0001.0b.01 49.0002.0c.01 -l 4k -c 1     in segments

It exits 1 if no reply came.";

/// Send CLNP echo requests to an NSAP, and show the replies and the error reports
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES, mut_arg("nsap", |nsap| nsap.required(true).hide_short_help(false)), mut_arg("tcp", |tcp| tcp.hide(true)))]
pub(crate) struct Args {
    /// The NSAP to ask
    peer: Nsap,
    /// How many requests to send
    #[arg(short, long, value_name = "N", value_parser = units::count::<u64>, default_value_t = 3)]
    count: u64,
    /// Octets of data in a request, at least 16
    #[arg(short, long, value_name = "BYTES", value_parser = units::size, default_value_t = 64)]
    length: usize,
    /// The time between two requests, at least 1ms
    #[arg(long, value_name = "TIME", value_parser = units::duration, default_value = "1")]
    interval: Duration,
    /// How long to wait after the last request
    #[arg(long, value_name = "TIME", value_parser = units::duration, default_value = "2")]
    wait: Duration,
    #[command(flatten)]
    engine: EngineFlags,
}

#[derive(Debug)]
enum Event {
    Sent,
    Refused(SendError),
    Reply { from: Nsap, number: u64, round_trip: Duration, flaw: Option<&'static str> },
    Discarded(Nsap, DiscardReason),
    Finished,
}

struct Pinger {
    peer: Nsap,
    count: u64,
    interval: Duration,
    wait: Duration,
    request: Vec<u8>,
    /// The requests that were sent, and the replies and reports that have come.
    sent: u64,
    answers: u64,
    /// The latest request to be answered, among those with each remainder of [`REMEMBERED`].
    answered: Vec<u64>,
    events: SyncSender<Event>,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        if self.engine.config()?.protocol != Protocol::Iso || self.engine.workers() > 1 {
            return Err(Failure::usage(
                "ping has one worker and CLNP: leave --cores and --protocol out",
            ));
        } else if self.count == 0 || self.interval < Duration::from_millis(1) {
            return Err(Failure::usage("--count must be at least 1, and --interval at least 1ms"));
        } else if !(STAMP..=u16::MAX.into()).contains(&self.length) {
            return Err(Failure::usage("--length must be at least 16, and below 64k"));
        }
        let interrupt = Interrupt::catch()?;
        let (events, received) = mpsc::sync_channel(BACKLOG);
        let Self { peer, count, interval, wait, length, .. } = self;
        let Running { engine, link } = self.engine.start(Role::Initiator, |_| {
            let request = (0..length).map(|at| at as u8).collect();
            Pinger {
                peer,
                count,
                interval,
                wait,
                request,
                sent: 0,
                answers: 0,
                answered: vec![0; REMEMBERED],
                events: events.clone(),
            }
        })?;
        let control = engine.control().clone();
        let outcome = report(&received, || interrupt.is_raised() || control.is_stopped());
        engine.shutdown(Duration::ZERO)?;
        match outcome? {
            0 => {
                let silence = Failure::run(format_args!("no reply from {peer}"));
                Err(link.explain(silence, &control.counters()))
            }
            _ => Ok(()),
        }
    }
}

/// Prints a line for each event, and a summary. Returns the number of replies.
fn report(events: &Receiver<Event>, should_stop: impl Fn() -> bool) -> Result<u64, Failure> {
    let (mut sent, mut replies) = (0, 0);
    while !should_stop() && !output::is_unread() {
        match events.recv_timeout(TICK) {
            Ok(Event::Sent) => sent += 1,
            Ok(Event::Refused(error)) => {
                return Err(Failure::usage(format_args!("--length: {error}")));
            }
            Ok(Event::Reply { from, number, round_trip, flaw }) => {
                replies += u64::from(flaw.is_none());
                let fault = flaw.unwrap_or_default();
                output::result(format_args!(
                    "reply {number} from {from} after {round_trip:.1?}{fault}"
                ))?;
            }
            Ok(Event::Discarded(reporter, reason)) => {
                output::result(format_args!("discarded by {reporter}: {reason}"))?;
            }
            Ok(Event::Finished) => break,
            Err(_) => {}
        }
    }
    output::result(format_args!("requests: {sent}, replies: {replies}"))?;
    Ok(replies)
}

impl Pinger {
    fn tell(&self, event: Event) {
        // A worker must not wait for standard output.
        let _ = self.events.try_send(event);
    }
}

impl Handler for Pinger {
    fn start(&mut self, cx: &mut Context) {
        self.timer(cx, 0);
    }

    fn timer(&mut self, cx: &mut Context, _: u64) {
        if self.sent == self.count {
            self.tell(Event::Finished);
            cx.set_timer(cx.now() + TICK, 0);
            return;
        }
        self.sent += 1;
        let stamp = [self.sent, cx.now().as_nanos()].map(u64::to_be_bytes);
        self.request[..STAMP].copy_from_slice(stamp.as_flattened());
        match cx.send_echo(self.peer, &self.request) {
            Ok(()) | Err(SendError::Full) => self.tell(Event::Sent),
            Err(error) => self.tell(Event::Refused(error)),
        }
        cx.set_timer(cx.now() + if self.sent == self.count { self.wait } else { self.interval }, 0);
    }

    fn network_event(&mut self, cx: &mut Context, event: NetworkEvent<'_>) {
        match event {
            NetworkEvent::EchoReply { from, data, .. } => {
                let Some((stamp, rest)) = data.split_first_chunk::<STAMP>() else { return };
                let [number, sent_at] =
                    [0, 1].map(|at| u64::from_be_bytes(stamp.as_chunks().0[at]));
                let round_trip = cx.now() - Instant::from_nanos(sent_at);
                let is_intact = *rest == self.request[STAMP..] && (1..=self.sent).contains(&number);
                let latest = &mut self.answered[number as usize % REMEMBERED];
                let flaw = match is_intact {
                    false => Some(", with wrong data"),
                    true => (mem::replace(latest, number) == number).then_some(", a duplicate"),
                };
                self.tell(Event::Reply { from, number, round_trip, flaw });
                if flaw.is_some() {
                    return;
                }
            }
            NetworkEvent::Discarded { reporter, reason, .. } => {
                self.tell(Event::Discarded(reporter, reason))
            }
            _ => return,
        }
        self.answers += 1;
        if self.sent == self.count && self.answers >= self.count {
            self.tell(Event::Finished);
        }
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        Delivery::Taken
    }
}
