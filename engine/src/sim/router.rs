//! A CLNP router between the hosts.

use std::collections::BTreeMap;

use super::Bottleneck;
use crate::framing::clnp::{self, Discard, Header, Pdu};
use crate::framing::ethernet::{self, Frame};
use crate::framing::{DiscardReason, esis};
use crate::time::{Nanos, SECOND};
use crate::{Instant, MacAddress, Nsap};

/// The time between two hellos.
const HELLO_SECONDS: u16 = 30;
/// The lifetime of an error report.
const LIFETIME: u8 = 255;

/// A router for the hosts that have an NSAP, each of which is then on a LAN of its own.
///
/// It learns the hosts from their hellos, and they learn it from its own. It counts lifetimes down,
/// segments, and reports what it discards. Frames that a host sends to another's MAC address still pass.
#[derive(Clone, Debug)]
#[must_use]
pub struct Router {
    title: Nsap,
    vlan: Option<u16>,
    mtu: usize,
    hops: u8,
    pub(super) is_on_one_lan: bool,
    bottleneck: Option<Bottleneck>,
    hosts: BTreeMap<Nsap, MacAddress>,
    pub(super) hello_at: Instant,
}

/// A frame from the router, and when it leaves.
pub(super) type Output = (Instant, Vec<u8>);

impl Router {
    /// The MAC address of the router.
    pub const ADDRESS: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 0]);

    /// A router with this address, which forwards PDUs of any length at once.
    pub fn new(title: Nsap) -> Self {
        Self {
            title,
            vlan: None,
            mtu: usize::MAX,
            hops: 1,
            is_on_one_lan: false,
            bottleneck: None,
            hosts: BTreeMap::new(),
            hello_at: Instant::ZERO,
        }
    }

    /// Sends and takes only frames with this tag.
    pub fn vlan(self, vlan: u16) -> Self {
        Self { vlan: Some(vlan), ..self }
    }

    /// Segments what is too long for this MTU, and discards it if it may not be segmented.
    pub fn mtu(self, mtu: usize) -> Self {
        Self { mtu, ..self }
    }

    /// Takes as much off each lifetime as this many routers in a row would.
    pub fn hops(self, hops: u8) -> Self {
        Self { hops, ..self }
    }

    /// Has all that it forwards pass through `bottleneck`, which may mark congestion.
    pub fn bottleneck(self, bottleneck: Bottleneck) -> Self {
        Self { bottleneck: Some(bottleneck), ..self }
    }

    /// Puts all hosts on one LAN, where the router redirects them to each other.
    pub fn on_one_lan(self) -> Self {
        Self { is_on_one_lan: true, ..self }
    }

    /// Knows a host before its first hello.
    pub(super) fn host(mut self, nsap: Nsap, address: MacAddress) -> Self {
        self.hosts.insert(nsap, address);
        self
    }

    /// The hello to all end systems, if it is due.
    pub(super) fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        (now >= self.hello_at).then(|| {
            self.hello_at = now.after(Nanos::from(HELLO_SECONDS) * SECOND);
            self.hello(MacAddress::ALL_END_SYSTEMS)
        })
    }

    /// What the router sends for a frame to it or to a group.
    pub(super) fn receive(&mut self, frame: &[u8], now: Instant) -> Option<Vec<Output>> {
        let frame = Frame::parse(frame).ok().filter(|frame| frame.vlan == self.vlan)?;
        let pdu = frame.iso_payload().ok()?;
        if frame.destination == Self::ADDRESS && pdu.first() == Some(&clnp::PROTOCOL) {
            return Some(self.route(&Pdu::parse(pdu).ok()?, frame.source, now));
        }
        if let Ok(esis::Pdu { body: esis::Body::EndSystemHello(addresses), .. }) =
            esis::Pdu::parse(pdu)
        {
            self.hosts.extend(addresses.into_iter().map(|nsap| (nsap, frame.source)));
        }
        // A host that has just started, or that asks all end systems, has not heard the last hello.
        let groups = [MacAddress::ALL_END_SYSTEMS, MacAddress::ALL_ROUTERS];
        groups.contains(&frame.destination).then(|| vec![(now, self.hello(frame.source))])
    }

    fn route(&mut self, pdu: &Pdu<'_>, from: MacAddress, now: Instant) -> Vec<Output> {
        let (to, segments) = match self.forward(pdu) {
            Ok(forwarded) => forwarded,
            Err(discard) => {
                let report = pdu.header.report(discard, self.title, LIFETIME);
                let report = self.frame(from, &report.with_data(pdu.quotation()));
                return Vec::from_iter(pdu.header.wants_report.then_some((now, report)));
            }
        };
        let mut output = Vec::new();
        for segment in segments {
            let mut frame = self.frame(to, &segment);
            let departure = match &mut self.bottleneck {
                Some(bottleneck) => bottleneck.enqueue(now, &mut frame),
                None => Some(now),
            };
            output.extend(departure.map(|departure| (departure, frame)));
        }
        if self.is_on_one_lan {
            let destination = pdu.header.destination;
            let redirect = esis::Body::Redirect { destination, next_hop: to, router: None };
            output.push((now, self.routing_frame(from, redirect)));
        }
        output
    }

    /// The next hop of a PDU, and its segments.
    fn forward(&self, pdu: &Pdu<'_>) -> Result<(MacAddress, Vec<Vec<u8>>), Discard> {
        pdu.fault.map_or(Ok(()), Err)?;
        let lifetime = pdu.header.lifetime.saturating_sub(self.hops);
        if lifetime == 0 {
            return Err(Discard::EXPIRED);
        }
        let &to = self.hosts.get(&pdu.header.destination).ok_or(Discard::UNREACHABLE)?;
        let most = self.mtu.saturating_sub(ethernet::LLC.len());
        let segments = Header { lifetime, ..pdu.header }.segments(pdu.data, most);
        if segments.is_empty() {
            Err(Discard(DiscardReason::TOO_LONG, 5))
        } else {
            Ok((to, segments))
        }
    }

    fn hello(&self, to: MacAddress) -> Vec<u8> {
        self.routing_frame(
            to,
            esis::Body::RouterHello { title: self.title, suggested_seconds: None },
        )
    }

    fn routing_frame(&self, to: MacAddress, body: esis::Body) -> Vec<u8> {
        self.frame(to, &esis::Pdu { holding_seconds: 3 * HELLO_SECONDS, body }.encode())
    }

    fn frame(&self, to: MacAddress, pdu: &[u8]) -> Vec<u8> {
        ethernet::llc_frame(to, Self::ADDRESS, self.vlan, pdu)
    }
}
