//! Taking frames from one ring.

use super::fault::Fault;
use super::ring::{Descriptor, Ring, Side};
use crate::frame::{BATCH, CACHE_LINE, prefetch};

/// How many octets of frames are on their way from the other core's cache while one is handled.
const FETCH_AHEAD: usize = 2_048;

#[derive(Debug)]
pub(super) struct Receiver {
    pub(super) ring: Ring,
    /// The slot to read next.
    next: u16,
    /// The slots before this have been given back.
    returned: u16,
    /// The buffer that was read last, and how far it lay after the one before.
    latest: Descriptor,
    stride: u32,
    /// The ring was empty at the last look.
    is_idle: bool,
    /// The buffers before this slot have been prefetched, and how many of their octets are unread.
    fetched: u16,
    fetched_octets: usize,
}

impl Receiver {
    /// Call this once the handshake is over: a DPDK server clears the indices at its end.
    pub(super) fn start(ring: Ring) -> Self {
        ring.ask_for_interrupts(false);
        // All of a client's buffers are yet to be offered.
        let returned = ring.slots().wrapping_neg();
        let mut receiver = Self {
            ring,
            next: 0,
            returned,
            latest: Descriptor::default(),
            stride: 0,
            is_idle: true,
            fetched: 0,
            fetched_octets: 0,
        };
        receiver.give_back();
        receiver
    }

    /// Whether [`Receiver::receive`] has anything to do.
    pub(super) fn has_work(&self) -> bool {
        !matches!(self.ring.available(self.next), Ok(0))
    }

    /// Calls `each` with a copy of every frame in a batch, or with `None` if it does not fit `space`.
    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        most: usize,
        space: &mut [u8],
        mut each: impl FnMut(Option<&[u8]>),
    ) -> Result<(), Fault> {
        let available = self.ring.available(self.next)?;
        let was_idle = std::mem::replace(&mut self.is_idle, available == 0);
        if available == 0 {
            self.when_idle();
            return Ok(());
        }
        // The descriptor is in the other core's cache too. Guessing its buffer overlaps the two misses.
        let offset = self.latest.offset.wrapping_add(self.stride);
        self.prefetch(Descriptor { offset, len: 2 * CACHE_LINE as u32, ..self.latest });
        let end = self.next.wrapping_add(available);
        // A worker that has time to spare and asks for few frames gets half of a burst. The peer then
        // works on those replies while this end makes the others.
        let half = usize::from(available.div_ceil(2));
        for _ in 0..if was_idle && most < BATCH { most.min(half) } else { most } {
            let len = self.gather(end, space)?;
            each(space.get(..len));
            if self.next == end {
                break;
            }
        }
        // The peer may be waiting for slots, but seldom is while most of the ring is its own.
        if self.next.wrapping_sub(self.returned) >= self.ring.slots() / 16 {
            self.give_back();
        }
        Ok(())
    }

    /// A sender that needs a long chain of a short ring may wait for the last few slots.
    #[inline(always)]
    fn when_idle(&mut self) {
        if self.next != self.returned && self.ring.slots() < 256 {
            self.give_back();
        }
    }

    /// Copies the next frame, as far as it fits, and returns its whole length.
    #[inline(always)]
    fn gather(&mut self, end: u16, space: &mut [u8]) -> Result<usize, Fault> {
        let mut len = 0usize;
        loop {
            let index = self.next;
            let buffer = self.ring.descriptor(index);
            self.next = index.wrapping_add(1);
            self.fetch_ahead(index, buffer, end);
            let start = len;
            len = len.saturating_add(buffer.len as usize);
            match space.get_mut(start..len) {
                Some(part) => self.ring.read(buffer, part)?,
                None => self.ring.check(buffer)?,
            }
            self.stride = buffer.offset.wrapping_sub(self.latest.offset);
            self.latest = buffer;
            if !buffer.continues {
                return Ok(len);
            } else if self.next == end {
                return Err(Fault::Protocol("a chain of buffers has no end"));
            }
            // DPDK does not always clear the flag when it uses the slot again.
            self.ring.set_descriptor(index, Descriptor { continues: false, ..buffer });
        }
    }

    /// Prefetches what follows the `buffer` at `index`, which is about to be read.
    #[inline(always)]
    fn fetch_ahead(&mut self, index: u16, buffer: Descriptor, end: u16) {
        if self.fetched == index {
            (self.fetched, self.fetched_octets) = (self.next, 0);
        }
        self.fetched_octets = self.fetched_octets.saturating_sub(buffer.len as usize);
        while self.fetched != end && self.fetched_octets < FETCH_AHEAD {
            self.fetched_octets += self.prefetch(self.ring.descriptor(self.fetched));
            self.fetched = self.fetched.wrapping_add(1);
        }
    }

    /// Returns how many octets it has asked for.
    #[inline(always)]
    fn prefetch(&self, buffer: Descriptor) -> usize {
        let (start, len) = (self.ring.address(buffer), FETCH_AHEAD.min(buffer.len as usize));
        (0..len.div_ceil(CACHE_LINE))
            .for_each(|line| prefetch(start.wrapping_add(line * CACHE_LINE)));
        len
    }

    fn give_back(&mut self) {
        match self.ring.side {
            Side::Server => self.ring.publish(self.next),
            Side::Client { .. } => {
                for count in 0..self.next.wrapping_sub(self.returned) {
                    let index = self.returned.wrapping_add(count);
                    self.ring.set_descriptor(index, self.ring.empty_buffer(index));
                }
                self.ring.publish(self.next.wrapping_add(self.ring.slots()));
            }
        }
        self.returned = self.next;
    }
}
