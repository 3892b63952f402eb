//! The phases of one measurement on one worker.

mod draining;

use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::config::Class;
use tp4x_engine::{Closed, ConnectionId, Context, Instant, Message, TimerId};

use super::connections::{CloseOutcome, ConnectionPool, SlotRole};
use super::frames::FrameFlow;
use super::meter::{LoadMeter, Sampler};
use super::pacer::Timetable;
use super::servers::Servers;
use super::workload::{Flow, Scope, Workload};
use crate::frames::FlowTable;
use crate::load::commands::{FinalResult, IntervalSample, Totals, WorkerEvent, WorkerQueues};
use crate::load::error::Failure;
use crate::load::{Plan, Test};
use crate::measure::{latencies, thread_time};

/// How long a run waits for the servers to describe themselves, before it starts all the same.
const GREETING: Duration = Duration::from_millis(250);
/// Opened connections are reported to the session in batches of this many.
const BATCH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Opening,
    /// All is open, and the servers have until then to describe themselves.
    Greeting {
        until: Instant,
    },
    Ready,
    WarmingUp {
        until: Instant,
    },
    /// The next interval ends at `tick`.
    Measuring {
        tick: Instant,
    },
    /// Nothing new is sent. The run gives up at `deadline`, which progress postpones.
    Draining {
        deadline: Instant,
        progress: u64,
    },
    /// The remaining connections have been aborted.
    Aborting,
}

#[derive(Clone, Copy, Debug)]
enum Alarm {
    Phase,
    Pace,
    Reconnect,
    Traffic,
}

#[derive(Debug)]
pub(super) struct Run {
    phase: Phase,
    workload: Workload,
    scope: Scope,
    servers: Servers,
    queues: Arc<WorkerQueues>,
    /// The timer and its deadline for each [`Alarm`].
    alarms: [Option<(TimerId, Instant)>; 4],
    /// When the measured time is up, or when it was cut short.
    end: Instant,
    /// The start of the present interval.
    mark: Instant,
    sampler: Sampler,
    /// In an open loop, the timetable and the messages that it had made due before the measured time.
    timetable: Option<(Timetable, u64)>,
    /// Each flow's count of messages. It is the count before the measured time until that time
    /// ends, and then the count within it.
    shares: Vec<u64>,
    newly_opened: usize,
    failed_connections: u64,
    /// Over TCP, the lowest class that was negotiated.
    class: Option<Class>,
    is_cut_short: bool,
}

impl Run {
    pub(super) fn new(
        plan: Arc<Plan>,
        queues: Arc<WorkerQueues>,
        frame_flows: &FlowTable<FrameFlow>,
        cx: &Context,
    ) -> Self {
        let mut pool = ConnectionPool::new(plan.clone(), cx.worker());
        let first = if plan.load.test == Test::Crr { pool.flows() } else { 0 };
        (first..pool.slots()).for_each(|slot| pool.open(slot));
        while queues.spares.len() < 2 {
            queues.spares.push(latencies());
        }
        Self {
            phase: Phase::Opening,
            workload: Workload::new(&plan, frame_flows, cx),
            servers: Servers::new(pool.status_slots().len()),
            shares: vec![0; plan.share(plan.connections, cx.worker())],
            scope: Scope { plan, pool, meter: LoadMeter::new() },
            queues,
            alarms: [None; 4],
            end: cx.now(),
            mark: cx.now(),
            sampler: Sampler::default(),
            timetable: None,
            newly_opened: 0,
            failed_connections: 0,
            class: None,
            is_cut_short: false,
        }
    }

    pub(super) fn start(&mut self, cx: &mut Context, start: Instant) {
        if self.phase != Phase::Ready {
            return;
        }
        let until = start + self.scope.plan.load.warm_up;
        self.end = until + self.scope.plan.load.duration;
        // A run that is cut short during its warm-up reports the warm-up.
        (self.mark, self.sampler) = (cx.now(), Sampler::new(self.totals(cx)));
        let timetable = Timetable::new(&self.scope.plan, cx.worker(), start);
        self.timetable = timetable.map(|timetable| (timetable, 0));
        self.phase = Phase::WarmingUp { until };
        self.set_alarm(cx, Alarm::Phase, until);
        // `start` was read on another thread, perhaps after this loop iteration began. With no
        // warm-up, the messages that are due at the start must still count.
        if until <= cx.now().max(start) {
            self.start_measuring(cx, until);
        }
        self.workload.traffic().start(cx, &mut self.scope, start, timetable);
        self.pace(cx);
    }

