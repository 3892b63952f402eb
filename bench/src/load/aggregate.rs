//! Merges the workers' samples into intervals and an outcome.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::config::Class;
use tp4x_engine::{Address, Counter, Counters, Instant};

use super::commands::{FinalResult, IntervalSample, Totals, WorkerEvent, WorkerQueues};
use super::error::Failure;
use super::frame_figures::{self, Carried};
use super::histogram_log::HistogramLog;
use super::statistics::{jain, percentiles, round_trips, worst};
use super::{LoadError, Plan, Test, Update, record};
use crate::figure::{gigabits, ratio, rounded};
use crate::frames::HostDrops;
use crate::measure::{Latencies, latencies};
use crate::outcome::{Cpu, Offered, ServerFigures, by_name};
use crate::server::{Description, Status};
use crate::{Host, Interval, Outcome};

const COUNTS_AT_SENDER: &str = "this class has no acknowledgements and the server does not say what has arrived, so the figures count what TCP has taken, which may be more";

#[derive(Debug)]
pub(super) struct Aggregator {
    plan: Arc<Plan>,
    workers: Vec<WorkerState>,
    opened: usize,
    /// What is known of the outcome while the run lasts.
    pub(super) outcome: Outcome,
    pub(super) failure: Option<Failure>,
    pub(super) interrupted: bool,
    /// The start and the end of the measured time so far.
    measured: Option<(Instant, Instant)>,
    totals: Totals,
    latencies: Latencies,
    intervals: Vec<Interval>,
}

/// What one worker has reported.
#[derive(Debug, Default)]
struct WorkerState {
    ready: bool,
    samples: VecDeque<Box<IntervalSample>>,
    final_result: Option<Box<FinalResult>>,
}

impl Aggregator {
    pub(super) fn new(plan: Arc<Plan>, host: &Host) -> Self {
        Self {
            outcome: record::blank(&plan, host),
            workers: (0..plan.workers).map(|_| WorkerState::default()).collect(),
            plan,
            opened: 0,
            failure: None,
            interrupted: false,
            measured: None,
            totals: Totals::default(),
            latencies: latencies(),
            intervals: Vec::new(),
        }
    }

    pub(super) fn take(&mut self, worker: usize, event: WorkerEvent) {
        let state = &mut self.workers[worker];
        match event {
            WorkerEvent::Opened(more) => self.opened += more,
            WorkerEvent::Ready => state.ready = true,
            WorkerEvent::Sample(sample) => state.samples.push_back(sample),
            WorkerEvent::Failed(failure) => drop(self.failure.get_or_insert(failure)),
            WorkerEvent::Finished(final_result) => state.final_result = Some(final_result),
            WorkerEvent::Described(peer, description) => self.take_description(peer, description),
            WorkerEvent::Started(_) | WorkerEvent::Found(_) | WorkerEvent::Echoed(_) => {}
        }
    }

    fn take_description(&mut self, peer: Address, description: Option<Box<Description>>) {
        let Some(Description { host, is_same_kernel }) = description.map(|boxed| *boxed) else {
            if self.plan.load.test == Test::Frames {
                let why = format_args!(
                    "the server at {peer} does not know the frames test: update tp4x there"
                );
                self.failure.get_or_insert(Failure::new(why));
            }
            return;
        };
        let own_cores = self.outcome.host.iter().flat_map(|own| &own.cores);
        if is_same_kernel
            && let Some(core) = own_cores.copied().find(|core| host.cores.contains(core))
        {
            self.outcome.warnings.push(format!(
                "both ends share core {core}, so rates will be low and round trips long: give each its own with --cores"
            ));
        }
        let is_tagged = self.plan.config.network.vlan.is_some();
        if let Some((mtu, size)) = host.mtu.zip(self.outcome.settings.frame_size)
            && size > crate::frames::largest_size(mtu, is_tagged)
        {
            let why = format_args!(
                "the server at {peer} has MTU {mtu}, too small for frames of {size} octets"
            );
            self.failure.get_or_insert(Failure::new(why));
        }
        self.outcome.server_hosts.insert(peer.to_string(), Box::new(host));
    }

    /// Whether a server had more connections than this load, and more frames than it sent. Either alone
    /// may come from a client that has died, or from the delay of the two questions.
    fn has_other_clients(&self, [first, last]: &[Status; 2]) -> bool {
        use Counter::{ConnectionsClosed, ConnectionsOpened, FramesReceived, FramesSent};
        let count = |status: &Status, counter: Counter| {
            status.counters.get(counter.name()).copied().unwrap_or(0)
        };
        let here = &self.totals.counters;
        let ours =
            (self.plan.connections + self.plan.load.idle + 1) as u64 + here[ConnectionsOpened];
        count(last, ConnectionsOpened).saturating_sub(count(first, ConnectionsClosed)) > ours
            && count(last, FramesReceived).saturating_sub(count(first, FramesReceived))
                > here[FramesSent] + here[FramesSent] / 50 + 16
    }

