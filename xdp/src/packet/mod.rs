//! The AF_PACKET backend: a socket with two mapped rings for each worker, in one fanout group.

mod filter;
mod receive;
mod ring;
mod transmit;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use libc::{SOL_PACKET, SOL_SOCKET};
use tp4x_engine::link::FRAME_OVERHEAD;
use tp4x_engine::{Counter, Counters, Instant};

use self::filter::Program;
use self::receive::Receiver;
use self::ring::Ring;
use self::transmit::Form;
pub(crate) use self::transmit::Transmitter;
use crate::error::{During, Error};
use crate::interface::{Interface, membership};
use crate::selector::Selector;
use crate::sys::{self, PollSet, option, set_option};

#[derive(Debug)]
pub(crate) struct PacketLink {
    receiver: Receiver,
    transmitter: Transmitter,
    sleep: PollSet,
    ring_full: u64,
}

/// A frame may wait to be sent for `longest_wait`.
pub(crate) fn open(
    interface: &Interface,
    selector: &Selector,
    longest_wait: Duration,
) -> Result<Vec<PacketLink>, Error> {
    let mut links = Vec::new();
    let mut sockets = Vec::new();
    for _ in 0..selector.workers {
        let socket = membership::packet_socket()?;
        sockets.push(socket.try_clone().during("set up a packet socket")?);
        let (ring, transmitter) =
            set_up(socket, interface, longest_wait, true).during("set up a packet socket")?;
        let sleep = PollSet::new([transmitter.socket.as_fd()]);
        links.push(PacketLink { receiver: Receiver::new(ring), transmitter, sleep, ring_full: 0 });
    }
    if sockets.len() > 1 {
        form_group(&sockets, &Program::fanout(selector)).during("form a fanout group")?;
    }
    // Frames may come in only after this: outside the group, every socket would get its own copy.
    let filter = Program::filter(selector);
    let admit = |socket| attach(socket, &filter);
    sockets.iter().try_for_each(admit).during("attach the socket filter")?;
    Ok(links)
}

/// A socket that only sends.
#[cfg(feature = "af-xdp")]
pub(crate) fn open_sender(
    interface: &Interface,
    longest_wait: Duration,
) -> Result<Transmitter, Error> {
    let parts = set_up(membership::packet_socket()?, interface, longest_wait, false);
    parts.map(|(_, transmitter)| transmitter).during("set up a packet socket")
}

/// Returns the socket's receive ring, to which no frame is admitted yet, and its sending side.
fn set_up(
    socket: OwnedFd,
    interface: &Interface,
    longest_wait: Duration,
    receives: bool,
) -> io::Result<(Ring, Transmitter)> {
    attach(&socket, &Program::drop_all())?;
    // This only saves work, and old kernels lack it: the filter refuses outgoing frames too.
    let _ = set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
    // Skip a frame that the kernel will not send, where the default is to stop at it for good.
    set_option(&socket, SOL_PACKET, libc::PACKET_LOSS, &1)?;
    let form = if interface.found.is_veth() { Form::Linear } else { Form::Paged };
    if form == Form::Linear {
        set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
    }
    let capacity = interface.mtu + FRAME_OVERHEAD;
    let (receive, transmit) = ring::map(&socket, capacity, receives)?;
    sys::raise_send_buffer(socket.as_fd(), transmit.octets())?;
    membership::bind(&socket, interface, if receives { libc::ETH_P_ALL as u16 } else { 0 })?;
    Ok((receive, Transmitter::new(socket, transmit, form, capacity, longest_wait)))
}

/// The kernel numbers the members in the order in which they join.
fn form_group(sockets: &[OwnedFd], program: &Program) -> io::Result<()> {
    let kind = libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING;
    let first = &sockets[0];
    let create = (kind | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
    set_option(first, SOL_PACKET, libc::PACKET_FANOUT, &create)?;
    let group = option::<u32>(first, SOL_PACKET, libc::PACKET_FANOUT)? & 0xffff;
    for socket in &sockets[1..] {
        set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, &(kind << 16 | group))?;
    }
    set_option(first, SOL_PACKET, libc::PACKET_FANOUT_DATA, &program.as_option())
}

