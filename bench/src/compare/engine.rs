//! The engine's rows: the load generator against the server, with the default settings.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};
use std::{fs, io};

use tp4x_engine::link::{Impaired, Impairment, Link, MemoryLink};
use tp4x_engine::{Config, Counter, Engine};
use tp4x_xdp::testbed::{Bridge, Host, Testbed};
use tp4x_xdp::{InterfaceLink, Io, XdpMode};

use super::Metric;
use super::catalogue::{SMALL, full_message};
use super::colocated::Colocated;
use super::results::Sample;
use crate::peers::{
    Failure, Harness, Medium, STALL_TIMEOUT, TrafficPattern, on_medium, veth_links,
};
use crate::{Generators, Load, Outcome, Server, Test, Update};

/// A burst of connections that is this short does not run out of references.
const BURST: Duration = Duration::from_millis(100);
/// The fairness test runs this many times longer, since shares even out only over many round trips
/// of a full queue.
const FAIRNESS_TIMES: u32 = 5;
/// The same for thousands of busy connections, whose round trip can be longer than a usual measurement.
const BUSY_TIMES: u32 = 10;

/// One way to run the engine on a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tp4x {
    pub(super) medium: Medium,
    pub(super) packing: bool,
}

/// Which workers share a core.
#[derive(Clone, Copy, Debug)]
pub(super) enum Placement {
    /// The sender and the receiver take turns on one thread.
    OnePair,
    /// Two workers of one engine, each of which is such a pair on a core of its own.
    TwoPairs,
    /// The sender has one core and the receiver the other.
    Split,
}

impl Tp4x {
    pub(super) const XDP: Self =
        Self { medium: Medium::Veth(Io::Xdp, XdpMode::Auto), packing: true };

    /// Runs `traffic` on one connection.
    pub(super) fn measure(
        self,
        harness: &Harness,
        mtu: usize,
        traffic: TrafficPattern,
    ) -> Result<Sample, Failure> {
        let load = match traffic {
            TrafficPattern::Stream { len } => load(harness, Test::Stream, len),
            TrafficPattern::Exchange { len, depth } => {
                load(harness, Test::Rr, len).depth(depth as u32)
            }
        };
        Ok(sample(&self.on_pair(harness, mtu, load)?))
    }

    pub(super) fn measure_frames(self, harness: &Harness, size: usize) -> Result<Sample, Failure> {
        let outcome =
            self.on_pair(harness, 1500, load(harness, Test::Frames, 0).frame_size(size))?;
        let rate = outcome.messages_per_second;
        Ok(Sample::default()
            .with(Metric::MessagesPerSecond, rate)
            .with(Metric::FramesPerSecond, rate))
    }

    /// One connection after another, at a rate that never runs out of references.
    pub(super) fn measure_connections(self, harness: &Harness) -> Result<Sample, Failure> {
        Ok(sample(&self.on_pair(harness, 1500, load(harness, Test::Crr, SMALL))?))
    }

    fn on_pair(self, harness: &Harness, mtu: usize, load: Load) -> Result<Outcome, Failure> {
        on_medium!(self.medium, mtu, &[], |links| between(
            harness,
            &self.config(),
            links,
            load,
            |_| {}
        ))
    }

    fn config(self) -> Config {
        let mut config = Config::default();
        config.iso.packing = self.packing;
        config
    }
}

fn xdp_links(hosts: &[Host]) -> Result<[InterfaceLink; 2], Failure> {
    veth_links(hosts, Io::Xdp, XdpMode::Auto, &[])
}

/// One connection after another, as fast as possible. This is done with an open loop whose rate
/// cannot be reached, so its round-trip times mean nothing.
pub(super) fn burst_of_connections(harness: &Harness) -> Result<Sample, Failure> {
    let harness = Harness {
        warm_up: harness.warm_up.min(BURST / 4),
        time: harness.time.min(BURST),
        ..*harness
    };
    Ok(rates(&Tp4x::XDP.on_pair(&harness, 1500, load(&harness, Test::Crr, SMALL).rate(1e6))?))
}

