//! Refusal (RFC 905 6.6), release (6.7) and protocol errors (6.22) in classes 0 to 3.

use std::io::ErrorKind;

use super::{Connection, NetworkRelease, State};
use crate::config::Class;
use crate::iso::procedures::release;
use crate::iso::reply::{Reply, ReplyBody};
use crate::iso::scope::Scope;
use crate::iso::wire::{Dr, Invalid, RawTpdu};
use crate::service::{Phase, Service, UserData};
use crate::{Cause, Counter, Reason};

impl Connection {
    /// Acts on what the handler has decided meanwhile: to accept, to close or to abort.
    pub(super) fn follow_handler(&mut self, scope: &mut Scope<'_>) {
        match (scope.service.phase(), self.state) {
            (Phase::Accepted, State::Indicated) => {
                self.negotiated.accept(scope);
                self.enter(State::Confirming, scope);
            }
            (Phase::Closing, State::Open) if self.has_drained(&scope.service) => {
                let next = match self.class() {
                    Class::Zero => State::Finishing,
                    _ => State::Releasing(Reason::NORMAL),
                };
                self.enter(next, scope);
            }
            (Phase::Ended(cause) | Phase::Orphaned(cause), _) => self.on_ended(cause, scope),
            _ => {}
        }
    }

    fn has_drained(&self, service: &Service<'_>) -> bool {
        if self.class().resynchronizes() {
            return service.has_drained();
        }
        // The network keeps the DR behind the data, and a class 2 peer need never send a last AK.
        // So it is enough that everything has been sent.
        service.is_release_pending()
            && service.first_unsent().is_none()
            && service.expedited_to_send().is_none()
    }

    /// The connection has ended for the handler, so the peer is told.
    fn on_ended(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        match self.state {
            State::Releasing(_) | State::Released(_) => {}
            State::Indicated | State::Confirming if !self.cc_was_sent => self.refuse(cause, scope),
            State::Connecting if self.control_due || !self.cr_was_multiplexed => {
                self.release(cause, NetworkRelease::Abort, scope)
            }
            // RFC 905 6.7.5 b 1: others use the network connection, so it cannot be aborted. A DR
            // must be sent instead, and that has to wait for the CC.
            State::Connecting if !self.addressing.knows_remote() => {}
            _ if self.class() == Class::Zero => self.release(cause, NetworkRelease::Abort, scope),
            _ => self.enter(State::Releasing(scope.service.local_close(cause).reason), scope),
        }
    }

    pub(super) fn refuse(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        let refusal = release::refuse(cause, &mut scope.service);
        self.reply(ReplyBody::refusal(refusal, self.class() == Class::Zero), scope);
        self.release(cause, self.orderly_network_release(), scope);
    }

    /// A class 0 connection takes its network connection with it. Other classes leave theirs.
    fn orderly_network_release(&self) -> NetworkRelease {
        if self.class() == Class::Zero { NetworkRelease::Finish } else { NetworkRelease::ByOwner }
    }

    /// Ends the connection. `cause` counts only if it has not ended for the handler already.
    pub(super) fn release(&mut self, cause: Cause, network: NetworkRelease, scope: &mut Scope<'_>) {
        self.enter(State::Released(network), scope);
        scope.service.end(cause);
    }

    /// Ends a connection whose peer cannot be reached.
    pub(super) fn give_up(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        scope.service.count(Counter::ConnectionsTimedOut);
        self.release(cause, NetworkRelease::Abort, scope);
    }

    /// Whether the end of the network connection must wait. In class 0 that end is the peer's close,
    /// and the answer to it is all that a relay can confirm or deny the delivery with.
    pub(in crate::iso::cons) fn defer_implicit_release(
        &mut self,
        has_sent_all: bool,
        scope: &mut Scope<'_>,
    ) -> bool {
        self.follow_handler(scope);
        let is_deferred =
            scope.service.is_relay() && self.class() == Class::Zero && self.state == State::Open;
        if is_deferred {
            scope.service.accept_close_request(has_sent_all);
        }
        is_deferred
    }

