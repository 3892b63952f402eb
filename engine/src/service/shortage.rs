//! What happens when a share of the memory has no room for a message.
//!
//! A sender waits until other connections free some. If those are stalled themselves, that wait
//! would have no end. So as a last resort the stalled connection that holds the most is ended, with
//! [`Cause::Evicted`]. A message of one segment never needs this.

use super::state::WriteState;
use super::{Cause, ConnectionId, Context, Phase, Service};
use crate::Instant;
use crate::config::Lifetimes;
use crate::mutation::mutate;
use crate::storage::Slot;
use crate::time::{Nanos, nanos};

#[derive(Debug)]
pub(super) struct Shortage {
    /// Connections that were refused a send while their send buffer was empty, each with the number
    /// of buffers that it wanted. No acknowledgement of their own will make room for them.
    starved: Vec<(ConnectionId, usize)>,
    /// When to look for stalled senders, or never while no connection is starved.
    evict_at: Instant,
    /// I: how long a peer may take no data, while another connection waits for the memory.
    send_patience: Nanos,
    /// R: how long a peer may add nothing to a message, when another message needs the memory.
    reassembly_patience: Nanos,
}

impl Shortage {
    pub(super) fn new(connections: usize, lifetimes: &Lifetimes) -> Self {
        Self {
            starved: Vec::with_capacity(connections),
            evict_at: Instant::NEVER,
            send_patience: nanos(lifetimes.inactivity),
            reassembly_patience: nanos(lifetimes.retry),
        }
    }

    pub(super) fn starved(&self) -> usize {
        self.starved.len()
    }

    pub(super) fn next_deadline(&self) -> Instant {
        self.evict_at
    }
}

impl Context {
    /// Has a connection wait until the sending share has room for so many `buffers`.
    pub(super) fn starve(&mut self, connection: ConnectionId, buffers: usize) {
        self.table[connection.slot].write_state = WriteState::Starved;
        log::debug!("connection {connection}: waits for memory to send from");
        self.shortage.starved.push((connection, buffers));
        // The worker looks at the starved connections at the end of an iteration.
        self.schedule(connection.slot);
    }

    /// Unblocks the connections that wait for memory, as far as there now is some.
    #[inline]
    pub(crate) fn unblock_starved(&mut self) {
        if !self.shortage.starved.is_empty() {
            self.share_free_memory();
        }
    }

    #[cold]
    fn share_free_memory(&mut self) {
        let mut starved = std::mem::take(&mut self.shortage.starved);
        let mut room = self.budget.sending.room(0);
        let mut wanted = 0;
        starved.retain(|&(id, buffers)| {
            let state = &self.table[id.slot];
            if self.table.phase(id) != Phase::Open || state.write_state != WriteState::Starved {
                return false;
            }
            // A message for a closed window could not be sent anyway, so it is worth no eviction.
            let is_sendable = state.peer_window > 0;
            mutate!(NoSendReserve, buffers => buffers + 1);
            let Some(left) = room.checked_sub(buffers) else {
                wanted += if is_sendable { buffers } else { 0 };
                return true;
            };
            room = left;
            self.unblock(id.slot);
            false
        });
        self.shortage.starved = starved;
        if wanted == 0 {
            self.shortage.evict_at = Instant::NEVER;
        } else if self.shortage.evict_at == Instant::NEVER {
            self.watch_senders();
        } else if self.shortage.evict_at <= self.now {
            self.evict_senders(wanted);
            self.watch_senders();
        }
    }

    /// Notes how far every connection has got, to see later which have stalled.
    fn watch_senders(&mut self) {
        self.shortage.evict_at = self.now.after(self.shortage.send_patience);
        for slot in self.table.slots() {
            let state = &mut self.table[slot];
            state.is_stalled = !state.send_buffer.is_empty();
        }
    }

    /// Ends the stalled connections that hold the most, until so many `buffers` will be free.
    fn evict_senders(&mut self, buffers: usize) {
        let held = |slot: &Slot| self.table[*slot].send_buffer.charged();
        let is_stalled = |slot: &Slot| {
            let state = &self.table[*slot];
            state.is_stalled && state.phase.cause().is_none() && held(slot) > 0
        };
        let mut stalled: Vec<_> = self.table.slots().filter(is_stalled).collect();
        stalled.sort_by_key(held);
        let share = &self.budget.sending;
        let mut lacking = (buffers + share.total() / 8).saturating_sub(share.free());
        while lacking > 0
            && let Some(slot) = stalled.pop()
        {
            lacking = lacking.saturating_sub(self.table[slot].send_buffer.charged());
            self.end(slot, Cause::Evicted);
        }
    }
}

impl Service<'_> {
    /// Makes room for `buffers` more of this connection's unfinished message, at the cost of
    /// messages whose peers have stopped sending them. Returns whether there is room.
    #[cold]
    pub(super) fn evict_unfinished(&mut self, buffers: usize) -> bool {
        let patience = self.cx.shortage.reassembly_patience;
        while self.cx.budget.reassembly.room(self.state().receive_buffer.charged()) < buffers {
            let Context { table, now, .. } = &*self.cx;
            let stalled = table.slots().filter(|&slot| {
                let since = table[slot].receive_buffer.reassembling_since();
                slot != self.slot && since.is_some_and(|since| since.after(patience) <= *now)
            });
            let Some(slot) = stalled.max_by_key(|&slot| table[slot].receive_buffer.charged())
            else {
                return false;
            };
            self.cx.end(slot, Cause::Evicted);
            Service { cx: self.cx, handler: self.handler, slot }.drop_unfinished();
        }
        true
    }
}
