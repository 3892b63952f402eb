//! CLNP (RFC 994): headers, segments, error reports and the echo function.

use std::time::Duration;

use super::framing::{HEARD, UD};
use super::network::{ALL_ES, BACK, NSAPS, ROUTER, clnp, frame, peer_nsap};
use super::notation::literal;
use super::trace::{OUR_CR, PEER, PLAIN_CC, PLAIN_CR, Trace, US, defaults};
use crate::{Cause, Connect, Counter, DiscardReason, SendError, Tsap};

/// The segment of `whole` from `start` to `end`, in a PDU with this identifier.
fn segment(id: u16, whole: &[u8], start: usize, end: usize) -> Vec<u8> {
    let flags = if end < whole.len() { "fc" } else { "bc" };
    let rest = format!("{NSAPS} {id:04x} {start:04x} {:04x}", 23 + whole.len());
    clnp(&format!("05 {flags}"), &rest, &whole[start..end])
}

/// Our report on `pdu`, which quotes its header and eight more octets.
fn report(pdu: &[u8], reason: &str) -> Vec<u8> {
    let quoted = &pdu[..pdu.len().min(usize::from(pdu[1]) + 8)];
    clnp("1f 01", &format!("{BACK} c3 01 c0 c1 02 {reason}"), quoted)
}

/// The router's report on a PDU of ours.
fn router_report(reason: &str) -> Vec<u8> {
    let rest = format!("03 490001 02 4700 c1 02 {reason} 00");
    frame(US, ROUTER, &clnp("05 01", &rest, &clnp("01 3c", BACK, &[])))
}

/// RFC 994 7.2, 7.3 and 7.5.
#[test]
fn a_connection_belongs_to_an_nsap_and_its_header_leaves_less_room() {
    let mut t = Trace::end_system(defaults);
    t.peer_clnp("LI ef 0000 7001 40 f0 01 40 sum");
    t.ours_clnp(PEER, "LI df 7001 @ 40 f0 01 0b c6 01 01 sum");
    // The same MAC address without the CLNP header is another peer.
    t.peer("LI f0 @ 80 sum / 'no'").counted(Counter::DroppedUnassociated, 1);
    t.peer_clnp("LI f0 @ 80 sum / 'yes'").ours_clnp(PEER, "LI 6f 7001 01 sum");
    t.told(["request", "connected", "message yes"]);

    let mut t = Trace::end_system(defaults);
    t.connect(&Connect::new(peer_nsap(), "echo".parse().unwrap()));
    t.ours_clnp(ALL_ES, &OUR_CR.replace("05d8", "05bf"));
}

/// RFC 994 6.4 and 7.2.5.
#[test]
fn the_lifetime_is_mpl_in_half_seconds_and_one_more_for_each_router() {
    for (millis, hops, lifetime) in [(500, 0, 1), (1_001, 2, 5), (100_000, 200, 255)] {
        let mut t = Trace::end_system(|config| {
            config.lifetimes.packet = Duration::from_millis(millis);
            config.lifetimes.inactivity = Duration::from_secs(300);
            config.network.hops = hops;
        });
        assert_eq!(
            t.context(|cx| cx.send_echo(peer_nsap(), b"").unwrap()).take_pdu(ALL_ES)[3],
            lifetime
        );
    }
}

