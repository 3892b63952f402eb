//! Normal and expedited data on a network that keeps order (RFC 905 8.2.3 to 11.2.3).

use super::{Connection, State, send};
use crate::Counter;
use crate::config::Class;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::cons::association::Handled;
use crate::iso::procedures::credit::{self, Credit};
use crate::iso::procedures::expedited::Expedited;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::procedures::window::PeerWindow;
use crate::iso::scope::Scope;
use crate::iso::wire::{Ak, Body, Dt, Invalid, Number, TpduResult, WindowUpdate};
use crate::service::{Content, Service};
use crate::transport::recovery::{Position, Receiver, Scoreboard};

/// The DTs that class 1 keeps outstanding. It has no credit, so the limit is half of its numbers.
const CLASS_1_WINDOW: u8 = 64;
/// RFC 905 13.9.3 b: what class 1 puts in the credit field.
const NO_CREDIT: u16 = 15;
/// Without flow control, this many DTs are buffered for a handler that has deferred a message. Then
/// reading from the network connection pauses.
const BUFFERED_DTS: usize = 8;
/// Class 1 buffers all that a peer can send. A pause would also hold up the peer's AKs.
const CLASS_1_BUFFERED_DTS: usize = 128;

/// How the peer's DTs are counted, and how the peer is slowed down.
#[derive(Debug)]
enum FlowControl {
    Explicit(Receiver, Credit),
    /// `acknowledged` is the number that AKs state. It lags while the handler defers a message.
    None {
        next: Number,
        acknowledged: Number,
    },
}

/// Whether class 1 is discarding DTs for lack of memory. It does that in place of a pause in reading
/// while it waits for an AK or an EA, which would be stuck behind those DTs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Overflow {
    None,
    Discarding,
    /// An RJ has asked for the DTs again, and the first has not come yet.
    Rejected,
}

#[derive(Debug)]
pub(super) struct Transfer {
    peer_window: PeerWindow,
    scoreboard: Scoreboard,
    flow_control: FlowControl,
    ak_due: bool,
    /// The octets of an oversized DT that were delivered before reading had to pause.
    delivered: usize,
    overflow: Overflow,
    /// In class 1: the number in the latest RJ, while DTs from there on may still come a second time.
    rejected_from: Option<Number>,
}

impl Transfer {
    pub(super) fn new(negotiated: &Negotiated, scope: &mut Scope<'_>) -> Self {
        // A responder may add flow control to class 2, so even a proposal without it needs this.
        let (mut receiver, mut credit) = Credit::open(Number(0), scope);
        if !negotiated.flow_control {
            credit.withdraw(&mut receiver);
        }
        Self {
            peer_window: PeerWindow::new(Number(0), 0),
            scoreboard: Scoreboard::default(),
            flow_control: FlowControl::Explicit(receiver, credit),
            ak_due: false,
            delivered: 0,
            overflow: Overflow::None,
            rejected_from: None,
        }
    }

    /// Takes up what was agreed, and the `credit` in the peer's CR or CC.
    pub(super) fn start(&mut self, agreed: &Negotiated, credit: u8) {
        self.peer_window =
            PeerWindow::new(Number(0), if agreed.flow_control { credit } else { CLASS_1_WINDOW });
        if !agreed.flow_control {
            self.flow_control = FlowControl::None { next: Number(0), acknowledged: Number(0) };
        }
    }

    pub(super) fn peer_credit(&self) -> u32 {
        self.peer_window.credit()
    }

    /// The credit for the CR or the CC.
    pub(super) fn initial_credit(&self) -> u16 {
        match &self.flow_control {
            FlowControl::Explicit(_, credit) => credit.stated().credit,
            FlowControl::None { .. } => 0,
        }
    }

    /// The next DT expected, and the credit that the peer has left.
    fn window(&self) -> WindowUpdate {
        let (lower, credit) = match &self.flow_control {
            FlowControl::Explicit(receiver, _) => {
                (credit::expected(receiver), receiver.window.open() as u16)
            }
            FlowControl::None { next, .. } => (*next, NO_CREDIT),
        };
        WindowUpdate { lower, subsequence: 0, credit }
    }

