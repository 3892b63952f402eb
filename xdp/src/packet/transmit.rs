//! Sending frames through the transmit ring.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;
use std::{io, ptr, slice};

use libc::{TP_STATUS_AVAILABLE, TP_STATUS_SEND_REQUEST, TP_STATUS_SENDING};
use rustix::io::Errno;
use tp4x_engine::{Counter, Counters, Instant};

use super::ring::Ring;
use crate::frame::{self, Backoff, ETHERNET_HEADER, NEVER, STUCK_AFTER};
use crate::sys::kick;

/// Where in a slot the kernel expects the frame.
const FRAME_OFFSET: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(16);

/// `struct virtio_net_hdr`.
const VNET_HEADER: usize = 10;

/// How the kernel makes a socket buffer of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// It refers to the slot's pages, from which a NIC reads.
    Paged,
    /// It copies the frame, because a virtio header before it says that all of it is header. A veth
    /// would copy a paged frame too, but into a page that it allocates each time.
    Linear,
}

impl Form {
    fn header_len(self) -> usize {
        if self == Self::Linear { VNET_HEADER } else { 0 }
    }
}

#[derive(Debug)]
pub(crate) struct Transmitter {
    ring: Ring,
    form: Form,
    pub(super) socket: OwnedFd,
    capacity: usize,
    /// How long a frame may wait to be sent.
    longest_wait: Duration,
    /// The first slot that the kernel has not taken yet.
    unsent: usize,
    /// When a kick first left that slot in the ring.
    unsent_since: Option<Instant>,
    /// The slot that is lent.
    next: usize,
    blocked: Option<Blocked>,
    kicks: u64,
    dropped: u64,
    invalid: u64,
    stuck: u64,
}

/// The kernel has frames left to take, or still has the slot that is to be lent next.
#[derive(Debug)]
struct Blocked {
    /// When the kernel last took a frame, or when the wait began.
    since: Instant,
    backoff: Backoff,
    retry: Instant,
    is_reported: bool,
}

impl Transmitter {
    pub(super) fn new(
        socket: OwnedFd,
        ring: Ring,
        form: Form,
        capacity: usize,
        longest_wait: Duration,
    ) -> Self {
        Self {
            ring,
            form,
            socket,
            capacity,
            longest_wait,
            unsent: 0,
            unsent_since: None,
            next: 0,
            blocked: None,
            kicks: 0,
            dropped: 0,
            invalid: 0,
            stuck: 0,
        }
    }

    #[inline]
    pub(crate) fn frame(&mut self) -> Option<&mut [u8]> {
        // SAFETY: a free slot is ours, and has room for `capacity` octets after its header.
        self.has_room()
            .then(|| unsafe { slice::from_raw_parts_mut(self.buffer(self.next), self.capacity) })
    }

    #[inline]
    pub(crate) fn commit(&mut self, len: usize) {
        if !self.has_room() || !(ETHERNET_HEADER..=self.capacity).contains(&len) {
            self.invalid += 1;
            return;
        }
        if self.form == Form::Linear {
            // The flags and the kind of offload are zero, and `hdr_len` follows them.
            let header: [u16; VNET_HEADER / 2] = [0, u16::try_from(len).unwrap_or(0), 0, 0, 0];
            let start = self.ring.slot(self.next).wrapping_add(FRAME_OFFSET);
            // SAFETY: a free slot is ours, and this place in it is aligned.
            unsafe { start.cast::<[u16; VNET_HEADER / 2]>().write(header) };
        }
        // SAFETY: a free slot is ours.
        unsafe { (*self.ring.header(self.next)).tp_len = (self.form.header_len() + len) as u32 };
        self.ring.status(self.next).store(TP_STATUS_SEND_REQUEST, Release);
        self.next = self.next.wrapping_add(1);
    }

    #[inline]
    pub(crate) fn flush(&mut self, now: Instant) -> io::Result<()> {
        if self.unsent == self.next && self.blocked.is_none() { Ok(()) } else { self.send(now) }
    }

