//! Figures and errors of `tp4x load` that could mislead.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::lab;
use crate::load::sound_result;
use crate::process::{Process, TP4X, command, run, serve, shell, tp4x};
use crate::transfer::SHORT_TIMEOUTS;

#[test]
fn a_class_without_acknowledgements_is_no_faster_than_its_link() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("tc")) else { return };
    let [near, far] = Testbed::new().ipv4(true).pair().unwrap();
    shell(
        &near,
        &format!(
            "tc qdisc add dev {} root tbf rate 10mbit burst 10k latency 50ms",
            near.interface()
        ),
    );
    let address = format!("{}:102", far.ipv4().unwrap());
    let _server =
        Process::start(&mut command(&far, TP4X, &format!("serve --tcp {address}"))).serving();
    for class in ["0", "2 --no-flow-control"] {
        let words = format!(
            "load --tcp {address} --class {class} -P 2 -l 4k --send-buffer 64k -t 1 -O 0 --json"
        );
        let result = sound_result(&run(&mut command(&near, TP4X, &words)).succeeded());
        assert!(result["gigabits_per_second"].as_f64() < Some(0.0101), "{result:#}");
    }
}

#[test]
fn a_smaller_mtu_on_the_path_is_named() {
    let Some(_lock) = lab::heavy() else { return };
    let bridge = Testbed::new().mtu(9_000).bridge(2).unwrap();
    let [near, far] = bridge.hosts() else { unreachable!() };
    shell(bridge.namespace(), "ip link set port1 mtu 1500");
    let _server = serve(far, SHORT_TIMEOUTS);
    let load = |words| {
        run(&mut tp4x(near, &format!("load {} -t 0.2 {words} {SHORT_TIMEOUTS}", far.address())))
    };
    // A bridge allows for a VLAN tag.
    load("").failed(&["up to MTU 1504"]);
    let frames = load("--test frames --frame-size 4000 --rate 1k");
    assert!(frames.stderr.iter().any(|line| line.contains("up to MTU 1504")), "{frames:#?}");
    assert!(frames.succeeded().contains("(100%)"));
}

#[test]
fn an_early_failure_prints_an_object_and_replaces_no_file() {
    let Some(_lock) = lab::light() else { return };
    let [near, _far] = lab::pair();
    let page = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&page, "old").unwrap();
    for words in ["load", "qualify"] {
        let words = format!("{words} -i missing --json --report {}", page.path().display());
        let outcome = run(&mut command(&near, TP4X, &words));
        let result: Value = serde_json::from_str(&outcome.stdout).unwrap();
        assert!(result["failure"].as_str().unwrap().contains("no interface"), "{result:#}");
        assert!(result["date"].is_string() && result["command_line"][3] == "missing", "{result:#}");
        outcome.failed(&["no interface"]);
    }
    assert_eq!(std::fs::read(page).unwrap(), b"old");
}

#[test]
fn a_limit_of_the_process_is_named() {
    let Some(_lock) = lab::light() else { return };
    let [near, _far] = lab::pair();
    shell(&near, "ip link set lo up");
    let limited =
        |limit, words| run(&mut command(&near, "prlimit", &format!("{limit} {TP4X} {words}")));
    limited("--as=500000000", "serve --tcp 127.0.0.1:102").failed(&["--memory", "ulimit -v"]);
    let _server = Process::start(&mut command(&near, TP4X, "serve --tcp 127.0.0.1:102")).serving();
    limited("--nofile=32", "load --tcp 127.0.0.1:102 -P 64 -t 0.1").failed(&["ulimit -n"]);
}

#[test]
fn a_load_ends_when_nobody_reads_its_lines() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    let _server = serve(&far, "");
    let load =
        Process::start(&mut tp4x(&near, "load --test rr --rate 100 -t 1000 -O 0 --interval 0.05"));
    BufReader::new(load.stdout()).read_line(&mut String::new()).unwrap();
    load.finish().succeeded();
}

#[test]
fn a_client_whose_capture_fails_tells_the_server() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    shell(&far, "ip link set lo up");
    // Neither end gives up on a silent peer before the test does.
    let _server = serve(&far, "--inactivity 10m --metrics 127.0.0.1:9464");
    let (reader, writer) = io::pipe().unwrap();
    let pipe = format!("/proc/{}/fd/{}", std::process::id(), writer.as_raw_fd());
    let words = format!("load --test rr -t 1000 --inactivity 10m --json --pcap {pipe}");
    let load = Process::start(&mut tp4x(&near, &words));
    io::copy(&mut reader.take(100_000), &mut io::sink()).unwrap();
    load.finish().failed(&["capture"]);
    lab::wait_until("the server has closed both connections", || {
        far.run(|| {
            let mut stream = TcpStream::connect("127.0.0.1:9464").unwrap();
            stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
            let metrics = io::read_to_string(stream).unwrap();
            metrics.contains("\ntp4x_connections_closed_total 2\n")
                && metrics.contains("\ntp4x_connections_open 0\n")
                && metrics.contains("gauge\ntp4x_memory_used_bytes 0\n")
                && !metrics.contains("\ntp4x_memory_limit_bytes 0\n")
        })
    });
}

/// Runs `script` with a file system of its own at `directory`, mounted with `options`.
fn with_tmpfs(host: &Host, directory: &Path, options: &str, script: &str) -> Command {
    let script = format!("mount -t tmpfs -o {options} none {}; {script}", directory.display());
    let mut unshare = command(host, "unshare", "--mount sh -ec");
    unshare.arg(script);
    unshare
}

#[test]
fn a_page_survives_a_full_disk() {
    let Some(_lock) = lab::light() else { return };
    let [host, _] = lab::pair();
    let directory = tempfile::tempdir().unwrap();
    let saved = concat!(env!("CARGO_MANIFEST_DIR"), "/../bench/tests/load/schema-1.json");
    let page = directory.path().join("page.html");
    let script = format!(
        "echo old > {0}; trap 'cat {0}' EXIT; {TP4X} report {saved} -o {0}",
        page.display()
    );
    let outcome = run(&mut with_tmpfs(&host, directory.path(), "size=4k", &script));
    assert_eq!(outcome.stdout, "old\n");
    outcome.failed(&["No space left"]);
}

#[test]
fn a_client_without_a_ledger_directory_fails() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let script = format!(
        "TMPDIR=/run XDG_RUNTIME_DIR=/run exec {TP4X} load -i {} {} -t 0.1",
        near.interface(),
        far.address()
    );
    run(&mut with_tmpfs(&near, Path::new("/run"), "ro", &script))
        .failed(&["no directory can hold the ledger", "XDG_RUNTIME_DIR"]);
}

#[test]
fn a_sweep_of_too_many_runs_is_refused_before_it_is_built() {
    let list = vec!["64"; 256].join(",");
    let words =
        format!("--as=500000000 {TP4X} load -i none -l {list} --frame-size {list} --rate {list}");
    let output = Command::new("prlimit").args(words.split(' ')).output().unwrap();
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("at most 256 runs"), "{output:?}");
}
