//! Admission control: the last part of a limited resource is a reserve that no single peer can exhaust.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;

/// A limit below this has no reserve.
const MIN_LIMIT_WITH_RESERVE: usize = 8;

/// A limit on a resource that peers share, such as connection slots.
///
/// Outside the reserve, any peer is admitted. Within it, a peer is admitted only while it holds fewer
/// units than are free. So each further peer can take at most half of what is left, rounded up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    limit: usize,
    reserve: usize,
}

impl Quota {
    /// Reserves 1/128 of `limit`, which leaves one peer 65,024 of 65,535.
    pub(crate) fn new(limit: usize) -> Self {
        Self::with_reserve(limit, limit / 128)
    }

    pub(super) fn with_reserve(limit: usize, reserve: usize) -> Self {
        Self { limit, reserve: if limit < MIN_LIMIT_WITH_RESERVE { 0 } else { reserve.max(1) } }
    }

    /// Whether a peer may take one more unit while `used` are taken in total. `count_held` returns the
    /// peer's own units, and is called only within the reserve.
    pub(crate) fn admits(self, used: usize, count_held: impl FnOnce() -> usize) -> bool {
        let free = self.limit.saturating_sub(used);
        free > self.reserve || (free > 0 && count_held() < free)
    }
}

/// How many units of a resource each peer holds.
#[derive(Debug)]
pub(crate) struct PeerCounts<K> {
    counts: HashMap<K, usize>,
    total: usize,
}

impl<K> Default for PeerCounts<K> {
    fn default() -> Self {
        Self { counts: HashMap::new(), total: 0 }
    }
}

impl<K: Eq + Hash> PeerCounts<K> {
    pub(crate) fn total(&self) -> usize {
        self.total
    }

    pub(crate) fn get(&self, peer: &K) -> usize {
        self.counts.get(peer).copied().unwrap_or(0)
    }

    pub(crate) fn increment(&mut self, peer: K) {
        *self.counts.entry(peer).or_default() += 1;
        self.total += 1;
    }

    pub(crate) fn decrement(&mut self, peer: K) {
        let Entry::Occupied(mut count) = self.counts.entry(peer) else { return };
        self.total -= 1;
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_further_peer_gets_half_of_what_is_left() {
        for (limit, expected) in [
            (65_535, [65_024, 256, 128, 64]),
            (100, [99, 1, 0, 0]),
            (8, [7, 1, 0, 0]),
            (7, [7, 0, 0, 0]),
        ] {
            let mut used = 0;
            let shares = [(); 4].map(|()| {
                let is_admitted = |&held: &usize| Quota::new(limit).admits(used + held, || held);
                let share = (0..).take_while(is_admitted).count();
                used += share;
                share
            });
            assert_eq!(shares, expected);
        }
    }
}
