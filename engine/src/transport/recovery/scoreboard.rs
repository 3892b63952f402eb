//! The scoreboard (RFC 6675 section 3): which of the sent segments are in flight, selectively
//! acknowledged or lost.
//!
//! Loss is detected as in RACK (RFC 8985) and QUIC (RFC 9002 6.1): a segment is lost when one that
//! was sent well after it is known to have arrived. Going by the order of transmission, and not by
//! sequence numbers, also detects the loss of a retransmission.

use std::ops::RangeInclusive;

use super::rtt::RttEstimator;
use crate::Instant;
use crate::service::{SegmentState, Service, Transmission};
use crate::storage::BufferId;

/// RFC 9002 6.1.1: a segment is lost once one sent this many transmissions later has arrived.
const PACKET_THRESHOLD: u64 = 3;

/// A segment in the send buffer, and how many unacknowledged segments come before it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub(crate) id: BufferId,
    pub(crate) offset: u32,
}

impl Position {
    pub(crate) fn oldest(service: &Service<'_>) -> Option<Self> {
        service.oldest_segment().map(|id| Self { id, offset: 0 })
    }

    pub(crate) fn next(self, service: &Service<'_>) -> Option<Self> {
        service.segment_after(self.id).map(|id| Self { id, offset: self.offset + 1 })
    }
}

/// The segments that an acknowledgement reports for the first time.
#[derive(Debug, Default)]
pub(super) struct NewlyAcked {
    pub(super) count: u32,
    /// When the latest of them was sent, among those that were sent only once.
    pub(super) sent_at: Option<Instant>,
    /// How many of them were retransmitted, and the latest such transmission.
    pub(super) retransmissions: u32,
    pub(super) retransmission: Option<Transmission>,
}

/// Counts of the sent segments by their [`SegmentState`]. The states are in the send buffer.
#[derive(Debug, Default)]
pub(crate) struct Scoreboard {
    outstanding: u32,
    lost: u32,
    sacked: u32,
    /// The number of the latest transmission.
    transmissions: u64,
    /// The number of the latest transmission that is known to have overtaken another.
    largest_acked: u64,
}

impl Scoreboard {
    /// The segments that are sent and not cumulatively acknowledged.
    pub(crate) fn outstanding(&self) -> u32 {
        self.outstanding
    }

    /// The segments that are believed to be in the network: "pipe" in RFC 6675.
    pub(crate) fn in_flight(&self) -> u32 {
        self.outstanding - self.lost - self.sacked
    }

    /// The segments that wait to be retransmitted.
    pub(crate) fn lost(&self) -> u32 {
        self.lost
    }

    /// The number of the latest transmission.
    pub(crate) fn transmissions(&self) -> u64 {
        self.transmissions
    }

    /// Whether the segment at `position` has been sent before.
    pub(crate) fn was_sent(&self, position: Position) -> bool {
        position.offset < self.outstanding
    }

    /// The next segment to send: the first lost one, or else the first new one. `previous` is the
    /// segment that was just sent, if any, and saves searching those before it.
    #[inline(always)]
    pub(crate) fn next(
        &self,
        previous: Option<Position>,
        service: &Service<'_>,
    ) -> Option<Position> {
        if self.lost > 0 {
            return self.first_lost(previous, service);
        }
        Some(Position { id: service.first_unsent()?, offset: self.outstanding })
    }

    fn first_lost(&self, start: Option<Position>, service: &Service<'_>) -> Option<Position> {
        let start = start.or(Position::oldest(service));
        std::iter::successors(start, |position| position.next(service))
            .take_while(|&position| self.was_sent(position))
            .find(|position| service.transmission(position.id).state == SegmentState::Lost)
    }

    /// Notes that the segment which [`Scoreboard::next`] returned has been sent.
    #[inline(always)]
    pub(crate) fn on_sent(&mut self, position: Position, service: &mut Service<'_>) {
        let is_retransmission = self.was_sent(position);
        if is_retransmission {
            self.lost -= 1;
            service.count_retransmission();
        } else {
            self.outstanding += 1;
            service.mark_sent();
        }
        self.transmissions += 1;
        let sent_at = service.now();
        let latest = service.transmission_mut(position.id);
        *latest = Transmission {
            state: SegmentState::InFlight,
            is_retransmission,
            is_repeated: latest.is_retransmission,
            number: self.transmissions,
            sent_at,
        };
    }

    /// Frees the oldest `count` segments, which the peer has acknowledged.
    pub(crate) fn acknowledge(&mut self, count: u32, service: &mut Service<'_>) {
        self.on_cumulative_ack(count, service);
        service.acknowledge(count);
    }

