//! The PDUs of CLNP and of ES-IS.

use std::collections::HashSet;

use super::fields::list;
use super::{GENERATION, Inspector, Summary};
use crate::framing::clnp::{self, Discard, Header, Kind, Pdu};
use crate::framing::{DiscardReason, FrameError, esis};
use crate::{Address, MacAddress};

const CLNP: &str = "clnp";
const ES_IS: &str = "es-is";

impl Inspector {
    pub(super) fn read_network(
        &mut self,
        from: MacAddress,
        to: Option<MacAddress>,
        octets: &[u8],
    ) -> Vec<Summary> {
        let blank = |protocol| Summary::of(protocol, from, to, octets.len());
        let (protocol, read) = match octets {
            [clnp::INACTIVE, tpdus @ ..] => {
                return self.separate(&Summary::new(from.into(), to.map(Address::from)), tpdus);
            }
            [clnp::PROTOCOL, ..] => {
                (CLNP, Pdu::parse(octets).and_then(|pdu| self.read_clnp(&pdu, from)))
            }
            [esis::PROTOCOL, ..] => (
                ES_IS,
                esis::Pdu::parse(octets).map(|pdu| {
                    vec![describe_esis(&pdu, Summary { len: octets[1].into(), ..blank(ES_IS) })]
                }),
            ),
            _ => return Vec::new(),
        };
        match read {
            Ok(summaries) => summaries,
            Err(FrameError::Foreign) => Vec::new(),
            Err(error) => vec![Summary { problem: Some(error.to_string()), ..blank(protocol) }],
        }
    }

    fn read_clnp(&mut self, pdu: &Pdu<'_>, from: MacAddress) -> Result<Vec<Summary>, FrameError> {
        // Our own refusal of a PDU that asks for security is no fault of that PDU.
        if let Some(fault) = pdu.fault.filter(|fault| fault.0 != DiscardReason::SECURITY) {
            return Err(fault.error());
        }
        let Some(part) = pdu.header.segmentation.filter(|part| part.is_partial()) else {
            return Ok(self.read_whole(pdu));
        };
        let mut segment = describe_clnp("SEGMENT", pdu);
        segment.number("id", part.id);
        segment.number("offset", part.offset);
        segment.number("whole", part.whole);
        segment.flag("more", part.has_more);
        let mut found = Vec::new();
        match self.reassembly.add(pdu, part, from, self.now) {
            Ok(Some((header, data))) => {
                found = self.read_whole(&Pdu::whole(header, &header.with_data(&data)));
                found.iter_mut().for_each(|summary| summary.flag("reassembled", true));
            }
            Ok(None) => {}
            Err(Discard(reason, _)) => segment.problem = Some(reason.to_string()),
        }
        found.insert(0, segment);
        Ok(found)
    }

    fn read_whole(&mut self, pdu: &Pdu<'_>) -> Vec<Summary> {
        match pdu.header.kind {
            Kind::Data => self.read_data(pdu),
            Kind::ErrorReport => vec![describe_report(pdu)],
            Kind::EchoRequest => vec![describe_clnp("ECHO", pdu)],
            Kind::EchoReply => vec![describe_clnp("ECHO-REPLY", pdu)],
        }
    }

    /// Nothing in CLNP's header names the protocol above it. So data count as TPDUs only once the two NSAPs
    /// have exchanged something that other protocols do not produce by chance.
    fn read_data(&mut self, pdu: &Pdu<'_>) -> Vec<Summary> {
        let Header { source, destination, congested, .. } = pdu.header;
        let mut template = Summary::new(source.into(), Some(destination.into()));
        template.flag("congested", congested);
        let tpdus = self.separate(&template, pdu.data);
        let directions = [[source, destination], [destination, source]];
        let is_known = |users: &HashSet<_>| directions.iter().all(|it| users.contains(it));
        if is_known(&self.transport_users) {
            return tpdus;
        } else if self.transport_users.len() >= GENERATION {
            self.transport_users.clear();
        }
        let is_valid = tpdus.iter().all(|tpdu| tpdu.problem.is_none());
        let Some(&Summary { kind, checksum, destination: reference, .. }) = tpdus.first() else {
            return vec![describe_clnp("DATA", pdu)];
        };
        match kind {
            _ if checksum == Some(true) => self.transport_users.extend(directions),
            Some("CR") if is_valid && reference == Some(0) => {
                self.transport_users.extend(directions)
            }
            Some("UD") if is_valid => return tpdus,
            // These have few fixed bits, so it takes one in each direction.
            Some("CC" | "DT" | "AK") if is_valid => _ = self.transport_users.insert(directions[0]),
            _ => _ = self.transport_users.remove(&directions[0]),
        }
        if is_known(&self.transport_users) { tpdus } else { vec![describe_clnp("DATA", pdu)] }
    }
}

fn describe_clnp(kind: &'static str, pdu: &Pdu<'_>) -> Summary {
    let Header { source, destination, lifetime, congested, .. } = pdu.header;
    let blank = Summary::new(source.into(), Some(destination.into()));
    let mut summary = Summary { protocol: CLNP, kind: Some(kind), len: pdu.octets.len(), ..blank };
    summary.number("lifetime", lifetime);
    summary.flag("congested", congested);
    summary.number("data", pdu.data.len());
    summary
}

fn describe_report(pdu: &Pdu<'_>) -> Summary {
    let mut summary = describe_clnp("ERROR", pdu);
    if let Some(Discard(reason, at)) = pdu.header.discard {
        summary.number("reason", reason.code());
        summary.text("meaning", reason);
        summary.optional("at_octet", Some(at).filter(|&at| at > 0));
    }
    if let Some([destination, _]) = pdu.quoted_addresses() {
        summary.text("destination", destination);
    }
    summary
}

fn describe_esis(pdu: &esis::Pdu, mut summary: Summary) -> Summary {
    summary.number("holding_s", pdu.holding_seconds);
    summary.kind = Some(match &pdu.body {
        esis::Body::EndSystemHello(addresses) => {
            summary.text("addresses", list(addresses.iter()));
            "ESH"
        }
        esis::Body::RouterHello { title, suggested_seconds } => {
            summary.text("router", title);
            summary.optional("hello_s", *suggested_seconds);
            "ISH"
        }
        esis::Body::Redirect { destination, next_hop, router } => {
            summary.text("destination", destination);
            summary.text("next_hop", next_hop);
            summary.text("router", list(router.iter()));
            "RD"
        }
    });
    summary
}
