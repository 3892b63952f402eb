//! Properties of the Ethernet, LLC, CLNP and ES-IS headers.

use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::clnp::{Header, Kind, Pdu, Segmentation};
use super::{Encapsulation, Framing, LinkLayer, Payload, Reassembly, Route, Source, esis};
use crate::testing::strategies::{edited, flip, octets, seeded};
use crate::{Config, Instant, MacAddress, Nsap};

const MTU: usize = 2_000;

/// Two hosts that agree on their framing, and a frame's worth of octets from one to the other.
#[derive(Debug)]
struct Hop {
    sender: LinkLayer,
    receiver: LinkLayer,
    forth: Route,
    back: Route,
    octets: &'static [u8],
}

fn nsap() -> impl Strategy<Value = Nsap> {
    octets(1..=20).prop_map(|octets| Nsap::new(octets).unwrap())
}

fn unicast() -> impl Strategy<Value = MacAddress> {
    any::<[u8; 6]>().prop_map(|[a, b, c, d, e, f]| MacAddress::new([a & !1, b, c, d, e, f]))
}

prop_compose! {
    fn hop()(
        encapsulation in select(&[Encapsulation::Llc, Encapsulation::EtherType(0x88b5)][..]),
        addresses in [unicast(), unicast()],
        vlan in option::of(1..=4_094u16),
        // Around the least frame, and around the longest that an 802.3 length can state.
        octets in prop_oneof![3 => octets(0..=70), 1 => octets(1_435..=1_505)],
    ) -> Hop {
        let [sender, receiver] = [0, 1].map(|end| {
            let mut config = Config::default();
            config.network.vlan = vlan;
            let framing = Framing { encapsulation, datagram_header: 0, multicast: false };
            LinkLayer::new(addresses[end], MTU, framing, &config)
        });
        let [back, forth] = addresses.map(Route::direct);
        Hop { sender, receiver, forth, back, octets }
    }
}

prop_compose! {
    fn header()(
        kind in select(&[Kind::Data, Kind::EchoRequest, Kind::EchoReply][..]),
        [destination, source] in [nsap(), nsap()],
        lifetime in 1..=u8::MAX,
        [wants_report, congested] in any::<[bool; 2]>(),
    ) -> Header {
        Header { wants_report, congested, ..Header::new(kind, destination, source, lifetime) }
    }
}

fn routing_pdu() -> impl Strategy<Value = esis::Pdu> {
    let body = prop_oneof![
        proptest::collection::vec(nsap(), 0..=11).prop_map(esis::Body::EndSystemHello),
        (nsap(), any::<Option<u16>>()).prop_map(|(title, suggested_seconds)| {
            esis::Body::RouterHello { title, suggested_seconds }
        }),
        (nsap(), unicast(), option::of(nsap())).prop_map(|(destination, next_hop, router)| {
            esis::Body::Redirect { destination, next_hop, router }
        }),
    ];
    (any::<u16>(), body).prop_map(|(holding_seconds, body)| esis::Pdu { holding_seconds, body })
}

impl Hop {
    fn frame(&self) -> Vec<u8> {
        let Self { sender, forth, octets, .. } = self;
        let start = sender.ethernet_header_len() + sender.network_header_len(forth);
        let mut frame = vec![0xee; MTU];
        frame[start..][..octets.len()].copy_from_slice(octets);
        let len = sender.emit_headers(forth.next_hop, &mut frame, start + octets.len());
        frame.truncate(len);
        frame
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_frame_arrives_with_its_addresses_and_octets(hop in hop()) {
        let frame = hop.frame();
        let Payload::Transport(arrival) = hop.receiver.receive(&frame, Source::Link)? else { panic!("it has a network header") };
        prop_assert_eq!((arrival.from, arrival.to), (hop.back, hop.forth.next_hop));
        prop_assert!(frame.len() >= 60 && !arrival.congested);
        // After an EtherType, only the protocol can tell padding from data.
        if hop.sender.framing.encapsulation != Encapsulation::Llc && frame.len() == 60 {
            prop_assert!(arrival.octets.starts_with(hop.octets));
        } else {
            prop_assert_eq!(arrival.octets, hop.octets);
        }
    }

    #[test]
    fn no_clnp_header_with_a_flipped_bit_is_accepted(
        header in header(),
        data in octets(0..=40),
        bit: Index,
    ) {
        let mut pdu = header.with_data(data);
        prop_assert_eq!(Pdu::parse(&pdu), Ok(Pdu { header, octets: &pdu, data, fault: None }));
        flip(&mut pdu[..header.len()], bit);
        prop_assert!(!Pdu::parse(&pdu).is_ok_and(|pdu| pdu.fault.is_none()));
    }

    #[test]
    fn segments_of_segments_give_the_pdu_in_any_order_and_with_any_overlap(
        header in header(),
        data in octets(600..=3_000),
        [first, second, other] in [80..600usize, 80..600usize, 80..600usize],
        seed: u64,
    ) {
        let header = Header { segmentation: Some(Segmentation::of_whole(7, data.len())), ..header };
        let again = |octets: Vec<u8>| {
            let segment = Pdu::parse(&octets).unwrap();
            segment.header.segments(segment.data, second)
        };
        let mut segments: Vec<_> = header.segments(data, first).into_iter().flat_map(again).collect();
        prop_assert!(segments.iter().all(|it| (header.len() + 8..=first.min(second)).contains(&it.len())));
        segments.extend(header.segments(data, other).into_iter().step_by(2));
        fastrand::Rng::with_seed(seed).shuffle(&mut segments);
        let mut reassembly = Reassembly::default();
        let whole = segments.iter().find_map(|octets| {
            let pdu = Pdu::parse(octets).ok().filter(|pdu| pdu.fault.is_none()).unwrap();
            reassembly.add(&pdu, pdu.header.segmentation?, MacAddress::default(), Instant::ZERO).unwrap()
        });
        prop_assert_eq!(whole, Some((header, data.to_vec())));
    }

    #[test]
    fn an_es_is_pdu_reads_as_it_was_written_and_not_with_a_flipped_bit(pdu in routing_pdu(), bit: Index) {
        let mut octets = pdu.encode();
        prop_assert_eq!(esis::Pdu::parse(&octets), Ok(pdu));
        flip(&mut octets, bit);
        prop_assert!(esis::Pdu::parse(&octets).is_err());
    }

    #[test]
    fn any_frame_is_parsed_or_refused(
        (receiver, frame) in
            hop().prop_flat_map(|hop| (Just(hop.receiver.clone()), edited(Just(hop.frame())))),
    ) {
        if let Ok(Payload::Transport(arrival)) = receiver.receive(&frame, Source::Link) {
            prop_assert!([receiver.address, MacAddress::BROADCAST].contains(&arrival.to));
            prop_assert!(!arrival.from.next_hop.is_group());
        }
    }

    #[test]
    fn any_clnp_header_without_a_checksum_is_parsed_or_refused(
        pdu in edited(header().prop_map(|header| {
            let mut pdu = header.with_data(&[0; 8]);
            pdu[7..9].fill(0);
            pdu
        })),
    ) {
        if let Ok(Pdu { header, data, fault: None, .. }) = Pdu::parse(&pdu)
            && header.kind != Kind::ErrorReport
        {
            let len = usize::from(u16::from_be_bytes([pdu[5], pdu[6]]));
            prop_assert_eq!(data, &pdu[pdu[1].into()..len]);
        }
    }
}
