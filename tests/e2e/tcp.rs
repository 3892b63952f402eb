//! The five classes on the kernel's TCP, and the gateway.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use rustix::process::Signal;
use serde_json::Value;
use tp4x_xdp::testbed::{Namespace, Testbed};

use crate::lab::{self, TIMEOUT};
use crate::process::{Process, TP4X, command, run, tp4x};
use crate::transfer::{Flow, SHORT_TIMEOUTS, Transfer};

const CLASSES: [&str; 6] = ["0", "1", "2", "2 --no-flow-control", "3", "4"];

fn cat(host: &Namespace, words: &str) -> Process {
    Process::start(command(host, TP4X, &format!("cat {words}")).stdin(Stdio::piped()))
}

fn listen(host: &Namespace, words: &str) -> Process {
    Process::start(&mut command(host, TP4X, &format!("cat --listen test {words}"))).ready()
}

fn serve(host: &Namespace, words: &str) -> Process {
    Process::start(&mut command(host, TP4X, &format!("serve {words}"))).serving()
}

fn load(host: &Namespace, words: &str) -> Value {
    let words = format!("load --json -t 0.2 {words}");
    let result: Value =
        serde_json::from_str(&run(&mut command(host, TP4X, &words)).succeeded()).unwrap();
    assert_eq!((&result["io"], &result["errors"]), (&"tcp".into(), &0.into()), "{words}");
    result
}

#[test]
fn every_class_carries_a_file_over_ipv4_and_ipv6() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    host.run(|| fs::write("/proc/sys/net/ipv6/conf/lo/disable_ipv6", "0")).unwrap();
    for address in ["localhost:102", "[::1]:102"] {
        for class in CLASSES {
            let listener = listen(&host, &format!("--tcp {address}"));
            let initiator = cat(&host, &format!("--tcp {address} test --class {class}"));
            Transfer::between(initiator, listener).complete(16 << 20);
        }
    }
}

#[test]
fn every_class_takes_every_load() {
    let Some(_lock) = lab::heavy() else { return };
    let host = Namespace::new().unwrap();
    let server = serve(&host, "--tcp 127.0.0.1");
    for class in CLASSES {
        for test in
            ["stream -P 3", "stream --bidir", "rr -P 3 --depth 8", "rr -l 1M --depth 8", "crr -P 3"]
        {
            let result = load(&host, &format!("--tcp 127.0.0.1 --class {class} --test {test}"));
            assert_eq!(result["class"].to_string(), class[..1]);
        }
    }
    assert!(!server.stop(Signal::INT).succeeded().contains("protocol_errors"));
}

#[test]
fn load_reports_the_class_that_the_server_chose() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let _server = serve(&host, "--tcp 127.0.0.1 --class 2");
    let result = load(&host, "--tcp 127.0.0.1 --class 4 --test rr");
    assert_eq!((&result["class"], &result["protocol"]), (&2.into(), &"tp2".into()));
    run(&mut command(&host, TP4X, "load --tcp 127.0.0.1 --class 1"))
        .failed(&["no class", "--class"]);
}

/// Relays port 103 to port 102, and cuts each connection after at most 400,000 octets. A
/// connection that sends `!` first stops it.
fn cutting_proxy(host: &Namespace, cuts: Arc<AtomicUsize>) -> thread::JoinHandle<()> {
    let listener = host.run(|| TcpListener::bind("127.0.0.1:103")).unwrap();
    host.spawn(move || {
        let mut chance = fastrand::Rng::with_seed(1);
        for near in listener.incoming().map(Result::unwrap) {
            let mut first = [0];
            if near.peek(&mut first).is_ok() && first == *b"!" {
                return;
            }
            let Ok(far) = TcpStream::connect("127.0.0.1:102") else { continue };
            let ends = Arc::new([near, far]);
            let allowed = chance.u64(100..400_000);
            let cuts = cuts.clone();
            for from in 0..2 {
                let ends = ends.clone();
                let cuts = cuts.clone();
                thread::spawn(move || {
                    let _ = ends[1 - from].set_nodelay(true);
                    let copied = io::copy(&mut (&ends[from]).take(allowed), &mut &ends[1 - from]);
                    cuts.fetch_add(
                        copied.is_ok_and(|len| len == allowed).into(),
                        Ordering::Relaxed,
                    );
                    ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
                });
            }
        }
    })
}

