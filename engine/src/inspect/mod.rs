//! Decoding captured traffic, with the codecs that the engine itself uses.
//!
//! ```
//! use tp4x_engine::inspect::Inspector;
//!
//! let (from, to) = ("10.0.0.1:4000".parse()?, "10.0.0.2:102".parse()?);
//! let tpdus = Inspector::default().tpkt(from, to, b"\x02\xf0\x80hello");
//! assert_eq!((tpdus[0].kind, tpdus[0].len), (Some("DT"), 8));
//! # Ok::<(), std::net::AddrParseError>(())
//! ```

#[cfg(feature = "delta-t")]
mod delta_t;
mod fields;
mod network;
#[cfg(feature = "xtp")]
mod xtp;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

pub use self::fields::Value;
use crate::checksum::Algorithm;
use crate::framing::{Encapsulation, Reassembly};
use crate::iso::wire::{
    Body, ConnectTpdu, Dt, Format, Identity, IdentityKind, Kind, RawTpdu, Reference, Tpdu,
};
use crate::{Address, Instant, MacAddress, Nsap};

/// The entries in one generation of the cache: both directions of all the 65,536 connections that
/// an address can have.
const GENERATION: usize = 1 << 17;

/// The [`Summary::protocol`] of a TPDU.
const ISO: &str = "iso";

/// One TPDU or other packet, or octets that should have been one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// `iso` for ISO transport, and otherwise `clnp`, `es-is`, `xtp` or `delta-t`.
    pub protocol: &'static str,
    /// The sender: its NSAP address where CLNP states one.
    pub from: Address,
    /// The receiver, if it is known.
    pub to: Option<Address>,
    /// The standard's abbreviation, such as `DT`.
    pub kind: Option<&'static str>,
    /// Octets in the TPDU, with its header.
    pub len: usize,
    /// The destination reference, in the TPDUs that have one.
    pub destination: Option<u16>,
    /// The source reference, in the TPDUs that have one.
    pub source: Option<u16>,
    /// Whether the checksum is right, if there is one.
    pub checksum: Option<bool>,
    /// The other fields and parameters, by their names in `tp4x decode`.
    pub fields: Vec<(&'static str, Value)>,
    /// Why the TPDU could not be read in full.
    pub problem: Option<String>,
}

impl Summary {
    /// Stands for `len` octets in which no TPDU could be found.
    pub fn unreadable(from: Address, to: Option<Address>, len: usize, problem: String) -> Self {
        Self { len, problem: Some(problem), ..Self::new(from, to) }
    }

    fn new(from: Address, to: Option<Address>) -> Self {
        Self {
            protocol: ISO,
            from,
            to,
            kind: None,
            len: 0,
            destination: None,
            source: None,
            checksum: None,
            fields: Vec::new(),
            problem: None,
        }
    }

    fn of(protocol: &'static str, from: MacAddress, to: Option<MacAddress>, len: usize) -> Self {
        Self { protocol, len, ..Self::new(from.into(), to.map(Address::from)) }
    }

    /// Whether this is ISO transport for all that it shows by itself. A CR or a CC may have parameters that
    /// cannot be read.
    pub fn is_plausible_tpdu(&self) -> bool {
        let has_class = |field: &(_, _)| matches!(field, ("class", Value::Number(0..=4)));
        let is_connect = matches!(self.kind, Some("CR" | "CC"));
        self.protocol == ISO
            && if is_connect { self.fields.iter().any(has_class) } else { self.problem.is_none() }
    }

    /// Without both addresses, only the reference tells connections apart.
    fn direction(&self, destination: Reference) -> Direction {
        (self.to.map(|to| (self.from, to)), destination)
    }
}

/// The sender and the receiver, and the receiver's reference.
type Direction = (Option<(Address, Address)>, Reference);

/// What a CC selected.
#[derive(Clone, Copy, Debug)]
struct Selection {
    format: Format,
    checksum: Option<Algorithm>,
}

/// Reads TPDUs in the order of a capture.
///
/// The inspector remembers the format and the checksum algorithm of at least the 65,536 connections
/// most recently confirmed or used. For any other connection it guesses the format from the length of
/// the header, and takes a checksum for right if it is so by either algorithm.
#[derive(Debug, Default)]
pub struct Inspector {
    recent: HashMap<Direction, Selection>,
    older: HashMap<Direction, Selection>,
    /// Each sender and receiver between which CLNP seems to have carried ISO transport.
    transport_users: HashSet<[Nsap; 2]>,
    reassembly: Reassembly,
    now: Instant,
}

impl Inspector {
    /// Sets the time of the frames that follow, since any fixed moment. By it the segments of CLNP PDUs that
    /// were never completed are forgotten.
    pub fn set_time(&mut self, time: Duration) {
        self.now = Instant::ZERO + time;
        while self.reassembly.next_expired(self.now).is_some() {}
    }

    /// Reads what follows the LLC header `FE FE 03` of a frame, without padding: the TPDUs in it, or else
    /// its PDU of CLNP or ES-IS. A segment that completes a PDU is followed by what that holds.
    pub fn clnp(&mut self, from: MacAddress, to: Option<MacAddress>, pdu: &[u8]) -> Vec<Summary> {
        self.read_network(from, to, pdu)
    }

