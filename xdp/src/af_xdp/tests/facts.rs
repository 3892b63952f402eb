//! Interfaces with real drivers, as the drivers' source says that the kernel describes them.

use crate::af_xdp::choice::Facts;
use crate::af_xdp::support::Features;
use crate::interface::Driver;
use crate::interface::vlan::Tags;
use crate::sys::KernelVersion;

/// `eth1` with this driver under Linux 6.12, at MTU 1500 and with VLAN offload off.
pub(crate) fn facts(driver: &str) -> Facts {
    let (native, multi_buffer, zero_copy_segments) = match driver {
        "ice" | "i40e" => (true, true, 8),
        "mlx5_core" => (true, true, 1),
        "ixgbe" | "igc" => (true, false, 1),
        "veth" | "virtio_net" | "bonding" => (true, true, 0),
        "e1000e" | "e1000" | "macvlan" => (false, false, 0),
        _ => (true, false, 0),
    };
    Facts {
        name: "eth1".into(),
        mtu: 1500,
        driver: Driver::named(driver),
        features: Some(Features { native, multi_buffer, zero_copy_segments }),
        kernel: KernelVersion(6, 12),
        tags: Tags::Visible,
        guard: None,
        rings: [2048, 256],
        lacks_indirect_descriptors: false,
    }
}

/// The same under Linux 6.1, which announces no features.
pub(crate) fn old_kernel(driver: &str) -> Facts {
    Facts { features: None, kernel: KernelVersion(6, 1), ..facts(driver) }
}

/// The same under a `kernel` of 6.18 or later, in which igb and virtio_net have zero-copy too.
pub(crate) fn get_zero_copy_facts(driver: &str, kernel: KernelVersion) -> Facts {
    let features = Features { native: true, multi_buffer: false, zero_copy_segments: 1 };
    Facts { features: Some(features), kernel, ..facts(driver) }
}
