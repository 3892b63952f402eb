//! The two directions of a transfer, each on a thread, and the result of the whole.
//!
//! With half-close, each end's exit code covers both directions. The initiator shuts down when its
//! input ends. The listener shuts down once it has written all of that and its own input has ended.
//! The initiator closes once it has written all of the listener's. An end that fails aborts.

use std::fs::File;
use std::io::{self, PipeReader};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tp4x_engine::net::Connection;
use tp4x_engine::{Cause, Closed};

use super::{cause_of, remedy_for_connect, spawn_thread, stdio};
use crate::failure::Failure;

/// How often an initiator that waits for replies checks for them.
const TICK: Duration = Duration::from_millis(2);
/// The least silence after which `--wait` gives up on a peer that does not answer the shutdown.
const MIN_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
const UNFINISHED_REPLY: &str =
    "the peer may have had more to send; wait for it with --wait or --echo";

/// When this end closes the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Closing {
    /// Optional input counts as ended once the peer's has.
    ByPeer {
        is_input_optional: bool,
    },
    AfterInput,
    AfterSilence(Duration),
    AfterEcho,
}

#[derive(Debug)]
pub(super) enum Event {
    /// One direction is done.
    Finished(Result<(), TransferError>),
    /// A signal has come, or the engine has failed.
    Stopped,
}

/// What went wrong. If there are several errors, the earliest variant is reported, as it says the
/// most.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TransferError {
    Local(String),
    Connection(String),
    Cut(&'static str),
    /// The consequence of an error above, or of a signal.
    Aborted,
}

impl From<io::Error> for TransferError {
    fn from(error: io::Error) -> Self {
        if cause_of(&error) == Some(Cause::Aborted) {
            return Self::Aborted;
        }
        // XTP and Delta-t send before they hear from the peer, so a failed connection attempt shows
        // only here.
        Self::Connection(match cause_of(&error).and_then(remedy_for_connect) {
            Some(remedy) => format!("{error}; {remedy}"),
            None => error.to_string(),
        })
    }
}

#[derive(Debug)]
struct Transfer {
    connection: Arc<Connection>,
    closing: Closing,
    null_device: File,
    /// Octets taken from the connection, and how many of them standard output has.
    received: AtomicU64,
    written: AtomicU64,
    /// The value of `received` when the input ended.
    received_at_input_end: OnceLock<u64>,
    /// It is closed when standard output has all that the peer sends, or receiving has failed.
    output_end: PipeReader,
    /// It is closed when the connection has ended too.
    connection_end: PipeReader,
}

/// Copies both ways until the connection ends. The threads are left behind if the engine stops,
/// since a thread may be stuck on standard output.
pub(super) fn run(
    connection: Arc<Connection>,
    closing: Closing,
    message: usize,
    events: &Sender<Event>,
    event_receiver: &Receiver<Event>,
) -> Result<(), Failure> {
    let (output_end, while_receiving) = io::pipe().map_err(Failure::run)?;
    let (connection_end, while_connected) = io::pipe().map_err(Failure::run)?;
    let null_device = File::options().write(true).open("/dev/null").map_err(Failure::run)?;
    let (received, written, received_at_input_end) = Default::default();
    let transfer = Arc::new(Transfer {
        connection,
        closing,
        null_device,
        received,
        written,
        received_at_input_end,
        output_end,
        connection_end,
    });
    let sender = transfer.clone();
    let sent = events.clone();
    spawn_thread(move || _ = sent.send(Event::Finished(sender.send(message))))?;
    let receiver = transfer.clone();
    let received = events.clone();
    spawn_thread(move || {
        let outcome = receiver.receive();
        drop(while_receiving);
        // This tells whether all that was sent got there, whichever end closes.
        let closed = receiver.connection.wait_closed();
        drop(while_connected);
        let _ =
            received.send(Event::Finished(outcome.and_then(|()| receiver.check_reply(&closed?))));
    })?;

    let mut errors = Vec::new();
    for _direction in 0..2 {
        match event_receiver.recv() {
            Ok(Event::Finished(outcome)) => errors.extend(outcome.err()),
            Ok(Event::Stopped) | Err(_) => return Err(Failure::run("the engine has stopped")),
        }
    }
    let cause = match &errors.into_iter().min() {
        None => return Ok(()),
        Some(TransferError::Local(cause) | TransferError::Connection(cause)) => cause.clone(),
        Some(TransferError::Cut(cause)) => cause.to_string(),
        Some(TransferError::Aborted) => Cause::Aborted.to_string(),
    };
    Err(Failure::run(format_args!("the transfer is incomplete: {cause}")))
}

