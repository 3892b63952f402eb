//! smoltcp's TCP on one of our links, whose buffers it reads and writes in place.
//!
//! It computes and verifies checksums. Nagle's rule is off, and it has no congestion control, which
//! is its default and its fastest.

use std::net::Ipv4Addr;

use smoltcp::iface::{self, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{self, Device, DeviceCapabilities, Medium};
use smoltcp::socket::tcp;
use smoltcp::wire::{EthernetAddress, IpCidr};
use tp4x_engine::Instant;
use tp4x_engine::link::Link;

use super::byte_stream::{self, ByteStream};
use super::{Failure, Harness, Reading, StopFlag, TrafficPattern};

pub(crate) const IPV4_AND_ARP: [u16; 2] = [0x0800, 0x0806];
const ETHERNET_HEADER: usize = 14;
const CLIENT: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 1), 49_152);
const SERVER: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 2), 5201);
/// Each socket buffer, and so the window.
const BUFFER: usize = 512 << 10;

/// Runs `traffic` on one connection.
pub(crate) fn smoltcp<L: Link + Send>(
    harness: &Harness,
    [near, far]: [L; 2],
    traffic: TrafficPattern,
) -> Result<Reading, Failure> {
    let mut client = Stack::new(near, CLIENT.0);
    let mut server = Stack::new(far, SERVER.0);
    server.socket().listen(SERVER)?;
    let socket = client.sockets.get_mut::<tcp::Socket>(client.handle);
    socket.connect(client.interface.context(), SERVER, CLIENT)?;
    byte_stream::measure(harness, traffic, [client, server])
}

struct Stack<L> {
    link: L,
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// The frames that smoltcp sent while the link was lending a received frame: ARP replies and
    /// duplicate ACKs.
    deferred: Vec<Vec<u8>>,
    now: Instant,
}

impl<L: Link> Stack<L> {
    fn new(mut link: L, address: Ipv4Addr) -> Self {
        let config = iface::Config::new(EthernetAddress(link.address().octets()).into());
        let now = Instant::now();
        let mut interface = Interface::new(config, &mut EgressDevice(&mut link), timestamp(now));
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(address.into(), 24)]));
        let buffer = || tcp::SocketBuffer::new(vec![0; BUFFER]);
        let mut socket = tcp::Socket::new(buffer(), buffer());
        socket.set_nagle_enabled(false);
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Self { link, interface, sockets, handle, deferred: Vec::new(), now }
    }

    fn socket(&mut self) -> &mut tcp::Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn take_frames(&mut self) -> Result<(), Failure> {
        self.now = Instant::now();
        let Self { link, interface, sockets, deferred, now, .. } = self;
        let mtu = link.mtu();
        link.receive(*now, |frame| {
            let mut device = IngressDevice { frame: Some(frame), deferred, mtu };
            interface.poll_ingress_single(timestamp(*now), &mut device, sockets);
        })?;
        for frame in deferred.drain(..) {
            if let Some(buffer) = link.frame() {
                buffer[..frame.len()].copy_from_slice(&frame);
                link.commit(frame.len());
            }
        }
        Ok(())
    }

    /// Sends a batch, as the engine does, with one kick.
    fn give_frames(&mut self) -> Result<(), Failure> {
        const BATCH: usize = 64;
        let Self { link, interface, sockets, now, .. } = self;
        for _ in 0..BATCH {
            if interface.poll_egress(timestamp(*now), &mut EgressDevice(link), sockets)
                == PollResult::None
            {
                break;
            }
        }
        Ok(link.flush(*now)?)
    }
}

impl<L: Link + Send> ByteStream for Stack<L> {
    /// `fill` writes straight into the socket's buffer.
    fn send_with(
        &mut self,
        mut len: usize,
        mut fill: impl FnMut(&mut [u8]),
        stop: &StopFlag,
    ) -> Result<(), Failure> {
        while len > 0 && !stop.is_raised() {
            let socket = self.socket();
            while len > 0 && socket.can_send() {
                len -= socket.send(|space| {
                    let taken = len.min(space.len());
                    fill(&mut space[..taken]);
                    (taken, taken)
                })?;
            }
            if len > 0 {
                self.take_frames()?;
            }
            self.give_frames()?;
        }
        Ok(())
    }

    fn receive(&mut self, mut each: impl FnMut(&[u8])) -> Result<(), Failure> {
        // Sending comes first, so that the ACK of what arrives now can ride on the reply.
        self.give_frames()?;
        self.take_frames()?;
        let socket = self.socket();
        while socket.can_recv() {
            socket.recv(|octets| (octets.len(), each(octets)))?;
        }
        if socket.is_open() { Ok(()) } else { Err("smoltcp's connection closed".into()) }
    }
}

fn timestamp(now: Instant) -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros((now.as_nanos() / 1_000) as i64)
}

fn capabilities(mtu: usize) -> DeviceCapabilities {
    let mut capabilities = DeviceCapabilities::default();
    capabilities.medium = Medium::Ethernet;
    capabilities.max_transmission_unit = mtu + ETHERNET_HEADER;
    capabilities
}

/// smoltcp's device while the link lends a received frame.
struct IngressDevice<'a> {
    frame: Option<&'a [u8]>,
    deferred: &'a mut Vec<Vec<u8>>,
    mtu: usize,
}

/// smoltcp's device at all other times. It is also its own transmit token.
struct EgressDevice<'a, L>(&'a mut L);
struct ReceivedFrame<'a>(&'a [u8]);
struct DeferredFrames<'a>(&'a mut Vec<Vec<u8>>);

impl Device for IngressDevice<'_> {
    type RxToken<'a>
        = ReceivedFrame<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = DeferredFrames<'a>
    where
        Self: 'a;

    fn receive(
        &mut self,
        _: smoltcp::time::Instant,
    ) -> Option<(ReceivedFrame<'_>, DeferredFrames<'_>)> {
        Some((ReceivedFrame(self.frame.take()?), DeferredFrames(self.deferred)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<DeferredFrames<'_>> {
        Some(DeferredFrames(self.deferred))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        capabilities(self.mtu)
    }
}

impl<L: Link> Device for EgressDevice<'_, L> {
    type RxToken<'a>
        = ReceivedFrame<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = EgressDevice<'a, L>
    where
        Self: 'a;

    fn receive(
        &mut self,
        _: smoltcp::time::Instant,
    ) -> Option<(ReceivedFrame<'_>, EgressDevice<'_, L>)> {
        None
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<EgressDevice<'_, L>> {
        self.0.frame()?;
        Some(EgressDevice(self.0))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        capabilities(self.0.mtu())
    }
}

impl phy::RxToken for ReceivedFrame<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for DeferredFrames<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut frame = vec![0; len];
        let outcome = write(&mut frame);
        self.0.push(frame);
        outcome
    }
}

impl<L: Link> phy::TxToken for EgressDevice<'_, L> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let buffer = self.0.frame().expect("a link lends the same buffer until it is committed");
        let outcome = write(&mut buffer[..len]);
        self.0.commit(len);
        outcome
    }
}
