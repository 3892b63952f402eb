//! The handle of one connection.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io, thread};

use super::blocking::{Timeout, block_on};
use super::endpoint::EndpointInner;
use super::notify::lock;
use super::queue::Queue;
use super::reader::{Reader, Want, end_of, with_incoming};
use super::shared::{
    Established, Intent, Outgoing, Shared, Unclaimed, ended, refused, stopped, unconfirmed,
};
use super::{Filled, Received, Stream};
use crate::service::MAX_EXPEDITED;
use crate::{Address, CallOptions, Cause, Closed, SendError, Stats};

/// An established connection. Share it, as `&Connection` or in an `Arc`, to send on one thread
/// while receiving on another.
///
/// Each direction queues up to 512 KiB and two messages, besides what the engine holds. Past that
/// a sender waits, and a slow reader closes its window.
///
/// Dropping it closes the connection in the background. As with TCP, data from the peer that is unread
/// or still comes makes that an abort, and so does a panic. Only [`Connection::close`] tells whether
/// everything arrived.
pub struct Connection {
    pub(super) shared: Arc<Shared>,
    reader: Mutex<Reader>,
    /// A message was queued without notifying the worker, which was due to come for it.
    is_unannounced: AtomicBool,
    pub(super) read_timeout: Timeout,
    write_timeout: Timeout,
    pub(super) endpoint: Arc<EndpointInner>,
}

impl Connection {
    pub(super) fn new(endpoint: Arc<EndpointInner>, shared: Unclaimed) -> Self {
        Self {
            shared: shared.claim(),
            reader: Mutex::default(),
            is_unannounced: AtomicBool::new(false),
            read_timeout: Timeout::default(),
            write_timeout: Timeout::default(),
            endpoint,
        }
    }

    pub(super) fn established(&self) -> &Established {
        self.shared.established.get().expect("only an established connection gets a handle")
    }

    /// The peer's address.
    pub fn peer(&self) -> Address {
        self.established().peer
    }

    /// The user data that the peer sent with its request or its acceptance.
    pub fn user_data(&self) -> &[u8] {
        &self.established().user_data
    }

    /// The connection's options, as [`Context::options`](crate::Context::options) gives them.
    pub fn options(&self) -> &CallOptions {
        &self.established().options
    }

    /// A snapshot of the connection, which is fetched from its worker. Once the connection has ended, this
    /// is the last snapshot. [`Stats::octets_unsent`] includes what this handle has queued.
    pub fn stats(&self) -> io::Result<Stats> {
        block_on(None, self.stats_async())
    }

    /// [`Connection::stats`] for a task.
    pub async fn stats_async(&self) -> io::Result<Stats> {
        self.endpoint.note_caller();
        let reply = Queue::new();
        self.shared.ask_for_stats(reply.sender());
        let last = |error| self.shared.last_stats.get().map(|it| Stats::clone(it)).ok_or(error);
        let mut stats = reply.pop().await.or_else(last)?;
        stats.octets_unsent += lock(&self.shared.outgoing).batch.octets() as u64;
        Ok(stats)
    }

    /// Turns the connection into a byte stream, for code that wants `Read` and `Write`.
    pub fn into_stream(self) -> Stream {
        Stream::new(self)
    }

