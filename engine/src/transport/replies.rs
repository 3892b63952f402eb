//! Packets that are sent once and never retransmitted: refusals, errors, and the last packet of a
//! closed connection.

use std::collections::VecDeque;

use crate::Instant;
use crate::framing::LinkResult;
use crate::timer::RateLimit;

/// More than one loop iteration can cause, unless the link is stuck.
const CAPACITY: usize = 1_024;
/// The lowest rate of [`ReplyQueue::push_for_setup`], per second.
const MIN_SETUP_RATE: u32 = 10;

/// A bounded queue of replies, with a rate limit for those that strangers can cause.
#[derive(Debug)]
pub(crate) struct ReplyQueue<T> {
    queue: VecDeque<T>,
    limit: RateLimit,
    #[cfg_attr(not(any(feature = "xtp", feature = "delta-t")), expect(dead_code))]
    setup_limit: RateLimit,
    suppressed: usize,
}

impl<T> ReplyQueue<T> {
    pub(super) fn new(per_second: u32, setup_per_second: u32) -> Self {
        Self {
            queue: VecDeque::with_capacity(CAPACITY),
            limit: RateLimit::new(per_second),
            setup_limit: RateLimit::new(setup_per_second.max(MIN_SETUP_RATE)),
            suppressed: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn clear(&mut self) {
        self.queue.clear();
    }

    /// Queues a reply that correct operation depends on.
    pub(crate) fn push(&mut self, reply: T) {
        if self.queue.len() < CAPACITY {
            self.queue.push_back(reply);
        } else {
            self.suppressed += 1;
        }
    }

    /// Queues a reply of which anyone on the LAN can cause any number.
    pub(crate) fn push_limited(&mut self, reply: T, now: Instant) {
        if self.limit.allows(now) {
            self.push(reply);
        } else {
            self.suppressed += 1;
        }
    }

    /// Like [`ReplyQueue::push_limited`], for a reply without which a peer cannot connect. These have
    /// a limit of their own, so that no flood of refusals keeps them back.
    #[cfg(any(feature = "xtp", feature = "delta-t"))]
    pub(crate) fn push_for_setup(&mut self, reply: T, now: Instant) {
        if self.setup_limit.allows(now) {
            self.push(reply);
        } else {
            self.suppressed += 1;
        }
    }

    /// The number of replies that were dropped since the last call.
    pub(super) fn take_suppressed(&mut self) -> usize {
        std::mem::take(&mut self.suppressed)
    }

    /// Has `send` transmit each reply. Those that a full link holds up stay queued.
    pub(crate) fn transmit(&mut self, mut send: impl FnMut(&T) -> LinkResult) -> LinkResult {
        while let Some(reply) = self.queue.front() {
            send(reply)?;
            self.queue.pop_front();
        }
        Ok(())
    }
}
