//! What a handler can ask of its worker.

use super::opening::{Decision, closing_data};
use super::receive_buffer::ReadState;
use super::state::{AckWatch, ExpeditedSlot, SendMode, ServiceState, WriteState};
use super::{
    Answer, CallOptions, Cause, Connect, ConnectError, ConnectionId, ConnectionInfo, Context,
    MAX_EXPEDITED, Phase, Progress, Reason, RunState, SendError, UserData,
};
use crate::storage::{Octets, Slot};
use crate::{Address, Counters, Instant, MacAddress, Waker};

impl Context {
    /// The time at which this loop iteration began.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The number of this worker within its engine, from zero.
    pub fn worker(&self) -> usize {
        self.worker
    }

    /// The MAC address that this worker sends from.
    pub fn address(&self) -> MacAddress {
        self.link_layer.address
    }

    /// The most octets that one of this worker's frames carries after its Ethernet header.
    pub fn mtu(&self) -> usize {
        self.link_layer.mtu
    }

    /// This worker's counters so far. Those that its link keeps, such as the kernel's drops, are up
    /// to 50 ms old while the worker is busy.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// A handle with which other threads can have [`Handler::woken`](super::Handler::woken) called.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Stops the whole engine in order: every worker closes its connections and lets them drain.
    pub fn stop(&mut self) {
        if self.run_state == RunState::Running {
            self.run_state = RunState::StopRequested;
        }
    }

    /// Asks for a connection. The outcome comes as `connected` or as `closed`.
    pub fn connect(&mut self, connect: &Connect) -> Result<ConnectionId, ConnectError> {
        if self.run_state != RunState::Running {
            return Err(ConnectError::Stopping);
        }
        let &Connect { peer, called, calling, user_data, in_parts, priority, ref options } =
            connect;
        if let excess @ 1.. = connect.excess() {
            return Err(ConnectError::TooLong(excess));
        }
        let route = self.link_layer.route(peer).ok_or(ConnectError::NoRoute(peer))?;
        if route.next_hop.is_group() && !self.link_layer.framing.multicast {
            return Err(ConnectError::Group(peer));
        }
        let info = ConnectionInfo { route, called, calling, priority };
        let limit = self.table.limit();
        let slot =
            self.table.insert(Phase::Connecting, info).ok_or(ConnectError::TooMany(limit))?;
        self.table.set_local_data(slot, user_data);
        self.table.set_local_options(slot, options.clone());
        self.table[slot].receive_buffer.in_parts = in_parts;
        self.outgoing.push_back(slot);
        let id = self.table.id(slot);
        log::debug!("connection {id}: calling TSAP {called} at {peer}");
        Ok(id)
    }

    /// Decides on a request that was answered with [`Answer::later`]. Does nothing to any other
    /// connection.
    pub fn answer(&mut self, connection: ConnectionId, answer: Answer) {
        if self.phase_to_change(connection) != Phase::Undecided {
            return;
        }
        let slot = connection.slot;
        match answer.decision {
            Decision::Accept => {
                self.table[slot].phase = Phase::Accepted;
                self.table[slot].receive_buffer.in_parts = answer.in_parts;
                self.table.set_local_data(slot, answer.user_data);
                if let Some(priority) = answer.options.as_ref().and_then(|it| it.priority) {
                    self.table.set_priority(slot, priority);
                }
                self.table.set_local_options(slot, answer.options);
                self.schedule(slot);
            }
            Decision::Refuse(reason) => self.disconnect(connection, reason, answer.user_data),
            Decision::Later => {}
        }
    }

    /// Sends a message, or the end of one begun by [`Context::send_part`]. It is taken whole or
    /// not at all.
    #[inline]
    pub fn send(&mut self, connection: ConnectionId, message: &[u8]) -> Result<(), SendError> {
        self.queue(connection, message.len(), true, copy_from(message))
    }

    /// Sends the beginning or the middle of a message, which a later [`Context::send`] ends.
    /// A message sent this way can have any length.
    #[inline]
    #[doc(alias = "MSG_MORE")]
    pub fn send_part(&mut self, connection: ConnectionId, part: &[u8]) -> Result<(), SendError> {
        self.queue(connection, part.len(), false, copy_from(part))
    }

    /// Like [`Context::send`], but `fill` writes the `len` octets straight into the send buffer,
    /// which saves a copy.
    ///
    /// `fill` is called with each piece of the message in turn, and that piece's offset. It must write
    /// all of the piece, which holds older data until then.
    #[inline]
    pub fn send_with(
        &mut self,
        connection: ConnectionId,
        len: usize,
        fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), SendError> {
        self.queue(connection, len, true, fill)
    }

