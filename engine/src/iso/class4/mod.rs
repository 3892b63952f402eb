//! A class 4 connection (RFC 905 clause 12): error detection and recovery on a network that loses,
//! repeats, reorders and damages packets.
//!
//! This file has the connection's three entry points: a TPDU arrives, timers expire, and its turn
//! to transmit comes. The procedures that they select have a file each.

mod dialogue;
mod establishment;
mod expedited;
mod inactivity;
mod receiving;
mod release;
mod reset;
mod retained;
mod sending;
mod state;

use self::dialogue::Dialogue;
use self::retained::Retained;
use self::state::State;
use super::procedures::credit::Credit;
use super::procedures::expedited::Expedited;
use super::procedures::negotiation::Negotiated;
use super::procedures::release::Addressing;
use super::procedures::reuse::NumberReuse;
use super::procedures::window::PeerWindow;
use super::reply::Reply;
use super::scope::{Scope, Settings};
use super::wire::{Ak, Body, Dt, Identity, Invalid, Kind, RawTpdu, Reference, Tpdu, TpduResult};
use crate::framing::{FrameSink, LinkResult};
use crate::time::{MaybeInstant, Nanos};
use crate::timer::timers;
use crate::transport::recovery::{Receiver, Sender};
use crate::transport::{References, RetryTimer, StateMachine};
use crate::{Address, Counter, Instant};

timers! {
    /// T1, for a CR, a CC, a DR or the oldest DT (RFC 905 12.2.1.2 j).
    Retransmission,
    /// The loss timer of [`Sender`]: a DT that was overtaken is overdue, or a probe is due.
    Loss,
    /// T1 for the ED that is outstanding.
    Expedited,
    /// The delayed-ACK timer, which keeps an AK within the time A.
    Acknowledgement,
    /// W, the keep-alive timer. It also repeats an AK that reopened the window (RFC 905 12.2.3.8).
    Window,
    /// I (RFC 905 12.2.3.3).
    Inactivity,
    /// A TPDU that was held back may be sent: a DT whose number may be used again (RFC 905 12.2.3.5),
    /// or the DR after `iso.linger`.
    Hold,
}

#[derive(Debug)]
pub(super) struct Connection {
    /// Only [`Connection::enter`] changes this.
    state: State,
    pub(super) addressing: Addressing,
    is_responder: bool,
    pub(super) negotiated: Negotiated,
    timers: Timers,
    /// The time R for whatever [`Timer::Retransmission`] runs for. While the peer's window is closed, it
    /// starts no earlier than the AK that closed it.
    retry: RetryTimer,
    /// The CR, the CC or the DR of the present state.
    control: Retained,

    sender: Sender,
    peer_window: PeerWindow,
    dt_reuse: NumberReuse,

    receiver: Receiver,
    credit: Credit,
    /// How often an AK that reopened the window has been sent, while the peer has not confirmed it.
    reopening_tries: Option<u8>,
    /// W.
    keep_alive: Nanos,
    /// I, or the peer's if that is known to be shorter.
    inactivity: Nanos,
    /// When the time I last started.
    heard_at: Instant,
    last_dt_at: MaybeInstant,
    dialogue: Dialogue,
    /// A probe goes with the retransmission or the keep-alive that is due.
    is_probe_due: bool,

    expedited: Expedited,
    /// The ED that waits for its EA, and its own time R. Few connections ever have one.
    outstanding_ed: Option<Box<(Retained, RetryTimer)>>,
    ed_reuse: NumberReuse,
}

impl StateMachine for Connection {
    type Shared = Settings;
    type Reply = Reply;
    /// What a repeated CR would show.
    type Key = (Address, Reference);

    fn initiate(local: Reference, scope: &mut Scope<'_>) -> Self {
        let room = scope.service.link_layer().room(&scope.service.info().route);
        Self::new(local, None, Negotiated::propose_class_4(room, scope), scope)
    }

    fn incoming_key(&self) -> Option<Self::Key> {
        self.is_responder.then(|| (self.addressing.route.address(), self.addressing.remote))
    }

    fn is_half_open(&self) -> bool {
        matches!(self.state, State::Indicated | State::CcSent)
    }

    fn is_closed(&self) -> bool {
        matches!(self.state, State::Released { .. })
    }

