//! `--protocol delta-t` on real links.

use tp4x_engine::config::Protocol;

use crate::lab::{self, BACKENDS};
use crate::load::sound;
use crate::pattern::MIB;
use crate::process::{run, serve, tp4x};
use crate::relay::Relay;
use crate::transfer::Transfer;
use crate::wires::cores;

const DELTA_T: &str = "--protocol delta-t";

#[test]
fn files_arrive_identical_through_loss_repeats_reordering_and_corruption() {
    let Some(_lock) = lab::heavy() else { return };
    let faults = "loss=2%,dup=2%,reorder=2%,corrupt=2%,seed=1".parse().unwrap();
    for io in BACKENDS {
        let flags = format!("{DELTA_T} --io {io}");
        let [near, near_port] = lab::pair();
        let [far_port, far] = lab::pair();
        let relay = Relay::of(Protocol::DeltaT, [&near_port, &far_port], &faults);
        for len in [0, 1, 32 * MIB] {
            Transfer::start([&near, &far], [&flags, &flags]).complete(len);
        }
        // Headers add 5%, and replacing what was lost or corrupted at least 4% more.
        let sent = relay.finish();
        assert!(sent > 32 * MIB * 108 / 100, "{sent} octets leave no room for retransmissions");
    }
}

#[test]
fn every_load_runs_on_several_workers_and_finds_its_server() {
    let Some(_lock) = lab::heavy() else { return };
    for io in BACKENDS {
        let [near, far] = lab::pair();
        let flags = format!("{DELTA_T} --io {io} --cores {}", cores(2));
        let _server = serve(&far, &flags);
        for test in ["stream --no-checksum", "rr -P 16 -l 5000", "crr --rate 2k"] {
            let result = sound(&near, &format!("--test {test} -t 0.3 {flags}"));
            assert_eq!(result["protocol"], "delta-t");
        }
    }
}

#[test]
fn a_refusal_is_an_error() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let _server = serve(&far, DELTA_T);
    let words = format!("cat {} nobody {DELTA_T}", far.address());
    run(&mut tp4x(&near, &words)).failed(&["refused", "nothing listens"]);
}
