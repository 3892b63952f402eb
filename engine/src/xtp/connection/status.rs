//! Sending status, which is XTP's acknowledgement and window update. It is sent when the peer asks,
//! and in the few cases where the peer cannot know to ask.

use super::{Connection, State, Timer};
use crate::Counter;
use crate::framing::{FrameSink, LinkResult};
use crate::mutation::mutate;
use crate::transport::When;
use crate::transport::recovery::AckState;
use crate::xtp::settings::MAX_SPANS;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Body, Options, Packet, SPAN, Serial, Spans, Status};

impl Connection {
    /// Notes an SREQ, which is answered at once, or a DREQ, which is answered when the handler has
    /// taken the data.
    pub(super) fn on_requests(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        if packet.options.contains(Options::DREQ) {
            self.receive_state.delivery_request = Some(packet.sync);
        }
        if packet.options.contains(Options::SREQ) {
            self.receive_state.note_request(packet.sync);
            self.schedule_status(Timer::Answer, scope);
        }
    }

    pub(super) fn on_keep_alive_timeout(&mut self, scope: &Scope<'_>) {
        self.restart_keep_alive(scope);
        if !self.is_multicast_sender() {
            self.handshake.keep_alive_due = true;
        } else if self.negotiated.is_unacknowledged() {
            // No receiver answers. A status only shows them that the sender is still there.
            self.receiver.ack_now();
        } else {
            // A request that is repeated finds out which receiver has gone.
            self.handshake.is_due |= self.handshake.is_idle();
        }
    }

    /// Renews the receive window, and returns the status that states it.
    pub(super) fn next_status(&mut self, scope: &mut Scope<'_>) -> Status {
        let service = &mut scope.service;
        let is_reserving = self.negotiated.has(Options::RES);
        let is_recent = |at| service.now().since(at) < scope.shared.settings.keep_alive / 2;
        let is_busy = is_reserving || self.receive_state.last_data_at.is_some_and(is_recent);
        if self.receiver.buffered() > 0 {
            // This keeps the buffer for the packet that would fill the gap.
            self.has_room(1, service);
        } else if !is_busy {
            self.receiver.window.reset();
        }
        let packets = self.receiver.window.renew(u16::MAX, is_busy, service);
        // If packets beyond a gap have taken every buffer, even the missing one would be dropped.
        let packets = if usize::from(packets) > self.receiver.buffered() { packets } else { 0 };
        self.receive_state.owes_window_update |=
            packets == 0 || (is_reserving && service.holds_messages());
        let rseq = self.receiver.next();
        let alloc = rseq + u64::from(packets) * u64::from(self.negotiated.max_data);
        Status { rseq, alloc, echo: self.receive_state.echo }
    }

    pub(super) fn transmit_status(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if self.receive_state.owes_window_update {
            self.announce_window_if_grown(scope);
        }
        if let Some(echo) = self.receive_state.delivery_request
            && scope.service.has_delivered()
        {
            let status = Status { echo, ..self.next_status(scope) };
            self.send_status(Options::empty(), status, scope, sink)?;
            self.receive_state.delivery_request = None;
        }
        // Until the TCNTL has come, the FIRST is the only request.
        let is_request = self.handshake.is_due && self.state == State::Open;
        let wants_answer = is_request || self.handshake.keep_alive_due;
        if !wants_answer && self.receiver.ack() == AckState::Idle {
            return Ok(());
        }
        let status = self.next_status(scope);
        let report = Options::with_private(self.receiver.duplicate_report().0);
        self.send_status(Options::SREQ.when(wants_answer) | report, status, scope, sink)?;
        self.receiver.on_ack_sent();
        self.handshake.keep_alive_due = false;
        if is_request {
            self.receive_state.reopening =
                self.receive_state.reopening.and(Some(self.handshake.sync));
            self.on_request_sent(scope);
        }
        Ok(())
    }

    /// Has a window update sent, once the handler has freed some of the window.
    fn announce_window_if_grown(&mut self, scope: &Scope<'_>) {
        let stated = if self.negotiated.has(Options::RES) {
            self.receiver.window.open() as usize
        } else {
            0
        };
        if scope.service.reserved_room() <= stated.max(self.receiver.buffered())
            || self.negotiated.is_unacknowledged()
        {
            return;
        }
        self.receive_state.owes_window_update = false;
        self.receiver.ack_now();
        mutate!(NoWindowRetransmission, return);
        // A peer whose window is closed sends no data, and so no request. Therefore this end makes
        // sure that the update arrives, by a handshake of its own.
        if !self.negotiated.has(Options::MULTI) {
            self.receive_state.reopening = Some(self.handshake.sync);
            self.handshake.is_due |= self.state == State::Open;
        }
    }

    pub(super) fn on_reopening_echo(&mut self, echo: Serial) {
        match self.receive_state.reopening {
            Some(_) if self.handshake.is_due => {}
            Some(sync) if sync == echo => self.receive_state.reopening = None,
            // A later request has arrived. But that may have been DATA, which states no window.
            Some(sync) if echo.is_after(sync) => self.handshake.is_due = true,
            _ => {}
        }
    }

    /// Sends a CNTL, or an ECNTL if there is a gap.
    fn send_status(
        &mut self,
        flags: Options,
        status: Status,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if self.has_gap() {
            let mut space = [[0; SPAN]; MAX_SPANS];
            let space = &mut space[..self.negotiated.max_spans()];
            let spans = Spans::encode(self.receiver.sack_blocks(&scope.service), space);
            let report = Body::Control(status, Some(spans));
            self.report_to_group(report, sink)?;
            self.send_control(flags, report, sink)?;
        } else {
            self.send_control(flags, Body::Control(status, None), sink)?;
        }
        scope.service.count(Counter::AcknowledgementsSent);
        Ok(())
    }
}