    fn has_frames(&self) -> bool {
        self.outcome.host.as_ref().is_some_and(|host| host.mtu.is_some())
    }

    pub(super) fn is_ready(&self) -> bool {
        self.workers.iter().all(|state| state.ready)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.workers.iter().all(|state| state.final_result.is_some())
    }

    pub(super) fn opening(&self) -> Update<'static> {
        Update::Opening(self.opened, self.plan.connections + self.plan.load.idle)
    }

    /// Whether the run lasts for its time, and not for a number of frames.
    pub(super) fn ends_on_time(&self) -> bool {
        self.plan.load.frame_limit.is_none()
    }

    pub(super) fn time_left(&self, running: Duration) -> Duration {
        (self.plan.load.warm_up + self.plan.load.duration).saturating_sub(running)
    }

    /// The next interval, once every worker has either sent its sample for that interval or
    /// finished.
    pub(super) fn next_interval(
        &mut self,
        worker_queues: &[Arc<WorkerQueues>],
        log: Option<&mut HistogramLog>,
    ) -> Option<&Interval> {
        if self.workers.iter().any(|w| w.samples.is_empty() && w.final_result.is_none()) {
            return None;
        }
        let firsts = || self.workers.iter().filter_map(|state| state.samples.front());
        let from = firsts().map(|s| s.from).min()?;
        let to = firsts().map(|s| s.to).max()?;
        let mut totals = Totals::default();
        let mut merged = latencies();
        for (state, queues) in self.workers.iter_mut().zip(worker_queues) {
            let Some(mut sample) = state.samples.pop_front() else { continue };
            totals.add(&sample.totals);
            merged += &sample.latencies;
            sample.latencies.reset();
            queues.spares.push(sample.latencies);
        }
        let (start, from) = self.measured.unwrap_or((from, from));
        self.measured = Some((start, to));
        self.totals.add(&totals);
        self.latencies += &merged;
        if let Some(log) = log {
            log.append(from, to, &merged);
        }
        let seconds = (to - from).as_secs_f64();
        let frames = match self.plan.load.test {
            Test::Frames => totals.messages as f64,
            _ => Carried::by_counters(&totals.counters, self.plan.load.direction)
                .iter()
                .map(|it| it.frames)
                .sum(),
        };
        self.intervals.push(Interval {
            start: (from - start).as_secs_f64(),
            seconds,
            messages: totals.messages,
            messages_per_second: ratio(totals.messages as f64, seconds),
            gigabits_per_second: gigabits(totals.octets, seconds),
            rtt_us: round_trips(&merged),
            frames_per_second: self.has_frames().then(|| ratio(frames, seconds)),
            retransmissions: match self.plan.load.test {
                Test::Frames => 0,
                _ => totals.counters[Counter::Retransmissions],
            },
        });
        self.intervals.last()
    }

    /// The outcome of a run whose engine has failed.
    pub(super) fn cut_short(
        mut self,
        error: LoadError,
        counters: &Counters,
    ) -> Result<Outcome, LoadError> {
        if self.totals.messages == 0 {
            return Err(error);
        }
        self.failure = Some(Failure::new(error));
        let mut outcome = self.outcome(counters);
        outcome.verified = false;
        outcome.failed_connections = self.plan.connections as u64;
        outcome.errors = outcome.failed_connections;
        Ok(outcome)
    }

    /// `counters` and `drops` are this end's, for the whole run.
    pub(super) fn conclude(
        mut self,
        counters: &Counters,
        drops: HostDrops,
        log: Option<&mut HistogramLog>,
    ) -> Result<Outcome, LoadError> {
        let end = match (self.measured, &self.failure) {
            (_, Some(failure)) if self.totals.messages == 0 => {
                return Err(LoadError::Connection(failure.to_string()));
            }
            (None, _) => return Err(LoadError::Interrupted),
            (Some((_, end)), _) => end,
        };
        let final_results: Vec<_> = self.workers.drain(..).filter_map(|w| w.final_result).collect();
        let mut late = latencies();
        final_results.iter().for_each(|final_result| late += &final_result.latencies);
        if let Some(log) = log.filter(|_| !late.is_empty()) {
            log.append(end, Instant::now(), &late);
        }
        self.latencies += &late;
        let mut outcome = self.outcome(counters);
        final_results.iter().for_each(|final_result| add_final_result(&mut outcome, final_result));
        if let Some(class) =
            final_results.iter().filter_map(|final_result| final_result.class).min()
        {
            outcome.protocol = format!("tp{class}");
            outcome.class = Some(class.number());
            outcome.settings.checksum &= class == Class::Four;
            outcome.settings.packing &= class >= Class::Two;
        }
        outcome.fairness = jain(final_results.iter().flat_map(|r| r.shares.iter().copied()));
        outcome.errors = outcome.faults.total().saturating_add(outcome.failed_connections);
        let flows = final_results.iter().flat_map(|it| it.summary.flows.iter().copied());
        let mut knows_all_loss = true;
        match flows.collect::<Option<Vec<_>>>() {
            Some(flows) if outcome.test == Test::Frames => {
                frame_figures::add_by_flows(&mut outcome, &self.plan, &flows, drops);
            }
            Some(_) if self.has_frames() => {
                let mut servers = final_results.iter().flat_map(|it| &it.servers);
                let is_shared = servers.any(|(_, status)| self.has_other_clients(status));
                knows_all_loss = frame_figures::add_by_counters(
                    &mut outcome,
                    [&self.totals.counters, counters],
                    is_shared,
                );
            }
            _ => {}
        }
        if final_results.iter().any(|it| it.summary.counts_at_sender) {
            outcome.warnings.push(COUNTS_AT_SENDER.into());
        }
        if !self.plan.load.may_miss_its_rate {
            outcome.warnings.extend(missed_rate(&outcome));
        }
        let judged = Outcome {
            loss_percent: outcome.loss_percent.filter(|_| knows_all_loss),
            ..outcome.clone()
        };
        outcome.pass_marks =
            self.plan.load.pass_marks.iter().map(|mark| mark.judge(&judged)).collect();
        if outcome.servers.len() == self.plan.load.peers.len() {
            let seconds = outcome.servers.iter().map(|server| server.cpu_seconds).sum();
            outcome.server_cpu = Some(cpu(seconds, &outcome));
        }
        Ok(outcome)
    }

    /// The outcome as far as the samples tell it.
    fn outcome(&mut self, counters: &Counters) -> Outcome {
        let plan = &self.plan;
        let totals = &self.totals;
        let seconds = self.measured.map_or(0.0, |(start, end)| (end - start).as_secs_f64());
        let count = |counter| totals.counters[counter];
        let [all, control] = [Counter::Retransmissions, Counter::ControlRetransmissions].map(count);
        let mut outcome = Outcome {
            seconds,
            rtt_us: round_trips(&self.latencies),
            data_sent: count(Counter::DataSent),
            retransmissions: all,
            // A retransmission of the warm-up may be found needless in the measured time.
            needless_retransmissions: Some(
                count(Counter::NeedlessRetransmissions).min(all - control),
            ),
            control_retransmissions: Some(control),
            verified: true,
            failure: self.failure.take().map(|failure| failure.to_string()),
            interrupted: self.interrupted,
            offered: plan.load.rate.map(|rate| Offered {
                messages_per_second: rate * f64::from(plan.load.direction.count()),
                messages: totals.offered,
                unsent: 0,
            }),
            connection_rate_bound: (plan.load.test == Test::Crr).then(|| plan.connection_bound()),
            worst_interval: worst(&self.intervals, plan.load.interval),
            measured_counters: by_name(&totals.counters),
            counters: by_name(counters),
            percentiles: percentiles(&self.latencies),
            intervals: std::mem::take(&mut self.intervals),
            ..self.outcome.clone()
        };
        outcome.set_moved(totals.messages, totals.octets, totals.octets_received);
        outcome.cpu = cpu(totals.cpu.as_secs_f64(), &outcome);
        outcome
    }
}

