//! No connection or peer, however slow or numerous, keeps another from making progress.

use std::cell::Cell;
use std::rc::Rc;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::Network;
use tp4x_engine::{Cause, Config, Counter};

use crate::lab::{Peer, User, connect, millis, open, protocols, seconds, send, total};

fn with_memory(config: &Config, memory: usize) -> Config {
    let mut config = config.clone();
    config.limits.memory = memory;
    config.limits.message = memory / 8;
    config
}

/// A server that has flooded so many `readers`, which take nothing. Also returns the readers' host,
/// and one more client.
fn flooded(server: &Config, client: &Config, readers: usize, len: usize) -> (Network, [Peer; 3]) {
    let mut network = Network::new(1);
    let server = network.add_host(server, User::flooding(len)).unwrap();
    let paused = network.add_host(client, User::paused()).unwrap();
    let client = network.add_host(client, User::default()).unwrap();
    for _ in 0..readers {
        connect(&mut network, paused, server, "flood");
        network.run_for(millis(2));
    }
    network.run_for(seconds(1));
    (network, [server, paused, client])
}

#[test]
fn paused_readers_delay_no_other_connection() {
    for config in protocols() {
        let (mut network, [server, paused, client]) =
            flooded(&with_memory(&config, 32 << 20), &config, 2_000, 1_300);
        let id = open(&mut network, client, server);
        for len in [4, 1_000_000] {
            send(&mut network, client, id, len);
            network.run_for(millis(10));
        }
        assert_eq!(network.handler(client).received, [4, 1_000_000], "{:?}", config.protocol);
        network.run_for(seconds(60));
        assert_eq!([server, paused].map(|host| network.handler(host).closed.len()), [0, 0]);
    }
}

#[test]
fn long_messages_for_paused_readers_keep_out_no_short_one_and_a_long_one_only_for_a_time() {
    for config in protocols() {
        let (mut network, [server, _, client]) =
            flooded(&with_memory(&config, 8 << 20), &config, 100, 200_000);
        let id = open(&mut network, client, server);
        send(&mut network, client, id, 5_000);
        network.run_for(millis(10));
        assert_eq!(network.handler(client).received, [5_000], "{:?}", config.protocol);
        send(&mut network, client, id, 200_000);
        network.run_for(seconds(200));
        assert_eq!(network.handler(client).received, [5_000, 200_000], "{:?}", config.protocol);
        let causes = network.handler(server).causes();
        assert!(
            !causes.is_empty() && causes.iter().all(|&cause| cause == Cause::Evicted),
            "{causes:?}"
        );
    }
}

#[test]
fn a_message_that_its_peer_never_finishes_makes_room_for_another() {
    for config in protocols() {
        let mut network = Network::new(1);
        let server = network.add_host(&with_memory(&config, 8 << 20), User::default()).unwrap();
        let client = network.add_host(&config, User::default()).unwrap();
        for _ in 0..2 {
            let id = open(&mut network, client, server);
            network.with(client, |_, cx| cx.send_part(id, &vec![7; 900_000])).unwrap();
        }
        network.run_for(config.lifetimes.retry + millis(100));
        let id = open(&mut network, client, server);
        send(&mut network, client, id, 900_000);
        network.run_for(millis(100));
        assert_eq!(network.handler(server).received, [900_000], "{:?}", config.protocol);
        assert_eq!(network.handler(server).causes(), [Cause::Evicted]);
    }
}

/// A loop iteration takes 100 µs here, so a turn for every connection takes five times the RTO.
#[test]
fn ten_thousand_busy_connections_have_no_timeouts() {
    for config in protocols() {
        let mut network = Network::new(1);
        let hosts = [(); 2].map(|()| network.add_host(&config, User::echoing()).unwrap());
        let [server, client] = hosts;
        let mut ids = Vec::new();
        while ids.len() < 10_000 {
            ids.extend((0..250).map(|_| connect(&mut network, client, server, "echo")));
            network.run_for(millis(1));
        }
        network.run_for(millis(5));
        ids.iter().for_each(|&id| send(&mut network, client, id, 64));
        let iteration = millis(1) / 10;
        for _ in 0..3_000 {
            network.run_for(iteration / 2_000);
            hosts.into_iter().for_each(|host| network.pause(host, iteration));
            network.run_for(iteration);
        }
        let counts = [Counter::Timeouts, Counter::Retransmissions, Counter::ConnectionsClosed];
        assert_eq!(
            counts.map(|it| total(&mut network, hosts, it)),
            [0; 3],
            "{:?}",
            config.protocol
        );
        let least = network.with(client, |_, cx| {
            ids.iter().map(|&id| cx.progress(id).unwrap().messages_queued).min()
        });
        assert!(least >= Some(3), "{:?}: a connection sent {least:?} messages", config.protocol);
    }
}