    /// Notes that the oldest `count` segments have arrived. The caller then frees them.
    #[inline(always)]
    pub(super) fn on_cumulative_ack(&mut self, count: u32, service: &Service<'_>) -> NewlyAcked {
        let mut acked = NewlyAcked::default();
        let segments =
            std::iter::successors(service.oldest_segment(), |&id| service.segment_after(id));
        for &transmission in segments.take(count as usize).map(|id| service.transmission(id)) {
            if transmission.state == SegmentState::Sacked {
                self.sacked -= 1;
                continue;
            }
            self.lost -= u32::from(transmission.state == SegmentState::Lost);
            acked.count += 1;
            if !transmission.is_retransmission {
                acked.sent_at = Some(transmission.sent_at);
                continue;
            }
            acked.retransmissions += 1;
            if acked.retransmission.is_none_or(|latest| latest.number < transmission.number) {
                acked.retransmission = Some(transmission);
            }
        }
        self.outstanding -= count;
        acked
    }

    /// Notes that the transmission with this `number` has arrived. Any that were sent before it and
    /// are still in flight have been overtaken.
    pub(crate) fn overtaken_by(&mut self, number: u64) {
        self.largest_acked = self.largest_acked.max(number);
    }

    /// Notes that the segments at the offsets in `blocks` have arrived beyond a gap.
    pub(super) fn on_sack(
        &mut self,
        blocks: impl Iterator<Item = RangeInclusive<u32>>,
        rtt: &RttEstimator,
        service: &mut Service<'_>,
    ) -> NewlyAcked {
        let now = service.now();
        let outstanding = self.outstanding;
        let mut acked = NewlyAcked::default();
        let mut next = Position::oldest(service);
        // The oldest segment cannot be beyond a gap.
        for block in blocks.filter(|block| *block.start() > 0 && *block.end() < outstanding) {
            if next.is_none_or(|position| position.offset > *block.start()) {
                next = Position::oldest(service);
            }
            while let Some(position) = next.filter(|position| position.offset <= *block.end()) {
                next = position.next(service);
                let transmission = service.transmission_mut(position.id);
                if position.offset < *block.start() || transmission.state == SegmentState::Sacked {
                    continue;
                }
                self.lost -= u32::from(transmission.state == SegmentState::Lost);
                self.sacked += 1;
                transmission.state = SegmentState::Sacked;
                acked.count += 1;
                if !transmission.is_retransmission {
                    acked.sent_at = acked.sent_at.max(Some(transmission.sent_at));
                }
                if !transmission.is_retransmission || rtt.can_answer(transmission.sent_at, now) {
                    self.overtaken_by(transmission.number);
                }
            }
        }
        acked
    }

    /// Declares overtaken segments lost, and returns how many. Also returns when to look again at
    /// overtaken segments that may only be late.
    pub(super) fn detect_losses(
        &mut self,
        rtt: &RttEstimator,
        service: &mut Service<'_>,
    ) -> (u32, Instant) {
        let mut losses = 0;
        let mut look_again_at = Instant::NEVER;
        let mut next = Position::oldest(service);
        while let Some(position) = next.filter(|&position| self.was_sent(position)) {
            next = position.next(service);
            let &Transmission { state, is_retransmission, number, sent_at, .. } =
                service.transmission(position.id);
            let is_overtaken = number < self.largest_acked;
            if !is_overtaken && !is_retransmission {
                // All the segments after this one were first sent later still.
                break;
            }
            if !is_overtaken || state != SegmentState::InFlight {
                continue;
            }
            let lost_at = sent_at.after(rtt.loss_delay());
            let is_far_behind = number + PACKET_THRESHOLD <= self.largest_acked;
            if (is_far_behind && !rtt.has_reordering()) || lost_at <= service.now() {
                losses += 1;
                self.mark_lost(position.id, service);
            } else {
                look_again_at = look_again_at.min(lost_at);
            }
        }
        (losses, look_again_at)
    }

    /// Has a sent segment retransmitted, even if the peer has selectively acknowledged it.
    pub(crate) fn mark_lost(&mut self, id: BufferId, service: &mut Service<'_>) {
        let before = std::mem::replace(&mut service.transmission_mut(id).state, SegmentState::Lost);
        self.sacked -= u32::from(before == SegmentState::Sacked);
        self.lost += u32::from(before != SegmentState::Lost);
    }

    /// Has every sent segment from `offset` on retransmitted.
    pub(crate) fn mark_lost_from(&mut self, offset: u32, service: &mut Service<'_>) {
        let mut next = Position::oldest(service);
        while let Some(position) = next.filter(|&position| self.was_sent(position)) {
            next = position.next(service);
            if position.offset >= offset {
                self.mark_lost(position.id, service);
            }
        }
    }
}
