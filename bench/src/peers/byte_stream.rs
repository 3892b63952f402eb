//! The workloads on a byte stream, which are the same for the kernel's TCP and smoltcp's.

use std::ops::Range;

use crossbeam::utils::CachePadded;
use tp4x_engine::Instant;

use super::{ArrivalMeter, Failure, Harness, Reading, StopFlag, TrafficPattern};
use crate::measure::SendTimes;
use crate::payload::pattern;

/// The most that is written or read at once. It is iperf3's choice.
pub(super) const BLOCK: usize = 128 << 10;

/// One end of an established connection. `receive` may move no data, and does not wait for long.
pub(super) trait ByteStream: Send {
    /// Sends `len` octets, at most a block, unless `stop` is raised. `fill` writes them piece by piece.
    fn send_with(
        &mut self,
        len: usize,
        fill: impl FnMut(&mut [u8]),
        stop: &StopFlag,
    ) -> Result<(), Failure>;

    fn send_all(&mut self, mut octets: &[u8], stop: &StopFlag) -> Result<(), Failure> {
        let len = octets.len();
        let copy = |piece: &mut [u8]| {
            let (next, rest) = octets.split_at(piece.len());
            piece.copy_from_slice(next);
            octets = rest;
        };
        self.send_with(len, copy, stop)
    }

    /// Calls `each` with the octets that have arrived.
    fn receive(&mut self, each: impl FnMut(&[u8])) -> Result<(), Failure>;
}

/// Runs `traffic` from `client` to `server`.
pub(super) fn measure<P: ByteStream>(
    harness: &Harness,
    traffic: TrafficPattern,
    ends: [P; 2],
) -> Result<Reading, Failure> {
    // The two threads must write to no common cache line.
    let [client, server] = &mut ends.map(CachePadded::new);
    let [client, server] = [&mut **client, &mut **server];
    harness.measure(|meter| match traffic {
        TrafficPattern::Stream { len } => harness
            .run(|stop| send_stream(client, len, stop), |stop| drain(server, len, meter, stop)),
        TrafficPattern::Exchange { len, depth } => harness
            .run(|stop| send_requests(client, len, depth, meter, stop), |stop| echo(server, stop)),
    })
}

/// A position in the endless stream of messages that every client sends.
struct Messages {
    len: usize,
    /// The whole messages before the position, and the octets of the next.
    count: u64,
    offset: usize,
}

impl Messages {
    fn new(len: usize) -> Self {
        Self { len, count: 0, offset: 0 }
    }

    /// Advances by `len` octets. For each message among them, calls `each` with its stamp, the offset
    /// in it, and its range among those octets.
    #[inline]
    fn advance(&mut self, len: usize, mut each: impl FnMut(u64, usize, Range<usize>)) {
        let mut done = 0;
        while done < len {
            let piece = (len - done).min(self.len - self.offset);
            each(self.count, self.offset, done..done + piece);
            done += piece;
            self.offset += piece;
            if self.offset == self.len {
                (self.count, self.offset) = (self.count + 1, 0);
            }
        }
    }

    #[inline]
    fn fill(&mut self, octets: &mut [u8]) {
        self.advance(octets.len(), |stamp, at, range| pattern::fill(stamp, at, &mut octets[range]));
    }

    #[inline]
    fn matches(&mut self, octets: &[u8]) -> bool {
        let mut all = true;
        self.advance(octets.len(), |stamp, at, range| {
            all &= pattern::matches(stamp, at, &octets[range])
        });
        all
    }
}

fn send_stream(stream: &mut impl ByteStream, len: usize, stop: &StopFlag) -> Result<(), Failure> {
    let mut messages = Messages::new(len);
    while !stop.is_raised() {
        stream.send_with(BLOCK, |piece| messages.fill(piece), stop)?;
    }
    Ok(())
}

