//! Long-lived servers on lossy links, with clients that come, go and are killed.
//!
//! `docs/testing.md` says how to run it for longer, and what it requires.

mod client;
mod server;

use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use tp4x_engine::config::parse_duration;
use tp4x_xdp::testbed::Host;

use self::client::{Clients, SERIES, Tally};
use self::server::Server;
use crate::lab;
use crate::process::{TP4X, command};
use crate::transfer::SHORT_TIMEOUTS;

const PROTOCOLS: &[&str] = &[
    "tp4",
    #[cfg(feature = "xtp")]
    "xtp",
    #[cfg(feature = "delta-t")]
    "delta-t",
];

/// What is done to the frames that each end sends.
const FAULTS: &str = "loss=1%,dup=0.2%,reorder=0.5%";

/// One run, as all its threads see it.
struct Soak {
    program: OsString,
    seed: u64,
    time: Duration,
    start: Instant,
    has_failed: AtomicBool,
}

impl Soak {
    fn from_environment() -> Self {
        let setting = |name, default: &str| env::var(name).unwrap_or_else(|_| default.into());
        Self {
            program: env::var_os("TP4X").unwrap_or_else(|| TP4X.into()),
            seed: setting("TP4X_SOAK_SEED", "1").parse().expect("TP4X_SOAK_SEED"),
            time: parse_duration(&setting("TP4X_SOAK_TIME", "4s")).expect("TP4X_SOAK_TIME"),
            start: Instant::now(),
            has_failed: AtomicBool::new(false),
        }
    }

    fn goes_on(&self) -> bool {
        self.start.elapsed() < self.time && !self.has_failed.load(Relaxed)
    }

    /// Runs `work`, and ends the whole run early if that panics.
    fn watch<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Alarm<'a>(&'a AtomicBool);

        impl Drop for Alarm<'_> {
            fn drop(&mut self) {
                self.0.fetch_or(thread::panicking(), Relaxed);
            }
        }

        let _alarm = Alarm(&self.has_failed);
        work()
    }
}

/// One end of the veth pair of one protocol.
#[derive(Clone, Copy)]
struct End<'a> {
    soak: &'a Soak,
    protocol: &'static str,
    host: &'a Host,
}

impl End<'_> {
    /// `tp4x WORDS`, with faults that follow from `seed`.
    fn command(&self, words: &str, seed: u64) -> std::process::Command {
        let Self { soak, protocol, host } = self;
        let link = format!("-i {} --impair {FAULTS},seed={seed}", host.interface());
        command(
            host,
            &soak.program,
            &format!("{words} {link} --protocol {protocol} {SHORT_TIMEOUTS}"),
        )
    }
}

/// Runs one server and its clients to the end, and prints their figures.
fn soak_one(soak: &Soak, protocol: &'static str, mut rng: fastrand::Rng) {
    let [near, far] = &lab::pair();
    let [near, far] = [near, far].map(|host| End { soak, protocol, host });
    let mut server = Server::start(far, rng.u64(..));
    let tally: Tally = thread::scope(|scope| {
        let series = SERIES.map(|series| {
            let clients = Clients::new(near, far.host.address(), series, rng.fork());
            scope.spawn(|| soak.watch(|| clients.run()))
        });
        while !series.iter().all(|thread| thread.is_finished()) {
            soak.watch(|| server.sample());
            thread::sleep(Duration::from_millis(200));
        }
        series.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let figures = server.finish();
    println!("{protocol}\n{tally}\n{figures}");
    figures.check();
}

#[test]
fn servers_outlast_loss_churn_and_killed_clients() {
    let Some(_lock) = lab::heavy() else { return };
    let soak = &Soak::from_environment();
    println!("soak of {:?} for {:?}, seed {}, {FAULTS}", soak.program, soak.time, soak.seed);
    let mut rng = fastrand::Rng::with_seed(soak.seed);
    thread::scope(|scope| {
        for &protocol in PROTOCOLS {
            let rng = rng.fork();
            scope.spawn(move || soak.watch(|| soak_one(soak, protocol, rng)));
        }
    });
}