    #[inline(always)]
    fn queue(
        &mut self,
        connection: ConnectionId,
        len: usize,
        end: bool,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), SendError> {
        let slot = self.open_slot(connection)?;
        if len > self.max_message {
            return Err(SendError::TooLong { limit: self.max_message });
        }
        match self.table[slot].send_mode {
            SendMode::Open => {}
            SendMode::ReceiveOnly => return Err(SendError::Unsupported),
            SendMode::ShutDown => return Err(SendError::NotOpen),
        }
        let ServiceState { send_buffer, peer_window, .. } = &mut self.table[slot];
        if !end && len == 0 {
            return Ok(());
        }
        if end && let Some(message) = send_buffer.pack(&mut self.pool, len) {
            // The segment is still unsent, so the protocol already knows that it has data to send.
            fill(0, message);
            return Ok(());
        }
        let buffers = send_buffer.buffers_for(&self.pool, len);
        // The first buffer of the queue is the connection's own.
        let charged = buffers - usize::from(send_buffer.is_empty());
        if buffers > 0
            && (send_buffer.len() >= self.budget.send_limit(*peer_window)
                || charged > self.budget.sending.room(0))
        {
            return Err(self.block(connection, charged));
        }
        self.budget.sending.take(charged);
        send_buffer.push(&mut self.pool, len, end, fill);
        self.schedule(slot);
        Ok(())
    }

    #[cold]
    fn block(&mut self, connection: ConnectionId, buffers: usize) -> SendError {
        let state = &mut self.table[connection.slot];
        if buffers > self.budget.sending.total() {
            // Small segments leave most of each buffer unused, and no wait would make room.
            let limit = self.budget.sending.total() * state.send_buffer.segment_size();
            return SendError::TooLong { limit };
        }
        match state.write_state {
            WriteState::Writable | WriteState::Blocked if state.send_buffer.is_empty() => {
                self.starve(connection, buffers)
            }
            WriteState::Writable => state.write_state = WriteState::Blocked,
            _ => {}
        }
        SendError::Full
    }

    /// Sends 1 to 16 octets outside flow control. They arrive before anything sent after them, and
    /// may overtake what was sent before. A second expedited message is refused as
    /// [`Full`](SendError::Full) until the first is acknowledged.
    pub fn send_expedited(
        &mut self,
        connection: ConnectionId,
        message: &[u8],
    ) -> Result<(), SendError> {
        let slot = self.open_slot(connection)?;
        let message = Octets::new(message).ok_or(SendError::TooLong { limit: MAX_EXPEDITED })?;
        let state = &mut self.table[slot];
        match state.expedited_out {
            ExpeditedSlot::Unavailable => Err(SendError::Unsupported),
            _ if state.send_mode == SendMode::ShutDown => Err(SendError::NotOpen),
            _ if message.is_empty() => Err(SendError::Empty),
            ExpeditedSlot::Occupied => {
                if state.write_state == WriteState::Writable {
                    state.write_state = WriteState::Blocked;
                }
                Err(SendError::Full)
            }
            ExpeditedSlot::Empty => {
                state.expedited_out = ExpeditedSlot::Occupied;
                self.table.attachments_mut(slot).expedited_out = message;
                self.schedule(slot);
                Ok(())
            }
        }
    }

    /// Has the messages that the handler deferred with [`Delivery::Later`](super::Delivery::Later)
    /// offered again.
    pub fn resume(&mut self, connection: ConnectionId) {
        if self.phase_to_change(connection) != Phase::Free {
            self.resume_slot(connection.slot);
        }
    }

    /// Starts or stops the calls of [`Handler::acknowledged`](super::Handler::acknowledged) for a
    /// connection. They tell only of later acknowledgements: [`Context::progress`] has those so far.
    pub fn watch_acknowledgements(&mut self, connection: ConnectionId, is_watched: bool) {
        if self.phase_to_change(connection) != Phase::Free {
            let watch = &mut self.table[connection.slot].ack_watch;
            if is_watched == (*watch == AckWatch::Off) {
                *watch = if is_watched { AckWatch::On } else { AckWatch::Off };
            }
        }
    }

    pub(super) fn resume_slot(&mut self, slot: Slot) {
        let receive_buffer = &mut self.table[slot].receive_buffer;
        if receive_buffer.read_state == ReadState::Paused {
            receive_buffer.read_state = ReadState::Resumed;
        }
        self.notify(slot);
    }

    /// Closes a connection once all that was sent on it is acknowledged. Messages from the peer
    /// keep arriving until then. A connection that is not established yet is aborted.
    ///
    /// This ends both directions. [`Context::shutdown`] ends one.
    pub fn close(&mut self, connection: ConnectionId) {
        match self.phase_to_change(connection) {
            Phase::Open => {
                log::debug!("connection {connection}: closing");
                self.table[connection.slot].phase = Phase::Closing;
                self.signal_close(connection.slot);
                self.schedule(connection.slot);
            }
            Phase::Connecting | Phase::Undecided | Phase::Accepted => self.abort(connection),
            _ => {}
        }
    }

    /// Ends a connection at once, and drops its messages in both directions.
    pub fn abort(&mut self, connection: ConnectionId) {
        self.disconnect(connection, Reason::UNSPECIFIED, UserData::EMPTY);
    }

