//! A simulated network, on which handlers run in virtual time and without privileges.
//!
//! The simulation runs the same workers as real links do. Minutes of timeouts pass in microseconds,
//! and a seed repeats a run exactly.
//!
//! ```
//! use std::time::Duration;
//!
//! use tp4x_engine::sim::Network;
//! use tp4x_engine::{
//!     Answer, Config, Connect, ConnectionId, Context, Delivery, Handler, Message, Request,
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
//! let mut network = Network::new(7);
//! network.impair(&"loss=20%,dup=5%,delay=1ms".parse()?);
//! let server = network.add_host(&Config::default(), Greeter::default())?;
//! let client = network.add_host(&Config::default(), Greeter::default())?;
//!
//! let call = Connect::new(server.address(), "greeter".parse()?);
//! network.with(client, |_, cx| cx.connect(&call))?;
//! network.run_for(Duration::from_secs(60));
//! assert_eq!(network.handler(client).heard, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bottleneck;
pub(crate) mod cons;
mod digest;
mod host;
mod network;
mod port;
mod router;
mod suite;
mod switch;
#[cfg(test)]
mod tests;

pub use self::bottleneck::Bottleneck;
pub use self::host::Host;
pub use self::network::Network;
pub use self::router::Router;
pub use self::suite::{Report, Scenario};
pub use crate::link::Impairment;
