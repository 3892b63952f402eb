//! The options of one call (RFC 905 6.5.4 and 13.3.4).

use super::trace::{OUR_CR, PEER_ADDRESS, Trace, defaults};
use crate::config::Checksum;
use crate::testing::RecordingHandler;
use crate::{Answer, CallOptions, Connect, ConnectError, Level, Quality, Request, Tsap};

const QUALITY: &str = "89 18 000001 000002 000003 ffffff 000005 000006 000007 000008 86 03 09 07 0a \
                       88 08 000b 000c 000d ffff c5 03 'key'";

fn with_quality() -> CallOptions {
    let levels = |[a, b, c, d]: [u32; 4]| {
        [Level { target: a, acceptable: b }, Level { target: c, acceptable: d }]
    };
    let quality = Quality {
        throughput: Some(levels([1, 2, 3, 0xff_ffff])),
        average_throughput: Some(levels([5, 6, 7, 8])),
        residual_error_rate: Some((Level { target: 9, acceptable: 7 }, 10)),
        transit_delay: Some(levels([11, 12, 13, 0xffff])),
    };
    CallOptions { quality, protection: b"key".into(), ..CallOptions::default() }
}

fn choice(expedited: bool, checksum: bool) -> CallOptions {
    CallOptions { expedited: Some(expedited), checksum: Some(checksum), ..CallOptions::default() }
}

fn call(options: CallOptions) -> Connect {
    Connect::new(PEER_ADDRESS, "echo".parse().unwrap()).options(options).unwrap()
}

impl Trace {
    #[track_caller]
    fn has_options(&mut self, expected: CallOptions) -> &mut Self {
        self.act(|cx, id| assert_eq!(cx.options(id), Some(expected)))
    }
}

/// RFC 905 table 4.
#[test]
fn a_caller_chooses_expedited_data_and_the_checksum_whatever_the_settings() {
    let mut t = Trace::new(defaults);
    t.connect(&call(choice(false, false))).ours(&OUR_CR.replace("c6 01 31", "c6 01 32"));
    t.peer("LI df @ 7001 40 c6 01 03").ours("LI 6f 7001 00");
    t.has_options(CallOptions { priority: Some(0), ..choice(false, false) });

    let mut t =
        Trace::new(|config| (config.iso.expedited, config.iso.checksum) = (false, Checksum::Off));
    t.connect(&call(choice(true, true))).ours(OUR_CR);
}

/// RFC 905 table 4.
#[test]
fn a_responder_chooses_within_what_was_proposed_even_when_it_answers_later() {
    for (proposed, chosen, selected) in [
        ("03", choice(true, false), "03"),
        ("03", choice(false, true), "00 sum"),
        ("00", choice(true, false), "00 sum"),
        ("03", CallOptions::default(), "00 sum"),
    ] {
        let mut t = Trace::new(|config| {
            (config.iso.expedited, config.iso.checksum) = (false, Checksum::Required)
        });
        t.set(|user| user.answer = Some(Answer::later()));
        t.peer(&format!("LI ef 0000 7001 40 c6 01 {proposed} sum"));
        assert_eq!(*t.user().requests[0].options(), choice(proposed == "03", proposed == "00"));
        t.act(|cx, id| cx.answer(id, Answer::accept().options(chosen).unwrap()));
        t.ours(&format!("LI df 7001 @ 40 c0 01 07 c6 01 {selected}"));
    }
}

