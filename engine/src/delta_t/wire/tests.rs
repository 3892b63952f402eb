//! Packets against their literal octets.

use super::*;
use crate::{Reason, Tsap};

const SOURCE: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 1]);

fn octets(hex: &str) -> Vec<u8> {
    let digits: Vec<u8> = hex.chars().filter_map(|c| c.to_digit(16)).map(|d| d as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// A whole transaction: an opening, one message and the end mark.
const TRANSACTION: &str = "1234 22 0f 0052 3af8 0010 18 00 0007a120 aaaaaaaa bbbbbbbb
    0102030405060708 1112131415161718 0000000000000000 0000000000000021
    000000012a153440 000000037e11d600 04 6563686f 01 63 21
    6869";

fn transaction(handshake: &[u8]) -> Packet<'_> {
    let header = Header {
        version: VERSION,
        key: Reference(0x1234),
        kind: Kind::Data(Content::End),
        flags: Flags::INITIATOR | Flags::DATA_RUN | Flags::END | Flags::REQUEST,
        window: 16,
        note: 0,
        stamp: Stamp {
            lifetime_micros: 500_000,
            source: Incarnation(0xaaaa_aaaa),
            destination: Incarnation(0xbbbb_bbbb),
            clock: 0x0102_0304_0506_0708,
            departure: 0x1112_1314_1516_1718,
        },
        number: 0,
        expected: 0x21,
    };
    Packet { header, checksum: true, handshake, body: b"hi" }
}

fn remove_checksum(packet: &mut [u8]) {
    packet[2] |= 0x80;
    packet[6..8].fill(0xff);
}

#[test]
fn a_change_between_00_and_ff_is_refused_in_every_kind_of_packet() {
    let data = transaction(&[0, 0xff]);
    for kind in (1..=8).filter_map(Kind::of) {
        let packet = Packet { header: Header { kind, expected: 0, ..data.header }, ..data };
        let mut intact = vec![0; packet.len()];
        packet.emit(SOURCE, &mut intact);
        for offset in (0..intact.len()).filter(|&offset| matches!(intact[offset], 0 | 0xff)) {
            let mut damaged = intact.clone();
            damaged[offset] ^= 0xff;
            assert!(Packet::parse(&damaged, SOURCE).is_err(), "{kind:?} at offset {offset}");
        }
    }
}

#[test]
fn a_transaction_has_these_octets() {
    let tsaps = Tsaps { called: Tsap::new("echo").unwrap(), calling: Tsap::new("c").unwrap() };
    let opening =
        Opening { receive_time: 5_001_000_000, inactivity: 15_000_000_000, tsaps, user_data: b"!" };
    let handshake = opening.encode();
    let mut out = [0xee; 200];
    let mut literal = octets(TRANSACTION);
    for checksum in [true, false] {
        let packet = Packet { checksum, ..transaction(&handshake) };
        let len = packet.emit(SOURCE, &mut out);
        assert_eq!(out[..len], literal);
        assert_eq!(Packet::parse(&literal, SOURCE), Ok(packet));
        assert_eq!(Opening::parse(packet.handshake), Some(opening));
        remove_checksum(&mut literal);
    }
}

#[test]
fn every_flipped_bit_every_cut_and_another_source_are_refused() {
    let sound = octets(TRANSACTION);
    for bit in 0..sound.len() * 8 {
        let mut damaged = sound.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(Packet::parse(&damaged, SOURCE).is_err(), "bit {bit}");
    }
    for len in 0..sound.len() {
        assert_eq!(Packet::parse(&sound[..len], SOURCE), Err(Counter::DroppedMalformed));
    }
    let other = MacAddress::new([2, 0, 0, 0, 0, 3]);
    assert_eq!(Packet::parse(&sound, other), Err(Counter::DroppedChecksum));
}

#[test]
fn a_trailer_is_ignored_and_an_unknown_version_or_kind_is_not() {
    let mut unchecked = octets(TRANSACTION);
    remove_checksum(&mut unchecked);
    unchecked.extend([1, 2, 3, 4]);
    assert_eq!(Packet::parse(&unchecked, SOURCE).unwrap().body, b"hi");
    for code in [0x02, 0x32, 0xa0, 0xaa] {
        unchecked[2] = code;
        assert_eq!(Packet::parse(&unchecked, SOURCE), Err(Counter::DroppedMalformed));
    }
}

#[test]
fn naks_and_blocks_have_these_octets() {
    let nak =
        Nak { detail: b"no", user_data: b"!", ..Nak::new(NakKind::Refused, Reason::NOT_ATTACHED) };
    assert_eq!(*nak.encode(), octets("01 02 02 6e6f 21"));
    assert_eq!(Nak::parse(&nak.encode()), Some(nak));
    assert_eq!([&[5, 0, 0][..], &[1, 0, 1], &[1, 0]].map(Nak::parse), [None; 3]);

    let mut space = [0; Blocks::SPACE];
    let blocks = Blocks::encode(1 << 40, [2..3, 5..300].map(shifted).into_iter(), &mut space);
    assert_eq!(blocks.0, octets("0002 0002 0005 012b"));
    assert_eq!(blocks.iter().collect::<Vec<_>>(), [2..=2, 5..=299]);
}

fn shifted(run: std::ops::Range<u64>) -> std::ops::Range<u64> {
    run.start + (1 << 40)..run.end + (1 << 40)
}

#[test]
fn the_longest_opening_fits_and_a_longer_one_is_refused() {
    let longest = Tsap::new([7; 32]).unwrap();
    let tsaps = Tsaps { called: longest, calling: longest };
    let opening = Opening { receive_time: 1, inactivity: 1, tsaps, user_data: &[9; 32] };
    let mut encoded = opening.encode().to_vec();
    assert_eq!(Opening::parse(&encoded), Some(opening));
    encoded.push(9);
    assert_eq!(Opening::parse(&encoded), None);
}
