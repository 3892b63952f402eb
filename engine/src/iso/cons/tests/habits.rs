//! What class 0 peers in the field send, and what no peer should.

use std::io::ErrorKind;

use super::script::{RESET, Script, tpkt};
use crate::iso::tests::notation::literal;
use crate::link::connections::Input;
use crate::{Cause, Config, Reason};

const CR: &str = "11 e0 0000 0001 00 c1 02 0100 c2 02 0102 c0 01 0a";
/// With its TPKT header, this CC has the 22 octets that some clients insist on.
const CC: &str = "11 d0 0001 @ 00 c1 02 0100 c2 02 0102 c0 01 0a";

/// Sends `tpdus` whole, octet by octet, and cut in two at every octet. Each time the
/// entity must answer with `cc` and deliver `messages`.
#[track_caller]
fn however_cut(tpdus: &[&str], cc: &str, messages: &[&str], then: impl Fn(&mut Script)) {
    let tpkts: Vec<_> = tpdus.iter().map(|tpdu| tpkt(&literal(tpdu))).collect();
    let stream = tpkts.concat();
    let halves = (0..stream.len()).map(|at| vec![&stream[..at], &stream[at..]]);
    for pieces in halves.chain([stream.chunks(1).collect()]) {
        let mut script = Script::responder(&Config::default());
        pieces.iter().for_each(|piece| script.send_raw(piece));
        script.expect(cc);
        script.assert_received(messages);
        then(&mut script);
    }
}

fn stays_open(script: &mut Script) {
    script.user_sends("'ok'");
    script.expect("02 f0 80 / 'ok'");
    script.expect_only(Input::Nothing);
}

fn open() -> Script {
    let mut script = Script::responder(&Config::default());
    script.send(CR);
    script.expect(CC);
    script
}

#[test]
fn the_cc_repeats_the_tsaps_and_the_size_whatever_their_order() {
    let reordered = "11 e0 0000 0001 00 c0 01 0a c2 02 0102 c1 02 0100";
    for cr in [CR, reordered] {
        however_cut(&[cr, "02 f0 80 'a'"], CC, &["'a'"], stays_open);
    }
}

#[test]
fn our_cr_has_the_order_that_controllers_want() {
    let mut script = Script::new(&Config::default());
    let tsap = |text: &str| text.parse().unwrap();
    let connect = crate::Connect::new(crate::sim::cons::ConsNetwork::address(1), tsap("0x0102"));
    script.worker.with(|_, cx| cx.connect(&connect.calling(tsap("0x0100")))).unwrap();
    script.wait(1);
    script.peer_accepts();
    script.expect("11 e0 0000 @ 00 c1 02 0100 c2 02 0102 c0 01 0b");
    // A size that is nonsense, and a parameter that the standard does not have.
    script.send("LI d0 @ 0000 00 c0 01 a2 99 01 00");
    script.send("02 f0 80 / 'a'");
    script.assert_received(&["'a'"]);
}

#[test]
fn our_cr_can_go_without_a_size_and_a_cc_of_rdp_has_no_parameters() {
    let mut config = Config::default();
    config.iso.proposes_size = false;
    let mut script = Script::new(&config);
    let connect =
        crate::Connect::new(crate::sim::cons::ConsNetwork::address(1), Default::default());
    script.worker.with(|_, cx| cx.connect(&connect.priority(3))).unwrap();
    script.wait(1);
    script.peer_accepts();
    script.expect("06 e0 0000 @ 00");
    script.send("LI d0 @ 1234 00 02 1f 0800 02000000");
    script.send("02 f0 80 / 'a'");
    script.assert_received(&["'a'"]);
}

#[test]
fn a_call_has_its_own_options_and_priority_on_a_shared_network_connection() {
    let mut script = Script::responder(&Config::default());
    script.send("LI e5 0000 0001 20 c6 01 00");
    script.expect("LI df 0001 @ 20 c0 01 0d c6 01 00");
    let options = crate::CallOptions { priority: Some(u16::MAX), ..Default::default() };
    script.worker.with(|user, _| user.answer = crate::Answer::accept().options(options).ok());
    script.send("LI e5 0000 0002 20 87 02 0000");
    script.expect("LI df 0002 @b 20 c0 01 0d c6 01 01 87 02 0000");
    script.worker.with(|user, cx| {
        let options = user.connected.iter().map(|&id| cx.options(id).unwrap());
        let options: Vec<_> = options.map(|it| (it.expedited, it.priority)).collect();
        assert_eq!(options, [(Some(false), Some(0)), (Some(true), Some(u16::MAX))]);
        user.connected.iter().for_each(|&id| cx.send(id, b"x").unwrap());
    });
    script.wait(1);
    script.expect("LI f0 0002 80 / 'x'");
    script.expect("LI f0 0001 80 / 'x'");
}

#[test]
fn a_dt_may_exceed_the_size_agreed() {
    however_cut(&[CR, "02 f0 80 61*3003"], CC, &["61*3003"], stays_open);
    however_cut(&[CR, "02 f0 00 61*1024", "02 f0 80 62"], CC, &["61*1024 62"], stays_open);
}

