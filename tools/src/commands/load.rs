//! `tp4x load`.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use tp4x_bench::outcome::Sweep;
use tp4x_bench::page::Page;
use tp4x_bench::{Bitrate, Interval, Load, Outcome, PassMark, Session, Sizes, Test, Update};
use tp4x_engine::{Address, Tsap};

use crate::failure::Failure;
use crate::flags::pass_marks::{PASS_MARKS, PassMarkFlags};
use crate::flags::sweep::{self, MAX_RUNS, Steps};
use crate::flags::{EngineFlags, peer, units};
use crate::interrupt::Interrupt;
use crate::measuring::{self, Measuring};
use crate::output::{self, FileUse, OutputFile, Progress};

const RESULTS: &str = "Results";
const SHORT_EXAMPLES: &str = "\
Examples:
  tp4x load -i eth1                                    find the server, and stream to it
  tp4x load -i eth1 --test rr                          the 64-octet round trip
  tp4x load -i eth1 --test frames --frame-size 64      frames a second, and their loss

--help has all flags, and more examples.";
const EXAMPLES: &str = "\
Examples:
  tp4x load -i eth1                                    find the server, and stream to it
  tp4x load -i eth1 02:00:00:00:00:01 --test rr        the 64-octet round trip
  tp4x load -i eth1 --test frames --frame-size 64      frames a second, and their loss
  tp4x load -i eth1 --test frames -b 90% --max-loss 0  fail on any loss at 90% of line rate
  tp4x load -i eth1 --test rr --depth 64 -P 4          message rate
  tp4x load -i eth1 --test rr --rate 50k..800k         latency against load, in an open loop
  tp4x load -i eth1 --test crr --report crr.html       connection rate, with charts
  tp4x load -i eth1 -l 64..64k -t 3 --json > a.json    a sweep of sizes
  tp4x load -i eth1 -l 64:7+1400:1 --bidir             a mix of sizes, both ways
  tp4x load --tcp 192.0.2.7:102 --class 2 --test rr    class 2 over TCP
  tp4x load --memif /tmp/m.sock --test rr              through shared memory, without root

In a size k, M and G are powers of 1024; in a rate or a count, of 1000. A list (64,1k) or a doubling
range (64..8k) of sizes or rates makes a run for each.
It exits 1 if a connection failed, a message was lost, repeated, reordered or changed, or a pass mark
was missed. Lost test frames are a result, and no failure.";

/// Measure throughput, message rate, frame rate and latency against `tp4x serve`
#[derive(clap::Args, Debug)]
#[command(after_help = SHORT_EXAMPLES, after_long_help = EXAMPLES)]
pub(crate) struct Args {
    /// The server's MAC address [default: the one server that answers a broadcast]
    ///
    /// It may also be nsap:ADDRESS, or several servers with commas between.
    #[arg(value_name = "PEER", value_delimiter = ',', value_parser = peer, conflicts_with = "tcp")]
    peers: Vec<Address>,
    /// The kind of load
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    test: Kind,
    /// Octets in a message; short ones share a frame [default: 64k for stream, else 64]
    ///
    /// LENGTH:WEIGHT+LENGTH:WEIGHT or imix mixes lengths.
    #[arg(short, long, value_name = "BYTES", value_parser = sweep::lengths)]
    length: Option<Steps<Sizes>>,
    /// Octets in a test frame, with its check sequence [default: 64]
    #[arg(long, value_name = "BYTES", value_parser = sweep::frame_sizes)]
    frame_size: Option<Steps<usize>>,
    /// Busy connections or flows in all [default: one for each worker or peer]
    #[arg(short = 'P', long, visible_alias = "connections", value_name = "CONNECTIONS", value_parser = units::count::<usize>)]
    parallel: Option<usize>,
    /// Further connections that stay open and carry nothing
    #[arg(long, value_name = "CONNECTIONS", value_parser = units::count::<usize>, default_value_t, hide_short_help = true)]
    idle: usize,
    /// How long to measure
    #[arg(short, long, value_name = "SECONDS", value_parser = units::duration, default_value = "10")]
    time: Duration,
    /// How long to run before measuring [default: 1, or a fifth of a shorter --time]
    #[arg(short = 'O', long, visible_alias = "omit", alias = "warmup", value_name = "SECONDS", value_parser = units::duration)]
    warm_up: Option<Duration>,
    /// Requests outstanding on each connection of rr [default: 1, or no bound with --rate]
    #[arg(long, value_name = "N", value_parser = units::count::<u32>)]
    depth: Option<u32>,
    /// Send this many messages or test frames a second in all
    ///
    /// This opens the loop: latency counts from when each message was due.
    #[arg(long, value_name = "PER_SECOND", value_parser = sweep::rates)]
    rate: Option<Steps<f64>>,
    /// The same in bits a second, or as a share of the line: 500M, 80%
    ///
    /// It counts payload, but for test frames all that they take on the wire.
    #[arg(short, long, alias = "bandwidth", value_name = "BITS|N%", value_parser = sweep::bitrates, conflicts_with = "rate")]
    bitrate: Option<Steps<Option<Bitrate>>>,
    /// With a rate, make this many messages due at once
    #[arg(long, value_name = "N", value_parser = units::count::<u32>, default_value_t = 1, hide_short_help = true)]
    burst: u32,
    /// Have the server send the stream or the frames
    #[arg(short = 'R', long, conflicts_with = "bidir")]
    reverse: bool,
    /// Send both ways at once
    #[arg(long)]
    bidir: bool,
    /// The service to connect to: text, or hex after 0x [default: discard for stream, else echo]
    #[arg(long, hide_short_help = true)]
    tsap: Option<Tsap>,
    /// The TSAP to call from, for a peer that insists on one
    #[arg(long, value_name = "TSAP", hide_short_help = true)]
    calling_tsap: Option<Tsap>,

