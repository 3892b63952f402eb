//! The network layer's PDUs as text, for an entity that has an NSAP.

use super::notation::{literal, seal, sums};
use super::trace::{PEER, Trace, US};
use crate::{Config, Nsap};

pub(super) const ALL_ES: &str = "09002b000004";
pub(super) const ALL_IS: &str = "09002b000005";
pub(super) const ROUTER: &str = "0200000000f1";
/// The addresses of a CLNP header from the peer, and of one to it.
pub(super) const NSAPS: &str = "03 490001 03 490002";
pub(super) const BACK: &str = "03 490002 03 490001";
/// Our hello, after its first three octets and without its checksum.
pub(super) const HELLO: [&str; 2] = ["00 02 0078", "01 03 490001"];

pub(super) fn peer_nsap() -> Nsap {
    "490002".parse().unwrap()
}

/// A PDU of CLNP, with the lifetime and the type in `fixed`, and the `rest` of the header.
pub(super) fn clnp(fixed: &str, rest: &str, data: &[u8]) -> Vec<u8> {
    let header_len = 9 + literal(rest).len();
    let len = header_len + data.len();
    let mut header = literal(&format!("81 {header_len:02x} 01 {fixed} {len:04x} 0000 {rest}"));
    seal(&mut header, 7);
    [&header, data].concat()
}

/// A PDU of ES-IS, with the type and the holding time in `fixed`.
pub(super) fn es_is([fixed, rest]: [&str; 2]) -> Vec<u8> {
    let mut pdu = literal(&format!("82 {:02x} 01 {fixed} 0000 {rest}", 9 + literal(rest).len()));
    seal(&mut pdu, 7);
    pdu
}

pub(super) fn frame(to: &str, from: &str, pdu: &[u8]) -> Vec<u8> {
    [&literal(&format!("{to} {from} {:04x} fefe03", pdu.len() + 3)), pdu].concat()
}

impl Trace {
    /// An entity with the NSAP 49.0001, which has sent its first hello.
    pub(super) fn end_system(change: impl FnOnce(&mut Config)) -> Self {
        let mut trace = Self::new(|config| {
            config.network.nsap = Some("490001".parse().unwrap());
            change(config);
        });
        trace.context(|_| {}).sent_pdu(ALL_IS, &es_is(HELLO));
        trace
    }

    /// The peer sends this PDU to our MAC address.
    #[track_caller]
    pub(super) fn peer_pdu(&mut self, pdu: &[u8]) -> &mut Self {
        self.arrive(frame(US, PEER, pdu))
    }

    /// The peer sends these TPDUs under a plain CLNP header.
    #[track_caller]
    pub(super) fn peer_clnp(&mut self, tpdus: &str) -> &mut Self {
        let tpdus = self.octets(tpdus);
        self.peer_pdu(&clnp("05 1c", NSAPS, &tpdus))
    }

    /// Takes the entity's next frame, which goes `to` this station, and returns its network PDU.
    #[track_caller]
    pub(super) fn take_pdu(&mut self, to: &str) -> Vec<u8> {
        let frame = self.take();
        let len = usize::from(u16::from_be_bytes([frame[12], frame[13]]));
        assert_eq!(frame[..17], literal(&format!("{to} {US} {len:04x} fefe03")));
        assert_eq!(frame.len(), 60.max(14 + len));
        let pdu = &frame[17..14 + len];
        assert_eq!(sums(&pdu[..pdu[1].into()]), [0, 0]);
        pdu.to_vec()
    }

    #[track_caller]
    pub(super) fn sent_pdu(&mut self, to: &str, pdu: &[u8]) -> &mut Self {
        assert_eq!(self.take_pdu(to), pdu);
        self
    }

    /// Takes a short PDU for the NSAPs in `addresses`, and returns its TPDUs.
    #[track_caller]
    pub(super) fn take_tpdus(&mut self, to: &str, addresses: &str) -> Vec<u8> {
        let pdu = self.take_pdu(to);
        let tpdus = &pdu[pdu[1].into()..];
        assert_eq!(pdu, clnp("1f 3c", &format!("{addresses} cc 04 00*4 c3 01 c0"), tpdus));
        tpdus.to_vec()
    }

    /// The entity has sent these TPDUs for the peer's NSAP `to` this station.
    #[track_caller]
    pub(super) fn ours_clnp(&mut self, to: &str, tpdus: &str) -> &mut Self {
        let sent = self.take_tpdus(to, BACK);
        self.same(&sent, tpdus)
    }

    /// A datagram for the peer's NSAP goes `to` this station.
    #[track_caller]
    pub(super) fn routes_to(&mut self, to: &str) -> &mut Self {
        let none = Default::default();
        self.context(|cx| cx.send_datagram(peer_nsap(), none, none, b"").unwrap());
        self.ours_clnp(to, "LI 40 c1 00 c2 00 sum")
    }
}
