//! Turns a connection's incoming batches into the messages that its handle returns.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::batch::Batch;
use super::notify::lock;
use super::shared::{Incoming, Intent, Outgoing, Shared, ended, stopped, truncated};
use crate::Cause;

/// A message, or a part of one. It dereferences to its octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    octets: Vec<u8>,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Part,
    End,
    Expedited,
}

impl Received {
    /// Whether the message ends with these octets. It is always true for what `recv` returns.
    pub fn is_end(&self) -> bool {
        self.kind != Kind::Part
    }

    /// Whether this is an expedited message, which can arrive between two parts of a normal
    /// message.
    pub fn is_expedited(&self) -> bool {
        self.kind == Kind::Expedited
    }
}

impl Deref for Received {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.octets
    }
}

impl From<Received> for Vec<u8> {
    fn from(received: Received) -> Self {
        received.octets
    }
}

/// What [`Connection::recv_into`](super::Connection::recv_into) has put into a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filled {
    /// The number of octets.
    pub len: usize,
    /// Whether the message ends with them.
    pub is_end: bool,
    /// Whether they are an expedited message, which can arrive between two parts of a normal one.
    pub is_expedited: bool,
}

/// The data that receiving calls have taken from [`Shared`] and not yet returned. It is kept here
/// and not in their futures, so that cancelling a call loses nothing.
#[derive(Debug, Default)]
pub(super) struct Reader {
    batch: Batch,
    /// The beginning of a message whose end has not been read yet.
    partial: VecDeque<u8>,
}

/// How much of a message a call wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Want {
    Whole { limit: usize },
    Part,
}

impl Reader {
    pub(super) fn has_unread(&self) -> bool {
        !self.batch.is_empty() || !self.partial.is_empty()
    }

    pub(super) fn take(
        &mut self,
        shared: &Arc<Shared>,
        want: Want,
    ) -> io::Result<Option<Received>> {
        loop {
            if self.refill(shared)
                && let Some(octets) = take_expedited(shared, |_| true)
            {
                return Ok(Some(Received { octets, kind: Kind::Expedited }));
            }
            let (octets, is_end) = match self.batch.front(usize::MAX) {
                Some(front) => front,
                None if want == Want::Part && !self.partial.is_empty() => (&[][..], false),
                None => return Ok(None),
            };
            if let Want::Whole { limit } = want
                && self.partial.len() + octets.len() > limit
            {
                let text = format!("a message is longer than {limit} octets: receive it in parts");
                return Err(io::Error::new(ErrorKind::InvalidData, text));
            }
            self.partial.extend(octets);
            self.batch.advance(octets.len());
            if is_end || want == Want::Part {
                let kind = if is_end { Kind::End } else { Kind::Part };
                return Ok(Some(Received { octets: mem::take(&mut self.partial).into(), kind }));
            }
        }
    }

    /// Fills `buffer` from the next message, as far as that has arrived.
    pub(super) fn fill(
        &mut self,
        shared: &Arc<Shared>,
        buffer: &mut [u8],
    ) -> io::Result<Option<Filled>> {
        if !self.refill(shared) {
            return Ok(self.copy(buffer).map(|(len, is_end)| Filled {
                len,
                is_end,
                is_expedited: false,
            }));
        }
        let Some(message) = take_expedited(shared, |len| len <= buffer.len()) else {
            let text = "an expedited message is next, and is longer than the buffer: it may have 16 octets";
            return Err(io::Error::new(ErrorKind::InvalidInput, text));
        };
        buffer[..message.len()].copy_from_slice(&message);
        Ok(Some(Filled { len: message.len(), is_end: true, is_expedited: true }))
    }

    /// Fills `buffer` with the octets that have arrived, whichever messages they belong to.
    pub(super) fn read(
        &mut self,
        shared: &Arc<Shared>,
        buffer: &mut [u8],
    ) -> io::Result<Option<usize>> {
        let mut filled = 0;
        while filled < buffer.len() {
            if self.refill(shared) {
                let text =
                    "the peer has sent an expedited message, which a byte stream has no place for";
                return (filled > 0)
                    .then_some(Some(filled))
                    .ok_or_else(|| io::Error::new(ErrorKind::InvalidData, text));
            }
            let Some((len, _)) = self.copy(&mut buffer[filled..]) else { break };
            filled += len;
        }
        Ok((filled > 0).then_some(filled))
    }

    /// Takes the worker's batch if this one is used up. Returns whether an expedited message waits. That
    /// is looked at after the swap, so that nothing in the batch overtakes the message.
    #[inline]
    fn refill(&mut self, shared: &Arc<Shared>) -> bool {
        if self.batch.is_empty() {
            with_incoming(shared, |incoming| {
                mem::swap(&mut self.batch, &mut incoming.batch);
                !self.batch.is_empty()
            });
        }
        shared.expedited_pending.load(Ordering::Acquire)
    }

    /// Moves octets of one normal message to `buffer`. Returns their number, and whether they end it.
    #[inline]
    fn copy(&mut self, buffer: &mut [u8]) -> Option<(usize, bool)> {
        if !self.partial.is_empty() {
            return self.partial.read(buffer).ok().map(|len| (len, false));
        }
        let (octets, is_end) = self.batch.front(buffer.len())?;
        let len = octets.len();
        buffer[..len].copy_from_slice(octets);
        self.batch.advance(len);
        Some((len, is_end))
    }
}

/// Takes the next expedited message, if its length `fits`.
fn take_expedited(shared: &Arc<Shared>, fits: impl FnOnce(usize) -> bool) -> Option<Vec<u8>> {
    let mut message = None;
    with_incoming(shared, |incoming| {
        if incoming.expedited.front().is_some_and(|next| fits(next.len())) {
            message = incoming.expedited.pop_front();
        }
        shared.expedited_pending.store(!incoming.expedited.is_empty(), Ordering::Relaxed);
        message.is_some()
    });
    message
}

/// Runs `make_room` on the locked incoming data. If it returns true and the worker has paused
/// delivery, the worker is notified.
pub(super) fn with_incoming(shared: &Arc<Shared>, make_room: impl FnOnce(&mut Incoming) -> bool) {
    let mut incoming = lock(&shared.incoming);
    let resume = make_room(&mut incoming) && mem::take(&mut incoming.paused);
    drop(incoming);
    if resume {
        shared.notify_worker();
    }
}

/// The end of the stream, once the connection has ended: `Ok` if one of the two users closed it,
/// and otherwise an error.
pub(super) fn end_of(shared: &Shared) -> Option<io::Result<()>> {
    Some(shared.outcome()?.and_then(|closed| match closed.cause() {
        Cause::PeerClosed => Ok(()),
        Cause::Closed => match *lock(&shared.outgoing) {
            Outgoing { intent: Intent::Drain, .. } => Err(stopped()),
            // The user has asked to end one direction, and both have ended.
            Outgoing { is_shut_down: true, .. } => Err(truncated()),
            _ => Ok(()),
        },
        _ => Err(ended(closed)),
    }))
}