/// RFC 905 13.3.4 d and j to n.
#[test]
fn quality_protection_and_priority_are_stated_and_read_at_both_ends() {
    let stated = |priority| CallOptions {
        expedited: Some(true),
        checksum: Some(true),
        priority: Some(priority),
        ..with_quality()
    };
    let mut t = Trace::new(defaults);
    t.connect(&call(with_quality()).priority(5));
    t.ours(&OUR_CR.replace("36 03", &format!("87 02 fffa {QUALITY} 36 03")));
    t.peer(&format!("LI df @ 7001 40 87 02 fffc {QUALITY} sum")).ours("LI 6f 7001 00 sum");
    t.has_options(stated(3));

    let mut t = Trace::new(defaults);
    let chosen = CallOptions { priority: Some(2), ..with_quality() };
    t.set(|user| user.answer = Some(Answer::accept().options(chosen).unwrap()));
    t.peer(&format!("LI ef 0000 7001 40 87 02 0000 {QUALITY} sum"));
    t.ours(&format!("LI df 7001 @ 40 c0 01 07 c6 01 01 87 02 fffd {QUALITY} sum"));
    assert_eq!(*t.user().requests[0].options(), stated(u16::MAX));
    t.peer("LI 6f @ 00 sum").has_options(stated(2));
}

/// Accepts three CRs with different priorities, and checks the order in which they send.
#[track_caller]
fn assert_send_order(
    decide: fn(&mut RecordingHandler, &Request) -> Answer,
    states_priority: bool,
    expected_order: [&str; 3],
) {
    let mut t = Trace::new(defaults);
    t.set(|user| user.decide = Some(decide));
    for (name, reference, priority) in
        [("@a", "7001", ""), ("@b", "7002", "87 02 0009"), ("@c", "7003", "87 02 000a")]
    {
        let selected = if states_priority { priority } else { "" };
        t.peer(&format!("LI ef 0000 {reference} 40 {priority} sum"));
        t.ours(&format!("LI df {reference} {name} 40 c0 01 07 c6 01 01 {selected} sum"))
            .peer(&format!("LI 6f {name} 00 sum"));
    }
    let connections = t.user().connected.clone();
    t.context(|cx| connections.iter().for_each(|&id| cx.send(id, b"x").unwrap()));
    for reference in expected_order {
        t.ours(&format!("LI f0 {reference} 80 sum / 'x'"));
    }
}

#[test]
fn the_data_of_the_higher_priority_go_first() {
    assert_send_order(
        |_, request| Answer::accept().options(request.options().clone()).unwrap(),
        true,
        ["7002", "7003", "7001"],
    );
}

/// RFC 905 6.5.4.
#[test]
fn a_caller_gets_no_priority_unless_the_handler_chooses_one() {
    assert_send_order(|_, _| Answer::accept(), false, ["7001", "7002", "7003"]);
}

/// RFC 905 13.3.
#[test]
fn options_that_do_not_fit_a_cr_are_refused_but_a_priority_is_only_left_out() {
    let long = Tsap::new([b't'; 32]).unwrap();
    let full = |data: usize, options| {
        Connect::new(PEER_ADDRESS, long)
            .calling(long)
            .user_data(&[0; 32][..data])
            .unwrap()
            .options(options)
            .unwrap()
    };
    let protected =
        CallOptions { protection: vec![1; 29], priority: Some(1), ..CallOptions::default() };
    let mut t = Trace::new(defaults);
    t.context(|cx| {
        assert_eq!(cx.connect(&full(3, protected.clone())), Err(ConnectError::TooLong(1)))
    });
    t.connect(&full(2, protected));
    t.ours("LI ef 0000 @ 42 c1 20 74*32 c2 20 74*32 c0 01 0a c6 01 31 85 02 0001 f2 04 00003a98 c5 1d 01*29 sum / 0000");

    let mut too_much = with_quality();
    too_much.quality.throughput = None;
    assert_eq!(
        Answer::accept().options(too_much).unwrap_err().setting(),
        "quality.average_throughput"
    );
}

/// RFC 905 13.3.4 b.
#[test]
fn a_cr_without_a_size_means_128_octets() {
    let mut t = Trace::new(|config| config.iso.proposes_size = false);
    t.connect_to_echo().ours(&OUR_CR.replace("c0 01 0a f0 01 0b", ""));
    t.peer("LI df @ 7001 40 sum").ours("LI 6f 7001 00 sum").send(&[&"a".repeat(120)]);
    t.ours("LI f0 7001 00 sum / 61*119").ours("LI f0 7001 81 sum / 61");
}
