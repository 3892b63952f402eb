//! The tests of RFC 2544 against a [`Server`](crate::Server): throughput, latency, frame loss and
//! back-to-back frames. Each trial is a load of [`Test::Frames`].

mod results;
mod search;
mod text;

use std::fmt;
use std::ops::ControlFlow;
use std::time::Duration;

use tp4x_engine::{Address, Config};

pub use self::results::{Limit, Qualification, QualifySettings, SizeResult, Trial};
use self::search::{Offer, Search};
use crate::frames::{largest_size, wire_bits};
use crate::outcome::SCHEMA;
use crate::{
    Bitrate, Direction, Host, Load, LoadError, Outcome, PassMark, Session, Test, Update, host,
};

/// RFC 2544 9.1
const STANDARD_SIZES: [usize; 7] = [64, 128, 256, 512, 1_024, 1_280, 1_518];
const LEAST_FRAMES: f64 = 10.0;
const MAX_SIZES: usize = 256;
const TRIALS: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(3_600)];
/// RFC 2544 26.4 has bursts of up to two seconds. A path may take longer to pass one on.
const LONGEST_BURST: Duration = Duration::from_secs(2);

/// What to test, and for how long.
#[derive(Clone, Debug)]
#[must_use]
pub struct Qualify {
    peer: Option<Address>,
    sizes: Vec<usize>,
    trial: Duration,
    max_loss: f64,
    ceiling: Option<Bitrate>,
    direction: Direction,
    pass_marks: Vec<PassMark>,
    io: String,
}