    /// The latest time for the next flush.
    pub(crate) fn deadline(&self) -> Instant {
        match &self.blocked {
            Some(blocked) => blocked.retry,
            None if self.unsent != self.next => Instant::ZERO,
            None => NEVER,
        }
    }

    fn send(&mut self, now: Instant) -> io::Result<()> {
        // This comes before the kick, which would send the frames that have waited too long.
        if self.unsent_since.take_if(|since| now - *since >= self.longest_wait).is_some() {
            self.drop_unsent();
        }
        let before = self.unsent;
        if self.unsent != self.next {
            self.send_unsent()?;
        }
        let has_moved = self.unsent != before;
        let since = self.unsent_since.filter(|_| !has_moved).unwrap_or(now);
        self.unsent_since = (self.unsent != self.next).then_some(since);
        if self.unsent == self.next && self.has_room() {
            self.blocked = None;
        } else {
            self.note_blocked(now, has_moved);
        }
        Ok(())
    }

    fn note_blocked(&mut self, now: Instant, has_moved: bool) {
        let blocked = self.blocked.take().filter(|_| !has_moved);
        let is_new = blocked.is_none();
        let new = Blocked { since: now, backoff: Backoff::new(), retry: now, is_reported: false };
        let blocked = self.blocked.insert(blocked.unwrap_or(new));
        blocked.retry = now + blocked.backoff.after(is_new);
        if !blocked.is_reported && now - blocked.since >= STUCK_AFTER {
            blocked.is_reported = true;
            self.stuck += 1;
            if self.stuck == 1 {
                frame::warn_of_stuck_buffers();
            }
        }
    }

    fn send_unsent(&mut self) -> io::Result<()> {
        let mut outcome = self.kick();
        if outcome == Err(Errno::NETDOWN) {
            // A socket reports once that the interface went down, even if it is up again.
            outcome = self.kick();
        }
        match outcome {
            Ok(()) | Err(Errno::AGAIN | Errno::INTR) => {}
            Err(Errno::NETDOWN | Errno::NOBUFS | Errno::NOMEM) => self.drop_unsent(),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn kick(&mut self) -> rustix::io::Result<()> {
        self.kicks += 1;
        let outcome = kick(self.socket.as_fd());
        while self.unsent != self.next
            && self.ring.status(self.unsent).load(Acquire) != TP_STATUS_SEND_REQUEST
        {
            self.unsent = self.unsent.wrapping_add(1);
        }
        outcome
    }

    /// Takes back what the kernel refused. Left in the ring, it would go out whenever the link
    /// came back, long past the lifetime that the protocol assumes of a frame.
    #[cold]
    fn drop_unsent(&mut self) {
        if self.has_room() {
            // SAFETY: the kernel reads slots only during a kick, so both are ours. The lent buffer
            // moves, and must keep what was written to it.
            unsafe { ptr::copy(self.buffer(self.next), self.buffer(self.unsent), self.capacity) };
        }
        while self.next != self.unsent {
            self.next = self.next.wrapping_sub(1);
            self.ring.status(self.next).store(TP_STATUS_AVAILABLE, Release);
            self.dropped += 1;
        }
    }

    #[inline]
    fn has_room(&self) -> bool {
        let busy = TP_STATUS_SEND_REQUEST | TP_STATUS_SENDING;
        self.next.wrapping_sub(self.unsent) < self.ring.slots()
            && self.ring.status(self.next).load(Acquire) & busy == 0
    }

    #[inline]
    fn buffer(&self, position: usize) -> *mut u8 {
        self.ring.slot(position).wrapping_add(FRAME_OFFSET + self.form.header_len())
    }

    pub(crate) fn add_counters(&self, counters: &mut Counters) {
        counters.add(Counter::Kicks, self.kicks);
        counters.add(Counter::KernelTransmitDropped, self.dropped);
        counters.add(Counter::KernelTransmitInvalid, self.invalid);
        counters.add(Counter::KernelTransmitStuck, self.stuck);
    }
}
