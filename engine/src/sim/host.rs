//! A simulated host: its workers, and the state that survives a crash.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::port::{MemoryLedger, Port, RxQueue};
use super::switch::Switch;
use crate::time::Nanos;
use crate::{Config, Counters, Handler, Instant, MacAddress, Worker};

/// The virtual time that one loop iteration takes. It is not zero, so that time advances even if a
/// worker is always busy.
pub(super) const ITERATION_TIME: Nanos = 100;

/// Names a host of one [`Network`](super::Network), whose handlers are of type `H`.
pub struct Host<H> {
    pub(super) number: usize,
    handler: PhantomData<fn() -> H>,
}

impl<H> Host<H> {
    pub(crate) fn numbered(number: usize) -> Self {
        Self { number, handler: PhantomData }
    }

    /// The host's MAC address: `02:00:00:00:00:01` for the first host, and so on.
    pub fn address(self) -> MacAddress {
        Switch::address(self.number)
    }
}

impl<H> Clone for Host<H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H> Copy for Host<H> {}

impl<H> fmt::Debug for Host<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Host({})", self.address())
    }
}

/// A worker with the type of its handler erased.
pub(super) trait AnyWorker: Any {
    fn iterate(&mut self, now: Instant);
    fn deadline(&self) -> Instant;
    fn has_stopped(&self) -> bool;
    fn read_counters(&mut self) -> Counters;
}

impl<H: Handler + 'static> AnyWorker for Worker<Port, H> {
    fn iterate(&mut self, now: Instant) {
        self.poll_at(now).expect("a simulated link never fails");
    }

    fn deadline(&self) -> Instant {
        self.next_deadline()
    }

    fn has_stopped(&self) -> bool {
        self.is_stopped()
    }

    fn read_counters(&mut self) -> Counters {
        self.counters()
    }
}

pub(super) struct SimWorker {
    pub(super) inner: Box<dyn AnyWorker>,
    pub(super) rx_queue: RxQueue,
    pub(super) busy_until: Instant,
}

impl SimWorker {
    /// When the worker's next loop iteration is due.
    pub(super) fn due(&self) -> Instant {
        if self.inner.has_stopped() {
            Instant::NEVER
        } else if self.rx_queue.borrow().is_empty() {
            self.inner.deadline().max(self.busy_until)
        } else {
            self.busy_until
        }
    }

    pub(super) fn run(&mut self, now: Instant) {
        if self.due() <= now {
            self.inner.iterate(now);
            self.busy_until = now.after(ITERATION_TIME);
        }
    }
}

pub(super) struct HostState {
    pub(super) config: Config,
    pub(super) mtu: usize,
    pub(super) ledger: Option<Arc<MemoryLedger>>,
    /// Empty from a crash until the restart.
    pub(super) workers: Vec<SimWorker>,
}
