//! The kernel's TCP, on a veth pair that has no XDP program.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType};
use tp4x_engine::Instant;
use tp4x_xdp::testbed::{Host, Testbed};

use super::byte_stream::{self, BLOCK, ByteStream};
use super::{ArrivalMeter, Failure, Harness, Reading, StopFlag, TrafficPattern};

const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 2), 5201);
/// The longest that a blocking call keeps its thread from seeing the stop flag.
const LONGEST_BLOCK: Duration = Duration::from_millis(20);
/// Where BBR is the host's default, its pacing would hold TCP back on a link this short.
const CONGESTION_CONTROL: &str = "cubic";

/// What a thread does until its socket is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiting {
    Blocking,
    Spinning,
}

/// One way to use the kernel's TCP. All have `TCP_NODELAY` and let the kernel size the buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KernelTcp {
    pub(crate) waiting: Waiting,
    /// Segmentation and checksums are left to the device. On veth that means that they are never
    /// done.
    pub(crate) offloads: bool,
}

impl KernelTcp {
    /// Runs `traffic` on one connection.
    pub(crate) fn measure(
        self,
        harness: &Harness,
        mtu: usize,
        traffic: TrafficPattern,
    ) -> Result<Reading, Failure> {
        let ([near, _far], listener) = self.network(mtu)?;
        let client = near.run(|| self.connect())?;
        let deadline = Instant::now() + Duration::from_secs(10);
        let server = loop {
            match self.accept(&listener)? {
                Some(server) => break server,
                None if Instant::now() > deadline => return Err("TCP did not connect".into()),
                None => std::thread::yield_now(),
            }
        };
        let ends = [client, server].map(|stream| Socket { stream, buffer: vec![0; BLOCK] });
        byte_stream::measure(harness, traffic, ends)
    }

    /// One connection after another, each for one request of `len` octets and its reply.
    ///
    /// The server closes first. TIME-WAIT is then on its side, where a new SYN may end it, so the
    /// client never runs out of ports.
    pub(crate) fn measure_connections(
        self,
        harness: &Harness,
        len: usize,
    ) -> Result<Reading, Failure> {
        let ([near, _far], listener) = self.network(1500)?;
        harness.measure(|meter| {
            harness.run(
                // The thread in the namespace inherits the core.
                |stop| near.run(|| self.run_initiator(len, meter, stop)),
                |stop| self.run_responder(&listener, len, stop),
            )
        })
    }

    fn run_initiator(
        self,
        len: usize,
        meter: &mut ArrivalMeter,
        stop: &StopFlag,
    ) -> Result<(), Failure> {
        let request = vec![0x5a; len];
        let mut reply = vec![0; len + 1];
        let mut start = Instant::now();
        while !meter.is_closed() && !stop.is_raised() {
            let mut socket = Socket { stream: self.connect()?, buffer: Vec::new() };
            socket.send_all(&request, stop)?;
            let filled = fill(&socket.stream, &mut reply, stop)?;
            if reply[..filled] != request && !stop.is_raised() {
                return Err("a reply differs from its request".into());
            }
            drop(socket);
            let now = Instant::now();
            meter.count_replies(std::mem::replace(&mut start, now), now, 1);
        }
        Ok(())
    }

    fn run_responder(self, listener: &OwnedFd, len: usize, stop: &StopFlag) -> Result<(), Failure> {
        let mut request = vec![0; len];
        while !stop.is_raised() {
            if let Some(stream) = self.accept(listener)? {
                let filled = fill(&stream, &mut request, stop)?;
                Socket { stream, buffer: Vec::new() }.send_all(&request[..filled], stop)?;
            }
        }
        Ok(())
    }

    fn network(self, mtu: usize) -> Result<([Host; 2], OwnedFd), Failure> {
        let hosts = Testbed::new().mtu(mtu).offloads(self.offloads).ipv4(true).pair()?;
        let listener = hosts[1].run(|| self.socket())?;
        net::bind(&listener, &SERVER)?;
        net::listen(&listener, 128)?;
        Ok((hosts, listener))
    }

    fn flags(self) -> SocketFlags {
        match self.waiting {
            Waiting::Blocking => SocketFlags::CLOEXEC,
            Waiting::Spinning => SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        }
    }

    /// Accepted sockets inherit these options from their listener.
    fn socket(self) -> io::Result<OwnedFd> {
        let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, self.flags(), None)?;
        sockopt::set_tcp_nodelay(&socket, true)?;
        // A kernel that lacks this algorithm keeps its default.
        let _ = sockopt::set_tcp_congestion(&socket, CONGESTION_CONTROL);
        if self.waiting == Waiting::Blocking {
            sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(LONGEST_BLOCK))?;
            sockopt::set_socket_timeout(&socket, Timeout::Send, Some(LONGEST_BLOCK))?;
        }
        Ok(socket)
    }

    /// The handshake may still be under way, and until it ends the socket accepts no data.
    fn connect(self) -> io::Result<TcpStream> {
        let socket = self.socket()?;
        match net::connect(&socket, &SERVER) {
            Ok(()) | Err(Errno::INPROGRESS | Errno::INTR) => Ok(socket.into()),
            Err(error) => Err(error.into()),
        }
    }

    fn accept(self, listener: &OwnedFd) -> io::Result<Option<TcpStream>> {
        let accepted = net::accept_with(listener, self.flags());
        Ok(if_ready(accepted.map_err(Into::into))?.map(Into::into))
    }
}

struct Socket {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl ByteStream for Socket {
    fn send_with(
        &mut self,
        len: usize,
        mut fill: impl FnMut(&mut [u8]),
        stop: &StopFlag,
    ) -> Result<(), Failure> {
        fill(&mut self.buffer[..len]);
        write_all(&self.stream, &self.buffer[..len], stop)
    }

    fn send_all(&mut self, octets: &[u8], stop: &StopFlag) -> Result<(), Failure> {
        write_all(&self.stream, octets, stop)
    }

    fn receive(&mut self, mut each: impl FnMut(&[u8])) -> Result<(), Failure> {
        match if_ready(self.stream.read(&mut self.buffer))? {
            Some(0) => return Err("the TCP connection closed".into()),
            Some(len) => each(&self.buffer[..len]),
            None => {}
        }
        Ok(())
    }
}

fn write_all(stream: &TcpStream, mut octets: &[u8], stop: &StopFlag) -> Result<(), Failure> {
    while !octets.is_empty() && !stop.is_raised() {
        let sent = net::send(stream, octets, SendFlags::NOSIGNAL);
        octets = &octets[if_ready(sent.map_err(Into::into))?.unwrap_or(0)..];
    }
    Ok(())
}

/// Reads until `buffer` is full or the peer has closed, and returns the length.
fn fill(mut stream: &TcpStream, buffer: &mut [u8], stop: &StopFlag) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() && !stop.is_raised() {
        match if_ready(stream.read(&mut buffer[filled..]))? {
            Some(0) => break,
            len => filled += len.unwrap_or(0),
        }
    }
    Ok(filled)
}

fn if_ready<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{Interrupted, WouldBlock};
    match outcome {
        Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(None),
        outcome => outcome.map(Some),
    }
}
