//! Running a plan on the Ethernet: the faults, the recovery after them, and the checks for leaks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::handler::ScriptedHandler;
use super::oracle::Oracle;
use super::plan::{FaultEvent, FaultLevel, Plan, Theme};
use super::rng::Rng;
use super::script::{AttemptSeries, Style};
use super::{Report, VALID_PLAN, iso};
use crate::config::Protocol;
use crate::framing::ethernet::Frame;
use crate::framing::{clnp, esis};
use crate::sim::digest::mix;
use crate::sim::{Host, Impairment, Network, Router};
use crate::{Counter, Counters, Instant};

/// How many inactivity times the workload can last, with all its pauses.
const MAX_INACTIVITY_TIMES: u32 = 400;

pub(super) struct Run {
    plan: Plan,
    rng: Rng,
    network: Network,
    hosts: Vec<Host<ScriptedHandler>>,
    oracle: Rc<RefCell<Oracle>>,
    /// How many frames were sent, and a hash of their times and headers.
    frames: Rc<Cell<(u64, u64)>>,
    /// The counters of the workers that have crashed or stopped.
    counters: Counters,
}

impl Run {
    pub(super) fn new(seed: u64, protocol: Protocol, oracle: Rc<RefCell<Oracle>>) -> Self {
        let mut rng = Rng::new(seed);
        let mut plan = Plan::draw(protocol, &mut rng);
        let has_long_requests = seed.is_multiple_of(3) && plan.suits_foreign_peers();
        // Only the wide checksum detects a change between 00 and FF. A long CR has no room to offer
        // it, and CLNP's header has the standard's.
        let has_clnp = plan.hosts[0].config.network.nsap.is_some();
        if seed % 4 == 1 && !has_long_requests && !has_clnp {
            plan.impairment.corruption /= 2.0;
            plan.impairment.unseen_corruption = plan.impairment.corruption;
        }
        oracle.borrow_mut().has_long_requests = has_long_requests;
        let mut network = Network::with_mtu(rng.seed(), plan.mtu);
        network.set_tx_ring(plan.tx_ring);
        network.impair(&plan.impairment);
        plan.router.iter().for_each(|router| network.set_router(router.clone()));
        let hosts = Vec::new();
        let counters = Counters::default();
        let mut run = Self { plan, rng, network, hosts, oracle, frames: Rc::default(), counters };
        run.set_up_oracle();
        for number in 0..run.plan.hosts.len() {
            let handlers = run.handlers(number);
            let planned = &run.plan.hosts[number];
            let host = run
                .network
                .add_host_with_mtu(&planned.config, planned.mtu, handlers)
                .expect(VALID_PLAN);
            if let Some(bottleneck) = planned.bottleneck.clone() {
                run.network.set_bottleneck(host, bottleneck);
            }
            run.hosts.push(host);
            run.start_workload(number);
        }
        run
    }

    fn set_up_oracle(&mut self) {
        let mut oracle = self.oracle.borrow_mut();
        oracle.note(Instant::ZERO, format_args!("{:?}", self.plan));
        oracle.must_survive = self.plan.fault_level == FaultLevel::Mild;
        oracle.low_limits = self.plan.low_limits;
        oracle.corrupting = self.plan.impairment.corruption > 0.0;
        oracle.must_not_starve = matches!(self.plan.theme, Theme::Crowd(_));
        oracle.has_resets = self.plan.protocol == Protocol::Iso;
        let protocol = self.plan.protocol;
        let mtus: Vec<_> = self.plan.hosts.iter().map(|host| host.mtu).collect();
        oracle.may_mismatch = protocol != Protocol::Iso
            && self.plan.theme == Theme::Faults
            && mtus.iter().any(|&mtu| mtu != mtus[0]);
        let frames = self.frames.clone();
        let is_traced = oracle.trace.is_some();
        let oracle = self.oracle.clone();
        let describe = match self.plan.protocol {
            #[cfg(feature = "xtp")]
            Protocol::Xtp => super::xtp::describe,
            #[cfg(feature = "delta-t")]
            Protocol::DeltaT => super::delta_t::describe,
            _ => iso::describe,
        };
        self.network.tap(move |now, frame| {
            let (count, hash) = frames.get();
            let words = frame.as_chunks().0.iter().take(8).map(|&word| u64::from_le_bytes(word));
            let Ok(frame) = Frame::parse(frame) else { return };
            // Hellos never end, and what the router forwards has been counted.
            let is_routing =
                frame.iso_payload().is_ok_and(|pdu| pdu.starts_with(&[esis::PROTOCOL]));
            if !is_routing && frame.source != Router::ADDRESS {
                frames.set((count + 1, words.fold(mix(hash, now.as_nanos()), mix)));
            }
            let hosts = [frame.source, frame.destination].map(|mac| match mac.octets() {
                [2, .., number @ 1..=255] => Some(usize::from(number) - 1),
                _ => None,
            });
            let other = |mac| if mac == Router::ADDRESS { "router" } else { "all" }.to_owned();
            let name =
                |host: Option<usize>, mac| host.map_or_else(|| other(mac), |it| it.to_string());
            let names = || [name(hosts[0], frame.source), name(hosts[1], frame.destination)];
            if is_traced {
                let [from, to] = names();
                oracle.borrow_mut().note(now, format_args!("{from} > {to} {}", describe(&frame)));
            }
            // XTP sends its FIRST before it can know anything of its peer.
            if protocol != Protocol::Xtp
                && hosts[1].is_some_and(|to| frame.payload.len() > mtus[to])
            {
                let [from, to] = names();
                oracle.borrow_mut().fail(now, format!("host {from} sent more than {to}'s MTU"));
            }
        });
    }

