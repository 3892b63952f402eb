//! Connectionless transport (ISO 8602).

use super::notation::literal;
use super::trace::{PEER_ADDRESS, PLAIN_CR, Trace, defaults};
use crate::config::Checksum;
use crate::{Counter, MacAddress, SendError};

/// NIST 6.2.2.
#[test]
fn a_ud_carries_both_tsaps_with_or_without_a_checksum() {
    let mut t = Trace::new(defaults);
    t.peer("LI 40 c1 01 'a' c2 01 'b' / 'x'").peer("LI 40 c2 01 'b' sum c1 01 'a' / 'y'");
    t.told(["datagram a>b x", "datagram a>b y"]).context(|cx| {
        let a = "a".parse().unwrap();
        let b = "b".parse().unwrap();
        cx.send_datagram(PEER_ADDRESS, b, a, &[7; 1484]).unwrap();
        let refusal = cx.send_datagram(PEER_ADDRESS, b, a, &[7; 1485]);
        assert_eq!(refusal, Err(SendError::TooLong { limit: 1484 }));
    });
    t.ours("0b 40 c1 01 'b' c2 01 'a' sum / 07*1484");
}

#[test]
fn without_the_checksum_a_ud_still_fills_the_frame() {
    let mut t = Trace::new(|config| config.iso.checksum = Checksum::Off);
    let [a, b] = ["a", "b"].map(|name| name.parse().unwrap());
    t.context(|cx| {
        assert_eq!(cx.datagram_limit(PEER_ADDRESS, b, a), Ok(1488));
        cx.send_datagram(PEER_ADDRESS, b, a, &[7; 1488]).unwrap();
    });
    assert_eq!(t.take().len(), 1514);
}

#[test]
fn a_series_is_sent_in_order_among_other_uds_and_is_taken_whole_or_not_at_all() {
    let mut t = Trace::new(defaults);
    let [a, b] = ["a", "b"].map(|name| name.parse().unwrap());
    t.context(|cx| {
        cx.send_datagram_series(PEER_ADDRESS, b, a, &[*b"h1", *b"h2"], b"tail").unwrap();
        cx.send_datagram(PEER_ADDRESS, b, a, b"single").unwrap();
        let refusal = cx.send_datagram_series(PEER_ADDRESS, b, a, &[*b"no"; 1_022], b"");
        assert_eq!(refusal, Err(SendError::Full));
        cx.send_datagram_series(PEER_ADDRESS, b, a, &[*b"3", *b"4"], b"").unwrap();
        assert_eq!(cx.datagrams_queued(), 5);
    });
    for message in ["h1tail", "h2tail", "single", "3", "4"] {
        t.ours(&format!("0b 40 c1 01 'b' c2 01 'a' sum / '{message}'"));
    }
}

/// NIST 6.2.1 b and 6.2.2.
#[test]
fn a_faulty_ud_is_discarded_without_a_reply() {
    let mut t = Trace::new(defaults);
    t.peer("LI 40 c1 00 c2 00 c3 02 0102 / 'x'").counted(Counter::DroppedChecksum, 1);
    t.burst(["LI 40 c1 00 c2 00 99 00", "LI 40 c1 00 c2 21 61*33", "LI 40 c1 05 00"]);
    t.counted(Counter::DroppedMalformed, 3).told([]);
}

#[test]
fn only_a_ud_counts_at_a_group_address() {
    let group = MacAddress::new([9, 0, 0x2b, 0, 0, 4]);
    let mut t = Trace::new(|config| config.network.groups = vec![group]);
    for tpdu in ["LI 40 c1 01 'a' c2 01 'b' / 'x'", PLAIN_CR, "LI 80 0123 7001 80 sum"] {
        for address in ["09002b000004", "ffffffffffff", "09002b000005"] {
            let frame = [literal(address), t.frame(tpdu).split_off(6)].concat();
            t.arrive(frame);
        }
    }
    t.told(["datagram a>b x"; 2]).counted(Counter::DroppedForeign, 7);
    t.context(|cx| cx.send_datagram(group, Default::default(), Default::default(), b"").unwrap());
    assert_eq!(t.take()[..6], group.octets());
}
