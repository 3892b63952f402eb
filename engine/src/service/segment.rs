//! What is known about the segment in each buffer of the pool.

use crate::Instant;
use crate::storage::Pool;

pub(crate) type SegmentPool = Pool<Segment>;

/// How the octets of a segment map onto messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Content {
    /// The message goes on in the next segment.
    #[default]
    Part,
    /// The end of a message, or a whole message.
    End,
    /// Whole messages, each after its length.
    Packed,
    /// No message, but a signal to the peer's service, such as a half-close.
    Control,
}

impl Content {
    /// What the two marks in a header mean. Packed messages are whole and have the end mark, which
    /// leaves one combination for control segments.
    #[inline]
    pub(crate) fn of(has_end_mark: bool, has_packed_mark: bool) -> Self {
        match (has_end_mark, has_packed_mark) {
            (false, false) => Self::Part,
            (true, false) => Self::End,
            (true, true) => Self::Packed,
            (false, true) => Self::Control,
        }
    }

    #[inline]
    pub(crate) fn has_end_mark(self) -> bool {
        matches!(self, Self::End | Self::Packed)
    }

    #[inline]
    pub(crate) fn has_packed_mark(self) -> bool {
        matches!(self, Self::Packed | Self::Control)
    }
}

/// The metadata of a buffer. The service uses the first two fields, and only stores the others.
#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub(crate) content: Content,
    /// In a send buffer: the number of messages that end in this segment.
    pub(super) messages: u16,
    /// In a reorder buffer: the segment's first sequence number, and how many numbers it takes.
    pub(crate) start: u64,
    pub(crate) span: u16,
    /// In a send buffer: loss recovery's record of the segment.
    pub(super) transmission: Transmission,
}

impl Segment {
    #[inline]
    pub(crate) fn new(content: Content) -> Self {
        Self { content, ..Self::default() }
    }
}

/// The latest transmission of a segment that is not acknowledged yet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Transmission {
    pub(crate) state: SegmentState,
    pub(crate) is_retransmission: bool,
    /// It is not the segment's first retransmission.
    pub(crate) is_repeated: bool,
    /// Counts the connection's transmissions from one. Like a QUIC packet number, it is never
    /// reused: a retransmission gets a new one.
    pub(crate) number: u64,
    pub(crate) sent_at: Instant,
}

/// What a sender believes of a segment that it has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SegmentState {
    #[default]
    InFlight,
    /// It is declared lost, and waits to be retransmitted.
    Lost,
    /// It is selectively acknowledged: the peer has it, beyond a gap.
    Sacked,
}
