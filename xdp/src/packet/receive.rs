//! Taking frames from the receive ring.

use std::slice;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::{TP_STATUS_KERNEL, TP_STATUS_USER, TP_STATUS_VLAN_VALID};
use tp4x_engine::{Counter, Counters};

use super::ring::Ring;
use crate::frame::{BATCH, prefetch};

const ADDRESSES: usize = 12;
const TAG: usize = 4;

#[derive(Debug)]
pub(super) struct Receiver {
    ring: Ring,
    next: usize,
    truncated: u64,
}

impl Receiver {
    pub(super) fn new(ring: Ring) -> Self {
        Self { ring, next: 0, truncated: 0 }
    }

    #[inline]
    pub(super) fn has_frame(&self) -> bool {
        self.ring.status(self.next).load(Acquire) & TP_STATUS_USER != 0
    }

    #[inline]
    pub(super) fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        let mut count = 0;
        for _ in 0..BATCH {
            if !self.has_frame() {
                break;
            }
            let at = self.next;
            self.next = at.wrapping_add(1);
            prefetch(self.ring.slot(self.next));
            // SAFETY: the status has just shown that the slot is ours.
            match unsafe { self.frame(at) } {
                Some(frame) => {
                    each(frame);
                    count += 1;
                }
                None => self.truncated += 1,
            }
            self.ring.status(at).store(TP_STATUS_KERNEL, Release);
        }
        count
    }

    /// The frame as it was on the wire, unless it was too long for the slot.
    ///
    /// # Safety
    ///
    /// The kernel has handed over the slot at `position`.
    #[inline]
    unsafe fn frame(&mut self, position: usize) -> Option<&[u8]> {
        // SAFETY: the kernel leaves the slot alone until it gets it back.
        let header = unsafe { self.ring.header(position).read() };
        if header.tp_snaplen != header.tp_len {
            return None;
        }
        let start = self.ring.slot(position).wrapping_add(usize::from(header.tp_mac) - TAG);
        // SAFETY: the frame lies within the slot, and the kernel leaves a gap of 14 octets ahead.
        let room = unsafe { slice::from_raw_parts_mut(start, TAG + header.tp_len as usize) };
        if header.tp_status & TP_STATUS_VLAN_VALID == 0 {
            return Some(&room[TAG..]);
        }
        let [a, b] = header.tp_vlan_tpid.to_be_bytes();
        let [c, d] = header.tp_vlan_tci.to_be_bytes();
        room.copy_within(TAG..TAG + ADDRESSES, 0);
        room[ADDRESSES..ADDRESSES + TAG].copy_from_slice(&[a, b, c, d]);
        Some(room)
    }

    pub(super) fn add_counters(&self, counters: &mut Counters) {
        counters.add(Counter::KernelReceiveDropped, self.truncated);
    }
}
