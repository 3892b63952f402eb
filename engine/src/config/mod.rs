//! Settings. Start from `Config::default()` and assign the fields that should differ.

mod check;
mod delta_t;
mod duration;
mod iso;
mod lifetimes;
mod listing;
mod profile;
mod shared;
mod tcp;
mod transport;
mod xtp;

use std::time::Duration;

pub use self::check::ConfigError;
pub(crate) use self::check::require;
pub use self::delta_t::DeltaTOptions;
pub use self::duration::parse_duration;
pub use self::iso::IsoOptions;
pub use self::lifetimes::Lifetimes;
pub use self::profile::Profile;
pub use self::tcp::{Class, TcpOptions};
pub use self::transport::{Checksum, Congestion, Estimator};
pub use self::xtp::{ErrorControl, XtpOptions};
use crate::{MacAddress, Nsap};

/// Everything that can be set on an engine. What all protocols share has a setter, such as
/// [`Config::set_window`].
///
/// ```
/// let mut config = tp4x_engine::Config::default();
/// config.limits.connections = 1_000;
/// config.network.vlan = Some(7);
/// assert!(config.check().is_ok());
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The protocol spoken.
    pub protocol: Protocol,
    /// The packet lifetime and the timeouts. Every other timer derives from these.
    pub lifetimes: Lifetimes,
    /// Bounds on memory, connections and replies.
    pub limits: Limits,
    /// Addresses and framing below the transport.
    pub network: Network,
    /// The options of ISO transport.
    pub iso: IsoOptions,
    /// The options of ISO transport over TCP.
    pub tcp: TcpOptions,
    /// The options of Delta-t.
    pub delta_t: DeltaTOptions,
    /// The options of XTP.
    pub xtp: XtpOptions,
    /// What a worker does when it has no work.
    pub idle: Idle,
    /// Takes the place of the system's randomness, so that a simulation repeats.
    pub(crate) random_seed: Option<u64>,
}

impl Config {
    /// The group addresses that a link must receive from, besides broadcast: `network.groups`, and with
    /// an NSAP the address of all end systems.
    pub fn groups(&self) -> Vec<MacAddress> {
        let mut groups = self.network.groups.clone();
        let is_end_system = self.protocol == Protocol::Iso && self.network.nsap.is_some();
        if is_end_system && !groups.contains(&MacAddress::ALL_END_SYSTEMS) {
            groups.push(MacAddress::ALL_END_SYSTEMS);
        }
        groups
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// ISO 8073, with ISO 8602 for connectionless messages.
    #[default]
    Iso,
    /// Delta-t (IEN 193), with no opening or closing exchange. It needs the feature `delta-t`.
    DeltaT,
    /// The Xpress Transport Protocol, on Ethernet. It needs the cargo feature `xtp`.
    Xtp,
}

/// Limits for each worker. A peer's request or a handler's call that would pass one is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Connections in any state. A caller that has many is refused the last 1/128, which is a reserve
    /// for other callers. Default and most: 65,535.
    pub connections: usize,
    /// The highest reference, for all workers of an address together. Fewer references make
    /// reuse frequent, which is for tests. Default and most: 65,535.
    pub references: u16,
    /// Incoming connections whose establishment is not complete. The last eighth is such a reserve.
    /// Default: 4,096.
    pub half_open: usize,
    /// Octets in a message that is sent or delivered whole. Messages in parts have no limit.
    /// Default: 16 MiB.
    pub message: usize,
    /// Octets of buffer that a connection's unacknowledged data may fill before sending is
    /// refused. The send that crosses the limit is still taken. Default: 1 MiB.
    pub send_buffer: usize,
    /// Octets of buffer for all connections: half is for receive windows, a quarter holds data to send and
    /// a quarter holds messages being reassembled. Besides, each connection has one buffer of its own
    /// to send from. It is all address space until used.
    /// Default: 512 MiB.
    pub memory: usize,
    /// Refusals and error replies per second that belong to no connection. The replies about time,
    /// which XTP and Delta-t need to connect, have a limit of their own: as many in Delta-t, 20 times
    /// as many in XTP, and at least 10. Default: 10,000.
    pub error_replies: u32,
    /// Data packets that all connections to one peer on Ethernet have in flight together. Further
    /// data waits its turn. One connection alone is limited only by its own windows. Default: 1,024.
    pub in_flight: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 65_535,
            references: u16::MAX,
            half_open: 4_096,
            message: 16 << 20,
            send_buffer: 1 << 20,
            memory: 512 << 20,
            error_replies: 10_000,
            in_flight: 1_024,
        }
    }
}

/// Addresses and framing below the transport.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Network {
    /// The 802.1Q VLAN, 1 to 4094. Frames are sent with this tag and accepted only with it.
    pub vlan: Option<u16>,
    /// Group addresses to receive from, besides broadcast. At most 64.
    pub groups: Vec<MacAddress>,
    /// This entity's own NSAP address. With one it is an end system of CLNP and ES-IS, and can call
    /// other NSAPs. It still speaks the inactive subset, which has no network header.
    pub nsap: Option<Nsap>,
    /// Static routes: the next hop for each of these NSAPs, whatever ES-IS says.
    pub routes: Vec<(Nsap, MacAddress)>,
    /// The most routers on the way to a peer. CLNP's lifetime field starts at this plus MPL in half
    /// seconds, and at most at 255. Default: 30.
    #[doc(alias = "TTL")]
    pub hops: u8,
    /// A promise that no frame ever arrives after one sent later, as on a cable or one switch.
    ///
    /// Then no old duplicate can meet a reused sequence number, and a connection in normal
    /// format need not pause each time its 128 numbers run out. Off by default.
    pub keeps_order: bool,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            vlan: None,
            groups: Vec::new(),
            nsap: None,
            routes: Vec::new(),
            hops: 30,
            keeps_order: false,
        }
    }
}

/// What a worker does when it has no work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Idle {
    /// Spin for this long, then sleep until a frame, a timer or another thread brings work.
    /// The default, with 200 µs.
    SleepAfter(Duration),
    /// Never sleep: the least latency, for a whole core.
    Spin,
}

impl Default for Idle {
    fn default() -> Self {
        Self::SleepAfter(Duration::from_micros(200))
    }
}
