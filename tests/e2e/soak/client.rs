//! A seeded series of clients, some of which are killed.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::Command;
use std::time::Duration;
use std::{fmt, thread};

use serde_json::Value;
use tp4x_engine::MacAddress;

use super::End;
use crate::process::{Outcome, Process};

/// The series that run side by side against each server.
pub(super) const SERIES: [Series; 2] = [
    Series { io: "auto", addresses: ["02:00:00:00:50:01", "02:00:00:00:50:02"] },
    Series { io: "packet", addresses: ["02:00:00:00:51:01", "02:00:00:00:51:02"] },
];

pub(super) struct Series {
    io: &'static str,
    /// Each client takes one at random. So after a kill the address either falls silent, or comes
    /// back with the ledger that the killed client left.
    addresses: [&'static str; 2],
}

/// Each is rate-limited, and sends in bursts, since a worker spins for a while after any work.
const LOADS: [&str; 4] = [
    "--test crr -P 8 --rate 100 --burst 4",
    "--test rr -P 4 --idle 20 -l 0:1+64:7+1400:2+9000:1 --rate 400 --burst 16",
    "--test stream -P 2 -l 64k --rate 20",
    "--test stream --bidir -l imix --rate 400 --burst 16",
];
const LONGEST_FILE: usize = 1 << 20;
/// The least time for a load, and about what a client needs to start.
const SHORTEST: Duration = Duration::from_millis(300);
/// The most time for a load in a long run.
const LONGEST: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Work {
    Load(&'static str),
    /// A file to `echo` and back.
    Cat,
}

/// How one client ended, given that it did not fail.
pub(super) enum Ending {
    Load { messages: u64, retransmissions: u64 },
    Cat { octets: u64 },
    Killed,
}

pub(super) struct Clients<'a> {
    end: End<'a>,
    server: MacAddress,
    series: Series,
    rng: fastrand::Rng,
}

impl<'a> Clients<'a> {
    pub(super) fn new(
        end: End<'a>,
        server: MacAddress,
        series: Series,
        rng: fastrand::Rng,
    ) -> Self {
        Self { end, server, series, rng }
    }

    /// Runs rounds in which each kind of work is done once, and two more clients are killed. The
    /// first round is always completed.
    pub(super) fn run(mut self) -> Vec<Ending> {
        let kinds: Vec<_> = LOADS.into_iter().map(Work::Load).chain([Work::Cat]).collect();
        let mut endings = Vec::new();
        loop {
            let doomed = [(); 2].map(|()| (kinds[self.rng.usize(..kinds.len())], true));
            let mut round: Vec<_> = kinds.iter().map(|&work| (work, false)).chain(doomed).collect();
            self.rng.shuffle(&mut round);
            for &(work, is_doomed) in &round {
                if endings.len() >= round.len() && !self.end.soak.goes_on() {
                    return endings;
                }
                endings.push(match work {
                    Work::Load(words) => self.load(words, is_doomed),
                    Work::Cat => self.cat(is_doomed),
                });
            }
        }
    }

    fn load(&mut self, words: &str, is_doomed: bool) -> Ending {
        let longest = (self.end.soak.time / 30).min(LONGEST);
        let time = SHORTEST + longest.mul_f64(self.rng.f64());
        let words = format!("load {} {words} -t {}ms -O 0 --json", self.server, time.as_millis());
        let mut command = self.command(&words);
        let Some(outcome) = self.finish(&mut command, is_doomed.then_some(time)) else {
            return Ending::Killed;
        };
        let result: Value = serde_json::from_str(&outcome.stdout).unwrap();
        let count = |pointer| result.pointer(pointer).and_then(Value::as_u64).expect(pointer);
        let faults = ["/errors", "/unanswered", "/counters/protocol_errors"].map(count);
        assert!(faults == [0; 3] && result["verified"] == true, "{command:?}: {result}");
        Ending::Load { messages: count("/messages"), retransmissions: count("/retransmissions") }
    }

    fn cat(&mut self, is_doomed: bool) -> Ending {
        let mut sent = vec![0; self.rng.usize(..=LONGEST_FILE)];
        self.rng.fill(&mut sent);
        let [mut input, output] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        input.write_all(&sent).and_then(|()| input.rewind()).unwrap();
        let mut command = self.command(&format!("cat {} echo --echo", self.server));
        command.stdin(input).stdout(output.try_clone().unwrap());
        let is_whole = self.finish(&mut command, is_doomed.then_some(SHORTEST / 2)).is_some();
        let echoed = contents(output);
        let is_right = if is_whole { echoed == sent } else { sent.starts_with(&echoed) };
        assert!(is_right, "{command:?}: the {} octets that came back differ", echoed.len());
        if is_whole { Ending::Cat { octets: sent.len() as u64 } } else { Ending::Killed }
    }

    fn command(&mut self, words: &str) -> Command {
        let Series { io, addresses } = self.series;
        let address = addresses[self.rng.usize(..addresses.len())];
        self.end.command(&format!("{words} --io {io} --mac {address}"), self.rng.u64(..))
    }

    /// Runs a client, and kills it at a random time within `lifetime`, if it has one. Returns `None`
    /// if that ended it. Otherwise it must have succeeded.
    fn finish(&mut self, command: &mut Command, lifetime: Option<Duration>) -> Option<Outcome> {
        let client = Process::start(command);
        if let Some(lifetime) = lifetime {
            thread::sleep(lifetime.mul_f64(self.rng.f64()));
            if client.kill() {
                return None;
            }
        }
        let outcome = client.finish();
        assert_eq!(outcome.code, Some(0), "{command:?}: {outcome:#?}");
        Some(outcome)
    }
}

fn contents(mut file: File) -> Vec<u8> {
    let mut octets = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut octets)).unwrap();
    octets
}

/// What the clients of one server did.
#[derive(Default)]
pub(super) struct Tally {
    loads: u64,
    messages: u64,
    retransmissions: u64,
    files: u64,
    octets: u64,
    killed: u64,
}

impl FromIterator<Ending> for Tally {
    fn from_iter<I: IntoIterator<Item = Ending>>(endings: I) -> Self {
        let mut tally = Self::default();
        for ending in endings {
            match ending {
                Ending::Load { messages, retransmissions } => {
                    tally.loads += 1;
                    tally.messages += messages;
                    tally.retransmissions += retransmissions;
                }
                Ending::Cat { octets } => {
                    tally.files += 1;
                    tally.octets += octets;
                }
                Ending::Killed => tally.killed += 1,
            }
        }
        tally
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { loads, messages, retransmissions, files, octets, killed } = self;
        writeln!(
            f,
            "  loads        {loads}: {messages} messages, {retransmissions} retransmissions"
        )?;
        writeln!(f, "  files        {files}: {octets} octets")?;
        write!(f, "  killed       {killed}")
    }
}
