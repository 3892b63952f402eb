//! A peer with the defaults, the timers and the faults of 4.4BSD.

use super::network::{ALL_ES, ALL_IS, HELLO, NSAPS, clnp, es_is, frame, peer_nsap};
use super::trace::{OUR_CR, PEER, Trace, US};
use crate::config::Profile;
use crate::{Cause, Config, Connect, Counter};

/// Credit 2, extended format, size 1024, an acknowledgement time of 5 s, and the checksum first.
const CR: &str =
    "LI e2 0000 0001 42 sum c1 02 0400 c2 04 'echo' c0 01 0a 85 02 1388 c6 01 01 c4 01 01 c7 01 00";
const CC: &str = "LI d2 @ 0001 42 sum c0 01 0a 85 02 1388 c6 01 01";
const OUR_CC: &str = "LI df 0001 @ 42 c1 02 0400 c2 04 'echo' c0 01 0a c6 01 01 sum";
const OUR_AK: &str = "LI 60 0001 00000000 000f sum";

/// BSD's header has a lifetime of 15 s, permits segmentation and asks for error reports.
fn header(flags: &str, offset: usize, whole: usize, data: &[u8]) -> Vec<u8> {
    let rest = format!("{NSAPS} 0000 {offset:04x} {:04x} c3 01 d4", 26 + whole);
    clnp(&format!("1e {flags}"), &rest, data)
}

impl Trace {
    #[track_caller]
    fn bsd(&mut self, to: &str, tpdus: &str) -> &mut Self {
        let tpdus = self.octets(tpdus);
        self.arrive(frame(to, PEER, &header("bc", 0, tpdus.len(), &tpdus)))
    }

    /// An entity with the default linger, which BSD has called.
    fn called_by_bsd() -> Self {
        let mut t = Self::end_system(|config| config.iso = Config::default().iso);
        t.bsd(US, CR).ours_clnp(PEER, OUR_CC).wait(10).bsd(US, "LI 60 @ 00000000 0002 sum");
        t.told(["request", "connected"]);
        t
    }

    fn call_bsd(&mut self) -> &mut Self {
        self.connect(&Connect::new(peer_nsap(), "echo".parse().unwrap()))
    }
}

#[test]
fn a_host_without_routes_calls_all_end_systems_and_is_answered() {
    let mut t = Trace::end_system(|_| {});
    t.bsd(ALL_ES, CR).sent_pdu(PEER, &es_is(HELLO)).ours_clnp(PEER, OUR_CC);
    t.bsd(US, "LI 60 @ 00000000 0002 sum").told(["request", "connected"]);
}

#[test]
fn a_call_to_a_host_without_routes_takes_its_cc_from_all_end_systems() {
    let mut t = Trace::end_system(|_| {});
    t.call_bsd().ours_clnp(ALL_ES, &OUR_CR.replace("05d8", "05bf"));
    t.peer_pdu(&es_is(["00 02 0078", "01 03 490002"])).bsd(ALL_ES, CC);
    t.sent_pdu(PEER, &es_is(HELLO)).ours_clnp(PEER, OUR_AK).told(["connected"]);
}

/// RFC 905 6.7.5.
#[test]
fn a_close_gives_a_foreign_program_time_to_read_what_was_acknowledged() {
    let closing = || {
        let mut t = Trace::called_by_bsd();
        t.send(&["tail"]).ours_clnp(PEER, "LI f0 0001 80000000 sum / 'tail'");
        t.act(|cx, id| cx.close(id)).wait(1).bsd(US, "LI 60 @ 00000001 0002 sum");
        t
    };
    let mut t = closing();
    t.after(1_000).ours_clnp(PEER, "LI 80 0001 @ 80 sum").bsd(US, "LI c0 @ 0001 sum");
    assert!(t.user().closed[0].is_clean());

    // A stop cuts the wait short, and the close is still a normal one.
    let mut t = closing();
    t.stop_within(100).after(100).ours_clnp(PEER, "LI 80 0001 @ 80 sum");
    assert!(t.user().closed[0].is_clean());
}

