//! A limit on how often something happens: a token bucket, kept as a single point in time.

use crate::Instant;
use crate::time::{MILLISECOND, Nanos, SECOND};

/// Allows a steady rate, and a burst of a tenth of a second's worth.
#[derive(Debug)]
pub(crate) struct RateLimit {
    /// The time between two events at the steady rate. `None` allows nothing.
    interval: Option<Nanos>,
    /// When the events allowed so far would have ended at the steady rate.
    busy_until: Instant,
}

impl RateLimit {
    pub(crate) fn new(per_second: u32) -> Self {
        Self { interval: SECOND.checked_div(per_second.into()), busy_until: Instant::ZERO }
    }

    pub(crate) fn every(interval: Nanos) -> Self {
        Self { interval: Some(interval), busy_until: Instant::ZERO }
    }

    pub(crate) fn allows(&mut self, now: Instant) -> bool {
        self.allows_within(now, 100 * MILLISECOND)
    }

    /// Like [`RateLimit::allows`], with a burst that would take this long at the steady rate.
    pub(crate) fn allows_within(&mut self, now: Instant, burst: Nanos) -> bool {
        let within_burst = self.busy_until.since(now) < burst;
        let Some(interval) = self.interval.filter(|_| within_burst) else { return false };
        self.busy_until = self.busy_until.max(now).after(interval);
        true
    }
}
