//! Requests for status, and the synchronizing handshake (the comparison, 5.2.2).
//!
//! Every control packet, and every packet with a request, has a new `sync` value, which the answer
//! echoes. The echo tells the sender which packets the receiver could have had when it answered. It
//! also gives an RTT sample even when data is retransmitted. When no answer comes, the request is
//! repeated, and not the data.

use super::{Connection, State, Timer};
use crate::config::Estimator;
use crate::time::Nanos;
use crate::transport::{Expiry, RetryTimer};
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Options, Serial};
use crate::{Cause, Instant};

#[derive(Clone, Copy, Debug)]
struct StatusRequest {
    sync: Serial,
    /// The number of the last transmission of data before the request.
    last_transmission: u64,
    sent_at: Instant,
}

/// The first and the last of the requests that wait for an answer.
#[derive(Clone, Copy, Debug)]
struct Unanswered {
    oldest: StatusRequest,
    latest: StatusRequest,
    /// The time R. Any answer restarts it.
    retry: RetryTimer,
}

#[derive(Debug, Default)]
pub(super) struct Handshake {
    /// The last value that was sent.
    pub(super) sync: Serial,
    /// The latest value that was echoed.
    pub(super) echoed: Serial,
    unanswered: Option<Unanswered>,
    /// A request is to be sent, in whichever packet the state calls for.
    pub(super) is_due: bool,
    /// A keep-alive is to be sent. It is a request too, but is not repeated if it is lost.
    pub(super) keep_alive_due: bool,
}

impl Handshake {
    pub(super) fn is_idle(&self) -> bool {
        self.unanswered.is_none() && !self.is_due
    }

    /// The latest of the two known requests that `echo` answers.
    fn answered_by(&self, echo: Serial) -> Option<StatusRequest> {
        let Unanswered { oldest, latest, .. } = self.unanswered?;
        [latest, oldest].into_iter().find(|request| !request.sync.is_after(echo))
    }

    /// The transmissions up to this number were sent before the request that `echo` answers. So the
    /// status with that echo covers them.
    pub(super) fn covered_by(&self, echo: Serial) -> u64 {
        self.answered_by(echo).map_or(0, |request| request.last_transmission)
    }
}

impl Connection {
    /// Notes that the packet just sent has asked for status.
    pub(super) fn on_request_sent(&mut self, scope: &Scope<'_>) {
        let last_transmission = self.sender.scoreboard.transmissions();
        let latest =
            StatusRequest { sync: self.handshake.sync, last_transmission, sent_at: scope.now() };
        match &mut self.handshake.unanswered {
            Some(unanswered) => unanswered.latest = latest,
            None => self.await_answer(latest, latest, scope),
        }
        self.handshake.is_due = false;
        self.sender.on_ack_requested();
        self.timers.stop(Timer::Query);
        if !self.timers.is_running(Timer::Wait) {
            self.start_wait_timer(scope);
        }
    }

    /// Starts the time R and the counts of probes and timeouts anew, for these requests.
    fn await_answer(&mut self, oldest: StatusRequest, latest: StatusRequest, scope: &Scope<'_>) {
        let retry = scope.start_retry();
        self.handshake.unanswered = Some(Unanswered { oldest, latest, retry });
        self.sender.reset_backoff();
    }

    /// Forgets all requests, as a change of state does. A new one may be due at once.
    pub(super) fn reset_handshake(&mut self, is_due: bool) {
        self.handshake.unanswered = None;
        self.handshake.is_due = is_due;
        self.timers.stop(Timer::Wait);
    }

    pub(super) fn on_echo(&mut self, echo: Serial, scope: &mut Scope<'_>) {
        let handshake = &mut self.handshake;
        if !echo.is_after(handshake.echoed) || echo.is_after(handshake.sync) {
            return;
        }
        handshake.echoed = echo;
        let Some(Unanswered { oldest, latest, .. }) = handshake.unanswered else { return };
        let answered = handshake.answered_by(echo);
        if let Some(request) = answered.filter(|request| request.sync == echo) {
            self.sender.rtt.sample(scope.now().since(request.sent_at));
            self.sender.publish(&mut scope.service);
        }
        if latest.sync.is_after(echo) {
            self.await_answer(if answered.is_some() { latest } else { oldest }, latest, scope);
            self.start_wait_timer(scope);
        } else {
            handshake.unanswered = None;
            self.timers.stop(Timer::Wait);
        }
    }

    /// How long an answer may take, with the back-off so far.
    pub(super) fn rto(&self, scope: &Scope<'_>) -> Nanos {
        let ceiling = scope.timeouts.max_rto;
        self.sender.rtt.rto(Estimator::MeanAndDeviation, self.answer_delay(scope), ceiling)
    }

    /// The longest that a receiver delays its answer. Only a multicast receiver delays at all.
    fn answer_delay(&self, scope: &Scope<'_>) -> Nanos {
        if self.negotiated.has(Options::MULTI) { scope.shared.settings.slot_time } else { 0 }
    }

    /// Starts WTIMER. On a lossy path, its first expiries are tail-loss probes.
    fn start_wait_timer(&mut self, scope: &Scope<'_>) {
        let Some(Unanswered { retry, .. }) = self.handshake.unanswered else { return };
        let now = scope.now();
        let wait = match self.sender.probe_timeout(now) {
            // An invitation is repeated for the receivers that missed it, whoever has answered.
            _ if self.is_inviting() => {
                scope.shared.settings.join_time.max(now.since(retry.started_at())) / 8
            }
            Some(timeout) => self.rto(scope).min(timeout + self.answer_delay(scope)),
            None => self.rto(scope),
        };
        self.timers.set(Timer::Wait, retry.deadline(now, wait));
    }

    pub(super) fn on_wait_timeout(&mut self, scope: &mut Scope<'_>) {
        let Some(Unanswered { retry, latest, .. }) = self.handshake.unanswered else { return };
        let sent_at = (!self.sender.is_lossy(scope.now())).then_some(latest.sent_at);
        if scope.postpone(self.timers.handle(Timer::Wait), retry, sent_at) {
            return;
        }
        let timer = self.timers.handle(Timer::Wait);
        match (retry.on_expiry(timer, scope.now(), scope.timeouts.last_answer), self.state) {
            (Expiry::Retransmit, _) => self.repeat_request(retry, scope),
            (Expiry::Wait, _) => {}
            (Expiry::GiveUp, State::Open) if self.is_multicast_sender() => {
                self.drop_silent_members(scope)
            }
            (Expiry::GiveUp, State::Open | State::Releasing { .. }) => {
                self.give_up(Cause::TimedOut, scope)
            }
            (Expiry::GiveUp, _) => self.give_up(Cause::NoAnswer, scope),
        }
    }

    fn repeat_request(&mut self, retry: RetryTimer, scope: &mut Scope<'_>) {
        let mut may_send = true;
        if self.sender.probe_timeout(scope.now()).is_some() {
            self.sender.record_probe();
        } else if !self.is_inviting() {
            self.sender.back_off(&mut scope.service);
            let now = scope.now();
            may_send = self.sender.record_timeout(scope.path, now)
                || retry.is_last_try(now, scope.timeouts.max_rto)
                || self.is_multicast_sender();
        }
        self.handshake.is_due |= may_send;
        self.start_wait_timer(scope);
    }
}
