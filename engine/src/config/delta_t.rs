//! The options of Delta-t.

use super::{Checksum, Config, ConfigError, Congestion, Protocol, require};

/// What Delta-t does. Nothing is negotiated: each end sends as its own options say.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeltaTOptions {
    /// Whether packets carry the checksum. The initiator decides for both directions.
    pub checksum: Checksum,
    /// Several queued messages in one packet. Default: on.
    pub packing: bool,
    /// The packets that a data run may send before it has heard of a window, and the window that
    /// it is granted first while memory is plentiful. Default: 16.
    pub initial_window: u16,
    /// The largest window granted. It bounds a connection's receive memory at this many packets.
    /// A sender uses at most 4,096 of it. Default: 512.
    pub max_window: u16,
    /// How the windows react to loss and congestion.
    pub congestion: Congestion,
    /// The incoming connections that each worker keeps a record of: those that are open, and those that have
    /// closed or were refused within 2 MPL + R + A. Further calls are refused. Default: 262,144.
    pub records: usize,
    /// The longest packet that this end sends, header included, at least 200. By default it follows
    /// the MTU.
    pub max_packet: Option<usize>,
}

impl Default for DeltaTOptions {
    fn default() -> Self {
        Self {
            checksum: Checksum::default(),
            packing: true,
            initial_window: 16,
            max_window: 512,
            congestion: Congestion::default(),
            records: 1 << 18,
            max_packet: None,
        }
    }
}

impl DeltaTOptions {
    pub(super) const MIN_PACKET: usize = 200;
}

impl Config {
    pub(super) fn check_delta_t(&self) -> Result<(), ConfigError> {
        let options = &self.delta_t;
        let chosen = self.protocol == Protocol::DeltaT;
        require(
            !chosen || cfg!(feature = "delta-t"),
            "protocol",
            "is Delta-t, which this build leaves out; build with the feature delta-t",
        )?;
        require(
            !chosen || self.network.nsap.is_none(),
            "network.nsap",
            "is for ISO transport; Delta-t has only MAC addresses",
        )?;
        let window = (1..=options.max_window).contains(&options.initial_window);
        require(window, "delta_t.initial_window", "must be between 1 and delta_t.max_window")?;
        let max_packet = options.max_packet.is_none_or(|size| size >= DeltaTOptions::MIN_PACKET);
        require(max_packet, "delta_t.max_packet", "must be at least 200")?;
        let records = (1..=1 << 24).contains(&options.records);
        require(records, "delta_t.records", "must be between 1 and 16777216")
    }
}