    pub(super) fn ack_now(&mut self) {
        self.ak_due = true;
    }

    /// Takes an orderly release as the acknowledgement of every DT that was sent.
    pub(super) fn confirm_all(&mut self, service: &mut Service<'_>) {
        if !service.has_ended() {
            self.scoreboard.acknowledge(self.scoreboard.outstanding(), service);
            service.confirm_all();
        }
    }
}

/// Receiving.
impl Connection {
    /// Handles a TPDU of the data transfer phase.
    pub(super) fn on_transfer_tpdu(
        &mut self,
        body: &Body<'_>,
        scope: &mut Scope<'_>,
    ) -> TpduResult<Handled> {
        let service = &mut scope.service;
        match *body {
            Body::Dt(dt) => return self.on_dt(&dt, service),
            Body::Ak(ak) if self.negotiated.acknowledges() => {
                self.on_window(ak.window, false, service)?
            }
            Body::Rj { number, credit } if self.class().resynchronizes() => {
                self.resume();
                let update = WindowUpdate { lower: number, subsequence: 0, credit };
                self.on_window(update, true, service)?;
                self.on_rj_received();
            }
            Body::Ed { number, data } if self.negotiated.has_expedited() => {
                self.resume();
                self.on_ed(number, data, service)?;
            }
            Body::Ea { number } if self.negotiated.has_expedited() => self.on_ea(number, service),
            _ => return Err(Invalid::Type),
        }
        Ok(Handled::Done)
    }

    fn on_dt(&mut self, dt: &Dt<'_>, service: &mut Service<'_>) -> TpduResult<Handled> {
        let Negotiated { class, format, .. } = self.negotiated;
        // RFC 1006 libraries send class 0 DTs of any size, whatever was agreed.
        let may_be_oversized = class == Class::Zero && dt.content != Content::Control;
        if !may_be_oversized && dt.data.len() > service.max_segment() {
            return Err(Invalid::Length);
        }
        if !self.negotiated.allows_content(dt.content) {
            return Err(Invalid::Type);
        }
        let window = self.transfer.window();
        let is_next =
            !self.negotiated.acknowledges() || format.distance(window.lower, dt.number) == 0;
        match self.transfer.overflow {
            Overflow::None => {}
            Overflow::Rejected if is_next => self.transfer.overflow = Overflow::None,
            Overflow::Discarding | Overflow::Rejected => {
                service.count(Counter::DroppedOutsideWindow);
                return Ok(Handled::Done);
            }
        }
        if !is_next {
            if !self.is_repeat(dt.number, window.lower) {
                return Err(Invalid::ParameterValue);
            }
            service.count(Counter::DroppedDuplicate);
            self.transfer.ack_now();
            return Ok(Handled::Done);
        }
        if window.credit == 0 {
            return Err(Invalid::ParameterValue);
        }
        Ok(self.accept(dt, service))
    }

    /// Whether a DT that is not the one `expected` can be a copy of an earlier one.
    fn is_repeat(&self, number: Number, expected: Number) -> bool {
        let format = self.negotiated.format;
        let behind = format.distance(number, expected);
        match self.class() {
            // RFC 905 9.2.3.1: class 1 can have so many outstanding that the number alone says nothing.
            // But a peer sends DTs again only from the number in an RJ.
            Class::One => self.transfer.rejected_from.is_some_and(|first| {
                let taken_since = expected.0.wrapping_sub(first.0);
                (behind..=format.mask()).contains(&taken_since)
            }),
            // RFC 905 11.2.3.1
            Class::Three => behind <= format.mask() / 2,
            _ => false,
        }
    }

    /// Whether a DT or an ED of ours is unacknowledged.
    fn awaits_answer(&self) -> bool {
        self.transfer.scoreboard.outstanding() > 0 || self.ed_was_sent
    }