#[test]
fn a_close_does_not_wait_for_a_tp4x_peer_or_when_nothing_was_sent() {
    Trace::called_by_bsd().act(|cx, id| cx.close(id)).ours_clnp(PEER, "LI 80 0001 @ 80 sum");
    let mut t = Trace::new(|config| config.iso = Config::default().iso).opened(
        "LI ef 0000 7001 40 34 02 '4x' sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 01 34 02 '4x' sum",
        "LI 6f @ 00 sum",
    );
    t.send(&["a"]).skip();
    t.act(|cx, id| cx.close(id)).peer("LI 6f @ 01 sum").ours("LI 80 7001 @ 80 sum");
}

/// RFC 905 12.2.3.7 and 12.2.3.8.2.
#[test]
fn a_window_reopened_without_its_subsequence_counts_once_it_cannot_be_an_old_ak() {
    const CLOSED: &str = "LI 60 @ 00000000 0000 sum 8a 02 0200";
    const CONFIRMED: &str = "LI 60 0001 00000000 000f 8c 08 00000000 0000 0004 sum";
    let mut t = Trace::called_by_bsd();
    t.bsd(US, CLOSED).send(&["more"]).wait(499);
    // From a correct peer this could have been sent before the other.
    t.bsd(US, "LI 60 @ 00000000 0004 sum").after(1).ours_clnp(PEER, OUR_AK);
    t.bsd(US, "LI 60 @ 00000000 0004 sum 8c 08 00000000 0000 000f");
    t.ours_clnp(PEER, &format!("{CONFIRMED} + LI f0 0001 80000000 sum / 'more'"));

    // A correct peer answers that its window is still closed, and nothing is sent.
    let mut t = Trace::called_by_bsd();
    t.bsd(US, CLOSED).send(&["more"]).wait(499).bsd(US, "LI 60 @ 00000000 0004 sum");
    t.after(1).ours_clnp(PEER, OUR_AK).bsd(US, &format!("{CLOSED} 8c 08 00000000 0000 000f"));
    t.wait(2_000);
}

/// NIST 5.1.2.1 n and o.
#[test]
fn only_the_nist_profile_outlasts_a_lost_cc_that_is_repeated_after_ten_seconds() {
    let mut t = Trace::end_system(|_| {});
    t.call_bsd().count_sent_during(10_000);
    assert_eq!(t.user().causes(), [Cause::NoAnswer]);

    let mut t = Trace::new(|config| {
        *config = Config { limits: config.limits.clone(), ..Config::with_profile(Profile::Nist) };
        config.network.nsap = Some("490001".parse().unwrap());
    });
    t.call_bsd().take_pdu(ALL_IS);
    let cr = t.take_pdu(ALL_ES).split_off(26);
    t.same(&cr, "LI ef 0000 @ 42 c2 04 'echo' c0 01 0a f0 01 08 c6 01 01 f2 04 0002bf20 sum");
    t.count_sent_during(10_000);
    t.bsd(US, CC).told(["connected"]).send(&["slow"]).skip();
    // An AK that is held back for all of BSD's 5 s causes no retransmission.
    t.wait(5_000).bsd(US, "LI 60 @ 00000001 0002 sum");
    t.counted(Counter::DataSent, 1).counted(Counter::MessagesAcknowledged, 1);
}

/// RFC 994 6.8 and 6.10.
#[test]
fn a_dt_in_segments_is_delivered_and_one_that_stays_unfinished_is_reported() {
    let mut t = Trace::called_by_bsd();
    let dt = t.octets("LI f0 @ 80000000 sum / 61*1000");
    let first = header("fc", 0, dt.len(), &dt[..568]);
    t.peer_pdu(&first).peer_pdu(&header("bc", 568, dt.len(), &dt[568..]));
    t.ours_clnp(PEER, "LI 60 0001 00000001 000f sum");
    assert_eq!(t.user().messages, [[b'a'; 1_000]]);

    let mut t = Trace::end_system(|_| {});
    let report = t.peer_pdu(&first).after(15_000).take_pdu(PEER);
    assert_eq!(
        (report[4], &report[20..24], &report[24..]),
        (1, &[0xc1, 2, 0xa1, 4][..], &first[..34])
    );
}
