//! One worker's buffers, and the queues that connections keep them in.

use std::io;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use memmap2::{Advice, MmapMut, MmapOptions};

/// Ownership of a buffer that is in no queue. It cannot be copied.
#[derive(Debug)]
#[must_use = "a buffer goes into a queue or back to the pool"]
pub(crate) struct Buffer(BufferId);

impl Buffer {
    #[inline]
    pub(crate) fn id(&self) -> BufferId {
        self.0
    }
}

/// Names a buffer without owning it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BufferId(NonZeroU32);

impl BufferId {
    #[inline]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Debug)]
struct Header<M> {
    /// The next buffer in the same queue, or in the free list.
    next: Option<BufferId>,
    len: u16,
    metadata: M,
}

/// Equal buffers in one mapping, each with metadata `M` that indexing the pool reaches.
///
/// Freed buffers are reused first. So only as much memory is ever touched as was needed at once,
/// and the memory in use stays in the cache.
#[derive(Debug)]
pub(crate) struct Pool<M> {
    memory: MmapMut,
    buffer_size: usize,
    /// A header for every buffer used so far.
    headers: Vec<Header<M>>,
    free: Option<BufferId>,
    in_use: usize,
}

impl<M> Pool<M> {
    pub(crate) fn new(memory: usize, buffer_size: usize) -> io::Result<Self> {
        /// Up to this size, clearing 2 MiB pages costs more than they save.
        const SMALL: usize = 80 << 20;
        let buffer_size = Self::buffer_size_for(buffer_size);
        let mut headers = Vec::new();
        headers.try_reserve_exact(memory / buffer_size)?;
        // The kernel aligns a mapping for huge pages only if it is a whole number of them.
        let len = if memory > SMALL { memory.next_multiple_of(2 << 20) } else { memory };
        let memory = MmapOptions::new().len(len).no_reserve_swap().map_anon()?;
        if memory.len() > SMALL {
            // This is only a hint, and a kernel without huge pages refuses it.
            let _ = memory.advise(Advice::HugePage);
        }
        Ok(Self { memory, buffer_size, headers, free: None, in_use: 0 })
    }

    /// The size of a buffer that holds `octets`. It is a whole number of cache lines.
    pub(crate) fn buffer_size_for(octets: usize) -> usize {
        octets.next_multiple_of(64)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.memory.len() / self.buffer_size
    }

    pub(crate) fn buffer_size(&self) -> usize {
        self.buffer_size
    }

    pub(crate) fn in_use(&self) -> usize {
        self.in_use
    }

    /// Takes an empty buffer. The caller has charged it to a budget, so the pool has one.
    #[inline(always)]
    pub(crate) fn allocate(&mut self, metadata: M) -> Buffer {
        self.in_use += 1;
        let header = Header { next: None, len: 0, metadata };
        if let Some(id) = self.free {
            self.free = std::mem::replace(&mut self.headers[id.index()], header).next;
            return Buffer(id);
        }
        assert!(
            self.headers.len() < self.capacity(),
            "the budgets add up to no more than the pool"
        );
        let id = BufferId(NonZeroU32::MIN.saturating_add(self.headers.len() as u32));
        self.headers.push(header);
        Buffer(id)
    }

    /// Takes a buffer and fills it with `octets`.
    #[inline]
    pub(crate) fn store(&mut self, metadata: M, octets: &[u8]) -> Buffer {
        let buffer = self.allocate(metadata);
        self.extend(buffer.0, octets.len()).copy_from_slice(octets);
        buffer
    }

    #[inline]
    pub(crate) fn free(&mut self, buffer: Buffer) {
        self.in_use -= 1;
        self.headers[buffer.0.index()].next = self.free.replace(buffer.0);
    }

    /// The number of octets in a buffer.
    #[inline]
    pub(crate) fn len(&self, id: BufferId) -> usize {
        self.headers[id.index()].len.into()
    }

    #[inline]
    pub(crate) fn octets(&self, id: BufferId) -> &[u8] {
        &self.memory[id.index() * self.buffer_size..][..self.len(id)]
    }

    #[inline]
    pub(crate) fn octets_mut(&mut self, id: BufferId) -> &mut [u8] {
        let len = self.len(id);
        &mut self.memory[id.index() * self.buffer_size..][..len]
    }

