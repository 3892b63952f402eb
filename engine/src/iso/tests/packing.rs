//! Our extension: several messages in one DT.

use super::errors::rejects;
use super::trace::{Trace, defaults};

fn packed() -> Trace {
    Trace::new(defaults).opened(
        "LI ef 0000 7001 40 34 02 '4x' sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 01 34 02 '4x' sum",
        "LI 6f @ 00 sum",
    )
}

/// RFC 905 13.2.3: the peer ignores the parameter.
#[test]
fn a_peer_that_does_not_know_packing_sees_only_standard_tpdus() {
    let mut t = Trace::connecting();
    t.peer("LI df @ 7001 40 sum").ours("LI 6f 7001 00 sum").told(["connected"]).send(&["a", "b"]);
    t.ours("LI f0 7001 80 sum / 'a'").ours("LI f0 7001 81 sum / 'b'");
    rejects(&mut t, "LI f2 @ 80 sum / 0001 'a'", "02");
}

#[test]
fn only_messages_that_are_already_queued_are_packed() {
    let mut t = packed();
    t.send(&["a"]).ours("LI f0 7001 80 sum / 'a'");
    t.send(&["b", "", "cd"]).ours("LI f2 7001 81 sum / 0001 'b' 0000 0002 'cd'");
}

#[test]
fn a_packed_dt_is_delivered_as_its_messages() {
    let mut t = packed();
    t.peer("LI f2 @ 80 sum / 0001 'a' 0000 0002 'bc'").ours("LI 6f 7001 01 sum");
    t.told(["message a", "message ", "message bc"]);
}

#[test]
fn a_packed_dt_whose_lengths_do_not_add_up_delivers_nothing() {
    let mut t = packed();
    t.peer("LI f2 @ 80 sum / 0001 'a' 0002 'b'").ours("LI 60 7001 00 sum + LI 80 7001 @ 85 sum");
    t.told(["closed: protocol error"]);
}

/// Each AK shows the end of a loop iteration.
#[test]
fn after_a_batch_of_packed_dts_the_next_ones_have_about_128_messages() {
    let mut t = packed();
    let dt = |number: u8| format!("LI f2 @ {:02x} sum / 00*64", 0x80 + number);
    t.peer(&dt(0)).ours("LI 6f 7001 01 sum");
    t.burst(Vec::from_iter((1..=9).map(dt)).iter().map(String::as_str));
    t.ours("LI 6f 7001 05 sum").ours("LI 6f 7001 09 sum").ours("LI 6f 7001 0a sum");
    t.told(["message "; 320]);
}