/// RFC 994 6.9, 6.10, 6.11, 6.19 and 7.9.
#[test]
fn a_pdu_that_is_discarded_is_reported_where_it_asks_and_the_rules_allow() {
    use Counter::{DatagramsReceived, DroppedChecksum, DroppedForeign, DroppedMalformed};
    let ud = Trace::new(defaults).octets(UD);
    for flags in [0x00, 0x20] {
        let with = |lifetime: &str, kind: u8, rest: &str| {
            clnp(&format!("{lifetime} {:02x}", kind | flags), &format!("{NSAPS} {rest}"), &ud)
        };
        let mut damaged = with("05", 0x1c, "");
        damaged[3] ^= 1;
        let mut unchecked = damaged.clone();
        unchecked[7..9].fill(0);
        let elsewhere = clnp(&format!("05 {:02x}", 0x1c | flags), "03 490009 03 490002", &ud);
        for (counter, pdu, reason) in [
            (DroppedChecksum, damaged, "02 00"),
            (DroppedMalformed, with("00", 0x1c, ""), "a0 04"),
            (DroppedMalformed, with("05", 0x1c, "cc 09 00"), "04 12"),
            (DroppedMalformed, with("05", 0x1c, "cc 00 cc 00"), "07 14"),
            (DroppedMalformed, with("05", 0x5c, ""), "04 05"),
            (DroppedMalformed, with("05", 0x9c, "0001 0008 0100"), "04 12"),
            (DroppedMalformed, with("05", 0xdc, "0001 0004 0100"), "04 12"),
            (DroppedMalformed, with("05", 0x1c, "")[..25].to_vec(), "06 06"),
            (DroppedForeign, elsewhere, "80 0a"),
            (DroppedMalformed, with("05", 0x1c, "c5 01 c0"), ""),
            (DroppedMalformed, with("00", 0x1c, "c8 02 0103"), ""),
            (DroppedMalformed, with("00", 0x01, "c1 02 8000"), ""),
            (DroppedForeign, with("05", 0x1d, ""), ""),
            (DatagramsReceived, unchecked, ""),
            (DatagramsReceived, with("05", 0x9c, "0001 0000 0024 cc 02 0000 cd 01 0e"), ""),
        ] {
            let mut t = Trace::end_system(defaults);
            t.peer_pdu(&pdu)
                .counted(counter, 1)
                .counted(DatagramsReceived, (counter == DatagramsReceived).into());
            if flags != 0 && !reason.is_empty() {
                t.sent_pdu(PEER, &report(&pdu, reason));
            }
        }
    }
}

#[test]
fn error_reports_have_a_bounded_rate() {
    let mut t = Trace::end_system(defaults);
    let sent: usize =
        (0..2_000).map(|_| t.peer_pdu(&clnp("00 3c", NSAPS, &[])).count_sent_during(1)).sum();
    assert_eq!(sent, 210);
    t.counted(Counter::ErrorReportsSent, 210).counted(Counter::RepliesSuppressed, 1_790);
}

/// RFC 994 6.8 and 7.4.
#[test]
fn segments_are_reassembled_in_any_order_and_apart_from_another_pdus() {
    let mut t = Trace::end_system(defaults);
    let [one, other] =
        ["'in_three_parts'", "'of_another_one'"].map(|it| t.octets(&UD.replace("'hello'", it)));
    for (id, whole, start, end) in
        [(1, &one, 16, 22), (2, &other, 0, 16), (1, &one, 0, 11), (1, &one, 16, 22)]
    {
        t.peer_pdu(&segment(id, whole, start, end)).told([]);
    }
    t.peer_pdu(&segment(1, &one, 8, 16)).told(["datagram a>b in three parts"]);
    t.peer_pdu(&segment(2, &other, 8, 22)).told(["datagram a>b of another one"]);
    t.wait(5_000).counted(Counter::DroppedUnfinished, 0);
}

/// RFC 994 6.8 and 6.9 h.
#[test]
fn an_unfinished_pdu_is_dropped_with_its_lifetime_or_when_its_segments_disagree() {
    let mut t = Trace::end_system(defaults);
    let ud = t.octets(UD);
    let first = segment(1, &ud, 0, 8);
    t.peer_pdu(&first)
        .peer_pdu(&segment(2, &ud, 8, 13))
        .after(2_500)
        .sent_pdu(PEER, &report(&first, "a1 04"));
    t.peer_pdu(&segment(1, &ud, 8, 13)).told([]).counted(Counter::DroppedUnfinished, 2);
    t.peer_pdu(&first).told([HEARD]);

    let contradiction = segment(1, &[7; 13], 0, 8);
    t.peer_pdu(&first).peer_pdu(&contradiction).sent_pdu(PEER, &report(&contradiction, "c0 00"));
    t.peer_pdu(&segment(1, &ud, 8, 13)).told([]);
}

