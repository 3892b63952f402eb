//! The persistent state of references, which one incarnation of a transport entity leaves for the
//! next.

use std::fmt;

use crate::Instant;

/// What is known of a connection reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReferenceState {
    /// A connection has it. Read at start-up, this means that the previous incarnation crashed.
    InUse,
    /// The reference may be used from this instant on. It is [`Instant::ZERO`] if the reference has
    /// never been used.
    FreeAt(Instant),
}

/// A record of all 65,535 references of one protocol at one address, which survives the process.
///
/// A restarted engine avoids just the references that old frames may still carry. So it never takes
/// data from its previous incarnation, and need not wait before it starts.
///
/// Workers call [`Ledger::store`] about twice per connection, from their own threads. That method
/// must not block: a store into a shared file mapping is the intended cost.
///
/// There are 65,536 entries, and each protocol gives them its own meaning. So **keep one ledger for
/// each protocol and address**: two protocols that shared one would misread each other's entries.
///
/// | Protocol | Entries | Hold |
/// |---|---|---|
/// | ISO transport | 1 to 65,535 | The state of that reference |
/// | Delta-t | 1 to 65,535 | The same |
/// | | 0 | Until when copies of the openings accepted so far may arrive |
/// | XTP | 2*n* + 1, for *n* from 0 to 63 | When the address's worker *n* last accepted a connection. It is `InUse` until the worker has noted the time |
/// | | 2*n* + 2 | Until when copies of that connection's first packet may arrive |
///
/// XTP records no references, and ISO transport over TCP uses no ledger.
#[doc(alias = "TimeWaitJournal")]
pub trait Ledger: fmt::Debug + Send + Sync {
    /// What was last stored for `reference`.
    fn load(&self, reference: u16) -> ReferenceState;

    /// Records the new state of `reference`.
    fn store(&self, reference: u16, state: ReferenceState);
}
