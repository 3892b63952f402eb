//! Two live entities, with the fuzzer as the network, the clock and both users.
//!
//! The fuzzer mostly edits frames that an entity has made, so it reaches every state without having
//! to learn the protocol. Only [`ProtocolHooks`] depends on the protocol.

use std::collections::VecDeque;
use std::time::Duration;

use super::FuzzInput;
use super::handler::FuzzHandler;
use crate::checksum::{Algorithm, Kernel};
use crate::config::{Checksum, Congestion, Estimator, Protocol};
use crate::inspect::Inspector;
use crate::iso::wire::{Kind, RawTpdu, connect_check};
use crate::link::{FRAME_OVERHEAD, Link};
use crate::testing::ScriptedLink;
use crate::{Address, Config, Instant, MacAddress, Worker};

/// Ethernet, LLC and the inactive subset.
const HEADERS: usize = 18;
/// How many frames of each host are kept to be replayed.
const HISTORY: usize = 64;

/// All that depends on the protocol.
pub(super) struct ProtocolHooks {
    pub(super) config: fn(&mut FuzzInput<'_>) -> Config,
    pub(super) edit: fn(&mut Vec<u8>, &mut FuzzInput<'_>),
    pub(super) assert_valid: fn(&mut Vec<u8>),
    /// The address to connect to, given the other host's address and an octet of input.
    pub(super) responder: fn(MacAddress, u8) -> MacAddress,
}

const ISO: ProtocolHooks = ProtocolHooks { config, edit, assert_valid, responder: |peer, _| peer };

/// The settings that every protocol has.
pub(super) fn base_config(protocol: Protocol, input: &mut FuzzInput<'_>) -> Config {
    let mut config = Config { protocol, random_seed: Some(0), ..Config::default() };
    let limits = &mut config.limits;
    (limits.connections, limits.half_open, limits.references) =
        input.pick(&[(8, 8, 64), (2, 1, 64), (8, 2, 3)]);
    limits.memory = 1 << 20;
    limits.message = input.pick(&[128 << 10, 5_000, 100]);
    limits.send_buffer = input.pick(&[64 << 10, 1, 1 << 20]);
    config.lifetimes.acknowledgement = Duration::from_millis(input.pick(&[1, 0, 200]));
    config
}

pub(super) fn config(input: &mut FuzzInput<'_>) -> Config {
    let mut config = base_config(Protocol::Iso, input);
    let off = input.octet();
    let iso = &mut config.iso;
    let on = |bit: u8| off >> bit & 1 == 0;
    iso.extended_format = on(0);
    iso.expedited = on(1);
    iso.packing = on(2);
    iso.selective_acknowledgement = on(3);
    iso.request_acknowledgement = on(4);
    iso.congestion = if on(5) { Congestion::Fast } else { Congestion::Nist };
    iso.estimator = if on(6) { Estimator::MeanAndDeviation } else { Estimator::Mean };
    config.network.keeps_order = on(7);
    iso.checksum = input.pick(&[Checksum::Preferred, Checksum::Off, Checksum::Required]);
    iso.max_tpdu = input.pick(&[None, Some(128), Some(512)]);
    (iso.initial_credit, iso.max_credit) = input.pick(&[(15, 512), (1, 1), (2, 4), (100, 100)]);
    iso.send_window = input.pick(&[4_096, 1, 5]);
    config
}

/// Changes a frame, and repairs its length and checksums so that the change reaches the protocol.
fn edit(frame: &mut Vec<u8>, input: &mut FuzzInput<'_>) {
    let first = RawTpdu::take(&mut frame.get(HEADERS..).unwrap_or_default()).ok();
    let algorithm = first.and_then(|raw| raw.detect_algorithm()).unwrap_or_default();
    let at = frame.len().min(HEADERS + usize::from(input.octet()) % input.pick(&[12, 256]));
    match (input.octet() % 8, frame.get_mut(at)) {
        (0, Some(octet)) => *octet = input.octet(),
        (1, Some(octet)) => *octet = octet.wrapping_add(input.pick(&[1, 2, 3, 0xff, 0x80])),
        (2, _) => drop(frame.splice(at.., input.octets().iter().copied())),
        // Insert a parameter, ahead of the checksum if there is one.
        (3, _) => {
            let end = HEADERS + 1 + usize::from(frame[HEADERS]);
            let at = if frame[..end - 2].ends_with(&[0xc3, 2]) { end - 4 } else { end };
            let code = input.octet();
            let len = input.octet() % 17;
            let parameter = [code, len].into_iter().chain((0..len).map(|_| input.octet()));
            frame.splice(at..at, parameter);
            frame[HEADERS] = frame[HEADERS].wrapping_add(2 + len);
        }
        _ => {}
    }
    repair(frame, algorithm);
}

/// Makes the length and the checksums of an edited frame right again.
fn repair(frame: &mut [u8], algorithm: Algorithm) {
    let Some((headers, mut rest)) = frame.split_at_mut_checked(HEADERS) else { return };
    let len = rest.len() as u16 + 4;
    headers[12..14].copy_from_slice(&if len > 1500 { 0x8870 } else { len }.to_be_bytes());
    while let Ok(raw) = RawTpdu::take(&mut &*rest) {
        let at = raw.header().len() - 2;
        let len = raw.len();
        let is_connect = matches!(raw.kind(), Some(Kind::Cr | Kind::Cc));
        let (tpdu, after) = rest.split_at_mut(len);
        if tpdu[..at].ends_with(&[0xc3, 2]) {
            tpdu[at..at + 2].fill(0);
            let mut sums = Kernel::best().sum(tpdu);
            let check = if is_connect {
                if let Some(offset) = connect_check::find_field(&tpdu[..at]) {
                    tpdu[offset..offset + 2].fill(0);
                    sums = Kernel::best().sum(tpdu);
                    sums = connect_check::fill_field(&mut tpdu[..at], len, sums);
                }
                sums.check_octets(at)
            } else if algorithm == Algorithm::Wide {
                sums.compute_wide(len)
            } else {
                sums.check_octets(at)
            };
            tpdu[at..at + 2].copy_from_slice(&check);
        }
        rest = after;
    }
}

/// Checks a frame that an entity has sent, and takes its padding off.
fn assert_valid(frame: &mut Vec<u8>) {
    frame.truncate(14 + usize::from(u16::from_be_bytes([frame[12], frame[13]])));
    for tpdu in Inspector::default().clnp(MacAddress::BROADCAST, None, &frame[HEADERS - 1..]) {
        assert!(tpdu.problem.is_none() && tpdu.checksum != Some(false), "{tpdu:?}");
    }
}

struct FuzzHost {
    hooks: &'static ProtocolHooks,
    worker: Worker<ScriptedLink, FuzzHandler>,
    link: ScriptedLink,
    /// The frames that this host has sent, and that have not been delivered or lost yet.
    in_flight: VecDeque<Vec<u8>>,
    history: VecDeque<Vec<u8>>,
}

impl FuzzHost {
    fn new(
        hooks: &'static ProtocolHooks,
        config: &Config,
        link: ScriptedLink,
        now: Instant,
    ) -> Self {
        let group = Worker::group(config, vec![link.clone()], vec![FuzzHandler::default()], now);
        let in_flight = VecDeque::new();
        let history = VecDeque::new();
        Self { hooks, worker: group.unwrap().remove(0), link, in_flight, history }
    }

    fn poll(&mut self, now: Instant) {
        let is_idle = (0..1_000).any(|_| !self.worker.poll_at(now).unwrap());
        assert!(is_idle, "the worker never comes to rest");
        for mut frame in std::mem::take(&mut self.link.frames().outgoing) {
            assert!(frame.len() <= self.link.mtu() + FRAME_OVERHEAD - 4);
            (self.hooks.assert_valid)(&mut frame);
            self.history.truncate(HISTORY - 1);
            self.history.push_front(frame.clone());
            self.in_flight.push_back(frame);
        }
    }

    /// One of this host's recent frames, as it was or edited.
    fn forge(&self, input: &mut FuzzInput<'_>) -> Option<Vec<u8>> {
        let age = usize::from(input.octet()) % input.pick(&[1, 4, HISTORY]);
        let mut frame = self.history.get(age)?.clone();
        (self.hooks.edit)(&mut frame, input);
        Some(frame)
    }

    /// Whatever has happened, an entity that is left alone releases all its resources.
    fn assert_drains(&mut self, mut now: Instant) {
        self.link.frames().room = None;
        self.worker.with(|user, cx| {
            user.behaviour = 0;
            user.connections.iter().for_each(|&(id, _)| cx.resume(id));
            // A multicast that nobody acknowledges has no peer to miss, and lasts until it is closed.
            for &(id, _) in &user.connections {
                if matches!(cx.peer(id), Some(Address::Mac(peer)) if peer.is_group()) {
                    cx.close(id);
                }
            }
        });
        let end = now + Duration::from_secs(300);
        for _ in 0..100_000 {
            self.poll(now);
            now = self.worker.next_deadline().max(now.after(1));
            if now > end {
                break;
            }
        }
        assert_eq!(self.worker.leak(), None);
        assert_eq!(self.worker.handler().connections, [], "a connection got no `closed`");
    }
}

fn step(
    near: &mut FuzzHost,
    far: &mut FuzzHost,
    now: &mut Instant,
    choice: u8,
    input: &mut FuzzInput<'_>,
) {
    let arrive = |frames: &mut dyn Iterator<Item = Vec<u8>>| {
        far.link.frames().incoming.extend(frames);
    };
    match choice % 32 {
        0..=9 => arrive(&mut near.in_flight.drain(..)),
        10 | 11 => arrive(&mut near.in_flight.pop_front().into_iter()),
        12 => arrive(&mut near.in_flight.pop_back().into_iter()),
        13 => drop(near.in_flight.pop_front()),
        14..=17 => arrive(&mut near.forge(input).into_iter()),
        18 => {
            let mut frame = [far.link.address().octets(), near.link.address().octets()].concat();
            frame.extend((0..input.octet() % 16).map(|_| input.octet()));
            arrive(&mut [frame].into_iter());
        }
        19 => near.link.frames().room = input.pick(&[None, None, None, Some(0), Some(1), Some(3)]),
        20..=22 => {
            let unit = input.pick(&[1, 1, 10, 10, 100, 100, 1_000, 20_000]);
            *now += Duration::from_micros(unit * u64::from(input.octet()));
        }
        _ => {
            let responder = (near.hooks.responder)(far.link.address(), choice);
            near.worker.with(|user, cx| user.act(cx, responder.into(), input));
        }
    }
}

/// Takes the settings and then the steps from `input`. No entity may panic, send an invalid
/// TPDU, call its handler out of order or leak.
pub fn entity(input: &[u8]) {
    run(&ISO, input);
}

pub(super) fn run(hooks: &'static ProtocolHooks, input: &[u8]) {
    let input = &mut FuzzInput(input);
    let mut now = Instant::from_nanos(1 << 40);
    let mtu = input.pick(&[1_500, 256, 9_000]);
    let [mut a, mut b] = [1, 2].map(|host| {
        FuzzHost::new(hooks, &(hooks.config)(input), ScriptedLink::new(host, mtu), now)
    });
    while !input.0.is_empty() {
        let choice = input.octet();
        let (near, far) = if choice & 0x80 == 0 { (&mut a, &mut b) } else { (&mut b, &mut a) };
        step(near, far, &mut now, choice, input);
        // Without a poll, the next step falls into the same loop iteration.
        if choice & 0x60 != 0x60 {
            near.poll(now);
            far.poll(now);
        }
    }
    a.assert_drains(now);
    b.assert_drains(now);
}
