//! The wide checksum: Fletcher's two sums, reduced by one 16-bit modulus instead of 255 each.
//!
//! Its value is `(5 * plain + 252 * weighted + length) % 65268`, big-endian, where the check field
//! counts as zero. The modulus is 252 * 259, and the constants have these reasons:
//!
//! - A change that keeps `plain`, such as a swap, changes `weighted` by the difference times the
//!   distance. That is detected modulo 259, which exceeds any difference and is coprime to 255.
//! - One octet can hide from the factor 252 only by changing by 252. The value then changes by
//!   `252 * (5 + 252 * position)`, and 7 divides 259 and 252 but not 5.
//! - Modulo 252, five times a power of two is no power of two, nor its negative. So a flipped bit
//!   in the check field cannot cancel one in the data.

use super::Sums;

const PLAIN_FACTOR: u64 = 5;
const WEIGHTED_FACTOR: u64 = 252;
const MODULUS: u64 = 252 * 259;

impl Sums {
    /// The wide checksum of `len` octets with these sums. It is never `FF FF`.
    #[inline(always)]
    pub(crate) fn compute_wide(self, len: usize) -> [u8; 2] {
        let sum = PLAIN_FACTOR * self.plain + WEIGHTED_FACTOR * self.weighted + len as u64;
        ((sum % MODULUS) as u16).to_be_bytes()
    }

    /// The sums with zeros in place of `field`, which they include at `offset`.
    #[inline(always)]
    pub(crate) fn exclude_field(self, offset: usize, field: [u8; 2]) -> Self {
        let field = Self::default().then(offset, Self::of_short(&field));
        Self { plain: self.plain - field.plain, weighted: self.weighted - field.weighted }
    }

    /// Whether `field`, which these sums of `len` octets include at `offset`, is their wide checksum.
    #[inline(always)]
    pub(crate) fn verify_wide(self, len: usize, offset: usize, field: [u8; 2]) -> bool {
        self.exclude_field(offset, field).compute_wide(len) == field
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    /// By how much the checksum changes when the octet at `offset` changes by `delta`.
    fn compute_syndrome(offset: usize, delta: i64) -> u16 {
        let magnitude = Sums::default().then(offset, Sums::of_short(&[delta.unsigned_abs() as u8]));
        let value = i64::from(u16::from_be_bytes(magnitude.compute_wide(0)));
        (delta.signum() * value).rem_euclid(MODULUS as i64) as u16
    }

    #[test]
    fn every_change_of_one_octet_is_detected() {
        // The syndromes repeat after 259 octets.
        for offset in 0..2 * 259 {
            assert!((1..=255).all(|delta| compute_syndrome(offset, delta) != 0), "{offset}");
        }
    }

    #[test]
    fn two_flipped_bits_are_detected_within_259_octets_or_with_one_in_the_check_field() {
        let mut flips = HashMap::new();
        for sign in [1, -1] {
            for (offset, bit) in (0..259).flat_map(|offset| (0..8).map(move |bit| (offset, bit))) {
                let earlier = flips.insert(compute_syndrome(offset, sign << bit), (offset, bit));
                assert_eq!(earlier, None, "bit {bit} at offset {offset}");
            }
        }
        assert!((0..16).all(|bit| !flips.contains_key(&(1 << bit))));
    }

    #[test]
    fn fewer_swaps_are_missed_than_by_fletcher_and_none_of_00_and_ff_within_259_octets() {
        let (mut wide_misses, mut fletcher_misses) = (0, 0);
        for distance in 1..=1_500 {
            for delta in 1..=255 {
                let is_missed = compute_syndrome(0, delta) == compute_syndrome(distance, delta);
                assert!(!is_missed || (distance >= 7 && (delta < 255 || distance % 259 == 0)));
                wide_misses += usize::from(is_missed);
                fletcher_misses += usize::from(delta * distance as i64 % 255 == 0);
            }
        }
        assert!(wide_misses < fletcher_misses, "{wide_misses} against {fletcher_misses}");
    }

    #[test]
    fn a_run_of_00_that_becomes_ff_is_detected_up_to_587_octets_and_so_is_its_loss() {
        let mut octets = [0; 1_024];
        let intact = Sums::of_short(&octets).compute_wide(octets.len());
        for start in [0, 1, 100, 258] {
            for len in 1..=587 {
                octets[start + len - 1] = 0xff;
                assert_ne!(Sums::of_short(&octets).compute_wide(octets.len()), intact, "{len}");
                assert_ne!(Sums::default().compute_wide(octets.len() - len), intact, "{len}");
            }
            octets.fill(0);
        }
    }
}
