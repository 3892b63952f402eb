//! Summaries of a run's round trips, intervals and connections.

use std::time::Duration;

use crate::figure::ratio;
use crate::measure::{Latencies, micros_at};
use crate::outcome::{Percentile, Worst};
use crate::{Interval, RoundTrips};

/// Jain's index: 1 if all shares are equal, and 1/n if one has everything.
pub(super) fn jain(shares: impl Iterator<Item = u64>) -> f64 {
    let (count, sum, squares) = shares
        .map(|share| share as f64)
        .fold((0.0, 0.0, 0.0), |so_far, x| (so_far.0 + 1.0, so_far.1 + x, so_far.2 + x * x));
    ratio(sum * sum, count * squares)
}

pub(super) fn round_trips(latencies: &Latencies) -> RoundTrips {
    if latencies.is_empty() {
        return RoundTrips::default();
    }
    let [min, p50, p90, p99, p999, p9999, max] =
        [0.0, 0.5, 0.9, 0.99, 0.999, 0.9999, 1.0].map(|quantile| micros_at(latencies, quantile));
    let mean = latencies.mean() / 1e3;
    RoundTrips { samples: latencies.len(), min, mean, p50, p90, p99, p999, p9999, max }
}

/// Ten points for each "nine", for as many nines as there are samples to support.
pub(super) fn percentiles(latencies: &Latencies) -> Vec<Percentile> {
    let tails = (0..=90).map(|step| 10f64.powf(f64::from(step) / -10.0));
    let supported = tails.take_while(|tail| tail * latencies.len() as f64 >= 1.0);
    let point = |tail: f64| Percentile {
        percentile: 100.0 * (1.0 - tail),
        rtt_us: micros_at(latencies, 1.0 - tail),
    };
    supported.map(point).collect()
}

pub(super) fn worst(intervals: &[Interval], length: Duration) -> Option<Worst> {
    // A very short interval at the end of a run says little about the rate.
    let whole = intervals.iter().filter(|interval| interval.seconds >= length.as_secs_f64() / 2.0);
    let slowest = whole.min_by(|a, b| a.messages_per_second.total_cmp(&b.messages_per_second));
    Some(Worst {
        by_rate: slowest.or(intervals.first())?.clone(),
        by_p99: intervals.iter().max_by(|a, b| a.rtt_us.p99.total_cmp(&b.rtt_us.p99))?.clone(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::latencies;

    #[test]
    fn fairness_runs_from_one_over_n_to_one() {
        assert_eq!(jain([5, 5, 5, 5].into_iter()), 1.0);
        assert_eq!(jain([9, 0, 0, 0].into_iter()), 0.25);
        assert_eq!(jain([0, 0].into_iter()), 0.0);
    }

    #[test]
    fn round_trips_are_microseconds_at_the_right_ranks() {
        let mut recorded = latencies();
        (1..=1_000).for_each(|nanos| recorded.saturating_record(nanos));
        let trips = round_trips(&recorded);
        assert_eq!([trips.min, trips.p50, trips.p99, trips.max], [0.001, 0.5, 0.99, 1.0]);
    }

    #[test]
    fn a_sliver_is_not_the_slowest_interval() {
        let interval = |seconds, messages_per_second| Interval {
            seconds,
            messages_per_second,
            ..Interval::default()
        };
        let intervals = [interval(1.0, 9.0), interval(1.0, 7.0), interval(0.01, 0.0)];
        assert_eq!(worst(&intervals, Duration::from_secs(1)).unwrap().by_rate, intervals[1]);
    }
}
