//! A worker's side of a listener.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use super::queue::QueueSender;
use super::shared::Unclaimed;
use crate::{Answer, Reason, Request};

#[derive(Debug)]
pub(super) struct Binding {
    pub(super) backlog: QueueSender<Unclaimed>,
    pub(super) admission: Admission,
}

/// Which requests a listener accepts, while its backlog has room.
#[derive(Clone)]
pub(super) enum Admission {
    All,
    /// Only the first to be established. The flag says that some worker has queued it.
    One(Arc<AtomicBool>),
    /// `None` once the listener is gone.
    Decided(Arc<RwLock<Option<Rule>>>),
}

type Rule = Box<dyn Fn(&Request) -> Answer + Send + Sync>;

impl Admission {
    pub(super) fn by(rule: Rule) -> Self {
        Self::Decided(Arc::new(RwLock::new(Some(rule))))
    }

    /// Drops the user's rule on this thread. The rule may hold the endpoint's last handle, whose drop
    /// waits for the workers, and so must not happen on one.
    pub(super) fn drop_rule(&self) {
        if let Self::Decided(rule) = self {
            let rule = rule.write().unwrap_or_else(PoisonError::into_inner).take();
            drop(rule);
        }
    }
}

impl fmt::Debug for Admission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admission").finish_non_exhaustive()
    }
}

impl Binding {
    pub(super) fn answer(&self, request: &Request) -> Answer {
        let congested = Answer::refuse(Reason::TSAP_CONGESTED);
        match &self.admission {
            _ if self.backlog.is_full() => congested,
            Admission::One(used) if used.load(Ordering::Relaxed) => congested,
            Admission::All | Admission::One(_) => Answer::accept(),
            Admission::Decided(rule) => match rule.try_read().as_deref() {
                Ok(Some(decide)) => decide(request),
                _ => Answer::refuse(Reason::NOT_ATTACHED),
            },
        }
    }

    /// Whether there is a place for a connection that has been established, which then has it. The
    /// backlog may have filled up while the handshake was under way.
    pub(super) fn claim(&self) -> bool {
        !self.backlog.is_full()
            && !matches!(&self.admission, Admission::One(used) if used.swap(true, Ordering::Relaxed))
    }
}
