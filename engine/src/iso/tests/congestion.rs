//! The windows of NIST 5.1.2.5, and the fast policy.

use super::network::{BACK, NSAPS, clnp};
use super::trace::{PEER, PLAIN_CR, Trace, defaults};
use crate::config::Congestion;

/// NIST 5.1.2.5 b.
#[test]
fn the_sending_window_has_a_local_maximum() {
    let mut t = Trace::plain(|config| config.iso.send_window = 2);
    t.send(&["", "", "", ""]).ours("LI f0 7001 80 sum").ours("LI f0 7001 81 sum");
    t.peer("LI 6f @ 01 sum").ours("LI f0 7001 82 sum");
}

/// NIST 5.1.2.5 a, and the receiver's rules 1, 2 and 4.
#[test]
fn the_nist_receiver_adds_one_credit_every_two_windows_up_to_its_maximum() {
    let mut t = Trace::new(|config| {
        config.iso.congestion = Congestion::Nist;
        config.iso.initial_credit = 2;
        config.iso.max_credit = 4;
    })
    .opened(PLAIN_CR, "LI d2 7001 @ 40 c0 01 07 c6 01 01 sum", "LI 6f @ 00 sum");
    for (number, credit) in "22233333344444444444".chars().enumerate() {
        t.peer(&format!("LI f0 @ {:02x} sum", 0x80 + number));
        t.ours(&format!("LI 6{credit} 7001 {:02x} sum", number + 1));
    }
}

/// NIST 5.1.2.5, the receiver's rules 3 and 4; RFC 994 7.5.6.3.
#[test]
fn the_window_shrinks_by_an_eighth_when_half_the_tpdus_met_congestion() {
    for policy in [Congestion::Nist, Congestion::Fast] {
        let dts = if policy == Congestion::Nist { 16 } else { 8 };
        let grown = if policy == Congestion::Nist { 9 } else { 15 };
        for (marked, credit) in [(dts / 2, 7), (dts / 2 - 1, grown)] {
            let mut t = Trace::end_system(|config| {
                config.iso.congestion = policy;
                config.iso.initial_credit = 8;
            });
            let cr = t.octets(PLAIN_CR);
            let mut answer = t.peer_pdu(&clnp("05 1c", NSAPS, &cr)).take_tpdus(PEER, BACK);
            t.same(&answer, "LI d8 7001 @ 40 c0 01 07 c6 01 01 sum");
            for number in 0..dts {
                let quality = if number < marked { "c8" } else { "c0" };
                let dt = t.octets(&format!("LI f0 @ {:02x} sum", 0x80 + number));
                let pdu = clnp("05 1c", &format!("{NSAPS} c3 01 {quality}"), &dt);
                answer = t.peer_pdu(&pdu).take_tpdus(PEER, BACK);
            }
            t.same(&answer, &format!("LI 6{credit:x} 7001 {dts:02x} sum"));
        }
    }
}

/// NIST 5.1.2.5, the sender's rules 1 to 4.
#[test]
fn the_nist_sender_falls_to_one_on_a_timeout_and_gains_one_per_window() {
    let mut t = Trace::plain(|config| config.iso.congestion = Congestion::Nist);
    assert_eq!(t.send(&[""; 40]).skip(), 15);
    t.after(30).ours("LI f0 7001 80 sum").wait(10);
    for (acknowledged, window) in [(15, 2), (17, 3), (20, 4), (24, 5)] {
        assert_eq!(t.peer(&format!("LI 6f @ {acknowledged:02x} sum")).skip(), window);
    }
}

#[test]
fn the_fast_sender_doubles_its_window_in_each_round_trip() {
    let mut t = Trace::modern(defaults);
    assert_eq!(t.peer("LI 60 @ 00000000 0400 sum").send(&[""; 200]).skip(), 16);
    assert_eq!(t.peer("LI 60 @ 00000010 0400 sum").skip(), 32);
    assert_eq!(t.peer("LI 60 @ 00000030 0400 sum").skip(), 64);
}

/// NIST 5.1.2.5 a.
#[test]
fn the_fast_receiver_doubles_its_credit_up_to_its_maximum() {
    let mut t = Trace::modern(|config| config.iso.max_credit = 100);
    for (numbers, credit) in [(0..15, 30), (15..45, 60), (45..105, 100), (105..205, 100)] {
        t.burst(numbers.clone().map(|number| format!("LI f1 @ 8{number:07x} sum")));
        t.ours(&format!("LI 60 7001 {:08x} {credit:04x} sum", numbers.end));
    }
}