#[test]
fn the_longest_tpkt_waits_for_a_slow_reader() {
    let mut script = open();
    script.worker.with(|user, _| user.paused = true);
    (0..3).for_each(|_| script.send("02 f0 80 / 'ab'"));
    (0..3).for_each(|_| script.send("02 f0 80 / 01020304050607*9361 08"));
    script.finish();
    script.worker.with(|user, _| user.paused = false);
    script.act(|cx, id| cx.resume(id));
    script.assert_received(&[["'ab'"; 3], ["01020304050607*9361 08"; 3]].concat());
    assert_eq!(script.causes(), [Cause::PeerClosed]);
}

#[test]
fn empty_dts_without_the_end_mark_mean_nothing() {
    let empty = "02 f0 00";
    let tpdus = [CR, empty, empty, "02 f0 00 'a'", empty, "02 f0 80 'b'", empty];
    however_cut(&tpdus, CC, &["'ab'"], |script| {
        script.finish();
        assert_eq!(script.causes(), [Cause::PeerClosed]);
    });
}

#[test]
fn a_size_that_class_0_does_not_have_is_answered_with_2048() {
    for size in ["c0 01 0d", "c0 01 a2", "99 01 00"] {
        let cr = format!("09 e0 0000 0001 00 {size}");
        however_cut(&[&cr], "09 d0 0001 @ 00 c0 01 0b", &[], stays_open);
    }
}

#[test]
fn a_cookie_in_place_of_parameters_is_passed_over() {
    let cr = "26 e0 0000 0000 00 'Cookie:_mstshash=alice' 0d0a 01 00 0800 0b000000";
    however_cut(&[cr], "09 d0 0000 @ 00 c0 01 0b", &[], stays_open);
}

#[test]
fn a_dr_with_zero_references_closes() {
    however_cut(&[CR, "02 f0 80 'a'", "06 80 0000 0000 00"], CC, &["'a'"], |script| {
        script.expect_only(Input::Finished);
        assert_eq!(script.causes(), [Cause::PeerClosed]);
    });
}

#[test]
fn a_refusal_is_a_dr_and_the_end_of_the_network_connection() {
    let mut script = Script::responder(&Config::default());
    script.send("LI e0 0000 0001 00 c2 02 'no'");
    script.expect("06 80 0001 0000 02");
    script.expect_only(Input::Finished);
}

#[test]
fn an_invalid_tpdu_gets_an_er_and_disturbs_no_other_connection() {
    for (tpdu, cause) in
        [("02 30 00", "02"), ("04 61 0001 00", "02"), (CR, "02"), ("04 f0 80 99 00", "01")]
    {
        let mut script = open();
        let bystander = script.end;
        let id = script.worker.handler().latest;
        script.peer_connects();
        script.send(CR);
        script.next().unwrap();
        script.send(tpdu);
        script.expect(&format!("LI 70 0001 {cause} c1 {:02x} {tpdu}", literal(tpdu).len()));
        script.expect_only(Input::Finished);
        assert_eq!(script.causes(), [Cause::ProtocolError]);
        script.end = bystander;
        script.worker.with(|user, _| user.latest = id);
        stays_open(&mut script);
    }
}

#[test]
fn a_first_tpdu_that_is_no_cr_gets_an_er() {
    for (tpdu, cause) in [("02 f0 80", "02"), ("02 30 00", "02"), ("03 e0 0000", "00")] {
        let mut script = Script::responder(&Config::default());
        script.send(tpdu);
        script.expect(&format!("LI 70 0000 {cause} c1 {:02x} {tpdu}", literal(tpdu).len()));
        script.expect_only(Input::Finished);
    }
}

#[test]
fn an_er_is_never_answered() {
    let mut script = open();
    script.send("04 70 0000 00");
    script.expect_only(RESET);
    assert_eq!(script.causes(), [Cause::ProtocolError]);
}

#[test]
fn what_is_no_tpkt_or_holds_no_tpdu_is_disconnected() {
    for octets in
        ["'GET_/'", "03 00 0000", "03 00 0006 01 f0", "03 00 0007 09 f0 80", "03 00 0007 ff f0 80"]
    {
        let mut script = open();
        script.send_raw(&literal(octets));
        script.expect_only(RESET);
        assert_eq!(script.causes(), [Cause::Network(ErrorKind::InvalidData)]);
    }
}

#[test]
fn an_end_within_a_tpkt_or_a_message_is_no_normal_release() {
    let within_message = Cause::PeerAborted(Reason::NORMAL);
    let within_tpkt = Cause::Network(ErrorKind::UnexpectedEof);
    for (octets, cause) in
        [("03 00 0008 02 f0 00 61", within_message), ("03 00 0008 02", within_tpkt)]
    {
        let mut script = open();
        script.send_raw(&literal(octets));
        script.finish();
        assert_eq!(script.causes(), [cause]);
    }
}
