//! One end system with two workers, and the fuzzer as every other station on its LAN.

use std::time::Duration;

use super::FuzzInput;
use super::handler::FuzzHandler;
use crate::config::Protocol;
use crate::framing::clnp::{Discard, Header, Kind, Pdu, Segmentation};
use crate::framing::{DiscardReason, esis, ethernet};
use crate::inspect::Inspector;
use crate::link::{FRAME_OVERHEAD, Link};
use crate::testing::ScriptedLink;
use crate::{Instant, MacAddress, Nsap, Worker};

/// A CR of class 4 with its checksum, and the header of a UD.
const CR: &[u8] = b"\x0a\xef\0\0\x70\x01\x40\xc3\x02\x34\x5a";
const UD: &[u8] = b"\x05\x40\xc1\0\xc2\0";

/// Ours is the first.
fn nsap(input: &mut FuzzInput<'_>) -> Nsap {
    Nsap::new(input.pick(&[&[0x49][..], &[0x49], &[0x49, 1], &[7; 20]])).unwrap()
}

fn station(input: &mut FuzzInput<'_>) -> MacAddress {
    MacAddress::new([2, 0, 0, 0, 1, input.octet() % 32])
}

fn routing_pdu(input: &mut FuzzInput<'_>) -> Vec<u8> {
    let (address, seconds) = (nsap(input), input.pick(&[None, Some(0), Some(9), Some(u16::MAX)]));
    let body = match input.octet() % 3 {
        0 => esis::Body::EndSystemHello(vec![address]),
        1 => esis::Body::RouterHello { title: address, suggested_seconds: seconds },
        _ => esis::Body::Redirect { destination: address, next_hop: station(input), router: None },
    };
    esis::Pdu { holding_seconds: input.pick(&[120, 0, 1, u16::MAX]), body }.encode()
}

/// A PDU, or some of its segments.
fn clnp_pdus(input: &mut FuzzInput<'_>, last_sent: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    let kind = input.pick(&[
        Kind::Data,
        Kind::Data,
        Kind::EchoRequest,
        Kind::EchoReply,
        Kind::ErrorReport,
    ]);
    let mut header = Header::new(kind, nsap(input), nsap(input), input.pick(&[5, 1, 0, 255]));
    let padding = vec![0; input.pick(&[0, 0, 9, 300, 3_000, 65_400])];
    let data = match input.octet() % 4 {
        0 => CR.to_vec(),
        1 => [UD, &padding].concat(),
        2 => last_sent.to_vec(),
        _ => input.octets().to_vec(),
    };
    if kind == Kind::ErrorReport {
        header.discard = Some(Discard(DiscardReason::new(input.octet()), 0));
    }
    header.segmentation = Some(Segmentation::of_whole((input.octet() % 4).into(), data.len()));
    let mut segments = header.segments(&data, input.pick(&[mtu - 3, 96, 200]));
    segments.truncate(input.pick(&[usize::MAX, usize::MAX, 1, 2]));
    if !segments.is_empty() {
        let at = usize::from(input.octet()) % segments.len();
        segments.rotate_left(at);
    }
    segments
}

/// Changes an octet, and turns the checksum off so that the change is looked at.
fn edit(pdu: &mut Vec<u8>, input: &mut FuzzInput<'_>) {
    pdu[7..9].fill(0);
    let at = usize::from(input.octet() % 64) % pdu.len();
    match input.octet() % 4 {
        0 => pdu.truncate(at),
        _ => pdu[at] = input.octet(),
    }
}

struct Lan {
    workers: Vec<Worker<ScriptedLink, FuzzHandler>>,
    links: [ScriptedLink; 2],
    now: Instant,
    inspector: Inspector,
    last_sent: Vec<u8>,
}

impl Lan {
    fn poll(&mut self) {
        let mut round = || {
            self.workers
                .iter_mut()
                .filter_map(|it| it.poll_at(self.now).unwrap().then_some(()))
                .count()
        };
        assert!((0..1_000).any(|_| round() == 0), "the workers never come to rest");
        for link in &self.links {
            for frame in std::mem::take(&mut link.frames().outgoing) {
                assert!(frame.len() <= link.mtu() + FRAME_OVERHEAD - 4);
                let pdu = ethernet::Frame::parse(&frame).unwrap().iso_payload().unwrap();
                let is_valid = Pdu::parse(pdu).is_ok_and(|pdu| pdu.fault.is_none());
                assert!(is_valid || esis::Pdu::parse(pdu).is_ok() || pdu[0] == 0, "{frame:02x?}");
                pdu.clone_into(&mut self.last_sent);
            }
        }
    }

    fn arrive(&mut self, mut pdus: Vec<Vec<u8>>, input: &mut FuzzInput<'_>) {
        let link = &self.links[usize::from(input.octet() & 1)];
        let to = input.pick(&[link.address(), link.address(), MacAddress::ALL_END_SYSTEMS]);
        let from = station(input);
        if let Some(pdu) = pdus.last_mut().filter(|_| input.octet().is_multiple_of(3)) {
            edit(pdu, input);
        }
        for pdu in pdus {
            self.inspector.clnp(from, Some(to), &pdu).iter().for_each(super::assert_printable);
            link.frames().incoming.push_back(ethernet::llc_frame(to, from, None, &pdu));
        }
    }
}

/// Takes the settings and then the steps from `input`. The end system may not panic, send an invalid PDU
/// or leak.
pub fn end_system(input: &[u8]) {
    let input = &mut FuzzInput(input);
    let mut config = super::entity::base_config(Protocol::Iso, input);
    config.network.nsap = Some(Nsap::new(input.pick(&[&[0x49][..], &[7; 20]])).unwrap());
    let mtu = input.pick(&[1_500, 256, 9_000]);
    let links = [(); 2].map(|()| ScriptedLink::new(1, mtu));
    let now = Instant::from_nanos(1 << 40);
    let handlers = vec![FuzzHandler::default(), FuzzHandler::default()];
    let workers = Worker::group(&config, links.to_vec(), handlers, now).unwrap();
    let mut lan =
        Lan { workers, links, now, inspector: Inspector::default(), last_sent: Vec::new() };
    while !input.0.is_empty() {
        let worker = usize::from(input.octet() & 1);
        match input.octet() % 16 {
            0..=2 => lan.arrive(vec![routing_pdu(input)], input),
            3..=10 => lan.arrive(clnp_pdus(input, &lan.last_sent, mtu), input),
            11 => {
                lan.now += Duration::from_millis(input.pick(&[1, 100]) * u64::from(input.octet()))
            }
            12 => lan.links[worker].frames().room = input.pick(&[None, None, Some(0), Some(3)]),
            13 => lan.workers[worker].with(|_, cx| _ = cx.send_echo(nsap(input), input.octets())),
            _ => lan.workers[worker].with(|user, cx| user.act(cx, nsap(input).into(), input)),
        }
        lan.poll();
    }
    lan.links.iter().for_each(|link| link.frames().room = None);
    for _ in 0..60 {
        lan.now += Duration::from_secs(5);
        lan.poll();
    }
    assert!(lan.workers.iter().all(|worker| worker.leak().is_none()));
}
