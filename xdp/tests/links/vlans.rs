//! A link gets its own VLAN and no other, wherever the kernel keeps the tag.

use std::os::fd::{AsFd, AsRawFd};
use tp4x_engine::{Config, Counter};
use tp4x_xdp::doctor;
use tp4x_xdp::testbed::{Bridge, Host, Namespace, Testbed};
use tp4x_xdp::{Builder, Error, Io, XdpMode};

use crate::wire::*;

const OFFLOAD_ON: &str = "rxvlan on txvlan on tx-vlan-stag-hw-insert on";
const PRIORITY_6: u16 = 0xc000;

fn on_vlan(vlan: Option<u16>, builder: Builder) -> Builder {
    let mut config = Config::default();
    config.network.vlan = vlan;
    builder.config(config).cores([0, 0])
}

/// Two hosts behind a bridge as containers are, with VLAN offload on as it is by default.
fn containers(mtu: usize) -> Bridge {
    let bridge = Testbed::new().mtu(mtu).bridge(2).unwrap();
    for (number, host) in bridge.hosts().iter().enumerate() {
        shell(bridge.namespace(), &format!("ethtool -K port{number} {OFFLOAD_ON}"));
        shell(host, &format!("ethtool -K tp4x0 {OFFLOAD_ON}"));
    }
    bridge
}

/// Checks that `builder` on `far` takes the frames of its VLAN, as they were sent, and no others.
#[track_caller]
fn takes_only_its_vlan(builder: &Builder, near: &Host, far: &Host, len: usize) {
    let frame = data(far.address(), 1, 0, len);
    let untagged = [frame.clone(), tagged(&frame, 0), tagged(&frame, PRIORITY_6)];
    let seven = [tagged(&frame, 7), tagged(&frame, PRIORITY_6 | 7), tagged(&frame, 0x2007)];
    let mut service_tag = tagged(&frame[..60], 7);
    service_tag[12..14].copy_from_slice(&[0x88, 0xa8]);
    let strange = [tagged(&frame, 8), service_tag, tagged(&tagged(&frame[..60], 8), 7)];
    let mut sender = PACKET.link(near);
    for (vlan, ours, others) in [(None, &untagged, &seven), (Some(7), &seven, &untagged)] {
        let (mut links, _) = far.run(|| on_vlan(vlan, builder.clone()).open()).unwrap();
        send(&mut sender, others.iter().chain(&strange));
        carry(&mut sender, &mut links[1], ours);
        assert!(links.iter_mut().all(|link| poll(link).is_empty()));
    }
}

#[test]
fn a_priority_tag_counts_as_no_tag() {
    on_each_backend(&Testbed::new(), |backend, near, far| {
        takes_only_its_vlan(&backend.builder(far), near, far, 1514);
    });
}

#[test]
fn tags_that_a_bridge_keeps_beside_the_frame_are_seen() {
    if !can_configure() {
        return;
    }
    for mtu in [1500, 9000] {
        let bridge = containers(mtu);
        let [near, far] = bridge.hosts() else { unreachable!() };
        for io in [Io::Auto, Io::Packet] {
            takes_only_its_vlan(&Builder::new(far.interface()).io(io), near, far, mtu + 14);
        }
    }
}

#[test]
fn generic_mode_behind_a_bridge_is_refused_until_its_remedy_has_been_run() {
    if !cfg!(feature = "af-xdp") || !can_configure() {
        return;
    }
    let bridge = containers(1500);
    let [near, far] = bridge.hosts() else { unreachable!() };
    let generic = Builder::new(far.interface()).io(Io::Xdp).xdp_mode(XdpMode::Generic);
    let Err(Error::XdpUnavailable(said)) = far.run(|| generic.open()) else { panic!("it opened") };
    let remedy = said.split('`').nth(1).unwrap();
    shell(bridge.namespace(), &remedy.replace("IF", "port1"));
    shell(far, &remedy.replace("IF", "tp4x0"));
    takes_only_its_vlan(&generic, near, far, 1514);
    let findings = far.run(|| doctor::examine(far.interface())).unwrap();
    assert!(findings.iter().any(|finding| finding.found.contains("provided that")));
}

