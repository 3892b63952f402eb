//! The end of a run: nothing new is sent, and what is outstanding gets time to arrive.

use std::time::Duration;

use tp4x_engine::{Context, Counter, Instant};

use super::{Alarm, Phase, Run};
use crate::load::commands::WorkerEvent;
use crate::load::error::Failure;
use crate::load::{Direction, Test};

/// How long a run that is cut short waits for outstanding messages.
const SHORT_DRAIN: Duration = Duration::from_secs(2);
/// A peer that keeps sending cannot hold a run up for longer than this.
const LONGEST_DRAIN: Duration = Duration::from_secs(120);
/// How often a draining run checks for progress.
const WATCH: Duration = Duration::from_millis(250);

impl Run {
    pub(super) fn stop(&mut self, cx: &mut Context) {
        self.sample(cx);
        self.end = cx.now();
        self.count_shares(cx);
        self.scope.pool.cancel_queued();
        let statuses = self.scope.pool.status_slots();
        let unneeded = match self.phase {
            Phase::Measuring { .. } => statuses.start,
            _ => statuses.end,
        };
        self.servers.ask(cx, &mut self.scope);
        self.workload.traffic().stop(cx, &mut self.scope);
        (self.scope.pool.flows()..unneeded).for_each(|slot| self.scope.pool.close(slot, cx));
        self.drain(cx);
    }

    pub(super) fn drain(&mut self, cx: &mut Context) {
        // This is longer than the transport's own timeout, so that a dead peer is reported as dead.
        let timeout = self.scope.plan.config.lifetimes.freeze() + SHORT_DRAIN;
        let deadline = cx.now() + if self.is_cut_short { SHORT_DRAIN } else { timeout };
        self.phase = Phase::Draining { deadline, progress: self.progress(cx) };
        self.set_alarm(cx, Alarm::Phase, cx.now() + WATCH);
    }

    /// A sum of counters that changes whenever data arrives or is acknowledged, or a connection
    /// closes.
    fn progress(&self, cx: &Context) -> u64 {
        use Counter::{
            ConnectionsClosed, MessagesAcknowledged, MessagesReceived, OctetsAcknowledged,
            OctetsReceived,
        };
        let moving = [
            OctetsAcknowledged,
            OctetsReceived,
            MessagesAcknowledged,
            MessagesReceived,
            ConnectionsClosed,
        ];
        moving.into_iter().map(|counter| cx.counters()[counter]).sum()
    }

    pub(super) fn watch_draining(&mut self, cx: &mut Context, deadline: Instant, progress: u64) {
        let pool = &self.scope.pool;
        let busy = (0..pool.flows()).find(|&flow| !pool.is_down(flow));
        if !self.is_cut_short
            && progress != self.progress(cx)
            && cx.now() < self.end + LONGEST_DRAIN
        {
            return self.drain(cx);
        }
        let status_due = self.servers.is_waiting(&self.scope) && cx.now() < self.end + SHORT_DRAIN;
        let is_settled = pool.is_settled() && self.workload.traffic().is_settled();
        if cx.now() < deadline && (busy.is_some() || status_due || !is_settled) {
            return self.set_alarm(cx, Alarm::Phase, cx.now() + WATCH);
        }
        if let Some(flow) = busy.filter(|_| !self.is_cut_short) {
            self.failed_connections +=
                (0..pool.flows()).filter(|&flow| !pool.is_down(flow)).count() as u64;
            self.queues.events.push(WorkerEvent::Failed(self.stalled(flow)));
        }
        self.phase = Phase::Aborting;
        self.scope.pool.abort_all(cx);
    }

    fn stalled(&self, flow: usize) -> Failure {
        let (peer, tsap) = self.scope.pool.destination(flow);
        let remedy = match (self.scope.plan.load.test, self.scope.plan.load.direction) {
            (Test::Stream, Direction::Forward) => "check that the server still runs and reads",
            (Test::Stream, _) => "a reverse stream needs discard at a running `tp4x serve`",
            _ => "check that the server still runs, and that the TSAP echoes",
        };
        Failure::unheard(
            peer,
            format_args!("connection to {tsap} at {peer}: no reply to what was sent"),
            remedy,
        )
    }
}
