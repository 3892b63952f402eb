//! Properties of all packets, and of the sections in them.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::NakKind::{Aborted, Refused, TurnedAway, Unknown};
use super::*;
use crate::service::MAX_CONNECT_DATA;
use crate::testing::strategies::{content, edited, flip, octets, reason, seeded, tsap};

fn mac_address() -> impl Strategy<Value = MacAddress> {
    any::<[u8; 6]>().prop_map(MacAddress::new)
}

fn kind() -> impl Strategy<Value = Kind> {
    let others = &[Kind::Ack, Kind::Nak, Kind::Probe, Kind::Time, Kind::Datagram][..];
    prop_oneof![content().prop_map(Kind::Data), select(others)]
}

prop_compose! {
    fn header()(
        kind in kind(),
        (key, flags, window, note, number, expected) in any::<(u16, u16, u16, u8, u64, u64)>(),
        (lifetime_micros, clock, departure) in any::<(u32, u64, u64)>(),
        [source, destination] in any::<[u32; 2]>().prop_map(|ends| ends.map(Incarnation)),
    ) -> Header {
        let stamp = Stamp { lifetime_micros, source, destination, clock, departure };
        let flags = Flags::from_bits_truncate(flags);
        // A Probe and a Time have their version and second checksum in this field.
        let expected = if kind.is_clock_exchange() { 0 } else { expected };
        Header { version: VERSION, key: Reference(key), kind, flags, window, note, stamp, number, expected }
    }
}

prop_compose! {
    fn packet()(
        header in header(),
        checksum in any::<bool>(),
        handshake in prop_oneof![octets(0..=0), octets(0..=127)],
        body in prop_oneof![octets(0..=8), octets(0..=300)],
    ) -> Packet<'static> {
        Packet { header, checksum, handshake, body }
    }
}

prop_compose! {
    fn opening()(
        (receive_time, inactivity) in any::<(u64, u64)>(),
        (called, calling) in (tsap(), tsap()),
        user_data in octets(0..=MAX_CONNECT_DATA),
    ) -> Opening<'static> {
        Opening { receive_time, inactivity, tsaps: Tsaps { called, calling }, user_data }
    }
}

prop_compose! {
    fn nak()(
        kind in select(&[Refused, TurnedAway, Aborted, Unknown][..]),
        reason in reason(),
        detail in octets(0..=60),
        user_data in octets(0..=64),
    ) -> Nak<'static> {
        Nak { kind, reason, detail, user_data }
    }
}

fn emitted(packet: Packet<'_>, source: MacAddress) -> Vec<u8> {
    let mut out = vec![0xee; packet.len()];
    assert_eq!(packet.emit(source, &mut out), out.len());
    out
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_packet_parses_to_what_was_emitted(
        packet in packet(),
        source in mac_address(),
        trailer in octets(0..=8),
    ) {
        let octets = [&emitted(packet, source), trailer].concat();
        prop_assert_eq!(Packet::parse(&octets, source), Ok(packet));
    }

    #[test]
    fn sections_parse_to_what_was_encoded(opening in opening(), nak in nak()) {
        let encoded = [opening.encode(), opening.tsaps.encode(), nak.encode()];
        prop_assert_eq!(Opening::parse(&encoded[0]), Some(opening));
        prop_assert_eq!(Tsaps::parse(&encoded[1]), Some((opening.tsaps, &[][..])));
        prop_assert_eq!(Nak::parse(&encoded[2]), Some(nak));
    }

    #[test]
    fn the_blocks_that_fit_are_read_back(
        expected in 0..1u64 << 63,
        edges in vec(any::<[u16; 2]>(), 0..30),
    ) {
        let blocks: Vec<_> =
            edges.iter().map(|&[a, b]| u32::from(a.min(b))..=a.max(b).into()).collect();
        let number = |offset: &u32| expected + u64::from(*offset);
        let runs = blocks.iter().map(|block| number(block.start())..number(block.end()) + 1);
        let mut space = [0; Blocks::SPACE];
        let read = Blocks::encode(expected, runs, &mut space).iter();
        prop_assert!(read.eq(blocks.into_iter().take(24)));
    }

    #[test]
    fn no_flipped_bit_of_a_packet_or_its_source_passes_the_checksum(
        packet in packet(),
        source in mac_address(),
        bit: Index,
    ) {
        let packet = emitted(Packet { checksum: true, ..packet }, source);
        let mut covered = [&source.octets()[..], &packet].concat();
        flip(&mut covered, bit);
        let (&source, octets) = covered.split_first_chunk().unwrap();
        prop_assert!(Packet::parse(octets, MacAddress::new(source)).is_err());
    }

    #[test]
    fn any_octets_that_parse_are_a_packet_as_it_is_emitted(
        octets in edited(packet().prop_map(|packet| emitted(packet, MacAddress::default()))),
    ) {
        if let Ok(packet) = Packet::parse(&octets, MacAddress::default()) {
            let again = emitted(packet, MacAddress::default());
            prop_assert_eq!(Packet::parse(&again, MacAddress::default()), Ok(packet));
            // A Probe and a Time have unused octets, and Fletcher's checksum has two forms of zero.
            if packet.header.version == VERSION && !packet.header.kind.is_clock_exchange() {
                prop_assert_eq!(&again[..], &octets[..packet.len()]);
            }
        }
    }

    #[test]
    fn any_section_is_parsed_or_refused(
        octets in edited(prop_oneof![
            opening().prop_map(|opening| opening.encode().to_vec()),
            nak().prop_map(|nak| nak.encode().to_vec()),
        ]),
    ) {
        if let Some(opening) = Opening::parse(&octets) {
            prop_assert_eq!(&*opening.encode(), &octets[..]);
        }
        if let Some((tsaps, rest)) = Tsaps::parse(&octets) {
            prop_assert_eq!(&[&tsaps.encode(), rest].concat(), &octets);
        }
        if let Some(nak) = Nak::parse(&octets) {
            prop_assert!(octets.ends_with(&[nak.detail, nak.user_data].concat()));
        }
        prop_assert!(Blocks(&octets).iter().count() <= 24);
    }
}
