//! The hosts, the switch between them, and virtual time.

use std::any::Any;
use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::host::{HostState, SimWorker};
use super::port::{Port, RxQueue};
use super::switch::Switch;
use super::{Bottleneck, Host, Impairment, Router};
use crate::framing::ethernet::{self, Frame};
use crate::link::FaultInjector;
use crate::transport::ShardSet;
use crate::{Config, Context, Counters, Error, Handler, Instant, Worker};

const FOREIGN_HOST: &str = "the host belongs to another network";
const NO_SUCH_WORKER: &str = "the host has no such worker, or has crashed and was not restarted";

/// One switched Ethernet in virtual time, which starts at [`Instant::ZERO`] and moves only in
/// [`Network::run_for`] and [`Network::run_until`]. The same seed and calls give the same run.
///
/// A frame takes 1 µs to cross the network, and arrives at a random worker of its host.
///
/// # Panics
///
/// Methods panic when given a [`Host`] of another network, or asked for a worker that is not there.
pub struct Network {
    switch: Rc<RefCell<Switch>>,
    hosts: Vec<HostState>,
    rng: fastrand::Rng,
    seed: u64,
}

impl Network {
    /// A faultless network with an MTU of 1,500 and no hosts.
    pub fn new(seed: u64) -> Self {
        Self::with_mtu(seed, 1_500)
    }

    /// Like [`Network::new`], with an MTU of `mtu` up to 65,535.
    pub fn with_mtu(seed: u64, mtu: usize) -> Self {
        let switch = Rc::new(RefCell::new(Switch::new(mtu.min(u16::MAX.into()))));
        Self { switch, hosts: Vec::new(), rng: fastrand::Rng::with_seed(seed), seed }
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.switch.borrow().now
    }

