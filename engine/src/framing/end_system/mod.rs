//! The network layer of an engine that has an NSAP: an end system of CLNP (RFC 994) and ES-IS
//! (RFC 995).
//!
//! Each worker has its own. A frame that all of them must know of is handed off to the others, and only
//! the worker that had it from the link answers it.

mod identifiers;
mod queries;
mod receiving;
mod routes;

use std::collections::VecDeque;

use self::identifiers::{Identifiers, Need};
use self::queries::Queries;
pub use self::receiving::NetworkEvent;
pub(crate) use self::receiving::{Input, Received};
use self::routes::Routes;
use super::clnp::{self, Discard, Header, Kind, LIFETIME_UNIT, Segmentation};
use super::reassembly::Reassembly;
use super::{DiscardReason, LinkLayer, Route, esis, ethernet};
use crate::time::{Nanos, SECOND, nanos};
use crate::timer::RateLimit;
use crate::{Config, Counter, Counters, Instant, MacAddress, Nsap};

/// The configuration timer, unless a router suggests a shorter one. A hello holds for twice as long
/// (RFC 995 7.2.1).
const HELLO_SECONDS: u16 = 60;
/// The most error reports in a second, and the most answers to queries and to echo requests.
const REPORT_RATE: u32 = 100;
const ANSWER_RATE: u32 = 1_000;
/// While this many frames wait for the link, no further answer joins them. A quarter as many hold up the
/// handler's PDUs.
const MAX_QUEUED: usize = 256;

/// A worker's place among those that have its NSAP, or among those that have its MAC address as well:
/// its number, and how many there are.
pub(crate) type Place = (usize, usize);

#[derive(Debug)]
pub(crate) struct EndSystem {
    nsap: Nsap,
    link_layer: LinkLayer,
    shard: Place,
    now: Instant,
    /// The first value of the lifetime field.
    lifetime: u8,
    routes: Routes,
    queries: Queries,
    identifiers: Identifiers,
    reassembly: Reassembly,
    /// The data of the PDU that was reassembled last.
    reassembled: Vec<u8>,
    hello_seconds: u16,
    /// Only the first worker ever sends one unasked.
    hello_at: Instant,
    reports: RateLimit,
    hello_answers: RateLimit,
    echo_replies: RateLimit,
    /// Whole frames that wait for the link.
    queue: VecDeque<Vec<u8>>,
}

impl EndSystem {
    /// `None` unless the link has CLNP, and this end an NSAP.
    pub(crate) fn new(
        config: &Config,
        link_layer: &LinkLayer,
        [worker, shard]: [Place; 2],
        now: Instant,
    ) -> Option<Self> {
        let units = config.lifetimes.packet.as_nanos().div_ceil(LIFETIME_UNIT.as_nanos());
        let lifetime = u8::try_from(units).unwrap_or(u8::MAX).saturating_add(config.network.hops);
        Some(Self {
            nsap: link_layer.nsap?,
            link_layer: link_layer.clone(),
            shard,
            now,
            lifetime,
            routes: Routes::default(),
            queries: Queries::default(),
            identifiers: Identifiers::new(nanos(LIFETIME_UNIT * lifetime.into()), worker, now),
            reassembly: Reassembly::default(),
            reassembled: Vec::new(),
            hello_seconds: HELLO_SECONDS,
            hello_at: if worker.0 == 0 { now } else { Instant::NEVER },
            reports: RateLimit::new(REPORT_RATE.min(config.limits.error_replies)),
            hello_answers: RateLimit::new(ANSWER_RATE),
            echo_replies: RateLimit::new(ANSWER_RATE),
            queue: VecDeque::new(),
        })
    }

    /// Sets the time, and does what is due.
    pub(crate) fn advance(&mut self, now: Instant, counters: &mut Counters) {
        self.now = now;
        self.queries.expire(now);
        counters.add(Counter::DroppedUnresolved, self.queries.take_dropped() as u64);
        if now >= self.hello_at {
            self.hello_at = now.after(Nanos::from(self.hello_seconds) * SECOND);
            self.send_hello(MacAddress::ALL_ROUTERS);
        }
        while let Some(pdu) = self.reassembly.next_expired(now) {
            if let Some((quotation, from)) = pdu.first.filter(|_| self.is_in_charge(&pdu.header)) {
                let expired = Discard(DiscardReason::EXPIRED_IN_REASSEMBLY, 4);
                self.report(&pdu.header, &quotation, expired, from, counters);
            }
        }
        let dropped = self.reassembly.take_dropped();
        if self.shard.0 == 0 {
            counters.add(Counter::DroppedUnfinished, dropped as u64);
        }
    }

    /// Discards all that was learnt from the link or waits for it, because its peer has gone.
    pub(crate) fn forget_neighbours(&mut self) {
        self.routes = Routes::default();
        self.queries = Queries::default();
        self.reassembly = Reassembly::default();
        self.queue.clear();
    }

    pub(crate) fn next_deadline(&self) -> Instant {
        if self.is_flushed() {
            self.hello_at.min(self.reassembly.next_deadline())
        } else {
            Instant::ZERO
        }
    }

