//! The parameters of CR and CC (RFC 905 13.3.4, with the additions of later editions).

use super::emit::Writer;
use super::parse::each_parameter;
use super::{ConnectTpdu, Invalid, Kind, Reference, Token, TpduResult, code, quality};
use crate::{CallOptions, Quality};

const TPDU_SIZE: u8 = 0xc0;
const VERSION: u8 = 0xc4;
const PROTECTION: u8 = 0xc5;
const OPTIONS: u8 = 0xc6;
const ALTERNATIVES: u8 = 0xc7;
const ACKNOWLEDGEMENT_TIME: u8 = 0x85;
const PRIORITY: u8 = 0x87;
const REASSIGNMENT_TIME: u8 = 0x8b;
const PREFERRED_SIZE: u8 = 0xf0;
const INACTIVITY: u8 = 0xf2;
/// Our own parameter. The standard uses no code below 0x40, and the value tells this use of the
/// code from any other private one.
const PACKING: u8 = 0x34;
const PACKING_VALUE: &[u8] = b"4x";
/// Our second parameter. Its value starts in the same way, and a later version may lengthen it.
pub(super) const EXTENSIONS: u8 = 0x35;
/// Where that value has the wide checksum of the CR or the CC. The token of a CC follows it.
pub(super) const EXTENSIONS_CHECK_OFFSET: usize = 8;
/// Our third parameter, which offers control segments in any class. `4x` and the [`EndRole`] follow.
const CONTROL: u8 = 0x36;

/// What becomes of the messages that an end acknowledges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndRole {
    Receiver = 0,
    /// It passes them on, and reports the final receiver's progress in control segments.
    Relay = 1,
}

impl EndRole {
    /// The source reference with which a class 0 CR offers control segments. That class has no use for
    /// references, and old devices reject a CR with any parameter beyond the three of RFC 905 8.2.2.
    pub(crate) fn to_class_0_reference(self) -> Reference {
        Reference(0xf478 + self as u16)
    }

    pub(crate) fn from_class_0_reference(source: Reference) -> Option<Self> {
        [Self::Receiver, Self::Relay].into_iter().find(|role| role.to_class_0_reference() == source)
    }
}

bitflags::bitflags! {
    /// The additional option selection. Where the parameter is absent, only `EXPEDITED` is on.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Options: u8 {
        const EXPEDITED = 0x01;
        const NO_CHECKSUM = 0x02;
        const SELECTIVE_ACKNOWLEDGEMENT = 0x10;
        const REQUEST_ACKNOWLEDGEMENT = 0x20;
    }
}

/// What two tp4x ends tell each other in class 4. To state this is also to agree that
/// retransmissions are marked and that needless ones are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extensions {
    /// The most octets of TPDUs that a frame to this end may have.
    pub(crate) room: u16,
    /// R.
    pub(crate) retry_millis: u32,
    /// The value has a field for the wide checksum, which offers or accepts that checksum, a token
    /// and resets.
    pub(crate) has_check: bool,
    /// Only a CC has one, after that field.
    pub(crate) token: Option<Token>,
}

/// The variable part of a CR or a CC. A field is `None` or empty where its parameter is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parameters<'a> {
    pub(crate) calling: &'a [u8],
    pub(crate) called: &'a [u8],
    /// In octets: a power of two from 128 to 8192.
    pub(crate) size: Option<usize>,
    /// In octets: a multiple of 128.
    pub(crate) preferred_size: Option<usize>,
    pub(crate) options: Option<Options>,
    /// A class in the high bits of each octet.
    pub(crate) alternatives: &'a [u8],
    pub(crate) acknowledgement_millis: Option<u16>,
    pub(crate) reassignment_seconds: Option<u16>,
    pub(crate) inactivity_millis: Option<u32>,
    /// As on the wire, where 0 is the highest.
    pub(crate) priority: Option<u16>,
    pub(crate) quality: Quality,
    pub(crate) protection: &'a [u8],
    pub(crate) control: Option<EndRole>,
    pub(crate) packing: bool,
    pub(crate) extensions: Option<Extensions>,
}

