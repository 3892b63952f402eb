//! The machinery that the protocols share. It knows no protocol, and not the worker.
//!
//! A protocol on Ethernet brings its wire format, and a connection type that implements
//! [`StateMachine`] and [`EthernetProtocol`]. [`EthernetDriver`] makes a [`Protocol`] of that, which
//! the worker's loop calls.
//!
//! Receiving a packet or handling a timer only changes a connection's state. Whatever that makes
//! due is sent when the connection's turn to transmit comes, later in the same loop iteration.

mod answers;
mod entropy;
mod ethernet;
mod flags;
mod incoming;
mod path;
mod priority;
mod protocol;
mod quota;
pub(crate) mod recovery;
mod reference_quota;
mod references;
mod replies;
mod retry;
mod scheduler;
mod shard;
mod table;
mod timeouts;
mod traffic_class;

pub(crate) use self::entropy::Entropy;
pub(crate) use self::ethernet::{EthernetDriver, EthernetProtocol};
pub(crate) use self::flags::When;
pub(crate) use self::path::Path;
pub(crate) use self::protocol::{Protocol, Setup};
pub(crate) use self::quota::{PeerCounts, Quota};
pub(crate) use self::reference_quota::References;
pub(crate) use self::references::Reference;
pub(crate) use self::replies::ReplyQueue;
pub(crate) use self::retry::{Expiry, RetryTimer};
pub(crate) use self::shard::{Shard, ShardSet};
pub(crate) use self::table::{ConnectionTable, Scope, ScopeOf, StateMachine};
pub(crate) use self::timeouts::Timeouts;
