//! The frames test, and the qualification that is built on it.

use std::ops::ControlFlow;
use std::time::Duration;

use tp4x_bench::outcome::Sweep;
use tp4x_bench::page::Page;
use tp4x_bench::qualify::{Qualification, Qualify};
use tp4x_bench::{Bitrate, Diff, Direction, LoadError, Metric, Outcome, PassMark, Test, Update};
use tp4x_engine::Config;
use tp4x_engine::config::Checksum;

use crate::fixture::{Fixture, short};

const DIRECTIONS: [(Direction, u64); 3] =
    [(Direction::Forward, 1), (Direction::Reverse, 1), (Direction::Both, 2)];

fn sent(outcome: &Outcome) -> u64 {
    outcome.frames.unwrap().sent
}

#[test]
fn every_frame_that_came_due_is_accounted_for() {
    let mut fixture = Fixture::impaired("delay=3ms", &Config::default());
    for (direction, ways) in DIRECTIONS {
        for (flows, warm_up) in [(1, 0), (4, 30)] {
            let load = short(Test::Frames).direction(direction).connections(flows).rate(400.0);
            let outcome = fixture.run(&load.warm_up(Duration::from_millis(warm_up))).unwrap();
            let (frames, offered) = (outcome.frames.unwrap(), outcome.offered.unwrap());
            assert_eq!(
                (offered.messages, frames.sent + offered.unsent),
                (40 * ways, 40 * ways),
                "{outcome}"
            );
            assert_eq!(frames.received + outcome.frames_lost.unwrap(), frames.sent, "{outcome}");
            assert_eq!((outcome.messages, outcome.octets), (frames.received, 64 * frames.received));
            assert!(outcome.rtt_us.samples == 0 || outcome.rtt_us.p90 >= 5_990.0, "{outcome}");
            assert_eq!((outcome.errors, frames.reordered, frames.repeated), (0, 0, 0), "{outcome}");
        }
    }
}

#[test]
fn each_injected_fault_is_counted_as_what_it_is() {
    for checksum in [Checksum::Preferred, Checksum::Off] {
        let mut config = Config::default();
        config.iso.checksum = checksum;
        let mut fixture =
            Fixture::impaired("loss=10%,corrupt=5%,dup=4%,reorder=3%,hold=5ms", &config);
        for (direction, _) in DIRECTIONS {
            let load = short(Test::Frames).direction(direction).frame_size(1_518).rate(50_000.0);
            let outcome = fixture.run_until(&load, |outcome| sent(outcome) >= 10_000);
            let frames = outcome.frames.unwrap();
            let share = |count: u64| 100.0 * count as f64 / frames.sent as f64;
            assert!((13.5..16.5).contains(&outcome.loss_percent.unwrap()), "{outcome}");
            assert!((4.0..6.0).contains(&share(frames.dropped.damaged)), "{outcome}");
            assert!((3.0..5.0).contains(&share(frames.repeated)), "{outcome}");
            assert!((1.0..4.0).contains(&share(frames.reordered)), "{outcome}");
            assert_eq!(outcome.complaint(), None);
        }
    }
}

#[test]
fn a_bit_rate_counts_the_wire_for_frames_and_the_payload_for_messages() {
    let mut fixture = Fixture::new();
    for load in [short(Test::Frames).frame_size(105), short(Test::Stream).length(125)] {
        let outcome = fixture.run(&load.bitrate(Bitrate::PerSecond(1e6))).unwrap();
        assert_eq!(outcome.settings.rate, Some(1_000.0));
    }
}

#[test]
fn what_the_link_cannot_do_is_refused_before_a_frame_is_sent() {
    let mut fixture = Fixture::new();
    for (load, at_fault) in [
        (short(Test::Frames).frame_size(63), "frame_size"),
        (short(Test::Frames).frame_size(1_519), "frame_size"),
        (short(Test::Rr).frame_size(64), "frame_size"),
        (short(Test::Frames).bitrate(Bitrate::PercentOfLine(50.0)), "bitrate"),
        (short(Test::Stream).length(0).bitrate(Bitrate::PerSecond(1e6)), "bitrate"),
    ] {
        let error = fixture.run(&load).unwrap_err();
        assert!(
            matches!(error, LoadError::Invalid { setting, .. } if setting == at_fault),
            "{error}"
        );
    }
}

#[test]
fn pass_marks_are_judged_apart_from_errors() {
    let marks = [
        PassMark::MinRate(1.0),
        PassMark::MinRate(1e9),
        PassMark::MaxLoss(0.0),
        PassMark::MaxLoss(90.0),
    ];
    let load = marks
        .into_iter()
        .fold(short(Test::Frames).rate(5_000.0), |load, mark| load.pass_mark(mark));
    let outcome =
        Fixture::impaired("loss=20%", &Config::default()).run_until(&load, |it| sent(it) > 100);
    assert_eq!(
        Vec::from_iter(outcome.pass_marks.iter().map(|mark| mark.met)),
        [true, false, false, true]
    );
    let idle = short(Test::Frames)
        .rate(0.1)
        .warm_up(Duration::from_millis(50))
        .pass_mark(PassMark::MaxLoss(0.0));
    assert!(Fixture::new().run(&idle).unwrap().missed_marks().unwrap().contains("not measured"));
    assert!(outcome.complaint().is_none() && outcome.missed_marks().unwrap().contains("loss"));
}

#[test]
fn an_interrupted_run_stops_the_server_too() {
    let mut fixture = Fixture::new();
    let load = short(Test::Frames).peer(fixture.peer).direction(Direction::Both).rate(1_000.0);
    let outcome =
        fixture.session.run(&load.duration(Duration::from_secs(3_600)), |update| match update {
            Update::Interval(interval) if interval.messages > 0 => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        });
    let outcome = outcome.unwrap();
    assert!(outcome.interrupted && outcome.verified && outcome.messages > 0, "{outcome}");
}

fn qualify(faults: &str, qualify: Qualify) -> Qualification {
    let mut fixture = Fixture::impaired(faults, &Config::default());
    let qualify = qualify.trial(Duration::from_millis(50)).ceiling(Bitrate::PerSecond(2e7));
    qualify.run(&mut fixture.session, |_| ControlFlow::Continue(())).unwrap()
}

#[test]
fn a_qualification_has_the_standard_sizes_and_is_read_back() {
    let result = qualify("", Qualify::new());
    let sizes = Vec::from_iter(result.sizes.iter().map(|size| size.frame_size));
    assert_eq!(sizes, [64, 128, 256, 512, 1_024, 1_280, 1_518]);
    assert!(result.sizes.iter().all(|size| size.wire_gigabits_per_second < 0.0205), "{result}");
    assert_eq!(result.failure, None);

    let json = serde_json::to_vec(&result).unwrap();
    let html = Page::of_saved(&json[..]).unwrap().to_string();
    assert!(
        html.contains("Frame loss against load") && html.contains(&result.host.unwrap().kernel)
    );
    let runs = Sweep::read(&json[..]).unwrap().runs;
    assert_eq!(runs.len(), 7);
    assert_eq!(Diff::new(&runs, &runs, &[(Metric::Rate, 0.0)]).regressions(), [""; 0]);
}

#[test]
fn loss_within_the_allowed_share_passes() {
    let result = qualify("loss=5%", Qualify::new().frame_size(64).max_loss(30.0));
    let size = &result.sizes[0];
    assert!(size.frames_per_second > 0.0 && size.burst_has_limit, "{result}");
    assert!(size.longest_burst_frames < 400, "{result}");
}
