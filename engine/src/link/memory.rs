//! A link between two workers of one process, which needs no privileges and loses nothing.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::{FRAME_OVERHEAD, Link, wait_readable};
use crate::wake::Signal;
use crate::{Instant, MacAddress};

/// The number of batches in each direction. The threads synchronize once for each batch, not once
/// for each frame.
const BATCHES: usize = 32;
const BATCH_LEN: usize = 128 << 10;
const CACHE_LINE: usize = 64;
/// In a batch, each frame is preceded by its length.
const PREFIX: usize = size_of::<u32>();

#[derive(Debug, Default)]
struct Batch {
    octets: Box<[u8]>,
    len: usize,
}

/// One direction of the link: full batches go to the receiver, and empty batches come back.
#[derive(Debug)]
struct BatchQueue {
    full: ArrayQueue<Batch>,
    empty: ArrayQueue<Batch>,
    signal: Signal,
}

impl BatchQueue {
    fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            full: ArrayQueue::new(BATCHES),
            empty: ArrayQueue::new(BATCHES),
            signal: Signal::new()?,
        }))
    }
}

/// One end of a cable in memory. The two ends can be on one thread or on two.
#[derive(Debug)]
pub struct MemoryLink {
    address: MacAddress,
    mtu: usize,
    incoming: Arc<BatchQueue>,
    outgoing: Arc<BatchQueue>,
    /// The batch being filled. It has no buffer if no batch was free.
    open: Batch,
    /// A stack of free batches, so that the next batch used is the most likely to be in the cache.
    spare: Vec<Batch>,
}

impl MemoryLink {
    /// Two ends, with the addresses `02:00:00:00:00:01` and `02:00:00:00:00:02`, and an MTU of
    /// `mtu`. One above 65,535 is lowered to that.
    pub fn pair(mtu: usize) -> io::Result<(Self, Self)> {
        // Twice the batches of both ends, for the allocator's overhead.
        crate::storage::check_headroom(4 * BATCHES * BATCH_LEN, "a link in memory")?;
        let end = |last, incoming, outgoing| Self {
            address: MacAddress::new([2, 0, 0, 0, 0, last]),
            mtu: mtu.min(u16::MAX.into()),
            incoming,
            outgoing,
            open: Batch::default(),
            spare: (0..BATCHES)
                .map(|_| Batch { octets: vec![0; BATCH_LEN].into(), len: 0 })
                .collect(),
        };
        let there = BatchQueue::new()?;
        let back = BatchQueue::new()?;
        Ok((end(1, back.clone(), there.clone()), end(2, there, back)))
    }

    fn send_batch(&mut self) {
        if self.open.len == 0 {
            return;
        }
        if Arc::strong_count(&self.outgoing) == 1 {
            // The other end is gone, and a cable would lose these frames too.
            self.open.len = 0;
            return;
        }
        // The queue has room for every batch there is.
        let _ = self.outgoing.full.push(std::mem::take(&mut self.open));
        self.outgoing.signal.notify();
    }

    fn open_batch(&mut self) -> Option<()> {
        self.send_batch();
        if self.open.octets.is_empty() {
            self.spare.extend(std::iter::from_fn(|| self.outgoing.empty.pop()));
            self.open = self.spare.pop().or_else(|| self.reclaim())?;
            // The receiver's core has these cache lines. Writing to all of them now overlaps the
            // cache misses, as `receive` does.
            let read = std::mem::take(&mut self.open.len);
            self.open.octets[..read].iter_mut().step_by(CACHE_LINE).for_each(|octet| *octet = 0);
        }
        Some(())
    }

    /// Takes back a batch that was still unread when the other end was dropped.
    fn reclaim(&self) -> Option<Batch> {
        (Arc::strong_count(&self.outgoing) == 1).then(|| self.outgoing.full.pop())?
    }
}

impl Link for MemoryLink {
    fn address(&self) -> MacAddress {
        self.address
    }

    fn mtu(&self) -> usize {
        self.mtu
    }

    #[inline]
    fn receive(&mut self, _: Instant, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut count = 0;
        while count < 64
            && let Some(batch) = self.incoming.full.pop()
        {
            let mut rest = &batch.octets[..batch.len];
            // Another core may have written the batch. Touching every cache line first overlaps the
            // cache misses.
            std::hint::black_box(rest.iter().step_by(CACHE_LINE).fold(0, |all, octet| all | octet));
            while let Some((&len, after)) = rest.split_first_chunk() {
                let (frame, after) = after.split_at(u32::from_ne_bytes(len) as usize);
                each(frame);
                rest = after;
                count += 1;
            }
            let _ = self.incoming.empty.push(batch);
        }
        Ok(count)
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        let needed = PREFIX + self.mtu + FRAME_OVERHEAD;
        if self.open.len + needed > self.open.octets.len() {
            self.open_batch()?;
        }
        Some(&mut self.open.octets[self.open.len..][PREFIX..needed])
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        self.open.octets[self.open.len..][..PREFIX].copy_from_slice(&(len as u32).to_ne_bytes());
        self.open.len += PREFIX + len;
    }

    #[inline]
    fn flush(&mut self, _: Instant) -> io::Result<()> {
        self.send_batch();
        Ok(())
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        self.incoming.signal.sleep(|arrival| {
            if !self.incoming.full.is_empty() {
                return Ok(());
            }
            wait_readable([waker, arrival], timeout)
        })
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let arrival = self.incoming.signal.arm();
        Ok((arrival, (!self.incoming.full.is_empty()).then_some(Duration::ZERO)))
    }
}
