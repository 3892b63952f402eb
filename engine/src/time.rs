//! Points in time. Protocol code is handed these and never reads a clock.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// A point on the host's monotonic clock, or in the virtual time of a simulation.
///
/// Arithmetic saturates, so a huge timeout means "never" rather than a panic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The start of the clock.
    pub const ZERO: Self = Self(0);
    /// The deadline of a timer that is not running.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// Reads `CLOCK_MONOTONIC`, which all processes on a host share.
    ///
    /// A handler should prefer `Context::now`: it is free, and right in a simulation too.
    #[inline]
    pub fn now() -> Self {
        let time = clock_gettime(ClockId::Monotonic);
        Self(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }

    /// The instant `nanos` nanoseconds after [`Instant::ZERO`].
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since [`Instant::ZERO`].
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// Nanoseconds since `earlier`, without the divisions that making a [`Duration`] costs.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0)
    }

    #[inline]
    pub(crate) fn after(self, span: Nanos) -> Self {
        Self(self.0.saturating_add(span))
    }
}

/// A span of time in the form that the hot path computes with.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;

/// Two hosts' clocks differ in rate by at most one part in this many. That is twice what NTP may
/// slew each of them by.
#[cfg(any(feature = "xtp", feature = "delta-t"))]
pub(crate) const DRIFT: Nanos = 1_000;

/// An `Option<Instant>` in half the space, for state that every connection has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MaybeInstant(Instant);

impl MaybeInstant {
    #[inline]
    pub(crate) fn get(self) -> Option<Instant> {
        (self.0 != Instant::NEVER).then_some(self.0)
    }
}

impl From<Option<Instant>> for MaybeInstant {
    #[inline]
    fn from(instant: Option<Instant>) -> Self {
        Self(instant.unwrap_or(Instant::NEVER))
    }
}

impl Default for MaybeInstant {
    fn default() -> Self {
        None.into()
    }
}

#[inline]
pub(crate) fn nanos(span: Duration) -> Nanos {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        self.after(nanos(span))
    }
}

impl AddAssign<Duration> for Instant {
    #[inline]
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or zero if that is in fact later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.since(earlier))
    }
}