/// What a qualification is doing. A step comes at least every tenth of a second.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Step<'a> {
    /// The load of a trial has this to tell.
    Load(Update<'a>),
    /// A trial begins.
    #[non_exhaustive]
    Trial {
        /// How many sizes are finished, and how many there are.
        sizes: (usize, usize),
        /// Its frames' size.
        frame_size: usize,
        /// What it sends, in words.
        offer: &'a str,
    },
    /// All tests of a size are done.
    Finished(&'a SizeResult),
}

/// Why the trials have ended before the last.
enum Halt {
    Interrupted,
    Failed(String),
    Error(LoadError),
}

impl Default for Qualify {
    fn default() -> Self {
        Self::new()
    }
}

impl Qualify {
    /// Trials of one second without loss, at the standard sizes and at the largest that the MTU allows.
    pub fn new() -> Self {
        Self {
            peer: None,
            sizes: Vec::new(),
            trial: Duration::from_secs(1),
            max_loss: 0.0,
            ceiling: None,
            direction: Direction::Forward,
            pass_marks: Vec::new(),
            io: "other".into(),
        }
    }

    /// The server. Without one, the first trial looks for it.
    pub fn peer(self, peer: impl Into<Address>) -> Self {
        Self { peer: Some(peer.into()), ..self }
    }

    /// Adds a size in place of the usual ones, up to 256. See [`Load::frame_size`].
    pub fn frame_size(mut self, octets: usize) -> Self {
        self.sizes.push(octets);
        self
    }

    /// The measured time of a trial in the search for the throughput, from 10 ms to an hour.
    pub fn trial(self, trial: Duration) -> Self {
        Self { trial, ..self }
    }

    /// The percentage of frames that a trial may lose and still pass, below 100.
    pub fn max_loss(self, percent: f64) -> Self {
        Self { max_loss: percent, ..self }
    }

    /// The most to offer in each direction, in place of the link's speed. Bursts keep to it too.
    pub fn ceiling(self, ceiling: Bitrate) -> Self {
        Self { ceiling: Some(ceiling), ..self }
    }

    /// Which way the frames go.
    pub fn direction(self, direction: Direction) -> Self {
        Self { direction, ..self }
    }

    /// Adds a limit that every size must keep to at its throughput.
    pub fn pass_mark(mut self, mark: PassMark) -> Self {
        self.pass_marks.push(mark);
        self
    }

    /// See [`Load::io`].
    pub fn io(self, name: impl fmt::Display) -> Self {
        Self { io: name.to_string(), ..self }
    }

    /// Checks the settings for an engine with this many workers. A run does this when it starts.
    pub fn check(&self, config: &Config, workers: usize) -> Result<(), LoadError> {
        let invalid = |setting, rule: &str| Err(LoadError::Invalid { setting, rule: rule.into() });
        if !(TRIALS[0]..=TRIALS[1]).contains(&self.trial) {
            return invalid("duration", "must be between 10 ms and an hour");
        } else if !(0.0..100.0).contains(&self.max_loss) {
            return invalid("max_loss", "must be below 100%");
        } else if self.sizes.len() > MAX_SIZES {
            return invalid("frame_size", "must have at most 256 sizes");
        }
        let sizes = if self.sizes.is_empty() { &STANDARD_SIZES[..] } else { &self.sizes };
        sizes.iter().try_for_each(|&size| self.at_ceiling(size).check(config, workers))
    }

    /// The record of a run that measured nothing, for this reason.
    pub fn failed(&self, config: &Config, why: impl fmt::Display) -> Qualification {
        Qualification { failure: Some(why.to_string()), ..self.blank(Host::this(config)) }
    }

    /// Runs the tests to their end, or until `follow` breaks.
    ///
    /// A run that fails after it has finished a size is `Ok`, with [`Qualification::failure`] set.
    pub fn run(
        &self,
        session: &mut Session,
        mut follow: impl FnMut(Step<'_>) -> ControlFlow<()>,
    ) -> Result<Qualification, LoadError> {
        self.check(session.config(), 1)?;
        self.sizes.iter().try_for_each(|&size| session.check(&self.at_ceiling(size)))?;
        let result = self.blank(session.host()?);
        let mut runner = Runner { plan: self, session, follow: &mut follow, result };
        let halt = runner.run().err();
        let mut result = runner.result;
        match halt {
            None => {}
            Some(Halt::Interrupted | Halt::Error(LoadError::Interrupted))
                if !result.sizes.is_empty() =>
            {
                result.interrupted = true;
            }
            Some(Halt::Interrupted) => return Err(LoadError::Interrupted),
            Some(Halt::Error(error)) if result.sizes.is_empty() => return Err(error),
            Some(Halt::Error(error)) => result.failure = Some(error.to_string()),
            Some(Halt::Failed(why)) => result.failure = Some(why),
        }
        Ok(result)
    }

    fn blank(&self, host: Host) -> Qualification {
        Qualification {
            schema: SCHEMA,
            io: self.io.clone(),
            date: Some(host::date()),
            host: Some(Box::new(host)),
            settings: QualifySettings {
                trial_seconds: self.trial.as_secs_f64(),
                max_loss_percent: self.max_loss,
                direction: self.direction,
                ..QualifySettings::default()
            },
            ..Qualification::default()
        }
    }

    /// What all trials of a size have in common.
    fn load(&self, size: usize) -> Load {
        let load = Load::new(Test::Frames).frame_size(size).direction(self.direction).io(&self.io);
        // Offering more than can be sent is a part of the method.
        let load = self.peer.into_iter().fold(load.may_miss_its_rate(), Load::peer);
        self.pass_marks.iter().copied().fold(load, Load::pass_mark)
    }

    fn at_ceiling(&self, size: usize) -> Load {
        self.ceiling.into_iter().fold(self.load(size), Load::bitrate)
    }

    /// A fifth more goes before the measured time, so that the path's buffers do not count as speed.
    fn timed(&self, size: usize, rate: Option<f64>, time: Duration) -> Load {
        let warm_up = (time / 5).min(Duration::from_secs(1));
        let each_way = rate.map(|rate| (rate / f64::from(self.direction.count())).max(1.0));
        each_way
            .into_iter()
            .fold(self.load(size), Load::rate)
            .warm_up(warm_up)
            .duration(time)
            .interval(time)
    }
}

struct Runner<'a> {
    plan: &'a Qualify,
    session: &'a mut Session,
    follow: &'a mut dyn FnMut(Step<'_>) -> ControlFlow<()>,
    result: Qualification,
}

