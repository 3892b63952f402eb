//! ISO transport over a connection-mode network service (CONS), such as TCP: all five classes.
//!
//! Two kinds of connection meet here. A *transport connection* is what the handler sees. It is
//! assigned to one *network connection*, to none while it recovers from a failure, or in class 4 to
//! several.

mod assignment;
mod association;
mod basic;
mod entity;
mod identity;
mod negotiation;
mod network_connections;
mod reading;
#[cfg(test)]
mod tests;
mod transport_connection;

pub(crate) use self::entity::{FRAMING, start};
