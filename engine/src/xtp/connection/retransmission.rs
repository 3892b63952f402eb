//! Acting on a status: freeing what has arrived, and marking what must be retransmitted. This file
//! converts XTP's octet numbers into the segments that [`Sender`](super::Sender) counts.

use super::{Connection, Role, State, Timer};
use crate::Cause;
use crate::service::SegmentState;
use crate::xtp::settings::MAX_SPANS;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Options, Serial, Spans, Status};

impl Connection {
    /// Handles the status in a unicast packet whose header has `sync`.
    pub(super) fn on_status(
        &mut self,
        sync: Serial,
        status: &Status,
        spans: Option<Spans<'_>>,
        scope: &mut Scope<'_>,
    ) {
        if self.is_multicast_receiver() {
            return;
        }
        if status.rseq > self.send_state.next {
            return scope.service.end_for_protocol_error();
        }
        self.confirmation.on_echo(status.echo);
        // The network may have delivered a later status first.
        if !sync.is_after(self.send_state.status_sync) || status.rseq < self.send_state.oldest {
            return;
        }
        self.send_state.status_sync = sync;
        self.update_window(status, scope);
        if self.state != State::Open {
            // Only the TCNTL answers a FIRST.
            return;
        }
        let covered = self.handshake.covered_by(status.echo);
        self.on_echo(status.echo, scope);
        self.on_reopening_echo(status.echo);
        if self.sender.outstanding() == 0 || self.negotiated.has(Options::NOERR) {
            return;
        }
        match spans {
            Some(spans) if spans.is_empty() || scope.shared.settings.is_go_back_n() => {
                self.go_back(status.rseq, covered, scope)
            }
            _ => {
                spans.into_iter().for_each(|spans| self.on_spans(spans, scope));
                // The request has arrived, so it has overtaken all earlier data that is missing.
                self.sender.scoreboard.overtaken_by(covered + 1);
                self.detect_losses(scope);
            }
        }
    }

    /// Moves both edges of the peer's window.
    pub(super) fn update_window(&mut self, status: &Status, scope: &mut Scope<'_>) {
        let octets = status.alloc.saturating_sub(status.rseq);
        self.send_state.peer_window =
            octets.div_ceil(self.negotiated.max_data.into()).min(u32::MAX.into()) as u32;
        if self.send_state.peer_window == 0 {
            self.send_state.futile_retry = None;
        }
        scope.service.set_peer_window(self.send_state.peer_window);
        self.acknowledge(status.rseq, scope);
    }

    /// Frees the segments that end at or before `rseq`.
    pub(super) fn acknowledge(&mut self, rseq: u64, scope: &mut Scope<'_>) {
        let service = &mut scope.service;
        let arrived = self.outstanding(None, service).take_while(|segment| segment.end <= rseq);
        let Some(last) = arrived.last() else { return };
        let count = last.position.offset + 1;
        self.sender.record_arrival(count, self.send_limits().limit, service);
        self.sender.publish(service);
        self.send_state.oldest = last.end;
        self.send_state.futile_retry = None;
        if self.negotiated.has(Options::NOERR) || self.has_left_member_behind(last.end) {
            service.free_unconfirmed(count);
        } else {
            service.acknowledge(count);
        }
    }

    /// Spans are XTP's SACK blocks. A segment has arrived if it lies wholly within one.
    fn on_spans(&mut self, spans: Spans<'_>, scope: &mut Scope<'_>) {
        let mut blocks = [(0, 0); MAX_SPANS];
        let mut count = 0;
        let mut segments = self.outstanding(None, &scope.service).peekable();
        for span in spans.iter().take(MAX_SPANS) {
            while segments.next_if(|segment| segment.seq < span.start).is_some() {}
            let within = std::iter::from_fn(|| segments.next_if(|segment| segment.end <= span.end));
            let offsets = within.map(|segment| (segment.position.offset, segment.position.offset));
            if let Some(block) = offsets.reduce(|(first, _), (last, _)| (first, last)) {
                blocks[count] = block;
                count += 1;
            }
        }
        drop(segments);
        let blocks = blocks[..count].iter().map(|&(first, last)| first..=last);
        self.sender.record_sack(blocks, self.send_limits().limit, &mut scope.service);
    }

    /// Declares overtaken segments lost, and returns whether there were any.
    fn detect_losses(&mut self, scope: &mut Scope<'_>) -> bool {
        let any = self.sender.detect_losses(self.timers.handle(Timer::Query), &mut scope.service);
        if any {
            self.give_up_if_futile(scope);
        }
        any
    }

    /// Go-back-N: has everything from `rseq` on retransmitted. The report is ignored if it covers
    /// only transmissions up to `covered`, and the first missing segment was retransmitted after that.
    pub(super) fn go_back(&mut self, rseq: u64, covered: u64, scope: &mut Scope<'_>) {
        let Some(first) = self.outstanding(None, &scope.service).find(|segment| segment.end > rseq)
        else {
            return;
        };
        let latest = scope.service.transmission(first.position.id);
        let is_new_loss = latest.state != SegmentState::Lost;
        if !is_new_loss || !latest.is_retransmission || latest.number <= covered {
            let in_flight = self.sender.scoreboard.in_flight();
            self.sender.scoreboard.mark_lost_from(first.position.offset, &mut scope.service);
            if is_new_loss {
                self.sender.on_go_back(in_flight - self.sender.scoreboard.in_flight(), scope.now());
                self.give_up_if_futile(scope);
            }
        }
    }

    pub(super) fn on_losses(&mut self, count: u32, scope: &mut Scope<'_>) {
        if count > 0 {
            self.sender.on_losses(count, scope.now());
            self.give_up_if_futile(scope);
        }
    }

    /// Ends the connection once retransmissions of the oldest segment have been lost for the time R.
    ///
    /// The handshake does not notice this. A path can carry every request and answer and yet no
    /// data, as when its MTU is too small.
    fn give_up_if_futile(&mut self, scope: &mut Scope<'_>) {
        let oldest = scope.service.oldest_segment().map(|id| scope.service.transmission(id));
        let is_lost_again =
            oldest.is_some_and(|it| it.state == SegmentState::Lost && it.is_retransmission);
        if is_lost_again && self.send_state.peer_window > 0 {
            let retry = self.send_state.futile_retry.get_or_insert(scope.start_retry());
            if retry.is_over(scope.now()) {
                scope.service.end(Cause::TimedOut);
            }
        }
    }

    pub(super) fn on_query_timeout(&mut self, scope: &mut Scope<'_>) {
        let is_unicast = matches!(self.role, Role::Initiator | Role::Responder { .. });
        let detects_losses = is_unicast && !self.negotiated.has(Options::NOERR);
        if self.confirmation.on_timeout() || (detects_losses && self.detect_losses(scope)) {
            return;
        }
        let needs_status = self.sender.scoreboard.in_flight() > 0 || self.is_multicast_sender();
        self.handshake.is_due |= needs_status && self.handshake.is_idle();
    }
}
