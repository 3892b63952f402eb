//! What a protocol can ask of the service about opening and closing one connection.

use super::closing::Detail;
use super::state::{ExpeditedSlot, SendMode, ServiceState};
use super::{
    CallOptions, Cause, ConnectionId, ConnectionInfo, Context, ControlSupport, DynHandler, Phase,
    Reason, UserData,
};
use crate::framing::LinkLayer;
use crate::storage::Slot;
use crate::{Counter, Instant};

/// The service, as the protocol sees it from one connection. A state machine reaches the handler,
/// the buffers and the counters only through these methods.
pub(crate) struct Service<'a> {
    pub(super) cx: &'a mut Context,
    pub(super) handler: &'a mut dyn DynHandler,
    pub(super) slot: Slot,
}

/// What an established connection offers its handler.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Capabilities {
    /// The most payload in one segment.
    pub(crate) segment_size: usize,
    pub(crate) packing: bool,
    pub(crate) control: ControlSupport,
    /// The handshake has shown that the peer is a relay. See [`Service::mark_peer_as_relay`].
    pub(crate) is_peer_relay: bool,
    pub(crate) expedited: bool,
    /// Whether the checksum is in use, where a call can choose that.
    pub(crate) checksum: Option<bool>,
    /// The handler cannot send.
    pub(crate) receives_only: bool,
    /// Data may be lost for good. Messages are then delivered only whole, because a part that was
    /// delivered could not be taken back.
    pub(crate) unreliable: bool,
}

/// What the peer is told when this end refuses or ends a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LocalClose<'a> {
    pub(crate) reason: Reason,
    /// Text for people, where no reason code fits.
    pub(crate) detail: &'static [u8],
    pub(crate) user_data: &'a [u8],
}

