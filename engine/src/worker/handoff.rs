//! Hand-off: how a frame that landed at one worker reaches the worker that owns its connection.

use crossbeam::queue::ArrayQueue;

use crate::link::FRAME_OVERHEAD;

/// Copies of frames on their way to one worker. The buffers are reused, so allocation stops once
/// the queue has been as long as it gets.
#[derive(Debug)]
pub(super) struct HandoffQueue {
    frames: ArrayQueue<Vec<u8>>,
    spare: ArrayQueue<Vec<u8>>,
    frame_len: usize,
}

impl HandoffQueue {
    /// Room for several full receive windows.
    pub(super) const CAPACITY: usize = 2_048;

    pub(super) fn new(mtu: usize) -> Self {
        Self {
            frames: ArrayQueue::new(Self::CAPACITY),
            spare: ArrayQueue::new(Self::CAPACITY),
            frame_len: mtu + FRAME_OVERHEAD,
        }
    }

    /// Copies a frame in, and returns whether there was room.
    pub(super) fn push(&self, frame: &[u8]) -> bool {
        let mut buffer = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(self.frame_len));
        frame.clone_into(&mut buffer);
        self.frames.push(buffer).map_err(|buffer| self.spare.push(buffer)).is_ok()
    }

    /// Removes up to `most` frames, calls `each` with every one, and returns how many there were.
    #[inline]
    pub(super) fn drain(&self, most: usize, mut each: impl FnMut(&[u8])) -> usize {
        let frames = std::iter::from_fn(|| self.frames.pop()).take(most);
        frames.fold(0, |count, buffer| {
            each(&buffer);
            // If the spare queue is full, there are enough spare buffers.
            let _ = self.spare.push(buffer);
            count + 1
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }
}
