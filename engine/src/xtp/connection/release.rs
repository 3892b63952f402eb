//! Ending a connection.
//!
//! A close waits until all data is acknowledged, and then sends WCLOSE and RCLOSE with the last
//! status. Any other end is a DIAG. Either packet is repeated until an END answers it.

use super::receiving::DataLoss;
use super::state::FirstTimes;
use super::{Connection, Role, State, Timer};
use crate::framing::{FrameSink, LinkResult};
use crate::service::{Service, UserData};
use crate::xtp::reply::Reply;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Body, Diag, Disconnect, Options, Packet, Serial, Status};
use crate::{Cause, Counter, Reason};

/// Whether the peer's handler is known to have taken all data, which a DREQ asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DeliveryConfirmation {
    NotRequested,
    /// Every copy of the DREQ has this `sync`, and no SREQ has. So its echo is unambiguous.
    Requested {
        sync: Serial,
        tries: u8,
        is_due: bool,
    },
    Confirmed,
}

impl DeliveryConfirmation {
    pub(super) fn on_echo(&mut self, echo: Serial) {
        if matches!(*self, Self::Requested { sync, .. } if sync == echo) {
            *self = Self::Confirmed;
        }
    }

    /// Has the DREQ repeated, and returns whether there is one.
    pub(super) fn on_timeout(&mut self) -> bool {
        let Self::Requested { is_due, .. } = self else { return false };
        *is_due = true;
        true
    }
}

impl Connection {
    /// Releases a connection that the handler has closed, once there is nothing left to wait for.
    pub(super) fn follow_close(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if !scope.service.has_drained() || self.state != State::Open {
            return Ok(());
        }
        let needs_confirmation =
            scope.shared.settings.options.confirm_delivery && !self.negotiated.has(Options::MULTI);
        if needs_confirmation && self.confirmation != DeliveryConfirmation::Confirmed {
            return self.request_confirmation(scope, sink);
        }
        if self.is_multicast_sender() {
            // The receivers have nothing to send, so their acknowledgements decide.
            let is_incomplete = self.has_left_member_behind(self.send_state.next);
            scope.service.end(if is_incomplete { Cause::Incomplete } else { Cause::Closed });
        } else {
            self.enter(State::Releasing { is_refusal: false }, scope);
        }
        Ok(())
    }

    /// The peer's handler may take any time, so only the inactivity timer ends this wait.
    fn request_confirmation(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let (sync, tries, is_due) = match self.confirmation {
            DeliveryConfirmation::Requested { sync, tries, is_due } => (sync, tries, is_due),
            _ => (self.handshake.sync.next(), 0, true),
        };
        if is_due {
            let body = Body::Control(self.next_status(scope), None);
            Packet { sync, ..self.control(Options::DREQ, body) }.send(&self.route, sink)?;
            self.handshake.sync = self.handshake.sync.next();
            self.confirmation =
                DeliveryConfirmation::Requested { sync, tries: (tries + 1).min(20), is_due: false };
        }
        if is_due || !self.timers.is_running(Timer::Query) {
            let wait =
                self.rto(scope).saturating_mul(1 << tries).min(scope.shared.settings.keep_alive);
            self.timers.set(Timer::Query, scope.after(wait));
        }
        Ok(())
    }

    /// Starts to tell the peer, if the connection has ended for the handler.
    pub(super) fn follow_abort(&mut self, scope: &mut Scope<'_>) {
        if scope.service.has_ended()
            && !matches!(self.state, State::Releasing { .. } | State::Released)
        {
            self.begin_release(scope);
        }
    }

    #[cold]
    fn begin_release(&mut self, scope: &mut Scope<'_>) {
        let next = match (self.state, &self.role) {
            (_, Role::MulticastSender(set)) if !set.is_empty() => {
                State::Releasing { is_refusal: false }
            }
            // In these cases no peer has state for the connection.
            (_, Role::MulticastSender(_))
            | (State::Connecting(FirstTimes { sent_at: None, .. }), _)
            | (State::Indicated, Role::MulticastReceiver(_)) => State::Released,
            (state, _) => State::Releasing { is_refusal: state == State::Indicated },
        };
        self.enter(next, scope);
    }

