//! Finding an incoming connection by the name that its peer has for it.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::StateMachine;
use crate::storage::{Slot, SparseTable};

/// Entries in the cache in front of the hash table.
const CACHE_LEN: usize = 4_096;

/// The slot of the latest incoming connection with each key.
///
/// A key can take 40 octets, so the index stores none, and asks the connections for theirs.
#[derive(Debug)]
pub(super) struct IncomingIndex {
    slots: HashTable<Slot>,
    /// Peers choose the keys, so they must not be able to predict the hashes.
    hasher: RandomState,
    /// Slots that [`IncomingIndex::find_cached`] has found. Any may be out of date.
    cache: Vec<Slot>,
}

fn key_of<C: StateMachine>(slot: Slot, connections: &SparseTable<C>) -> Option<C::Key> {
    connections.get(slot.index())?.incoming_key()
}

impl IncomingIndex {
    pub(super) fn new() -> Self {
        let cache = vec![Slot::new(0); CACHE_LEN];
        Self { slots: HashTable::new(), hasher: RandomState::new(), cache }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn find<C: StateMachine>(
        &self,
        key: &C::Key,
        connections: &SparseTable<C>,
    ) -> Option<Slot> {
        let key = Some(*key);
        self.slots.find(self.hasher.hash_one(key), |&it| key_of(it, connections) == key).copied()
    }

    /// Like [`IncomingIndex::find`], and usually without the hashing. `hint` is a part of the key.
    pub(super) fn find_cached<C: StateMachine>(
        &mut self,
        key: &C::Key,
        hint: u16,
        connections: &SparseTable<C>,
    ) -> Option<Slot> {
        let entry = usize::from(hint) % CACHE_LEN;
        if key_of(self.cache[entry], connections) != Some(*key) {
            self.cache[entry] = self.find(key, connections)?;
        }
        Some(self.cache[entry])
    }

    /// Adds the connection in `slot` if it is incoming, in place of any other with its key.
    pub(super) fn insert<C: StateMachine>(&mut self, slot: Slot, connections: &SparseTable<C>) {
        let key = key_of(slot, connections);
        if key.is_some() {
            let hash = |&slot: &Slot| self.hasher.hash_one(key_of(slot, connections));
            self.slots.entry(hash(&slot), |&it| key_of(it, connections) == key, hash).insert(slot);
        }
    }

    /// Removes the `connection` that was in `slot`, unless a later one has taken its place.
    pub(super) fn remove(&mut self, slot: Slot, connection: &impl StateMachine) {
        if let key @ Some(_) = connection.incoming_key()
            && let Ok(entry) = self.slots.find_entry(self.hasher.hash_one(key), |&it| it == slot)
        {
            entry.remove();
        }
    }
}