    fn sender(&mut self) -> Option<&mut Sender> {
        (self.state == State::Open).then_some(&mut self.sender)
    }

    fn rearm(&mut self) -> Option<Instant> {
        self.timers.rearm()
    }

    fn on_timers(&mut self, scope: &mut Scope<'_>) -> bool {
        // Once the handler has aborted, the service no longer keeps the data that T1 refers to.
        self.follow_handler(scope);
        let mut any = false;
        while let Some(timer) = self.timers.next_expired(scope.now()) {
            any = true;
            match timer {
                Timer::Retransmission if self.state == State::Open => self.on_data_timeout(scope),
                Timer::Retransmission => self.on_control_timeout(scope),
                Timer::Loss => self.on_loss_timeout(scope),
                Timer::Expedited => self.on_expedited_timeout(scope),
                Timer::Acknowledgement => self.receiver.ack_now(),
                Timer::Window => self.restate_window(),
                Timer::Inactivity => self.on_inactivity(scope),
                Timer::Hold => {}
            }
        }
        any
    }

    fn send_due(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        self.follow_handler(scope);
        if self.state != State::Open {
            return self.transmit_control(scope, sink).map(|()| false);
        }
        if self.is_probe_due {
            self.transmit_probe(sink)?;
        }
        self.transmit_expedited(scope, sink)?;
        self.transmit_data(quota, scope, sink)
    }

    /// Freezes the reference (RFC 905 6.18).
    fn retire(self, references: &mut References, scope: &mut Scope<'_>) {
        let timeouts = scope.timeouts;
        if self.peer_knows_of_release() {
            return references.freeze(self.addressing.local, scope.after(timeouts.freeze));
        }
        let wait = timeouts.quarantine(self.peer_patience(scope));
        references.quarantine(self.addressing.local, scope.after(wait));
    }
}

impl Connection {
    /// Whether the connection is released, and the peer cannot have it open any more.
    pub(super) fn peer_knows_of_release(&self) -> bool {
        self.state == State::Released { peer_knows: true }
    }

    /// Handles a TPDU that is addressed to this connection and comes from its peer. `congested` is
    /// the network layer's congestion mark.
    #[inline(always)]
    pub(super) fn receive(&mut self, raw: &RawTpdu<'_>, congested: bool, scope: &mut Scope<'_>) {
        if !self.receive_usual(raw, congested, scope) {
            self.receive_any(raw, congested, scope);
        }
    }

    /// Handles a valid and intact DT or AK on an open connection, and returns whether it was one.
    /// Leaving all else out keeps the parsed fields in registers.
    #[inline(always)]
    fn receive_usual(&mut self, raw: &RawTpdu<'_>, congested: bool, scope: &mut Scope<'_>) -> bool {
        if self.state != State::Open || scope.service.has_ended() {
            return false;
        }
        let (format, needs_checksum) = (self.negotiated.format, self.negotiated.checksum());
        let algorithm = self.addressing.algorithm;
        let is_undamaged =
            |has_checksum| if has_checksum { raw.is_intact_by(algorithm) } else { !needs_checksum };
        if let Some((dt, has_checksum)) = Dt::parse(raw, format)
            && self.check_dt(&dt, raw).is_ok()
            && is_undamaged(has_checksum)
        {
            self.on_transfer(congested, scope);
            self.on_dt(&dt, scope);
        } else if let Some((ak, has_checksum)) = Ak::parse(raw, format)
            && is_undamaged(has_checksum)
        {
            self.on_transfer(congested, scope);
            self.on_ak(&ak, scope);
        } else {
            return false;
        }
        true
    }

    #[inline(never)]
    fn receive_any(&mut self, raw: &RawTpdu<'_>, congested: bool, scope: &mut Scope<'_>) {
        if let Some(identity) = Identity::parse(raw) {
            return self.on_identity(&identity, raw, scope);
        }
        let parsed = Tpdu::parse(raw, self.negotiated.format);
        // RFC 905 6.17.3: a damaged TPDU is discarded, and is no protocol error.
        let is_undamaged = match &parsed {
            Ok(tpdu) if tpdu.checksum => self.verify_checksum(raw),
            Ok(tpdu) => self.allows_no_checksum(&tpdu.body),
            Err(_) => !self.negotiated.checksum() || self.verify_checksum(raw),
        };
        if !is_undamaged {
            return scope.service.count(Counter::DroppedChecksum);
        }
        if self.state != State::Open || scope.service.has_ended() {
            self.follow_handler(scope);
            self.open_if_confirmed(parsed.as_ref().ok(), scope);
        }
        let outcome = match &parsed {
            Ok(tpdu) if self.state == State::Open => self.receive_open(tpdu, raw, congested, scope),
            Ok(tpdu) => self.receive_unopened(tpdu, scope),
            Err(invalid) => Err(*invalid),
        };
        if let Err(invalid) = outcome {
            self.on_protocol_error(invalid, raw, scope);
        }
    }

