//! The three-way handshake (RFC 905 12.2.2): a CR, a CC, and any TPDU of data transfer.

use super::{Connection, Dialogue, Retained, State, Timer, Timers};
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::credit::Credit;
use crate::iso::procedures::expedited::Expedited;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::procedures::release::Addressing;
use crate::iso::procedures::reuse::NumberReuse;
use crate::iso::procedures::window::PeerWindow;
use crate::iso::scope::Scope;
use crate::iso::wire::{
    Body, ConnectTpdu, Invalid, Kind, Number, Options, Parameters, Reference, Tpdu, TpduResult,
};
use crate::mutation::mutate;
use crate::service::UserData;
use crate::transport::Expiry;
use crate::transport::recovery::Sender;
use crate::{Cause, Counter, Reason};

impl Connection {
    /// An initiator whose CR was sent by the state machine of the other classes, with this
    /// `proposal`. A CC that selects class 4 has just arrived.
    pub(in crate::iso) fn take_over(
        local: Reference,
        proposal: Negotiated,
        scope: &mut Scope<'_>,
    ) -> Self {
        let mut connection = Self::new(local, None, proposal, scope);
        connection.control = Retained::SentAgain;
        // If that CC turns out to be damaged, the CR is retransmitted as usual.
        connection.start_t1(Timer::Retransmission, connection.retry, scope);
        connection
    }

    /// A connection that a peer has asked for.
    pub(in crate::iso) fn responder(
        local: Reference,
        cr: &ConnectTpdu<'_>,
        negotiated: Negotiated,
        scope: &mut Scope<'_>,
    ) -> Self {
        let mut connection = Self::new(local, Some(cr), negotiated.draw_token(scope), scope);
        connection.apply_token(cr.credit);
        // R runs from the CR, however late the handler answers. So no CC is sent after the
        // initiator's reference could have been reused.
        connection.timers.set(Timer::Retransmission, connection.retry.ends_at());
        connection
    }

    pub(super) fn new(
        local: Reference,
        cr: Option<&ConnectTpdu<'_>>,
        negotiated: Negotiated,
        scope: &mut Scope<'_>,
    ) -> Self {
        let first = Number(0);
        mutate!(FirstNumber(number), first => Number(number));
        let (receiver, credit) = Credit::open(first, scope);
        let remote = cr.map_or(Reference::UNASSIGNED, |cr| cr.source);
        Self {
            state: if cr.is_some() { State::Indicated } else { State::CrSent },
            addressing: Addressing::new(local, remote, &scope.service),
            is_responder: cr.is_some(),
            negotiated,
            timers: Timers::new(),
            retry: Self::start_control_retry(&negotiated, scope),
            control: Retained::Unsent,
            sender: Sender::new(scope.shared.options.congestion),
            peer_window: PeerWindow::new(first, cr.map_or(0, |cr| cr.credit)),
            dt_reuse: NumberReuse::default(),
            receiver,
            credit,
            reopening_tries: None,
            keep_alive: 0,
            inactivity: scope.timeouts.inactivity,
            heard_at: scope.now(),
            last_dt_at: None.into(),
            dialogue: Dialogue::default(),
            is_probe_due: false,
            expedited: Expedited::default(),
            outstanding_ed: None,
            ed_reuse: NumberReuse::default(),
        }
    }

    /// Whether the connection is in `state`, and has sent that state's CR or CC at least once.
    pub(super) fn has_sent_in(&self, state: State) -> bool {
        self.state == state && self.control != Retained::Unsent
    }

    /// RFC 905 12.2.2.2 b 2: a repeated CR is answered only while the CC is unacknowledged.
    pub(in crate::iso) fn on_duplicate_cr(&mut self, scope: &Scope<'_>) {
        if self.state == State::CcSent && !self.retry.is_over(scope.now()) {
            self.control.repeat();
        }
    }

    /// RFC 905 table 5: any TPDU of data transfer acknowledges the CC.
    pub(super) fn open_if_confirmed(&mut self, tpdu: Option<&Tpdu<'_>>, scope: &mut Scope<'_>) {
        if self.has_sent_in(State::CcSent) && tpdu.is_some_and(|tpdu| tpdu.body.is_transfer()) {
            self.open(scope);
            self.follow_handler(scope);
        }
    }

    /// Handles a TPDU in any state but [`State::Open`].
    pub(super) fn receive_unopened(
        &mut self,
        tpdu: &Tpdu<'_>,
        scope: &mut Scope<'_>,
    ) -> TpduResult {
        match &tpdu.body {
            Body::Cc(cc) if self.has_sent_in(State::CrSent) => {
                self.on_cc(cc, tpdu.checksum, scope)?
            }
            _ => self.on_control(tpdu, scope),
        }
        Ok(())
    }