    pub(super) fn transmit_release(
        &mut self,
        is_refusal: bool,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if !self.handshake.is_due {
            return Ok(());
        }
        let cause = scope.service.phase().cause().unwrap_or(Cause::Closed);
        if matches!(cause, Cause::Closed | Cause::Incomplete) {
            let rseq = self.receiver.next();
            let status = Status { rseq, alloc: rseq, echo: self.receive_state.echo };
            self.send_control(Options::CLOSE | Options::SREQ, Body::Control(status, None), sink)?;
        } else {
            let why = disconnect(cause, &scope.service);
            let diag = if is_refusal { Diag::Refused(why) } else { Diag::Abandoned(why) };
            self.send_control(Options::SREQ, Body::Diag(diag), sink)?;
        }
        self.on_request_sent(scope);
        Ok(())
    }

    /// Ends a connection whose peer is silent. The peer is told once, in case it can still hear.
    pub(super) fn give_up(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        if !scope.service.has_ended() {
            scope.service.count(Counter::ConnectionsTimedOut);
            scope.service.end(cause);
            let diag = Body::Diag(Diag::Abandoned(disconnect(cause, &scope.service)));
            let packet = self.control(Options::END, diag);
            scope.replies.push(Reply { route: self.route, packet });
        }
        self.enter(State::Released, scope);
    }

    /// Handles a packet with which the peer ends the connection, or says that it has ended it.
    pub(super) fn on_release(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        if packet.options.contains(Options::SREQ) {
            scope.replies.push(Reply::to_release(packet, self.route));
        }
        if !scope.service.has_ended() {
            // A peer that has had this end's close answers any earlier request in this way. The close
            // itself gets an END, if need be when it is retransmitted.
            let is_closing = matches!(self.state, State::Releasing { .. });
            let is_final = packet.options.contains(Options::END);
            if is_closing && !is_final && matches!(packet.body, Body::Diag(Diag::InvalidContext)) {
                return;
            }
            self.end_by_peer(packet, scope);
        }
        self.enter(State::Released, scope);
    }

    fn end_by_peer(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        let lacks_data =
            packet.seq != self.receiver.next() || self.receive_state.loss != DataLoss::None;
        let is_closing = matches!(self.state, State::Releasing { .. });
        let cause = match packet.body {
            // The END that answers this end's close, or a close that has crossed it.
            Body::Control(..) if is_closing && packet.options.contains(Options::CLOSE) => {
                Cause::Closed
            }
            Body::Diag(Diag::Abandoned(why)) if is_closing => {
                Service::crossed_close_cause(why.reason)
            }
            Body::Control(status, _) if packet.options.contains(Options::CLOSE) => {
                self.acknowledge(status.rseq, scope);
                if lacks_data {
                    Cause::Incomplete
                } else {
                    scope.service.peer_close_cause(Reason::NORMAL, false)
                }
            }
            Body::Diag(Diag::Refused(why)) => Cause::Refused(why.reason),
            Body::Diag(Diag::Abandoned(why)) => {
                scope.service.peer_close_cause(why.reason, lacks_data)
            }
            Body::Diag(_) => Cause::PeerLost,
            _ => Cause::PeerAborted(Reason::UNSPECIFIED),
        };
        match &packet.body {
            Body::Diag(Diag::Refused(why) | Diag::Abandoned(why)) => {
                scope.service.end_by_peer(cause, &why.user_data, &why.detail)
            }
            _ => scope.service.end(cause),
        }
    }
}

/// What the peer is told about an end for `cause`.
fn disconnect(cause: Cause, service: &Service<'_>) -> Disconnect {
    let close = service.local_close(cause);
    Disconnect {
        user_data: UserData::truncated(close.user_data),
        ..Disconnect::new(close.reason, close.detail)
    }
}
