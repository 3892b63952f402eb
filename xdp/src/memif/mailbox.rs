//! How the control thread and the other links reach one link.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::event::Event;
use super::session::{Membership, Queues};

/// Tells a link to look at its session and its [`Mailbox`] again.
#[derive(Debug)]
pub(super) struct Notifier {
    is_pending: AtomicBool,
    /// It keeps `is_pending` and `event` in step.
    lock: Mutex<()>,
    pub(super) event: Event,
}

impl Notifier {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { is_pending: AtomicBool::new(false), lock: Mutex::new(()), event: Event::new()? })
    }

    pub(super) fn notify(&self) {
        let _guard = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.is_pending.store(true, Relaxed);
        self.event.raise();
    }

    #[inline(always)]
    pub(super) fn is_pending(&self) -> bool {
        self.is_pending.load(Relaxed)
    }

    /// Call this before looking, so that no later change is missed.
    pub(super) fn clear(&self) {
        let _guard = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.is_pending.store(false, Relaxed);
        self.event.clear();
    }
}

/// Holds a link's share of the next session, until the link has finished with the previous one.
#[derive(Debug, Default)]
pub(super) struct Mailbox(Mutex<Contents>);

#[derive(Debug, Default)]
struct Contents {
    next_session: Option<(Membership, Queues)>,
    /// The link has been dropped.
    is_closed: bool,
}

impl Mailbox {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post(&self, membership: Membership, queues: Queues) {
        let mut contents = self.lock();
        contents.next_session = (!contents.is_closed).then_some((membership, queues));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lock().next_session.is_none()
    }

    pub(super) fn take(&self) -> Option<(Membership, Queues)> {
        self.lock().next_session.take()
    }

    pub(super) fn close(&self) {
        *self.lock() = Contents { next_session: None, is_closed: true };
    }
}
