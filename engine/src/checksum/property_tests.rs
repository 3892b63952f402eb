//! Properties of every kernel that this processor has.

use proptest::prelude::*;
use proptest::sample::Index;

use super::{BLOCK, Kernel, Sums};
use crate::testing::strategies::{flip, octets, seeded};

/// Short noise, or a pattern that is repeated to beyond a block.
fn input() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        octets(0..=300).prop_map(<[u8]>::to_vec),
        (octets(1..=70), 0..=2 * BLOCK + 100).prop_map(|(pattern, len)| pattern
            .iter()
            .copied()
            .cycle()
            .take(len)
            .collect()),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_kernel_sums_and_copies_as_the_portable_one(
        input in input(),
        [from, to] in [0..64usize, 0..64usize],
    ) {
        let source = &input[from.min(input.len())..];
        let expected = Kernel::Portable.sum(source);
        let copied = [&vec![0xee; to], source, &[0xee; 64]].concat();
        for kernel in Kernel::available() {
            let mut target = vec![0xee; copied.len()];
            let sums = [kernel.sum(source), kernel.copy(source, &mut target[to..])];
            prop_assert_eq!(sums, [expected; 2], "{:?}", kernel);
            prop_assert!(target == copied, "{:?}", kernel);
        }
    }

    #[test]
    fn the_sums_of_two_pieces_make_those_of_the_whole(input in input(), cut: Index) {
        let (head, tail) = input.split_at(cut.index(input.len() + 1));
        let joined = Sums::of_short(head).then(head.len(), Kernel::best().sum(tail));
        prop_assert_eq!(joined, Kernel::Portable.sum(&input));
    }

    #[test]
    fn every_kernel_accepts_the_check_octets_and_notices_a_flipped_bit(
        mut input in input(),
        at: Index,
        bit: Index,
    ) {
        let at = at.index(input.len() + 1);
        input.splice(at..at, [0, 0]);
        let check = Kernel::Portable.sum(&input).check_octets(at);
        input[at..][..2].copy_from_slice(&check);
        prop_assert!(Kernel::available().all(|kernel| kernel.sum(&input).are_zero()));
        flip(&mut input, bit);
        prop_assert!(Kernel::available().all(|kernel| !kernel.sum(&input).are_zero()));
    }
}
