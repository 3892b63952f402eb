//! The version and the checksum of a packet.
//!
//! Version 1 has Fletcher's checksum, and version 2 the wide one. So that two ends of any versions
//! find out that they differ, a Probe and a Time always have the form of version 1. They state the
//! sender's version, and add the wide checksum, in fields that they have no other use for.

use super::{HEADER, Kind, Packet, field};
use crate::MacAddress;
use crate::checksum::{Kernel, Sums};

/// The octet whose high half is the packet's form, and whose low half is its kind.
const FORM_OFFSET: usize = 2;
const VERSION_1: u8 = 0x10;
const VERSION_2: u8 = 0x20;
/// Version 2 without the checksum. The check field is then [`NO_CHECKSUM`], so that no damage to one
/// octet can make a packet seem to have none.
const VERSION_2_UNCHECKED: u8 = 0xa0;
const NO_CHECKSUM: [u8; 2] = [0xff; 2];
const CHECKSUM_OFFSET: usize = 6;
/// In a Probe or a Time: the sender's version, which is zero from version 1, and the wide checksum.
const STATED_VERSION_OFFSET: usize = HEADER - 3;
const SECOND_CHECKSUM_OFFSET: usize = HEADER - 2;
/// The length of the sender's address, which the checksum covers too. If damage to the address went
/// unnoticed, an opening would seem to come from a second initiator, and be delivered twice.
const ADDRESS_LEN: usize = 6;

/// The version that a Probe or a Time states, unless it is from version 1.
fn read_stated_version(header: &[u8; HEADER]) -> Option<u8> {
    let is_clock_exchange = Kind::of(header[FORM_OFFSET] ^ VERSION_1)?.is_clock_exchange();
    Some(header[STATED_VERSION_OFFSET]).filter(|&version| is_clock_exchange && version != 0)
}

/// The version of the packet's sender, if the packet has a known form.
#[inline(always)]
pub(super) fn read_version(header: &[u8; HEADER]) -> Option<u8> {
    match header[FORM_OFFSET] & 0xf0 {
        VERSION_2 | VERSION_2_UNCHECKED => Some(2),
        VERSION_1 => Some(read_stated_version(header).unwrap_or(1)),
        _ => None,
    }
}

/// Whether the packet `octets`, which start with `header`, have a checksum. `None` if it is wrong.
#[inline(always)]
pub(super) fn verify(header: &[u8; HEADER], octets: &[u8], source: MacAddress) -> Option<bool> {
    let check = field(header, CHECKSUM_OFFSET);
    let form = header[FORM_OFFSET] & 0xf0;
    if form == VERSION_2_UNCHECKED {
        return (check == NO_CHECKSUM).then_some(false);
    }
    let sums = sum_with_source(source, octets);
    let check_offset = ADDRESS_LEN + CHECKSUM_OFFSET;
    if form == VERSION_2 {
        return sums.verify_wide(octets.len(), check_offset, check).then_some(true);
    }
    if read_stated_version(header).is_none() {
        // Neither octet of Fletcher's checksum is ever zero.
        return if check == [0, 0] { Some(false) } else { sums.are_zero().then_some(true) };
    }
    let second = field(header, SECOND_CHECKSUM_OFFSET);
    let second_offset = ADDRESS_LEN + SECOND_CHECKSUM_OFFSET;
    let without_first = sums.exclude_field(check_offset, check);
    (sums.are_zero() && without_first.verify_wide(octets.len(), second_offset, second))
        .then_some(true)
}

/// Fills in the form and the checksum in `head`, which is all of `packet` but its body. `body_sums`
/// is `None` if it is to have no checksum.
#[inline(always)]
pub(super) fn seal(
    packet: &Packet<'_>,
    head: &mut [u8],
    body_sums: Option<Sums>,
    source: MacAddress,
) {
    let version = packet.header.version;
    let is_clock_exchange = packet.header.kind.is_clock_exchange();
    let has_first_form = version == 1 || (is_clock_exchange && body_sums.is_some());
    head[FORM_OFFSET] |= match body_sums {
        _ if has_first_form => VERSION_1,
        Some(_) => VERSION_2,
        None => VERSION_2_UNCHECKED,
    };
    let states_version = has_first_form && version != 1;
    if states_version {
        head[STATED_VERSION_OFFSET..HEADER].copy_from_slice(&[version, 0, 0]);
    }
    let sums =
        body_sums.map(|body| sum_with_source(source, head).then(ADDRESS_LEN + head.len(), body));
    let check = match sums {
        Some(sums) if !has_first_form => sums.compute_wide(packet.len()),
        Some(mut sums) => {
            if states_version {
                let second = sums.compute_wide(packet.len());
                head[SECOND_CHECKSUM_OFFSET..HEADER].copy_from_slice(&second);
                sums = sums.then(ADDRESS_LEN + SECOND_CHECKSUM_OFFSET, Sums::of_short(&second));
            }
            sums.check_octets(ADDRESS_LEN + CHECKSUM_OFFSET)
        }
        None if has_first_form => [0, 0],
        None => NO_CHECKSUM,
    };
    head[CHECKSUM_OFFSET..][..2].copy_from_slice(&check);
}

#[inline(always)]
fn sum_with_source(source: MacAddress, octets: &[u8]) -> Sums {
    Sums::of_short(&source.octets()).then(ADDRESS_LEN, Kernel::best().sum(octets))
}
