//! Segmenting and packing: a connection's messages are cut into segments, and kept until they are
//! acknowledged.

use super::packing::{self, PREFIX};
use super::{Content, Progress, Segment, SegmentPool};
use crate::storage::{BufferId, BufferQueue};

#[derive(Debug, Default)]
pub(super) struct SendBuffer {
    /// The segments that were sent, followed by those that were not.
    queue: BufferQueue,
    /// The first segment that was never sent.
    unsent: Option<BufferId>,
    /// The most octets in a segment.
    segment_size: u16,
    packing: bool,
    tail: Tail,
    pub(super) progress: Progress,
}

/// What can still be added to the last segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Tail {
    /// Nothing. The next octets start a message in a new segment.
    #[default]
    Sealed,
    /// More whole messages, because the segment is unsent and holds only whole messages.
    Packable,
    /// More of the same message, if the segment is unsent and has room.
    Unfinished,
    /// Nothing, because it is a control segment. The next octets continue the message before it.
    Interrupted,
}

impl SendBuffer {
    pub(super) fn open(&mut self, segment_size: usize, packing: bool) {
        self.set_segment_size(segment_size);
        self.packing = packing;
    }

    pub(super) fn set_segment_size(&mut self, size: usize) {
        self.segment_size = size as u16;
    }

    pub(super) fn segment_size(&self) -> usize {
        self.segment_size.into()
    }

