//! `tp4x load` against `tp4x serve`.

use std::thread;

use rustix::process::Signal;
use serde_json::Value;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::lab::{self, BACKENDS};
use crate::process::{Process, run, serve, tp4x};

/// Checks that `json` is one object that tells of messages and no errors.
#[track_caller]
pub(crate) fn sound_result(json: &str) -> Value {
    let result: Value = serde_json::from_str(json).unwrap();
    assert!(result["messages"].as_u64() > Some(0) && result["errors"] == 0, "{result:#}");
    result
}

/// Runs `tp4x load WORDS`, which must find no errors.
#[track_caller]
pub(crate) fn sound(host: &Host, words: &str) -> Value {
    sound_result(&run(&mut tp4x(host, &format!("load {words} --json"))).succeeded())
}

#[test]
fn every_test_reports_the_promised_fields() {
    let Some(_lock) = lab::heavy() else { return };
    for &io in BACKENDS {
        let [near, far] = lab::pair();
        let _server = serve(&far, &format!("--io {io}"));
        for test in ["stream", "rr", "crr --rate 2k"] {
            let result =
                sound(&near, &format!("{} --test {test} -l 1k -t 0.5 --io {io}", far.address()));
            let number = |pointer| result.pointer(pointer).and_then(Value::as_f64).expect(pointer);
            assert!(result["schema"].is_u64() && result["retransmissions"].is_u64(), "{result:#}");
            assert!(number("/needless_retransmissions") <= number("/retransmissions"));
            assert!(number("/data_sent") > 0.0, "{result:#}");
            assert!(result["protocol"] == "tp4" && result["io"] == io, "{result:#}");
            let bits = number("/gigabits_per_second") * 1e9 / number("/messages_per_second");
            assert!((bits / 8192.0 - 1.0).abs() < 0.1, "{bits} bits in a message: {result:#}");
            if test != "stream" {
                let percentiles = ["/rtt_us/p50", "/rtt_us/p99", "/rtt_us/p999"].map(number);
                assert!(percentiles[0] > 0.0 && percentiles.is_sorted(), "{result:#}");
            }
        }
    }
}

#[test]
fn one_server_takes_several_clients_at_once() {
    let Some(_lock) = lab::heavy() else { return };
    let bridge = Testbed::new().bridge(3).unwrap();
    let [server, first, second] = bridge.hosts() else { unreachable!() };
    let _server = serve(server, "");
    thread::scope(|scope| {
        // Two of them share an interface.
        for (host, test) in [(first, "stream"), (second, "rr -P 8"), (second, "crr --rate 1k")] {
            scope.spawn(move || sound(host, &format!("{} --test {test} -t 1.5", server.address())));
        }
    });
}

#[test]
fn ctrl_c_prints_the_results_so_far() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    let server = serve(&far, "");
    let words = format!("load {} --test rr -P 4 -t 1000 --json", far.address());
    let mut load = Process::start(&mut tp4x(&near, &words));
    load.await_line(is_progress);
    sound_result(&load.stop(Signal::INT).succeeded());
    server.stop(Signal::INT).succeeded();
}

#[test]
fn a_server_that_dies_fails_the_run() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    let server = serve(&far, "");
    let words = format!(
        "load {} --test rr -t 1000 --json {}",
        far.address(),
        crate::transfer::SHORT_TIMEOUTS
    );
    let mut load = Process::start(&mut tp4x(&near, &words));
    load.await_line(is_progress);
    server.signal(Signal::KILL);
    let outcome = load.finish();
    let result: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert!(result["errors"].as_u64() > Some(0), "{result:#}");
    outcome.failed(&[]);
}

/// Whether this is the line for the first second of a run.
fn is_progress(line: &str) -> bool {
    line.trim_start().starts_with("0.00-")
}
