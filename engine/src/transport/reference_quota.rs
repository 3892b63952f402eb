//! Charges each frozen reference to the peer whose connection had it. Otherwise a client that opens
//! and closes connections quickly could freeze all references without holding any connection.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::{BuildHasher, RandomState};
use std::ops::{Deref, DerefMut};

use super::references::References as ReferencePool;
use super::{PeerCounts, Quota, Reference, Setup};
use crate::mutation::mutate;
use crate::{Address, Instant};

/// A worker's [`ReferencePool`], to which it dereferences, with each peer's share of it.
#[derive(Debug)]
pub(crate) struct References {
    pool: ReferencePool,
    quota: Quota,
    /// A peer is stored as a hash, because an [`Address`] is several times as large.
    hasher: RandomState,
    frozen_counts: PeerCounts<u64>,
    /// When each charged reference is free again, and its peer.
    expiries: BinaryHeap<Reverse<(Instant, u64)>>,
    /// The end of the latest freeze, until that is charged to a peer.
    uncharged_freeze: Option<Instant>,
}

impl References {
    /// See [`ReferencePool::volatile`].
    pub(crate) fn volatile(setup: &Setup<'_>) -> Self {
        Self::new(ReferencePool::volatile(setup), setup)
    }

    /// See [`ReferencePool::unpredictable`].
    pub(crate) fn unpredictable(setup: &Setup<'_>) -> Self {
        Self::new(ReferencePool::unpredictable(setup), setup)
    }

    /// See [`ReferencePool::persistent`].
    pub(crate) fn persistent(setup: &Setup<'_>, after_crash: Instant) -> Self {
        Self::new(ReferencePool::persistent(setup, after_crash), setup)
    }

    fn new(pool: ReferencePool, setup: &Setup<'_>) -> Self {
        let limit = usize::from(setup.config.limits.references).div_ceil(setup.shard.count);
        Self {
            pool,
            quota: Quota::new(limit),
            hasher: RandomState::new(),
            frozen_counts: PeerCounts::default(),
            expiries: BinaryHeap::with_capacity(limit),
            uncharged_freeze: None,
        }
    }

    /// See [`ReferencePool::freeze`].
    pub(crate) fn freeze(&mut self, reference: Reference, until: Instant) {
        self.pool.freeze(reference, until);
        self.uncharged_freeze = Some(until);
    }

    /// See [`ReferencePool::quarantine`].
    pub(crate) fn quarantine(&mut self, reference: Reference, until: Instant) {
        self.pool.quarantine(reference, until);
        self.uncharged_freeze = Some(until);
    }

    /// Charges `peer` for the reference that its connection has just frozen, if it has frozen one.
    pub(super) fn charge_freeze(&mut self, peer: Address, now: Instant) {
        mutate!(NoFreeze, return);
        let Some(until) = self.uncharged_freeze.take().filter(|&until| until > now) else { return };
        self.expire_charges(now);
        let peer = self.hasher.hash_one(peer);
        self.frozen_counts.increment(peer);
        self.expiries.push(Reverse((until, peer)));
    }

    /// Whether `peer` may take another reference. `count_connections` returns how many it has in use.
    pub(super) fn admits(
        &mut self,
        peer: Address,
        count_connections: impl FnOnce() -> usize,
        now: Instant,
    ) -> bool {
        self.expire_charges(now);
        self.quota.admits(self.pool.in_use() + self.frozen_counts.total(), || {
            count_connections() + self.frozen_counts.get(&self.hasher.hash_one(peer))
        })
    }

    fn expire_charges(&mut self, now: Instant) {
        while let Some(&Reverse((until, peer))) = self.expiries.peek()
            && until <= now
        {
            self.expiries.pop();
            self.frozen_counts.decrement(peer);
        }
    }
}

impl Deref for References {
    type Target = ReferencePool;

    #[inline(always)]
    fn deref(&self) -> &ReferencePool {
        &self.pool
    }
}

impl DerefMut for References {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut ReferencePool {
        &mut self.pool
    }
}
