//! The packet: a fixed header, handshake data that is usually empty, and a body.

mod check;
#[cfg(test)]
mod property_tests;
mod sections;
#[cfg(test)]
mod tests;

pub(crate) use self::sections::{Blocks, HandshakeData, Nak, NakKind, Opening, Tsaps};
use crate::checksum::Kernel;
use crate::framing::{Encapsulation, FrameSink, Framing, LinkResult, Route};
use crate::service::Content;
use crate::time::Nanos;
use crate::transport::Reference;
use crate::transport::recovery::DuplicateReport;
use crate::{Counter, MacAddress};

/// The first of IEEE 802's two EtherTypes for experiments.
pub(crate) const FRAMING: Framing = Framing {
    encapsulation: Encapsulation::EtherType(0x88b5),
    datagram_header: HEADER + Tsaps::OVERHEAD,
    multicast: false,
};
/// More than Ethernet's least payload, so no packet is ever padded.
pub(crate) const HEADER: usize = 56;
/// A packet states an MTU in hundreds of octets, rounded down.
pub(crate) const MTU_UNIT: usize = 100;
/// The version of the protocol that this end speaks.
pub(crate) const VERSION: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Data(Content),
    /// A packet without data. Its body has any SACK [`Blocks`].
    Ack,
    Nak,
    /// Asks for the receiver's clock.
    Probe,
    /// Answers a probe, or a packet whose stamp was wrong or too old.
    Time,
    Datagram,
}

impl Kind {
    fn code(self) -> u8 {
        match self {
            Self::Data(Content::Part) => 1,
            Self::Data(Content::End) => 2,
            Self::Data(Content::Packed) => 3,
            Self::Ack => 4,
            Self::Nak => 5,
            Self::Probe => 6,
            Self::Time => 7,
            Self::Datagram => 8,
            Self::Data(Content::Control) => 9,
        }
    }

    /// Whether this is a Probe or a Time, which every version can read.
    fn is_clock_exchange(self) -> bool {
        matches!(self, Self::Probe | Self::Time)
    }

    fn of(code: u8) -> Option<Self> {
        Some(match code {
            1 => Self::Data(Content::Part),
            2 => Self::Data(Content::End),
            3 => Self::Data(Content::Packed),
            4 => Self::Ack,
            5 => Self::Nak,
            6 => Self::Probe,
            7 => Self::Time,
            8 => Self::Datagram,
            9 => Self::Data(Content::Control),
            _ => return None,
        })
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u16 {
        /// The sender is the initiator, so the key is its own.
        const INITIATOR = 0x01;
        /// Every number before this packet's is acknowledged.
        const DATA_RUN = 0x02;
        /// The end mark. It has the number after the packet's data, if there is any.
        const END = 0x04;
        /// The sender asks for an immediate acknowledgement.
        const REQUEST = 0x08;
        /// The sender has data, and waits for the window to open.
        const RENDEZVOUS = 0x10;
        /// The sender has noted a rendezvous, and will say reliably when its window opens.
        const NOTED = 0x20;
        /// This opening may have reached an earlier incarnation of the receiver.
        const EARLIER = 0x40;
        /// The data has been sent before.
        const RETRANSMISSION = 0x80;
        /// The sender is a relay. This flag is the top bit of the octet with the handshake's length.
        const RELAY = 0x8000;
    }
}

/// Names one run of a host's engine, from its start to its end, and with it a clock. IEN 193 calls
/// this the link-connection identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Incarnation(pub(crate) u32);

impl Incarnation {
    pub(crate) const UNKNOWN: Self = Self(0);
}

/// The link transit time protocol's part of the header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) lifetime_micros: u32,
    pub(crate) source: Incarnation,
    pub(crate) destination: Incarnation,
    /// The sender's clock.
    pub(crate) clock: Nanos,
    /// What the receiver's clock showed, at least, when the packet left.
    pub(crate) departure: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The version that the sender speaks.
    pub(crate) version: u8,
    pub(crate) key: Reference,
    pub(crate) kind: Kind,
    pub(crate) flags: Flags,
    /// How many numbers from `expected` on the sender will take.
    pub(crate) window: u16,
    /// See [`Packet::duplicates`] and [`Packet::mtu`].
    pub(crate) note: u8,
    pub(crate) stamp: Stamp,
    pub(crate) number: u64,
    /// The next number that the sender expects, which acknowledges all before it.
    pub(crate) expected: u64,
}

impl Header {
    /// A header without sequence numbers and window.
    pub(crate) fn bare(key: Reference, kind: Kind, stamp: Stamp) -> Self {
        Self {
            version: VERSION,
            key,
            kind,
            flags: Flags::empty(),
            window: 0,
            note: 0,
            stamp,
            number: 0,
            expected: 0,
        }
    }

    fn parse(octets: &[u8; HEADER]) -> Option<Self> {
        let kind = Kind::of(octets[2] & 0x0f)?;
        let expected = u64::from_be_bytes(field(octets, 48));
        Some(Self {
            version: check::read_version(octets)?,
            key: Reference(u16::from_be_bytes(field(octets, 0))),
            kind,
            flags: Flags::from_bits_truncate(u16::from_le_bytes([octets[3], octets[10]])),
            window: u16::from_be_bytes(field(octets, 8)),
            note: octets[11],
            stamp: Stamp {
                lifetime_micros: u32::from_be_bytes(field(octets, 12)),
                source: Incarnation(u32::from_be_bytes(field(octets, 16))),
                destination: Incarnation(u32::from_be_bytes(field(octets, 20))),
                clock: u64::from_be_bytes(field(octets, 24)),
                departure: u64::from_be_bytes(field(octets, 32)),
            },
            number: u64::from_be_bytes(field(octets, 40)),
            expected: if kind.is_clock_exchange() { 0 } else { expected },
        })
    }

