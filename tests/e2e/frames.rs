//! `tp4x load --test frames` and `tp4x qualify`, beside the kernel's counts.

use serde_json::Value;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::lab::{self, BACKENDS};
use crate::load::sound;
use crate::process::{command, run, serve, shell, tp4x};

/// The frames and the octets that the host's interface has sent and received, without check sequences.
fn kernel_counts(host: &Host) -> [[u64; 2]; 2] {
    let link = run(&mut command(host, "ip", &format!("-s -j link show {}", host.interface())));
    let link: Value = serde_json::from_str(&link.succeeded()).unwrap();
    ["tx", "rx"]
        .map(|way| ["packets", "bytes"].map(|unit| link[0]["stats64"][way][unit].as_u64().unwrap()))
}

#[test]
fn sizes_and_counts_are_the_kernels() {
    let Some(_lock) = lab::heavy() else { return };
    let cases =
        [(64, ""), (65, "--no-checksum"), (1_518, "--no-checksum"), (1_519, ""), (9_018, "")];
    for (&io, (size, flags)) in BACKENDS.iter().flat_map(|io| cases.map(|case| (io, case))) {
        let [near, far] = Testbed::new().mtu(9_000).pair().unwrap();
        let _server = serve(&far, &format!("--io {io} {flags}"));
        for (way, direction) in ["", "--reverse"].into_iter().enumerate() {
            let before = kernel_counts(&near)[way];
            let words = format!(
                "--test frames --frame-size {size} --rate 5k -t 0.4 -O 0 --io {io} {flags}"
            );
            let result = sound(&near, &format!("{} {words} {direction}", far.address()));
            let after = kernel_counts(&near)[way];
            let [frames, octets] = [0, 1].map(|at| after[at] - before[at]);
            let count =
                |pointer: &str| result.pointer(pointer).and_then(Value::as_u64).expect(pointer);
            let counted = ["sent", "received"][way];
            // The other frames open and finish the test, and one has the server's description.
            let others = frames - count("/frames/sent");
            let other_octets = octets - count("/frames/sent") * (size - 4);
            assert!(
                others < 100 && (60 * others..6_000 + 200 * others).contains(&other_octets),
                "{result:#}"
            );
            assert!(count("/frames/sent") > 500, "{result:#}");
            if count("/frames_lost") == 0 {
                assert!(
                    frames.abs_diff(count(&format!("/counters/frames_{counted}"))) <= 5,
                    "{result:#}"
                );
            }
        }
    }
}

#[test]
fn several_workers_send_and_receive_in_both_directions() {
    let Some(_lock) = lab::heavy() else { return };
    for &io in BACKENDS {
        let [near, far] = Testbed::new().queues(2).pair().unwrap();
        let core = tp4x_bench::allowed_cores()[0];
        let flags = format!("--io {io} --cores {core},{core}");
        let _server = serve(&far, &flags);
        let result = sound(&near, &format!("--test frames --bidir -P 3 --rate 600 -t 0.5 {flags}"));
        assert_eq!(result["offered"]["messages"], 600, "{result:#}");
        assert!(result["frames"]["received"] == result["frames"]["sent"], "{result:#}");
        assert!(result["warnings"][0].as_str().unwrap().contains("share core"), "{result:#}");
    }
}

/// The run outlasts the server's lease, and the port drops nearly all that it sends.
#[test]
fn a_reverse_flow_goes_on_through_an_overloaded_port() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("tc")) else { return };
    let bridge = Testbed::new().bridge(2).unwrap();
    let [near, far] = bridge.hosts() else { unreachable!() };
    shell(bridge.namespace(), "tc qdisc add dev port0 root tbf rate 2mbit burst 10k latency 40ms");
    let _server = serve(far, "");
    let words = "--test frames --reverse --frame-size 1518 --rate 5k -O 1.2 -t 0.5";
    let result = sound(near, &format!("{} {words}", far.address()));
    assert!(result["frames"]["sent"].as_u64().unwrap() > 500, "{result:#}");
    assert!(result["loss_percent"].as_f64().unwrap() > 50.0, "{result:#}");
}

#[test]
fn a_shaped_port_is_not_overrated_and_is_named_as_the_limit() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("tc")) else { return };
    let bridge = Testbed::new().bridge(2).unwrap();
    let [near, far] = bridge.hosts() else { unreachable!() };
    shell(bridge.namespace(), "tc qdisc add dev port1 root tbf rate 10mbit burst 10k latency 40ms");
    let _server = serve(far, "");
    let result = run(&mut tp4x(near, "qualify --frame-size 1518 -t 0.3 --json")).succeeded();
    let result: Value = serde_json::from_str(&result).unwrap();
    let size = &result["sizes"][0];
    let share = size["frames_per_second"].as_f64().unwrap() * 8.0 * 1_514.0 / 10e6;
    assert!(share > 0.0 && share < 1.05, "{result:#}");
    assert!(size["limit"] == "path" || size["limit"] == "link", "{result:#}");
    assert!(result["host"]["driver"] == "veth" && size["line_rate_percent"].is_f64(), "{result:#}");
}
