//! One TCP connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::net::TcpStream;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};

use crate::link::connections::{Emit, Input};
use crate::link::tpkt::{Inbound, Outbound};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SendState {
    Open,
    /// The FIN follows the backlog, and what the kernel has not sent yet.
    Finishing,
    Finished,
    /// A write consumed this error from the socket, so a read would not report it.
    Broken(ErrorKind),
}

#[derive(Debug)]
pub(super) struct Stream {
    /// The socket, or the error that prevented its creation.
    socket: Result<TcpStream, ErrorKind>,
    inbound: Inbound,
    /// The socket may have unread data. Its readiness events are edge-triggered.
    readable: bool,
    /// The peer's FIN or an error has been signalled, so reading must go on after a short read.
    hung_up: bool,
    outbound: Outbound,
    sending: SendState,
}

/// `ErrorKind` has no kind of its own for a lack of descriptors.
fn kind_of(error: &io::Error) -> ErrorKind {
    if is_out_of_descriptors(error) { ErrorKind::QuotaExceeded } else { error.kind() }
}

pub(super) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

impl Stream {
    pub(super) fn new(socket: io::Result<TcpStream>) -> Self {
        let socket = socket.and_then(|socket| {
            socket.set_nodelay(true)?;
            // With a linger time of zero, the peer gets a reset if the process dies. Class 0 would
            // take a FIN for a clean close.
            SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
            Ok(socket)
        });
        Self {
            socket: socket.map_err(|error| kind_of(&error)),
            inbound: Inbound::default(),
            readable: true,
            hung_up: false,
            outbound: Outbound::default(),
            sending: SendState::Open,
        }
    }

    /// A new socket gets the lowest free descriptor, so only higher ones can be free. This probes for a
    /// free one that is at least `count` higher.
    pub(super) fn has_spare_descriptors(&self, count: usize) -> bool {
        let Ok(socket) = &self.socket else { return false };
        let lowest = socket.as_raw_fd().saturating_add(count.try_into().unwrap_or(RawFd::MAX));
        count == 0 || rustix::io::fcntl_dupfd_cloexec(socket, lowest).is_ok()
    }

    pub(super) fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        let Ok(socket) = &self.socket else { return Ok(()) };
        // RFC 2126 6.1: the transport relies on hearing that a network connection is dead.
        let interval = (timeout / 4).clamp(Duration::from_secs(1), Duration::from_secs(7_200));
        let socket = SockRef::from(socket);
        socket
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(interval).with_interval(interval))?;
        socket.set_tcp_user_timeout(Some(timeout))
    }

    /// Notes the socket's readiness, and returns whether there may be something to read.
    pub(super) fn on_ready(&mut self, readable: bool, hung_up: bool) -> bool {
        self.hung_up |= hung_up;
        self.readable |= readable || hung_up;
        readable || hung_up
    }

    pub(super) fn read(&mut self) -> Input<'_> {
        while self.readable && self.inbound.needs_more() {
            self.fill();
        }
        match (self.inbound.peek(), self.sending) {
            (Input::Finished | Input::Nothing | Input::Partial, SendState::Broken(kind)) => {
                Input::Failed(kind)
            }
            (input, _) => input,
        }
    }

    pub(super) fn consume(&mut self) {
        self.inbound.consume();
    }

    fn fill(&mut self) {
        let space = self.inbound.space();
        let socket = self.socket.as_mut().map_err(|kind| io::Error::from(*kind));
        match socket.and_then(|socket| socket.read(space)).map_err(|error| error.kind()) {
            Ok(0) => self.inbound.end_with(Input::Finished),
            Ok(len) => {
                // A short read has emptied the socket, and more will raise a new event.
                self.readable = len == space.len() || self.hung_up;
                self.inbound.fill(len);
            }
            Err(ErrorKind::Interrupted) => {}
            Err(ErrorKind::WouldBlock) => self.readable = false,
            Err(kind) => self.inbound.end_with(Input::Failed(kind)),
        }
    }

    pub(super) fn write(&mut self, bound: usize, emit: Emit<'_>) {
        if self.sending == SendState::Open {
            self.outbound.write(bound, emit);
        }
    }

    pub(super) fn backlog(&self) -> usize {
        self.outbound.unsent().len()
    }

    pub(super) fn needs_flush(&self) -> bool {
        self.backlog() > 0 || self.sending == SendState::Finishing
    }

    /// Whether the backlog is empty, and the kernel has transmitted all that it was given.
    pub(super) fn has_sent_all(&self) -> bool {
        match (self.sending, &self.socket) {
            (SendState::Finished, _) => true,
            (SendState::Open | SendState::Finishing, Ok(socket)) => {
                self.backlog() == 0 && has_transmitted_all(socket).unwrap_or(false)
            }
            _ => false,
        }
    }

    pub(super) fn finish(&mut self) {
        if self.sending == SendState::Open {
            self.sending = SendState::Finishing;
        }
    }

    /// Writes as much of the backlog as the socket accepts. Returns whether sending has just ended,
    /// with the FIN or with an error.
    pub(super) fn flush(&mut self) -> bool {
        let before = self.sending;
        match self.try_flush().map_err(|error| error.kind()) {
            Ok(()) | Err(ErrorKind::WouldBlock) => {}
            Err(kind) => {
                self.sending = SendState::Broken(kind);
                self.outbound = Outbound::default();
                self.on_ready(true, true);
            }
        }
        self.sending != before
    }

    fn try_flush(&mut self) -> io::Result<()> {
        let socket = self.socket.as_mut().map_err(|kind| *kind)?;
        while !self.outbound.unsent().is_empty() {
            match socket.write(self.outbound.unsent()) {
                Ok(len) => self.outbound.advance(len),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if self.sending == SendState::Finishing {
            SockRef::from(&*socket).set_linger(None)?;
            // After `shutdown` there is no telling whether the kernel still holds data.
            if !has_transmitted_all(socket)? {
                return Ok(());
            }
            self.sending = SendState::Finished;
            // `shutdown` fails on a connection that was reset, and the next read reports that
            // better.
            let _ = socket.shutdown(Shutdown::Write);
        }
        Ok(())
    }
}

/// With `TCP_NOTSENT_LOWAT` at 1, a socket is writable only while it holds nothing that it has not
/// transmitted. If it does, an event follows once that has changed. Call this only when no more is to
/// be written.
fn has_transmitted_all(socket: &TcpStream) -> io::Result<bool> {
    SockRef::from(socket).set_tcp_notsent_lowat(1)?;
    let mut source = [PollFd::new(socket, PollFlags::OUT)];
    rustix::io::retry_on_intr(|| poll(&mut source, Some(&Timespec::default())))?;
    Ok(source[0].revents().contains(PollFlags::OUT))
}
