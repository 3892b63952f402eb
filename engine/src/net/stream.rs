//! A connection as a byte stream.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::Ordering;

use super::Connection;
use super::blocking::block_on;
use super::notify::lock;
use super::shared::{Outgoing, Termination, truncated};
use crate::{Cause, Stats};

/// The most octets that one write takes.
const LONGEST_WRITE: usize = 64 << 10;
/// The most octets that count as a protocol's closing message, such as HTTP/2's GOAWAY.
const MAX_TRAILER: u64 = 256;

/// A [`Connection`] with `Read` and `Write`, which `&Stream` has too. The `tokio` feature adds
/// `AsyncRead` and `AsyncWrite`.
///
/// - A write takes up to 64 KiB, and sends it as one message. A read ignores where messages end.
/// - A read returns zero only when the peer has shut down or closed, and all that it sent has been
///   read. Every other end is an error.
/// - Tokio's `shutdown` is [`Connection::shutdown`], after which the peer can still reply. A peer without
///   half-close cannot, so there reading past what had arrived by then fails as `NotConnected`.
/// - Dropping it shuts it down, and closes it when the peer has done the same, or after a second. Data
///   that is unread or still comes resets the connection.
/// - `flush` does not wait, because what is written is sent at once. To know that it has arrived, close
///   the connection, or call [`Connection::flush`] through [`Stream::get_ref`].
/// - An expedited message has no place in a stream. Reads fail as `InvalidData` until
///   [`Connection::recv`] has taken it.
/// - XTP without error control would leave holes in a stream, so there reads fail as `Unsupported`.
///
/// The connection's timeouts hold for the blocking calls.
///
/// ```
/// # use tp4x_engine::{Config, Connect, link::MemoryLink, net::Endpoint};
/// # let (near, far) = MemoryLink::pair(1500)?;
/// # let client = Endpoint::start(&Config::default(), vec![near], &[])?;
/// # let server = Endpoint::start(&Config::default(), vec![far], &[])?;
/// # let listener = server.bind("copy".parse()?)?;
/// let connect = Connect::new(server.address(), "copy".parse()?);
/// let mut stream = client.connect(&connect)?.into_stream();
/// std::io::copy(&mut &b"any number of octets"[..], &mut stream)?;
/// stream.get_ref().close()?;
///
/// let text = std::io::read_to_string(listener.accept()?.into_stream())?;
/// assert_eq!(text, "any number of octets");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Stream(Connection);

impl Stream {
    pub(super) fn new(connection: Connection) -> Self {
        lock(&connection.shared.outgoing).is_stream = true;
        Self(connection)
    }

    /// The connection, for its addresses, statistics and timeouts, and to close it.
    pub fn get_ref(&self) -> &Connection {
        &self.0
    }

    /// The connection, with whatever has not been read.
    pub fn into_inner(self) -> Connection {
        lock(&self.0.shared.outgoing).is_stream = false;
        self.0
    }

    /// The outcome of a read, or `None` if it must wait.
    fn try_read(&self, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        let shared = &self.0.shared;
        if buffer.is_empty() {
            return Some(Ok(0));
        } else if self.0.established().is_lossy {
            let text = "this connection may lose messages, so it cannot be read as a byte stream";
            return Some(Err(io::Error::new(ErrorKind::Unsupported, text)));
        }
        let outcome = self.0.try_receive(|reader| reader.read(shared, buffer))?;
        Some(outcome.and_then(|len| match (len, shared.termination.get()) {
            (Some(len), _) => Ok(len),
            _ if shared.has_peer_shut_down.load(Ordering::Acquire) => Ok(0),
            (None, Some(Termination::Closed(end))) if end.cause() == Cause::PeerClosed => Ok(0),
            (None, _) => Err(truncated()),
        }))
    }

    /// Fails if some of what was written is known not to have been delivered.
    fn check(&self) -> io::Result<()> {
        self.ignore_late_reset(self.0.shared.clean_outcome().transpose().map(drop))
    }

    /// A peer that has shut down and dropped its stream resets the connection if more comes. Many
    /// normal ends of HTTP/2 and TLS are like that, and with TCP only a later write fails.
    fn ignore_late_reset(&self, outcome: io::Result<()>) -> io::Result<()> {
        let shared = &self.0.shared;
        let is_late = || {
            let Outgoing { octets, late_octets, .. } = *lock(&shared.outgoing);
            let is_short = |stats: &Stats| {
                late_octets.max(octets.saturating_sub(stats.progress.octets_acknowledged))
                    <= MAX_TRAILER
            };
            shared.has_peer_shut_down.load(Ordering::Acquire)
                && shared.last_stats.get().is_some_and(|stats| is_short(stats))
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::ConnectionReset && is_late() => Ok(()),
            outcome => outcome,
        }
    }

    /// The start of `octets` that one write takes.
    fn chunk<'a>(&self, octets: &'a [u8]) -> &'a [u8] {
        &octets[..octets.len().min(self.0.endpoint.message_limit.clamp(1, LONGEST_WRITE))]
    }
}

impl Read for &Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Connection { shared, read_timeout, .. } = &self.0;
        block_on(read_timeout.load(), shared.readable.wait_until(|| self.try_read(buffer)))
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for &Stream {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        match self.chunk(octets) {
            [] => Ok(0),
            chunk => self.0.send(chunk).map(|()| chunk.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.check()
    }
}

impl Write for Stream {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        (&*self).write(octets)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.check()
    }
}

#[cfg(feature = "tokio")]
mod with_tokio {
    use std::io;
    use std::pin::Pin;
    use std::task::{Context, Poll};

    use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
    use tokio::task::coop::poll_proceed;

    use super::Stream;
    use crate::net::notify::Notify;

    impl Stream {
        /// Tries `attempt`, and has `notify` wake the task if it must wait. A task that never has to
        /// wait still yields now and then, as it does with tokio's own sockets.
        fn poll<T>(
            &self,
            task: &mut Context<'_>,
            notify: &Notify,
            attempt: impl FnMut() -> Option<T>,
        ) -> Poll<T> {
            self.0.endpoint.note_caller();
            let budget = std::task::ready!(poll_proceed(task));
            notify.poll_until(task.waker(), attempt).map(|outcome| {
                budget.made_progress();
                outcome
            })
        }
    }

    impl AsyncRead for Stream {
        fn poll_read(
            self: Pin<&mut Self>,
            task: &mut Context<'_>,
            buffer: &mut ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            let room = buffer.initialize_unfilled_to(buffer.remaining().min(super::LONGEST_WRITE));
            let read = self.poll(task, &self.0.shared.readable, || self.try_read(room));
            read.map_ok(|len| buffer.advance(len))
        }
    }

    impl AsyncWrite for Stream {
        fn poll_write(
            self: Pin<&mut Self>,
            task: &mut Context<'_>,
            octets: &[u8],
        ) -> Poll<io::Result<usize>> {
            let chunk @ [_, ..] = self.chunk(octets) else { return Poll::Ready(Ok(0)) };
            let queued = self.poll(task, &self.0.shared.writable, || self.0.try_queue(chunk, true));
            queued.map_ok(|()| chunk.len())
        }

        fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
            Poll::Ready(self.check())
        }

        fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
            let outcome = self.poll(task, &self.0.shared.writable, || self.0.try_shutdown());
            outcome.map(|outcome| self.ignore_late_reset(outcome))
        }
    }
}
