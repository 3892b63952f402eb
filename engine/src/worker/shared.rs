//! What the workers of one engine share with each other and with other threads.

use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam::utils::CachePadded;

use super::handoff::HandoffQueue;
use crate::{Counters, Gauges, Instant, Waker};

/// Everything of one worker that other threads may touch.
#[derive(Debug)]
pub(super) struct WorkerShared {
    pub(super) waker: Waker,
    /// `None` where no other worker has the same address.
    pub(super) handoff: Option<HandoffQueue>,
    /// While it runs, the worker only tries this lock. So a reader cannot hold it up.
    pub(super) published: Mutex<(Counters, Gauges)>,
}

impl WorkerShared {
    pub(super) fn published(&self) -> MutexGuard<'_, (Counters, Gauges)> {
        self.published.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug)]
pub(super) struct EngineShared {
    pub(super) workers: Vec<CachePadded<WorkerShared>>,
    /// When connections that have not drained are aborted, in nanoseconds. It is
    /// [`Instant::NEVER`] until the engine is told to stop.
    stop_by: AtomicU64,
    /// The workers that may still need the others to hand frames over.
    unfinished: AtomicUsize,
}

impl EngineShared {
    /// The state for as many workers as `handoffs` has items.
    pub(super) fn new(handoffs: impl Iterator<Item = Option<HandoffQueue>>) -> io::Result<Self> {
        let worker = |handoff| {
            Ok(CachePadded::new(WorkerShared {
                waker: Waker::new()?,
                handoff,
                published: Mutex::default(),
            }))
        };
        let workers: Vec<_> = handoffs.map(worker).collect::<io::Result<_>>()?;
        let unfinished = AtomicUsize::new(workers.len());
        Ok(Self { workers, stop_by: AtomicU64::new(Instant::NEVER.as_nanos()), unfinished })
    }

    #[inline]
    pub(super) fn stop_by(&self) -> Instant {
        Instant::from_nanos(self.stop_by.load(Ordering::Relaxed))
    }

    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.stop_by() != Instant::NEVER
    }

    pub(super) fn stop(&self, by: Instant) {
        self.stop_by.fetch_min(by.as_nanos().min(Instant::NEVER.as_nanos() - 1), Ordering::Relaxed);
        self.wake_all();
    }

    /// Notes that one worker needs no more frames from the others.
    pub(super) fn finish(&self) {
        self.unfinished.fetch_sub(1, Ordering::Relaxed);
        self.wake_all();
    }

    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        self.unfinished.load(Ordering::Relaxed) == 0
    }

    fn wake_all(&self) {
        self.workers.iter().for_each(|worker| worker.waker.signal().notify());
    }
}

/// Stops an engine and reads its counters, from any thread.
#[derive(Clone, Debug)]
#[doc(alias = "EngineHandle")]
pub struct Control(pub(super) Arc<EngineShared>);

impl Control {
    /// Has every worker close its connections, and abort those that have not drained after
    /// `grace`. It returns at once. A second call can shorten the wait.
    pub fn stop(&self, grace: Duration) {
        self.0.stop(Instant::now() + grace);
    }

    /// Whether every worker has finished, after a stop or a failure.
    pub fn is_stopped(&self) -> bool {
        self.0.is_finished()
    }

    /// Whether a stop has been asked for.
    pub(crate) fn is_stopping(&self) -> bool {
        self.0.is_stopping()
    }

    /// The counters of all workers and their links together: at most 50 ms old, and exact once
    /// the workers have ended.
    pub fn counters(&self) -> Counters {
        self.0.workers.iter().fold(Counters::default(), |mut total, worker| {
            total += &worker.published().0;
            total
        })
    }

    /// The gauges of all workers together, as old as the counters.
    pub fn gauges(&self) -> Gauges {
        self.0.workers.iter().fold(Gauges::default(), |mut total, worker| {
            total += &worker.published().1;
            total
        })
    }
}
