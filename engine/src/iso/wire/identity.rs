//! The probe and the reset: our two TPDUs that name a connection by both references and its token.
//!
//! A probe has the form of an AK in normal format, and a reset that of a DR, so other decoders can
//! read them. Both have our parameter `35`, and always the wide checksum.

use super::emit::Writer;
use super::parameters::EXTENSIONS;
use super::{Kind, Number, RawTpdu, Reference, code};
use crate::Reason;
use crate::checksum::Algorithm;

/// The random value that a responder states in its CC. It tells a connection from any other that
/// has had the same references, and only the two ends know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Token(pub(super) [u8; 8]);

impl Token {
    /// In a reset that answers a DR, which has no token to repeat.
    pub(crate) const NONE: Self = Self([0; 8]);

    /// The lowest bit says whether the connection `has_random_numbers`.
    pub(crate) fn new(random: u64, has_random_numbers: bool) -> Self {
        Self((random & !1 | u64::from(has_random_numbers)).to_be_bytes())
    }

    /// The number of the first DT and ED in each direction, unless that is the standard's zero.
    pub(crate) fn get_first_number(self) -> Option<Number> {
        let value = u64::from_be_bytes(self.0) as u32;
        (value & 1 == 1).then_some(Number(value >> 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IdentityKind {
    /// Its sender has this connection open. Over TCP it also assigns the connection.
    Probe,
    /// Its sender does not have this connection.
    Reset,
}

/// A probe or a reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) kind: IdentityKind,
    pub(crate) destination: Reference,
    pub(crate) source: Reference,
    pub(crate) token: Token,
}

impl Identity {
    /// The length of both kinds. It is odd, which that of no valid AK in extended format is.
    pub(crate) const LEN: usize = 21;

    /// The fields, if `raw` has the form of a probe or a reset. The checksum is not verified.
    #[inline]
    pub(crate) fn parse(raw: &RawTpdu<'_>) -> Option<Self> {
        let header: &[u8; Self::LEN] = raw.header().try_into().ok()?;
        let &[_, _, _, _, a, b, c, d, e, ref token @ .., code::CHECKSUM, 2, _, _] = header else {
            return None;
        };
        let (kind, source) = match (raw.kind()?, [a, b, c, d, e]) {
            (Kind::Ak, [_, EXTENSIONS, 10, high, low]) => (IdentityKind::Probe, [high, low]),
            (Kind::Dr, [high, low, _, EXTENSIONS, 8]) => (IdentityKind::Reset, [high, low]),
            _ => return None,
        };
        let source = Reference(u16::from_be_bytes(source));
        Some(Self { kind, destination: raw.destination(), source, token: Token(*token) })
    }

    /// Writes the TPDU at the start of `out`, and returns its length.
    pub(crate) fn emit(&self, out: &mut [u8]) -> usize {
        let mut writer = Writer::new(out);
        let [high, low] = self.source.0.to_be_bytes();
        let reason = Reason::MISMATCHED_REFERENCES.code();
        let (kind, fields) = match self.kind {
            IdentityKind::Probe => (Kind::Ak, [0, EXTENSIONS, 10, high, low]),
            IdentityKind::Reset => (Kind::Dr, [high, low, reason, EXTENSIONS, 8]),
        };
        writer.start(kind, 0, self.destination);
        writer.put(&fields);
        writer.put(&self.token.0);
        writer.finish(Some(Algorithm::Wide), false, &[])
    }
}
