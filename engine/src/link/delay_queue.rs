//! Delayed frames, ordered by the time at which they are due.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::Instant;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry<T> {
    due: Instant,
    /// Frames that are due together keep their order.
    serial: u64,
    to: T,
    frame: Vec<u8>,
}

/// A priority queue of frames. It reuses its buffers, so it allocates only when it holds more
/// frames than ever before.
#[derive(Debug)]
pub(crate) struct DelayQueue<T> {
    entries: BinaryHeap<Reverse<Entry<T>>>,
    spare: Vec<Vec<u8>>,
    frame_len: usize,
    serial: u64,
}

impl<T: Ord> DelayQueue<T> {
    pub(crate) fn new(frame_len: usize) -> Self {
        Self { entries: BinaryHeap::new(), spare: Vec::new(), frame_len, serial: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub(crate) fn next_due(&self) -> Instant {
        self.entries.peek().map_or(Instant::NEVER, |entry| entry.0.due)
    }

    pub(crate) fn push(&mut self, due: Instant, to: T, octets: &[u8]) {
        let mut frame = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(self.frame_len));
        octets.clone_into(&mut frame);
        self.serial += 1;
        self.entries.push(Reverse(Entry { due, serial: self.serial, to, frame }));
    }

    /// Removes the first frame that is due at `now`. Return its buffer to [`Self::recycle`].
    pub(crate) fn pop(&mut self, now: Instant) -> Option<(T, Vec<u8>)> {
        let Reverse(entry) = (self.next_due() <= now).then(|| self.entries.pop())??;
        Some((entry.to, entry.frame))
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(crate) fn recycle(&mut self, frame: Vec<u8>) {
        self.spare.push(frame);
    }
}
