//! When the outstanding requests of a closed loop were sent.

use std::collections::VecDeque;

use tp4x_engine::Instant;

/// The send times of one connection's requests, which are numbered from zero.
///
/// Requests that are sent at the same time form a batch, and share one entry.
#[derive(Debug)]
pub(crate) struct SendTimes {
    /// The time of the batch that is being answered. It is `None` until the first is asked for.
    current: Option<Instant>,
    /// The number of each later batch's first request, and the batch's time. The oldest is in front.
    later: VecDeque<(u64, Instant)>,
    /// The number at the front of `later`, and the time of the newest batch. Most calls need no more.
    next_first: u64,
    newest: Option<Instant>,
}

impl SendTimes {
    pub(crate) fn with_capacity(batches: usize) -> Self {
        let later = VecDeque::with_capacity(batches);
        Self { current: None, later, next_first: u64::MAX, newest: None }
    }

    /// Records that the requests from number `first` on were sent at `now`.
    #[inline]
    pub(crate) fn record(&mut self, first: u64, now: Instant) {
        if self.newest != Some(now) {
            self.newest = Some(now);
            self.later.push_back((first, now));
            self.next_first = self.next_first.min(first);
        }
    }

    /// When the request with this number was sent. Earlier batches are forgotten.
    #[inline]
    pub(crate) fn time_of(&mut self, number: u64) -> Option<Instant> {
        while self.next_first <= number
            && let Some((_, time)) = self.later.pop_front()
        {
            self.current = Some(time);
            self.next_first = self.later.front().map_or(u64::MAX, |&(first, _)| first);
        }
        self.current
    }

    /// Like [`Self::time_of`], but also gives the number at which the next batch starts, if any.
    #[inline]
    pub(crate) fn batch_of(&mut self, number: u64) -> Option<(Instant, Option<u64>)> {
        Some((self.time_of(number)?, self.later.front().map(|&(first, _)| first)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_the_time_of_its_batch() {
        let at = Instant::from_nanos;
        let mut times = SendTimes::with_capacity(2);
        assert_eq!(times.time_of(0), None);
        times.record(0, at(10));
        times.record(2, at(10));
        times.record(5, at(20));
        assert_eq!(times.batch_of(0), Some((at(10), Some(5))));
        assert_eq!(times.time_of(4), Some(at(10)));
        assert_eq!(times.batch_of(5), Some((at(20), None)));
    }
}
