//! The receiving half of a connection: it passes segments to the service in order, buffers those
//! that arrive beyond a gap, and tracks the acknowledgement that is owed.

use std::ops::Range;

use super::duplicates::Duplicates;
use super::reorder::ReorderBuffer;
use super::{DuplicateReport, Placed, ReceiveWindow};
use crate::service::{Content, Service};
use crate::timer::TimerHandle;
use crate::{Counter, Instant};

/// After a new gap, this many arrivals are each acknowledged at once. That is what a sender needs
/// for a fast retransmit (RFC 5681 3.2 and 4.2).
const QUICK_ACKS: u8 = 3;

/// How soon an acknowledgement is needed. Each variant includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AckState {
    Idle,
    /// A delayed ACK: it goes with the next data, or else when the delayed-ACK timer expires.
    Delayed,
    /// It goes in this loop iteration.
    Immediate,
    /// It goes in this loop iteration, in a form that makes the peer answer.
    Eliciting,
}

#[derive(Debug)]
pub(crate) struct Receiver {
    /// The next sequence number expected: TCP's RCV.NXT.
    next: u64,
    pub(crate) window: ReceiveWindow,
    ack: AckState,
    reorder: ReorderBuffer,
    /// How many more out-of-order arrivals are acknowledged at once.
    quick_acks: u8,
    duplicates: Duplicates,
}

impl Receiver {
    pub(crate) fn new(first: u64, window: ReceiveWindow) -> Self {
        Self {
            next: first,
            window,
            ack: AckState::Idle,
            reorder: ReorderBuffer::default(),
            quick_acks: 0,
            duplicates: Duplicates::default(),
        }
    }

    pub(crate) fn next(&self) -> u64 {
        self.next
    }

    /// Moves past sequence numbers that carry no data, or whose data will never come.
    pub(crate) fn skip_to(&mut self, next: u64) {
        self.next = next;
    }

    /// The acknowledgement that is owed.
    pub(crate) fn ack(&self) -> AckState {
        self.ack
    }

    /// Makes the acknowledgement at least as urgent as `state`.
    pub(crate) fn owe_ack(&mut self, state: AckState) {
        self.ack = self.ack.max(state);
    }

    pub(crate) fn ack_now(&mut self) {
        self.owe_ack(AckState::Immediate);
    }

    /// Whether an acknowledgement or a window update must go now. A delayed ACK must if it can go
    /// `with_data`. Otherwise this sets the delayed-ACK `timer`, to no later than `deadline`.
    pub(crate) fn poll_ack(
        &self,
        with_data: bool,
        mut timer: TimerHandle<'_>,
        deadline: Instant,
        service: &Service<'_>,
    ) -> bool {
        let least = if with_data { AckState::Delayed } else { AckState::Immediate };
        let is_due = self.ack >= least || self.window.needs_update(service);
        if !is_due && self.ack == AckState::Delayed {
            timer.set_no_later(deadline);
        }
        is_due
    }

    pub(crate) fn on_ack_sent(&mut self) {
        self.ack = AckState::Idle;
        self.duplicates.on_ack_sent(self.next);
    }

    /// Notes a segment that its sender has marked as a retransmission, and whether it `is_new` here.
    #[cold]
    pub(crate) fn on_retransmission(&mut self, number: u64, is_new: bool) {
        if is_new { self.duplicates.note_repair() } else { self.duplicates.note(number) }
    }

    /// What the next acknowledgement says of such segments.
    pub(crate) fn duplicate_report(&self) -> DuplicateReport {
        self.duplicates.report(self.next)
    }

    /// The number of segments in the reorder buffer.
    pub(crate) fn buffered(&self) -> usize {
        self.reorder.len()
    }

    /// The SACK blocks: each unbroken run of buffered sequence numbers, lowest first.
    pub(crate) fn sack_blocks<'a>(
        &self,
        service: &'a Service<'_>,
    ) -> impl Iterator<Item = Range<u64>> + use<'a> {
        self.reorder.runs(service.pool())
    }

    /// Frees the reorder buffer. A connection does this when it takes no more data.
    pub(crate) fn discard(&mut self, service: &mut Service<'_>) {
        self.reorder.clear(service.pool_mut());
    }

    /// Counts a segment that lies outside the window, and answers it. If it `is_old`, the
    /// acknowledgement of the original may have been lost.
    pub(crate) fn reject(&mut self, is_old: bool, service: &mut Service<'_>) {
        let counter =
            if is_old { Counter::DroppedDuplicate } else { Counter::DroppedOutsideWindow };
        service.count(counter);
        self.ack_now();
    }

    /// Takes a segment within the window, in a protocol that gives each segment one number. Returns
    /// `false` if it is a duplicate.
    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        number: u64,
        content: Content,
        octets: &[u8],
        service: &mut Service<'_>,
    ) -> bool {
        if number != self.next {
            return self.receive_for_later(number, content, octets, service);
        }
        if self.accept(1, content, octets, service) && self.buffered() > 0 {
            // RFC 5681 4.2: a segment that fills a gap is acknowledged at once.
            self.ack_now();
            self.accept_buffered(service);
        }
        true
    }

    /// Like [`Receiver::receive`], but buffers the segment even if it is the one expected.
    pub(crate) fn receive_for_later(
        &mut self,
        number: u64,
        content: Content,
        octets: &[u8],
        service: &mut Service<'_>,
    ) -> bool {
        let placed = self.buffer(number, 1, content, octets, service);
        service.count(placed.counter());
        if self.wants_quick_ack(placed != Placed::Following) {
            self.ack_now();
        }
        placed != Placed::Duplicate
    }

    /// Passes the expected segment, which takes `span` sequence numbers, to the service. Returns
    /// whether the connection still takes data.
    #[inline(always)]
    pub(crate) fn accept(
        &mut self,
        span: u16,
        content: Content,
        octets: &[u8],
        service: &mut Service<'_>,
    ) -> bool {
        if service.accept_segment(content, octets) {
            self.advance(span);
        }
        !service.has_ended()
    }

    /// Passes on the buffered segments that are now in order.
    pub(crate) fn accept_buffered(&mut self, service: &mut Service<'_>) {
        while !service.has_ended()
            && let Some((buffer, span)) = self.reorder.take(self.next, service.pool_mut())
        {
            if service.accept_buffered(buffer) {
                self.advance(span);
            }
        }
    }

    /// Moves the window past a segment that the service has taken.
    #[inline]
    pub(crate) fn advance(&mut self, span: u16) {
        self.next += u64::from(span);
        self.window.consume();
    }

    /// Puts a segment into the reorder buffer. The caller has checked that the window has room.
    pub(crate) fn buffer(
        &mut self,
        start: u64,
        span: u16,
        content: Content,
        octets: &[u8],
        service: &mut Service<'_>,
    ) -> Placed {
        self.reorder.insert(start, span, content, octets, service.pool_mut())
    }

    /// Notes an out-of-order arrival, and returns whether it should be acknowledged at once.
    pub(crate) fn wants_quick_ack(&mut self, is_new_gap: bool) -> bool {
        let left = if is_new_gap { QUICK_ACKS } else { self.quick_acks };
        self.quick_acks = left.saturating_sub(1);
        left > 0
    }
}
