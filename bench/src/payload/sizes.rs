//! The length of each message: one for all, or a weighted mix.

use std::fmt;

use super::pattern::scatter;

/// The lengths of a load's messages. In a mix the length follows from the message's number, so the
/// receiver can check it.
///
/// It displays as `64`, or as `64:7+576:4+1400:1` for lengths with their weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// Lengths and weights. The unused ones come last and weigh nothing.
    pub(super) entries: [(u32, u16); Self::MAX_MIX],
    total_weight: u32,
}

impl Sizes {
    /// The most lengths in a mix.
    pub const MAX_MIX: usize = 8;

    /// Every message has `length` octets.
    pub fn fixed(length: u32) -> Self {
        let mut entries = [(0, 0); Self::MAX_MIX];
        entries[0] = (length, 1);
        Self { entries, total_weight: 1 }
    }

    /// Lengths, each with its weight. `None` unless there are 1 to 8, and no weight is zero.
    pub fn mix(weighted: &[(u32, u16)]) -> Option<Self> {
        let mut entries = [(0, 0); Self::MAX_MIX];
        entries.get_mut(..weighted.len())?.copy_from_slice(weighted);
        let weights = weighted.iter().map(|&(_, weight)| u32::from(weight));
        weights.clone().min().filter(|&least| least > 0)?;
        Some(Self { entries, total_weight: weights.sum() })
    }

    pub(crate) fn longest(&self) -> usize {
        self.entries.iter().map(|&(length, _)| length as usize).max().unwrap_or(0)
    }

    pub(crate) fn mean(&self) -> f64 {
        let weighted = self.entries.map(|(length, weight)| f64::from(length) * f64::from(weight));
        weighted.iter().sum::<f64>() / f64::from(self.total_weight)
    }

    /// The length of the message with this number.
    #[inline]
    pub(crate) fn of(&self, number: u64) -> usize {
        if self.total_weight == 1 { self.entries[0].0 as usize } else { self.draw(number) }
    }

    fn draw(&self, number: u64) -> usize {
        let mut lot = ((scatter(number) >> 32) * u64::from(self.total_weight)) >> 32;
        for &(length, weight) in &self.entries {
            match lot.checked_sub(weight.into()) {
                Some(rest) => lot = rest,
                None => return length as usize,
            }
        }
        unreachable!("the lot is below the sum of the weights")
    }
}

impl From<u32> for Sizes {
    fn from(length: u32) -> Self {
        Self::fixed(length)
    }
}

impl fmt::Display for Sizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.entries[1].1 == 0 {
            return self.entries[0].0.fmt(f);
        }
        let used = self.entries.iter().filter(|(_, weight)| *weight > 0);
        let entries: Vec<_> = used.map(|(length, weight)| format!("{length}:{weight}")).collect();
        f.write_str(&entries.join("+"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_follows_its_weights() {
        let sizes = Sizes::mix(&[(64, 7), (576, 4), (1_400, 1)]).unwrap();
        for (length, expected) in [(64, 7_000), (576, 4_000), (1_400, 1_000)] {
            let drawn = (0..12_000).filter(|&number| sizes.of(number) == length).count();
            assert!(drawn.abs_diff(expected) < 10, "{drawn} of {length}");
        }
        assert_eq!(sizes.to_string(), "64:7+576:4+1400:1");
    }

    #[test]
    fn a_mix_is_neither_empty_nor_endless() {
        assert_eq!([&[][..], &[(1, 0)], &[(1, 1); 9]].map(Sizes::mix), [None; 3]);
    }
}
