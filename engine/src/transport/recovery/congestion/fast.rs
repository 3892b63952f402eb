//! The default policy: slow start and congestion avoidance (RFC 5681 3.1), with a tolerance for
//! random loss and a decrease that equals the loss. Those two rules are our own.

use super::{Controller, RttEstimator, Window};

const INITIAL_WINDOW: u32 = 16;
/// With this many segments in flight, the later ones still reveal the loss of the first.
const MIN_WINDOW: u32 = 4;
/// A receiver that keeps nothing beyond a gap discards most of any window that the path shuffles.
#[cfg(feature = "xtp")]
const MIN_GO_BACK_WINDOW: u32 = 2;
/// What a random loss costs of the loss budget. So one loss in this many segments is tolerated.
const LOSS_COST: u32 = 32;
/// The budget covers eight losses in a row. A queue that is too short to show in the RTT loses
/// more than that when it overflows.
const MAX_LOSS_BUDGET: u32 = 8 * LOSS_COST;

#[derive(Clone, Debug)]
pub(crate) struct Fast {
    window: Window,
    /// ssthresh. Below it the window doubles in each round trip.
    slow_start_threshold: u32,
    /// The budget for random loss. Each delivered segment adds 1. A loss on an unloaded path costs
    /// [`LOSS_COST`] of it, instead of shrinking the window.
    loss_budget: u32,
}

impl Fast {
    pub(super) fn new() -> Self {
        Self {
            window: Window { size: INITIAL_WINDOW, acknowledged: 0 },
            slow_start_threshold: u32::MAX,
            loss_budget: MAX_LOSS_BUDGET / 2,
        }
    }

    /// Acts on the loss of `count` segments. That takes the window no lower than `least`.
    fn decrease(&mut self, count: u32, least: u32, rtt: &RttEstimator) {
        if rtt.is_unloaded()
            && let Some(left) = self.loss_budget.checked_sub(count * LOSS_COST)
        {
            self.loss_budget = left;
            return;
        }
        // A queue overflowed by `count` segments, so the window shrinks by as many. Shrinking by the
        // length of the queue would be unfair: a connection that starts behind a standing queue
        // takes that delay for its minimum RTT, and so never sees the queue.
        let size = self.window.size;
        self.window.size = size.saturating_sub(count).max(least.min(size));
        self.slow_start_threshold = self.window.size;
    }
}

impl Controller for Fast {
    fn window(&self) -> u32 {
        self.window.size
    }

    fn on_ack(&mut self, count: u32, outstanding: u32, peer_window: u32) {
        self.loss_budget = (self.loss_budget + count).min(MAX_LOSS_BUDGET);
        let size = self.window.size;
        // RFC 9002 7.8: the window does not grow while the peer or the application is the limit.
        if size >= peer_window || 2 * outstanding < size {
            return;
        }
        if size < self.slow_start_threshold {
            self.window.size = self.slow_start_threshold.min(size + count);
        } else {
            self.window.increase_additively(count);
        }
    }

    fn on_loss(&mut self, count: u32, rtt: &RttEstimator) {
        self.decrease(count, MIN_WINDOW, rtt);
    }

    #[cfg(feature = "xtp")]
    fn on_go_back(&mut self, count: u32, rtt: &RttEstimator) {
        self.decrease(count / 2, MIN_GO_BACK_WINDOW, rtt);
    }

    fn on_timeout(&mut self, nth: u8) {
        // The first timeout usually means that the peer was descheduled. If segments were lost
        // instead, the acknowledgements that follow will show it.
        if nth == 2 {
            self.slow_start_threshold = MIN_WINDOW.max(self.window.size * 7 / 10);
            self.window.size = MIN_WINDOW;
        }
    }
}
