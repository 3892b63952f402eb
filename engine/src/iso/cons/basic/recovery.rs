//! Reassignment after failure (RFC 905 6.12), resynchronization (6.14) and error release (6.8).

use std::io::ErrorKind;

use super::{Connection, NetworkRelease, State, Timer};
use crate::config::Class;
use crate::iso::cons::reading::NetworkFailure;
use crate::iso::scope::Scope;
use crate::time::{Nanos, SECOND, nanos};
use crate::{Cause, Reason};

/// TWR where the CR states no TTR, and the most that TWR can be (RFC 905 6.12.4).
const MAX_WAIT: Nanos = 120 * SECOND;

/// How far resynchronization has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Resynchronization {
    Complete,
    /// Nothing is sent. An initiator has no network connection, or a responder must first hear from
    /// its initiator.
    Suspended,
    /// Unacknowledged TPDUs other than DTs are to be sent again, followed by an RJ.
    RjDue,
    /// DTs wait for the peer's RJ, which says where to go on from.
    AwaitingRj,
}

#[derive(Debug)]
pub(super) struct Recovery {
    step: Resynchronization,
    /// TTR for an initiator and TWR for a responder. `None` in a class that cannot recover.
    timeout: Option<Nanos>,
    /// The failure that the connection is recovering from. [`Timer::Recovery`] runs meanwhile.
    failure: Option<ErrorKind>,
}

impl Recovery {
    pub(super) fn initiator(scope: &Scope<'_>) -> Self {
        let tcp = &scope.shared.tcp;
        // RFC 905 6.5.4 h: until the CC, the initiator follows its preferred class.
        let can_recover = !matches!(tcp.class, Class::Zero | Class::Two);
        Self {
            step: Resynchronization::Suspended,
            timeout: can_recover.then_some(nanos(tcp.reassignment)),
            failure: None,
        }
    }

    pub(super) fn responder(class: Class, stated_seconds: Option<u16>, scope: &Scope<'_>) -> Self {
        // The responder waits longer than the initiator tries, by the time that a disconnect and a
        // first TPDU can take to arrive.
        let stated = stated_seconds
            .map(|seconds| Nanos::from(seconds) * SECOND + scope.timeouts.last_answer);
        let timeout = stated.unwrap_or(MAX_WAIT).min(MAX_WAIT);
        Self {
            step: Resynchronization::Complete,
            timeout: class.resynchronizes().then_some(timeout),
            failure: None,
        }
    }

    /// The CC has come.
    pub(super) fn on_class_selected(&mut self, class: Class) {
        self.timeout = self.timeout.filter(|_| class.resynchronizes());
        self.step = Resynchronization::Complete;
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn may_send(&self) -> bool {
        self.step != Resynchronization::Suspended
    }

    pub(super) fn may_send_dts(&self) -> bool {
        self.step == Resynchronization::Complete
    }

    pub(super) fn is_rj_due(&self) -> bool {
        self.step == Resynchronization::RjDue
    }

    /// The RJ has been sent. The peer's RJ may have come already, as the first TPDU of the recovery.
    pub(super) fn on_rj_sent(&mut self) {
        self.step = if self.is_under_way() {
            Resynchronization::AwaitingRj
        } else {
            Resynchronization::Complete
        };
    }
}

impl Connection {
    pub(in crate::iso::cons) fn on_network_failure(
        &mut self,
        failure: NetworkFailure,
        scope: &mut Scope<'_>,
    ) {
        self.follow_handler(scope);
        let (kind, is_orderly) = match failure {
            NetworkFailure::Broken(kind) => (kind, false),
            NetworkFailure::Reset => (ErrorKind::ConnectionReset, false),
            NetworkFailure::Finished | NetworkFailure::FinishedEarly => {
                (ErrorKind::ConnectionAborted, true)
            }
        };
        // If the first attempt finds nobody, or nobody who speaks the protocol, another will too.
        let is_transient = matches!(
            kind,
            ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe
                | ErrorKind::UnexpectedEof
        );
        let is_worth_retrying =
            is_transient || !self.is_connecting() || self.recovery.is_under_way();
        match (self.state, self.recovery.timeout) {
            (State::Released(_), _) => {}
            (State::Open | State::Finishing, _) if self.class() == Class::Zero && is_orderly => {
                self.on_implicit_release(failure == NetworkFailure::Finished, scope);
            }
            (_, Some(timeout)) if is_worth_retrying => {
                if !self.recovery.is_under_way() {
                    self.recovery.failure = Some(kind);
                    self.timers.set(Timer::Recovery, scope.after(timeout));
                }
                self.recovery.step = Resynchronization::Suspended;
                // The ED is sent again. The peer's RJ will say which DTs must be.
                self.ed_was_sent = false;
                if self.is_initiator && failure == NetworkFailure::Reset {
                    self.resume();
                }
            }
            _ => self.release(Cause::Network(kind), NetworkRelease::Abort, scope),
        }
    }

    /// RFC 905 6.7.4: in class 0, the end of the network connection ends the transport connection.
    /// `all_left` says that nothing which this end wrote was still waiting to be sent.
    fn on_implicit_release(&mut self, all_left: bool, scope: &mut Scope<'_>) {
        if all_left {
            self.transfer.confirm_all(&mut scope.service);
        }
        let cause = match self.state {
            State::Finishing if all_left => Cause::Closed,
            _ => scope.service.peer_close_cause(Reason::NORMAL, false),
        };
        self.release(cause, NetworkRelease::Finish, scope);
    }

    /// Starts to send again, on a new network connection or after a reset (RFC 905 6.14.4.1 and
    /// 6.14.4.2).
    pub(in crate::iso::cons) fn resume(&mut self) {
        if self.recovery.may_send() {
            return;
        }
        self.control_due = true;
        self.recovery.step = if self.state == State::Open {
            Resynchronization::RjDue
        } else {
            Resynchronization::Complete
        };
        if self.is_half_open() {
            self.end_recovery();
        }
    }

    /// A reset with this connection's token has come. After a DR it is ignored, because the peer may
    /// have completed the release before the network connection failed.
    pub(in crate::iso::cons) fn on_reset(&mut self, scope: &mut Scope<'_>) {
        if self.state == State::Open {
            self.release(Cause::PeerLost, NetworkRelease::ByOwner, scope);
        }
    }

    pub(super) fn on_rj_received(&mut self) {
        self.end_recovery();
        if self.recovery.step == Resynchronization::AwaitingRj {
            self.recovery.step = Resynchronization::Complete;
        }
    }

    pub(super) fn end_recovery(&mut self) {
        self.recovery.failure = None;
        self.timers.stop(Timer::Recovery);
    }

    pub(super) fn on_recovery_timeout(&mut self, scope: &mut Scope<'_>) {
        if let Some(kind) = self.recovery.failure {
            self.give_up(Cause::Network(kind), scope);
        }
    }

    /// How long the reference stays frozen after release (RFC 905 6.18.2): for as long as the peer
    /// might try to resynchronize with it.
    pub(in crate::iso::cons) fn freeze_time(&self, scope: &Scope<'_>) -> Nanos {
        let Some(timeout) = self.recovery.timeout else { return 0 };
        // A peer that was not told of the release starts to try only when TCP reports the failure.
        let was_aborted = self.released() == Some(NetworkRelease::Abort);
        timeout
            + scope.timeouts.last_answer
            + if was_aborted { nanos(scope.shared.tcp.release) } else { 0 }
    }
}