impl Service<'_> {
    pub(super) fn state(&self) -> &ServiceState {
        &self.cx.table[self.slot]
    }

    pub(super) fn state_mut(&mut self) -> &mut ServiceState {
        &mut self.cx.table[self.slot]
    }

    pub(crate) fn slot(&self) -> Slot {
        self.slot
    }

    pub(super) fn id(&self) -> ConnectionId {
        self.cx.table.id(self.slot)
    }

    /// The time at which this loop iteration began.
    pub(crate) fn now(&self) -> Instant {
        self.cx.now
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.cx.count(counter);
    }

    pub(crate) fn count_many(&mut self, counter: Counter, amount: u32) {
        self.cx.count_many(counter, amount as usize);
    }

    pub(crate) fn count_retransmission(&mut self) {
        self.count(Counter::Retransmissions);
        let count = &mut self.state_mut().path.retransmissions;
        *count = count.saturating_add(1);
    }

    pub(crate) fn count_control_retransmission(&mut self) {
        self.count_retransmission();
        self.count(Counter::ControlRetransmissions);
    }

    /// Counts an expiry of a retransmission timer.
    #[cold]
    pub(crate) fn count_timeout(&mut self) {
        self.count(Counter::Timeouts);
        log::debug!("connection {}: timeout: {}", self.id(), self.cx.stats_in(self.slot));
    }

    /// Counts the refusal of a request that had been left undecided, or accepted.
    pub(crate) fn count_refusal(&mut self, cause: Cause) {
        let (peer, reason) = (self.info().route.address(), self.local_close(cause).reason);
        self.cx.count_refusal(peer, reason);
    }

    pub(crate) fn link_layer(&self) -> &LinkLayer {
        &self.cx.link_layer
    }

    pub(crate) fn info(&self) -> &ConnectionInfo {
        &self.cx.table.cold(self.slot).info
    }

    /// What the handler has decided so far: to accept, to close or to abort.
    pub(crate) fn phase(&self) -> Phase {
        self.state().phase
    }

    /// Whether the connection is over for the handler.
    pub(crate) fn has_ended(&self) -> bool {
        self.phase().cause().is_some()
    }

    /// The user data for this end's request or acceptance.
    pub(crate) fn connect_data(&self) -> &[u8] {
        &self.cx.table.attachments(self.slot).local_data
    }

    /// Records the user data of the peer's acceptance.
    pub(crate) fn set_peer_data(&mut self, user_data: &[u8]) {
        self.cx.table.set_peer_data(self.slot, UserData::truncated(user_data));
    }

    /// What the handler has chosen for this call, apart from the priority.
    pub(crate) fn options(&self) -> Option<&CallOptions> {
        self.cx.table.attachments(self.slot).local_options.as_deref()
    }

    /// Records the options in the peer's acceptance.
    pub(crate) fn set_peer_options(&mut self, stated: &CallOptions) {
        let lower = stated.priority.unwrap_or(u16::MAX).min(self.info().priority);
        self.cx.table.set_priority(self.slot, lower);
        self.cx.table.set_peer_options(self.slot, stated);
    }

    /// Records which variant of the protocol was negotiated, for the handler to ask about.
    pub(crate) fn set_variant(&mut self, variant: u8) {
        self.cx.table.cold_mut(self.slot).variant = Some(variant);
    }

    /// Tells the handler that the connection is established, unless it has ended already.
    pub(crate) fn establish(&mut self, capabilities: Capabilities) {
        if self.has_ended() {
            return;
        }
        let state = self.state_mut();
        state.phase = Phase::Open;
        state.was_open = true;
        // Until the peer has said more.
        state.peer_window = state.peer_window.max(1);
        if capabilities.receives_only {
            state.send_mode = SendMode::ReceiveOnly;
        }
        state.control.support = capabilities.control;
        state.control.is_peer_relay |= capabilities.is_peer_relay;
        state.receive_buffer.in_parts &= !capabilities.unreliable;
        state.send_buffer.open(capabilities.segment_size, capabilities.packing);
        if capabilities.expedited {
            state.expedited_out = ExpeditedSlot::Empty;
            state.expedited_in = ExpeditedSlot::Empty;
        }
        self.cx.table.cold_mut(self.slot).checksum = capabilities.checksum;
        self.count(Counter::ConnectionsOpened);
        log::debug!("connection {}: open", self.id());
        self.handler.connected(self.cx, self.id());
    }

    /// Whether the handler has closed the connection, and all that it sent is acknowledged.
    pub(crate) fn has_drained(&self) -> bool {
        let state = self.state();
        self.is_release_pending()
            && state.send_buffer.is_empty()
            && state.expedited_out != ExpeditedSlot::Occupied
    }

    /// Whether the handler has sent any message.
    pub(crate) fn has_sent(&self) -> bool {
        self.state().send_buffer.progress.messages_queued > 0
    }

    /// Notes that a drained connection waits before its release. Returns whether it has just begun to.
    pub(crate) fn start_lingering(&mut self) -> bool {
        !std::mem::replace(&mut self.state_mut().is_lingering, true)
    }

    /// Ends the connection for the handler, unless it has ended already.
    pub(crate) fn end(&mut self, cause: Cause) {
        self.cx.end(self.slot, cause);
    }

    /// Counts a protocol error by the peer, and ends the connection for it.
    #[cold]
    pub(crate) fn end_for_protocol_error(&mut self) {
        self.count(Counter::ProtocolErrors);
        self.end(Cause::ProtocolError);
    }

    /// Like [`Service::end`], and passes on the user data and the text that the peer ended with.
    pub(crate) fn end_by_peer(&mut self, cause: Cause, user_data: &[u8], detail: &[u8]) {
        if !self.has_ended() {
            self.end(cause);
            self.set_peer_data(user_data);
            if !detail.is_empty() {
                self.cx.table.attachments_mut(self.slot).peer_detail = Detail::new(detail);
            }
        }
    }

    /// What a disconnect by the peer means for the handler. It is a normal close only if no data is
    /// missing: neither the rest of a message, nor a `gap` that the protocol knows of.
    pub(crate) fn peer_close_cause(&self, reason: Reason, gap: bool) -> Cause {
        let is_normal =
            reason == Reason::NORMAL && !gap && !self.state().receive_buffer.is_mid_message();
        if is_normal { Cause::PeerClosed } else { Cause::PeerAborted(reason) }
    }

    /// What it means that the peer's disconnect has crossed this end's close. An abort is not undone
    /// by the close: the peer may have dropped messages that it had acknowledged.
    pub(crate) fn crossed_close_cause(reason: Reason) -> Cause {
        match reason {
            // A peer that has completed the release answers an old duplicate of the CC with the latter.
            Reason::NORMAL | Reason::MISMATCHED_REFERENCES => Cause::Closed,
            _ => Cause::PeerAborted(reason),
        }
    }

    /// What to tell the peer about an end for `cause`. The handler's own reason comes first.
    pub(crate) fn local_close(&self, cause: Cause) -> LocalClose<'_> {
        let table = &self.cx.table;
        LocalClose {
            reason: table.cold(self.slot).local_reason.unwrap_or(cause.reason()),
            detail: cause.detail(),
            user_data: if self.has_ended() {
                &table.attachments(self.slot).local_data
            } else {
                &[]
            },
        }
    }
}
