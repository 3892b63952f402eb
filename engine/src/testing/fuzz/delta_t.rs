//! What the fuzzing of two entities needs to know of Delta-t.

use super::FuzzInput;
use super::entity::{self, ProtocolHooks};
use crate::config::{Checksum, Congestion, Protocol};
use crate::delta_t::wire::{HEADER, Kind, Nak, Opening, Packet};
use crate::framing::ethernet::Frame;
use crate::{Config, MacAddress};

const ETHERNET: usize = 14;
const DELTA_T: ProtocolHooks =
    ProtocolHooks { config, edit, assert_valid, responder: |peer, _| peer };

/// Like [`entity`](super::entity()), for Delta-t.
pub fn delta_t(input: &[u8]) {
    entity::run(&DELTA_T, input);
}

fn config(input: &mut FuzzInput<'_>) -> Config {
    let mut config = entity::base_config(Protocol::DeltaT, input);
    let options = &mut config.delta_t;
    options.checksum = input.pick(&[Checksum::Preferred, Checksum::Off, Checksum::Required]);
    options.packing = input.pick(&[true, false]);
    options.congestion = input.pick(&[Congestion::Fast, Congestion::Nist]);
    (options.initial_window, options.max_window) =
        input.pick(&[(16, 512), (1, 1), (2, 4), (100, 100)]);
    options.records = input.pick(&[1_000, 1_000, 2]);
    config
}

fn source(frame: &[u8]) -> MacAddress {
    Frame::parse(frame).expect("a whole Ethernet header").source
}

/// Changes a frame, and makes its length and its checksum right again.
fn edit(frame: &mut Vec<u8>, input: &mut FuzzInput<'_>) {
    let at = ETHERNET + usize::from(input.octet()) % input.pick(&[4, 12, HEADER, 256]);
    match (input.octet() % 8, frame.get_mut(at)) {
        (0 | 1, Some(octet)) => *octet = input.octet(),
        (2 | 3, Some(octet)) => *octet = octet.wrapping_add(input.pick(&[1, 2, 8, 0xff, 0x80])),
        (4, _) => {
            drop(frame.splice(at.clamp(ETHERNET + HEADER, frame.len()).., input.octets().to_vec()))
        }
        // The low octet of the number, or of the number expected.
        (5, _) => frame[ETHERNET + input.pick(&[47, 55])] ^= input.octet() % 8,
        _ => {}
    }
    let source = source(frame);
    let mut octets = frame[ETHERNET..].to_vec();
    let len = octets.len() as u16;
    let checksum = octets[2] & 0x80 == 0;
    octets[4..6].copy_from_slice(&len.to_be_bytes());
    // In the form without a checksum, the edited packet parses.
    octets[2] = 0xa0 | octets[2] & 0x0f;
    octets[6..8].fill(0xff);
    if let Ok(parsed) = Packet::parse(&octets, source) {
        let packet = Packet { checksum, ..parsed };
        packet.emit(source, &mut frame[ETHERNET..]);
        assert_eq!(Packet::parse(&frame[ETHERNET..], source), Ok(packet));
    }
}

#[allow(clippy::ptr_arg, reason = "other protocols have padding to take off")]
fn assert_valid(frame: &mut Vec<u8>) {
    let packet = Packet::parse(&frame[ETHERNET..], source(frame)).expect("a valid packet");
    assert_eq!(ETHERNET + packet.len(), frame.len());
    assert!(!packet.is_opening() || Opening::parse(packet.handshake).is_some());
    assert!(packet.header.kind != Kind::Nak || Nak::parse(packet.body).is_some());
}
