//! The transmit scheduler: whose turn it is to send frames.

use super::{ConnectionTable, EthernetProtocol};
use crate::framing::{FrameSink, Framer, LinkFull, LinkResult};
use crate::service::ServiceLayer;
use crate::storage::Slot;

/// The data segments that a connection may send in its turn, while others wait.
pub(super) const QUOTA: usize = 16;
/// The datagrams that are sent in one loop iteration, while connections wait.
const DATAGRAM_BATCH: usize = 2 * QUOTA;

/// Gives each connection in the ready queue one turn. One turn is the most in a loop iteration, so
/// no frame gets two acknowledgements of the same connection.
pub(super) fn round_robin<C: EthernetProtocol>(
    table: &mut ConnectionTable<C>,
    cx: &mut ServiceLayer<'_>,
    framer: &mut Framer<'_>,
) -> LinkResult {
    let waiting = cx.ready_len();
    let quota = if waiting == 1 { usize::MAX } else { QUOTA };
    for _ in 0..waiting {
        // A connection that finds the link full goes to the back, so it should not lose its place.
        if waiting > 1 {
            framer.check_room()?;
        }
        let Some(slot) = cx.next_ready() else { break };
        if let Ok(true) | Err(LinkFull) = turn(table, slot, quota, cx, framer) {
            cx.schedule(slot);
        }
    }
    Ok(())
}

/// Lets one connection transmit. Returns whether it could send more now. If only the limit for its
/// peer keeps it from that, it gets its next turn when there is room.
pub(super) fn turn<C: EthernetProtocol>(
    table: &mut ConnectionTable<C>,
    slot: Slot,
    quota: usize,
    cx: &mut ServiceLayer<'_>,
    framer: &mut Framer<'_>,
) -> LinkResult<bool> {
    let mut allowed = usize::MAX;
    if table.paths.are_shared()
        && quota > 0
        && let Some(connection) = table.get_mut(slot)
    {
        // A retransmission takes the place of a segment that has left the path, so it need not wait.
        let lost = connection.sender().map_or(0, |sender| sender.scoreboard.lost());
        allowed = table.paths.start_turn(slot).max(lost as usize);
    }
    let has_more = table.send_due(slot, quota.min(allowed), cx, framer)?;
    if has_more && allowed == 0 {
        table.paths.wait(slot, cx.has_priorities() && cx.priority(slot) > 0, cx);
    }
    Ok(has_more && allowed > 0)
}

/// Gives a turn without data to each connection whose acknowledgement has waited for long enough.
pub(super) fn send_answers<C: EthernetProtocol>(
    table: &mut ConnectionTable<C>,
    cx: &mut ServiceLayer<'_>,
    framer: &mut Framer<'_>,
) -> LinkResult {
    // Where every connection is sure to get its turn in this loop iteration, that is soon enough.
    while cx.ready_len() > Framer::BATCH / QUOTA
        && let Some(slot) = table.answers.next(cx.now())
    {
        turn(table, slot, 0, cx, framer)?;
    }
    Ok(())
}

/// Sends a batch of the queued datagrams, each in a frame of its own.
pub(super) fn send_datagrams<C: EthernetProtocol>(
    shared: &C::Shared,
    cx: &mut ServiceLayer<'_>,
    framer: &mut Framer<'_>,
) -> LinkResult {
    let quota = if cx.ready_len() == 0 { Framer::BATCH } else { DATAGRAM_BATCH };
    for _ in 0..quota {
        let Some(datagram) = cx.next_datagram() else { break };
        C::send_datagram(shared, &datagram, cx, framer)?;
        framer.finish();
        cx.datagram_sent();
    }
    Ok(())
}
