//! The server of a soak: whether it lives, what it counts, and whether its memory is flat.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::process::Signal;

use super::End;
use crate::lab::{self, BACKENDS, TIMEOUT};
use crate::process::Process;

/// The buffer pool. Its pages become resident when they are first used, so it is small.
const POOL_KIB: u64 = 4 << 10;
/// By how much resident memory may grow after the warm-up.
const GROWTH_KIB: u64 = 1 << 10;
/// A shorter warm-up may leave much of the pool untouched.
const FULL_WARM_UP: Duration = Duration::from_secs(120);
/// On the loopback interface of the server's own namespace.
const METRICS: &str = "127.0.0.1:9464";

pub(super) struct Server<'a> {
    end: End<'a>,
    process: Process,
    memory: Memory,
}

/// The most resident memory in each third of the run, in KiB. The first third is the warm-up.
struct Memory {
    peaks: [u64; 3],
    allowed_growth: u64,
}

/// What a server did in a whole run.
pub(super) struct Figures {
    link: String,
    counters: BTreeMap<String, u64>,
    cpu_share: f64,
    memory: Memory,
}

impl<'a> Server<'a> {
    pub(super) fn start(end: End<'a>, seed: u64) -> Self {
        let words = format!("serve --io {} --memory {POOL_KIB}k --metrics {METRICS}", BACKENDS[0]);
        let limit = end.soak.time + 2 * TIMEOUT;
        let process = Process::start_for(limit, &mut end.command(&words, seed)).serving();
        let untouched = if end.soak.time / 3 < FULL_WARM_UP { POOL_KIB } else { 0 };
        let memory = Memory { peaks: [0; 3], allowed_growth: GROWTH_KIB + untouched };
        let mut server = Self { end, process, memory };
        server.memory.peaks[0] = server.process.resident_kib();
        server
    }

    /// Checks that the server lives, and notes its memory.
    pub(super) fn sample(&mut self) {
        assert!(self.process.is_running(), "the server of {} has died", self.end.protocol);
        let soak = self.end.soak;
        let third = (3.0 * soak.start.elapsed().div_duration_f64(soak.time)) as usize;
        let peak = &mut self.memory.peaks[third.min(2)];
        *peak = self.process.resident_kib().max(*peak);
    }

    /// Waits until the server has given up the connections of killed clients, and stops it.
    pub(super) fn finish(mut self) -> Figures {
        let mut counters = BTreeMap::new();
        lab::wait_until("the server has no connection left", || {
            self.sample();
            counters = self.counters();
            counters["connections_opened"] == counters["connections_closed"]
        });
        let cpu_share = self.process.cpu_time() / self.end.soak.start.elapsed().as_secs_f64();
        let link = self.process.said[0].trim().trim_start_matches("ready: ").to_owned();
        self.process.stop(Signal::INT).succeeded();
        Figures { link, counters, cpu_share, memory: self.memory }
    }

    fn counters(&self) -> BTreeMap<String, u64> {
        let mut stream = self.end.host.run(|| TcpStream::connect(METRICS)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).unwrap();
        let counter = |line: &str| {
            let (name, value) = line.strip_prefix("tp4x_")?.split_once("_total ")?;
            Some((name.to_owned(), value.parse().unwrap()))
        };
        page.lines().filter_map(counter).collect()
    }
}

impl Memory {
    fn growth(&self) -> u64 {
        let [warm_up, middle, last] = self.peaks;
        middle.max(last).saturating_sub(warm_up)
    }
}

impl Figures {
    pub(super) fn check(&self) {
        assert_eq!(self.counters["protocol_errors"], 0, "protocol errors:\n{self}");
        assert!(self.counters["retransmissions"] > 0, "the link lost nothing:\n{self}");
        assert!(self.memory.growth() <= self.memory.allowed_growth, "memory has grown:\n{self}");
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { link, counters, cpu_share, memory } = self;
        let [opened, timed_out, received, sent, repeated, errors] = [
            "connections_opened",
            "connections_timed_out",
            "frames_received",
            "frames_sent",
            "retransmissions",
            "protocol_errors",
        ]
        .map(|name| counters[name]);
        let Memory { peaks: [warm_up, middle, last], allowed_growth } = memory;
        writeln!(f, "  server       {link}; {:.1}% of a core", 100.0 * cpu_share)?;
        writeln!(f, "  connections  {opened}, all closed; {timed_out} timed out")?;
        writeln!(
            f,
            "  frames       {received} in, {sent} out, {repeated} retransmissions, {errors} protocol errors"
        )?;
        write!(f, "  memory       {warm_up}, {middle} and {last} KiB in the three thirds; ")?;
        write!(f, "grew by {} KiB of {allowed_growth} allowed", memory.growth())
    }
}
