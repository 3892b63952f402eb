//! Refusal (RFC 905 6.6), release (6.7) and protocol errors (6.22) in class 4.

use super::{Connection, Retained, State, Timer};
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::{credit, release};
use crate::iso::reply::{Reply, ReplyBody};
use crate::iso::scope::Scope;
use crate::iso::wire::{Ak, Body, Dr, Invalid, Kind, RawTpdu, Reference, Tpdu, WindowUpdate};
use crate::service::{Phase, Service};
use crate::transport::recovery::AckState;
use crate::{Cause, Counter, Reason};

impl Connection {
    /// Acts on what the handler has decided meanwhile: to accept, to close or to abort.
    #[inline(always)]
    pub(super) fn follow_handler(&mut self, scope: &mut Scope<'_>) {
        if !matches!(scope.service.phase(), Phase::Open) {
            self.follow_phase(scope);
        }
    }

    fn follow_phase(&mut self, scope: &mut Scope<'_>) {
        match (scope.service.phase(), self.state) {
            (Phase::Accepted, State::Indicated) => {
                self.negotiated.accept(scope);
                self.enter(State::CcSent, scope);
            }
            (Phase::Closing, State::Open)
                if scope.service.has_drained() && !self.lingers(scope) =>
            {
                self.enter(State::DrSent(Reason::NORMAL), scope)
            }
            (Phase::Ended(cause) | Phase::Orphaned(cause), _) => self.on_ended(cause, scope),
            _ => {}
        }
    }

    /// Whether a drained connection still waits before its DR.
    ///
    /// RFC 905 6.7.5 promises no delivery at a release, and 4.4BSD does discard what it has acknowledged
    /// but its program has not read. tp4x delivers that first.
    fn lingers(&mut self, scope: &mut Scope<'_>) -> bool {
        let linger = scope.shared.options.linger;
        if self.negotiated.is_peer_tp4x
            || linger.is_zero()
            || !scope.service.has_sent()
            || scope.service.link_layer().has_network_connections()
        {
            return false;
        }
        if scope.service.start_lingering() {
            self.timers.set(Timer::Hold, scope.now() + linger);
        }
        self.timers.is_running(Timer::Hold)
    }

    /// The connection has ended for the handler, so the peer is told.
    fn on_ended(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        match self.state {
            State::DrSent(_) | State::Released { .. } => {}
            // RFC 905 6.7.5 b: if a CC still comes, it meets a frozen reference and so gets a DR.
            State::CrSent if !self.addressing.knows_remote() => self.release(cause, true, scope),
            State::Indicated | State::CcSent if self.control == Retained::Unsent => {
                let refusal = release::refuse(cause, &mut scope.service);
                scope.replies.push(self.addressing.reply(true, ReplyBody::refusal(refusal, false)));
                self.release(cause, true, scope);
            }
            _ => self.enter(State::DrSent(scope.service.local_close(cause).reason), scope),
        }
    }

    /// Ends the connection. `cause` counts only if it has not ended for the handler already.
    pub(in crate::iso) fn release(
        &mut self,
        cause: Cause,
        peer_knows: bool,
        scope: &mut Scope<'_>,
    ) {
        self.enter(State::Released { peer_knows }, scope);
        scope.service.end(cause);
    }

    /// Ends a connection whose peer has been silent for too long. One DR is sent, in case the peer
    /// can still hear. Retransmitting it would only make a shutdown wait as long again.
    pub(super) fn give_up(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        scope.service.count(Counter::ConnectionsTimedOut);
        let cause = scope.path.report_since(self.heard_at).map_or(cause, Cause::Unreachable);
        if !self.addressing.knows_remote() {
            // No CC has come, so we have acknowledged none, and the responder cannot be open.
            return self.release(cause, true, scope);
        }
        let dr = ReplyBody::dr(self.addressing.local, Reason::UNSPECIFIED);
        scope.replies.push(self.addressing.reply(self.negotiated.checksum(), dr));
        self.release(cause, false, scope);
    }