    /// Passes the DT that was expected to the service, in pieces if it is longer than a buffer.
    fn accept(&mut self, dt: &Dt<'_>, service: &mut Service<'_>) -> Handled {
        let most_buffered =
            if self.class() == Class::One { CLASS_1_BUFFERED_DTS } else { BUFFERED_DTS };
        let may_discard = self.class() == Class::One && self.awaits_answer();
        let transfer = &mut self.transfer;
        if service.holds_expedited() {
            // This DT was sent after the ED, by a peer that does not wait for the EA.
            service.hold_behind_expedited();
        }
        loop {
            if service.reserved_room() == 0 && service.reserve_window(most_buffered, 0, true) == 0 {
                if !may_discard {
                    return Handled::Paused;
                }
                transfer.overflow = Overflow::Discarding;
                service.count(Counter::DroppedOutsideWindow);
                return Handled::Done;
            }
            let rest = &dt.data[transfer.delivered..];
            let piece = &rest[..rest.len().min(service.max_segment())];
            let is_last = piece.len() == rest.len();
            let content = if is_last { dt.content } else { Content::Part };
            // Siemens controllers send many DTs that are empty and end no message.
            let is_filler = piece.is_empty() && content == Content::Part;
            if !is_filler && !service.accept_segment(content, piece) {
                return Handled::Done;
            }
            transfer.delivered = if is_last { 0 } else { transfer.delivered + piece.len() };
            match &mut transfer.flow_control {
                FlowControl::Explicit(receiver, _) => receiver.advance(1),
                FlowControl::None { next, .. } => *next += u32::from(is_last),
            }
            transfer.ack_now();
            if is_last || service.has_ended() {
                return Handled::Done;
            }
        }
    }

    /// Applies an AK, or an RJ, which `rejects` all that it does not acknowledge.
    fn on_window(
        &mut self,
        update: WindowUpdate,
        rejects: bool,
        service: &mut Service<'_>,
    ) -> TpduResult {
        let Transfer { peer_window, scoreboard, .. } = &mut self.transfer;
        let credit =
            if self.negotiated.flow_control { update.credit } else { CLASS_1_WINDOW.into() };
        let advance = self.negotiated.format.distance(peer_window.lower(), update.lower);
        // RFC 905 10.2.4.2 and 11.2.3.2: only an RJ may move the upper window edge down.
        if advance > scoreboard.outstanding()
            || (!rejects && advance + u32::from(credit) < peer_window.credit())
        {
            return Err(Invalid::ParameterValue);
        }
        peer_window.set(advance, credit);
        service.set_peer_window(credit.into());
        scoreboard.acknowledge(advance, service);
        if rejects {
            scoreboard.mark_lost_from(0, service);
        }
        Ok(())
    }

    fn on_ed(&mut self, number: Number, data: &[u8], service: &mut Service<'_>) -> TpduResult {
        Expedited::check_length(data)?;
        // RFC 905 11.2.3.4: a repeat has the same number. In class 2 the number means nothing.
        if self.class().resynchronizes() && self.expedited.is_repeat(number) {
            self.expedited.repeat_ea();
        } else if service.holds_expedited() {
            // RFC 905 6.11.4: only one ED may be unacknowledged.
            return Err(Invalid::Type);
        } else {
            self.expedited.accept(number, data, service);
        }
        Ok(())
    }

    fn on_ea(&mut self, number: Number, service: &mut Service<'_>) {
        let is_answer = self.class() == Class::Two
            || self.expedited.is_answered_by(number, self.negotiated.format);
        if is_answer && service.expedited_to_send().is_some() {
            self.ed_was_sent = false;
            self.expedited.on_acknowledged(service);
        }
    }
}

/// Sending.
impl Connection {
    pub(super) fn transmit_data(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        // RFC 905 6.14.4.3: the ED comes first, then the RJ, then the DTs.
        if let Some(ed) = self.expedited.ed(&scope.service).filter(|_| !self.ed_was_sent) {
            self.send(ed, sink)?;
            self.ed_was_sent = true;
        }
        self.transmit_window(&mut scope.service, sink)?;
        self.transmit_ea(&scope.service, sink)?;
        let mut previous = None;
        for _ in 0..quota {
            let Some(position) = self.next_dt(previous, &scope.service) else {
                // A close may have been waiting for what was just sent.
                self.follow_handler(scope);
                return Ok(self.state != State::Open);
            };
            self.send_dt(position, &mut scope.service, sink)?;
            previous = self.negotiated.acknowledges().then_some(position);
        }
        Ok(true)
    }