    /// Adds a host with one worker.
    pub fn add_host<H: Handler + 'static>(
        &mut self,
        config: &Config,
        handler: H,
    ) -> Result<Host<H>, Error> {
        self.add_host_with_workers(config, [handler])
    }

    /// Adds a host with a worker for each of `handlers`.
    pub fn add_host_with_workers<H: Handler + 'static>(
        &mut self,
        config: &Config,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<Host<H>, Error> {
        self.add_host_with_mtu(config, usize::MAX, handlers)
    }

    /// Like [`Network::add_host_with_workers`], for a host whose `mtu` is less than the network's.
    /// Longer frames to it are lost.
    pub fn add_host_with_mtu<H: Handler + 'static>(
        &mut self,
        config: &Config,
        mtu: usize,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<Host<H>, Error> {
        let host = Host::numbered(self.hosts.len());
        let mtu = mtu.min(self.switch.borrow().mtu);
        let config = Config { random_seed: Some(self.seed), ..config.clone() };
        let mut state = HostState { config, mtu, ledger: Some(Arc::default()), workers: vec![] };
        state.workers = self.boot(host, &state, handlers)?;
        self.hosts.push(state);
        self.switch.borrow_mut().bottlenecks.push(None);
        Ok(host)
    }

    fn boot<H: Handler + 'static>(
        &self,
        host: Host<H>,
        state: &HostState,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<Vec<SimWorker>, Error> {
        let handlers: Vec<H> = handlers.into_iter().take(ShardSet::MAX + 1).collect();
        let rx_queues: Vec<RxQueue> = handlers.iter().map(|_| RxQueue::default()).collect();
        let port = |rx_queue: &RxQueue| {
            Port::new(
                host.number,
                state.mtu,
                self.switch.clone(),
                rx_queue.clone(),
                state.ledger.clone(),
            )
        };
        let ports = rx_queues.iter().map(port).collect();
        let now = self.now();
        let workers = Worker::group(&state.config, ports, handlers, now)?;
        let wrap =
            |(worker, rx_queue)| SimWorker { inner: Box::new(worker), rx_queue, busy_until: now };
        Ok(workers.into_iter().zip(rx_queues).map(wrap).collect())
    }

    /// Lets `span` of virtual time pass.
    pub fn run_for(&mut self, span: Duration) {
        let _ = self.run_until(span, |_| false);
    }

    /// Lets time pass until `done` holds, but for at most `limit`. Returns whether `done` holds.
    #[must_use = "false means that the time ran out"]
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now() + limit;
        while !done(self) {
            if !self.step(end) {
                return done(self);
            }
        }
        true
    }

    /// Advances to the next event and processes it. If `end` comes first, this advances to `end`
    /// and returns false.
    pub(super) fn step(&mut self, end: Instant) -> bool {
        let mut switch = self.switch.borrow_mut();
        let workers = self.hosts.iter().flat_map(|state| &state.workers);
        let in_switch = switch.in_flight.next_due().min(switch.next_hello());
        let due = workers.map(SimWorker::due).fold(in_switch, Instant::min);
        let now = due.min(end).max(switch.now);
        switch.now = now;
        if due > end || due == Instant::NEVER {
            return false;
        }
        switch.poll_router();
        while let Some((host, frame)) = switch.in_flight.pop(now) {
            let HostState { mtu, workers, .. } = &self.hosts[host];
            let fits = frame.len() <= mtu + ethernet::header_len(None)
                || Frame::parse(&frame).is_ok_and(|frame| frame.payload.len() <= *mtu);
            match self.rng.choice(workers) {
                Some(worker) if fits && !worker.inner.has_stopped() => {
                    worker.rx_queue.borrow_mut().push_back(frame)
                }
                _ => switch.in_flight.recycle(frame),
            }
        }
        drop(switch);
        let workers = self.hosts.iter_mut().flat_map(|state| &mut state.workers);
        workers.for_each(|worker| worker.run(now));
        true
    }

    /// The handler of a host's first worker.
    pub fn handler<H: Handler + 'static>(&self, host: Host<H>) -> &H {
        self.handlers(host).next().expect(NO_SUCH_WORKER)
    }

    /// The handlers of all of a host's workers.
    pub fn handlers<H: Handler + 'static>(&self, host: Host<H>) -> impl Iterator<Item = &H> {
        self.workers(host).map(Worker::handler)
    }

    pub(super) fn workers<H: 'static>(
        &self,
        host: Host<H>,
    ) -> impl Iterator<Item = &Worker<Port, H>> {
        let workers = self.hosts.get(host.number).expect(FOREIGN_HOST).workers.iter();
        workers.map(|worker| (&*worker.inner as &dyn Any).downcast_ref().expect(FOREIGN_HOST))
    }

    /// Lends the handler and the context of a host's first worker.
    pub fn with<H: Handler + 'static, R>(
        &mut self,
        host: Host<H>,
        act: impl FnOnce(&mut H, &mut Context) -> R,
    ) -> R {
        self.with_worker(host, 0, act)
    }

    /// Lends the handler and the context of a host's worker with this number.
    pub fn with_worker<H: Handler + 'static, R>(
        &mut self,
        host: Host<H>,
        worker: usize,
        act: impl FnOnce(&mut H, &mut Context) -> R,
    ) -> R {
        let now = self.now();
        let worker = self.state(host).workers.get_mut(worker).expect(NO_SUCH_WORKER);
        let worker: &mut Worker<Port, H> =
            (&mut *worker.inner as &mut dyn Any).downcast_mut().expect(FOREIGN_HOST);
        worker.with(|handler, cx| {
            cx.set_now(now);
            act(handler, cx)
        })
    }

    /// The sum of the counters of a host's workers, since the host last started.
    pub fn counters<H>(&mut self, host: Host<H>) -> Counters {
        self.state(host).workers.iter_mut().fold(Counters::default(), |mut total, worker| {
            total += &worker.inner.read_counters();
            total
        })
    }

    fn state<H>(&mut self, host: Host<H>) -> &mut HostState {
        self.hosts.get_mut(host.number).expect(FOREIGN_HOST)
    }

    /// Applies `impairment` to every frame from now on, in place of the previous impairment.
    pub fn impair(&mut self, impairment: &Impairment) {
        self.switch.borrow_mut().faults = FaultInjector::new(impairment, self.rng.u64(..));
    }

    /// Has all frames to `host` pass through `bottleneck`, before they are impaired.
    pub fn set_bottleneck<H>(&mut self, host: Host<H>, bottleneck: Bottleneck) {
        *self.switch.borrow_mut().bottlenecks.get_mut(host.number).expect(FOREIGN_HOST) =
            Some(bottleneck);
    }

    /// Puts `router` between the hosts, in place of the previous router.
    pub fn set_router(&mut self, router: Router) {
        self.switch.borrow_mut().router = Some(router);
    }

    /// Limits the frames that a link can send in one loop iteration.
    pub(super) fn set_tx_ring(&mut self, frames: usize) {
        self.switch.borrow_mut().tx_ring = frames;
    }

    /// Loses all that `from` sends to `to`, until [`Network::heal`].
    pub fn cut<A, B>(&mut self, from: Host<A>, to: Host<B>) {
        self.switch.borrow_mut().cuts.insert((from.number, to.number));
    }

    /// Cuts both directions between two hosts.
    pub fn partition<A, B>(&mut self, one: Host<A>, other: Host<B>) {
        self.cut(one, other);
        self.cut(other, one);
    }

    /// Removes every cut and partition.
    pub fn heal(&mut self) {
        self.switch.borrow_mut().cuts.clear();
    }

    /// Shows `tap` every frame as it is sent, before any loss or impairment. It replaces the
    /// previous tap.
    pub fn tap(&mut self, tap: impl FnMut(Instant, &[u8]) + 'static) {
        self.switch.borrow_mut().tap = Some(Box::new(tap));
    }

    /// Loses the frames for which `loses` is true. It replaces the previous rule.
    pub fn lose_if(&mut self, loses: impl FnMut(Instant, &[u8]) -> bool + 'static) {
        self.switch.borrow_mut().loss_filter = Some(Box::new(loses));
    }

    /// Sends an Ethernet frame from outside, as if from a host that is not simulated.
    pub fn inject(&mut self, frame: &[u8]) {
        self.switch.borrow_mut().send(None, frame);
    }

    /// Keeps a host from running for `span`, as a busy scheduler would. Its frames are queued
    /// meanwhile.
    pub fn pause<H>(&mut self, host: Host<H>, span: Duration) {
        let until = self.now() + span;
        for worker in &mut self.state(host).workers {
            worker.busy_until = worker.busy_until.max(until);
        }
    }

    /// Stops a host gracefully, as [`Control::stop`](crate::Control::stop) does.
    pub fn stop<H: Handler + 'static>(&mut self, host: Host<H>, grace: Duration) {
        self.workers(host).for_each(|worker| worker.stop_by(self.now() + grace));
    }

    /// Whether a host has finished stopping, or has crashed.
    pub fn is_stopped<H: Handler + 'static>(&self, host: Host<H>) -> bool {
        self.workers(host).all(Worker::is_stopped)
    }

    /// Ends a host's workers at once, and returns their handlers. The host's ledger of references
    /// survives, and so do its frames in flight.
    pub fn crash<H: Handler + 'static>(&mut self, host: Host<H>) -> Vec<H> {
        let handler = |worker: SimWorker| {
            let worker = (worker.inner as Box<dyn Any>).downcast::<Worker<Port, H>>();
            worker.expect(FOREIGN_HOST).into_handler()
        };
        self.state(host).workers.drain(..).map(handler).collect()
    }

    /// Has the host's later incarnations run without a ledger.
    #[cfg(test)]
    pub(crate) fn remove_ledger<H>(&mut self, host: Host<H>) {
        self.state(host).ledger = None;
    }

    /// Starts a host again, with its settings and a worker for each of `handlers`. A host that is
    /// still running crashes first.
    pub fn restart<H: Handler + 'static>(
        &mut self,
        host: Host<H>,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<(), Error> {
        self.state(host).workers.clear();
        self.state(host).workers = self.boot(host, &self.hosts[host.number], handlers)?;
        Ok(())
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network")
            .field("now", &self.now())
            .field("hosts", &self.hosts.len())
            .finish_non_exhaustive()
    }
}
