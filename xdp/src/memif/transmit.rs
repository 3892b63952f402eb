//! Putting frames into one ring.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::sync::{Arc, Mutex, PoisonError};

use super::fault::Fault;
use super::ring::{Descriptor, Ring};
use crate::frame::{CACHE_LINE, prefetch_to_write};

/// Frames of up to this length follow each other so fast that their buffers are fetched earlier.
const SHORT: usize = 256;

#[derive(Debug)]
pub(super) struct Transmitter {
    ring: Ring,
    /// The slot to fill next.
    next: u16,
    /// The slots from there on that are known to be free.
    free: u16,
    /// The slots before this have been handed to the peer.
    published: u16,
}

impl Transmitter {
    pub(super) fn new(ring: Ring) -> Self {
        Self { ring, next: 0, free: 0, published: 0 }
    }

    /// Copies a frame into the ring, and returns whether there was room.
    #[inline(always)]
    pub(super) fn push(&mut self, frame: &[u8]) -> Result<bool, Fault> {
        if self.free > 0 {
            let buffer = self.ring.empty_buffer(self.next);
            if frame.len() <= buffer.len as usize {
                self.fill(self.next, buffer, frame, false)?;
                self.advance(1);
                return Ok(true);
            }
        }
        self.push_chain(frame)
    }

    #[inline(never)]
    fn push_chain(&mut self, frame: &[u8]) -> Result<bool, Fault> {
        // The buffers are counted first, since filling one overwrites its length.
        let count = match self.buffers_for(frame.len()) {
            Some(count) => count,
            None => {
                self.free = self.ring.available(self.next)?;
                let Some(count) = self.buffers_for(frame.len()) else { return Ok(false) };
                count
            }
        };
        let mut rest = frame;
        for at in 0..count {
            let index = self.next.wrapping_add(at);
            let buffer = self.ring.empty_buffer(index);
            let (part, after) = rest.split_at(rest.len().min(buffer.len as usize));
            self.fill(index, buffer, part, at + 1 < count)?;
            rest = after;
        }
        if !rest.is_empty() {
            return Err(Fault::Protocol("a buffer has shrunk after it was offered"));
        }
        self.advance(count);
        Ok(true)
    }

    /// How many of the free buffers it takes to hold `len` octets, if they do.
    fn buffers_for(&self, mut len: usize) -> Option<u16> {
        (1..=self.free).find(|count| {
            let buffer = self.ring.empty_buffer(self.next.wrapping_add(count - 1));
            len = len.saturating_sub(buffer.len as usize);
            len == 0
        })
    }

    #[inline(always)]
    fn fill(
        &self,
        index: u16,
        buffer: Descriptor,
        part: &[u8],
        continues: bool,
    ) -> Result<(), Fault> {
        self.ring.write(buffer, part)?;
        // The receiver's cache still has the buffers that come next, which are likely to get as much.
        let ahead = if part.len() > SHORT { 2 } else { 8 };
        let later = self.ring.address(self.ring.empty_buffer(index.wrapping_add(ahead)));
        let lines = 0..part.len().div_ceil(CACHE_LINE);
        lines.for_each(|line| prefetch_to_write(later.wrapping_add(line * CACHE_LINE)));
        self.ring.set_descriptor(index, Descriptor { continues, len: part.len() as u32, ..buffer });
        Ok(())
    }

    #[inline(always)]
    fn advance(&mut self, count: u16) {
        self.next = self.next.wrapping_add(count);
        self.free -= count;
    }

    /// Hands the frames to the peer, and returns whether that took an interrupt.
    #[inline(always)]
    pub(super) fn flush(&mut self) -> bool {
        if self.published == self.next {
            return false;
        }
        self.published = self.next;
        self.ring.publish(self.next);
        // Pairs with the fence of a receiver that goes to sleep: either it sees the frames, or this
        // end sees that it wants an interrupt.
        fence(SeqCst);
        let interrupts = self.ring.wants_interrupt();
        if interrupts {
            self.ring.interrupt.raise();
        }
        interrupts
    }
}

/// A worker's access to a transmit ring.
#[derive(Debug)]
pub(super) enum Sender {
    Own(Transmitter),
    /// The peer has fewer rings than there are workers.
    Shared(Arc<Mutex<Transmitter>>),
}

impl Sender {
    /// The access to `transmitter` for each of `workers`.
    pub(super) fn for_workers(transmitter: Transmitter, workers: usize) -> Vec<Self> {
        if workers == 1 {
            return vec![Self::Own(transmitter)];
        }
        let shared = Arc::new(Mutex::new(transmitter));
        (0..workers).map(|_| Self::Shared(shared.clone())).collect()
    }

    #[inline(always)]
    pub(super) fn with<R>(&mut self, act: impl FnOnce(&mut Transmitter) -> R) -> R {
        let mut guard;
        act(match self {
            Self::Own(transmitter) => transmitter,
            Self::Shared(shared) => {
                guard = shared.lock().unwrap_or_else(PoisonError::into_inner);
                &mut guard
            }
        })
    }
}
