//! `tp4x compare`.

use std::path::PathBuf;
use std::time::Duration;

use tp4x_bench::compare::{Compare, CompareError, Comparison};
use tp4x_bench::page::Page;

use crate::failure::Failure;
use crate::flags::units::{self, Cores};
use crate::interrupt::Interrupt;
use crate::output::{self, FileUse, OutputFile};

const EXAMPLES: &str = "\
Examples:
  tp4x compare                             everything, in about five minutes
  tp4x compare --only rtt                  one table
  tp4x compare --only stream,tp4x-xdp,raw --rounds 41
  tp4x compare --only memif                the rows in shared memory, without root
  tp4x compare --protocols                 class 4, XTP and Delta-t, in about two minutes

Workloads: rtt, stream-1500, stream-9000, stream-small, rr-32, rr-512, crr, memory, footprint, idle,
busy, loss, fairness. Peers: tp4x, raw, tcp, smoltcp, memif, or a row's full name.

With --protocols: stream, loss-1, loss-5, transaction, rate, concatenation, separation, sim-message,
sim-request, sim-dialogue, sim-packing, sim-acks. Peers: tp4, xtp, delta-t, or a row's full name.

It needs two cores, and root for the rows on veth. It touches no interface of the host. It exits 1 if
a row fails or the run is interrupted. A missed target is a result, not a failure.";

/// Measure this engine beside the raw link, kernel TCP and smoltcp, on private veth pairs and memif
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Compare class 4, XTP and Delta-t with each other instead
    #[arg(long)]
    protocols: bool,
    /// Only these workloads and peers; `stream` stands for every `stream-...`
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<String>,
    /// How often each row is measured. It takes six to decide a target [default: 11]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>)]
    rounds: Option<usize>,
    /// The length of one measurement [default: 0.04]
    #[arg(short, long, value_name = "SECONDS", value_parser = units::duration)]
    time: Option<Duration>,
    /// The client's core and the server's [default: the last two]
    #[arg(long, value_name = "LIST", value_parser = units::cores)]
    cores: Option<Cores>,
    /// Print one JSON object
    #[arg(short = 'J', long)]
    pub(super) json: bool,
    /// Also write the result as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let compare = self.compare()?;
        output::check_distinct([
            FileUse::for_output("--report", self.report.as_deref()),
            FileUse::for_stdout(),
        ])?;
        let interrupt = Interrupt::catch()?;
        let report = self.report.as_deref().map(OutputFile::open).transpose()?;
        let comparison = compare.run(|| interrupt.is_raised(), |step| output::note(step))?;
        let printed =
            if self.json { output::json(&comparison) } else { output::result(&comparison) };
        report.map_or(Ok(()), |file| file.write(Page::of_comparison(&comparison).to_string()))?;
        printed.and(outcome(&comparison))
    }

    fn compare(&self) -> Result<Compare, Failure> {
        let mut compare = Compare::new().protocols(self.protocols).only(&self.only);
        if let Some(rounds) = self.rounds {
            compare = compare.rounds(rounds);
        }
        if let Some(time) = self.time {
            compare = compare.time(time);
        }
        match self.cores.as_ref().map(|cores| &cores.0[..]) {
            None => Ok(compare),
            Some(&[client, server]) => Ok(compare.cores(client, server)),
            Some(_) => Err(Failure::usage("--cores takes the client's core and the server's: 2,3")),
        }
    }
}

fn outcome(comparison: &Comparison) -> Result<(), Failure> {
    match comparison.failures().next() {
        Some((workload, row, error)) => {
            Err(Failure::run(format_args!("{workload} failed on {}: {error}", row.peer)))
        }
        None if comparison.interrupted => Err(Failure::run("interrupted")),
        None => Ok(()),
    }
}

impl From<CompareError> for Failure {
    fn from(error: CompareError) -> Self {
        match error {
            CompareError::Setting(_) | CompareError::Selection(_) => Self::usage(error),
            _ => Self::run(error),
        }
    }
}
