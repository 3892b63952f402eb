//! What takes a process of its own: being killed, and having fewer privileges.

#![allow(unsafe_code, reason = "only a hook between fork and exec has a single thread")]

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::{env, fs, thread};

use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use tp4x_engine::link::{Link, ReferenceState};
use tp4x_xdp::testbed::{Testbed, enter_user_namespace};
use tp4x_xdp::{Builder, Error, Io, drop_privileges};

use crate::wire::*;

const NOBODY: u32 = 65_534;
const ROLE: &str = "TP4X_TEST_ROLE";
/// This name works for a user who may not look into the build directory.
const THIS_PROGRAM: &str = "/proc/self/exe";

/// Makes `command` run the current test again, in `role`.
fn in_role(mut command: Command, role: &str) -> Command {
    let test = thread::current().name().unwrap().to_owned();
    command.args(["--exact", &test, "--nocapture"]).env(ROLE, role);
    command
}

fn role() -> Option<String> {
    env::var(ROLE).ok()
}

fn assert_passes(command: &mut Command) {
    let output = command.output().unwrap();
    let out = output.stdout.escape_ascii();
    let err = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && out.to_string().contains("1 passed"), "{out}\n{err}");
}

#[test]
fn a_killed_process_leaves_only_its_ledger() {
    if let Some(role) = role() {
        let backend = backends().into_iter().find(|backend| format!("{backend:?}") == role);
        let Backend(io, mode) = backend.unwrap();
        let (links, _) = Builder::new("tp4x0").io(io).xdp_mode(mode).open().unwrap();
        links[0].ledger().unwrap().store(7, ReferenceState::InUse);
        eprintln!("ready");
        // Ends with the parent, should that fail before it kills.
        io::stdin().read_to_end(&mut Vec::new()).unwrap();
        return;
    }
    on_each_backend(&Testbed::new(), |backend, near, far| {
        let mut command = in_role(far.command(THIS_PROGRAM), &format!("{backend:?}"));
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let line = BufReader::new(child.stderr.as_mut().unwrap()).lines().next();
        assert_eq!(line.unwrap().unwrap(), "ready");
        assert!(matches!(far.run(|| backend.builder(far).open()), Err(Error::AddressInUse(_))));
        child.kill().unwrap();
        child.wait().unwrap();
        let mut link = backend.link(far);
        assert_eq!(link.ledger().unwrap().load(7), ReferenceState::InUse);
        carry(&mut PACKET.link(near), &mut link, &[data(far.address(), 1, 0, 60)]);
    });
}

#[test]
fn links_work_after_every_thread_has_dropped_its_privileges() {
    if role().is_none() {
        if privileged() {
            assert_passes(&mut in_role(Command::new(THIS_PROGRAM), "child"));
        }
        return;
    }
    let pairs = backends().into_iter().map(|backend| {
        let hosts = Testbed::new().mtu(9000).pair().unwrap();
        hosts.each_ref().map(|host| backend.open(host, |builder| builder.cores([0, 0])))
    });
    let pairs: Vec<_> = pairs.collect();
    let (dropped, has_dropped) = mpsc::channel();
    let earlier = thread::spawn(move || {
        has_dropped.recv().unwrap();
        fs::read_to_string("/proc/thread-self/status").unwrap()
    });
    assert!(matches!(drop_privileges(0, 0), Err(Error::InvalidOption(_))));
    drop_privileges(NOBODY, NOBODY).unwrap();
    dropped.send(()).unwrap();
    let status = earlier.join().unwrap();
    assert!(
        status.contains("Uid:\t65534\t65534\t65534")
            && status.contains("CapPrm:\t0000000000000000")
    );
    for [mut near, mut far] in pairs {
        let frame = data(far[1].address(), 1, 0, 9014);
        carry(&mut near[0], &mut far[1], &[frame]);
        far[1].ledger().unwrap().store(1, ReferenceState::FreeAt(tp4x_engine::Instant::now()));
    }
}

