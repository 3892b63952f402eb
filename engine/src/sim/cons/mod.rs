//! A simulated connection-mode network service (CONS), which can reset and disconnect its network
//! connections.
//!
//! A network connection carries TPKTs as TCP does: in order, in chunks of any size, and only as
//! fast as the other end reads. Unlike TCP it can also lose what is in transit and carry on, as
//! X.25 does.

mod link;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use self::link::ConsLink;
use crate::Instant;
use crate::link::connections::Input;
use crate::time::nanos;

/// What is in transit to one end of a network connection: N-DATA, N-RESET or N-DISCONNECT.
#[derive(Debug)]
enum Indication {
    Data(VecDeque<u8>),
    Reset,
    Disconnect(Input<'static>),
}

/// The state of an end, which decides what becomes of the octets that it sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum EndState {
    #[default]
    Open,
    /// The octets are lost until this end has received the reset.
    Resetting,
    Finished,
    /// The network connection is gone, though this end may not know yet.
    Disconnected,
}

/// Names one end of a network connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EndId(usize);

impl EndId {
    pub(crate) fn other(self) -> Self {
        Self(self.0 ^ 1)
    }
}

#[derive(Debug, Default)]
struct End {
    host: usize,
    arriving: VecDeque<(Instant, Indication)>,
    /// The octets of data in `arriving`.
    queued: usize,
    sending: EndState,
    /// The host has read all that had arrived, and waits for a `Readable` event.
    awaits_readable: bool,
    /// The host has octets to send for which there was no room.
    blocked: bool,
}

#[derive(Debug, Default)]
struct ConsHost {
    is_up: bool,
    /// The connection attempts on their way to this host, with their times of arrival.
    pending_accepts: VecDeque<(Instant, EndId)>,
    /// The ends that this host holds.
    ends: Vec<EndId>,
    /// The host's link has events that no loop iteration has seen yet.
    has_events: bool,
}

/// All the network connections, and virtual time.
#[derive(Debug, Default)]
pub(crate) struct ConsNetwork {
    pub(crate) now: Instant,
    /// The longest that an indication is in transit.
    pub(crate) delay: Duration,
    /// The most octets on their way to one end.
    pub(crate) capacity: usize,
    /// The most octets that arrive together.
    pub(crate) max_chunk: usize,
    /// Connection attempts fail.
    pub(crate) in_outage: bool,
    /// A hash of the time and the header of every NSDU that was sent.
    pub(crate) digest: u64,
    /// A line for every NSDU and event, if those are wanted.
    pub(crate) trace: Option<Vec<String>>,
    /// The two ends of a network connection have the indices `2n` and `2n + 1`.
    ends: Vec<End>,
    hosts: Vec<ConsHost>,
    rng: fastrand::Rng,
}

impl ConsNetwork {
    /// A network without delay or limits, whose hosts are down until they have a [`ConsLink`].
    pub(crate) fn new(hosts: usize, seed: u64) -> Self {
        Self {
            capacity: usize::MAX,
            max_chunk: usize::MAX,
            hosts: (0..hosts).map(|_| ConsHost::default()).collect(),
            rng: fastrand::Rng::with_seed(seed),
            ..Self::default()
        }
    }

    /// There are two IP addresses. The further hosts are programs with other ports at those.
    pub(crate) fn address(host: usize) -> SocketAddr {
        SocketAddr::from(([192, 0, 2, host as u8 % 2 + 1], 102 + host as u16 / 2))
    }

    /// When the network next has something for `host`.
    pub(crate) fn due(&self, host: usize) -> Instant {
        let ConsHost { pending_accepts, ends, has_events, .. } = &self.hosts[host];
        let due = |&id: &EndId| match (&self.ends[id.0], self.ends[id.0].arriving.front()) {
            (End { blocked: true, .. }, _) if self.room(id) > 0 => self.now,
            (End { awaits_readable: true, .. }, Some(&(at, _)))
            | (_, Some(&(at, Indication::Reset))) => at,
            _ => Instant::NEVER,
        };
        let request = pending_accepts.front().map_or(Instant::NEVER, |&(at, _)| at);
        ends.iter().map(due).fold(if *has_events { self.now } else { request }, Instant::min)
    }

    /// The initiator's end of each network connection that works in both directions.
    pub(crate) fn connections(&self) -> Vec<EndId> {
        let works =
            |id: EndId| matches!(self.ends[id.0].sending, EndState::Open | EndState::Resetting);
        let held = self.hosts.iter().flat_map(|host| &host.ends).copied();
        held.filter(|&id| id.0 % 2 == 0 && works(id) && works(id.other())).collect()
    }

    /// N-RESET: what is in transit is lost, and so is what either end sends until it receives the
    /// reset.
    pub(crate) fn reset(&mut self, id: EndId) {
        for id in [id, id.other()] {
            let end = &mut self.ends[id.0];
            end.arriving = VecDeque::new();
            end.queued = 0;
            end.sending = EndState::Resetting;
            self.indicate(id, Indication::Reset, self.delay);
        }
    }

    /// N-DISCONNECT: some of what is in transit is lost. Each end reads `last_input` after a random
    /// delay of its own, which `detection_delay` can lengthen.
    pub(crate) fn disconnect(
        &mut self,
        id: EndId,
        last_input: Input<'static>,
        detection_delay: Duration,
    ) {
        for id in [id, id.other()] {
            self.ends[id.0].sending = EndState::Disconnected;
            let arriving = &mut self.ends[id.0].arriving;
            // A reset in transit stays first in the queue, or its end would never send again.
            let kept = usize::from(matches!(arriving.front(), Some((_, Indication::Reset))));
            arriving.truncate(self.rng.usize(kept..=arriving.len()));
            self.indicate(id, Indication::Disconnect(last_input), self.delay + detection_delay);
        }
    }

