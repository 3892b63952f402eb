//! Reassembly and unpacking: from segments in order to the handler's messages.
//!
//! A segment that the handler can take at once goes to it straight from the frame. Any other
//! segment waits in the receive buffer. Its memory is charged to the connection's receive window,
//! or to the worker's reassembly share while it is part of an unfinished message.

use super::control::Signals;
use super::state::{ExpeditedSlot, ServiceState};
use super::{Cause, Content, Context, Delivery, Handler, Message, Segment, Service, packing};
use crate::storage::{BufferQueue, Octets, Slot};
use crate::{Counter, Instant};

/// A [`Handler`] as a trait object, so that the protocols are compiled once for all handlers.
pub(crate) trait DynHandler: Handler {
    /// Gives the handler the messages in `octets`. If it defers one, returns the number of octets
    /// before that message.
    ///
    /// This loop is compiled for each handler, so a packed segment costs one indirect call and not
    /// one for each message.
    fn offer(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        content: Content,
        octets: &[u8],
    ) -> Option<usize>;
}

impl<H: Handler> DynHandler for H {
    fn offer(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        content: Content,
        octets: &[u8],
    ) -> Option<usize> {
        let id = cx.table.id(slot);
        let is_end = content != Content::Part;
        let mut rest = octets;
        loop {
            let (message, after) = match content {
                Content::Packed => packing::split(rest)?,
                _ => (rest, &[][..]),
            };
            let delivery = self.message(cx, id, Message { octets: message, is_end });
            let read_state = &mut cx.table[slot].receive_buffer.read_state;
            if delivery == Delivery::Later && *read_state != ReadState::Discarding {
                *read_state = ReadState::Paused;
                return Some(octets.len() - rest.len());
            }
            cx.counters.add(Counter::MessagesReceived, is_end.into());
            cx.counters.add(Counter::OctetsReceived, message.len() as u64);
            if after.is_empty() || *read_state == ReadState::Discarding {
                return None;
            }
            rest = after;
        }
    }
}

/// Whether the handler takes messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ReadState {
    #[default]
    Reading,
    /// The handler has deferred the first message in the queue.
    Paused,
    /// The handler has asked for the deferred message again.
    Resumed,
    /// The handler has aborted, and wants nothing more.
    Discarding,
}

#[derive(Debug, Default)]
pub(super) struct ReceiveBuffer {
    queue: BufferQueue,
    /// How many buffers at the head of the queue are charged to the reassembly share.
    charged: u32,
    /// The octets at the start of the first buffer whose packed messages the handler has taken.
    consumed: u16,
    /// The octets so far of a message whose end has not arrived.
    unfinished: usize,
    /// When the reassembly share was last charged.
    charged_at: Instant,
    /// The queue ends with segments that were sent after the deferred expedited message.
    is_behind_expedited: bool,
    pub(super) read_state: ReadState,
    pub(super) in_parts: bool,
}

impl ReceiveBuffer {
    /// The buffers that are charged to the receive window.
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.queue.len() - self.charged as usize
    }

    /// The buffers that are charged to the reassembly share.
    pub(super) fn charged(&self) -> usize {
        self.charged as usize
    }

    /// When the peer last added to the message that is being reassembled, if the handler waits for
    /// such a message.
    pub(super) fn reassembling_since(&self) -> Option<Instant> {
        let is_reassembling = self.read_state == ReadState::Reading && self.is_mid_message();
        (is_reassembling && self.charged > 0).then_some(self.charged_at)
    }

    pub(super) fn hold_behind_expedited(&mut self) {
        self.is_behind_expedited = true;
        self.follow_expedited(true);
    }

    /// Keeps the segments behind an expedited message back while that `is_deferred`, and no longer.
    pub(super) fn follow_expedited(&mut self, is_deferred: bool) {
        if self.is_behind_expedited && self.read_state != ReadState::Discarding {
            self.is_behind_expedited = is_deferred;
            self.read_state = if is_deferred { ReadState::Paused } else { ReadState::Resumed };
        }
    }

    pub(super) fn has_unread(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(super) fn is_mid_message(&self) -> bool {
        self.unfinished > 0
    }
}

