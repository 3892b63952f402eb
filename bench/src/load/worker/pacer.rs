//! Spreading the messages of an open loop over the flows of all workers, round-robin.
//!
//! Message `k` of the load is message `k / connections` of the flow in place `k % connections`. So its
//! intended time follows from its number, and a backlog of any size takes no memory.

use tp4x_engine::{Context, Instant};

use super::workload::{Flow, Scope};
use crate::load::Plan;
use crate::measure::{LatencyRecorder, Schedule};

/// The most distinct ages that a worker works out for the messages it abandons.
const AGES: u64 = 1 << 16;

/// One worker's share of the load's schedule. It numbers its messages across its flows in turn.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timetable {
    schedule: Schedule,
    connections: u64,
    workers: u64,
    worker: u64,
    flows: u64,
}

impl Timetable {
    /// `None` in a closed loop, or for a worker that has no flows.
    pub(super) fn new(plan: &Plan, worker: usize, start: Instant) -> Option<Self> {
        let flows = plan.share(plan.connections, worker) as u64;
        Some(Self {
            schedule: Schedule::new(start, plan.load.rate.filter(|_| flows > 0)?, plan.load.burst),
            connections: plan.connections as u64,
            workers: plan.workers as u64,
            worker: worker as u64,
            flows,
        })
    }

    /// How many of this worker's messages are meant to have been sent by `now`.
    pub(super) fn due(&self, now: Instant) -> u64 {
        self.among(self.schedule.due(now))
    }

    pub(super) fn due_before(&self, time: Instant) -> u64 {
        self.among(self.schedule.due_before(time))
    }

    pub(super) fn time_of(&self, message: u64) -> Instant {
        self.schedule.time_of(self.in_load(message % self.flows, message / self.flows))
    }

    /// When to set a timer, so that the worker is awake when `message` is due.
    pub(super) fn alarm_for(&self, message: u64, now: Instant) -> Instant {
        self.schedule.alarm_for(self.in_load(message % self.flows, message / self.flows), now)
    }

    /// How many of the load's first `count` messages are this worker's.
    fn among(&self, count: u64) -> u64 {
        let in_last_round =
            (count % self.connections).saturating_sub(self.worker).div_ceil(self.workers);
        count / self.connections * self.flows + in_last_round
    }

    /// The number in the whole load of a flow's message.
    #[inline]
    fn in_load(&self, flow: u64, number: u64) -> u64 {
        number * self.connections + flow * self.workers + self.worker
    }
}

/// Records the ages of `count` messages that will never be answered. A worker does so `calls` times.
pub(super) fn abandon(
    count: u64,
    calls: usize,
    latency: &mut LatencyRecorder,
    now: Instant,
    time_of: impl Fn(u64) -> Instant,
) {
    latency.record_abandoned(count, AGES / calls as u64, now, time_of);
}

#[derive(Debug)]
pub(super) struct Pacer {
    timetable: Timetable,
    due: u64,
    /// For each flow, the places in the schedule that the warm-up left unused.
    skipped: Vec<u64>,
}

impl Pacer {
    pub(super) fn new(timetable: Timetable) -> Self {
        Self { timetable, due: 0, skipped: vec![0; timetable.flows as usize] }
    }

    /// Messages that have come due.
    pub(super) fn due(&self) -> u64 {
        self.due
    }

    /// Advances to `now`. Returns the numbers of the messages that are each the latest on their flow.
    fn release(&mut self, now: Instant) -> std::ops::Range<u64> {
        let before = self.due;
        self.due = self.timetable.due(now).max(before);
        before.max(self.due.saturating_sub(self.timetable.flows))..self.due
    }

    /// The flow of a message, and how many are due on that flow with it.
    fn flow_of(&self, message: u64) -> (usize, u64) {
        let flow = (message % self.timetable.flows) as usize;
        (flow, message / self.timetable.flows + 1 - self.skipped[flow])
    }

    /// Forgets the messages that are due and not sent, given how many each flow has sent and has due.
    pub(super) fn skip_backlog<'a>(&mut self, flows: impl Iterator<Item = (u64, &'a mut u64)>) {
        for (skipped, (sent, due)) in self.skipped.iter_mut().zip(flows) {
            *skipped += std::mem::replace(due, sent) - sent;
        }
    }

    /// When a flow's message with this number was meant to be sent.
    #[inline]
    pub(super) fn time_of(&self, flow: usize, number: u64) -> Instant {
        self.timetable
            .schedule
            .time_of(self.timetable.in_load(flow as u64, number + self.skipped[flow]))
    }

    /// Records the ages of a flow's messages from number `first` up to `end`.
    pub(super) fn abandon(
        &self,
        flow: usize,
        first: u64,
        end: u64,
        latency: &mut LatencyRecorder,
        now: Instant,
    ) {
        let time_of = |place| self.time_of(flow, first + place);
        abandon(end.saturating_sub(first), self.skipped.len(), latency, now, time_of);
    }
}

/// Traffic on connections that stay open, where each flow sends the messages that are due on it.
///
/// In an open loop a [`Pacer`] makes them due. In a closed loop all are due from the start.
pub(super) trait PacedFlows {
    /// `None` in a closed loop.
    fn pacer(&mut self) -> Option<&mut Pacer>;

    /// Sets how many of a flow's messages have come due in all.
    fn set_due(&mut self, number: usize, due: u64);

    /// Sends as much as is due on `flow` and has room.
    fn send(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow);

    /// Sends on the flow with this number, if its connection is open.
    fn send_on(&mut self, cx: &mut Context, scope: &mut Scope, number: usize) {
        if let Some(connection) = scope.pool.connection(number) {
            self.send(cx, scope, Flow { number, connection });
        }
    }

    /// Makes every message of every flow due, and starts sending.
    fn start_closed_loop(&mut self, cx: &mut Context, scope: &mut Scope) {
        for number in 0..scope.pool.flows() {
            self.set_due(number, u64::MAX);
            self.send_on(cx, scope, number);
        }
    }

    /// In an open loop, sends what has come due by `now`, and returns when to do so again.
    fn send_due(&mut self, cx: &mut Context, scope: &mut Scope, now: Instant) -> Option<Instant> {
        for message in self.pacer()?.release(now) {
            let (number, due) = self.pacer()?.flow_of(message);
            self.set_due(number, due);
            self.send_on(cx, scope, number);
        }
        self.pacer().map(|pacer| pacer.timetable.alarm_for(pacer.due, now))
    }
}

#[cfg(test)]
mod tests {
    use tp4x_engine::Config;

    use super::*;
    use crate::{Load, Test};

    #[test]
    fn the_messages_of_all_workers_are_evenly_spaced() {
        let millis = |count: u64| Instant::from_nanos(count * 1_000_000);
        for (connections, workers) in [(1, 1), (1, 3), (2, 2), (3, 2), (7, 3)] {
            let load = Load::new(Test::Rr).connections(connections).rate(1_000.0);
            let plan = Plan::new(&load, &Config::default(), workers, None).unwrap();
            let shares = (0..workers).filter_map(|worker| Timetable::new(&plan, worker, millis(0)));
            let times =
                |share: Timetable| (0..share.due(millis(22))).map(move |it| share.time_of(it));
            let mut times: Vec<_> = shares.flat_map(times).collect();
            times.sort();
            assert_eq!(times, Vec::from_iter((0..=22).map(millis)), "{connections} on {workers}");
        }
    }
}