impl Runner<'_> {
    fn run(&mut self) -> Result<(), Halt> {
        // This finds the server, and has it describe itself.
        let greeting = self.trial(&self.plan.timed(STANDARD_SIZES[0], Some(100.0), TRIALS[0]))?;
        self.result.server_hosts = greeting.server_hosts;
        self.result.settings.flows = greeting.settings.connections;
        let line_rate = self.result.line_rate();
        let ceiling = self.plan.ceiling.and_then(|ceiling| ceiling.per_second(line_rate));
        self.result.settings.ceiling_gigabits_per_second = ceiling.map(|bits| bits / 1e9);
        let sizes = self.sizes();
        let per_trial = |bits: f64, size| bits * self.plan.trial.as_secs_f64() / wire_bits(size);
        if let Some((bits, &size)) = ceiling.zip(sizes.iter().max())
            && per_trial(bits, size) < LEAST_FRAMES
        {
            let rule = format!(
                "must allow {LEAST_FRAMES} frames of {size} octets in a trial: raise it, or make the trials longer"
            );
            return Err(Halt::Error(LoadError::Invalid { setting: "bitrate", rule }));
        }
        for (done, &size) in sizes.iter().enumerate() {
            let result = self.test_size(size, ceiling, (done, sizes.len()))?;
            let flow = (self.follow)(Step::Finished(&result));
            self.result.sizes.push(result);
            if flow.is_break() && done + 1 < sizes.len() {
                return Err(Halt::Interrupted);
            }
        }
        Ok(())
    }

    fn sizes(&self) -> Vec<usize> {
        let hosts = self.result.host.iter().chain(self.result.server_hosts.values());
        let mtu = hosts.filter_map(|host| host.mtu).min().filter(|_| self.plan.sizes.is_empty());
        let Some(mtu) = mtu else { return self.plan.sizes.clone() };
        let largest = largest_size(mtu, self.session.config().network.vlan.is_some());
        STANDARD_SIZES.into_iter().filter(|&size| size < largest).chain([largest]).collect()
    }

    fn test_size(
        &mut self,
        size: usize,
        ceiling: Option<f64>,
        sizes: (usize, usize),
    ) -> Result<SizeResult, Halt> {
        let plan = self.plan;
        let directions = f64::from(plan.direction.count());
        let in_frames = |bits: f64| directions * bits / wire_bits(size);
        let line_rate = self.result.line_rate().map(in_frames);
        let search = Search { line_rate, ceiling: ceiling.map(in_frames), max_loss: plan.max_loss };
        let mut trials = |offer: Offer| {
            let words = offer.to_string();
            if (self.follow)(Step::Trial { sizes, frame_size: size, offer: &words }).is_break() {
                return Err(Halt::Interrupted);
            }
            let load = match offer {
                Offer::Rate(rate) => plan.timed(size, rate, plan.trial).without_catching_up(),
                Offer::CatchingUp(rate) => plan.timed(size, Some(rate), plan.trial),
                Offer::Brief(rate) => plan
                    .timed(size, Some(rate), (plan.trial / 2).max(TRIALS[0]))
                    .without_catching_up(),
                Offer::Burst(frames) => {
                    let frames = frames.div_ceil(plan.direction.count().into());
                    plan.at_ceiling(size)
                        .frame_limit(frames)
                        .warm_up(Duration::ZERO)
                        .duration(2 * LONGEST_BURST)
                }
            };
            Ok(Trial::of(&self.trial(&load)?))
        };
        let found = search.run(plan.trial.min(LONGEST_BURST).as_secs_f64(), &mut trials)?;
        let mut result = SizeResult::new(size, line_rate, found);
        let as_run = self.result.as_run(&result);
        result.pass_marks = plan.pass_marks.iter().map(|mark| mark.judge(&as_run)).collect();
        Ok(result)
    }

    fn trial(&mut self, load: &Load) -> Result<Outcome, Halt> {
        let Self { session, follow, result, .. } = self;
        let outcome = session.run(load, |update| match update {
            Update::Warning(warning) if result.warnings.iter().any(|it| it == warning) => {
                ControlFlow::Continue(())
            }
            Update::Warning(warning) => {
                result.warnings.push(warning.into());
                follow(Step::Load(update))
            }
            _ => follow(Step::Load(update)),
        });
        match outcome.map_err(Halt::Error)? {
            Outcome { failure: Some(why), .. } => Err(Halt::Failed(why)),
            Outcome { interrupted: true, .. } => Err(Halt::Interrupted),
            Outcome { frames: None, .. } => {
                Err(Halt::Failed("the server did not report on a trial in time".into()))
            }
            outcome => Ok(outcome),
        }
    }
}
