//! The fields of each kind of TPDU, by name.

use std::fmt::{self, Write as _};

use super::Summary;
use crate::iso::wire::{Ak, Body, ConnectTpdu, EndRole, Format, Kind, Options, Parameters};
use crate::service::Content;
use crate::service::{Signals, packing};
use crate::{Address, Level, Quality, Reason};

/// The value of a field.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// A flag that is set. A flag that is clear is left out.
    Set,
    /// A number.
    Number(u64),
    /// Printable ASCII. A peer's octets are given as they are if they are printable ASCII, and
    /// otherwise in hex after `0x`.
    Text(String),
}

pub(super) fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::Cr => "CR",
        Kind::Cc => "CC",
        Kind::Dr => "DR",
        Kind::Dc => "DC",
        Kind::Dt => "DT",
        Kind::Ed => "ED",
        Kind::Ak => "AK",
        Kind::Ea => "EA",
        Kind::Rj => "RJ",
        Kind::Er => "ER",
        Kind::Ud => "UD",
    }
}

impl Summary {
    pub(super) fn flag(&mut self, name: &'static str, is_set: bool) {
        self.fields.extend(is_set.then_some((name, Value::Set)));
    }

    pub(super) fn number(&mut self, name: &'static str, number: impl TryInto<u64>) {
        self.fields.extend(number.try_into().ok().map(|number| (name, Value::Number(number))));
    }

    pub(super) fn optional(&mut self, name: &'static str, number: Option<impl TryInto<u64>>) {
        number.into_iter().for_each(|number| self.number(name, number));
    }

    pub(super) fn text(&mut self, name: &'static str, text: impl fmt::Display) {
        let text = text.to_string();
        self.fields.extend((!text.is_empty()).then_some((name, Value::Text(text))));
    }

    pub(super) fn octets(&mut self, name: &'static str, octets: &[u8]) {
        if octets.iter().all(|octet| matches!(octet, b' '..=b'~')) && !octets.starts_with(b"0x") {
            return self.text(name, String::from_utf8_lossy(octets));
        }
        let mut hex = String::from("0x");
        for octet in octets {
            let _ = write!(hex, "{octet:02x}");
        }
        self.text(name, hex);
    }

    pub(super) fn describe(&mut self, body: &Body<'_>, format: Format, is_guess: bool) {
        match *body {
            Body::Cr(connect) | Body::Cc(connect) => self.describe_connect(&connect),
            Body::Dr(dr) => self.describe_reason(dr.reason, dr.detail),
            Body::Dc { .. } => {}
            Body::Dt(dt) => {
                self.number("number", dt.number.0);
                self.flag("end", dt.content.has_end_mark());
                self.flag("request_ack", dt.request_acknowledgement);
                self.describe_content(dt.content, dt.data);
            }
            Body::Ed { number, .. } | Body::Ea { number } => self.number("number", number.0),
            Body::Ak(ak) => self.describe_ak(&ak, format),
            Body::Rj { number, credit } => {
                self.number("number", number.0);
                self.number("credit", credit);
            }
            Body::Er { cause, invalid } => {
                self.number("cause", cause);
                self.octets("invalid", invalid);
            }
            Body::Ud { calling, called, .. } => {
                self.octets("calling", calling);
                self.octets("called", called);
            }
        }
        if self.fields.iter().any(|&(name, _)| name == "number") {
            self.flag("extended", format == Format::Extended);
            self.flag("guessed", is_guess);
        }
        if matches!(body, Body::Dt(_)) || !body.data().is_empty() {
            self.number("data", body.data().len());
        }
    }

