//! TPKTs, however TCP cuts them.

use etherparse::PacketBuilder;

use super::{ADDRESSES, ETHERNET, hex, lines};

const RAW_IP: u32 = 101;
/// Three DTs of class 0, with 1, 2 and 3 octets of data. They start at 0, 8 and 17, and end at 27.
const STREAM: &str = "03000008 02f080 61 03000009 02f080 6262 0300000a 02f000 636363";
const DTS: [&str; 3] = [
    "DT length=4 number=0 end data=1",
    "DT length=5 number=0 end data=2",
    "DT length=6 number=0 data=3",
];
/// The sequence numbers wrap within the first TPKT.
const FIRST: u32 = u32::MAX - 4;

fn segment(at: u32, data: &[u8], syn: bool) -> Vec<u8> {
    let ip = PacketBuilder::ipv6([1; 16], [2; 16], 64);
    let tcp = ip.tcp(4000, 5000, FIRST.wrapping_add(at).wrapping_sub(syn.into()), 0);
    let mut datagram = Vec::new();
    if syn { tcp.syn() } else { tcp }.write(&mut datagram, data).unwrap();
    datagram
}

fn syn() -> Vec<u8> {
    segment(0, &[], true)
}

fn part(start: u32, end: u32) -> Vec<u8> {
    segment(start, &hex(STREAM)[start as usize..end as usize], false)
}

#[test]
fn a_stream_is_reassembled_from_any_cuts_order_and_repetitions() {
    assert_eq!(lines(RAW_IP, (0..27).map(|at| part(at, at + 1))), DTS);
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut parts: Vec<_> = (0..27).map(|at| part(at, rng.u32(at + 1..=27))).collect();
        parts.push(syn());
        rng.shuffle(&mut parts);
        assert_eq!(lines(RAW_IP, [syn()].into_iter().chain(parts)), DTS, "seed {seed}");
    }
}

#[test]
fn ip_is_found_under_every_link_header() {
    for (link_type, header) in [
        (ETHERNET, format!("{ADDRESSES} 86dd")),
        (113, "0000 0304 0006 0000000000000000 86dd".into()),
        (276, "86dd 0000 00000001 0304 00 06 0000000000000000".into()),
        (0, "1e000000".into()),
    ] {
        assert_eq!(lines(link_type, [[hex(&header), part(0, 27)].concat()]), DTS);
    }
}

#[test]
fn a_capture_that_starts_within_a_tpkt_picks_up_at_the_next() {
    assert_eq!(lines(RAW_IP, [part(5, 8), part(8, 27)]), DTS[1..]);
}

#[test]
fn what_the_capture_lacks_is_reported_and_passed_over() {
    let gap = "?? length=9 problem=\"the capture lacks a part of the stream\"";
    assert_eq!(lines(RAW_IP, [part(0, 10), part(17, 27)]), [DTS[0], gap, DTS[2]]);

    // The receiver's acknowledgement shows it at once, ahead of the receiver's own data.
    let mut reply = Vec::new();
    let tcp = PacketBuilder::ipv6([2; 16], [1; 16], 64).tcp(5000, 4000, 0, 0);
    tcp.ack(FIRST.wrapping_add(27)).write(&mut reply, &hex(STREAM)[..8]).unwrap();
    assert_eq!(lines(RAW_IP, [part(0, 10), part(17, 27), reply]), [DTS[0], gap, DTS[2], DTS[0]]);

    let end = "?? length=2 problem=\"the rest of this TPKT was not seen\"";
    assert_eq!(lines(RAW_IP, [part(0, 10)]), [DTS[0], end]);
}

#[test]
fn other_protocols_give_no_tpdus() {
    assert!(lines(RAW_IP, [syn(), segment(0, b"GET / HT", false), part(8, 27)]).is_empty());
    assert!(lines(RAW_IP, [segment(0, &hex("03000008 0900 0000"), false)]).is_empty());
    // H.245 has TPKTs too, and its encoding may start as a TPDU does.
    let h245 = hex("0300000f 0270 0106 0008 8175 0007 80");
    assert!(lines(RAW_IP, [syn(), segment(0, &h245, false), segment(15, &h245, false)]).is_empty());
    let tls = [part(0, 8), segment(8, b"\x16\x03\x01", false), segment(11, b"\x17", false)];
    let change = "?? length=3 problem=\"the stream goes on with something not a TPKT\"";
    assert_eq!(lines(RAW_IP, tls), [DTS[0], change]);
}

#[test]
fn a_new_connection_on_the_same_ports_starts_afresh() {
    let again = segment(u32::MAX - 1_000, &hex(STREAM), true);
    assert_eq!(lines(RAW_IP, [syn(), part(0, 27), again]), [DTS, DTS].concat());
}

#[test]
fn the_handshake_of_rdp_is_valid() {
    let stream = hex(
        "03000017 12e0 0000 0000 00 613d0d0a 01000800 03000000 03000013 0ed0 0000 1234 00 021f0800 02000000",
    );
    let expected = [
        "CR dst_ref=0x0000 src_ref=0x0000 length=19 class=0 credit=0",
        "CC dst_ref=0x0000 src_ref=0x1234 length=15 class=0 credit=0",
    ];
    assert_eq!(lines(RAW_IP, [segment(0, &stream, false)]), expected);
}