    /// Lengthens a buffer's contents, and lends the new octets to be filled.
    #[inline(always)]
    pub(crate) fn extend(&mut self, id: BufferId, more: usize) -> &mut [u8] {
        let start = self.len(id);
        assert!(start + more <= self.buffer_size);
        self.headers[id.index()].len += more as u16;
        &mut self.memory[id.index() * self.buffer_size + start..][..more]
    }

    /// Like [`Pool::extend`], unless the contents would pass `limit`. It lends the metadata too.
    #[inline(always)]
    pub(crate) fn extend_within(
        &mut self,
        id: BufferId,
        more: usize,
        limit: u16,
    ) -> Option<(&mut M, &mut [u8])> {
        let Header { len, metadata, .. } = &mut self.headers[id.index()];
        let (start, end) = (usize::from(*len), usize::from(*len) + more);
        if end > self.buffer_size.min(limit.into()) {
            return None;
        }
        *len = end as u16;
        let base = id.index() * self.buffer_size;
        Some((metadata, &mut self.memory[base + start..base + end]))
    }

    /// The buffer after `id` in its queue.
    #[inline]
    pub(crate) fn next(&self, id: BufferId) -> Option<BufferId> {
        self.headers[id.index()].next
    }
}

impl<M> Index<BufferId> for Pool<M> {
    type Output = M;

    #[inline]
    fn index(&self, id: BufferId) -> &M {
        &self.headers[id.index()].metadata
    }
}

impl<M> IndexMut<BufferId> for Pool<M> {
    #[inline]
    fn index_mut(&mut self, id: BufferId) -> &mut M {
        &mut self.headers[id.index()].metadata
    }
}

/// A queue of buffers. It is linked through their headers, so it needs no memory of its own.
#[derive(Debug, Default)]
pub(crate) struct BufferQueue {
    head: Option<BufferId>,
    tail: Option<BufferId>,
    len: u32,
}

impl BufferQueue {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn head(&self) -> Option<BufferId> {
        self.head
    }

    #[inline]
    pub(crate) fn tail(&self) -> Option<BufferId> {
        self.tail
    }

    pub(crate) fn iter<'a, M>(
        &self,
        pool: &'a Pool<M>,
    ) -> impl Iterator<Item = BufferId> + use<'a, M> {
        std::iter::successors(self.head, |&id| pool.next(id))
    }

    #[inline]
    pub(crate) fn push<M>(&mut self, pool: &mut Pool<M>, buffer: Buffer) {
        self.insert(pool, self.tail, buffer);
    }

    /// Puts `buffer` after `previous`, or at the head if there is none.
    #[inline]
    pub(crate) fn insert<M>(
        &mut self,
        pool: &mut Pool<M>,
        previous: Option<BufferId>,
        buffer: Buffer,
    ) {
        let link = match previous {
            Some(previous) => &mut pool.headers[previous.index()].next,
            None => &mut self.head,
        };
        let next = link.replace(buffer.0);
        pool.headers[buffer.0.index()].next = next;
        if next.is_none() {
            self.tail = Some(buffer.0);
        }
        self.len += 1;
    }

    #[inline]
    pub(crate) fn pop<M>(&mut self, pool: &Pool<M>) -> Option<Buffer> {
        let head = self.head?;
        self.head = pool.next(head);
        if self.head.is_none() {
            self.tail = None;
        }
        self.len -= 1;
        Some(Buffer(head))
    }

    pub(crate) fn clear<M>(&mut self, pool: &mut Pool<M>) {
        while let Some(buffer) = self.pop(pool) {
            pool.free(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_keeps_its_order_and_returns_every_buffer() {
        let mut pool = Pool::new(4 * 64, 50).unwrap();
        for _ in 0..3 {
            let mut queue = BufferQueue::default();
            let [a, b, c, d] = [b"a", b"b", b"c", b"d"].map(|text| pool.store((), text));
            let second = b.id();
            queue.push(&mut pool, b);
            queue.push(&mut pool, d);
            queue.insert(&mut pool, None, a);
            queue.insert(&mut pool, Some(second), c);
            let text: Vec<u8> = queue.iter(&pool).map(|id| pool.octets(id)[0]).collect();
            assert_eq!((&text[..], queue.len(), pool.in_use()), (&b"abcd"[..], 4, 4));
            queue.clear(&mut pool);
            assert_eq!((queue.tail(), pool.in_use()), (None, 0));
        }
    }
}
