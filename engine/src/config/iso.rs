//! The options of ISO transport.

use std::time::Duration;

use super::{Checksum, Congestion, Estimator};

/// What ISO transport proposes, accepts and does. An option is used when both ends have it on. One call can
/// [choose otherwise](crate::CallOptions).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IsoOptions {
    /// Whether TPDUs carry the checksum.
    pub checksum: Checksum,
    /// 31-bit sequence numbers and 16-bit credit, rather than 7 and 4 bits. Default: on.
    pub extended_format: bool,
    /// The expedited data service. Default: on.
    pub expedited: bool,
    /// Selective acknowledgement. Default: on.
    pub selective_acknowledgement: bool,
    /// Request of acknowledgement. Acknowledgements are delayed only where it is agreed.
    /// Default: on.
    pub request_acknowledgement: bool,
    /// Several queued messages in one DT, an extension that other stacks ignore. Default: on.
    pub packing: bool,
    /// The extensions of ours for recovery and for TPDUs that fill the MTU. Other stacks must ignore the
    /// offer. Default: on.
    pub extensions: bool,
    /// Whether a CR proposes a TPDU size. Without one, a peer that is not tp4x takes 128 octets on
    /// Ethernet, and 65,531 over TCP. Some controllers refuse a CR that has one. Default: on.
    pub proposes_size: bool,
    /// How long a close in class 4 on Ethernet waits after its last acknowledgement, unless the peer is
    /// known to be tp4x. Some stacks discard what their program has not read by then. Default: 1 s.
    pub linger: Duration,
    /// The largest TPDU, in octets, at least 128. By default it follows the MTU.
    pub max_tpdu: Option<usize>,
    /// The credit that a new or idle connection is granted while memory is plentiful (NIST's
    /// WR0). Default: 15, the most that a CR can carry.
    pub initial_credit: u16,
    /// The most credit that a connection is granted (NIST's WR1). It bounds a connection's
    /// receive memory at this many TPDUs. Default: 512.
    pub max_credit: u16,
    /// The most DTs that a connection keeps in flight (NIST's WS1). Default: 4,096.
    pub send_window: u16,
    /// The congestion control policy.
    pub congestion: Congestion,
    /// How the retransmission timeout (RTO) is computed from the round-trip time.
    pub estimator: Estimator,
}

impl Default for IsoOptions {
    fn default() -> Self {
        Self {
            checksum: Checksum::default(),
            extended_format: true,
            expedited: true,
            selective_acknowledgement: true,
            request_acknowledgement: true,
            packing: true,
            extensions: true,
            proposes_size: true,
            linger: Duration::from_secs(1),
            max_tpdu: None,
            initial_credit: 15,
            max_credit: 512,
            send_window: 4_096,
            congestion: Congestion::default(),
            estimator: Estimator::default(),
        }
    }
}
