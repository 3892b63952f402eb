//! What a seed stands for: the hosts, the network's faults, and what goes wrong when.

use std::time::Duration;

use super::iso;
use super::rng::Rng;
use super::script::{AttemptSeries, LONGEST_MESSAGE, Style};
use crate::config::{Lifetimes, Limits, Protocol};
use crate::sim::switch::Switch;
use crate::sim::{Bottleneck, Impairment, Router};
use crate::{Address, Config, Nsap};

const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const MTUS: [usize; 7] = [256, 576, 1_420, 1_500, 1_500, 1_500, 9_000];
/// The most that a frame waits in a bottleneck and for its worker.
const QUEUEING: Duration = Duration::from_micros(600);
/// An inactivity time so long that waiting for a keep-alive stands out as a stall.
pub(super) const LONG_INACTIVITY: Duration = Duration::from_secs(1_200);

/// How bad the network's faults are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FaultLevel {
    /// Nothing happens that a connection should not survive.
    Mild,
    Severe,
}

/// A fault, or the end of a fault, at the hosts with these numbers.
#[derive(Clone, Copy, Debug)]
pub(super) enum FaultEvent {
    Cut(usize, usize),
    Heal,
    Pause(usize, Duration),
    Stop(usize, Duration),
    Crash(usize),
    Restart(usize),
    /// The delay of every frame rises to this.
    Delay(Duration),
}

/// What a run is mainly about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Theme {
    /// Users that do anything, on a faulty network.
    Faults,
    /// The same, while so many more connections from host 0 to host 1 have readers that are paused.
    Crowd(usize),
    /// So many steady connections, on a path that loses nothing but pauses and becomes slower.
    Lossless(usize),
}

#[derive(Debug)]
pub(super) struct HostPlan {
    pub(super) config: Config,
    pub(super) mtu: usize,
    pub(super) workers: usize,
    pub(super) address: Address,
    pub(super) bottleneck: Option<Bottleneck>,
}

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) protocol: Protocol,
    pub(super) theme: Theme,
    pub(super) fault_level: FaultLevel,
    /// The largest MTU of a host.
    pub(super) mtu: usize,
    /// The most frames that a link can send in one loop iteration.
    pub(super) tx_ring: usize,
    /// The shortest of the hosts' lifetimes. Its MPL is that of the network.
    pub(super) lifetimes: Lifetimes,
    pub(super) impairment: Impairment,
    pub(super) hosts: Vec<HostPlan>,
    pub(super) router: Option<Router>,
    /// Some resource limit is so low that connections may run into it.
    pub(super) low_limits: bool,
    /// In the order of their times.
    pub(super) events: Vec<(Duration, FaultEvent)>,
    /// The least time for which severe faults last.
    pub(super) fault_period: Duration,
}

impl Plan {
    pub(super) fn draw(protocol: Protocol, rng: &mut Rng) -> Self {
        let mut plan = match rng.up_to(99) {
            0..2 => Self::draw_crowd(protocol, rng),
            2..10 => Self::draw_lossless(protocol, rng),
            _ => {
                let level = rng.pick(&[FaultLevel::Mild, FaultLevel::Severe, FaultLevel::Severe]);
                Self::draw_faults(protocol, level, rng)
            }
        };
        if protocol == Protocol::Iso {
            plan.draw_network_layer(&mut rng.fork());
        }
        plan
    }

