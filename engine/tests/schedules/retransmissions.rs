//! A path that loses nothing costs few retransmissions, and those are counted as needless.

use std::time::Duration;

use tp4x_engine::config::{Limits, Protocol};
use tp4x_engine::sim::{Bottleneck, Network};
use tp4x_engine::{Config, ConnectionId, Counter};

use crate::lab::{Peer, User, millis, open, open_as_strangers, protocols, seconds, send, total};

/// Each protocol, and class 4 without selective acknowledgement.
fn variants() -> Vec<Config> {
    let mut cumulative = Config::default();
    cumulative.iso.selective_acknowledgement = false;
    [protocols(), vec![cumulative]].concat()
}

/// Class 4 with and without each of the options that the later editions added for acknowledgements.
fn class_4_variants() -> [Config; 4] {
    [(true, true), (true, false), (false, true), (false, false)].map(|(selective, requested)| {
        let mut config = Config::default();
        config.iso.selective_acknowledgement = selective;
        config.iso.request_acknowledgement = requested;
        config
    })
}

type Opener = fn(&mut Network, Peer, Peer) -> ConnectionId;

struct Dialogue {
    network: Network,
    hosts: [Peer; 2],
}

impl Dialogue {
    /// Two hosts that have been bouncing `depth` messages on each of their `connections` for 30 ms.
    fn new(
        config: &Config,
        impairment: &str,
        connections: usize,
        depth: usize,
        len: usize,
    ) -> Self {
        Self::opened_by(open, config, impairment, connections, depth, len)
    }

    /// Class 4 with a round trip of about 20 µs.
    fn quick(depth: usize) -> Self {
        Self::new(&Config::default(), "delay=8us", 1, depth, 64)
    }

    fn opened_by(
        open: Opener,
        config: &Config,
        impairment: &str,
        connections: usize,
        depth: usize,
        len: usize,
    ) -> Self {
        let mut network = Network::new(1);
        network.impair(&impairment.parse().unwrap());
        let hosts = [(); 2].map(|()| network.add_host(config, User::echoing()).unwrap());
        let [server, client] = hosts;
        network.set_bottleneck(server, Bottleneck::new(1_000_000_000, 4_096));
        for _ in 0..connections {
            let id = open(&mut network, client, server);
            (0..depth).for_each(|_| send(&mut network, client, id, len));
        }
        network.run_for(millis(30));
        Self { network, hosts }
    }

    /// The retransmissions, the needless ones and the first transmissions that `act` causes.
    fn cost(&mut self, act: impl FnOnce(&mut Network, Peer)) -> [u64; 3] {
        let counters =
            [Counter::Retransmissions, Counter::NeedlessRetransmissions, Counter::DataSent];
        let before = counters.map(|counter| total(&mut self.network, self.hosts, counter));
        act(&mut self.network, self.hosts[0]);
        assert_eq!(total(&mut self.network, self.hosts, Counter::ConnectionsClosed), 0);
        std::array::from_fn(|at| total(&mut self.network, self.hosts, counters[at]) - before[at])
    }

    fn pause(&mut self, pause: Duration, times: usize) -> [u64; 3] {
        self.cost(|network, server| {
            for _ in 0..times {
                network.pause(server, pause);
                network.run_for(pause + millis(1));
            }
            network.run_for(millis(10));
        })
    }
}

#[test]
fn a_long_pause_costs_at_most_two_retransmissions_and_a_short_one_none() {
    for config in variants() {
        for (connections, depth, len) in [(1, 1, 64), (1, 256, 64), (1, 8, 1_300), (8, 1, 64)] {
            let mut dialogue = Dialogue::new(&config, "delay=50us", connections, depth, len);
            // Delta-t drops the packets that have waited for longer than MPL, and so does lose some.
            let pauses = [4, 20, 100, 400, 1_000, 3_000, 3_900].map(millis).into_iter();
            let is_lossless = |&pause: &Duration| {
                config.protocol != Protocol::DeltaT || pause < config.lifetimes.packet
            };
            for pause in pauses.filter(is_lossless) {
                let case = format!("{:?}, {connections} x {depth}, {pause:?}", config.protocol);
                let [retransmissions, needless, _] = dialogue.pause(pause, 1);
                let most = if pause < seconds(3) + millis(1) { 2 } else { 1 + connections as u64 };
                assert!(retransmissions <= most, "{case}: {retransmissions}");
                assert_eq!(needless, retransmissions, "{case}");
                assert_eq!(dialogue.pause(millis(1), 20)[0], 0, "{case}, then short pauses");
            }
        }
    }
}

