//! The interface between a worker and whatever carries its frames.

pub(crate) mod connections;
mod delay_queue;
mod disconnect;
mod dynamic;
mod forward;
mod impaired;
mod impairment;
mod ledger;
mod memory;
#[cfg(test)]
mod property_tests;
#[cfg(feature = "pcap")]
mod recording;
#[cfg(feature = "tcp")]
mod tcp;
pub(crate) mod tpkt;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub use self::connections::Connections;
pub(crate) use self::delay_queue::DelayQueue;
pub use self::disconnect::PeerDisconnect;
pub(crate) use self::dynamic::DynLink;
pub use self::impaired::Impaired;
pub(crate) use self::impairment::FaultInjector;
pub use self::impairment::{Impairment, ImpairmentError};
pub use self::ledger::{Ledger, ReferenceState};
pub use self::memory::MemoryLink;
#[cfg(feature = "pcap")]
pub use self::recording::{Recorded, Recording};
#[cfg(feature = "tcp")]
pub use self::tcp::TcpLink;
use crate::{Counters, Instant, MacAddress};

/// Octets that a frame has beyond the MTU: two addresses, an 802.1Q tag and the length or type.
pub const FRAME_OVERHEAD: usize = 18;

/// One worker's access to an Ethernet. The link owns the frame buffers and lends them.
///
/// A link may lose frames. It does so, and does not fail, when the fault is temporary (a cable is
/// out, a queue is full). An error from any method is final and stops the engine.
///
/// A link that wraps another should use [`forward_link!`](crate::forward_link).
pub trait Link {
    /// The MAC address. Workers whose links have the same address form one transport entity: they
    /// share its references, and hand off to each other the frames that arrive at the wrong worker.
    fn address(&self) -> MacAddress;

    /// The most octets that a frame can carry after its Ethernet header.
    fn mtu(&self) -> usize;

    /// Calls `each` for every frame in one batch of those that have arrived, and returns how many
    /// there were.
    ///
    /// A frame starts at the destination address and has its 802.1Q tag, if any, in place.
    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize>;

    /// Lends the buffer for the next frame, of at least `mtu() + FRAME_OVERHEAD` octets, or
    /// `None` while the link is full. Until [`Link::commit`] it lends the same buffer, unchanged.
    #[doc(alias = "tx_buffer")]
    fn frame(&mut self) -> Option<&mut [u8]>;

    /// Queues the first `len` octets of the buffer that [`Link::frame`] lent.
    fn commit(&mut self, len: usize);

    /// Starts transmitting the queued frames. A worker calls this on every loop iteration, so it
    /// must be cheap when there is nothing to do.
    fn flush(&mut self, now: Instant) -> io::Result<()>;

    /// Sleeps until a frame arrives, `waker` is readable or `timeout` has passed.
    ///
    /// Returning early is always allowed. A link that still holds unsent frames must return in
    /// time to flush them.
    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()>;

    /// Like [`Link::receive`], for a worker that would rather have at most `most` frames, which is not
    /// zero, so that it can reply sooner. That pays only where a flush makes no system call. By default
    /// the link gives a whole batch all the same.
    #[inline]
    fn receive_few(
        &mut self,
        now: Instant,
        most: usize,
        each: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        let _ = most;
        self.receive(now, each)
    }

    /// Like [`Link::wait`], where the caller sleeps in an event loop of its own. Returns a descriptor
    /// that is readable once a frame has arrived, and the longest time that the caller may sleep.
    ///
    /// By default it fails as `Unsupported`, and only [`Worker::prepare_wait`](crate::Worker::prepare_wait)
    /// calls it.
    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this link has no `prepare_wait`"))
    }

    // `forward_link!` must forward every method from here on.

    /// Adds the link's own totals since it was opened, such as the kernel's drops.
    fn add_counters(&mut self, counters: &mut Counters) {
        let _ = counters;
    }

    /// The record of this address's references that outlives the process, if one is kept.
    #[doc(alias = "time_wait_journal")]
    fn ledger(&self) -> Option<Arc<dyn Ledger>> {
        None
    }

    /// The link's network connections, if it has those instead of frames.
    fn connections(&mut self) -> Option<Connections<'_>> {
        None
    }

    /// Whether the latest [`Link::receive`] has found that the link's only peer is gone. By default it
    /// never has.
    ///
    /// The worker asks after each `receive`. On `Some` it ends every connection with
    /// [`Cause::LinkDisconnected`](crate::Cause::LinkDisconnected), and discards all that waits to be
    /// sent. A wrapper that holds frames back must discard those too.
    ///
    /// A link reports a disconnect once, after it has delivered the peer's last frame, and exchanges no
    /// frame with a new peer before the next `receive`. Links that share a peer must wait for each other
    /// at both points, because their workers hand frames off.
    #[inline]
    fn peer_disconnect(&self) -> Option<PeerDisconnect> {
        None
    }
}

/// Sleeps until either descriptor is readable, or `timeout` has passed.
fn wait_readable(sources: [BorrowedFd<'_>; 2], timeout: Option<Duration>) -> io::Result<()> {
    let mut sources = sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
    match poll(&mut sources, timeout.and_then(|timeout| Timespec::try_from(timeout).ok()).as_ref())
    {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
