//! What a protocol can ask of the service about one connection's data.

use super::receive_buffer::ReadState;
use super::state::{ExpeditedSlot, ServiceState, WindowState, WriteState};
use super::{Content, SegmentPool, Service, Signals, Transmission};
use crate::Counter;
use crate::storage::{Buffer, BufferId};

/// The send buffer. It holds the segments that were sent, followed by those that were not.
impl Service<'_> {
    /// The oldest segment that is not acknowledged, sent or not.
    pub(crate) fn oldest_segment(&self) -> Option<BufferId> {
        self.state().send_buffer.head()
    }

    /// The first segment that was never sent.
    pub(crate) fn first_unsent(&self) -> Option<BufferId> {
        self.state().send_buffer.unsent()
    }

    pub(crate) fn segment_after(&self, segment: BufferId) -> Option<BufferId> {
        self.cx.pool.next(segment)
    }

    pub(crate) fn payload(&self, segment: BufferId) -> (Content, &[u8]) {
        (self.cx.pool[segment].content, self.cx.pool.octets(segment))
    }

    pub(crate) fn transmission(&self, segment: BufferId) -> &Transmission {
        &self.cx.pool[segment].transmission
    }

    pub(crate) fn transmission_mut(&mut self, segment: BufferId) -> &mut Transmission {
        &mut self.cx.pool[segment].transmission
    }

    /// Notes that [`Service::first_unsent`] has been sent.
    pub(crate) fn mark_sent(&mut self) {
        self.cx.table[self.slot].send_buffer.mark_sent(&self.cx.pool);
        self.count(Counter::DataSent);
    }

    /// Changes the most payload in a segment. No segment in the send buffer may have more.
    #[cfg(feature = "delta-t")]
    pub(crate) fn set_segment_size(&mut self, size: usize) {
        self.state_mut().send_buffer.set_segment_size(size);
    }

    /// Notes how many segments the peer will take, counted from the oldest that is not acknowledged.
    pub(crate) fn set_peer_window(&mut self, segments: u32) {
        let state = self.state_mut();
        state.peer_window = segments;
        let window = if segments == 0 { WindowState::Closed } else { WindowState::Open };
        if state.window_state != window {
            self.change_window_state(window);
        }
    }

    #[cold]
    fn change_window_state(&mut self, window: WindowState) {
        if self.has_ended() {
            return;
        }
        let before = std::mem::replace(&mut self.state_mut().window_state, window);
        if window == WindowState::Closed {
            self.cx.closed_windows += 1;
            log::debug!("connection {}: the peer's window is closed", self.id());
        } else if before == WindowState::Closed {
            self.cx.closed_windows -= 1;
            log::debug!("connection {}: the peer's window is open again", self.id());
        }
    }

    /// Frees the oldest `segments`, which the peer has acknowledged.
    pub(crate) fn acknowledge(&mut self, segments: u32) {
        let cx = &mut *self.cx;
        let state = &mut cx.table[self.slot];
        let charged = state.send_buffer.charged();
        let (messages, octets) = state.send_buffer.acknowledge(&mut cx.pool, segments);
        cx.budget.sending.give_back(charged - state.send_buffer.charged());
        state.is_stalled &= segments == 0;
        cx.counters.add(Counter::MessagesAcknowledged, messages);
        cx.counters.add(Counter::OctetsAcknowledged, octets);
        // A writer that is woken with a quarter of its buffer free can write in batches.
        if state.write_state == WriteState::Blocked
            && state.send_buffer.len() <= cx.budget.send_limit(state.peer_window) * 3 / 4
        {
            cx.unblock(self.slot);
        }
        let ServiceState { control, send_buffer, .. } = &cx.table[self.slot];
        let has_unqueued_signals = !control.unqueued.is_empty();
        let is_shutdown_acknowledged =
            control.raised.contains(Signals::SHUTDOWN) && segments > 0 && send_buffer.is_empty();
        if (messages > 0 && !control.is_peer_relay) || is_shutdown_acknowledged {
            cx.report_acknowledgement(self.slot);
        }
        if has_unqueued_signals {
            cx.queue_signals(self.slot);
        }
    }

    /// Frees the oldest `segments`, although the peer has not said that they arrived. All messages
    /// count as in doubt until [`Service::confirm_all`].
    pub(crate) fn free_unconfirmed(&mut self, segments: u32) {
        self.state_mut().unconfirmed = true;
        self.acknowledge(segments);
    }

    /// Notes that everything freed by [`Service::free_unconfirmed`] has arrived.
    pub(crate) fn confirm_all(&mut self) {
        self.state_mut().unconfirmed = false;
    }

    /// Whether the peer has acknowledged every normal message.
    pub(crate) fn is_acknowledged(&self) -> bool {
        self.state().send_buffer.is_empty() && !self.state().unconfirmed
    }

    /// Whether the handler's next message will be taken, even if nothing is acknowledged before it.
    pub(crate) fn has_spare_send_room(&self) -> bool {
        let (state, budget) = (self.state(), &self.cx.budget);
        state.send_buffer.len() < budget.send_limit(state.peer_window)
            && 2 * budget.sending.free() > budget.sending.total()
    }

    /// Whether the handler waits for an acknowledgement to make room.
    pub(crate) fn is_writer_blocked(&self) -> bool {
        self.state().write_state == WriteState::Blocked
    }
}