    /// Handles a TPDU that neither opens the connection nor belongs to data transfer, by the rules
    /// of association in RFC 905 6.9.4.2.
    pub(super) fn on_control(&mut self, tpdu: &Tpdu<'_>, scope: &mut Scope<'_>) {
        let remote = self.addressing.remote;
        match (self.state, tpdu.body) {
            (State::Released { .. }, _) => {}
            (State::CrSent, _) if self.control == Retained::Unsent => {}
            (State::CrSent, Body::Dr(dr)) => self.on_dr(tpdu, &dr, scope),
            (State::CcSent, Body::Dr(dr)) if dr.source == Reference::UNASSIGNED => {
                self.on_dr(tpdu, &dr, scope)
            }
            (_, Body::Dr(dr)) if dr.source == remote => self.on_dr(tpdu, &dr, scope),
            (State::DrSent(_), Body::Dc { source }) if source == remote => {
                self.release(Cause::Closed, true, scope)
            }
            // 4.4BSD answers a repeated DR in this way, where RFC 905 6.9.4.2 a has a DC.
            (
                State::DrSent(_),
                Body::Dr(Dr {
                    source: Reference::UNASSIGNED,
                    reason: Reason::MISMATCHED_REFERENCES,
                    ..
                }),
            ) if !self.negotiated.is_peer_tp4x => self.release(Cause::Closed, true, scope),
            // RFC 905 12.2.2.2 b 3: our answer to the CC was lost.
            (State::Open, Body::Cc(cc)) if cc.source == remote => self.receiver.ack_now(),
            (State::DrSent(_), Body::Cc(cc)) if cc.source == remote => {}
            (State::CrSent, Body::Er { .. }) => {
                self.release(Cause::Refused(Reason::PROTOCOL_ERROR), true, scope)
            }
            // RFC 905 6.22.3 note 1: an ER is answered by release.
            (State::Open | State::CcSent, Body::Er { .. }) => {
                scope.service.end_for_protocol_error()
            }
            _ => {
                scope.service.count(Counter::DroppedUnassociated);
                if let Some(reply) =
                    Reply::to_stray(tpdu, self.addressing.algorithm, self.addressing.route)
                {
                    scope.reply_limited(reply);
                }
            }
        }
    }

    fn on_dr(&mut self, tpdu: &Tpdu<'_>, dr: &Dr<'_>, scope: &mut Scope<'_>) {
        let cause = match self.state {
            // RFC 905 6.7.5 c: two DRs that cross answer each other.
            State::DrSent(_) => {
                scope.service.end_by_peer(
                    Service::crossed_close_cause(dr.reason),
                    dr.data,
                    dr.detail,
                );
                return self.release(Cause::Closed, true, scope);
            }
            State::CrSent => Cause::Refused(dr.reason),
            _ => scope.service.peer_close_cause(dr.reason, self.receiver.buffered() > 0),
        };
        scope.service.end_by_peer(cause, dr.data, dr.detail);
        if dr.source != Reference::UNASSIGNED {
            // RFC 905 6.9.4.2 c: the DC repeats the references of the DR, even an unassigned one.
            let dc =
                self.addressing.reply(tpdu.checksum, ReplyBody::Dc { source: tpdu.destination });
            scope.replies.push(Reply { destination: dr.source, ..dc });
        }
        self.release(cause, true, scope);
    }

    /// Answers an intact but invalid TPDU with one ER, and releases the connection.
    #[cold]
    pub(super) fn on_protocol_error(
        &mut self,
        invalid: Invalid,
        raw: &RawTpdu<'_>,
        scope: &mut Scope<'_>,
    ) {
        let is_ignored = match self.state {
            State::Indicated | State::DrSent(_) | State::Released { .. } => true,
            State::CrSent if !self.addressing.knows_remote() => {
                raw.kind() != Some(Kind::Cc) || !raw.is_intact()
            }
            State::CrSent | State::CcSent | State::Open => false,
        };
        if is_ignored {
            return scope.service.count(Counter::DroppedMalformed);
        }
        if self.addressing.knows_remote() {
            self.addressing.report_error(invalid, raw, self.negotiated.checksum(), scope);
        }
        scope.service.end_for_protocol_error();
    }

    pub(super) fn send_dr(
        &mut self,
        reason: Reason,
        scope: &Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        self.transmit_ea(scope, sink)?;
        sink.finish();
        // IEN 193, condition C1: the peer may be waiting for the AK of a DT or of its CC. That AK
        // goes with every DR, so that its earlier loss leaves the peer in no doubt.
        if self.last_dt_at.get().is_some() || self.receiver.ack() != AckState::Idle {
            let window =
                WindowUpdate { lower: credit::expected(&self.receiver), subsequence: 0, credit: 0 };
            self.encoder().send(Body::Ak(Ak::new(window)), sink)?;
        }
        self.encoder().send(self.addressing.dr(reason, &scope.service), sink)?;
        sink.finish();
        Ok(())
    }
}
