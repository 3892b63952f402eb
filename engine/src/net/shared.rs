//! What a connection's handle and its worker share.
//!
//! Each direction has one batch behind a lock. The producer appends to that batch, and the consumer
//! swaps it for an empty batch. The worker never waits for these locks: it uses `try_lock`.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use crossbeam::utils::CachePadded;

use super::batch::Batch;
use super::driver::{Command, CommandSender};
use super::notify::{Notify, lock};
use super::queue::QueueSender;
use crate::{Address, CallOptions, Cause, Closed, ConnectError, ConnectionId, SendError, Stats};

#[derive(Debug)]
pub(super) struct Shared {
    commands: CommandSender,
    /// A [`Command::Poll`] for this connection is queued.
    pub(super) poll_queued: AtomicBool,
    pub(super) id: OnceLock<ConnectionId>,
    pub(super) established: OnceLock<Established>,
    pub(super) termination: OnceLock<Termination>,
    /// Set before `termination`, unless the worker has failed.
    pub(super) last_stats: OnceLock<Box<Stats>>,
    pub(super) incoming: CachePadded<Mutex<Incoming>>,
    /// `incoming` has an expedited message.
    pub(super) expedited_pending: AtomicBool,
    /// The peer has shut down, and `incoming` has had its last message.
    pub(super) has_peer_shut_down: AtomicBool,
    pub(super) readable: Notify,
    pub(super) outgoing: CachePadded<Mutex<Outgoing>>,
    /// Messages that the peer has acknowledged, kept up to date only while a flush waits.
    pub(super) acknowledged: AtomicU64,
    /// Like `acknowledged`, but with the messages that were sent and will never be acknowledged.
    pub(super) settled: AtomicU64,
    pub(super) writable: Notify,
}

#[derive(Debug)]
pub(super) struct Established {
    pub(super) peer: Address,
    pub(super) user_data: Vec<u8>,
    pub(super) options: CallOptions,
    pub(super) receives_only: bool,
    pub(super) has_half_close: bool,
    /// Messages may be lost for good, while later ones arrive.
    pub(super) is_lossy: bool,
}

#[derive(Debug)]
pub(super) enum Termination {
    Closed(Closed),
    ConnectFailed(ConnectError),
    /// The worker has exited.
    Stopped,
}

#[derive(Debug, Default)]
pub(super) struct Incoming {
    pub(super) batch: Batch,
    pub(super) expedited: VecDeque<Vec<u8>>,
    /// The worker has deferred a message for lack of room.
    pub(super) paused: bool,
    /// The handle is gone, so nobody will read.
    pub(super) abandoned: bool,
}

#[derive(Debug, Default)]
pub(super) struct Outgoing {
    pub(super) batch: Batch,
    pub(super) expedited: Option<Vec<u8>>,
    pub(super) intent: Intent,
    /// Messages whose end the user has queued.
    pub(super) messages: u64,
    /// The octets that the user has queued, and those of them after the peer's shutdown.
    pub(super) octets: u64,
    pub(super) late_octets: u64,
    pub(super) mid_message: bool,
    /// A flush waits until this many messages are acknowledged.
    pub(super) awaited: u64,
    pub(super) is_stream: bool,
    /// The user has shut the sending direction down.
    pub(super) is_shut_down: bool,
    /// The worker will come for `batch` without being notified.
    pub(super) will_be_collected: bool,
}

/// Whether and how the connection is to end. The value only ever moves down this list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Intent {
    #[default]
    Open,
    /// The endpoint is shutting down, and closes the connection though its user has not.
    Drain,
    Close,
    /// The handle was dropped. The connection is closed, unless the peer sends more.
    Abandon,
    /// The endpoint is shutting down under a byte stream. What is queued is delivered, and then the
    /// connection is aborted, so that the peer does not take that for the whole stream.
    Truncate,
    /// The handle was dropped, and data from the peer is unread. The connection is aborted once the
    /// peer has what is queued, or has stopped taking it.
    Reset,
    Abort,
}

impl Shared {
    pub(super) fn new(commands: CommandSender) -> Arc<Self> {
        Arc::new(Self {
            commands,
            poll_queued: AtomicBool::default(),
            id: OnceLock::new(),
            established: OnceLock::new(),
            termination: OnceLock::new(),
            last_stats: OnceLock::new(),
            incoming: CachePadded::default(),
            expedited_pending: AtomicBool::default(),
            has_peer_shut_down: AtomicBool::default(),
            readable: Notify::default(),
            outgoing: CachePadded::default(),
            acknowledged: AtomicU64::default(),
            settled: AtomicU64::default(),
            writable: Notify::default(),
        })
    }

    /// Has the worker poll this connection, unless such a command is queued already.
    pub(super) fn notify_worker(self: &Arc<Self>) {
        if !self.poll_queued.swap(true, Ordering::AcqRel) {
            self.commands.send(Command::Poll(self.clone()));
        }
    }

    /// Has the worker send a snapshot of this connection, unless it has ended.
    pub(super) fn ask_for_stats(&self, reply: QueueSender<Stats>) {
        if let Some(&id) = self.id.get() {
            self.commands.send(Command::Stats(id, reply));
        }
    }

