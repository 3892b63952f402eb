//! The layout of a ring of descriptors.
//!
//! The client owns the buffers, and moves `head`. The server moves `tail`.
//!
//! | Direction | From `tail` to `head` | The receiver takes frames up to |
//! |---|---|---|
//! | To the server | Frames | `head` |
//! | To the client | Empty buffers | `tail` |

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use super::fault::Fault;
use super::interrupt::Interrupt;
use super::message::{Direction, RingPlace};
use super::region::{Region, Shared};

const COOKIE: u32 = 0x03e3_1f20;
// Offsets within a ring.
const FLAGS: usize = 4;
const HEAD: usize = 6;
const TAIL: usize = 64;
const DESCRIPTORS: usize = 128;
const DESCRIPTOR_LEN: usize = 16;

/// In a ring's flags: the receiver polls, and wants no interrupt.
const MASK_INTERRUPT: u16 = 1;
/// In a descriptor's flags: the frame goes on in the next buffer.
const NEXT: u16 = 1;

/// The 16-bit indices must tell a full ring from an empty one. This is DPDK's limit too.
pub(super) const MAX_LOG2_SLOTS: u8 = 14;
/// The size of a tp4x client's buffers. It is DPDK's default, and DPDK takes a peer's buffers to be
/// as long as its own. A longer frame takes several.
pub(super) const BUFFER_LEN: usize = 2_048;
/// With the extra cache line, the starts of the buffers spread over all sets of a cache.
const BUFFER_STRIDE: usize = BUFFER_LEN + 64;

const OUTSIDE: Fault = Fault::Protocol("a buffer lies outside its region");

/// A copy of a descriptor, which the peer cannot change once it is checked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Descriptor {
    pub(super) continues: bool,
    pub(super) region: u16,
    pub(super) len: u32,
    pub(super) offset: u32,
}

/// Which end this is.
#[derive(Clone, Copy, Debug)]
pub(super) enum Side {
    Server,
    /// With the offset of the ring's first buffer.
    Client {
        buffers: usize,
    },
}

#[derive(Debug)]
pub(super) struct Ring {
    regions: Arc<[Region]>,
    place: RingPlace,
    pub(super) side: Side,
    pub(super) interrupt: Interrupt,
}

impl Ring {
    /// The octets of a ring without its buffers.
    pub(super) fn len(log2_slots: u8) -> usize {
        DESCRIPTORS + (DESCRIPTOR_LEN << log2_slots)
    }

    /// The octets of a client's buffers for one ring.
    pub(super) fn buffers_len(log2_slots: u8) -> usize {
        BUFFER_STRIDE << log2_slots
    }

    /// A client's ring is written here, and a server checks that it has been.
    pub(super) fn new(
        regions: Arc<[Region]>,
        place: RingPlace,
        side: Side,
        interrupt: Interrupt,
    ) -> Result<Self, Fault> {
        if place.log2_slots > MAX_LOG2_SLOTS || place.private_header_len != 0 {
            return Err(Fault::Unsupported("a ring has over 16384 slots, or private headers"));
        }
        let offset = place.offset as usize;
        let region = regions.get(usize::from(place.region));
        if !region.is_some_and(|it| it.contains(offset, Self::len(place.log2_slots)))
            || !offset.is_multiple_of(align_of::<AtomicU64>())
        {
            return Err(Fault::Protocol("a ring is not aligned, or lies outside its region"));
        }
        let ring = Self { regions, place, side, interrupt };
        match side {
            Side::Client { .. } => ring.word::<AtomicU32>(0).store(COOKIE, Relaxed),
            Side::Server if ring.word::<AtomicU32>(0).load(Relaxed) == COOKIE => {}
            Side::Server => return Err(Fault::Protocol("a ring has the wrong cookie")),
        }
        Ok(ring)
    }

    pub(super) fn direction(&self) -> Direction {
        self.place.direction
    }

    #[inline(always)]
    pub(super) fn slots(&self) -> u16 {
        1 << self.place.log2_slots
    }

    #[inline(always)]
    fn word<T: Shared>(&self, at: usize) -> &T {
        let region = &self.regions[usize::from(self.place.region)];
        region.atomic(self.place.offset as usize + at).expect("the ring's place has been checked")
    }

    /// The index that this end moves, and the one that its peer moves.
    #[inline(always)]
    fn indices(&self) -> [usize; 2] {
        match self.side {
            Side::Server => [TAIL, HEAD],
            Side::Client { .. } => [HEAD, TAIL],
        }
    }

