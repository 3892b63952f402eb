//! What a CR proposes and a CC selects.

use super::errors::rejects;
use super::trace::{OUR_CR, PLAIN_CC, Trace, defaults};
use crate::Counter;
use crate::config::Checksum;

const FAILED: &str = "closed: refused by the peer: no class or option in common";

/// The CC that the default settings give to a CR with these `parameters`.
#[track_caller]
fn selects(parameters: &str, selected: &str) {
    let mut t = Trace::new(defaults);
    t.peer(&format!("LI ef 0000 7001 40 {parameters} sum"));
    t.ours(&format!("LI df 7001 @ 40 {selected} sum"));
}

fn calling_without_checksum() -> Trace {
    let mut t = Trace::new(|config| config.iso.checksum = Checksum::Off);
    t.connect_to_echo().ours(&OUR_CR.replace("c6 01 31", "c6 01 33"));
    t
}

/// NIST 5.1.2.1 a, d, m, n and o.
#[test]
fn our_cr_proposes_what_nist_asks_for() {
    Trace::new(defaults).connect_to_echo().ours(OUR_CR);
}

/// RFC 905 table 4; NIST 5.1.2.1 a.
#[test]
fn either_format_is_accepted_from_either_side() {
    Trace::connecting().peer("LI df @ 7001 42 sum").ours("LI 60 7001 00000000 000f sum");
    Trace::connecting().peer("LI df @ 7001 40 sum").ours("LI 6f 7001 00 sum");
    let extended = "LI ef 0000 7001 42 sum";
    Trace::new(defaults).peer(extended).ours("LI df 7001 @ 42 c0 01 07 c6 01 01 sum");
    Trace::new(|config| config.iso.extended_format = false).peer(extended).ours(PLAIN_CC);
}

/// RFC 905 13.3.4 b and 14.6 d.
#[test]
fn every_tpdu_size_is_selected_up_to_what_a_frame_holds() {
    for power in 7..=13 {
        let mut t = Trace::with_mtu(9000, defaults);
        t.peer(&format!("LI ef 0000 7001 40 c0 01 {power:02x} sum"));
        t.ours(&format!("LI df 7001 @ 40 c0 01 {power:02x} c6 01 01 sum"));
    }
    selects("c0 01 0d", "c0 01 0a c6 01 01");
    let mut t = Trace::new(|config| config.iso.max_tpdu = Some(700));
    t.peer("LI ef 0000 7001 40 c0 01 0d sum").ours("LI df 7001 @ 40 c0 01 09 c6 01 01 sum");
}

/// NIST 5.1.2.1 n.
#[test]
fn the_preferred_size_wins_over_the_older_parameter() {
    selects("c0 01 0a f0 01 0b", "f0 01 0b c6 01 01");
    selects("f0 04 ffffffff c0 01 07", "f0 01 0b c6 01 01");
    selects("f0 02 0003", "f0 01 03 c6 01 01");
    let mut t = Trace::connecting();
    t.peer("LI df @ 7001 40 f0 01 0b sum").ours("LI 6f 7001 00 sum").send(&[&"a".repeat(1400)]);
    t.ours("LI f0 7001 00 sum / 61*1399").ours("LI f0 7001 81 sum / 61");
}

/// RFC 905 6.17.3; NIST 5.1.2.1 c.
#[test]
fn non_use_of_the_checksum_is_proposed_and_accepted() {
    let cr = "LI ef 0000 7001 40 c6 01 02 sum";
    let mut t = Trace::new(defaults).opened(cr, "LI df 7001 @ 40 c0 01 07 c6 01 02", "04 6f @ 00");
    t.peer("04 f0 @ 80 / 'a'").ours("04 6f 7001 01").told(["message a"]);

    let mut t = calling_without_checksum();
    t.peer("LI df @ 7001 40 c6 01 02").ours("04 6f 7001 00");
}

/// RFC 905 table 4.
#[test]
fn the_responder_can_insist_on_the_checksum() {
    let mut t = Trace::new(|config| config.iso.checksum = Checksum::Required);
    t.peer("LI ef 0000 7001 40 c6 01 03 sum").ours(PLAIN_CC);

    let mut t = calling_without_checksum();
    t.peer("LI df @ 7001 40 c6 01 00").counted(Counter::DroppedChecksum, 1);
    t.peer("LI df @ 7001 40 c6 01 00 sum").ours("LI 6f 7001 00 sum");
}

/// RFC 905 6.17.3: the checksum is dropped only once both ends have agreed, not when one has
/// proposed it.
#[test]
fn answers_to_a_bad_cc_have_the_checksum_although_we_proposed_none() {
    let mut t = calling_without_checksum();
    t.peer("LI df @ 7001 40 c0 01 0d sum").ours("LI 80 7001 @ 82 sum");
    rejects(&mut calling_without_checksum(), "LI df @ 7001 40 99 00 sum", "01");
}

