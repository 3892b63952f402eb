//! XTP 4.0 packets: a header of 32 octets, a body, and no trailer. All numbers are big-endian.

mod age;
mod diag;
mod emit;
mod parse;
#[cfg(test)]
mod property_tests;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use self::age::Age;
pub(crate) use self::diag::{Diag, Disconnect};
use crate::service::Content;
use crate::{Instant, Tsap};

pub(crate) const HEADER: usize = 32;
/// The tag with which a packet's data may begin. It uses up sequence space.
pub(crate) const TAG: usize = 8;
/// The control segment: rseq, alloc and echo.
const STATUS: usize = 20;
/// An ECNTL without its spans, and each of those.
pub(crate) const ECNTL: usize = HEADER + STATUS + 4;
pub(crate) const SPAN: usize = 16;
/// Decoders look for the traffic specifier this far after the start of the address segment,
/// whatever length that states.
const ADDRESS: usize = 16;
/// Our address format, from the range that decoders take for private.
const TSAP_FORMAT: u8 = 0x80;
/// What the address segment holds of the two TSAPs. The rest follows the traffic specifier.
const NAMES: usize = 10;
/// The traffic specifier in formats 0 and 1.
const NULL_TRAFFIC: usize = 8;
const RATE_TRAFFIC: usize = 24;
/// The fields of [`Opening`] that have a fixed length.
const OPENING: usize = 11;
pub(crate) const DATAGRAM_HEADER: usize = HEADER + ADDRESS + NULL_TRAFFIC + OPENING;

/// The packet types, each with the version in its top three bits.
mod ptype {
    pub(super) const DATA: u8 = 0x20;
    pub(super) const CNTL: u8 = 0x21;
    pub(super) const FIRST: u8 = 0x22;
    pub(super) const ECNTL: u8 = 0x23;
    pub(super) const TCNTL: u8 = 0x25;
    pub(super) const JCNTL: u8 = 0x27;
    pub(super) const DIAG: u8 = 0x28;
}

/// The bits of a tag.
const PACKED: u64 = 1;
const BEGINS: u64 = 2;

/// Names a connection. The initiator picks it, and gets it back with the top bit set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub(crate) u64);

impl Key {
    const RETURN: u64 = 1 << 63;

    pub(crate) fn new(instance: u64, index: u16) -> Self {
        Self((instance << 16 | u64::from(index)) & !Self::RETURN)
    }

    /// Reads the key of a packet that has not been checked yet.
    pub(crate) fn peek(octets: &[u8]) -> Option<Self> {
        octets.first_chunk().map(|&key| Self(u64::from_be_bytes(key)))
    }

    /// The low 16 bits. They select the worker at both ends, and are the initiator's reference.
    pub(crate) fn index(self) -> u16 {
        self.0 as u16
    }

    pub(crate) fn is_returned(self) -> bool {
        self.0 & Self::RETURN != 0
    }

    /// The key of packets that go the other way.
    pub(crate) fn reversed(self) -> Self {
        Self(self.0 ^ Self::RETURN)
    }
}

bitflags::bitflags! {
    /// The header's option bits. A parsed packet has EOM and BTAG in its [`Data`] instead.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Options: u32 {
        /// Reserved in the standard. We set it in control packets and FIRSTs that come from a relay.
        const RELAY = 0x80_0000;
        /// The checksum covers only the header.
        const NOCHECK = 0x40_0000;
        /// Lost data is not retransmitted.
        const NOERR = 0x10_0000;
        const MULTI = 0x08_0000;
        /// Reservation mode: the receiver keeps its whole window reserved.
        const RES = 0x04_0000;
        /// The `sort` field has a priority.
        const SORT = 0x02_0000;
        /// The sender ignores the receiver's window.
        const NOFLOW = 0x01_0000;
        /// The receiver reports a gap without being asked.
        const FASTNAK = 0x00_8000;
        /// A request for status, to be answered at once.
        const SREQ = 0x00_4000;
        /// A request for status, to be answered when the data has been delivered.
        const DREQ = 0x00_2000;
        /// RCLOSE and WCLOSE. They go together, because a half-close is a control segment.
        const CLOSE = 0x00_1800;
        /// The data ends a message.
        const EOM = 0x00_0400;
        /// The sender has dropped the connection.
        const END = 0x00_0200;
        /// The data begins with a tag.
        const BTAG = 0x00_0100;
        /// Reserved in the standard. In a DATA packet we set the lowest of these bits if it is a
        /// retransmission. A CNTL or an ECNTL has a `DuplicateReport` here, and a FIRST its [`Age`].
        const PRIVATE = 0x00_00ff;
    }
}

impl Options {
    /// The options from NOCHECK to FASTNAK, which stay the same for a whole connection.
    pub(crate) const MODES: Self = Self::from_bits_retain(0x5f_8000);
    pub(crate) const RETRANSMISSION: Self = Self::from_bits_retain(1);

    pub(crate) fn with_private(octet: u8) -> Self {
        Self::from_bits_retain(octet.into())
    }

    pub(crate) fn private(self) -> u8 {
        self.bits() as u8
    }
}

