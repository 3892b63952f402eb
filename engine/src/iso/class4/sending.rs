//! Sending DTs, and acting on the AKs that answer them (RFC 905 12.2.1.2 j and 12.2.3.6). Loss
//! recovery and congestion control are in [`Sender`](crate::transport::recovery::Sender).

use super::dialogue::DTS_PER_REQUEST;
use super::{Connection, State, Timer};
use crate::Cause;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::window::AkEffect;
use crate::iso::scope::Scope;
use crate::iso::wire::{Ak, Body, Dt, Tpdu};
use crate::transport::Expiry;
use crate::transport::recovery::{Ack, AckState, Attempt, GapReport, Position, SendWindow};

/// The most DTs that an AK lets pass, to save a frame of its own.
const MAX_DTS_BEFORE_AK: usize = 2;

impl Connection {
    /// Sends the AK that is due and up to `quota` DTs. Returns whether more DTs could be sent.
    pub(super) fn transmit_data(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        let mut next = self.next_dt(None, scope);
        let mut outcome = Ok(());
        let mut sent = 0;
        if next.is_some() && quota > 0 {
            self.dialogue.on_turn(self.is_plain_answer(scope), scope.now());
        }
        let is_quick = self.dialogue.is_quick();
        let mut ack_before = Some(self.dts_before_ak(next, scope));
        while let Some(position) = next.filter(|_| sent < quota) {
            // The kernel steers a frame by its first TPDU, so a DT shares a frame only with the AK
            // of its own connection.
            sink.finish();
            if ack_before.take_if(|count| *count == sent).is_some() {
                outcome = self.transmit_ak(!is_quick, scope, sink);
            }
            outcome = outcome.and_then(|()| self.send_dt(position, scope, sink));
            if outcome.is_err() {
                break;
            }
            sent += 1;
            next = self.next_dt(Some(position), scope);
        }
        if ack_before.is_some() && outcome.is_ok() {
            outcome = self.transmit_ak(!is_quick && (next.is_some() || sent > 0), scope, sink);
        }
        if sent > 0 {
            if !self.timers.is_running(Timer::Retransmission) {
                self.restart_data_timer(scope);
            }
            self.arm_probe(scope);
        }
        outcome.map(|()| next.is_some())
    }

    /// Whether the DTs of this turn answer one from a tp4x peer, with no loss in either direction, and
    /// nothing at this end would wait for their AK.
    #[inline(always)]
    fn is_plain_answer(&self, scope: &Scope<'_>) -> bool {
        self.last_dt_at.get() == Some(scope.now())
            && self.negotiated.is_peer_tp4x
            && self.negotiated.can_request_ack()
            && self.receiver.buffered() == 0
            && !self.sender.is_lossy(scope.now())
            && scope.service.has_spare_send_room()
            && scope.path.has_room_for_each(DTS_PER_REQUEST)
    }

    /// How many DTs from `first` on go ahead of the AK. It goes before them all, unless only one of the
    /// next few leaves room for it in its frame.
    #[inline(always)]
    fn dts_before_ak(&self, first: Option<Position>, scope: &Scope<'_>) -> usize {
        let most = usize::from(self.negotiated.room).saturating_sub(2 * Tpdu::OVERHEAD);
        let mut next = first;
        for before in 0..=MAX_DTS_BEFORE_AK {
            let Some(position) = next else { break };
            if scope.service.payload(position.id).1.len() <= most {
                return before;
            }
            next = position.next(&scope.service);
        }
        0
    }

    fn send_limits(&self, scope: &Scope<'_>) -> SendWindow {
        let peer = self.peer_window.credit();
        SendWindow { peer, limit: peer.min(scope.shared.options.send_window.into()) }
    }