fn attach(socket: &OwnedFd, filter: &Program) -> io::Result<()> {
    set_option(socket, SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter.as_option())
}

impl PacketLink {
    pub(crate) fn socket(&self) -> BorrowedFd<'_> {
        self.transmitter.socket.as_fd()
    }

    #[cfg(feature = "af-xdp")]
    #[inline]
    pub(crate) fn has_frame(&self) -> bool {
        self.receiver.has_frame()
    }

    #[inline]
    pub(crate) fn receive(&mut self, each: impl FnMut(&[u8])) -> usize {
        self.receiver.receive(each)
    }

    #[inline]
    pub(crate) fn frame(&mut self) -> Option<&mut [u8]> {
        self.transmitter.frame()
    }

    #[inline]
    pub(crate) fn commit(&mut self, len: usize) {
        self.transmitter.commit(len);
    }

    #[inline]
    pub(crate) fn flush(&mut self, now: Instant) -> io::Result<()> {
        self.transmitter.flush(now)
    }

    /// The latest time for the next flush.
    pub(crate) fn deadline(&self) -> Instant {
        self.transmitter.deadline()
    }

    pub(crate) fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Duration) -> io::Result<()> {
        if self.sleep.wait(waker, timeout)? { self.clear_error() } else { Ok(()) }
    }

    pub(crate) fn prepare_wait(&mut self) -> io::Result<BorrowedFd<'_>> {
        self.clear_error()?;
        Ok(self.socket())
    }

    /// Clears the socket's error that says that the interface went down. While it is pending, it
    /// would end every sleep at once.
    pub(crate) fn clear_error(&self) -> io::Result<()> {
        option::<u32>(self.socket(), SOL_SOCKET, libc::SO_ERROR).map(drop)
    }

    pub(crate) fn add_counters(&mut self, counters: &mut Counters) {
        // Reading resets the kernel's counts.
        let statistics = option::<[u32; 2]>(self.socket(), SOL_PACKET, libc::PACKET_STATISTICS);
        self.ring_full += statistics.map_or(0, |[_seen, dropped]| u64::from(dropped));
        counters.add(Counter::KernelReceiveRingFull, self.ring_full);
        self.receiver.add_counters(counters);
        self.transmitter.add_counters(counters);
    }
}

#[cfg(test)]
mod tests {
    use tp4x_engine::MacAddress;

    use super::*;
    use crate::selector::Framing;
    use crate::testbed::{Namespace, skip_unless_ci};

    /// The programs' ISO rules are tested from outside the crate, together with AF_XDP's.
    #[test]
    fn another_protocol_is_an_ether_type_and_the_place_of_its_key() {
        let Ok(namespace) = Namespace::new() else {
            return skip_unless_ci("no network namespace");
        };
        let selector = Selector {
            addresses: vec![MacAddress::new([2; 6])],
            groups: (0..66).map(|last| MacAddress::new([3, 0, 0, 0, 0, last])).collect(),
            promiscuous: false,
            vlan: None,
            framing: Framing::EtherTypes { types: vec![0x817d], key_at: Some(2) },
            workers: 5,
        };
        let mut links =
            namespace.run(|| open(&Interface::find("lo")?, &selector, Duration::MAX)).unwrap();
        let frame = [&[2; 12][..], &[0x81, 0x7d, 0, 1, 1, 3]].concat();
        links[0].frame().unwrap()[..frame.len()].copy_from_slice(&frame);
        links[0].commit(frame.len());
        links[0].flush(Instant::now()).unwrap();
        let owner = &mut links[0x0103 % 5];
        let waker = rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC).unwrap();
        owner.wait(waker.as_fd(), Duration::from_secs(60)).unwrap();
        assert_eq!(owner.receive(|got| assert_eq!(got, frame)), 1);
    }
}