/// A value of a sender's `sync` counter, which wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Serial(pub(crate) u32);

impl Serial {
    pub(crate) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    pub(crate) fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    /// Keeps a remembered value from falling so far behind `latest` that it would seem ahead.
    pub(crate) fn trail(&mut self, latest: Self) {
        const FARTHEST: u32 = 1 << 30;
        let oldest = Self(latest.0.wrapping_sub(FARTHEST));
        if latest.is_after(*self) && oldest.is_after(*self) {
            *self = oldest;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub(crate) key: Key,
    pub(crate) options: Options,
    /// Under SORT, the packets with the lowest value go first.
    pub(crate) sort: u16,
    pub(crate) sync: Serial,
    /// The number of the first data octet, or of the next that will be sent.
    pub(crate) seq: u64,
    pub(crate) body: Body<'a>,
}

impl Packet<'_> {
    /// Whether the packet says that its sender is done with the connection.
    pub(crate) fn is_release(&self) -> bool {
        match self.body {
            Body::Diag(diag) => !matches!(diag, Diag::TimeChallenge(_)),
            Body::Control(..) => {
                self.options.contains(Options::CLOSE) || self.options.contains(Options::END)
            }
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    Data(Data<'a>),
    /// A CNTL, or with spans an ECNTL.
    Control(Status, Option<Spans<'a>>),
    First(Opening<'a>, Option<Data<'a>>),
    /// A TCNTL, with the user data of the acceptance.
    Accept(Status, Traffic, &'a [u8]),
    /// A JCNTL, with its exchange key.
    Join(Status, Traffic, u64),
    Diag(Diag),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Data<'a> {
    pub(crate) content: Content,
    /// Packed data always has a tag.
    pub(crate) tagged: bool,
    /// Its tag says that a message begins here.
    pub(crate) begins: bool,
    pub(crate) octets: &'a [u8],
}

impl Data<'_> {
    /// The sequence space that the data takes.
    pub(crate) fn len(&self) -> usize {
        self.octets.len() + TAG * usize::from(self.tagged)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    /// All before this has arrived.
    pub(crate) rseq: u64,
    /// The upper edge of the window.
    pub(crate) alloc: u64,
    /// The `sync` of the request that this answers.
    pub(crate) echo: Serial,
}

/// SACK blocks: the ranges that have arrived beyond `rseq`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spans<'a>(&'a [[u8; SPAN]]);

impl<'a> Spans<'a> {
    /// Writes as many of `ranges` as fit into `space`.
    pub(crate) fn encode(
        ranges: impl Iterator<Item = Range<u64>>,
        space: &'a mut [[u8; SPAN]],
    ) -> Self {
        let mut count = 0;
        for (span, range) in space.iter_mut().zip(ranges) {
            *span = (u128::from(range.start) << 64 | u128::from(range.end)).to_be_bytes();
            count += 1;
        }
        Self(&space[..count])
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Range<u64>> + use<'a> {
        let edges = self.0.iter().map(|&span| u128::from_be_bytes(span));
        edges.map(|edges| (edges >> 64) as u64..edges as u64)
    }

    /// One past the highest octet that they cover.
    pub(crate) fn end(self) -> Option<u64> {
        self.iter().map(|span| span.end).max()
    }
}

/// All that a FIRST says besides its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Opening<'a> {
    pub(crate) called: Tsap,
    pub(crate) calling: Tsap,
    pub(crate) traffic: Traffic,
    /// The packets that the responder may send before it has had a status.
    pub(crate) credit: u16,
    /// A time on the responder's clock before which no copy of this FIRST was sent.
    pub(crate) sent_after: Option<Instant>,
    pub(crate) user_data: &'a [u8],
}

impl Opening<'_> {
    /// The length of its FIRST, without data.
    pub(crate) fn packet_len(&self) -> usize {
        let names = self.called.as_bytes().len() + self.calling.as_bytes().len();
        let fixed = HEADER + ADDRESS + self.traffic.len() + OPENING;
        fixed + names.saturating_sub(NAMES) + self.user_data.len()
    }
}

/// The traffic specifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traffic {
    pub(crate) service: u8,
    pub(crate) max_data: u32,
    /// The rates at which the sender of the specifier will receive and send.
    pub(crate) inbound: Rate,
    pub(crate) outbound: Rate,
}

impl Traffic {
    pub(crate) const DATAGRAM: u8 = 1;
    pub(crate) const UNICAST_STREAM: u8 = 4;
    pub(crate) const UNACKNOWLEDGED_MULTICAST: u8 = 5;
    pub(crate) const RELIABLE_MULTICAST: u8 = 6;

    /// A datagram has the short format, unless it states what only the long one can hold.
    fn len(&self) -> usize {
        let is_bare = *self == Self { service: Self::DATAGRAM, ..Self::default() };
        if is_bare { NULL_TRAFFIC } else { RATE_TRAFFIC }
    }
}

/// Octets per second, and octets at once. Zero sets no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rate {
    pub(crate) rate: u32,
    pub(crate) burst: u32,
}
