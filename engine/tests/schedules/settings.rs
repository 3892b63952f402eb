//! Safety does not rest on the two ends having the same settings.

use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::Network;
use tp4x_engine::{Cause, Config, Counter, Reason};

use crate::lab::{Peer, User, connect, millis, open, protocols, seconds, send};

/// Sends one message on a new connection while nothing that the server sends gets through. Returns
/// how often the server got it, and whether the client was told of success.
fn pay_during_cut(server: &Config, client: &Config, cut: Duration) -> (usize, bool) {
    let mut network = Network::new(1);
    let server = network.add_host(server, User::echoing()).unwrap();
    let client = network.add_host(client, User::default()).unwrap();
    let earlier = open(&mut network, client, server);
    network.with(client, |_, cx| cx.close(earlier));
    network.run_for(millis(100));
    network.cut(server, client);
    network.with(client, |user, _| user.pays = true);
    connect(&mut network, client, server, "echo");
    network.run_for(cut);
    network.heal();
    network.run_for(seconds(120));
    let closed = &network.handler(client).closed[1];
    (network.handler(server).received.len(), closed.acknowledged() == 1)
}

#[test]
fn a_message_is_delivered_at_most_once_whatever_the_two_ends_lifetimes() {
    for usual in protocols() {
        let mut patient = usual.clone();
        patient.lifetimes.retry = seconds(30);
        patient.lifetimes.inactivity = seconds(60);
        let mut hasty = usual.clone();
        hasty.lifetimes.retry = millis(400);
        hasty.lifetimes.packet = millis(10);
        for (server, client, cut) in [(&usual, &patient, 25), (&hasty, &usual, 2)] {
            let (copies, succeeded) = pay_during_cut(server, client, seconds(cut));
            assert!((succeeded.into()..=1).contains(&copies), "{:?}: {copies}", usual.protocol);
        }
    }
}

/// The server's second CC must not reach a new connection that has the first one's reference.
#[test]
fn a_patient_responder_does_not_answer_a_hasty_initiators_next_request_with_an_old_cc() {
    let mut hasty = Config::default();
    hasty.lifetimes.retry = millis(400);
    hasty.lifetimes.packet = millis(10);
    hasty.limits.references = 1;
    let mut network = Network::new(1);
    let server = network.add_host(&Config::default(), User::flooding(1)).unwrap();
    let client = network.add_host(&hasty, User::default()).unwrap();
    network.cut(server, client);
    connect(&mut network, client, server, "flood");
    network.run_for(seconds(1));
    network.heal();
    connect(&mut network, client, server, "echo");
    let is_flooded = |network: &Network| !network.handler(client).received.is_empty();
    assert!(!network.run_until(seconds(10), is_flooded), "it reached the wrong service");
}

/// The restarted server gives its only reference to a new connection of the same client.
#[test]
fn an_end_with_a_long_inactivity_time_sends_nothing_into_its_peers_next_connection() {
    let mut patient = Config::default();
    patient.lifetimes.inactivity = seconds(600);
    let mut usual = Config::default();
    usual.limits.references = 1;
    let mut network = Network::new(1);
    let server = network.add_host(&usual, User::default()).unwrap();
    let client = network.add_host(&patient, User::default()).unwrap();
    let old = open(&mut network, client, server);
    network.restart(server, [User::default()]).unwrap();
    // No reset arrives, so only the client's inactivity timer can end the old connection.
    network.cut(server, client);
    network.run_for(seconds(30));
    network.heal();
    open(&mut network, client, server);
    let _ = network.with(client, |_, cx| cx.send(old, b"for the old connection"));
    network.run_for(seconds(1));
    assert_eq!(network.handler(server).received, []);
    assert_eq!(network.handler(client).causes(), [Cause::Inactive]);
}

/// A server with MTU 9000, and a client with this `mtu`.
fn unequal(config: &Config, mtu: usize) -> (Network, [Peer; 2]) {
    let mut network = Network::with_mtu(1, 9_000);
    let server = network.add_host(config, User::echoing()).unwrap();
    let client = network.add_host_with_mtu(config, mtu, [User::default()]).unwrap();
    (network, [server, client])
}

