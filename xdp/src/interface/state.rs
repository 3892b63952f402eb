//! One interface as route netlink describes it.
//!
//! Only the attributes that are used get decoded. Decoding them all would fail on any that a newer
//! kernel has extended, and on names that are not UTF-8.

use std::ffi::{CStr, CString};

use netlink_packet_core::NlasIterator;
use netlink_packet_route::link::LinkHeader;
use tp4x_engine::MacAddress;

use super::NicDrops;
use super::netlink::NamespaceId;

/// From <linux/if_link.h>.
const IFLA_VLAN_ID: u16 = 1;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_PASSTHRU: u32 = 8;

/// An interface at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkState {
    pub(crate) index: u32,
    pub(crate) name: CString,
    /// One of the `ARPHRD_` numbers.
    pub(crate) hardware_type: u16,
    pub(crate) address: MacAddress,
    pub(crate) mtu: usize,
    pub(crate) is_up: bool,
    pub(crate) has_carrier: bool,
    /// The kernel has noticed the carrier, and has started the interface's queues.
    pub(crate) is_running: bool,
    pub(crate) carrier_changes: u32,
    pub(crate) is_promiscuous: bool,
    /// The receive queues that the driver has allocated. Fewer may be in use.
    pub(crate) most_receive_queues: usize,
    pub(crate) frames_received: u64,
    pub(crate) drops: NicDrops,
    /// What `ip link add` calls its type, such as `veth`. It is empty for a NIC.
    pub(crate) kind: String,
    /// The bridge or bond of which it is a port.
    pub(crate) controller: Option<u32>,
    /// The interface that it sits on, or for a veth the other end.
    pub(crate) lower: Option<u32>,
    pub(crate) lower_namespace: NamespaceId,
    /// It is a macvlan that gets all frames of the interface below it.
    is_passthru: bool,
    /// The VLAN ID of a VLAN interface.
    pub(crate) vlan: Option<u16>,
}

impl LinkState {
    /// Reads the payload of an `RTM_NEWLINK` message.
    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let header = LinkHeader::parse(payload).ok()?;
        let has = |flag: libc::c_int| header.flags.bits() & flag as u32 != 0;
        let mut link = Self {
            index: header.index,
            hardware_type: header.link_layer_type.into(),
            is_up: has(libc::IFF_UP),
            has_carrier: has(libc::IFF_LOWER_UP),
            is_running: has(libc::IFF_RUNNING),
            ..Self::default()
        };
        each_attribute(payload.get(size_of::<libc::ifinfomsg>()..)?, |kind, value| {
            link.take(kind, value);
        });
        Some(link)
    }

    fn take(&mut self, attribute: u16, value: &[u8]) {
        let number = number(value);
        match attribute {
            libc::IFLA_IFNAME => self.name = text(value).into(),
            libc::IFLA_ADDRESS => {
                self.address = value.try_into().map(MacAddress::new).unwrap_or_default();
            }
            libc::IFLA_MTU => self.mtu = number as usize,
            libc::IFLA_CARRIER_CHANGES => self.carrier_changes = number,
            libc::IFLA_PROMISCUITY => self.is_promiscuous = number > 0,
            libc::IFLA_NUM_RX_QUEUES => self.most_receive_queues = number as usize,
            libc::IFLA_STATS64 => self.take_statistics(value),
            libc::IFLA_MASTER => self.controller = Some(number),
            libc::IFLA_LINK => self.lower = Some(number),
            libc::IFLA_LINK_NETNSID => self.lower_namespace = Some(number as i32),
            libc::IFLA_LINKINFO => each_attribute(value, |kind, value| self.take_info(kind, value)),
            _ => {}
        }
    }

    /// Reads `rtnl_link_stats64`.
    fn take_statistics(&mut self, value: &[u8]) {
        let count = |at: usize| value.as_chunks().0.get(at).copied().map_or(0, u64::from_ne_bytes);
        let [rx_packets, rx_errors, tx_errors, rx_dropped, tx_dropped, rx_fifo, rx_missed] =
            [0, 4, 5, 6, 7, 14, 15].map(count);
        self.frames_received = rx_packets;
        self.drops = NicDrops {
            // Some drivers include these two in `rx_errors`, and others do not.
            receive_errors: rx_errors.max(rx_fifo.saturating_add(rx_missed)),
            receive_dropped: rx_dropped,
            transmit: tx_errors.saturating_add(tx_dropped),
        };
    }

    /// The kernel sends the kind before the data that depends on it.
    fn take_info(&mut self, attribute: u16, value: &[u8]) {
        match attribute {
            libc::IFLA_INFO_KIND => self.kind = text(value).to_string_lossy().into(),
            libc::IFLA_INFO_DATA if self.is_macvlan() => each_attribute(value, |kind, value| {
                self.is_passthru |=
                    kind == IFLA_MACVLAN_MODE && number(value) == MACVLAN_MODE_PASSTHRU;
            }),
            libc::IFLA_INFO_DATA if self.kind == "vlan" => each_attribute(value, |kind, value| {
                if kind == IFLA_VLAN_ID {
                    self.vlan = value.first_chunk().copied().map(u16::from_ne_bytes);
                }
            }),
            _ => {}
        }
    }

    /// Whether it gets unicast frames for other addresses than its own.
    pub(crate) fn delivers_other_addresses(&self) -> bool {
        !self.is_macvlan() || self.is_passthru
    }

    fn is_macvlan(&self) -> bool {
        matches!(&self.kind[..], "macvlan" | "macvtap")
    }

    pub(crate) fn is_veth(&self) -> bool {
        self.kind == "veth"
    }

    /// Whether it is stacked on interface `index` of its own namespace, as a VLAN or a macvlan is.
    pub(crate) fn sits_on(&self, index: u32) -> bool {
        self.lower == Some(index) && self.lower_namespace.is_none() && !self.is_veth()
    }
}

fn each_attribute(octets: &[u8], mut each: impl FnMut(u16, &[u8])) {
    for attribute in NlasIterator::new(octets).flatten() {
        each(attribute.kind(), attribute.value());
    }
}

fn number(value: &[u8]) -> u32 {
    value.first_chunk().copied().map_or(0, u32::from_ne_bytes)
}

fn text(value: &[u8]) -> &CStr {
    CStr::from_bytes_until_nul(value).unwrap_or_default()
}
