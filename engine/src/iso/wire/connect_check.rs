//! The wide checksum of a CR or a CC. These keep the standard checksum, because the receiver may be
//! another stack, and carry the wide one in our parameter `35`. It covers the whole TPDU, with both
//! check fields as zero.

use super::RawTpdu;
use super::parameters::{EXTENSIONS, EXTENSIONS_CHECK_OFFSET};
use crate::checksum::Sums;
use crate::storage::take_counted;

/// The length of the fixed part of a CR or a CC.
const FIXED_LEN: usize = 7;

/// The offset of the wide check field in the `header` of a CR or a CC, if it has one.
pub(crate) fn find_field(header: &[u8]) -> Option<usize> {
    let mut rest = header.get(FIXED_LEN..)?;
    loop {
        let &code = rest.split_off_first()?;
        let value = take_counted(&mut rest)?;
        if code == EXTENSIONS
            && value.starts_with(b"4x")
            && value.len() >= EXTENSIONS_CHECK_OFFSET + 2
        {
            return Some(header.len() - rest.len() - value.len() + EXTENSIONS_CHECK_OFFSET);
        }
    }
}

/// Fills in the wide check field of `header`, if it has one. `sums` are those of the TPDU's `len`
/// octets with both check fields zero. Returns them with the field included.
#[cold]
pub(crate) fn fill_field(header: &mut [u8], len: usize, sums: Sums) -> Sums {
    let Some(offset) = find_field(header) else { return sums };
    let field = sums.compute_wide(len);
    header[offset..][..2].copy_from_slice(&field);
    sums.then(offset, Sums::of_short(&field))
}

/// Whether the wide checksum of a CR or a CC with these `sums` is absent or correct.
#[cold]
pub(super) fn verify_field(raw: &RawTpdu<'_>, sums: Sums) -> bool {
    let header = raw.header();
    let Some(offset) = find_field(header) else { return true };
    let (standard_offset, standard) = raw.get_check_field();
    let field = [header[offset], header[offset + 1]];
    // The standard checksum is the last parameter, so the two fields do not overlap.
    offset + 2 <= standard_offset
        && sums.exclude_field(standard_offset, standard).verify_wide(raw.len(), offset, field)
}
