//! The limit on queries (RFC 995 7.5): PDUs that go to all end systems because the station of their
//! destination is not known. A bridge floods each of them to every port.

use std::collections::HashMap;

use crate::time::{Nanos, SECOND};
use crate::{Instant, Nsap};

const WINDOW: Nanos = SECOND;
/// The frames in one window for one destination. At MTU 1500 the longest PDU takes 45.
const MAX_DESTINATION_FRAMES: usize = 128;
/// The frames in one window for all destinations, which also bounds the table.
const MAX_TOTAL_FRAMES: usize = 512;

/// The queries of the current window, which starts with the first of them.
#[derive(Debug, Default)]
pub(super) struct Queries {
    frame_counts: HashMap<Nsap, usize>,
    total_frame_count: usize,
    window_ends_at: Instant,
    dropped_count: usize,
}

impl Queries {
    /// Ends the window if its time is over.
    #[inline]
    pub(super) fn expire(&mut self, now: Instant) {
        if self.total_frame_count > 0 && now >= self.window_ends_at {
            self.frame_counts.clear();
            self.total_frame_count = 0;
        }
    }

    /// Counts a PDU of `frame_count` frames for `destination`, and returns whether it may be sent.
    #[cold]
    pub(super) fn admit(&mut self, destination: Nsap, frame_count: usize, now: Instant) -> bool {
        let sent = self.frame_counts.get(&destination).copied().unwrap_or(0);
        // At a small MTU, one PDU alone can exceed the destination's limit.
        if (sent > 0 && sent + frame_count > MAX_DESTINATION_FRAMES)
            || self.total_frame_count + frame_count > MAX_TOTAL_FRAMES
        {
            self.dropped_count += 1;
            return false;
        }
        if self.total_frame_count == 0 {
            self.window_ends_at = now.after(WINDOW);
        }
        self.total_frame_count += frame_count;
        self.frame_counts.insert(destination, sent + frame_count);
        true
    }

    /// Whether `destination` has been queried in this window.
    #[inline]
    pub(super) fn contains(&self, destination: &Nsap) -> bool {
        self.total_frame_count > 0 && self.frame_counts.contains_key(destination)
    }

    /// The number of PDUs that were not admitted since the last call.
    pub(super) fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped_count)
    }
}
