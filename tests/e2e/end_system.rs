//! Hosts that have NSAPs, and the flags for other stacks.

use tp4x_xdp::testbed::Testbed;

use crate::lab::{self, BACKENDS};
use crate::load::sound;
use crate::pattern::MIB;
use crate::process::{run, serve, tp4x};
use crate::transfer::{Transfer, connect, listen};
use crate::wires::cores;

const NEAR: &str = "--nsap 49.0001.01";
const FAR: &str = "--nsap 49.0001.02";

#[test]
fn a_peer_is_reached_by_its_nsap_with_or_without_a_route() {
    let Some(_lock) = lab::light() else { return };
    for (io, has_route) in BACKENDS.iter().flat_map(|io| [(io, true), (io, false)]) {
        let [near, far] = lab::pair();
        let listener = listen(&far, &format!("--io {io} {FAR}"));
        let route = has_route.then(|| format!("--route 49.0001.02={}", far.address()));
        let words = format!("nsap:49.0001.02 test --io {io} {NEAR} {}", route.unwrap_or_default());
        Transfer::between(connect(&near, &words), listener).complete(8 * MIB);
    }
}

#[test]
fn several_workers_learn_addresses_and_answer_each_echo_request_once() {
    let Some(_lock) = lab::heavy() else { return };
    for io in BACKENDS {
        let [near, far] = Testbed::new().queues(2).pair().unwrap();
        let workers = format!("--io {io} --cores {}", cores(3));
        let _server = serve(&far, &format!("{workers} {FAR}"));
        let result =
            sound(&near, &format!("nsap:49.0001.02 --test rr -P 6 -t 0.2 {workers} {NEAR}"));
        assert_eq!(result["settings"]["connections"], 6);
        let ping = |words| {
            run(&mut tp4x(&near, &format!("ping {NEAR} --io {io} --interval 10ms {words}")))
        };
        let lines = ping("49.0001.02 -l 20k -c 4 --wait 60").succeeded();
        assert!(
            lines.starts_with("reply 1 from 49.0001.02")
                && lines.ends_with("requests: 4, replies: 4\n"),
            "{lines}"
        );

        let lines = ping("49.0001.02 -c 3 --wait 60 --impair dup=100%").succeeded();
        assert!(lines.contains(", a duplicate\n") && lines.ends_with("replies: 3\n"), "{lines}");

        // The server is no router.
        let through_it = format!("--route 49.09={} --io {io}", far.address());
        let reported =
            run(&mut tp4x(&near, &format!("ping 49.09 -c 1 --wait 60 {NEAR} {through_it}")));
        assert!(
            reported.stdout.starts_with("discarded by 49.0001.02: destination unreachable"),
            "{reported:#?}"
        );
        reported.failed(&["no reply from 49.09"]);
        let call = run(&mut tp4x(&near, &format!("cat nsap:49.09 echo {NEAR} {through_it}")));
        call.failed(&["cannot deliver to the peer: destination unreachable"]);
    }
}

#[test]
fn the_nist_profile_is_suggested_to_a_call_that_gets_no_answer_and_suits_tp4x_too() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let words = format!("cat {} test --mpl 50ms --retry-time 200ms", far.address());
    run(&mut tp4x(&near, &words)).failed(&["no answer", "--profile nist"]);
    Transfer::start([&near, &far], ["--profile nist --linger 10ms --calling-tsap 0x0100", ""])
        .complete(MIB);
}
