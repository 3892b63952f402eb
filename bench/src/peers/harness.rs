//! Two pinned threads, and a watchdog that ends them whatever happens.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use crossbeam::utils::CachePadded;

use super::{ArrivalMeter, Failure, Reading};

/// How long a measurement may overrun before it is taken to have stalled.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// Tells the client or the server to return. Each checks the flag at least ten times a second.
#[derive(Debug, Default)]
pub(crate) struct StopFlag(CachePadded<AtomicBool>);

impl StopFlag {
    #[inline]
    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Relaxed)
    }

    fn raise(&self) {
        self.0.store(true, Relaxed);
    }
}

/// The client or the server.
type End<'a> = Box<dyn FnOnce(&StopFlag) -> Result<(), Failure> + Send + 'a>;

/// Where and for how long every measurement runs.
#[derive(Clone, Copy)]
pub(crate) struct Harness<'a> {
    /// The client's core and the server's.
    pub(crate) cores: [usize; 2],
    pub(crate) warm_up: Duration,
    pub(crate) time: Duration,
    pub(crate) interrupted: &'a (dyn Fn() -> bool + Sync),
}

impl Harness<'_> {
    /// Lends `ends` a meter, and fails unless they keep it counting for the whole time.
    pub(crate) fn measure(
        &self,
        ends: impl FnOnce(&mut ArrivalMeter) -> Result<(), Failure>,
    ) -> Result<Reading, Failure> {
        let mut meter = ArrivalMeter::new(self.warm_up, self.time);
        ends(&mut meter)?;
        meter.into_reading().ok_or_else(|| "the traffic ended before its time".into())
    }

    /// Runs each end on its core. When one returns, the stop flag is raised for the other.
    pub(crate) fn run(
        &self,
        client: impl FnOnce(&StopFlag) -> Result<(), Failure> + Send,
        server: impl FnOnce(&StopFlag) -> Result<(), Failure> + Send,
    ) -> Result<(), Failure> {
        self.run_boxed(Box::new(client), Box::new(server))
    }

    /// The boxes keep the code for threads from being compiled again for each peer.
    fn run_boxed(&self, client: End<'_>, server: End<'_>) -> Result<(), Failure> {
        let stop = &StopFlag::default();
        let watcher = &thread::current();
        thread::scope(|scope| {
            // If a thread cannot start, its guard is dropped and stops the other end.
            let ends = [(self.cores[0], client), (self.cores[1], server)].map(|(core, end)| {
                let guard = StopGuard { stop, watcher };
                thread::Builder::new().spawn_scoped(scope, move || pinned(core, guard, end))
            });
            let watched = self.watch(stop);
            stop.raise();
            let [client, server] = ends.map(|end| match end {
                Ok(end) => end.join().unwrap_or_else(|_| Err("a thread panicked".into())),
                Err(error) => Err(format!("cannot start a thread: {error}").into()),
            });
            watched.and(client).and(server)
        })
    }

    fn watch(&self, stop: &StopFlag) -> Result<(), Failure> {
        let deadline = Instant::now() + self.warm_up + self.time + STALL_TIMEOUT;
        while !stop.is_raised() {
            if (self.interrupted)() {
                return Err("interrupted".into());
            } else if Instant::now() > deadline {
                return Err(format!("the traffic stalled for {STALL_TIMEOUT:?}").into());
            }
            thread::park_timeout(WATCH_INTERVAL);
        }
        Ok(())
    }
}

/// Raises the stop flag when an end returns or panics.
struct StopGuard<'a> {
    stop: &'a StopFlag,
    watcher: &'a thread::Thread,
}

impl Drop for StopGuard<'_> {
    fn drop(&mut self) {
        self.stop.raise();
        self.watcher.unpark();
    }
}

fn pinned(core: usize, guard: StopGuard<'_>, end: End<'_>) -> Result<(), Failure> {
    if !core_affinity::set_for_current(CoreId { id: core }) {
        return Err(format!("cannot run on core {core}").into());
    }
    end(guard.stop)
}
