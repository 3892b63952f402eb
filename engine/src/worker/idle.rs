//! What a worker does between loop iterations that find no work: it spins, and then it sleeps.

use std::io;
use std::time::Duration;

use super::event_loop::EventLoop;
use crate::Instant;
use crate::config::Idle;
use crate::link::Link;
use crate::service::DynHandler;
use crate::time::{MICROSECOND, Nanos, nanos};

/// The worker spins for a deadline that is this near, because a sleep would overshoot it.
const TOO_NEAR_TO_SLEEP: Nanos = 60 * MICROSECOND;
/// Once a full link has held everything up for this long, the worker sleeps as long between tries.
pub(super) const FULL_LINK_PAUSE: Duration = Duration::from_millis(1);

/// Notices that the link has no room, in a run of iterations that do no work.
#[derive(Debug, Default)]
pub(super) struct FullLink {
    since: Option<Instant>,
}

impl FullLink {
    /// Whether to sleep for [`FULL_LINK_PAUSE`], given the worker's next `deadline`. Work that is due at
    /// once, and that no iteration does, waits for room in the link.
    pub(super) fn should_pause(&mut self, deadline: Instant, now: Instant) -> bool {
        self.since = (deadline == Instant::ZERO).then(|| self.since.unwrap_or(now));
        self.since.is_some_and(|since| now - since >= FULL_LINK_PAUSE)
    }
}

impl EventLoop {
    /// Iterates until the worker has stopped.
    pub(super) fn run(
        &mut self,
        link: &mut impl Link,
        handler: &mut dyn DynHandler,
        idle: Idle,
    ) -> io::Result<()> {
        let mut idle_since = Instant::now();
        let mut full_link = FullLink::default();
        while !self.is_stopped() {
            let now = Instant::now();
            if self.iterate(link, handler, now)? {
                // The time that the iteration took is not idle time.
                idle_since = Instant::NEVER;
                full_link = FullLink::default();
                continue;
            }
            idle_since = idle_since.min(now);
            // The worker spins or sleeps, and never yields. A frame wakes a sleeping thread at once,
            // but a thread that has yielded waits for the end of another's time slice.
            let Idle::SleepAfter(spin) = idle else { continue };
            if now.since(idle_since) < nanos(spin) {
                continue;
            }
            let deadline = self.next_deadline();
            if full_link.should_pause(deadline, now) {
                let pause = Some(FULL_LINK_PAUSE);
                self.shared().waker.signal().sleep(|waker| link.wait(waker, pause))?;
            } else if deadline.since(now) > TOO_NEAR_TO_SLEEP {
                self.wait(link, None)?;
            }
        }
        Ok(())
    }

    /// Sleeps until an iteration may have something to do, but for no longer than `timeout`.
    pub(super) fn wait(&self, link: &mut impl Link, timeout: Option<Duration>) -> io::Result<()> {
        let now = Instant::now();
        let latest = timeout.map_or(Instant::NEVER, |timeout| now + timeout);
        self.shared().waker.signal().sleep(|waker| {
            let deadline = self.next_deadline().min(latest);
            if deadline <= now || self.is_stopped() {
                return Ok(());
            }
            link.wait(waker, (deadline != Instant::NEVER).then(|| deadline - now))
        })
    }
}
