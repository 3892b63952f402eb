//! The sending half of a connection: which segment to send next, and what acknowledgements and
//! timeouts mean for loss recovery and for the congestion window.
//!
//! A loss is repaired by the first of three means that applies:
//!
//! 1. Fast retransmit, when acknowledgements show a gap.
//! 2. A tail-loss probe (RFC 8985 section 7), after two RTTs of silence. It is sent only on a path
//!    that has lost something recently, because elsewhere such silence is usually a busy peer.
//! 3. The retransmission timeout.
//!
//! Any of them may be wrong. A retransmission that proves needless is counted, and its effect on the
//! congestion window and on the probes is [undone](super::undo).
//!
//! The protocol owns the timers. It lends its loss timer to the methods here, and calls
//! [`Sender::on_loss_timeout`] when that timer expires.

mod acks;
mod timeouts;

pub(crate) use self::acks::{Ack, GapReport};
pub(crate) use self::timeouts::Attempt;
use super::congestion::{AnyController, Controller};
use super::rtt::RttEstimator;
use super::undo::{LossResponse, Undo};
use super::{Position, Scoreboard};
use crate::Instant;
use crate::config::Congestion;
use crate::service::Service;
use crate::time::MaybeInstant;

/// The limits on the outstanding segments, apart from the congestion window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SendWindow {
    /// The peer's receive window. Retransmissions keep to this.
    pub(crate) peer: u32,
    /// The limit for new segments: usually the peer's window, or a local cap if that is lower.
    pub(crate) limit: u32,
}

impl SendWindow {
    /// The most segments that are outstanding in a protocol that has no setting for it.
    pub(crate) const MAX: u32 = 4_096;
}

/// What has happened since the peer last acknowledged something.
#[derive(Debug, Default)]
struct Backoff {
    duplicate_acks: u8,
    probes: u8,
    timeouts: u8,
    /// The loss timer or the retransmission timer has expired.
    has_expired: bool,
    /// When the segment of the first timeout had been sent.
    waiting_since: MaybeInstant,
    /// The latest timeout has retransmitted nothing, and has asked whether the peer is there.
    awaits_sign_of_life: bool,
    /// The peer was heard between two timeouts. So the segments in flight do not wait in its ring.
    is_peer_awake: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    pub(crate) scoreboard: Scoreboard,
    pub(crate) rtt: RttEstimator,
    response: LossResponse,
    undo: Undo,
    /// `recover` of RFC 6582: the last transmission before the oldest segment was found to be lost.
    recover: u64,
    /// The segments sent since the last request for an acknowledgement.
    since_ack_request: u32,
    backoff: Backoff,
    /// The latest timeout. What was sent before it gives no RTT sample, since its acknowledgement may
    /// answer a later request, or have waited out a pause.
    timed_out_at: Instant,
    /// No new segment is sent until there is an RTT sample, or nothing is outstanding. Without SACK,
    /// steady loss would keep a gap in the window for ever. Every acknowledgement would then cover a
    /// retransmission, and unless the peer reports duplicates no sample would end the back-off.
    is_draining: bool,
}

impl Sender {
    pub(crate) fn new(policy: Congestion) -> Self {
        Self {
            scoreboard: Scoreboard::default(),
            rtt: RttEstimator::default(),
            response: LossResponse {
                congestion: AnyController::new(policy),
                lossy_until: Instant::ZERO,
            },
            undo: Undo::default(),
            recover: 0,
            since_ack_request: 0,
            backoff: Backoff::default(),
            timed_out_at: Instant::ZERO,
            is_draining: false,
        }
    }

    /// Forgets the RTT and the congestion window, as after a long idle time.
    pub(crate) fn forget_path(&mut self, policy: Congestion) {
        self.rtt = RttEstimator::default();
        self.response.congestion = AnyController::new(policy);
        self.undo = Undo::default();
    }

    /// Tells the service the RTT and the congestion window, for the handler to ask about.
    #[inline]
    pub(crate) fn publish(&self, service: &mut Service<'_>) {
        service.set_path_estimate(self.rtt.smoothed(), self.response.congestion.window());
    }

    /// The segments that are sent and not cumulatively acknowledged.
    pub(crate) fn outstanding(&self) -> u32 {
        self.scoreboard.outstanding()
    }

    /// The segments that count against the limit for all connections to the peer. None does once
    /// the peer has ignored them while it was awake, so that a dead connection holds up no other.
    pub(crate) fn load(&self) -> u32 {
        if self.backoff.is_peer_awake { 0 } else { self.scoreboard.in_flight() }
    }

    /// Like [`Scoreboard::next`], if `window` and the congestion window allow that segment.
    #[inline(always)]
    pub(crate) fn next(
        &self,
        previous: Option<Position>,
        window: SendWindow,
        service: &Service<'_>,
    ) -> Option<Position> {
        let position = self.scoreboard.next(previous, service)?;
        let has_room = self.scoreboard.in_flight() < self.response.congestion.window();
        let is_allowed = if self.scoreboard.was_sent(position) {
            // The oldest segment holds up all others, so it goes even into a full congestion window.
            position.offset < window.peer && (has_room || position.offset == 0)
        } else {
            position.offset < window.limit && has_room && !self.is_draining
        };
        is_allowed.then_some(position)
    }

    /// Whether the segment at `position` should ask for an immediate acknowledgement. Four requests
    /// in each window keep data flowing. A retransmission asks too. So does the last queued segment, if
    /// more than `most_unrequested` would otherwise wait for a delayed acknowledgement.
    #[inline(always)]
    pub(crate) fn wants_ack(
        &self,
        position: Position,
        window: SendWindow,
        most_unrequested: u32,
        service: &Service<'_>,
    ) -> bool {
        self.scoreboard.was_sent(position)
            || self.is_request_due(4, window)
            || (self.since_ack_request >= most_unrequested && position.next(service).is_none())
    }

    /// Whether the next segment must ask for an acknowledgement, so that each window has `requests`.
    pub(crate) fn is_request_due(&self, requests: u32, window: SendWindow) -> bool {
        self.since_ack_request.saturating_add(1)
            >= window.limit.min(self.response.congestion.window()) / requests
    }

    /// Whether segments have been sent since the last request for an acknowledgement.
    pub(crate) fn has_unrequested(&self) -> bool {
        self.since_ack_request > 0
    }

    /// Notes that the segment which [`Sender::next`] returned has been sent.
    #[inline(always)]
    pub(crate) fn on_sent(&mut self, position: Position, service: &mut Service<'_>) {
        self.since_ack_request = self.since_ack_request.saturating_add(1);
        if self.scoreboard.was_sent(position) {
            self.undo.on_retransmission(service.now());
            self.publish(service);
        }
        self.scoreboard.on_sent(position, service);
    }

    /// Notes that the packet just sent has asked for an acknowledgement.
    pub(crate) fn on_ack_requested(&mut self) {
        self.since_ack_request = 0;
    }
}
