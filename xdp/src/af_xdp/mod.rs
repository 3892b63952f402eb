//! The AF_XDP backend. A worker receives on a socket for each queue it serves, and sends on one.

mod choice;
mod memory;
mod monitor;
mod open;
mod plan;
mod program;
mod queue;
mod receive;
mod rings;
mod support;
#[cfg(test)]
pub(crate) mod tests;
mod transmit;
mod xsk;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::{Counter, Counters, Instant};
use xsk_rs::FrameDesc;

pub(crate) use self::choice::Facts;
use self::monitor::Monitor;
pub(crate) use self::open::open;
use self::program::Attachment;
use self::receive::{Receiver, Workspace};
pub(crate) use self::support::{AttachedProgram, XdpSupport};
use self::transmit::Transmitter;
use self::xsk::{XskReceive, XskTransmit};
use crate::packet::{self, PacketLink};
use crate::report::XdpMode;
use crate::sys::PollSet;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub(crate) mode: XdpMode,
    pub(crate) busy_poll: bool,
    /// The user asked for AF_XDP, so AF_PACKET is no alternative.
    pub(crate) is_required: bool,
    /// How long a frame may wait to be sent.
    pub(crate) longest_wait: Duration,
}

#[derive(Debug)]
pub(crate) struct XdpLink {
    /// First, so that the program goes before the last sockets do.
    _attachment: Arc<Attachment>,
    receivers: Vec<Receiver<XskReceive>>,
    workspace: Workspace<FrameDesc>,
    sender: Sender,
    sleep: PollSet,
    monitor: Option<Monitor>,
    standby: Box<Standby>,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "there is one per worker, and a box costs a load")]
enum Sender {
    Xdp(Transmitter<XskTransmit>),
    /// A queue has only one AF_XDP sender, so a worker without a queue of its own sends this way.
    Packet(packet::Transmitter),
}

macro_rules! on_sender {
    ($sender:expr, $it:ident => $call:expr) => {
        match $sender {
            Sender::Xdp($it) => $call,
            Sender::Packet($it) => $call,
        }
    };
}

impl XdpLink {
    /// Call this once the interface has its carrier.
    pub(crate) fn start(&self) {
        self.receivers.iter().for_each(Receiver::start_driver);
    }

    #[inline]
    pub(crate) fn receive(&mut self, now: Instant, mut each: impl FnMut(&[u8])) -> usize {
        if let Some(monitor) = &mut self.monitor {
            monitor.check(now);
        }
        let mut count = 0;
        if self.standby.link.has_frame() {
            count = self.standby.receive(&mut each);
        }
        for receiver in &mut self.receivers {
            count += receiver.receive(now, &mut self.workspace, &mut each);
        }
        count
    }

    #[inline]
    pub(crate) fn frame(&mut self) -> Option<&mut [u8]> {
        on_sender!(&mut self.sender, sender => sender.frame())
    }

    #[inline]
    pub(crate) fn commit(&mut self, len: usize) {
        on_sender!(&mut self.sender, sender => sender.commit(len));
    }

    #[inline]
    pub(crate) fn flush(&mut self, now: Instant) -> io::Result<()> {
        on_sender!(&mut self.sender, sender => sender.flush(now))
    }

    /// The latest time for the next flush.
    pub(crate) fn deadline(&self) -> Instant {
        on_sender!(&self.sender, sender => sender.deadline())
    }

    pub(crate) fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Duration) -> io::Result<()> {
        self.receivers.iter_mut().for_each(Receiver::before_sleep);
        if self.sleep.wait(waker, timeout)? { self.standby.link.clear_error() } else { Ok(()) }
    }

    pub(crate) fn prepare_wait(&mut self) -> io::Result<BorrowedFd<'_>> {
        self.receivers.iter_mut().for_each(Receiver::before_sleep);
        self.standby.link.clear_error()?;
        self.sleep.descriptor()
    }

    pub(crate) fn add_counters(&mut self, counters: &mut Counters) {
        for receiver in &self.receivers {
            receiver.add_counters(counters);
            receiver.ring.add_counters(counters);
        }
        on_sender!(&self.sender, sender => sender.add_counters(counters));
        self.standby.add_counters(counters);
    }
}

/// Receives the frames that the XDP program leaves to the kernel: broadcasts, those on a queue
/// without a socket, and all once VLAN tags may be hidden. It is open from the start, since the
/// process may give up its privileges.
#[derive(Debug)]
struct Standby {
    link: PacketLink,
    frames: u64,
}

impl Standby {
    /// It is not generic, which keeps a second copy of the protocol's code out of the AF_XDP loop.
    #[inline(never)]
    fn receive(&mut self, each: &mut dyn FnMut(&[u8])) -> usize {
        let count = self.link.receive(each);
        self.frames += count as u64;
        count
    }

    fn add_counters(&mut self, counters: &mut Counters) {
        self.link.add_counters(counters);
        counters.add(Counter::FramesReceivedByFallback, self.frames);
    }
}
