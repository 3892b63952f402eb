//! Fletcher's checksum in plain Rust. It works on words of four 16-bit lanes, so it is fast even where
//! the compiler does not vectorize it.

use super::Sums;

const WORD: usize = 8;
/// Independent sums, so that no addition waits for the one before.
const COLUMNS: usize = 4;
const ROW: usize = COLUMNS * WORD;
/// The most rows that are summed in 16-bit lanes. A lane then reaches 510 * 15 * 16 / 2, which fits.
const ROWS: usize = 16;

const LOW_OCTETS: u64 = 0x00ff_00ff_00ff_00ff;
const ONES: u64 = 0x0001_0001_0001_0001;

/// Adds each lane's two octets.
#[inline(always)]
fn fold(lanes: u64) -> u64 {
    (lanes & LOW_OCTETS) + odd_octets(lanes)
}

#[inline(always)]
fn odd_octets(word: u64) -> u64 {
    word >> 8 & LOW_OCTETS
}

/// Adds up the lanes, each times the lane of `weights` that lies opposite it.
#[inline(always)]
fn total(lanes: u64, weights: u64) -> u64 {
    lanes.wrapping_mul(weights) >> 48
}

/// Adds up lanes whose total may exceed 16 bits.
#[inline(always)]
fn sum_lanes(lanes: u64) -> u64 {
    const LOW_LANES: u64 = 0x0000_ffff_0000_ffff;
    let halves = (lanes & LOW_LANES) + (lanes >> 16 & LOW_LANES);
    (halves & 0xffff_ffff) + (halves >> 32)
}

#[inline(always)]
fn word(word: u64) -> Sums {
    const EVEN_POSITIONS: u64 = 0x0000_0002_0004_0006;
    let (pairs, odd) = (fold(word), odd_octets(word));
    Sums { plain: total(pairs, ONES), weighted: total(pairs, EVEN_POSITIONS) + total(odd, ONES) }
}

pub(super) fn run<const COPY: bool>(source: &[u8], target: &mut [u8]) -> Sums {
    if COPY {
        target[..source.len()].copy_from_slice(source);
    }
    let (rows, tail) = source.as_chunks::<ROW>();
    let prepend = |after, block: &[_]| sum_block(block).then(block.len() * ROW, after);
    rows.rchunks(ROWS).fold(rest(tail), prepend)
}

/// Sums at most [`ROWS`] rows.
#[inline(always)]
fn sum_block(rows: &[[u8; ROW]]) -> Sums {
    // Summing from the last row up leaves, in `by_row`, each octet times the number of its row.
    let [mut pairs, mut odd, mut by_row] = [[0; COLUMNS]; 3];
    for row in rows.iter().rev() {
        for (column, &octets) in row.as_chunks().0.iter().enumerate() {
            let octets = u64::from_le_bytes(octets);
            by_row[column] = u64::wrapping_add(by_row[column], pairs[column]);
            pairs[column] = u64::wrapping_add(pairs[column], fold(octets));
            odd[column] = u64::wrapping_add(odd[column], odd_octets(octets));
        }
    }
    // A lane of `pairs` is at most 8,160, so these sums across the columns fit their lanes too.
    let all_pairs: u64 = pairs.iter().sum();
    let by_column = pairs[1] + 2 * pairs[2] + 3 * pairs[3];
    let by_lane =
        (all_pairs >> 16 & 0xffff) + 2 * (all_pairs >> 32 & 0xffff) + 3 * (all_pairs >> 48);
    let weighted = ROW as u64 * by_row.map(sum_lanes).iter().sum::<u64>()
        + WORD as u64 * sum_lanes(by_column)
        + 2 * by_lane
        + sum_lanes(odd.iter().sum());
    Sums { plain: sum_lanes(all_pairs), weighted }
}

/// Sums what is left after the last whole row of a kernel.
#[inline(always)]
pub(super) fn rest(octets: &[u8]) -> Sums {
    let (words, tail) = octets.as_chunks();
    let prepend = |after, &octets| word(u64::from_le_bytes(octets)).then(WORD, after);
    words.iter().rev().fold(short(tail), prepend)
}

#[inline(always)]
pub(super) fn short(octets: &[u8]) -> Sums {
    octets.iter().rev().fold(Sums::default(), |Sums { plain, weighted }, &octet| Sums {
        plain: plain + u64::from(octet),
        weighted: weighted + plain,
    })
}

/// Sums 9 to 16 octets, such as an AK, for less than the call to a kernel would cost.
#[inline(always)]
pub(super) fn two_words(octets: &[u8]) -> Option<Sums> {
    let overlap = 16usize.checked_sub(octets.len()).filter(|&overlap| overlap < 8)?;
    let first = u64::from_le_bytes(*octets.first_chunk()?);
    let last = u64::from_le_bytes(*octets.last_chunk()?) >> (8 * overlap);
    Some(word(first).then(8, word(last)))
}
