//! An eventfd, and a flag that saves the write to it while nobody sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};

// `std::sync::atomic`, except where `loom_tests` compiles this file again with loom's types.
use super::atomic::{AtomicBool, Ordering, fence};

#[derive(Debug)]
pub(crate) struct Signal {
    event: OwnedFd,
    asleep: AtomicBool,
}

impl Signal {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            asleep: AtomicBool::new(false),
        })
    }

    /// Wakes the sleeping thread, if there is one. Call this after making the work visible.
    #[inline]
    pub(crate) fn notify(&self) {
        // Pairs with the fence in `arm`: either the sleeper sees the work, or this thread sees
        // the sleeper.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // The write fails only if the counter is at its maximum, and then the eventfd is
            // readable anyway.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Calls `wait` with a descriptor that [`Signal::notify`] makes readable from now on. `wait`
    /// must look for work once more before it sleeps.
    pub(crate) fn sleep(
        &self,
        wait: impl FnOnce(BorrowedFd<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let outcome = wait(self.arm());
        self.asleep.store(false, Ordering::Relaxed);
        outcome
    }

    /// Returns a descriptor that the next [`Signal::notify`] makes readable. The caller must look for
    /// work once more before it sleeps.
    pub(crate) fn arm(&self) -> BorrowedFd<'_> {
        // The previous wake-up is cleared here and not after the sleep, which saves a system call
        // between waking and working.
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.event.as_fd()
    }
}
