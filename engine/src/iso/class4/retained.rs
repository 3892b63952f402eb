//! Retransmission on time-out (RFC 905 12.2.1.2 j): the timer T1, which is class 4's RTO.

use super::{Connection, State, Timer};
use crate::Instant;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::scope::Scope;
use crate::service::Service;
use crate::time::Nanos;
use crate::transport::recovery::Sender;
use crate::transport::{Expiry, RetryTimer};

/// The state of a CR, a CC, a DR or an ED, which is retained until it is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Retained {
    Unsent,
    SentOnce(Instant),
    DueAgain,
    SentAgain,
}

impl Retained {
    pub(super) fn is_due(self) -> bool {
        matches!(self, Self::Unsent | Self::DueAgain)
    }

    /// Has the TPDU sent again.
    pub(super) fn repeat(&mut self) {
        if *self != Self::Unsent {
            *self = Self::DueAgain;
        }
    }

    pub(super) fn on_sent(&mut self, service: &mut Service<'_>) {
        if *self == Self::Unsent {
            *self = Self::SentOnce(service.now());
        } else {
            *self = Self::SentAgain;
            service.count_control_retransmission();
        }
    }

    /// Takes an RTT sample from an answer that has come `now`, unless the TPDU was retransmitted.
    pub(super) fn sample_rtt(self, sender: &mut Sender, now: Instant) {
        if let Self::SentOnce(at) = self {
            sender.rtt.sample(now.since(at));
        }
    }
}

impl Connection {
    /// AR, as far as it counts. A peer that claims a longer delay than the ceiling of T1 would get no
    /// retransmission within R, and could keep its state here for a minute.
    fn peer_ack_delay(&self, scope: &Scope<'_>) -> Nanos {
        self.negotiated.peer_ack_delay().min(scope.timeouts.max_rto)
    }

    pub(super) fn t1(&self, scope: &Scope<'_>) -> Nanos {
        let estimator = scope.shared.options.estimator;
        self.sender.rtt.rto(estimator, self.peer_ack_delay(scope), scope.timeouts.max_rto)
    }

    /// The time R for a CC or a DR. It is the shorter of the two ends', because after its own the peer
    /// may give the reference that they are sent to to another connection.
    pub(super) fn start_control_retry(negotiated: &Negotiated, scope: &Scope<'_>) -> RetryTimer {
        let ours = scope.timeouts.retry;
        RetryTimer::start(scope.now(), negotiated.peer_retry().map_or(ours, |peer| peer.min(ours)))
    }

    /// On network connections a TPDU is lost only when one of them fails, and it can wait for seconds
    /// behind other data. So while the peer is heard, T1 and R stand still, for up to TS2.
    ///
    /// If that is so, this sets the `timer` that has expired again, and returns the longer `retry`.
    pub(super) fn wait_for_network(
        &mut self,
        timer: Timer,
        mut retry: RetryTimer,
        scope: &Scope<'_>,
    ) -> Option<RetryTimer> {
        if !scope.service.link_layer().has_network_connections()
            || scope.now() >= retry.started_at() + scope.shared.tcp.release
        {
            return None;
        }
        let silent_since = scope.path.heard_at().max(retry.started_at());
        let until = silent_since.after(scope.timeouts.max_rto);
        retry.extend(silent_since.after(scope.timeouts.retry));
        retry.postpone(self.timers.handle(timer), until, scope.now()).then_some(retry)
    }

    /// Sets `timer` to T1, for a TPDU that is retransmitted until `retry` is over.
    pub(super) fn start_t1(&mut self, timer: Timer, retry: RetryTimer, scope: &Scope<'_>) {
        self.timers.set(timer, retry.deadline(scope.now(), self.t1(scope)));
    }

    /// Decides what an expiry of T1 calls for, and sets `timer` again unless that is to give up.
    pub(super) fn on_t1(
        &mut self,
        timer: Timer,
        retry: RetryTimer,
        scope: &mut Scope<'_>,
    ) -> Expiry {
        // Only the answer to data may be delayed.
        let ack_delay = if self.state == State::Open { self.peer_ack_delay(scope) } else { 0 };
        let last_answer = scope.timeouts.last_answer + ack_delay;
        let expiry = retry.on_expiry(self.timers.handle(timer), scope.now(), last_answer);
        if expiry == Expiry::Retransmit {
            self.sender.back_off(&mut scope.service);
            self.start_t1(timer, retry, scope);
        }
        expiry
    }
}
