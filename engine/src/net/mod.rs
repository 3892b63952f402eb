//! Connections for ordinary threads and async tasks, in the manner of `std::net`.
//!
//! An [`Endpoint`] runs the workers. Its [`Listener`]s, [`Connection`]s and [`DatagramSocket`]s
//! can be used from any thread, and from several at once. Each message crosses to or from a worker
//! through a bounded queue, which costs a copy and a wake-up that a [`Handler`](crate::Handler)
//! does not pay.
//!
//! ```
//! use tp4x_engine::link::MemoryLink;
//! use tp4x_engine::net::Endpoint;
//! use tp4x_engine::{Config, Connect};
//!
//! let (near, far) = MemoryLink::pair(1500)?;
//! let client = Endpoint::start(&Config::default(), vec![near], &[])?;
//! let server = Endpoint::start(&Config::default(), vec![far], &[])?;
//! let listener = server.bind("greeter".parse()?)?;
//!
//! let outgoing = client.connect(&Connect::new(server.address(), "greeter".parse()?))?;
//! outgoing.send(b"hello")?;
//! outgoing.close()?;
//!
//! let incoming = listener.accept()?;
//! assert_eq!(incoming.recv()?.as_deref(), Some(&b"hello"[..]));
//! assert!(incoming.recv()?.is_none());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Async
//!
//! Every call that waits for a peer has a twin ending in `_async`, whose future is `Send` and runs
//! on any executor. Dropping such a future loses nothing: a cancelled receive has taken no message,
//! and a cancelled send on a connection has sent no part of its message. The timeouts set on a
//! handle hold only for the blocking calls. Dropping a handle does not block an executor: see [`Endpoint`].
//!
//! [`Connection::into_stream`] gives a byte stream for code that is written for sockets.
//!
//! # Errors
//!
//! Calls fail with an [`io::Error`](std::io::Error) of the usual kind. If the connection has ended,
//! the error holds a [`Closed`](crate::Closed) with the cause and the fate of each message. Once
//! the engine has stopped or failed, calls fail as `NetworkDown`, and [`Endpoint::shutdown`] says
//! why. What had arrived by then can still be received.

mod batch;
mod binding;
mod blocking;
mod connection;
mod datagram;
mod driver;
mod endpoint;
mod listener;
#[cfg(test)]
mod loom_tests;
mod notify;
mod queue;
mod reader;
mod session;
mod shared;
mod shutdown;
mod stream;
#[cfg(test)]
mod tests;

use std::sync;

pub use self::connection::Connection;
pub use self::datagram::DatagramSocket;
pub use self::endpoint::Endpoint;
pub use self::listener::Listener;
pub use self::reader::{Filled, Received};
pub use self::stream::Stream;