#[test]
fn an_ordinary_user_gets_af_packet_in_a_user_namespace() {
    match role().as_deref() {
        None if privileged() => {
            let temporary = tempfile::tempdir().unwrap();
            std::os::unix::fs::chown(&temporary, Some(NOBODY), Some(NOBODY)).unwrap();
            let mut command = in_role(Command::new(THIS_PROGRAM), "outside");
            command
                .env("TMPDIR", temporary.path())
                .env_remove("XDG_RUNTIME_DIR")
                .env_remove("RUNTIME_DIRECTORY");
            assert_passes(command.uid(NOBODY).gid(NOBODY));
            // Two ledgers and the directory's identifier.
            assert_eq!(fs::read_dir(temporary.path().join("tp4x-65534")).unwrap().count(), 3);
        }
        None => {}
        Some("outside") => {
            assert!(matches!(Testbed::new().pair(), Err(Error::MissingCapability(_))));
            let mut command = in_role(Command::new(THIS_PROGRAM), "inside");
            // SAFETY: the hook allocates, which the C library keeps safe across a fork.
            unsafe { command.pre_exec(|| enter_user_namespace().map_err(io::Error::other)) };
            assert_passes(&mut command);
        }
        Some(_) => {
            let bridge = Testbed::new().offloads(false).ipv4(true).bridge(2).unwrap();
            let opened = bridge.hosts().iter().map(|host| {
                let builder = Builder::new(host.interface()).cores([0, 0]);
                let (links, report) = host.run(|| builder.open()).unwrap();
                assert_eq!(report.io, Io::Packet);
                let why = report.fallback.unwrap().to_string();
                assert_eq!(why.contains("user namespace"), cfg!(feature = "af-xdp"), "{why}");
                links
            });
            let [near, far] = &mut opened.collect::<Vec<_>>()[..] else { unreachable!() };
            let frame = data(far[1].address(), 1, 0, 60);
            carry(&mut near[0], &mut far[1], &[frame]);
        }
    }
}

const FOR_XDP: [(CapabilitySet, &str); 4] = [
    (CapabilitySet::NET_RAW, "CAP_NET_RAW"),
    (CapabilitySet::BPF, "CAP_BPF"),
    (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN"),
    (CapabilitySet::PERFMON, "CAP_PERFMON"),
];

/// Leaves the calling thread what AF_XDP needs, less `lacking`.
fn keep_capabilities(lacking: CapabilitySet) {
    let all = FOR_XDP.iter().fold(CapabilitySet::empty(), |all, &(one, _)| all | one);
    let kept = all - lacking;
    let inheritable = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: kept, permitted: kept, inheritable })
        .unwrap();
}

#[test]
fn the_missing_capability_is_named() {
    on_each_backend(&Testbed::new(), |backend, near, _far| {
        let needed = if backend == PACKET { &FOR_XDP[..1] } else { &FOR_XDP };
        for &(lacking, name) in needed {
            let outcome = near.run(|| {
                keep_capabilities(lacking);
                backend.builder(near).cores([0, 0]).open()
            });
            match outcome {
                Err(Error::MissingCapability(said)) => assert_eq!(said, name),
                // The verifier of a recent kernel takes the program without this one.
                Ok((_, report)) if lacking == CapabilitySet::PERFMON => {
                    assert_eq!(report.io, Io::Xdp);
                }
                other => panic!("without {name}: {:?}", other.map(|(_, report)| report)),
            }
        }
    });
}

#[test]
fn rings_shrink_to_the_memory_lock_and_a_hopeless_one_is_named() {
    if role().is_none() {
        if privileged() && cfg!(feature = "af-xdp") {
            assert_passes(&mut in_role(Command::new(THIS_PROGRAM), "child"));
        }
        return;
    }
    let [near, far] = Testbed::new().mtu(9000).pair().unwrap();
    let open = |host: &tp4x_xdp::testbed::Host, limit| {
        setrlimit(Resource::Memlock, Rlimit { current: Some(limit), maximum: Some(limit) })
            .unwrap();
        host.run(|| {
            keep_capabilities(CapabilitySet::empty());
            Builder::new(host.interface()).io(Io::Xdp).cores([0, 0]).open()
        })
    };
    let mut one = open(&near, 8 << 20).unwrap().0;
    let mut two = open(&far, 8 << 20).unwrap().0;
    carry(&mut one[0], &mut two[1], &[data(far.address(), 1, 0, 9014)]);
    drop(one);
    assert!(matches!(open(&near, 64 << 10), Err(Error::MemoryLock { .. })));
}
