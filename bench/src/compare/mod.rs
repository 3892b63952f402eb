//! The engine beside the bare link and other stacks, on private veth pairs and over memif.
//!
//! Each measurement has a network of its own. Rows that are compared are measured one right after the
//! other, so that a slow spell of the machine affects both alike.
//!
//! ```no_run
//! use tp4x_bench::compare::Compare;
//!
//! let comparison = Compare::new().only(["rtt"]).rounds(3).run(|| false, |_| {})?;
//! println!("{comparison}");
//! # Ok::<(), tp4x_bench::compare::CompareError>(())
//! ```

mod catalogue;
mod colocated;
mod engine;
mod measure;
mod page;
mod protocols;
mod results;
mod schedule;
mod selection;
mod statistics;
mod targets;
mod text;

use std::fmt;
use std::time::Duration;

use tp4x_xdp::Io;
use tp4x_xdp::testbed::Testbed;

use self::catalogue::Workload;
use self::results::Sample;
pub use self::results::{Comparison, Decision, Goal, Machine, Metric, Row, Table, Verdict};
use self::schedule::{Findings, Run, schedule};
pub use self::statistics::{Ratio, Spread};
use crate::allowed_cores;
use crate::figure::scaled;
use crate::peers::{Failure, Harness, open_link};

const SCHEMA: u32 = 1;
const MAX_ROUNDS: usize = 1_000;
const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(600);

/// Why a comparison did not start. A row that fails later is in [`Comparison::failures`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CompareError {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The names select no row.
    #[error("{0}")]
    Selection(String),
    /// The process may run on only one core.
    #[error(
        "comparing needs a core for each end, and this process has one: widen its affinity or use a larger machine"
    )]
    OneCore,
    /// Private networks or AF_XDP are not available.
    #[error("comparing needs network namespaces and AF_XDP, but {0}")]
    Host(String),
}

/// Describes a comparison, and runs it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Compare {
    rounds: usize,
    time: Duration,
    only: Vec<String>,
    protocols: bool,
    cores: Option<[usize; 2]>,
}

impl Default for Compare {
    fn default() -> Self {
        Self {
            rounds: 11,
            time: Duration::from_millis(40),
            only: Vec::new(),
            protocols: false,
            cores: None,
        }
    }
}

impl Compare {
    /// Every row, in 11 rounds of 40 ms, on the last two cores that the process may use.
    pub fn new() -> Self {
        Self::default()
    }

    /// How often each row is measured, 1 to 1,000. It takes six to decide a target, and more
    /// narrow the intervals.
    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    /// The length of one measurement, 10 ms to 10 minutes. A warm-up of a quarter of that time
    /// comes first.
    pub fn time(self, time: Duration) -> Self {
        Self { time, ..self }
    }

    /// Selects only these workloads and peers. A prefix that ends before a dash selects all names
    /// that start with it, unless it is a whole name itself.
    pub fn only(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { only: names.into_iter().map(Into::into).collect(), ..self }
    }

    /// Compares class 4, XTP and Delta-t with each other instead. The rows of a protocol fail
    /// unless `tp4x-engine` has its feature, `xtp` or `delta-t`.
    pub fn protocols(self, protocols: bool) -> Self {
        Self { protocols, ..self }
    }

    /// The client's core and the server's, which must differ.
    pub fn cores(self, client: usize, server: usize) -> Self {
        Self { cores: Some([client, server]), ..self }
    }

    /// Measures until done or `interrupted`, and tells `progress` of every measurement.
    ///
    /// Processor time and memory are those of the process, which should do nothing else meanwhile.
    pub fn run(
        &self,
        interrupted: impl Fn() -> bool + Sync,
        mut progress: impl FnMut(&Step<'_>),
    ) -> Result<Comparison, CompareError> {
        let workloads = self.workloads()?;
        let cores = self.choose_cores()?;
        if workloads.iter().flat_map(|all| &all.cases).any(|(_, case)| case.needs_veth()) {
            try_host().map_err(|error| CompareError::Host(error.to_string()))?;
        }
        let harness =
            Harness { cores, warm_up: self.time / 4, time: self.time, interrupted: &interrupted };
        let order = schedule(&workloads, self.rounds);
        let total = order.iter().map(|run| run.rows.len()).sum();
        let mut findings: Vec<_> = workloads.into_iter().map(Findings::new).collect();
        let mut done = 0;
        'runs: for Run { round, table, rows } in order {
            let findings = &mut findings[table];
            let mut previous = None;
            for row in rows {
                done += 1;
                if findings.has_failed(row) {
                    previous = None;
                    continue;
                }
                let workload = &findings.workload;
                let (peer, case) = workload.cases[row];
                let sample = measure::measure(&harness, case).map_err(|error| error.to_string());
                if interrupted() {
                    break 'runs;
                }
                progress(&Step { done, total, workload, peer, sample: &sample });
                findings.add(round, row, sample, &mut previous);
            }
        }
        Ok(Comparison {
            schema: SCHEMA,
            version: env!("CARGO_PKG_VERSION").into(),
            machine: Machine::this(cores),
            date: Some(crate::host::date()),
            rounds: self.rounds,
            seconds: self.time.as_secs_f64(),
            interrupted: interrupted(),
            targets: targets::judge(&findings),
            workloads: findings.iter().filter_map(Findings::table).collect(),
        })
    }

    fn workloads(&self) -> Result<Vec<Workload>, CompareError> {
        if !(1..=MAX_ROUNDS).contains(&self.rounds) {
            Err(CompareError::Setting("give between 1 and 1000 rounds"))
        } else if !(SHORTEST..=LONGEST).contains(&self.time) {
            Err(CompareError::Setting("give a time between 10 ms and 600 s"))
        } else if self.protocols {
            selection::select(protocols::workloads(), &self.only)
        } else {
            selection::select(catalogue::workloads(), &self.only)
        }
    }

    fn choose_cores(&self) -> Result<[usize; 2], CompareError> {
        let allowed = allowed_cores();
        match self.cores {
            // The first core has most of the host's own work.
            None => allowed.last_chunk().copied().ok_or(CompareError::OneCore),
            Some([a, b]) if a != b && allowed.contains(&a) && allowed.contains(&b) => Ok([a, b]),
            Some(_) => {
                Err(CompareError::Setting("give two different cores that this process may use"))
            }
        }
    }
}

fn try_host() -> Result<(), Failure> {
    open_link(&Testbed::new().pair()?[0], |link| link.io(Io::Xdp)).map(drop)
}

/// A measurement that has just ended. It displays as one line.
#[derive(Debug)]
pub struct Step<'a> {
    done: usize,
    total: usize,
    workload: &'a Workload,
    peer: &'a str,
    sample: &'a Result<Sample, String>,
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { done, total, workload: Workload { name, metric, .. }, peer, sample } = self;
        write!(f, "[{done}/{total}] {name} {peer}: ")?;
        match sample.as_ref().map(|sample| sample.get(*metric)) {
            Ok(Some(value)) => write!(f, "{} {}", scaled(value), metric.heading()),
            Ok(None) => f.write_str("no figure"),
            Err(error) => write!(f, "FAILED: {error}"),
        }
    }
}

#[cfg(test)]
mod tests;
