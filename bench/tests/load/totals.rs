//! Totals beside independent counts, and what a result records.

use std::time::Duration;

use tp4x_bench::{Diff, Direction, Host, PassMark, Server, Test};
use tp4x_engine::Config;

use crate::fixture::{Fixture, short};

const LENGTH: u32 = 1_000;

#[test]
fn an_open_loop_achieves_no_more_than_it_offers() {
    let stream = |direction| short(Test::Stream).direction(direction);
    let loads = [Direction::Forward, Direction::Reverse, Direction::Both].map(stream);
    let mut fixture = Fixture::impaired("delay=10ms", &Config::default());
    for load in loads.into_iter().chain([short(Test::Rr), short(Test::Crr)]) {
        for (connections, warm_up) in [(1, 0), (7, 50)] {
            let load = load.clone().length(LENGTH).connections(connections).rate(200.0);
            let outcome = fixture.run_clean(&load.warm_up(Duration::from_millis(warm_up)));
            let due = outcome.offered.unwrap().messages_per_second * outcome.settings.time;
            assert!(outcome.messages as f64 <= due + 0.5, "{outcome}");
            assert_eq!(outcome.octets, outcome.messages * u64::from(LENGTH), "{outcome}");
            let in_intervals: u64 =
                outcome.intervals.iter().map(|interval| interval.messages).sum();
            assert_eq!(in_intervals, outcome.messages);
        }
    }
}

#[test]
fn the_connections_of_a_slow_reverse_stream_take_turns() {
    let load = short(Test::Stream).direction(Direction::Reverse).length(100_000).connections(100);
    let outcome = Fixture::new().run(&load.rate(10.0)).unwrap();
    // If each sent its first message at once, there would be a hundred.
    assert!(outcome.counters["octets_received"] < 50 * 100_000, "{outcome}");
}

#[test]
fn what_the_warm_up_left_unsent_is_not_counted() {
    let load = short(Test::Rr).depth(1).rate(1e9).warm_up(Duration::from_millis(200));
    let outcome = Fixture::new().run(&load).unwrap();
    let offered = outcome.offered.unwrap();
    assert!(offered.unsent <= offered.messages && offered.messages <= 100_000_000, "{outcome}");
    assert!(outcome.rtt_us.samples <= 100_000_000, "{outcome}");
}

#[test]
fn frames_are_counted_apart_from_the_messages_packed_in_them() {
    let outcome =
        Fixture::new().run_until(&short(Test::Stream).length(64), |it| it.messages > 100_000);
    let frames = outcome.measured_counters["frames_sent"] as f64;
    let octets = outcome.measured_counters["frame_octets_sent"] as f64;
    let arrived = 1.0 - outcome.loss_percent.unwrap() / 100.0;
    let near = |figure: Option<f64>, count: f64| {
        (figure.unwrap() * outcome.seconds / arrived / count - 1.0).abs() < 0.01
    };
    assert!(near(outcome.frames_per_second, frames), "{outcome}");
    assert!(near(outcome.wire_gigabits_per_second, 8e-9 * (octets + 24.0 * frames)), "{outcome}");
    assert!((10.0..24.0).contains(&outcome.messages_per_frame.unwrap()), "{outcome}");
}

#[test]
fn the_loss_of_a_load_on_connections_is_that_of_its_path() {
    for load in [
        short(Test::Stream),
        short(Test::Stream).direction(Direction::Reverse),
        short(Test::Rr).depth(64),
    ] {
        let mut fixture = Fixture::impaired("loss=5%", &Config::default());
        let outcome = fixture
            .run_until(&load.length(1_400), |it| it.messages > 5_000 && it.frames_lost.is_some());
        assert!((3.5..7.0).contains(&outcome.loss_percent.unwrap()), "{outcome}");
    }
    let late = short(Test::Rr).warm_up(Duration::from_millis(100));
    let outcome = Fixture::impaired("delay=150ms", &Config::default()).run(&late).unwrap();
    assert_eq!(outcome.frames_lost, Some(0), "{outcome}");
}

#[test]
fn neither_lost_replies_nor_duplicates_change_the_loss_of_single_requests() {
    let mut fixture = Fixture::impaired("loss=5%,dup=8%,late=10us", &Config::default());
    let load = short(Test::Rr).warm_up(Duration::from_millis(100));
    let outcome = fixture.run_until(&load, |it| it.messages > 5_000 && it.servers.len() == 1);
    let each_way = 100.0 * outcome.frames_lost.unwrap() as f64 / (2 * outcome.messages) as f64;
    assert!((4.0..6.0).contains(&each_way), "{outcome}");
}

#[test]
fn a_mark_on_loss_is_not_met_by_one_direction_alone() {
    // A server that is limited to one connection has none for its status.
    let mut server = Config::default();
    server.limits.connections = 1;
    let mut fixture = Fixture::with(Server::new(), &server, &Config::default());
    let outcome = fixture.run_clean(&short(Test::Rr).pass_mark(PassMark::MaxLoss(50.0)));
    assert!(outcome.loss_percent.is_some() && !outcome.pass_marks[0].met, "{outcome}");
    assert!(outcome.warnings[0].contains("left out"), "{outcome}");
}

#[test]
fn a_diff_names_the_settings_that_differ_at_either_end() {
    let mut other = Config::default();
    other.iso.max_credit = 100;
    let [old, new] = [Config::default(), other].map(|config| {
        let server = Server::new().share_host_details();
        server.describe(Host::this(&config), None);
        let mut fixture = Fixture::with(server.sibling(), &config, &config);
        fixture.run_until(&short(Test::Rr), |it| !it.server_hosts.is_empty())
    });
    let diff = Diff::new(&[old], &[new], &[]).to_string();
    for line in
        ["\n  iso.max_credit: was 512, now 100", "\n  server's iso.max_credit: was 512, now 100"]
    {
        assert!(diff.contains(line), "{diff}");
    }
    assert!(!diff.contains("kernel"), "{diff}");
}

#[test]
fn a_default_server_sends_only_what_a_measurement_needs() {
    let outcome = Fixture::impaired("", &Config::default())
        .run_until(&short(Test::Rr), |it| !it.server_hosts.is_empty());
    let server = outcome.server_hosts.values().next().unwrap();
    let mut expected = Host::default();
    expected.version = env!("CARGO_PKG_VERSION").into();
    expected.cores.clone_from(&server.cores);
    expected.mtu = Some(1_500);
    assert_eq!(**server, expected);
    let page = tp4x_bench::page::Page::of_runs(&[outcome]).to_string();
    assert!(page.contains("Client: ") && !page.contains("Server: "), "{page}");
}

#[test]
fn a_server_with_a_small_limit_on_messages_describes_itself() {
    let mut server = Config::default();
    server.limits.message = 64;
    let mut fixture = Fixture::with(Server::new(), &server, &Config::default());
    fixture.run_until(&short(Test::Rr), |it| it.server_hosts.len() == 1 && it.servers.len() == 1);
}
