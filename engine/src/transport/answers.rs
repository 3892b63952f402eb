//! Acknowledgements go out before data.
//!
//! A connection normally acknowledges in its turn to transmit, so that its reply shares the frame.
//! When thousands of connections wait for a turn, that would take longer than the peer's timeout. So
//! one that has waited for long gets an extra turn, in which it sends no data.

use std::collections::VecDeque;

use crate::Instant;
use crate::storage::Slot;

/// The connections that may owe their peer a packet, each with the time for its extra turn.
#[derive(Debug)]
pub(super) struct Answers {
    /// Those that are due come first. An entry is out of date unless `due` has the same time.
    queue: VecDeque<(Instant, Slot)>,
    /// By slot.
    due: Vec<Instant>,
}

impl Answers {
    pub(super) fn new(connections: usize) -> Self {
        Self { queue: VecDeque::with_capacity(connections), due: Vec::with_capacity(connections) }
    }

    /// Asks for an extra turn at `due`, which is either now or later than all earlier requests.
    pub(super) fn push(&mut self, slot: Slot, due: Instant, now: Instant) {
        if self.due.len() <= slot.index() {
            self.due.resize(slot.index() + 1, Instant::NEVER);
        }
        if due >= self.due[slot.index()] {
            return;
        }
        self.due[slot.index()] = due;
        let is_first = due <= now && self.queue.back().is_some_and(|&(latest, _)| latest > due);
        if is_first {
            self.queue.push_front((due, slot))
        } else {
            self.queue.push_back((due, slot))
        }
    }

    /// The connection whose extra turn has come. It stays the next until it has been served.
    pub(super) fn next(&self, now: Instant) -> Option<Slot> {
        self.queue.front().filter(|&&(due, _)| due <= now).map(|&(_, slot)| slot)
    }

    /// Notes that a connection has had a turn of any kind, or has gone.
    #[inline]
    pub(super) fn on_served(&mut self, slot: Slot) {
        if self.queue.is_empty() {
            return;
        }
        if let Some(due) = self.due.get_mut(slot.index()) {
            *due = Instant::NEVER;
        }
        while self.queue.front().is_some_and(|&(due, slot)| self.due[slot.index()] != due) {
            self.queue.pop_front();
        }
    }
}
