//! Properties of all packets.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::Counter;
use crate::service::MAX_CONNECT_DATA;
use crate::storage::Octets;
use crate::testing::strategies::{content, edited, flip, octets, reason, seeded, tsap};
use crate::xtp::checksum::Sum;

prop_compose! {
    fn data()(
        content in content(),
        (has_tag, begins) in any::<(bool, bool)>(),
        octets in prop_oneof![octets(0..=8), octets(0..=200)],
    ) -> Data<'static> {
        let tagged = has_tag || content.has_packed_mark() || octets.is_empty();
        Data { content, tagged, begins: begins && tagged, octets }
    }
}

fn status() -> impl Strategy<Value = Status> {
    any::<(u64, u64, u32)>().prop_map(|(rseq, alloc, echo)| Status {
        rseq,
        alloc,
        echo: Serial(echo),
    })
}

fn ranges() -> impl Strategy<Value = Vec<Range<u64>>> {
    vec(any::<(u64, u64)>().prop_map(|(start, end)| start..end), 0..=8)
}

fn traffic() -> impl Strategy<Value = Traffic> {
    let rate = || any::<(u32, u32)>().prop_map(|(rate, burst)| Rate { rate, burst });
    let with_limits = (any::<u8>(), any::<u32>(), rate(), rate()).prop_map(
        |(service, max_data, inbound, outbound)| Traffic { service, max_data, inbound, outbound },
    );
    let datagram = Traffic { service: Traffic::DATAGRAM, ..Traffic::default() };
    prop_oneof![3 => with_limits, 1 => Just(datagram)]
}

prop_compose! {
    fn opening()(
        (called, calling) in (tsap(), tsap()),
        traffic in traffic(),
        credit in any::<u16>(),
        sent_after in option::of((1..=u64::MAX).prop_map(Instant::from_nanos)),
        user_data in octets(0..=MAX_CONNECT_DATA),
    ) -> Opening<'static> {
        Opening { called, calling, traffic, credit, sent_after, user_data }
    }
}

fn diag() -> impl Strategy<Value = Diag> {
    let disconnect = || {
        (reason(), octets(0..=64), octets(0..=60)).prop_map(|(reason, user_data, detail)| {
            Disconnect {
                user_data: Octets::truncated(user_data),
                ..Disconnect::new(reason, detail)
            }
        })
    };
    prop_oneof![
        Just(Diag::InvalidContext),
        any::<u64>().prop_map(|nanos| Diag::TimeChallenge(Instant::from_nanos(nanos))),
        disconnect().prop_map(Diag::Refused),
        disconnect().prop_map(Diag::Abandoned),
    ]
}

fn body() -> impl Strategy<Value = Body<'static>> {
    let spans = ranges().prop_map(|it| Spans::encode(it.into_iter(), vec![[0; SPAN]; 8].leak()));
    prop_oneof![
        data().prop_map(Body::Data),
        (status(), option::of(spans)).prop_map(|(status, spans)| Body::Control(status, spans)),
        (opening(), option::of(data())).prop_map(|(opening, data)| Body::First(opening, data)),
        (status(), traffic(), octets(0..=MAX_CONNECT_DATA))
            .prop_map(|(status, traffic, user_data)| Body::Accept(status, traffic, user_data)),
        (status(), traffic(), any::<u64>())
            .prop_map(|(status, traffic, key)| Body::Join(status, traffic, key)),
        diag().prop_map(Body::Diag),
    ]
}

prop_compose! {
    fn packet()(
        (key, sort, sync) in any::<(u64, u16, u32)>(),
        options in (0..1u32 << 24).prop_map(Options::from_bits_retain),
        seq in 0..1u64 << 63,
        body in body(),
    ) -> Packet<'static> {
        let options = options.difference(Options::EOM | Options::BTAG);
        Packet { key: Key(key), options, sort, sync: Serial(sync), seq, body }
    }
}

fn emitted(packet: Packet<'_>) -> Vec<u8> {
    let mut out = vec![0xee; 1_000];
    let len = packet.emit(&mut out);
    out.truncate(len);
    out
}

/// Makes the length and the checksum right again, so that an edited body reaches the parser.
fn resealed(mut octets: Vec<u8>) -> Vec<u8> {
    if let Some(len) = octets.len().checked_sub(HEADER) {
        octets[8] &= !((Options::NOCHECK.bits() >> 16) as u8);
        octets[12..16].copy_from_slice(&(len as u32).to_be_bytes());
        octets[16..18].fill(0);
        let check = Sum::default().add(&octets).finish();
        octets[16..18].copy_from_slice(&check);
    }
    octets
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_packet_parses_to_what_was_emitted(packet in packet(), padding in octets(0..=20)) {
        let octets = [&emitted(packet), padding].concat();
        prop_assert_eq!(Packet::parse(&octets), Ok(packet));
        prop_assert_eq!(Key::peek(&octets), Some(packet.key));
        if let Body::First(opening, data) = packet.body {
            let len = opening.packet_len() + data.map_or(0, |data| data.len());
            prop_assert_eq!(len + padding.len(), octets.len());
        }
    }

    #[test]
    fn the_spans_that_fit_are_read_back(ranges in ranges(), room in 0..=8usize) {
        let mut space = vec![[0; SPAN]; room];
        let spans = Spans::encode(ranges.iter().cloned(), &mut space);
        prop_assert!(spans.iter().eq(ranges.into_iter().take(room)));
    }

    #[test]
    fn no_packet_with_a_flipped_bit_passes_the_checksum(packet in packet(), bit: Index) {
        let mut octets = emitted(packet);
        let covered = if packet.options.contains(Options::NOCHECK) { HEADER } else { octets.len() };
        flip(&mut octets[..covered], bit);
        prop_assert!(Packet::parse(&octets).is_err());
    }

    #[test]
    fn any_octets_are_parsed_or_refused(octets in edited(packet().prop_map(emitted))) {
        if let Ok(packet) = Packet::parse(&octets) {
            prop_assert_eq!(Key::peek(&octets), Some(packet.key));
        }
        prop_assert_ne!(Packet::parse(&resealed(octets)).err(), Some(Counter::DroppedChecksum));
    }
}
