//! Every workload, and the peers that it runs on.

use tp4x_xdp::{Io, XdpMode};

use super::Metric::{self, CpuNsPerMessage, Fairness, MessagesPerSecond};
use super::engine::{Placement, Tp4x};
use super::protocols::Trial;
use crate::frames::CHECK_SEQUENCE;
use crate::peers::{KernelTcp, Medium, TrafficPattern, Waiting};

/// The length of a small message.
pub(super) const SMALL: usize = 64;
/// A DT's header in extended format, with the checksum.
const DT_HEADER: usize = 12;
/// A frame around one DT: 802.3, LLC, the inactive network layer and the DT's header.
pub(super) const DT_FRAMING: usize = 14 + 3 + 1 + DT_HEADER;
/// The AK that shares a frame with a request or a reply.
pub(super) const AK_LEN: usize = 14;

/// The message that fills one DT, which fills a frame after its LLC and network headers.
pub(super) const fn full_message(mtu: usize) -> usize {
    mtu - 4 - DT_HEADER
}

/// The definition of one table: rows that can be compared with each other.
#[derive(Clone, Debug)]
pub(super) struct Workload {
    pub(super) name: &'static str,
    pub(super) description: String,
    pub(super) metric: Metric,
    pub(super) cases: Vec<(&'static str, Case)>,
}

/// What to run for one row.
#[derive(Clone, Copy, Debug)]
pub(super) enum Case {
    /// One connection on a veth pair or over memif.
    Link {
        peer: Peer,
        mtu: usize,
        traffic: TrafficPattern,
    },
    /// The frames test on a veth pair, at this size.
    Frames(usize),
    Memory(Placement),
    /// The memory of this many idle connections.
    Footprint(usize),
    /// Connections that each keep one request outstanding, among others that do nothing.
    ManyConnections {
        busy: usize,
        idle: usize,
    },
    Connections(Tp4x),
    /// Connections at a rate that would soon use up the references.
    Burst,
    TcpConnections(KernelTcp),
    /// A stream that loses this share of its frames in each direction.
    Loss(f64),
    /// This many streams through one bottleneck.
    Bottleneck(usize),
    Protocol(Trial),
}

impl Case {
    pub(super) fn needs_veth(self) -> bool {
        match self {
            Self::Protocol(trial) => trial.needs_veth(),
            Self::Link { peer, .. } => !matches!(
                peer,
                Peer::Tp4x(Tp4x { medium: Medium::Memif, .. })
                    | Peer::Raw(Medium::Memif)
                    | Peer::Smoltcp(Medium::Memif)
            ),
            _ => !matches!(self, Self::Memory(_)),
        }
    }

