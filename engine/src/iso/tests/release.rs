//! Release, inactivity and frozen references.

use super::trace::{PLAIN_CC, PLAIN_CR, Trace, W, defaults};
use crate::{Cause, Reason};

const NO_REFERENCE: &str = "LI 80 7001 0000 87 sum";

/// RFC 905 6.7.5 a.
#[test]
fn close_waits_for_all_aks_and_repeats_its_dr_until_the_dc() {
    let mut t = Trace::plain(defaults);
    t.send(&["a"]).ours("LI f0 7001 80 sum / 'a'").act(|cx, id| cx.close(id)).wait(10);
    t.peer("LI 6f @ 01 sum").ours("LI 80 7001 @ 80 sum");
    t.peer("LI f0 @ 80 sum / 'ignored'").after(25).ours("LI 80 7001 @ 80 sum").told([]);
    t.peer("LI c0 @ 7001 sum").told(["closed: closed"]).is_empty();
    assert!(t.user().closed.last().unwrap().is_clean());
}

/// RFC 905 6.7.5 e, 13.5.4 and 13.5.5; NIST 5.1.2.1 g.
#[test]
fn a_dr_gets_a_dc_and_its_data_reach_the_user() {
    let mut t = Trace::plain(defaults);
    for _ in 0..2 {
        t.peer("LI 80 @ 7001 01 e0 04 'why' 1b sum / 75*64").ours("LI c0 7001 @ sum").is_empty();
    }
    let closed = t.user().closed.last().unwrap();
    assert_eq!(closed.user_data(), [b'u'; 64]);
    assert_eq!(closed.to_string(), "aborted by the peer: congestion at the TSAP (\"why\\x1b\")");
}

/// RFC 905 13.5.3.
#[test]
fn every_disconnect_reason_passes_in_both_directions() {
    for code in [0, 1, 2, 3, 128, 129, 130, 131, 132, 133, 135, 136, 138, 200] {
        let reason = Reason::new(code);
        let mut t = Trace::plain(defaults);
        t.act(|cx, id| cx.abort_with(id, reason, b"bye").unwrap());
        t.ours(&format!("LI 80 7001 @ {code:02x} sum / 'bye'"));

        let mut t = Trace::plain(defaults);
        t.peer(&format!("LI 80 @ 7001 {code:02x} sum")).ours("LI c0 7001 @ sum");
        let cause = if code == 128 { Cause::PeerClosed } else { Cause::PeerAborted(reason) };
        assert_eq!(t.user().closed.last().unwrap().cause(), cause);
    }
}

/// RFC 905 6.7.5 c.
#[test]
fn crossing_drs_answer_each_other() {
    let mut t = Trace::plain(defaults);
    t.act(|cx, id| cx.close(id)).ours("LI 80 7001 @ 80 sum");
    t.peer("LI 80 @ 7001 80 sum").told(["closed: closed"]).is_empty();
}

/// RFC 905 6.7.5 b and 12.2.2.2 b 4.
#[test]
fn a_cc_for_an_abandoned_call_gets_a_dr() {
    let mut t = Trace::connecting();
    t.act(|cx, id| cx.abort(id)).wait(100).is_empty();
    t.peer("LI df @ 7001 40 sum").ours("LI 80 7001 @ 84 sum");
}

/// IEN 193, condition C1.
#[test]
fn a_dr_goes_with_an_ak_for_all_that_arrived() {
    let mut t = Trace::plain(defaults);
    t.peer("LI f0 @ 80 sum / 'a'").ours("LI 6f 7001 01 sum").act(|cx, id| cx.close(id));
    t.ours("LI 60 7001 01 sum + LI 80 7001 @ 80 sum");
}

#[test]
fn acknowledged_messages_are_delivered_before_the_disconnect() {
    let mut t = Trace::plain(defaults);
    t.set(|user| user.paused = true);
    t.peer("LI f0 @ 80 sum / 'a'").ours("LI 6e 7001 01 sum");
    t.peer("LI 80 @ 7001 80 sum").ours("LI c0 7001 @ sum").told([]);
    t.set(|user| user.paused = false).act(|cx, id| cx.resume(id));
    t.told(["message a", "closed: closed by the peer"]).is_empty();
}

#[test]
fn a_normal_dr_within_a_message_or_beyond_a_gap_is_no_clean_close() {
    for dt in ["LI f0 @ 00 sum / 'a'", "LI f0 @ 81 sum / 'b'"] {
        let mut t = Trace::plain(defaults);
        t.burst([dt, "LI 80 @ 7001 80 sum"]).ours("LI c0 7001 @ sum");
        t.told(["closed: aborted by the peer: normal disconnect"]).is_empty();
    }
}

/// RFC 905 6.21 and 12.2.3.3.
#[test]
fn silence_for_i_releases_the_connection() {
    let mut t = Trace::plain(defaults);
    assert_eq!(t.count_sent_during(10_000), 4);
    t.peer("LI 6f @ 00 8c 08 00000000 0000 000f sum");
    assert_eq!(t.count_sent_during(14_990), 6);
    t.told([]).after(10).ours("LI 80 7001 @ 00 sum");
    t.told(["closed: the peer fell silent"]).is_empty();
}

/// RFC 905 12.2.3.8.1; NIST 5.1.2.4 b.
#[test]
fn an_idle_connection_repeats_its_ak_every_w() {
    let mut t = Trace::plain(defaults);
    for _ in 0..20 {
        t.within(W).ours("LI 6f 7001 00 sum");
        t.peer("LI 6f @ 00 8c 08 00000000 0000 000f sum");
    }
    t.told([]);
}

/// RFC 905 6.18.2.3 and 12.2.1.1.6.
#[test]
fn a_released_reference_is_frozen_for_l() {
    let mut t = Trace::plain(|config| config.limits.references = 1);
    t.peer("LI 80 @ 7001 80 sum").ours("LI c0 7001 @ sum");
    t.wait(5_000).peer(PLAIN_CR).ours(NO_REFERENCE);
    t.peer("LI df @ 7001 40 sum").ours("LI 80 7001 @ 84 sum");
    t.wait(2).peer(PLAIN_CR).ours(PLAIN_CC);
}

/// IEN 193, condition O2: the peer may send until its own inactivity time has run out.
#[test]
fn a_reference_whose_dr_went_unanswered_is_frozen_for_i_more() {
    let mut t = Trace::plain(|config| config.limits.references = 1);
    t.act(|cx, id| cx.abort(id)).ours("LI 80 7001 @ 00 sum").count_sent_during(5_002);
    t.is_empty().wait(19_990).peer(PLAIN_CR).ours(NO_REFERENCE);
    t.wait(20).peer(PLAIN_CR).ours(PLAIN_CC);
}

#[test]
fn the_dr_with_which_bsd_answers_a_repeated_dr_completes_the_close() {
    let mut t = Trace::plain(defaults);
    t.act(|cx, id| cx.close(id)).skip();
    t.peer("LI 80 @ 0000 84 sum").told(["closed: closed"]).quiet();
}
