//! The load generator: what to do ([`Load`]), the workers that do it, and the session that drives
//! them from another thread.

mod aggregate;
mod commands;
mod error;
mod frame_figures;
mod histogram_log;
mod path;
mod plan;
mod record;
mod session;
mod statistics;
mod worker;

use std::fmt;
use std::ops::ControlFlow;
use std::time::Duration;

use tp4x_engine::link::Link;
use tp4x_engine::{Address, Config, Engine, Tsap};

pub use self::error::LoadError;
use self::plan::Plan;
pub(crate) use self::plan::{MAX_RATE, WEEK};
pub use self::session::{Generators, Session, Update};
pub use self::worker::Generator;
use crate::outcome::SCHEMA;
use crate::{Bitrate, Direction, Host, Outcome, PassMark, Sizes, Test};

/// One measurement against a [`Server`](crate::Server), or against any peer that echoes or discards.
///
/// ```
/// use std::time::Duration;
///
/// use tp4x_bench::{Load, Server, Test};
/// use tp4x_engine::Config;
/// use tp4x_engine::link::{Link, MemoryLink};
///
/// let (near, far) = MemoryLink::pair(1500)?;
/// let load = Load::new(Test::Rr)
///     .peer(far.address())
///     .depth(8)
///     .warm_up(Duration::ZERO)
///     .duration(Duration::from_millis(50));
/// let _server = Server::spawn(&Config::default(), vec![far], &[])?;
/// let outcome = load.run(&Config::default(), vec![near], &[])?;
/// assert_eq!(outcome.errors, 0);
/// println!("{outcome}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Load {
    test: Test,
    peers: Vec<Address>,
    tsap: Option<Tsap>,
    calling_tsap: Option<Tsap>,
    sizes: Sizes,
    frame_size: Option<usize>,
    connections: Option<usize>,
    idle: usize,
    depth: Option<u32>,
    rate: Option<f64>,
    bitrate: Option<Bitrate>,
    burst: u32,
    /// See [`Offer`](crate::frames::Offer).
    catches_up: bool,
    may_miss_its_rate: bool,
    /// The frames test ends when it has sent this many in each direction.
    frame_limit: Option<u64>,
    pass_marks: Vec<PassMark>,
    direction: Direction,
    warm_up: Duration,
    duration: Duration,
    interval: Duration,
    io: String,
}

impl Load {
    /// A closed loop for ten seconds after one of warm-up, with messages of 64 KiB for a stream and
    /// 64 octets otherwise.
    pub fn new(test: Test) -> Self {
        Self {
            test,
            peers: Vec::new(),
            tsap: None,
            calling_tsap: None,
            sizes: Sizes::fixed(if test == Test::Stream { 64 << 10 } else { 64 }),
            frame_size: None,
            connections: None,
            idle: 0,
            depth: None,
            rate: None,
            bitrate: None,
            burst: 1,
            catches_up: true,
            may_miss_its_rate: false,
            frame_limit: None,
            pass_marks: Vec::new(),
            direction: Direction::Forward,
            warm_up: Duration::from_secs(1),
            duration: Duration::from_secs(10),
            interval: Duration::from_secs(1),
            io: "other".into(),
        }
    }

    /// Adds a server, up to 256. Connections go to each in turn. With none, the run looks for a
    /// server.
    pub fn peer(mut self, peer: impl Into<Address>) -> Self {
        self.peers.push(peer.into());
        self
    }

    /// Connects to this service in place of `discard` or `echo`.
    pub fn tsap(self, tsap: Tsap) -> Self {
        Self { tsap: Some(tsap), ..self }
    }

    /// Calls from this TSAP, for a peer that insists on one. A [`Server`](crate::Server) then takes a stream
    /// for any client's, and does not check it.
    pub fn calling_tsap(self, tsap: Tsap) -> Self {
        Self { calling_tsap: Some(tsap), ..self }
    }

    /// The length of the messages, from zero up to `Limits::message`, or a mix of lengths.
    pub fn length(self, sizes: impl Into<Sizes>) -> Self {
        Self { sizes: sizes.into(), ..self }
    }

    /// The size of each frame of [`Test::Frames`], with its check sequence and any VLAN tag, as
    /// RFC 2544 counts it. By default it is 64, which is the least.
    pub fn frame_size(self, octets: usize) -> Self {
        Self { frame_size: Some(octets), ..self }
    }

