//! Credit, and the order and confirmation of AKs.

use super::trace::{PLAIN_CC, PLAIN_CR, Trace, W, defaults};
use crate::Counter;

/// The entity's window of two DTs has filled, and its user has then resumed reading. T1 is 30 ms.
fn reopened() -> Trace {
    let mut t = Trace::new(|config| {
        config.iso.initial_credit = 2;
        config.iso.max_credit = 2;
    })
    .opened(PLAIN_CR, "LI d2 7001 @ 40 c0 01 07 c6 01 01 sum", "LI 6f @ 00 sum");
    t.set(|user| user.paused = true);
    t.peer("LI f0 @ 80 sum / 'a'").ours("LI 61 7001 01 sum");
    t.peer("LI f0 @ 81 sum / 'b'").ours("LI 60 7001 02 sum");
    t.peer("LI f0 @ 82 sum / 'x'").ours("LI 60 7001 02 sum");
    t.set(|user| user.paused = false).act(|cx, id| cx.resume(id));
    t.told(["message a", "message b"]).ours("LI 62 7001 02 sum");
    t
}

/// RFC 905 6.16 and 12.2.3.6.
#[test]
fn no_dt_is_sent_beyond_the_upper_window_edge() {
    let mut t = Trace::connecting();
    t.peer("LI d2 @ 7001 40 sum").ours("LI 6f 7001 00 sum").send(&["a", "b", "c", "d"]);
    t.ours("LI f0 7001 80 sum / 'a'").ours("LI f0 7001 81 sum / 'b'");
    t.peer("LI 61 @ 01 sum").quiet();
    t.peer("LI 61 @ 02 sum").ours("LI f0 7001 82 sum / 'c'");
}

/// RFC 905 12.2.3.6 and 12.2.3.9 b.
#[test]
fn an_ak_that_opens_a_closed_window_is_confirmed() {
    let mut t = Trace::new(defaults).opened("LI e0 0000 7001 40 sum", PLAIN_CC, "LI 60 @ 00 sum");
    t.send(&["a"]).wait(1_000).peer("LI 61 @ 00 sum");
    t.ours("LI 6f 7001 00 8c 08 00000000 0000 0001 sum + LI f0 7001 80 sum / 'a'");
}

/// RFC 905 12.2.3.9 a; NIST 5.1.2.4 a.
#[test]
fn a_duplicate_ak_is_confirmed_and_a_confirmation_is_not() {
    let mut t = Trace::plain(defaults);
    t.peer("LI 69 @ 00 8a 02 0102 sum").peer("LI 69 @ 00 8a 02 0102 sum");
    t.ours("LI 6f 7001 00 8c 08 00000000 0102 0009 sum");
    t.peer("LI 69 @ 00 8a 02 0102 8c 08 00000000 0000 000f sum").quiet();
}

/// RFC 905 12.2.3.7.
#[test]
fn aks_out_of_sequence_are_ignored() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours("LI f0 7001 80 sum / 'a'");
    t.peer("LI 61 @ 01 8a 02 0002 sum").send(&["b", "c"]).ours("LI f0 7001 81 sum / 'b'");
    // A lower number, a lower subsequence, less credit, and a number that was never sent.
    t.peer("LI 6f @ 00 8a 02 0009 sum").peer("LI 6f @ 01 8a 02 0001 sum");
    t.peer("LI 60 @ 01 8a 02 0002 sum").peer("LI 6f @ 03 sum");
    t.peer("LI 61 @ 01 8a 02 0002 sum").ours("LI 6f 7001 00 8c 08 00000001 0002 0001 sum");
    t.counted(Counter::MessagesAcknowledged, 1);
}

/// RFC 905 12.2.1.2 j, 12.2.3.6 and 12.2.3.9 c.
#[test]
fn after_credit_reduction_nothing_outside_the_window_is_repeated() {
    let mut t = Trace::plain(defaults);
    assert_eq!(t.send(&["a", "b", "c"]).skip(), 3);
    t.peer("LI 60 @ 00 8a 02 0001 sum").wait(2_000);
    t.peer("LI 61 @ 00 8a 02 0001 sum");
    t.ours("LI 6f 7001 00 8c 08 00000000 0001 0001 sum + LI f0 7001 80 sum / 'a'");
    t.peer("LI 63 @ 00 8a 02 0001 sum");
    t.ours("LI 6f 7001 00 8c 08 00000000 0001 0003 sum + LI f0 7001 81 sum / 'b'");
    t.ours("LI f0 7001 82 sum / 'c'");
}

