//! A slow link with a drop-tail queue in front of it.

use std::collections::VecDeque;

use crate::Instant;
use crate::framing::{clnp, ethernet};

/// What the wire adds to a frame: preamble, frame check sequence and gap.
const WIRE_OVERHEAD: u128 = 24;
const PICOS_PER_NANO: u128 = 1_000;

/// A link of limited rate that all frames to one host share. A frame that finds the queue full is
/// lost.
#[derive(Clone, Debug)]
#[must_use]
pub struct Bottleneck {
    bits_per_second: u64,
    capacity: usize,
    marks_from: usize,
    /// When each queued frame has left, in picoseconds.
    departures: VecDeque<u128>,
}

impl Bottleneck {
    /// A link of `bits_per_second`, with a queue of `frames`.
    pub fn new(bits_per_second: u64, frames: usize) -> Self {
        Self {
            bits_per_second: bits_per_second.max(1),
            capacity: frames,
            marks_from: usize::MAX,
            departures: VecDeque::new(),
        }
    }

    /// Sets CLNP's congestion-experienced flag on a frame that finds `frames` or more ahead of it.
    /// Only frames between NSAP addresses have that flag.
    pub fn marking(self, frames: usize) -> Self {
        Self { marks_from: frames, ..self }
    }

    /// Queues `frame`, and returns when it leaves the link, or `None` if the frame is lost.
    pub(super) fn enqueue(&mut self, now: Instant, frame: &mut [u8]) -> Option<Instant> {
        let now = u128::from(now.as_nanos()) * PICOS_PER_NANO;
        while self.departures.front().is_some_and(|&departure| departure <= now) {
            self.departures.pop_front();
        }
        if self.departures.len() > self.capacity {
            return None;
        }
        if self.departures.len() >= self.marks_from {
            mark(frame);
        }
        let bits = (frame.len() as u128 + WIRE_OVERHEAD) * 8;
        let departure = self.departures.back().unwrap_or(&now)
            + bits * 1_000_000_000_000 / u128::from(self.bits_per_second);
        self.departures.push_back(departure);
        Some(Instant::from_nanos(u64::try_from(departure.div_ceil(PICOS_PER_NANO)).ok()?))
    }
}

/// Sets the congestion-experienced flag, if the frame has one.
fn mark(frame: &mut [u8]) -> Option<()> {
    let parsed = ethernet::Frame::parse(frame).ok()?;
    let len = parsed.iso_payload().ok()?.len();
    let start = frame.len() - parsed.payload.len() + ethernet::LLC.len();
    clnp::mark_congested(&mut frame[start..][..len])
}
