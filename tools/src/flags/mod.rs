//! The flags that several commands share, and the parsers of their values.

mod engine;
mod ignored;
mod names;
pub(crate) mod pass_marks;
pub(crate) mod sweep;
mod tcp;
pub(crate) mod units;
mod xtp;

pub(crate) use self::engine::{EngineFlags, Protocol, Role};
pub(crate) use self::names::{Account, interface, peer, unicast_mac};
pub(crate) use self::tcp::socket;