#[test]
fn what_all_connections_to_a_peer_have_in_flight_is_bounded_and_holds_up_no_other_peer() {
    for config in protocols() {
        let mut network = Network::new(1);
        let [client, silent, other] =
            [(); 3].map(|()| network.add_host(&config, User::default()).unwrap());
        let ids: Vec<_> = (0..500).map(|_| open(&mut network, client, silent)).collect();
        let to_other = open(&mut network, client, other);
        network.run_for(millis(10));
        network.pause(silent, millis(1));
        let frames = Rc::new(Cell::new(0));
        let seen = frames.clone();
        network.tap(move |_, frame| seen.set(seen.get() + usize::from(frame.len() > 1_000)));
        ids.iter().for_each(|&id| send(&mut network, client, id, 13_000));
        send(&mut network, client, to_other, 4);
        network.run_for(millis(1) / 2);
        let limit = config.limits.in_flight;
        assert!((limit * 3 / 4..=limit).contains(&frames.get()), "{frames:?}");
        assert_eq!(network.handler(other).received, [4]);
        network.run_for(millis(10));
        assert_eq!(network.handler(silent).received.len(), ids.len(), "{:?}", config.protocol);
    }
}

#[test]
fn a_long_pause_of_the_peer_brings_it_few_frames_beyond_the_bound() {
    for config in protocols() {
        let mut network = Network::new(1);
        let [client, paused] =
            [(); 2].map(|()| network.add_host(&config, User::default()).unwrap());
        let ids: Vec<_> = (0..5_000).map(|_| open(&mut network, client, paused)).collect();
        network.run_for(millis(10));
        network.pause(paused, millis(300));
        let before = network.counters(client)[Counter::FramesSent];
        ids.iter().for_each(|&id| send(&mut network, client, id, 1_300));
        network.run_for(millis(299));
        let frames = network.counters(client)[Counter::FramesSent] - before;
        // Each connection with data in flight asks once, in XTP after its usual request for status.
        let each = if config.protocol == Protocol::Xtp { 3 } else { 2 };
        let most = each * config.limits.in_flight as u64 + 200;
        assert!(frames <= most, "{:?}: {frames}", config.protocol);
        network.run_for(millis(20));
        assert_eq!(network.handler(paused).received.len(), ids.len(), "{:?}", config.protocol);
    }
}

/// The peer has restarted, and class 4 drops the old connections' data without an answer.
#[test]
fn dead_connections_to_a_peer_hold_up_a_new_one_only_briefly() {
    let config = Config::default();
    let mut network = Network::new(1);
    let [client, server] = [(); 2].map(|()| network.add_host(&config, User::default()).unwrap());
    let ids: Vec<_> = (0..200).map(|_| open(&mut network, client, server)).collect();
    network.restart(server, [User::default()]).unwrap();
    let (before, after) = ids.split_at(150);
    before.iter().for_each(|&id| send(&mut network, client, id, 100_000));
    let id = open(&mut network, client, server);
    send(&mut network, client, id, 4);
    after.iter().for_each(|&id| send(&mut network, client, id, 100_000));
    network.run_for(millis(20));
    assert_eq!(network.handler(server).received, [4]);
}

/// The handler of these tests leaves `Handler::expedited` as it is.
#[test]
fn expedited_data_that_a_handler_does_not_take_is_reported_to_its_sender() {
    let mut network = Network::new(1);
    let [client, server] =
        [(); 2].map(|()| network.add_host(&Config::default(), User::default()).unwrap());
    let id = open(&mut network, client, server);
    network.with(client, |_, cx| cx.send_expedited(id, b"urgent").map(|()| cx.close(id))).unwrap();
    network.run_for(seconds(1));
    let closed = &network.handler(client).closed[0];
    assert!(!closed.is_clean() && closed.expedited_in_doubt(), "{closed}");
    assert_eq!(closed.user_data(), b"this service takes no expedited data");
}
