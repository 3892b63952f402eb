//! Interfaces other than a plain veth: their names, their queues, and those stacked on others.

use tp4x_engine::link::Link;
use tp4x_engine::{Config, Counter, MacAddress};
use tp4x_xdp::doctor;
use tp4x_xdp::testbed::{Namespace, Testbed};
use tp4x_xdp::{Builder, Error, InterfaceLink, Io, XdpMode};

use crate::tap::{TAP, TapQueue};
use crate::wire::*;

fn can_use_xdp() -> bool {
    cfg!(feature = "af-xdp") && can_configure()
}

/// Checks that `link` gets a frame from each of the queues.
#[track_caller]
fn hears_every_queue(link: &mut InterfaceLink, queues: &[TapQueue]) {
    for (queue, number) in queues.iter().zip(0..) {
        let frame = data(link.address(), 1, number, 60);
        queue.receive(&frame);
        assert_eq!(eventually(|| poll(link).pop()), frame);
    }
}

#[test]
fn an_interface_goes_by_every_name_that_ip_link_takes_or_prints() {
    if !can_configure() {
        return;
    }
    let long = "enp0s31f6-".repeat(12);
    on_each_backend(&Testbed::new(), |backend, near, far| {
        shell(far, "ip link add other index 77 type veth peer name if78");
        shell(far, &format!("ip link property add dev tp4x0 altname {long} altname a:b"));
        let mut sender = PACKET.link(near);
        for name in [&long, "a:b", "tp4x0@if2", "if2"] {
            let builder = Builder::new(name).io(backend.0).xdp_mode(backend.1);
            let (mut links, report) = far.run(|| builder.open()).unwrap();
            assert_eq!(report.interface, "tp4x0");
            carry(&mut sender, &mut links[0], &[data(far.address(), 1, 0, 60)]);
        }
        for (name, found) in [("if77", "other"), ("if78", "if78")] {
            let error = far.run(|| Builder::new(name).open()).unwrap_err();
            assert!(matches!(&error, Error::LinkDown(name) if name == found), "{error}");
        }
        for name in ["if0", "if-1", "if99", "if4294967298", "lo@if2", "@", &long.repeat(2)] {
            let outcome = far.run(|| Builder::new(name).open());
            assert!(matches!(outcome, Err(Error::UnknownInterface(_))), "{name}");
        }
    });
}

#[test]
fn a_macvlan_hears_every_queue_of_the_interface_below_it() {
    if !can_configure() {
        return;
    }
    let namespace = Namespace::new().unwrap();
    let queues: Vec<_> = (0..4).map(|_| TapQueue::add(&namespace)).collect();
    shell(&namespace, &format!("ip link set {TAP} up"));
    shell(&namespace, &format!("ip link add upper link {TAP} up numrxqueues 4 type macvlan"));
    let (mut links, report) = namespace.run(|| Builder::new("upper").open()).unwrap();
    assert_eq!(report.io, Io::Packet);
    hears_every_queue(&mut links[0], &queues);
    drop(links);
    if cfg!(feature = "af-xdp") {
        assert!(report.to_string().contains("because upper is a macvlan"), "{report}");
        let error = namespace.run(|| Builder::new("upper").io(Io::Xdp).open()).unwrap_err();
        assert!(error.to_string().contains("only AF_PACKET"), "{error}");
    }
}

#[test]
fn a_macvlan_refuses_every_address_but_its_own_unless_it_gets_all_frames() {
    if !can_configure() {
        return;
    }
    let [near, far] = Testbed::new().pair().unwrap();
    let other = MacAddress::new([2, 5, 5, 5, 5, 5]);
    let open = |builder: Builder| far.run(|| builder.open()).map(|(links, _)| links);
    let upper = || Builder::new("upper");
    shell(&far, "ip link add upper link tp4x0 up type macvlan mode bridge");
    let first = open(upper()).unwrap();
    let refused = [upper().address(other), upper().spare_address(true)];
    for error in refused.map(|builder| open(builder).unwrap_err()) {
        assert!(error.to_string().starts_with("upper is a macvlan"), "{error}");
    }
    drop(first);
    let each = upper().cores([0, 0]).address_per_worker(true);
    assert!(matches!(open(each), Err(Error::Undeliverable(_))));

    shell(&far, "ip link delete upper; ip link add upper link tp4x0 up type macvlan mode passthru");
    let mut links = open(upper().address(other)).unwrap();
    carry(&mut PACKET.link(&near), &mut links[0], &[data(other, 1, 0, 60)]);
}

