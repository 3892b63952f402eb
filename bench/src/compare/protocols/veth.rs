//! The rows that run over AF_XDP on a veth pair: the load generator against the server.

use tp4x_engine::link::{Impaired, Impairment, Link};
use tp4x_engine::{Config, Counter};
use tp4x_xdp::testbed::Testbed;
use tp4x_xdp::{InterfaceLink, Io};

use super::separation::Separator;
use super::{Framing, LARGE, Metric, SMALL, Sample};
use crate::compare::engine::{between, load};
use crate::peers::{Failure, Harness, open_link};
use crate::{Load, Outcome, Test};

/// The rate test runs this many times longer. XTP may send 10 ms of its rate in one burst, which
/// must be a small part of the measured time.
const RATE_TIMES: u32 = 4;
/// A lossy link loses none of its first frames. XTP and Delta-t start the load before the peer has
/// answered, and a lost opening waits 20 ms or more for its retransmission, which is much of a short run.
const SPARED_FRAMES: u32 = 16;

pub(super) fn stream(harness: &Harness, config: &Config, loss: f64) -> Result<Sample, Failure> {
    let mut impairment = Impairment::default();
    impairment.loss = loss;
    let load = load(harness, Test::Stream, LARGE);
    let outcome =
        run(harness, config, load, |link| Impaired::new(link, &impairment).sparing(SPARED_FRAMES))?;
    Ok(Sample::default()
        .with(Metric::MessagesPerSecond, outcome.messages_per_second)
        .with(Metric::GigabitsPerSecond, outcome.gigabits_per_second)
        .with(Metric::RetransmissionsPerSecond, outcome.retransmissions as f64 / outcome.seconds)
        .with(Metric::ControlPerDataFrame, control_per_data_frame(&outcome)))
}

/// Uses the sender's counters for the whole run. Each of its messages fills a frame, and the few
/// messages that it receives count as data frames too.
fn control_per_data_frame(outcome: &Outcome) -> f64 {
    let sum = |counters: &[Counter]| {
        counters.iter().filter_map(|it| outcome.counters.get(it.name())).sum::<u64>() as f64
    };
    let data = sum(&[Counter::DataSent, Counter::Retransmissions, Counter::MessagesReceived]);
    (sum(&[Counter::FramesSent, Counter::FramesReceived]) - data) / data
}

/// Delta-t's one exchange of clock times happens during the warm-up, and is not measured.
pub(super) fn transactions(harness: &Harness, config: &Config) -> Result<Sample, Failure> {
    Ok(round_trips(&run(harness, config, load(harness, Test::Crr, SMALL), |link| link)?))
}

pub(super) fn rate(harness: &Harness, mut config: Config, bits: u32) -> Result<Sample, Failure> {
    let harness = Harness { time: harness.time * RATE_TIMES, ..*harness };
    config.xtp.send_rate = Some(bits / 8);
    let outcome = run(&harness, &config, load(&harness, Test::Stream, LARGE), |link| link)?;
    Ok(Sample::default()
        .with(Metric::GigabitsPerSecond, outcome.gigabits_per_second)
        .with(Metric::ShareOfSetRate, outcome.gigabits_per_second * 1e9 / f64::from(bits)))
}

pub(super) fn dialogue(
    harness: &Harness,
    config: &Config,
    framing: Framing,
) -> Result<Sample, Failure> {
    let load = load(harness, Test::Rr, SMALL);
    Ok(round_trips(&run(harness, config, load, |link| Separator::new(link, framing))?))
}

fn round_trips(outcome: &Outcome) -> Sample {
    Sample::default()
        .with(Metric::RttP50Us, outcome.rtt_us.p50)
        .with(Metric::RttP99Us, outcome.rtt_us.p99)
}

fn run<L: Link + Send + 'static>(
    harness: &Harness,
    config: &Config,
    load: Load,
    wrap: impl Fn(InterfaceLink) -> L,
) -> Result<Outcome, Failure> {
    let hosts = Testbed::new().pair()?;
    let open = |host| open_link(host, |link| link.io(Io::Xdp).config(config.clone())).map(&wrap);
    between(harness, config, [open(&hosts[0])?, open(&hosts[1])?], load, |_| {})
}
