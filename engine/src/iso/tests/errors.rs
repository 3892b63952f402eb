//! The treatment of protocol errors.

use super::trace::{Trace, defaults};
use crate::Counter;

/// The peer sends `tpdu`, and gets an ER that quotes its header, and then a DR.
#[track_caller]
pub(super) fn rejects(t: &mut Trace, tpdu: &str, cause: &str) {
    let octets = t.octets(tpdu);
    let header = &octets[..=octets[0].into()];
    let quoted: String = header.iter().map(|octet| format!("{octet:02x}")).collect();
    t.peer(tpdu).ours(&format!("LI 70 7001 {cause} c1 {:02x} {quoted} sum", header.len()));
    t.ours("LI 80 7001 @ 85 sum").told(["closed: protocol error"]);
}

/// RFC 905 6.22.3, 13.2.3 and 13.12.3.
#[test]
fn an_invalid_tpdu_gets_an_er_with_its_cause_and_then_a_dr() {
    for (tpdu, cause) in [
        ("LI f0 @ 80 sum / 61*120", "00"),
        ("LI 6f @ 00 sum 8a 09 00", "00"),
        ("LI f0 @ 80 99 00 sum / 'a'", "01"),
        ("LI 6f @ 00 c1 01 00 sum", "01"),
        ("LI 30 @ 00 sum", "02"),
        ("LI 5f @ 00 sum", "02"),
        ("LI 6f @ 00 8a 01 00 sum", "03"),
    ] {
        rejects(&mut Trace::plain(defaults), tpdu, cause);
    }
}

/// RFC 905 6.22.3, notes 1 and 2.
#[test]
fn an_er_is_answered_by_release_and_never_by_an_er() {
    for er in ["LI 70 @ 01 c1 02 0102 sum", "LI 70 @ 01 99 00 sum"] {
        let mut t = Trace::plain(defaults);
        t.peer(er).ours("LI 80 7001 @ 85 sum").peer(er).told(["closed: protocol error"]);
    }
}

/// RFC 905 6.22.3, note 2.
#[test]
fn many_invalid_tpdus_get_one_er() {
    let mut t = Trace::plain(defaults);
    assert_eq!(t.burst(["LI 30 @ 00 sum"; 20]).skip(), 2);
    t.burst(["LI 30 @ 00 sum"; 20]).counted(Counter::ProtocolErrors, 1);
    t.peer("LI c0 @ 7001 sum").is_empty();
}

/// RFC 905 6.22.3.
#[test]
fn an_error_on_one_connection_leaves_the_others_alone() {
    let mut t = Trace::plain(defaults).opened(
        "LI ef 0000 7002 40 sum",
        "LI df 7002 @b 40 c0 01 07 c6 01 01 sum",
        "LI 6f @b 00 sum",
    );
    rejects(&mut t, "LI 5f @ 00 sum", "02");
    t.peer("LI f0 @b 80 sum / 'a'").ours("LI 6f 7002 01 sum").told(["message a"]);
}
