//! Strict priority scheduling: all data that can be sent at one priority goes before any data at a
//! lower one. Connections of equal priority take turns.

use std::cmp::Reverse;

use super::scheduler::{self, QUOTA};
use super::{ConnectionTable, EthernetProtocol};
use crate::framing::{Framer, LinkFull};
use crate::service::ServiceLayer;
use crate::storage::Slot;

/// Its vector is empty between calls, and is kept only to save allocating.
#[derive(Debug, Default)]
pub(super) struct PriorityScheduler(Vec<Waiting>);

/// A connection that has data to send.
#[derive(Debug)]
struct Waiting {
    priority: Reverse<u16>,
    /// Its place in the ready queue, which decides among equal priorities.
    place: usize,
    slot: Slot,
}

impl PriorityScheduler {
    /// Gives turns to the connections in the ready queue.
    pub(super) fn serve<C: EthernetProtocol>(
        &mut self,
        table: &mut ConnectionTable<C>,
        cx: &mut ServiceLayer<'_>,
        framer: &mut Framer<'_>,
    ) {
        let mut turn = |table: &mut _, slot, quota, cx: &mut ServiceLayer<'_>| {
            framer.check_room()?;
            scheduler::turn::<C>(table, slot, quota, cx, framer)
        };
        // First every connection sends its control packets. If those waited behind other
        // connections' data, a connection of low priority would time out.
        for place in 0..cx.ready_len() {
            let Some(slot) = cx.next_ready() else { break };
            let outcome = turn(table, slot, 0, cx);
            if !matches!(outcome, Ok(false)) {
                let priority = Reverse(cx.priority(slot));
                self.0.push(Waiting { priority, place, slot });
            }
            if outcome.is_err() {
                break;
            }
        }
        self.0.sort_unstable_by_key(|waiting| (waiting.priority, waiting.place));
        // A connection that gets no turn is queued again at once. One that has had its turn and has
        // more to send is retained, and so is queued behind the others.
        let mut highest_unfinished = None;
        self.0.retain(|&Waiting { priority, slot, .. }| {
            let must_wait = highest_unfinished.is_some_and(|higher| higher < priority);
            let outcome = if must_wait { Err(LinkFull) } else { turn(table, slot, QUOTA, cx) };
            if !matches!(outcome, Ok(false)) {
                highest_unfinished.get_or_insert(priority);
            }
            outcome.unwrap_or_else(|LinkFull| {
                cx.schedule(slot);
                false
            })
        });
        self.0.drain(..).for_each(|waiting| cx.schedule(waiting.slot));
    }
}
