//! Counts of everything sent, received, dropped and repeated.

use std::fmt;
use std::ops::{AddAssign, Index};

macro_rules! counters {
    ($($(#[doc = $help:literal])+ $variant:ident = $name:literal,)*) => {
        /// Something that a worker counts. Every count starts at zero and only grows.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Counter {
            $($(#[doc = $help])+ $variant,)*
        }

        impl Counter {
            const ALL: &[Self] = &[$(Self::$variant),*];

            /// The stable name used in JSON and in metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// One sentence on what is counted.
            pub fn description(self) -> &'static str {
                match self {
                    $(Self::$variant => concat!($($help),+).trim_start(),)*
                }
            }
        }
    };
}

counters! {
    /// Frames taken from the link.
    FramesReceived = "frames_received",
    /// Frames given to the link.
    FramesSent = "frames_sent",
    /// Whole messages delivered to the handler.
    MessagesReceived = "messages_received",
    /// Payload octets delivered to the handler.
    OctetsReceived = "octets_received",
    /// Whole messages that the peer acknowledged.
    MessagesAcknowledged = "messages_acknowledged",
    /// Payload octets that the peer acknowledged.
    OctetsAcknowledged = "octets_acknowledged",
    /// Data units sent for the first time.
    DataSent = "data_sent",
    /// Acknowledgements sent.
    AcknowledgementsSent = "acknowledgements_sent",
    /// Connectionless messages delivered to the handler.
    DatagramsReceived = "datagrams_received",
    /// Connectionless messages sent.
    DatagramsSent = "datagrams_sent",
    /// Connections established.
    ConnectionsOpened = "connections_opened",
    /// Established connections that have ended, in any way.
    ConnectionsClosed = "connections_closed",
    /// Connection requests refused here, by the handler or at a limit.
    ConnectionsRefused = "connections_refused",
    /// Connections given up because the peer was silent.
    ConnectionsTimedOut = "connections_timed_out",
    /// Units of any kind sent again.
    Retransmissions = "retransmissions",
    /// Expiries of the retransmission timer.
    Timeouts = "timeouts",
    /// Data units that arrived ahead of a gap and were kept.
    Resequenced = "resequenced",
    /// Units that broke the protocol on a live connection.
    ProtocolErrors = "protocol_errors",
    /// Frames passed to the worker that owns their connection.
    HandedOff = "handed_off",
    /// Frames dropped because another worker's hand-off queue was full.
    DroppedHandOff = "dropped_hand_off",
    /// Frames dropped because they were for another address, VLAN or protocol.
    DroppedForeign = "dropped_foreign",
    /// Frames dropped because they could not be decoded.
    DroppedMalformed = "dropped_malformed",
    /// Units dropped for a wrong or missing checksum.
    DroppedChecksum = "dropped_checksum",
    /// Units dropped because they belong to no connection.
    DroppedUnassociated = "dropped_unassociated",
    /// Data units dropped because they had arrived before.
    DroppedDuplicate = "dropped_duplicate",
    /// Data units dropped because they lay beyond the credit granted.
    DroppedOutsideWindow = "dropped_outside_window",
    /// Packets dropped because their lifetime was over, or because one end has restarted since.
    DroppedExpired = "dropped_expired",
    /// Refusals and error replies left unsent because of their rate limit.
    RepliesSuppressed = "replies_suppressed",
    /// Frames that the kernel dropped on the way in for a reason not counted apart.
    KernelReceiveDropped = "kernel_receive_dropped",
    /// Frames that the kernel dropped because the receive ring was full.
    KernelReceiveRingFull = "kernel_receive_ring_full",
    /// Receive descriptors that the kernel found invalid.
    KernelReceiveInvalid = "kernel_receive_invalid",
    /// Times that the kernel found the fill ring empty.
    KernelFillRingEmpty = "kernel_fill_ring_empty",
    /// Frames that the kernel or the driver dropped on the way out.
    KernelTransmitDropped = "kernel_transmit_dropped",
    /// Transmit descriptors that the kernel found invalid.
    KernelTransmitInvalid = "kernel_transmit_invalid",
    /// Times that the kernel found the transmit ring empty.
    KernelTransmitRingEmpty = "kernel_transmit_ring_empty",
    /// System calls made to start transmission.
    Kicks = "kicks",
    /// Zero, except in saved results: a frame on a queue without an AF_XDP socket arrives by AF_PACKET.
    KernelDroppedNoSocket = "kernel_dropped_no_socket",
    /// Transmit buffers that the kernel had not given back after five seconds.
    KernelTransmitStuck = "kernel_transmit_stuck",
    /// Frames that an AF_XDP link received through AF_PACKET.
    FramesReceivedByFallback = "frames_received_by_fallback",
    /// Retransmissions of data that the peer already had: it was late, and nothing was lost.
    NeedlessRetransmissions = "needless_retransmissions",
    /// Retransmissions without normal data, such as of a request to open or close. No answer shows
    /// whether these were needed.
    ControlRetransmissions = "control_retransmissions",
    /// Octets of the Ethernet frames given to the link, without the frame check sequence.
    FrameOctetsSent = "frame_octets_sent",
    /// Octets of the Ethernet frames taken from the link, without the frame check sequence.
    FrameOctetsReceived = "frame_octets_received",
    /// Data packets that first arrived as a retransmission. Only a tp4x peer marks those.
    RepairsReceived = "repairs_received",
    /// CLNP PDUs that were dropped because their segments did not all arrive, or did not agree.
    DroppedUnfinished = "dropped_unfinished",
    /// CLNP PDUs too long for a frame that were not sent, because no data unit identifier was free.
    DroppedUnsegmented = "dropped_unsegmented",
    /// CLNP error reports sent.
    ErrorReportsSent = "error_reports_sent",
    /// CLNP error reports received.
    ErrorReportsReceived = "error_reports_received",
    /// CLNP PDUs that were not sent, because their destination's station is not known and too many
    /// frames have gone to all end systems.
    DroppedUnresolved = "dropped_unresolved",
}

/// A value for each [`Counter`], read by indexing: `counters[Counter::Retransmissions]`.
#[derive(Clone, PartialEq, Eq)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Counters {
    /// Raises one counter.
    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    /// Every counter with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> + '_ {
        Counter::ALL.iter().copied().zip(self.0.iter().copied())
    }

    /// What was counted since the snapshot `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at].saturating_sub(earlier.0[at])))
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self([0; Counter::ALL.len()])
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    #[inline]
    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl AddAssign<&Self> for Counters {
    fn add_assign(&mut self, other: &Self) {
        other.iter().for_each(|(counter, value)| self.add(counter, value));
    }
}

impl fmt::Debug for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counted = self.iter().filter(|&(_, value)| value != 0);
        f.debug_map().entries(counted.map(|(counter, value)| (counter.name(), value))).finish()
    }
}
