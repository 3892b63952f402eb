//! The receive record: accepting data, acknowledging it, and the receiver's side of a rendezvous.

use super::{Connection, State, Timer};
use crate::delta_t::ethernet::Received;
use crate::delta_t::shared::Scope;
use crate::delta_t::wire::{Blocks, Flags, Header, Kind};
use crate::framing::{FrameSink, LinkResult};
use crate::mutation::mutate;
use crate::service::Content;
use crate::time::Nanos;
use crate::transport::recovery::AckState;
use crate::transport::{StateMachine, When};
use crate::{Counter, Instant};

/// How often the window update that ends a rendezvous is repeated. After that, the keep-alives
/// carry the window.
const MAX_REOPENING_TRIES: u8 = 16;

#[derive(Debug)]
pub(super) struct ReceiveRecord {
    /// The initiator's 2 MPL + R + A.
    pub(super) receive_time: Nanos,
    /// When the receive timer ends, or ended.
    pub(super) expires_at: Instant,
    /// While the peer waits at a rendezvous: how often it has been told that the window is open.
    rendezvous: Option<u8>,
    /// The peer's clock when it last asked for a rendezvous.
    rendezvous_at: Nanos,
}

impl ReceiveRecord {
    pub(super) fn new(receive_time: Nanos) -> Self {
        Self { receive_time, expires_at: Instant::ZERO, rendezvous: None, rendezvous_at: 0 }
    }

    pub(super) fn has_rendezvous(&self) -> bool {
        self.rendezvous.is_some()
    }
}

impl Connection {
    /// Restarts the receive timer. A new number does this, and a duplicate does not.
    pub(super) fn restart_receive_timer(&mut self, arrived: Instant) {
        let record = &mut self.receive_record;
        record.expires_at = record.expires_at.max(arrived.after(record.receive_time));
        self.timers.set(Timer::Receive, record.expires_at);
    }

    /// Gives back the memory behind the receive window. The next data run starts small again.
    ///
    /// The peer is not told. So a window that it may be waiting for is left as it is.
    pub(super) fn forget_receive_record(&mut self, scope: &mut Scope<'_>) {
        let is_in_use = self.receiver.buffered() > 0 || scope.service.holds_messages();
        if !is_in_use && !self.receive_record.has_rendezvous() {
            self.receiver.window.reset();
            self.receiver.window.renew(u16::MAX, false, &mut scope.service);
        }
    }

    /// Has an Ack sent that asks the peer for one in return.
    pub(super) fn request_answer(&mut self) {
        self.receiver.owe_ack(AckState::Eliciting);
    }

    /// Handles what a packet without data asks for.
    pub(super) fn on_requests(&mut self, header: &Header) {
        if header.flags.contains(Flags::RENDEZVOUS) && header.number == self.receiver.next() {
            let record = &mut self.receive_record;
            record.rendezvous = Some(0);
            record.rendezvous_at = record.rendezvous_at.max(header.stamp.clock);
        }
        if header.flags.intersects(Flags::REQUEST | Flags::RENDEZVOUS) {
            self.receiver.ack_now();
        }
    }

    pub(super) fn on_data(
        &mut self,
        received: &Received<'_>,
        content: Content,
        scope: &mut Scope<'_>,
    ) {
        let service = &mut scope.service;
        if matches!(self.state, State::EndSent) || service.has_ended() {
            return;
        }
        let Header { number, flags, stamp, .. } = received.packet.header;
        let expected = self.receiver.next();
        let is_retransmission = flags.contains(Flags::RETRANSMISSION);
        let Some(offset) = number.checked_sub(expected) else {
            if is_retransmission {
                self.receiver.on_retransmission(number, false);
            }
            return self.receiver.reject(true, service);
        };
        if offset > 0 && flags.contains(Flags::DATA_RUN) {
            // The sender takes data for acknowledged that never arrived.
            return service.end_for_protocol_error();
        }
        if offset >= self.receiver.window.open().into() {
            // Windows are advisory. If the sender's first guess was too high, the data is still
            // accepted as far as memory allows.
            self.receiver.ack_now();
            if offset >= self.receiver.window.renew(u16::MAX, true, service).into() {
                return self.receiver.reject(false, service);
            }
        }
        let may_delay = scope.timeouts.ack_delay > 0 && !flags.contains(Flags::REQUEST);
        self.receiver.owe_ack(if may_delay { AckState::Delayed } else { AckState::Immediate });
        let is_new = if self.is_half_open() {
            self.receiver.receive_for_later(number, content, received.packet.body, service)
        } else {
            self.receiver.receive(number, content, received.packet.body, service)
        };
        self.end_rendezvous_if_past(expected, stamp.clock);
        if is_new {
            self.restart_receive_timer(received.arrived);
        }
        if is_retransmission {
            service.count_many(Counter::RepairsReceived, is_new.into());
            self.receiver.on_retransmission(number, is_new);
        }
    }

