//! Half-close: ending one direction of a connection.

use super::control::Signals;
use super::state::{SendMode, WriteState};
use super::{Cause, ConnectionId, Context, Phase, SendError};
use crate::storage::Slot;

impl Context {
    /// Whether a connection has [`Context::shutdown`]. That takes a tp4x peer and, in XTP, a unicast
    /// with error control.
    pub fn has_half_close(&self, connection: ConnectionId) -> bool {
        self.known_slot(connection).is_some_and(|slot| self.table[slot].control.is_supported())
    }

    /// Ends the sending direction after all that was sent, like `shutdown(SHUT_WR)`. The peer gets
    /// [`peer_shutdown`](super::Handler::peer_shutdown), and can go on sending. The connection lasts
    /// until one end closes it.
    ///
    /// It fails as `Unsupported` without [half-close](Context::has_half_close), and as `UnfinishedMessage`
    /// after a [`Context::send_part`] whose message has not ended. A second call does nothing.
    #[doc(alias = "half-close", alias = "FIN", alias = "finish")]
    pub fn shutdown(&mut self, connection: ConnectionId) -> Result<(), SendError> {
        let slot = self.open_slot(connection)?;
        let state = &mut self.table[slot];
        if !state.control.is_supported() {
            return Err(SendError::Unsupported);
        } else if state.send_buffer.is_mid_message() {
            return Err(SendError::UnfinishedMessage);
        } else if state.send_mode != SendMode::ShutDown {
            log::debug!("connection {connection}: shutting down its sending direction");
            state.send_mode = SendMode::ShutDown;
            state.write_state = WriteState::Writable;
            self.raise_signal(slot, Signals::SHUTDOWN);
        }
        Ok(())
    }

    /// Whether the handler has shut a connection down, and the peer has yet to acknowledge that.
    pub(crate) fn is_shutdown_in_flight(&self, connection: ConnectionId) -> bool {
        let state = &self.table[connection.slot];
        state.send_mode == SendMode::ShutDown && !state.send_buffer.is_empty()
    }

    /// Closes a connection as soon as its handler does not wait for `writable`.
    pub(super) fn close_when_idle(&mut self, connection: ConnectionId) {
        if let Some(slot) = self.known_slot(connection) {
            self.table[slot].control.closes_when_idle = true;
            self.notify(slot);
        }
    }

    /// The cause that the handler gets for a connection that its protocol ends with `cause`.
    pub(super) fn resolve_cause(&self, slot: Slot, cause: Cause) -> Cause {
        let state = &self.table[slot];
        let control = &state.control;
        let is_closing = state.phase == Phase::Closing;
        let has_peer_shut_down = control.received.contains(Signals::SHUTDOWN);
        let is_local_close = match cause {
            // The answer to a release can be lost, with its sender gone by the retransmission. That
            // is no failure if both directions are known to be complete.
            Cause::TimedOut
            | Cause::Inactive
            | Cause::PeerLost
            | Cause::Network(_)
            | Cause::LinkDisconnected(_) => {
                is_closing
                    && has_peer_shut_down
                    && state.send_buffer.is_empty()
                    && self.is_delivered(slot)
            }
            // A relay closes on request, and for a shutdown that its other connection cannot carry.
            Cause::PeerClosed if control.is_peer_relay => {
                (is_closing && self.is_delivered(slot))
                    || control.received.contains(Signals::TRUNCATED)
            }
            _ => false,
        };
        if is_local_close { Cause::Closed } else { cause }
    }

    /// Whether the final receiver has confirmed every message.
    fn is_delivered(&self, slot: Slot) -> bool {
        let (progress, is_confirmed) = self.get_delivery(slot);
        is_confirmed
            && progress.messages_acknowledged == progress.messages_queued
            && !self.table[slot].send_buffer.is_mid_message()
    }
}
