//! `tp4x qualify`.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use tp4x_bench::Bitrate;
use tp4x_bench::page::Page;
use tp4x_bench::qualify::{Qualification, Qualify, Step};
use tp4x_engine::Address;

use crate::failure::Failure;
use crate::flags::pass_marks::PassMarkFlags;
use crate::flags::sweep::{self, Steps};
use crate::flags::{EngineFlags, peer, units};
use crate::interrupt::Interrupt;
use crate::measuring::{self, Measuring};
use crate::output::{self, FileUse, OutputFile, Progress};

const RESULTS: &str = "Results";
const EXAMPLES: &str = "\
Examples:
  tp4x qualify -i eth1 --report nic.html                 find the server, and run all tests
  tp4x qualify -i eth1 --frame-size 64,1518 -t 60        two sizes, in trials of RFC 2544's length
  tp4x qualify -i eth1 --min-bitrate 95% --max-p99 1ms   pass or fail

For each size it finds the highest rate without loss, the latency at that rate, the loss at other
loads, and the longest burst. It overloads the path, so use a network that is set aside for tests.
It exits 1 if the tests failed, a size was not carried at any rate, or a pass mark was missed.";

/// Run the tests of RFC 2544 against `tp4x serve`
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES, mut_arg("tcp", |arg| arg.hide(true)), mut_arg("protocol", |arg| arg.hide(true)), mut_arg("no_packing", |arg| arg.hide(true)))]
pub(crate) struct Args {
    /// The server's MAC address [default: the one server that answers a broadcast]
    #[arg(value_name = "PEER", value_parser = peer, conflicts_with = "tcp")]
    peer: Option<Address>,
    /// Octets in a frame, with its check sequence: a list or a doubling range [default: 64 to 1518 as
    /// in RFC 2544, and the largest that both MTUs allow]
    #[arg(long, value_name = "LIST", value_parser = sweep::frame_sizes)]
    frame_size: Option<Steps<usize>>,
    /// The length of a trial
    #[arg(short, long, alias = "trial", value_name = "SECONDS", value_parser = units::duration, default_value = "1")]
    time: Duration,
    /// The share of frames that a trial may lose and still pass
    #[arg(long, alias = "loss", value_name = "PERCENT", value_parser = units::percent, default_value = "0")]
    max_loss: f64,
    /// The most to offer, in bits a second on the wire or as a share of the line [default: 100%]
    #[arg(short, long, value_name = "BITS|N%", value_parser = |text: &str| units::bitrate(text).map(Ceiling))]
    bitrate: Option<Ceiling>,
    /// Have the server send the frames
    #[arg(short = 'R', long, conflicts_with = "bidir")]
    reverse: bool,
    /// Send both ways at once
    #[arg(long)]
    bidir: bool,

    /// Print one JSON object on stdout
    #[arg(short = 'J', long, help_heading = RESULTS)]
    json: bool,
    /// Write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html", help_heading = RESULTS)]
    report: Option<PathBuf>,

    #[command(flatten)]
    pass_marks: PassMarkFlags,
    #[command(flatten, next_help_heading = None)]
    engine: EngineFlags,
}

/// `None` if the flag sets no rate.
#[derive(Clone, Copy, Debug)]
struct Ceiling(Option<Bitrate>);

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        if self.engine.tcp.is_some() {
            return Err(Failure::usage(
                "qualify sends frames, so it needs -i IF or --memif, not --tcp",
            ));
        }
        let (config, qualify) = (self.engine.config()?, self.qualify());
        qualify.check(&config, self.engine.workers())?;
        self.engine.check_outputs([FileUse::for_output("--report", self.report.as_deref())])?;
        let interrupt = Interrupt::catch()?;
        let (mut result, report) = match self.measure(&qualify, &interrupt) {
            Ok(measured) => measured,
            Err(Failure::Run(why)) if self.json => (qualify.failed(&config, why), None),
            Err(failure) => return Err(failure),
        };
        result.interrupted |= result.sizes.is_empty() && interrupt.is_raised();
        result.command_line = measuring::command_line();
        let printed = if self.json { output::json(&result) } else { output::result(&result) };
        report.map_or(Ok(()), |file| file.write(Page::of_qualification(&result).to_string()))?;
        match result.complaint() {
            Some(complaint) => Err(Failure::Run(complaint)),
            None if result.interrupted => Err(Failure::run("interrupted")),
            None => printed,
        }
    }

    fn qualify(&self) -> Qualify {
        let mut qualify = Qualify::new()
            .trial(self.time)
            .max_loss(self.max_loss)
            .direction(measuring::direction(self.reverse, self.bidir));
        qualify = self.peer.into_iter().fold(qualify, Qualify::peer);
        qualify =
            self.bitrate.and_then(|Ceiling(most)| most).into_iter().fold(qualify, Qualify::ceiling);
        let sizes = self.frame_size.iter().flat_map(|Steps(sizes)| sizes.iter().copied());
        self.pass_marks.marks().fold(sizes.fold(qualify, Qualify::frame_size), Qualify::pass_mark)
    }

    /// The result, and the file for its page.
    fn measure(
        &self,
        qualify: &Qualify,
        interrupt: &Interrupt,
    ) -> Result<(Qualification, Option<OutputFile>), Failure> {
        let open = |path| OutputFile::open_for(path, self.engine.user);
        let report = self.report.as_deref().map(open).transpose()?;
        let mut measuring = Measuring::start(&self.engine)?;
        let mut progress = Progress::new();
        let result = qualify.clone().io(measuring.link.io()).run(&mut measuring.session, |step| {
            show(step, &mut progress);
            if interrupt.is_raised() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        progress.clear();
        let (mut result, failure) = match result {
            Ok(result) => (result, None),
            Err(error) => (Qualification::default(), Some(error.into())),
        };
        match measuring.finish(failure) {
            (Some(failure), _) | (None, Err(failure)) if result.sizes.is_empty() => Err(failure),
            (Some(failure), _) | (None, Err(failure)) => {
                result.failure.get_or_insert(failure.to_string());
                Ok((result, report))
            }
            (None, Ok(())) => Ok((result, report)),
        }
    }
}

fn show(step: Step<'_>, progress: &mut Progress) {
    match step {
        Step::Load(update) => measuring::show(update, progress),
        Step::Trial { sizes: (done, all), frame_size, offer, .. } => {
            progress.show(format_args!("size {} of {all}, {frame_size} octets: {offer}", done + 1));
        }
        Step::Finished(size) => {
            progress.clear();
            output::note(size);
        }
        _ => {}
    }
}
