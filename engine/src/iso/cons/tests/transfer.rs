//! Data and release in classes 0 and 2.

use super::script::{RESET, Script, plain};
use crate::config::Class;
use crate::link::connections::Input;
use crate::{Cause, Reason};

fn accepted(class: &str, cc: &str) -> Script {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send(&format!("LI e1 0000 7001 {class}"));
    script.expect(cc);
    script
}

fn class_0() -> Script {
    accepted("00", "LI d0 7001 @ 00 c0 01 07")
}

fn class_2() -> Script {
    accepted("20", "LI df 7001 @ 20 c0 01 07 c6 01 01")
}

#[test]
fn class_0_closes_with_its_network_connection_and_aborts_by_breaking_it() {
    let mut script = class_0();
    script.user_sends("'a'");
    script.act(|cx, id| cx.close(id));
    script.expect("02 f0 80 / 'a'");
    script.expect_only(Input::Finished);
    assert_eq!(script.causes(), []);
    script.finish();
    assert_eq!(
        (script.causes(), script.acknowledged_and_in_doubt()),
        (vec![Cause::Closed], (1, 0))
    );

    let mut script = class_0();
    script.act(|cx, id| cx.abort(id));
    script.expect_only(RESET);
}

#[test]
fn a_backlog_does_not_turn_the_peers_release_into_a_failure() {
    let mut script = class_0();
    script.network.borrow_mut().capacity = 100;
    script.user_sends("61*120");
    script.finish();
    assert_eq!(
        (script.causes(), script.acknowledged_and_in_doubt()),
        (vec![Cause::PeerClosed], (0, 1))
    );
    script.network.borrow_mut().capacity = 1_000;
    script.wait(1);
    script.expect("02 f0 80 / 61*120");
    script.expect_only(Input::Finished);
    assert_eq!(script.worker.leak(), None);
}

#[test]
fn class_2_keeps_to_its_credit_and_expedited_data_passes_it() {
    let mut script = class_2();
    ["'a'", "'b'"].into_iter().for_each(|message| script.user_sends(message));
    script.expect("04 f0 7001 80 / 'a'");
    script.act(|cx, id| cx.send_expedited(id, b"x").unwrap());
    script.expect("04 10 7001 80 / 'x'");
    script.send("04 20 @ 00");
    script.expect_only(Input::Nothing);
    script.send("04 61 @ 01");
    script.expect("04 f0 7001 81 / 'b'");
}

#[test]
fn class_2_without_flow_control_has_no_aks_and_no_numbers() {
    let mut script = accepted("21", "LI d0 7001 @ 21 c0 01 07 c6 01 00");
    (0..20).for_each(|_| script.send("04 f0 @ 80 / 'a'"));
    script.assert_received(&["'a'"; 20]);
    for _ in 0..20 {
        script.user_sends("'b'");
        script.expect("04 f0 7001 80 / 'b'");
    }
}

#[test]
fn an_error_ends_only_its_own_connection_among_those_multiplexed() {
    for (tpdu, er) in [
        ("04 f0 @ 85 / 'a'", "LI 70 7001 03 c1 05 04 f0 @ 85"),
        ("04 60 @ 00", "LI 70 7001 03 c1 05 04 60 @ 00"),
        ("04 61 @ 09", "LI 70 7001 03 c1 05 04 61 @ 09"),
        ("04 51 @ 00", "LI 70 7001 02 c1 05 04 51 @ 00"),
    ] {
        let mut script = class_2();
        script.send("LI e1 0000 7002 20");
        script.expect("LI df 7002 @b 20 c0 01 07 c6 01 01");
        script.send(tpdu);
        script.expect(er);
        script.expect("04 6f 7001 00");
        script.expect("06 80 7001 @ 85");
        script.send("05 c0 @ 7001 + 04 f0 @b 80 / 'b'");
        script.assert_received(&["'b'"]);
        assert_eq!(script.causes(), [Cause::ProtocolError]);
    }
}

#[test]
fn in_class_2_a_dc_confirms_every_message_and_a_crossing_dr_none() {
    let ends = [
        ("05 c0 @ 7001", Cause::Closed, (1, 0)),
        ("06 80 @ 7001 80", Cause::PeerClosed, (0, 1)),
        ("06 80 @ 7001 00", Cause::PeerAborted(Reason::UNSPECIFIED), (0, 1)),
    ];
    for (tpdu, cause, counts) in ends {
        let mut script = class_2();
        script.user_sends("'a'");
        script.act(|cx, id| cx.close(id));
        script.send("04 f0 @ 80 / 'late'");
        script.send(tpdu);
        script.assert_received(&["'late'"]);
        assert_eq!((script.causes(), script.acknowledged_and_in_doubt()), (vec![cause], counts));
    }
}

#[test]
fn network_connections_past_the_limit_are_turned_away() {
    let mut config = plain(Class::Zero);
    config.tcp.network_connections = 1;
    let mut script = Script::responder(&config);
    script.peer_connects();
    script.expect_only(RESET);
}

#[test]
fn only_a_normal_dr_closes_class_0_and_confirms_what_has_left() {
    for reason in 0..=u8::MAX {
        let (cause, counts) = match reason {
            0 | 128 => (Cause::PeerClosed, (1, 0)),
            _ => (Cause::PeerAborted(Reason::new(reason)), (0, 1)),
        };
        let mut script = class_0();
        script.user_sends("'a'");
        script.send(&format!("06 80 @ 7001 {reason:02x}"));
        assert_eq!((script.causes(), script.acknowledged_and_in_doubt()), (vec![cause], counts));
    }
    let mut script = class_0();
    script.network.borrow_mut().capacity = 11;
    ["'a'", "'b'"].into_iter().for_each(|message| script.user_sends(message));
    script.send("06 80 @ 7001 80");
    assert_eq!(script.acknowledged_and_in_doubt(), (0, 2));
}

#[test]
fn a_dt_does_not_overtake_an_ed_that_the_handler_has_deferred() {
    let mut script = class_2();
    script.worker.with(|user, _| user.defers_expedited = true);
    script.send("04 f0 @ 80 / 'a'");
    script.send("04 10 @ 80 / 'x'");
    script.send("04 f0 @ 81 / 'b'");
    script.act(|cx, id| cx.resume(id));
    script.assert_received(&["'a'"]);
    script.worker.with(|user, _| user.defers_expedited = false);
    script.act(|cx, id| cx.resume(id));
    script.assert_received(&["'a'", "'!x'", "'b'"]);
}

#[test]
fn class_0_offers_half_close_by_its_reference_and_a_shutdown_gets_a_receipt() {
    let mut script = Script::initiator(&plain(Class::Zero));
    script.expect("LI e0 0000 f478 00 c2 01 's' c0 01 07");
    script.send("LI d0 f478 7001 00 c0 01 07 36 03 '4x' 00");
    script.user_sends("'a'");
    script.act(|cx, id| cx.shutdown(id).unwrap());
    script.expect("02 f0 80 / 'a'");
    script.expect("02 f2 00 / 02");
    script.act(|cx, id| assert!(!cx.is_progress_confirmed(id)));
    script.send("02 f2 00 / 08");
    script.act(|cx, id| assert!(cx.is_progress_confirmed(id)));
}
