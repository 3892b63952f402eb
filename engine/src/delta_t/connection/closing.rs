//! How an association ends: by its end mark, a Nak, silence or the peer's restart.

use super::{Connection, Release, State};
use crate::delta_t::ethernet::Received;
use crate::delta_t::shared::Scope;
use crate::delta_t::time_wait::{FinalReply, TimeWaitRecord};
use crate::delta_t::wire::{Kind, Nak, NakKind, Packet};
use crate::service::{Phase, Service};
use crate::transport::StateMachine;
use crate::{Cause, Counter, Instant, Reason};

impl Connection {
    /// Acts on what has happened meanwhile: the handler has closed or aborted, or the peer has
    /// restarted.
    pub(super) fn follow_changes(&mut self, scope: &mut Scope<'_>) {
        if scope.service.phase() != Phase::Open || self.has_peer_restarted(scope) {
            self.on_change(scope);
        }
    }

    fn on_change(&mut self, scope: &mut Scope<'_>) {
        if self.is_closed() {
            return;
        }
        if let Some(cause) = scope.service.phase().cause() {
            return self.abort(cause, scope);
        }
        if self.has_peer_restarted(scope) {
            self.on_peer_restart(scope);
        }
        if matches!(self.state, State::Open) && scope.service.has_drained() {
            self.enter(State::EndSent, scope);
        }
    }

    /// The peer has restarted, or is heard for the first time.
    ///
    /// If the old incarnation had state for this connection, that is lost, so the connection closes
    /// with `PeerLost`. If it had not answered yet, the opening is sent to the new incarnation. The
    /// opening is then flagged `EARLIER` if the old one may have seen it.
    fn on_peer_restart(&mut self, scope: &mut Scope<'_>) {
        if self.last_heard.is_some() || self.id.is_incoming {
            return self.close_silently(Cause::PeerLost, true, scope);
        }
        let peer = self.peer_clock(scope);
        self.may_have_reached_earlier = match (self.first_sent, peer.started_by()) {
            (None, _) => false,
            (Some(sent), Some(started_by)) => sent < started_by,
            // When the peer started is known in the next loop iteration.
            (Some(_), None) => return,
        };
        self.id.incarnation = peer.incarnation;
        self.sender.scoreboard.mark_lost_from(0, &mut scope.service);
        self.send_record.control_due = true;
    }

    /// The peer's end mark closes the connection, if all data before it has arrived.
    ///
    /// A peer that sets the mark on a data packet can still receive. Such a mark is accepted only if
    /// this end has no unacknowledged data, which would be left in doubt. Otherwise the peer sends
    /// the mark again later, on its own. A relay never accepts it: the final receiver does not have
    /// that data yet.
    pub(super) fn on_end_mark(&mut self, received: &Received<'_>, scope: &mut Scope<'_>) {
        let header = &received.packet.header;
        let is_on_data = header.kind != Kind::Ack;
        let number = header.number.wrapping_add(is_on_data.into());
        if number != self.receiver.next()
            || (is_on_data
                && (scope.service.oldest_segment().is_some() || scope.service.is_relay()))
            || scope.service.has_ended()
            || self.is_half_open()
        {
            return;
        }
        self.receiver.skip_to(number + 1);
        self.restart_receive_timer(received.arrived);
        let cause = match self.state {
            State::Open => scope.service.peer_close_cause(Reason::NORMAL, false),
            _ => Cause::Closed,
        };
        let record = self.time_wait_record(FinalReply::Ack, scope);
        let release = Release { record, sends_reply: true, peer_knows: true, lingers: is_on_data };
        self.release(cause, release, scope);
    }

    pub(super) fn on_nak(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        let Some(nak) = Nak::parse(packet.body) else {
            return scope.service.count(Counter::DroppedMalformed);
        };
        let cause = match nak.kind {
            // Another copy of the opening has been accepted since.
            NakKind::TurnedAway if self.last_heard.is_some() => return,
            NakKind::Refused | NakKind::TurnedAway => Cause::Refused(nak.reason),
            NakKind::Unknown => Cause::PeerLost,
            NakKind::Aborted => {
                self.on_acknowledgement(packet, scope);
                let has_gap = packet.header.number != self.receiver.next();
                match self.state {
                    State::Released(_) => return,
                    State::EndSent => Service::crossed_close_cause(nak.reason),
                    _ => scope.service.peer_close_cause(nak.reason, has_gap),
                }
            }
        };
        scope.service.end_by_peer(cause, nak.user_data, nak.detail);
        self.close_silently(cause, matches!(nak.kind, NakKind::Refused | NakKind::Aborted), scope);
    }

    /// The initiator is done with this association, and has used its key for another. That opening
    /// is accepted when the initiator retransmits it.
    #[cold]
    pub(in crate::delta_t) fn on_key_reused(&mut self, scope: &mut Scope<'_>) {
        self.close_silently(Cause::PeerLost, true, scope);
    }

    pub(super) fn give_up(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        scope.service.count(Counter::ConnectionsTimedOut);
        self.abort(cause, scope);
    }

    /// Ends the connection from this side. One Nak tells the peer. If the peer retransmits, the
    /// TIME-WAIT table repeats the Nak.
    fn abort(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        let kind = if self.is_half_open() {
            scope.service.count_refusal(cause);
            NakKind::Refused
        } else {
            NakKind::Aborted
        };
        let close = scope.service.local_close(cause);
        let nak =
            Nak { kind, reason: close.reason, detail: close.detail, user_data: close.user_data };
        let record = self.time_wait_record(FinalReply::nak(&nak), scope);
        let peer_may_have_state = self.id.is_incoming || self.first_sent.is_some();
        // A Nak is stamped for the peer's present incarnation, so it must be about that one.
        let sends_reply = peer_may_have_state && !self.has_peer_restarted(scope);
        let peer_knows = !peer_may_have_state;
        self.release(cause, Release { record, sends_reply, peer_knows, lingers: false }, scope);
    }

    /// Ends the connection without sending anything.
    pub(in crate::delta_t) fn close_silently(
        &mut self,
        cause: Cause,
        peer_knows: bool,
        scope: &mut Scope<'_>,
    ) {
        let mut record = self.time_wait_record(FinalReply::nak(&Nak::UNKNOWN), scope);
        if !self.id.is_incoming {
            // Only an old opening could do harm without a record, and an initiator receives none.
            record.until = Instant::ZERO;
        }
        let release = Release { record, sends_reply: false, peer_knows, lingers: false };
        self.release(cause, release, scope);
    }

    fn time_wait_record(&self, final_reply: FinalReply, scope: &Scope<'_>) -> TimeWaitRecord {
        // A responder's record must be gone when the initiator's send timer ends, however long the
        // responder has gone on alone. An initiator's timer starts only now.
        let until = if self.id.is_incoming {
            self.receive_record.expires_at
        } else {
            scope.after(scope.shared.receive_time)
        };
        let number = self.next_number();
        TimeWaitRecord { until, number, expected: self.receiver.next(), final_reply }
    }

    /// `cause` counts only if the connection has not ended for the handler already.
    fn release(&mut self, cause: Cause, release: Release, scope: &mut Scope<'_>) {
        scope.service.end(cause);
        self.enter(State::Released(release), scope);
    }
}
