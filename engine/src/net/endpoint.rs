//! The running engine that the handles belong to.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use crossbeam::channel::unbounded;

use super::binding::Admission;
use super::blocking::{block_on, is_blocking};
use super::driver::{Command, CommandSender, Driver};
use super::notify::lock;
use super::queue::Queue;
use super::session::DropGuard;
use super::shared::{Shared, Unclaimed};
use super::shutdown::{Running, unwind};
use super::{Connection, DatagramSocket, Listener};
use crate::link::Link;
use crate::{Answer, Config, Connect, Control, Engine, Error, MacAddress, Request, Tsap};

/// An engine whose connections are used from other threads.
///
/// It runs until [`Endpoint::shutdown`], or until it, its clones and all its handles are dropped. Its
/// connections then drain, for up to `Lifetimes::freeze`. In a blocking program the last drop waits for
/// that. It returns at once if a task has used the endpoint or a handle, or, with the `tokio` feature,
/// if it happens in a tokio runtime. The thread that dropped then waits when it exits.
#[derive(Clone, Debug)]
pub struct Endpoint {
    inner: Arc<EndpointInner>,
    address: MacAddress,
}

/// The state that an endpoint and its handles share, which keeps the engine running. Only users'
/// threads hold it.
#[derive(Debug)]
pub(super) struct EndpointInner {
    pub(super) workers: Vec<CommandSender>,
    pub(super) message_limit: usize,
    bound: Mutex<HashSet<(SocketKind, Tsap)>>,
    control: Control,
    grace: Duration,
    /// Outgoing connections go to the workers in turn.
    next_worker: AtomicUsize,
    /// An executor has run one of the calls.
    is_async: AtomicBool,
    running: Mutex<Option<Running>>,
}

/// Connections and datagrams each have their own TSAPs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum SocketKind {
    Connections,
    Datagrams,
}

impl Endpoint {
    /// Starts a worker on each link. Worker `n` is pinned to `cores[n]`, if there is such an entry.
    pub fn start<L: Link + Send + 'static>(
        config: &Config,
        links: Vec<L>,
        cores: &[usize],
    ) -> Result<Self, Error> {
        let address = links.first().ok_or(Error::Workers(0))?.address();
        let message_limit = config.limits.message;
        let (register, registrations) = unbounded();
        let driver = move |_| Driver::new(register.clone(), message_limit);
        let engine = Engine::spawn(config, links, cores, driver)?;
        let mut workers: Vec<_> = registrations.iter().collect();
        workers.sort_by_key(|&(worker, _)| worker);
        let control = engine.control().clone();
        let join_thread =
            thread::Builder::new().name("tp4x-join".into()).spawn(|| engine.join().map(drop));
        let running = Running {
            workers: workers.into_iter().map(|(_, commands)| commands).collect(),
            control: control.clone(),
            join_thread: join_thread.map_err(Error::Resources)?,
        };
        let inner = EndpointInner {
            workers: running.workers.clone(),
            message_limit,
            bound: Mutex::default(),
            control,
            grace: config.lifetimes.freeze(),
            next_worker: AtomicUsize::new(0),
            is_async: AtomicBool::new(false),
            running: Mutex::new(Some(running)),
        };
        Ok(Self { inner: Arc::new(inner), address })
    }

    /// The MAC address of the first link.
    pub fn address(&self) -> MacAddress {
        self.address
    }

    /// The handle that reads the engine's counters. Stopping the engine with it aborts every
    /// connection that is not closing already, where [`Endpoint::shutdown`] lets them drain.
    pub fn control(&self) -> &Control {
        &self.inner.control
    }

    /// Listens at `tsap`. It fails as `AddrInUse` if a listener is there.
    pub fn bind(&self, tsap: Tsap) -> io::Result<Listener> {
        Listener::bind(&self.inner, tsap, Admission::All)
    }

    /// Like [`Endpoint::bind`], but `decide` answers each request, by the peer's address or its user data
    /// for example. It runs on a worker, as [`Handler::request`](crate::Handler::request) does, so it must
    /// not block. [`Answer::later`] counts as a refusal.
    #[doc(alias = "refuse", alias = "reject")]
    pub fn bind_with(
        &self,
        tsap: Tsap,
        decide: impl Fn(&Request) -> Answer + Send + Sync + 'static,
    ) -> io::Result<Listener> {
        Listener::bind(&self.inner, tsap, Admission::by(Box::new(decide)))
    }

    /// Like [`Endpoint::bind`], but only the first connection to be established is taken. Every
    /// other peer is turned away before any of its data is acknowledged.
    pub fn bind_once(&self, tsap: Tsap) -> io::Result<Listener> {
        Listener::bind(&self.inner, tsap, Admission::One(Arc::default()))
    }

    /// Sends and receives connectionless messages at `tsap`.
    pub fn bind_datagram(&self, tsap: Tsap) -> io::Result<DatagramSocket> {
        DatagramSocket::bind(&self.inner, tsap)
    }

    /// Opens a connection. A silent peer is given up after `Lifetimes::freeze` at most.
    pub fn connect(&self, connect: &Connect) -> io::Result<Connection> {
        block_on(None, self.connect_async(connect))
    }

    /// Like [`Endpoint::connect`], but fails as `TimedOut` after `timeout`.
    pub fn connect_timeout(&self, connect: &Connect, timeout: Duration) -> io::Result<Connection> {
        block_on(Some(timeout), self.connect_async(connect))
    }

    /// [`Endpoint::connect`] for a task. Cancelling it aborts the attempt.
    pub async fn connect_async(&self, connect: &Connect) -> io::Result<Connection> {
        self.inner.note_caller();
        let EndpointInner { workers, next_worker, .. } = &*self.inner;
        let commands = &workers[next_worker.fetch_add(1, Ordering::Relaxed) % workers.len()];
        let shared = Shared::new(commands.clone());
        let connect = Box::new(connect.clone().in_parts());
        commands.send(Command::Connect(connect, DropGuard(shared.clone())));
        let attempt = Unclaimed::new(shared.clone());
        let outcome = || {
            // A connection that opened and has already ended counts as a success, because it may
            // have delivered messages.
            let failure = shared.failure();
            shared.established.get().map(|_| Ok(())).or(failure.map(Err))
        };
        shared.writable.wait_until(outcome).await?;
        Ok(Connection::new(self.inner.clone(), attempt))
    }

    /// Closes every connection, lets them drain for up to `grace`, and stops the engine. If the
    /// engine had failed, this is its error.
    ///
    /// A [`Stream`](super::Stream) that is still open is aborted once it has drained, because its writer
    /// may not have finished. Shut it down, close it or drop it first.
    pub fn shutdown(self, grace: Duration) -> Result<(), Error> {
        self.inner.take_running().map_or(Ok(()), |running| unwind(running.shut_down(grace)))
    }

    /// [`Endpoint::shutdown`] for a task. If it is cancelled, the shutdown goes on.
    pub async fn shutdown_async(self, grace: Duration) -> Result<(), Error> {
        let Some(running) = self.inner.take_running() else { return Ok(()) };
        let outcome = Queue::new();
        let report = outcome.sender();
        running.shut_down_in_background(grace, move |outcome| report.push(outcome));
        unwind(outcome.pop().await.map_err(Error::Resources)?)
    }
}