    /// The number of segments.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    /// The buffers that are charged to the sending share: all but the connection's own.
    #[inline]
    pub(super) fn charged(&self) -> usize {
        self.len().saturating_sub(1)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub(super) fn head(&self) -> Option<BufferId> {
        self.queue.head()
    }

    #[inline]
    pub(super) fn unsent(&self) -> Option<BufferId> {
        self.unsent
    }

    /// Notes that the first unsent segment has been sent. From then on it cannot change.
    #[inline]
    pub(super) fn mark_sent(&mut self, pool: &SegmentPool) {
        self.unsent = self.unsent.and_then(|sent| pool.next(sent));
        if self.unsent.is_none() && self.tail == Tail::Packable {
            self.tail = Tail::Sealed;
        }
    }

    /// Adds a whole message of `len` octets to the last segment, if it fits there. Lends the
    /// message's octets to be filled.
    #[inline(always)]
    pub(super) fn pack<'a>(
        &mut self,
        pool: &'a mut SegmentPool,
        len: usize,
    ) -> Option<&'a mut [u8]> {
        let tail = self.queue.tail().filter(|_| self.tail == Tail::Packable)?;
        if pool[tail].content != Content::Packed {
            self.start_packing(pool, tail, len)?;
        }
        let (segment, octets) = pool.extend_within(tail, PREFIX + len, self.segment_size)?;
        segment.messages += 1;
        self.progress.messages_queued += 1;
        let (prefix, message) = octets.split_at_mut(PREFIX);
        prefix.copy_from_slice(&packing::prefix(len));
        Some(message)
    }

    /// A message that is alone in its segment has no prefix. This gives it one, if a second message of
    /// `len` octets fits then.
    #[inline]
    fn start_packing(&self, pool: &mut SegmentPool, tail: BufferId, len: usize) -> Option<()> {
        let used = pool.len(tail);
        (used + 2 * PREFIX + len <= self.segment_size.into()).then(|| {
            pool.extend(tail, PREFIX);
            let octets = pool.octets_mut(tail);
            octets.copy_within(..used, PREFIX);
            octets[..PREFIX].copy_from_slice(&packing::prefix(used));
            pool[tail].content = Content::Packed;
        })
    }

    /// The last segment, if more of its message can go into it.
    #[inline]
    fn unfinished(&self) -> Option<BufferId> {
        self.queue.tail().filter(|_| self.tail == Tail::Unfinished && self.unsent.is_some())
    }

    /// The number of buffers that [`SendBuffer::push`] would take for `len` octets.
    #[inline]
    pub(super) fn buffers_for(&self, pool: &SegmentPool, len: usize) -> usize {
        let size = usize::from(self.segment_size);
        match self.unfinished() {
            Some(tail) => (pool.len(tail) + len).div_ceil(size) - 1,
            None if len <= size => 1,
            None => len.div_ceil(size),
        }
    }

    /// Adds `len` octets of a message. `fill` writes them piece by piece, and is told each piece's
    /// offset. `len` may be zero only if these octets `end` the message.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        pool: &mut SegmentPool,
        len: usize,
        end: bool,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) {
        let size = usize::from(self.segment_size);
        let fits_one_segment = !self.is_mid_message() && len <= size;
        let mut tail = self.unfinished().unwrap_or_else(|| self.start_segment(pool));
        let mut done = 0;
        loop {
            let piece = (len - done).min(size - pool.len(tail));
            fill(done, pool.extend(tail, piece));
            done += piece;
            if done == len {
                break;
            }
            tail = self.start_segment(pool);
        }
        self.tail = match end {
            false => Tail::Unfinished,
            true if fits_one_segment && self.packing => Tail::Packable,
            true => Tail::Sealed,
        };
        if end {
            let segment = &mut pool[tail];
            segment.content = Content::End;
            segment.messages = 1;
            self.progress.messages_queued += 1;
        }
    }

    /// Whether a message has been begun and not ended.
    #[inline]
    pub(super) fn is_mid_message(&self) -> bool {
        matches!(self.tail, Tail::Unfinished | Tail::Interrupted)
    }

    /// Adds a control segment, which takes one buffer.
    pub(super) fn push_control(&mut self, pool: &mut SegmentPool, octets: &[u8]) {
        let id = self.start_segment(pool);
        pool.extend(id, octets.len()).copy_from_slice(octets);
        pool[id].content = Content::Control;
        self.tail = if self.is_mid_message() { Tail::Interrupted } else { Tail::Sealed };
    }

    /// Overwrites the last segment if it is an unsent control segment of the same kind, and returns
    /// whether it was.
    pub(super) fn replace_control(&mut self, pool: &mut SegmentPool, octets: &[u8]) -> bool {
        let is_same_kind = |&id: &BufferId| {
            pool[id].content == Content::Control && pool.octets(id)[0] == octets[0]
        };
        let tail = self.unsent.and(self.queue.tail()).filter(is_same_kind);
        tail.inspect(|&id| pool.octets_mut(id).copy_from_slice(octets)).is_some()
    }

    #[inline(always)]
    fn start_segment(&mut self, pool: &mut SegmentPool) -> BufferId {
        let buffer = pool.allocate(Segment::new(Content::Part));
        let id = buffer.id();
        self.queue.push(pool, buffer);
        self.unsent.get_or_insert(id);
        id
    }

    /// Frees the oldest `count` segments, which were sent. Returns how many messages ended in them,
    /// and how many octets of payload they had.
    #[inline]
    pub(super) fn acknowledge(&mut self, pool: &mut SegmentPool, count: u32) -> (u64, u64) {
        let mut messages = 0;
        let mut octets = 0;
        for _ in 0..count {
            let Some(buffer) = self.queue.pop(pool) else { break };
            messages += u64::from(pool[buffer.id()].messages);
            octets += payload_len(pool, buffer.id());
            pool.free(buffer);
        }
        self.progress.messages_acknowledged += messages;
        self.progress.octets_acknowledged += octets;
        (messages, octets)
    }

    /// Of the unacknowledged messages, how many were sent in full and how many were not.
    pub(super) fn unacknowledged(&self, pool: &SegmentPool) -> (u64, u64) {
        let in_doubt = self.sent(pool).map(|id| u64::from(pool[id].messages)).sum();
        let begun = self.progress.messages_queued + u64::from(self.is_mid_message());
        (in_doubt, begun - self.progress.messages_acknowledged - in_doubt)
    }

    fn sent(&self, pool: &SegmentPool) -> impl Iterator<Item = BufferId> {
        self.queue.iter(pool).take_while(|&id| Some(id) != self.unsent)
    }

    pub(super) fn segments_sent(&self, pool: &SegmentPool) -> usize {
        self.sent(pool).count()
    }

    /// The octets of payload that were sent, and those that were not.
    pub(super) fn octets(&self, pool: &SegmentPool) -> (u64, u64) {
        let sent: u64 = self.sent(pool).map(|id| payload_len(pool, id)).sum();
        (sent, self.queue.iter(pool).map(|id| payload_len(pool, id)).sum::<u64>() - sent)
    }

    pub(super) fn packs(&self) -> bool {
        self.packing
    }

    pub(super) fn clear(&mut self, pool: &mut SegmentPool) {
        self.queue.clear(pool);
        self.unsent = None;
    }
}

/// The octets of messages in a segment.
#[inline]
fn payload_len(pool: &SegmentPool, id: BufferId) -> u64 {
    let segment = &pool[id];
    let overhead = match segment.content {
        Content::Part | Content::End => 0,
        Content::Packed => usize::from(segment.messages) * PREFIX,
        Content::Control => pool.len(id),
    };
    (pool.len(id) - overhead) as u64
}
