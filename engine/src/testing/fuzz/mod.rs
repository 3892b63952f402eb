//! The bodies of the targets in `tests/fuzz`. They are here so that `cargo test` runs them too.

mod connections;
#[cfg(feature = "delta-t")]
mod delta_t;
mod end_system;
mod entity;
mod handler;
#[cfg(feature = "xtp")]
mod xtp;

use std::net::SocketAddr;

pub use self::connections::{connections, tpkt};
#[cfg(feature = "delta-t")]
pub use self::delta_t::delta_t;
pub use self::end_system::end_system;
pub use self::entity::entity;
#[cfg(feature = "xtp")]
pub use self::xtp::xtp;
use crate::MacAddress;
use crate::config::{Config, Network};
use crate::framing::LinkLayer;
use crate::inspect::{Inspector, Summary, Value};
use crate::iso::wire::{Body, Format, RawTpdu, Tpdu};

/// The fuzzer's octets, and zeros after their end.
#[derive(Debug)]
struct FuzzInput<'a>(&'a [u8]);

impl<'a> FuzzInput<'a> {
    fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.octet()) % choices.len()]
    }

    /// A length, and up to that many octets.
    fn octets(&mut self) -> &'a [u8] {
        let len = usize::from(self.octet()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }
}

/// Parses each length-prefixed piece of `input` as a frame, as a PDU of CLNP or ES-IS, as a packet of XTP or
/// Delta-t, and as TPDUs.
pub fn parsers(input: &[u8]) {
    let mut input = FuzzInput(input);
    let mut inspector = Inspector::default();
    let mac = MacAddress::new([2; 6]);
    let socket = SocketAddr::from(([0; 4], 0));
    let network = Network { nsap: "49".parse().ok(), ..Network::default() };
    let config = Config { network, ..Config::default() };
    let link_layer = LinkLayer::new(mac, 1500, crate::iso::framing(&config), &config);
    while !input.0.is_empty() {
        let octets = input.octets();
        let _ = link_layer.receive(octets, crate::framing::Source::Link);
        inspector.clnp(mac, Some(mac), octets).iter().for_each(assert_printable);
        for ether_type in [0x817d, 0x88b5] {
            inspector.ether_type(mac, None, ether_type, octets).iter().for_each(assert_printable);
        }
        let tpdus = inspector.tpkt(socket, socket, octets);
        tpdus.iter().for_each(assert_printable);
        assert_eq!(tpdus.iter().map(|tpdu| tpdu.len).sum::<usize>(), octets.len());
        if let Ok(raw) = RawTpdu::take(&mut &*octets) {
            assert_round_trip(&raw, Format::Normal);
            assert_round_trip(&raw, Format::Extended);
        }
    }
}

fn assert_printable(summary: &Summary) {
    for (_, value) in &summary.fields {
        if let Value::Text(text) = value {
            assert!(text.bytes().all(|octet| matches!(octet, b' '..=b'~')), "{summary:?}");
        }
    }
}

/// A TPDU that parses is emitted within its length bound, with a right checksum, and parses the
/// same again.
fn assert_round_trip(raw: &RawTpdu<'_>, format: Format) {
    let Ok(mut tpdu) = Tpdu::parse(raw, format) else { return };
    match &mut tpdu.body {
        // The checksum of a CR or CC is among its raw parameters, and would be written twice.
        Body::Cr(_) | Body::Cc(_) => tpdu.checksum = false,
        // The engine only ever confirms a number that fits the format.
        Body::Ak(ak) => ak.confirmation.iter_mut().for_each(|grant| grant.lower.0 &= format.mask()),
        // A TSAP that was left out is written as an empty one, for which there may be no room.
        Body::Ud { .. } if raw.header().len() > 250 => return,
        _ => {}
    }
    let mut out = vec![0; tpdu.len_bound()];
    let len = tpdu.emit(format, &mut out);
    let again = RawTpdu::take(&mut &out[..len]).unwrap();
    assert_eq!(Tpdu::parse(&again, format).map(|again| again.body), Ok(tpdu.body));
    assert!(!tpdu.checksum || again.is_intact());
}

#[cfg(test)]
mod tests {
    /// Runs `target` on seeded inputs, and names the seed of the first input that fails.
    fn run(target: fn(&[u8]), seeds: u64, input: impl Fn(&mut fastrand::Rng) -> Vec<u8>) {
        for seed in 0..seeds {
            let input = input(&mut fastrand::Rng::with_seed(seed));
            assert!(std::panic::catch_unwind(|| target(&input)).is_ok(), "seed {seed}");
        }
    }

    #[test]
    fn the_parsers_take_any_octets() {
        const LIKELY: &[u8] = b"\0\0\0\x01\x02\x04\x08\x81\x8a\x8c\x8f\xc0\xc1\xc3\xe0\xff";
        run(super::parsers, 20_000, |rng| {
            let len = rng.u8(2..20);
            let mut input = vec![len, rng.u8(..len), rng.u8(..) & 0xf0];
            input.extend((2..len).map(|_| LIKELY[rng.usize(..LIKELY.len())]));
            input
        });
    }

    #[test]
    fn entities_on_network_connections_take_any_nsdus_failures_and_calls() {
        run(super::connections, 1_000, |rng| (0..1_500).map(|_| rng.u8(..)).collect());
    }

    #[test]
    fn a_tpkt_stream_reads_the_same_however_it_is_cut() {
        run(super::tpkt, 300, |rng| {
            let mut input: Vec<_> = (0..4).map(|_| rng.u8(4..)).collect();
            input.extend(b"\x03\0\0\x0b\x06\xe0\0\0\0\x01\0");
            for _ in 0..rng.u8(..6) {
                let len = rng.u16(6..) >> rng.u8(..14);
                input.extend([[3, 0], len.to_be_bytes(), [2, 0xf0]].concat());
                input.extend((6..len).map(|_| rng.u8(..) & 0x80));
            }
            input.truncate(input.len() - rng.usize(..2));
            input
        });
    }

    #[test]
    fn an_end_system_takes_any_pdus_times_and_calls() {
        run(super::end_system, 300, |rng| (0..1_000).map(|_| rng.u8(..)).collect());
    }

    #[test]
    fn an_entity_takes_any_frames_times_and_calls() {
        run(super::entity, 500, |rng| (0..2_000).map(|_| rng.u8(..)).collect());
    }

    #[cfg(feature = "delta-t")]
    #[test]
    fn a_delta_t_entity_takes_any_frames_times_and_calls() {
        run(super::delta_t, 500, |rng| (0..2_000).map(|_| rng.u8(..)).collect());
    }

    #[cfg(feature = "xtp")]
    #[test]
    fn an_xtp_entity_takes_any_frames_times_and_calls() {
        run(super::xtp, 500, |rng| (0..2_000).map(|_| rng.u8(..)).collect());
    }
}
