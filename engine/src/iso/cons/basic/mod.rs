//! A connection of class 0, 1, 2 or 3 (RFC 905 clauses 8 to 11).
//!
//! These classes trust the network to keep order and to signal every loss. They differ only in the
//! procedures that they select, so they share one state machine, which asks what was negotiated.

mod establishment;
mod recovery;
mod release;
mod state;
mod transfer;

use self::recovery::Recovery;
pub(super) use self::state::NetworkRelease;
use self::state::State;
use self::transfer::Transfer;
use super::association::Handled;
use crate::config::Class;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::expedited::Expedited;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::procedures::release::Addressing;
use crate::iso::scope::Scope;
use crate::iso::wire::{Body, Dt, Invalid, Kind, RawTpdu, Tpdu, TpduResult};
use crate::service::Phase;
use crate::timer::timers;
use crate::{Instant, Reason};

timers! {
    /// TS1 while the connection is being established, and TS2 while it is being released.
    Supervision,
    /// TTR for an initiator and TWR for a responder: the time allowed for resynchronizing.
    Recovery,
}

#[derive(Debug)]
pub(super) struct Connection {
    /// Only [`Connection::enter`] changes this.
    state: State,
    pub(super) addressing: Addressing,
    pub(super) negotiated: Negotiated,
    is_initiator: bool,
    /// The CR went out on a network connection that other transport connections use.
    cr_was_multiplexed: bool,
    /// A CC has been sent, and the initiator may have it.
    cc_was_sent: bool,
    was_open: bool,
    /// The CR, the CC or the DR of the present state is to be sent.
    control_due: bool,
    timers: Timers,
    recovery: Recovery,
    transfer: Transfer,
    expedited: Expedited,
    /// The ED for the present expedited message has been sent on the present network connection.
    ed_was_sent: bool,
}

impl Connection {
    pub(super) fn class(&self) -> Class {
        self.negotiated.class
    }

    pub(super) fn is_connecting(&self) -> bool {
        self.state == State::Connecting
    }

    pub(super) fn is_half_open(&self) -> bool {
        matches!(self.state, State::Indicated | State::Confirming)
    }

    pub(super) fn expects_repeated_cr(&self) -> bool {
        self.class().resynchronizes() && !self.was_open && self.released().is_none()
    }

    /// Whether it waits for the entity to finish its network connection.
    pub(super) fn is_finishing(&self) -> bool {
        self.state == State::Finishing
    }

    pub(super) fn released(&self) -> Option<NetworkRelease> {
        if let State::Released(release) = self.state { Some(release) } else { None }
    }

    /// Whether it may be assigned to a network connection that others use. For that, a first CR can
    /// leave out classes 0 and 1. A repeated CR cannot, since it must say what the first did.
    pub(super) fn may_share(&self) -> bool {
        self.negotiated.flow_control
            && !(self.recovery.is_under_way() && self.may_become_exclusive())
    }

    /// Whether its class is 0 or 1, or the CC might select one of those.
    pub(super) fn may_become_exclusive(&self) -> bool {
        self.negotiated.may_become_exclusive()
    }

    /// Whether other transport connections may be assigned to its network connection.
    pub(super) fn allows_multiplexing(&self) -> bool {
        self.state == State::Open && self.negotiated.flow_control
    }

    /// Its class, if that class needs a network connection to itself.
    pub(super) fn exclusive_class(&self) -> Option<Class> {
        Some(self.class()).filter(|class| !class.multiplexes() && self.released().is_none())
    }

    pub(super) fn receive(&mut self, raw: &RawTpdu<'_>, scope: &mut Scope<'_>) -> Handled {
        self.follow_handler(scope);
        let handled = match raw.kind() {
            _ if self.released().is_some() => Ok(Handled::Done),
            Some(Kind::Cc) if self.is_connecting() => {
                self.on_cc(raw, scope).map(|()| Handled::Done)
            }
            Some(Kind::Dt) if !self.class().multiplexes() => {
                Dt::parse_short(raw).and_then(|dt| self.on_tpdu(&Body::Dt(dt), scope))
            }
            _ => Tpdu::parse(raw, self.negotiated.format)
                .and_then(|tpdu| self.on_tpdu(&tpdu.body, scope)),
        };
        handled.unwrap_or_else(|invalid| {
            self.on_protocol_error(invalid, raw, scope);
            Handled::Done
        })
    }

