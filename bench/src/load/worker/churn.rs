//! `crr`: connect, one request and its response, close.

use std::collections::VecDeque;
use std::time::Duration;

use tp4x_engine::{Context, Instant, Message};

use super::pacer::{self, Timetable};
use super::workload::{Flow, Scope, Traffic};
use crate::load::commands::MessageSummary;
use crate::payload::{Marker, Source, Verifier};

/// How far a closed loop may fall behind its pace and still catch up, in nanoseconds.
const SLACK: u64 = 20_000_000;

#[derive(Debug)]
pub(super) struct Churn {
    flows: Vec<ChurnFlow>,
    /// Flows whose last connection has closed, and whose next has not been started.
    free: VecDeque<usize>,
    /// Places in the schedule that have been used, or that the warm-up left unused.
    started: u64,
    pace: Pace,
}

/// A flow sends one request on each of its successive connections, and numbers the requests across
/// all of them.
#[derive(Debug)]
struct ChurnFlow {
    source: Source,
    verifier: Verifier,
    attempts: u64,
    /// When the current connection attempt began or was due. It is cleared when the response
    /// arrives.
    since: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
enum Pace {
    Unstarted,
    /// A closed loop, held below the rate at which frozen references become free again.
    Throttled {
        next: Instant,
        gap: Duration,
    },
    /// An open loop. A connection attempt that is due takes any flow that is free.
    Scheduled {
        timetable: Timetable,
        due: u64,
    },
}

impl Churn {
    pub(super) fn new(flows: usize) -> Self {
        let state = |_| {
            let key = Marker::fresh_key();
            ChurnFlow {
                source: Source::new(key),
                verifier: Verifier::new(key),
                attempts: 0,
                since: None,
            }
        };
        let free = (0..flows).collect();
        let flows = (0..flows).map(state).collect();
        Self { flows, free, started: 0, pace: Pace::Unstarted }
    }

    /// If a connection attempt may be made `now`, returns the time from which its latency counts.
    fn next_attempt(&mut self, now: Instant) -> Option<Instant> {
        match &mut self.pace {
            Pace::Throttled { next, gap } if *next <= now => {
                *next =
                    (*next + *gap).max(Instant::from_nanos(now.as_nanos().saturating_sub(SLACK)));
                Some(now)
            }
            Pace::Scheduled { timetable, due } if self.started < *due => {
                Some(timetable.time_of(self.started))
            }
            _ => None,
        }
    }
}

impl Traffic for Churn {
    fn start(
        &mut self,
        _: &mut Context,
        scope: &mut Scope,
        start: Instant,
        timetable: Option<Timetable>,
    ) {
        let plan = &scope.plan;
        let flows = self.flows.len();
        if let Some(timetable) = timetable {
            self.pace = Pace::Scheduled { timetable, due: 0 };
        } else if flows > 0 {
            let gap =
                Duration::from_secs_f64(plan.rate_share(plan.sustainable_rate(), flows).recip());
            self.pace = Pace::Throttled { next: start, gap };
        }
    }

    fn end_warm_up(&mut self) {
        self.started = self.started.max(self.offered());
    }

    fn pace(&mut self, _: &mut Context, scope: &mut Scope, now: Instant) -> Option<Instant> {
        if let Pace::Scheduled { timetable, due } = &mut self.pace {
            *due = timetable.due(now).max(*due);
        }
        while let Some(&flow) = self.free.front()
            && let Some(since) = self.next_attempt(now)
        {
            self.free.pop_front();
            self.started += 1;
            self.flows[flow].attempts += 1;
            self.flows[flow].since = Some(since);
            scope.pool.open(flow);
        }
        match self.pace {
            Pace::Throttled { next, .. } if !self.free.is_empty() => Some(next),
            Pace::Scheduled { timetable, due } => Some(timetable.alarm_for(due, now)),
            _ => None,
        }
    }

    fn connected(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        self.writable(cx, scope, flow);
    }

    fn message(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow, message: Message<'_>) {
        let state = &mut self.flows[flow.number];
        state.verifier.check(&scope.plan.load.sizes, &message, message.is_end());
        if let Some(since) = state.since.take_if(|_| message.is_end()) {
            scope.meter.received.add(scope.plan.load.sizes.of(state.attempts - 1));
            scope.meter.latency.record(since, cx.now(), 1);
            scope.pool.close(flow.number, cx);
        }
    }

    fn writable(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        let state = &mut self.flows[flow.number];
        scope.send(&mut state.source, state.attempts, cx, flow.connection);
    }

    fn closed(&mut self, flow: usize) -> bool {
        self.free.push_back(flow);
        true
    }

    fn stop(&mut self, cx: &mut Context, scope: &mut Scope) {
        if let Pace::Scheduled { timetable, due } = self.pace {
            let time_of = |place| timetable.time_of(self.started + place);
            pacer::abandon(due - self.started, 1, &mut scope.meter.latency, cx.now(), time_of);
        }
    }

    fn offered(&self) -> u64 {
        if let Pace::Scheduled { due, .. } = self.pace { due } else { 0 }
    }

    fn progress(&self, _: &Context, _: &Scope, flow: usize) -> u64 {
        self.flows[flow].verifier.expected()
    }

    fn finish(&mut self, scope: &mut Scope, end: Instant, fully_drained: bool) -> MessageSummary {
        let mut summary = MessageSummary {
            unsent: self.offered().saturating_sub(self.started),
            ..MessageSummary::default()
        };
        for ChurnFlow { source, verifier, attempts, since } in &mut self.flows {
            let answered = verifier.expected();
            let sent = source.sent();
            summary.unsent += *attempts - sent;
            summary.unanswered += sent.saturating_sub(answered);
            since.iter().for_each(|&since| scope.meter.latency.record(since, end, 1));
            verifier.finish(if fully_drained { sent } else { sent.min(answered) });
            summary.faults += verifier.faults();
        }
        summary
    }
}