#[test]
fn a_peer_with_a_smaller_mtu_gets_no_frame_that_is_too_long() {
    for config in protocols() {
        for mtu in [576, 1_420, 1_500] {
            let (mut network, [server, client]) = unequal(&config, mtu);
            let ids: Vec<_> = (0..300).map(|_| connect(&mut network, client, server, "")).collect();
            network.run_for(seconds(60));
            send(&mut network, client, ids[0], 100_000);
            network.run_for(millis(10));
            let case = format!("{:?}, MTU {mtu}", config.protocol);
            assert_eq!(network.handler(client).received, [100_000], "{case}");
            assert_eq!(network.handler(client).causes(), [], "{case}");
            assert_eq!(network.counters(server)[Counter::Retransmissions], 0, "{case}");
        }
    }
}

#[test]
fn an_initiator_with_a_larger_mtu_adapts_or_is_refused_at_once() {
    for config in protocols() {
        for mtu in [576, 1_500] {
            let (mut network, [large, small]) = unequal(&config, mtu);
            let id = open(&mut network, large, small);
            let _ = network.with(large, |_, cx| cx.send(id, &[7; 100_000]));
            network.run_for(millis(10));
            let outcome = (&network.handler(small).received[..], network.handler(large).causes());
            match (config.protocol, mtu) {
                (Protocol::Xtp, _) | (Protocol::DeltaT, 576) => {
                    assert_eq!(outcome, (&[][..], vec![Cause::Refused(Reason::NEGOTIATION_FAILED)]))
                }
                _ => assert_eq!(outcome, (&[100_000][..], vec![]), "{:?}", config.protocol),
            }
        }
    }
}

#[cfg(feature = "xtp")]
#[test]
fn an_idle_multicast_keeps_receivers_whose_inactivity_time_is_shorter() {
    let group = tp4x_engine::MacAddress::new([3, 0, 0, 0, 0, 7]);
    let mut config = Config::default();
    config.protocol = Protocol::Xtp;
    config.network.groups.push(group);
    let mut network = Network::new(1);
    let receiver = network.add_host(&config, User::default()).unwrap();
    config.lifetimes.inactivity = seconds(600);
    let sender = network.add_host(&config, User::default()).unwrap();
    let connect = tp4x_engine::Connect::new(group, "news".parse().unwrap());
    let id = network.with(sender, |_, cx| cx.connect(&connect)).unwrap();
    network.run_for(seconds(300));
    send(&mut network, sender, id, 4);
    network.run_for(millis(10));
    assert_eq!(network.handler(receiver).received, [4]);
}

#[test]
fn an_initiator_that_is_always_challenged_can_connect_at_a_high_rate() {
    for config in protocols().into_iter().filter(|config| config.protocol == Protocol::Xtp) {
        let mut network = Network::new(1);
        network.run_for(seconds(100));
        let mut hasty = config.clone();
        hasty.lifetimes.retry = millis(400);
        hasty.lifetimes.packet = millis(10);
        let server = network.add_host(&hasty, User::default()).unwrap();
        let mut payer = User::default();
        payer.pays = true;
        let client = network.add_host(&config, payer).unwrap();
        for _ in 0..50 {
            (0..60).for_each(|_| _ = connect(&mut network, client, server, "echo"));
            network.run_for(millis(1));
        }
        assert_eq!(network.handler(server).received.len(), 3_000);
        assert_eq!(network.counters(server)[Counter::RepliesSuppressed], 0);
        // Each FIRST went a second time, with the answer to the challenge.
        assert_eq!(network.counters(client)[Counter::ControlRetransmissions], 3_000);
    }
}

/// Delta-t answers a probe with its clock, and XTP challenges a FIRST that may be old. No peer
/// could connect without these, so a few pass any limit.
#[test]
fn the_limit_on_replies_holds_for_those_that_ask_about_time() {
    for config in protocols().into_iter().filter(|config| config.protocol != Protocol::Iso) {
        let mut network = Network::new(1);
        network.run_for(seconds(100));
        let mut hasty = config.clone();
        hasty.lifetimes.retry = millis(400);
        hasty.lifetimes.packet = millis(10);
        hasty.limits.error_replies = 0;
        let server = network.add_host(&hasty, User::default()).unwrap();
        let client = network.add_host(&config, User::default()).unwrap();
        let (frames, sent) = std::sync::mpsc::channel();
        network.tap(move |_, frame| frames.send(frame.to_vec()).unwrap());
        network.cut(client, server);
        connect(&mut network, client, server, "echo");
        network.run_for(millis(1));
        let frame = sent.recv().unwrap();
        (0..100).for_each(|_| network.inject(&frame));
        network.run_for(millis(1));
        let answers = network.counters(server)[Counter::FramesSent];
        assert!((1..=2).contains(&answers), "{:?}: {answers}", config.protocol);
    }
}
