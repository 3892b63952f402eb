//! Sending the test frames of one flow.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tp4x_engine::{Address, Context, Counter, Instant, Tsap};

use super::{Flags, Header, MIN_SIZE, Offer, largest_size};
use crate::load::{MAX_RATE, WEEK};
use crate::measure::Schedule;

/// The frames that a worker sends in one loop iteration.
const BATCH: usize = 64;
/// A sender that does not catch up leaves out the frames that are later than this, in nanoseconds.
const LATE: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sent {
    pub(crate) frames: u64,
    /// With those of the warm-up.
    pub(crate) in_all: u64,
    /// The frames that came due, if there is a rate.
    pub(crate) due: u64,
    /// For how long the link took no more frames.
    pub(crate) held_up_ns: u64,
}

#[derive(Debug)]
pub(crate) struct Sender {
    offer: Offer,
    peer: Address,
    tsaps: [Tsap; 2],
    /// What follows the header in a message.
    tail: Vec<u8>,
    schedule: Option<Schedule>,
    /// The first place in the schedule that has been neither used nor left out.
    next: u64,
    measured_from: Instant,
    end: Instant,
    last_call: Instant,
    /// The datagrams that the link had taken from this worker by then.
    taken: u64,
    /// Of the warm-up, and of the measured time.
    frames: [u64; 2],
    held_up: Duration,
    has_ended: bool,
}

impl Sender {
    /// A sender from the first TSAP to the second at `peer`, or why there can be none. The offer may
    /// come from a peer.
    pub(crate) fn new(
        offer: Offer,
        peer: Address,
        tsaps: [Tsap; 2],
        cx: &Context,
    ) -> Result<Self, String> {
        let is_valid =
            offer.rate.is_none_or(|rate| rate.is_normal() && (0.0..=MAX_RATE).contains(&rate))
                && (0.0..1.0).contains(&offer.phase)
                && offer.warm_up.max(offer.duration) <= WEEK;
        if !is_valid {
            return Err("the rate or the time is out of range".into());
        }
        let longest =
            cx.datagram_limit(peer, tsaps[0], tsaps[1]).map_err(|error| error.to_string())?;
        let largest = largest_size(cx.mtu(), offer.is_tagged);
        let least = (largest - longest + Header::LEN).max(MIN_SIZE);
        if !(least..=largest).contains(&offer.size) {
            return Err(format!(
                "with MTU {}, frames can have {least} to {largest} octets",
                cx.mtu()
            ));
        }
        Ok(Self {
            offer,
            peer,
            tsaps,
            tail: vec![0; longest - (largest - offer.size) - Header::LEN],
            schedule: None,
            next: 0,
            measured_from: Instant::ZERO,
            end: Instant::ZERO,
            last_call: Instant::ZERO,
            taken: 0,
            frames: [0; 2],
            held_up: Duration::ZERO,
            has_ended: false,
        })
    }

    pub(crate) fn start(&mut self, start: Instant) {
        let Offer { rate, burst, phase, warm_up, duration, .. } = self.offer;
        self.schedule = rate.map(|rate| Schedule::new(start, rate, burst).delayed(phase));
        self.measured_from = start + warm_up;
        self.end = self.measured_from + duration;
        self.last_call = start;
    }

