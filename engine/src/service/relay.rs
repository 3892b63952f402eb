//! End-to-end confirmation across a relay, such as the gateway.
//!
//! A relay cannot hold back its acknowledgements until the final receiver has the data: a slow
//! receiver would then look like a lost path. So it says in its handshake that it is a relay, and
//! reports the final receiver's progress in control segments. Its peer counts only those, and does not
//! release the connection, but asks the relay to.

use super::control::{RelayedProgress, Signals};
use super::{ConnectionId, Context, Phase, Progress, Service};
use crate::storage::Slot;

impl Context {
    /// Makes this worker a relay, whose handler passes messages on to another connection. Call it in
    /// [`start`](super::Handler::start).
    ///
    /// A tp4x peer then counts a message as acknowledged only after [`Context::report_progress`]. Its
    /// close, and that of any class 0 peer, comes as
    /// [`close_requested`](super::Handler::close_requested) and waits for this end to close or abort.
    /// If this end answers the peer's shutdown with a close and not with a shutdown of its own, the
    /// peer takes the reply for truncated.
    pub fn enable_relaying(&mut self) {
        self.is_relay = true;
    }

    /// In a [relay](Context::enable_relaying): tells the peer of `connection` the `progress` of the
    /// connection that its messages are passed on to, and whether that is
    /// [confirmed](Context::is_progress_confirmed). It does nothing for a peer that is not tp4x.
    pub fn report_progress(
        &mut self,
        connection: ConnectionId,
        progress: Progress,
        is_confirmed: bool,
    ) {
        if !self.is_relay || !self.has_half_close(connection) {
            return;
        }
        let Progress { messages_acknowledged: messages, octets_acknowledged: octets, .. } =
            progress;
        let report = RelayedProgress { messages, octets, is_confirmed };
        let slot = connection.slot;
        if self.table.attachments(slot).progress_to_send != report {
            self.table.attachments_mut(slot).progress_to_send = report;
            self.raise_signal(slot, Signals::PROGRESS);
        }
    }

    /// How far the messages have got with the final receiver, and whether it has confirmed that.
    pub(super) fn get_delivery(&self, slot: Slot) -> (Progress, bool) {
        let state = &self.table[slot];
        let progress = state.send_buffer.progress;
        if !state.control.is_peer_relay {
            return (progress, !state.unconfirmed);
        }
        let RelayedProgress { messages, octets, is_confirmed } =
            self.table.attachments(slot).relayed_progress;
        let progress =
            Progress { messages_acknowledged: messages, octets_acknowledged: octets, ..progress };
        (progress, is_confirmed)
    }

    /// Sends the signal, if any, that a close needs when one of the two ends is a relay.
    pub(super) fn signal_close(&mut self, slot: Slot) {
        let state = &self.table[slot];
        if state.phase != Phase::Closing {
            return;
        }
        let control = &state.control;
        let is_shutdown_unanswered = control.received - control.unreported == Signals::SHUTDOWN
            && !control.raised.contains(Signals::SHUTDOWN);
        if self.is_relay && is_shutdown_unanswered {
            self.raise_signal(slot, Signals::TRUNCATED);
        } else if self.leaves_release_to_relay(slot) {
            self.raise_signal(slot, Signals::CLOSE);
        }
    }

    fn leaves_release_to_relay(&self, slot: Slot) -> bool {
        let state = &self.table[slot];
        // A release in the middle of a message is an abort for the peer, and needs no confirmation.
        state.control.is_peer_relay
            && !state.control.received.contains(Signals::CLOSE)
            && !state.control.raised.contains(Signals::TRUNCATED)
            && !state.send_buffer.is_mid_message()
    }
}

impl Service<'_> {
    /// Whether this end must state that it is a relay.
    pub(crate) fn is_relay(&self) -> bool {
        self.cx.is_relay
    }

    /// Records that the peer is a relay. That must be known before its first acknowledgement counts.
    pub(crate) fn mark_peer_as_relay(&mut self) {
        if !std::mem::replace(&mut self.state_mut().control.is_peer_relay, true) {
            self.cx.signal_close(self.slot);
        }
    }

    /// Whether the handler has closed the connection, and this end is to release it once the send
    /// buffer has drained.
    #[inline]
    pub(crate) fn is_release_pending(&self) -> bool {
        let state = self.state();
        state.phase == Phase::Closing
            && state.control.unqueued.is_empty()
            && !self.cx.leaves_release_to_relay(self.slot)
    }

    /// In a relay: tells the handler, once, that the peer wants to close. In a class without
    /// acknowledgements that confirms what this end has sent, if it `has_sent_all`.
    pub(crate) fn accept_close_request(&mut self, has_sent_all: bool) {
        if self.state().control.received.contains(Signals::CLOSE) {
            return;
        }
        if has_sent_all && self.state().send_buffer.is_empty() {
            self.confirm_all();
        }
        self.record_signal(Signals::CLOSE);
    }
}
