//! Packets against literal octets, whose check fields were worked out apart from this code.

use super::*;
use crate::Reason;
use crate::address::from_hex;
use crate::storage::Octets;

const KEY: Key = Key(0x0102_0304_0506_0708);
const STATUS: Status = Status { rseq: 0x100, alloc: 0x2000, echo: Serial(9) };
const TRAFFIC: Traffic = Traffic {
    service: Traffic::UNICAST_STREAM,
    max_data: 1_468,
    inbound: Rate { rate: 1_000_000, burst: 4_096 },
    outbound: Rate { rate: 0, burst: 0 },
};

fn octets(hex: &str) -> Vec<u8> {
    from_hex(&hex.replace([' ', '\n'], "")).unwrap()
}

fn packet(key: Key, options: Options, body: Body<'_>) -> Packet<'_> {
    Packet { key, options, sort: 0, sync: Serial(7), seq: 0x30, body }
}

fn data(content: Content, tagged: bool, octets: &[u8]) -> Data<'_> {
    Data { content, tagged, begins: false, octets }
}

/// The packet and the octets stand for each other, with padding or without. No shorter frame
/// passes, nor any with a bit changed that the checksum covers.
#[track_caller]
fn assert_wire(packet: Packet<'_>, hex: &str) {
    let expected = octets(hex);
    let mut out = [0xa5; 256];
    let len = packet.emit(&mut out);
    assert_eq!(out[..len], expected);
    assert_eq!((Packet::parse(&expected), Packet::parse(&out)), (Ok(packet), Ok(packet)));
    assert!(
        (0..len)
            .all(|cut| Packet::parse(&expected[..cut]) == Err(crate::Counter::DroppedMalformed))
    );
    let covered = if packet.options.contains(Options::NOCHECK) { HEADER } else { len };
    for bit in 0..len * 8 {
        let mut damaged = expected.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Packet::parse(&damaged).is_err(), bit / 8 < covered, "bit {bit}");
    }
}

#[test]
fn data_of_odd_length_that_ends_a_message_and_asks_for_status() {
    let body = Body::Data(data(Content::End, false, b"abc"));
    assert_wire(
        Packet { sort: 0xfffe, ..packet(KEY, Options::SREQ | Options::SORT, body) },
        "0102030405060708 024400 20 00000003 28ec fffe 00000007 0000000000000030 616263",
    );
}

#[test]
fn nocheck_covers_only_the_header() {
    assert_wire(
        packet(KEY, Options::NOCHECK, Body::Data(data(Content::Part, false, b"abcd"))),
        "0102030405060708 400000 20 00000004 af90 0000 00000007 0000000000000030 61626364",
    );
}

#[test]
fn a_tag_marks_packed_messages_and_where_one_begins() {
    let packed = Data { begins: true, ..data(Content::Packed, true, b"\0\x01a\0\0") };
    assert_wire(
        packet(KEY, Options::NOERR, Body::Data(packed)),
        "0102030405060708 100500 20 0000000d 7e7e 0000 00000007 0000000000000030
         0000000000000003 0001610000",
    );
}

#[test]
fn a_closing_cntl_returns_the_key() {
    assert_wire(
        packet(KEY.reversed(), Options::CLOSE | Options::END, Body::Control(STATUS, None)),
        "8102030405060708 001a00 21 00000014 4e5c 0000 00000007 0000000000000030
         0000000000000100 0000000000002000 00000009",
    );
}

#[test]
fn an_ecntl_lists_the_spans_that_fit() {
    let mut space = [[0; SPAN]; 2];
    let spans = Spans::encode([0x200..0x300, 0x400..0x401, 0x500..0x600].into_iter(), &mut space);
    assert_eq!(spans.iter().collect::<Vec<_>>(), [0x200..0x300, 0x400..0x401]);
    assert_wire(
        packet(KEY, Options::FASTNAK, Body::Control(STATUS, Some(spans))),
        "0102030405060708 008000 23 00000038 c0cd 0000 00000007 0000000000000030
         0000000000000100 0000000000002000 00000009 00000002
         0000000000000200 0000000000000300 0000000000000400 0000000000000401",
    );
}

#[test]
fn a_first_has_its_traffic_specifier_16_octets_in_and_data_at_the_end() {
    let opening = Opening {
        called: "discard".parse().unwrap(),
        calling: "caller".parse().unwrap(),
        traffic: TRAFFIC,
        credit: 16,
        sent_after: Some(Instant::from_nanos(5)),
        user_data: b"u",
    };
    assert_eq!(opening.packet_len(), HEADER + 0x37);
    assert_wire(
        packet(KEY, Options::SREQ, Body::First(opening, Some(data(Content::End, false, b"hi")))),
        "0102030405060708 004400 22 00000039 46f0 0000 00000007 0000000000000030
         0010 00 80 07 06 6469736361726463616c
         0018 04 01 000005bc 000f4240 00001000 00000000 00000000
         0010 0000000000000005 01 6c6572 75 6869",
    );
}

