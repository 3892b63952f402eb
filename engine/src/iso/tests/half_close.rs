//! Our extension: control segments, which carry a half-close and the progress across a relay.

use super::errors::rejects;
use super::trace::{Trace, defaults};

/// A responder whose peer has stated this role.
fn open_with_role(role: &str) -> Trace {
    Trace::new(defaults).opened(
        &format!("LI ef 0000 7001 40 36 03 '4x' {role} sum"),
        "LI df 7001 @ 40 c0 01 07 c6 01 01 36 03 '4x' 00 sum",
        "LI 6f @ 00 sum",
    )
}

const PROTOCOL_ERROR: &str = "LI 80 7001 @ 85 sum";

#[test]
fn a_shutdown_is_a_dt_after_the_data_and_the_peer_can_still_send() {
    let mut t = open_with_role("00");
    t.send(&["a"]).ours("LI f0 7001 80 sum / 'a'");
    t.act(|cx, id| cx.shutdown(id).unwrap()).ours("LI f2 7001 01 sum / 02");
    t.peer("LI f0 @ 80 sum / 'b'").ours("LI 6f 7001 01 sum").told(["message b"]);
}

#[test]
fn a_control_segment_that_was_not_agreed_is_rejected() {
    let mut t = Trace::plain(defaults);
    rejects(&mut t, "LI f2 @ 00 sum / 02", "02");
}

#[test]
fn an_invalid_control_segment_is_a_protocol_error() {
    let too_many_messages = "01 01 00*7 01 00*8";
    let cases = [
        ("00", "40"),
        ("00", "02 00"),
        ("00", "04"),
        ("00", "08"),
        ("00", "10"),
        ("00", "01 01 00*16"),
    ];
    for (role, data) in cases.into_iter().chain([("01", too_many_messages), ("01", "01 01 00*15")])
    {
        let mut t = open_with_role(role);
        t.peer(&format!("LI f2 @ 00 sum / {data}"));
        t.ours(&format!("LI 60 7001 00 sum + {PROTOCOL_ERROR}")).told(["closed: protocol error"]);
    }
}

#[test]
fn a_relay_is_asked_to_close_and_only_its_reports_count() {
    let mut t = open_with_role("01");
    t.send(&["a"]).ours("LI f0 7001 80 sum / 'a'").peer("LI 6f @ 01 sum");
    t.act(|cx, id| assert_eq!(cx.progress(id).unwrap().messages_acknowledged, 0));
    t.act(|cx, id| cx.close(id)).ours("LI f2 7001 01 sum / 04").peer("LI 6f @ 02 sum").quiet();
    t.peer("LI f2 @ 00 sum / 01 01 00*7 01 00*7 01").ours("LI 6f 7001 01 sum");
    t.peer("LI 80 @ 7001 80 sum").ours("LI c0 7001 @ sum").told(["closed: closed"]);
}
