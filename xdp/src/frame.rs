//! What both backends share in handling frames: sizes, and the limits on waiting for the kernel.

use std::time::Duration;

use tp4x_engine::Instant;

/// The most frames taken from one socket in one call.
pub(crate) const BATCH: usize = 64;

pub(crate) const CACHE_LINE: usize = 64;

/// The least that the kernel sends: two addresses and the length or type.
pub(crate) const ETHERNET_HEADER: usize = 14;

/// A deadline that never comes.
pub(crate) const NEVER: Instant = Instant::from_nanos(u64::MAX);

/// A transmit buffer that the kernel has kept for this long is reported. The kernel's own watchdog
/// takes a transmit queue for hung after the same time.
pub(crate) const STUCK_AFTER: Duration = Duration::from_secs(5);

/// How long a frame may wait to be sent before it is discarded: half of the maximum packet
/// lifetime, which leaves the other half for the network and the receiver.
pub(crate) fn longest_wait(packet_lifetime: Duration) -> Duration {
    packet_lifetime / 2
}

/// Tells the user that the kernel has stopped giving transmit buffers back.
#[cold]
pub(crate) fn warn_of_stuck_buffers() {
    log::warn!(
        "the driver has kept a transmit buffer for {STUCK_AFTER:?}: check the link and `dmesg`, or try another backend or XDP mode"
    );
}

/// The time until the kernel is asked again to take frames. It doubles while nothing moves, so a
/// link that is stalled for long costs next to nothing.
#[derive(Debug)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) const SHORTEST: Duration = Duration::from_micros(50);
    pub(crate) const LONGEST: Duration = Duration::from_millis(10);

    pub(crate) fn new() -> Self {
        Self(Self::SHORTEST)
    }

    /// The next wait, after an attempt that did or did not make progress.
    pub(crate) fn after(&mut self, progress: bool) -> Duration {
        self.0 = if progress { Self::SHORTEST } else { (2 * self.0).min(Self::LONGEST) };
        self.0
    }
}

/// Starts to fetch a frame's head, which another core or the NIC has just written.
#[inline]
pub(crate) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch of any address is harmless.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    let _ = address;
}

/// Starts to take a cache line away from the other cores.
#[inline]
pub(crate) fn prefetch_to_write(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch of any address is harmless, and every x86-64 that lacks this one ignores it.
    // The intrinsic would be compiled to a prefetch for reading.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    let _ = address;
}
