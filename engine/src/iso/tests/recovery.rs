//! Retransmission, on time-out and ahead of it. The round trip starts with E = 10 ms and D = 5 ms.

use super::trace::{PLAIN_CC, Trace, defaults};
use crate::Counter;
use crate::config::Estimator;

const A: &str = "LI f0 7001 80 sum / 'a'";
const B: &str = "LI f0 7001 81 sum / 'b'";
const CONFIRMATION: &str = "LI 6f 7001 00 8c 08 00000000 0000 000f sum";

/// RFC 905 6.13 and 12.2.1.2 j; NIST 5.1.2.3 and 5.1.2.5 c.
#[test]
fn t1_repeats_only_the_first_dt_and_doubles() {
    let mut t = Trace::plain(defaults);
    t.send(&["a", "b"]).ours(A).ours(B);
    t.after(30).ours(A).after(60).ours(A).after(120).ours(A);
    t.peer("LI 6f @ 02 sum").wait(2_000);
}

/// NIST 5.1.2.3, examples 1 and 2.
#[test]
fn t1_follows_either_estimator_and_adds_the_peers_acknowledgement_time() {
    // A sample of 18 ms makes E = 11 ms and D = 5.75 ms. AR is 100 ms.
    for (estimator, t1) in [(Estimator::Mean, 122), (Estimator::MeanAndDeviation, 134)] {
        let mut t = Trace::new(|config| config.iso.estimator = estimator).opened(
            "LI ef 0000 7001 40 85 02 0064 sum",
            PLAIN_CC,
            "LI 6f @ 00 sum",
        );
        t.send(&["a"]).ours(A).wait(18).peer("LI 6f @ 01 sum");
        t.send(&["b"]).ours(B).after(t1).ours(B);
    }
}

/// RFC 905 12.2.3.9 a.
#[test]
fn duplicate_aks_show_no_gap_while_one_dt_is_outstanding() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours(A);
    for _ in 0..3 {
        t.peer("LI 6f @ 00 sum").ours(CONFIRMATION);
    }
    t.after(30).ours(A);
}

/// RFC 905 12.2.1.1.4.
#[test]
fn an_acknowledgement_time_beyond_r_still_leaves_room_to_retransmit() {
    // AR is 5 s, and counts as R / 8.
    let mut t = Trace::new(defaults).opened(
        "LI ef 0000 7001 40 85 02 1388 sum",
        PLAIN_CC,
        "LI 6f @ 00 sum",
    );
    t.send(&["a"]).ours(A).after(530).ours(A);
}

/// NIST 5.1.2.3.
#[test]
fn a_retransmitted_dt_gives_no_sample() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours(A).after(30).ours(A).wait(50).peer("LI 6f @ 01 sum").wait(1_500);
    t.send(&["b"]).ours(B).after(60).ours(B);
}

/// NIST 5.1.2.3.
#[test]
fn an_ak_for_several_dts_gives_one_sample_from_the_latest() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours(A).wait(15).send(&["b"]).ours(B).wait(10).peer("LI 6f @ 02 sum");
    // E stays 10 ms, and D becomes 3.75 ms.
    t.send(&[""]).ours("LI f0 7001 82 sum").after(25).ours("LI f0 7001 82 sum");
}

/// RFC 905 12.2.1.2 j; IEN 193, condition C2.
#[test]
fn after_r_the_sender_gives_up_and_says_what_is_in_doubt() {
    let mut t = Trace::new(defaults).opened("LI e2 0000 7001 40 sum", PLAIN_CC, "LI 62 @ 00 sum");
    t.send(&["a", "b", "c", "d"]).ours(A).ours(B).peer("LI 61 @ 01 sum").count_sent_during(4_990);
    t.told([]).after(11).ours("LI 80 7001 @ 00 sum");
    let closed =
        t.told(["closed: the peer stopped acknowledging"]).user().closed.last().cloned().unwrap();
    assert_eq!((closed.acknowledged(), closed.in_doubt(), closed.unsent()), (1, 1, 2));
}