    fn verify_checksum(&self, raw: &RawTpdu<'_>) -> bool {
        // A refusal comes before the agreement. And a peer that has released the connection cannot
        // always tell from a repeated DR which algorithm its DC needs.
        let accepts_either = self.negotiated.has_extensions
            && (self.state == State::CrSent || raw.kind() == Some(Kind::Dc));
        if accepts_either {
            raw.detect_algorithm().is_some()
        } else {
            raw.is_intact_by(self.addressing.algorithm)
        }
    }

    fn allows_no_checksum(&self, body: &Body<'_>) -> bool {
        match (self.state, body) {
            // NIST 5.1.2.1 i
            (State::CrSent | State::CcSent, Body::Dr(_)) | (State::DrSent(_), Body::Dc { .. }) => {
                true
            }
            _ => !self.negotiated.checksum(),
        }
    }

    fn receive_open(
        &mut self,
        tpdu: &Tpdu<'_>,
        raw: &RawTpdu<'_>,
        congested: bool,
        scope: &mut Scope<'_>,
    ) -> TpduResult {
        if tpdu.body.is_transfer() {
            self.on_transfer(congested, scope);
        }
        match &tpdu.body {
            Body::Dt(dt) => self.check_dt(dt, raw).map(|()| self.on_dt(dt, scope))?,
            Body::Ak(ak) => self.on_ak(ak, scope),
            &Body::Ed { number, data } => self.on_ed(number, data, scope)?,
            &Body::Ea { number } => self.on_ea(number, scope)?,
            Body::Rj { .. } => return Err(Invalid::Type),
            _ => self.on_control(tpdu, scope),
        }
        Ok(())
    }

    /// Notes a TPDU of data transfer. No other shows that the peer has the connection open.
    #[inline(always)]
    fn on_transfer(&mut self, congested: bool, scope: &Scope<'_>) {
        self.receiver.window.on_packet(congested);
        self.restart_inactivity_timer(scope);
    }

    #[inline(always)]
    fn encoder(&self) -> Encoder<'_> {
        Encoder::new(&self.addressing, &self.negotiated)
    }
}

/// Turns the body of a TPDU into a TPDU for the peer.
struct Encoder<'a> {
    addressing: &'a Addressing,
    negotiated: &'a Negotiated,
}

impl<'a> Encoder<'a> {
    #[inline(always)]
    fn new(addressing: &'a Addressing, negotiated: &'a Negotiated) -> Self {
        Self { addressing, negotiated }
    }

    /// Adds a TPDU to the open frame.
    #[inline(always)]
    fn send(&self, body: Body<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let checksum = match body {
            // RFC 905 6.17.3: a CR always has the checksum.
            Body::Cr(_) => true,
            // The wide checksum shows a peer that has crashed that this end understands a reset.
            Body::Dr(_) if self.negotiated.token.is_some() => true,
            _ => self.negotiated.checksum(),
        };
        let tpdu = Tpdu { destination: self.addressing.remote, checksum, body };
        // The peer's MTU may be smaller than ours.
        sink.finish_beyond(usize::from(self.negotiated.room).saturating_sub(tpdu.len_bound()));
        sink.append(
            &self.addressing.route,
            tpdu.len_bound(),
            #[inline(always)]
            |out| tpdu.emit_with(self.addressing.algorithm, self.negotiated.format, out),
        )
    }

    /// Sends a TPDU in a frame of its own.
    fn send_alone(&self, body: Body<'_>, sink: &mut impl FrameSink) -> LinkResult {
        sink.finish();
        self.send(body, sink)?;
        sink.finish();
        Ok(())
    }
}
