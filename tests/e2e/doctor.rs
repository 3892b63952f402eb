//! `tp4x doctor`: its live check against a server, and the commands that it advises.

use serde_json::Value;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::lab;
use crate::process::{TP4X, command, run, serve, shell, tp4x};

const WAYS: &[&str] = if cfg!(feature = "af-xdp") {
    &["AF_PACKET", "AF_XDP generic", "AF_XDP native"]
} else {
    &["AF_PACKET"]
};

struct Examination {
    code: Option<i32>,
    findings: Vec<Value>,
}

impl Examination {
    fn of(host: &Host, words: &str) -> Self {
        let outcome = run(&mut tp4x(host, &format!("doctor --json {words}")));
        let mut json: Value = serde_json::from_str(&outcome.stdout).unwrap();
        Self {
            code: outcome.code,
            findings: serde_json::from_value(json["findings"].take()).unwrap(),
        }
    }

    #[track_caller]
    fn finding(&self, subject: &str) -> &Value {
        self.findings.iter().find(|finding| finding["subject"] == subject).unwrap()
    }

    #[track_caller]
    fn says_of_every_way(&self, verdict: &str, words: &str) {
        for finding in WAYS.iter().map(|way| self.finding(way)) {
            let has_words = finding["found"].as_str().unwrap().contains(words);
            assert!(finding["verdict"] == verdict && has_words, "{finding}");
        }
        assert_eq!(self.code, Some(i32::from(verdict == "failure")));
    }
}

#[test]
fn every_way_gets_through_with_each_protocol_and_on_a_vlan() {
    let Some(_lock) = lab::light() else { return };
    let others = [
        (cfg!(feature = "xtp"), "--protocol xtp"),
        (cfg!(feature = "delta-t"), "--protocol delta-t"),
    ];
    let others = others.into_iter().filter_map(|(is_built, flags)| is_built.then_some(flags));
    for flags in ["", "--vlan 7"].into_iter().chain(others) {
        let [near, far] = Testbed::new().mtu(9000).pair().unwrap();
        let _server = serve(&far, flags);
        Examination::of(&near, &format!("{} {flags}", far.address()))
            .says_of_every_way("ok", "all sizes up to the MTU of 9000 get through");
    }
}

#[test]
fn a_smaller_mtu_on_the_path_is_measured() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip")) else { return };
    let [near, far] = Testbed::new().mtu(9000).pair().unwrap();
    shell(&far, "ip link set tp4x0 mtu 2345");
    let _server = serve(&far, "");
    Examination::of(&near, &far.address().to_string())
        .says_of_every_way("failure", "up to MTU 2345, and not at 9000");
}

#[test]
fn without_a_server_it_says_what_was_heard() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    Examination::of(&near, &far.address().to_string())
        .says_of_every_way("failure", "heard nothing, and tp4x0 received no frame of any kind");
}

#[test]
fn the_advice_on_an_interface_fixes_what_it_is_for() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip") && lab::has("ethtool")) else {
        return;
    };
    let [host, _peer] = Testbed::new().mtu(1400).queues(20).pair().unwrap();
    host.set_up(false).unwrap();
    for subject in ["link", "MTU", "queues"] {
        shell(&host, Examination::of(&host, "").finding(subject)["remedy"].as_str().unwrap());
        assert_eq!(Examination::of(&host, "").finding(subject)["verdict"], "ok", "{subject}");
    }
}

#[test]
fn a_link_that_is_down_ends_the_examination_with_its_remedy() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    host.set_up(false).unwrap();
    run(&mut tp4x(&host, "doctor")).failed(&["link: down", "ip link set"]);
}

#[test]
fn a_user_namespace_gets_no_advice_that_only_serves_af_xdp() {
    let Some(_lock) = lab::light() else { return };
    let [host, _peer] = lab::pair();
    let words = format!("--memlock=65536 unshare -Urn {TP4X} doctor -i lo --json");
    let json: Value =
        serde_json::from_str(&run(&mut command(&host, "prlimit", &words)).stdout).unwrap();
    let examination =
        Examination { code: None, findings: json["findings"].as_array().unwrap().clone() };
    for subject in ["memory lock", "huge pages"] {
        assert!(examination.finding(subject)["remedy"].is_null(), "{json:#}");
    }
}
