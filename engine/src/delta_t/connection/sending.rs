//! The send record: sending data, acting on acknowledgements, and the sender's side of a
//! rendezvous. Loss recovery and congestion control are in
//! [`Sender`](crate::transport::recovery::Sender).

use super::{Connection, State, Timer};
use crate::Cause;
use crate::delta_t::shared::Scope;
use crate::delta_t::wire::{Blocks, Flags, Header, Kind, Packet};
use crate::framing::{FrameSink, LinkResult};
use crate::time::Nanos;
use crate::transport::When;
use crate::transport::recovery::{Ack, GapReport, Position, SendWindow};

/// The state of a sender that has data and a closed window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rendezvous {
    None,
    Requested,
    /// The peer has promised to say when the window opens. Neither end needs a timer meanwhile.
    Noted,
}

#[derive(Debug)]
pub(super) struct SendRecord {
    /// The oldest number that is not acknowledged.
    pub(super) oldest: u64,
    /// How many numbers from there on the peer will take. Until the peer has said, this is a guess.
    window: u32,
    /// The peer's clock when it stated that window. A packet with an earlier clock is out of date.
    window_as_of: Nanos,
    /// An opening, a rendezvous or an end mark has to be sent, with data or without.
    pub(super) control_due: bool,
    /// The end mark has been sent. It has the number after all data.
    end_was_sent: bool,
    rendezvous: Rendezvous,
}

impl SendRecord {
    pub(super) fn new(first_number: u64, initial_window: u16) -> Self {
        Self {
            oldest: first_number,
            window: initial_window.into(),
            window_as_of: 0,
            control_due: false,
            end_was_sent: false,
            rendezvous: Rendezvous::None,
        }
    }

    fn limits(&self) -> SendWindow {
        SendWindow { peer: self.window, limit: self.window.min(SendWindow::MAX) }
    }
}

impl Connection {
    /// The number of the next new segment.
    pub(super) fn next_number(&self) -> u64 {
        self.send_record.oldest + u64::from(self.sender.outstanding())
    }

    /// Whether a segment is outstanding that the window allows to be retransmitted.
    pub(super) fn can_retransmit(&self) -> bool {
        self.sender.outstanding() > 0 && self.send_record.window > 0
    }

    /// Whether something that was sent needs an answer.
    pub(super) fn awaits_answer(&self) -> bool {
        self.can_retransmit()
            || self.send_record.rendezvous == Rendezvous::Requested
            || !matches!(self.state, State::Open)
    }

    /// Sends the Ack that is due and up to `quota` segments. Returns whether more could be sent.
    pub(super) fn transmit_data(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        let limits = self.send_record.limits();
        let mut next = self.sender.next(None, limits, &scope.service);
        let has_data = next.is_some() && quota > 0;
        if limits.peer == 0 {
            self.request_rendezvous(scope);
        }
        let needs_ack_packet = self.prepare_acknowledgement(has_data, scope);
        if needs_ack_packet || (self.send_record.control_due && !has_data) {
            self.send_control(scope, sink)?;
        }
        let mut outcome = Ok(());
        let mut sent = 0;
        while let Some(position) = next.filter(|_| sent < quota) {
            outcome = self.send_segment(position, scope, sink);
            if outcome.is_err() {
                break;
            }
            sent += 1;
            next = self.sender.next(Some(position), limits, &scope.service);
        }
        if sent > 0 {
            self.send_record.control_due = false;
            self.on_packets_sent(scope);
            if !self.timers.is_running(Timer::Retransmission) {
                self.restart_retry(scope);
            }
            self.arm_probe(scope);
        }
        outcome.map(|()| next.is_some())
    }

    fn request_rendezvous(&mut self, scope: &Scope<'_>) {
        let record = &mut self.send_record;
        if record.rendezvous == Rendezvous::None && scope.service.oldest_segment().is_some() {
            record.rendezvous = Rendezvous::Requested;
            record.control_due = true;
            self.restart_retry(scope);
        }
    }

    fn send_control(&mut self, scope: &mut Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let record = &self.send_record;
        let is_end = matches!(self.state, State::EndSent);
        let flags = Flags::END.when(is_end)
            | Flags::REQUEST.when(self.last_heard.is_none())
            | Flags::RENDEZVOUS
                .when(record.control_due && record.rendezvous == Rendezvous::Requested);
        self.send_ack(flags, scope, sink)?;
        self.send_record.control_due = false;
        self.send_record.end_was_sent |= is_end;
        Ok(())
    }

