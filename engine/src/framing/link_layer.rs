//! This end's addresses and encapsulation: which frames are ours, and how replies are addressed.

use std::collections::HashMap;

use super::route::NetworkAddress;
use super::{FrameError, Route, clnp, ethernet};
use crate::{Address, Config, MacAddress, Nsap};

/// What a transport protocol asks of the layers below it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framing {
    pub(crate) encapsulation: Encapsulation,
    /// The octets that the protocol adds to a datagram, besides the two TSAPs.
    pub(crate) datagram_header: usize,
    /// A connection may have a group address as its peer.
    pub(crate) multicast: bool,
}

/// What comes between the Ethernet addresses and a protocol's own octets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encapsulation {
    /// An 802.3 length, LLC and CLNP.
    Llc,
    /// Only this EtherType. Nothing tells padding from data, so the protocol needs its own length.
    EtherType(u16),
    /// There are no frames: the link has network connections.
    NetworkConnections,
}

/// How a frame reached a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Link,
    /// Another worker received the frame. It has counted any fault in it, and has given a copy to
    /// every other worker that owns a part.
    Handoff,
}

/// The transport's octets in a frame that arrived for this host.
#[derive(Debug)]
pub(crate) struct Arrival<'a> {
    pub(crate) source: Source,
    pub(crate) from: Route,
    pub(crate) to: MacAddress,
    /// A router on the way set the congestion-experienced flag.
    pub(crate) congested: bool,
    pub(crate) octets: &'a [u8],
}

/// A frame with a PDU of CLNP or of a routing protocol.
#[derive(Debug)]
pub(crate) struct NetworkFrame<'a> {
    pub(crate) source: Source,
    pub(crate) from: MacAddress,
    pub(crate) to: MacAddress,
    pub(crate) pdu: &'a [u8],
}

