//! Segmenting, numbering, resequencing and the checksum.

use super::trace::{Trace, defaults};
use crate::Counter;

/// RFC 905 6.3.3 and 13.7.5.
#[test]
fn a_long_message_is_segmented_and_only_its_last_dt_has_the_end_mark() {
    let mut t = Trace::plain(defaults);
    t.send(&[&"a".repeat(2 * 119 + 1), &"b".repeat(119), ""]);
    t.ours("08 f0 7001 00 sum / 61*119").ours("08 f0 7001 01 sum / 61*119");
    t.ours("08 f0 7001 82 sum / 61").ours("08 f0 7001 83 sum / 62*119").ours("08 f0 7001 84 sum");
}

/// RFC 905 6.3.3.
#[test]
fn segments_of_any_length_are_reassembled() {
    let mut t = Trace::plain(defaults);
    t.burst(["LI f0 @ 00 sum / 'ab'", "LI f0 @ 01 sum", "LI f0 @ 02 sum / 'c'"]);
    t.ours("LI 6f 7001 03 sum").told([]);
    t.peer("LI f0 @ 83 sum").ours("LI 6f 7001 04 sum").told(["message abc"]);
}

/// RFC 905 13.7.1, 13.8.1, 13.9.1 and 13.10.1.
#[test]
fn extended_format_has_31_bit_numbers_and_16_bit_credit() {
    let mut t = Trace::modern(defaults);
    t.peer("0b f1 @ 80000000 sum / 'a'").ours("0d 60 7001 00000001 000f sum");
    t.send(&["b"]).ours("0b f1 7001 80000000 sum / 'b'");
    t.peer("0b 10 @ 80000000 sum / 'c'").ours("0b 20 7001 00000000 sum");
    t.told(["message a", "expedited c"]);
}

/// RFC 905 6.20 and 12.2.3.5.
#[test]
fn dts_beyond_a_gap_wait_until_it_is_filled() {
    let mut t = Trace::plain(defaults);
    t.peer("LI f0 @ 82 sum / 'c'").ours("LI 6f 7001 00 sum");
    t.peer("LI f0 @ 81 sum / 'b'").ours("LI 6f 7001 00 sum").told([]);
    t.peer("LI f0 @ 80 sum / 'a'").ours("LI 6f 7001 03 sum");
    t.told(["message a", "message b", "message c"]);
}

/// RFC 905 12.2.3.5.
#[test]
fn a_duplicate_dt_is_acknowledged_and_its_data_ignored() {
    let mut t = Trace::plain(defaults);
    t.peer("LI f0 @ 80 sum / 'a'").ours("LI 6f 7001 01 sum");
    t.peer("LI f0 @ 80 sum / 'x'").ours("LI 6f 7001 01 sum");
    t.burst(["LI f0 @ 82 sum / 'c'", "LI f0 @ 82 sum / 'x'", "LI f0 @ 81 sum / 'b'"]);
    t.ours("LI 6f 7001 03 sum").told(["message a", "message b", "message c"]);
    t.counted(Counter::DroppedDuplicate, 2);
}

/// RFC 905 12.2.3.5.
#[test]
fn a_dt_outside_the_window_is_discarded() {
    let mut t = Trace::plain(defaults);
    t.peer("LI f0 @ 8f sum / 'x'").ours("LI 6f 7001 00 sum");
    t.burst((0x80..0x8f).map(|number| format!("LI f0 @ {number:02x} sum")));
    t.ours("LI 6f 7001 0f sum").counted(Counter::DroppedOutsideWindow, 1);
}

/// RFC 905 6.17.3.
#[test]
fn a_tpdu_with_a_wrong_or_missing_checksum_is_discarded() {
    let mut t = Trace::plain(defaults);
    let sound = t.frame("LI f0 @ 80 sum / 'abc'");
    for bit in 18 * 8..sound.len() * 8 {
        let mut damaged = sound.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        t.arrive(damaged);
    }
    t.peer("LI f0 @ 80 / 'abc'").told([]).counted(Counter::ProtocolErrors, 0);
    t.arrive(sound).ours("LI 6f 7001 01 sum").told(["message abc"]);
}