    /// Print one JSON object on stdout, and the intervals on stderr
    #[arg(short = 'J', long, help_heading = RESULTS)]
    json: bool,
    /// The time between two lines [default: 1, or more for a run of over a day]
    #[arg(long, value_name = "SECONDS", value_parser = units::duration, help_heading = RESULTS, hide_short_help = true)]
    interval: Option<Duration>,
    /// Write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html", help_heading = RESULTS)]
    report: Option<PathBuf>,
    /// Write every interval's round trips as a standard HdrHistogram log
    #[arg(long, value_name = "FILE.hlog", help_heading = RESULTS, hide_short_help = true)]
    hdr_log: Option<PathBuf>,

    #[command(flatten)]
    pass_marks: PassMarkFlags,
    /// The highest share of frames lost, such as 0.1%
    #[arg(long, value_name = "PERCENT", value_parser = units::percent, help_heading = PASS_MARKS)]
    max_loss: Option<f64>,

    #[command(flatten, next_help_heading = None)]
    engine: EngineFlags,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
enum Kind {
    /// Messages one after another
    #[default]
    Stream,
    /// Request and response
    Rr,
    /// Connect, request, response, close
    Crr,
    /// Frames of one size, never packed or sent again
    Frames,
}

/// What the runs have left.
struct Results {
    sweep: Sweep,
    report: Option<OutputFile>,
    histogram_log: Option<OutputFile>,
    /// What ended the runs early.
    failure: Option<Failure>,
    /// How the engine's stop and the last write to the histogram log went.
    closed: Result<(), Failure>,
}

impl Results {
    fn of_failure(failure: Failure) -> Self {
        Self {
            sweep: Sweep::new(Vec::new()),
            report: None,
            histogram_log: None,
            failure: Some(failure),
            closed: Ok(()),
        }
    }

    /// Why the run after the last of the sweep measured nothing, if that is what failed.
    fn unrecorded_failure(&self) -> Option<&str> {
        let Some(Failure::Run(why)) = &self.failure else { return None };
        self.sweep.runs.last().is_none_or(|run| run.complaint().is_none()).then_some(why)
    }

