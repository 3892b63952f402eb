//! `rr`: requests and their responses, on connections that stay open.

use tp4x_engine::{Context, Instant, Message};

use super::pacer::{PacedFlows, Pacer, Timetable};
use super::workload::{Flow, Scope, Traffic};
use crate::load::Plan;
use crate::load::commands::MessageSummary;
use crate::measure::SendTimes;
use crate::payload::{Marker, Source, Verifier};

#[derive(Debug)]
pub(super) struct Exchanges {
    flows: Vec<ExchangeFlow>,
    pacer: Option<Pacer>,
    stopped: bool,
}

#[derive(Debug)]
struct ExchangeFlow {
    source: Source,
    verifier: Verifier,
    /// Requests that have come due. In a closed loop it is `u64::MAX`.
    due: u64,
    /// Used only in a closed loop. In an open loop the pacer knows the times.
    send_times: SendTimes,
}

impl ExchangeFlow {
    fn is_answered(&self) -> bool {
        self.verifier.expected() >= self.source.sent()
    }
}

impl Exchanges {
    pub(super) fn new(plan: &Plan, flows: usize) -> Self {
        let batches = if plan.load.rate.is_some() { 0 } else { plan.depth.min(64) as usize + 1 };
        let exchange = |_| {
            let key = Marker::fresh_key();
            let send_times = SendTimes::with_capacity(batches);
            ExchangeFlow {
                source: Source::new(key),
                verifier: Verifier::new(key),
                due: 0,
                send_times,
            }
        };
        Self { flows: (0..flows).map(exchange).collect(), pacer: None, stopped: false }
    }
}

impl PacedFlows for Exchanges {
    fn pacer(&mut self) -> Option<&mut Pacer> {
        self.pacer.as_mut()
    }

    fn set_due(&mut self, number: usize, due: u64) {
        self.flows[number].due = due;
    }

    #[inline]
    fn send(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        let exchange = &mut self.flows[flow.number];
        if self.stopped {
            if exchange.is_answered() {
                scope.pool.close(flow.number, cx);
            }
            return;
        }
        let first = exchange.source.sent();
        let total = exchange.due.min(exchange.verifier.expected().saturating_add(scope.plan.depth));
        scope.send(&mut exchange.source, total, cx, flow.connection);
        if self.pacer.is_none() && exchange.source.sent() > first {
            exchange.send_times.record(first, cx.now());
        }
    }
}

impl Traffic for Exchanges {
    fn start(
        &mut self,
        cx: &mut Context,
        scope: &mut Scope,
        _: Instant,
        timetable: Option<Timetable>,
    ) {
        self.pacer = timetable.map(Pacer::new);
        if self.pacer.is_none() {
            self.start_closed_loop(cx, scope);
        }
    }

    fn end_warm_up(&mut self) {
        if let Some(pacer) = &mut self.pacer {
            pacer.skip_backlog(self.flows.iter_mut().map(|it| (it.source.sent(), &mut it.due)));
        }
    }

    fn pace(&mut self, cx: &mut Context, scope: &mut Scope, now: Instant) -> Option<Instant> {
        self.send_due(cx, scope, now)
    }

    #[inline]
    fn message(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow, message: Message<'_>) {
        let exchange = &mut self.flows[flow.number];
        let awaited = exchange.verifier.expected();
        exchange.verifier.check(&scope.plan.load.sizes, &message, message.is_end());
        // A part, a repeat, or an answer to no request is not a round trip.
        if exchange.verifier.expected() == awaited || awaited >= exchange.source.sent() {
            return;
        }
        let number = exchange.verifier.expected() - 1;
        let since = match &self.pacer {
            Some(pacer) => Some(pacer.time_of(flow.number, number)),
            None => exchange.send_times.time_of(number),
        };
        if let Some(since) = since {
            scope.meter.received.add(scope.plan.load.sizes.of(number));
            scope.meter.latency.record(since, cx.now(), 1);
        }
        self.send(cx, scope, flow);
    }

    fn writable(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        self.send(cx, scope, flow);
    }

    fn stop(&mut self, cx: &mut Context, scope: &mut Scope) {
        self.stopped = true;
        (0..self.flows.len()).for_each(|number| self.send_on(cx, scope, number));
        if let Some(pacer) = &self.pacer {
            for (number, ExchangeFlow { source, due, .. }) in self.flows.iter().enumerate() {
                pacer.abandon(number, source.sent(), *due, &mut scope.meter.latency, cx.now());
            }
        }
    }

    fn offered(&self) -> u64 {
        self.pacer.as_ref().map_or(0, Pacer::due)
    }

    fn progress(&self, _: &Context, _: &Scope, flow: usize) -> u64 {
        self.flows[flow].verifier.expected()
    }

    fn finish(&mut self, scope: &mut Scope, end: Instant, fully_drained: bool) -> MessageSummary {
        let mut summary = MessageSummary::default();
        for (flow, exchange) in self.flows.iter_mut().enumerate() {
            let answered = exchange.verifier.expected();
            let sent = exchange.source.sent();
            summary.unanswered += sent.saturating_sub(answered);
            match &self.pacer {
                Some(pacer) => {
                    summary.unsent += exchange.due - sent;
                    pacer.abandon(flow, answered, sent, &mut scope.meter.latency, end);
                }
                None => (answered..sent)
                    .filter_map(|number| exchange.send_times.time_of(number))
                    .for_each(|since| scope.meter.latency.record(since, end, 1)),
            }
            exchange.verifier.finish(if fully_drained { sent } else { sent.min(answered) });
            summary.faults += exchange.verifier.faults();
        }
        summary
    }
}
