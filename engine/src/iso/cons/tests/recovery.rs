//! Reassignment, resynchronization and splitting.

use std::time::Duration;

use std::io::ErrorKind;

use super::script::{PEER, Script, plain};
use crate::config::Class;
use crate::link::connections::Input;
use crate::{Cause, Config, Counter};

pub(super) fn initiator_3() -> Script {
    let mut script = Script::initiator(&plain(Class::Three));
    script.expect(
        "LI ef 0000 @ 30 c2 01 's' c0 01 07 f0 01 01 c6 01 01 8b 02 000a 36 03 '4x' 00 \
                   35 0a '4x' 0080 00000fa0 0000",
    );
    script.send("LI d4 @ 7001 30");
    script.expect("04 6f 7001 00");
    script
}

pub(super) fn responder_3(parameters: &str) -> Script {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send(&format!("LI e4 0000 7001 30 {parameters}"));
    script.expect("LI df 7001 @ 30 c0 01 07 c6 01 01");
    script.send("04 64 @ 00");
    script
}

#[test]
fn an_initiator_reassigns_and_goes_on_from_the_peers_rj() {
    let mut script = initiator_3();
    ["'a'", "'b'"].into_iter().for_each(|message| script.user_sends(message));
    script.act(|cx, id| cx.send_expedited(id, b"x").unwrap());
    script.disconnect();
    script.peer_accepts();
    script.expect("04 10 7001 80 / 'x'");
    script.expect("04 5f 7001 00");
    script.expect_only(Input::Nothing);
    script.send("04 20 @ 00 + 04 54 @ 01");
    script.expect("04 f0 7001 81 / 'b'");
    script.expect_only(Input::Nothing);
}

#[test]
fn a_responder_is_silent_until_the_rj_and_delivers_nothing_twice() {
    let mut script = responder_3("");
    script.send("04 f0 @ 80 / 'a'");
    script.send("04 10 @ 80 / 'x'");
    script.user_sends("'r'");
    script.disconnect();
    script.peer_connects();
    script.expect_only(Input::Nothing);
    script.send("04 10 @ 80 / 'x'");
    script.expect("04 5f 7001 01");
    script.expect("04 20 7001 00");
    script.send("04 54 @ 00");
    script.expect("04 f0 7001 80 / 'r'");
    script.send("04 f0 @ 80 / 'a'");
    script.send("04 f0 @ 81 / 'b'");
    script.assert_received(&["'a'", "'!x'", "'b'"]);
}

#[test]
fn a_responder_follows_its_initiator_before_it_has_heard_of_the_failure() {
    let mut script = responder_3("");
    script.peer_connects();
    script.send("04 54 @ 00");
    script.expect("04 5f 7001 00");
}

#[test]
fn class_1_has_short_dts_and_aks_without_credit() {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send("LI e0 0000 7001 10");
    script.expect("LI d0 7001 @ 10 c0 01 07 c6 01 01");
    script.send("02 f0 80 / 'a'");
    script.expect("04 6f 7001 01");
    script.user_sends("'r'");
    script.disconnect();
    script.peer_connects();
    script.send("04 5f @ 00");
    script.expect("04 5f 7001 01");
    script.expect("02 f0 80 / 'r'");
}

/// The programs at one IP address choose their references independently.
#[test]
fn a_cr_on_another_network_connection_never_joins_the_first_ones_connection() {
    for (class, checksum) in [("10", ""), ("30", ""), ("40", "sum")] {
        for first_has_failed in [false, true] {
            let mut script = Script::responder(&plain(Class::Zero));
            let cr = format!("LI ef 0000 7001 {class} {checksum}");
            script.send(&cr);
            let first = script.next().unwrap();
            if first_has_failed {
                script.disconnect();
            }
            script.peer_connects();
            script.send(&cr);
            let second = script.next().unwrap();
            assert_eq!((first[1] >> 4, second[1] >> 4), (0xd, 0xd), "both are CCs");
            assert_ne!(first[4..6], second[4..6], "class {class}: the references must differ");
            assert_eq!(script.worker.handler().requests.len(), 2);
        }
    }
}

