//! The thread that finds a peer, hands its rings to the workers, and notices when it has gone.
//!
//! So a worker makes no system call while frames flow, and none waits for a handshake. Only this
//! thread reads or closes the socket: that closes any descriptor that a peer has sent, which can block.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::channel::{Channel, Listener};
use super::event::Event;
use super::fault::Fault;
use super::handshake::{self, Conversation};
use super::mailbox::{Mailbox, Notifier};
use super::message::Message;
use super::session::{Membership, Queues, Session};
use crate::quoted::Quoted;

/// A server gives a client this long, since others wait meanwhile. A client may be one of those.
const SERVER_PATIENCE: Duration = Duration::from_secs(2);
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
/// How often a client looks for a new server, and a server tries again after a failed `accept`.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// The least time between two warnings.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// How long dropping the last link waits for the thread to end.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// Why there is no peer, or `None` while there is one.
#[derive(Clone, Debug)]
pub(super) struct Absence(Arc<Mutex<Option<String>>>);

impl Absence {
    pub(super) fn get(&self) -> Option<String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn set(&self, reason: Option<String>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = reason;
    }
}

/// What the thread shares with the links.
#[derive(Debug)]
pub(super) struct Common {
    /// One of each for every link.
    pub(super) mailboxes: Vec<Mailbox>,
    pub(super) notifiers: Arc<[Notifier]>,
    stop: Event,
    pub(super) absence: Absence,
}

