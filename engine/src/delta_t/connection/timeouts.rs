//! What a connection does when its peer is silent: it retransmits, sends keep-alives, and gives up.

use super::{Connection, State, Timer};
use crate::Cause;
use crate::config::Estimator;
use crate::delta_t::shared::Scope;
use crate::time::Nanos;
use crate::transport::recovery::Attempt;
use crate::transport::{Expiry, StateMachine};

/// The keep-alives that a silent peer is sent, in the second half of the inactivity time.
const KEEP_ALIVES: u64 = 8;

impl Connection {
    pub(super) fn rto(&self, scope: &Scope<'_>) -> Nanos {
        let timeouts = scope.timeouts;
        self.sender.rtt.rto(Estimator::MeanAndDeviation, timeouts.max_ack_delay, timeouts.max_rto)
    }

    /// Starts the time R and the retransmission timer anew.
    pub(super) fn restart_retry(&mut self, scope: &Scope<'_>) {
        self.retry = scope.start_retry();
        self.start_retransmission_timer(scope);
    }

    fn start_retransmission_timer(&mut self, scope: &Scope<'_>) {
        self.timers.set(Timer::Retransmission, self.retry.deadline(scope.now(), self.rto(scope)));
    }

    pub(super) fn on_retransmission_timeout(&mut self, scope: &mut Scope<'_>) {
        if self.is_half_open() {
            // The handler has not answered the request in time.
            return scope.service.end(Cause::NoAnswer);
        }
        let mut timer = self.timers.handle(Timer::Retransmission);
        if scope.postpone(timer.reborrow(), self.retry, self.sender.oldest_sent_at(&scope.service))
        {
            return;
        }
        match self.retry.on_expiry(timer, scope.now(), scope.timeouts.last_answer) {
            Expiry::Retransmit => self.retransmit(scope),
            Expiry::Wait => {}
            Expiry::GiveUp if self.last_heard.is_some() => self.give_up(Cause::TimedOut, scope),
            Expiry::GiveUp => self.give_up(Cause::NoAnswer, scope),
        }
    }

    /// Has whatever went unanswered sent again: the oldest data, or else a packet without data.
    fn retransmit(&mut self, scope: &mut Scope<'_>) {
        self.sender.back_off(&mut scope.service);
        self.start_retransmission_timer(scope);
        if self.can_retransmit() {
            let is_last = self.retry.is_last_try(scope.now(), scope.timeouts.max_rto);
            // Until the peer has been heard, the request carries the opening too.
            let attempt = Attempt::new(is_last, true);
            let timer = self.timers.handle(Timer::Loss);
            if self.sender.on_retransmission_timeout(attempt, timer, scope.path, &mut scope.service)
            {
                self.request_answer();
            }
            return;
        }
        self.send_record.control_due = true;
        if self.first_sent.is_some() {
            scope.service.count_control_retransmission();
        }
    }

    pub(super) fn on_loss_timeout(&mut self, scope: &mut Scope<'_>) {
        if self.can_retransmit() {
            self.sender.on_loss_timeout(self.timers.handle(Timer::Loss), &mut scope.service);
        }
    }

    /// In the paper an interface record has no timer. Ours sends keep-alives to a silent peer, so
    /// that no record is kept for ever. Returns whether one is to be sent now.
    pub(super) fn on_keep_alive_timeout(&mut self, scope: &mut Scope<'_>) -> bool {
        let Some(last_heard) = self.last_heard else { return false };
        let now = scope.now();
        let half = self.inactivity / 2;
        let first_keep_alive = last_heard.after(half);
        let give_up_at = last_heard.after(self.inactivity);
        if now >= give_up_at {
            self.give_up(Cause::Inactive, scope);
            return false;
        }
        let is_due = now >= first_keep_alive && matches!(self.state, State::Open);
        if is_due {
            self.request_answer();
        }
        let next = now.after(half / KEEP_ALIVES + 1).max(first_keep_alive);
        self.timers.set(Timer::KeepAlive, next.min(give_up_at));
        is_due
    }
}
