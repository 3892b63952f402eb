//! The command on interfaces as hosts and containers have them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustix::process::Signal;
use tp4x_xdp::testbed::Testbed;

use crate::lab::{self, TestLock};
use crate::process::{Process, TP4X, command, run, serve, shell, tp4x};

const SHORT_LOAD: &str = "load --test rr -t 0.2 --warm-up 0";

fn lock_if_configurable() -> Option<TestLock> {
    lab::light().filter(|_| lab::has("ip") && lab::has("ethtool"))
}

#[test]
fn behind_a_bridge_a_vlan_works_and_an_untagged_server_hears_nothing_of_it() {
    let Some(_lock) = lock_if_configurable() else { return };
    let bridge = Testbed::new().bridge(2).unwrap();
    for (number, host) in bridge.hosts().iter().enumerate() {
        shell(bridge.namespace(), &format!("ethtool -K port{number} rxvlan on txvlan on"));
        shell(host, "ethtool -K tp4x0 rxvlan on txvlan on");
    }
    let [near, far] = bridge.hosts() else { unreachable!() };
    let load = format!("{SHORT_LOAD} {} --vlan 7", far.address());
    let server = serve(far, "--vlan 7");
    run(&mut tp4x(near, &load)).succeeded();
    server.stop(Signal::INT).succeeded();

    let server = serve(far, "");
    let outcome = run(&mut tp4x(near, &format!("{load} --mpl 50ms --retry-time 200ms")));
    outcome.failed(&["no answer", "heard nothing"]);
    assert!(!server.stop(Signal::INT).succeeded().contains("frames_received"));
}

#[test]
fn a_second_load_on_a_macvlan_is_refused_with_the_cause() {
    let Some(_lock) = lock_if_configurable() else { return };
    let [near, far] = lab::pair();
    shell(&near, "ip link add eth0 link tp4x0 up type macvlan mode bridge");
    let _server = serve(&far, "");
    let load = |words| command(&near, TP4X, &format!("{words} -i eth0 {}", far.address()));
    run(&mut load(SHORT_LOAD)).succeeded();
    let mut first = Process::start(&mut load("load --test rr --rate 100 -t 60"));
    first.await_line(|line| line.starts_with("AF_PACKET"));
    run(&mut load(SHORT_LOAD)).failed(&["eth0 is a macvlan", "only for its own address"]);
}

#[test]
fn a_command_waits_for_a_carrier_that_may_yet_come_and_can_be_interrupted() {
    let Some(_lock) = lock_if_configurable() else { return };
    let [near, far] = lab::pair();
    shell(&near, "ip link add eth0 link tp4x0 up type macvlan");
    far.set_up(false).unwrap();
    let has_carrier =
        || run(&mut command(&near, "ip", "link show eth0")).succeeded().contains("LOWER_UP");
    lab::wait_until("the carrier is gone", || !has_carrier());
    let waiting_server = || {
        let mut server = Process::start(&mut command(&near, TP4X, "serve -i eth0"));
        server.await_line(|line| line.contains("for a carrier on eth0"));
        server
    };
    assert_eq!(waiting_server().stop(Signal::INT).code, None);

    let server = waiting_server();
    far.set_up(true).unwrap();
    let _server = server.serving();
    run(&mut tp4x(&far, SHORT_LOAD)).succeeded();
}

#[test]
fn a_name_need_not_be_utf_8() {
    let Some(_lock) = lock_if_configurable() else { return };
    let [near, far] = lab::pair();
    shell(&far, r#"ip link set tp4x0 down; ip link set tp4x0 name "$(printf 'caf\351')" up"#);
    let mut server = command(&far, TP4X, "serve -i");
    let server = Process::start(server.arg(OsStr::from_bytes(b"caf\xe9"))).serving();
    assert_eq!(server.said[0].starts_with("ready: AF_XDP"), cfg!(feature = "af-xdp"));
    run(&mut tp4x(&near, SHORT_LOAD)).succeeded();
}

#[test]
fn second_server_is_refused_across_users_and_mount_namespaces() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    let _server = serve(&host, "");
    let nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +net_raw --ambient-caps +net_raw";
    for prefix in ["", nobody] {
        // The descriptor reaches the program although the user may not enter its directory.
        let script = format!(
            "exec 3<{TP4X}; mount -t tmpfs none /run
             TMPDIR=/run exec {prefix} /proc/self/fd/3 serve -i tp4x0 --io packet"
        );
        run(command(&host, "unshare", "--mount sh -ec").arg(script))
            .failed(&["another tp4x process is using the address", &host.address().to_string()]);
    }
}
