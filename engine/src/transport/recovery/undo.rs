//! Undoing the response to a loss that was none (RFC 3522 and RFC 4015).
//!
//! An *episode* begins when a sender first suspects a loss, and ends when a segment is acknowledged
//! that was sent after its last retransmission. By then the peer has reported the duplicates. If all
//! of its retransmissions were needless, the sender returns to the state that it began with.

use super::congestion::{AnyController, Controller};
use crate::Instant;

/// What made the sender suspect a loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Trigger {
    /// A timer has expired. If nothing was lost, the peer was late.
    #[default]
    Silence,
    /// Acknowledgements have shown a gap. If nothing was lost, the network reorders.
    Gap,
}

/// What a sender believes of its path, as far as a loss changes that.
#[derive(Clone, Debug)]
pub(super) struct LossResponse {
    pub(super) congestion: AnyController,
    pub(super) lossy_until: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Undo {
    /// The state to return to. It is `Some` during an episode.
    before: Option<LossResponse>,
    /// The latest trigger.
    pub(super) trigger: Trigger,
    /// When the episode last suspected a loss or retransmitted.
    active_at: Instant,
    /// The episode's retransmissions that are not known to be needless.
    unproven: u32,
    /// The same for the whole connection, so that no report counts more than was sent.
    all_unproven: u32,
}

impl Undo {
    pub(super) fn is_in_episode(&self) -> bool {
        self.before.is_some()
    }

    /// Notes a suspected loss, before the response to it.
    pub(super) fn suspect(&mut self, trigger: Trigger, state: &LossResponse, now: Instant) {
        if self.before.is_none() {
            self.before = Some(state.clone());
            self.unproven = 0;
        }
        self.trigger = trigger;
        self.active_at = now;
    }

    #[cold]
    pub(super) fn on_retransmission(&mut self, now: Instant) {
        self.active_at = now;
        self.unproven = self.unproven.saturating_add(1);
        self.all_unproven = self.all_unproven.saturating_add(1);
    }

    /// Notes that `count` retransmissions were needless, and returns how many can have been.
    pub(super) fn on_needless(&mut self, count: u32) -> u32 {
        let count = count.min(self.all_unproven);
        self.all_unproven -= count;
        self.unproven = self.unproven.saturating_sub(count);
        count
    }

    /// Ends the episode and restores `state`, if none of its retransmissions was needed.
    pub(super) fn restore_if_needless(&mut self, state: &mut LossResponse) {
        if self.unproven == 0
            && let Some(before) = self.before.take()
        {
            state.lossy_until = before.lossy_until;
            if before.congestion.window() > state.congestion.window() {
                state.congestion = before.congestion;
            }
        }
    }

    /// Ends the episode, if a segment has arrived whose only transmission was after it, at `sent_at`.
    #[inline]
    pub(super) fn end_episode(&mut self, sent_at: Option<Instant>) {
        self.before.take_if(|_| sent_at > Some(self.active_at));
    }
}
