//! Why a handler's call was refused. A refused call has changed nothing.

use crate::Address;

/// Why a message was not taken for sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// There is no room now. For a connection, `Handler::writable` says when to try again.
    #[error("the send buffer is full")]
    Full,
    /// The connection is not established yet, is shut down for sending, or is closing or gone.
    #[error("the connection is not open")]
    NotOpen,
    /// The message is too long for this kind of sending.
    #[error("the message is longer than the limit of {limit} octets")]
    TooLong {
        /// The most octets that it could have had.
        limit: usize,
    },
    /// An expedited message needs at least one octet.
    #[error("an expedited message cannot be empty")]
    Empty,
    /// The protocol, or the options agreed with the peer, do not have this service.
    #[error("the service is not available with this protocol or peer")]
    Unsupported,
    /// No way to the address is known.
    #[error("there is no route to the address")]
    NoRoute,
    /// The [`ConnectionId`](crate::ConnectionId) is another worker's.
    #[error("the connection belongs to another worker; have that worker send, with its Waker")]
    OtherWorker,
    /// A shutdown would cut short a message that was begun with `send_part`.
    #[error("a message that was begun with send_part has not ended")]
    UnfinishedMessage,
}

/// Why a connection was not even asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The worker has as many connections as its limits allow.
    #[error(
        "the limit of {0} connections is reached; close some, or raise limits.connections and limits.memory"
    )]
    TooMany(usize),
    /// No way to the address is known.
    #[error(
        "there is no route to {0}; an NSAP needs network.nsap and ISO transport on Ethernet, and a TCP port a TCP link"
    )]
    NoRoute(Address),
    /// A connection needs one peer.
    #[error("{0} is a group address, and a connection needs a single peer")]
    Group(Address),
    /// The request has this many octets more than a CR can hold.
    #[error("the request is {0} octets too long; shorten its TSAPs, its user data or its options")]
    TooLong(usize),
    /// The engine is stopping.
    #[error("the engine is stopping")]
    Stopping,
}