    fn handlers(&mut self, host: usize) -> Vec<ScriptedHandler> {
        let handler = |_| ScriptedHandler::new(&self.oracle, &self.plan.lifetimes, &mut self.rng);
        (0..self.plan.hosts[host].workers).map(handler).collect()
    }

    fn start_workload(&mut self, host: usize) {
        for worker in 0..self.plan.hosts[host].workers {
            for series in self.plan.draw_series(host, &mut self.rng) {
                self.network.with_worker(self.hosts[host], worker, |handler, cx| {
                    handler.add_series(cx, series)
                });
            }
        }
    }

    pub(super) fn execute(mut self) -> Report {
        for (at, event) in self.plan.events.clone() {
            self.advance(Instant::ZERO + at, |_| false);
            self.inject_fault(event);
        }
        if self.plan.fault_level == FaultLevel::Severe {
            self.advance(Instant::ZERO + self.plan.fault_period, |_| false);
            self.oracle.borrow_mut().note(self.network.now(), format_args!("the network heals"));
            self.network.impair(&Impairment::default());
        }
        self.finish_scripts();
        self.check_needless_retransmissions();
        self.check_leaks();

        // Whatever happened, a new connection now carries everything and closes in order.
        let series =
            AttemptSeries { peer: self.plan.hosts[1].address, attempts: 1, style: Style::Orderly };
        self.oracle.borrow_mut().must_survive = true;
        self.oracle.borrow_mut().low_limits = false;
        self.network.impair(&Impairment::default());
        self.network.with(self.hosts[0], |handler, cx| handler.add_series(cx, series));
        self.finish_scripts();
        self.check_leaks();
        let counters = self.counters();
        self.oracle.borrow_mut().conclude(self.network.now(), &counters);
        self.check_frame_count(&counters);
        let duration = self.network.now() - Instant::ZERO;
        Report { duration, counters, digest: self.frames.get().1, ..Report::default() }
    }

    fn inject_fault(&mut self, event: FaultEvent) {
        self.oracle.borrow_mut().note(self.network.now(), format_args!("{event:?}"));
        match event {
            FaultEvent::Cut(from, to) => self.network.cut(self.hosts[from], self.hosts[to]),
            FaultEvent::Heal => self.network.heal(),
            FaultEvent::Pause(host, span) => self.network.pause(self.hosts[host], span),
            FaultEvent::Stop(host, grace) => self.network.stop(self.hosts[host], grace),
            FaultEvent::Crash(host) => self.end_incarnation(self.hosts[host]),
            FaultEvent::Delay(delay) => {
                self.network.impair(&Impairment { delay, ..self.plan.impairment.clone() })
            }
            FaultEvent::Restart(host) => {
                self.end_incarnation(self.hosts[host]);
                self.redraw_worker_count(host);
                let handlers = self.handlers(host);
                self.network.restart(self.hosts[host], handlers).expect(VALID_PLAN);
                self.start_workload(host);
            }
        }
    }