impl Transfer {
    fn send(&self, message: usize) -> Result<(), TransferError> {
        let is_input_optional = self.closing == Closing::ByPeer { is_input_optional: true };
        let hang_up = if is_input_optional { &self.output_end } else { &self.connection_end };
        let mut buffer = vec![0; message];
        let mut sent = 0;
        loop {
            let read = stdio::read_input(&mut buffer, hang_up);
            match read.map_err(|error| self.give_up("read standard input", &error))? {
                Some(0) => return self.finish(sent),
                Some(len) => {
                    self.connection.send(&buffer[..len])?;
                    sent += len as u64;
                }
                None if is_input_optional => return self.finish(sent),
                None => return Err(TransferError::Cut("the peer closed before the input ended")),
            }
        }
    }

    /// Ends the sending direction, and at an initiator the connection.
    fn finish(&self, sent: u64) -> Result<(), TransferError> {
        self.received_at_input_end.get_or_init(|| self.received.load(Ordering::Relaxed));
        match self.closing {
            Closing::ByPeer { .. } if self.connection.has_half_close() => {
                stdio::wait_for_hang_up(&self.output_end);
                return Ok(self.connection.shutdown()?);
            }
            Closing::ByPeer { .. } => return Ok(()),
            Closing::AfterInput => {}
            Closing::AfterSilence(silence) => {
                match self.connection.flush() {
                    // Without acknowledgements, the close decides whether the transfer succeeded.
                    Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
                    outcome => outcome?,
                }
                self.wait_for_output_end(silence);
            }
            Closing::AfterEcho => {
                let is_whole = || self.received.load(Ordering::Relaxed) >= sent;
                while !is_whole() && !stdio::hangs_up_within(TICK, &self.output_end) {}
                if !is_whole() {
                    return Err(self.abort("the peer closed before it had returned everything"));
                }
            }
        }
        if self.connection.has_half_close() {
            self.connection.shutdown()?;
            if let Closing::AfterSilence(silence) = self.closing
                && !self.wait_for_output_end(silence.max(MIN_SHUTDOWN_TIMEOUT))
            {
                return Err(
                    self.abort("the peer was silent for --wait, and has not ended its data")
                );
            }
            stdio::wait_for_hang_up(&self.output_end);
        }
        Ok(self.connection.close().map(drop)?)
    }

    /// Returns whether the output ends before the peer has been silent for `silence`. Time spent
    /// waiting for standard output is not the peer's silence.
    fn wait_for_output_end(&self, silence: Duration) -> bool {
        let mut seen = 0;
        let mut since = Instant::now();
        while !stdio::hangs_up_within(TICK.max(silence / 64), &self.output_end) {
            let written = self.written.load(Ordering::Relaxed);
            if written != seen || written != self.received.load(Ordering::Relaxed) {
                seen = written;
                since = Instant::now();
            } else if since.elapsed() >= silence {
                return false;
            }
        }
        true
    }

    fn receive(&self) -> Result<(), TransferError> {
        let mut mid_message = false;
        loop {
            let part = match self.connection.recv_part() {
                Ok(Some(part)) => part,
                Ok(None) => break,
                // A gateway has turned the shutdown into a close, for a peer without half-close.
                Err(error) if error.kind() == io::ErrorKind::NotConnected => break,
                Err(error) => return Err(error.into()),
            };
            self.received.fetch_add(part.len() as u64, Ordering::Relaxed);
            stdio::write_output(&part)
                .map_err(|error| self.give_up("write standard output", &error))?;
            self.written.fetch_add(part.len() as u64, Ordering::Relaxed);
            if !part.is_expedited() {
                mid_message = !part.is_end();
            }
        }
        if mid_message {
            return Err(TransferError::Cut(UNFINISHED_REPLY));
        }
        stdio::close_output(&self.null_device)
            .map_err(|error| self.give_up("close standard output", &error))
    }

    /// Fails if this end has closed on a peer that was still sending after the input had ended, with
    /// nothing to show that it had finished. With `--wait` or `--echo` the user has said what shows that.
    fn check_reply(&self, closed: &Closed) -> Result<(), TransferError> {
        let has_peer_finished = closed.cause() == Cause::PeerClosed || self.has_peer_shut_down();
        let received = self.received.load(Ordering::Relaxed);
        let has_late_reply = self.received_at_input_end.get().is_some_and(|&then| received > then);
        if self.closing == Closing::AfterInput && has_late_reply && !has_peer_finished {
            return Err(TransferError::Cut(UNFINISHED_REPLY));
        }
        Ok(())
    }

    /// Once all is received: whether the peer has ended its data by a shutdown.
    fn has_peer_shut_down(&self) -> bool {
        self.connection.has_half_close() && self.connection.recv_part().is_ok()
    }

    /// Aborts for `cause`, so that the peer fails too.
    fn abort(&self, cause: &'static str) -> TransferError {
        self.connection.abort();
        TransferError::Cut(cause)
    }

    fn give_up(&self, action: &str, error: &io::Error) -> TransferError {
        self.connection.abort();
        TransferError::Local(format!("cannot {action}: {error}"))
    }
}
