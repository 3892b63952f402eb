//! Ethernet and LLC.

use super::notation::{literal, sums};
use super::trace::{PEER, PEER_ADDRESS, PLAIN_CC, PLAIN_CR, Trace, US, defaults};
use crate::Counter;

pub(super) const UD: &str = "LI 40 c1 01 'a' c2 01 'b' / 'hello'";
pub(super) const HEARD: &str = "datagram a>b hello";

/// IEEE 802.3, and RFC 994 7.8.
#[test]
fn short_frames_are_padded_and_padding_is_trimmed_by_the_length() {
    let mut t = Trace::new(defaults);
    t.set(|user| user.echoes = true);
    for padding in ["", "00*29", "c3*29", "00*29 deadbeef"] {
        let frame = [t.frame(UD), literal(padding)].concat();
        t.arrive(frame).told([HEARD]).ours("LI 40 c1 01 'b' c2 01 'a' sum / 'hello'");
    }
}

#[test]
fn ethertype_8870_is_accepted_at_any_length_and_sent_above_1500() {
    let mut t = Trace::with_mtu(9000, defaults);
    let frame = [literal(&format!("{US} {PEER} 8870 fefe03 00")), t.octets(UD)].concat();
    t.arrive(frame).told([HEARD]);
    for (len, kind) in [(1486, "05dc"), (1487, "8870")] {
        let none = Default::default();
        t.context(|cx| cx.send_datagram(PEER_ADDRESS, none, none, &vec![7; len]).unwrap());
        let frame = t.take();
        assert_eq!(frame[12..18], literal(&format!("{kind} fefe03 00")));
        t.same(&frame[18..], &format!("LI 40 c1 00 c2 00 sum / 07*{len}"));
    }
}

/// IEEE 802.1Q.
#[test]
fn only_frames_of_the_configured_vlan_count_and_replies_are_tagged() {
    let tagged = |t: &mut Trace, tag| {
        let frame = t.frame(PLAIN_CR);
        [&frame[..12], &literal(tag), &frame[12..]].concat()
    };
    let mut t = Trace::new(|config| config.network.vlan = Some(7));
    for tag in ["", "8100 0008", "8100 e007"] {
        let frame = tagged(&mut t, tag);
        t.arrive(frame);
    }
    let frame = t.counted(Counter::DroppedForeign, 2).take();
    assert_eq!(frame[..22], literal(&format!("{PEER} {US} 8100 0007 0015 fefe03 00")));
    t.same(&frame[22..39], PLAIN_CC);

    // VLAN 0 is a priority alone.
    let mut t = Trace::new(defaults);
    let frame = tagged(&mut t, "8100 e000");
    t.arrive(frame).ours(PLAIN_CC);
}

/// RFC 905 6.9.4.1.
#[test]
fn foreign_and_malformed_frames_are_counted_and_dropped() {
    for (counter, frame) in [
        (Counter::DroppedForeign, format!("020000000009 {PEER} 0006 fefe03 00 0140")),
        (Counter::DroppedForeign, format!("{US} {PEER} 0800 45 00*45")),
        (Counter::DroppedForeign, format!("{US} {PEER} 0006 424203 00 0140")),
        (Counter::DroppedForeign, format!("{US} {PEER} 0006 fefe03 82 0140")),
        (Counter::DroppedMalformed, format!("{US} 0200")),
        (Counter::DroppedMalformed, format!("{US} {PEER} 0007 fefe03 00 0140")),
        (Counter::DroppedMalformed, format!("{US} {PEER} 0003 fefe03")),
        (Counter::DroppedMalformed, format!("{US} {PEER} 0004 fefe03 00")),
        (Counter::DroppedMalformed, format!("{US} {PEER} 0006 fefe03 00 0240")),
        (Counter::DroppedMalformed, format!("{US} {PEER} 0104 fefe03 00 ff40 00*254")),
        (Counter::DroppedMalformed, format!("{US} 030000000002 0006 fefe03 00 0140")),
    ] {
        Trace::new(defaults).arrive(literal(&frame)).counted(counter, 1).told([]);
    }
}

/// RFC 905 6.17.3, note 3.
#[test]
fn no_part_of_our_padding_passes_the_checksum_as_data() {
    let frame = Trace::plain(defaults).send(&[""]).take();
    let sound: Vec<_> = (19..=60).filter(|&end| sums(&frame[18..end]) == [0, 0]).collect();
    assert_eq!(sound, [27]);
}

/// RFC 905 6.17.3, note 3.
#[test]
fn a_damaged_length_cannot_cut_off_zeros_that_the_checksum_would_not_miss() {
    let mut t = Trace::plain(defaults);
    let mut frame = t.frame("LI f0 @ 80 sum / 61*60 00*8");
    frame[13] -= 8;
    t.arrive(frame).counted(Counter::DroppedMalformed, 1).told([]);
}