/// RFC 905 12.2.3.8.2.
#[test]
fn our_credit_reduction_raises_the_subsequence_until_the_number_moves() {
    let mut t = Trace::modern(defaults);
    t.burst((0..15).map(|number| format!("LI f1 @ 800000{number:02x} sum")));
    t.ours("LI 60 7001 0000000f 001e sum");
    for _ in 0..2 {
        t.within(W).ours("LI 60 7001 0000000f 000f 8a 02 0001 sum");
    }
    t.peer("LI f1 @ 8000000f sum").ours("LI 60 7001 00000010 000f sum");
}

/// RFC 905 12.2.3.8.3 a.
#[test]
fn an_ak_that_reopens_our_window_is_repeated_until_confirmed() {
    let mut t = reopened();
    t.after(60).ours("LI 62 7001 02 sum");
    t.peer("LI 6f @ 00 8c 08 00000002 0000 0000 sum").after(120).ours("LI 62 7001 02 sum");
    t.peer("LI 6f @ 00 8c 08 00000002 0000 0002 sum").within(W).ours("LI 62 7001 02 sum");
}

/// RFC 905 12.2.3.8.3 b.
#[test]
fn a_dt_also_shows_that_the_window_is_known_to_be_open() {
    let mut t = reopened();
    t.peer("LI f0 @ 82 sum / 'c'").ours("LI 62 7001 03 sum").within(W).ours("LI 62 7001 03 sum");
}

/// RFC 905 12.2.3.8.3 c.
#[test]
fn an_unconfirmed_reopening_falls_back_to_w() {
    let mut t = reopened();
    for interval in [60, 120, 240, 480, 960, 1_920] {
        t.after(interval).ours("LI 62 7001 02 sum");
    }
    for _ in 0..3 {
        t.within(W).ours("LI 62 7001 02 sum");
    }
}

/// NIST 5.1.2.1 m and 5.1.2.5 d.
#[test]
fn an_ak_is_delayed_within_a_unless_it_is_requested() {
    let mut t = Trace::modern(defaults);
    t.peer("LI f0 @ 80000000 sum").after(0).ours("LI 60 7001 00000001 000f sum");
    t.peer("LI f0 @ 80000001 sum").peer("LI f1 @ 80000002 sum");
    t.ours("LI 60 7001 00000003 000f sum").wait(100);
}

/// NIST 5.1.2.5 d.
#[test]
fn with_a_of_zero_no_ak_is_delayed() {
    let mut t = Trace::new(|config| config.lifetimes.acknowledgement = Default::default()).opened(
        "LI ef 0000 7001 40 c6 01 20 sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 20 sum",
        "LI 6f @ 00 sum",
    );
    t.peer("LI f0 @ 80 sum").ours("LI 6f 7001 01 sum");
}

/// NIST 5.1.2.1 m.
#[test]
fn the_last_dt_of_a_burst_requests_an_ak_only_where_that_is_agreed() {
    let mut t = Trace::modern(defaults);
    t.send(&["", ""]).ours("LI f0 7001 80000000 sum").ours("LI f1 7001 80000001 sum");
    Trace::plain(defaults).send(&["", ""]).ours("LI f0 7001 80 sum").ours("LI f0 7001 81 sum");
}

/// RFC 905 12.2.3.8.4 would be needed after a reduction to zero.
#[test]
fn a_reader_that_holds_messages_has_its_credit_left_as_it_is() {
    let mut t = Trace::modern(defaults);
    for numbers in [0..15, 15..45] {
        t.burst(numbers.map(|number| format!("LI f1 @ 8{number:07x} sum"))).skip();
    }
    t.set(|user| user.paused = true);
    t.burst((45..65).map(|number| format!("LI f1 @ 8{number:07x} sum")));
    t.ours("LI 60 7001 00000041 0028 sum").within(W).ours("LI 60 7001 00000041 0028 sum");
}

/// RFC 905 13.9.4 and RFC 892 8.9.4.
#[test]
fn a_peer_that_codes_the_confirmation_as_8b_is_understood_and_answered_alike() {
    let mut t = Trace::plain(defaults);
    t.within(W).ours("LI 6f 7001 00 sum").peer("LI 6f @ 00 8b 08 00000000 0000 000f sum");
    t.peer("LI 6f @ 00 sum").ours("LI 6f 7001 00 8b 08 00000000 0000 000f sum").told([]);
}
