//! `stream`: messages one after another, in either direction or both.
//!
//! A stream's messages are not answered, so its round trips are sampled with probes. A probe waits
//! in the same queues as a message, and the server's report waits in the queues of the other
//! direction.

use std::time::Duration;

use tp4x_engine::config::Class;
use tp4x_engine::{ConnectionId, Context, Instant, Message};

use super::meter::Count;
use super::pacer::{PacedFlows, Pacer, Timetable};
use super::workload::{Flow, Scope, Traffic};
use crate::Faults;
use crate::load::commands::{MessageSummary, Totals};
use crate::load::{Direction, Plan};
use crate::payload::{Marker, Source, StreamSetup, Verifier};

/// The least time between two probes of one worker.
const PROBING: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Streams {
    flows: Vec<StreamFlow>,
    pacer: Option<Pacer>,
    next_probe: Instant,
    /// The class has no acknowledgements, so the engine counts what TCP has taken.
    lacks_acknowledgements: bool,
}

#[derive(Debug)]
struct StreamFlow {
    key: u64,
    source: Source,
    verifier: Verifier,
    /// Messages that have come due. In a closed loop it is `u64::MAX`.
    due: u64,
    state: StreamState,
    /// The send time of the marker whose report is outstanding.
    probed_at: Option<Instant>,
    /// The faults that the server has reported. `None` if the peer does not check.
    reported: Option<Faults>,
    /// What the server says that it has received, if it was asked and can.
    delivered: Option<Count>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum StreamState {
    Waiting,
    /// The setup marker is yet to be sent.
    SendingSetup,
    Flowing,
    /// The end marker is yet to be sent.
    SendingEnd,
    /// The server's end marker is yet to come.
    AwaitingEnd,
    Confirmed,
}

impl Streams {
    pub(super) fn new(flows: usize) -> Self {
        let stream = |_| {
            let key = Marker::fresh_key();
            let source = Source::new(key);
            let verifier = Verifier::new(key);
            let state = StreamState::Waiting;
            StreamFlow {
                key,
                source,
                verifier,
                due: 0,
                state,
                probed_at: None,
                reported: None,
                delivered: None,
            }
        };
        Self {
            flows: (0..flows).map(stream).collect(),
            pacer: None,
            next_probe: Instant::ZERO,
            lacks_acknowledgements: false,
        }
    }

    /// What the servers say that they have received, if any does.
    fn delivered(&self) -> Option<Count> {
        self.flows.iter().filter_map(|stream| stream.delivered).reduce(|all, one| Count {
            messages: all.messages.saturating_add(one.messages),
            octets: all.octets.saturating_add(one.octets),
        })
    }

    #[inline]
    fn probe(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow, since: Instant) {
        let stream = &mut self.flows[flow.number];
        if stream.probed_at.is_none()
            && cx.now() >= self.next_probe
            && stream.state == StreamState::Flowing
            && scope.meter.send_marker(Marker::Probe, cx, flow.connection)
        {
            stream.probed_at = Some(since);
            self.next_probe = cx.now() + PROBING;
        }
    }

    fn take_marker(&mut self, marker: Marker, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        let stream = &mut self.flows[flow.number];
        if let Marker::Progress(messages, octets) = marker {
            return stream.delivered = Some(Count { messages, octets });
        }
        if let Some(since) = stream.probed_at.take() {
            scope.meter.latency.record(since, cx.now(), 1);
        }
        // A peer that echoes returns the generator's own markers, and the stream with them.
        stream.reported = Some(match marker {
            Marker::Report(faults) | Marker::End(_, faults) => faults,
            _ => Faults::default(),
        });
        if let (Marker::End(sent, _), StreamState::AwaitingEnd) = (marker, stream.state) {
            stream.verifier.finish(sent);
            stream.state = StreamState::Confirmed;
            scope.pool.close(flow.number, cx);
        }
    }
}

fn setup_marker(key: u64, flow: Flow, cx: &Context, plan: &Plan) -> Marker {
    let (rate, phase) = plan.own_schedule(cx.worker(), flow.number);
    Marker::Setup(StreamSetup {
        key,
        sizes: plan.load.sizes,
        rate: match plan.load.direction {
            Direction::Forward => 0.0,
            _ => rate.map_or(f32::INFINITY, |rate| rate as f32),
        },
        burst: plan.load.burst,
        phase: (phase * 65_536.0) as u16,
        wants_progress: wants_progress(flow.connection, cx, plan),
    })
}

/// Whether a stream goes to the server in a class that has no acknowledgements.
fn wants_progress(connection: ConnectionId, cx: &Context, plan: &Plan) -> bool {
    let class = cx.class(connection);
    plan.load.direction != Direction::Reverse
        && (class == Some(Class::Zero)
            || (class == Some(Class::Two) && !plan.config.tcp.flow_control))
}

impl PacedFlows for Streams {
    fn pacer(&mut self) -> Option<&mut Pacer> {
        self.pacer.as_mut()
    }

    fn set_due(&mut self, number: usize, due: u64) {
        self.flows[number].due = due;
    }

