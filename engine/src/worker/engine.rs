//! Workers on threads of their own.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use core_affinity::CoreId;

use super::{Control, Worker};
use crate::link::Link;
use crate::transport::ShardSet;
use crate::{Config, Error, Handler, Instant};

/// The most workers of an engine.
pub const MAX_WORKERS: usize = ShardSet::MAX;
/// The most cores that an affinity mask can name.
const MAX_CORES: usize = 1_024;

/// Runs a worker if its argument is `true`, and returns the handler. The box hides the type of the
/// link, so the code that starts threads is not compiled again for each kind.
type Task<H> = Box<dyn FnOnce(bool) -> Result<H, Error> + Send>;

/// Running workers, one thread each.
///
/// If a worker fails, by a panic in its handler or the loss of its link, all stop and
/// [`Engine::join`] returns the error. Dropping an engine aborts its connections and waits for
/// its threads.
#[derive(Debug)]
#[must_use = "dropping an engine stops it"]
pub struct Engine<H> {
    threads: Vec<JoinHandle<Result<H, Error>>>,
    control: Control,
}

impl<H: Handler + Send + 'static> Engine<H> {
    /// Starts a worker on each link, with the handler that `handler` makes for its number.
    ///
    /// Worker `n` is pinned to `cores[n]`. A worker without an entry is not pinned.
    pub fn spawn<L: Link + Send + 'static>(
        config: &Config,
        links: Vec<L>,
        cores: &[usize],
        handler: impl FnMut(usize) -> H,
    ) -> Result<Self, Error> {
        let handlers = (0..links.len()).map(handler).collect();
        let workers = Worker::group(config, links, handlers, Instant::now())?;
        let control = workers[0].control();
        let task = |worker: Worker<L, H>| -> Task<H> {
            Box::new(move |start| if start { work(worker) } else { Ok(worker.into_handler()) })
        };
        Self::start(workers.into_iter().map(task).collect(), cores, control)
    }

    /// Runs each task on a pinned thread. No handler starts until every thread has its core, so a
    /// failure here has no effects.
    fn start(tasks: Vec<Task<H>>, cores: &[usize], control: Control) -> Result<Self, Error> {
        let mut engine = Self { threads: Vec::new(), control };
        let mut starters = Vec::new();
        for (number, task) in tasks.into_iter().enumerate() {
            let core = cores.get(number).copied();
            let (report, pinned) = mpsc::channel();
            let (starter, started) = mpsc::channel();
            let thread = thread::Builder::new().name(format!("tp4x-{number}")).spawn(move || {
                let _ = report.send(core.is_none_or(|id| {
                    id < MAX_CORES && core_affinity::set_for_current(CoreId { id })
                }));
                task(started.recv().is_ok())
            });
            engine.threads.push(thread.map_err(Error::Resources)?);
            starters.push(starter);
            if let Some(core) = core.filter(|_| pinned.recv() != Ok(true)) {
                return Err(Error::Core(core));
            }
        }
        for starter in starters {
            let _ = starter.send(());
        }
        Ok(engine)
    }

    /// The handle that stops the engine and reads its counters. It can be cloned for other threads.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Waits until the engine has stopped, and returns the handlers.
    pub fn join(mut self) -> Result<Vec<H>, Error> {
        let ended: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        ended
            .into_iter()
            .map(|ended| ended.unwrap_or_else(|panic| Err(panicked(&*panic))))
            .collect()
    }

    /// Closes every connection, lets them drain for up to `grace`, and returns the handlers.
    pub fn shutdown(self, grace: Duration) -> Result<Vec<H>, Error> {
        self.control.stop(grace);
        self.join()
    }
}

impl<H> Drop for Engine<H> {
    fn drop(&mut self) {
        self.control.stop(Duration::ZERO);
        for thread in self.threads.drain(..) {
            // Whoever wanted the outcome would have called `join`.
            let _ = thread.join();
        }
    }
}

fn work<L: Link, H: Handler>(mut worker: Worker<L, H>) -> Result<H, Error> {
    // After a panic the worker is only asked for its counters, and dropped.
    let outcome = catch_unwind(AssertUnwindSafe(|| worker.run()))
        .unwrap_or_else(|panic| Err(panicked(&*panic)));
    if let Err(Error::Link(_)) = outcome {
        worker.event_loop.abort_after_failure(&mut worker.link, &mut worker.handler);
    }
    if let Err(error) = &outcome {
        log::debug!("worker {} stops the engine: {error}", worker.event_loop.cx.worker());
        worker.event_loop.fail();
    }
    worker.event_loop.publish_last(&mut worker.link);
    outcome.map(|()| worker.into_handler())
}

pub(crate) fn panicked(payload: &(dyn Any + Send)) -> Error {
    let text = payload
        .downcast_ref::<&str>()
        .copied()
        .or(payload.downcast_ref::<String>().map(String::as_str));
    Error::Panic(text.unwrap_or("no message").to_owned())
}