#[test]
fn classes_1_3_and_4_outlive_one_tcp_connection_after_another() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let cuts = Arc::new(AtomicUsize::new(0));
    let proxy = cutting_proxy(&host, cuts.clone());
    for class in ["1", "3", "4"] {
        let listener = listen(&host, "--tcp 127.0.0.1:102");
        let initiator = cat(&host, &format!("--tcp 127.0.0.1:103 test --class {class}"));
        Transfer::between(initiator, listener).complete(16 << 20);
        assert!(cuts.swap(0, Ordering::Relaxed) >= 30, "class {class}");
    }
    host.run(|| TcpStream::connect("127.0.0.1:103")?.write_all(b"!")).unwrap();
    proxy.join().unwrap();
}

/// A listener that has had a first message from an initiator, whose input stays open.
fn under_way(listener: Process, initiator: &Process) -> (Process, impl Sized + use<>) {
    let mut input = initiator.stdin();
    let mut output = listener.stdout();
    input.write_all(b"a").unwrap();
    output.read_exact(&mut [0]).unwrap();
    (listener, (input, output))
}

#[test]
fn a_killed_class_0_peer_does_not_pass_for_one_that_closed() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let listener = listen(&host, "--tcp 127.0.0.1");
    let initiator = cat(&host, "--tcp 127.0.0.1 test");
    let (listener, _pipes) = under_way(listener, &initiator);
    initiator.signal(Signal::KILL);
    listener.finish().failed(&["incomplete", "reset"]);
}

#[test]
fn a_half_open_tcp_connection_times_out() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = Testbed::new().ipv4(true).pair().unwrap();
    let address = far.ipv4().unwrap();
    let listener = listen(&far, &format!("--tcp {address} --ts2 3"));
    let initiator = cat(&near, &format!("--tcp {address} test"));
    let (listener, _pipes) = under_way(listener, &initiator);
    near.set_up(false).unwrap();
    listener.finish().failed(&["incomplete", "network connection failed"]);
}

#[test]
fn stalled_and_foreign_peers_are_disconnected_and_others_are_served() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let _server = serve(&host, "--tcp 127.0.0.1 --mpl 50ms --retry-time 1 --inactivity 2");
    let peers = [&b""[..], b"\x03\0\0\x16\x11\xe0", b"GET / HTTP/1.0\r\n\r\n"].map(|octets| {
        let mut peer = host.run(|| TcpStream::connect("127.0.0.1:102")).unwrap();
        peer.set_read_timeout(Some(TIMEOUT)).and_then(|()| peer.write_all(octets)).unwrap();
        peer
    });
    load(&host, "--tcp 127.0.0.1 --test rr");
    for mut peer in peers {
        let end = peer.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{end:?}");
    }
}

#[test]
fn each_mistake_gets_its_cause() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let _server = serve(&host, "--tcp 127.0.0.1:102");
    let tp4x = |words: &str| run(&mut command(&host, TP4X, words));
    tp4x("serve --tcp 127.0.0.1:102").failed(&["cannot listen", "another port"]);
    tp4x("cat --tcp 127.0.0.1:103 echo").failed(&["refused", "check the host and the port"]);
    tp4x("load --tcp 127.0.0.1:103 --class 3").failed(&["refused", "check the host and the port"]);
    tp4x("cat --tcp 127.0.0.1:102 wrong").failed(&["refused", "check the TSAP"]);
    for words in [
        "serve --tcp 127.0.0.1:103 -i lo",
        "serve --tcp 127.0.0.1:103 --io packet",
        "serve --tcp 127.0.0.1:103 --impair loss=1%",
        "serve --tcp 127.0.0.1:103 --pcap /dev/null",
        "serve --tcp 127.0.0.1:103 --cores 0,1",
        "serve --tcp 127.0.0.1:103 --class 5",
        "serve --tcp 103",
        "serve -i lo --class 0",
        "load --tcp 127.0.0.1:102 02:00:00:00:00:01",
        "cat --tcp 127.0.0.1:102 02:00:00:00:00:01 echo",
        "gateway -i lo",
        "gateway -i lo --listen-tcp 127.0.0.1:103",
        "gateway -i lo --listen-tcp 127.0.0.1:103 ff:ff:ff:ff:ff:ff",
        "gateway --tcp 127.0.0.1:103 --to-tcp 127.0.0.1:102",
    ] {
        assert_eq!(tp4x(words).code, Some(2), "{words}");
    }
}