    fn send_segment(
        &mut self,
        position: Position,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let service = &scope.service;
        let wants_ack = self.sender.wants_ack(position, self.send_record.limits(), 0, service);
        let is_end = position.next(service).is_none() && service.is_release_pending();
        let was_sent = self.sender.scoreboard.was_sent(position);
        let flags = Flags::REQUEST.when(wants_ack)
            | Flags::END.when(is_end)
            | Flags::RETRANSMISSION.when(was_sent);
        let (content, octets) = service.payload(position.id);
        self.send(Kind::Data(content), flags, position.offset, octets, scope, sink)?;
        self.send_record.end_was_sent |= is_end;
        if !was_sent {
            self.timers.set(Timer::Send, scope.after(scope.shared.send_time));
        }
        self.sender.on_sent(position, &mut scope.service);
        if wants_ack {
            self.sender.on_ack_requested();
        }
        Ok(())
    }

    /// Forgets what was learnt of the path and the window. The next data run starts as the first did.
    pub(super) fn forget_send_record(&mut self, scope: &Scope<'_>) {
        let options = &scope.shared.options;
        if self.sender.outstanding() == 0 {
            self.send_record.window = self.send_record.window.min(options.initial_window.into());
            self.sender.forget_path(options.congestion);
        }
    }

    /// Acts on what a packet of any kind says of the data that this end has sent.
    pub(super) fn on_acknowledgement(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        let header = &packet.header;
        let outstanding = self.sender.outstanding();
        let advance = header.expected.wrapping_sub(self.send_record.oldest);
        // The versions that state their MTU are those that report duplicates.
        let duplicates = self.peer_clock(scope).mtu.map(|_| packet.duplicates());
        if advance > outstanding.into() {
            self.sender.on_duplicate_report(packet.duplicates(), &mut scope.service);
            if self.send_record.end_was_sent && advance == u64::from(outstanding) + 1 {
                scope.service.acknowledge(outstanding);
                self.close_silently(Cause::Closed, true, scope);
            }
            return;
        }
        self.send_record.oldest += advance;
        let advance = advance as u32;
        if advance > 0 || header.stamp.clock >= self.send_record.window_as_of {
            self.on_window(header, advance, scope);
        }
        let has_blocks = header.kind == Kind::Ack && !packet.body.is_empty();
        let gaps = GapReport::Selective(has_blocks.then(|| Blocks(packet.body).iter()));
        let ack = Ack { advance, window: self.send_record.window, gaps, duplicates };
        if self.sender.on_ack(ack, self.timers.handle(Timer::Loss), &mut scope.service) {
            self.retry = scope.start_retry();
            self.arm_probe(scope);
        }
        if !self.awaits_answer() {
            self.timers.stop(Timer::Retransmission);
            self.timers.stop(Timer::Loss);
        } else if advance > 0 || !self.timers.is_running(Timer::Retransmission) {
            self.restart_retry(scope);
            self.arm_probe(scope);
        }
    }

    /// Takes the window of a packet that acknowledges `advance` segments, which are not freed yet.
    fn on_window(&mut self, header: &Header, advance: u32, scope: &mut Scope<'_>) {
        let record = &mut self.send_record;
        let window = header.window.into();
        let upper_edge = advance + window;
        if upper_edge < record.window && upper_edge < self.sender.outstanding() {
            // Our guess at the window was too high, and the peer drops what lies outside.
            self.sender.scoreboard.mark_lost_from(upper_edge, &mut scope.service);
        }
        record.window = window;
        record.window_as_of = header.stamp.clock;
        if record.rendezvous == Rendezvous::None {
            return;
        }
        if upper_edge > 0 {
            record.rendezvous = Rendezvous::None;
            self.timers.stop(Timer::Retransmission);
        } else if header.flags.contains(Flags::NOTED) {
            record.rendezvous = Rendezvous::Noted;
        }
    }

    fn arm_probe(&mut self, scope: &Scope<'_>) {
        // The last segment has asked for an acknowledgement, so the peer does not delay.
        self.sender.arm_probe(0, self.timers.handle(Timer::Loss), scope.now());
    }
}