impl<'a> Parameters<'a> {
    /// Room for all parameters, with TSAPs and protection of up to 32 octets.
    pub(crate) const SPACE: usize = 216;

    /// Reads the variable part of a CR or a CC that came over TCP, whichever `kind` says.
    ///
    /// Some devices put invalid parameters in a class 0 CC, where they can do no harm, so that is read
    /// by the lenient rules for a CR. RDP has a cookie or fields of its own in place of parameters. These
    /// start with an octet below any of the standard's codes.
    pub(crate) fn parse_over_tcp(connect: &ConnectTpdu<'a>, kind: Kind) -> TpduResult<Self> {
        let is_class_0 = connect.class == 0;
        match Self::parse(connect.parameters, if is_class_0 { Kind::Cr } else { kind }) {
            Err(Invalid::Length) if is_class_0 && connect.parameters[0] < 0x80 => {
                Ok(Self::default())
            }
            Ok(parsed) if is_class_0 && kind == Kind::Cr => {
                Ok(Self { control: EndRole::from_class_0_reference(connect.source), ..parsed })
            }
            parsed => parsed,
        }
    }

    /// Reads the variable part of a TPDU of the given `kind`, which is CR or CC.
    pub(crate) fn parse(encoded: &'a [u8], kind: Kind) -> TpduResult<Self> {
        let mut found = Self::default();
        // RFC 905 13.2.3 and NIST 5.1.2.1 h and k: an unknown code or value is ignored in a CR,
        // and is an error in a CC.
        let unless_cr = |invalid| if kind == Kind::Cr { Ok(()) } else { Err(invalid) };
        each_parameter(encoded, |code, value| {
            match (code, value) {
                (code::CALLING, _) => found.calling = value,
                (code::CALLED, _) => found.called = value,
                (TPDU_SIZE, &[power @ 7..=13]) => found.size = Some(1 << power),
                (PREFERRED_SIZE, _) if (1..=4).contains(&value.len()) => {
                    let units = value
                        .iter()
                        .fold(0, |units: usize, &octet| units << 8 | usize::from(octet));
                    if units == 0 {
                        return unless_cr(Invalid::ParameterValue);
                    }
                    found.preferred_size = Some(units.saturating_mul(128));
                }
                (OPTIONS, &[bits]) => found.options = Some(Options::from_bits_retain(bits)),
                (ALTERNATIVES, _) if value.iter().all(|class| class >> 4 <= 4) => {
                    found.alternatives = value
                }
                (ALTERNATIVES, _) => return Err(Invalid::ParameterValue),
                (ACKNOWLEDGEMENT_TIME, &[a, b]) => {
                    found.acknowledgement_millis = Some(u16::from_be_bytes([a, b]))
                }
                (INACTIVITY, &[a, b, c, d]) => {
                    found.inactivity_millis = Some(u32::from_be_bytes([a, b, c, d]))
                }
                (REASSIGNMENT_TIME, &[a, b]) => {
                    found.reassignment_seconds = Some(u16::from_be_bytes([a, b]))
                }
                (PACKING, PACKING_VALUE) => found.packing = true,
                (EXTENSIONS, &[b'4', b'x', a, b, c, d, e, f, ref rest @ ..]) => {
                    let room = u16::from_be_bytes([a, b]);
                    let retry_millis = u32::from_be_bytes([c, d, e, f]);
                    let after_check = rest.get(2..);
                    let token = after_check.and_then(<[u8]>::first_chunk).map(|&it| Token(it));
                    let has_check = after_check.is_some();
                    found.extensions = Some(Extensions { room, retry_millis, has_check, token });
                }
                (CONTROL, b"4x\0") => found.control = Some(EndRole::Receiver),
                (CONTROL, b"4x\x01") => found.control = Some(EndRole::Relay),
                (PRIORITY, &[a, b]) => found.priority = Some(u16::from_be_bytes([a, b])),
                (PROTECTION, _) => found.protection = value,
                _ if quality::CODES.contains(&code) => {
                    quality::read(&mut found.quality, code, value)
                }
                (VERSION, [1]) | (code::CHECKSUM | PRIORITY | REASSIGNMENT_TIME, _) => {}
                (TPDU_SIZE | VERSION, [_]) => return unless_cr(Invalid::ParameterValue),
                (
                    TPDU_SIZE | VERSION | PREFERRED_SIZE | OPTIONS | ACKNOWLEDGEMENT_TIME
                    | INACTIVITY,
                    _,
                ) => {
                    return Err(Invalid::Length);
                }
                _ => return unless_cr(Invalid::ParameterCode),
            }
            Ok(())
        })?;
        Ok(found)
    }