fn drain(
    stream: &mut impl ByteStream,
    len: usize,
    meter: &mut ArrivalMeter,
    stop: &StopFlag,
) -> Result<(), Failure> {
    let mut expected = Messages::new(len);
    let mut intact = true;
    while intact && !meter.is_closed() && !stop.is_raised() {
        let before = expected.count;
        stream.receive(|octets| intact &= expected.matches(octets))?;
        meter.count(Instant::now(), expected.count - before);
    }
    if intact { Ok(()) } else { Err("the stream arrived changed".into()) }
}

/// Keeps `depth` requests outstanding. After each read, one write sends a new request for every
/// reply.
fn send_requests(
    stream: &mut impl ByteStream,
    len: usize,
    depth: usize,
    meter: &mut ArrivalMeter,
    stop: &StopFlag,
) -> Result<(), Failure> {
    let mut requests = Messages::new(len);
    let mut replies = Messages::new(len);
    let mut intact = true;
    let mut send_times = SendTimes::with_capacity(depth + 1);
    let mut due = depth;
    let mut now = Instant::now();
    while intact && !meter.is_closed() && !stop.is_raised() {
        if due > 0 {
            send_times.record(requests.count, now);
            stream.send_with(due * len, |piece| requests.fill(piece), stop)?;
        }
        let before = replies.count;
        stream.receive(|octets| intact &= replies.matches(octets))?;
        due = (replies.count - before) as usize;
        if due > 0 {
            now = Instant::now();
            intact &= replies.count <= requests.count;
            record_replies(&mut send_times, before..replies.count, now, meter);
        }
    }
    if intact { Ok(()) } else { Err("a reply differs from its request".into()) }
}

/// Counts the replies with these numbers, each timed from the write that held its request.
fn record_replies(
    send_times: &mut SendTimes,
    mut replies: Range<u64>,
    now: Instant,
    meter: &mut ArrivalMeter,
) {
    while !replies.is_empty()
        && let Some((sent, next_batch)) = send_times.batch_of(replies.start)
    {
        let end = next_batch.map_or(replies.end, |next| next.min(replies.end));
        meter.count_replies(sent, now, end - replies.start);
        replies.start = end;
    }
}

fn echo(stream: &mut impl ByteStream, stop: &StopFlag) -> Result<(), Failure> {
    let mut held = Vec::with_capacity(BLOCK);
    while !stop.is_raised() {
        held.clear();
        stream.receive(|octets| held.extend_from_slice(octets))?;
        if !held.is_empty() {
            stream.send_all(&held, stop)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::time::Duration;

    use super::*;

    /// Returns what it is sent, in pieces that cut messages, without the octet at `loses`.
    struct Loopback {
        held: VecDeque<u8>,
        loses: usize,
    }

    impl ByteStream for Loopback {
        fn send_with(
            &mut self,
            len: usize,
            mut fill: impl FnMut(&mut [u8]),
            _: &StopFlag,
        ) -> Result<(), Failure> {
            let mut octets = vec![0; len];
            fill(&mut octets);
            for octet in octets {
                self.held.extend((self.loses != 0).then_some(octet));
                self.loses = self.loses.wrapping_sub(1);
            }
            Ok(())
        }

        fn receive(&mut self, mut each: impl FnMut(&[u8])) -> Result<(), Failure> {
            each(&self.held.drain(..self.held.len().min(100)).collect::<Vec<_>>());
            Ok(())
        }
    }

    #[test]
    fn a_lost_octet_fails_the_measurement() {
        for (loses, intact) in [(usize::MAX, true), (70, false)] {
            let fresh = || {
                (
                    Loopback { held: VecDeque::new(), loses },
                    ArrivalMeter::new(Duration::ZERO, Duration::ZERO),
                )
            };
            let stop = StopFlag::default();
            let (mut stream, mut meter) = fresh();
            assert_eq!(send_requests(&mut stream, 64, 4, &mut meter, &stop).is_ok(), intact);
            let (mut stream, mut meter) = fresh();
            stream.send_with(1_000, |all| Messages::new(64).fill(all), &stop).unwrap();
            assert_eq!(drain(&mut stream, 64, &mut meter, &stop).is_ok(), intact);
        }
    }
}
