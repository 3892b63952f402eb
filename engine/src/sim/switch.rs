//! The switch between the hosts: forwarding, partitions, bottlenecks and faults.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Bottleneck, Router};
use crate::link::{DelayQueue, FRAME_OVERHEAD, FaultInjector, Impairment};
use crate::{Instant, MacAddress};

/// The time that every frame takes to cross the switch, before any impairment.
pub(super) const LATENCY: Duration = Duration::from_micros(1);

type Tap = Box<dyn FnMut(Instant, &[u8])>;
type Filter = Box<dyn FnMut(Instant, &[u8]) -> bool>;

pub(super) struct Switch {
    pub(super) now: Instant,
    pub(super) mtu: usize,
    /// The most frames that a link can send in one loop iteration.
    pub(super) tx_ring: usize,
    pub(super) faults: FaultInjector,
    /// The frames in flight, each with the number of the host that it goes to.
    pub(super) in_flight: DelayQueue<usize>,
    /// One entry for each host.
    pub(super) bottlenecks: Vec<Option<Bottleneck>>,
    /// The paths that lose every frame, as pairs of a sender and a receiver.
    pub(super) cuts: BTreeSet<(usize, usize)>,
    pub(super) router: Option<Router>,
    pub(super) tap: Option<Tap>,
    pub(super) loss_filter: Option<Filter>,
    scratch: Vec<u8>,
}

impl Switch {
    pub(super) fn new(mtu: usize) -> Self {
        Self {
            now: Instant::ZERO,
            mtu,
            tx_ring: usize::MAX,
            faults: FaultInjector::new(&Impairment::default(), 0),
            in_flight: DelayQueue::new(mtu + FRAME_OVERHEAD),
            bottlenecks: Vec::new(),
            cuts: BTreeSet::new(),
            router: None,
            tap: None,
            loss_filter: None,
            scratch: Vec::new(),
        }
    }

    pub(super) fn address(host: usize) -> MacAddress {
        let [a, b, c, d] = (host as u32 + 1).to_be_bytes();
        MacAddress::new([2, 0, a, b, c, d])
    }

    /// Forwards a frame from a host, or from outside if `from` is `None`.
    pub(super) fn send(&mut self, from: Option<usize>, frame: &[u8]) {
        self.send_at(self.now, from, frame);
    }

    /// When the router next sends something unasked.
    pub(super) fn next_hello(&self) -> Instant {
        self.router.as_ref().map_or(Instant::NEVER, |router| router.hello_at)
    }

    pub(super) fn poll_router(&mut self) {
        if let Some(hello) = self.router.as_mut().and_then(|router| router.poll(self.now)) {
            self.send(None, &hello);
        }
    }

    /// What the router forwards counts as coming `from` the same host. It meets faults only after the router,
    /// so that those of one frame stay within MPL.
    fn send_at(&mut self, departure: Instant, from: Option<usize>, frame: &[u8]) {
        if let Some(tap) = &mut self.tap {
            tap(self.now, frame);
        }
        if self.loss_filter.as_mut().is_some_and(|loses| loses(self.now, frame)) {
            return;
        }
        let Some(destination) = frame.first_chunk().copied().map(MacAddress::new) else { return };
        if let Some(router) = &mut self.router
            && (destination == Router::ADDRESS || destination.is_group())
            && frame.get(6..12) != Some(&Router::ADDRESS.octets())
        {
            let ends_here = !router.is_on_one_lan && destination == MacAddress::ALL_END_SYSTEMS;
            for (departure, frame) in router.receive(frame, self.now).unwrap_or_default() {
                self.send_at(departure, from, &frame);
            }
            if ends_here {
                return;
            }
        }
        for to in 0..self.bottlenecks.len() {
            let wanted = if destination.is_group() {
                from != Some(to)
            } else {
                destination == Self::address(to)
            };
            if wanted && from.is_none_or(|from| !self.cuts.contains(&(from, to))) {
                self.forward(departure, to, frame);
            }
        }
    }

    fn forward(&mut self, arrival: Instant, to: usize, frame: &[u8]) {
        frame.clone_into(&mut self.scratch);
        let departure = match &mut self.bottlenecks[to] {
            Some(bottleneck) => bottleneck.enqueue(arrival, &mut self.scratch),
            None => Some(arrival),
        };
        let Some(departure) = departure else { return };
        let fault = self.faults.roll();
        for delay in self.faults.apply(fault, &mut self.scratch) {
            self.in_flight.push(departure + LATENCY + delay, to, &self.scratch);
        }
    }
}
