//! The states of a class 4 connection, and the only code that changes them.
//!
//! ```text
//! connect --> CrSent ---------CC---------> Open --close, abort, fault--> DrSent
//!                                          ^  |                            | DC, DR or timeout
//! CR --> Indicated --accept--> CcSent --AK-+  +-------------DR-------> Released
//! ```

use super::retained::Retained;
use super::{Connection, Timer};
use crate::Reason;
use crate::iso::scope::Scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Like TCP's SYN-SENT.
    CrSent,
    /// A CR has come, and the handler has not answered yet.
    Indicated,
    /// Like TCP's SYN-RECEIVED.
    CcSent,
    Open,
    DrSent(Reason),
    /// The connection is over. `peer_knows` is false if the peer may still have it open.
    Released {
        peer_knows: bool,
    },
}

impl Connection {
    /// Changes the state, and does what entering the new state requires.
    pub(super) fn enter(&mut self, next: State, scope: &mut Scope<'_>) {
        let now = scope.now();
        let previous = std::mem::replace(&mut self.state, next);
        match (previous, next) {
            (State::Indicated, State::CcSent) => {}
            (State::CrSent | State::CcSent, State::Open) => {
                self.control.sample_rtt(&mut self.sender, now);
                self.timers.stop(Timer::Retransmission);
                self.start_keep_alive(scope);
                self.restart_inactivity_timer(scope);
            }
            (State::CrSent | State::CcSent | State::Open, State::DrSent(_)) => {
                self.control = Retained::Unsent;
                self.retry = Self::start_control_retry(&self.negotiated, scope);
                self.timers.stop_all();
                self.receiver.discard(&mut scope.service);
                // From now on a repeated ED is ignored, so its EA goes ahead of each DR.
                self.expedited.repeat_ea();
            }
            (_, State::Released { .. }) => {
                self.timers.stop_all();
                self.receiver.discard(&mut scope.service);
            }
            _ => debug_assert!(false, "class 4 has no transition from {previous:?} to {next:?}"),
        }
    }
}