    /// The DT to send after the one at `previous`, if any may be sent now.
    #[inline(always)]
    fn next_dt(&mut self, previous: Option<Position>, scope: &Scope<'_>) -> Option<Position> {
        let position = self.sender.next(previous, self.send_limits(scope), &scope.service)?;
        if self.sender.scoreboard.was_sent(position) {
            return Some(position);
        }
        // RFC 905 12.2.3.4: no new DT may overtake an ED.
        if scope.service.expedited_to_send().is_some() {
            return None;
        }
        let number = self.peer_window.lower() + position.offset;
        let allowed_at = self.dt_reuse.allowed_at(self.negotiated.format, number);
        if allowed_at > scope.now() {
            self.timers.set_no_later(Timer::Hold, allowed_at);
            return None;
        }
        Some(position)
    }

    #[inline(always)]
    fn send_dt(
        &mut self,
        position: Position,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let most_unrequested = if self.dialogue.is_quick() { DTS_PER_REQUEST - 1 } else { 0 };
        let limits = self.send_limits(scope);
        let wants_ack = self.sender.wants_ack(position, limits, most_unrequested, &scope.service);
        let (content, data) = scope.service.payload(position.id);
        let dt = Dt {
            number: self.peer_window.lower() + position.offset,
            content,
            request_acknowledgement: wants_ack && self.negotiated.can_request_ack(),
            is_retransmission: self.negotiated.has_extensions
                && self.sender.scoreboard.was_sent(position),
            data,
        };
        self.encoder().send(Body::Dt(dt), sink)?;
        sink.finish();
        self.sender.on_sent(position, &mut scope.service);
        if wants_ack {
            self.sender.on_ack_requested();
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn on_ak(&mut self, ak: &Ak<'_>, scope: &mut Scope<'_>) {
        let format = self.negotiated.format;
        let old_lower = self.peer_window.lower();
        let old_credit = self.peer_window.credit();
        if old_credit == 0
            && !self.negotiated.is_peer_tp4x
            && self.peer_window.reopens_out_of_sequence(ak, format)
        {
            self.on_reopening_out_of_sequence(scope);
        }
        let old_window = self.peer_window.latest();
        let Some(effect) = self.peer_window.update(ak, format, self.sender.outstanding()) else {
            return self.sender.on_duplicate_report(ak.duplicates, &mut scope.service);
        };
        if let Some(confirmed) = ak.confirmation {
            self.on_confirmation(confirmed, scope);
        }
        let lower = self.peer_window.lower();
        let credit = self.peer_window.credit();
        let advance = if let AkEffect::Advanced(count) = effect { count } else { 0 };
        self.dt_reuse.on_acknowledged(format, old_lower, lower, scope);

        let gaps = if self.negotiated.has_sack() {
            let offsets =
                move |(first, last)| format.distance(lower, first)..=format.distance(lower, last);
            let blocks = (!ak.blocks.is_empty()).then(|| ak.blocks.iter(format).map(offsets));
            GapReport::Selective(blocks)
        } else {
            // On network connections, a gap only means that one of them has overtaken another.
            let shows_loss = !scope.service.link_layer().has_network_connections();
            GapReport::Cumulative { is_duplicate: effect == AkEffect::Duplicate && shows_loss }
        };
        let duplicates = self.negotiated.has_extensions.then_some(ak.duplicates);
        let ack = Ack { advance, window: credit, gaps, duplicates };
        if self.sender.on_ack(ack, self.timers.handle(Timer::Loss), &mut scope.service) {
            self.retry = scope.start_retry();
            self.arm_probe(scope);
        }
        if advance + credit < old_credit && credit < self.sender.outstanding() {
            // RFC 905 12.2.3.5: after a credit reduction, the peer discards what lies outside.
            self.sender.scoreboard.mark_lost_from(credit, &mut scope.service);
        }

        // RFC 905 12.2.1.2 j: T1 runs only while a DT could be retransmitted.
        if self.sender.outstanding() == 0 || credit == 0 {
            self.timers.stop(Timer::Retransmission);
            self.timers.stop(Timer::Loss);
            if credit == 0 && self.peer_window.latest() != old_window {
                self.retry = scope.start_retry();
            }
        } else if advance > 0 || !self.timers.is_running(Timer::Retransmission) {
            self.restart_data_timer(scope);
            self.arm_probe(scope);
        }
    }

    /// An AK has credit, but a lower subsequence than the one that closed the window.
    ///
    /// From a correct peer it is older than that one, and so arrives within MPL of it. 4.4BSD reopens its
    /// window in this way, against RFC 905 12.2.3.8.2. So after MPL such an AK is believed. Before that, the
    /// peer is asked for another when the time is up.
    #[cold]
    fn on_reopening_out_of_sequence(&mut self, scope: &Scope<'_>) {
        let believed_from = self.retry.started_at().after(scope.timeouts.packet);
        if scope.now() > believed_from {
            self.peer_window.forget_subsequence();
        } else {
            self.timers.set_no_later(Timer::Window, believed_from.after(1));
        }
    }

    /// A network connection has failed, and whatever was in transit on it is lost.
    pub(in crate::iso) fn on_network_failure(&mut self, scope: &mut Scope<'_>) {
        self.follow_handler(scope);
        if self.state == State::Open {
            self.sender.scoreboard.mark_lost_from(0, &mut scope.service);
            self.receiver.ack_now();
            self.outstanding_ed.iter_mut().for_each(|ed| ed.0.repeat());
        } else if !self.retry.is_over(scope.now()) {
            self.control.repeat();
        }
    }

    fn restart_data_timer(&mut self, scope: &Scope<'_>) {
        self.retry = scope.start_retry();
        self.start_t1(Timer::Retransmission, self.retry, scope);
    }

    fn arm_probe(&mut self, scope: &Scope<'_>) {
        if !self.sender.is_lossy(scope.now())
            || scope.service.link_layer().has_network_connections()
        {
            return;
        }
        // Where DTs can ask for an AK, the last one has asked, so the peer does not delay.
        let ack_delay =
            if self.negotiated.can_request_ack() { 0 } else { self.negotiated.peer_ack_delay() };
        self.sender.arm_probe(ack_delay, self.timers.handle(Timer::Loss), scope.now());
    }

    pub(super) fn on_loss_timeout(&mut self, scope: &mut Scope<'_>) {
        if !self.retry.is_over(scope.now()) {
            self.sender.on_loss_timeout(self.timers.handle(Timer::Loss), &mut scope.service);
        }
    }

    pub(super) fn on_data_timeout(&mut self, scope: &mut Scope<'_>) {
        if let Some(retry) = self.wait_for_network(Timer::Retransmission, self.retry, scope) {
            return self.retry = retry;
        }
        let timer = self.timers.handle(Timer::Retransmission);
        if scope.postpone(timer, self.retry, self.sender.oldest_sent_at(&scope.service)) {
            return;
        }
        match self.on_t1(Timer::Retransmission, self.retry, scope) {
            Expiry::Retransmit => self.retransmit_or_ask(scope),
            Expiry::Wait => {}
            Expiry::GiveUp => self.give_up(Cause::TimedOut, scope),
        }
    }

    /// RFC 905 12.2.3.9 a has a repeated AK confirmed, which shows that the peer is there. Not every
    /// stack does that, so only a tp4x peer is asked.
    fn retransmit_or_ask(&mut self, scope: &mut Scope<'_>) {
        let is_last = self.retry.is_last_try(scope.now(), scope.timeouts.max_rto);
        let attempt = Attempt::new(is_last, self.negotiated.is_peer_tp4x);
        let timer = self.timers.handle(Timer::Loss);
        let asks =
            self.sender.on_retransmission_timeout(attempt, timer, scope.path, &mut scope.service);
        if asks {
            self.receiver.owe_ack(AckState::Eliciting);
        }
        // A connection that may send nothing to a silent peer in this round sends no probe either.
        self.is_probe_due |=
            asks || self.sender.next(None, self.send_limits(scope), &scope.service).is_some();
    }
}
