//! Properties of TPKTs, however the stream is cut.

use std::io::ErrorKind;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::connections::Input;
use super::tpkt::{Inbound, Outbound};
use crate::testing::strategies::{edited, octets, seeded};

fn short_nsdus() -> impl Strategy<Value = Vec<Vec<u8>>> {
    vec(octets(3..=40).prop_map(<[u8]>::to_vec), 0..8)
}

/// Short NSDUs, and some that make the buffers grow, up to the longest.
fn nsdus() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let len = prop_oneof![20 => 3..=40usize, 4 => 3..=9_000usize, 1 => Just(65_531)];
    let nsdu = (octets(1..=7), len)
        .prop_map(|(pattern, len)| pattern.iter().copied().cycle().take(len).collect());
    vec(nsdu, 0..8)
}

/// The lengths of the pieces in which a stream is written or read, over and over.
fn cuts() -> impl Strategy<Value = Vec<usize>> {
    vec(prop_oneof![1..=8usize, 1..=3_000usize, Just(usize::MAX)], 1..6)
}

/// The stream, taken as a network would that takes one piece after each NSDU, and then the rest.
fn written(nsdus: &[Vec<u8>], cuts: &[usize]) -> Vec<u8> {
    let mut outbound = Outbound::default();
    let mut stream = Vec::new();
    for (nsdu, &cut) in nsdus.iter().zip(cuts.iter().cycle()) {
        outbound.write(nsdu.len(), &mut |out| {
            out[..nsdu.len()].copy_from_slice(nsdu);
            nsdu.len()
        });
        let len = cut.min(outbound.unsent().len());
        stream.extend(&outbound.unsent()[..len]);
        outbound.advance(len);
    }
    stream.extend(outbound.unsent());
    stream
}

/// The NSDUs of a stream that is read in pieces, and how it ends.
fn read(mut stream: &[u8], cuts: &[usize]) -> (Vec<Vec<u8>>, Result<(), ErrorKind>) {
    let mut inbound = Inbound::default();
    let mut nsdus = Vec::new();
    let mut cuts = cuts.iter().cycle();
    loop {
        match inbound.peek() {
            Input::Nsdu(nsdu) => {
                nsdus.push(nsdu.to_vec());
                inbound.consume();
            }
            Input::Finished => return (nsdus, Ok(())),
            Input::Failed(kind) => return (nsdus, Err(kind)),
            Input::Nothing | Input::Partial if stream.is_empty() => {
                inbound.end_with(Input::Finished)
            }
            Input::Nothing | Input::Partial => {
                let space = inbound.space();
                let len = stream.len().min(space.len()).min(*cuts.next().unwrap());
                assert!(len > 0, "there is no room for the rest of a TPKT");
                space[..len].copy_from_slice(stream.split_off(..len).unwrap());
                inbound.fill(len);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_nsdus_that_are_written_are_read(nsdus in nsdus(), writes in cuts(), reads in cuts()) {
        let stream = written(&nsdus, &writes);
        prop_assert_eq!(read(&stream, &reads), (nsdus, Ok(())));
    }

    #[test]
    fn a_stream_that_ends_within_a_tpkt_fails(nsdus in short_nsdus(), cuts in cuts(), end: Index) {
        let stream = written(&nsdus, &cuts);
        let stream = &stream[..end.index(stream.len() + 1)];
        let (whole, ending) = read(stream, &cuts);
        prop_assert!(nsdus.starts_with(&whole));
        let is_cut = written(&whole, &cuts).len() < stream.len();
        prop_assert_eq!(ending, if is_cut { Err(ErrorKind::UnexpectedEof) } else { Ok(()) });
    }

    #[test]
    fn any_stream_is_read_alike_however_it_is_cut(
        stream in edited(short_nsdus().prop_map(|nsdus| written(&nsdus, &[usize::MAX]))),
        cuts in cuts(),
    ) {
        prop_assert_eq!(read(&stream, &cuts), read(&stream, &[usize::MAX]));
    }
}
