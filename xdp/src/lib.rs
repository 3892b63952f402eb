//! Linux links for the tp4x engine: AF_XDP, and AF_PACKET where that cannot be had.
//!
//! A [`Builder`] starts an engine on an interface, with one [`InterfaceLink`] for each worker. The
//! kernel gives the links only the frames of the engine's protocol, each to the worker that owns
//! its connection, and treats all other traffic on the interface as before.
//!
//! ```no_run
//! use tp4x_engine::{Answer, ConnectionId, Context, Delivery, Handler, Message, Request};
//!
//! struct Discard;
//!
//! impl Handler for Discard {
//!     fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
//!         Answer::accept()
//!     }
//!
//!     fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
//!         Delivery::Taken
//!     }
//! }
//!
//! let (engine, report) = tp4x_xdp::Builder::new("eth1").cores([2, 3]).spawn(|_| Discard)?;
//! eprintln!("{report}");
//! engine.join()?;
//! # Ok::<(), tp4x_xdp::Error>(())
//! ```
//!
//! [`memif`] has links over shared memory, between processes and to DPDK.
//!
//! [`testbed`] makes private networks to try this on, and [`doctor`] says what a host lacks.

#![allow(unsafe_code, reason = "this crate is where memory is shared with the kernel")]

#[cfg(feature = "af-xdp")]
mod af_xdp;
mod builder;
pub mod doctor;
mod error;
mod frame;
mod interface;
mod ledger;
mod link;
#[cfg(doctest)]
mod manual;
pub mod memif;
mod packet;
mod quoted;
mod report;
mod selector;
mod sys;
pub mod testbed;

pub use self::builder::Builder;
pub use self::error::Error;
pub use self::interface::{Nic, NicDrops};
pub use self::link::InterfaceLink;
pub use self::report::{Io, Report, XdpMode};
pub use self::sys::privileges::drop_privileges;