#[test]
fn a_quick_dialogue_has_few_acknowledgements_and_a_pause_costs_it_no_more() {
    for depth in [1, 32] {
        let mut dialogue = Dialogue::quick(depth);
        let Dialogue { network, hosts } = &mut dialogue;
        let [acks, dts] = [Counter::AcknowledgementsSent, Counter::DataSent]
            .map(|counter| total(network, *hosts, counter));
        assert!(dts > 2_000 && acks < dts / 3, "depth {depth}: {acks} for {dts}");
        for pause in [4, 20, 400].map(millis) {
            let [retransmissions, needless, _] = dialogue.pause(pause, 1);
            assert!(retransmissions <= 2 && needless == retransmissions, "{pause:?}");
            assert_eq!(dialogue.pause(millis(1), 20)[0], 0, "{pause:?}, then short pauses");
        }
    }
}

#[test]
fn a_low_limit_does_not_make_a_quick_dialogue_wait_for_a_delayed_acknowledgement() {
    for connections in [1, 2, 3] {
        let turns = |lower: fn(&mut Limits), acknowledgement| {
            let mut config = Config::default();
            config.lifetimes.acknowledgement = acknowledgement;
            lower(&mut config.limits);
            let mut dialogue = Dialogue::new(&config, "delay=4us", connections, 1, 64);
            dialogue.cost(|network, _| network.run_for(millis(20)))[2]
        };
        let limits: [fn(&mut Limits); 4] = [
            |limits| limits.send_buffer = 1,
            |limits| limits.send_buffer = 4 << 10,
            |limits| limits.in_flight = 4,
            |limits| limits.in_flight = 32,
        ];
        for (case, lower) in limits.into_iter().enumerate() {
            let [delayed, undelayed] = [millis(1), Duration::ZERO].map(|time| turns(lower, time));
            assert!(delayed >= undelayed * 9 / 10, "{connections}, {case}: {delayed}, {undelayed}");
        }
    }
}

#[test]
fn the_end_of_a_quick_dialogue_is_acknowledged_within_the_acknowledgement_time() {
    for turns in 0..8 {
        let Dialogue { mut network, hosts } = Dialogue::quick(1);
        network.run_for(Duration::from_micros(20 * turns));
        network.with(hosts[1], |user, _| user.echoes = false);
        network.run_for(Config::default().lifetimes.acknowledgement);
        for host in hosts {
            let progress = network.with(host, |user, cx| cx.progress(user.connected[0])).unwrap();
            assert_eq!(progress.messages_acknowledged, progress.messages_queued);
        }
        assert_eq!(total(&mut network, hosts, Counter::Retransmissions), 0);
    }
}

#[test]
fn a_pause_is_counted_as_a_needless_retransmission() {
    let mut dialogue = Dialogue::new(&Config::default(), "delay=50us", 1, 1, 64);
    assert_eq!(dialogue.pause(millis(4), 1)[..2], [1, 1]);
}

#[test]
fn a_rise_in_delay_costs_a_few_retransmissions_once() {
    for config in variants() {
        for depth in [1, 2, 3, 16] {
            for delay in ["delay=1600us", "delay=2ms", "delay=20ms"] {
                let mut dialogue = Dialogue::new(&config, "delay=200us", 1, depth, 1_300);
                let [retransmissions, needless, sent] = dialogue.cost(|network, _| {
                    network.impair(&delay.parse().unwrap());
                    network.run_for(seconds(2));
                });
                let case = format!("{:?}, depth {depth}, {delay}", config.protocol);
                assert!(retransmissions <= 12 && sent >= 90, "{case}: {retransmissions} of {sent}");
                assert_eq!(needless, retransmissions, "{case}");
            }
        }
    }
}