    /// Reads what follows an EtherType, if that is XTP's or Delta-t's and this build has the protocol.
    pub fn ether_type(
        &mut self,
        from: MacAddress,
        to: Option<MacAddress>,
        ether_type: u16,
        payload: &[u8],
    ) -> Option<Summary> {
        type Reader = fn(MacAddress, Option<MacAddress>, &[u8]) -> Option<Summary>;
        let readers: &[(Encapsulation, Reader)] = &[
            #[cfg(feature = "delta-t")]
            (crate::delta_t::FRAMING.encapsulation, delta_t::read),
            #[cfg(feature = "xtp")]
            (crate::xtp::FRAMING.encapsulation, xtp::read),
        ];
        let (_, read) =
            readers.iter().find(|(it, _)| *it == Encapsulation::EtherType(ether_type))?;
        read(from, to, payload)
    }

    /// Reads what follows the header of one TPKT (RFC 1006).
    pub fn tpkt(&mut self, from: SocketAddr, to: SocketAddr, octets: &[u8]) -> Vec<Summary> {
        self.separate(&Summary::new(Address::Tcp(from), Some(Address::Tcp(to))), octets)
    }

    fn separate(&mut self, template: &Summary, mut rest: &[u8]) -> Vec<Summary> {
        let mut tpdus = Vec::new();
        while tpdus.is_empty() || !rest.is_empty() {
            let Ok(raw) = RawTpdu::take(&mut rest) else {
                let problem = "the length indicator does not fit".to_owned();
                tpdus.push(Summary::unreadable(template.from, template.to, rest.len(), problem));
                break;
            };
            let mut summary = Summary { len: raw.len(), ..template.clone() };
            self.read(&raw, &mut summary);
            tpdus.push(summary);
        }
        tpdus
    }

    fn read(&mut self, raw: &RawTpdu<'_>, summary: &mut Summary) {
        let kind = raw.kind();
        let header = raw.header();
        summary.kind = kind.map(fields::name);
        // RFC 905 13.7.1 a: in classes 0 and 1 a DT has no reference. RFC 1006 has such an ED too.
        if matches!((kind, header.len()), (Some(Kind::Dt | Kind::Ed), 3))
            && let Ok(dt) = Dt::parse_short(raw)
        {
            return summary.describe(&Body::Dt(dt), Format::Normal, false);
        }
        let has_source = matches!(kind, Some(Kind::Cr | Kind::Cc | Kind::Dr | Kind::Dc));
        let has_destination = kind.is_some_and(|kind| kind != Kind::Ud) && header.len() >= 4;
        summary.destination = has_destination.then(|| raw.destination().0);
        summary.source = (has_source && header.len() >= 6).then(|| raw.source().0);
        if let Some(identity) = Identity::parse(raw) {
            summary.source = Some(identity.source.0);
            summary.flag("probe", identity.kind == IdentityKind::Probe);
            summary.flag("reset", identity.kind == IdentityKind::Reset);
            summary.checksum = Some(raw.is_intact_by(Algorithm::Wide));
            return;
        }

        let selection =
            summary.destination.and_then(|_| self.look_up(summary.direction(raw.destination())));
        // Extended fixed parts have an even length, normal ones an odd, and parameters an even.
        let guess = if header.len().is_multiple_of(2) { Format::Extended } else { Format::Normal };
        let format = selection.map_or(guess, |selection| selection.format);
        if let (Some(Kind::Cr | Kind::Cc), Ok(connect)) = (kind, ConnectTpdu::parse(raw))
            && matches!(summary.from, Address::Tcp(_))
            && connect.class == 0
        {
            // Class 0 has no checksum, and its variable part need not hold parameters.
            summary.describe(&Body::Cr(connect), format, false);
            if summary.problem.is_some() {
                summary.octets("header", header);
            }
            return;
        }
        let parsed = Tpdu::parse(raw, format);
        let checksum = match &parsed {
            Ok(tpdu) => tpdu.checksum,
            Err(_) => selection.is_some_and(|selection| selection.checksum.is_some()),
        };
        let agreed = selection.and_then(|selection| selection.checksum);
        summary.checksum = checksum.then(|| match (kind, agreed) {
            (Some(Kind::Ud), _) => raw.is_intact(),
            // A DR may refuse a later CR with the same reference, and a DC may have either algorithm.
            (Some(Kind::Dr), _) if raw.source() == Reference::UNASSIGNED => {
                raw.detect_algorithm().is_some()
            }
            (Some(Kind::Dc), _) | (_, None) => raw.detect_algorithm().is_some(),
            (_, Some(algorithm)) => raw.is_intact_by(algorithm),
        });
        match parsed {
            Ok(tpdu) => {
                summary.describe(&tpdu.body, format, selection.is_none());
                self.learn(&tpdu, raw, summary);
            }
            Err(invalid) => {
                if let (Some(Kind::Cr | Kind::Cc), Ok(connect)) = (kind, ConnectTpdu::parse(raw)) {
                    summary.describe_connect(&connect);
                }
                summary.octets("header", header);
                summary.problem = Some(invalid.to_string());
            }
        }
    }

    fn learn(&mut self, tpdu: &Tpdu<'_>, raw: &RawTpdu<'_>, summary: &Summary) {
        if let Body::Cc(cc) = tpdu.body
            && summary.checksum != Some(false)
        {
            let checksum = raw.detect_algorithm().filter(|_| tpdu.checksum);
            let selection = Selection { format: cc.format, checksum };
            self.remember(summary.direction(tpdu.destination), selection);
            self.remember((summary.to.map(|to| (to, summary.from)), cc.source), selection);
        }
    }

    fn look_up(&mut self, direction: Direction) -> Option<Selection> {
        if let Some(&selection) = self.recent.get(&direction) {
            return Some(selection);
        }
        let selection = self.older.remove(&direction)?;
        self.remember(direction, selection);
        Some(selection)
    }

    fn remember(&mut self, direction: Direction, selection: Selection) {
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(direction, selection);
    }
}