/// RFC 905 6.17.3, note 3: the sums are modulo 255.
#[test]
fn the_standard_checksum_cannot_tell_00_from_ff() {
    let mut t = Trace::plain(defaults);
    let mut frame = t.frame("LI f0 @ 80 sum / 00");
    frame[27] = 0xff;
    t.arrive(frame).ours("LI 6f 7001 01 sum").told(["message \\xff"]);
}

/// RFC 905 6.10.3.
#[test]
fn numbers_wrap_at_128_without_a_pause_where_the_network_keeps_order() {
    let mut t = Trace::plain(|config| config.network.keeps_order = true);
    t.set(|user| user.echoes = true);
    for count in 0..300 {
        let this = 0x80 + count % 128;
        let next = (count + 1) % 128;
        t.peer(&format!("LI f0 @ {this:02x} sum / 'a'"));
        t.ours(&format!("LI 6f 7001 {next:02x} sum + LI f0 7001 {this:02x} sum / 'a'"));
        t.peer(&format!("LI 6f @ {next:02x} sum")).told(["message a"]);
    }
}

/// RFC 905 12.2.3.5.
#[test]
fn a_number_is_not_reused_while_an_old_copy_can_arrive() {
    let mut t = Trace::plain(defaults);
    for number in 0..96 {
        t.send(&["a"]).ours(&format!("LI f0 7001 {:02x} sum / 'a'", 0x80 + number));
        t.peer(&format!("LI 6f @ {:02x} sum", number + 1));
    }
    // From the last quarter of the numbers, the peer's window can reach the first again.
    t.send(&["b"]).after(500).ours("LI f0 7001 e0 sum / 'b'");
}

/// The peer has room for 300 octets, and the standard's parameter can state only 256 of them.
fn with_room_for_300() -> Trace {
    Trace::new(defaults).opened(
        "LI ef 0000 7001 42 f0 01 02 35 08 '4x' 012c 00000fa0 sum",
        "LI df 7001 @ 42 f0 01 02 c6 01 01 35 08 '4x' 012c 00000fa0 sum",
        "LI 60 @ 00000000 000f sum",
    )
}

#[test]
fn between_tp4x_ends_a_dt_fills_the_smaller_of_their_frames() {
    let mut t = with_room_for_300();
    t.send(&[&"a".repeat(289)]);
    t.ours("0b f0 7001 00000000 sum / 61*288").ours("0b f0 7001 80000001 sum / 61");
    let mut t = Trace::connecting();
    t.peer("LI df @ 7001 42 f0 01 0b 35 08 '4x' 05d8 00000fa0 sum");
    t.ours("LI 60 7001 00000000 000f sum").told(["connected"]);
    t.send(&[&"a".repeat(1_484)]).ours("0b f0 7001 80000000 sum / 61*1484");
}

/// RFC 905 6.4.2.
#[test]
fn an_ak_lets_two_full_dts_pass_to_share_the_frame_of_a_third() {
    const AK: &str = "LI 60 7001 00000001 000f sum";
    for full in 0..=3 {
        let mut t = with_room_for_300();
        let frame = t.frame("0b f0 @ 80000000 sum / 'q'");
        t.arrive_and_send(frame, &"a".repeat(288 * full + 1)).told(["message q"]);
        if full == 3 {
            t.ours(AK);
        }
        (0..full)
            .for_each(|number| _ = t.ours(&format!("0b f0 7001 0000000{number} sum / 61*288")));
        let last = format!("0b f0 7001 8000000{full} sum / 61");
        t.ours(&if full == 3 { last } else { format!("{AK} + {last}") });
    }
}