    pub(super) fn connected(&mut self, cx: &mut Context, connection: ConnectionId) {
        let slot = self.scope.pool.connected(connection);
        self.class = self.class.into_iter().chain(cx.class(connection)).min();
        match self.scope.pool.role(connection) {
            SlotRole::Flow(number) if self.scope.plan.load.test == Test::Crr => {
                self.workload.traffic().connected(cx, &mut self.scope, Flow { number, connection });
            }
            _ if self.is_ending() => self.scope.pool.close(slot, cx),
            SlotRole::Flow(_) | SlotRole::Idle => self.newly_opened += 1,
            SlotRole::Status(peer) => self.servers.greet(peer, cx, &mut self.scope),
        }
    }

    #[inline]
    pub(super) fn message(
        &mut self,
        cx: &mut Context,
        connection: ConnectionId,
        message: Message<'_>,
    ) {
        match self.scope.pool.role(connection) {
            SlotRole::Flow(number) => {
                self.workload.message(cx, &mut self.scope, Flow { number, connection }, message);
            }
            SlotRole::Status(peer) => self.take_status(cx, peer, message),
            SlotRole::Idle => {}
        }
    }

    #[cold]
    fn take_status(&mut self, cx: &mut Context, peer: usize, message: Message<'_>) {
        if let Some(event) = self.servers.take(peer, message, cx, &mut self.scope) {
            self.queues.events.push(event);
            self.advance(cx);
        }
    }

    pub(super) fn record_round_trip(&mut self, since: Instant, now: Instant) {
        self.scope.meter.latency.record(since, now, 1);
    }

    pub(super) fn writable(&mut self, cx: &mut Context, connection: ConnectionId) {
        if let SlotRole::Flow(number) = self.scope.pool.role(connection) {
            self.workload.traffic().writable(cx, &mut self.scope, Flow { number, connection });
        }
    }

    pub(super) fn closed(&mut self, cx: &mut Context, connection: ConnectionId, closed: &Closed) {
        let role = self.scope.pool.role(connection);
        match (self.scope.pool.closed(connection, closed, cx.now()), role) {
            (CloseOutcome::Failed(why), _) => self.fail(cx, why),
            (CloseOutcome::Postponed, _) if self.is_ending() => self.scope.pool.cancel_queued(),
            (CloseOutcome::Expected, SlotRole::Flow(flow))
                if self.workload.traffic().closed(flow) =>
            {
                self.pace(cx)
            }
            _ => {}
        }
    }

    pub(super) fn timer(&mut self, cx: &mut Context, token: u64) {
        self.alarms[token as usize] = None;
        self.pace(cx);
        if token != Alarm::Phase as u64 {
            return;
        }
        match self.phase {
            Phase::WarmingUp { until } => self.start_measuring(cx, until),
            Phase::Measuring { .. } if cx.now() >= self.end => self.stop(cx),
            Phase::Measuring { tick } => {
                self.sample(cx);
                self.schedule_tick(cx, tick);
            }
            Phase::Draining { deadline, progress } => self.watch_draining(cx, deadline, progress),
            Phase::Opening | Phase::Greeting { .. } | Phase::Ready | Phase::Aborting => {}
        }
    }