#[test]
fn a_dr_is_repeated_on_a_new_network_connection() {
    let mut script = initiator_3();
    script.act(|cx, id| cx.close(id));
    script.disconnect();
    script.peer_accepts();
    script.expect("04 6f 7001 00");
    script.expect("06 80 7001 @ 80");
    script.send("05 c0 @ 7001");
    assert_eq!(script.causes(), [Cause::Closed]);
}

#[test]
fn classes_0_and_2_end_with_their_network_connection() {
    for class in ["00", "20"] {
        let mut script = Script::responder(&plain(Class::Zero));
        script.send(&format!("LI e1 0000 7001 {class}"));
        script.user_sends("'a'");
        script.disconnect();
        assert_eq!(script.causes(), [Cause::Network(ErrorKind::ConnectionReset)]);
        assert_eq!(script.acknowledged_and_in_doubt(), (0, 1));
    }
}

#[test]
fn class_4_recombines_what_comes_on_several_network_connections() {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send("LI e4 0000 7001 40 c6 01 02 sum");
    script.expect("LI df 7001 @ 40 c0 01 07 c6 01 02");
    script.send("04 64 @ 00");
    script.send("04 f0 @ 81 / 'b'");
    script.peer_connects();
    script.send("04 f0 @ 80 / 'a'");
    script.assert_received(&["'a'", "'b'"]);
}

#[test]
fn class_4_splits_over_as_many_network_connections_as_are_set() {
    let mut script = Script::initiator(&plain(Class::Four));
    let cr = script.next().unwrap();
    script.send(&format!("LI df {:02x}{:02x} 7001 40 sum", cr[4], cr[5]));
    script.wait(10);
    (0..4).for_each(|_| script.user_sends("'a'"));
    let has_dt = |script: &mut Script| {
        std::iter::from_fn(|| script.next().ok()).any(|tpdu| tpdu.ends_with(b"a"))
    };
    assert!(has_dt(&mut script));
    script.peer_accepts();
    assert!(has_dt(&mut script));
}

fn responder_1(config: &Config) -> Script {
    let mut script = Script::responder(config);
    script.send("LI e0 0000 7001 10");
    script.expect("LI d0 7001 @ 10 c0 01 07 c6 01 01");
    script.send("04 6f @ 00");
    script
}

#[test]
fn a_class_1_dt_ahead_of_sequence_is_a_protocol_error() {
    let mut script = responder_1(&plain(Class::Zero));
    script.send("02 f0 80 / 'a'");
    script.send("02 f0 82 / 'c'");
    script.assert_received(&["'a'"]);
    assert_eq!(script.causes(), [Cause::ProtocolError]);
}

#[test]
fn a_late_class_1_dt_on_the_old_network_connection_is_no_protocol_error() {
    let mut script = responder_1(&plain(Class::Zero));
    let old = script.end;
    script.peer_connects();
    script.send("04 5f @ 00");
    script.expect("04 5f 7001 00");
    script.end = old;
    script.send("02 f0 80 / 'a'");
    script.expect_only(Input::Nothing);
    assert_eq!(script.worker.counters()[Counter::ProtocolErrors], 0);
}

#[test]
fn class_1_without_memory_discards_dts_to_reach_an_ea_and_then_rejects_them() {
    let mut config = plain(Class::Zero);
    config.limits.memory = 1 << 20;
    config.limits.message = 1 << 10;
    let mut script = responder_1(&config);
    script.worker.with(|user, _| user.paused = true);
    (0..20).for_each(|number| script.send(&format!("02 f0 {:02x} / 'a'", 0x80 + number)));
    script.send("04 20 @ 00");
    script.act(|cx, id| cx.send_expedited(id, b"x").unwrap());
    script.act(|cx, id| assert_eq!(cx.send_expedited(id, b"y"), Ok(())));
    script.worker.with(|user, _| user.paused = false);
    script.act(|cx, id| cx.resume(id));
    let taken = script.worker.handler().messages.len();
    let last = std::iter::from_fn(|| script.next().ok()).last().unwrap();
    assert!(taken < 20 && last == [4, 0x5f, 0x70, 1, taken as u8], "{taken}: {last:02x?}");
    (taken..20).for_each(|number| script.send(&format!("02 f0 {:02x} / 'a'", 0x80 + number)));
    assert_eq!((script.worker.handler().messages.len(), script.causes()), (20, vec![]));
}

