//! When each message of an open-loop load is meant to be sent.

use tp4x_engine::Instant;

/// A sleeping worker wakes late, and the lateness would count as latency. So it is woken this many
/// nanoseconds early, and spins for the rest.
const WAKE_EARLY: u64 = 150_000;

/// Evenly spaced bursts, the first of them at the start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    start: u64,
    /// Nanoseconds from one burst to the next.
    gap: f64,
    burst: u64,
}

impl Schedule {
    pub(crate) fn new(start: Instant, per_second: f64, burst: u32) -> Self {
        let burst = burst.max(1);
        Self {
            start: start.as_nanos(),
            gap: 1e9 * f64::from(burst) / per_second,
            burst: burst.into(),
        }
    }

    /// The same schedule, later by this fraction of the time between two bursts.
    pub(crate) fn delayed(self, fraction: f64) -> Self {
        Self { start: self.start.saturating_add((fraction * self.gap) as u64), ..self }
    }

    /// How many messages are meant to have been sent before `time`.
    pub(crate) fn due_before(&self, time: Instant) -> u64 {
        time.as_nanos().checked_sub(1).map_or(0, |before| self.due(Instant::from_nanos(before)))
    }

    /// The intended time of the message with this number.
    #[inline]
    pub(crate) fn time_of(&self, message: u64) -> Instant {
        let bursts = if self.burst == 1 { message } else { message / self.burst };
        Instant::from_nanos(self.start.saturating_add((bursts as f64 * self.gap) as u64))
    }

    /// How many messages are meant to have been sent by `now`.
    #[inline]
    pub(crate) fn due(&self, now: Instant) -> u64 {
        let Some(elapsed) = now.as_nanos().checked_sub(self.start) else { return 0 };
        ((elapsed as f64 / self.gap) as u64).saturating_add(1).saturating_mul(self.burst)
    }

    /// When to set a timer, so that the worker is awake when `message` is due.
    #[inline]
    pub(crate) fn alarm_for(&self, message: u64, now: Instant) -> Instant {
        let time = self.time_of(message);
        let early = Instant::from_nanos(time.as_nanos().saturating_sub(WAKE_EARLY));
        if early > now { early } else { time }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_keep_the_mean_rate() {
        let at = |micros: u64| Instant::from_nanos(micros * 1_000);
        let schedule = Schedule::new(at(100), 1_000.0, 4);
        assert_eq!([0, 3, 4, 9].map(|n| schedule.time_of(n)), [100, 100, 4_100, 8_100].map(at));
        assert_eq!([99, 100, 4_099, 4_100].map(|t| schedule.due(at(t))), [0, 4, 4, 8]);
        assert_eq!(schedule.due(at(1_000_099)), 1_000);
    }
}