/// A warning for an open loop that could not send a tenth or more of its messages.
fn missed_rate(outcome: &Outcome) -> Option<String> {
    let Offered { messages, unsent, .. } = outcome.offered?;
    let unit = if outcome.test == Test::Frames { "frames" } else { "messages" };
    (unsent > 1 && unsent >= messages / 10).then(|| {
        let share = rounded(ratio(100.0 * unsent as f64, messages as f64).min(100.0));
        format!("the rate was not reached: {share}% of the {unit} that came due were never sent")
    })
}

fn add_final_result(outcome: &mut Outcome, final_result: &FinalResult) {
    let summary = &final_result.summary;
    outcome.faults += summary.faults;
    outcome.unanswered += summary.unanswered;
    outcome.verified &= summary.unverified == 0;
    outcome.failed_connections += final_result.failed_connections;
    outcome.reference_waits += final_result.reference_waits;
    outcome.offered.iter_mut().for_each(|offered| offered.unsent += summary.unsent);
    outcome.servers.extend(final_result.servers.iter().map(server_figures));
}

fn server_figures((peer, [first, last]): &(Address, [Status; 2])) -> ServerFigures {
    let since = |(name, value): (&String, &u64)| {
        (name.clone(), value.saturating_sub(first.counters.get(name).copied().unwrap_or(0)))
    };
    ServerFigures {
        peer: peer.to_string(),
        cpu_seconds: last.cpu_ns.saturating_sub(first.cpu_ns) as f64 / 1e9,
        counters: last.counters.iter().map(since).collect::<BTreeMap<_, _>>(),
    }
}

fn cpu(seconds: f64, outcome: &Outcome) -> Cpu {
    Cpu {
        percent: ratio(100.0 * seconds, outcome.seconds),
        ns_per_message: ratio(1e9 * seconds, outcome.messages as f64),
    }
}