    /// Like [`Context::abort`], with a reason and up to 64 octets of user data for the peer.
    /// A peer takes [`Reason::NORMAL`] to mean that it has had everything.
    pub fn abort_with(
        &mut self,
        connection: ConnectionId,
        reason: Reason,
        user_data: &[u8],
    ) -> Result<(), SendError> {
        if !self.table.owns(connection) {
            return Err(SendError::OtherWorker);
        }
        self.disconnect(connection, reason, closing_data(user_data)?);
        Ok(())
    }

    fn disconnect(&mut self, connection: ConnectionId, reason: Reason, user_data: UserData) {
        let slot = connection.slot;
        let phase = self.phase_to_change(connection);
        if phase == Phase::Free {
            return;
        }
        if phase.cause().is_none() {
            self.end(slot, Cause::Aborted);
            self.table.cold_mut(slot).local_reason = Some(reason);
            self.table.set_local_data(slot, user_data);
        }
        if self.table[slot].receive_buffer.has_unread() {
            // Unread messages are dropped, so even an earlier normal end now counts as an abort.
            self.table[slot].phase = Phase::Ended(Cause::Aborted);
        }
        self.dequeue(slot, usize::MAX);
        self.table[slot].receive_buffer.read_state = ReadState::Discarding;
        self.notify(slot);
    }

    /// The address of a connection's peer, or `None` once the connection has closed.
    pub fn peer(&self, connection: ConnectionId) -> Option<Address> {
        self.known_slot(connection).map(|slot| self.table.cold(slot).info.route.address())
    }

    /// The user data that the peer sent with its request or its acceptance.
    pub fn user_data(&self, connection: ConnectionId) -> Option<&[u8]> {
        let slot =
            self.known_slot(connection).filter(|&slot| self.table[slot].phase.cause().is_none())?;
        Some(&self.table.attachments(slot).peer_data)
    }

    /// The options of an established connection: those that were agreed, the priority at this end, and the
    /// quality of service and the protection as the peer has stated them.
    pub fn options(&self, connection: ConnectionId) -> Option<CallOptions> {
        self.options_in(self.known_slot(connection)?)
    }

    pub(super) fn options_in(&self, slot: Slot) -> Option<CallOptions> {
        let stated = self.table.attachments(slot).peer_options.as_deref();
        self.table[slot].was_open.then(|| CallOptions {
            expedited: Some(self.table[slot].expedited_out != ExpeditedSlot::Unavailable),
            checksum: self.table.cold(slot).checksum,
            priority: Some(self.table.priority(slot)),
            ..stated.cloned().unwrap_or_default()
        })
    }

    /// How far a connection's messages have got, or `None` once it has closed.
    pub fn progress(&self, connection: ConnectionId) -> Option<Progress> {
        self.known_slot(connection).map(|slot| self.get_delivery(slot).0)
    }

    /// Whether the peer has confirmed what [`Context::progress`] counts as acknowledged. In a class
    /// without acknowledgements it has not, unless it has answered a [`Context::shutdown`].
    pub fn is_progress_confirmed(&self, connection: ConnectionId) -> bool {
        self.known_slot(connection).is_some_and(|slot| self.get_delivery(slot).1)
    }

    /// The longest part of a message that the memory has room for now, once the connection's send
    /// buffer is empty. It is at least one segment.
    pub(crate) fn longest_part(&self, connection: ConnectionId) -> usize {
        (1 + self.budget.sending.room(0)) * self.table[connection.slot].send_buffer.segment_size()
    }

    /// Whether the connection is over, although messages may be left to deliver.
    pub(crate) fn has_ended(&self, connection: ConnectionId) -> bool {
        self.table[connection.slot].phase.cause().is_some()
    }

    /// Whether the connection carries messages only towards this end.
    pub(crate) fn receives_only(&self, connection: ConnectionId) -> bool {
        self.table[connection.slot].send_mode == SendMode::ReceiveOnly
    }

    pub(crate) fn delivers_in_parts(&self, connection: ConnectionId) -> bool {
        self.table[connection.slot].receive_buffer.in_parts
    }

    /// The phase of a connection, for a call that has no way to fail.
    fn phase_to_change(&self, connection: ConnectionId) -> Phase {
        if !self.table.owns(connection) {
            log::warn!("worker {} cannot act on connection {connection} of another", self.worker);
        }
        self.table.phase(connection)
    }

    pub(super) fn known_slot(&self, connection: ConnectionId) -> Option<Slot> {
        (self.table.phase(connection) != Phase::Free).then_some(connection.slot)
    }

    #[inline]
    pub(super) fn open_slot(&self, connection: ConnectionId) -> Result<Slot, SendError> {
        match self.table.phase(connection) {
            Phase::Open => Ok(connection.slot),
            _ if self.table.owns(connection) => Err(SendError::NotOpen),
            _ => Err(SendError::OtherWorker),
        }
    }
}

#[inline]
fn copy_from(octets: &[u8]) -> impl FnMut(usize, &mut [u8]) {
    |offset, piece| piece.copy_from_slice(&octets[offset..][..piece.len()])
}
