//! Taking frames from one socket, and giving their chunks back.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tp4x_engine::{Counter, Counters, Instant};

use super::rings::{FillRing, ReceiveRing};
use crate::frame::{BATCH, prefetch};

/// A batch, and room to finish a frame that it cuts: the kernel chains at most 18 chunks.
const DESCRIPTORS: usize = BATCH + 18;
/// How often an idle receiver answers a driver that asks to be woken. Each wake-up can cost an
/// interrupt, and a driver that is short of chunks goes on asking.
const IDLE_WAKE_INTERVAL: Duration = Duration::from_micros(100);

/// A receiver's access to its queue's fill ring.
#[derive(Debug)]
pub(super) enum Fill<F: FillRing> {
    Own(F),
    /// The kernel has one fill ring for all sockets on a queue. The lock is only ever tried, so no
    /// worker waits for another that has been preempted.
    Shared {
        ring: Arc<Mutex<F>>,
        /// Chunks that could not be given back because the lock was taken.
        held: Vec<F::Chunk>,
    },
}

impl<F: FillRing<Chunk: Copy>> Fill<F> {
    /// The access to `ring` for each of a queue's sockets.
    pub(super) fn for_sockets(ring: F, sockets: usize) -> Vec<Self> {
        if sockets == 1 {
            return vec![Self::Own(ring)];
        }
        let ring = Arc::new(Mutex::new(ring));
        let share = |_| Self::Shared { ring: ring.clone(), held: Vec::with_capacity(DESCRIPTORS) };
        (0..sockets).map(share).collect()
    }

    /// Gives back `chunks` and any that are held, unless another worker is using the ring.
    ///
    /// # Safety
    ///
    /// As for [`FillRing::give`].
    #[inline]
    unsafe fn give(&mut self, chunks: &[F::Chunk]) {
        match self {
            // SAFETY: the caller vouches for the chunks.
            Self::Own(ring) => unsafe { ring.give(chunks) },
            Self::Shared { ring, held } => match ring.try_lock() {
                Ok(mut ring) => {
                    // SAFETY: the caller vouches for the chunks, as it did for those that are held.
                    unsafe {
                        ring.give(held);
                        ring.give(chunks);
                    }
                    held.clear();
                }
                Err(_) => held.extend(chunks),
            },
        }
    }

    /// Tries again to give back the chunks that are held, and returns whether none are left.
    #[inline]
    fn settle(&mut self) -> bool {
        let holds_chunks =
            |fill: &Self| matches!(fill, Self::Shared { held, .. } if !held.is_empty());
        if holds_chunks(self) {
            // SAFETY: there are no new chunks.
            unsafe { self.give(&[]) };
        }
        !holds_chunks(self)
    }

    /// A worker that is using a shared ring looks at the flag itself afterwards.
    #[inline]
    fn needs_wakeup(&self) -> bool {
        match self {
            Self::Own(ring) => ring.needs_wakeup(),
            Self::Shared { ring, .. } => ring.try_lock().is_ok_and(|ring| ring.needs_wakeup()),
        }
    }
}

/// When a receiver makes a system call to run the driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wake {
    /// Copy mode, where the driver does not depend on the fill ring.
    Never,
    /// Zero-copy, where a driver that has run out of chunks or of room asks to be woken.
    OnRequest,
    /// Busy polling, on every loop iteration that finds no frame.
    WhenIdle,
}

/// What the receivers of one worker work in.
#[derive(Debug)]
pub(super) struct Workspace<C> {
    descriptors: Box<[C; DESCRIPTORS]>,
    /// A frame that came in several chunks, in one piece.
    gathered: Box<[u8]>,
}

impl<C: Copy + Default> Workspace<C> {
    pub(super) fn new(capacity: usize) -> Self {
        let descriptors = Box::new([C::default(); DESCRIPTORS]);
        Self { descriptors, gathered: vec![0; capacity].into() }
    }
}