    /// TS1 or TS2 has expired (RFC 905 6.5.4 and 6.7.5 note 4).
    pub(super) fn on_supervision_timeout(&mut self, scope: &mut Scope<'_>) {
        match self.state {
            State::Indicated | State::Confirming => scope.service.end(Cause::NoAnswer),
            State::Connecting => self.give_up(Cause::NoAnswer, scope),
            _ => self.give_up(Cause::Network(ErrorKind::TimedOut), scope),
        }
    }

    pub(super) fn on_dr(&mut self, dr: &Dr<'_>, scope: &mut Scope<'_>) {
        let local = self.addressing.local;
        let by_peer = scope.service.peer_close_cause(dr.reason, false);
        let cause = match self.state {
            State::Connecting => Cause::Refused(dr.reason),
            _ if self.class() == Class::Zero => Cause::PeerAborted(dr.reason),
            // RFC 905 6.9.4.2 d 1: this DR is for another connection.
            _ if dr.source != self.addressing.remote => {
                let dc = self.addressing.reply(false, ReplyBody::Dc { source: local });
                return scope.reply_limited(Reply { destination: dr.source, ..dc });
            }
            // RFC 905 6.7.5 c: two DRs that cross answer each other. Only AKs then say what arrived.
            State::Releasing(reason) => {
                if self.control_due || self.recovery.is_under_way() {
                    // Our DR may not have reached the peer, so it is sent now. A DC would say that
                    // this end took every DT, which it may not have.
                    let data =
                        UserData::truncated(scope.service.local_close(Cause::Closed).user_data);
                    self.reply(ReplyBody::Dr { source: local, reason, data }, scope);
                }
                match scope.service.is_acknowledged() {
                    true => Service::crossed_close_cause(dr.reason),
                    false => by_peer,
                }
            }
            _ => {
                self.reply(ReplyBody::Dc { source: local }, scope);
                by_peer
            }
        };
        // RFC 2126 4.2.3 adds a code to a normal DR, which is no text for a user.
        let detail = if dr.reason == Reason::NORMAL { &[] } else { dr.detail };
        scope.service.end_by_peer(cause, dr.data, detail);
        self.release(cause, self.orderly_network_release(), scope);
    }

    pub(super) fn on_dc(&mut self, scope: &mut Scope<'_>) {
        // The peer has had the DR, and the DR came after every DT.
        if scope.service.phase() == Phase::Closing {
            self.transfer.confirm_all(&mut scope.service);
        }
        self.release(Cause::Closed, NetworkRelease::ByOwner, scope);
    }

    /// RFC 905 6.22.3 note 1 and NIST 5.2.2.1 a: an ER is answered by release.
    pub(super) fn on_er(&mut self, scope: &mut Scope<'_>) {
        if self.is_connecting() {
            self.release(Cause::Refused(Reason::PROTOCOL_ERROR), NetworkRelease::ByOwner, scope);
        }
        scope.service.end_for_protocol_error();
    }

    /// Answers an invalid TPDU with one ER, and releases the connection.
    pub(super) fn on_protocol_error(
        &mut self,
        invalid: Invalid,
        raw: &RawTpdu<'_>,
        scope: &mut Scope<'_>,
    ) {
        if matches!(self.state, State::Releasing(_) | State::Released(_)) {
            return scope.service.count(Counter::DroppedMalformed);
        }
        self.addressing.report_error(invalid, raw, false, scope);
        scope.service.end_for_protocol_error();
        if self.class() == Class::Zero {
            // The ER tells the peer that this is no normal end. A reset could overtake the ER, so
            // the network connection is finished in order.
            self.release(Cause::ProtocolError, NetworkRelease::Finish, scope);
        }
    }

    fn reply(&self, body: ReplyBody, scope: &mut Scope<'_>) {
        scope.replies.push(self.addressing.reply(false, body));
    }
}