    /// Makes the blocking calls that receive fail as `TimedOut` after this long. Zero never waits.
    /// A call that times out has lost nothing.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.read_timeout.store(timeout);
    }

    /// Like [`Connection::set_read_timeout`], for the calls that send, flush and close. A send that
    /// times out has sent nothing.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.write_timeout.store(timeout);
    }

    /// Waits for the next message, expedited ones first. `None` means that every message has been
    /// received, and that the peer has shut down or one end has closed the connection.
    ///
    /// A message longer than `Limits::message` fails as `InvalidData`, and stays there for
    /// [`Connection::recv_part`].
    pub fn recv(&self) -> io::Result<Option<Received>> {
        block_on(self.read_timeout.load(), self.recv_async())
    }

    /// [`Connection::recv`] for a task.
    pub async fn recv_async(&self) -> io::Result<Option<Received>> {
        let want = Want::Whole { limit: self.endpoint.message_limit };
        self.receive(|reader| reader.take(&self.shared, want)).await
    }

    /// Like [`Connection::recv`], but returns as much of the next message as has arrived, so the
    /// message can have any length.
    pub fn recv_part(&self) -> io::Result<Option<Received>> {
        block_on(self.read_timeout.load(), self.recv_part_async())
    }

    /// [`Connection::recv_part`] for a task.
    pub async fn recv_part_async(&self) -> io::Result<Option<Received>> {
        self.receive(|reader| reader.take(&self.shared, Want::Part)).await
    }

    /// Like [`Connection::recv_part`], but fills `buffer` and allocates nothing. What does not fit is
    /// left for the next call. An expedited message is never divided: if it does not fit, the call fails
    /// as `InvalidInput`.
    pub fn recv_into(&self, buffer: &mut [u8]) -> io::Result<Option<Filled>> {
        block_on(self.read_timeout.load(), self.recv_into_async(buffer))
    }

    /// [`Connection::recv_into`] for a task.
    pub async fn recv_into_async(&self, buffer: &mut [u8]) -> io::Result<Option<Filled>> {
        self.receive(|reader| reader.fill(&self.shared, buffer)).await
    }

    async fn receive<T>(
        &self,
        mut take: impl FnMut(&mut Reader) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        self.endpoint.note_caller();
        self.shared.readable.wait_until(|| self.try_receive(&mut take)).await
    }

    /// The outcome of a receiving call that `take`s something, or `None` if it must wait.
    #[inline]
    pub(super) fn try_receive<T>(
        &self,
        take: impl FnOnce(&mut Reader) -> io::Result<Option<T>>,
    ) -> Option<io::Result<Option<T>>> {
        // Read the termination first: the worker has queued all data by the time that it sets the
        // termination.
        let has_ended = self.shared.termination.get().is_some();
        let has_peer_shut_down = self.shared.has_peer_shut_down.load(Ordering::Acquire);
        let taken = take(&mut lock(&self.reader));
        match taken {
            Ok(None) if has_peer_shut_down => Some(Ok(None)),
            Ok(None) if has_ended => end_of(&self.shared).map(|end| end.map(|()| None)),
            Ok(None) => {
                // The caller may be waiting for the reply to the end of a burst.
                if self.is_unannounced.swap(false, Ordering::Relaxed) {
                    self.shared.notify_worker();
                }
                None
            }
            outcome => Some(outcome),
        }
    }

    /// Queues a message of up to `Limits::message` octets, or the end of one begun by
    /// [`Connection::send_part`]. It waits for room, and takes the message whole or not at all.
    pub fn send(&self, message: &[u8]) -> io::Result<()> {
        block_on(self.write_timeout.load(), self.send_async(message))
    }

    /// [`Connection::send`] for a task.
    pub async fn send_async(&self, message: &[u8]) -> io::Result<()> {
        self.queue(message, true).await
    }

    /// Queues the beginning or the middle of a message, which a later [`Connection::send`] ends.
    /// A message sent this way can have any length.
    pub fn send_part(&self, part: &[u8]) -> io::Result<()> {
        block_on(self.write_timeout.load(), self.send_part_async(part))
    }

    /// [`Connection::send_part`] for a task.
    pub async fn send_part_async(&self, part: &[u8]) -> io::Result<()> {
        self.queue(part, false).await
    }

    async fn queue(&self, octets: &[u8], is_end: bool) -> io::Result<()> {
        self.endpoint.note_caller();
        self.shared.writable.wait_until(|| self.try_queue(octets, is_end)).await
    }

    /// The outcome of a sending call, or `None` if it must wait for room.
    #[inline]
    pub(super) fn try_queue(&self, octets: &[u8], is_end: bool) -> Option<io::Result<()>> {
        let limit = self.endpoint.message_limit;
        if octets.len() > limit {
            return Some(Err(refused(SendError::TooLong { limit })));
        }
        if self.established().receives_only {
            return Some(Err(refused(SendError::Unsupported)));
        }
        self.try_write(|outgoing| {
            if !is_end && octets.is_empty() {
                return true;
            } else if outgoing.batch.is_full() {
                return false;
            }
            outgoing.batch.push(octets, is_end);
            outgoing.messages += u64::from(is_end);
            outgoing.octets += octets.len() as u64;
            if self.shared.has_peer_shut_down.load(Ordering::Relaxed) {
                outgoing.late_octets += octets.len() as u64;
            }
            outgoing.mid_message = !is_end;
            true
        })
    }

    /// Sends 1 to 16 octets past flow control. They arrive before anything sent after them, and
    /// may overtake what was sent before.
    pub fn send_expedited(&self, message: &[u8]) -> io::Result<()> {
        block_on(self.write_timeout.load(), self.send_expedited_async(message))
    }

    /// [`Connection::send_expedited`] for a task.
    pub async fn send_expedited_async(&self, message: &[u8]) -> io::Result<()> {
        match message.len() {
            _ if self.options().expedited != Some(true) => {
                return Err(refused(SendError::Unsupported));
            }
            0 => return Err(refused(SendError::Empty)),
            1..=MAX_EXPEDITED => {}
            _ => return Err(refused(SendError::TooLong { limit: MAX_EXPEDITED })),
        }
        self.endpoint.note_caller();
        let add = |outgoing: &mut Outgoing| {
            let is_free = outgoing.expedited.is_none();
            outgoing.expedited.get_or_insert_with(|| message.to_vec());
            is_free
        };
        self.shared.writable.wait_until(|| self.try_write(add)).await
    }

    /// Calls `add` on the outgoing data. If that returns false, there was no room and this is `None`.
    #[inline]
    fn try_write(&self, add: impl FnOnce(&mut Outgoing) -> bool) -> Option<io::Result<()>> {
        if let Some(failure) = self.shared.failure() {
            return Some(Err(failure));
        }
        let mut outgoing = lock(&self.shared.outgoing);
        match outgoing.intent {
            Intent::Open if !outgoing.is_shut_down => add(&mut outgoing).then_some(())?,
            Intent::Drain | Intent::Truncate => return Some(Err(stopped())),
            _ => return Some(Err(refused(SendError::NotOpen))),
        }
        let can_wait = outgoing.will_be_collected && outgoing.expedited.is_none();
        drop(outgoing);
        self.is_unannounced.store(can_wait, Ordering::Relaxed);
        if !can_wait {
            self.shared.notify_worker();
        }
        Some(Ok(()))
    }

    /// Waits until the peer has acknowledged every whole, normal message sent so far. Messages are
    /// transmitted without a flush too.
    ///
    /// Class 0, class 2 without flow control and XTP without error control have no acknowledgements.
    /// There this waits until the messages have been sent, and then fails as `Unsupported`, as it
    /// does once a multicast has lost a receiver. The connection stays open.
    ///
    /// It fails if the peer has aborted, which may have discarded what it had acknowledged.
    pub fn flush(&self) -> io::Result<()> {
        block_on(self.write_timeout.load(), self.flush_async())
    }

    /// [`Connection::flush`] for a task.
    pub async fn flush_async(&self) -> io::Result<()> {
        self.endpoint.note_caller();
        let awaited = {
            let mut outgoing = lock(&self.shared.outgoing);
            outgoing.awaited = outgoing.messages;
            outgoing.awaited
        };
        self.shared.notify_worker();
        let attempt = || {
            // The worker stores this after `acknowledged`, so it is loaded first.
            let settled = self.shared.settled.load(Ordering::Acquire);
            (self.check_delivery(awaited))
                .or_else(|| (settled >= awaited).then(|| Err(unconfirmed())))
        };
        self.shared.writable.wait_until(attempt).await
    }

    /// Whether the peer has the first `message_count` messages, or `None` while that is undecided.
    fn check_delivery(&self, message_count: u64) -> Option<io::Result<()>> {
        match self.shared.outcome() {
            Some(Ok(closed)) if matches!(closed.cause(), Cause::PeerAborted(_)) => {
                Some(Err(ended(closed)))
            }
            _ if self.shared.acknowledged.load(Ordering::Acquire) >= message_count => Some(Ok(())),
            Some(Ok(closed)) if closed.acknowledged() >= message_count => Some(Ok(())),
            outcome => outcome.map(|outcome| Err(outcome.map_or_else(|error| error, ended))),
        }
    }

    /// Whether the connection has half-close, as [`Context::has_half_close`](crate::Context::has_half_close)
    /// says.
    pub fn has_half_close(&self) -> bool {
        self.established().has_half_close
    }

    /// Ends the sending direction, like `shutdown(SHUT_WR)`: the peer reads to the end, and can still
    /// reply. It waits until the peer has acknowledged every message, but not while this end's receive
    /// queue is full, since the peer may be waiting in the same way.
    ///
    /// Without [half-close](Connection::has_half_close) this is [`Connection::close`], and receiving past
    /// what had arrived by then fails as `NotConnected`.
    #[doc(alias = "half-close", alias = "finish")]
    pub fn shutdown(&self) -> io::Result<()> {
        block_on(self.write_timeout.load(), self.shutdown_async())
    }

    /// [`Connection::shutdown`] for a task. If it is cancelled, the shutdown goes on.
    pub async fn shutdown_async(&self) -> io::Result<()> {
        self.endpoint.note_caller();
        self.shared.writable.wait_until(|| self.try_shutdown()).await
    }

    /// Starts a shutdown if none is under way. Returns its outcome, or `None` if that must wait.
    pub(super) fn try_shutdown(&self) -> Option<io::Result<()>> {
        let mut outgoing = lock(&self.shared.outgoing);
        if outgoing.mid_message {
            return Some(Err(refused(SendError::UnfinishedMessage)));
        }
        let is_first_call = !std::mem::replace(&mut outgoing.is_shut_down, true);
        let message_count = outgoing.messages;
        outgoing.awaited = message_count;
        drop(outgoing);
        if !self.has_half_close() {
            self.shared.intend(Intent::Close);
            return self.shared.clean_outcome().map(|outcome| outcome.map(drop));
        }
        if is_first_call {
            self.shared.notify_worker();
            // A send that waits for room on another thread now fails.
            self.shared.writable.notify_all();
        }
        let is_receive_queue_full = || lock(&self.shared.incoming).paused;
        self.check_delivery(message_count).or_else(|| is_receive_queue_full().then_some(Ok(())))
    }

    /// Closes the connection once all that was sent is acknowledged, and waits for that. It fails
    /// unless the end [is clean](Closed::is_clean), whichever side brought it about.
    ///
    /// This ends both directions. What the peer had sent by the end can still be received.
    pub fn close(&self) -> io::Result<Closed> {
        block_on(self.write_timeout.load(), self.close_async())
    }

    /// [`Connection::close`] for a task. If it is cancelled, the closing goes on.
    pub async fn close_async(&self) -> io::Result<Closed> {
        self.shared.intend(Intent::Close);
        self.wait_closed_async().await
    }

    /// Like [`Connection::close`], but leaves it to the peer to close. After both ends have shut down,
    /// that tells whether the peer's program has finished without an error.
    pub fn wait_closed(&self) -> io::Result<Closed> {
        block_on(self.write_timeout.load(), self.wait_closed_async())
    }

    /// [`Connection::wait_closed`] for a task.
    pub async fn wait_closed_async(&self) -> io::Result<Closed> {
        self.endpoint.note_caller();
        self.shared.writable.wait_until(|| self.shared.clean_outcome()).await
    }

    /// Ends the connection without draining it, and returns at once. The peer sees an error, and
    /// so do the calls that wait on other threads.
    pub fn abort(&self) {
        self.shared.intend(Intent::Abort);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut has_unread = lock(&self.reader).has_unread();
        with_incoming(&self.shared, |incoming| {
            incoming.abandoned = true;
            has_unread |= !incoming.batch.is_empty() || !incoming.expedited.is_empty();
            true
        });
        self.shared.intend(match has_unread {
            _ if thread::panicking() => Intent::Abort,
            true => Intent::Reset,
            false => Intent::Abandon,
        });
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("peer", &self.peer())
            .field("termination", &self.shared.termination.get())
            .finish_non_exhaustive()
    }
}