#[test]
fn two_gateways_pass_on_refusals_files_and_loads_under_loss() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    let exit = "gateway --to-tcp 127.0.0.1 --impair loss=2%";
    let entry = format!("gateway --listen-tcp 127.0.0.1 {} --impair loss=2%", far.address());
    let gateways = [tp4x(&far, exit), tp4x(&near, &entry)];
    let _gateways = gateways.map(|mut gateway| Process::start(&mut gateway).serving());
    let connect = |tsap: &str| cat(&near, &format!("--tcp 127.0.0.1 {tsap}"));
    connect("test").finish().failed(&["refused", "address unknown"]);

    let listener = listen(&far, "--tcp 127.0.0.1");
    connect("wrong").finish().failed(&["refused", "nothing listens"]);
    Transfer::between(connect("test"), listener).complete(32 << 20);

    let _server = serve(&far, "--tcp 127.0.0.1");
    for test in ["stream --bidir", "rr -P 20 --depth 8 --class 3", "rr -l 1M", "crr -P 3"] {
        load(&near, &format!("--tcp 127.0.0.1 --test {test}"));
    }
}

#[test]
fn a_gateways_client_fails_if_the_destination_has_stopped() {
    let Some(_lock) = lab::light() else { return };
    // Without its extensions, a client is like one of another stack.
    let clients = CLASSES.into_iter().chain(["0 --profile nist"]);
    thread::scope(|scope| {
        for class in clients {
            scope.spawn(move || {
                let [near, far] = lab::pair();
                let listener = crate::transfer::listen(&far, "");
                let words =
                    format!("gateway --listen-tcp 127.0.0.1 {} {SHORT_TIMEOUTS}", far.address());
                let _gateway = Process::start(&mut tp4x(&near, &words)).serving();
                let initiator = cat(&near, &format!("--tcp 127.0.0.1 test --class {class}"));
                let Flow { mut input, mut output } = Flow::new(&initiator, &listener);
                input.write(1).unwrap();
                assert_eq!(output.check(1), 1);
                listener.signal(Signal::STOP);
                input.write(50_000).unwrap();
                drop(input);
                initiator.finish().failed(&["incomplete"]);
            });
        }
    });
}

#[test]
fn a_gateway_carries_a_file_to_its_end_in_every_class() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let words = format!("gateway --listen-tcp 127.0.0.1 {}", far.address());
    let _gateway = Process::start(&mut tp4x(&near, &words)).serving();
    for class in CLASSES.into_iter().chain(["0 --profile nist"]) {
        let listener = crate::transfer::listen(&far, "");
        let initiator = cat(&near, &format!("--tcp 127.0.0.1 test --class {class}"));
        Transfer::between(initiator, listener).complete(1 << 20);
    }
}

#[test]
fn a_gateway_says_what_it_heard_when_its_peer_is_silent() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let words =
        format!("gateway --listen-tcp 127.0.0.1 {} --mpl 50ms --retry-time 200ms", far.address());
    let mut gateway = Process::start(&mut tp4x(&near, &words)).serving();
    let call = || cat(&near, "--tcp 127.0.0.1 test").finish().failed(&["address unknown"]);
    call();
    gateway.await_line(|line| line.contains("timed out: 1") && line.contains("heard nothing"));
    // A warning that is not yet due at Ctrl-C is still given.
    call();
    let outcome = gateway.stop(Signal::INT);
    assert!(outcome.stderr.iter().any(|line| line.contains("timed out: 2")), "{outcome:#?}");
    outcome.succeeded();
}

/// The kernel takes all of the input, and holds most of it because the server does not read.
#[test]
fn a_class_0_server_that_ends_without_reading_is_no_success() {
    const CC: &[u8] = b"\x03\0\0\x0e\x09\xd0\0\x01\0\x01\0\xc0\x01\x0b";
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    host.run(|| fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 4096 4096")).unwrap();
    host.run(|| fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 4194304 4194304")).unwrap();
    let listener = host.run(|| TcpListener::bind("127.0.0.1:102")).unwrap();
    for (reason, said) in
        [(Some(133), "protocol error"), (Some(128), "in doubt"), (None, "in doubt")]
    {
        let initiator = cat(&host, "--tcp 127.0.0.1 test");
        let (mut server, _) = listener.accept().unwrap();
        server.write_all(CC).unwrap();
        initiator.stdin().write_all(&[7; 200_000]).unwrap();
        lab::wait_until("data has come", || server.peek(&mut [0; 2_048]).unwrap() == 2_048);
        match reason {
            Some(reason) => server.write_all(&[3, 0, 0, 11, 6, 0x80, 0, 1, 0, 1, reason]).unwrap(),
            None => server.shutdown(Shutdown::Write).unwrap(),
        }
        let outcome = initiator.finish();
        outcome.failed(&[said]);
    }
}

#[test]
fn waiting_for_a_silent_class_0_peer_needs_no_acknowledgement() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let _server = serve(&host, "--tcp 127.0.0.1");
    let initiator = cat(&host, "--tcp 127.0.0.1 discard --wait 100ms");
    initiator.stdin().write_all(b"hello").unwrap();
    assert_eq!(initiator.finish().succeeded(), "");
}
