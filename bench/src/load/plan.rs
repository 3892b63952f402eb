//! A load with its defaults filled in and its settings checked.

use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::{Address, Config, Tsap};

use super::{Direction, Load, LoadError, Test};
use crate::frames::MAX_FLOWS_PER_LOAD;
use crate::frames::{self, MIN_MTU, MIN_SIZE};
use crate::{Bitrate, Host, PassMark, tsap};

const MAX_PEERS: usize = 256;
const MAX_DEPTH: u32 = 1 << 20;
const MAX_INTERVALS: u32 = 100_000;
pub(crate) const MAX_RATE: f64 = 1e10;
pub(crate) const WEEK: Duration = Duration::from_secs(7 * 86_400);
/// The share of the references' bound at which a closed loop of connections runs. The rest covers
/// the time for which a reference is in use, and catching up after a delay.
const BELOW_BOUND: f64 = 0.98;

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) load: Load,
    pub(super) config: Config,
    pub(super) workers: usize,
    pub(super) tsap: Tsap,
    pub(super) connections: usize,
    /// Requests outstanding on a connection.
    pub(super) depth: u64,
}

impl Plan {
    /// Without `host`, the checks that need the link are left out.
    pub(super) fn new(
        load: &Load,
        config: &Config,
        workers: usize,
        host: Option<&Host>,
    ) -> Result<Self, LoadError> {
        let service = match load.test {
            Test::Stream => tsap::DISCARD,
            Test::Rr | Test::Crr => tsap::ECHO,
            Test::Frames => tsap::FRAMES_CONTROL,
        };
        let load = Load { rate: rate_of(load, host)?, ..load.clone() };
        let unbounded = if load.rate.is_some() { u64::MAX } else { 1 };
        let plan = Self {
            load: load.clone(),
            config: config.clone(),
            workers: workers.max(1),
            tsap: load.tsap.unwrap_or_else(|| tsap::named(service)),
            connections: load.connections.unwrap_or(workers.max(load.peers.len())),
            depth: load.depth.map_or(unbounded, u64::from),
        };
        plan.check_connections()?;
        plan.check_traffic()?;
        plan.check_frames(host)?;
        plan.check_pass_marks(host)?;
        plan.check_times()?;
        Ok(plan)
    }

    pub(super) fn frame_size(&self) -> usize {
        self.load.frame_size.unwrap_or(MIN_SIZE)
    }

    /// Where a worker's flow stands among those of all workers.
    pub(super) fn place(&self, worker: usize, flow: usize) -> usize {
        flow * self.workers + worker
    }

    /// The server of a worker's flow or idle connection.
    pub(super) fn peer(&self, worker: usize, slot: usize) -> Address {
        self.load.peers[self.place(worker, slot) % self.load.peers.len()]
    }

    /// For a flow that keeps its own schedule: its rate, and the fraction of the time between two
    /// bursts after which it starts, so that the flows take turns.
    pub(super) fn own_schedule(&self, worker: usize, flow: usize) -> (Option<f64>, f64) {
        let rate = self.load.rate.map(|rate| self.rate_share(rate, 1));
        (rate, self.place(worker, flow) as f64 / self.connections as f64)
    }

    /// How many of `total` connections a worker gets.
    pub(super) fn share(&self, total: usize, worker: usize) -> usize {
        (total + self.workers - 1 - worker) / self.workers
    }

    /// The part of a rate that falls to a worker with this many of the busy connections.
    pub(super) fn rate_share(&self, rate: f64, connections: usize) -> f64 {
        rate * connections as f64 / self.connections as f64
    }

    /// Connections per second that one address can sustain: each freezes a reference.
    pub(super) fn connection_bound(&self) -> f64 {
        let Config { protocol, lifetimes, limits, xtp, .. } = &self.config;
        if *protocol == Protocol::Xtp {
            // XTP freezes no references, but above this rate a responder forgets keys early, and a
            // connection may take one more round trip.
            return xtp.remembered_keys as f64 / lifetimes.freeze().as_secs_f64();
        }
        let freeze =
            if *protocol == Protocol::DeltaT { lifetimes.send_time() } else { lifetimes.freeze() };
        f64::from(limits.references) / freeze.as_secs_f64()
    }

    /// The rate at which a closed loop of connections never runs out of references.
    pub(super) fn sustainable_rate(&self) -> f64 {
        let references = f64::from(self.config.limits.references);
        let free = (references - (self.load.idle + self.connections) as f64).max(1.0);
        BELOW_BOUND * self.connection_bound() * free / references
    }

    fn check_connections(&self) -> Result<(), LoadError> {
        let peers = &self.load.peers;
        let limits = &self.config.limits;
        require(peers.len() <= MAX_PEERS, "peer", "must name at most 256 servers")?;
        let group = peers.iter().any(|peer| matches!(peer, Address::Mac(mac) if mac.is_group()));
        require(!group, "peer", "must be a single host; leave it out to look for a server")?;
        let enough = self.connections >= peers.len().max(1);
        require(enough, "connections", "must be at least 1 for each peer")?;
        // Each peer takes one more connection, over which its counters are read.
        let most = usize::from(limits.references).saturating_sub(peers.len().max(1));
        let most = most.min(limits.connections.saturating_mul(self.workers));
        require(
            self.connections.saturating_add(self.load.idle) <= most,
            "connections",
            format!("must be at most {most}, idle ones included"),
        )
    }

