//! Memory accounting: how many of the pool's buffers a connection may take.
//!
//! Receiving, sending and reassembly have separate shares, so none can starve another. Each possible
//! connection also has one buffer of its own for receiving and one for sending. So whatever the
//! others hold, it can move one segment at a time in both directions.

use crate::config::Limits;
use crate::mutation::mutate;

/// A number of buffers, of which some are in use.
#[derive(Debug)]
pub(super) struct Share {
    total: usize,
    used: usize,
}

impl Share {
    fn new(total: usize) -> Self {
        Self { total, used: 0 }
    }

    pub(super) fn total(&self) -> usize {
        self.total
    }

    #[inline]
    pub(super) fn free(&self) -> usize {
        self.total - self.used
    }

    /// The most further buffers for a message that has `held` already.
    ///
    /// The last eighth of the share is kept for short messages, each of which gets at most an eighth
    /// of what is left. So long messages that are stuck do not keep shorter ones out.
    #[inline]
    pub(super) fn room(&self, held: usize) -> usize {
        let free = self.free();
        mutate!(NoSendReserve, return free);
        if self.used == held {
            return free;
        }
        free.saturating_sub(self.total / 8).max((free / 8).saturating_sub(held))
    }

    #[inline]
    pub(super) fn take(&mut self, buffers: usize) {
        debug_assert!(buffers <= self.free());
        self.used += buffers;
    }

    #[inline]
    pub(super) fn give_back(&mut self, buffers: usize) {
        self.used -= buffers;
    }
}

#[derive(Debug)]
pub(super) struct Budget {
    /// The most connections, each with its own two buffers.
    connections: usize,
    /// The buffers for receive windows beyond a connection's own.
    receiving: Share,
    /// The buffers for data to send beyond a connection's own.
    pub(super) sending: Share,
    pub(super) reassembly: Share,
    /// `Limits::send_buffer`, in buffers.
    send_buffers: usize,
}

impl Budget {
    pub(super) fn new(limits: &Limits, buffer_size: usize) -> Self {
        let quarter = limits.memory / buffer_size / 4;
        let connections = limits.connections.min(quarter);
        Self {
            connections,
            receiving: Share::new(2 * quarter - connections),
            sending: Share::new(quarter),
            reassembly: Share::new(quarter),
            send_buffers: limits.send_buffer.div_ceil(buffer_size),
        }
    }

    /// The buffers that the pool must have.
    pub(super) fn buffers(&self) -> usize {
        2 * self.connections + self.receiving.total + self.sending.total + self.reassembly.total
    }

    pub(super) fn connections(&self) -> usize {
        self.connections
    }

    /// A connection may add to its queue while that has fewer buffers than this.
    ///
    /// Data beyond the `peer_window` waits for as long as the peer's reader does. So it may fill only
    /// half of the share, and the other half is kept for data that a peer has promised to take.
    #[inline]
    pub(super) fn send_limit(&self, peer_window: u32) -> usize {
        let free = self.sending.free();
        mutate!(NoSendReserve, return self.send_buffers.min(free.div_ceil(8)));
        let beyond_window = free.saturating_sub(self.sending.total / 2) / 8;
        let within_window = (free / 8).min(peer_window as usize);
        self.send_buffers.min(1 + beyond_window.max(within_window))
    }

    /// Changes a connection's `reserved` buffers to as near `wanted` as is fair, but to no fewer
    /// than it has `promised` to its peer. Half of the share is kept for `busy` connections.
    #[inline]
    pub(super) fn reserve(
        &mut self,
        reserved: &mut u32,
        wanted: usize,
        promised: usize,
        busy: bool,
    ) {
        self.receiving.give_back(*reserved as usize);
        let kept_for_the_busy = if busy { 0 } else { self.receiving.total / 2 };
        let fair = self.receiving.free().saturating_sub(kept_for_the_busy) / 8;
        let granted = wanted.min(fair).max(promised);
        self.receiving.take(granted);
        *reserved = granted as u32;
    }

    pub(super) fn is_unused(&self) -> bool {
        self.receiving.used + self.sending.used + self.reassembly.used == 0
    }
}
