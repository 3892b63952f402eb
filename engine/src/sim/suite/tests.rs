//! The suite itself, and the proof that it can fail.

use std::ops::Range;

use super::Scenario;
use crate::config::Protocol;
use crate::mutation::{ACTIVE, Mutation};
use crate::{Counter, Counters};

/// Runs `seeds`, and returns what they counted.
fn run_seeds(seeds: Range<u64>) -> Counters {
    seeds.fold(Counters::default(), |mut total, seed| {
        let report = Scenario::new(seed).run();
        if let Some(violation) = report.violation {
            panic!("seed {seed}: {violation}\nsee `tp4x sim --seed {seed} --trace`");
        }
        total += &report.counters;
        total
    })
}

#[test]
fn a_thousand_seeds_keep_every_promise_and_meet_every_fault() {
    let total = run_seeds(0..1_000);
    for counter in [
        Counter::MessagesReceived,
        Counter::ConnectionsRefused,
        Counter::ConnectionsTimedOut,
        Counter::Timeouts,
        Counter::Resequenced,
        Counter::HandedOff,
        Counter::DroppedChecksum,
        Counter::DroppedDuplicate,
        Counter::DroppedUnassociated,
        Counter::DroppedUnfinished,
    ] {
        assert!(total[counter] >= 100, "too few {}: {total:?}", counter.name());
    }
}

#[test]
fn a_second_thousand_seeds_keep_every_promise() {
    run_seeds(1_000..2_000);
}

#[test]
fn promises_hold_where_31_bit_numbers_wrap() {
    for seed in 2_000..2_500 {
        let first = (1 << 31) - 1 - seed as u32 % 40;
        ACTIVE.set(Some(Mutation::FirstNumber(first)));
        assert_eq!(Scenario::new(seed).run().violation, None, "seed {seed}, from number {first}");
    }
}

#[test]
fn a_seed_repeats_exactly_whether_traced_or_not() {
    for seed in 0..20 {
        let [plain, traced] =
            [Scenario::new(seed), Scenario::new(seed).traced()].map(|run| run.run());
        assert_eq!((plain.digest, &plain.counters), (traced.digest, &traced.counters));
        assert_eq!(Scenario::new(seed).traced().run(), traced);
        assert_ne!(Scenario::new(seed + 1).run().digest, plain.digest);
    }
}

#[test]
fn a_protocol_that_has_no_connection_mode_is_an_error_and_no_violation() {
    let report = Scenario::new(0).protocol(Protocol::Xtp).connection_mode().run();
    assert_eq!((report.violation, report.error.map(|it| it.setting())), (None, Some("protocol")));
}

/// Without `rule`, one of the seeds that pass above ends in a violation that says `symptom`.
fn assert_caught(rule: Mutation, symptom: &str) {
    ACTIVE.set(Some(rule));
    let mut violations = (0..2_000).filter_map(|seed| Scenario::new(seed).run().violation);
    assert!(violations.any(|violation| violation.contains(symptom)), "{rule:?} was not missed");
}

#[test]
fn restarts_cause_resets_and_00_ff_damage_is_drawn() {
    for is_connection_mode in [false, true] {
        let mut lines = (0..2_000).flat_map(|seed| {
            let scenario = Scenario::new(seed).traced();
            if is_connection_mode { scenario.connection_mode() } else { scenario }.run().trace
        });
        assert!(lines.any(|line| line.contains("is closed: the peer has restarted")));
    }
    let mut plans = (0..100).map(|seed| Scenario::new(seed).traced().run().trace.swap_remove(0));
    assert!(plans.any(|plan| !plan.contains("unseen_corruption: 0.0,")));
}

#[test]
fn resetting_a_live_connection_is_caught() {
    assert_caught(Mutation::NoProbeMatch, "was live when its peer was reset");
}

#[test]
fn removing_the_freeze_is_caught() {
    assert_caught(Mutation::NoFreeze, "not the ones sent");
}

#[test]
fn removing_the_duplicate_check_is_caught() {
    assert_caught(Mutation::NoDuplicateCheck, "not the ones sent");
}

#[test]
fn removing_the_window_retransmission_is_caught() {
    assert_caught(Mutation::NoWindowRetransmission, "stalled");
}

#[test]
fn removing_the_memory_that_is_kept_from_paused_readers_is_caught() {
    assert_caught(Mutation::NoSendReserve, "kept from sending");
}

#[test]
fn removing_the_peers_limit_on_frames_is_caught() {
    assert_caught(Mutation::NoFrameLimit, "MTU");
}

#[test]
fn removing_the_detection_of_needless_retransmissions_is_caught() {
    assert_caught(Mutation::NoUndo, "needless retransmissions");
}

#[test]
fn removing_the_bound_on_number_reuse_is_caught() {
    assert_caught(Mutation::NoNumberReuseWait, "not the ones sent");
}