    /// Does what the connections and the traffic have due, and checks whether all is open.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        if let Err(why) = self.scope.pool.advance(cx) {
            self.fail(cx, why);
        }
        if let Some(until) = self.scope.pool.paused_until() {
            self.set_alarm(cx, Alarm::Reconnect, until);
        }
        match self.workload.traffic().advance(cx) {
            Ok(None) => {}
            Ok(Some(again)) => self.set_alarm(cx, Alarm::Traffic, again),
            Err(why) => {
                self.fail(cx, why);
                self.set_alarm(cx, Alarm::Traffic, cx.now());
            }
        }
        match self.phase {
            Phase::Opening | Phase::Greeting { .. } => self.watch_opening(cx),
            Phase::Measuring { .. } if self.workload.traffic().is_spent() => {
                self.stop(cx);
                self.advance(cx);
            }
            _ => {}
        }
    }

    fn watch_opening(&mut self, cx: &mut Context) {
        if self.phase == Phase::Opening {
            let is_open = self.scope.pool.is_settled() && self.workload.traffic().is_settled();
            if is_open || self.newly_opened >= BATCH {
                self.queues
                    .events
                    .push(WorkerEvent::Opened(std::mem::take(&mut self.newly_opened)));
            }
            if is_open {
                self.phase = Phase::Greeting { until: cx.now() + GREETING };
                self.set_alarm(cx, Alarm::Phase, cx.now() + GREETING);
            }
        }
        if let Phase::Greeting { until } = self.phase
            && (cx.now() >= until || !self.servers.is_waiting(&self.scope))
        {
            self.phase = Phase::Ready;
            self.queues.events.push(WorkerEvent::Ready);
        }
    }

    /// Ends the run before its time.
    pub(super) fn cut_short(&mut self, cx: &mut Context) {
        if std::mem::replace(&mut self.is_cut_short, true) {
            return;
        }
        match self.phase {
            Phase::Opening | Phase::Greeting { .. } | Phase::Ready => {
                self.workload.traffic().stop(cx, &mut self.scope);
                self.scope.pool.cancel_queued();
                (0..self.scope.pool.slots()).for_each(|slot| self.scope.pool.close(slot, cx));
                self.drain(cx);
            }
            Phase::WarmingUp { .. } | Phase::Measuring { .. } => self.stop(cx),
            Phase::Draining { .. } => self.drain(cx),
            Phase::Aborting => {}
        }
    }

    pub(super) fn is_over(&mut self) -> bool {
        self.is_ending()
            && self.scope.pool.up() == 0
            && (self.phase == Phase::Aborting || self.workload.traffic().is_settled())
    }

    pub(super) fn into_final_result(mut self, cx: &mut Context) -> FinalResult {
        self.alarms.into_iter().flatten().for_each(|(timer, _)| cx.cancel_timer(timer));
        let summary = self.workload.traffic().finish(&mut self.scope, self.end, !self.is_cut_short);
        FinalResult {
            summary,
            failed_connections: self.failed_connections,
            reference_waits: self.scope.pool.reference_waits,
            class: self.class,
            shares: self.shares,
            servers: self.servers.into_pairs(&self.scope.plan.load.peers),
            latencies: self.scope.meter.latency.into_histogram(),
        }
    }

    fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Draining { .. } | Phase::Aborting)
    }

    fn fail(&mut self, cx: &mut Context, why: Failure) {
        self.failed_connections += 1;
        if self.failed_connections == 1 {
            self.queues.events.push(WorkerEvent::Failed(why));
        }
        self.cut_short(cx);
    }

    fn pace(&mut self, cx: &mut Context) {
        if !matches!(self.phase, Phase::WarmingUp { .. } | Phase::Measuring { .. }) {
            return;
        }
        // A message that is due exactly at the end is outside the measured time.
        let now = cx.now().min(Instant::from_nanos(self.end.as_nanos() - 1));
        if let Some(again) = self.workload.traffic().pace(cx, &mut self.scope, now) {
            self.set_alarm(cx, Alarm::Pace, again);
        }
    }

    fn start_measuring(&mut self, cx: &mut Context, from: Instant) {
        self.scope.meter.latency.reset(from);
        self.workload.traffic().end_warm_up();
        (self.mark, self.sampler) = (cx.now(), Sampler::new(self.totals(cx)));
        self.timetable
            .iter_mut()
            .for_each(|(timetable, before)| *before = timetable.due_before(from));
        self.count_shares(cx);
        self.servers.ask(cx, &mut self.scope);
        self.schedule_tick(cx, from);
    }

    /// Every worker has the same ticks, however late it gets to them, so their samples line up.
    fn schedule_tick(&mut self, cx: &mut Context, last: Instant) {
        let tick = (last + self.scope.plan.load.interval).min(self.end);
        self.phase = Phase::Measuring { tick };
        self.set_alarm(cx, Alarm::Phase, tick);
    }

    fn sample(&mut self, cx: &Context) {
        let to = cx.now();
        let from = std::mem::replace(&mut self.mark, to);
        let directions = u64::from(self.scope.plan.load.direction.count());
        let due = self.timetable.map(|(timetable, before)| {
            directions
                * timetable.due(to).min(timetable.due_before(self.end)).saturating_sub(before)
        });
        let totals = self.totals(cx);
        let totals = self.sampler.sample(&totals, due);
        let latencies =
            self.scope.meter.latency.swap(self.queues.spares.pop().unwrap_or_else(latencies));
        let sample = IntervalSample { from, to, totals, latencies };
        self.queues.events.push(WorkerEvent::Sample(Box::new(sample)));
    }

    fn totals(&mut self, cx: &Context) -> Totals {
        let traffic = self.workload.traffic();
        Totals {
            offered: traffic.offered(),
            counters: cx.counters().clone(),
            cpu: thread_time(),
            ..traffic.moved(cx, &mut self.scope)
        }
    }

    fn count_shares(&mut self, cx: &Context) {
        for (flow, share) in self.shares.iter_mut().enumerate() {
            *share = self.workload.traffic().progress(cx, &self.scope, flow).saturating_sub(*share);
        }
    }

    fn set_alarm(&mut self, cx: &mut Context, alarm: Alarm, at: Instant) {
        match self.alarms[alarm as usize] {
            Some((_, set_for)) if set_for == at => return,
            Some((timer, _)) => cx.cancel_timer(timer),
            None => {}
        }
        self.alarms[alarm as usize] = Some((cx.set_timer(at, alarm as u64), at));
    }
}