#[test]
fn selective_acknowledgement_names_each_run_beyond_a_gap() {
    let mut t = Trace::modern(defaults);
    t.burst(["LI f0 @ 80000001 sum", "LI f0 @ 80000002 sum", "LI f0 @ 80000004 sum"]);
    t.ours("LI 60 7001 00000000 000f 8f 10 00000001 00000002 00000004 00000004 sum");
    t.peer("LI f0 @ 80000000 sum").ours("LI 60 7001 00000003 000f 8f 08 00000004 00000004 sum");

    let mut t = Trace::new(defaults).opened(
        "LI ef 0000 7001 40 c6 01 10 sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 10 sum",
        "LI 6f @ 00 sum",
    );
    t.peer("LI f0 @ 82 sum").ours("LI 6f 7001 00 8f 02 02 02 sum");
}

#[test]
fn selective_acknowledgement_has_just_the_missing_dts_repeated_at_once() {
    let mut t = Trace::modern(defaults);
    assert_eq!(t.send(&["a", "b", "c", "d", "e", "f"]).skip(), 6);
    t.wait(10).peer("LI 60 @ 00000000 000f 8f 10 00000001 00000001 00000003 00000005 sum");
    t.ours("LI f1 7001 80000000 sum / 'a'").ours("LI f1 7001 80000002 sum / 'c'");
}

#[test]
fn without_it_three_duplicate_aks_have_the_first_dt_repeated_at_once() {
    let mut t = Trace::plain(defaults);
    assert_eq!(t.send(&["a", "b", "c", "d"]).skip(), 4);
    t.wait(10).peer("LI 6f @ 00 sum").ours(CONFIRMATION).peer("LI 6f @ 00 sum").ours(CONFIRMATION);
    t.peer("LI 6f @ 00 sum").ours(&format!("{CONFIRMATION} + {A}"));
    // A partial acknowledgement shows the next gap.
    t.wait(10).peer("LI 6f @ 02 sum").ours("LI f0 7001 82 sum / 'c'");
}

#[test]
fn one_duplicate_ak_has_the_first_dt_repeated_ahead_of_t1() {
    let mut t = Trace::plain(defaults);
    t.send(&["a", "b"]).ours(A).ours(B).wait(10).peer("LI 6f @ 00 sum").ours(CONFIRMATION);
    t.after(12).ours(A);
}

/// RFC 905 12.2.1.1.4 and 12.2.2.2.
#[test]
fn a_long_acknowledgement_time_does_not_prolong_a_half_open_connection() {
    let mut t = Trace::new(defaults);
    t.peer("LI ef 0000 7001 40 85 02 ffff sum").count_sent_during(5_000);
    t.after(1).ours("LI 80 7001 @ 00 sum").is_empty();
}

/// A connection with our extensions, which the peer states with room for 128 octets and R = 4 s.
fn extended() -> Trace {
    Trace::new(defaults).opened(
        "LI ef 0000 7001 40 35 08 '4x' 0080 00000fa0 sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 01 35 08 '4x' 0080 00000fa0 sum",
        "LI 6f @ 00 sum",
    )
}

#[test]
fn a_silent_tp4x_peer_gets_one_retransmission_and_is_then_asked_whether_it_is_there() {
    const AGAIN: &str = "LI f4 7001 80 sum / 'a'";
    let mut t = extended();
    t.send(&["a"]).ours(A).after(30).ours(AGAIN);
    t.after(60).ours("LI 6f 7001 00 sum").after(120).ours("LI 6f 7001 00 sum");
    t.peer("LI 6f @ 00 8c 08 00000000 0000 000f sum").ours(AGAIN);
    t.wait(10).peer("LI 6f @ 01 35 02 003f sum").counted(Counter::NeedlessRetransmissions, 1);
}

#[test]
fn a_marked_retransmission_that_had_arrived_before_is_reported() {
    let mut t = extended();
    t.burst(["LI f0 @ 80 sum", "LI f4 @ 80 sum"]).ours("LI 6f 7001 01 35 02 003f sum");
    t.peer("LI f4 @ 80 sum").ours("LI 6f 7001 01 35 02 0021 sum");
    t.peer("LI f0 @ 80 sum").ours("LI 6f 7001 01 sum");
}

/// RFC 3522 section 2.
#[test]
fn duplicate_aks_that_may_answer_a_needless_retransmission_cause_no_other() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours(A).after(30).ours(A).wait(25).peer("LI 6f @ 01 sum");
    assert_eq!(t.send(&["b", "c"]).skip(), 2);
    t.peer("LI 6f @ 01 sum").skip();
    t.after(60).ours(B);
}
