//! `--memif`, between two commands and against DPDK's `testpmd`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tp4x_xdp::testbed::Namespace;

use crate::lab;
use crate::load::sound_result;
use crate::process::{Process, TP4X, command, run};
use crate::transfer::Transfer;

const NOBODY: &str = "--user 65534:65534";

/// A directory for sockets, and a network namespace without interfaces.
struct Site {
    directory: TempDir,
    namespace: Namespace,
}

impl Site {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o777)).unwrap();
        Self { directory, namespace: Namespace::new().unwrap() }
    }

    fn path(&self) -> &Path {
        self.directory.path()
    }

    /// `tp4x WORDS`, in the directory.
    fn tp4x(&self, words: &str) -> Command {
        let mut command = command(&self.namespace, TP4X, words);
        command.current_dir(self.path());
        command
    }

    fn serve(&self, flags: &str) -> Process {
        Process::start(&mut self.tp4x(&format!("serve {flags}"))).serving()
    }

    fn load(&self, flags: &str) -> Value {
        sound_result(&run(&mut self.tp4x(&format!("load -t 0.2 --json {flags}"))).succeeded())
    }

    fn listen(&self, flags: &str) -> Process {
        Process::start(&mut self.tp4x(&format!("cat --listen test {flags}"))).ready()
    }

    fn connect(&self, flags: &str) -> Process {
        Process::start(self.tp4x(&format!("cat test {flags}")).stdin(Stdio::piped()))
    }

    /// `testpmd` as a client of the socket `far` and a server at `near`, forwarding between them.
    fn forwarder(&self, flags: &str) -> Process {
        let core = tp4x_bench::allowed_cores()[0];
        let port = |number, role, socket| {
            let socket = self.path().join(socket);
            format!(
                "--vdev net_memif{number},role={role},socket={},socket-abstract=no",
                socket.display()
            )
        };
        // `--no-pci` keeps it from the host's devices.
        let words = format!(
            "--no-pci --no-huge -m 512 --no-shconf --no-telemetry --lcores 0@{core},1@{core} {} {} \
             -- --total-num-mbufs 16384 --forward-mode io --stats-period 100 --no-mlockall {flags}",
            port(0, "client", "far"),
            port(1, "server", "near"),
        );
        let mut testpmd = command(&self.namespace, "dpdk-testpmd", &words);
        testpmd.env("RUNTIME_DIRECTORY", self.path()).stdout(Stdio::null());
        let testpmd = Process::start(&mut testpmd);
        lab::wait_until("testpmd listens", || {
            assert!(testpmd.is_running());
            self.path().join("near").exists()
        });
        testpmd
    }
}

#[test]
fn every_test_and_protocol_runs_without_privileges() {
    let Some(_lock) = lab::heavy() else { return };
    let site = Site::new();
    let core = tp4x_bench::allowed_cores()[0];
    let protocols =
        [("tp4", true), ("xtp", cfg!(feature = "xtp")), ("delta-t", cfg!(feature = "delta-t"))];
    for (protocol, _) in protocols.into_iter().filter(|&(_, is_built)| is_built) {
        let flags = format!("--memif socket --mtu 9000 --protocol {protocol} {NOBODY}");
        let server = site.serve(&format!("{flags} --cores {core},{core}"));
        let three = format!("rr -P 9 --cores {core},{core},{core}");
        for test in ["stream --bidir", "rr --depth 100 --impair loss=1%", "crr --rate 1k", &three] {
            assert_eq!(site.load(&format!("{flags} --test {test}"))["io"], "memif");
        }
        server.stop(Signal::INT).succeeded();
        assert!(!site.path().join("socket").exists());
    }
}

#[test]
fn a_file_arrives_whole_between_ends_with_different_mtus() {
    let Some(_lock) = lab::heavy() else { return };
    let site = Site::new();
    for [calling, listening] in [[1500, 1500], [9000, 9000], [16384, 1000], [300, 9000]] {
        let listener = site.listen(&format!("--memif socket --mtu {listening}"));
        let initiator = site.connect(&format!("--memif socket --mtu {calling}"));
        Transfer::between(initiator, listener).complete(16 << 20);
    }
}

