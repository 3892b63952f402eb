//! The name of a connection.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::storage::Slot;

/// Names a connection to the worker that has it. It is never valid again once the connection has closed,
/// and never valid on another worker, even of another engine.
///
/// Logs show it as `WORKER.INDEX.N`, where N counts the earlier connections with that index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) slot: Slot,
    /// The [`Owner`] and the slot's generation. As one number they cost one comparison.
    stamp: u64,
}

impl ConnectionId {
    /// A small number that no other live connection of this worker has, for keeping state in a
    /// `Vec`. It is below `Limits::connections`, and is reused after `Handler::closed`.
    #[inline]
    pub fn index(self) -> usize {
        self.slot.index()
    }

    /// The number of the connection's worker within its engine.
    pub fn worker(self) -> usize {
        usize::from((self.stamp >> u32::BITS) as u8)
    }
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.worker(), self.index(), self.stamp as u32)
    }
}

impl fmt::Debug for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ConnectionId({self})")
    }
}

/// One worker's half of a stamp: 24 bits that count the workers of the process, and the worker's number.
#[derive(Clone, Copy, Debug)]
pub(super) struct Owner(u64);

impl Owner {
    pub(super) fn new(worker: usize) -> Self {
        static WORKERS: AtomicU32 = AtomicU32::new(0);
        let serial = WORKERS.fetch_add(1, Ordering::Relaxed);
        Self(u64::from(serial << u8::BITS | worker as u32) << u32::BITS)
    }

    #[inline]
    pub(super) fn id(self, slot: Slot, generation: u32) -> ConnectionId {
        ConnectionId { slot, stamp: self.0 | u64::from(generation) }
    }

    pub(super) fn owns(self, id: ConnectionId) -> bool {
        self.id(id.slot, id.stamp as u32) == id
    }
}