    pub(crate) fn stop(&mut self, now: Instant) {
        self.end = self.end.min(now);
        self.has_ended = true;
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Counts the time since the last call as time in which the path took no frames.
    pub(crate) fn record_stall(&mut self, now: Instant) {
        let (from, to) = (self.last_call.max(self.measured_from), now.min(self.end));
        if !self.has_ended && from < to {
            self.held_up += to - from;
        }
        self.last_call = self.last_call.max(now);
        self.has_ended |= now >= self.end;
    }

    /// Sends what is due. The worker has `flows` that send, and
    /// `backlog` datagrams were queued before the first of them.
    ///
    /// The first frame has all of `header`, and the others have no time. Each frame without a time
    /// has `token`, if there is one. Returns whether there was a frame.
    pub(crate) fn send(
        &mut self,
        cx: &mut Context,
        header: Header,
        token: Option<u32>,
        backlog: usize,
        flows: usize,
    ) -> bool {
        let now = cx.now();
        if self.has_ended || now <= self.last_call {
            return false;
        }
        let is_measured = now >= self.measured_from;
        let since_last = now - std::mem::replace(&mut self.last_call, now);
        let taken = cx.counters()[Counter::DatagramsSent];
        // Many flows leave a backlog although the link takes all that it is given.
        let was_slow = taken - std::mem::replace(&mut self.taken, taken) < BATCH as u64 / 2;
        if is_measured && backlog > BATCH / 2 && was_slow {
            self.held_up += since_last;
        }
        let left = self.offer.limit.map_or(u64::MAX, |limit| limit - self.in_all());
        let room = BATCH.saturating_sub(backlog).div_ceil(flows) as u64;
        let mut header = Header { flags: header.flags | Flags::LOAD, ..header };
        header.flags.set(Flags::MEASURED, is_measured);
        header.number = self.in_all();
        let count = self.due(now).min(room).min(left);
        let has_sent = count > 0 && self.send_batch(cx, header, token, count as usize);
        if has_sent {
            self.frames[usize::from(is_measured)] += count;
            self.next += count;
        }
        self.has_ended = now >= self.end || self.offer.limit == Some(self.in_all());
        has_sent
    }

    fn send_batch(
        &mut self,
        cx: &mut Context,
        mut header: Header,
        token: Option<u32>,
        count: usize,
    ) -> bool {
        header.fill_tail(&mut self.tail);
        let mut heads = [[0; Header::LEN]; BATCH];
        for head in &mut heads[..count] {
            if let Some(token) = token.filter(|_| !header.flags.contains(Flags::TIMED)) {
                header.set_token(token);
            }
            *head = header.emit(Header::LEN + self.tail.len());
            header.flags.remove(Flags::TIMED);
            header.number += 1;
            header.place += 1;
        }
        let [source, destination] = self.tsaps;
        cx.send_datagram_series(self.peer, source, destination, &heads[..count], &self.tail).is_ok()
    }

    /// When to call [`Sender::send`] again.
    pub(crate) fn alarm(&self, now: Instant) -> Option<Instant> {
        let next = self.schedule.map_or(now, |schedule| schedule.alarm_for(self.next, now));
        (!self.has_ended).then(|| next.min(self.end).max(now + Duration::from_nanos(1)))
    }

    fn due(&mut self, now: Instant) -> u64 {
        let Some(schedule) = self.schedule else {
            return if now < self.end { u64::MAX } else { 0 };
        };
        if now >= self.measured_from {
            self.next = self.next.max(schedule.due_before(self.measured_from));
        }
        if !self.offer.catches_up {
            let late = Instant::from_nanos(now.as_nanos().saturating_sub(LATE));
            self.next = self.next.max(schedule.due(late).saturating_sub(self.offer.burst.into()));
        }
        schedule.due(now).min(schedule.due_before(self.end)).saturating_sub(self.next)
    }

    pub(crate) fn in_all(&self) -> u64 {
        self.frames[0] + self.frames[1]
    }

    /// The frames that have come due by `now`, with those of the warm-up.
    fn due_in_all(&self, now: Instant) -> u64 {
        self.schedule.map_or(0, |schedule| schedule.due_before(now.min(self.end)))
    }

    /// The figures of the measured time, or of the warm-up.
    pub(crate) fn sent(&self, of_warm_up: bool) -> Sent {
        let in_warm_up = self.due_in_all(self.measured_from);
        Sent {
            frames: self.frames[usize::from(!of_warm_up)],
            in_all: self.in_all(),
            due: if of_warm_up { in_warm_up } else { self.due_in_all(self.end) - in_warm_up },
            held_up_ns: self.held_up.as_nanos() as u64,
        }
    }
}
