//! What an end system has learnt through ES-IS, and its choice of the next hop (RFC 995 7.3 to 7.10).

use std::collections::HashMap;

use crate::framing::esis::{Body, Pdu};
use crate::time::{Nanos, SECOND};
use crate::{Instant, MacAddress, Nsap};

/// The most destinations and routers. What does not fit is not learnt (RFC 995 7.3).
const MAX_DESTINATIONS: usize = 4_096;
const MAX_ROUTERS: usize = 16;
/// A longer holding time is cut to this, so that a table full of nonsense empties again.
const MAX_HOLDING: Nanos = 3_600 * SECOND;
/// The holding time for a station that was learnt from the source address of a PDU.
const SOURCE_HOLDING: Nanos = 60 * SECOND;

#[derive(Debug, Default)]
pub(super) struct Routes {
    destinations: HashMap<Nsap, Destination>,
    /// The first that is alive is used. Those that are not stay until their place is needed, so that
    /// the connections which came through them can be moved.
    routers: Vec<Router>,
    /// A full table has nothing to forget before this.
    swept_until: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Destination {
    next_hop: MacAddress,
    is_redirect: bool,
    expires_at: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Router {
    address: MacAddress,
    expires_at: Instant,
}

impl Routes {
    /// Records a PDU that came `from` a station. Returns whether it tells of a router that is new.
    pub(super) fn record(&mut self, pdu: &Pdu, from: MacAddress, now: Instant) -> bool {
        let expires_at = now.after(MAX_HOLDING.min(Nanos::from(pdu.holding_seconds) * SECOND));
        match &pdu.body {
            Body::EndSystemHello(addresses) => {
                let station = Destination { next_hop: from, is_redirect: false, expires_at };
                addresses.iter().for_each(|&nsap| self.add_destination(nsap, station, now));
            }
            &Body::Redirect { destination, next_hop, .. }
                if !next_hop.is_group() && self.is_router_for(from, &destination, now) =>
            {
                let redirect = Destination { next_hop, is_redirect: true, expires_at };
                self.add_destination(destination, redirect, now);
            }
            Body::Redirect { .. } => {}
            Body::RouterHello { .. } => {
                return self.add_router(Router { address: from, expires_at }, now);
            }
        }
        false
    }

    /// Records that a PDU of `nsap` came `from` a station, unless ES-IS has told of that NSAP.
    pub(super) fn record_source(&mut self, nsap: Nsap, from: MacAddress, now: Instant) {
        if self.destination(&nsap, now).is_none() {
            let expires_at = now.after(SOURCE_HOLDING);
            self.add_destination(
                nsap,
                Destination { next_hop: from, is_redirect: false, expires_at },
                now,
            );
        }
    }

    /// Whether `station` is a live router to which PDUs for `nsap` may go. By RFC 995 7.7 only a router
    /// that has forwarded such a PDU has a reason to send a redirect.
    fn is_router_for(&self, station: MacAddress, nsap: &Nsap, now: Instant) -> bool {
        self.routers.iter().any(|router| router.address == station && router.expires_at > now)
            && self.next_hop(nsap, Some(station), now) == station
    }

    fn add_destination(&mut self, nsap: Nsap, new: Destination, now: Instant) {
        if self.destinations.len() >= MAX_DESTINATIONS && now >= self.swept_until {
            self.destinations.retain(|_, it| it.expires_at > now);
            self.swept_until = now.after(SECOND);
        }
        let has_room =
            self.destinations.len() < MAX_DESTINATIONS || self.destinations.contains_key(&nsap);
        let is_redirected = self.destination(&nsap, now).is_some_and(|old| old.is_redirect);
        if has_room && (new.is_redirect || !is_redirected) {
            self.destinations.insert(nsap, new);
        }
    }

    fn add_router(&mut self, new: Router, now: Instant) -> bool {
        let known = self.routers.iter().position(|it| it.address == new.address);
        let dead = || self.routers.iter().position(|it| it.expires_at <= now);
        let was_dead = match known.or_else(|| dead().filter(|_| self.routers.len() == MAX_ROUTERS))
        {
            Some(at) => std::mem::replace(&mut self.routers[at], new).expires_at <= now,
            None if self.routers.len() == MAX_ROUTERS => false,
            None => {
                self.routers.push(new);
                true
            }
        };
        was_dead && new.expires_at > now
    }

    fn destination(&self, nsap: &Nsap, now: Instant) -> Option<Destination> {
        self.destinations.get(nsap).copied().filter(|it| it.expires_at > now)
    }

    /// Where to send a PDU for `nsap`, which may answer one that `came_from` a station.
    ///
    /// An answer goes back to an end system whatever hellos and redirects have said, so several
    /// stations can call from one NSAP. With nothing known, the PDU goes to all end systems (RFC 995 7.5).
    pub(super) fn next_hop(
        &self,
        nsap: &Nsap,
        came_from: Option<MacAddress>,
        now: Instant,
    ) -> MacAddress {
        let its_router = self.routers.iter().find(|it| Some(it.address) == came_from);
        let mut routers = its_router.into_iter().chain(&self.routers);
        (came_from.filter(|_| its_router.is_none()))
            .or_else(|| self.destination(nsap, now).map(|it| it.next_hop))
            .or_else(|| routers.find(|it| it.expires_at > now).map(|it| it.address))
            .unwrap_or(MacAddress::ALL_END_SYSTEMS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hello_neither_replaces_a_redirect_nor_changes_its_time() {
        let destination = Nsap::new(&[0x49, 1]).unwrap();
        let [router, next_hop, other] = [1, 2, 3].map(|it| MacAddress::new([2, 0, 0, 0, 0, it]));
        for (station, holding_seconds) in [(other, 600), (next_hop, 1), (next_hop, 600)] {
            let mut routes = Routes::default();
            let body = Body::RouterHello { title: destination, suggested_seconds: None };
            routes.record(&Pdu { holding_seconds: 600, body }, router, Instant::ZERO);
            let body = Body::Redirect { destination, next_hop, router: None };
            routes.record(&Pdu { holding_seconds: 60, body }, router, Instant::ZERO);
            let body = Body::EndSystemHello(vec![destination]);
            routes.record(&Pdu { holding_seconds, body }, station, Instant::ZERO);
            let hop = |at| routes.next_hop(&destination, None, Instant::ZERO.after(at * SECOND));
            assert_eq!([59, 60].map(hop), [next_hop, router]);
        }
    }

    #[test]
    fn full_tables_learn_nothing_until_something_has_expired() {
        let nsap = |number: u16| Nsap::new(&number.to_be_bytes()).unwrap();
        let mac = |number: u16| MacAddress::new([2, 0, 0, 0, (number >> 8) as u8, number as u8]);
        let hear = |routes: &mut Routes, number, now| {
            let router = Body::RouterHello { title: nsap(number), suggested_seconds: None };
            for body in [Body::EndSystemHello(vec![nsap(number)]), router] {
                routes.record(&Pdu { holding_seconds: u16::MAX, body }, mac(number), now);
            }
            [number, 60_000].map(|to| routes.next_hop(&nsap(to), None, now))
        };
        let mut routes = Routes::default();
        let hops: Vec<_> =
            (0..5_000).map(|number| hear(&mut routes, number, Instant::ZERO)).collect();
        assert_eq!(hops[4_095..=4_096], [[mac(4_095), mac(0)], [mac(0), mac(0)]]);
        assert_eq!(
            (routes.destinations.len(), routes.routers.len()),
            (MAX_DESTINATIONS, MAX_ROUTERS)
        );
        assert_eq!(hear(&mut routes, 9_999, Instant::ZERO.after(MAX_HOLDING)), [mac(9_999); 2]);
    }
}
