//! What the worker's loop asks of the service: the handler calls that no frame causes directly.

use super::receive_buffer::ReadState;
use super::state::{AckWatch, ExpeditedSlot, WindowState, WriteState};
use super::{Cause, Closed, Context, DynHandler, Phase, Reason, RunState, Service, UserData};
use crate::storage::Slot;
use crate::{Counter, Instant};

impl Context {
    /// Sets the time that [`Context::now`] returns.
    #[inline]
    pub(crate) fn set_now(&mut self, now: Instant) {
        self.now = now;
    }

    /// Queues a connection so that its handler is told what has changed.
    pub(super) fn notify(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.table[slot].notified, true) {
            self.notifications.push_back(slot);
        }
    }

    /// Ends a connection for its handler, unless it has ended already.
    pub(super) fn end(&mut self, slot: Slot, cause: Cause) {
        if self.table[slot].phase.cause().is_some() {
            return;
        }
        self.table[slot].phase = Phase::Ended(self.resolve_cause(slot, cause));
        self.closed_windows -= usize::from(self.table[slot].window_state == WindowState::Closed);
        self.table.set_local_data(slot, UserData::EMPTY);
        self.table.set_peer_data(slot, UserData::EMPTY);
        // A handler that deferred a message until it could send would otherwise wait for ever.
        self.resume_slot(slot);
        self.schedule(slot);
    }

    /// Has `Handler::writable` called for a connection.
    pub(super) fn unblock(&mut self, slot: Slot) {
        self.table[slot].write_state = WriteState::Unblocked;
        self.notify(slot);
    }

    /// Has `Handler::acknowledged` called, if the connection is watched.
    #[inline]
    pub(super) fn report_acknowledgement(&mut self, slot: Slot) {
        let watch = &mut self.table[slot].ack_watch;
        if *watch == AckWatch::On {
            *watch = AckWatch::Due;
            self.notify(slot);
        }
    }

    /// Runs the handler's timers and tells it what has changed. Returns whether there was any work.
    #[inline]
    pub(crate) fn dispatch(&mut self, handler: &mut dyn DynHandler) -> bool {
        let mut worked = false;
        // Work that these calls cause waits for the next iteration, so no handler can keep the
        // worker in here.
        for _ in 0..self.timers.running() {
            let Some(token) = self.timers.expire(self.now) else { break };
            handler.timer(self, token);
            worked = true;
        }
        for _ in 0..self.notifications.len() {
            let Some(slot) = self.notifications.pop_front() else { break };
            self.table[slot].notified = false;
            self.report_changes(slot, handler);
            worked = true;
        }
        worked
    }

    fn report_changes(&mut self, slot: Slot, handler: &mut dyn DynHandler) {
        let id = self.table.id(slot);
        if self.table.phase(id) == Phase::Free {
            return;
        }
        let state = &self.table[slot];
        if state.expedited_in == ExpeditedSlot::Occupied
            && state.receive_buffer.read_state != ReadState::Discarding
        {
            let message = self.table.attachments(slot).expedited_in;
            Service { cx: self, handler, slot }.accept_expedited(&message);
            self.schedule(slot);
        }
        let state = &mut self.table[slot];
        state.receive_buffer.follow_expedited(state.expedited_in == ExpeditedSlot::Occupied);
        if state.receive_buffer.read_state == ReadState::Resumed {
            self.table[slot].receive_buffer.read_state = ReadState::Reading;
            Service { cx: self, handler, slot }.drain();
            self.schedule(slot);
        }
        let state = &mut self.table[slot];
        if state.ack_watch == AckWatch::Due {
            state.ack_watch = AckWatch::On;
            let (progress, _) = self.get_delivery(slot);
            handler.acknowledged(self, id, progress);
        }
        if !self.table[slot].control.unreported.is_empty() {
            self.report_signals(slot, handler);
        }
        let state = &mut self.table[slot];
        match (state.phase, state.receive_buffer.read_state) {
            (Phase::Open, _) if state.write_state == WriteState::Unblocked => {
                state.write_state = WriteState::Writable;
                handler.writable(self, id);
            }
            (Phase::Ended(cause), ReadState::Reading | ReadState::Discarding) => {
                self.being_closed = Some((slot, self.backlog(slot)));
                let closed = self.orphan(slot, cause);
                log::debug!("connection {id}: ended: {closed}");
                handler.closed(self, id, &closed);
                self.being_closed = None;
                self.free_if_done(slot);
            }
            _ => {}
        }
        let state = &self.table[slot];
        if state.control.closes_when_idle && state.write_state == WriteState::Writable {
            self.close(id);
        }
    }

    /// Frees the buffers of a connection that has ended, and accounts for its messages.
    fn orphan(&mut self, slot: Slot, cause: Cause) -> Closed {
        self.dequeue(slot, usize::MAX);
        let (delivered, is_confirmed) = self.get_delivery(slot);
        let state = &mut self.table[slot];
        state.phase = Phase::Orphaned(cause);
        let (in_flight, unsent) = state.send_buffer.unacknowledged(&self.pool);
        let sent = state.send_buffer.progress.messages_acknowledged + in_flight;
        let acknowledged = if is_confirmed { delivered.messages_acknowledged.min(sent) } else { 0 };
        let in_doubt = sent - acknowledged;
        self.budget.sending.give_back(state.send_buffer.charged());
        state.send_buffer.clear(&mut self.pool);
        self.counters.add(Counter::ConnectionsClosed, state.was_open.into());
        let expedited_in_doubt = state.expedited_out == ExpeditedSlot::Occupied;
        let attachments = self.table.attachments(slot);
        Closed {
            cause,
            acknowledged,
            in_doubt,
            unsent,
            expedited_in_doubt,
            user_data: attachments.peer_data,
            detail: attachments.peer_detail.clone(),
        }
    }

    /// When the service next has something to do, unless a frame comes first.
    pub(crate) fn next_deadline(&self) -> Instant {
        if self.is_idle() && !self.stop_requested() {
            self.timers.next_deadline().min(self.shortage.next_deadline())
        } else {
            Instant::ZERO
        }
    }

    /// Whether nothing waits for the protocol or for the handler.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.ready.len() + self.outgoing.len() + self.notifications.len() + self.unsent_datagrams()
            == 0
    }

    #[inline]
    pub(crate) fn stop_requested(&self) -> bool {
        self.run_state == RunState::StopRequested
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.run_state == RunState::Stopping
    }

    /// Closes every connection, and refuses new ones from now on.
    pub(crate) fn close_all(&mut self, handler: &mut dyn DynHandler) {
        self.run_state = RunState::Stopping;
        handler.stopping(self);
        self.table.slots().for_each(|slot| self.close(self.table.id(slot)));
    }

    /// A connection that only lingers, with nothing unread, is closed in the normal way.
    pub(crate) fn abort_all(&mut self) {
        for slot in self.table.slots() {
            let state = &self.table[slot];
            if state.is_lingering
                && state.phase == Phase::Closing
                && !state.receive_buffer.has_unread()
            {
                self.end(slot, Cause::Closed);
                self.table.cold_mut(slot).local_reason = Some(Reason::NORMAL);
            }
            self.abort(self.table.id(slot));
        }
    }

    /// Whether no connection and no datagram is left.
    pub(crate) fn is_empty(&self) -> bool {
        self.table.len() + self.unsent_datagrams() == 0
    }

    #[inline]
    fn unsent_datagrams(&self) -> usize {
        self.datagrams.len() + self.network_requests.len()
    }

    pub(crate) fn buffers_in_use(&self) -> usize {
        self.pool.in_use()
    }

    /// Names a resource that is still held. The simulation asks when no connection should be left.
    pub(crate) fn leak(&self) -> Option<&'static str> {
        (!self.is_empty())
            .then_some("a connection")
            .or((self.buffers_in_use() > 0).then_some("a buffer"))
            .or((self.closed_windows > 0).then_some("the count of a closed window"))
            .or((!self.budget.is_unused()).then_some("a reservation"))
    }
}
