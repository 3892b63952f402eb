//! How long a sender persists: it retransmits for the time R, waits for a last answer, and then
//! gives up. TCP calls the whole the user timeout.

use crate::Instant;
use crate::time::Nanos;
use crate::timer::TimerHandle;

/// The time R for something that waits for an answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RetryTimer {
    started_at: Instant,
    ends_at: Instant,
}

/// What an expiry of the retransmission timer calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Retransmit,
    /// R is over, but the answer to the last retransmission may still come.
    Wait,
    GiveUp,
}

impl RetryTimer {
    pub(crate) fn start(now: Instant, retry: Nanos) -> Self {
        Self { started_at: now, ends_at: now.after(retry) }
    }

    pub(crate) fn started_at(self) -> Instant {
        self.started_at
    }

    /// Has R last until `ends_at`, if it would end sooner.
    pub(crate) fn extend(&mut self, ends_at: Instant) {
        self.ends_at = self.ends_at.max(ends_at);
    }

    pub(crate) fn ends_at(self) -> Instant {
        self.ends_at
    }

    /// Whether R is over, after which nothing is retransmitted.
    pub(crate) fn is_over(self, now: Instant) -> bool {
        now >= self.ends_at
    }

    /// Whether a timeout `now` may be the last within R, where the RTO is at most `max_rto`.
    pub(crate) fn is_last_try(self, now: Instant, max_rto: Nanos) -> bool {
        self.is_over(now.after(max_rto))
    }

    /// When a retransmission timer of `rto` expires. It never runs past the end of R.
    pub(crate) fn deadline(self, now: Instant, rto: Nanos) -> Instant {
        now.after(rto).min(self.ends_at)
    }

    /// Sets a `timer` that has expired to `until`, if that and the end of R are still to come. Returns
    /// whether it did.
    pub(crate) fn postpone(self, mut timer: TimerHandle<'_>, until: Instant, now: Instant) -> bool {
        let until = until.min(self.ends_at);
        if until > now {
            timer.set(until);
        }
        until > now
    }

    /// Decides what an expiry of `timer` means, where an answer can take up to `last_answer`. For
    /// [`Expiry::Wait`] this sets the timer again.
    pub(crate) fn on_expiry(
        self,
        mut timer: TimerHandle<'_>,
        now: Instant,
        last_answer: Nanos,
    ) -> Expiry {
        // IEN 193, condition C2: no failure is reported while an answer could still be on its way.
        let give_up_at = self.ends_at.after(last_answer);
        if now >= give_up_at {
            Expiry::GiveUp
        } else if self.is_over(now) {
            timer.set(give_up_at);
            Expiry::Wait
        } else {
            Expiry::Retransmit
        }
    }
}
