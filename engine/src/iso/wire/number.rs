//! Sequence numbers.

use std::ops::{Add, AddAssign};

use crate::storage::take_array;

/// The number of a DT or an ED. Only the low bits that its [`Format`] has mean anything, so
/// numbers are compared through [`Format::distance`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Number(pub(crate) u32);

impl Add<u32> for Number {
    type Output = Self;

    fn add(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

impl AddAssign<u32> for Number {
    fn add_assign(&mut self, count: u32) {
        *self = *self + count;
    }
}

/// The width of numbers and credit on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    #[default]
    Normal,
    Extended,
}

impl Format {
    /// The highest number.
    pub(crate) fn mask(self) -> u32 {
        match self {
            Self::Normal => 0x7f,
            Self::Extended => 0x7fff_ffff,
        }
    }

    /// The octets of a number.
    pub(crate) fn width(self) -> usize {
        match self {
            Self::Normal => 1,
            Self::Extended => 4,
        }
    }

    pub(crate) fn max_credit(self) -> u16 {
        match self {
            Self::Normal => 15,
            Self::Extended => u16::MAX,
        }
    }

    /// How far `to` is after `from` (RFC 905 6.10.3). A number before `from` is very far after.
    pub(crate) fn distance(self, from: Number, to: Number) -> u32 {
        to.0.wrapping_sub(from.0) & self.mask()
    }

    /// Reads a number and the flag in its top bit, and moves `octets` past them.
    #[inline(always)]
    pub(super) fn read(self, octets: &mut &[u8]) -> Option<(Number, bool)> {
        let raw = match self {
            Self::Normal => u8::from_be_bytes(take_array(octets)?).into(),
            Self::Extended => u32::from_be_bytes(take_array(octets)?),
        };
        Some((Number(raw & self.mask()), raw > self.mask()))
    }

    /// A number with the flag in its top bit.
    #[inline(always)]
    pub(super) fn encode(self, number: Number, flag: bool) -> u32 {
        number.0 & self.mask() | if flag { self.mask() + 1 } else { 0 }
    }

    /// Writes a number, and returns its length.
    fn write(self, number: Number, out: &mut [u8]) -> usize {
        let raw = self.encode(number, false);
        match self {
            Self::Normal => out[0] = raw as u8,
            Self::Extended => out[..4].copy_from_slice(&raw.to_be_bytes()),
        }
        self.width()
    }
}

/// SACK blocks: runs of DTs that arrived beyond a gap, as the first and the last number of each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blocks<'a>(pub(super) &'a [u8]);

impl<'a> Blocks<'a> {
    /// Encodes as many of `runs` as fit in `space`.
    pub(crate) fn encode(
        format: Format,
        runs: impl Iterator<Item = (Number, Number)>,
        space: &'a mut [u8],
    ) -> Self {
        let mut len = 0;
        for (block, (first, last)) in space.chunks_exact_mut(2 * format.width()).zip(runs) {
            let at = format.write(first, block);
            len += at + format.write(last, &mut block[at..]);
        }
        Self(&space[..len])
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(
        mut self,
        format: Format,
    ) -> impl Iterator<Item = (Number, Number)> + use<'a> {
        std::iter::from_fn(move || Some((format.read(&mut self.0)?.0, format.read(&mut self.0)?.0)))
    }
}
