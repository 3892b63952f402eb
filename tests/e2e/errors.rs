//! Each mistake gets one line with the cause and the remedy, and the right exit code.

use tp4x_xdp::testbed::Host;

use crate::lab;
use crate::process::{Outcome, Process, TP4X, command, run, serve, tp4x};

/// Every command that opens an interface.
fn commands(peer: &Host) -> [String; 4] {
    let peer = peer.address();
    let load = format!("load {peer} --test rr -t 1");
    ["serve".into(), "cat --listen test".into(), format!("cat {peer} test"), load]
}

#[track_caller]
fn says_only(outcome: Outcome, words: &[&str]) {
    assert!(outcome.stdout.is_empty() && outcome.stderr.len() == 1, "{outcome:#?}");
    outcome.failed(words);
}

#[test]
fn an_unknown_interface() {
    let Some(_lock) = lab::light() else { return };
    let [host, peer] = lab::pair();
    for words in commands(&peer) {
        let outcome = run(&mut command(&host, TP4X, &format!("{words} -i tp4xnone")));
        says_only(outcome, &["no interface", "tp4xnone", "ip link"]);
    }
}

#[test]
fn a_link_that_is_down_at_either_end() {
    let Some(_lock) = lab::light() else { return };
    let [host, peer] = lab::pair();
    host.set_up(false).unwrap();
    for words in commands(&peer) {
        says_only(run(&mut tp4x(&host, &words)), &["is down", "ip link set"]);
        says_only(run(&mut tp4x(&peer, &words)), &["no carrier", "cable"]);
    }
}

/// `tp4x WORDS -i IF`, as a root who has lost the capabilities in `lost`.
fn without(lost: &str, host: &Host, words: &str) -> std::process::Command {
    let mut command = command(host, "setpriv", &format!("--bounding-set {lost}"));
    command.arg(TP4X).args(words.split_whitespace()).args(["-i", host.interface()]);
    command
}

#[test]
fn a_missing_capability() {
    let Some(_lock) = lab::light() else { return };
    let [host, peer] = lab::pair();
    for words in commands(&peer) {
        says_only(run(&mut without("-all", &host, &words)), &["CAP_NET_RAW", "root"]);
    }
}

#[test]
#[cfg(feature = "af-xdp")]
fn auto_falls_back_and_says_why_but_xdp_never_does() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    let lost = "-all,+net_raw";
    says_only(run(&mut without(lost, &host, "serve --io xdp")), &["CAP_BPF", "root"]);
    let said = Process::start(&mut without(lost, &host, "serve")).serving().said.concat();
    assert!(said.contains("AF_PACKET") && said.contains("CAP_BPF"), "{said}");
}

#[test]
fn a_silent_peer() {
    let Some(_lock) = lab::light() else { return };
    let [host, peer] = lab::pair();
    for words in &commands(&peer)[2..] {
        let outcome = run(&mut tp4x(&host, &format!("{words} --mpl 50ms --retry-time 200ms")));
        outcome.failed(&["answer", &peer.address().to_string(), "check", "heard nothing"]);
    }
    run(&mut tp4x(&host, "load")).failed(&["no server answered", "received no frame of any kind"]);
}

#[test]
fn a_refused_tsap() {
    let Some(_lock) = lab::light() else { return };
    let [host, peer] = lab::pair();
    let _listener = crate::transfer::listen(&peer, "");
    let outcome = run(&mut tp4x(&host, &format!("cat {} wrong", peer.address())));
    outcome.failed(&["refused", "wrong", "check the TSAP"]);
    run(&mut tp4x(&host, &commands(&peer)[3])).failed(&["refused", "echo"]);
}

#[test]
fn a_second_server_on_one_address() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    let _first = serve(&host, "");
    says_only(run(&mut tp4x(&host, "serve")), &[&host.address().to_string(), "--mac"]);
}

#[test]
fn wrong_usage_exits_with_2() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    for words in [
        "",
        "frobnicate",
        "serve",
        "serve -i IF --io turbo",
        "serve -i IF --vlan 5000",
        "serve -i IF --cores 1023",
        "cat -i IF",
        "cat -i IF PEER",
        "cat -i IF PEER test --listen test",
        "cat -i IF --listen test --echo",
        "cat -i IF 02:00:00:zz test",
        "cat -i IF PEER 0xabc",
        "cat -i IF ff:ff:ff:ff:ff:ff test",
        "load -i IF PEER --test nonsense",
        "load -i IF PEER --test rr -P 0",
    ] {
        let words = words.replace("IF", host.interface()).replace("PEER", "02:00:00:00:00:01");
        let outcome = run(&mut command(&host, TP4X, &words));
        let is_explained = outcome.stdout.is_empty() && !outcome.stderr.is_empty();
        assert!(outcome.code == Some(2) && is_explained, "{words}: {outcome:#?}");
    }
}

#[test]
fn a_peer_can_be_spelled_in_every_usual_way() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let _server = serve(&far, "--mac 02:ab:cd:00:00:ef");
    for words in
        ["02:AB:CD:00:00:EF discard", "02-ab-cd-00-00-ef echo", "02ab.cd00.00ef 0x6563686f"]
    {
        run(&mut tp4x(&near, &format!("cat {words}"))).succeeded();
    }
}

#[test]
fn a_flag_that_cannot_take_effect_gets_one_warning_and_the_command_runs() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    for (words, warning) in [
        #[cfg(feature = "xtp")]
        ("serve -i IF --protocol xtp --keeps-order", "--keeps-order has no effect with XTP"),
        #[cfg(feature = "delta-t")]
        ("serve -i IF --protocol delta-t --tpdu-size 128", "--tpdu-size is raised to 200"),
        ("serve --tcp 127.0.0.1:0 --class 0 -w 8", "--window has no effect with class 0 over TCP"),
        (
            "gateway -i IF --to-tcp 127.0.0.1:102 --split 3 --normal-format",
            "--split has no effect with class 4 on Ethernet or class 0 over TCP",
        ),
    ] {
        let words = words.replace("IF", host.interface());
        let server = Process::start(&mut command(&host, TP4X, &words)).serving();
        let outcome = server.stop(rustix::process::Signal::INT);
        let [_ready, said] = &outcome.stderr[..] else { panic!("{words}: {outcome:#?}") };
        assert!(said.contains(warning), "{words}: {said}");
        outcome.succeeded();
    }
}
