//! Separation (RFC 905 6.4): finding the TPDUs in the octets that the network delivered.

use super::{
    Invalid, PACKED, REQUEST_ACKNOWLEDGEMENT, RETRANSMISSION, Reference, TpduResult, connect_check,
};
use crate::checksum::{Algorithm, Kernel};

/// A TPDU's type, as the high bits of its code (RFC 905 13.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Cr = 0xe0,
    Cc = 0xd0,
    Dr = 0x80,
    Dc = 0xc0,
    Dt = 0xf0,
    Ed = 0x10,
    Ak = 0x60,
    Ea = 0x20,
    Rj = 0x50,
    Er = 0x70,
    Ud = 0x40,
}

impl Kind {
    #[inline(always)]
    fn of(code: u8) -> Option<Self> {
        Some(match code {
            0xe0..=0xef => Self::Cr,
            0xd0..=0xdf => Self::Cc,
            0x60..=0x6f => Self::Ak,
            0x50..=0x5f => Self::Rj,
            0x80 => Self::Dr,
            0xc0 => Self::Dc,
            0x10 => Self::Ed,
            0x20 => Self::Ea,
            0x70 => Self::Er,
            0x40 => Self::Ud,
            _ if code & !(REQUEST_ACKNOWLEDGEMENT | PACKED | RETRANSMISSION) == 0xf0 => Self::Dt,
            _ => return None,
        })
    }

    /// Whether this type has no data field, so that another TPDU can follow it.
    fn is_control(self) -> bool {
        matches!(self, Self::Ak | Self::Ea | Self::Rj | Self::Er | Self::Dc)
    }
}

/// The octets of one TPDU, whose length indicator fits them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RawTpdu<'a> {
    octets: &'a [u8],
    /// At least 2, and at most the length of `octets`.
    header_len: usize,
    kind: Option<Kind>,
}

impl<'a> RawTpdu<'a> {
    /// Takes the first TPDU off `rest`.
    #[inline(always)]
    pub(crate) fn take(rest: &mut &'a [u8]) -> TpduResult<Self> {
        // RFC 905 13.2.1: 255 is reserved.
        let &[indicator @ 1..=254, code, ..] = *rest else { return Err(Invalid::Length) };
        let header_len = usize::from(indicator) + 1;
        let kind = Kind::of(code);
        let len = if kind.is_some_and(Kind::is_control) {
            header_len
        } else {
            rest.len().max(header_len)
        };
        let octets = rest.split_off(..len).ok_or(Invalid::Length)?;
        Ok(Self { octets, header_len, kind })
    }

    /// `None` for a code that the standard does not have.
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.kind
    }

    pub(crate) fn len(&self) -> usize {
        self.octets.len()
    }

    pub(crate) fn header(&self) -> &'a [u8] {
        &self.octets[..self.header_len]
    }

    pub(super) fn data(&self) -> &'a [u8] {
        &self.octets[self.header_len..]
    }

    pub(crate) fn destination(&self) -> Reference {
        self.reference_at(2)
    }

    /// Meaningful in CR, CC, DR and DC.
    pub(crate) fn source(&self) -> Reference {
        self.reference_at(4)
    }

    fn reference_at(&self, at: usize) -> Reference {
        let octets = self.header().get(at..).and_then(<[u8]>::first_chunk);
        octets.map_or(Reference::UNASSIGNED, |&octets| Reference(u16::from_be_bytes(octets)))
    }

    /// Whether the sender cannot know the receiver's reference yet, and so names only its own.
    pub(crate) fn is_by_source(&self) -> bool {
        match self.kind {
            Some(Kind::Cr) => true,
            Some(Kind::Dr) => self.destination() == Reference::UNASSIGNED,
            _ => false,
        }
    }

    fn is_connect(&self) -> bool {
        matches!(self.kind, Some(Kind::Cr | Kind::Cc))
    }

    /// The offset and the value of the header's last two octets, where tp4x puts the checksum.
    #[inline(always)]
    pub(super) fn get_check_field(&self) -> (usize, [u8; 2]) {
        let offset = self.header_len - 2;
        (offset, [self.octets[offset], self.octets[offset + 1]])
    }

    /// Whether the Fletcher checksum is correct (RFC 905 6.17.3).
    #[inline(always)]
    pub(crate) fn is_intact(&self) -> bool {
        self.is_intact_by(Algorithm::Fletcher)
    }

    /// Whether the checksum is correct by `algorithm`. A CR or a CC shows by itself which it has.
    #[inline(always)]
    pub(crate) fn is_intact_by(&self, algorithm: Algorithm) -> bool {
        let sums = Kernel::best().sum(self.octets);
        match algorithm {
            _ if self.is_connect() => sums.are_zero() && connect_check::verify_field(self, sums),
            Algorithm::Fletcher => sums.are_zero(),
            Algorithm::Wide => {
                let (offset, field) = self.get_check_field();
                sums.verify_wide(self.len(), offset, field)
            }
        }
    }

    /// The algorithm by which the TPDU is intact, for where no connection says which to use. One
    /// that is intact by both counts as the standard's.
    pub(crate) fn detect_algorithm(&self) -> Option<Algorithm> {
        if self.is_connect() && connect_check::find_field(self.header()).is_some() {
            return self.is_intact().then_some(Algorithm::Wide);
        }
        [Algorithm::Fletcher, Algorithm::Wide].into_iter().find(|&it| self.is_intact_by(it))
    }
}
