//! The interface between a run and the traffic that it makes.

use std::sync::Arc;

use tp4x_engine::{ConnectionId, Context, Instant, Message};

use super::churn::Churn;
use super::connections::ConnectionPool;
use super::exchanges::Exchanges;
use super::frames::{FrameFlow, Frames};
use super::meter::{Count, LoadMeter};
use super::pacer::Timetable;
use super::streams::Streams;
use crate::frames::FlowTable;
use crate::load::commands::{MessageSummary, Totals};
use crate::load::error::Failure;
use crate::load::{Plan, Test};
use crate::payload::Source;

/// What a run lends to its workload.
#[derive(Debug)]
pub(super) struct Scope {
    pub(super) plan: Arc<Plan>,
    pub(super) pool: ConnectionPool,
    pub(super) meter: LoadMeter,
}

impl Scope {
    /// Sends a source's messages until it has sent `total`, or there is no room.
    #[inline]
    pub(super) fn send(&self, source: &mut Source, total: u64, cx: &mut Context, id: ConnectionId) {
        let sent = source.send_up_to(total, &self.plan.load.sizes, cx, id);
        sent.expect("the plan has checked the lengths against the engine's limit");
    }
}

/// One of a worker's busy connections.
#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    pub(super) number: usize,
    pub(super) connection: ConnectionId,
}

/// The traffic of one test. After `stop`, it closes each flow that has nothing outstanding.
#[allow(unused_variables)]
pub(super) trait Traffic {
    /// The warm-up begins at `start`. An open loop has a timetable.
    fn start(
        &mut self,
        cx: &mut Context,
        scope: &mut Scope,
        start: Instant,
        timetable: Option<Timetable>,
    );

    /// The warm-up ends. What has come due and is not sent yet never will be.
    fn end_warm_up(&mut self) {}

    /// Does what is due in traffic that has no connections, and says when to call again, if ever.
    fn advance(&mut self, cx: &mut Context) -> Result<Option<Instant>, Failure> {
        Ok(None)
    }

    /// Whether no such traffic is being opened or finished.
    fn is_settled(&self) -> bool {
        true
    }

    /// Whether all is sent, although there is time left.
    fn is_spent(&self) -> bool {
        false
    }

    /// Sends what has come due by `now`, and says when to call again, if ever.
    fn pace(&mut self, cx: &mut Context, scope: &mut Scope, now: Instant) -> Option<Instant> {
        None
    }

    fn connected(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {}

    fn message(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow, message: Message<'_>) {}

    fn writable(&mut self, cx: &mut Context, scope: &mut Scope, flow: Flow) {}

    /// A flow's connection has closed as expected. Returns whether `pace` has new work.
    fn closed(&mut self, flow: usize) -> bool {
        false
    }

    /// The time is up: nothing new is sent.
    fn stop(&mut self, cx: &mut Context, scope: &mut Scope);

    /// Messages that an open loop has made due so far.
    fn offered(&self) -> u64;

    /// The messages and the octets that have been moved so far.
    fn moved(&self, cx: &Context, scope: &mut Scope) -> Totals {
        scope.meter.received.totals_with(Count::default())
    }

    /// The messages that a flow has completed so far.
    fn progress(&self, cx: &Context, scope: &Scope, flow: usize) -> u64;

    /// Accounts for every message that is still outstanding, with its age at `end`. If the run has `fully_drained`, the
    /// peer has had all the time that it could need, and those messages count as lost.
    fn finish(&mut self, scope: &mut Scope, end: Instant, fully_drained: bool) -> MessageSummary;
}

#[derive(Debug)]
pub(super) enum Workload {
    Streams(Streams),
    Exchanges(Exchanges),
    Churn(Churn),
    Frames(Frames),
}

impl Workload {
    pub(super) fn new(plan: &Arc<Plan>, table: &FlowTable<FrameFlow>, cx: &Context) -> Self {
        let flows = plan.share(plan.connections, cx.worker());
        match plan.load.test {
            Test::Stream => Self::Streams(Streams::new(flows)),
            Test::Rr => Self::Exchanges(Exchanges::new(plan, flows)),
            Test::Crr => Self::Churn(Churn::new(flows)),
            Test::Frames => Self::Frames(Frames::new(plan, table, cx)),
        }
    }

    /// This is the only method that runs for every message, so only it is dispatched statically.
    #[inline]
    pub(super) fn message(
        &mut self,
        cx: &mut Context,
        scope: &mut Scope,
        flow: Flow,
        message: Message<'_>,
    ) {
        match self {
            Self::Streams(traffic) => traffic.message(cx, scope, flow, message),
            Self::Exchanges(traffic) => traffic.message(cx, scope, flow, message),
            Self::Churn(traffic) => traffic.message(cx, scope, flow, message),
            Self::Frames(_) => {}
        }
    }

    pub(super) fn traffic(&mut self) -> &mut dyn Traffic {
        match self {
            Self::Streams(traffic) => traffic,
            Self::Exchanges(traffic) => traffic,
            Self::Churn(traffic) => traffic,
            Self::Frames(traffic) => traffic,
        }
    }
}