impl EndpointInner {
    /// Notes whether the calling future belongs to an executor, which no drop may block.
    #[inline]
    pub(super) fn note_caller(&self) {
        if !is_blocking() && !self.is_async.load(Ordering::Relaxed) {
            self.is_async.store(true, Ordering::Relaxed);
        }
    }

    /// Claims a TSAP, and sends every worker the command that `bind` makes.
    pub(super) fn bind(
        &self,
        kind: SocketKind,
        tsap: Tsap,
        bind: impl Fn() -> Command,
    ) -> io::Result<()> {
        let mut bound = lock(&self.bound);
        if self.control.is_stopped() {
            return Err(super::shared::stopped());
        }
        if !bound.insert((kind, tsap)) {
            let text = format!("the TSAP {tsap} is bound already");
            return Err(io::Error::new(io::ErrorKind::AddrInUse, text));
        }
        self.workers.iter().for_each(|commands| commands.send(bind()));
        Ok(())
    }

    pub(super) fn unbind(&self, kind: SocketKind, tsap: Tsap) {
        // Holding the lock keeps these commands ahead of those of the next `bind`.
        let mut bound = lock(&self.bound);
        bound.remove(&(kind, tsap));
        for commands in &self.workers {
            commands.send(match kind {
                SocketKind::Connections => Command::Listen(tsap, None),
                SocketKind::Datagrams => Command::Receive(tsap, None),
            });
        }
    }

    fn take_running(&self) -> Option<Running> {
        lock(&self.running).take()
    }
}

impl Drop for EndpointInner {
    fn drop(&mut self) {
        let Some(running) = self.take_running() else { return };
        let report = |outcome| {
            if let Err(error) = unwind(outcome) {
                log::warn!("the engine had failed: {error}");
            }
        };
        let is_async = *self.is_async.get_mut();
        #[cfg(feature = "tokio")]
        let is_async = is_async || tokio::runtime::Handle::try_current().is_ok();
        if is_async {
            running.shut_down_in_background(self.grace, report);
        } else {
            report(running.shut_down(self.grace));
        }
    }
}
