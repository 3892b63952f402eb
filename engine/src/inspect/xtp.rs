//! The fields of XTP's packets, by name.

use super::Summary;
use super::fields::list;
use crate::xtp::wire::{Body, Diag, Opening, Options, Packet, Status, Traffic};
use crate::{Counter, MacAddress};

const FLAGS: [(&str, Options); 11] = [
    ("nocheck", Options::NOCHECK),
    ("noerr", Options::NOERR),
    ("multi", Options::MULTI),
    ("res", Options::RES),
    ("noflow", Options::NOFLOW),
    ("fastnak", Options::FASTNAK),
    ("sreq", Options::SREQ),
    ("dreq", Options::DREQ),
    ("close", Options::CLOSE),
    ("dropped", Options::END),
    ("sort", Options::SORT),
];

pub(super) fn read(from: MacAddress, to: Option<MacAddress>, octets: &[u8]) -> Option<Summary> {
    let len = Packet::stated_len(octets).unwrap_or(usize::MAX).min(octets.len());
    let mut summary = Summary::of("xtp", from, to, len);
    match Packet::parse(octets) {
        Ok(packet) => describe(&packet, &mut summary),
        Err(Counter::DroppedChecksum) => summary.checksum = Some(false),
        Err(_) => summary.problem = Some("it is no packet that tp4x can read".into()),
    }
    Some(summary)
}

fn describe(packet: &Packet<'_>, summary: &mut Summary) {
    summary.checksum = Some(true);
    summary.text("key", format_args!("{:#018x}", packet.key.0));
    summary.number("number", packet.seq);
    summary.number("sync", packet.sync.0);
    FLAGS.into_iter().for_each(|(name, flag)| summary.flag(name, packet.options.contains(flag)));
    summary.optional("priority", packet.options.contains(Options::SORT).then_some(packet.sort));
    summary.kind = Some(match packet.body {
        Body::Data(data) => {
            summary.flag("retransmission", packet.options.contains(Options::RETRANSMISSION));
            summary.describe_data(data.content, data.octets);
            "DATA"
        }
        Body::First(opening, data) => {
            describe_opening(&opening, summary);
            data.into_iter().for_each(|data| summary.describe_data(data.content, data.octets));
            "FIRST"
        }
        Body::Control(status, spans) => {
            describe_status(status, summary);
            let runs = spans.unwrap_or_default().iter();
            summary.text("spans", list(runs.map(|run| format!("{}-{}", run.start, run.end))));
            if spans.is_some() { "ECNTL" } else { "CNTL" }
        }
        Body::Accept(status, ..) => {
            describe_status(status, summary);
            "TCNTL"
        }
        Body::Join(status, ..) => {
            describe_status(status, summary);
            "JCNTL"
        }
        Body::Diag(diag) => {
            let (name, disconnect) = match diag {
                Diag::Refused(why) => ("refused", Some(why)),
                Diag::Abandoned(why) => ("abandoned", Some(why)),
                Diag::InvalidContext => ("invalid_context", None),
                Diag::TimeChallenge(_) => ("time_challenge", None),
            };
            summary.flag(name, true);
            disconnect.into_iter().for_each(|why| summary.describe_reason(why.reason, &why.detail));
            "DIAG"
        }
    });
}

fn describe_opening(opening: &Opening<'_>, summary: &mut Summary) {
    summary.flag("datagram", opening.traffic.service == Traffic::DATAGRAM);
    summary.octets("calling", opening.calling.as_bytes());
    summary.octets("called", opening.called.as_bytes());
    summary.number("credit", opening.credit);
}

fn describe_status(status: Status, summary: &mut Summary) {
    summary.number("rseq", status.rseq);
    summary.number("alloc", status.alloc);
    summary.number("echo", status.echo.0);
}