    /// Writes the files, and gives the verdict. A failure of the runs goes before that of `printed`.
    fn finish(self, printed: Result<(), Failure>) -> Result<(), Failure> {
        let Self { sweep, report, histogram_log, failure, closed } = self;
        report.map_or(Ok(()), |file| file.write(Page::of_runs(&sweep.runs).to_string()))?;
        histogram_log.filter(|_| closed.is_ok()).map_or(Ok(()), OutputFile::finish)?;
        failure.map_or(printed, Err)?;
        closed?;
        match sweep.runs.iter().find_map(|run| Some((run.title(), run.missed_marks()?))) {
            Some((title, marks)) => {
                Err(Failure::run(format_args!("a pass mark was missed in {title}: {marks}")))
            }
            None => Ok(()),
        }
    }
}

impl Args {
    pub(crate) fn run(mut self) -> Result<(), Failure> {
        // Nobody needs a load's data, and `crr` would measure the wait.
        self.engine.linger.get_or_insert_default();
        let (config, workers) = (self.engine.config()?, self.engine.workers());
        let loads = self.loads()?;
        loads.iter().try_for_each(|load| load.check(&config, workers))?;
        self.engine.check_outputs([
            FileUse::for_output("--report", self.report.as_deref()),
            FileUse::for_output("--hdr-log", self.hdr_log.as_deref()),
        ])?;
        let interrupt = Interrupt::catch()?;
        let mut results = self.run_all(&loads, &interrupt).unwrap_or_else(Results::of_failure);
        // A script gets an object for the run that measured nothing, too.
        if self.json
            && let Some(why) = results.unrecorded_failure()
            && let Some(load) = loads.get(results.sweep.runs.len())
        {
            let mut failed = load.failed(&config, workers, why);
            failed.interrupted = interrupt.is_raised();
            results.sweep.runs.push(failed);
        }
        results.sweep.runs.iter_mut().for_each(|run| run.command_line = measuring::command_line());
        let printed = self.publish(&results.sweep, loads.len() > 1);
        results.finish(printed)
    }

    /// Runs the loads until one fails. An error means that none began.
    fn run_all(&self, loads: &[Load], interrupt: &Interrupt) -> Result<Results, Failure> {
        let [report, mut histogram_log] = self.open_files()?;
        let mut measuring = Measuring::start(&self.engine)?;
        let Measuring { session, link, .. } = &mut measuring;
        loads.iter().try_for_each(|load| session.check(load))?;
        if let Some(log) = &mut histogram_log {
            session.log_histograms(log.writer()?)?;
        }
        let mut runs = Vec::new();
        let ran = loads.iter().try_for_each(|load| {
            if !runs.is_empty() && self.should_stop(interrupt) {
                return Ok(());
            }
            let outcome = self.measure(&load.clone().io(link.io()), session, interrupt)?;
            let complaint = outcome.complaint();
            runs.push(outcome);
            complaint.map_or(Ok(()), |complaint| Err(Failure::Run(complaint)))
        });
        let (failure, closed) = measuring.finish(ran.err());
        // Without a result, the files stay as they were.
        let [report, histogram_log] =
            [report, histogram_log].map(|file| file.filter(|_| !runs.is_empty()));
        Ok(Results { sweep: Sweep::new(runs), report, histogram_log, failure, closed })
    }

    /// The report and the histogram log.
    fn open_files(&self) -> Result<[Option<OutputFile>; 2], Failure> {
        let open = |path| OutputFile::open_for(path, self.engine.user);
        let [report, log] =
            [&self.report, &self.hdr_log].map(|path| path.as_deref().map(open).transpose());
        Ok([report?, log?])
    }

    /// A load for each length and each rate.
    fn loads(&self) -> Result<Vec<Load>, Failure> {
        if matches!(self.test, Kind::Frames) && self.length.is_some() {
            return Err(Failure::usage(
                "--length is for messages: give test frames a --frame-size",
            ));
        }
        let mut loads = vec![self.common_load()];
        loads = with_each(loads, &self.length, Load::length)?;
        loads = with_each(loads, &self.frame_size, Load::frame_size)?;
        loads = with_each(loads, &self.rate, Load::rate)?;
        with_each(loads, &self.bitrate, |load, bits| bits.into_iter().fold(load, Load::bitrate))
    }