#[test]
fn a_cr_repeated_after_a_reset_gets_the_cc_again_or_only_a_refusal() {
    for aborts in [false, true] {
        let mut script = Script::responder(&plain(Class::Zero));
        script.send("LI e0 0000 7001 30");
        let cc = script.next().unwrap();
        script.reset();
        if aborts {
            script.act(|cx, id| cx.abort(id));
        }
        script.send("LI e0 0000 7001 30");
        let refusal = vec![6, 0x80, 0x70, 1, 0, 0, 0];
        assert_eq!(script.next(), Ok(if aborts { refusal } else { cc }));
        script.expect_only(Input::Nothing);
    }
}

/// A class 4 initiator that is open, and has been given one network connection.
fn initiator_4(splitting: usize) -> Script {
    let mut config = plain(Class::Four);
    config.tcp.splitting = splitting;
    let mut script = Script::initiator(&config);
    script.expect(
        "LI ef 0000 @ 40 c2 01 's' c0 01 07 f0 01 01 c6 01 21 85 02 0001 f2 04 00003a98 \
         36 03 '4x' 00 35 0a '4x' 0080 00000fa0 check sum",
    );
    script.send("LI df @ 7001 40 sum");
    script
}

#[test]
fn class_4_neither_retransmits_nor_gives_up_while_its_peer_is_heard() {
    let mut script = initiator_4(1);
    script.user_sends("'a'");
    for _ in 0..100 {
        script.wait(300);
        script.send("LI 6f @ 00 sum");
    }
    assert_eq!((script.worker.counters()[Counter::Retransmissions], script.causes()), (0, vec![]));
    script.wait(6_000);
    assert!(script.worker.counters()[Counter::Retransmissions] > 0);
    assert_eq!(script.causes(), [Cause::TimedOut]);
}

/// The client's connections come from different ports. Only the second has tp4x's extensions.
#[test]
fn class_4_extends_its_inactivity_time_by_a_minute_while_tp4x_is_heard_on_another_connection() {
    let mut config = plain(Class::Zero);
    config.tcp.release = Duration::from_secs(600);
    let mut script = Script::responder(&config);
    let calls = [("7001", ""), ("7002", "35 08 '4x' 0080 00000fa0"), ("7003", "")];
    let [.., ak] = calls.map(|(source, extensions)| {
        script.peer_connects();
        script.send(&format!("LI e4 0000 {source} 40 c6 01 02 {extensions} sum"));
        let cc = script.next().unwrap();
        let ak = format!("04 64 {:02x}{:02x} 00", cc[4], cc[5]);
        script.send(&ak);
        ak
    });
    for second in 1..=76 {
        script.wait(999);
        script.send(&ak);
        let ended = usize::from(second > 15) + usize::from(second > 75);
        assert_eq!(script.causes(), vec![Cause::Inactive; ended], "after {second} s");
    }
}

#[test]
fn class_4_backs_off_from_a_second_network_connection_that_keeps_failing() {
    let mut script = initiator_4(2);
    let mut attempts = 0;
    for _ in 0..10_000 {
        script.wait(1);
        script.send("LI 6f @ 00 sum");
        let mut network = script.network.borrow_mut();
        if let Some(end) = network.accept(PEER) {
            network.release(end);
            attempts += 1;
        }
    }
    assert!((5..=16).contains(&attempts), "{attempts}");
}
