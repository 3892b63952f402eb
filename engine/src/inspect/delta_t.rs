//! The fields of Delta-t's packets, by name.

use super::Summary;
use super::fields::list;
use crate::MacAddress;
use crate::delta_t::wire::{Blocks, Flags, Header, Kind, Nak, Opening, Packet, Tsaps};

const FLAGS: [(&str, Flags); 9] = [
    ("relay", Flags::RELAY),
    ("initiator", Flags::INITIATOR),
    ("data_run", Flags::DATA_RUN),
    ("close", Flags::END),
    ("request_ack", Flags::REQUEST),
    ("rendezvous", Flags::RENDEZVOUS),
    ("noted", Flags::NOTED),
    ("earlier", Flags::EARLIER),
    ("retransmission", Flags::RETRANSMISSION),
];

/// Other experiments have the same EtherType, so a packet that is not valid is not claimed.
pub(super) fn read(from: MacAddress, to: Option<MacAddress>, octets: &[u8]) -> Option<Summary> {
    let packet = Packet::parse(octets, from).ok()?;
    let Header { key, kind, flags, window, number, expected, .. } = packet.header;
    let mut summary = Summary::of("delta-t", from, to, packet.len());
    summary.checksum = packet.checksum.then_some(true);
    summary.number("key", key.0);
    if matches!(kind, Kind::Data(_) | Kind::Ack | Kind::Nak) {
        summary.number("number", number);
        summary.number("expected", expected);
        summary.number("credit", window);
    }
    FLAGS.into_iter().for_each(|(name, flag)| summary.flag(name, flags.contains(flag)));
    let tsaps = match kind {
        Kind::Datagram => Tsaps::parse(packet.handshake).map(|(tsaps, _)| tsaps),
        _ => Opening::parse(packet.handshake).filter(|_| packet.is_opening()).map(|it| it.tsaps),
    };
    if let Some(Tsaps { called, calling }) = tsaps {
        summary.octets("calling", calling.as_bytes());
        summary.octets("called", called.as_bytes());
    }
    summary.kind = Some(match kind {
        Kind::Data(content) => {
            summary.describe_data(content, packet.body);
            "DATA"
        }
        Kind::Ack => {
            let runs = Blocks(packet.body).iter().map(|run| {
                let [first, last] =
                    [run.start(), run.end()].map(|&at| expected.wrapping_add(at.into()));
                format!("{first}-{last}")
            });
            summary.text("selective", list(runs));
            "ACK"
        }
        Kind::Nak => {
            Nak::parse(packet.body)
                .into_iter()
                .for_each(|it| summary.describe_reason(it.reason, it.detail));
            "NAK"
        }
        Kind::Probe => "PROBE",
        Kind::Time => "TIME",
        Kind::Datagram => {
            summary.number("data", packet.body.len());
            "DATAGRAM"
        }
    });
    Some(summary)
}
