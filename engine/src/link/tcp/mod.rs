//! The connection-mode network service on the kernel's TCP (RFC 1006 and RFC 2126).

mod stream;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Once;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use self::stream::{Stream, is_out_of_descriptors};
use super::connections::{ConnectionNetwork, Emit, Event, HIGH_WATER, Input, NetworkConnectionId};
use super::{Connections, Link, wait_readable};
use crate::{Instant, MacAddress};

const LISTENER: Token = Token(usize::MAX);
/// The most connections accepted in one loop iteration.
const ACCEPT_BATCH: usize = 64;
/// How long to stop accepting when the process is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// TCP as a network for ISO transport, over IPv4 and IPv6. A worker on it speaks the classes in
/// `Config::tcp`, to peers at an [`Address::Tcp`](crate::Address::Tcp).
///
/// The link carries no frames. Each link is a transport entity of its own, so a listening port has
/// one worker.
#[derive(Debug)]
pub struct TcpLink {
    poll: Poll,
    readiness: Events,
    listener: Option<TcpListener>,
    /// When to call `accept` again, if more connections may be waiting.
    accept_at: Option<Instant>,
    streams: Slab<Stream>,
    /// Streams with something new to flush.
    dirty: Vec<usize>,
    events: VecDeque<Event>,
}

impl TcpLink {
    /// A link that only makes connections.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            readiness: Events::with_capacity(256),
            listener: None,
            accept_at: None,
            streams: Slab::new(),
            dirty: Vec::new(),
            events: VecDeque::new(),
        })
    }

    /// A link that also accepts connections at `address`. RFC 1006's port is 102.
    pub fn listen(address: SocketAddr) -> io::Result<Self> {
        let link = Self::new()?;
        let mut listener = TcpListener::bind(address)?;
        link.poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        Ok(Self { listener: Some(listener), ..link })
    }

    /// The address that the link listens at. If the port was given as zero, this has the port that
    /// the system chose.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.listener.as_ref()?.local_addr().ok()
    }

    fn insert(&mut self, socket: io::Result<TcpStream>) -> NetworkConnectionId {
        let token = Token(self.streams.vacant_key());
        let socket = socket.and_then(|mut socket| {
            let interest = Interest::READABLE | Interest::WRITABLE;
            self.poll.registry().register(&mut socket, token, interest)?;
            Ok(socket)
        });
        NetworkConnectionId(self.streams.insert(Stream::new(socket)))
    }

    fn accept(&mut self, now: Instant) {
        for _ in 0..ACCEPT_BATCH {
            let Some(listener) = &self.listener else { return };
            match listener.accept() {
                Ok((socket, peer)) => {
                    let id = self.insert(Ok(socket));
                    self.events.push_back(Event::Accepted(id, peer));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return self.accept_at = None;
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::Interrupted | ErrorKind::ConnectionAborted
                    ) => {}
                Err(error) => {
                    if is_out_of_descriptors(&error) {
                        static WARNING: Once = Once::new();
                        WARNING.call_once(|| {
                            log::warn!("callers must wait: {error}; raise `ulimit -n`")
                        });
                    }
                    log::debug!("cannot accept a TCP connection for now: {error}");
                    return self.accept_at = Some(now + ACCEPT_PAUSE);
                }
            }
        }
    }
}

impl Link for TcpLink {
    fn address(&self) -> MacAddress {
        MacAddress::default()
    }

    /// The largest TPDU that the standard names.
    fn mtu(&self) -> usize {
        8_192
    }

    fn receive(&mut self, now: Instant, _: impl FnMut(&[u8])) -> io::Result<usize> {
        match self.poll.poll(&mut self.readiness, Some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(0),
            outcome => outcome?,
        }
        for readiness in &self.readiness {
            let Token(index) = readiness.token();
            if readiness.token() == LISTENER {
                self.accept_at.get_or_insert(now);
            }
            let Some(stream) = self.streams.get_mut(index) else { continue };
            let hung_up = readiness.is_read_closed() || readiness.is_error();
            if stream.on_ready(readiness.is_readable(), hung_up) {
                self.events.push_back(Event::Readable(NetworkConnectionId(index)));
            }
            if stream.needs_flush() {
                self.dirty.push(index);
            }
        }
        if self.accept_at.is_some_and(|at| at <= now) {
            self.accept(now);
        }
        Ok(0)
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        None
    }

    fn commit(&mut self, _: usize) {}

    fn flush(&mut self, _: Instant) -> io::Result<()> {
        for index in self.dirty.drain(..) {
            let Some(stream) = self.streams.get_mut(index) else { continue };
            let was_full = stream.backlog() >= HIGH_WATER;
            if stream.flush() {
                self.events.push_back(Event::Readable(NetworkConnectionId(index)));
            }
            if was_full && stream.backlog() < HIGH_WATER {
                self.events.push_back(Event::Writable(NetworkConnectionId(index)));
            }
        }
        Ok(())
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        let (readiness, longest) = self.prepare_wait()?;
        if longest == Some(Duration::ZERO) {
            return Ok(());
        }
        wait_readable([waker, readiness], timeout.into_iter().chain(longest).min())
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let accept = self.accept_at.map(|at| at - Instant::now());
        let longest = if self.events.is_empty() { accept } else { Some(Duration::ZERO) };
        Ok((self.poll.registry().as_fd(), longest))
    }

    fn connections(&mut self) -> Option<Connections<'_>> {
        Some(Connections(self))
    }
}

impl ConnectionNetwork for TcpLink {
    fn connect(&mut self, peer: SocketAddr) -> NetworkConnectionId {
        let id = self.insert(TcpStream::connect(peer));
        self.events.push_back(Event::Readable(id));
        id
    }

    fn set_timeout(&mut self, id: NetworkConnectionId, timeout: Duration) {
        if let Some(Err(error)) =
            self.streams.get_mut(id.0).map(|stream| stream.set_timeout(timeout))
        {
            log::debug!("cannot set a TCP connection's timeouts: {error}");
        }
    }

    fn has_spare_descriptors(&self, id: NetworkConnectionId, count: usize) -> bool {
        self.streams.get(id.0).is_some_and(|stream| stream.has_spare_descriptors(count))
    }

    fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn read(&mut self, id: NetworkConnectionId) -> Input<'_> {
        self.streams.get_mut(id.0).map_or(Input::Nothing, Stream::read)
    }

    fn consume(&mut self, id: NetworkConnectionId) {
        if let Some(stream) = self.streams.get_mut(id.0) {
            stream.consume();
        }
    }

    fn write(&mut self, id: NetworkConnectionId, bound: usize, emit: Emit<'_>) {
        let Some(stream) = self.streams.get_mut(id.0) else { return };
        // A stream with a backlog is in `dirty` already, or waits for its socket to become
        // writable.
        let first = stream.backlog() == 0;
        stream.write(bound, emit);
        if first {
            self.dirty.push(id.0);
        }
    }

    fn backlog(&self, id: NetworkConnectionId) -> usize {
        self.streams.get(id.0).map_or(0, Stream::backlog)
    }

    fn has_sent_all(&mut self, id: NetworkConnectionId) -> bool {
        self.streams.get(id.0).is_some_and(Stream::has_sent_all)
    }

    fn finish(&mut self, id: NetworkConnectionId) {
        if let Some(stream) = self.streams.get_mut(id.0) {
            stream.finish();
            self.dirty.push(id.0);
        }
    }

    fn release(&mut self, id: NetworkConnectionId) {
        if let Some(mut stream) = self.streams.try_remove(id.0) {
            stream.flush();
        }
    }
}
