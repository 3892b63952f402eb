//! What all of a worker's XTP connections use.

use std::collections::VecDeque;

use super::replay_cache::{IncomingKey, ReplayCache};
use super::reply::Reply;
use super::settings::Settings;
use super::wire::Key;
use crate::Instant;
use crate::storage::Slot;
use crate::time::Nanos;
use crate::transport::{self, Reference, Setup};

pub(super) type Scope<'a> = transport::Scope<'a, Shared, Reply>;

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) replay_cache: ReplayCache,
    pub(super) challenges: VecDeque<PendingChallenge>,
    pub(super) rng: fastrand::Rng,
    /// Where the upper bits of our keys start counting. It sets hosts apart.
    first_instance: u64,
    started_at: Instant,
}

/// A time challenge that has arrived: a DIAG in which the responder asks at what time the initiator
/// first sent its FIRST.
///
/// It is answered in the next loop iteration, whose time is the first that is surely after its
/// arrival.
#[derive(Clone, Copy, Debug)]
pub(super) struct PendingChallenge {
    pub(super) due: Instant,
    pub(super) slot: Slot,
    pub(super) key: Key,
    pub(super) responder_clock: Instant,
}

/// A key's count has steps of 128 ns. No connection is opened and released within one step.
const STEP_BITS: u32 = 7;

impl Shared {
    pub(super) fn new(&Setup { config, shard, ref ledger, cx, .. }: &Setup<'_>) -> Self {
        let address = cx.address().octets().into_iter();
        let seed = address.fold(shard.index as u64, |seed, octet| seed << 8 | u64::from(octet));
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            settings: Settings::new(config, cx.link_layer().mtu),
            replay_cache: ReplayCache::new(
                config.xtp.remembered_keys,
                &config.lifetimes,
                shard,
                ledger.clone(),
                cx.now(),
            ),
            challenges: VecDeque::new(),
            first_instance: rng.u64(..),
            started_at: cx.now(),
            rng,
        }
    }

    /// The key for an outgoing connection. The reference is its low 16 bits, and the rest counts
    /// time, so no two connections of any incarnation have the same key.
    pub(super) fn new_key(&self, reference: Reference, now: Instant) -> Key {
        Key::new(self.first_instance.wrapping_add(now.as_nanos() >> STEP_BITS), reference.0)
    }

    /// Whether a key that has no connection may belong to one of an earlier incarnation. A peer's
    /// connection outlives that for at most `quarantine`.
    pub(super) fn may_predate_start(
        &mut self,
        incoming: &IncomingKey,
        quarantine: Nanos,
        now: Instant,
    ) -> bool {
        if !incoming.key.is_returned() {
            return now < self.started_at.after(quarantine)
                && self.replay_cache.lookup(incoming).is_none();
        }
        let [first, latest] =
            [self.started_at, now].map(|at| self.new_key(Reference(incoming.key.index()), at));
        // The shift drops the top bit, so that the differences wrap as the count does.
        let get_offset = |key: Key| key.0.wrapping_sub(first.0) << 1;
        get_offset(incoming.key) > get_offset(latest)
    }
}