    fn transmit_ea(&mut self, service: &Service<'_>, sink: &mut impl FrameSink) -> LinkResult {
        self.expedited.transmit_ea(service, |ea| send(&self.addressing, &self.negotiated, ea, sink))
    }

    /// Sends the RJ or the AK that is due.
    fn transmit_window(
        &mut self,
        service: &mut Service<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let Transfer { flow_control, ak_due, overflow, .. } = &mut self.transfer;
        let is_resynchronizing = self.recovery.is_rj_due();
        let has_room_again = *overflow == Overflow::Discarding && !service.holds_messages();
        let is_rj_due = is_resynchronizing || has_room_again;
        let window = match flow_control {
            FlowControl::Explicit(receiver, credit) => {
                *ak_due |= is_rj_due || receiver.window.needs_update(service);
                if !*ak_due {
                    return Ok(());
                }
                credit.renew(receiver, self.negotiated.format, false, service)
            }
            FlowControl::None { next, acknowledged } => {
                if !service.holds_messages() {
                    service.reserve_window(1, 0, false);
                    *ak_due |= std::mem::replace(acknowledged, *next) != *next;
                }
                WindowUpdate { lower: *acknowledged, subsequence: 0, credit: NO_CREDIT }
            }
        };
        if is_rj_due {
            self.send(Body::Rj { number: window.lower, credit: window.credit }, sink)?;
            self.transfer.rejected_from = Some(window.lower);
            if has_room_again {
                self.transfer.overflow = Overflow::Rejected;
            }
            if is_resynchronizing {
                self.recovery.on_rj_sent();
            }
        } else if *ak_due {
            self.send_ak(window, service, sink)?;
        }
        self.transfer.ak_due = false;
        Ok(())
    }

    /// Sends an AK, unless the class has none.
    fn send_ak(
        &self,
        window: WindowUpdate,
        service: &mut Service<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if self.negotiated.acknowledges() {
            self.send(Body::Ak(Ak::new(window)), sink)?;
            service.count(Counter::AcknowledgementsSent);
        }
        Ok(())
    }

    /// Acknowledges all that has arrived, ahead of a DR.
    pub(super) fn send_last_acknowledgements(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if self.recovery.is_under_way() {
            self.expedited.repeat_ea();
        }
        self.transmit_ea(&scope.service, sink)?;
        self.send_ak(self.transfer.window(), &mut scope.service, sink)
    }

    fn next_dt(&self, previous: Option<Position>, service: &Service<'_>) -> Option<Position> {
        let Transfer { peer_window, scoreboard, .. } = &self.transfer;
        let position = scoreboard.next(previous, service)?;
        // The peer's handler may defer an ED, and no later DT may overtake it. So new DTs wait.
        let is_behind_ed = !scoreboard.was_sent(position) && service.expedited_to_send().is_some();
        (self.recovery.may_send_dts() && position.offset < peer_window.credit() && !is_behind_ed)
            .then_some(position)
    }

    fn send_dt(
        &mut self,
        position: Position,
        service: &mut Service<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let number = self.transfer.peer_window.lower() + position.offset;
        let (content, data) = service.payload(position.id);
        self.send(
            Body::Dt(Dt {
                number,
                content,
                request_acknowledgement: false,
                is_retransmission: false,
                data,
            }),
            sink,
        )?;
        if self.negotiated.acknowledges() {
            self.transfer.scoreboard.on_sent(position, service);
        } else {
            // Nothing is retained, and so the number stays zero (RFC 905 13.7.3 d).
            service.mark_sent();
            if content == Content::Control {
                service.acknowledge(1);
            } else {
                service.free_unconfirmed(1);
            }
        }
        Ok(())
    }
}