#[test]
fn a_tcntl_accepts_and_a_jcntl_joins() {
    assert_wire(
        packet(KEY.reversed(), Options::empty(), Body::Accept(STATUS, TRAFFIC, b"ok")),
        "8102030405060708 000000 25 0000003a 82bc 0000 00000007 0000000000000030
         0000000000000100 0000000000002000 00000009 00000000 0000000000000000
         0018 04 01 000005bc 000f4240 00001000 00000000 00000000 6f6b",
    );
    assert_wire(
        packet(KEY.reversed(), Options::MULTI, Body::Join(STATUS, TRAFFIC, 0x55)),
        "8102030405060708 080000 27 00000048 e932 0000 00000007 0000000000000030
         0000000000000100 0000000000002000 00000009 00000000 0000000000000055
         0010 00 80 00 00 00000000000000000000
         0018 04 01 000005bc 000f4240 00001000 00000000 00000000",
    );
}

#[test]
fn a_diag_has_a_code_a_value_and_text() {
    let user_data = Octets::new(&[0, 0xfe]).unwrap();
    let refusal =
        Diag::Refused(Disconnect { user_data, ..Disconnect::new(Reason::NOT_ATTACHED, b"a b") });
    assert_wire(
        packet(KEY.reversed(), Options::empty(), Body::Diag(refusal)),
        "8102030405060708 000000 28 00000012 65ff 0000 00000007 0000000000000030
         00000001 00000001 32 20 30306665 20 612062",
    );
    assert_wire(
        packet(
            KEY.reversed(),
            Options::empty(),
            Body::Diag(Diag::TimeChallenge(Instant::from_nanos(42))),
        ),
        "8102030405060708 000000 28 0000000a 3b40 0000 00000007 0000000000000030
         00000004 0000000c 3432",
    );
}

#[test]
fn a_diag_with_other_text_takes_its_reason_from_its_value() {
    let expected = Diag::Refused(Disconnect::new(Reason::ENTITY_CONGESTED, b"too busy now"));
    assert_eq!(Diag::parse(1, 9, b"too busy now"), Some(expected));
}

#[test]
fn the_longest_diag_fits_the_least_mtu() {
    let user_data = Octets::new(&[0xff; 64]).unwrap();
    let why = Disconnect { user_data, ..Disconnect::new(Reason::new(255), &[b'x'; 64]) };
    let (sent, mut out) =
        (packet(KEY, Options::empty(), Body::Diag(Diag::Abandoned(why))), [0; 256]);
    sent.emit(&mut out);
    assert_eq!(Packet::parse(&out), Ok(sent));
}

#[test]
fn a_datagrams_traffic_specifier_keeps_the_limits_that_it_states() {
    let traffic = Traffic { service: Traffic::DATAGRAM, max_data: 96, ..Traffic::default() };
    let sent = packet(KEY, Options::empty(), Body::Join(STATUS, traffic, 1));
    let mut out = [0; 256];
    sent.emit(&mut out);
    assert_eq!(Packet::parse(&out), Ok(sent));
}

#[test]
fn sound_checksums_do_not_excuse_unsound_packets() {
    for (fault, hex) in [
        ("empty DATA", "0102030405060708 000400 20 00000000 ef90 0000 00000007 0000000000000030"),
        ("version 2", "0102030405060708 000000 40 00000001 ef73 0000 00000007 0000000000000030 00"),
        ("no tag", "0102030405060708 000100 20 00000001 ef92 0000 00000007 0000000000000030 00"),
        ("high seq", "0102030405060708 000000 20 00000001 6fc3 0000 00000007 8000000000000000 00"),
        (
            "a span short",
            "0102030405060708 000000 23 00000018 ce6f 0000 00000007 0000000000000030
             0000000000000100 0000000000002000 00000009 00000001",
        ),
        (
            "long TSAPs",
            "0102030405060708 000000 22 00000023 edd7 0000 00000007 0000000000000030
             0010 00 80 ff ff 00000000000000000000 0008 01 00 00000000 0000 0000000000000000 00",
        ),
    ] {
        assert_eq!(Packet::parse(&octets(hex)), Err(crate::Counter::DroppedMalformed), "{fault}");
    }
}