    /// Has hosts with NSAPs find each other through ES-IS, or gives them a router.
    fn draw_network_layer(&mut self, rng: &mut Rng) {
        for host in &mut self.hosts {
            host.config.iso.linger = self.lifetimes.retry * rng.pick(&[0, 1]) / 4;
        }
        let network = self.hosts[0].config.network.clone();
        if network.nsap.is_none() || self.theme != Theme::Faults || rng.percent(15) {
            return;
        }
        let is_routed = rng.percent(75);
        // Without a frame check sequence, a damaged MAC address would be learnt. And the first frames may take
        // another way than the later ones.
        let is_static = self.impairment.corruption > 0.0 || network.keeps_order;
        for routes in self.hosts.iter_mut().map(|host| &mut host.config.network.routes) {
            if !is_static {
                routes.clear();
            } else if is_routed {
                routes.iter_mut().for_each(|(_, next_hop)| *next_hop = Router::ADDRESS);
            }
        }
        if !is_routed {
            return;
        }
        let title = Nsap::new(&[0x47, 0]).expect("two octets");
        let mut router = Router::new(title).hops(rng.pick(&[1, 3, 30]));
        router = router.mtu(rng.pick(&[515, 576, 1_006, 1_500]));
        router = network.vlan.into_iter().fold(router, Router::vlan);
        // A queue that is shorter than the segments of one PDU would drop the last ones every time.
        for host in self.hosts.iter_mut().filter(|_| self.fault_level == FaultLevel::Severe) {
            host.bottleneck = Some(Bottleneck::new(10_000_000_000, 60));
        }
        // A static route is used before its destination has sent a hello.
        for (index, host) in self.hosts.iter().enumerate().filter(|_| is_static) {
            let nsap = host.config.network.nsap.expect("all hosts have one, or none");
            router = router.host(nsap, Switch::address(index));
        }
        if rng.percent(50) {
            router = router.bottleneck(Bottleneck::new(100_000_000_000, 4_096).marking(2));
        }
        self.router = Some(if rng.percent(25) { router.on_one_lan() } else { router });
    }

    pub(super) fn draw_faults(protocol: Protocol, fault_level: FaultLevel, rng: &mut Rng) -> Self {
        let lifetimes = lifetimes(fault_level, rng);
        let mut plan = Self {
            protocol,
            theme: Theme::Faults,
            fault_level,
            mtu: rng.pick(&MTUS),
            tx_ring: rng.pick(&[1, 3, usize::MAX, usize::MAX]),
            impairment: Impairment::default(),
            hosts: Vec::new(),
            router: None,
            low_limits: rng.percent(40),
            events: Vec::new(),
            fault_period: rng.within(lifetimes.freeze() * 12),
            lifetimes,
        };
        let hosts = rng.pick(&[2, 2, 3]);
        // The most by which a host's retry time exceeds the shortest. Delta-t refuses 16.
        let spread = rng.pick(&[1, 1, 2, 12]);
        let paused = plan.draw_events(hosts, spread, rng);
        let keeps_order = rng.percent(10);
        plan.draw_impairment(paused, keeps_order, rng);
        plan.draw_hosts(hosts, keeps_order, spread, rng);
        plan
    }

    /// Draws the fault events, and returns the total time for which hosts are paused.
    fn draw_events(&mut self, hosts: usize, spread: u32, rng: &mut Rng) -> Duration {
        use FaultEvent::{Crash, Cut, Heal, Pause, Restart, Stop};
        let Lifetimes { packet, retry, .. } = self.lifetimes;
        let freeze = self.lifetimes.freeze() * rng.pick(&[1, spread]);
        let mut paused = Duration::ZERO;
        let most = if self.fault_level == FaultLevel::Mild { 1 } else { 4 };
        for _ in 0..rng.up_to(most) {
            let at = rng.span(self.fault_period);
            let host = rng.up_to(hosts - 1);
            let other = (host + 1) % hosts;
            let (kinds, longest) =
                if self.fault_level == FaultLevel::Mild { (2, retry / 4) } else { (5, freeze * 3) };
            let span = rng.span(longest);
            let long = rng.within(longest);
            let pause = rng.within(packet / 8);

            let events = match rng.up_to(kinds) {
                0 => {
                    paused += pause;
                    vec![(at, Pause(host, pause))]
                }
                1 => vec![(at, Cut(host, other)), (at + long, Heal)],
                2 => vec![(at, Cut(host, other)), (at, Cut(other, host)), (at + long, Heal)],
                3 => {
                    vec![(at, Stop(host, span)), (at + long, Restart(host))]
                }
                _ => vec![(at, Crash(host)), (at + span, Restart(host))],
            };
            self.events.extend(events);
        }
        self.events.sort_by_key(|&(at, _)| at);
        paused
    }