    /// Whether no frame waits for the link.
    #[inline]
    pub(crate) fn is_flushed(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether [`EndSystem::send`] may be called.
    pub(crate) fn has_room(&self) -> bool {
        self.queue.len() < MAX_QUEUED / 4
    }

    pub(super) fn queue(&mut self) -> &mut VecDeque<Vec<u8>> {
        &mut self.queue
    }

    /// Queues a PDU of any length up to [`clnp::MAX_DATA`], in as many segments as it takes.
    pub(crate) fn send(&mut self, kind: Kind, route: &Route, data: &[u8], counters: &mut Counters) {
        let Some(destination) = route.nsap() else { return };
        let header = self.header(kind, destination, data.len());
        let segments = header.segments(data, self.link_layer.max_pdu());
        if segments.is_empty() {
            return counters.add(Counter::DroppedUnsegmented, 1);
        }
        let Some(next_hop) = self.route_pdu(destination, route, segments.len()) else { return };
        self.queue.extend(segments.iter().map(|pdu| self.link_layer.frame(next_hop, pdu)));
    }

    /// Writes the headers of a frame to `destination`, whose transport octets are in place and reach to
    /// `end`. Pads the frame, and returns its length, or `None` if the frame must be dropped.
    #[inline(never)]
    pub(super) fn emit_headers(
        &mut self,
        destination: Nsap,
        route: &Route,
        frame: &mut [u8],
        end: usize,
    ) -> Option<usize> {
        let next_hop = self.route_pdu(destination, route, 1)?;
        let start = self.link_layer.ethernet_header_len() + ethernet::LLC.len();
        let data =
            start + clnp::plain_header_len(&destination, &self.nsap) + clnp::SEGMENTATION_LEN;
        // With padding the data can stay where they are, and a frame's length does not depend on the rate.
        let header = Header { is_padded: true, ..self.header(Kind::Data, destination, end - data) };
        header.emit(&mut frame[start..end]);
        Some(self.link_layer.emit_llc_headers(next_hop, frame, end))
    }

    /// The header for `len` octets of data. It permits segmentation if that could be needed.
    fn header(&mut self, kind: Kind, destination: Nsap, len: usize) -> Header {
        let header = Header::new(kind, destination, self.nsap, self.lifetime);
        let need = match header.len() + len {
            total if total > self.link_layer.max_pdu() => Need::Certain,
            total if total > clnp::ALWAYS_FITS => Need::Possible,
            _ => return header,
        };
        let id = self.identifiers.take(&destination, need, self.now);
        Header { segmentation: id.map(|id| Segmentation::of_whole(id, len)), ..header }
    }

    /// The next hop for a PDU of `frame_count` frames, or `None` if it is a query beyond the limit.
    fn route_pdu(
        &mut self,
        destination: Nsap,
        route: &Route,
        frame_count: usize,
    ) -> Option<MacAddress> {
        let next_hop = self.next_hop(&destination, route);
        let is_query = next_hop == MacAddress::ALL_END_SYSTEMS;
        (!is_query || self.queries.admit(destination, frame_count, self.now)).then_some(next_hop)
    }

    fn next_hop(&self, destination: &Nsap, route: &Route) -> MacAddress {
        let learnt = || self.routes.next_hop(destination, route.known_hop(), self.now);
        self.link_layer.static_route(destination).unwrap_or_else(learnt)
    }

    fn send_hello(&mut self, to: MacAddress) {
        let body = esis::Body::EndSystemHello(vec![self.nsap]);
        let hello = esis::Pdu { holding_seconds: 2 * self.hello_seconds, body };
        if self.queue.len() < MAX_QUEUED {
            self.queue.push_back(self.link_layer.frame(to, &hello.encode()));
        }
    }

    /// Tells the source of a PDU, which came `from` a station, that it was discarded (RFC 994 6.10).
    fn report(
        &mut self,
        discarded: &Header,
        quotation: &[u8],
        discard: Discard,
        from: MacAddress,
        counters: &mut Counters,
    ) {
        if !discarded.wants_report {
            return;
        } else if self.queue.len() >= MAX_QUEUED || !self.reports.allows(self.now) {
            return counters.add(Counter::RepliesSuppressed, 1);
        }
        let header = discarded.report(discard, self.nsap, self.lifetime);
        let room = self.link_layer.max_pdu() - header.len();
        let pdu = header.with_data(&quotation[..quotation.len().min(room)]);
        let next_hop = self.next_hop(&discarded.source, &Route::through(from, discarded.source));
        self.queue.push_back(self.link_layer.frame(next_hop, &pdu));
        counters.add(Counter::ErrorReportsSent, 1);
    }

    /// All workers reassemble every PDU, because only the whole shows whose it is. One of them does what
    /// must be done once.
    fn is_in_charge(&self, header: &Header) -> bool {
        let (index, count) = self.shard;
        header.segmentation.is_some_and(|part| usize::from(part.id) % count == index)
    }
}
