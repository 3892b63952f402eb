//! The one link type that callers see.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::link::{Ledger, Link};
use tp4x_engine::{Counters, Instant, MacAddress};

#[cfg(feature = "af-xdp")]
use crate::af_xdp::XdpLink;
use crate::frame::Backoff;
use crate::interface::membership::Membership;
use crate::ledger::Lease;
use crate::packet::PacketLink;

/// How often a link asks whether its interface is still there. AF_XDP gives no sign by itself.
const WATCH_INTERVAL: Duration = Duration::from_millis(400);

/// One worker's [`Link`] to a network interface, from [`Builder::open`](crate::Builder::open).
///
/// It may move to any thread, in any network namespace, and needs no privilege once it is open.
/// While the interface is down frames are lost; once it has vanished, [`Link::receive`] and
/// [`Link::wait`] fail.
#[derive(Debug)]
pub struct InterfaceLink {
    backend: Backend,
    address: MacAddress,
    mtu: usize,
    next_watch: Instant,
    membership: Arc<Membership>,
    /// Last, so that the address is given up only after the sockets have closed.
    lease: Option<Arc<Lease>>,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "there is one per worker, and a box costs a load")]
pub(crate) enum Backend {
    #[cfg(feature = "af-xdp")]
    Xdp(XdpLink),
    Packet(PacketLink),
}

impl Backend {
    /// Call this once the interface has its carrier.
    pub(crate) fn start(&self) {
        #[cfg(feature = "af-xdp")]
        if let Self::Xdp(link) = self {
            link.start();
        }
    }
}

macro_rules! on_backend {
    ($self:ident, $link:ident => $call:expr) => {
        match &mut $self.backend {
            #[cfg(feature = "af-xdp")]
            Backend::Xdp($link) => $call,
            Backend::Packet($link) => $call,
        }
    };
}

impl InterfaceLink {
    pub(crate) fn new(
        backend: Backend,
        address: MacAddress,
        mtu: usize,
        membership: Arc<Membership>,
        lease: Option<Arc<Lease>>,
    ) -> Self {
        Self { backend, address, mtu, next_watch: Instant::ZERO, membership, lease }
    }

    fn longest_sleep(&mut self) -> Duration {
        let until_flush = on_backend!(self, link => link.deadline()) - Instant::now();
        until_flush.clamp(Backoff::SHORTEST, WATCH_INTERVAL)
    }

    #[inline]
    fn watch(&mut self, now: Instant) -> io::Result<()> {
        if now >= self.next_watch {
            self.membership.require_present()?;
            self.next_watch = now + WATCH_INTERVAL;
        }
        Ok(())
    }
}

impl Link for InterfaceLink {
    #[inline]
    fn address(&self) -> MacAddress {
        self.address
    }

    #[inline]
    fn mtu(&self) -> usize {
        self.mtu
    }

    #[inline]
    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.watch(now)?;
        match &mut self.backend {
            #[cfg(feature = "af-xdp")]
            Backend::Xdp(link) => Ok(link.receive(now, each)),
            Backend::Packet(link) => Ok(link.receive(each)),
        }
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        on_backend!(self, link => link.frame())
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        on_backend!(self, link => link.commit(len));
    }

    #[inline]
    fn flush(&mut self, now: Instant) -> io::Result<()> {
        on_backend!(self, link => link.flush(now)).or_else(|error| {
            self.membership.require_present()?;
            Err(error)
        })
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        let longest = self.longest_sleep();
        let timeout = timeout.map_or(longest, |timeout| timeout.min(longest));
        on_backend!(self, link => link.wait(waker, timeout))?;
        self.watch(Instant::now())
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let longest = self.longest_sleep();
        Ok((on_backend!(self, link => link.prepare_wait())?, Some(longest)))
    }

    fn add_counters(&mut self, counters: &mut Counters) {
        on_backend!(self, link => link.add_counters(counters));
    }

    fn ledger(&self) -> Option<Arc<dyn Ledger>> {
        self.lease.as_ref().map(|lease| lease.ledger.clone() as _)
    }
}
