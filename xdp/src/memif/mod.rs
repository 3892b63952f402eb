//! Links over memif, the shared-memory Ethernet interface of DPDK and VPP, in version 2.0.
//!
//! A server listens on a Unix socket. A client connects there, and hands over the memory that holds
//! a pair of rings for each of its workers. Neither needs any privilege: whoever may write to the
//! socket's file may connect. A server has one peer at a time, and either end takes a new one after
//! the last has gone. A disconnect ends every connection, and nothing for one peer reaches the next.
//!
//! ```
//! use tp4x_engine::Connect;
//! use tp4x_xdp::memif::{Builder, SERVER_ADDRESS};
//!
//! # let directory = tempfile::tempdir()?;
//! # let socket = directory.path().join("memif.sock");
//! let (server, _) = Builder::server(&socket).endpoint()?;
//! let listener = server.bind("greeter".parse()?)?;
//!
//! let (client, _) = Builder::client(&socket).endpoint()?;
//! let connection = client.connect(&Connect::new(SERVER_ADDRESS, "greeter".parse()?))?;
//! connection.send(b"hello")?;
//! assert_eq!(listener.accept()?.recv()?.as_deref(), Some(&b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod aio;
mod builder;
mod channel;
mod control;
mod event;
mod fault;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod handshake;
mod interrupt;
mod link;
mod mailbox;
mod message;
mod receive;
mod region;
mod report;
mod ring;
mod session;
#[cfg(test)]
mod tests;
mod transmit;

pub use self::builder::{Builder, SERVER_ADDRESS};
pub use self::link::MemifLink;
pub use self::report::Report;