/// Nothing tells these ends which retransmissions were needless, so they must come to a sample.
#[test]
fn a_rise_in_delay_starts_no_chain_of_retransmissions_towards_a_foreign_peer() {
    for (variant, config) in class_4_variants().iter().enumerate() {
        for depth in [1, 2, 3, 16] {
            for delay in ["delay=500us", "delay=1600us", "delay=2ms", "delay=20ms"] {
                // After a loss, the tail-loss probe is in use too.
                for before in ["delay=200us", "delay=200us,loss=5%"] {
                    let mut dialogue =
                        Dialogue::opened_by(open_as_strangers, config, before, 1, depth, 900);
                    dialogue.network.impair(&delay.parse().unwrap());
                    let [first, ..] = dialogue.cost(|network, _| network.run_for(seconds(1)));
                    let [later, _, sent] = dialogue.cost(|network, _| network.run_for(millis(500)));
                    let case = format!("variant {variant}, depth {depth}, {before} to {delay}");
                    assert!(first <= 80, "{case}: {first}");
                    assert!(later == 0 && sent >= 20, "{case}: {later} of {sent}");
                }
            }
        }
    }
}

#[test]
fn a_round_trip_above_the_ceiling_of_the_timeout_is_measured_all_the_same() {
    for mut config in variants() {
        // Delta-t counts the whole round trip against a packet's lifetime.
        config.lifetimes.packet = seconds(1);
        let mut dialogue = Dialogue::new(&config, "delay=300ms", 1, 1, 1_300);
        dialogue.network.run_for(seconds(20));
        let [retransmissions, _, sent] = dialogue.cost(|network, _| network.run_for(seconds(20)));
        assert!(retransmissions == 0 && sent > 60, "{:?}: {retransmissions}", config.protocol);
    }
}

#[test]
fn real_loss_is_not_counted_as_needless() {
    for config in variants() {
        for depth in [1, 16] {
            let mut dialogue = Dialogue::new(&config, "delay=50us,loss=2%,dup=2%", 1, depth, 1_300);
            let [retransmissions, needless, _] = dialogue.cost(|it, _| it.run_for(seconds(1)));
            let case = format!("{:?}, depth {depth}", config.protocol);
            assert!(retransmissions > 100, "{case}: {retransmissions}");
            assert!(needless <= retransmissions / 5, "{case}: {needless} of {retransmissions}");
        }
    }
}

#[test]
fn a_sender_learns_that_its_path_reorders() {
    for config in variants() {
        let mut dialogue = Dialogue::new(&config, "delay=10us,jitter=900us", 1, 32, 1_300);
        let [retransmissions, _, sent] = dialogue.cost(|network, _| network.run_for(seconds(1)));
        let is_selective = config.protocol != Protocol::Iso || config.iso.selective_acknowledgement;
        let most = if is_selective { sent / 20 } else { sent / 10 };
        assert!(retransmissions <= most, "{:?}: {retransmissions} of {sent}", config.protocol);
    }
}

/// Two hosts and a connection whose only RTT sample is ten times the RTT from now on.
fn after_slow_handshake(
    open: Opener,
    config: &Config,
    seed: u64,
    loss: &str,
) -> (Network, [Peer; 2], ConnectionId) {
    let mut network = Network::new(seed);
    network.impair(&"delay=200us".parse().unwrap());
    let [server, client] = [(); 2].map(|()| network.add_host(config, User::default()).unwrap());
    let id = open(&mut network, client, server);
    network.impair(&format!("delay=20us,loss={loss}").parse().unwrap());
    (network, [server, client], id)
}

#[test]
fn a_slow_handshake_does_not_stall_a_lossy_stream() {
    for config in variants() {
        for seed in 0..8 {
            let (mut network, [server, client], id) =
                after_slow_handshake(open, &config, seed, "10%");
            (0..10).for_each(|_| {
                (0..100).for_each(|_| send(&mut network, client, id, 1_300));
                let expected = network.handler(server).received.len() + 100;
                let is_done = network
                    .run_until(millis(200), |it| it.handler(server).received.len() >= expected);
                assert!(is_done, "{:?}, seed {seed}", config.protocol);
            });
        }
    }
}

/// The window is kept full, so without SACK it nearly always has a gap.
#[test]
fn steady_loss_does_not_stall_a_stream_to_a_foreign_peer() {
    for (variant, mut config) in class_4_variants().into_iter().enumerate() {
        config.limits.send_buffer = 4 << 20;
        for seed in 0..8 {
            let (mut network, [server, client], id) =
                after_slow_handshake(open_as_strangers, &config, seed, "5%");
            (0..500).for_each(|_| send(&mut network, client, id, 900));
            for round in 1..=20 {
                (0..250).for_each(|_| send(&mut network, client, id, 900));
                let is_done = network
                    .run_until(millis(50), |it| it.handler(server).received.len() >= 250 * round);
                assert!(is_done, "variant {variant}, seed {seed}, round {round}");
            }
        }
    }
}
