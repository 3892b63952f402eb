//! From a captured frame to the ISO PDU, the packet of another protocol or the TCP segment in it.
//!
//! A capture can have link headers and stacked VLAN tags that the engine never sees. So this module
//! parses as far as the LLC header, and the engine's parser takes over from there.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::DataLink;
use tp4x_engine::MacAddress;

use super::tunnel::{self, Tunnelled};

const LLC: [u8; 3] = [0xfe, 0xfe, 0x03];
const MAX_LENGTH: u16 = 1500;
const JUMBO_LLC: u16 = 0x8870;
/// What Linux puts in a cooked header in place of an 802.3 length.
const COOKED_LLC: u16 = 0x0004;
/// The payload of the shortest Ethernet frame. A longer payload has no padding.
const MIN_PAYLOAD: usize = 46;
const TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const IP: [u16; 2] = [0x0800, 0x86dd];
/// The most tunnels that are looked into, one inside another.
const MAX_TUNNELS: usize = 4;

#[derive(Debug)]
pub(super) enum Payload<'a> {
    Iso {
        from: MacAddress,
        to: Option<MacAddress>,
        pdu: &'a [u8],
    },
    /// A cooked header has lost the length that would tell the PDU from its padding.
    PaddedIso {
        from: MacAddress,
        pdu: &'a [u8],
    },
    /// The frame has only `len` octets of a PDU that should be longer.
    ShortIso {
        from: MacAddress,
        to: Option<MacAddress>,
        len: usize,
    },
    /// What follows any other EtherType.
    Other {
        from: MacAddress,
        to: Option<MacAddress>,
        ether_type: u16,
        octets: &'a [u8],
    },
    Tcp(Segment<'a>),
}

/// A frame's payload, with the innermost VLAN and tunnel that it is in.
#[derive(Debug)]
pub(super) struct Contents<'a> {
    pub(super) vlan: Option<u16>,
    pub(super) tunnel: Option<&'static str>,
    pub(super) payload: Payload<'a>,
}

/// What one frame holds, without looking into a tunnel.
enum Layer<'a> {
    Payload(Payload<'a>),
    Tunnel(Tunnelled<'a>),
}

#[derive(Debug)]
pub(super) struct Segment<'a> {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) sequence: u32,
    pub(super) acknowledged: Option<u32>,
    pub(super) syn: bool,
    pub(super) data: &'a [u8],
}

/// What the headers of Ethernet and of Linux have in common.
struct Header {
    from: MacAddress,
    to: Option<MacAddress>,
    kind: u16,
}

enum Layout {
    Ethernet,
    /// The header's length, and where its source address and its protocol are.
    Cooked {
        len: usize,
        from: usize,
        kind: usize,
    },
    /// IP follows this many octets.
    Ip(usize),
}

fn layout(link_type: DataLink) -> Option<Layout> {
    Some(match link_type {
        DataLink::ETHERNET => Layout::Ethernet,
        DataLink::LINUX_SLL => Layout::Cooked { len: 16, from: 6, kind: 14 },
        DataLink::LINUX_SLL2 => Layout::Cooked { len: 20, from: 12, kind: 0 },
        DataLink::NULL | DataLink::LOOP => Layout::Ip(4),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Layout::Ip(0),
        _ => return None,
    })
}

pub(super) fn is_known(link_type: DataLink) -> bool {
    layout(link_type).is_some()
}

/// `None` if the frame holds nothing that could be ours.
pub(super) fn parse(mut link_type: DataLink, mut frame: &[u8]) -> Option<Contents<'_>> {
    let mut tunnel = None;
    for _ in 0..=MAX_TUNNELS {
        match parse_layer(link_type, frame)? {
            (vlan, Layer::Payload(payload)) => return Some(Contents { vlan, tunnel, payload }),
            (_, Layer::Tunnel((name, inner))) => {
                (link_type, tunnel, frame) = (DataLink::ETHERNET, Some(name), inner);
            }
        }
    }
    None
}

fn parse_layer(link_type: DataLink, frame: &[u8]) -> Option<(Option<u16>, Layer<'_>)> {
    let mac = |at: usize| frame.get(at..)?.first_chunk().copied().map(MacAddress::new);
    let word = |at: usize| frame.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
    let (mut header, mut at) = match layout(link_type)? {
        Layout::Ethernet => (Header { from: mac(6)?, to: mac(0), kind: word(12)? }, 14),
        Layout::Cooked { len, from, kind } => {
            (Header { from: mac(from)?, to: None, kind: word(kind)? }, len)
        }
        Layout::Ip(len) => return Some((None, ip(frame.get(len..)?)?)),
    };
    let mut vlan = None;
    while TAGS.contains(&header.kind) {
        vlan = Some(word(at)? & 0xfff);
        header.kind = word(at + 2)?;
        at += 4;
    }
    let rest = frame.get(at..)?;
    Some((
        vlan,
        if IP.contains(&header.kind) { ip(rest) } else { link(&header, rest).map(Layer::Payload) }?,
    ))
}

fn link<'a>(&Header { from, to, kind }: &Header, payload: &'a [u8]) -> Option<Payload<'a>> {
    if kind > MAX_LENGTH && kind != JUMBO_LLC {
        return Some(Payload::Other { from, to, ether_type: kind, octets: payload });
    }
    let pdu = payload.strip_prefix(&LLC)?;
    let is_cooked = to.is_none() && kind <= COOKED_LLC;
    Some(match kind {
        _ if is_cooked && payload.len() <= MIN_PAYLOAD => Payload::PaddedIso { from, pdu },
        _ if is_cooked || kind == JUMBO_LLC => Payload::Iso { from, to, pdu },
        _ => match payload.get(LLC.len()..kind.into()) {
            Some(pdu) => Payload::Iso { from, to, pdu },
            // Only the inactive subset is sure to hold TPDUs. A network header shows its own faults.
            None if pdu.first() == Some(&0) => Payload::ShortIso { from, to, len: pdu.len() },
            None => Payload::Iso { from, to, pdu },
        },
    })
}

/// IP and TCP checksums are not checked: with offloads, a sender captures them unfilled.
fn ip(datagram: &[u8]) -> Option<Layer<'_>> {
    let packet = LaxSlicedPacket::from_ip(datagram).ok()?;
    if let Some(payload) = packet.ip_payload().filter(|it| it.ip_number == IpNumber::GRE) {
        return tunnel::in_gre(payload.payload).filter(|_| !payload.fragmented).map(Layer::Tunnel);
    }
    let (from, to): (IpAddr, IpAddr) = match packet.net? {
        LaxNetSlice::Ipv4(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        LaxNetSlice::Ipv6(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        LaxNetSlice::Arp(_) => return None,
    };
    let tcp = match packet.transport? {
        TransportSlice::Tcp(tcp) => tcp,
        TransportSlice::Udp(udp) => {
            return tunnel::in_udp(udp.destination_port(), udp.payload()).map(Layer::Tunnel);
        }
        _ => return None,
    };
    Some(Layer::Payload(Payload::Tcp(Segment {
        from: SocketAddr::new(from, tcp.source_port()),
        to: SocketAddr::new(to, tcp.destination_port()),
        sequence: tcp.sequence_number(),
        acknowledged: tcp.ack().then(|| tcp.acknowledgment_number()),
        syn: tcp.syn(),
        // A reset's data are an explanation, and no part of the stream.
        data: if tcp.rst() { &[] } else { tcp.payload() },
    })))
}
