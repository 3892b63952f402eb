//! Receiving DTs (RFC 905 12.2.3.5), and sending the AKs that answer them (12.2.3.8).

use super::{Connection, Timer};
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::credit;
use crate::iso::scope::Scope;
use crate::iso::wire::{Ak, Blocks, Body, Dt, Invalid, Number, RawTpdu, TpduResult, WindowUpdate};
use crate::mutation::mutate;
use crate::transport::recovery::AckState;
use crate::{Counter, Instant};

/// The most transmissions of an AK that reopens the window. Its back-off reaches the keep-alive
/// interval long before that many.
const MAX_REOPENING_TRIES: u8 = 32;
/// Room for 24 SACK blocks, which keeps the header within its limit of 254 octets.
const SACK_SPACE: usize = 192;
/// The longest AK without its SACK blocks.
const MAX_AK_LEN: usize = 34;

impl Connection {
    #[inline(always)]
    pub(super) fn check_dt(&self, dt: &Dt<'_>, raw: &RawTpdu<'_>) -> TpduResult {
        if raw.len() > self.negotiated.size.into() {
            Err(Invalid::Length)
        } else if !self.negotiated.allows_content(dt.content) {
            Err(Invalid::Type)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    pub(super) fn on_dt(&mut self, dt: &Dt<'_>, scope: &mut Scope<'_>) {
        let format = self.negotiated.format;
        let offset = format.distance(credit::expected(&self.receiver), dt.number);
        let is_old = offset > format.mask() / 2;
        mutate!(NoDuplicateCheck, offset => if is_old { 0 } else { offset });
        if offset >= self.receiver.window.open() {
            self.receiver.reject(is_old, &mut scope.service);
            if is_old && dt.is_retransmission {
                let behind = format.distance(dt.number, credit::expected(&self.receiver));
                self.on_retransmitted_dt(self.receiver.next().saturating_sub(behind.into()), false);
            }
            return;
        }
        self.last_dt_at = Some(scope.now()).into();
        self.reopening_tries = None;
        // NIST 5.1.2.1 m: AKs are delayed only for a peer that can ask for an immediate one.
        let may_delay = self.negotiated.can_request_ack()
            && !dt.request_acknowledgement
            && scope.timeouts.ack_delay > 0;
        self.receiver.owe_ack(if may_delay { AckState::Delayed } else { AckState::Immediate });
        let number = self.receiver.next() + u64::from(offset);
        let is_new = self.receiver.receive(number, dt.content, dt.data, &mut scope.service);
        if dt.is_retransmission {
            scope.service.count_many(Counter::RepairsReceived, is_new.into());
            self.on_retransmitted_dt(number, is_new);
        }
    }

    fn on_retransmitted_dt(&mut self, number: u64, is_new: bool) {
        if self.negotiated.has_extensions {
            self.receiver.on_retransmission(number, is_new);
        }
    }

    /// Sends an AK if one is due. A delayed AK is due if it can go `with_dt`. The frame stays open
    /// for that DT, or for the AKs of other connections.
    pub(super) fn transmit_ak(
        &mut self,
        with_dt: bool,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let timer = self.timers.handle(Timer::Acknowledgement);
        let deadline = scope.after(scope.timeouts.ack_delay);
        let is_due = self.peer_window.confirmation_due
            || self.receiver.poll_ack(with_dt, timer, deadline, &scope.service);
        if is_due { self.send_ak(scope, sink) } else { Ok(()) }
    }

    fn send_ak(&mut self, scope: &mut Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let window = self.renew_credit(scope);
        if self.negotiated.has_sack() && self.receiver.buffered() > 0 {
            let mut space = [0; SACK_SPACE];
            let space =
                &mut space[..SACK_SPACE.min(usize::from(self.negotiated.size) - MAX_AK_LEN)];
            let runs = self.receiver.sack_blocks(&scope.service);
            let runs = runs.map(|run| (Number(run.start as u32), Number((run.end - 1) as u32)));
            let blocks = Blocks::encode(self.negotiated.format, runs, space);
            self.send_window(window, blocks, scope, sink)?;
        } else {
            self.send_window(window, Blocks::default(), scope, sink)?;
        }
        self.receiver.on_ack_sent();
        self.timers.stop(Timer::Acknowledgement);
        self.restart_window_timer(scope);
        Ok(())
    }

    #[inline(always)]
    fn renew_credit(&mut self, scope: &mut Scope<'_>) -> WindowUpdate {
        let is_quiet =
            self.last_dt_at.get().is_none_or(|at| scope.now().since(at) >= self.keep_alive / 2);
        // With messages still held, a smaller window could leave no credit at all.
        let is_idle = is_quiet && self.receiver.buffered() == 0 && !scope.service.holds_messages();
        let was_closed = self.credit.stated().credit == 0;
        let format = self.negotiated.format;
        let window = self.credit.renew(&mut self.receiver, format, is_idle, &mut scope.service);
        // The window has changed, so the AK stays due if the link is full just now.
        self.receiver.ack_now();
        mutate!(NoWindowRetransmission, return window);
        // RFC 905 12.2.3.8.3: if the AK that opens a closed window is lost, no DT will come to cause
        // another. So it is repeated until the peer confirms it.
        if was_closed && window.credit > 0 {
            self.reopening_tries = Some(1);
            self.receiver.owe_ack(AckState::Eliciting);
        }
        window
    }

    #[inline(always)]
    fn send_window(
        &mut self,
        window: WindowUpdate,
        blocks: Blocks<'_>,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let mut ak = Ak {
            window,
            confirmation: self.peer_window.confirmation(),
            has_misprinted_code: self.peer_window.has_misprinted_code,
            blocks,
            duplicates: self.receiver.duplicate_report(),
        };
        if ak.confirmation.is_some() && self.receiver.ack() == AckState::Eliciting {
            // The peer confirms only an AK that carries no confirmation itself, so two AKs are sent.
            self.encoder().send_alone(Body::Ak(ak), sink)?;
            scope.service.count(Counter::AcknowledgementsSent);
            self.peer_window.confirmation_due = false;
            ak = Ak { blocks, ..Ak::new(window) };
        }
        self.encoder().send(Body::Ak(ak), sink)?;
        scope.service.count(Counter::AcknowledgementsSent);
        self.peer_window.confirmation_due = false;
        Ok(())
    }

    /// RFC 905 12.2.3.8.3 a: the peer confirms a window. If that is the one which reopened, the AK
    /// need not be repeated any more.
    pub(super) fn on_confirmation(&mut self, confirmed: WindowUpdate, scope: &Scope<'_>) {
        let stated = self.credit.stated();
        let is_latest = self.negotiated.format.distance(stated.lower, confirmed.lower) == 0
            && stated.subsequence == confirmed.subsequence;
        if is_latest && confirmed.credit > 0 && self.reopening_tries.take().is_some() {
            self.restart_window_timer(scope);
        }
    }

    pub(super) fn start_keep_alive(&mut self, scope: &Scope<'_>) {
        let peer_inactivity = scope.timeouts.peer_inactivity(self.negotiated.peer_inactivity());
        // Neither end may send after the other has taken it for dead, and has let its reference thaw.
        // Another stack may space its keep-alives by our time alone, so that one holds for it.
        if self.negotiated.is_peer_tp4x {
            self.inactivity = self.inactivity.min(peer_inactivity);
        }
        self.keep_alive = scope.timeouts.keep_alive(peer_inactivity);
        self.restart_window_timer(scope);
    }

    #[inline(always)]
    fn restart_window_timer(&mut self, scope: &Scope<'_>) {
        let now = scope.now();
        // Rounding down makes the keep-alives of many connections coincide, and share frames.
        let grain = (self.keep_alive / 128).next_power_of_two();
        let mut deadline =
            Instant::from_nanos(now.after(self.keep_alive).as_nanos() & !(grain - 1));
        if let Some(tries) = self.reopening_tries {
            deadline = deadline.min(now.after(self.t1(scope).saturating_mul(1 << tries)));
        }
        self.timers.set(Timer::Window, deadline);
    }

    /// The window timer has expired, so an AK is sent (RFC 905 12.2.3.8.1; NIST 5.1.2.4 b).
    pub(super) fn restate_window(&mut self) {
        self.is_probe_due = true;
        self.receiver.owe_ack(AckState::Eliciting);
        let tries = self.reopening_tries.map(|tries| tries + 1);
        self.reopening_tries = tries.filter(|&tries| tries < MAX_REOPENING_TRIES);
    }
}