    fn emit(&self, len: usize, handshake_len: usize, out: &mut [u8]) {
        let out = &mut out[..HEADER];
        let stamp = &self.stamp;
        out[..2].copy_from_slice(&self.key.0.to_be_bytes());
        out[2] = self.kind.code();
        let [flags, relay_flag] = self.flags.bits().to_le_bytes();
        out[3] = flags;
        out[4..6].copy_from_slice(&(len as u16).to_be_bytes());
        out[6..8].fill(0);
        out[8..10].copy_from_slice(&self.window.to_be_bytes());
        out[10] = relay_flag | handshake_len as u8;
        out[11] = self.note;
        out[12..16].copy_from_slice(&stamp.lifetime_micros.to_be_bytes());
        out[16..20].copy_from_slice(&stamp.source.0.to_be_bytes());
        out[20..24].copy_from_slice(&stamp.destination.0.to_be_bytes());
        out[24..32].copy_from_slice(&stamp.clock.to_be_bytes());
        out[32..40].copy_from_slice(&stamp.departure.to_be_bytes());
        out[40..48].copy_from_slice(&self.number.to_be_bytes());
        out[48..56].copy_from_slice(&self.expected.to_be_bytes());
    }
}

fn field<const N: usize>(header: &[u8; HEADER], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub(crate) header: Header,
    pub(crate) checksum: bool,
    /// An initiator's [`Opening`], the user data of an acceptance, or a datagram's [`Tsaps`].
    pub(crate) handshake: &'a [u8],
    pub(crate) body: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads what `source` sent, and verifies its checksum if it has one. On failure returns what
    /// to count.
    pub(crate) fn parse(octets: &'a [u8], source: MacAddress) -> Result<Self, Counter> {
        let malformed = Counter::DroppedMalformed;
        let fixed: &[u8; HEADER] = octets.first_chunk().ok_or(malformed)?;
        let len = u16::from_be_bytes(field(fixed, 4)).into();
        let octets = octets.get(..len).ok_or(malformed)?;
        let sections =
            octets.get(HEADER..).and_then(|rest| rest.split_at_checked((fixed[10] & 0x7f).into()));
        let (handshake, body) = sections.ok_or(malformed)?;
        let header = Header::parse(fixed).ok_or(malformed)?;
        let checksum = check::verify(fixed, octets, source).ok_or(Counter::DroppedChecksum)?;
        Ok(Self { header, checksum, handshake, body })
    }

    /// Writes the packet as coming from `source`, and returns its length.
    pub(crate) fn emit(&self, source: MacAddress, out: &mut [u8]) -> usize {
        let (head, rest) = out.split_at_mut(HEADER + self.handshake.len());
        self.header.emit(self.len(), self.handshake.len(), head);
        if !self.handshake.is_empty() {
            head[HEADER..].copy_from_slice(self.handshake);
        }
        // The body is summed first, so that the stores to the header have completed before the header
        // is read.
        let body_sums = if self.checksum {
            Some(Kernel::best().copy(self.body, rest))
        } else {
            rest[..self.body.len()].copy_from_slice(self.body);
            None
        };
        check::seal(self, head, body_sums, source);
        self.len()
    }

    /// Sends the packet in a frame of its own.
    pub(crate) fn send(
        &self,
        source: MacAddress,
        destination: MacAddress,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        sink.append(&Route::direct(destination), self.len(), |out| self.emit(source, out))?;
        sink.finish();
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        HEADER + self.handshake.len() + self.body.len()
    }

    /// The sender's report of needless retransmissions. Only an Ack without handshake data has one.
    pub(crate) fn duplicates(&self) -> DuplicateReport {
        DuplicateReport(if self.has_report() { self.header.note } else { 0 })
    }

    /// The longest packet that the sender can receive, which every other packet may state.
    pub(crate) fn mtu(&self) -> Option<usize> {
        (!self.has_report() && self.header.note > 0)
            .then(|| usize::from(self.header.note).max(2) * MTU_UNIT)
    }

    fn has_report(&self) -> bool {
        self.header.kind == Kind::Ack && self.handshake.is_empty()
    }

    /// Whether the packet may start an association.
    pub(crate) fn is_opening(&self) -> bool {
        let flags = self.header.flags;
        !self.handshake.is_empty()
            && flags.contains(Flags::INITIATOR | Flags::DATA_RUN)
            && self.header.kind != Kind::Nak
    }

    /// Whether the sender waits for an answer. No answer waits for one in turn, so no exchange can go
    /// on for ever.
    pub(crate) fn wants_answer(&self) -> bool {
        match self.header.kind {
            Kind::Data(_) => true,
            Kind::Ack => {
                self.header.flags.intersects(Flags::END | Flags::REQUEST | Flags::RENDEZVOUS)
            }
            _ => false,
        }
    }
}
