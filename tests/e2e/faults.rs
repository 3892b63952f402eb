//! Whatever happens to the wire or the peer, a transfer ends in whole data or a clear error.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use tp4x_engine::link::Link;
use tp4x_engine::{Instant, MacAddress};
use tp4x_xdp::testbed::{Host, Testbed};
use tp4x_xdp::{Builder, InterfaceLink, Io};

use crate::lab::{self, BACKENDS};
use crate::pattern::MIB;
use crate::process::serve;
use crate::relay::send;
use crate::transfer::{Flow, SHORT_TIMEOUTS, Transfer, connect};
use crate::wires::cores;

const PROTOCOLS: [&str; 3] = ["tp4", "xtp", "delta-t"];

/// Runs `test` on a transfer that is under way, for all backends at once: it mostly waits.
fn on_each_backend(flags: &str, test: impl Fn(Transfer, &[Host; 2]) + Sync) {
    thread::scope(|scope| {
        for io in BACKENDS {
            let test = &test;
            let run = move || {
                let hosts = lab::pair();
                let flags = format!("--io {io} {flags}");
                let mut transfer = Transfer::start(hosts.each_ref(), [&flags, &flags]);
                transfer.flow.carry(MIB);
                test(transfer, &hosts);
            };
            thread::Builder::new().name(io.to_string()).spawn_scoped(scope, run).unwrap();
        }
    });
}

/// Sends data into an outage, which `restore` ends after `outage`.
fn ride_out(flow: &mut Flow, outage: Duration, restore: impl FnOnce() + Send) {
    thread::scope(|scope| {
        scope.spawn(move || {
            thread::sleep(outage);
            restore();
        });
        flow.carry(16 * MIB);
    });
}

#[test]
fn a_transfer_survives_its_link_going_down_and_up() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend("", |mut transfer, hosts| {
        for host in hosts {
            host.set_up(false).unwrap();
            ride_out(&mut transfer.flow, Duration::from_millis(500), || host.set_up(true).unwrap());
        }
        transfer.complete(MIB);
    });
}

#[test]
fn a_link_that_stays_down_fails_both_ends() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend(SHORT_TIMEOUTS, |Transfer { listener, initiator, flow }, hosts| {
        hosts[0].set_up(false).unwrap();
        flow.run_dry();
        initiator.finish().failed(&["incomplete", "acknowledged: "]);
        listener.finish().failed(&["incomplete", "silent"]);
    });
}

#[test]
fn a_transfer_survives_a_peer_stopped_for_two_seconds() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend("", |mut transfer, _| {
        for peer in [&transfer.listener, &transfer.initiator] {
            peer.signal(Signal::STOP);
            ride_out(&mut transfer.flow, Duration::from_secs(2), peer.signaller(Signal::CONT));
        }
        transfer.complete(MIB);
    });
}

#[test]
fn a_killed_listener_fails_the_initiator() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend(SHORT_TIMEOUTS, |Transfer { listener, initiator, flow }, _hosts| {
        listener.signal(Signal::KILL);
        flow.run_dry();
        initiator.finish().failed(&["incomplete", "acknowledged: "]);
    });
}

#[test]
fn a_killed_initiator_fails_the_listener() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend(SHORT_TIMEOUTS, |Transfer { listener, initiator, flow }, _hosts| {
        initiator.signal(Signal::KILL);
        flow.run_dry();
        listener.finish().failed(&["incomplete", "silent"]);
    });
}

#[test]
fn a_restarted_listener_fails_the_initiator_with_that_cause_in_every_protocol() {
    let Some(_lock) = lab::light() else { return };
    for protocol in PROTOCOLS {
        let [near, far] = lab::pair();
        let flags = format!("--io packet --protocol {protocol}");
        let Transfer { listener, initiator, mut flow } =
            Transfer::start([&near, &far], [&flags; 2].map(String::as_str));
        flow.carry(MIB);
        drop(listener.stop(Signal::KILL));
        let _server = serve(&far, &format!("{flags} --cores {}", cores(2)));
        flow.run_dry();
        initiator.finish().failed(&["incomplete", "restarted"]);
    }
}

#[test]
fn octets_that_change_between_00_and_ff_are_never_delivered() {
    let Some(_lock) = lab::light() else { return };
    for protocol in PROTOCOLS {
        let hosts = lab::pair();
        let flags = format!("--io packet --protocol {protocol} --impair unseen=2%,seed=1");
        Transfer::start(hosts.each_ref(), [&flags, &flags]).complete(2 * MIB);
    }
}