    /// Busy connections, or flows of test frames, for all workers and peers together. By default there is one for each
    /// worker or for each peer, whichever are more.
    pub fn connections(self, connections: usize) -> Self {
        Self { connections: Some(connections), ..self }
    }

    /// Further connections, which stay open and carry nothing.
    pub fn idle(self, idle: usize) -> Self {
        Self { idle, ..self }
    }

    /// The most requests outstanding on a connection of [`Test::Rr`]. By default that is one in a
    /// closed loop, and has no bound in an open one.
    pub fn depth(self, depth: u32) -> Self {
        Self { depth: Some(depth), ..self }
    }

    /// Makes the load an open loop: messages are due at this rate, for all connections together,
    /// whatever the peer does. Latency counts from when a message was due.
    pub fn rate(self, per_second: f64) -> Self {
        Self { rate: Some(per_second), bitrate: None, ..self }
    }

    /// Like [`Load::rate`], in bits.
    pub fn bitrate(self, bitrate: Bitrate) -> Self {
        Self { rate: None, bitrate: Some(bitrate), ..self }
    }

    /// Adds a limit for [`Outcome::pass_marks`].
    pub fn pass_mark(mut self, mark: PassMark) -> Self {
        self.pass_marks.push(mark);
        self
    }

    /// Has the frames test leave out what a pause of the sender has made late.
    pub(crate) fn without_catching_up(self) -> Self {
        Self { catches_up: false, ..self }
    }

    /// Gives no warning if the load offers more than can be sent.
    pub(crate) fn may_miss_its_rate(self) -> Self {
        Self { may_miss_its_rate: true, ..self }
    }

    pub(crate) fn frame_limit(self, frames: u64) -> Self {
        Self { frame_limit: Some(frames), ..self }
    }

    /// Makes this many messages of an open loop due at once, at the same mean rate.
    pub fn burst(self, burst: u32) -> Self {
        Self { burst, ..self }
    }

    /// Which way a stream or frames flow. A rate holds for each direction.
    pub fn direction(self, direction: Direction) -> Self {
        Self { direction, ..self }
    }

    /// How long the load runs before it is measured. Faults count during this time too.
    pub fn warm_up(self, warm_up: Duration) -> Self {
        Self { warm_up, ..self }
    }

    /// How long the load is measured.
    pub fn duration(self, duration: Duration) -> Self {
        Self { duration, ..self }
    }

    /// The length of each [`Interval`](crate::Interval).
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// The name of the kind of link, for [`Outcome::io`]. A link cannot give that name itself.
    pub fn io(self, name: impl fmt::Display) -> Self {
        Self { io: name.to_string(), ..self }
    }

    /// Checks the settings for an engine with this many workers. A run does this when it starts, and
    /// also checks them against its link.
    pub fn check(&self, config: &Config, workers: usize) -> Result<(), LoadError> {
        Plan::new(self, config, workers, None).map(drop)
    }

    /// The record of a run of this load that measured nothing, for this reason.
    pub fn failed(&self, config: &Config, workers: usize, why: impl fmt::Display) -> Outcome {
        let plan = Plan::new(self, config, workers, None);
        let blank = plan.map(|plan| record::blank(&plan, &Host::this(config))).unwrap_or_default();
        Outcome {
            schema: SCHEMA,
            failure: Some(why.to_string()),
            errors: 1,
            verified: true,
            ..blank
        }
    }

    /// Runs the load with a worker on each link, pinned as by [`Engine::spawn`]. To follow a run,
    /// to interrupt it, or to make several on the same links, use a [`Session`].
    ///
    /// A run that fails after it has measured something is `Ok`, with [`Outcome::failure`] set.
    pub fn run<L: Link + Send + 'static>(
        &self,
        config: &Config,
        links: Vec<L>,
        cores: &[usize],
    ) -> Result<Outcome, LoadError> {
        let mut generators = Generators::new(config);
        let engine = Engine::spawn(config, links, cores, |_| generators.add())?;
        let mut session = generators.drive(engine);
        let outcome = session.run(self, |_| ControlFlow::Continue(()))?;
        session.close()?;
        Ok(outcome)
    }
}
