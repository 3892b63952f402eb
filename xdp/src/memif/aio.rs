//! Signalling an eventfd without any chance of blocking.
//!
//! A `write` to an eventfd blocks if the counter is full and `O_NONBLOCK` is off. A process that shares
//! the descriptor can arrange both at any time, also just after a `poll`. The kernel's own
//! `eventfd_signal` saturates instead, and Linux AIO calls it when a request completes. So this module
//! submits a request that completes at once, and names the eventfd for its notification.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::sync::LazyLock;

use libc::{c_int, c_long, c_ulong};

use super::event::Event;
use crate::sys::check;

const IOCB_CMD_POLL: u16 = 5;
const IOCB_FLAG_RESFD: u32 = 1;
/// What counts against `fs.aio-max-nr`. The kernel rounds the completion queue up to at least a page.
const QUEUE_LEN: c_long = 8;
const REAP_BATCH: usize = 128;

/// `struct iocb` of `linux/aio_abi.h`. The `libc` crate has it only for glibc.
#[derive(Default)]
#[repr(C)]
struct ControlBlock {
    data: u64,
    key_and_rw_flags: [u32; 2],
    opcode: u16,
    priority: i16,
    descriptor: u32,
    /// For `IOCB_CMD_POLL`, the events to wait for.
    buffer: u64,
    len: u64,
    offset: i64,
    reserved: u64,
    flags: u32,
    result_descriptor: u32,
}

struct AioContext {
    id: c_ulong,
    /// It is always writable, so a poll request on it completes within `io_submit`.
    poll_target: Event,
}

/// One context serves the process until it exits, because destroying one waits for the kernel's RCU.
static CONTEXT: LazyLock<Option<AioContext>> = LazyLock::new(|| {
    AioContext::new().inspect_err(|error| log::debug!("Linux AIO is not available: {error}")).ok()
});

impl AioContext {
    fn new() -> io::Result<Self> {
        let poll_target = Event::new()?;
        let mut id: c_ulong = 0;
        // SAFETY: the kernel writes one `aio_context_t`, which is an unsigned long.
        check(unsafe { libc::syscall(libc::SYS_io_setup, QUEUE_LEN, &raw mut id) } as c_int)?;
        Ok(Self { id, poll_target })
    }

    fn submit(&self, eventfd: BorrowedFd<'_>) -> bool {
        let mut request = ControlBlock {
            opcode: IOCB_CMD_POLL,
            descriptor: self.poll_target.as_fd().as_raw_fd() as u32,
            buffer: libc::POLLOUT as u64,
            flags: IOCB_FLAG_RESFD,
            result_descriptor: eventfd.as_raw_fd() as u32,
            ..ControlBlock::default()
        };
        let requests = [&raw mut request];
        // SAFETY: `requests` has one pointer to a `struct iocb`, which the kernel accesses only during
        // the call. A poll request has no buffer.
        unsafe { libc::syscall(libc::SYS_io_submit, self.id, 1 as c_long, requests.as_ptr()) == 1 }
    }

    fn reap_completions(&self) {
        let mut events = [[0u64; 4]; REAP_BATCH];
        let (min_count, max_count) = (0 as c_long, REAP_BATCH as c_long);
        let timeout = ptr::null::<libc::timespec>();
        // SAFETY: `events` has room for `max_count` of `struct io_event`, each of four 64-bit words. With
        // a `min_count` of zero the call does not wait.
        unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.id,
                min_count,
                max_count,
                &raw mut events,
                timeout,
            )
        };
    }
}

/// Adds 1 to the counter of `eventfd`. Returns `false` if the kernel or a sandbox does not allow AIO.
pub(super) fn signal_eventfd(eventfd: BorrowedFd<'_>) -> bool {
    CONTEXT.as_ref().is_some_and(|context| {
        context.submit(eventfd) || {
            // The completion queue is emptied only once it is full.
            context.reap_completions();
            context.submit(eventfd)
        }
    })
}
