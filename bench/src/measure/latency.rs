//! Recording round-trip times in an HdrHistogram.

use hdrhistogram::Histogram;
use tp4x_engine::Instant;

/// A histogram of nanoseconds, to three significant digits.
pub(crate) type Latencies = Histogram<u64>;

/// An empty histogram.
pub(crate) fn latencies() -> Latencies {
    const MONTH: u64 = 30 * 86_400 * 1_000_000_000;
    Histogram::new_with_bounds(1, MONTH, 3).expect("the bounds are valid")
}

/// The latency at `quantile`, in microseconds.
pub(crate) fn micros_at(latencies: &Latencies, quantile: f64) -> f64 {
    latencies.value_at_quantile(quantile) as f64 / 1e3
}

/// Records round trips without allocating.
///
/// The messages of one frame usually have the same latency, so a run of equal values goes into the
/// histogram in one step.
#[derive(Debug)]
pub(crate) struct LatencyRecorder {
    histogram: Latencies,
    /// The latest latency.
    run_nanos: u64,
    /// How many round trips of `run_nanos` are not in the histogram yet.
    run_count: u64,
    /// Round trips that began before this time are left out.
    from: Instant,
}

impl LatencyRecorder {
    pub(crate) fn new() -> Self {
        Self { histogram: latencies(), run_nanos: 0, run_count: 0, from: Instant::ZERO }
    }

    /// Records `count` round trips that lasted from `since` to `now`.
    #[inline]
    pub(crate) fn record(&mut self, since: Instant, now: Instant, count: u64) {
        if since < self.from {
            return;
        }
        let nanos = now.as_nanos().saturating_sub(since.as_nanos());
        if nanos != self.run_nanos {
            self.flush();
            self.run_nanos = nanos;
        }
        self.run_count += count;
    }

    /// Records `count` messages that will never be answered, each with its age at `now`. They would
    /// have been the slowest of all, so leaving them out would flatter the peer (coordinated
    /// omission).
    ///
    /// `time_of` gives the send time for each number below `count`, and must not decrease. If there
    /// are more than `steps` messages, consecutive messages share one age.
    pub(crate) fn record_abandoned(
        &mut self,
        count: u64,
        steps: u64,
        now: Instant,
        time_of: impl Fn(u64) -> Instant,
    ) {
        let stride = count.div_ceil(steps.max(1)).max(1);
        for first in (0..count).step_by(stride as usize) {
            let group = stride.min(count - first);
            self.record(time_of(first + group / 2), now, group);
        }
    }

    /// Returns the latencies so far, and goes on recording in `empty`.
    pub(crate) fn swap(&mut self, empty: Latencies) -> Latencies {
        self.flush();
        std::mem::replace(&mut self.histogram, empty)
    }

    /// Discards the latencies so far, and from now on those that began before `from`.
    pub(crate) fn reset(&mut self, from: Instant) {
        self.from = from;
        self.run_count = 0;
        self.histogram.reset();
    }

    pub(crate) fn into_histogram(mut self) -> Latencies {
        self.flush();
        self.histogram
    }

    #[inline]
    fn flush(&mut self) {
        let count = std::mem::take(&mut self.run_count);
        if count > 0 {
            self.histogram.saturating_record_n(self.run_nanos, count);
        }
    }
}