    fn common_load(&self) -> Load {
        let test = match self.test {
            Kind::Stream => Test::Stream,
            Kind::Rr => Test::Rr,
            Kind::Crr => Test::Crr,
            Kind::Frames => Test::Frames,
        };
        let interval = Duration::from_secs(self.time.as_secs().div_ceil(86_400).max(1));
        let mut load = Load::new(test)
            .direction(measuring::direction(self.reverse, self.bidir))
            .idle(self.idle)
            .burst(self.burst)
            .duration(self.time)
            .warm_up(self.warm_up())
            .interval(self.interval.unwrap_or(interval));
        load = self.peers.iter().copied().fold(load, Load::peer);
        load = self.engine.tcp.into_iter().fold(load, Load::peer);
        load = self.parallel.into_iter().fold(load, Load::connections);
        load = self.depth.into_iter().fold(load, Load::depth);
        load = self
            .pass_marks
            .marks()
            .chain(self.max_loss.map(PassMark::MaxLoss))
            .fold(load, Load::pass_mark);
        load = self.calling_tsap.into_iter().fold(load, Load::calling_tsap);
        self.tsap.into_iter().fold(load, Load::tsap)
    }

    fn warm_up(&self) -> Duration {
        self.warm_up.unwrap_or((self.time / 5).min(Duration::from_secs(1)))
    }

    /// Runs one load, with a line for each interval and a summary.
    fn measure(
        &self,
        load: &Load,
        session: &mut Session,
        interrupt: &Interrupt,
    ) -> Result<Outcome, Failure> {
        let mut progress = Progress::new();
        let mut printed = Ok(());
        let mut heading = Some(Interval::HEADING);
        let outcome = session.run(load, |update| {
            match update {
                Update::Interval(interval) if printed.is_ok() => {
                    progress.clear();
                    printed = heading
                        .take()
                        .map_or(Ok(()), |text| self.print(text))
                        .and_then(|()| self.print(interval));
                }
                _ => self.show(update, &mut progress),
            }
            match self.should_stop(interrupt) || printed.is_err() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })?;
        progress.clear();
        printed?;
        if !self.json {
            output::result(format_args!("\n{outcome}\n"))?;
        }
        Ok(outcome)
    }

    /// Whether the user has asked for that, or the results would go nowhere.
    fn should_stop(&self, interrupt: &Interrupt) -> bool {
        let has_files = self.report.is_some() || self.hdr_log.is_some();
        interrupt.is_raised() || (output::is_unread() && !has_files)
    }

    fn show(&self, update: Update<'_>, progress: &mut Progress) {
        match update {
            Update::Opening(open, all) => {
                progress.show(format_args!("connecting: {open} of {all}"))
            }
            Update::Running(time) => match time.checked_sub(self.warm_up()) {
                None => progress.show("warming up"),
                Some(measured) if measured < self.time => {
                    progress.show_time("measuring", measured, self.time)
                }
                Some(_) => progress.show("closing"),
            },
            _ => measuring::show(update, progress),
        }
    }

    /// Prints a line that is a result, unless stdout is kept for JSON.
    fn print(&self, line: impl std::fmt::Display) -> Result<(), Failure> {
        if self.json {
            output::note(line);
            return Ok(());
        }
        output::result(line)
    }

    fn publish(&self, sweep: &Sweep, is_sweep: bool) -> Result<(), Failure> {
        match (self.json, is_sweep) {
            _ if sweep.runs.is_empty() => Ok(()),
            (true, true) => output::json(sweep),
            (true, false) => output::json(&sweep.runs[0]),
            (false, true) => output::result(sweep),
            (false, false) => Ok(()),
        }
    }
}

/// Each of `loads` with each value of a flag, if that was given.
fn with_each<T: Copy>(
    loads: Vec<Load>,
    steps: &Option<Steps<T>>,
    set: fn(Load, T) -> Load,
) -> Result<Vec<Load>, Failure> {
    let Some(Steps(values)) = steps else { return Ok(loads) };
    if loads.len() * values.len() > MAX_RUNS {
        let rule = format_args!("a sweep has at most {MAX_RUNS} runs: give fewer lengths or rates");
        return Err(Failure::usage(rule));
    }
    let each = |load: Load| values.iter().map(move |&value| set(load.clone(), value));
    Ok(loads.into_iter().flat_map(each).collect())
}