    fn check_traffic(&self) -> Result<(), LoadError> {
        let Load { test, sizes, depth, rate, burst, direction, .. } = self.load;
        let limit = self.config.limits.message;
        let rule = format!("must be at most limits.message, which is {limit}");
        require(sizes.longest() <= limit, "length", rule)?;
        require(
            depth.is_none_or(|depth| depth == 1 || test == Test::Rr),
            "depth",
            "is only for the rr test",
        )?;
        let in_range = depth.is_none_or(|depth| (1..=MAX_DEPTH).contains(&depth));
        require(in_range, "depth", "must be between 1 and 1048576")?;
        let in_range = rate.is_none_or(|rate| (0.001..=MAX_RATE).contains(&rate));
        require(in_range, "rate", "must be between 0.001 and 10G per second")?;
        require((1..=MAX_DEPTH).contains(&burst), "burst", "must be between 1 and 1048576")?;
        require(burst == 1 || rate.is_some(), "burst", "needs a rate")?;
        let forward = direction == Direction::Forward;
        let is_for_any_peer = forward && test != Test::Frames;
        let rule = "is not for the frames test, or for a stream that the server sends";
        require(is_for_any_peer || self.load.calling_tsap.is_none(), "calling_tsap", rule)?;
        let has_directions = matches!(test, Test::Stream | Test::Frames);
        require(forward || has_directions, "direction", "is only for the stream and frames tests")
    }

    fn check_frames(&self, host: Option<&Host>) -> Result<(), LoadError> {
        let Load { test, frame_size, tsap, .. } = self.load;
        if test != Test::Frames {
            return require(frame_size.is_none(), "frame_size", "is only for the frames test");
        }
        require(tsap.is_none(), "tsap", "is not for the frames test")?;
        require(!self.is_over_tcp(), "test", "frames needs Ethernet or memif, not TCP")?;
        require(self.config.protocol == Protocol::Iso, "protocol", "must be tp4 for test frames")?;
        require(
            self.connections <= MAX_FLOWS_PER_LOAD,
            "connections",
            "must be at most 256 for test frames",
        )?;
        let rule = "must be at least 64, with the frame check sequence";
        require(self.frame_size() >= MIN_SIZE, "frame_size", rule)?;
        let Some(mtu) = host.and_then(|host| host.mtu) else { return Ok(()) };
        require(mtu >= MIN_MTU, "test", format!("frames needs an MTU of {MIN_MTU} or more"))?;
        let largest = frames::largest_size(mtu, self.config.network.vlan.is_some());
        let rule = format!("must be at most {largest}, since the MTU is {mtu}");
        require(self.frame_size() <= largest, "frame_size", rule)
    }

    fn check_pass_marks(&self, host: Option<&Host>) -> Result<(), LoadError> {
        self.load.pass_marks.iter().try_for_each(|mark| match mark {
            PassMark::MinBitrate(Bitrate::PercentOfLine(_)) => {
                require(host.is_none_or(|host| host.line_rate().is_some()), "min_bitrate", NO_SPEED)
            }
            PassMark::MaxLoss(_) => require(
                !self.is_over_tcp(),
                "max_loss",
                "cannot be judged over TCP, which hides loss",
            ),
            _ => Ok(()),
        })
    }

    fn is_over_tcp(&self) -> bool {
        self.load.peers.iter().any(|peer| matches!(peer, Address::Tcp(_)))
    }

    fn check_times(&self) -> Result<(), LoadError> {
        let Load { warm_up, duration, interval, .. } = self.load;
        let shortest = Duration::from_millis(1);
        require(
            (shortest..=WEEK).contains(&duration),
            "duration",
            "must be between 1 ms and a week",
        )?;
        require(warm_up <= WEEK, "warm_up", "must be at most a week")?;
        let shortest = (duration / MAX_INTERVALS).max(10 * shortest);
        let rule = format!("must be between {shortest:?} and a week");
        require((shortest..=WEEK).contains(&interval), "interval", rule)
    }
}

const NO_SPEED: &str = "cannot be a share, since this link reports no speed: give bits per second";

/// The messages or frames per second that a load asks for, whether in bits or not.
fn rate_of(load: &Load, host: Option<&Host>) -> Result<Option<f64>, LoadError> {
    /// A share is checked against this until the link is known.
    const GIGABIT: f64 = 1e9;
    let Some(bitrate) = load.bitrate else { return Ok(load.rate) };
    let bits = bitrate.per_second(host.map_or(Some(GIGABIT), Host::line_rate));
    require(bits.is_some(), "bitrate", NO_SPEED)?;
    let each = match load.test {
        Test::Frames => frames::wire_bits(load.frame_size.unwrap_or(MIN_SIZE)),
        _ => 8.0 * load.sizes.mean(),
    };
    require(each > 0.0, "bitrate", "needs messages that are not empty")?;
    let rate = bits.map(|bits| bits / each).filter(|rate| (0.001..=MAX_RATE).contains(rate));
    require(rate.is_some(), "bitrate", "must come to between 0.001 and 10G messages per second")?;
    Ok(rate)
}

fn require(holds: bool, setting: &'static str, rule: impl Into<String>) -> Result<(), LoadError> {
    if holds { Ok(()) } else { Err(LoadError::Invalid { setting, rule: rule.into() }) }
}
