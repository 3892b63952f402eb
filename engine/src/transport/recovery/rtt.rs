//! The round-trip time (RTT), and the timeouts that follow from it.
//!
//! The estimator is that of RFC 6298 section 2, which NIST 5.1.2.3 also gives for ISO transport.
//! ISO calls the retransmission timeout (RTO) T1.

use crate::Instant;
use crate::config::Estimator;
use crate::time::{MICROSECOND, MILLISECOND, Nanos};

/// The RTO until there is a sample.
const INITIAL_RTO: Nanos = 20 * MILLISECOND;
/// A shorter RTO would mostly measure the peer's scheduler. Fast retransmit and the tail-loss probe
/// do not wait for the RTO, so they repair most losses sooner than this.
const MIN_RTO: Nanos = 2 * MILLISECOND;
/// The delay that batching at the two hosts adds to some round trips.
const BATCHING_DELAY: Nanos = 25 * MICROSECOND;
/// The reordering window is a quarter of SRTT, doubled up to this many times.
const MAX_REORDERING: u8 = 3;
/// RFC 8985 6.2, step 4: the reordering window shrinks again after this many real losses.
const REORDERING_PERSISTENCE: u8 = 16;

#[derive(Debug, Default)]
pub(crate) struct RttEstimator {
    /// SRTT, or E in the NIST agreements. It is zero until there is a sample.
    smoothed: Nanos,
    /// RTTVAR, or D in the NIST agreements.
    variation: Nanos,
    min: Nanos,
    /// Timeouts since the last sample. Each doubles the RTO (RFC 6298 5.5).
    backoff: u8,
    /// Acknowledgements since the last sample that gave none, because a timer had expired. Each doubles
    /// the shorter timeouts too, or a path whose delay has risen would never give a sample again.
    ambiguous: u8,
    /// The longest that one of those took from the first transmission, until the next timeout.
    longest_possible: Nanos,
    /// How often the reordering window has doubled, and the losses since it last changed.
    reordering: u8,
    losses: u8,
    /// The latest sample, until [`RttEstimator::share_with`] passes it on.
    unshared: Nanos,
}

impl RttEstimator {
    /// Takes the time from a transmission to its acknowledgement.
    ///
    /// Karn's rule (RFC 6298 section 3) applies: a retransmitted packet gives no sample, unless the
    /// acknowledgement shows which transmission it answers.
    pub(crate) fn sample(&mut self, sample: Nanos) {
        let sample = sample.max(1);
        self.backoff = 0;
        self.ambiguous = 0;
        self.longest_possible = 0;
        self.unshared = sample;
        if self.smoothed == 0 {
            self.smoothed = sample;
            self.variation = sample / 2;
            self.min = sample;
            return;
        }
        self.variation = (3 * self.variation + sample.abs_diff(self.smoothed)) / 4;
        self.smoothed = (7 * self.smoothed + sample) / 8;
        self.min = self.min.min(sample);
    }

    /// SRTT, or zero until there is a sample.
    #[inline]
    pub(super) fn smoothed(&self) -> Nanos {
        self.smoothed
    }

    pub(crate) fn has_sample(&self) -> bool {
        self.smoothed > 0
    }

    pub(super) fn back_off(&mut self) {
        self.backoff = (self.backoff + 1).min(20);
        self.longest_possible = 0;
    }

    /// Notes an acknowledgement that follows a timer's expiry, and gives no sample. It came `elapsed`
    /// after the first timeout's segment was sent, or that is zero if only the loss timer expired.
    pub(super) fn on_ambiguous_ack(&mut self, elapsed: Nanos) {
        self.ambiguous = (self.ambiguous + 1).min(20);
        self.longest_possible = self.longest_possible.max(elapsed);
    }

    /// Gives the latest sample to the estimator of the whole path, unless it has had that.
    pub(crate) fn share_with(&mut self, path: &mut Self) {
        if self.unshared > 0 {
            path.sample(std::mem::take(&mut self.unshared));
        }
    }

    /// Widens the reordering window, since a segment that seemed lost was only overtaken.
    pub(super) fn on_reordering(&mut self) {
        self.reordering = MAX_REORDERING.min(self.reordering + 1);
        self.losses = 0;
    }

    pub(super) fn on_loss(&mut self) {
        self.losses = (self.losses + 1) % REORDERING_PERSISTENCE;
        self.reordering = self.reordering.saturating_sub((self.losses == 0).into());
    }