    /// Has an ISO host restart with any number of workers, so that its references change owners.
    fn redraw_worker_count(&mut self, host: usize) {
        let planned = &mut self.plan.hosts[host];
        // Low limits leave too few references to divide anew, and several workers reorder frames.
        if self.plan.protocol == Protocol::Iso
            && !self.plan.low_limits
            && !planned.config.network.keeps_order
        {
            planned.workers = self.rng.fork().pick(&[planned.workers, 1, 2, 3]);
        }
    }

    fn end_incarnation(&mut self, host: Host<ScriptedHandler>) {
        self.counters += &self.network.counters(host);
        let stopped = self.network.is_stopped(host);
        let unclosed = self.network.crash(host).iter().find_map(ScriptedHandler::unclosed);
        if let Some(user) = unclosed.filter(|_| stopped) {
            self.fail(format!("{user} never heard that its host's stop had closed it"));
        }
    }

    /// Runs until `end`, until `done` holds, or until a violation.
    fn advance(&mut self, end: Instant, done: impl Fn(&Self) -> bool) {
        while self.oracle.borrow().violation.is_none() && !done(self) && self.network.step(end) {
            self.oracle.borrow_mut().count_step(self.network.now());
        }
    }

    fn all_handlers(&self) -> impl Iterator<Item = &ScriptedHandler> {
        self.hosts.iter().flat_map(|&host| self.network.handlers(host))
    }

    fn finish_scripts(&mut self) {
        let end =
            self.network.now() + self.plan.longest_lifetimes().inactivity * MAX_INACTIVITY_TIMES;
        self.advance(end, |run| run.all_handlers().all(ScriptedHandler::is_done));
        if let Some(user) = self.all_handlers().find_map(ScriptedHandler::unclosed) {
            self.fail(format!("{user} neither finishes nor fails"));
        }
    }

    /// Checks that, once every timer has run out, no resource is held and no frame is sent.
    fn check_leaks(&mut self) {
        let times = self.plan.longest_lifetimes();
        let wait = times.quarantine(times.inactivity) * 2;
        // A PDU that lacks a segment is reported when its lifetime ends.
        let reassembly = clnp::LIFETIME_UNIT * self.plan.router.as_ref().map_or(0, |_| 40);
        self.advance(self.network.now() + wait + reassembly, |_| false);
        let frames = self.frames.get();
        self.advance(self.network.now() + wait, |_| false);
        if self.frames.get() != frames {
            self.fail("frames are still sent long after the last connection".into());
        }
        let mut workers = self.hosts.iter().flat_map(|&host| self.network.workers(host));
        if let Some(leak) = workers.find_map(|worker| worker.leak()) {
            self.fail(format!("{leak} has leaked"));
        }
    }

    fn check_needless_retransmissions(&mut self) {
        // Where nothing is lost all are needless, whatever the sender makes of them.
        let counters = self.counters();
        let needless =
            counters[Counter::Retransmissions] - counters[Counter::ControlRetransmissions];
        if let Some(allowed) = self.plan.needless_allowance().filter(|&allowed| needless > allowed)
        {
            self.fail(format!(
                "{needless} needless retransmissions, where {allowed} are explained"
            ));
        }
    }

    /// Checks that the frames sent are in proportion to the data, the connections and their
    /// keep-alives.
    fn check_frame_count(&self, counters: &Counters) {
        let oracle = self.oracle.borrow();
        let units = counters[Counter::DataSent] + oracle.expedited;
        let times = &self.plan.lifetimes;
        let keep_alives =
            oracle.open_time.div_duration_f64(times.keep_alive(times.inactivity)) as u64;
        let factor = if self.plan.fault_level == FaultLevel::Mild { 6 } else { 16 };
        let allowed = factor * (units + keep_alives + 16 * oracle.attempts() as u64);
        drop(oracle);
        let (frames, _) = self.frames.get();
        if frames > allowed {
            self.fail(format!("{frames} frames are a storm: the work explains {allowed}"));
        }
    }

    fn fail(&self, violation: String) {
        self.oracle.borrow_mut().fail(self.network.now(), violation);
    }

    fn counters(&mut self) -> Counters {
        let mut total = self.counters.clone();
        self.hosts.iter().for_each(|&host| total += &self.network.counters(host));
        total
    }
}