    pub(super) fn describe_connect(&mut self, connect: &ConnectTpdu<'_>) {
        self.number("class", connect.class);
        self.number("credit", connect.credit);
        self.flag("extended", connect.format == Format::Extended);
        self.flag("no_flow_control", connect.no_flow_control);
        // Parse a CC's parameters as leniently as a responder parses a CR's.
        let stated = match self.from {
            Address::Tcp(_) => Parameters::parse_over_tcp(connect, Kind::Cr),
            _ => Parameters::parse(connect.parameters, Kind::Cr),
        };
        let stated = match stated {
            Ok(stated) => stated,
            Err(invalid) => return self.problem = Some(invalid.to_string()),
        };
        self.octets("calling", stated.calling);
        self.octets("called", stated.called);
        self.optional("size", stated.size);
        self.optional("preferred_size", stated.preferred_size);
        self.text("alternatives", list(stated.alternatives.iter().map(|class| class >> 4)));
        for (name, option) in [
            ("expedited", Options::EXPEDITED),
            ("no_checksum", Options::NO_CHECKSUM),
            ("selective_ack", Options::SELECTIVE_ACKNOWLEDGEMENT),
            ("request_ack", Options::REQUEST_ACKNOWLEDGEMENT),
        ] {
            self.flag(name, stated.options.is_some_and(|options| options.contains(option)));
        }
        self.optional("ack_time_ms", stated.acknowledgement_millis);
        self.optional("reassignment_s", stated.reassignment_seconds);
        self.optional("inactivity_ms", stated.inactivity_millis);
        self.optional("priority", stated.priority);
        self.describe_quality(&stated.quality);
        self.octets("protection", stated.protection);
        self.flag("packing", stated.packing);
        self.flag("half_close", stated.control.is_some());
        self.flag("relay", stated.control == Some(EndRole::Relay));
    }

    fn describe_quality(&mut self, quality: &Quality) {
        let numbers = |level: &Level| [level.target, level.acceptable];
        for (name, levels) in [
            ("throughput", quality.throughput),
            ("average_throughput", quality.average_throughput),
            ("transit_delay_ms", quality.transit_delay),
        ] {
            self.text(name, list(levels.iter().flatten().flat_map(numbers)));
        }
        if let Some((Level { target, acceptable }, length)) = quality.residual_error_rate {
            self.text("residual_error_rate", list([target, acceptable, length.into()].into_iter()));
        }
    }

    /// The data of a packet of XTP or Delta-t.
    pub(super) fn describe_data(&mut self, content: Content, data: &[u8]) {
        self.flag("end", content.has_end_mark());
        self.describe_content(content, data);
        self.number("data", data.len());
    }

    fn describe_content(&mut self, content: Content, data: &[u8]) {
        match content {
            Content::Packed => self.describe_packed(data),
            Content::Control => {
                let signals = data.first().and_then(|&bits| Signals::from_bits(bits));
                let name = signals.and_then(|signals| signals.iter_names().next());
                self.text("control", name.map_or("unknown", |(name, _)| name).to_lowercase());
            }
            Content::Part | Content::End => {}
        }
    }

    pub(super) fn describe_reason(&mut self, reason: Reason, detail: &[u8]) {
        self.number("reason", reason.code());
        self.text("meaning", reason);
        self.octets("detail", detail);
    }

    pub(super) fn describe_packed(&mut self, mut data: &[u8]) {
        let mut messages = 0_u64;
        while let Some((_, rest)) = packing::split(data) {
            messages += 1;
            data = rest;
        }
        self.number("packed", messages);
        self.problem = (!data.is_empty()).then(|| "the packed lengths do not add up".to_owned());
    }

    fn describe_ak(&mut self, ak: &Ak<'_>, format: Format) {
        self.number("number", ak.window.lower.0);
        self.number("credit", ak.window.credit);
        self.optional("subsequence", Some(ak.window.subsequence).filter(|&number| number != 0));
        if let Some(window) = ak.confirmation {
            self.number("your_number", window.lower.0);
            self.number("your_subsequence", window.subsequence);
            self.number("your_credit", window.credit);
        }
        let runs = ak.blocks.iter(format).map(|(first, last)| format!("{}-{}", first.0, last.0));
        self.text("selective", list(runs));
    }
}

pub(super) fn list(items: impl Iterator<Item: ToString>) -> String {
    items.map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}
