//! What the engine is measured against: the bare link, the kernel's TCP and smoltcp's.
//!
//! All of them write every octet of the same messages as the load generator, and check every one.

mod byte_stream;
mod harness;
mod kernel;
mod medium;
mod meter;
mod raw;
mod smoltcp;

pub(crate) use self::harness::{Harness, STALL_TIMEOUT, StopFlag};
pub(crate) use self::kernel::{KernelTcp, Waiting};
pub(crate) use self::medium::{Medium, memif_links, on_medium, open_link, veth_links};
pub(crate) use self::meter::{ArrivalMeter, Reading};
pub(crate) use self::raw::{ETHER_TYPE as RAW_ETHER_TYPE, raw_round_trips, raw_stream};
pub(crate) use self::smoltcp::{IPV4_AND_ARP, smoltcp};

/// Why one measurement gave no figure.
pub(crate) type Failure = Box<dyn std::error::Error + Send + Sync>;

/// What a client does on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TrafficPattern {
    /// Sends messages of `len` octets as fast as they are taken.
    Stream { len: usize },
    /// Keeps `depth` requests of `len` octets outstanding, each of which comes back.
    Exchange { len: usize, depth: usize },
}
