//! Hosts, frames, and ways to send and receive frames that retry until a timeout.

use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};
use tp4x_engine::link::Link;
use tp4x_engine::{Counters, Instant, MacAddress};
use tp4x_xdp::testbed::{Host, Namespace, Testbed, skip_unless_ci};
use tp4x_xdp::{Builder, InterfaceLink, Io, XdpMode};

/// Far longer than anything takes, even on a loaded machine.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Backend(pub(crate) Io, pub(crate) XdpMode);

pub(crate) const PACKET: Backend = Backend(Io::Packet, XdpMode::Auto);

impl Backend {
    pub(crate) fn builder(self, host: &Host) -> Builder {
        Builder::new(host.interface()).io(self.0).xdp_mode(self.1)
    }

    pub(crate) fn open(
        self,
        host: &Host,
        options: impl FnOnce(Builder) -> Builder,
    ) -> Vec<InterfaceLink> {
        let builder = options(self.builder(host));
        let (links, report) = host.run(|| builder.open()).unwrap();
        assert_eq!(report.io, self.0);
        assert_eq!(report.xdp_mode, (self.0 == Io::Xdp).then_some(self.1));
        links
    }

    pub(crate) fn link(self, host: &Host) -> InterfaceLink {
        self.open(host, |builder| builder).remove(0)
    }
}

/// Whether tests can run here. If not it says so, or fails in CI.
pub(crate) fn privileged() -> bool {
    Namespace::new().map_err(skip_unless_ci).is_ok()
}

/// Like [`privileged`], for tests that also run `ip` and `ethtool`.
pub(crate) fn can_configure() -> bool {
    let has = |program| {
        let outcome = Command::new(program).arg("-h").output();
        outcome
            .map_err(|_| {
                skip_unless_ci(format_args!("{program} is missing: run tools/setup.sh --tests"))
            })
            .is_ok()
    };
    privileged() && has("ip") && has("ethtool")
}

/// Runs a line of shell in `namespace`.
#[track_caller]
pub(crate) fn shell(namespace: &Namespace, line: &str) {
    let output = namespace.command("sh").args(["-ec", line]).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Every backend that can be tested here.
pub(crate) fn backends() -> Vec<Backend> {
    let xdp = [Backend(Io::Xdp, XdpMode::Generic), Backend(Io::Xdp, XdpMode::Native)];
    let xdp = xdp.into_iter().filter(|_| cfg!(feature = "af-xdp"));
    if privileged() { xdp.chain([PACKET]).collect() } else { Vec::new() }
}

/// Runs `test` on a new pair of hosts for every backend.
pub(crate) fn on_each_backend(testbed: &Testbed, test: impl Fn(Backend, &Host, &Host)) {
    for backend in backends() {
        println!("{backend:?} on {testbed:?}");
        let [near, far] = testbed.pair().unwrap();
        test(backend, &near, &far);
    }
}

pub(crate) fn ethernet(to: MacAddress, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&to.octets()[..], &[2, 0, 0, 0, 0, 9], &ether_type.to_be_bytes(), payload].concat()
}

/// A frame with LLC and then `packet`.
pub(crate) fn llc(to: MacAddress, packet: &[u8]) -> Vec<u8> {
    let len = 3 + packet.len() as u16;
    ethernet(to, if len > 1500 { 0x8870 } else { len }, &[&[0xfe, 0xfe, 0x03], packet].concat())
}

/// A frame of `len` octets with a DT for `reference`, whose every octet depends on `number`.
pub(crate) fn data(to: MacAddress, reference: u16, number: u32, len: usize) -> Vec<u8> {
    let mut packet = [&[0, 7, 0xf0][..], &reference.to_be_bytes(), &number.to_be_bytes()].concat();
    packet.extend((packet.len()..len - 17).map(|at| (at % 251) as u8 ^ number as u8));
    llc(to, &packet)
}

pub(crate) fn tagged(frame: &[u8], tag: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0x00], &tag.to_be_bytes(), &frame[12..]].concat()
}

/// Tries `attempt` until it has a result.
pub(crate) fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "it never happened");
    }
}

pub(crate) fn send<F: AsRef<[u8]>>(link: &mut InterfaceLink, frames: impl IntoIterator<Item = F>) {
    for frame in frames {
        let frame = frame.as_ref();
        eventually(|| {
            let lent = link.frame().map(|buffer| buffer[..frame.len()].copy_from_slice(frame));
            if lent.is_none() {
                link.flush(Instant::now()).unwrap();
            }
            lent
        });
        link.commit(frame.len());
    }
    link.flush(Instant::now()).unwrap();
}

pub(crate) fn sleep(link: &mut InterfaceLink, timeout: Option<Duration>) -> std::io::Result<()> {
    link.wait(eventfd(0, EventfdFlags::CLOEXEC)?.as_fd(), timeout)
}

/// The frames that are there now, or come within a moment.
pub(crate) fn poll(link: &mut InterfaceLink) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    sleep(link, Some(Duration::from_millis(1))).unwrap();
    let count = link.receive(Instant::now(), |frame| frames.push(frame.to_vec())).unwrap();
    assert_eq!(count, frames.len());
    frames
}

/// Sends `frames`, and checks that exactly they arrive.
pub(crate) fn carry(from: &mut InterfaceLink, to: &mut InterfaceLink, frames: &[Vec<u8>]) {
    send(from, frames);
    expect(from, to, frames);
}

/// Flushes `from`, as a worker would, until `frames` have arrived. Their order is free, because
/// veth may change it when a thread moves to another core.
pub(crate) fn expect(from: &mut InterfaceLink, to: &mut InterfaceLink, frames: &[Vec<u8>]) {
    let mut got = Vec::new();
    let mut wanted = frames.to_vec();
    eventually(|| {
        from.flush(Instant::now()).unwrap();
        got.extend(poll(to));
        (got.len() >= wanted.len()).then_some(())
    });
    got.sort();
    wanted.sort();
    let heads = |frames: &[Vec<u8>]| -> Vec<_> {
        frames.iter().map(|frame| format!("{:02x?}", &frame[..frame.len().min(28)])).collect()
    };
    assert!(got == wanted, "got {:#?}, wanted {:#?}", heads(&got), heads(&wanted));
}

pub(crate) fn counters(link: &mut InterfaceLink) -> Counters {
    let mut counters = Counters::default();
    link.add_counters(&mut counters);
    counters
}
