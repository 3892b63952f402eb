//! Fewer AKs in a quick dialogue, where each end answers the other's DT at once with one of its own.
//!
//! An AK with every DT would then be a large part of the protocol's work, and the next DT is only
//! microseconds away. So the two ends ask for an AK only now and then, and send none unasked. The
//! delayed-ACK timer acknowledges the last DTs when the dialogue stops.

use crate::Instant;
use crate::time::{MICROSECOND, Nanos};

/// The longest time between two answers of a quick dialogue. [`DTS_PER_REQUEST`] such times are
/// shorter than the default delay of an AK, so no RTT sample includes that delay.
const QUICK: Nanos = 60 * MICROSECOND;
/// The answers in a row that make a dialogue. A short one would mostly wait for its last AK.
const LEAST_ANSWERS: u8 = 32;
/// The most DTs in a dialogue that share one request for an AK.
pub(super) const DTS_PER_REQUEST: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)]
pub(super) struct Dialogue {
    sent_at: Instant,
    answers: u8,
}

impl Dialogue {
    /// Notes a turn in which DTs are sent. It `is_answer` if a DT has arrived in this loop iteration.
    #[inline]
    pub(super) fn on_turn(&mut self, is_answer: bool, now: Instant) {
        let is_soon = now.since(self.sent_at) <= QUICK;
        self.sent_at = now;
        self.answers = if is_answer && is_soon { self.answers.saturating_add(1) } else { 0 };
    }

    #[inline]
    pub(super) fn is_quick(&self) -> bool {
        self.answers >= LEAST_ANSWERS
    }
}
