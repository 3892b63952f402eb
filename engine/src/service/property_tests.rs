//! Properties of packed messages.

use proptest::collection::vec;
use proptest::prelude::*;

use super::packing::{longest, prefix, split};
use crate::testing::strategies::{edited, octets, seeded};

fn messages() -> impl Strategy<Value = Vec<&'static [u8]>> {
    vec(prop_oneof![5 => octets(0..=8), 1 => octets(250..=260)], 0..10)
}

fn packed(messages: &[&[u8]]) -> Vec<u8> {
    messages.iter().flat_map(|message| [&prefix(message.len())[..], message].concat()).collect()
}

/// The whole messages at the start of `rest`.
fn unpacked(mut rest: &[u8]) -> Vec<&[u8]> {
    let next = || {
        let message;
        (message, rest) = split(rest)?;
        Some(message)
    };
    std::iter::from_fn(next).collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn packed_messages_are_split_as_they_were(messages in messages()) {
        let segment = packed(&messages);
        prop_assert_eq!(unpacked(&segment), messages);
    }

    #[test]
    fn a_segment_is_accepted_only_if_it_is_all_whole_messages(
        segment in prop_oneof![
            messages().prop_map(|messages| packed(&messages)),
            edited(messages().prop_map(|messages| packed(&messages))),
        ],
    ) {
        let messages = unpacked(&segment);
        let most = messages.iter().map(|message| message.len()).max().unwrap_or(0);
        prop_assert_eq!(longest(&segment), (packed(&messages) == segment).then_some(most));
    }
}