    /// Hands the slots before `index` to the peer.
    #[inline(always)]
    pub(super) fn publish(&self, index: u16) {
        self.word::<AtomicU16>(self.indices()[0]).store(index, Release);
    }

    /// How many slots from `next` on are this end's. A client's sender starts with a whole ring of
    /// them, and the other three with none.
    #[inline(always)]
    pub(super) fn available(&self, next: u16) -> Result<u16, Fault> {
        let mut end = self.word::<AtomicU16>(self.indices()[1]).load(Acquire);
        if let (Side::Client { .. }, Direction::ToServer) = (self.side, self.place.direction) {
            end = end.wrapping_add(self.slots());
        }
        let count = end.wrapping_sub(next);
        if count > self.slots() {
            return Err(Fault::Protocol("a ring's index has moved by more than its size"));
        }
        Ok(count)
    }

    pub(super) fn ask_for_interrupts(&self, asks: bool) {
        self.word::<AtomicU16>(FLAGS).store(if asks { 0 } else { MASK_INTERRUPT }, Relaxed);
    }

    #[inline(always)]
    pub(super) fn wants_interrupt(&self) -> bool {
        self.word::<AtomicU16>(FLAGS).load(Relaxed) & MASK_INTERRUPT == 0
    }

    #[inline(always)]
    fn slot(&self, index: u16) -> usize {
        usize::from(index & (self.slots() - 1))
    }

    /// The flags, the region and the length, and then the offset.
    #[inline(always)]
    fn descriptor_words(&self, index: u16) -> (&AtomicU64, &AtomicU32) {
        let at = DESCRIPTORS + self.slot(index) * DESCRIPTOR_LEN;
        (self.word(at), self.word(at + 8))
    }

    #[inline(always)]
    pub(super) fn descriptor(&self, index: u16) -> Descriptor {
        let (fields, offset) = self.descriptor_words(index);
        let [a, b, c, d, len @ ..] = fields.load(Relaxed).to_ne_bytes();
        Descriptor {
            continues: u16::from_ne_bytes([a, b]) & NEXT != 0,
            region: u16::from_ne_bytes([c, d]),
            len: u32::from_ne_bytes(len),
            offset: offset.load(Relaxed),
        }
    }

    #[inline(always)]
    pub(super) fn set_descriptor(&self, index: u16, descriptor: Descriptor) {
        let (fields, offset) = self.descriptor_words(index);
        let [a, b] = if descriptor.continues { NEXT } else { 0 }.to_ne_bytes();
        let [c, d] = descriptor.region.to_ne_bytes();
        let [e, f, g, h] = descriptor.len.to_ne_bytes();
        fields.store(u64::from_ne_bytes([a, b, c, d, e, f, g, h]), Relaxed);
        offset.store(descriptor.offset, Relaxed);
    }

    /// The empty buffer of a slot. A client knows its own, and a server is told.
    #[inline(always)]
    pub(super) fn empty_buffer(&self, index: u16) -> Descriptor {
        let Side::Client { buffers } = self.side else { return self.descriptor(index) };
        let offset = (buffers + self.slot(index) * BUFFER_STRIDE) as u32;
        Descriptor { continues: false, region: 0, len: BUFFER_LEN as u32, offset }
    }

    #[inline(always)]
    fn region(&self, buffer: Descriptor) -> Option<&Region> {
        self.regions.get(usize::from(buffer.region))
    }

    /// Where a buffer starts, for a prefetch.
    #[inline(always)]
    pub(super) fn address(&self, buffer: Descriptor) -> *const u8 {
        self.region(buffer).map_or(std::ptr::null(), |it| it.address(buffer.offset as usize))
    }

    pub(super) fn check(&self, buffer: Descriptor) -> Result<(), Fault> {
        let region = self.region(buffer);
        let is_inside =
            region.is_some_and(|it| it.contains(buffer.offset as usize, buffer.len as usize));
        if is_inside { Ok(()) } else { Err(OUTSIDE) }
    }

    #[inline(always)]
    pub(super) fn read(&self, buffer: Descriptor, into: &mut [u8]) -> Result<(), Fault> {
        let read = self.region(buffer).and_then(|it| it.read(buffer.offset as usize, into));
        if read.is_some() { Ok(()) } else { Err(OUTSIDE) }
    }

    #[inline(always)]
    pub(super) fn write(&self, buffer: Descriptor, octets: &[u8]) -> Result<(), Fault> {
        let written = self.region(buffer).and_then(|it| it.write(buffer.offset as usize, octets));
        if written.is_some() { Ok(()) } else { Err(OUTSIDE) }
    }
}
