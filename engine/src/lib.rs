//! ISO transport (ISO 8073) in a run-to-completion loop per core.
//!
//! A [`Handler`] is the user's code. A [`Worker`] calls it with what arrives on a
//! [`Link`](link::Link), and lends it a [`Context`] to connect, send and set timers with. An
//! [`Engine`] runs workers on pinned threads. The `tp4x-xdp` crate has the links for real
//! interfaces; this crate needs no privileges.
//!
//! ```
//! use tp4x_engine::link::{Link, MemoryLink};
//! use tp4x_engine::{
//!     Answer, Config, Connect, ConnectionId, Context, Delivery, Handler, Message, Request, Worker,
//! };
//!
//! #[derive(Default)]
//! struct Greeter {
//!     heard: Vec<u8>,
//! }
//!
//! impl Handler for Greeter {
//!     fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
//!         Answer::accept()
//!     }
//!
//!     fn connected(&mut self, cx: &mut Context, connection: ConnectionId) {
//!         cx.send(connection, b"hello").expect("a new connection has room");
//!     }
//!
//!     fn message(&mut self, _: &mut Context, _: ConnectionId, message: Message<'_>) -> Delivery {
//!         self.heard = message.to_vec();
//!         Delivery::Taken
//!     }
//! }
//!
//! let (near, far) = MemoryLink::pair(1500)?;
//! let call = Connect::new(far.address(), "greeter".parse()?);
//! let mut client = Worker::new(&Config::default(), near, Greeter::default())?;
//! let mut server = Worker::new(&Config::default(), far, Greeter::default())?;
//! client.with(|_, cx| cx.connect(&call))?;
//! while client.poll()? | server.poll()? {}
//! assert_eq!(client.handler().heard, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The protocols have no authentication and no encryption.

// The shared layers have operations that only XTP or Delta-t uses, and they have no feature gates.
// A build with both features still finds any code that is dead.
#![cfg_attr(not(all(feature = "delta-t", feature = "xtp")), allow(dead_code))]

mod address;
mod checksum;
pub mod config;
mod counters;
#[cfg(feature = "delta-t")]
mod delta_t;
mod error;
mod framing;
pub mod inspect;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod iso;
pub mod link;
mod metrics;
mod mutation;
pub mod net;
mod service;
pub mod sim;
mod storage;
#[cfg(any(test, fuzzing))]
mod testing;
mod time;
mod timer;
mod transport;
mod wake;
mod worker;
#[cfg(feature = "xtp")]
mod xtp;

pub use self::address::{Address, AddressError, MacAddress, Nsap, Tsap};
pub use self::config::Config;
pub use self::counters::{Counter, Counters};
pub use self::error::Error;
pub use self::framing::{DiscardReason, NetworkEvent};
pub use self::metrics::Metrics;
pub use self::service::{
    Answer, CallOptions, Cause, Closed, Connect, ConnectError, ConnectionId, ConnectionState,
    Context, Datagram, Delivery, Gauges, Handler, Level, Message, Progress, Quality, Reason,
    Request, SendError, Stats, TimerId,
};
#[cfg(fuzzing)]
pub use self::testing::fuzz;
pub use self::time::Instant;
pub use self::wake::Waker;
pub use self::worker::{Control, Engine, MAX_WORKERS, Worker};