pub(super) fn many_connections(
    harness: &Harness,
    busy: usize,
    idle: usize,
) -> Result<Sample, Failure> {
    let times = if busy >= 1_000 { BUSY_TIMES } else { 1 };
    let harness =
        &Harness { warm_up: harness.warm_up * times, time: harness.time * times, ..*harness };
    let load = load(harness, Test::Rr, SMALL).connections(busy).idle(idle);
    Ok(sample(&Tp4x::XDP.on_pair(harness, 1500, load)?))
}

/// Measures how much the process grows, from before the engines start. So their tables count, and
/// so does what the generator and the server keep for each connection.
pub(super) fn footprint(harness: &Harness, connections: usize) -> Result<Sample, Failure> {
    let hosts = Testbed::new().pair()?;
    let links = xdp_links(&hosts)?;
    let before = resident_octets()?;
    let mut open = None;
    let load = load(harness, Test::Rr, SMALL).idle(connections - 1);
    between(harness, &Tp4x::XDP.config(), links, load, |update| {
        if matches!(update, Update::Opening(so_far, all) if so_far == all) {
            open = Some(resident_octets());
        }
    })?;
    let grown = open.ok_or("the connections did not all open")??.saturating_sub(before);
    Ok(Sample::default().with(Metric::OctetsPerConnection, grown as f64 / (2 * connections) as f64))
}

fn resident_octets() -> io::Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    let kibibytes = line.and_then(|number| number.trim().parse::<u64>().ok());
    Ok(kibibytes.ok_or_else(|| io::Error::other("/proc/self/status has no VmRSS"))? << 10)
}

pub(super) fn under_loss(harness: &Harness, share: f64) -> Result<Sample, Failure> {
    let hosts = Testbed::new().pair()?;
    let config = Tp4x::XDP.config();
    let links = xdp_links(&hosts)?;
    let load = load(harness, Test::Stream, full_message(1500));
    let mut impairment = Impairment::default();
    impairment.loss = share;
    let links = links.map(|link| Impaired::new(link, &impairment));
    Ok(sample(&between(harness, &config, links, load, |_| {})?))
}

pub(super) fn through_bottleneck(harness: &Harness, connections: usize) -> Result<Sample, Failure> {
    let harness = Harness {
        warm_up: harness.warm_up * FAIRNESS_TIMES,
        time: harness.time * FAIRNESS_TIMES,
        ..*harness
    };
    let bridge = Testbed::new().bridge(2)?;
    shape(&bridge)?;
    let load = load(&harness, Test::Stream, full_message(1500)).connections(connections);
    let outcome = between(&harness, &Tp4x::XDP.config(), xdp_links(bridge.hosts())?, load, |_| {})?;
    Ok(sample(&outcome).with(Metric::Fairness, outcome.fairness))
}

/// AF_XDP bypasses its own interface's qdisc, so the bottleneck is the bridge port towards the
/// server. That port's queue is shorter than the socket buffer. A longer queue would hold the
/// sender back and drop nothing.
fn shape(bridge: &Bridge) -> Result<(), Failure> {
    let arguments = "qdisc add dev port1 root tbf rate 1gbit burst 32kb limit 64kb".split(' ');
    let output = bridge.namespace().command("tc").args(arguments).output();
    match output.map_err(|error| format!("cannot run tc: {error}: install iproute2"))? {
        output if output.status.success() => Ok(()),
        output => {
            let complaint = String::from_utf8_lossy(&output.stderr);
            Err(format!("tc cannot add a tbf queue: {:?}: load sch_tbf", complaint.trim()).into())
        }
    }
}

