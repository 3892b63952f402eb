//! Datagrams and connections on a link that is the bottleneck.

use crate::config::Protocol;
use crate::testing::{RecordingHandler, ScriptedLink};
use crate::time::MICROSECOND;
use crate::{Address, Config, Connect, Counter, Instant, MacAddress, Nsap, Tsap, Worker};

/// The destination of the datagrams. No host has this address.
const SINK: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 9]);

/// Keeps one connection and the datagram queue full, while the link takes `link_room` frames in each
/// iteration. Returns the connection's percentage of the octets that were sent.
fn measure_connection_share(
    config: &Config,
    link_room: usize,
    destination: Address,
    datagram_len: usize,
) -> usize {
    let mut now = Instant::from_nanos(1 << 40);
    let links = [1, 2].map(|host| ScriptedLink::new(host, 1_500));
    let [mut sender, mut receiver] = links.clone().map(|link| {
        Worker::group(config, vec![link], vec![RecordingHandler::default()], now).unwrap().remove(0)
    });
    let peer = receiver.with(|_, cx| cx.address());
    let tsap = Tsap::default();
    let connection = sender.with(|_, cx| cx.connect(&Connect::new(peer, tsap))).unwrap();
    let datagram = vec![0; datagram_len];
    let (mut connection_octets, mut datagram_octets) = (0, 0);
    for iteration in 0..600 {
        now = now.after(20 * MICROSECOND);
        sender.with(|_, cx| {
            while cx.send(connection, &[0; 10_000]).is_ok() {}
            while cx.send_datagram(destination, tsap, tsap, &datagram).is_ok() {}
        });
        links[0].frames().room = Some(link_room);
        sender.poll_at(now).unwrap();
        for frame in std::mem::take(&mut links[0].frames().outgoing) {
            let is_datagram = frame[..6] == SINK.octets();
            // The first iterations have the handshake and slow start.
            if iteration >= 200 {
                *if is_datagram { &mut datagram_octets } else { &mut connection_octets } +=
                    frame.len();
            }
            links[1].frames().incoming.extend((!is_datagram).then_some(frame));
        }
        receiver.poll_at(now).unwrap();
        receiver.with(|handler, _| handler.messages.clear());
        let replies = std::mem::take(&mut links[1].frames().outgoing);
        links[0].frames().incoming.extend(replies);
    }
    assert_eq!(sender.counters()[Counter::ConnectionsClosed], 0);
    100 * connection_octets / (connection_octets + datagram_octets)
}

#[test]
fn datagrams_and_connections_get_equal_shares_of_a_full_link() {
    for protocol in [Protocol::Iso, Protocol::Xtp, Protocol::DeltaT] {
        let config = Config { protocol, ..Config::default() };
        if config.check().is_err() {
            continue;
        }
        for (link_room, datagram_len) in [(1, 1_400), (1, 100), (7, 1_400), (64, 1_400)] {
            let share = measure_connection_share(&config, link_room, SINK.into(), datagram_len);
            assert!((40..=60).contains(&share), "{protocol:?}, {link_room} frames: {share}%");
        }
    }
}

#[test]
fn segmented_datagrams_and_connections_get_equal_shares_of_a_full_link() {
    let [own, destination] = [1, 9].map(|last| Nsap::new(&[0x49, last]).unwrap());
    let mut config = Config::default();
    config.network.nsap = Some(own);
    config.network.routes = vec![(destination, SINK)];
    let share = measure_connection_share(&config, 2, destination.into(), 10_000);
    assert!((40..=60).contains(&share), "{share}%");
}

#[test]
fn datagrams_leave_send_buffers_for_connections_when_memory_is_small() {
    let mut config = Config::default();
    (config.limits.memory, config.limits.message) = (1 << 20, 1 << 16);
    let share = measure_connection_share(&config, 1, SINK.into(), 1_400);
    assert!((40..=60).contains(&share), "{share}%");
}