    /// Whether it runs once, before the rounds. A simulation always comes out the same, and memory
    /// is measured before the allocator has any freed pages to hand out again.
    pub(super) fn runs_once(self) -> bool {
        match self {
            Self::Protocol(trial) => trial.is_simulated(),
            _ => matches!(self, Self::Footprint(_)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Peer {
    Tp4x(Tp4x),
    Raw(Medium),
    Tcp(KernelTcp),
    Smoltcp(Medium),
}

type Named = (&'static str, Peer);

const fn tcp(waiting: Waiting, offloads: bool) -> KernelTcp {
    KernelTcp { waiting, offloads }
}

const PACKET_IO: Tp4x = Tp4x { medium: Medium::Veth(Io::Packet, XdpMode::Auto), packing: true };
const NATIVE_MODE: Medium = Medium::Veth(Io::Xdp, XdpMode::Native);
const XDP: Named = ("tp4x-xdp", Peer::Tp4x(Tp4x::XDP));
const NATIVE: Named = ("tp4x-xdp-native", Peer::Tp4x(Tp4x { medium: NATIVE_MODE, ..Tp4x::XDP }));
/// Its ratio to the first row shows the error of the method.
const AGAIN: Named = ("tp4x-xdp-again", XDP.1);
const MEMIF: Named = ("tp4x-memif", Peer::Tp4x(Tp4x { medium: Medium::Memif, packing: true }));
const MEMIF_UNPACKED: Named =
    ("tp4x-memif-unpacked", Peer::Tp4x(Tp4x { medium: Medium::Memif, packing: false }));
const RAW_MEMIF: Named = ("raw-memif", Peer::Raw(Medium::Memif));
const SMOLTCP_MEMIF: Named = ("smoltcp-memif", Peer::Smoltcp(Medium::Memif));
const PACKET: Named = ("tp4x-packet", Peer::Tp4x(PACKET_IO));
const UNPACKED: [Named; 2] = [
    ("tp4x-xdp-unpacked", Peer::Tp4x(Tp4x { packing: false, ..Tp4x::XDP })),
    ("tp4x-packet-unpacked", Peer::Tp4x(Tp4x { packing: false, ..PACKET_IO })),
];
const RAW: [Named; 2] = [
    ("raw-generic", Peer::Raw(Medium::Veth(Io::Xdp, XdpMode::Generic))),
    ("raw-native", Peer::Raw(NATIVE_MODE)),
];
const TCP: [Named; 5] = [
    ("tcp-spinning", Peer::Tcp(tcp(Waiting::Spinning, true))),
    ("tcp-blocking", Peer::Tcp(tcp(Waiting::Blocking, true))),
    ("tcp-spinning-no-offloads", Peer::Tcp(tcp(Waiting::Spinning, false))),
    ("tcp-blocking-no-offloads", Peer::Tcp(tcp(Waiting::Blocking, false))),
    ("smoltcp", Peer::Smoltcp(Tp4x::XDP.medium)),
];

/// The engine against the bare link and the other stacks, and then against itself.
pub(super) fn workloads() -> Vec<Workload> {
    against_peers().into_iter().chain(against_itself()).collect()
}

fn against_peers() -> [Workload; 9] {
    let everyone =
        [&[XDP, NATIVE, PACKET][..], &RAW, &TCP, &[MEMIF, RAW_MEMIF, SMOLTCP_MEMIF]].concat();
    let with_twin = [&everyone[..], &[AGAIN]].concat();
    let small = [&[XDP, PACKET][..], &UNPACKED].concat();
    let stream = |name, mtu, len, peers: &[Named]| Workload {
        name,
        description: format!("{len}-octet messages one way, MTU {mtu}"),
        metric: MessagesPerSecond,
        cases: on_link(peers, mtu, TrafficPattern::Stream { len }),
    };
    let exchange = |name, depth| Workload {
        name,
        description: format!("{SMALL}-octet requests and replies, {depth} outstanding"),
        metric: MessagesPerSecond,
        cases: on_link(
            &[&small[..], &TCP, &[MEMIF, SMOLTCP_MEMIF]].concat(),
            1500,
            TrafficPattern::Exchange { len: SMALL, depth },
        ),
    };
    let round_trip = Workload {
        name: "rtt",
        description: format!("one {SMALL}-octet message there and back"),
        metric: Metric::RttP50Us,
        cases: on_link(&with_twin, 1500, TrafficPattern::Exchange { len: SMALL, depth: 1 }),
    };
    [
        round_trip,
        stream("stream-1500", 1500, full_message(1500), &with_twin),
        stream("stream-9000", 9000, full_message(9000), &everyone),
        stream(
            "stream-small",
            1500,
            SMALL,
            &[&small[..], &RAW, &[MEMIF, MEMIF_UNPACKED, RAW_MEMIF]].concat(),
        ),
        exchange("rr-32", 32),
        exchange("rr-512", 512),
        connections(),
        frames("frames-64", 64),
        frames("frames-1518", 1_518),
    ]
}

fn frames(name: &'static str, size: usize) -> Workload {
    let raw = TrafficPattern::Stream { len: size - CHECK_SEQUENCE - DT_FRAMING };
    Workload {
        name,
        description: format!("test frames of {size} octets one way, counted where they arrive"),
        metric: MessagesPerSecond,
        cases: [vec![(XDP.0, Case::Frames(size))], on_link(&RAW, 1500, raw)].concat(),
    }
}

fn on_link(peers: &[Named], mtu: usize, traffic: TrafficPattern) -> Vec<(&'static str, Case)> {
    peers.iter().map(|&(name, peer)| (name, Case::Link { peer, mtu, traffic })).collect()
}

/// The connections per second that an address can sustain, given how long a released reference
/// stays frozen.
pub(super) fn connection_bound() -> f64 {
    let config = tp4x_engine::Config::default();
    f64::from(config.limits.references) / config.lifetimes.freeze().as_secs_f64()
}

fn connections() -> Workload {
    Workload {
        name: "crr",
        description: format!(
            "connect, exchange {SMALL} octets and close, one at a time. Frozen references bound \
             tp4x at {:.0} a second, and it keeps just under that except in the burst",
            connection_bound()
        ),
        metric: MessagesPerSecond,
        cases: vec![
            (XDP.0, Case::Connections(Tp4x::XDP)),
            ("tp4x-xdp-burst", Case::Burst),
            (PACKET.0, Case::Connections(PACKET_IO)),
            (TCP[0].0, Case::TcpConnections(tcp(Waiting::Spinning, true))),
            (TCP[1].0, Case::TcpConnections(tcp(Waiting::Blocking, true))),
        ],
    }
}

fn against_itself() -> [Workload; 6] {
    let workload = |name, description: &str, metric, cases: &[_]| Workload {
        name,
        description: description.into(),
        metric,
        cases: cases.to_vec(),
    };
    [
        workload(
            "memory",
            "unpacked 64-octet DTs one way on the in-memory link. A pair is a sender and its \
             receiver sharing one core; split gives each its own",
            MessagesPerSecond,
            &[
                ("tp4x-one-pair", Case::Memory(Placement::OnePair)),
                ("tp4x-two-pairs", Case::Memory(Placement::TwoPairs)),
                ("tp4x-split", Case::Memory(Placement::Split)),
            ],
        ),
        workload(
            "footprint",
            "resident memory for one end of each of 60,000 idle connections, measured once",
            Metric::OctetsPerConnection,
            &[(XDP.0, Case::Footprint(60_000))],
        ),
        workload(
            "idle",
            "100 connections with one 64-octet request outstanding, alone and among 60,000 open",
            MessagesPerSecond,
            &[
                ("tp4x-alone", Case::ManyConnections { busy: 100, idle: 0 }),
                ("tp4x-among-60000", Case::ManyConnections { busy: 100, idle: 59_900 }),
            ],
        ),
        workload(
            "busy",
            "many connections, each with one 64-octet request outstanding",
            CpuNsPerMessage,
            &[
                ("tp4x-1000", Case::ManyConnections { busy: 1_000, idle: 0 }),
                ("tp4x-10000", Case::ManyConnections { busy: 10_000, idle: 0 }),
            ],
        ),
        workload(
            "loss",
            "a stream at MTU 1500, whole and with 1% of frames lost each way",
            MessagesPerSecond,
            &[("tp4x-lossless", Case::Loss(0.0)), ("tp4x-lossy", Case::Loss(0.01))],
        ),
        workload(
            "fairness",
            "16 streams through a bridge port shaped to 1 Gb/s, with a 64 KiB queue",
            Fairness,
            &[(XDP.0, Case::Bottleneck(16))],
        ),
    ]
}
