//! The figures about frames and the wire.

use std::collections::HashMap;

use tp4x_engine::{Counter, Counters};

use super::Plan;
use super::commands::FlowResult;
use crate::figure::ratio;
use crate::frames::{self, Arrived, CHECK_SEQUENCE, HostDrops, PREAMBLE_AND_GAP, Sent};
use crate::outcome::{Drops, FrameCounts};
use crate::{Direction, Outcome, Test};

const OTHER_CLIENTS: &str = "the server has other clients, so its figures include theirs, and the loss of its frames is left out";
const UNMARKED: &str =
    "the server does not tell which frames it had to send again, so their loss is left out";
const IN_OPENINGS: &str = "requests were sent again with the packets that open connections, and no answer shows whether those were lost, so their loss is left out";

/// What arrived in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Carried {
    pub(super) frames: f64,
    bits: f64,
}

impl Carried {
    /// Towards the servers and back, by this end's counters.
    pub(super) fn by_counters(counters: &Counters, direction: Direction) -> [Self; 2] {
        let of = |frames: Counter, octets: Counter| {
            let frames = counters[frames] as f64;
            let octets =
                counters[octets] as f64 + frames * (CHECK_SEQUENCE + PREAMBLE_AND_GAP) as f64;
            Self { frames, bits: 8.0 * octets }
        };
        let sent = of(Counter::FramesSent, Counter::FrameOctetsSent);
        let arrived = (1.0 - ratio(lost(|counter| counters[counter]) as f64, sent.frames)).max(0.0);
        let [is_forward, is_reverse] = direction.ways();
        [
            if is_forward {
                Self { frames: sent.frames * arrived, bits: sent.bits * arrived }
            } else {
                Self::default()
            },
            if is_reverse {
                of(Counter::FramesReceived, Counter::FrameOctetsReceived)
            } else {
                Self::default()
            },
        ]
    }
}

/// The data frames that an end with these counters had to send again.
fn lost(count: impl Fn(Counter) -> u64) -> u64 {
    count(Counter::Retransmissions)
        .saturating_sub(count(Counter::ControlRetransmissions))
        .saturating_sub(count(Counter::NeedlessRetransmissions))
}

/// Frames in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Loss {
    lost: u64,
    sent: u64,
}

impl Loss {
    fn percent(self) -> Option<f64> {
        (self.sent > 0).then(|| 100.0 * self.lost as f64 / self.sent as f64)
    }
}

/// Fills in the figures of a load on connections, whose servers' figures are there already. The
/// counters are this end's, for the measured time and for the whole run. Returns whether the loss is
/// known in every direction that has load.
pub(super) fn add_by_counters(
    outcome: &mut Outcome,
    [measured, whole]: [&Counters; 2],
    has_other_clients: bool,
) -> bool {
    let there = |counter| count_of_servers(outcome, counter);
    // A retransmission may be found needless only after the measured time.
    let resent = lost(|counter| measured[counter]).min(lost(|counter| whole[counter]));
    // A sender cannot always tell whether its data or only the answer was lost. A receiver cannot tell
    // a lost frame from one that its retransmission has overtaken. So the lower count holds.
    let repairs_there = there(Counter::RepairsReceived);
    let out = match repairs_there {
        Some(repairs) => Loss { lost: resent.min(repairs), sent: measured[Counter::DataSent] },
        None => Loss { lost: resent, sent: measured[Counter::DataSent] + resent },
    };
    let back = Loss {
        lost: lost(|counter| there(counter).unwrap_or(0)).min(measured[Counter::RepairsReceived]),
        sent: there(Counter::DataSent).unwrap_or(0),
    };
    let back = match there(Counter::Retransmissions) {
        Some(0) => Ok(back),
        _ if has_other_clients => Err(OTHER_CLIENTS),
        _ if repairs_there.is_none() => Err(UNMARKED),
        _ => Ok(back),
    };
    let has_repeated_openings = outcome.test == Test::Crr
        && !outcome.protocol.starts_with("tp")
        && measured[Counter::ControlRetransmissions] > 0;
    let [is_forward, is_reverse] = outcome.settings.direction.ways();
    let directions = [
        is_forward.then_some(if has_repeated_openings { Err(IN_OPENINGS) } else { Ok(out) }),
        (is_reverse || outcome.test != Test::Stream).then_some(back),
    ];
    let directions = directions.into_iter().flatten();
    let known = directions.clone().flatten();
    let needed = if out.lost == 0 { 0 } else { resent };
    outcome.needless_retransmissions = Some(outcome.data_retransmissions() - needed);
    outcome.frames_lost = known.clone().map(|loss| loss.lost).reduce(u64::saturating_add);
    outcome.loss_percent = known.clone().filter_map(Loss::percent).reduce(f64::max);
    outcome.warnings.extend(directions.clone().filter_map(Result::err).map(String::from));
    add(outcome, Carried::by_counters(measured, outcome.settings.direction));
    known.count() == directions.count()
}

