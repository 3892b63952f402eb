//! A worker: one thread's link, protocol state and handler.

mod engine;
mod event_loop;
#[cfg(test)]
mod fairness_tests;
mod foreign_loop;
mod group;
mod handoff;
mod idle;
mod shared;
mod stack;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use self::engine::panicked;
pub use self::engine::{Engine, MAX_WORKERS};
use self::event_loop::EventLoop;
use self::foreign_loop::ForeignLoop;
use self::group::LinkInfo;
pub use self::shared::Control;
use crate::config::Idle;
use crate::link::Link;
use crate::{Config, Context, Counters, Error, Handler, Instant};

/// One run-to-completion loop, for a program that owns its thread. [`Engine`] runs several, each
/// on a thread of its own.
///
/// Poll it often: peers give up on a worker that is not polled for the retry time. Between polls, sleep in
/// [`Worker::wait`], or in an event loop of your own with [`Worker::descriptor`].
#[derive(Debug)]
pub struct Worker<L, H> {
    link: L,
    handler: H,
    event_loop: EventLoop,
    idle: Idle,
    foreign_loop: ForeignLoop,
}

impl<L: Link, H: Handler> Worker<L, H> {
    /// A worker that has `link`'s address to itself.
    pub fn new(config: &Config, link: L, handler: H) -> Result<Self, Error> {
        Self::group(config, vec![link], vec![handler], Instant::now())?
            .pop()
            .ok_or(Error::Workers(0))
    }

    /// The workers of one engine.
    pub(crate) fn group(
        config: &Config,
        mut links: Vec<L>,
        handlers: Vec<H>,
        now: Instant,
    ) -> Result<Vec<Self>, Error> {
        let infos: Vec<_> = links.iter_mut().map(LinkInfo::of).collect();
        let event_loops = group::event_loops(config, &infos, now)?;
        let worker = |((link, handler), event_loop)| Self {
            link,
            handler,
            event_loop,
            idle: config.idle,
            foreign_loop: ForeignLoop::default(),
        };
        Ok(links.into_iter().zip(handlers).zip(event_loops).map(worker).collect())
    }

    /// Runs one loop iteration without blocking, and returns whether it found anything to do.
    #[inline]
    pub fn poll(&mut self) -> Result<bool, Error> {
        self.poll_at(Instant::now()).inspect(|&worked| self.foreign_loop.has_worked |= worked)
    }

    #[inline]
    pub(crate) fn poll_at(&mut self, now: Instant) -> Result<bool, Error> {
        self.event_loop.iterate(&mut self.link, &mut self.handler, now).map_err(Error::Link)
    }

    /// Sleeps until [`Worker::poll`] may have something to do, but for no longer than `timeout`.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<(), Error> {
        self.event_loop.wait(&mut self.link, timeout).map_err(Error::Link)
    }

    /// Polls and waits as `Config::idle` says, until the worker has stopped.
    pub fn run(&mut self) -> Result<(), Error> {
        self.event_loop.run(&mut self.link, &mut self.handler, self.idle).map_err(Error::Link)
    }

    /// Lends the handler and its context between loop iterations. What `act` sends leaves in the
    /// next iteration, and the context's time is that of the last.
    pub fn with<R>(&mut self, act: impl FnOnce(&mut H, &mut Context) -> R) -> R {
        self.event_loop.start(&mut self.handler);
        act(&mut self.handler, &mut self.event_loop.cx)
    }

    /// The handler.
    pub fn handler(&self) -> &H {
        &self.handler
    }

    /// The counters of the worker and its link.
    pub fn counters(&mut self) -> Counters {
        self.event_loop.counters(&mut self.link)
    }

    /// A handle with which any thread can stop the worker. The worker must still be polled until
    /// it has stopped.
    pub fn control(&self) -> Control {
        Control(self.event_loop.engine.clone())
    }

    /// Whether a stop is complete.
    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.event_loop.is_stopped()
    }

    /// Closes the link and returns the handler. To a connection still open, this is a crash.
    pub fn into_handler(self) -> H {
        self.handler
    }

    /// [`Control::stop`] in virtual time.
    pub(crate) fn stop_by(&self, deadline: Instant) {
        self.event_loop.engine.stop(deadline);
    }

    /// When a loop iteration next has something to do, unless a frame comes first.
    pub(crate) fn next_deadline(&self) -> Instant {
        self.event_loop.next_deadline()
    }

    /// Names a resource that is still held, although every connection should be gone.
    pub(crate) fn leak(&self) -> Option<&'static str> {
        self.event_loop.leak()
    }
}