#[test]
fn a_killed_peer_is_an_error_and_its_place_can_be_taken() {
    let Some(_lock) = lab::heavy() else { return };
    let site = Site::new();
    // No timer runs out during the test.
    let flags = "--memif socket --retry-time 600s --inactivity 3600s";
    for kills_listener in [true, false] {
        let listener = site.listen(flags);
        let Transfer { listener, initiator, mut flow } =
            Transfer::between(site.connect(flags), listener);
        flow.carry(1 << 20);
        let [victim, survivor] =
            if kills_listener { [listener, initiator] } else { [initiator, listener] };
        assert!(victim.kill());
        flow.run_dry();
        survivor.finish().failed(&["may have been killed"]);
    }
    let mut server = site.serve(flags);
    let mut victim = Process::start(&mut site.tp4x(&format!("load -t 60 {flags}")));
    victim.await_line(|line| line.starts_with("found a server"));
    assert!(victim.kill());
    server.await_line(|line| line.contains("may have been killed"));
    site.load(flags);
}

#[test]
fn both_ends_sleep_while_nothing_is_sent() {
    let Some(_lock) = lab::light() else { return };
    let site = Site::new();
    let listener = site.listen("--memif socket");
    let mut transfer = Transfer::between(site.connect("--memif socket"), listener);
    transfer.flow.carry(1);
    let used = || transfer.listener.cpu_time() + transfer.initiator.cpu_time();
    let before = used();
    std::thread::sleep(Duration::from_secs(1));
    assert!(used() - before < 0.1, "{} s", used() - before);
    transfer.complete(1);
}

#[test]
fn a_sender_sleeps_while_a_stopped_peer_keeps_the_ring_full() {
    let Some(_lock) = lab::heavy() else { return };
    let site = Site::new();
    let flags = "--memif socket --mtu 16000 --retry-time 20s --inactivity 60s";
    let server = site.serve(flags);
    let mut load =
        Process::start(&mut site.tp4x(&format!("load -R -P 8 -t 60 -O 0 --json {flags}")));
    load.await_line(|line| line.trim_start().starts_with(|first: char| first.is_ascii_digit()));
    load.signal(Signal::STOP);
    let before = server.cpu_time();
    std::thread::sleep(Duration::from_secs(2));
    assert!(server.cpu_time() - before < 0.5, "{} s", server.cpu_time() - before);
}

#[test]
fn the_sockets_permissions_decide_who_may_connect() {
    let Some(_lock) = lab::light() else { return };
    let site = Site::new();
    let _server = site.serve("--memif socket");
    let allow =
        |mode| fs::set_permissions(site.path().join("socket"), fs::Permissions::from_mode(mode));
    let flags = format!("--memif socket --test rr --rate 1k {NOBODY}");
    allow(0o600).unwrap();
    run(&mut site.tp4x(&format!("load {flags}"))).failed(&["Permission denied", "right to write"]);
    allow(0o666).unwrap();
    site.load(&flags);
}

#[test]
fn flags_for_other_links_are_usage_errors() {
    let Some(_lock) = lab::light() else { return };
    let site = Site::new();
    for words in [
        "serve --memif socket -i lo",
        "serve --memif socket --tcp 127.0.0.1:102",
        "serve --memif socket --io packet",
        "serve --memif socket --class 0",
        "serve --memif socket --mtu 100",
        "serve -i lo --mtu 9000",
        "serve --mtu 9000",
        "gateway --memif socket --to-tcp 127.0.0.1:102",
    ] {
        assert_eq!(run(&mut site.tp4x(words)).code, Some(2), "{words}");
    }
}

/// The initiator is a client of DPDK, and DPDK is a client of the listener.
#[test]
fn a_file_arrives_whole_through_dpdk() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("dpdk-testpmd")) else { return };
    for mtu in [1500, 9000] {
        let site = Site::new();
        let listener = site.listen(&format!("--memif far --mtu {mtu}"));
        let _forwarder = site.forwarder("");
        let initiator = site.connect(&format!("--memif near --mtu {mtu}"));
        Transfer::between(initiator, listener).complete(32 << 20);
    }
}

#[test]
fn dpdk_with_two_queues_forwards_for_one_client_after_another() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("dpdk-testpmd")) else { return };
    let site = Site::new();
    let core = tp4x_bench::allowed_cores()[0];
    let _server = site.serve("--memif far");
    let _forwarder = site.forwarder("--rxq 2 --txq 2");
    for test in ["rr -P 4 --depth 8", "stream -P 2"] {
        site.load(&format!("--memif near --cores {core},{core} --test {test}"));
    }
    let too_many = format!("load --memif near --cores {core},{core},{core}");
    run(&mut site.tp4x(&too_many)).failed(&["Invalid ring index", "a queue for each"]);
}
