//! Data arrives identical over every backend and kind of wire.

use tp4x_xdp::testbed::Testbed;

use crate::lab::{self, BACKENDS};
use crate::pattern::MIB;
use crate::process::{run, serve, tp4x};
use crate::relay::Relay;
use crate::transfer::{Flow, Transfer, connect, listen};

fn each_pair_of_backends(test: impl Fn([&str; 2])) {
    for calling in BACKENDS {
        for listening in BACKENDS {
            println!("{calling} to {listening}");
            test([&format!("--io {calling}"), &format!("--io {listening}")]);
        }
    }
}

#[test]
fn a_gibibyte_arrives_identical_on_each_backend_and_across_them() {
    let Some(_lock) = lab::heavy() else { return };
    each_pair_of_backends(|flags| {
        let transfer = Transfer::start(lab::pair().each_ref(), flags);
        let backend = if flags[1].ends_with("xdp") { "AF_XDP" } else { "AF_PACKET" };
        assert!(transfer.listener.said[0].contains(backend));
        transfer.complete(1024 * MIB);
    });
}

#[test]
fn data_survives_a_relay_that_drops_repeats_reorders_and_corrupts() {
    let Some(_lock) = lab::heavy() else { return };
    let faults = "loss=2%,dup=2%,reorder=2%,corrupt=2%,seed=1".parse().unwrap();
    each_pair_of_backends(|flags| {
        let [near, near_port] = lab::pair();
        let [far_port, far] = lab::pair();
        let relay = Relay::start([&near_port, &far_port], &faults);
        Transfer::start([&near, &far], flags).complete(32 * MIB);
        // Headers add 2%, and replacing what was lost or corrupted at least 4% more.
        let sent = relay.finish();
        assert!(sent > 32 * MIB * 105 / 100, "{sent} octets leave no room for retransmissions");
    });
}

/// A value for `--cores` with this many workers, on whichever cores there are.
pub(crate) fn cores(workers: usize) -> String {
    let allowed = tp4x_bench::allowed_cores();
    let cores: Vec<_> = allowed.iter().cycle().take(workers).map(usize::to_string).collect();
    cores.join(",")
}

#[test]
fn two_and_four_workers_deliver_on_one_queue_and_on_several() {
    let Some(_lock) = lab::heavy() else { return };
    let native = cfg!(feature = "af-xdp").then_some("xdp --xdp-mode native");
    for io in BACKENDS.iter().copied().chain(native) {
        for (workers, queues) in [(2, 1), (4, 1), (2, 4), (4, 4)] {
            println!("{io}: {workers} workers, {queues} queues");
            let [near, far] = Testbed::new().queues(queues).pair().unwrap();
            let flags = format!("--io {io} --cores {}", cores(workers));
            let _server = serve(&far, &flags);
            let words =
                format!("{} --test rr -P 16 --depth 4 -l 5000 -t 0.3 {flags}", far.address());
            crate::load::sound(&near, &words);

            let initiator = connect(&near, &format!("{} echo --echo {flags}", far.address()));
            Flow::new(&initiator, &initiator).end_with(4 * MIB);
            initiator.finish().succeeded();
        }
    }
}

#[test]
fn jumbo_frames_are_used_where_the_mtu_allows() {
    let Some(_lock) = lab::heavy() else { return };
    each_pair_of_backends(|flags| {
        let bridge = Testbed::new().mtu(9000).bridge(2).unwrap();
        let [near, far] = bridge.hosts() else { unreachable!() };
        Transfer::start([near, far], flags).complete(64 * MIB);
        let table = bridge.namespace().run(|| std::fs::read_to_string("/proc/thread-self/net/dev"));
        let table = table.unwrap();
        let port = table.lines().find_map(|line| line.trim().strip_prefix("port0:")).unwrap();
        let counts: Vec<usize> =
            port.split_whitespace().map(|count| count.parse().unwrap()).collect();
        assert!(counts[0] / counts[1] > 3_000, "{} octets came in {} frames", counts[0], counts[1]);
    });
}

#[test]
fn a_vlan_carries_its_own_and_no_others() {
    let Some(_lock) = lab::light() else { return };
    for io in BACKENDS {
        let [near, far] = lab::pair();
        let listener = listen(&far, &format!("--io {io} --vlan 7"));
        for stranger in ["", "--vlan 8"] {
            let hasty = "--mpl 50ms --retry-time 200ms";
            let words = format!("cat {} test --io {io} {hasty} {stranger}", far.address());
            run(&mut tp4x(&near, &words)).failed(&["no answer"]);
        }
        let initiator = connect(&near, &format!("{} test --io {io} --vlan 7", far.address()));
        Transfer::between(initiator, listener).complete(8 * MIB);
    }
}

#[test]
fn ends_with_different_options_agree() {
    let Some(_lock) = lab::light() else { return };
    for options in [
        "--no-checksum",
        "--no-packing",
        "--tpdu-size 128",
        "--congestion nist",
        "-w 1",
        "--no-tpdu-size",
    ] {
        println!("{options}");
        Transfer::start(lab::pair().each_ref(), [options, ""]).complete(MIB / 8);
        Transfer::start(lab::pair().each_ref(), ["", options]).complete(MIB / 8);
    }
    let flags = ["--normal-format --keeps-order", "--keeps-order"];
    Transfer::start(lab::pair().each_ref(), flags).complete(MIB);
}
