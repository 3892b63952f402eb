//! Why a network entity discarded a CLNP PDU (RFC 994 table 7).

use std::fmt;

/// The reason in a CLNP error report, which is the counterpart of an ICMP error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DiscardReason(u8);

impl DiscardReason {
    pub(crate) const CHECKSUM: Self = Self(0x02);
    pub(crate) const CONGESTION: Self = Self(0x03);
    pub(crate) const SYNTAX: Self = Self(0x04);
    pub(crate) const TOO_LONG: Self = Self(0x05);
    pub(crate) const INCOMPLETE: Self = Self(0x06);
    pub(crate) const DUPLICATE_OPTION: Self = Self(0x07);
    pub(crate) const UNREACHABLE: Self = Self(0x80);
    pub(crate) const EXPIRED: Self = Self(0xa0);
    pub(crate) const EXPIRED_IN_REASSEMBLY: Self = Self(0xa1);
    pub(crate) const SECURITY: Self = Self(0xb2);
    pub(crate) const INTERFERENCE: Self = Self(0xc0);

    /// The reason with this code.
    pub const fn new(code: u8) -> Self {
        Self(code)
    }

    /// The code on the wire.
    pub const fn code(self) -> u8 {
        self.0
    }

    /// Whether the next PDU may well get through.
    pub(crate) fn is_transient(self) -> bool {
        matches!(
            self,
            Self::CHECKSUM
                | Self::CONGESTION
                | Self::TOO_LONG
                | Self::INCOMPLETE
                | Self::EXPIRED_IN_REASSEMBLY
                | Self::INTERFERENCE
        )
    }

    pub(crate) fn text(self) -> Option<&'static str> {
        Some(match self.0 {
            0x00 => "no reason given",
            0x01 => "protocol procedure error",
            0x02 => "wrong CLNP header checksum",
            0x03 => "congestion",
            0x04 => "the CLNP header cannot be parsed",
            0x05 => "too long for the path, and segmentation was not permitted",
            0x06 => "incomplete PDU",
            0x07 => "a CLNP option is repeated",
            0x80 => "destination unreachable",
            0x81 => "destination unknown",
            0x90..=0x93 => "the source route cannot be followed",
            0xa0 => "the CLNP lifetime ran out in transit",
            0xa1 => "the CLNP lifetime ran out during reassembly",
            0xb0 | 0xb3 | 0xb4 => "a CLNP option is not supported",
            0xb1 => "the CLNP version is not supported",
            0xb2 => "CLNP security is not offered",
            0xc0 => "the segments contradict each other",
            _ => return None,
        })
    }
}

impl fmt::Display for DiscardReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text() {
            Some(text) => f.write_str(text),
            None => write!(f, "reason {}", self.0),
        }
    }
}