#[test]
fn a_vanished_interface_ends_every_command_with_its_name() {
    let Some(_lock) = lab::light() else { return };
    on_each_backend("", |Transfer { listener, initiator, flow: _open }, hosts| {
        hosts[0].delete_interface().unwrap();
        initiator.finish().failed(&[hosts[0].interface()]);
        listener.finish().failed(&[hosts[1].interface()]);
    });
    for io in BACKENDS {
        let [host, _peer] = lab::pair();
        let server = serve(&host, &format!("--io {io}"));
        host.delete_interface().unwrap();
        server.finish().failed(&[host.interface()]);
    }
}

fn raw_link(host: &Host) -> InterfaceLink {
    let builder = Builder::new(host.interface()).io(Io::Packet).promiscuous(true);
    host.run(|| builder.open()).unwrap().0.remove(0)
}

fn frame(to: MacAddress, from: MacAddress, tpdu: &[u8]) -> Vec<u8> {
    let length = (tpdu.len() as u16 + 4).to_be_bytes();
    [&to.octets()[..], &from.octets(), &length, &[0xfe, 0xfe, 0x03, 0x00], tpdu].concat()
}

/// A CR for class 4 (RFC 905 13.3), with the checksum of annex B in its last two octets.
fn request(reference: u16, tsap: &[u8]) -> Vec<u8> {
    let [high, low] = reference.to_be_bytes();
    let fixed = [12 + tsap.len() as u8, 0xe1, 0, 0, high, low, 0x40, 0xc2, tsap.len() as u8];
    let mut tpdu = [&fixed, tsap, &[0xc3, 2, 0, 0]].concat();
    let (c0, c1) = tpdu.iter().fold((0, 0), |(c0, c1), &octet| {
        let c0 = c0 + i64::from(octet);
        (c0, c1 + c0)
    });
    tpdu.truncate(tpdu.len() - 2);
    tpdu.extend([c0 - c1, c1 - 2 * c0].map(|sum| sum.rem_euclid(255) as u8));
    tpdu
}

/// Asks for a connection, sees it accepted, and never confirms it.
pub(crate) fn request_and_vanish(from: &Host, to: &Host, tsap: &[u8]) {
    let mut link = raw_link(from);
    let mut accepted = false;
    let ghost = MacAddress::new([2, 0x66, 0, 0, 0, 0]);
    lab::wait_until("the CC comes", || {
        send(&mut link, &frame(to.address(), ghost, &request(7, tsap)));
        link.flush(Instant::now()).unwrap();
        link.receive(Instant::now(), |frame| accepted |= frame[19] >> 4 == 0xd).unwrap();
        accepted
    });
}

/// Sends requests that are never confirmed, and as many frames of garbage.
fn flood(from: &Host, to: &Host, requests: u32) {
    let mut link = raw_link(from);
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..requests {
        let source = MacAddress::new([2, 0x66, 0, 0, 0, random.u8(..)]);
        send(&mut link, &frame(to.address(), source, &request(random.u16(1..), b"echo")));
        let mut garbage = vec![0; random.usize(1..200)];
        random.fill(&mut garbage);
        if number % 2 == 0 {
            // A header length that fits gets it past the first check.
            garbage[0] = random.u8(..garbage.len() as u8);
        }
        send(&mut link, &frame(to.address(), source, &garbage));
        link.flush(Instant::now()).unwrap();
        if number % 128 == 0 {
            thread::sleep(Duration::from_micros(500));
        }
    }
}

#[test]
fn a_flood_of_requests_and_garbage_spares_a_transfer_and_the_memory() {
    let Some(_lock) = lab::heavy() else { return };
    for io in BACKENDS {
        let bridge = Testbed::new().bridge(3).unwrap();
        let [near, far, rogue] = bridge.hosts() else { unreachable!() };
        let server = serve(far, &format!("--io {io}"));
        let initiator = connect(near, &format!("{} echo --echo --io {io}", far.address()));
        let mut flow = Flow::new(&initiator, &initiator);
        flow.carry(16 * MIB);
        let before = server.peak_mib();
        request_and_vanish(rogue, far, b"echo");
        thread::scope(|scope| {
            let flooder = scope.spawn(|| flood(rogue, far, 200_000));
            while !flooder.is_finished() {
                flow.carry(MIB);
            }
        });
        flow.end_with(MIB);
        initiator.finish().succeeded();
        let after = server.peak_mib();
        assert!(after < before + 32, "{io}: from {before} to {after} MiB");
    }
}
