//! Choosing data unit identifiers.
//!
//! RFC 994 6.1 has an identifier name only one PDU to its destination for that PDU's lifetime. Otherwise
//! a receiver could join the segments of two PDUs. There are only 65,536, so they are handed out at a
//! limited rate, and a PDU that gets none must do without segmentation.

use crate::time::Nanos;
use crate::timer::RateLimit;
use crate::{Instant, Nsap};

/// Destinations share this many series of identifiers, so that a fast one slows few others.
const SERIES: usize = 64;
const ALL: u32 = 1 << u16::BITS;

/// How much a PDU depends on segmentation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    /// A router may have to segment it.
    Possible,
    /// It is too long for our own link. Some identifiers are kept for such PDUs.
    Certain,
}

#[derive(Debug)]
pub(super) struct Identifiers {
    series: Vec<(u32, RateLimit)>,
    /// This worker has `count` identifiers from `first` on.
    first: u32,
    count: u32,
    interval: Nanos,
}

impl Identifiers {
    /// For one of `workers` that send from one NSAP. The time `now` makes the first identifiers after a
    /// restart unlikely to be the last ones before it.
    pub(super) fn new(lifetime: Nanos, (worker, workers): (usize, usize), now: Instant) -> Self {
        let count = ALL / workers as u32;
        // A quarter can go in one burst, so the rest must last for a lifetime.
        let interval = lifetime.div_ceil((count / 4 * 3 - 1).into());
        let start = fastrand::Rng::with_seed(now.as_nanos()).u32(..count);
        let series = (0..SERIES).map(|_| (start, RateLimit::every(interval))).collect();
        Self { series, first: worker as u32 * count, count, interval }
    }

    pub(super) fn take(&mut self, destination: &Nsap, need: Need, now: Instant) -> Option<u16> {
        let fold = |hash: usize, &octet: &u8| (hash * 31 + usize::from(octet)) % 65_521;
        let (next, limit) = &mut self.series[destination.as_bytes().iter().fold(0, fold) % SERIES];
        let burst = self.count / if need == Need::Certain { 4 } else { 5 };
        limit.allows_within(now, Nanos::from(burst) * self.interval).then(|| {
            *next = (*next + 1) % self.count;
            (self.first + *next) as u16
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::time::{MICROSECOND, SECOND};

    #[test]
    fn no_identifier_recurs_within_a_lifetime_and_a_pdu_that_needs_one_goes_first() {
        let nsap = Nsap::new(&[0x49, 1]).unwrap();
        let mut workers = [0, 1, 2].map(|at| Identifiers::new(SECOND, (at, 3), Instant::ZERO));
        let mut used_at = HashMap::new();
        for step in 0..400_000 {
            let now = Instant::ZERO.after(step * 7 * MICROSECOND);
            let need = if step % 1_000 == 0 { Need::Certain } else { Need::Possible };
            let id = workers[step as usize % 3].take(&nsap, need, now);
            assert!(id.is_some() || need == Need::Possible);
            let before = id.and_then(|id| used_at.insert(id, now));
            assert!(before.is_none_or(|before| now.since(before) >= SECOND), "{id:?}");
        }
        assert_eq!(used_at.len(), 65_535);
    }
}
