//! One leg of a relayed connection: its state, and the data that the other leg has queued for it.

use std::collections::VecDeque;

use tp4x_engine::{Cause, Closed, ConnectionId, Progress, Reason};

/// The octets that may be queued for one leg. The part that crosses the limit is still accepted.
const LIMIT: usize = 64 << 10;
/// What a part counts for beyond its length, so that the number of empty parts is bounded too.
const OVERHEAD: usize = 64;

/// A message, or a part of one.
#[derive(Debug)]
pub(super) struct Part {
    pub(super) octets: Vec<u8>,
    pub(super) is_end: bool,
}

/// How a leg is to end, now that the other leg has ended or its peer has asked to close.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Termination {
    /// Gracefully, after everything that is queued has been sent.
    Close,
    /// By an abort, once everything that is queued has been delivered.
    Truncate,
    /// At once. If the connection has not been accepted yet, this is a refusal.
    Abort(Reason, Vec<u8>),
}

impl Termination {
    pub(super) fn after(closed: &Closed, was_open: bool) -> Self {
        let reason = match closed.cause() {
            Cause::Closed | Cause::PeerClosed => return Self::Close,
            Cause::Refused(reason) => reason,
            // The connection ended within a message, which must not look like a normal end.
            Cause::PeerAborted(Reason::NORMAL) => Reason::UNSPECIFIED,
            Cause::PeerAborted(reason) => reason,
            Cause::NoReferences => Reason::REFERENCE_OVERFLOW,
            Cause::NoAnswer | Cause::Network(_) | Cause::Unreachable(_) if !was_open => {
                Reason::ADDRESS_UNKNOWN
            }
            _ => Reason::UNSPECIFIED,
        };
        Self::Abort(reason, closed.user_data().to_vec())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LegState {
    /// The connection has not been requested yet.
    #[default]
    Planned,
    Opening(ConnectionId),
    Open(ConnectionId),
    /// The gateway has closed the connection, and waits for the outcome.
    Closing(ConnectionId),
    /// The gateway has aborted the connection, or the connection has ended.
    Finished,
}

/// The kind of message that a leg has deferred, because the other leg had no room for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Deferred {
    #[default]
    Nothing,
    Normal,
    /// No normal message may overtake the deferred expedited message.
    Expedited,
}

/// One connection, and what waits to be sent on it.
#[derive(Debug, Default)]
pub(super) struct Leg {
    pub(super) state: LegState,
    parts: VecDeque<Part>,
    cost: usize,
    pub(super) expedited: Option<Vec<u8>>,
    /// The other leg's peer has no more to send, so a shutdown follows what is queued.
    pub(super) needs_shutdown: bool,
    pub(super) termination: Option<Termination>,
    /// The other leg's latest progress and whether that is confirmed, to report to this leg's peer.
    pub(super) progress: Option<(Progress, bool)>,
    /// The peer is a tp4x end, which learns from those reports if a message was not delivered.
    pub(super) has_progress_reports: bool,
    pub(super) has_peer_shut_down: bool,
    /// The peer has asked to close when so many messages were queued for it. The request can overtake
    /// their acknowledgement, so it is passed on only after that.
    pub(super) close_request: Option<u64>,
    pub(super) deferred: Deferred,
    /// A [`Poll`](super::Command::Poll) for this leg is queued, and its worker has not handled it
    /// yet.
    pub(super) notified: bool,
}

impl Leg {
    pub(super) fn is_full(&self) -> bool {
        self.cost >= LIMIT
    }

    pub(super) fn push(&mut self, part: Part) {
        self.cost += OVERHEAD + part.octets.len();
        self.parts.push_back(part);
    }

    pub(super) fn first(&self) -> Option<&Part> {
        self.parts.front()
    }

    pub(super) fn pop(&mut self) {
        self.cost -= self.parts.pop_front().map_or(0, |part| OVERHEAD + part.octets.len());
    }

    /// Whether this leg has room for the kind of message that the other leg has `deferred`.
    pub(super) fn has_room_for(&self, deferred: Deferred) -> bool {
        match deferred {
            Deferred::Nothing => false,
            Deferred::Normal => self.cost <= LIMIT / 2,
            Deferred::Expedited => self.expedited.is_none(),
        }
    }

    /// Notes that messages from this leg's peer have not reached the other leg's. A peer that cannot
    /// learn that from a progress report gets an abort in place of a close.
    pub(super) fn record_loss(&mut self, is_expedited: bool) {
        if self.termination == Some(Termination::Close)
            && (is_expedited || !self.has_progress_reports)
        {
            self.termination = Some(Termination::Truncate);
        }
    }

    /// Notes that the other leg's peer has closed of its own accord. If this leg's peer has shut down,
    /// a shutdown tells it that the reply is complete.
    pub(super) fn record_other_peer_close(&mut self) {
        self.needs_shutdown |= self.has_peer_shut_down;
    }

    /// Drops what can no longer be sent.
    pub(super) fn finish(&mut self) {
        *self = Self { state: LegState::Finished, ..Self::default() };
    }
}