pub(super) fn in_memory(harness: &Harness, placement: Placement) -> Result<Sample, Failure> {
    let config = Tp4x { packing: false, ..Tp4x::XDP }.config();
    let load = load(harness, Test::Stream, SMALL);
    let pairs = match placement {
        Placement::OnePair => 1,
        Placement::TwoPairs => 2,
        Placement::Split => {
            return Ok(sample(&between(
                harness,
                &config,
                MemoryLink::pair(1500)?.into(),
                load,
                |_| {},
            )?));
        }
    };
    let links = (0..pairs).map(|_| Colocated::new(&config)).collect::<Result<Vec<_>, _>>()?;
    let load = load.peer(links[0].server_address());
    let mut outcome = generate(harness, &config, links, &load, &mut |_| {})?;
    // The servers ran on the generator's threads, whose time is counted already.
    outcome.server_cpu = Some(Default::default());
    Ok(sample(&outcome))
}

pub(super) fn load(harness: &Harness, test: Test, len: usize) -> Load {
    Load::new(test)
        .length(len as u32)
        .warm_up(harness.warm_up)
        .duration(harness.time)
        .interval(harness.time)
}

/// Runs `load` from the first link against a server on the second.
pub(super) fn between<L: Link + Send + 'static>(
    harness: &Harness,
    config: &Config,
    [near, far]: [L; 2],
    load: Load,
    mut follow: impl FnMut(Update<'_>),
) -> Result<Outcome, Failure> {
    let load = load.peer(far.address());
    let server = Server::spawn(config, vec![far], &harness.cores[1..])?;
    let outcome = generate(harness, config, vec![near], &load, &mut follow);
    // If the server failed, that is the cause of whatever the load saw.
    server.shutdown(Duration::ZERO)?;
    outcome
}

/// Fails unless every message arrived once, in order and unchanged.
fn generate<L: Link + Send + 'static>(
    harness: &Harness,
    config: &Config,
    links: Vec<L>,
    load: &Load,
    follow: &mut dyn FnMut(Update<'_>),
) -> Result<Outcome, Failure> {
    let deadline = Instant::now() + harness.warm_up + harness.time + STALL_TIMEOUT;
    let mut generators = Generators::new(config);
    let engine = Engine::spawn(config, links, &harness.cores, |_| generators.add())?;
    let mut session = generators.drive(engine);
    let outcome = session.run(load, |update| {
        follow(update);
        let stop = (harness.interrupted)() || Instant::now() > deadline;
        if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    session.close()?;
    match outcome {
        Outcome { failure: Some(why), .. } => Err(why.into()),
        Outcome { interrupted: true, .. } => Err("the load did not end in time".into()),
        Outcome { errors: errors @ 1.., .. } => Err(format!("the load had {errors} errors").into()),
        Outcome { verified: false, .. } => Err("the server did not confirm the stream".into()),
        _ => Ok(outcome),
    }
}

fn sample(outcome: &Outcome) -> Sample {
    // A stream's round trips are those of probes behind a full buffer, which no peer's row has.
    if outcome.test == Test::Stream {
        return rates(outcome);
    }
    rates(outcome)
        .with(Metric::RttP50Us, outcome.rtt_us.p50)
        .with(Metric::RttP99Us, outcome.rtt_us.p99)
}

fn rates(outcome: &Outcome) -> Sample {
    let mut sample = Sample::default()
        .with(Metric::MessagesPerSecond, outcome.messages_per_second)
        .with(Metric::GigabitsPerSecond, outcome.gigabits_per_second)
        .with(Metric::RetransmissionsPerSecond, outcome.retransmissions as f64 / outcome.seconds);
    if let Some(server) = outcome.server_cpu {
        sample = sample
            .with(Metric::CpuNsPerMessage, outcome.cpu.ns_per_message + server.ns_per_message);
    }
    match frames_per_message(outcome) {
        Some(frames) => sample.with(Metric::FramesPerSecond, frames * outcome.messages_per_second),
        None => sample,
    }
}

/// The frames per message that the server counted. The server's window is not quite the
/// generator's, so only this ratio can be used.
fn frames_per_message(outcome: &Outcome) -> Option<f64> {
    let count = |counter: Counter| outcome.servers.first()?.counters.get(counter.name()).copied();
    let messages = count(Counter::MessagesReceived).filter(|&messages| messages > 0)?;
    Some(count(Counter::FramesReceived)? as f64 / messages as f64)
}
