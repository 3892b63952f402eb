//! Congestion control: how many segments a sender keeps in flight, whatever the peer's window.
//!
//! Each policy of [`Congestion`] is a [`Controller`] for the sender, and a [`Growth`] for the
//! receiver's window.

mod fast;
mod nist;

use self::fast::Fast;
use self::nist::Nist;
use super::rtt::RttEstimator;
use crate::config::Congestion;

/// A sender's policy for its congestion window (cwnd), which counts segments.
pub(super) trait Controller {
    fn window(&self) -> u32;

    /// `count` segments have arrived, of `outstanding` ones. The peer now allows `peer_window`.
    fn on_ack(&mut self, count: u32, outstanding: u32, peer_window: u32);

    /// Acknowledgements have revealed the loss of `count` segments.
    fn on_loss(&mut self, count: u32, rtt: &RttEstimator);

    /// Go-back-N has wasted `count` segments. The window must shrink, or on a path that reorders every
    /// window would be sent many times.
    #[cfg(feature = "xtp")]
    fn on_go_back(&mut self, count: u32, rtt: &RttEstimator);

    /// The retransmission timer has expired for the `nth` time in a row, counting from one.
    fn on_timeout(&mut self, nth: u8);
}

/// Any of the controllers. This is an enum and not a box, so a connection allocates nothing.
#[derive(Clone, Debug)]
pub(super) enum AnyController {
    Fast(Fast),
    Nist(Nist),
}

impl AnyController {
    pub(super) fn new(policy: Congestion) -> Self {
        match policy {
            Congestion::Fast => Self::Fast(Fast::new()),
            Congestion::Nist => Self::Nist(Nist::new()),
        }
    }
}

macro_rules! dispatch {
    ($self:ident.$($call:tt)*) => {
        match $self {
            Self::Fast(controller) => controller.$($call)*,
            Self::Nist(controller) => controller.$($call)*,
        }
    };
}

impl Controller for AnyController {
    fn window(&self) -> u32 {
        dispatch!(self.window())
    }

    fn on_ack(&mut self, count: u32, outstanding: u32, peer_window: u32) {
        dispatch!(self.on_ack(count, outstanding, peer_window));
    }

    fn on_loss(&mut self, count: u32, rtt: &RttEstimator) {
        dispatch!(self.on_loss(count, rtt));
    }

    #[cfg(feature = "xtp")]
    fn on_go_back(&mut self, count: u32, rtt: &RttEstimator) {
        dispatch!(self.on_go_back(count, rtt));
    }

    fn on_timeout(&mut self, nth: u8) {
        dispatch!(self.on_timeout(nth));
    }
}

/// A congestion window that can grow by one segment in each round trip.
#[derive(Clone, Debug)]
struct Window {
    size: u32,
    /// The segments acknowledged since the last increase.
    acknowledged: u32,
}

impl Window {
    /// Congestion avoidance (RFC 5681 3.1; NIST 5.1.2.5, sender's rules 3 and 4).
    fn increase_additively(&mut self, acknowledged: u32) {
        self.acknowledged += acknowledged;
        if self.acknowledged >= self.size {
            self.size += 1;
            self.acknowledged = 0;
        }
    }
}

/// How a receiver's window grows from one period to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Growth {
    /// It doubles, until a router reports congestion.
    Exponential,
    /// It gains one segment.
    Linear,
}

impl Growth {
    pub(super) fn new(policy: Congestion) -> Self {
        match policy {
            Congestion::Fast => Self::Exponential,
            Congestion::Nist => Self::Linear,
        }
    }

    /// The number of segments in a period, for a window of `size`.
    pub(super) fn period(self, size: u32) -> u32 {
        match self {
            Self::Exponential => size,
            // NIST 5.1.2.5, receiver's rule 2.
            Self::Linear => 2 * size,
        }
    }

    /// The size for the next period (NIST 5.1.2.5, receiver's rule 4).
    pub(super) fn next_size(&mut self, size: u32, is_congested: bool) -> u32 {
        if is_congested {
            *self = Self::Linear;
            return size * 7 / 8;
        }
        if *self == Self::Exponential { 2 * size } else { size + 1 }
    }
}
