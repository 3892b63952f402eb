//! Waiting for a worker, as a task or as a thread, without ever making the worker wait.
//!
//! The `event-listener` crate has the same purpose, but its `notify` always takes a mutex that
//! waiters take too. A waiter that is descheduled with that mutex would stall the worker.

use std::future::poll_fn;
use std::mem;
use std::sync::{PoisonError, TryLockError};
use std::task::{Poll, Waker};

// `std::sync`, except where `loom_tests` compiles this file again with loom's types.
use super::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use super::sync::{Mutex, MutexGuard};

/// Wakes every task or thread that waits for a condition. Notifying never blocks, and costs a fence
/// and a load while nobody waits.
#[derive(Debug, Default)]
pub(super) struct Notify {
    waiters: Mutex<Vec<(u64, Waker)>>,
    next_key: AtomicU64,
    /// `waiters` may have entries.
    has_waiters: AtomicBool,
    /// A notification has not reached the waiters yet. The notifier delivers it, or else the thread
    /// that held the lock at that moment does.
    pending: AtomicBool,
}

impl Notify {
    /// Wakes all waiters. Call this after making the change visible.
    #[inline]
    pub(super) fn notify_all(&self) {
        // Pairs with the fence in `wake_pending`: either the waiter sees the change, or this thread
        // sees the waiter.
        fence(Ordering::SeqCst);
        if self.has_waiters.load(Ordering::Relaxed) {
            self.pending.store(true, Ordering::Release);
            self.wake_pending();
        }
    }

    /// Calls `attempt` now and after each notification, until it returns `Some`.
    pub(super) async fn wait_until<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        let registration =
            Registration { notify: self, key: self.next_key.fetch_add(1, Ordering::Relaxed) };
        poll_fn(|task| {
            self.register(registration.key, Some(task.waker()));
            attempt().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// [`Notify::wait_until`] for a caller that has no future to keep its place in. Of all such
    /// callers, only the latest is woken.
    #[cfg(any(test, feature = "tokio"))]
    pub(super) fn poll_until<T>(
        &self,
        waker: &Waker,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Poll<T> {
        let outcome = attempt().or_else(|| {
            self.register(u64::MAX, Some(waker));
            attempt()
        });
        outcome.map_or(Poll::Pending, Poll::Ready)
    }

    fn register(&self, key: u64, waker: Option<&Waker>) {
        let mut waiters = lock(&self.waiters);
        waiters.retain(|&(other, _)| other != key);
        waiters.extend(waker.map(|waker| (key, waker.clone())));
        self.has_waiters.store(!waiters.is_empty(), Ordering::Relaxed);
        drop(waiters);
        self.wake_pending();
    }

    /// Delivers a pending notification, unless another thread holds the lock. Every thread calls
    /// this after it unlocks, so the last holder delivers the notification.
    fn wake_pending(&self) {
        loop {
            fence(Ordering::SeqCst);
            if !self.pending.load(Ordering::Relaxed) {
                return;
            }
            let Some(mut waiters) = try_lock(&self.waiters) else { return };
            self.pending.swap(false, Ordering::Acquire);
            self.has_waiters.store(false, Ordering::Relaxed);
            // With a single waiter, the usual case, the vector keeps its allocation.
            let last = waiters.pop();
            let others = if waiters.is_empty() { Vec::new() } else { mem::take(&mut *waiters) };
            drop(waiters);
            others.into_iter().chain(last).for_each(|(_, waker)| waker.wake());
        }
    }
}

/// A waiter's entry in `waiters`, which is removed when its future is dropped.
struct Registration<'a> {
    notify: &'a Notify,
    key: u64,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.notify.register(self.key, None);
    }
}

/// Locks on a user's thread. Poisoning is ignored, since no holder leaves the data half changed.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Locks on a worker, which must never wait for a lock.
pub(super) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}