/// The receive buffer.
impl Service<'_> {
    /// Like [`Service::accept_segment`], for a segment from a reorder buffer.
    pub(crate) fn accept_buffered(&mut self, buffer: Buffer) -> bool {
        let mut octets = std::mem::take(&mut self.cx.segment_copy);
        let (content, stored) = self.payload(buffer.id());
        stored.clone_into(&mut octets);
        self.cx.pool.free(buffer);
        let accepted = self.accept_segment(content, &octets);
        self.cx.segment_copy = octets;
        accepted
    }

    /// Whether the handler has taken every message that has arrived.
    pub(crate) fn has_delivered(&self) -> bool {
        self.state().receive_buffer.read_state == ReadState::Reading
    }

    /// Whether deferred messages take up some of the receive window.
    pub(crate) fn holds_messages(&self) -> bool {
        self.state().receive_buffer.held() > 0
    }

    /// Reserves memory for a receive window of up to `window` segments, and returns how many more
    /// segments fit. That is never less than the peer was `promised` and has not used.
    ///
    /// A `busy` connection may draw on memory that is kept from idle ones.
    pub(crate) fn reserve_window(&mut self, window: usize, promised: usize, busy: bool) -> usize {
        let state = &mut self.cx.table[self.slot];
        let needed = (promised + state.receive_buffer.held()).saturating_sub(1);
        self.cx.budget.reserve(&mut state.reserved, window - 1, needed, busy);
        self.reserved_room()
    }

    /// How many more segments fit into the memory that is reserved already.
    pub(crate) fn reserved_room(&self) -> usize {
        let state = self.state();
        1 + state.reserved as usize - state.receive_buffer.held()
    }

    /// The most octets in a segment that the service can buffer.
    pub(crate) fn max_segment(&self) -> usize {
        self.cx.pool.buffer_size()
    }

    /// The pool, for the reorder buffer. The receive window pays for the buffers that it takes.
    pub(crate) fn pool(&self) -> &SegmentPool {
        &self.cx.pool
    }

    pub(crate) fn pool_mut(&mut self) -> &mut SegmentPool {
        &mut self.cx.pool
    }
}

/// Expedited data.
impl Service<'_> {
    /// The expedited message that waits to be sent or acknowledged.
    pub(crate) fn expedited_to_send(&self) -> Option<&[u8]> {
        let occupied = self.state().expedited_out == ExpeditedSlot::Occupied;
        occupied.then(|| &*self.cx.table.attachments(self.slot).expedited_out)
    }

    pub(crate) fn acknowledge_expedited(&mut self) {
        self.state_mut().expedited_out = ExpeditedSlot::Empty;
        if self.state().write_state != WriteState::Writable {
            self.cx.unblock(self.slot);
        }
    }

    /// Keeps the segments that come from now on from the handler, until it has taken the expedited
    /// message that it has deferred.
    pub(crate) fn hold_behind_expedited(&mut self) {
        self.state_mut().receive_buffer.hold_behind_expedited();
    }

    /// Whether the handler has deferred an expedited message.
    pub(crate) fn holds_expedited(&self) -> bool {
        self.state().expedited_in == ExpeditedSlot::Occupied
    }
}