#[test]
fn a_veth_with_offload_keeps_generic_mode_while_nothing_is_stacked_on_its_peer() {
    if !cfg!(feature = "af-xdp") || !can_configure() {
        return;
    }
    let [near, far] = Testbed::new().pair().unwrap();
    [&near, &far]
        .into_iter()
        .for_each(|host| shell(host, &format!("ethtool -K tp4x0 {OFFLOAD_ON}")));
    let builder = Builder::new(far.interface());
    let mode = || far.run(|| builder.open()).unwrap().1.xdp_mode;
    assert_eq!(mode(), Some(XdpMode::Generic));
    takes_only_its_vlan(&builder, &near, &far, 1514);
    shell(&near, "ip link add upper link tp4x0 type macvlan");
    assert_ne!(mode(), Some(XdpMode::Generic));
}

/// Opens a default link on a veth pair whose other end has `offload`, and then runs the shell
/// commands of `change` at that end. They must forward frames from `inner` to `tp4x0`. A frame of
/// VLAN 7 that is sent at once must not reach the link.
#[track_caller]
fn assert_isolated_after_change(offload: &str, change: impl FnOnce(&Host)) {
    let [near, far] = Testbed::new().pair().unwrap();
    shell(&near, "ip link add outer up type veth peer name inner; ip link set inner up");
    shell(&near, &format!("ethtool -K tp4x0 {offload}"));
    let (mut links, report) = far.run(|| Builder::new(far.interface()).open()).unwrap();
    assert_eq!(report.xdp_mode, Some(XdpMode::Generic), "{report}");
    let frame = data(far.address(), 1, 0, 60);
    carry(&mut PACKET.link(&near), &mut links[0], std::slice::from_ref(&frame));
    assert_eq!(counters(&mut links[0])[Counter::FramesReceivedByFallback], 0);

    let (mut senders, _) = near.run(|| Builder::new("outer").io(Io::Packet).open()).unwrap();
    change(&near);
    send(&mut senders[0], [tagged(&data(far.address(), 1, 7, 60), 7)]);
    carry(&mut senders[0], &mut links[0], &[frame]);
    assert_eq!(counters(&mut links[0])[Counter::FramesReceivedByFallback], 1);
}

/// Shell commands that put `ports` into a new bridge, and wait until it forwards.
fn format_bridge_commands(ports: [&str; 2]) -> String {
    let [first, second] = ports;
    format!(
        "ip link add br0 up type bridge mcast_snooping 0
         for port in {first} {second}; do
             ip link set $port master br0 up
             timeout 60 sh -c \"until ip -d link show $port | grep -q forwarding; do sleep 0.01; done\"
         done"
    )
}

#[test]
fn link_rejects_other_vlans_after_its_peer_joins_a_bridge() {
    if cfg!(feature = "af-xdp") && can_configure() {
        let commands = format_bridge_commands(["inner", "tp4x0"]);
        assert_isolated_after_change("txvlan on", |peer| shell(peer, &commands));
    }
}

#[test]
fn link_rejects_other_vlans_after_its_peer_enables_offload() {
    if cfg!(feature = "af-xdp") && can_configure() {
        let commands = format_bridge_commands(["inner", "tp4x0"]) + "; ethtool -K tp4x0 txvlan on";
        assert_isolated_after_change("txvlan off", |peer| shell(peer, &commands));
    }
}

#[test]
fn link_rejects_other_vlans_from_an_upper_interface_in_a_third_namespace() {
    if !cfg!(feature = "af-xdp") || !can_configure() {
        return;
    }
    let third = Namespace::new().unwrap();
    let path = format!("/proc/{}/fd/{}", std::process::id(), third.as_fd().as_raw_fd());
    assert_isolated_after_change("txvlan on", |peer| {
        shell(peer, &format!("ip link add upper link tp4x0 netns {path} type macvlan"));
        shell(peer, &format!("ip link set inner netns {path}"));
        shell(&third, &format_bridge_commands(["inner", "upper"]));
        shell(
            peer,
            "timeout 60 sh -c 'until ip link show outer | grep -q \"state UP\"; do sleep 0.01; done'",
        );
    });
}

#[test]
fn link_rejects_other_vlans_after_tc_connects_its_peer_to_another_interface() {
    if !cfg!(feature = "af-xdp") || !can_configure() {
        return;
    }
    assert_isolated_after_change("txvlan on", |peer| {
        for (from, to) in [("inner", "tp4x0"), ("tp4x0", "inner")] {
            let action = format!("action mirred egress redirect dev {to}");
            shell(peer, &format!("tc qdisc add dev {from} ingress"));
            shell(peer, &format!("tc filter add dev {from} ingress u32 match u32 0 0 {action}"));
        }
    });
}
