//! Blocking calls, which run the future of their `_async` twin on the calling thread.

use std::cell::Cell;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

/// How long a thread spins before it parks. Unparking a thread takes longer than a round trip, and
/// costs the worker a system call.
const SPIN_TIME: Duration = Duration::from_micros(50);

/// How long a handle's blocking calls wait.
pub(super) type Timeout = AtomicCell<Option<Duration>>;

struct Parker {
    thread: Thread,
    woken: AtomicBool,
}

impl Parker {
    fn new() -> (Arc<Self>, Waker) {
        let parker = Arc::new(Self { thread: thread::current(), woken: AtomicBool::new(false) });
        (parker.clone(), parker.into())
    }

    /// Spins, then parks, until woken. Returns false if `timeout` has passed since `start`.
    fn park(&self, start: Instant, timeout: Option<Duration>) -> bool {
        let spin_until = start.elapsed() + SPIN_TIME;
        while !self.woken.swap(false, Ordering::Acquire) {
            let waited = start.elapsed();
            match timeout.map(|timeout| timeout.saturating_sub(waited)) {
                Some(Duration::ZERO) => return false,
                _ if waited < spin_until => thread::yield_now(),
                Some(left) => thread::park_timeout(left),
                None => thread::park(),
            }
        }
        true
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

thread_local!(static IS_BLOCKING: Cell<bool> = const { Cell::new(false) });

/// Whether the future that asks is run by [`block_on`], and not by an executor.
pub(super) fn is_blocking() -> bool {
    IS_BLOCKING.get()
}

/// Runs a future on this thread, and cancels it after `timeout`.
pub(super) fn block_on<T>(
    timeout: Option<Duration>,
    call: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    thread_local!(static PARKER: (Arc<Parker>, Waker) = Parker::new());
    let mut call = pin!(call);
    let mut start = None;
    let mut run = |(parker, waker): &(Arc<Parker>, Waker)| loop {
        IS_BLOCKING.set(true);
        let polled = call.as_mut().poll(&mut task::Context::from_waker(waker));
        IS_BLOCKING.set(false);
        if let Poll::Ready(outcome) = polled {
            return outcome;
        }
        if !parker.park(*start.get_or_insert_with(Instant::now), timeout) {
            return Err(io::ErrorKind::TimedOut.into());
        }
    };
    // `PARKER` may be destroyed already if this runs in the destructor of a thread-local.
    PARKER.try_with(&mut run).unwrap_or_else(|_| run(&Parker::new()))
}
