//! Fletcher's checksum with AVX-512 and its dot-product instruction.

use std::arch::x86_64::*;

use super::Sums;

/// The longest row whose weights fit a signed octet.
const ROW: usize = 256;

/// The weight of each octet of a row: its position minus 128, so that it fits a signed octet.
#[repr(align(64))]
struct Weights([i8; ROW]);

static WEIGHTS: Weights = {
    let mut weights = [0; ROW];
    let mut at = 0;
    while at < ROW {
        weights[at] = (at as i32 - 128) as i8;
        at += 1;
    }
    Weights(weights)
};

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vnni")
            && is_x86_feature_detected!("bmi2");
        present.then_some(Self(()))
    }

    #[inline]
    pub(super) fn run<const COPY: bool>(self, source: &[u8], target: &mut [u8]) -> Sums {
        // SAFETY: `self` exists only where `detect` found the features.
        unsafe { run::<COPY>(source, target) }
    }
}

#[target_feature(enable = "avx512bw,avx512vnni,bmi2")]
fn run<const COPY: bool>(source: &[u8], target: &mut [u8]) -> Sums {
    assert!(!COPY || target.len() >= source.len());
    let zero = _mm512_setzero_si512();
    // SAFETY: each of the four lanes lies within the table, which is aligned.
    let weights =
        |lane: usize| unsafe { _mm512_load_si512(WEIGHTS.0[lane * 64..][..64].as_ptr().cast()) };
    // Four independent accumulators, so that no dot product waits for the previous one.
    let mut dots = [zero; 4];
    // `earlier` accumulates `plain` after each row. The weight of the rows' offsets is derived from
    // it.
    let mut plain = zero;
    let mut earlier = zero;

    let rows = source.len() / ROW;
    for row in 0..rows {
        let mut row_sum = zero;
        for (lane, dot) in dots.iter_mut().enumerate() {
            let at = row * ROW + lane * 64;
            // SAFETY: a whole row lies within `source`, and within `target` when copying.
            let octets = unsafe {
                let octets = _mm512_loadu_si512(source.as_ptr().add(at).cast());
                if COPY {
                    _mm512_storeu_si512(target.as_mut_ptr().add(at).cast(), octets);
                }
                octets
            };
            *dot = _mm512_dpbusd_epi32(*dot, octets, weights(lane));
            row_sum = _mm512_add_epi32(row_sum, _mm512_sad_epu8(octets, zero));
        }
        plain = _mm512_add_epi32(plain, row_sum);
        earlier = _mm512_add_epi32(earlier, plain);
    }

    let mut dot =
        _mm512_add_epi32(_mm512_add_epi32(dots[0], dots[1]), _mm512_add_epi32(dots[2], dots[3]));
    for lane in 0..4 {
        let at = rows * ROW + lane * 64;
        if at >= source.len() {
            break;
        }
        let mask = _bzhi_u64(u64::MAX, (source.len() - at) as u32);
        // SAFETY: `at` is within both slices, and the mask leaves out all that is past the end.
        let octets = unsafe {
            let octets = _mm512_maskz_loadu_epi8(mask, source.as_ptr().add(at).cast());
            if COPY {
                _mm512_mask_storeu_epi8(target.as_mut_ptr().add(at).cast(), mask, octets);
            }
            octets
        };
        dot = _mm512_dpbusd_epi32(dot, octets, weights(lane));
        plain = _mm512_add_epi32(plain, _mm512_sad_epu8(octets, zero));
    }

    // Both use only the low half of each 64-bit lane, so one reduction yields both totals.
    let totals = _mm512_reduce_add_epi64(_mm512_or_si512(plain, _mm512_slli_epi64::<32>(earlier)));
    let (plain, earlier) = (totals & 0xffff_ffff, totals >> 32);
    let dot = i64::from(_mm512_reduce_add_epi32(dot));
    let weighted = ROW as i64 * (rows as i64 * plain - earlier) + 128 * plain + dot;
    Sums { plain: plain as u64, weighted: weighted as u64 }
}
