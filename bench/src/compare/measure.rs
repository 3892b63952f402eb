//! One measurement of one row.

use super::catalogue::{AK_LEN, Case, DT_FRAMING, Peer, SMALL};
use super::results::Sample;
use super::{Metric, engine};
use crate::peers::{self, Failure, Harness, Medium, TrafficPattern, on_medium};

pub(super) fn measure(harness: &Harness, case: Case) -> Result<Sample, Failure> {
    let sample = match case {
        Case::Link { peer, mtu, traffic } => on_link(harness, peer, mtu, traffic)?,
        Case::Frames(size) => engine::Tp4x::XDP.measure_frames(harness, size)?,
        Case::Memory(placement) => engine::in_memory(harness, placement)?,
        Case::Footprint(connections) => engine::footprint(harness, connections)?,
        Case::ManyConnections { busy, idle } => engine::many_connections(harness, busy, idle)?,
        Case::Connections(tp4x) => tp4x.measure_connections(harness)?,
        Case::Burst => engine::burst_of_connections(harness)?,
        Case::TcpConnections(tcp) => Sample::of(&tcp.measure_connections(harness, SMALL)?, SMALL),
        Case::Loss(share) => engine::under_loss(harness, share)?,
        Case::Bottleneck(connections) => engine::through_bottleneck(harness, connections)?,
        Case::Protocol(trial) => trial.measure(harness)?,
    };
    match sample.implausible_figure() {
        Some((metric, value)) => Err(format!("{} came out as {value}", metric.heading()).into()),
        None => Ok(sample),
    }
}

fn on_link(
    harness: &Harness,
    peer: Peer,
    mtu: usize,
    traffic: TrafficPattern,
) -> Result<Sample, Failure> {
    let (TrafficPattern::Stream { len } | TrafficPattern::Exchange { len, .. }) = traffic;
    match peer {
        Peer::Tp4x(tp4x) => tp4x.measure(harness, mtu, traffic),
        Peer::Raw(medium) => raw(harness, medium, mtu, traffic),
        Peer::Tcp(tcp) => Ok(Sample::of(&tcp.measure(harness, mtu, traffic)?, len)),
        Peer::Smoltcp(medium) => on_medium!(medium, mtu, &peers::IPV4_AND_ARP, |links| {
            Ok(Sample::of(&peers::smoltcp(harness, links, traffic)?, len))
        }),
    }
}

/// Each frame is as long as the engine's for one message, and holds that payload.
fn raw(
    harness: &Harness,
    medium: Medium,
    mtu: usize,
    traffic: TrafficPattern,
) -> Result<Sample, Failure> {
    let (TrafficPattern::Stream { len } | TrafficPattern::Exchange { len, .. }) = traffic;
    let reading = on_medium!(medium, mtu, &[peers::RAW_ETHER_TYPE], |links| match traffic {
        TrafficPattern::Stream { .. } => peers::raw_stream(harness, links, DT_FRAMING, len),
        TrafficPattern::Exchange { .. } => {
            peers::raw_round_trips(harness, links, DT_FRAMING + AK_LEN, len)
        }
    })?;
    let rate = reading.messages as f64 / reading.elapsed.as_secs_f64();
    Ok(Sample::of(&reading, len).with(Metric::FramesPerSecond, rate))
}