    fn on_tpdu(&mut self, body: &Body<'_>, scope: &mut Scope<'_>) -> TpduResult<Handled> {
        // RFC 905 table 5
        let confirms_cc = body.is_transfer() || matches!(body, Body::Rj { .. });
        match (self.state, body) {
            // Class 0 has no release by DR. But libraries send one to close, with any references.
            (State::Open | State::Finishing, Body::Dr(dr))
                if self.class() == Class::Zero
                    && matches!(dr.reason, Reason::UNSPECIFIED | Reason::NORMAL) =>
            {
                return Ok(Handled::Closed);
            }
            (_, Body::Dr(dr)) => self.on_dr(dr, scope),
            (_, Body::Er { .. }) => self.on_er(scope),
            (State::Releasing(_), &Body::Dc { source }) if source == self.addressing.remote => {
                self.on_dc(scope)
            }
            // RFC 905 6.14.4.2 c 1: the initiator has reassigned, and has missed the DR.
            (State::Releasing(_), Body::Rj { .. } | Body::Ed { .. }) => self.resume(),
            // RFC 905 6.7.5 a would ignore these. But class 2 sends its DR without waiting for AKs,
            // and the peer's DR may cross it and promise that the peer has sent everything.
            (State::Releasing(_), Body::Dt(_) | Body::Ak(_))
                if self.class() == Class::Two && scope.service.phase() == Phase::Closing =>
            {
                return self.on_transfer_tpdu(body, scope);
            }
            // RFC 905 6.7.5 a
            (State::Releasing(_), _) | (_, Body::Dc { .. }) => {}
            (State::Confirming, _) if self.cc_was_sent && confirms_cc => {
                self.open(scope);
                self.follow_handler(scope);
                return self.on_tpdu(body, scope);
            }
            (State::Open | State::Finishing, _) => {
                return self.on_transfer_tpdu(body, scope);
            }
            (State::Released(_), _) => {}
            // A class 0 DT needs nothing from the CC, so a peer can send one early. It must wait.
            (State::Indicated | State::Confirming, Body::Dt(_)) if self.class() == Class::Zero => {
                return Ok(Handled::Paused);
            }
            (State::Connecting | State::Indicated | State::Confirming, _) => {
                return Err(Invalid::Type);
            }
        }
        Ok(Handled::Done)
    }

    pub(super) fn on_timers(&mut self, scope: &mut Scope<'_>) {
        while let Some(timer) = self.timers.next_expired(scope.now()) {
            match timer {
                Timer::Supervision => self.on_supervision_timeout(scope),
                Timer::Recovery => self.on_recovery_timeout(scope),
            }
        }
    }

    pub(super) fn rearm(&mut self) -> Option<Instant> {
        self.timers.rearm()
    }

    /// Sends what is due, but at most `quota` DTs. Returns whether more could be sent.
    pub(super) fn send_due(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        self.follow_handler(scope);
        if !self.recovery.may_send() {
            return Ok(false);
        }
        match self.state {
            State::Open => return self.transmit_data(quota, scope, sink),
            _ if !self.control_due => return Ok(false),
            State::Connecting => self.send_connect(Kind::Cr, scope, sink)?,
            State::Confirming => {
                self.send_connect(Kind::Cc, scope, sink)?;
                self.cc_was_sent = true;
                if !self.class().resynchronizes() {
                    // In this class nothing acknowledges the CC.
                    self.open(scope);
                }
            }
            State::Releasing(reason) => {
                if self.was_open {
                    self.send_last_acknowledgements(scope, sink)?;
                }
                self.send(self.addressing.dr(reason, &scope.service), sink)?;
            }
            State::Indicated | State::Finishing | State::Released(_) => {}
        }
        self.control_due = false;
        Ok(self.state == State::Open)
    }

    fn send(&self, body: Body<'_>, sink: &mut impl FrameSink) -> LinkResult {
        send(&self.addressing, &self.negotiated, body, sink)
    }
}

fn send(
    addressing: &Addressing,
    negotiated: &Negotiated,
    body: Body<'_>,
    sink: &mut impl FrameSink,
) -> LinkResult {
    // RFC 905 13.3.4 e: a CR that prefers class 4 has the checksum.
    let checksum = negotiated.class == Class::Four && matches!(body, Body::Cr(_));
    let tpdu = Tpdu { destination: addressing.remote, checksum, body };
    sink.append(&addressing.route, tpdu.len_bound(), |out| match body {
        Body::Dt(dt) if !negotiated.class.multiplexes() => dt.emit_short(out),
        _ => tpdu.emit(negotiated.format, out),
    })
}
