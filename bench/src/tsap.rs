//! The names under which the load generator and the server find each other.

use tp4x_engine::Tsap;

/// Echoes every message.
pub(crate) const ECHO: &str = "echo";
/// Discards every message.
pub(crate) const DISCARD: &str = "discard";
/// Answers a message with the server's counters. It also answers a datagram, so that a load can
/// find the server.
pub(crate) const STATUS: &str = "tp4x-status";
/// The calling TSAP of the load generator.
pub(crate) const LOAD: &str = "tp4x-load";

/// Opens and finishes the flows of the frames test, at the server.
pub(crate) const FRAMES_CONTROL: &str = "tp4x-frames";
/// The two ends of test frames. The names are short, since the least frame has little room.
pub(crate) const FRAMES_CLIENT: &str = "~c";
pub(crate) const FRAMES_SERVER: &str = "~s";

pub(crate) fn named(name: &'static str) -> Tsap {
    Tsap::new(name).expect("the names above are short enough")
}
