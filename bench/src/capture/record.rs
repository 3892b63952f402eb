//! A TPDU of a capture, as a line of text and as JSON.

use std::fmt;
use std::time::Duration;

use serde::ser::{Serialize, SerializeMap, Serializer};
use tp4x_engine::inspect::{Summary, Value};

const SCHEMA: u32 = 1;

/// The frame that completed a TPDU. Origins are ordered by frame number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub(super) frame: u64,
    pub(super) time: Duration,
    pub(super) vlan: Option<u16>,
    pub(super) tunnel: Option<&'static str>,
    /// The capture has only the start of the frame.
    pub(super) is_cut: bool,
}

/// One TPDU or other packet of a capture. It displays as one line of printable ASCII, and serializes as one flat
/// object.
#[derive(Clone, Debug)]
pub struct Record {
    pub(super) origin: Origin,
    /// The time of the capture's first frame.
    pub(super) start: Duration,
    pub(super) tpdu: Summary,
}

impl Record {
    /// The number of the frame that completed the TPDU, from one.
    pub fn frame(&self) -> u64 {
        self.origin.frame
    }

    /// The TPDU.
    pub fn tpdu(&self) -> &Summary {
        &self.tpdu
    }

    fn seconds(&self) -> f64 {
        let sign = if self.origin.time < self.start { -1.0 } else { 1.0 };
        sign * self.origin.time.abs_diff(self.start).as_secs_f64()
    }

    /// The fields that follow the references, in both the text and the JSON.
    fn fields(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let Summary { len, fields, checksum, problem, .. } = &self.tpdu;
        let verdict = |is_right| if is_right { "ok" } else { "wrong" };
        let last = [
            self.origin.vlan.map(|vlan| ("vlan", Value::Number(vlan.into()))),
            self.origin.tunnel.map(|tunnel| ("tunnel", Value::Text(tunnel.into()))),
            self.origin.is_cut.then_some(("cut", Value::Set)),
            checksum.map(|is_right| ("checksum", Value::Text(verdict(is_right).into()))),
            problem.clone().map(|problem| ("problem", Value::Text(problem))),
        ];
        let first = [("length", Value::Number(*len as u64))];
        first.into_iter().chain(fields.iter().cloned()).chain(last.into_iter().flatten())
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Summary { from, to, kind, destination, source, .. } = &self.tpdu;
        let to = to.map_or("?".into(), |to| to.to_string());
        let protocol = match self.tpdu.protocol {
            "iso" => String::new(),
            other => other.to_uppercase() + " ",
        };
        write!(
            f,
            "{:5} {:10.6} {from} > {to} {protocol}{}",
            self.origin.frame,
            self.seconds(),
            kind.unwrap_or("??")
        )?;
        for (name, reference) in [("dst_ref", destination), ("src_ref", source)] {
            reference.iter().try_for_each(|reference| write!(f, " {name}={reference:#06x}"))?;
        }
        let is_bare =
            |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || ",-.:".contains(c));
        self.fields().try_for_each(|(name, value)| match value {
            Value::Number(number) => write!(f, " {name}={number}"),
            Value::Text(text) if is_bare(&text) => write!(f, " {name}={text}"),
            Value::Text(text) => write!(f, " {name}=\"{}\"", text.escape_default()),
            _ => write!(f, " {name}"),
        })
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Summary { from, to, kind, destination, source, .. } = &self.tpdu;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("schema", &SCHEMA)?;
        map.serialize_entry("frame", &self.origin.frame)?;
        map.serialize_entry("seconds", &self.seconds())?;
        map.serialize_entry("unix_us", &u64::try_from(self.origin.time.as_micros()).ok())?;
        map.serialize_entry("from", &from.to_string())?;
        map.serialize_entry("to", &to.map(|to| to.to_string()))?;
        map.serialize_entry("protocol", self.tpdu.protocol)?;
        map.serialize_entry("type", kind)?;
        map.serialize_entry("dst_ref", destination)?;
        map.serialize_entry("src_ref", source)?;
        self.fields().try_for_each(|(name, value)| match value {
            Value::Number(number) => map.serialize_entry(name, &number),
            Value::Text(text) => map.serialize_entry(name, &text),
            _ => map.serialize_entry(name, &true),
        })?;
        map.end()
    }
}
