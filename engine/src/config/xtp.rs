//! The options of XTP.

use std::time::Duration;

use super::Congestion;
use super::check::{ConfigError, require};

/// What XTP asks for, accepts and does. The modes of a connection are those of its initiator, and
/// hold in both directions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct XtpOptions {
    /// Whether the checksum covers the data, or only the header (NOCHECK). Default: on.
    pub checksum: bool,
    /// Several queued messages in one packet. Default: on.
    pub packing: bool,
    /// What is done about lost data.
    pub error_control: ErrorControl,
    /// The receiver reports a gap without being asked (FASTNAK). Default: on.
    pub fast_nak: bool,
    /// Senders keep to the window. Off is NOFLOW. Default: on.
    pub flow_control: bool,
    /// Refuse connections that ask for NOFLOW. Default: off.
    pub require_flow_control: bool,
    /// Reservation mode (RES): the receiver sets its whole window aside at once, keeps it while
    /// idle, and reports whenever its handler frees some. Default: off.
    pub reservation: bool,
    /// A close waits until the peer's handler has taken every message (DREQ), and not only until
    /// its transport has them. It does not apply to multicast. Default: off.
    pub confirm_delivery: bool,
    /// The largest window that a connection is granted, in packets. It bounds the connection's
    /// receive memory at this many buffers. Default: 512.
    pub window: u16,
    /// The most octets after a packet's header, at least 96. By default it follows the MTU. A
    /// responder refuses an initiator whose packets it could not take.
    pub max_data: Option<usize>,
    /// The most data octets per second that a connection sends, retransmissions included. At least 1,000.
    pub send_rate: Option<u32>,
    /// The most data octets per second that a connection lets its peer send. At least 1,000.
    pub receive_rate: Option<u32>,
    /// The most data octets sent at once under either rate, though never less than two packets.
    /// By default it is what the rate allows in 10 ms.
    pub burst: Option<u32>,
    /// How many receivers a multicast waits for, 1 to 256. It fails if fewer join within the
    /// retry time. By default it takes those that join within `join_time`.
    pub receivers: Option<usize>,
    /// How long a multicast invites receivers. Default: 100 ms.
    pub join_time: Duration,
    /// The longest that a multicast receiver waits, at random, before it reports. Default: 200 µs.
    pub slot_time: Duration,
    /// How many keys of finished connections a worker remembers. While more end within twice the
    /// packet lifetime, each new connection costs one more round trip. Default: 262,144.
    pub remembered_keys: usize,
    /// How the windows react to loss and congestion.
    pub congestion: Congestion,
}

impl Default for XtpOptions {
    fn default() -> Self {
        Self {
            checksum: true,
            packing: true,
            error_control: ErrorControl::default(),
            fast_nak: true,
            flow_control: true,
            require_flow_control: false,
            reservation: false,
            confirm_delivery: false,
            window: 512,
            max_data: None,
            send_rate: None,
            receive_rate: None,
            burst: None,
            receivers: None,
            join_time: Duration::from_millis(100),
            slot_time: Duration::from_micros(200),
            remembered_keys: 1 << 18,
            congestion: Congestion::default(),
        }
    }
}

/// What XTP does about lost data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorControl {
    /// Keep what arrives beyond a gap, and send only what is missing again.
    #[default]
    Selective,
    /// Keep nothing beyond a gap, and send everything from it on again. It works with a peer that
    /// is selective.
    GoBackN,
    /// Send nothing again (NOERR). A message with a hole is dropped whole, and every message sent
    /// stays in doubt. Only a peer that has this setting too accepts such a connection.
    Off,
}

impl XtpOptions {
    pub(crate) const MAX_RECEIVERS: usize = 256;
    /// The octets of a packet's header.
    pub(super) const HEADER: usize = 32;
    pub(crate) const MIN_DATA: usize = 96;
    pub(crate) const MIN_RATE: u32 = 1_000;

    pub(super) fn check(&self, retry: Duration) -> Result<(), ConfigError> {
        require(self.window > 0, "xtp.window", "must be at least 1")?;
        let max_data = self.max_data.is_none_or(|size| size >= Self::MIN_DATA);
        require(max_data, "xtp.max_data", "must be at least 96")?;
        for (rate, name) in
            [(self.send_rate, "xtp.send_rate"), (self.receive_rate, "xtp.receive_rate")]
        {
            let sound = rate.is_none_or(|rate| rate >= Self::MIN_RATE);
            require(sound, name, "must be at least 1000 octets (8000 bits) per second")?;
        }
        require(self.burst != Some(0), "xtp.burst", "must be at least 1")?;
        let receivers = self.receivers.is_none_or(|n| (1..=Self::MAX_RECEIVERS).contains(&n));
        require(receivers, "xtp.receivers", "must be between 1 and 256")?;
        let join = (Duration::from_millis(1)..=retry / 2).contains(&self.join_time);
        require(join, "xtp.join_time", "must be between 1 ms and half the retry time")?;
        let slot = self.slot_time <= retry / 8;
        require(slot, "xtp.slot_time", "must be at most an eighth of the retry time")?;
        let keys = (1..=1 << 24).contains(&self.remembered_keys);
        require(keys, "xtp.remembered_keys", "must be between 1 and 16777216")
    }
}