    pub(super) fn intend(self: &Arc<Self>, intent: Intent) {
        let mut outgoing = lock(&self.outgoing);
        if outgoing.intent >= intent {
            return;
        }
        outgoing.intent = intent;
        drop(outgoing);
        self.notify_worker();
        self.writable.notify_all();
    }

    /// Records how the connection ended, and wakes all waiters. Only the first call has an effect.
    pub(super) fn end(&self, termination: Termination) {
        if self.termination.set(termination).is_ok() {
            self.readable.notify_all();
            self.writable.notify_all();
        }
    }

    /// How the connection ended, if it has. The counts include messages that never reached the
    /// worker.
    pub(super) fn outcome(&self) -> Option<io::Result<Closed>> {
        Some(match self.termination.get()? {
            Termination::Closed(closed) => {
                let outgoing = lock(&self.outgoing);
                let begun = outgoing.messages + u64::from(outgoing.mid_message);
                Ok(closed.clone().out_of(begun, outgoing.expedited.is_some()))
            }
            &Termination::ConnectFailed(error) => Err(match error {
                ConnectError::TooMany(_) => io::Error::new(ErrorKind::QuotaExceeded, error),
                ConnectError::NoRoute(_) => io::Error::new(ErrorKind::HostUnreachable, error),
                ConnectError::Group(_) | ConnectError::TooLong(_) => {
                    io::Error::new(ErrorKind::InvalidInput, error)
                }
                ConnectError::Stopping => stopped(),
            }),
            Termination::Stopped => Err(stopped()),
        })
    }

    /// Like [`Shared::outcome`], but an end that is not clean is an error.
    pub(super) fn clean_outcome(&self) -> Option<io::Result<Closed>> {
        let clean =
            |closed: Closed| if closed.is_clean() { Ok(closed) } else { Err(ended(closed)) };
        Some(self.outcome()?.and_then(clean))
    }

    /// The error for a call that needs the connection, if the connection has ended.
    pub(super) fn failure(&self) -> Option<io::Error> {
        Some(self.outcome()?.map_or_else(|error| error, ended))
    }
}

/// A connection that no user has accepted yet. Dropping this aborts the connection, so that the
/// peer does not believe that it was served.
#[derive(Debug)]
pub(super) struct Unclaimed(Option<Arc<Shared>>);

impl Unclaimed {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self(Some(shared))
    }

    pub(super) fn claim(mut self) -> Arc<Shared> {
        self.0.take().expect("only this function empties it")
    }
}

impl Drop for Unclaimed {
    fn drop(&mut self) {
        if let Some(shared) = &self.0 {
            shared.intend(Intent::Abort);
        }
    }
}

pub(super) fn stopped() -> io::Error {
    io::Error::new(ErrorKind::NetworkDown, "the engine has stopped")
}

pub(super) fn truncated() -> io::Error {
    let text = "this end has closed the connection, and the peer may have had more to send";
    io::Error::new(ErrorKind::NotConnected, text)
}

pub(super) fn unconfirmed() -> io::Error {
    let text = "the messages were sent, but no acknowledgement will come: this class or mode has \
                none, or a multicast has lost a receiver; closing tells what is known";
    io::Error::new(ErrorKind::Unsupported, text)
}

pub(super) fn ended(closed: Closed) -> io::Error {
    let kind = match closed.cause() {
        Cause::Network(ErrorKind::TimedOut) => ErrorKind::HostUnreachable,
        Cause::Network(kind) => kind,
        Cause::Closed | Cause::PeerClosed => ErrorKind::BrokenPipe,
        Cause::Incomplete => ErrorKind::UnexpectedEof,
        Cause::Aborted => ErrorKind::ConnectionAborted,
        Cause::PeerAborted(_) | Cause::PeerLost | Cause::LinkDisconnected(_) => {
            ErrorKind::ConnectionReset
        }
        Cause::Refused(_) => ErrorKind::ConnectionRefused,
        // Not `TimedOut`, which says that a call may be tried again.
        Cause::NoAnswer | Cause::TimedOut | Cause::Inactive | Cause::Unreachable(_) => {
            ErrorKind::HostUnreachable
        }
        Cause::ProtocolError | Cause::MessageTooLong => ErrorKind::InvalidData,
        Cause::OutOfMemory | Cause::Evicted => ErrorKind::OutOfMemory,
        Cause::NoReferences => ErrorKind::AddrNotAvailable,
    };
    io::Error::new(kind, closed)
}

pub(super) fn refused(error: SendError) -> io::Error {
    let kind = match error {
        SendError::Full => ErrorKind::WouldBlock,
        SendError::NotOpen => ErrorKind::BrokenPipe,
        SendError::TooLong { .. }
        | SendError::Empty
        | SendError::OtherWorker
        | SendError::UnfinishedMessage => ErrorKind::InvalidInput,
        SendError::Unsupported => ErrorKind::Unsupported,
        SendError::NoRoute => ErrorKind::HostUnreachable,
    };
    io::Error::new(kind, error)
}