    fn draw_impairment(&mut self, paused: Duration, keeps_order: bool, rng: &mut Rng) {
        let packet = self.lifetimes.packet;
        let faults = &mut self.impairment;
        let (loss, corruption) =
            if self.fault_level == FaultLevel::Mild { (0.02, 0.01) } else { (0.3, 0.05) };
        faults.loss = rng.share(loss);
        faults.corruption = rng.share(corruption);
        faults.duplication = rng.share(0.2);
        faults.delay = rng.span(packet / 10);
        if keeps_order {
            return;
        }
        faults.jitter = rng.span(packet / 10) * u32::from(rng.percent(40));
        // A frame may use up all that is left of MPL.
        let left = packet - faults.delay - faults.jitter - paused - QUEUEING;
        let hold = rng.span(left);
        let late = rng.span(left);
        faults.reordering = rng.share(0.15);
        faults.hold = if self.fault_level == FaultLevel::Mild { hold / 10 } else { hold };
        faults.late = rng.pick(&[late, left]);
    }

    fn draw_hosts(&mut self, hosts: usize, keeps_order: bool, spread: u32, rng: &mut Rng) {
        let nsap = |host: usize| Nsap::new(&[0x49; 20][..1 + 9 * host]).expect("1 to 19 octets");
        let clnp = rng.percent(30) && self.protocol == Protocol::Iso;
        let vlan = rng.percent(20).then_some(7);
        let mtus_differ = rng.percent(25);
        for host in 0..hosts {
            let lifetimes = self.draw_longer_lifetimes(spread, rng);
            let mut config = Config { lifetimes, ..Config::default() };
            // Frames that land on different workers can overtake each other.
            let workers = if keeps_order { 1 } else { rng.pick(&[1, 1, 2, 3, 4]) };
            config.limits = limits(self.low_limits, workers, rng);
            config.network.vlan = vlan;
            config.network.keeps_order = keeps_order;
            if clnp {
                config.network.nsap = Some(nsap(host));
                config.network.routes =
                    (0..hosts).map(|to| (nsap(to), Switch::address(to))).collect();
            }
            config.protocol = self.protocol;
            let choose_options = match self.protocol {
                #[cfg(feature = "xtp")]
                Protocol::Xtp => super::xtp::choose_options,
                #[cfg(feature = "delta-t")]
                Protocol::DeltaT => super::delta_t::choose_options,
                _ => iso::choose_options,
            };
            choose_options(&mut config, self.impairment.corruption > 0.0, rng);
            let bottleneck = match self.fault_level {
                FaultLevel::Mild => Bottleneck::new(100_000_000_000, 512),
                FaultLevel::Severe => Bottleneck::new(10_000_000_000, rng.pick(&[4, 16, 60])),
            };
            self.hosts.push(HostPlan {
                config,
                mtu: if mtus_differ { self.mtu.min(rng.pick(&MTUS)) } else { self.mtu },
                workers,
                address: if clnp { nsap(host).into() } else { Switch::address(host).into() },
                bottleneck: rng.percent(25).then(|| bottleneck.marking(2)),
            });
        }
    }

    /// One host's lifetimes. Where `spread` is 1, all hosts have the same.
    fn draw_longer_lifetimes(&self, spread: u32, rng: &mut Rng) -> Lifetimes {
        let mut times = self.lifetimes.clone();
        if spread > 1 {
            times.packet *= rng.pick(&[1, 2]);
            times.retry *= rng.pick(&[1, spread]);
            times.acknowledgement = millis(rng.pick(&[0, 1, 10]));
            times.inactivity = times.inactivity.max(times.freeze() * rng.pick(&[1, 3]));
        }
        times
    }

