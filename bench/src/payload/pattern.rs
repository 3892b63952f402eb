//! The octets of a message, as a function of its stamp: its connection's key plus its number.
//!
//! The stamp comes first, low octet first, for as much of it as fits. The rest is a stretch of a
//! table of noise, from a place that depends on the stamp. So writing is a `memcpy` and checking a
//! `memcmp`, for any piece at any offset.

pub(super) const STAMP: usize = size_of::<u64>();
/// A prime, so that it divides no segment size, and small enough for the first-level cache.
const PERIOD: usize = 4_099;

/// Two periods of noise, so that a slice of up to one period never wraps.
static NOISE: [u8; 2 * PERIOD] = {
    let mut noise = [0; 2 * PERIOD];
    let mut state = 1u64;
    let mut at = 0;
    while at < PERIOD {
        state = scatter(state ^ state >> 29);
        noise[at] = (state >> 56) as u8;
        noise[at + PERIOD] = noise[at];
        at += 1;
    }
    noise
};

/// Fibonacci hashing: the high bits of consecutive numbers are spread evenly.
#[inline]
pub(crate) const fn scatter(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// One period of a message's noise, from `offset` on.
#[inline]
fn noise(stamp: u64, offset: usize) -> &'static [u8] {
    &NOISE[((scatter(stamp) >> 52) as usize + offset % PERIOD) % PERIOD..][..PERIOD]
}

/// Writes the piece of a message that begins at `offset`.
#[inline]
pub(crate) fn fill(stamp: u64, offset: usize, piece: &mut [u8]) {
    match piece.split_first_chunk_mut() {
        Some((head, rest)) if offset == 0 && rest.len() <= PERIOD => {
            *head = stamp.to_le_bytes();
            rest.copy_from_slice(&noise(stamp, 0)[..rest.len()]);
        }
        _ => fill_any(stamp, offset, piece),
    }
}

fn fill_any(stamp: u64, offset: usize, piece: &mut [u8]) {
    let (head, rest) = piece.split_at_mut(STAMP.saturating_sub(offset).min(piece.len()));
    head.iter_mut().zip(stamp.to_le_bytes().iter().skip(offset)).for_each(|(to, from)| *to = *from);
    let noise = noise(stamp, offset.saturating_sub(STAMP));
    rest.chunks_mut(PERIOD).for_each(|chunk| chunk.copy_from_slice(&noise[..chunk.len()]));
}

/// Whether [`fill`] would have written `piece`.
#[inline]
pub(crate) fn matches(stamp: u64, offset: usize, piece: &[u8]) -> bool {
    match piece.split_first_chunk() {
        Some((head, rest)) if offset == 0 && rest.len() <= PERIOD => {
            *head == stamp.to_le_bytes() && *rest == noise(stamp, 0)[..rest.len()]
        }
        _ => matches_any(stamp, offset, piece),
    }
}

fn matches_any(stamp: u64, offset: usize, piece: &[u8]) -> bool {
    let (head, rest) = piece.split_at(STAMP.saturating_sub(offset).min(piece.len()));
    let noise = noise(stamp, offset.saturating_sub(STAMP));
    head.iter().zip(stamp.to_le_bytes().iter().skip(offset)).all(|(got, sent)| got == sent)
        && rest.chunks(PERIOD).all(|chunk| *chunk == noise[..chunk.len()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_the_same_however_it_is_cut() {
        let mut whole = vec![0; 3 * PERIOD];
        fill(7, 0, &mut whole);
        for size in [1, 3, 8, 9, 1_400, PERIOD + STAMP, PERIOD + STAMP + 1] {
            for (number, expected) in whole.chunks(size).enumerate() {
                let mut piece = vec![0; expected.len()];
                fill(7, number * size, &mut piece);
                assert_eq!(piece, expected);
                assert!(matches(7, number * size, expected));
            }
        }
    }

    #[test]
    fn a_segment_in_the_wrong_place_does_not_match() {
        let mut piece = [0; 1_024];
        fill(7, 1_024, &mut piece);
        assert!((2..64).all(|place| !matches(7, place * 1_024, &piece)));
        assert!(!matches(8, 1_024, &piece));
    }
}
