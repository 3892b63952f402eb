//! One client cannot use up a server's connections, half-open connections or references.

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::Network;
use tp4x_engine::{Cause, Config, Counter, Reason};

use crate::lab::{Peer, User, connect, millis, protocols, seconds};

/// A server with `server_config`, and two clients with the default limits.
fn create_network(server_config: &Config) -> (Network, [Peer; 3]) {
    let mut client_config = Config::default();
    client_config.protocol = server_config.protocol;
    let mut network = Network::new(1);
    let hosts = [server_config, &client_config, &client_config]
        .map(|config| network.add_host(config, User::default()).unwrap());
    (network, hosts)
}

/// Makes `count` connection attempts, and returns how many connections the server has established.
fn open_connections(network: &mut Network, client: Peer, server: Peer, count: usize) -> usize {
    let established_before = network.handler(server).connected.len();
    for start in (0..count).step_by(500) {
        (start..count.min(start + 500)).for_each(|_| _ = connect(network, client, server, "echo"));
        network.run_for(millis(10));
    }
    network.handler(server).connected.len() - established_before
}

#[test]
fn a_client_at_the_connection_limit_leaves_a_reserve_for_others() {
    for mut config in protocols() {
        config.limits.connections = 1_024;
        let (mut network, [server, greedy, other]) = create_network(&config);
        assert_eq!(open_connections(&mut network, greedy, server, 1_100), 1_016);
        let causes = network.handler(greedy).causes();
        assert_eq!(causes, [Cause::Refused(Reason::ENTITY_CONGESTED); 84]);
        assert_eq!(open_connections(&mut network, other, server, 100), 4);
        let third = network.add_host(&config, User::default()).unwrap();
        assert_eq!(open_connections(&mut network, third, server, 1), 1);
    }
}

#[test]
fn one_client_can_have_65_000_connections_with_the_default_limits() {
    let (mut network, [server, greedy, other]) = create_network(&Config::default());
    assert_eq!(open_connections(&mut network, greedy, server, 65_535), 65_024);
    assert_eq!(open_connections(&mut network, other, server, 256), 256);
}

#[test]
fn a_client_with_many_half_open_connections_leaves_a_reserve_for_others() {
    for mut config in protocols() {
        config.limits.half_open = 64;
        let (mut network, [server, greedy, other]) = create_network(&config);
        network.with(server, |user, _| user.defers_requests = true);
        open_connections(&mut network, greedy, server, 100);
        assert_eq!(network.counters(server)[Counter::ConnectionsRefused], 44);
        network.with(server, |user, _| user.defers_requests = false);
        assert_eq!(open_connections(&mut network, other, server, 1), 1);
        // The deferred requests time out, and the client's count falls with them.
        network.run_for(seconds(6));
        assert_eq!(open_connections(&mut network, greedy, server, 50), 50);
    }
}

/// Class 4 freezes a reference for each closed connection, and Delta-t keeps a record.
#[test]
fn a_client_that_closes_connections_quickly_leaves_a_reserve_for_others() {
    for mut config in protocols().into_iter().filter(|config| config.protocol != Protocol::Xtp) {
        config.limits.references = 256;
        config.delta_t.records = 256;
        let (mut network, [server, greedy, other]) = create_network(&config);
        network.with(greedy, |user, _| user.pays = true);
        let established: usize =
            (0..6).map(|_| open_connections(&mut network, greedy, server, 50)).sum();
        assert_eq!(established, 254);
        let causes = network.handler(greedy).causes();
        let overflow = Cause::Refused(Reason::REFERENCE_OVERFLOW);
        assert_eq!(causes.iter().filter(|&&cause| cause == overflow).count(), 46);
        assert_eq!(open_connections(&mut network, other, server, 1), 1);
        network.run_for(seconds(6));
        assert_eq!(open_connections(&mut network, greedy, server, 250), 250);
    }
}