    /// Whether the run's promises hold without tp4x's own parameters, as towards another class 4.
    pub(super) fn suits_foreign_peers(&self) -> bool {
        self.protocol == Protocol::Iso
            && self.theme == Theme::Faults
            && self.hosts.iter().all(|host| host.config.lifetimes == self.lifetimes)
    }

    /// Each of the lifetimes as the host has it whose value is the longest.
    pub(super) fn longest_lifetimes(&self) -> Lifetimes {
        let all = self.hosts.iter().map(|host| &host.config.lifetimes);
        all.fold(self.lifetimes.clone(), |longest, times| Lifetimes {
            packet: longest.packet.max(times.packet),
            retry: longest.retry.max(times.retry),
            acknowledgement: longest.acknowledgement.max(times.acknowledgement),
            inactivity: longest.inactivity.max(times.inactivity),
        })
    }

    /// Draws the connection attempts that one worker of `host` makes in one incarnation.
    pub(super) fn draw_series(&self, host: usize, rng: &mut Rng) -> Vec<AttemptSeries> {
        let to_host_1 = |count, style| {
            let series = AttemptSeries { peer: self.hosts[1].address, attempts: 1, style };
            vec![series; if host == 0 { count } else { 0 }]
        };
        match self.theme {
            Theme::Faults => self.draw_any_series(host, rng),
            Theme::Crowd(readers) => {
                let paused = to_host_1(readers, Style::PausedReader(LONG_INACTIVITY / 10));
                [paused, self.draw_any_series(host, rng)].concat()
            }
            Theme::Lossless(connections) => to_host_1(connections, Style::Steady),
        }
    }

    fn draw_any_series(&self, host: usize, rng: &mut Rng) -> Vec<AttemptSeries> {
        let (count, attempts) = rng.pick(&[(0, 0), (1, 1), (1, 1), (1, 8), (2, 3), (6, 1)]);
        let series = |_| {
            let peer = (host + 1 + rng.up_to(self.hosts.len() - 2)) % self.hosts.len();
            AttemptSeries { peer: self.hosts[peer].address, attempts, style: Style::Anything }
        };
        (0..count).map(series).collect()
    }
}

fn lifetimes(fault_level: FaultLevel, rng: &mut Rng) -> Lifetimes {
    let packet = millis(rng.pick(&[10, 50, 500]));
    let retry = millis(rng.pick(&[400, 1_000, 4_000])).max(packet * 8);
    let acknowledgement = millis(rng.pick(&[0, 1, 1, 10]));
    let mut lifetimes = Lifetimes { packet, retry, acknowledgement, inactivity: LONG_INACTIVITY };
    match fault_level {
        FaultLevel::Mild if rng.percent(50) => {}
        FaultLevel::Mild => lifetimes.inactivity = lifetimes.freeze() * 3,
        FaultLevel::Severe => lifetimes.inactivity = lifetimes.freeze() * rng.pick(&[1, 3]),
    }
    lifetimes
}

fn limits(low_limits: bool, workers: usize, rng: &mut Rng) -> Limits {
    let mut limits = Limits {
        connections: 256,
        references: 256 * workers as u16,
        message: LONGEST_MESSAGE,
        send_buffer: rng.pick(&[1, 10_000, 1 << 20]),
        memory: 32 << 20,
        ..Limits::default()
    };
    if low_limits {
        limits.references = workers as u16 * rng.pick(&[1, 1, 2, 4, 64]);
        limits.connections = rng.pick(&[2, 8, 256]);
        limits.half_open = rng.pick(&[1, 4_096]);
        limits.memory = rng.pick(&[1 << 20, 1 << 20, 4 << 20]);
    }
    limits
}
