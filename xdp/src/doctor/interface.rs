//! The checks of an interface that hold for any backend.

use std::path::Path;

use super::{Finding, Verdict};
use crate::error::Error;
use crate::interface::Interface;
use crate::interface::vlan::{Cause, Tags};
use crate::quoted::Quoted;
use crate::sys::KernelVersion;

/// Above this many queues, the buffers and the polling that AF_XDP gives each are worth saving.
const MANY_QUEUES: usize = 16;

pub(super) fn link(interface: &Interface) -> Finding {
    let failure = |found: &str| Finding::new("link", Verdict::Failure, found);
    match interface.require_running() {
        Ok(_) => Finding::new("link", Verdict::Ok, format!("up, as {}", interface.address)),
        Err(Error::LinkDown(name)) => {
            failure("down").with_remedy(format!("ip link set dev {} up", Quoted(&name)))
        }
        Err(other) => failure(&other.to_string()),
    }
}

pub(super) fn driver(interface: &Interface) -> Finding {
    let name = interface.driver_name().unwrap_or_else(|| "not named".into());
    Finding::new("driver", Verdict::Ok, name)
}

pub(super) fn queues(interface: &Interface) -> Finding {
    let finding = |verdict, found: String| Finding::new("queues", verdict, found);
    let Some(queues) = interface.channels() else {
        return match interface.found.most_receive_queues {
            0 | 1 => finding(Verdict::Ok, "1 to receive, 1 to transmit".into()),
            most => {
                finding(Verdict::Ok, format!("up to {most} to receive: the driver does not say"))
            }
        };
    };
    let found = format!("{} to receive, {} to transmit", queues.receive, queues.transmit);
    if queues.receive <= MANY_QUEUES {
        return finding(Verdict::Ok, found);
    }
    let fewer = if interface.has_combined_channels() { "combined 4" } else { "rx 4 tx 4" };
    finding(Verdict::Warning, found + ": AF_XDP must give each buffers and poll it")
        .with_remedy(format!("ethtool -L {} {fewer}", Quoted(&interface.name)))
}

/// `cost_of_jumbo_frames` is what AF_XDP would lose at MTU 9000.
pub(super) fn mtu(interface: &Interface, cost_of_jumbo_frames: Option<&str>) -> Finding {
    let mtu = interface.mtu;
    let found = match (mtu, cost_of_jumbo_frames) {
        (..1500, _) => {
            return Finding::new(
                "MTU",
                Verdict::Warning,
                format!("{mtu}, less than Ethernet's 1500"),
            )
            .with_remedy(format!("ip link set dev {} mtu 1500", Quoted(&interface.name)));
        }
        (1500..9000, None) => format!("{mtu}; 9000 is faster, if the whole LAN takes it"),
        (1500..9000, Some(cost)) => format!("{mtu}; 9000 would lose {cost}"),
        _ => mtu.to_string(),
    };
    Finding::new("MTU", Verdict::Ok, found)
}

pub(super) fn vlan_offload(interface: &Interface, uses_vlan: bool) -> Finding {
    let finding = |verdict, found: &str| Finding::new("VLAN offload", verdict, found);
    let driver = interface.driver();
    if driver.stacked.is_some() {
        return finding(Verdict::Ok, "tags are kept beside the frames, where AF_PACKET sees them");
    }
    let (cause, found) = match interface.inspect_tags(uses_vlan).0 {
        Tags::Visible => return finding(Verdict::Ok, "tags stay in the frames"),
        Tags::AssumedVisible => {
            let found = "tags stay in the frames, provided that VLAN offload is off at the veth's other end as it is here";
            return finding(Verdict::Ok, found);
        }
        _ if driver.gives_xdp_the_tag(KernelVersion::running()) => {
            return finding(
                Verdict::Ok,
                "tags are kept beside the frames, where only generic XDP misses them",
            );
        }
        Tags::Hidden(Cause::VethPeer) => {
            return finding(Verdict::Warning, &Cause::VethPeer.error(&interface.name).to_string());
        }
        Tags::Hidden(cause) => (cause, "tags are hidden from XDP, so only AF_PACKET works"),
        Tags::FilteredOut(cause) => {
            (cause, "tags are hidden from XDP, so only AF_PACKET works once a VLAN is in use")
        }
    };
    Finding { remedy: cause.remedy(&interface.name), ..finding(Verdict::Warning, found) }
}

pub(super) fn vlan_filter(interface: &Interface) -> Finding {
    let finding = |found: &str| Finding::new("VLAN filter", Verdict::Ok, found);
    if !interface.filters_vlans() {
        return finding("none");
    }
    let found = "on: an engine on a VLAN makes the interface promiscuous while it runs";
    // It is the module 8021q that adds VLAN 0 to every filter.
    if Path::new("/proc/net/vlan").exists() {
        finding(found)
    } else {
        finding(&format!("{found}, and frames with a priority tag may need the module 8021q"))
            .with_remedy("modprobe 8021q")
    }
}