/// RFC 905 6.17.3: a damaged CC is no protocol error, whatever we proposed.
#[test]
fn a_damaged_cc_is_discarded_although_we_proposed_no_checksum() {
    let mut t = calling_without_checksum();
    let cc = t.frame("LI df @ 7001 40 c6 01 00 sum");
    // The first parameter's length now hides the checksum, or runs past the header.
    for len in [0x05, 0x41] {
        let mut damaged = cc.clone();
        damaged[26] = len;
        t.arrive(damaged).told([]);
    }
    t.arrive(cc).ours("LI 6f 7001 00 sum").told(["connected"]);
}

/// RFC 905 6.5.4, table 3.
#[test]
fn a_lower_class_is_refused_on_a_connectionless_network() {
    for class in 0..4 {
        let mut t = Trace::new(defaults);
        t.peer(&format!("LI e0 0000 7001 {class}0")).ours("LI 80 7001 0000 82").told([]);
    }
    selects("c7 02 20 00", "c0 01 07 c6 01 01");
}

/// RFC 905 6.5.4, tables 3 and 4.
#[test]
fn a_cc_that_selects_more_than_was_proposed_is_disconnected() {
    for selection in ["20", "40 c0 01 0b", "40 f0 01 0c", "40 c6 01 02"] {
        let mut t = Trace::connecting();
        t.peer(&format!("LI df @ 7001 {selection} sum")).ours("LI 80 7001 @ 82 sum").told([FAILED]);
    }
    let mut t = Trace::new(|config| config.iso.extended_format = false);
    t.connect_to_echo().ours(&OUR_CR.replace("@ 42", "@ 40"));
    t.peer("LI df @ 7001 42 sum").ours("LI 80 7001 @ 82 sum").told([FAILED]);
}

/// NIST 5.1.2.1 b and e.
#[test]
fn protection_and_quality_of_service_need_no_answer() {
    let parameters = "c5 03 010203 89 0c 01*12 86 03 010203 87 02 0001 88 08 01*8";
    selects(parameters, "c0 01 07 c6 01 01");
    Trace::connecting()
        .peer(&format!("LI df @ 7001 40 {parameters} sum"))
        .ours("LI 6f 7001 00 sum");
}

/// RFC 905 13.2.3; NIST 5.1.2.1 h.
#[test]
fn an_unknown_parameter_is_ignored_in_a_cr_and_an_error_in_a_cc() {
    selects("99 02 0102 08 00 34 02 'zz'", "c0 01 07 c6 01 01");
    rejects(&mut Trace::connecting(), "LI df @ 7001 40 99 00 sum", "01");
}

/// RFC 905 13.2.3.
#[test]
fn the_later_of_two_equal_parameters_counts() {
    selects("c0 01 09 c6 01 01 c0 01 08 c6 01 00", "c0 01 08 c6 01 00");
}

/// NIST 5.1.2.1 k and 5.1.2.2.
#[test]
fn invalid_values_in_a_cr_get_the_actions_that_nist_lists() {
    let cr = |parameter| format!("LI ef 0000 7001 40 {parameter} sum");
    Trace::new(defaults).peer(&cr("c2 21 61*33")).ours("LI 80 7001 0000 03 sum");
    selects("c0 01 a2", "c0 01 07 c6 01 01");
    selects("c4 01 09", "c0 01 07 c6 01 01");
    Trace::new(defaults).peer(&cr("c7 01 50")).ours("LI 80 7001 0000 85 sum");
    let mut t = Trace::new(defaults);
    t.peer("LI ef 0000 7001 40 c3 02 0102").peer("LI ef 0000 7001 40");
    t.counted(Counter::DroppedChecksum, 2).told([]);
}

/// NIST 5.1.2.1 l.
#[test]
fn unknown_and_inapplicable_option_bits_are_ignored() {
    selects("c6 01 cd", "c0 01 07 c6 01 01");
    Trace::connecting().peer("LI df @ 7001 40 c6 01 cd sum").ours("LI 6f 7001 00 sum");
}

/// NIST 5.1.2.1 d.
#[test]
fn the_acknowledgement_time_is_stated_rounded_up_when_aks_may_be_delayed() {
    let mut t = Trace::new(|config| {
        config.lifetimes.acknowledgement = std::time::Duration::from_micros(2_100);
    });
    t.peer("LI ef 0000 7001 40 c6 01 20 sum");
    t.ours("LI df 7001 @ 40 c0 01 07 c6 01 20 85 02 0003 sum");
    selects("c6 01 00", "c0 01 07 c6 01 00");
}

/// NIST 5.1.2.1 o.
#[test]
fn inactivity_times_are_exchanged_and_bound_the_window_timer() {
    let mut t = Trace::new(defaults).opened(
        "LI ef 0000 7001 40 f2 04 00000dac sum",
        "LI df 7001 @ 40 c0 01 07 c6 01 01 f2 04 00003a98 sum",
        "LI 6f @ 00 sum",
    );
    // (3,500 ms - MPL) / 6
    t.within(495..=500).ours("LI 6f 7001 00 sum");
}