/// What a frame for this host holds.
#[derive(Debug)]
pub(crate) enum Payload<'a> {
    /// There is no network header.
    Transport(Arrival<'a>),
    Network(NetworkFrame<'a>),
}

/// One worker's addresses, MTU and static routes.
#[derive(Clone, Debug)]
pub(crate) struct LinkLayer {
    pub(crate) address: MacAddress,
    pub(crate) mtu: usize,
    pub(crate) framing: Framing,
    vlan: Option<u16>,
    groups: Vec<MacAddress>,
    /// `None` unless the link has CLNP.
    pub(super) nsap: Option<Nsap>,
    routes: HashMap<Nsap, MacAddress>,
}

impl LinkLayer {
    /// Room for 128 octets of transport under the longest network header.
    pub(crate) const MIN_MTU: usize = 256;
    /// Larger frames would make every buffer larger for no gain.
    const MAX_MTU: usize = 16 << 10;

    pub(crate) fn new(address: MacAddress, mtu: usize, framing: Framing, config: &Config) -> Self {
        let network = &config.network;
        Self {
            address,
            mtu: mtu.min(Self::MAX_MTU),
            framing,
            vlan: network.vlan,
            groups: config.groups(),
            nsap: network.nsap.filter(|_| framing.encapsulation == Encapsulation::Llc),
            routes: network.routes.iter().copied().collect(),
        }
    }

    /// Whether the link has network connections in place of frames.
    #[inline]
    pub(crate) fn has_network_connections(&self) -> bool {
        self.framing.encapsulation == Encapsulation::NetworkConnections
    }

    /// The route to an address, if this link can reach it.
    #[inline]
    pub(crate) fn route(&self, to: Address) -> Option<Route> {
        match (self.framing.encapsulation, to) {
            (Encapsulation::NetworkConnections, Address::Tcp(socket)) => {
                Some(Route::socket(socket))
            }
            (Encapsulation::Llc | Encapsulation::EtherType(_), Address::Mac(peer)) => {
                Some(Route::direct(peer))
            }
            (Encapsulation::Llc, Address::Nsap(nsap)) if self.nsap.is_some() => {
                Some(Route::through(self.static_route(&nsap).unwrap_or_default(), nsap))
            }
            _ => None,
        }
    }

    pub(super) fn static_route(&self, to: &Nsap) -> Option<MacAddress> {
        self.routes.get(to).copied()
    }

    /// The longest PDU of the network layer in a frame.
    pub(super) fn max_pdu(&self) -> usize {
        self.mtu - ethernet::LLC.len()
    }

    /// The octets that one frame on `route` has for the transport.
    #[inline]
    pub(crate) fn room(&self, route: &Route) -> usize {
        self.mtu - self.network_header_len(route)
    }

    /// The length of the Ethernet header, with the VLAN tag if there is one.
    pub(super) fn ethernet_header_len(&self) -> usize {
        ethernet::header_len(self.vlan)
    }

    /// The octets between the Ethernet header and the transport's own.
    #[inline]
    pub(super) fn network_header_len(&self, route: &Route) -> usize {
        match (self.framing.encapsulation, &self.nsap, &route.network_address) {
            (Encapsulation::Llc, Some(source), NetworkAddress::Nsap(destination)) => {
                ethernet::LLC.len()
                    + clnp::plain_header_len(destination, source)
                    + clnp::SEGMENTATION_LEN
            }
            (Encapsulation::Llc, ..) => ethernet::LLC.len() + size_of_val(&clnp::INACTIVE),
            _ => 0,
        }
    }

    /// Writes the headers of a frame without a network header, whose transport octets are in place and
    /// reach to `end`. Pads the frame, and returns its length.
    pub(super) fn emit_headers(&self, to: MacAddress, frame: &mut [u8], end: usize) -> usize {
        let Encapsulation::EtherType(kind) = self.framing.encapsulation else {
            frame[self.ethernet_header_len() + ethernet::LLC.len()] = clnp::INACTIVE;
            return self.emit_llc_headers(to, frame, end);
        };
        ethernet::emit_header(frame, to, self.address, self.vlan, kind);
        ethernet::pad(frame, end)
    }

    /// The same for a frame whose network PDU is in place.
    #[inline(always)]
    pub(super) fn emit_llc_headers(&self, to: MacAddress, frame: &mut [u8], end: usize) -> usize {
        ethernet::emit_llc_headers(frame, to, self.address, self.vlan, end)
    }

    /// The frame that carries a network `pdu`.
    pub(super) fn frame(&self, to: MacAddress, pdu: &[u8]) -> Vec<u8> {
        ethernet::llc_frame(to, self.address, self.vlan, pdu)
    }

    /// Checks that a frame is for this host, and takes it apart down to the transport's octets or
    /// the network PDU. After an EtherType those include any padding.
    #[inline(always)]
    pub(crate) fn receive<'a>(
        &self,
        frame: &'a [u8],
        source: Source,
    ) -> Result<Payload<'a>, FrameError> {
        let frame = ethernet::Frame::parse(frame)?;
        let to = frame.destination;
        let is_ours =
            to == self.address || to == MacAddress::BROADCAST || self.groups.contains(&to);
        if !is_ours || frame.vlan != self.vlan {
            return Err(FrameError::Foreign);
        }
        if frame.source.is_group() {
            // An answer would reach every host.
            return Err(FrameError::Malformed("the source is a group address"));
        }
        let octets = match self.framing.encapsulation {
            Encapsulation::Llc => match frame.iso_payload()? {
                [clnp::INACTIVE, octets @ ..] => octets,
                [] => return Err(FrameError::Malformed("nothing follows the LLC header")),
                pdu => {
                    return Ok(Payload::Network(NetworkFrame {
                        source,
                        from: frame.source,
                        to,
                        pdu,
                    }));
                }
            },
            Encapsulation::EtherType(kind) if kind == frame.kind => frame.payload,
            _ => return Err(FrameError::Foreign),
        };
        let from = Route::direct(frame.source);
        Ok(Payload::Transport(Arrival { source, from, to, congested: false, octets }))
    }
}