    pub(crate) fn waives_checksum(&self) -> bool {
        self.options.is_some_and(|options| options.contains(Options::NO_CHECKSUM))
    }

    /// What these parameters of a CR or a CC in `class` say of the call.
    pub(crate) fn call_options(&self, class: u8) -> CallOptions {
        let has_expedited = self.options.is_none_or(|it| it.contains(Options::EXPEDITED));
        CallOptions {
            expedited: Some(class > 0 && has_expedited),
            checksum: Some(class == 4 && !self.waives_checksum()),
            priority: self.priority.map(|priority| !priority),
            quality: self.quality,
            protection: self.protection.to_vec(),
        }
    }

    /// Encodes the parameters. Some controllers accept the TSAPs and the size only in this order.
    pub(crate) fn emit<'b>(&self, space: &'b mut [u8; Parameters::SPACE]) -> &'b [u8] {
        let mut writer = Writer::new(space);
        for (code, tsap) in [(code::CALLING, self.calling), (code::CALLED, self.called)] {
            if !tsap.is_empty() {
                writer.parameter(code, tsap);
            }
        }
        if let Some(size) = self.size {
            writer.parameter(TPDU_SIZE, &[size.ilog2() as u8]);
        }
        if let Some(size) = self.preferred_size {
            let units = ((size / 128) as u16).to_be_bytes();
            writer.parameter(PREFERRED_SIZE, &units[usize::from(units[0] == 0)..]);
        }
        if let Some(options) = self.options {
            writer.parameter(OPTIONS, &[options.bits()]);
        }
        if !self.alternatives.is_empty() {
            writer.parameter(ALTERNATIVES, self.alternatives);
        }
        if let Some(millis) = self.acknowledgement_millis {
            writer.parameter(ACKNOWLEDGEMENT_TIME, &millis.to_be_bytes());
        }
        if let Some(seconds) = self.reassignment_seconds {
            writer.parameter(REASSIGNMENT_TIME, &seconds.to_be_bytes());
        }
        if let Some(millis) = self.inactivity_millis {
            writer.parameter(INACTIVITY, &millis.to_be_bytes());
        }
        if let Some(priority) = self.priority {
            writer.parameter(PRIORITY, &priority.to_be_bytes());
        }
        quality::write(&self.quality, &mut writer);
        if !self.protection.is_empty() {
            writer.parameter(PROTECTION, self.protection);
        }
        if let Some(role) = self.control {
            writer.parameter(CONTROL, &[b'4', b'x', role as u8]);
        }
        if self.packing {
            writer.parameter(PACKING, PACKING_VALUE);
        }
        if let Some(Extensions { room, retry_millis, has_check, token }) = self.extensions {
            let [a, b] = room.to_be_bytes();
            let [c, d, e, f] = retry_millis.to_be_bytes();
            // The check field stays zero until the whole TPDU is emitted.
            let mut value = [0; EXTENSIONS_CHECK_OFFSET + 2 + size_of::<Token>()];
            value[..EXTENSIONS_CHECK_OFFSET].copy_from_slice(&[b'4', b'x', a, b, c, d, e, f]);
            value[EXTENSIONS_CHECK_OFFSET + 2..].copy_from_slice(&token.unwrap_or_default().0);
            let len = match token {
                Some(_) => value.len(),
                None => EXTENSIONS_CHECK_OFFSET + 2 * usize::from(has_check),
            };
            writer.parameter(EXTENSIONS, &value[..len]);
        }
        let len = writer.len;
        &space[..len]
    }
}
