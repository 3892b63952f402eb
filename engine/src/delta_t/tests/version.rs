//! Two ends of different versions.

use super::{Lan, MOMENT, packet};
use crate::delta_t::wire::{Header, Incarnation, Kind, Nak, Packet, Stamp};
use crate::framing::ethernet::Frame;
use crate::transport::Reference;
use crate::{Cause, Reason};

/// A copy of `frame` with another `packet`.
fn replace_packet(frame: &[u8], packet: &Packet<'_>) -> Vec<u8> {
    let mut copy = frame[..14].to_vec();
    copy.resize(14 + packet.len(), 0);
    packet.emit(Frame::parse(frame).unwrap().source, &mut copy[14..]);
    copy
}

#[test]
fn a_time_of_another_version_refuses_the_connections_that_wait_for_it() {
    for version in [1, 3] {
        let mut lan = Lan::new();
        lan.network.crash(lan.server);
        lan.connect("sink", &[b"a"], true);
        let mut frame = lan.frames().remove(0).octets;
        let Header { key, stamp, .. } = packet(&frame).header;
        let stamp = Stamp { source: Incarnation(7), destination: stamp.source, ..stamp };
        let header = Header { version, ..Header::bare(key, Kind::Time, stamp) };
        frame[..12].rotate_left(6);
        let time = Packet { header, checksum: true, handshake: &[], body: &[] };
        lan.network.inject(&replace_packet(&frame, &time));
        lan.run(MOMENT);
        assert_eq!(lan.client().causes(), [Cause::Refused(Reason::NEGOTIATION_FAILED)]);
        let expected = format!("version 2 cannot call version {version}");
        assert!(lan.client().closed[0].to_string().contains(&expected));
    }
}

#[test]
fn an_opening_of_version_1_gets_a_nak_of_that_version() {
    let mut lan = Lan::synchronized(|_| {});
    lan.connect("sink", &[b"a"], true);
    let frame = lan.frames().remove(0).octets;
    let mut opening = packet(&frame);
    (opening.header.version, opening.header.key) = (1, Reference(1_000));
    lan.network.inject(&replace_packet(&frame, &opening));
    lan.run(MOMENT);
    let frames = lan.frames();
    let answer = frames.iter().map(|it| packet(&it.octets)).find(|it| it.header.kind == Kind::Nak);
    let answer = answer.unwrap();
    assert_eq!(answer.header.version, 1);
    assert_eq!(Nak::parse(answer.body).unwrap().reason, Reason::NEGOTIATION_FAILED);
    assert_eq!(lan.server().requests.len(), 1);
}