    /// Whether the path reorders, so that only time shows a loss, and no count of later segments.
    pub(super) fn has_reordering(&self) -> bool {
        self.reordering > 0
    }

    /// SRTT + 4 RTTVAR, but at least twice SRTT. Behind a long and steady queue RTTVAR is tiny, and
    /// any pause would cause a timeout.
    fn upper_estimate(&self) -> Nanos {
        self.smoothed + self.smoothed.max(4 * self.variation)
    }

    /// The RTO, where the peer may delay an acknowledgement by `ack_delay`. Its back-off stops at
    /// `ceiling`. But if the RTT itself may be above that, one timeout waits for long enough to find
    /// out, up to four times as long.
    pub(crate) fn rto(&self, estimator: Estimator, ack_delay: Nanos, ceiling: Nanos) -> Nanos {
        let estimate = match estimator {
            _ if self.smoothed == 0 => INITIAL_RTO.min(ceiling),
            Estimator::Mean => 2 * self.smoothed,
            Estimator::MeanAndDeviation => self.upper_estimate(),
        };
        let base = estimate.max(MIN_RTO) + ack_delay;
        let to_measure = (self.longest_possible + self.longest_possible / 4).min(4 * ceiling);
        base.saturating_mul(1 << self.backoff).min(ceiling.max(base).max(to_measure))
    }

    /// The time threshold for loss (RFC 9002 6.1.2, with 5/4 in place of 9/8). A segment that a
    /// later one has overtaken is lost once this long has passed since it was sent. What it adds to
    /// SRTT is the reordering window of RFC 8985.
    pub(crate) fn loss_delay(&self) -> Nanos {
        self.smoothed + ((self.smoothed / 4) << self.reordering)
    }

    /// A `timeout` that rests on SRTT, lengthened for as long as SRTT may be out of date.
    pub(super) fn with_doubt(&self, timeout: Nanos) -> Nanos {
        timeout.saturating_mul(1 << self.ambiguous)
    }

    /// The probe timeout (PTO) of the tail-loss probe. It is twice SRTT, as in RFC 8985 7.2, unless the
    /// samples vary by more than that allows for (RFC 9002 6.2.1).
    pub(super) fn pto(&self) -> Nanos {
        match self.smoothed {
            0 => INITIAL_RTO,
            _ => self.loss_delay().max(self.upper_estimate()) + BATCHING_DELAY,
        }
    }

    /// Whether an acknowledgement that arrives `now` is about as quick as an answer to a transmission
    /// at `sent_at` would be, even from a peer that had gone to sleep.
    pub(super) fn is_prompt(&self, sent_at: Instant, now: Instant) -> bool {
        now.since(sent_at) <= self.pto().max(MIN_RTO / 4)
    }

    /// Whether an acknowledgement that arrives `now` can be for a transmission at `sent_at`. If it
    /// comes sooner than any round trip, it is for an earlier copy (RFC 8985 6.2, step 2).
    pub(super) fn can_answer(&self, sent_at: Instant, now: Instant) -> bool {
        // A round trip may be shorter than any seen so far, and the more so the longer that samples
        // have been lacking.
        let shortest = (self.min - self.min / 8) >> self.ambiguous;
        sent_at.as_nanos() <= now.as_nanos().saturating_sub(shortest)
    }

    /// Whether the RTT is near its minimum, so that no queue on the path can have overflowed.
    pub(super) fn is_unloaded(&self) -> bool {
        self.smoothed <= self.min + self.min / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_estimators_follow_their_formulas_and_back_off() {
        let timeouts = |rtt: &RttEstimator| {
            [Estimator::Mean, Estimator::MeanAndDeviation]
                .map(|by| rtt.rto(by, MILLISECOND, 900 * MILLISECOND) / MILLISECOND)
        };
        let mut rtt = RttEstimator::default();
        assert_eq!(timeouts(&rtt), [21, 21]);
        rtt.sample(80 * MILLISECOND);
        rtt.sample(160 * MILLISECOND);
        // E = 80 + (160 - 80) / 8 = 90, and D = 40 + (80 - 40) / 4 = 50.
        assert_eq!(timeouts(&rtt), [181, 291]);
        rtt.back_off();
        assert_eq!(timeouts(&rtt), [362, 582]);
        rtt.back_off();
        assert_eq!(timeouts(&rtt), [724, 900]);
        rtt.sample(90 * MILLISECOND);
        assert_eq!(timeouts(&rtt), [181, 241]);
    }
}