    fn indicate(&mut self, to: EndId, indication: Indication, delay: Duration) {
        let at = self.now.after(self.rng.u64(..=nanos(delay)));
        let arriving = &mut self.ends[to.0].arriving;
        arriving.push_back((arriving.back().map_or(at, |&(last, _)| last.max(at)), indication));
    }

    /// Makes a network connection, and returns the initiator's end.
    pub(crate) fn connect(&mut self, from: usize, to: SocketAddr) -> EndId {
        let id = EndId(self.ends.len());
        let responder = (0..self.hosts.len())
            .find(|&host| Self::address(host) == to && self.hosts[host].is_up && !self.in_outage);
        for host in [from, responder.unwrap_or(from)] {
            self.ends.push(End { host, awaits_readable: true, ..End::default() });
        }
        self.hosts[from].ends.push(id);
        match responder {
            Some(host) => {
                self.hosts[host].pending_accepts.push_back((self.now + self.delay / 2, id.other()))
            }
            None => {
                self.disconnect(id, Input::Failed(ErrorKind::ConnectionRefused), Duration::ZERO)
            }
        }
        id
    }

    /// Accepts a connection attempt that has reached `host`, and returns the responder's end.
    pub(crate) fn accept(&mut self, host: usize) -> Option<EndId> {
        let ConsHost { pending_accepts, ends, .. } = &mut self.hosts[host];
        let &(_, id) = pending_accepts.front().filter(|&&(at, _)| at <= self.now)?;
        pending_accepts.pop_front();
        ends.push(id);
        Some(id)
    }

    fn room(&self, from: EndId) -> usize {
        match self.ends[from.0].sending {
            EndState::Open => self.capacity.saturating_sub(self.ends[from.other().0].queued),
            _ => usize::MAX,
        }
    }

    /// Takes as many `octets` as there is room for, and returns how many.
    pub(crate) fn send(&mut self, from: EndId, octets: &[u8]) -> usize {
        let taken = &octets[..octets.len().min(self.room(from))];
        self.ends[from.0].blocked = taken.len() < octets.len();
        if self.ends[from.0].sending == EndState::Open {
            self.ends[from.other().0].queued += taken.len();
            for chunk in taken.chunks(self.max_chunk) {
                self.indicate(from.other(), Indication::Data(chunk.to_vec().into()), self.delay);
            }
        }
        taken.len()
    }

    pub(crate) fn finish(&mut self, from: EndId) {
        if self.ends[from.0].sending == EndState::Open {
            self.ends[from.0].sending = EndState::Finished;
            self.indicate(from.other(), Indication::Disconnect(Input::Finished), self.delay);
        }
    }

    /// Releases an end. Unless that end had finished, the other end sees the network connection
    /// fail.
    pub(crate) fn release(&mut self, id: EndId) {
        let end = &mut self.ends[id.0];
        let failed = Input::Failed(ErrorKind::ConnectionReset);
        self.hosts[end.host].ends.retain(|&held| held != id);
        match end.sending {
            EndState::Open | EndState::Resetting => self.disconnect(id, failed, Duration::ZERO),
            EndState::Finished | EndState::Disconnected => {
                self.ends[id.other().0].sending = EndState::Disconnected
            }
        }
        self.ends[id.0].arriving = VecDeque::new();
    }

    /// Copies octets that have arrived into `space`. If there are none, the error is the input that
    /// the end reads instead.
    pub(crate) fn receive(&mut self, id: EndId, space: &mut [u8]) -> Result<usize, Input<'static>> {
        let end = &mut self.ends[id.0];
        match end.arriving.front_mut().filter(|(at, _)| *at <= self.now) {
            Some((_, Indication::Data(octets))) => {
                let len = octets.len().min(space.len());
                space[..len].copy_from_slice(&octets.make_contiguous()[..len]);
                octets.drain(..len);
                if octets.is_empty() {
                    end.arriving.pop_front();
                }
                end.queued -= len;
                Ok(len)
            }
            Some(&mut (_, Indication::Disconnect(last_input))) => Err(last_input),
            Some((_, Indication::Reset)) | None => {
                end.awaits_readable = true;
                Err(Input::Nothing)
            }
        }
    }

    /// Takes a reset that has reached an end, if there is one.
    pub(crate) fn take_reset(&mut self, id: EndId) -> bool {
        let end = &mut self.ends[id.0];
        let is_due =
            matches!(end.arriving.front(), Some(&(at, Indication::Reset)) if at <= self.now);
        if is_due {
            end.arriving.pop_front();
            if end.sending == EndState::Resetting {
                end.sending = EndState::Open;
            }
        }
        is_due
    }

    /// Whether an end that awaits a `Readable` event is due one. The end then no longer awaits it.
    fn take_readable(&mut self, id: EndId) -> bool {
        let end = &mut self.ends[id.0];
        let is_due = end.arriving.front().is_some_and(|&(at, _)| at <= self.now);
        is_due && std::mem::take(&mut end.awaits_readable)
    }

    fn note(&mut self, id: EndId, event: std::fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("host {} on connection {} {event}", self.ends[id.0].host, id.0 / 2));
        }
    }
}
