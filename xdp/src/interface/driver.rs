//! What is known of drivers that the kernel does not announce.
//!
//! The facts are from the source of Linux 6.1, 6.12 and 7.3. `docs/links.md` says which were also
//! run.

#![cfg_attr(not(feature = "af-xdp"), allow(dead_code))]

use super::Interface;
use crate::sys::KernelVersion;

/// A driver's behaviour where it matters to a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Driver {
    /// What the interface is, if it gets its frames from other interfaces. They arrive with the
    /// queue number that they had there, and with any VLAN tag moved out of the frame.
    pub(crate) stacked: Option<&'static str>,
    pub(crate) native: NativeMode,
    pub(crate) attach: AttachEffect,
    /// It has zero-copy in Linux 6.1. From 6.3 on, the kernel says so itself.
    pub(crate) has_zero_copy: bool,
    /// In zero-copy mode it sends in batches only on a queue that has a single socket.
    pub(crate) batches_for_one_socket: bool,
    /// In zero-copy mode it loses a frame each time its transmit ring fills.
    pub(crate) drops_when_ring_fills: bool,
    /// In zero-copy mode one NAPI instance always serves both directions of a queue, so busy polling
    /// the receive queue also transmits.
    pub(crate) shares_napi: bool,
    /// In zero-copy mode with `XDP_USE_NEED_WAKEUP`, it keeps using a chunk that the kernel has freed
    /// because the socket's receive ring was full.
    pub(crate) reuses_freed_chunk: bool,
    /// In zero-copy mode it completes frames that it has not sent, unless the device has indirect
    /// descriptors.
    pub(crate) needs_indirect_descriptors: bool,
    /// It gives an XDP program in native mode the VLAN tag that it has stripped.
    reports_vlan_tag: bool,
    /// Its VLAN filter is known to drop tagged frames while no VLAN is registered. Announcing a
    /// filter is not enough: e1000, i40e and the emulated e1000e let every VLAN in.
    pub(crate) has_strict_vlan_filter: bool,
}

/// When native mode is the right choice, on a driver that accepts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NativeMode {
    Preferred,
    /// It works, but generic mode has less delay.
    Slower,
    /// It works, but has this flaw.
    Unreliable(&'static str),
    /// Above this MTU the driver accepts the program, and then drops long frames.
    UpToMtu(usize),
    /// The driver accepts the program only while at most half of its queues are in use.
    WithHalfTheQueues,
}

/// What attaching or detaching a program in native mode does to the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AttachEffect {
    KeepsLink,
    ResetsLink,
    Unknown,
}

const UNKNOWN: Driver = Driver {
    stacked: None,
    native: NativeMode::Preferred,
    attach: AttachEffect::Unknown,
    has_zero_copy: false,
    batches_for_one_socket: false,
    drops_when_ring_fills: false,
    shares_napi: false,
    reuses_freed_chunk: false,
    needs_indirect_descriptors: false,
    reports_vlan_tag: false,
    has_strict_vlan_filter: false,
};

impl Driver {
    /// The driver that `ethtool -i` calls `name`.
    pub(crate) fn named(name: &str) -> Self {
        let stacked = |what| Self { stacked: Some(what), ..UNKNOWN };
        let keeps_link = Self { attach: AttachEffect::KeepsLink, ..UNKNOWN };
        let resets_link = Self { attach: AttachEffect::ResetsLink, ..UNKNOWN };
        let intel = Self { has_zero_copy: true, ..resets_link };
        match name {
            "bonding" => stacked("a bond"),
            "team" => stacked("a team"),
            "bridge" | "openvswitch" => stacked("a bridge"),
            "macvlan" => stacked("a macvlan"),
            // A virtual function can be put below these at any time.
            "hv_netvsc" => stacked("a Hyper-V adapter"),
            "net_failover" => stacked("a failover interface"),

            // Native mode has the same copies as generic mode, and one more queue to cross.
            "veth" => Self { native: NativeMode::Slower, reports_vlan_tag: true, ..keeps_link },
            "tun" => keeps_link,
            // A buffer that was posted before the attach lacks XDP's headroom. The driver drops
            // the frame in it unless frame and headroom fit one page: see `mergeable_xdp_get_buf`.
            "virtio_net" => Self {
                native: NativeMode::UpToMtu(3400),
                // `virtnet_xsk_xmit_batch` budgets one descriptor for a frame that needs two.
                needs_indirect_descriptors: true,
                ..keeps_link
            },
            // See `vmxnet3_rq_cleanup_all`.
            "vmxnet3" => Self {
                native: NativeMode::Unreliable(
                    "vmxnet3 loses a native XDP program when the interface goes down",
                ),
                has_strict_vlan_filter: true,
                ..resets_link
            },

            "ice" => Self {
                has_strict_vlan_filter: true,
                batches_for_one_socket: true,
                shares_napi: true,
                reports_vlan_tag: true,
                ..intel
            },
            "i40e" => Self { batches_for_one_socket: true, shares_napi: true, ..intel },
            // See `IXGBE_XDP_EXIT` in `ixgbe_clean_rx_irq_zc`, and `xsk_rcv_zc`.
            "ixgbe" => Self { has_strict_vlan_filter: true, reuses_freed_chunk: true, ..intel },
            // See `igc_xdp_xmit_zc`.
            "igc" => Self { drops_when_ring_fills: true, ..intel },
            "mlx5_core" => Self {
                has_strict_vlan_filter: true,
                has_zero_copy: true,
                shares_napi: true,
                reports_vlan_tag: true,
                ..resets_link
            },
            "igb" => Self { has_strict_vlan_filter: true, ..resets_link },
            "bnxt_en" => resets_link,
            "ena" | "gve" => Self { native: NativeMode::WithHalfTheQueues, ..resets_link },
            _ => UNKNOWN,
        }
    }

    /// Whether an XDP program in native mode can ask for a VLAN tag that is not in the frame.
    pub(crate) fn gives_xdp_the_tag(&self, kernel: KernelVersion) -> bool {
        self.reports_vlan_tag && kernel >= KernelVersion(6, 8)
    }
}

impl Interface {
    pub(crate) fn driver(&self) -> Driver {
        Driver::named(&self.driver_name().unwrap_or_default())
    }
}
