//! `tp4x diff`.

use std::path::PathBuf;

use clap::ValueEnum;
use tp4x_bench::outcome::Sweep;
use tp4x_bench::{Diff, Metric};

use crate::failure::Failure;
use crate::flags::units::percent;
use crate::output::{self, FileUse};
use crate::saved;

const EXAMPLES: &str = "\
Examples:
  tp4x diff main.json branch.json --threshold 5%
  tp4x diff main.json branch.json --threshold 3 --latency-threshold 20 --judge rate,p50

It exits 1 if a judged figure is worse by more than its threshold, if a new run has errors, or if
an old run has no new one of the same load.";

/// Compare two saved results, and fail on a regression
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// What `tp4x load --json` or `tp4x qualify --json` printed before
    #[arg(value_name = "OLD.json")]
    old: PathBuf,
    /// What it prints now, or - for standard input
    #[arg(value_name = "NEW.json")]
    new: PathBuf,
    /// By how many percent a figure may be worse
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value = "5")]
    threshold: f64,
    /// The same for round trips [default: --threshold]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    latency_threshold: Option<f64>,
    /// Also fail if the loss of frames has grown by more than this many percentage points
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    loss_threshold: Option<f64>,
    /// The figures that can fail the comparison
    #[arg(
        long,
        value_name = "LIST",
        value_enum,
        ignore_case = true,
        value_delimiter = ',',
        default_value = "rate,throughput,p50,p99"
    )]
    judge: Vec<Figure>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Figure {
    Rate,
    Throughput,
    P50,
    P99,
    #[value(alias = "p99.9")]
    P999,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        output::check_distinct([
            FileUse::for_input("the old result", &self.old),
            FileUse::for_input("the new result", &self.new),
            FileUse::for_stdout(),
        ])?;
        let old = saved::read(&self.old, Sweep::read)?;
        let new = saved::read(&self.new, Sweep::read)?;
        let judged = self.judge.iter().map(|&figure| self.threshold_of(figure));
        let thresholds: Vec<_> =
            judged.chain(self.loss_threshold.map(|points| (Metric::Loss, points))).collect();
        let diff = Diff::new(&old.runs, &new.runs, &thresholds);
        output::result(&diff)?;
        match diff.regressions() {
            [] => Ok(()),
            [only] => Err(Failure::run(format_args!("regression: {only}"))),
            all => {
                Err(Failure::run(format_args!("{} regressions; the first: {}", all.len(), all[0])))
            }
        }
    }

    fn threshold_of(&self, figure: Figure) -> (Metric, f64) {
        let latency = self.latency_threshold.unwrap_or(self.threshold);
        match figure {
            Figure::Rate => (Metric::Rate, self.threshold),
            Figure::Throughput => (Metric::Throughput, self.threshold),
            Figure::P50 => (Metric::P50, latency),
            Figure::P99 => (Metric::P99, latency),
            Figure::P999 => (Metric::P999, latency),
        }
    }
}
