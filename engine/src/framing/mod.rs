//! The headers below the transport: Ethernet and LLC, and the network layer with CLNP and ES-IS.

pub(crate) mod clnp;
mod discard;
mod end_system;
pub(crate) mod esis;
pub(crate) mod ethernet;
mod framer;
mod link_layer;
#[cfg(test)]
mod property_tests;
mod reassembly;
mod route;

pub use self::discard::DiscardReason;
pub use self::end_system::NetworkEvent;
pub(crate) use self::end_system::{EndSystem, Input, Received};
pub(crate) use self::framer::{FrameSink, Framer, LinkFull, LinkResult};
pub(crate) use self::link_layer::{
    Arrival, Encapsulation, Framing, LinkLayer, NetworkFrame, Payload, Source,
};
pub(crate) use self::reassembly::Reassembly;
pub(crate) use self::route::Route;
use crate::Counter;

/// Why a frame was dropped before it reached the transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FrameError {
    #[error("another address or protocol")]
    Foreign,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("wrong checksum in the network header")]
    Checksum,
}

impl FrameError {
    pub(crate) fn counter(self) -> Counter {
        match self {
            Self::Foreign => Counter::DroppedForeign,
            Self::Malformed(_) => Counter::DroppedMalformed,
            Self::Checksum => Counter::DroppedChecksum,
        }
    }
}
