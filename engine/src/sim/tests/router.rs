//! Hosts that have NSAPs and no routes, with a router between them.

use super::pair::{MOMENT, SECOND, recorder};
use crate::sim::{Bottleneck, Host, Network, Router};
use crate::testing::RecordingHandler;
use crate::{Cause, Config, Connect, Counter, DiscardReason, Nsap, Tsap};

const WORKERS: usize = 3;

fn nsap(host: u8) -> Nsap {
    Nsap::new(&[0x49, host]).unwrap()
}

/// A client, and an echo server with several workers.
fn routed(adjust: fn(Router) -> Router) -> (Network, [Host<RecordingHandler>; 2]) {
    let mut network = Network::new(1);
    network.set_router(adjust(Router::new(nsap(0))));
    let hosts = [(1, 1), (2, WORKERS)].map(|(host, workers)| {
        let mut config = Config::default();
        (config.limits.memory, config.limits.message) = (16 << 20, 1 << 20);
        config.network.nsap = Some(nsap(host));
        let handler =
            |_| RecordingHandler { echoes: host == 2, log: Some(Vec::new()), ..recorder() };
        network.add_host_with_workers(&config, (0..workers).map(handler)).unwrap()
    });
    network.run_for(MOMENT);
    (network, hosts)
}

/// Calls `peer`, and sends it a message of many DTs.
fn exchange(network: &mut Network, client: Host<RecordingHandler>, peer: Nsap) -> Vec<u8> {
    let message: Vec<u8> = (0..100_000).map(|at| (at % 251) as u8).collect();
    network.with(client, |handler, cx| {
        handler.unsent.push_back(message.clone());
        cx.connect(&Connect::new(peer, Tsap::default())).unwrap();
    });
    network.run_for(SECOND);
    message
}

#[test]
fn segments_that_land_on_any_worker_are_delivered_once() {
    let (mut network, [client, server]) = routed(|router| router.mtu(576).hops(30));
    let message = exchange(&mut network, client, nsap(2));
    assert_eq!(network.handler(client).messages, [&message[..]]);
    network.with(client, |_, cx| {
        cx.send_datagram(nsap(2), Tsap::default(), Tsap::default(), &message[..60_000]).unwrap();
        cx.send_echo(nsap(2), &[b'e'; 5_000]).unwrap();
    });
    network.run_for(SECOND);
    let RecordingHandler { datagrams, log, .. } = network.handler(client);
    assert_eq!(*datagrams, [&message[..60_000]]);
    let echoes = log.iter().flatten().filter(|line| line.starts_with("echo"));
    assert_eq!(Vec::from_iter(echoes), [&format!("echo from 49.02: {}", "e".repeat(5_000))]);
    let counters = network.counters(server);
    assert!(counters[Counter::FramesReceived] > 3 * 100_000 / 1_500, "{counters:?}");
    assert_eq!(counters[Counter::Retransmissions] + counters[Counter::DroppedUnfinished], 0);
}

#[test]
fn a_call_fails_at_once_with_the_reason_that_the_router_reports() {
    for (peer, reason) in [(2, DiscardReason::EXPIRED), (3, DiscardReason::UNREACHABLE)] {
        let (mut network, [client, _]) =
            routed(if peer == 2 { |router| router.hops(31) } else { |router| router });
        exchange(&mut network, client, nsap(peer));
        assert_eq!(network.handler(client).causes(), [Cause::Unreachable(reason)]);
    }
}

#[test]
fn a_redirect_takes_the_router_out_of_the_path() {
    let (mut network, [client, _]) =
        routed(|router| router.on_one_lan().bottleneck(Bottleneck::new(100_000, 8)));
    let message = exchange(&mut network, client, nsap(2));
    assert_eq!(network.handler(client).messages, [message]);
}

#[test]
fn marks_of_congestion_on_segments_keep_a_routers_queue_from_overflowing() {
    let retransmissions = |adjust| {
        let (mut network, [client, _]) = routed(adjust);
        (0..5).for_each(|_| drop(exchange(&mut network, client, nsap(2))));
        assert_eq!(network.handler(client).messages.len(), 5);
        network.counters(client)[Counter::Retransmissions]
    };
    let plain = retransmissions(|router| router.mtu(576).bottleneck(Bottleneck::new(1 << 26, 60)));
    let marked = retransmissions(|router| {
        router.mtu(576).bottleneck(Bottleneck::new(1 << 26, 60).marking(4))
    });
    assert!(marked < plain, "{marked} with marks, {plain} without");
}