    /// Delivers the data that arrived while the handler had not accepted the connection.
    pub(super) fn accept_early_data(&mut self, scope: &mut Scope<'_>) {
        self.receiver.ack_now();
        self.receiver.accept_buffered(&mut scope.service);
    }

    /// Data in order shows that the peer has left its rendezvous, unless it was `sent_at` an earlier time
    /// on the peer's clock and has been delayed.
    fn end_rendezvous_if_past(&mut self, expected_before: u64, sent_at: Nanos) {
        let record = &mut self.receive_record;
        let has_left = self.receiver.next() > expected_before && sent_at > record.rendezvous_at;
        if record.rendezvous.take_if(|_| has_left).is_some() {
            self.timers.stop(Timer::Reopening);
        }
    }

    /// Renews the window if an acknowledgement is due. Returns whether that needs an Ack packet of
    /// its own. A data packet acknowledges too, and one may be about to be sent `with_data`.
    pub(super) fn prepare_acknowledgement(
        &mut self,
        with_data: bool,
        scope: &mut Scope<'_>,
    ) -> bool {
        let receiver = &mut self.receiver;
        let timer = self.timers.handle(Timer::Acknowledgement);
        let deadline = scope.after(scope.timeouts.ack_delay);
        if !receiver.poll_ack(with_data, timer, deadline, &scope.service) {
            return false;
        }
        // The window changes now, so the acknowledgement stays due if the link is full.
        receiver.ack_now();
        receiver.window.renew(u16::MAX, self.timers.is_running(Timer::Receive), &mut scope.service);
        let has_report = receiver.buffered() > 0 || !receiver.duplicate_report().is_empty();
        !with_data || receiver.ack() == AckState::Eliciting || has_report
    }

    /// Sends a packet without data.
    pub(super) fn send_ack(
        &mut self,
        flags: Flags,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let mut space = [0; Blocks::SPACE];
        let runs = self.receiver.sack_blocks(&scope.service);
        let Blocks(blocks) = Blocks::encode(self.receiver.next(), runs, &mut space);
        let flags = flags | Flags::REQUEST.when(self.receiver.ack() == AckState::Eliciting);
        self.send(Kind::Ack, flags, 0, blocks, scope, sink)?;
        scope.service.count(Counter::AcknowledgementsSent);
        self.on_packets_sent(scope);
        Ok(())
    }

    /// Notes that packets have been sent, each of which acknowledges and states the window.
    pub(super) fn on_packets_sent(&mut self, scope: &Scope<'_>) {
        self.first_sent.get_or_insert(scope.now());
        self.receiver.on_ack_sent();
        self.timers.stop(Timer::Acknowledgement);
        if let Some(tries) = self.receive_record.rendezvous {
            self.arm_reopening(tries, scope);
        }
    }

    /// A peer at a rendezvous sends nothing. So once the window is open, the update is repeated
    /// until the peer's data comes.
    fn arm_reopening(&mut self, tries: u8, scope: &Scope<'_>) {
        mutate!(NoWindowRetransmission, return);
        if self.receiver.window.open() == 0 {
            self.receive_record.rendezvous = Some(0);
        } else if tries < MAX_REOPENING_TRIES && !self.timers.is_running(Timer::Reopening) {
            let wait = (self.rto(scope) << tries).min(scope.timeouts.max_rto);
            self.timers.set(Timer::Reopening, scope.after(wait));
            self.receive_record.rendezvous = Some(tries + 1);
        }
    }
}
