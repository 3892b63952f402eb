//! The two-way handshake (RFC 905 6.5): a CR and a CC.

use super::recovery::Recovery;
use super::transfer::Transfer;
use super::{Connection, State, Timer, Timers};
use crate::config::Class;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::class4;
use crate::iso::procedures::expedited::Expedited;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::procedures::release::Addressing;
use crate::iso::scope::Scope;
use crate::iso::wire::{ConnectTpdu, Invalid, Kind, Parameters, RawTpdu, Reference, TpduResult};
use crate::service::UserData;
use crate::storage::Octets;
use crate::{Cause, Reason};

impl Connection {
    /// A connection that the handler has asked for. It has no network connection yet.
    pub(in crate::iso::cons) fn initiator(local: Reference, scope: &mut Scope<'_>) -> Self {
        let addressing = Addressing::new(local, Reference::UNASSIGNED, &scope.service);
        let proposal = Negotiated::propose_class(true, scope);
        Self::new(State::Connecting, addressing, proposal, Recovery::initiator(scope), scope)
    }

    /// A connection that a peer has asked for. `reassignment_seconds` is the TTR in its CR.
    pub(in crate::iso::cons) fn responder(
        local: Reference,
        cr: &ConnectTpdu<'_>,
        negotiated: Negotiated,
        reassignment_seconds: Option<u16>,
        scope: &mut Scope<'_>,
    ) -> Self {
        let addressing = Addressing::new(local, cr.source, &scope.service);
        let negotiated = negotiated.draw_token(scope);
        let recovery = Recovery::responder(negotiated.class, reassignment_seconds, scope);
        let mut connection = Self::new(State::Indicated, addressing, negotiated, recovery, scope);
        connection.transfer.start(&negotiated, cr.credit);
        connection
    }

    fn new(
        state: State,
        addressing: Addressing,
        negotiated: Negotiated,
        recovery: Recovery,
        scope: &mut Scope<'_>,
    ) -> Self {
        let mut timers = Timers::new();
        timers.set(Timer::Supervision, scope.now() + scope.shared.tcp.establishment);
        Self {
            state,
            addressing,
            negotiated,
            is_initiator: state == State::Connecting,
            cr_was_multiplexed: false,
            cc_was_sent: false,
            was_open: false,
            control_due: true,
            timers,
            recovery,
            transfer: Transfer::new(&negotiated, scope),
            expedited: Expedited::default(),
            ed_was_sent: false,
        }
    }

    /// An initiator has been given a network connection, which it has to itself or shares.
    pub(in crate::iso::cons) fn on_assigned(&mut self, is_exclusive: bool, scope: &Scope<'_>) {
        if self.is_connecting() && !self.recovery.is_under_way() {
            self.negotiated = Negotiated::propose_class(is_exclusive, scope);
            self.cr_was_multiplexed = !is_exclusive;
        }
        self.resume();
    }

    /// RFC 905 6.14.4.2 b: the initiator has had no CC. It gets one again, or else a refusal.
    pub(in crate::iso::cons) fn on_duplicate_cr(&mut self, scope: &mut Scope<'_>) {
        self.cc_was_sent = false;
        self.resume();
        self.control_due = true;
        if let Some(cause) = scope.service.phase().cause() {
            self.refuse(cause, scope);
        }
    }

    /// If `raw` is a CC that selects class 4, returns the connection that takes this one's place.
    pub(in crate::iso::cons) fn hand_over_to_class_4(
        &self,
        raw: &RawTpdu<'_>,
        scope: &mut Scope<'_>,
    ) -> Option<class4::Connection> {
        let class = Class::Four.number();
        let selects_class_4 = || {
            raw.kind() == Some(Kind::Cc)
                && ConnectTpdu::parse(raw).is_ok_and(|cc| cc.class == class)
        };
        (self.is_connecting() && self.class() == Class::Four && selects_class_4()).then(|| {
            scope.service.set_variant(class);
            let mut proposal = self.negotiated;
            proposal.alternatives = Octets::EMPTY;
            class4::Connection::take_over(self.addressing.local, proposal, scope)
        })
    }

    pub(super) fn on_cc(&mut self, raw: &RawTpdu<'_>, scope: &mut Scope<'_>) -> TpduResult {
        let cc = ConnectTpdu::parse(raw)?;
        self.addressing.remote = cc.source;
        let stated = Parameters::parse_over_tcp(&cc, Kind::Cc)?;
        let user_data = UserData::new(cc.data).ok_or(Invalid::Length)?;
        let Some(agreed) = self.negotiated.confirm_class(&cc, &stated) else {
            scope.service.end(Cause::Refused(Reason::NEGOTIATION_FAILED));
            return Ok(());
        };
        self.negotiated = agreed;
        self.recovery.on_class_selected(agreed.class);
        self.end_recovery();
        self.transfer.start(&agreed, cc.credit);
        if agreed.class.resynchronizes() {
            // RFC 905 6.5.4: the responder retains its CC, so the CC must be acknowledged.
            self.transfer.ack_now();
        }
        scope.service.set_peer_data(&user_data);
        scope.service.set_peer_options(&stated.call_options(cc.class));
        scope.service.set_variant(agreed.class.number());
        self.open(scope);
        Ok(())
    }

    pub(super) fn open(&mut self, scope: &mut Scope<'_>) {
        self.enter(State::Open, scope);
        self.was_open = true;
        if self.negotiated.flow_control {
            scope.service.set_peer_window(self.transfer.peer_credit());
        }
        scope.service.establish(self.negotiated.capabilities());
    }

    pub(super) fn send_connect(
        &self,
        kind: Kind,
        scope: &Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let credit = if self.negotiated.flow_control { self.transfer.initial_credit() } else { 0 };
        self.negotiated
            .send_connect(kind, self.addressing.local, credit, scope, |body| self.send(body, sink))
    }
}
