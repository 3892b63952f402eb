//! The states of an XTP connection, and the only code that changes them.
//!
//! ```text
//! connect --> Connecting ---TCNTL, or the group is complete------> Open --close, abort--> Releasing
//!                                                                 ^ ^  |                     | END
//! FIRST --> Indicated --accept------------------------------------+ |  +--close, DIAG--> Released
//!               +-------accept a multicast--> Joining --JCNTL-------+
//! ```

use super::{Connection, Role, Timer};
use crate::Instant;
use crate::xtp::shared::Scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The FIRST is repeated until it is answered, and no other data is sent.
    Connecting(FirstTimes),
    /// A FIRST has come, and the handler has not answered yet.
    Indicated,
    /// A multicast receiver asks to be admitted.
    Joining,
    Open,
    /// The handler has closed the connection, or it has ended. The peer is told until it answers.
    Releasing {
        is_refusal: bool,
    },
    Released,
}

/// When the first copy of the FIRST was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct FirstTimes {
    pub(super) sent_at: Option<Instant>,
    /// That time on the responder's clock, or a little earlier, once the responder has asked.
    pub(super) sent_after: Option<Instant>,
}

impl Connection {
    /// Ends the connection without a packet to the peer.
    pub(in crate::xtp) fn enter_released(&mut self, scope: &mut Scope<'_>) {
        self.enter(State::Released, scope);
    }

    /// Changes the state, and does what entering the new state requires.
    pub(super) fn enter(&mut self, next: State, scope: &mut Scope<'_>) {
        let previous = std::mem::replace(&mut self.state, next);
        match (previous, next) {
            (State::Connecting(_), State::Open)
                if matches!(self.role, Role::MulticastSender(_)) =>
            {
                self.reset_handshake(false);
                self.restart_keep_alive(scope);
            }
            // The FIRST is no longer due, but a window update may have been waiting for this state.
            (State::Connecting(_), State::Open) => {
                self.handshake.is_due = self.receive_state.reopening.is_some()
            }
            (State::Indicated, State::Open) => self.on_peer_heard(scope),
            (State::Indicated, State::Joining) => {
                self.timers.stop(Timer::Inactivity);
                self.reset_handshake(true);
            }
            (State::Joining, State::Open) => {
                self.reset_handshake(false);
                self.on_peer_heard(scope);
            }
            (
                State::Connecting(_) | State::Indicated | State::Joining | State::Open,
                State::Releasing { .. },
            )
            | (_, State::Released) => {
                self.timers.stop_all();
                self.receiver.discard(&mut scope.service);
                self.reset_handshake(next != State::Released);
            }
            _ => debug_assert!(false, "XTP has no transition from {previous:?} to {next:?}"),
        }
    }
}
