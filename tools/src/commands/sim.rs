//! `tp4x sim`.

use std::time::{Duration, Instant};

use clap::ValueEnum;
use serde_json::{Map, Value, json};
use tp4x_engine::sim::{Report, Scenario};
use tp4x_engine::{Counter, Counters};

use crate::failure::Failure;
use crate::flags::{Protocol, units};
use crate::output;

const EXAMPLES: &str = "\
Examples:
  tp4x sim --seed 7                        one run, the same every time
  tp4x sim --seed 7 --trace | less         with its plan, frames and events
  tp4x sim --seed 0 --runs 10k --json      seeds 0 to 9999

It needs no interface and no privileges. It exits 1 if the engine broke a promise in any run.";

/// A run of many seeds ends early once this many have failed.
const MAX_VIOLATIONS: usize = 100;
const PROGRESS: Duration = Duration::from_secs(5);

/// Run the engine on a faulty simulated network, and check that it loses nothing
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Decides the hosts, their settings, their traffic and the faults
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Run this many seeds, counting up from the first
    #[arg(long, value_name = "N", default_value = "1", value_parser = runs)]
    runs: u64,
    /// Run classes 0 to 4 on network connections that are reset and cut, not on an Ethernet
    #[arg(long)]
    connection_mode: bool,
    /// The transport protocol
    #[arg(
        long,
        value_enum,
        ignore_case = true,
        default_value_t,
        conflicts_with = "connection_mode"
    )]
    protocol: Protocol,
    /// Print the plan, and a line for every frame and event
    #[arg(long, conflicts_with = "json")]
    trace: bool,
    /// Print one JSON object
    #[arg(short = 'J', long)]
    json: bool,
}

fn runs(text: &str) -> Result<u64, String> {
    Some(units::count(text)?).filter(|&runs| runs > 0).ok_or("expected at least one run".into())
}

#[derive(Default)]
struct Totals {
    runs: u64,
    duration: Duration,
    counters: Counters,
    digest: u64,
    violations: Vec<(u64, String)>,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let mut totals = Totals::default();
        let mut shown = Instant::now();
        while totals.runs < self.runs && totals.violations.len() < MAX_VIOLATIONS {
            crate::resource_limits::check_cpu_time()?;
            let seed = self.seed.wrapping_add(totals.runs);
            let scenario = Scenario::new(seed).protocol(self.protocol.into());
            let scenario = if self.connection_mode { scenario.connection_mode() } else { scenario };
            let report = if self.trace { scenario.traced() } else { scenario }.run();
            report.trace.iter().try_for_each(output::result)?;
            totals.add(seed, report);
            if shown.elapsed() >= PROGRESS {
                shown = Instant::now();
                output::note(format_args!("{} of {} runs", totals.runs, self.runs));
            }
        }
        if self.json { output::json(&totals.as_json(self.seed)) } else { totals.print() }?;
        totals.verdict(&match self.protocol.to_possible_value() {
            Some(name) if !self.connection_mode => format!(" --protocol {}", name.get_name()),
            _ => " --connection-mode".into(),
        })
    }
}

impl Totals {
    fn add(&mut self, seed: u64, report: Report) {
        self.runs += 1;
        self.duration += report.duration;
        self.counters += &report.counters;
        self.digest = self.digest.rotate_left(1) ^ report.digest;
        self.violations.extend(report.violation.map(|violation| (seed, violation)));
    }

    fn print(&self) -> Result<(), Failure> {
        let row = |name: &str, value: String| output::result(format_args!("{name:24}{value}"));
        row("runs", self.runs.to_string())?;
        row("virtual time", format!("{:.3} s", self.duration.as_secs_f64()))?;
        for (counter, value) in self.counters.iter().filter(|&(_, value)| value > 0) {
            row(&counter.name().replace('_', " "), value.to_string())?;
        }
        row("digest", format!("{:016x}", self.digest))?;
        row("violations", self.violations.len().to_string())?;
        self.violations
            .iter()
            .try_for_each(|(seed, what)| row(&format!("seed {seed} "), what.clone()))
    }

    fn as_json(&self, seed: u64) -> Value {
        let entry = |(counter, value): (Counter, u64)| (counter.name().to_owned(), value.into());
        let violation = |(seed, what): &(u64, String)| json!({ "seed": seed, "violation": what });
        json!({
            "schema": 1,
            "seed": seed,
            "runs": self.runs,
            "virtual_seconds": self.duration.as_secs_f64(),
            "digest": format!("{:016x}", self.digest),
            "counters": self.counters.iter().map(entry).collect::<Map<_, _>>(),
            "violations": self.violations.iter().map(violation).collect::<Vec<_>>(),
        })
    }

    fn verdict(&self, flags: &str) -> Result<(), Failure> {
        let Some((seed, _)) = self.violations.first() else { return Ok(()) };
        Err(Failure::run(format_args!(
            "the engine broke a promise in {} of {} runs; see `tp4x sim{flags} --seed {seed} --trace`",
            self.violations.len(),
            self.runs
        )))
    }
}

#[cfg(test)]
mod tests {
    use std::process::ExitCode;

    use super::*;

    #[test]
    fn a_violation_fails_the_command_and_names_its_seed() {
        let mut totals = Totals::default();
        let mut report = Scenario::new(1).run();
        totals.add(1, report.clone());
        assert!(totals.verdict("").is_ok());
        report.violation = Some("a buffer has leaked".into());
        totals.add(2, report);
        let failure = totals.verdict("").unwrap_err();
        assert_eq!(failure.exit_code(), ExitCode::from(1));
        assert!(failure.to_string().contains("--seed 2"));
        assert_eq!(totals.as_json(1)["violations"][0]["seed"], 2);
    }
}
