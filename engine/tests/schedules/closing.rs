//! What a close and a shutdown report, in every protocol.

use tp4x_engine::sim::Network;
use tp4x_engine::{Cause, Config, ConnectionId, Reason, SendError};

use crate::lab::{Peer, User, millis, open, protocols, seconds, send};

/// A client and a server with one connection, on which a message has been acknowledged.
fn connect_pair(config: &Config, server: User) -> (Network, [Peer; 2], [ConnectionId; 2]) {
    let mut network = Network::new(1);
    let hosts = [User::default(), server].map(|user| network.add_host(config, user).unwrap());
    let id = open(&mut network, hosts[0], hosts[1]);
    send(&mut network, hosts[0], id, 10);
    network.run_for(millis(100));
    let ids = [id, network.handler(hosts[1]).connected[0]];
    (network, hosts, ids)
}

#[test]
fn a_close_that_is_never_answered_fails_and_keeps_its_counts() {
    for config in protocols() {
        let (mut network, [client, server], [id, _]) = connect_pair(&config, User::default());
        network.crash(server);
        network.with(client, |_, cx| cx.close(id));
        network.run_for(seconds(6));
        let closed = &network.handler(client).closed[0];
        let outcome = (closed.cause(), closed.is_clean(), closed.acknowledged());
        assert_eq!(outcome, (Cause::TimedOut, false, 1), "{:?}", config.protocol);
    }
}

#[test]
fn a_restarted_peer_does_not_confirm_a_close() {
    for config in protocols() {
        for closer in 0..2 {
            let (mut network, hosts, ids) = connect_pair(&config, User::default());
            network.crash(hosts[1 - closer]);
            network.restart(hosts[1 - closer], [User::default()]).unwrap();
            network.with(hosts[closer], |_, cx| cx.close(ids[closer]));
            network.run_for(seconds(1));
            let causes = network.handler(hosts[closer]).causes();
            assert_eq!(causes, [Cause::PeerLost], "{:?}, end {closer}", config.protocol);
        }
    }
}

#[test]
fn a_close_after_the_peers_shutdown_needs_no_answer() {
    for config in protocols() {
        let (mut network, [client, server], ids) = connect_pair(&config, User::default());
        network.impair(&"delay=2ms".parse().unwrap());
        network.with(server, |_, cx| cx.shutdown(ids[1])).unwrap();
        // The shutdown is under way, and the client's handler closes when it arrives.
        network.run_for(millis(1));
        network.crash(server);
        network.run_for(seconds(6));
        assert_eq!(network.handler(client).causes(), [Cause::Closed], "{:?}", config.protocol);
    }
}

#[test]
fn an_abort_that_crosses_a_close_is_reported() {
    for config in protocols() {
        let (mut network, [client, server], ids) = connect_pair(&config, User::paused());
        network.impair(&"delay=1ms".parse().unwrap());
        network.with(client, |_, cx| cx.close(ids[0]));
        network.with(server, |_, cx| cx.abort_with(ids[1], Reason::new(77), b"unread")).unwrap();
        network.run_for(seconds(1));
        let closed = &network.handler(client).closed[0];
        let expected = (Cause::PeerAborted(Reason::new(77)), &b"unread"[..]);
        assert_eq!((closed.cause(), closed.user_data()), expected, "{:?}", config.protocol);
    }
}

#[test]
fn by_default_a_handler_closes_after_a_shutdown_once_it_has_replied() {
    const MESSAGE_COUNT: usize = 900;
    for config in protocols() {
        let (mut network, [client, server], [id, _]) = connect_pair(&config, User::echoing());
        // The replies fill the client's window and the server's send buffer.
        network.with(client, |user, _| user.is_paused = true);
        for _ in 0..MESSAGE_COUNT {
            send(&mut network, client, id, 1_300);
            network.run_for(millis(1));
        }
        network.with(client, |_, cx| cx.shutdown(id)).unwrap();
        assert_eq!(network.with(client, |_, cx| cx.send(id, b"late")), Err(SendError::NotOpen));
        network.run_for(seconds(30));
        assert!(network.handler(server).closed.is_empty(), "{:?}", config.protocol);

        network.with(client, |user, cx| {
            user.is_paused = false;
            cx.resume(id);
        });
        network.run_for(seconds(1));
        assert_eq!(network.handler(client).received.len(), 1 + MESSAGE_COUNT);
        assert_eq!(network.handler(client).causes(), [Cause::PeerClosed]);
        assert!(network.handler(server).closed[0].is_clean());
    }
}

#[test]
fn by_default_a_handler_that_waits_for_writable_is_not_cut_short() {
    for config in protocols() {
        let mut network = Network::new(1);
        let [client, server] = [User::default(), User::flooding(1_000)]
            .map(|user| network.add_host(&config, user).unwrap());
        let id = crate::lab::connect(&mut network, client, server, "flood");
        assert!(network.run_until(seconds(1), |it| !it.handler(client).received.is_empty()));
        network.with(client, |_, cx| cx.shutdown(id)).unwrap();
        assert!(network.run_until(seconds(5), |it| it.handler(client).received.len() > 5_000));
        assert!(network.handler(server).closed.is_empty(), "{:?}", config.protocol);
    }
}

#[test]
fn a_shutdown_is_refused_within_a_message_and_without_the_extension() {
    let mut config = Config::default();
    let (mut network, [client, _], [id, _]) = connect_pair(&config, User::default());
    let outcome = network.with(client, |_, cx| cx.send_part(id, b"half").and(cx.shutdown(id)));
    assert_eq!(outcome, Err(SendError::UnfinishedMessage));

    config.iso.extensions = false;
    let (mut network, [client, _], [id, _]) = connect_pair(&config, User::default());
    assert!(!network.with(client, |_, cx| cx.has_half_close(id)));
    assert_eq!(network.with(client, |_, cx| cx.shutdown(id)), Err(SendError::Unsupported));
}
