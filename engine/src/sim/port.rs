//! A simulated worker's link, and the ledger that outlives its host.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::switch::Switch;
use crate::link::{FRAME_OVERHEAD, Ledger, Link, ReferenceState};
use crate::{Instant, MacAddress};

/// The most frames that a worker receives in one loop iteration.
const RX_BATCH: usize = 64;

/// The frames that have arrived for one worker.
pub(super) type RxQueue = Rc<RefCell<VecDeque<Vec<u8>>>>;

#[derive(Debug, Default)]
pub(super) struct MemoryLedger(Mutex<HashMap<u16, ReferenceState>>);

impl Ledger for MemoryLedger {
    fn load(&self, reference: u16) -> ReferenceState {
        let states = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        states.get(&reference).copied().unwrap_or(ReferenceState::FreeAt(Instant::ZERO))
    }

    fn store(&self, reference: u16, state: ReferenceState) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(reference, state);
    }
}

pub(super) struct Port {
    host: usize,
    switch: Rc<RefCell<Switch>>,
    rx_queue: RxQueue,
    ledger: Option<Arc<MemoryLedger>>,
    buffer: Vec<u8>,
    /// How many more frames this loop iteration can send.
    room: usize,
}

impl Port {
    pub(super) fn new(
        host: usize,
        mtu: usize,
        switch: Rc<RefCell<Switch>>,
        rx_queue: RxQueue,
        ledger: Option<Arc<MemoryLedger>>,
    ) -> Self {
        let buffer = vec![0; mtu + FRAME_OVERHEAD];
        Self { host, switch, rx_queue, ledger, buffer, room: 0 }
    }
}

impl Link for Port {
    fn address(&self) -> MacAddress {
        Switch::address(self.host)
    }

    fn mtu(&self) -> usize {
        self.buffer.len() - FRAME_OVERHEAD
    }

    fn receive(&mut self, _: Instant, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.room = self.switch.borrow().tx_ring;
        let mut rx_queue = self.rx_queue.borrow_mut();
        let count = rx_queue.len().min(RX_BATCH);
        for frame in rx_queue.drain(..count) {
            each(&frame);
            self.switch.borrow_mut().in_flight.recycle(frame);
        }
        Ok(count)
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        (self.room > 0).then_some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        self.room -= 1;
        self.switch.borrow_mut().send(Some(self.host), &self.buffer[..len]);
    }

    fn flush(&mut self, _: Instant) -> io::Result<()> {
        Ok(())
    }

    fn wait(&mut self, _: BorrowedFd<'_>, _: Option<Duration>) -> io::Result<()> {
        Ok(())
    }

    fn ledger(&self) -> Option<Arc<dyn Ledger>> {
        Some(self.ledger.clone()?)
    }
}
