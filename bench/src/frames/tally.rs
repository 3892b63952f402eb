//! Counting the test frames that arrive on one flow.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tp4x_engine::Instant;

use super::{Flags, Header};

/// A repeat is recognised among this many of the latest numbers.
const WINDOW: u64 = 1 << 16;
/// Frames that are missing count as lost when none has come for this long, or after the two seconds
/// of RFC 2544 23 d.
const QUIET: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Arrived {
    /// Intact frames, each counted once.
    pub(crate) frames: u64,
    /// With those of the warm-up.
    pub(crate) in_all: u64,
    /// Those of `frames` that came after one with a higher number.
    pub(crate) reordered: u64,
    pub(crate) repeated: u64,
    /// Frames that passed the TPDU's checksum, or had none, and had changed. Nothing in them can be
    /// trusted, so this includes the warm-up.
    pub(crate) damaged: u64,
    /// From the first of `frames` to the last.
    pub(crate) span_ns: u64,
}

#[derive(Debug)]
pub(crate) struct Tally {
    /// Of the warm-up, and of the measured time, each with the time of its first frame.
    parts: [(Arrived, Option<Instant>); 2],
    damaged: u64,
    /// One more than the highest number so far.
    expected: u64,
    /// A bit for each number in the window.
    seen: Box<[u64]>,
    last_at: Instant,
}

impl Tally {
    pub(crate) fn new() -> Self {
        let seen = vec![0; WINDOW as usize / 64].into();
        Self { parts: Default::default(), damaged: 0, expected: 0, seen, last_at: Instant::ZERO }
    }

    /// Counts a message, and returns its header if it is intact.
    #[inline]
    pub(crate) fn take(&mut self, message: &[u8], now: Instant) -> Option<Header> {
        let header = Header::parse(message);
        match header {
            Some(header) if header.flags.contains(Flags::LOAD) => self.count(&header, now),
            Some(_) => {}
            None => self.damaged += 1,
        }
        header
    }

    #[inline]
    fn count(&mut self, &Header { number, flags, .. }: &Header, now: Instant) {
        let is_late = number < self.expected;
        if !is_late {
            self.clear(self.expected..number + 1);
            self.expected = number + 1;
        }
        self.last_at = now;
        let (arrived, first_at) = &mut self.parts[usize::from(flags.contains(Flags::MEASURED))];
        if self.expected - number <= WINDOW {
            let (word, bit) = (&mut self.seen[(number % WINDOW / 64) as usize], 1 << (number % 64));
            if std::mem::replace(word, *word | bit) & bit != 0 {
                return arrived.repeated += 1;
            }
        }
        arrived.frames += 1;
        arrived.reordered += u64::from(is_late);
        arrived.span_ns = now.as_nanos().saturating_sub(first_at.get_or_insert(now).as_nanos());
    }

    /// Makes room in the window for these numbers.
    #[inline]
    fn clear(&mut self, numbers: std::ops::Range<u64>) {
        let mut at = numbers.start.max(numbers.end.saturating_sub(WINDOW));
        while at < numbers.end {
            let count = (64 - at % 64).min(numbers.end - at);
            self.seen[(at % WINDOW / 64) as usize] &= !(u64::MAX >> (64 - count) << (at % 64));
            at += count;
        }
    }

    pub(crate) fn in_all(&self) -> u64 {
        self.parts[0].0.frames + self.parts[1].0.frames
    }

    /// Whether no more frames are to be waited for. The sender said at `since` that it has sent them all.
    pub(crate) fn is_complete(&self, sent_in_all: u64, since: Instant, now: Instant) -> bool {
        self.in_all() >= sent_in_all
            || now >= (self.last_at.max(since) + QUIET).min(since + LONGEST_WAIT)
    }

    /// The figures of the measured time, or of the warm-up.
    pub(crate) fn arrived(&self, of_warm_up: bool) -> Arrived {
        let (part, _) = self.parts[usize::from(!of_warm_up)];
        Arrived { in_all: self.in_all(), damaged: self.damaged, ..part }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_counts_are_those_of_a_set_of_all_numbers() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut tally, mut seen, mut expected) =
                (Tally::new(), HashSet::new(), Arrived::default());
            let mut highest = 0_u64;
            for _ in 0..5_000 {
                let number = match rng.u8(..20) {
                    0 => highest + rng.u64(..2 * WINDOW),
                    1..4 => highest.saturating_sub(rng.u64(..WINDOW)),
                    4..8 => highest.saturating_sub(rng.u64(..8)),
                    _ => highest + rng.u64(1..3),
                };
                let header =
                    Header { number, flags: Flags::LOAD | Flags::MEASURED, ..Header::default() };
                tally.take(&header.bare(), Instant::ZERO);
                let is_new = seen.insert(number);
                expected.frames += u64::from(is_new);
                expected.repeated += u64::from(!is_new);
                expected.reordered += u64::from(is_new && number < highest);
                highest = highest.max(number);
            }
            assert_eq!(
                tally.arrived(false),
                Arrived { in_all: expected.frames, ..expected },
                "{seed}"
            );
        }
    }
}