    fn on_cc(&mut self, cc: &ConnectTpdu<'_>, checksum: bool, scope: &mut Scope<'_>) -> TpduResult {
        if cc.source == Reference::UNASSIGNED {
            return Err(Invalid::ParameterValue);
        }
        let parameters = Parameters::parse(cc.parameters, Kind::Cc);
        // RFC 905 6.17.3: the checksum is in use until a CC has agreed to go without.
        if !checksum && !parameters.is_ok_and(|stated| stated.waives_checksum()) {
            scope.service.count(Counter::DroppedChecksum);
            return Ok(());
        }
        // If the CC is unacceptable, the ER or the DR that answers it needs these two.
        let proposal = self.negotiated;
        self.negotiated.options.remove(Options::NO_CHECKSUM);
        self.addressing.remote = cc.source;
        let stated = parameters?;
        self.addressing.algorithm = proposal.intersect(cc, &stated).get_algorithm();
        let agreed = proposal.confirm_class_4(cc, &stated);
        let user_data = UserData::new(cc.data).ok_or(Invalid::Length)?;
        let Some(agreed) = agreed else {
            scope.service.end(Cause::Refused(Reason::NEGOTIATION_FAILED));
            return Ok(());
        };
        self.negotiated = agreed;
        self.peer_window = PeerWindow::new(self.peer_window.lower(), cc.credit);
        self.apply_token(cc.credit);
        scope.service.set_peer_data(&user_data);
        scope.service.set_peer_options(&stated.call_options(cc.class));
        // RFC 905 12.2.2.2 b 1: the CC is answered at once.
        self.receiver.ack_now();
        self.open(scope);
        Ok(())
    }

    fn open(&mut self, scope: &mut Scope<'_>) {
        if !scope.service.link_layer().has_network_connections() {
            // On Ethernet a TPDU may fill the room that both ends have stated. The standard's
            // parameters can state only multiples of 128.
            self.negotiated.size = self.negotiated.room;
        }
        self.enter(State::Open, scope);
        scope.service.set_peer_window(self.peer_window.credit());
        self.sender.publish(&mut scope.service);
        scope.service.establish(self.negotiated.capabilities());
    }

    /// T1 has expired for a CR, a CC or a DR, or the handler has taken too long to answer.
    pub(super) fn on_control_timeout(&mut self, scope: &mut Scope<'_>) {
        if self.state == State::Indicated {
            return scope.service.end(Cause::NoAnswer);
        }
        if let Some(retry) = self.wait_for_network(Timer::Retransmission, self.retry, scope) {
            return self.retry = retry;
        }
        // As in TCP, an error report ends a call, but only explains the end of an open connection.
        let report = scope.path.report_since(self.retry.started_at());
        if let Some(reason) = report.filter(|it| self.state == State::CrSent && !it.is_transient())
        {
            return self.release(Cause::Unreachable(reason), true, scope);
        }
        self.expedited.repeat_ea();
        match (self.on_t1(Timer::Retransmission, self.retry, scope), self.state) {
            (Expiry::Retransmit, _) => self.control.repeat(),
            (Expiry::Wait, _) => {}
            // The peer may have died with more to send, or before it delivered what it acknowledged.
            (Expiry::GiveUp, State::DrSent(_)) => self.release(Cause::TimedOut, false, scope),
            (Expiry::GiveUp, _) => self.give_up(Cause::NoAnswer, scope),
        }
    }

    /// Sends the CR, the CC or the DR if it is due.
    pub(super) fn transmit_control(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        match self.state {
            _ if !self.control.is_due() => return Ok(()),
            State::CrSent => self.send_connect(Kind::Cr, scope, sink)?,
            State::CcSent => self.send_connect(Kind::Cc, scope, sink)?,
            State::DrSent(reason) => self.send_dr(reason, scope, sink)?,
            State::Indicated | State::Open | State::Released { .. } => return Ok(()),
        }
        self.control.on_sent(&mut scope.service);
        self.start_t1(Timer::Retransmission, self.retry, scope);
        Ok(())
    }

    fn send_connect(&self, kind: Kind, scope: &Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let credit = self.credit.stated().credit;
        self.negotiated.send_connect(kind, self.addressing.local, credit, scope, |body| {
            self.encoder().send_alone(body, sink)
        })
    }
}
