//! The suite on the connection-mode network: all five classes, under resets and disconnects.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use self::ConsFaultLevel::{Faultless, Severe, Transient};
use super::handler::ScriptedHandler;
use super::oracle::Oracle;
use super::rng::Rng;
use super::script::{AttemptSeries, LONGEST_MESSAGE, Style};
use super::{Report, VALID_PLAN, iso};
use crate::config::{Class, Lifetimes};
use crate::link::connections::Input;
use crate::sim::cons::{ConsLink, ConsNetwork};
use crate::sim::host::ITERATION_TIME;
use crate::{Config, Counters, Instant, Worker};

/// TS1 and TS2. No slow reader takes this long over all its messages.
const SUPERVISION: Duration = Duration::from_secs(3_600);
/// Hosts 0 and 2 have the same IP address, and both make connections to host 1.
const HOSTS: usize = 3;
const LONGEST_RUN: Duration = Duration::from_secs(50_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ConsFaultLevel {
    Faultless,
    /// Network connections are reset and disconnected again and again, but new ones can be made at
    /// once.
    Transient,
    /// There are also long outages, and hosts stop and crash.
    Severe,
}

pub(super) struct ConsRun {
    rng: Rng,
    fault_level: ConsFaultLevel,
    configs: [Config; HOSTS],
    network: Rc<RefCell<ConsNetwork>>,
    workers: [Option<Worker<ConsLink, ScriptedHandler>>; HOSTS],
    oracle: Rc<RefCell<Oracle>>,
    /// The counters of the workers that have crashed or stopped.
    counters: Counters,
}

impl ConsRun {
    pub(super) fn new(seed: u64, oracle: Rc<RefCell<Oracle>>) -> Self {
        let mut rng = Rng::new(seed);
        let fault_level = rng.pick(&[Faultless, Transient, Transient, Severe]);
        let class = Class::ALL[(seed % 5) as usize];
        let low_limits = rng.percent(25);
        let configs = [(); HOSTS].map(|()| config(class, low_limits, &mut rng));
        let mut network = ConsNetwork::new(HOSTS, rng.seed());
        network.delay = rng.span(Duration::from_millis(10));
        network.capacity = rng.pick(&[4_096, 65_536, 1 << 20]);
        network.max_chunk = rng.pick(&[61, 1_460, 65_536]);
        {
            let mut oracle = oracle.borrow_mut();
            network.trace = oracle.trace.clone();
            oracle.note(Instant::ZERO, format_args!("{fault_level:?} {configs:?} {network:?}"));
            let recovers =
                possible_classes(&configs).all(|class| !matches!(class, Class::Zero | Class::Two));
            oracle.must_survive =
                fault_level == Faultless || (fault_level == Transient && recovers);
            oracle.low_limits = low_limits;
            oracle.connection_mode = true;
            oracle.has_resets = true;
            oracle.accepts_once = !recovers;
        }
        let network = Rc::new(RefCell::new(network));
        let counters = Counters::default();
        let mut run = Self {
            rng,
            fault_level,
            configs,
            network,
            workers: Default::default(),
            oracle,
            counters,
        };
        (0..HOSTS).for_each(|host| run.boot(host));
        (0..HOSTS).for_each(|host| run.start_workload(host));
        run
    }

    fn now(&self) -> Instant {
        self.network.borrow().now
    }

    fn boot(&mut self, host: usize) {
        let config = &self.configs[host];
        let handler = ScriptedHandler::new(&self.oracle, &config.lifetimes, &mut self.rng);
        let link = ConsLink::new(host, self.network.clone());
        let group = Worker::group(config, vec![link], vec![handler], self.now());
        self.workers[host] = group.expect(VALID_PLAN).pop();
    }

    fn start_workload(&mut self, host: usize) {
        let (count, attempts) = self.rng.pick(&[(0, 0), (1, 1), (1, 6), (2, 3), (6, 1)]);
        (0..count).for_each(|_| self.add_series(host, attempts, Style::Anything));
    }

    fn add_series(&mut self, host: usize, attempts: u32, style: Style) {
        let series =
            AttemptSeries { peer: ConsNetwork::address(1 - host % 2).into(), attempts, style };
        let now = self.now();
        let Some(worker) = &mut self.workers[host] else { return };
        worker.with(|handler, cx| {
            cx.set_now(now);
            handler.add_series(cx, series);
        });
    }

    pub(super) fn execute(mut self) -> Report {
        let events = if self.fault_level == Faultless { 0 } else { self.rng.up_to(60) };
        for _ in 0..events {
            // Counting steps, not time, makes the faults happen while there is traffic.
            let most = self.rng.pick(&[3, 12, 50]);
            let until = self.oracle.borrow().steps + self.rng.up_to(most) as u32;
            self.advance(LONGEST_RUN, |run| run.oracle.borrow().steps >= until || run.is_done());
            self.inject_fault();
        }
        self.finish_scripts();

        // Whatever happened, a new connection now carries everything and closes in order.
        self.oracle.borrow_mut().must_survive = true;
        self.add_series(0, 1, Style::Orderly);
        self.finish_scripts();

        let now = self.now();
        let duration = now - Instant::ZERO;
        let mut counters = self.counters;
        self.workers.iter_mut().flatten().for_each(|worker| counters += &worker.counters());
        self.oracle.borrow_mut().conclude(now, &counters);
        Report { duration, counters, digest: self.network.borrow().digest, ..Report::default() }
    }

    fn inject_fault(&mut self) {
        if self.fault_level == Severe && self.rng.percent(10) {
            return self.inject_severe_fault();
        }
        let connections = self.network.borrow().connections();
        if connections.is_empty() {
            return;
        }
        let end = self.rng.pick(&connections);
        let detection_delay = self.rng.span(self.configs[0].lifetimes.packet / 4);
        // A relay that dies finishes both its connections, which class 0 must take for a release.
        let finishes = self.rng.percent(30)
            && possible_classes(&self.configs).all(|class| class > Class::Zero);
        let last_input =
            if finishes { Input::Finished } else { Input::Failed(ErrorKind::ConnectionReset) };
        if self.rng.percent(40) {
            self.note(format_args!("{end:?} is reset"));
            self.network.borrow_mut().reset(end);
        } else {
            self.note(format_args!("{end:?} is cut"));
            self.network.borrow_mut().disconnect(end, last_input, detection_delay);
        }
    }

    fn inject_severe_fault(&mut self) {
        let host = self.rng.up_to(HOSTS - 1);
        let span = self.rng.span(Duration::from_secs(40));
        if self.rng.percent(60) {
            self.note(format_args!("an outage of {span:?}"));
            let mut network = self.network.borrow_mut();
            for end in network.connections() {
                network.disconnect(end, Input::Failed(ErrorKind::TimedOut), span);
            }
            network.in_outage = true;
            drop(network);
            self.advance(span, |_| false);
            self.network.borrow_mut().in_outage = false;
            return;
        }
        if self.rng.percent(50) {
            self.note(format_args!("host {host} stops"));
            self.workers[host].iter().for_each(|worker| worker.stop_by(self.now() + span));
            self.advance(LONGEST_RUN, |run| run.workers[host].iter().all(Worker::is_stopped));
        }
        self.note(format_args!("host {host} is gone"));
        if let Some(mut worker) = self.workers[host].take() {
            self.counters += &worker.counters();
        }
        // This link has no ledger of references. So unless every connection has a token, the host
        // stays down until its peer has given up.
        let has_tokens =
            possible_classes(&self.configs).all(|class| !matches!(class, Class::Zero | Class::Two));
        self.advance(if has_tokens { span } else { SUPERVISION }, |_| false);
        self.boot(host);
        self.start_workload(host);
    }

    /// Runs for `span`, until `done` holds, or until a violation.
    fn advance(&mut self, span: Duration, done: impl Fn(&Self) -> bool) {
        let end = self.now() + span;
        while self.oracle.borrow().violation.is_none() && !done(self) {
            let due = (0..HOSTS).map(|host| self.due(host)).fold(Instant::NEVER, Instant::min);
            let now = due.min(end).max(self.now().after(ITERATION_TIME));
            self.network.borrow_mut().now = now;
            if due > end {
                return;
            }
            for host in 0..HOSTS {
                if self.due(host) <= now {
                    self.iterate(host, now);
                }
            }
            self.oracle.borrow_mut().count_step(now);
        }
    }

    fn due(&self, host: usize) -> Instant {
        let worker = self.workers[host].as_ref().filter(|worker| !worker.is_stopped());
        worker.map_or(Instant::NEVER, |worker| {
            worker.next_deadline().min(self.network.borrow().due(host))
        })
    }

    fn iterate(&mut self, host: usize, now: Instant) {
        if let Some(worker) = &mut self.workers[host] {
            worker.poll_at(now).expect("a simulated link never fails");
        }
        let trace = self.network.borrow_mut().trace.as_mut().map(std::mem::take);
        trace.iter().flatten().for_each(|text| self.note(format_args!("{text}")));
    }

    fn handlers(&self) -> impl Iterator<Item = &ScriptedHandler> {
        self.workers.iter().flatten().map(Worker::handler)
    }

    fn is_done(&self) -> bool {
        self.handlers().all(ScriptedHandler::is_done)
    }

    /// Runs the workload to its end, and checks that no resource is held afterwards.
    fn finish_scripts(&mut self) {
        self.advance(LONGEST_RUN, Self::is_done);
        self.advance(SUPERVISION * 3, |_| false);
        if let Some(user) = self.handlers().find_map(ScriptedHandler::unclosed) {
            self.fail(format!("{user} neither finishes nor fails"));
        }
        if let Some(leak) = self.workers.iter().flatten().find_map(Worker::leak) {
            self.fail(format!("{leak} has leaked"));
        }
    }

    fn note(&self, event: std::fmt::Arguments<'_>) {
        self.oracle.borrow_mut().note(self.now(), event);
    }

    fn fail(&self, violation: String) {
        self.oracle.borrow_mut().fail(self.now(), violation);
    }
}

/// The classes that connections may have.
fn possible_classes(configs: &[Config; HOSTS]) -> impl Iterator<Item = Class> {
    configs.iter().flat_map(|config| config.tcp.accepted.iter().copied())
}

/// The settings of a host that proposes `class`, and usually selects it too.
fn config(class: Class, low_limits: bool, rng: &mut Rng) -> Config {
    let packet = Duration::from_secs(1);
    let retry = Duration::from_secs(rng.pick(&[8, 8, 20]));
    let lifetimes = Lifetimes { packet, retry, inactivity: retry * 4, ..Lifetimes::default() };
    let mut config =
        Config { lifetimes, random_seed: Some(rng.fork().seed()), ..Config::default() };
    iso::choose_options(&mut config, false, rng);
    let tcp = &mut config.tcp;
    let limits = &mut config.limits;
    tcp.class = class;
    tcp.accepted = match (class, rng.percent(15)) {
        (Class::One, true) => vec![Class::Zero],
        (Class::Three | Class::Four, true) => vec![Class::Two],
        _ => vec![class],
    };
    tcp.alternatives = rng.pick(&[&[][..], &[Class::Zero], &Class::ALL]).to_vec();
    tcp.flow_control = rng.percent(60);
    tcp.multiplexing = rng.pick(&[1, 2, 64, 64]);
    tcp.splitting = rng.pick(&[1, 2, 4]);
    tcp.reassignment = Duration::from_secs(rng.pick(&[10, 10, 30]));
    tcp.establishment = SUPERVISION;
    tcp.release = SUPERVISION;
    limits.connections = 256;
    limits.references = 256;
    limits.message = LONGEST_MESSAGE;
    limits.send_buffer = rng.pick(&[1, 10_000, 1 << 20]);
    limits.memory = 64 << 20;
    if low_limits {
        limits.references = rng.pick(&[1, 2, 4, 64]);
        limits.connections = rng.pick(&[2, 8, 256]);
        limits.half_open = rng.pick(&[1, 4_096]);
        limits.memory = rng.pick(&[1 << 20, 4 << 20]);
    }
    config
}

#[cfg(test)]
mod tests {
    use crate::sim::Scenario;
    use crate::{Counter, Counters};

    /// Runs 400 seeds of `class`, which is a seed modulo 5, and returns what they counted.
    fn run_seeds(class: u64) -> Counters {
        (0..400).map(|n| 5 * n + class).fold(Counters::default(), |mut total, seed| {
            let report = Scenario::new(seed).connection_mode().run();
            assert_eq!(
                report.violation, None,
                "see `tp4x sim --connection-mode --seed {seed} --trace`"
            );
            total += &report.counters;
            total
        })
    }

    #[test]
    fn classes_0_and_2_deliver_a_prefix_and_report_every_failure() {
        for total in [0, 2].map(run_seeds) {
            assert!(total[Counter::MessagesReceived] > 10_000, "{total:?}");
            assert_eq!(total[Counter::Retransmissions], 0);
        }
    }

    #[test]
    fn classes_1_3_and_4_deliver_exactly_once_however_often_the_network_fails() {
        for total in [1, 3, 4].map(run_seeds) {
            assert!(total[Counter::MessagesReceived] > 10_000, "{total:?}");
            assert!(total[Counter::Retransmissions] > 1_000, "{total:?}");
        }
    }

    #[test]
    fn a_seed_repeats_exactly_whether_traced_or_not() {
        for seed in 0..20 {
            let scenario = Scenario::new(seed).connection_mode();
            let plain = scenario.run();
            let traced = scenario.traced().run();
            assert_eq!((plain.digest, plain.counters), (traced.digest, traced.counters));
        }
    }
}
