//! Choosing references for connections, and freezing them after use (RFC 905 6.18).
//!
//! A reference is the 16-bit number under which a host finds one of its connections. It is frozen
//! while old packets may still carry it, as TCP keeps a port pair in TIME-WAIT.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fmt;
use std::sync::Arc;

use super::{Entropy, Setup};
use crate::Instant;
use crate::link::{Ledger, ReferenceState};
use crate::mutation::mutate;
use crate::storage::Slot;

/// Names a connection at one of its two ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Reference(pub(crate) u16);

impl Reference {
    pub(crate) const UNASSIGNED: Self = Self(0);
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#06x}", self.0)
    }
}

/// The references that one worker owns.
#[derive(Debug)]
pub(crate) struct References {
    /// The connection that has each reference.
    slots: Vec<Option<Slot>>,
    /// Unused references, each with the time from which it is free. The free ones come first, and the
    /// others follow in the order of those times.
    unused: VecDeque<(Instant, Reference)>,
    /// References that are frozen for longer than usual. They would hold up that queue.
    quarantined: BinaryHeap<Reverse<(Instant, Reference)>>,
    /// The references that the previous incarnation had in use when it crashed, in ascending order.
    lost_in_crash: Vec<Reference>,
    /// When their quarantine ends.
    after_crash: Instant,
    /// Chooses among the free references. Without it they are assigned in the queue's order.
    entropy: Option<Entropy>,
    owned: usize,
    ledger: Option<Arc<dyn Ledger>>,
}

impl References {
    /// Takes a shard's references, and keeps no record of them for a later incarnation.
    pub(crate) fn volatile(setup: &Setup<'_>) -> Self {
        Self::new(setup, None, setup.cx.now())
    }

    /// Like [`References::volatile`], where another program at a peer's address must not be able to
    /// predict a connection's reference.
    pub(crate) fn unpredictable(setup: &Setup<'_>) -> Self {
        Self { entropy: Some(Entropy::new(setup)), ..Self::volatile(setup) }
    }

    /// Takes a shard's references, and records their states in the link's ledger. Any that an
    /// earlier incarnation had in use when it crashed stay frozen until `after_crash`.
    pub(crate) fn persistent(setup: &Setup<'_>, after_crash: Instant) -> Self {
        Self::new(setup, setup.ledger.clone(), after_crash)
    }

    fn new(
        &Setup { config, shard, cx, .. }: &Setup<'_>,
        ledger: Option<Arc<dyn Ledger>>,
        after_crash: Instant,
    ) -> Self {
        let now = cx.now();
        let highest = config.limits.references;
        let mut references = Self {
            slots: vec![None; usize::from(highest) + 1],
            unused: VecDeque::with_capacity(usize::from(highest) / shard.count + 1),
            quarantined: BinaryHeap::new(),
            lost_in_crash: Vec::new(),
            after_crash,
            entropy: None,
            owned: 0,
            ledger,
        };
        let owned = (1..=highest).filter(|&reference| shard.other_owner(reference).is_none());
        for reference in owned.map(Reference) {
            references.owned += 1;
            match references.ledger.as_ref().map(|ledger| ledger.load(reference.0)) {
                Some(ReferenceState::InUse) => {
                    references.lost_in_crash.push(reference);
                    references.quarantine(reference, after_crash)
                }
                Some(ReferenceState::FreeAt(until)) if until > now => {
                    references.quarantine(reference, until)
                }
                _ => references.unused.push_back((now, reference)),
            }
        }
        // Where no ledger survived, starting at an arbitrary reference makes a collision unlikely.
        let address = cx.address().octets().into_iter();
        let seed = address.fold(now.as_nanos() + cx.worker() as u64, |seed, octet| {
            seed.rotate_left(8) ^ u64::from(octet)
        });
        let start = fastrand::Rng::with_seed(seed).usize(..=references.unused.len());
        references.unused.rotate_left(start);
        references
    }

    pub(crate) fn slot(&self, reference: Reference) -> Option<Slot> {
        *self.slots.get(usize::from(reference.0))?
    }

    /// Whether the latest connection with this reference ended in the previous incarnation's crash.
    pub(crate) fn was_lost_in_crash(&self, reference: Reference, now: Instant) -> bool {
        now < self.after_crash && self.lost_in_crash.binary_search(&reference).is_ok()
    }

    /// The next reference to assign, unless all are in use or frozen.
    pub(crate) fn available(&mut self, now: Instant) -> Option<Reference> {
        while let Some(&Reverse((free_at, reference))) = self.quarantined.peek()
            && free_at <= now
        {
            self.quarantined.pop();
            self.unused.push_front((free_at, reference));
        }
        if let Some(entropy) = &mut self.entropy {
            // Only the older half is drawn from, so a reference is not reused right after its release.
            let free_count = self.unused.partition_point(|&(free_at, _)| free_at <= now);
            if let Some(index) = entropy.draw_u64().checked_rem(free_count as u64 / 2) {
                self.unused.swap(0, index as usize);
            }
        }
        let &(free_at, reference) = self.unused.front()?;
        mutate!(NoFreeze, free_at => now);
        (free_at <= now).then_some(reference)
    }

    /// Gives `slot` the `reference` that [`References::available`] has just returned.
    pub(crate) fn assign(&mut self, reference: Reference, slot: Slot) {
        let first = self.unused.pop_front();
        debug_assert_eq!(first.map(|(_, first)| first), Some(reference));
        self.record(reference, Some(slot), ReferenceState::InUse);
    }

    /// Freezes a reference for the protocol's usual time, which ends at `until`.
    pub(crate) fn freeze(&mut self, reference: Reference, until: Instant) {
        self.record(reference, None, ReferenceState::FreeAt(until));
        self.unused.push_back((until, reference));
    }

    /// Freezes a reference for any other time.
    pub(crate) fn quarantine(&mut self, reference: Reference, until: Instant) {
        mutate!(NoFreeze, until => Instant::ZERO);
        self.record(reference, None, ReferenceState::FreeAt(until));
        self.quarantined.push(Reverse((until, reference)));
    }

    fn record(&mut self, reference: Reference, slot: Option<Slot>, state: ReferenceState) {
        self.slots[usize::from(reference.0)] = slot;
        if let Some(ledger) = &self.ledger {
            ledger.store(reference.0, state);
        }
    }

    pub(super) fn in_use(&self) -> usize {
        self.owned - self.unused.len() - self.quarantined.len()
    }
}