impl Common {
    /// Waits until one of `sources` is readable or `timeout` has passed, unless the links close.
    fn wait(&self, sources: &[BorrowedFd<'_>], timeout: Option<Duration>) -> Result<(), Fault> {
        let sources = [self.stop.as_fd()].into_iter().chain(sources.iter().copied());
        let mut sources: Vec<_> =
            sources.map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN)).collect();
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        match poll(&mut sources, timeout.as_ref()) {
            Ok(_) if !sources[0].revents().is_empty() => Err(Fault::Closed),
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// How peers are found.
#[derive(Debug)]
pub(super) enum Role {
    Server(Listener),
    Client { id: u32 },
}

/// The state of the thread.
#[derive(Debug)]
pub(super) struct Control {
    common: Arc<Common>,
    path: PathBuf,
    role: Role,
    session: Option<(Channel, Arc<Session>)>,
    warned_at: Option<Instant>,
}

impl Control {
    pub(super) fn new(path: &Path, role: Role, workers: usize) -> io::Result<Self> {
        let common = Arc::new(Common {
            mailboxes: (0..workers).map(|_| Mailbox::default()).collect(),
            notifiers: (0..workers).map(|_| Notifier::new()).collect::<io::Result<_>>()?,
            stop: Event::new()?,
            absence: Absence(Arc::new(Mutex::new(Some("no peer has connected".into())))),
        });
        let path = std::path::absolute(path)?;
        Ok(Self { common, path, role, session: None, warned_at: None })
    }

    /// Shakes hands on `channel`, and gives the rings to the workers.
    pub(super) fn attach(&mut self, channel: Channel) -> Result<(), Fault> {
        let workers = self.common.mailboxes.len();
        let session = Session::new(self.common.notifiers.clone())?;
        let handshake = |patience| Handshake {
            channel: &channel,
            common: &self.common,
            deadline: Instant::now() + patience,
        };
        let rings = match self.role {
            Role::Server(_) => handshake::as_server(&mut handshake(SERVER_PATIENCE)),
            Role::Client { id } => {
                handshake::as_client(&mut handshake(CLIENT_PATIENCE), id, workers)
            }
        };
        let rings = rings.inspect_err(|fault| channel.disconnect(fault.reason()))?;
        self.common.absence.set(None);
        for (mailbox, queues) in self.common.mailboxes.iter().zip(Queues::deal(rings, workers)) {
            mailbox.post(Membership::new(session.clone()), queues);
        }
        session.notify_links();
        self.session = Some((channel, session));
        log::info!("memif at {:?} has a peer", self.path);
        Ok(())
    }

    pub(super) fn spawn(self) -> io::Result<ControlThread> {
        let common = self.common.clone();
        let (running, stopped) = mpsc::channel();
        thread::Builder::new().name("tp4x-memif".into()).spawn(move || {
            self.run();
            drop(running);
        })?;
        Ok(ControlThread { common, stopped: Mutex::new(stopped) })
    }

    fn run(mut self) {
        loop {
            let outcome = match &self.session {
                Some((channel, session)) => self.watch(channel, session),
                None => self.find_peer(),
            };
            match outcome {
                Ok(()) => {}
                Err(Fault::Closed) => return,
                Err(fault) => {
                    self.report(&fault);
                    self.end_session(&fault);
                }
            }
        }
    }

    fn end_session(&mut self, fault: &Fault) {
        if let Some((channel, session)) = self.session.take() {
            session.end(fault.to_disconnect());
            channel.disconnect(fault.reason());
        }
    }

    fn find_peer(&mut self) -> Result<(), Fault> {
        // Every link takes part in every session, so a slow one holds up the next peer.
        if !self.common.mailboxes.iter().all(Mailbox::is_empty) {
            return self.common.wait(&[], Some(RETRY_INTERVAL / 10));
        }
        let Role::Server(listener) = &self.role else {
            self.common.wait(&[], Some(RETRY_INTERVAL))?;
            return Channel::connect(&self.path).map_or(Ok(()), |channel| self.attach(channel));
        };
        self.common.wait(&[listener.as_fd()], None)?;
        let channel = self.accept(listener)?;
        channel.map_or(Ok(()), |channel| self.attach(channel))
    }

    fn accept(&self, listener: &Listener) -> Result<Option<Channel>, Fault> {
        listener.accept().or_else(|error| {
            // The socket stays readable while the process is out of file descriptors.
            self.common.wait(&[], Some(RETRY_INTERVAL))?;
            Err(error.into())
        })
    }

    /// Waits for one event, and turns another client away. The end of the session is an error.
    fn watch(&self, channel: &Channel, session: &Session) -> Result<(), Fault> {
        let listener = if let Role::Server(listener) = &self.role { Some(listener) } else { None };
        let mut sources = vec![channel.as_fd(), session.fault_event.as_fd()];
        sources.extend(listener.map(AsFd::as_fd));
        self.common.wait(&sources, None)?;
        session.take_fault().map_or(Ok(()), Err)?;
        // A client that comes just after the last one has left finds its place free.
        if channel.receive()?.is_some() {
            return Err(Fault::Protocol("a message came after the handshake"));
        }
        if let Some(Ok(Some(other))) = listener.map(|listener| self.accept(listener)) {
            other.disconnect("the server already has a peer");
        }
        Ok(())
    }

    fn report(&mut self, fault: &Fault) {
        self.common.absence.set(Some(fault.to_string()));
        let is_quiet = matches!(fault, Fault::Disconnected(_))
            || self.warned_at.is_some_and(|at| at.elapsed() < WARNING_INTERVAL);
        if !is_quiet {
            self.warned_at = Some(Instant::now());
        }
        let level = if is_quiet { log::Level::Info } else { log::Level::Warn };
        log::log!(level, "memif at {}: {fault}", Quoted(&self.path.to_string_lossy()));
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.end_session(&Fault::Closed);
    }
}

struct Handshake<'a> {
    channel: &'a Channel,
    common: &'a Common,
    deadline: Instant,
}

impl Conversation for Handshake<'_> {
    fn send(&mut self, message: &Message, file: Option<BorrowedFd<'_>>) -> Result<(), Fault> {
        self.channel.send(message, file)
    }

    fn receive(&mut self) -> Result<(Message, Option<OwnedFd>), Fault> {
        loop {
            if let Some(received) = self.channel.receive()? {
                return Ok(received);
            }
            let left = self.deadline.checked_duration_since(Instant::now());
            self.common.wait(&[self.channel.as_fd()], Some(left.ok_or(Fault::TimedOut)?))?;
        }
    }
}

/// The running thread. Dropping this disconnects the peer and ends the thread.
#[derive(Debug)]
pub(super) struct ControlThread {
    pub(super) common: Arc<Common>,
    /// Its sender is dropped when the thread has closed its sockets.
    stopped: Mutex<mpsc::Receiver<()>>,
}

impl Drop for ControlThread {
    fn drop(&mut self) {
        self.common.stop.raise();
        // A join could hang, if the thread is closing a peer's descriptor such as a lingering socket.
        let stopped = self.stopped.get_mut().unwrap_or_else(PoisonError::into_inner);
        let _ = stopped.recv_timeout(STOP_TIMEOUT);
    }
}
