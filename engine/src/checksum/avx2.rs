//! Fletcher's checksum with AVX2.

use std::arch::x86_64::*;

use super::{Sums, portable};

/// The longest row whose weights keep the sum of two products within 16 bits.
const ROW: usize = 128;

/// The weight of each octet of a row: its position minus 64.
static WEIGHTS: [i8; ROW] = {
    let mut weights = [0; ROW];
    let mut at = 0;
    while at < ROW {
        weights[at] = at as i8 - 64;
        at += 1;
    }
    weights
};

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    #[inline]
    pub(super) fn run<const COPY: bool>(self, source: &[u8], target: &mut [u8]) -> Sums {
        // SAFETY: `self` exists only where `detect` found the feature.
        unsafe { run::<COPY>(source, target) }
    }
}

#[target_feature(enable = "avx2")]
fn run<const COPY: bool>(source: &[u8], target: &mut [u8]) -> Sums {
    assert!(!COPY || target.len() >= source.len());
    let zero = _mm256_setzero_si256();
    // `earlier` accumulates `plain` after each row. The weight of the rows' offsets is derived from
    // it.
    let mut dot = zero;
    let mut plain = zero;
    let mut earlier = zero;
    let mut add = |at: usize, plain: &mut __m256i| {
        // SAFETY: the callers below pass a multiple of 32 with 32 octets of `source` after it.
        // So they lie within `target` when copying, and within a row of the table.
        let (octets, weights) = unsafe {
            let octets = _mm256_loadu_si256(source.as_ptr().add(at).cast());
            if COPY {
                _mm256_storeu_si256(target.as_mut_ptr().add(at).cast(), octets);
            }
            (octets, _mm256_loadu_si256(WEIGHTS.as_ptr().add(at % ROW).cast()))
        };
        let pairs = _mm256_maddubs_epi16(octets, weights);
        dot = _mm256_add_epi32(dot, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        *plain = _mm256_add_epi32(*plain, _mm256_sad_epu8(octets, zero));
    };

    let rows = source.len() / ROW;
    for row in 0..rows {
        for lane in 0..4 {
            add(row * ROW + lane * 32, &mut plain);
        }
        earlier = _mm256_add_epi32(earlier, plain);
    }
    for lane in rows * 4..source.len() / 32 {
        add(lane * 32, &mut plain);
    }
    let done = source.len() / 32 * 32;
    if COPY {
        target[done..source.len()].copy_from_slice(&source[done..]);
    }

    let plain = total(plain);
    let weighted = ROW as i64 * (rows as i64 * plain - total(earlier)) + 64 * plain + total(dot);
    Sums { plain: plain as u64, weighted: weighted as u64 }
        .then(done, portable::rest(&source[done..]))
}

#[target_feature(enable = "avx2")]
fn total(lanes: __m256i) -> i64 {
    let four = _mm_add_epi32(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256::<1>(lanes));
    let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two))).into()
}