/// The sum of a counter for the measured time, if every server has it.
fn count_of_servers(outcome: &Outcome, counter: Counter) -> Option<u64> {
    let mut counts = outcome.servers.iter().map(|server| server.counters.get(counter.name()));
    let sum = counts.try_fold(0, |all, one| Some(one?.saturating_add(all)));
    sum.filter(|_| outcome.servers.len() == outcome.settings.peers.len())
}

/// Fills in the figures of the frames test, which replace those of its intervals. `here` is what this
/// host has dropped in the whole run.
pub(super) fn add_by_flows(
    outcome: &mut Outcome,
    plan: &Plan,
    flows: &[FlowResult],
    here: HostDrops,
) {
    // Every flow reports the drops of its whole server.
    let servers: HashMap<_, _> = flows.iter().map(|flow| (flow.peer, flow.server.drops)).collect();
    let there = servers.into_values().fold(HostDrops::default(), HostDrops::plus);
    let out = Leg::of(flows.iter().map(|flow| (flow.sent, flow.server.arrived)), &here, &there);
    let back = Leg::of(flows.iter().map(|flow| (flow.server.sent, flow.arrived)), &there, &here);
    let sum = |count: fn(&Leg) -> u64| count(&out) + count(&back);
    let (sent, received) = (sum(|leg| leg.sent), sum(|leg| leg.received));
    // A sender keeps to its time exactly, however late the workers took their samples.
    if !outcome.interrupted && outcome.failure.is_none() && plan.load.frame_limit.is_none() {
        outcome.seconds = plan.load.duration.as_secs_f64();
    }
    let mut dropped = out.dropped;
    dropped += back.dropped;
    outcome.frames = Some(FrameCounts {
        sent,
        sent_per_second: ratio(sent as f64, outcome.seconds),
        received,
        reordered: sum(|leg| leg.reordered),
        repeated: sum(|leg| leg.repeated),
        dropped,
        held_up_percent: ratio(1e-7 * out.held_up_ns.max(back.held_up_ns) as f64, outcome.seconds)
            .min(100.0),
    });
    if let Some(offered) = &mut outcome.offered {
        offered.messages = sum(|leg| leg.due);
        offered.unsent = offered.messages.saturating_sub(sent);
    }
    // A queue on the path takes frames faster than it passes them on.
    outcome.seconds = outcome.seconds.max(out.span_ns.max(back.span_ns) as f64 / 1e9);
    let size = plan.frame_size();
    let carried = [&out, &back].map(|leg| Carried {
        frames: leg.received as f64,
        bits: leg.received as f64 * frames::wire_bits(size),
    });
    outcome.set_moved(
        received,
        received.saturating_mul(size as u64),
        back.received.saturating_mul(size as u64),
    );
    add(outcome, carried);
    outcome.frames_lost = Some(sent - received);
    outcome.loss_percent = Loss { lost: sent - received, sent }.percent();
}

fn add(outcome: &mut Outcome, [out, back]: [Carried; 2]) {
    let per_second = |amount| ratio(amount, outcome.seconds);
    let line_rate = outcome.host.as_ref().and_then(|host| host.line_rate());
    outcome.frames_per_second = Some(per_second(out.frames + back.frames));
    outcome.wire_gigabits_per_second = Some(per_second(out.bits + back.bits) / 1e9);
    outcome.line_rate_percent =
        line_rate.map(|line| 100.0 * per_second(out.bits.max(back.bits)) / line);
    outcome.messages_per_frame = Some(ratio(outcome.messages as f64, out.frames + back.frames));
}

/// The test frames of all flows in one direction.
#[derive(Debug, Default)]
struct Leg {
    due: u64,
    sent: u64,
    received: u64,
    reordered: u64,
    repeated: u64,
    dropped: Drops,
    /// The longest of any flow.
    held_up_ns: u64,
    span_ns: u64,
}

impl Leg {
    fn of(
        flows: impl Iterator<Item = (Sent, Arrived)>,
        sender: &HostDrops,
        receiver: &HostDrops,
    ) -> Self {
        /// Above any real count, and so low that no sum of the servers' counts overflows.
        const MOST: u64 = 1 << 52;
        let mut leg = Self::default();
        let (mut lost_in_all, mut damaged) = (0, 0);
        for (sent, arrived) in flows {
            leg.due += sent.due.min(MOST);
            leg.sent += sent.frames.min(MOST);
            leg.received += arrived.frames.min(sent.frames).min(MOST);
            leg.reordered += arrived.reordered.min(MOST);
            leg.repeated += arrived.repeated.min(MOST);
            leg.held_up_ns = leg.held_up_ns.max(sent.held_up_ns);
            leg.span_ns = leg.span_ns.max(arrived.span_ns);
            lost_in_all += sent.in_all.saturating_sub(arrived.in_all).min(MOST);
            damaged += arrived.damaged.min(MOST);
        }
        let lost = leg.sent - leg.received;
        Self {
            dropped: HostDrops::place(lost, lost_in_all.max(lost), damaged, sender, receiver),
            ..leg
        }
    }
}
