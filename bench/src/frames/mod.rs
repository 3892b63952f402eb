//! What both ends of the frames test share.
//!
//! The test uses datagrams only, because a connection would not survive the overload that it must
//! measure. A *flow* is the frames between one worker of a load and a server, in one direction or
//! both. Each end picks a random key for the flow, and the other end puts it in all that it sends.
//!
//! ```text
//! client                                     server
//!   Open (repeated until answered)    -->
//!                                     <--    Opened
//!   test frames, or bare headers     <-->    test frames, or bare headers
//!   Finish (repeated until answered)  -->
//!                                     <--    Report, once the last frames have had time to arrive
//!   Close                             -->
//! ```
//!
//! The server accepts a key only from the address that opened the flow. It sends test frames only
//! while the client returns the tokens in them, so a client cannot direct them at another station.
//!
//! Round trips add no frames to a direction that has load. About once a millisecond the client puts
//! its time in a header. The server returns that time, plus as long as it held it, in its next header.

mod control;
mod drops;
mod header;
mod sender;
mod table;
mod tally;

use std::time::Duration;

pub(crate) use self::control::{Control, Finish, Offer, Report};
pub(crate) use self::drops::{HostDrops, NicWatch};
pub(crate) use self::header::{Flags, Header, Time};
pub(crate) use self::sender::{Sender, Sent};
pub(crate) use self::table::{FlowTable, Shared};
pub(crate) use self::tally::{Arrived, Tally};

/// The frame check sequence. A frame's size includes it, as in RFC 2544, but no link shows it.
pub(crate) const CHECK_SEQUENCE: usize = 4;
/// What a frame takes on the wire besides its size: the preamble and the gap after it.
pub(crate) const PREAMBLE_AND_GAP: usize = 20;
pub(crate) const MIN_SIZE: usize = 64;
/// The least MTU in which the control messages fit.
pub(crate) const MIN_MTU: usize = 576;
/// The most flows of one load.
pub(crate) const MAX_FLOWS_PER_LOAD: usize = 256;
/// An end that has heard nothing for this long asks for a sign of life.
pub(crate) const SILENCE: Duration = Duration::from_secs(1);

/// The size of a frame that fills `mtu`.
pub(crate) fn largest_size(mtu: usize, is_tagged: bool) -> usize {
    mtu + 14 + 4 * usize::from(is_tagged) + CHECK_SEQUENCE
}

/// The bits that a frame of this size takes on the wire.
pub(crate) fn wire_bits(size: usize) -> f64 {
    8.0 * (size + PREAMBLE_AND_GAP) as f64
}
