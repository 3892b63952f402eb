//! Probes and resets between tp4x ends.

use super::trace::{TOKEN, Trace, W, defaults};
use crate::{Cause, Counter};

const OTHER_TOKEN: &str = "1112131415161718";

fn format_probe(destination: &str, source: &str, token: &str) -> String {
    format!("LI 60 {destination} 00 35 0a {source} {token} wide")
}

fn format_reset(destination: &str, source: &str, token: &str) -> String {
    format!("LI 80 {destination} {source} 84 35 08 {token} wide")
}

#[test]
fn a_probe_goes_with_each_retransmission_and_keep_alive() {
    let probe = format_probe("7001", "@", TOKEN);
    let mut t = Trace::with_token(TOKEN);
    t.within(W).ours(&format!("{probe} + LI 6f 7001 00 wide"));
    t.send(&["a"]).ours("LI f0 7001 80 wide / 'a'");
    t.after(30).ours(&probe).ours("LI f4 7001 80 wide / 'a'");

    let mut t = Trace::with_token(TOKEN);
    t.act(|cx, id| cx.send_expedited(id, b"x").unwrap()).ours("LI 10 7001 80 wide / 'x'");
    t.after(30).ours(&probe).ours("LI 10 7001 80 wide / 'x'");
}

#[test]
fn a_probe_gets_a_reset_unless_both_references_and_the_token_match() {
    let mut t = Trace::with_token(TOKEN);
    t.peer(&format_probe("@", "7001", TOKEN)).quiet();
    for (local, remote, token) in
        [("ffff", "7001", TOKEN), ("@", "7002", TOKEN), ("@", "7001", OTHER_TOKEN)]
    {
        t.peer(&format_probe(local, remote, token)).ours(&format_reset(remote, local, token));
    }
    t.peer(&format_probe("ffff", "7001", TOKEN).replace("wide", "sum"));
    t.counted(Counter::DroppedChecksum, 1).told([]);
}

#[test]
fn only_a_reset_with_both_references_and_the_token_ends_a_connection_and_none_is_answered() {
    let mut t = Trace::with_token(TOKEN);
    t.send(&["a"]).ours("LI f0 7001 80 wide / 'a'");
    for (local, remote, token) in [
        ("ffff", "7001", TOKEN),
        ("@", "7002", TOKEN),
        ("@", "7001", OTHER_TOKEN),
        ("@", "7001", "00*8"),
    ] {
        t.peer(&format_reset(local, remote, token)).quiet().told([]);
    }
    t.peer(&format_reset("@", "7001", TOKEN)).is_empty();
    let closed = &t.user().closed[0];
    assert_eq!((closed.cause(), closed.in_doubt()), (Cause::PeerLost, 1));
}

#[test]
fn a_reset_for_an_earlier_probe_does_not_decide_a_close() {
    let mut t = Trace::with_token(TOKEN);
    t.act(|cx, id| cx.close(id)).ours("LI 80 7001 @ 80 wide");
    t.peer(&format_reset("@", "7001", TOKEN)).told([]);
    t.peer("LI c0 @ 7001 wide").told(["closed: closed"]);
}

#[test]
fn resets_are_limited_per_second() {
    let mut t = Trace::new(|config| config.limits.error_replies = 10);
    t.burst((0..50).map(|_| format_probe("0123", "7001", TOKEN)));
    assert!((1..=10).contains(&t.skip()));
}

#[test]
fn a_connection_without_a_token_sends_no_probe_and_takes_no_reset() {
    let mut t = Trace::plain(defaults);
    t.peer(&format_reset("@", "7001", "00*8")).told([]);
    t.within(W).ours("LI 6f 7001 00 sum");
}

#[test]
fn an_odd_token_gives_the_first_numbers() {
    let mut t = Trace::with_token("010203040506070b");
    t.peer("LI 10 @ 80 wide / 'old'").peer("LI f0 @ 80 wide / 'old'").told([]).skip();
    t.peer("LI f0 @ 85 wide / 'a'").ours("LI 6f 7001 06 wide").told(["message a"]);
    t.peer("LI 10 @ 85 wide / 'x'").ours("LI 20 7001 05 wide").told(["expedited x"]);
    t.send(&["b"]).ours("LI f0 7001 85 wide / 'b'");
}