    fn send(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        let stream = &mut self.flows[flow.number];
        if stream.state == StreamState::SendingSetup
            && scope.meter.send_marker(
                setup_marker(stream.key, flow, cx, &scope.plan),
                cx,
                flow.connection,
            )
        {
            stream.state = StreamState::Flowing;
            stream.probed_at = Some(cx.now());
        }
        let sent = stream.source.sent();
        match stream.state {
            StreamState::Flowing if sent < stream.due => {
                // In an open loop, a probe is timed from when the next message was due, so that it
                // includes that message's wait.
                let since =
                    self.pacer.as_ref().map_or(cx.now(), |pacer| pacer.time_of(flow.number, sent));
                self.probe(cx, scope, flow, since);
                let stream = &mut self.flows[flow.number];
                scope.send(&mut stream.source, stream.due, cx, flow.connection);
            }
            StreamState::SendingEnd
                if scope.meter.send_marker(
                    Marker::End(sent, Faults::default()),
                    cx,
                    flow.connection,
                ) =>
            {
                stream.state = StreamState::AwaitingEnd;
                // A peer that has never sent a report is not expected to send one now. If it is
                // merely slow, whatever it sends before it acknowledges the end marker still
                // arrives.
                if stream.reported.is_none() && scope.plan.load.direction == Direction::Forward {
                    scope.pool.close(flow.number, cx);
                }
            }
            _ => {}
        }
    }
}

impl Traffic for Streams {
    fn start(
        &mut self,
        cx: &mut Context,
        scope: &mut Scope,
        _: Instant,
        timetable: Option<Timetable>,
    ) {
        let sends = scope.plan.load.direction != Direction::Reverse;
        self.pacer = timetable.filter(|_| sends).map(Pacer::new);
        let mut connections = (0..self.flows.len()).filter_map(|flow| scope.pool.connection(flow));
        self.lacks_acknowledgements = connections.any(|id| wants_progress(id, cx, &scope.plan));
        for number in 0..self.flows.len() {
            self.flows[number].state = StreamState::SendingSetup;
            self.send_on(cx, scope, number);
        }
        // Messages start only after every setup marker is queued. Otherwise the first flows would
        // take the memory that the last flows need for their markers.
        if sends && self.pacer.is_none() {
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
        let stream = &mut self.flows[flow.number];
        if let Some(marker) = stream.verifier.marker(&message, message.is_end()) {
            return self.take_marker(marker, cx, scope, flow);
        }
        stream.verifier.check(&scope.plan.load.sizes, &message, message.is_end());
        let direction = scope.plan.load.direction;
        if direction != Direction::Forward {
            scope.meter.received.messages += u64::from(message.is_end());
            scope.meter.received.octets += message.len() as u64;
        }
        if direction == Direction::Reverse {
            self.probe(cx, scope, flow, cx.now());
        }
    }

    fn writable(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {
        self.send(cx, scope, flow);
    }

    fn stop(&mut self, cx: &mut Context, scope: &mut Scope) {
        for number in 0..self.flows.len() {
            let stream = &mut self.flows[number];
            if stream.state == StreamState::Flowing {
                stream.state = StreamState::SendingEnd;
                self.send_on(cx, scope, number);
            } else {
                stream.state = StreamState::Confirmed;
                scope.pool.close(number, cx);
            }
        }
    }

    fn offered(&self) -> u64 {
        self.pacer.as_ref().map_or(0, Pacer::due)
    }

    fn moved(&self, cx: &Context, scope: &mut Scope) -> Totals {
        let forward = match scope.plan.load.direction {
            Direction::Reverse => Count::default(),
            _ => self.delivered().unwrap_or_else(|| scope.meter.acknowledged(cx)),
        };
        forward.totals_with(scope.meter.received)
    }

    fn progress(&self, cx: &Context, scope: &Scope, flow: usize) -> u64 {
        let stream = &self.flows[flow];
        let progress = scope.pool.connection(flow).and_then(|connection| cx.progress(connection));
        let queued =
            progress.map_or(0, |so_far| so_far.messages_queued - so_far.messages_acknowledged);
        let sent = stream.source.sent();
        let forward =
            stream.delivered.map_or(sent.saturating_sub(queued), |it| it.messages.min(sent));
        forward + stream.verifier.expected()
    }

    fn finish(&mut self, scope: &mut Scope, end: Instant, _: bool) -> MessageSummary {
        let counts_at_sender = self.lacks_acknowledgements && self.delivered().is_none();
        let mut summary = MessageSummary { counts_at_sender, ..MessageSummary::default() };
        for stream in &self.flows {
            summary.faults += stream.verifier.faults();
            summary.faults += stream.reported.unwrap_or_default();
            summary.unverified += u64::from(stream.state != StreamState::Confirmed);
            if self.pacer.is_some() {
                summary.unsent += stream.due - stream.source.sent();
            }
            if let Some(since) = stream.probed_at.filter(|_| stream.reported.is_some()) {
                scope.meter.latency.record(since, end, 1);
            }
        }
        summary
    }
}
