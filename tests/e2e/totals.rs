//! The totals and the spacing of `tp4x load`, beside those of the frames on the wire.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, RecvFlags, SocketType, eth};
use serde_json::Value;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::lab;
use crate::load::sound_result;
use crate::process::{Process, TP4X, command, run};

/// One message has a frame to itself, and no other frame is as long.
const LENGTH: usize = 1_100;
const MEASURED: Duration = Duration::from_millis(300);
const RATE: u32 = 200;
/// A host that pauses spoils a run. A wrong total is wrong every time.
const ATTEMPTS: usize = 8;

/// The flags of a test, and whether the messages that it counts go to the server, and come from it.
type Test = (&'static str, [bool; 2]);

const ON_OPEN_CONNECTIONS: [Test; 4] = [
    ("--test stream -l 1100", [true, false]),
    ("--test stream -l 1100 --reverse", [false, true]),
    ("--test stream -l 1100 --bidir", [true, true]),
    ("--test rr -l 1100", [false, true]),
];
const CRR: Test = ("--test crr -l 1100", [false, true]);
const FRAMES: [Test; 2] = [
    ("--test frames --frame-size 1200", [true, false]),
    ("--test frames --frame-size 1200 --bidir", [true, true]),
];

/// How a test is run.
#[derive(Clone, Copy, Debug)]
struct Shape {
    connections: usize,
    workers: usize,
    warm_up: Duration,
    /// `None` in a closed loop.
    rate: Option<u32>,
}

const SIMPLE: Shape =
    Shape { connections: 1, workers: 1, warm_up: Duration::ZERO, rate: Some(RATE) };
const SPREAD: Shape =
    Shape { connections: 5, workers: 2, warm_up: Duration::from_millis(100), rate: Some(RATE) };

#[test]
fn open_loops_in_class_4_send_what_they_count_evenly() {
    let Some(_lock) = lab::heavy() else { return };
    for (faults, shape) in [("", SIMPLE), ("--impair delay=10ms", SPREAD)] {
        let path = Path::ethernet(faults);
        for test in ON_OPEN_CONNECTIONS.into_iter().chain(FRAMES) {
            path.check(test, shape);
        }
        // -P bounds the exchanges under way, and each takes three round trips.
        path.check(CRR, Shape { connections: 5 * shape.connections, ..shape });
    }
}

#[test]
fn closed_loops_count_what_they_send() {
    let Some(_lock) = lab::heavy() else { return };
    // With the delay and the small buffers, the loops are slow enough to watch.
    let path = Path::ethernet("--impair delay=5ms --send-buffer 4k");
    for test in ON_OPEN_CONNECTIONS.into_iter().chain([CRR]) {
        path.check(test, Shape { rate: None, ..SPREAD });
    }
}

#[test]
fn open_loops_over_tcp_send_what_they_count_evenly_in_every_class() {
    let Some(_lock) = lab::heavy() else { return };
    let mut tests = ON_OPEN_CONNECTIONS.into_iter().cycle();
    for class in 0..=4 {
        let path = Path::tcp(class);
        // Class 0 has no acknowledgements to count by.
        for test in tests.by_ref().take(if class == 0 { 4 } else { 2 }) {
            path.check(test, SPREAD);
        }
    }
}

/// A client's host, and a server behind it.
struct Path {
    client_flags: String,
    _server: Process,
    hosts: [Host; 2],
}

impl Path {
    /// Both ends have `flags`. With AF_PACKET, another socket sees the frames.
    fn ethernet(flags: &str) -> Self {
        let hosts = lab::pair();
        let flags = format!("-i {} --io packet {flags}", hosts[0].interface());
        let client_flags = format!("{} {flags}", hosts[1].address());
        Self::new(hosts, &flags, client_flags)
    }

    fn tcp(class: u8) -> Self {
        let hosts = Testbed::new().ipv4(true).pair().unwrap();
        let flags = format!("--tcp {}:102", hosts[1].ipv4().unwrap());
        Self::new(hosts, &flags, format!("{flags} --class {class}"))
    }

    fn new(hosts: [Host; 2], server_flags: &str, client_flags: String) -> Self {
        let mut serve = command(&hosts[1], TP4X, &format!("serve {server_flags}"));
        Self { client_flags, _server: Process::start(&mut serve).serving(), hosts }
    }

    fn check(&self, (flags, ways): Test, shape: Shape) {
        let core = tp4x_bench::allowed_cores()[0].to_string();
        let words = format!(
            "load {} {flags} -P {} --cores {} -t {} -O {} {} --json",
            self.client_flags,
            shape.connections,
            vec![core; shape.workers].join(","),
            MEASURED.as_secs_f64(),
            shape.warm_up.as_secs_f64(),
            shape.rate.map_or(String::new(), |rate| format!("--rate {rate}")),
        );
        let mut faults = Vec::new();
        while faults.len() < ATTEMPTS {
            let client = &self.hosts[0];
            let (json, seen) = watch(client, || run(&mut command(client, TP4X, &words)));
            let counted = seen.iter().zip(ways).filter_map(|(times, is)| is.then_some(&times[..]));
            match judge(&sound_result(&json.succeeded()), &Vec::from_iter(counted), shape) {
                Ok(()) => return,
                Err(fault) => faults.push(fault),
            }
        }
        panic!("tp4x {words}: {faults:#?}");
    }
}

/// Holds a result against the times of the messages in each direction that it counts.
fn judge(result: &Value, ways: &[&[Instant]], shape: Shape) -> Result<(), String> {
    // The connections of a closed loop move in step, so a whole round may fall on either side of an end.
    let round = if shape.rate.is_none() { shape.connections as f64 } else { 0.0 };
    let is_near = |figure: f64, truth: f64| (figure - truth).abs() < 0.08 * truth + round;
    let mut on_the_wire = 0;
    for times in ways {
        let from = *times.first().ok_or("no message was seen")? + shape.warm_up;
        let mut measured = times.to_vec();
        measured.retain(|time| (from..from + MEASURED).contains(time));
        on_the_wire += measured.len();
        let Some(rate) = shape.rate.map(f64::from) else { continue };
        let mut gaps = Vec::from_iter(measured.windows(2).map(|pair| pair[1] - pair[0]));
        gaps.sort();
        let quartiles = [1, 2, 3].map(|quarter| gaps.get(quarter * gaps.len() / 4));
        let is_even = |gap: &Duration| (0.7..1.3).contains(&(gap.as_secs_f64() * rate));
        if !quartiles.iter().all(|gap| gap.is_some_and(is_even)) {
            return Err(format!("the gaps have the quartiles {quartiles:?}"));
        } else if !is_near(measured.len() as f64, rate * MEASURED.as_secs_f64()) {
            return Err(format!("{} messages were on the wire in one direction", measured.len()));
        }
    }
    let [messages, per_second] =
        ["messages", "messages_per_second"].map(|name| result[name].as_f64().unwrap());
    let truth = on_the_wire as f64;
    match is_near(messages, truth) && is_near(per_second * MEASURED.as_secs_f64(), truth) {
        true => Ok(()),
        false => Err(format!("{messages} messages at {per_second}/s, but the wire had {truth}")),
    }
}

/// Does `work`, and notes when each message leaves `host`, and when each arrives there.
fn watch<T>(host: &Host, work: impl FnOnce() -> T) -> (T, [Vec<Instant>; 2]) {
    let open = || net::socket(AddressFamily::PACKET, SocketType::RAW, Some(eth::ALL));
    let socket = host.run(open).unwrap();
    sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_millis(10))).unwrap();
    let (own, is_over) = (host.address().octets(), AtomicBool::new(false));
    thread::scope(|scope| {
        let seen = scope.spawn(|| note_messages(&socket, own, &is_over));
        let done = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        (done.unwrap(), seen.join().unwrap())
    })
}

fn note_messages(socket: &OwnedFd, own: [u8; 6], is_over: &AtomicBool) -> [Vec<Instant>; 2] {
    let mut seen = [Vec::new(), Vec::new()];
    let mut head = [0; 6];
    while !is_over.load(Relaxed) {
        if let Ok((_, len)) = net::recv(socket, &mut head, RecvFlags::TRUNC) {
            seen[usize::from(head == own)].extend(vec![Instant::now(); len / LENGTH]);
        }
    }
    seen
}
