//! A ring's interrupt: an eventfd that is shared with the peer.
//!
//! The peer can change the counter and `O_NONBLOCK` at any time, so a worker never reads or writes the
//! descriptor. It raises an interrupt through [`aio`], and waits for one with edge-triggered epoll.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::{fs, io, thread};

use rustix::event::{EventfdFlags, Timespec, epoll, eventfd};
use tp4x_engine::MAX_WORKERS;

use super::aio;
use super::event::Event;
use super::fault::Fault;

/// The file system of eventfds, and of other descriptors that have no file.
const ANON_INODE_FS_MAGIC: u64 = 0x0904_1934;

#[derive(Debug)]
pub(super) struct Interrupt {
    eventfd: Arc<OwnedFd>,
    /// Without AIO, the queue to a thread that does the writes. The thread ends when this is dropped.
    writer: OnceLock<SyncSender<()>>,
}

impl Interrupt {
    pub(super) fn new() -> io::Result<Self> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { eventfd: Arc::new(eventfd), writer: OnceLock::new() })
    }

    /// Takes a peer's descriptor, if it is an eventfd.
    pub(super) fn adopt(descriptor: OwnedFd) -> Result<Self, Fault> {
        let link = format!("/proc/thread-self/fd/{}", descriptor.as_raw_fd());
        let is_eventfd = match fs::read_link(link) {
            Ok(target) => target == Path::new("anon_inode:[eventfd]"),
            // Without `/proc` another anonymous inode passes, and only its owner misses interrupts.
            Err(_) => rustix::fs::fstatfs(&descriptor)?.f_type as u64 == ANON_INODE_FS_MAGIC,
        };
        if !is_eventfd {
            return Err(Fault::Protocol("a ring's interrupt is no eventfd"));
        }
        Ok(Self { eventfd: Arc::new(descriptor), writer: OnceLock::new() })
    }

    /// Wakes the peer. It never blocks.
    pub(super) fn raise(&self) {
        if !aio::signal_eventfd(self.as_fd()) {
            self.raise_on_thread();
        }
    }

    #[cold]
    fn raise_on_thread(&self) {
        let writer = self.writer.get_or_init(|| {
            let (sender, requests) = mpsc::sync_channel(1);
            let eventfd = self.eventfd.clone();
            let write_all = move || {
                requests.iter().for_each(|()| _ = rustix::io::write(&eventfd, &1u64.to_ne_bytes()))
            };
            if let Err(error) =
                thread::Builder::new().name("tp4x-memif-irq".into()).spawn(write_all)
            {
                log::warn!("cannot start the thread that wakes the memif peer: {error}");
            }
            sender
        });
        // If the queue is full, a write is still to come.
        let _ = writer.try_send(());
    }
}

impl AsFd for Interrupt {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}

/// An epoll instance. It is readable while its [`Event`] is, and from the time that one of its
/// interrupts is raised until [`InterruptSet::clear`].
#[derive(Debug)]
pub(super) struct InterruptSet(OwnedFd);

impl InterruptSet {
    pub(super) fn new(event: &Event) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, event, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(Self(epoll))
    }

    pub(super) fn add(&self, interrupt: &Interrupt) -> Result<(), Fault> {
        let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
        Ok(epoll::add(&self.0, interrupt, epoll::EventData::new_u64(0), flags)?)
    }

    /// Closing the descriptor would not remove it, because the peer keeps the eventfd open.
    pub(super) fn remove(&self, interrupt: &Interrupt) {
        // This fails only if `add` did.
        let _ = epoll::delete(&self.0, interrupt);
    }

    pub(super) fn clear(&self) -> io::Result<()> {
        // A peer has at most as many rings in each direction as an engine has workers.
        let mut events = [MaybeUninit::uninit(); MAX_WORKERS + 1];
        epoll::wait(&self.0, &mut events, Some(&Timespec::default()))?;
        Ok(())
    }
}

impl AsFd for InterruptSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_counter(interrupt: &Interrupt) -> u64 {
        let mut counter = [0; 8];
        rustix::io::read(interrupt, &mut counter).unwrap();
        u64::from_ne_bytes(counter)
    }

    /// A blocking eventfd on which any write blocks.
    fn create_full_interrupt() -> Interrupt {
        let interrupt = Interrupt::adopt(eventfd(0, EventfdFlags::CLOEXEC).unwrap()).unwrap();
        rustix::io::write(&interrupt, &(u64::MAX - 1).to_ne_bytes()).unwrap();
        interrupt
    }

    #[test]
    fn aio_signals_a_full_blocking_eventfd_and_reaps_its_completions() {
        let interrupt = create_full_interrupt();
        if !aio::signal_eventfd(interrupt.as_fd()) {
            return crate::testbed::skip_unless_ci("Linux AIO is not available");
        }
        assert_eq!(read_counter(&interrupt), u64::MAX);
        // This is more than the completion queue holds.
        (0..5_000).for_each(|_| interrupt.raise());
        // Other tests share the queue, and may fill it between the reaping and the retry.
        assert!(read_counter(&interrupt) > 2_500);
    }

    #[test]
    fn without_aio_only_the_writer_thread_blocks() {
        let interrupt = create_full_interrupt();
        (0..10).for_each(|_| interrupt.raise_on_thread());
        assert_eq!(read_counter(&interrupt), u64::MAX - 1);
        assert!(read_counter(&interrupt) >= 1);
    }
}
