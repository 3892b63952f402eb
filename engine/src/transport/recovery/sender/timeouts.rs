//! Acting on silence: the tail-loss probe and the retransmission timeout.

use super::{Backoff, Sender};
use crate::Instant;
use crate::service::Service;
use crate::time::Nanos;
use crate::timer::TimerHandle;
use crate::transport::Path;
use crate::transport::recovery::congestion::Controller;
use crate::transport::recovery::undo::Trigger;

/// The most tail-loss probes before the retransmission timeout takes over.
const MAX_PROBES: u8 = 4;

/// What a protocol can do about a retransmission timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    /// It can ask the peer for an acknowledgement in place of a retransmission.
    MayAsk,
    CannotAsk,
    /// R may be over before the next timeout, so it retransmits whatever else is known.
    Last,
}

impl Attempt {
    pub(crate) fn new(is_last: bool, can_ask: bool) -> Self {
        match (is_last, can_ask) {
            (true, _) => Self::Last,
            (false, true) => Self::MayAsk,
            (false, false) => Self::CannotAsk,
        }
    }
}

impl Sender {
    /// Whether the path has lost something recently.
    pub(crate) fn is_lossy(&self, now: Instant) -> bool {
        now < self.response.lossy_until
    }

    /// Starts the counts of probes and timeouts again, because the peer has answered.
    pub(crate) fn reset_backoff(&mut self) {
        self.backoff = Backoff::default();
    }

    /// How long to wait before the next tail-loss probe, if one may be sent.
    pub(crate) fn probe_timeout(&self, now: Instant) -> Option<Nanos> {
        let Backoff { probes, timeouts, .. } = self.backoff;
        (self.is_lossy(now) && probes < MAX_PROBES && timeouts == 0)
            .then(|| self.rtt.with_doubt(self.rtt.pto() << probes))
    }

    /// Sets the loss timer for a tail-loss probe, where the peer may delay by `ack_delay`.
    pub(crate) fn arm_probe(
        &self,
        ack_delay: Nanos,
        mut loss_timer: TimerHandle<'_>,
        now: Instant,
    ) {
        if let Some(timeout) = self.probe_timeout(now) {
            loss_timer.set_no_later(now.after(timeout + ack_delay));
        }
    }

    /// The loss timer has expired: either a segment that seemed late is lost, or a probe is due.
    pub(crate) fn on_loss_timeout(
        &mut self,
        mut loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) {
        self.backoff.has_expired = true;
        if self.backoff.duplicate_acks > 0 {
            self.fast_retransmit(loss_timer, service);
        } else if !self.detect_losses(loss_timer.reborrow(), service) {
            self.record_probe();
            self.undo.suspect(Trigger::Silence, &self.response, service.now());
            self.retransmit_oldest(loss_timer, service);
        }
    }

    pub(crate) fn record_probe(&mut self) {
        self.backoff.probes = self.backoff.probes.saturating_add(1);
    }

    /// Counts an expiry of a retransmission timer, and doubles the RTO.
    pub(crate) fn back_off(&mut self, service: &mut Service<'_>) {
        service.count_timeout();
        self.rtt.back_off();
    }

    /// When the oldest segment was last sent.
    pub(crate) fn oldest_sent_at(&self, service: &Service<'_>) -> Option<Instant> {
        let oldest = service.oldest_segment().filter(|_| self.outstanding() > 0)?;
        Some(service.transmission(oldest).sent_at)
    }

    /// The retransmission timer has expired. Only the oldest segment is retransmitted (RFC 6298
    /// 5.4; NIST 5.1.2.5 c).
    ///
    /// A peer that has been silent since the last such retransmission, on any of its connections, has
    /// probably been paused. If the `attempt` allows it, this then retransmits nothing and returns
    /// `true`: the caller is to ask for an acknowledgement. The segment goes again once the answer
    /// shows that it is missing.
    #[must_use]
    pub(crate) fn on_retransmission_timeout(
        &mut self,
        attempt: Attempt,
        loss_timer: TimerHandle<'_>,
        path: &mut Path,
        service: &mut Service<'_>,
    ) -> bool {
        let now = service.now();
        let may_send = self.record_timeout(path, now) || attempt == Attempt::Last;
        self.backoff.waiting_since =
            self.backoff.waiting_since.get().or(self.oldest_sent_at(service)).into();
        let asks = attempt == Attempt::MayAsk && path.seems_paused() && !self.is_lossy(now);
        self.backoff.awaits_sign_of_life = asks || !may_send;
        if may_send && !asks {
            path.on_retransmission();
            self.retransmit_oldest(loss_timer, service);
        }
        may_send && asks
    }

    /// Tells congestion control and the `path` of a timeout, and retransmits nothing. Returns whether
    /// a packet may be sent for it: a peer that stays silent is tried by only a few connections.
    #[must_use]
    pub(crate) fn record_timeout(&mut self, path: &mut Path, now: Instant) -> bool {
        let is_first = self.backoff.timeouts == 0;
        let was_heard = !is_first && path.heard_at() > self.timed_out_at;
        self.backoff.is_peer_awake |= was_heard;
        self.timed_out_at = now;
        self.backoff.has_expired = true;
        self.backoff.timeouts = self.backoff.timeouts.saturating_add(1);
        if self.outstanding() > 0 {
            self.undo.suspect(Trigger::Silence, &self.response, now);
            self.response.congestion.on_timeout(self.backoff.timeouts);
        }
        path.on_timeout(now) || is_first || was_heard
    }
}