/// RFC 994 6.1 and 6.7.
#[test]
fn a_long_pdu_may_be_segmented_and_one_too_long_for_a_frame_is() {
    let mut t = Trace::end_system(defaults);
    let none = Tsap::default();
    let mut ids = Vec::new();
    // The last would end in a segment of fewer than eight octets, if all others were full.
    for (len, ends) in
        [(1_461, &[1_471][..]), (1_462, &[1_464, 1_472]), (2_926, &[1_464, 2_928, 2_936])]
    {
        t.context(|cx| cx.send_datagram(peer_nsap(), none, none, &vec![7; len]).unwrap());
        let whole = t.octets(&format!("LI 40 c1 00 c2 00 sum / 07*{len}"));
        for (&start, &end) in [0].iter().chain(ends).zip(ends) {
            let pdu = t.take_pdu(ALL_ES);
            ids.extend((start == 0).then(|| u16::from_be_bytes([pdu[17], pdu[18]])));
            let rest = format!(
                "{BACK} {:04x} {start:04x} {:04x} c3 01 c0",
                ids[ids.len() - 1],
                26 + whole.len()
            );
            assert_eq!(
                pdu,
                clnp(if end < whole.len() { "1f fc" } else { "1f bc" }, &rest, &whole[start..end])
            );
        }
    }
    assert!(ids[0] != ids[1] && ids[1] != ids[2] && ids[0] != ids[2]);
    t.context(|cx| {
        let too_long = cx.send_datagram(peer_nsap(), none, none, &[7; 64_503]);
        assert_eq!(too_long, Err(SendError::TooLong { limit: 64_502 }));
    });
}

/// RFC 994 6.10.3.
#[test]
fn an_error_report_ends_a_call_unless_its_cause_may_pass() {
    let mut t = Trace::end_system(defaults);
    t.connect(&Connect::new(peer_nsap(), "echo".parse().unwrap())).skip();
    t.arrive(router_report("03"))
        .told(["47.00 discarded for 49.0002: congestion"])
        .after(20)
        .skip();
    t.arrive(router_report("81")).counted(Counter::ErrorReportsReceived, 2);
    assert_eq!(t.count_sent_during(100), 0);
    assert_eq!(t.user().causes(), [Cause::Unreachable(DiscardReason::new(0x81))]);
    assert!(
        t.user().closed[0].to_string().ends_with("cannot deliver to the peer: destination unknown")
    );
}

#[test]
fn an_error_report_only_explains_the_end_of_an_open_connection() {
    for (is_heard_again, cause) in
        [(true, Cause::TimedOut), (false, Cause::Unreachable(DiscardReason::new(0xa0)))]
    {
        let mut t = Trace::end_system(defaults);
        t.peer_clnp(PLAIN_CR)
            .ours_clnp(PEER, PLAIN_CC)
            .peer_clnp("LI 6f @ 00 sum")
            .send(&["a"])
            .skip();
        t.wait(1).arrive(router_report("a0")).count_sent_during(1_000);
        if is_heard_again {
            t.peer_clnp("LI 6f @ 00 sum");
        }
        assert_eq!(t.user().causes(), []);
        t.count_sent_during(6_000);
        assert_eq!(t.user().causes(), [cause]);
    }
}

/// RFC 1575.
#[test]
fn an_echo_request_comes_back_whole_in_its_reply() {
    let mut t = Trace::end_system(defaults);
    let request = clnp("05 1e", NSAPS, b"ping");
    t.peer_pdu(&request)
        .sent_pdu(PEER, &clnp("1f 3f", &format!("{BACK} c3 01 c0"), &request))
        .told([]);

    let ours = clnp("1f 3e", &format!("{BACK} c3 01 c0"), &literal("'pong'"));
    t.context(|cx| cx.send_echo(peer_nsap(), b"pong").unwrap()).sent_pdu(ALL_ES, &ours);
    t.peer_pdu(&clnp("05 1f", NSAPS, &ours)).told(["echo from 49.0002: pong"]);
}
