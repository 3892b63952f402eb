use tp4x_engine::{Cause, ConnectionState, Counter};

use super::*;

#[test]
fn an_idle_connection_has_its_names_its_round_trip_and_nothing_in_flight() {
    in_each_protocol(|mut pair| {
        (0..20).for_each(|_| pair.send(4, SECOND / 100));
        pair.network.run_for(SECOND);
        let stats = pair.stats();
        assert_eq!((stats.state, stats.peer), (ConnectionState::Open, pair.far.address().into()));
        assert_eq!([stats.called, stats.calling], ["open", "me"]);
        assert!((2_000..3_000).contains(&stats.round_trip.unwrap().as_micros()), "{stats}");
        assert!((1..=16).contains(&stats.peer_window.unwrap()), "{stats}");
        assert!(stats.congestion_window.is_some() && stats.options.is_some());
        assert!((1_400..1_500).contains(&stats.segment_size));
        assert_eq!([stats.octets_in_flight, stats.octets_unsent, stats.retransmissions], [0; 3]);
    });
}

#[test]
fn a_cut_path_shows_as_octets_in_flight_and_retransmissions() {
    in_each_protocol(|mut pair| {
        pair.network.partition(pair.near, pair.far);
        pair.send(3, SECOND / 2);
        let stats = pair.stats();
        assert_eq!((stats.segments_in_flight, stats.octets_unsent), (3, 0));
        assert!((3_000..3_020).contains(&stats.octets_in_flight), "{stats}");
        pair.network.heal();
        pair.network.run_for(2 * SECOND);
        let stats = pair.stats();
        let counted = pair.network.counters(pair.near)[Counter::Retransmissions];
        assert!(stats.retransmissions == counted && counted >= 3, "{stats}");

        pair.network.partition(pair.near, pair.far);
        pair.send(1, 600 * SECOND);
        let last = pair.network.handler(pair.near).last.clone().unwrap();
        assert_eq!(last.state, ConnectionState::Ended(Cause::TimedOut));
        assert!(last.segments_in_flight == 1 && last.octets_in_flight >= 1_000, "{last}");
        assert_eq!(pair.act(|cx, id| cx.stats(id)), None);
    });
}

#[test]
fn a_slow_reader_shows_as_a_closed_window_in_the_statistics_and_the_gauges() {
    in_each_protocol(|mut pair| {
        pair.defer(true);
        pair.send(30, SECOND);
        let stats = pair.stats();
        assert!(stats.peer_window == Some(0) && stats.octets_unsent > 0, "{stats}");
        let far = pair.network.with(pair.far, |peer, cx| cx.stats(peer.connection?)).unwrap();
        assert!(far.is_receiving_paused && far.receive_window == 0, "{far}");
        let gauges = pair.act(|cx, _| cx.gauges());
        assert_eq!((gauges.connections, gauges.connections_window_closed), (1, 1));
        assert!(gauges.memory_used_bytes as u64 >= stats.octets_unsent);

        pair.defer(false);
        pair.network.run_for(5 * SECOND);
        let gauges = pair.act(|cx, _| cx.gauges());
        assert_eq!((gauges.connections_window_closed, gauges.memory_used_bytes), (0, 0));
    });
}

#[test]
fn a_handler_is_told_of_acknowledgements_only_while_it_watches() {
    in_each_protocol(|mut pair| {
        pair.act(|cx, id| cx.watch_acknowledgements(id, true));
        pair.network.cut(pair.far, pair.near);
        pair.send(2, SECOND / 10);
        assert_eq!(pair.network.handler(pair.far).received, 3);
        assert_eq!(pair.network.handler(pair.near).acknowledged, []);
        pair.network.heal();
        pair.network.run_for(SECOND);
        pair.act(|cx, id| cx.watch_acknowledgements(id, false));
        pair.send(1, SECOND);
        assert_eq!(pair.network.handler(pair.near).acknowledged, [3]);
    });
}