#[derive(Debug)]
pub(super) struct Receiver<R: ReceiveRing> {
    pub(super) ring: R,
    fill: Fill<R::Fill>,
    wake: Wake,
    next_idle_wake: Instant,
    oversized: u64,
}

impl<R: ReceiveRing> Receiver<R> {
    pub(super) fn new(ring: R, fill: Fill<R::Fill>, wake: Wake) -> Self {
        Self { ring, fill, wake, next_idle_wake: Instant::ZERO, oversized: 0 }
    }

    /// Wakes a zero-copy driver that looked for chunks between the bind and the first fill. It
    /// would otherwise have none for the host's traffic until the worker's first loop iteration.
    pub(super) fn start_driver(&self) {
        if self.wake != Wake::Never {
            self.ring.wake_driver();
        }
    }

    #[inline]
    pub(super) fn receive(
        &mut self,
        now: Instant,
        space: &mut Workspace<R::Chunk>,
        each: &mut impl FnMut(&[u8]),
    ) -> usize {
        // Taking no more until the last batch is back bounds what a worker holds.
        let taken = if self.fill.settle() { self.take(&mut space.descriptors) } else { 0 };
        if taken == 0 {
            self.idle(now);
            return 0;
        }
        let chunks = &space.descriptors[..taken];
        // SAFETY: the chunks have just been taken, and are given back only after the last use.
        let contents = |chunk| unsafe { self.ring.contents(chunk) };
        for head in chunks.iter().map(|chunk| contents(chunk).as_ptr()) {
            // Two cache lines hold the headers and a small message.
            prefetch(head);
            prefetch(head.wrapping_add(64));
        }
        let mut count = 0;
        for parts in chunks.split_inclusive(|chunk| !R::continues(chunk)) {
            let frame = match parts {
                [whole] => Some(contents(whole)),
                _ => gather(parts.iter().map(contents), &mut space.gathered),
            };
            match frame {
                Some(frame) => {
                    each(frame);
                    count += 1;
                }
                None => self.oversized += 1,
            }
        }
        // SAFETY: the chunks came from this socket, and nothing refers to them any more.
        unsafe { self.fill.give(chunks) };
        self.wake_on_request();
        count
    }

    /// Leaves nothing undone that the driver needs, before the worker sleeps.
    pub(super) fn before_sleep(&mut self) {
        self.fill.settle();
        self.wake_on_request();
    }

    /// Takes the descriptors of whole frames. The kernel publishes a frame's all at once.
    #[inline]
    fn take(&mut self, descriptors: &mut [R::Chunk; DESCRIPTORS]) -> usize {
        let mut taken = self.ring.take(&mut descriptors[..BATCH]);
        while (1..DESCRIPTORS).contains(&taken)
            && R::continues(&descriptors[taken - 1])
            && self.ring.take(&mut descriptors[taken..=taken]) == 1
        {
            taken += 1;
        }
        taken
    }

    #[inline]
    fn idle(&mut self, now: Instant) {
        match self.wake {
            Wake::WhenIdle => self.ring.wake_driver(),
            Wake::OnRequest if now >= self.next_idle_wake => {
                self.next_idle_wake = now + IDLE_WAKE_INTERVAL;
                self.wake_on_request();
            }
            Wake::OnRequest | Wake::Never => {}
        }
    }

    #[inline]
    fn wake_on_request(&self) {
        if self.wake == Wake::OnRequest && self.fill.needs_wakeup() {
            self.ring.wake_driver();
        }
    }

    pub(super) fn add_counters(&self, counters: &mut Counters) {
        counters.add(Counter::KernelReceiveDropped, self.oversized);
    }
}

#[inline]
fn gather<'a, 'b>(parts: impl Iterator<Item = &'a [u8]>, into: &'b mut [u8]) -> Option<&'b [u8]> {
    let mut len = 0;
    for part in parts {
        into.get_mut(len..len + part.len())?.copy_from_slice(part);
        len += part.len();
    }
    Some(&into[..len])
}