#[test]
fn queues_that_the_driver_does_not_tell_are_found() {
    if !can_use_xdp() {
        return;
    }
    let namespace = Namespace::new().unwrap();
    shell(&namespace, "ip link add tunnel up numrxqueues 5 type vxlan id 1 dstport 4789");
    let (_links, report) = namespace.run(|| Builder::new("tunnel").io(Io::Xdp).open()).unwrap();
    assert_eq!(report.queues, 5);
}

#[test]
fn frames_on_a_queue_without_a_socket_arrive_through_af_packet() {
    if !can_use_xdp() {
        return;
    }
    for mode in [XdpMode::Generic, XdpMode::Native] {
        let namespace = Namespace::new().unwrap();
        let queues = [TapQueue::add(&namespace), TapQueue::add(&namespace)];
        shell(&namespace, &format!("ip link set {TAP} up"));
        let builder = Builder::new(TAP).io(Io::Xdp).xdp_mode(mode);
        let (mut links, _) = namespace.run(|| builder.open()).unwrap();
        let link = &mut links[0];
        hears_every_queue(link, &queues);

        let later = TapQueue::add(&namespace);
        later.receive(&ethernet(link.address(), 0x88b6, &[0; 46]));
        hears_every_queue(link, &[later]);
        assert_eq!(counters(link)[Counter::FramesReceivedByFallback], 1);
    }
}

#[test]
fn sleeping_engine_receives_from_a_queue_without_a_socket() {
    if !can_use_xdp() {
        return;
    }
    let namespace = Namespace::new().unwrap();
    let _first = TapQueue::add(&namespace);
    shell(&namespace, &format!("ip link set {TAP} up"));
    let (endpoint, _) = namespace.run(|| Builder::new(TAP).io(Io::Xdp).endpoint()).unwrap();
    let later = TapQueue::add(&namespace);
    // The first count could be published by the engine's first loop iteration, but not the second.
    for expected in 1..=2 {
        later.receive(&data(endpoint.address(), 1, 0, 60));
        eventually(|| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            (endpoint.control().counters()[Counter::FramesReceivedByFallback] == expected)
                .then_some(())
        });
    }
    assert_eq!(endpoint.control().counters()[Counter::FramesReceived], 2);
}

#[test]
fn the_doctor_names_the_process_that_holds_a_program() {
    if !can_use_xdp() {
        return;
    }
    let [near, _far] = Testbed::new().pair().unwrap();
    let _link = Backend(Io::Xdp, XdpMode::Generic).link(&near);
    let findings = near.run(|| doctor::examine(near.interface())).unwrap();
    let finding = |subject| findings.iter().find(|finding| finding.subject == subject).unwrap();
    // A child that another test is starting has a copy of the link for a moment, but a later id.
    let program = finding("XDP program");
    assert!(program.found.contains(&format!("by process {} ", std::process::id())), "{program:?}");
    assert_eq!(program.remedy, None, "`ip` cannot detach it");
    assert!(finding("default link").found.starts_with("AF_PACKET, because an XDP program"));
}

#[test]
fn the_most_addresses_fit_the_socket_memory_of_old_kernels() {
    if !can_configure() {
        return;
    }
    let [near, far] = Testbed::new().pair().unwrap();
    // Before Linux 6.8 the setting is not in the namespace, and has this value by default.
    shell(&far, "f=/proc/sys/net/core/optmem_max; [ ! -e $f ] || echo 20480 > $f");
    let mut config = Config::default();
    // Two groups that differ only in their first two octets must both be taken.
    let group = |n: u8| MacAddress::new([3, n % 2, 0xff, 0, 0, n / 2]);
    config.network.groups = (0..64).map(group).collect();
    let options = |builder: Builder| builder.config(config).cores([0; 64]).address_per_worker(true);
    let mut links = PACKET.open(&far, options);
    let mut sender = PACKET.link(&near);
    send(&mut sender, [data(group(64), 1, 0, 60)]);
    carry(&mut sender, &mut links[0], &[0, 1, 62, 63].map(|n| data(group(n), 1, 0, 60)));
    let last = data(links[63].address(), 1, 0, 60);
    carry(&mut sender, &mut links[63], &[last]);
}