impl Service<'_> {
    /// Passes on the next segment in order, for which the receive window had room. Returns `false`
    /// if the segment ends the connection instead. It must not be acknowledged then.
    #[inline(always)]
    pub(crate) fn accept_segment(&mut self, content: Content, octets: &[u8]) -> bool {
        match self.check_segment(content, octets) {
            Ok(true) => self.deliver(content, octets),
            Ok(false) => {}
            Err(cause) => {
                self.end(cause);
                return false;
            }
        }
        true
    }

    /// Checks the next segment in order against the rules of packing and the limit on messages.
    /// Returns whether it has data to deliver. A control segment is acted on instead.
    #[inline(always)]
    fn check_segment(&mut self, content: Content, octets: &[u8]) -> Result<bool, Cause> {
        let ServiceState { receive_buffer: buffer, control, .. } = &mut self.cx.table[self.slot];
        let len = match content {
            Content::Control => return self.accept_control(octets).map(|()| false),
            _ if control.received.contains(Signals::SHUTDOWN) => return Err(Cause::ProtocolError),
            Content::Packed if buffer.is_mid_message() => return Err(Cause::ProtocolError),
            Content::Packed => packing::longest(octets).ok_or(Cause::ProtocolError)?,
            Content::Part | Content::End => buffer.unfinished.saturating_add(octets.len()),
        };
        if len > self.cx.max_message && !buffer.in_parts {
            return Err(Cause::MessageTooLong);
        }
        buffer.unfinished = if content == Content::Part { len } else { 0 };
        Ok(true)
    }

    /// Gives a checked segment to the handler, or queues it.
    #[inline(always)]
    fn deliver(&mut self, content: Content, octets: &[u8]) {
        let buffer = &self.state().receive_buffer;
        let is_deliverable = content != Content::Part || buffer.in_parts;
        if buffer.read_state == ReadState::Reading && buffer.queue.is_empty() && is_deliverable {
            if let Some(consumed) = self.handler.offer(self.cx, self.slot, content, octets) {
                self.enqueue(content, &octets[consumed..]);
            }
        } else if buffer.read_state != ReadState::Discarding {
            self.enqueue(content, octets);
            match self.state().receive_buffer.read_state {
                ReadState::Reading if is_deliverable => self.drain(),
                ReadState::Reading => self.charge_reassembly(),
                _ => {}
            }
        }
    }

    fn enqueue(&mut self, content: Content, mut octets: &[u8]) {
        let Context { pool, table, .. } = self.cx;
        let queue = &mut table[self.slot].receive_buffer.queue;
        // Buffers are filled up, so a message costs about its length however small its segments are.
        if let Some(tail) = queue.tail()
            && pool[tail].content == Content::Part
            && content != Content::Packed
        {
            let room = pool.buffer_size() - pool.len(tail);
            let (first, rest) = octets.split_at(room.min(octets.len()));
            pool.extend(tail, first.len()).copy_from_slice(first);
            if rest.is_empty() {
                pool[tail].content = content;
                return;
            }
            octets = rest;
        }
        let buffer = pool.store(Segment::new(content), octets);
        queue.push(pool, buffer);
    }

    /// Charges an unfinished message to the reassembly share. While it was charged to the receive
    /// window, a long message would close the window that the rest of it needs.
    fn charge_reassembly(&mut self) {
        let buffer = &self.state().receive_buffer;
        let buffers = buffer.held();
        if buffers > self.cx.budget.reassembly.room(buffer.charged())
            && !self.evict_unfinished(buffers)
        {
            return self.end(Cause::OutOfMemory);
        }
        self.cx.budget.reassembly.take(buffers);
        let buffer = &mut self.cx.table[self.slot].receive_buffer;
        buffer.charged += buffers as u32;
        buffer.charged_at = self.cx.now;
    }

    /// Delivers from the queue until the handler defers a message or no complete message is left.
    pub(super) fn drain(&mut self) {
        let mut message = std::mem::take(&mut self.cx.message_copy);
        while self.state().receive_buffer.read_state == ReadState::Reading {
            let Some((content, buffers)) = self.gather(&mut message) else {
                self.charge_reassembly();
                break;
            };
            match self.handler.offer(self.cx, self.slot, content, &message) {
                Some(consumed) => self.state_mut().receive_buffer.consumed += consumed as u16,
                None => self.cx.dequeue(self.slot, buffers),
            }
        }
        self.cx.message_copy = message;
    }

    /// Copies the first deliverable run of buffers into `message`, and says how many there were.
    fn gather(&self, message: &mut Vec<u8>) -> Option<(Content, usize)> {
        let buffer = &self.state().receive_buffer;
        let is_last = |id| buffer.in_parts || self.cx.pool[id].content != Content::Part;
        let (index, last) =
            buffer.queue.iter(&self.cx.pool).enumerate().find(|&(_, id)| is_last(id))?;
        message.clear();
        let mut skip = usize::from(buffer.consumed);
        for id in buffer.queue.iter(&self.cx.pool).take(index + 1) {
            message.extend_from_slice(&self.cx.pool.octets(id)[std::mem::take(&mut skip)..]);
        }
        Some((self.cx.pool[last].content, index + 1))
    }

    /// Drops what has arrived of a message whose end has not.
    pub(crate) fn drop_unfinished(&mut self) {
        let Context { pool, table, budget, .. } = self.cx;
        let buffer = &mut table[self.slot].receive_buffer;
        if std::mem::take(&mut buffer.unfinished) == 0 {
            return;
        }
        let ends =
            buffer.queue.iter(pool).zip(1..).filter(|&(id, _)| pool[id].content != Content::Part);
        let complete = ends.last().map_or(0, |(_, count)| count);
        let mut rest = std::mem::take(&mut buffer.queue);
        for _ in 0..complete {
            let Some(head) = rest.pop(pool) else { break };
            buffer.queue.push(pool, head);
        }
        rest.clear(pool);
        budget.reassembly.give_back(buffer.charged.saturating_sub(complete) as usize);
        buffer.charged = buffer.charged.min(complete);
    }

    /// Gives an expedited message to the handler, and keeps it if the handler defers it.
    pub(crate) fn accept_expedited(&mut self, octets: &[u8]) {
        let id = self.cx.table.id(self.slot);
        self.state_mut().expedited_in = match self.handler.expedited(self.cx, id, octets) {
            Delivery::Taken => ExpeditedSlot::Empty,
            Delivery::Later => {
                self.cx.table.attachments_mut(self.slot).expedited_in = Octets::truncated(octets);
                ExpeditedSlot::Occupied
            }
        };
    }
}

impl Context {
    /// Frees up to `count` buffers from the head of the queue.
    pub(super) fn dequeue(&mut self, slot: Slot, count: usize) {
        let buffer = &mut self.table[slot].receive_buffer;
        for _ in 0..count {
            let Some(head) = buffer.queue.pop(&self.pool) else { break };
            self.pool.free(head);
        }
        let charged = count.min(buffer.charged as usize);
        self.budget.reassembly.give_back(charged);
        buffer.charged -= charged as u32;
        buffer.consumed = 0;
    }
}
