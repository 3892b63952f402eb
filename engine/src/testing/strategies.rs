//! What the property tests of the codecs share: their settings, and strategies for common values.

use std::ops::RangeInclusive;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::Reason;
use crate::service::Content;

/// The same cases in every run. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` choose others.
pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 1_024,
        rng_seed: RngSeed::Fixed(905),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Any octet, and often one of the two that are alike to the checksums.
fn octet() -> impl Strategy<Value = u8> {
    prop_oneof![4 => any::<u8>(), 1 => Just(0x00), 1 => Just(0xff)]
}

/// The octets are leaked, so that a strategy can make the values that borrow from a frame.
pub(crate) fn octets(len: RangeInclusive<usize>) -> impl Strategy<Value = &'static [u8]> {
    vec(octet(), len).prop_map(|octets| &*octets.leak())
}

#[cfg(any(feature = "delta-t", feature = "xtp"))]
pub(crate) fn tsap() -> impl Strategy<Value = crate::Tsap> {
    vec(octet(), 0..=32).prop_map(|octets| crate::Tsap::new(octets).unwrap())
}

pub(crate) fn reason() -> impl Strategy<Value = Reason> {
    any::<u8>().prop_map(Reason::new)
}

pub(crate) fn content() -> impl Strategy<Value = Content> {
    select(&[Content::Part, Content::End, Content::Packed, Content::Control][..])
}

/// Flips one of the bits of `octets`.
pub(crate) fn flip(octets: &mut [u8], bit: Index) {
    let bit = bit.index(8 * octets.len());
    octets[bit / 8] ^= 1 << (bit % 8);
}

/// A change to a sound packet. Edited packets get deeper into a parser than noise does.
#[derive(Clone, Copy, Debug)]
enum Edit {
    Flip(Index),
    Set(Index, u8),
    Insert(Index, u8),
    Remove(Index),
    Truncate(Index),
}

fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let at = any::<Index>;
    let edit = prop_oneof![
        3 => at().prop_map(Edit::Flip),
        3 => (at(), octet()).prop_map(|(at, octet)| Edit::Set(at, octet)),
        1 => (at(), octet()).prop_map(|(at, octet)| Edit::Insert(at, octet)),
        1 => at().prop_map(Edit::Remove),
        1 => at().prop_map(Edit::Truncate),
    ];
    vec(edit, 1..=4)
}

/// Packets from `sound` after a few edits, or else noise.
pub(crate) fn edited(sound: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let edited = (sound, edits()).prop_map(|(mut octets, edits)| {
        edits.into_iter().for_each(|edit| edit.apply(&mut octets));
        octets
    });
    prop_oneof![4 => edited, 1 => vec(octet(), 0..300)]
}

impl Edit {
    fn apply(self, octets: &mut Vec<u8>) {
        let len = octets.len();
        match self {
            Self::Insert(at, octet) => octets.insert(at.index(len + 1), octet),
            _ if len == 0 => {}
            Self::Flip(bit) => flip(octets, bit),
            Self::Set(at, octet) => octets[at.index(len)] = octet,
            Self::Remove(at) => drop(octets.remove(at.index(len))),
            Self::Truncate(at) => octets.truncate(at.index(len)),
        }
    }
}
