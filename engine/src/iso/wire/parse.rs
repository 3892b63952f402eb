//! From a TPDU's octets to its fields.

use super::{
    Ak, Blocks, Body, ConnectTpdu, Dr, Dt, DuplicateReport, Format, Invalid, Kind, Number, PACKED,
    REQUEST_ACKNOWLEDGEMENT, RETRANSMISSION, RawTpdu, Reference, Tpdu, TpduResult, WindowUpdate,
    code,
};
use crate::Reason;
use crate::service::Content;
use crate::storage::{take_array, take_counted};

/// The rest of a header.
struct Reader<'a> {
    rest: &'a [u8],
    format: Format,
    checksum: bool,
}

impl<'a> Reader<'a> {
    /// The rest of the header and the low bits of the code, if `raw` is of this `kind`.
    #[inline(always)]
    fn after_destination(raw: &RawTpdu<'a>, kind: Kind, format: Format) -> Option<(Self, u8)> {
        let (&[_, code, _, _], rest) = raw.header().split_first_chunk()?;
        (raw.kind() == Some(kind)).then_some((Self { rest, format, checksum: false }, code & 0x0f))
    }

    #[inline(always)]
    fn array<const N: usize>(&mut self) -> TpduResult<[u8; N]> {
        take_array(&mut self.rest).ok_or(Invalid::Length)
    }

    #[inline(always)]
    fn reference(&mut self) -> TpduResult<Reference> {
        self.array().map(u16::from_be_bytes).map(Reference)
    }

    #[inline(always)]
    fn number(&mut self) -> Result<(Number, bool), Invalid> {
        self.format.read(&mut self.rest).ok_or(Invalid::Length)
    }

    /// The credit of an AK or an RJ, which in normal format is in the `low` bits of the code.
    #[inline(always)]
    fn credit(&mut self, low: u8) -> Result<u16, Invalid> {
        match self.format {
            Format::Normal => Ok(low.into()),
            Format::Extended => self.array().map(u16::from_be_bytes),
        }
    }

    /// Reads the variable part (RFC 905 13.2.3), and calls `each` for all but the checksum.
    #[inline(always)]
    fn parameters(&mut self, mut each: impl FnMut(u8, &'a [u8]) -> TpduResult) -> TpduResult {
        if let [code::CHECKSUM, 2, _, _] = self.rest {
            self.checksum = true;
            return Ok(());
        }
        each_parameter(self.rest, |code, value| match (code, value) {
            (code::CHECKSUM, [_, _]) => {
                self.checksum = true;
                Ok(())
            }
            (code::CHECKSUM, _) => Err(Invalid::Length),
            _ => each(code, value),
        })
    }

    #[inline(always)]
    fn no_parameters(&mut self) -> TpduResult {
        self.parameters(|_, _| Err(Invalid::ParameterCode))
    }

    /// Reads a variable part that may have the parameters `codes`, and returns their values.
    fn values<const N: usize>(&mut self, codes: [u8; N]) -> Result<[&'a [u8]; N], Invalid> {
        let mut values = [&[][..]; N];
        self.parameters(|code, value| {
            values
                [codes.iter().position(|&known| known == code).ok_or(Invalid::ParameterCode)?] =
                value;
            Ok(())
        })?;
        Ok(values)
    }

    fn connect(&mut self, credit: u8, data: &'a [u8]) -> TpduResult<ConnectTpdu<'a>> {
        let source = self.reference()?;
        let [class_and_options] = self.array()?;
        let parameters = self.rest;
        let format = if class_and_options & 2 == 0 { Format::Normal } else { Format::Extended };
        let class = class_and_options >> 4;
        let no_flow_control = class_and_options & 1 != 0;
        Ok(ConnectTpdu { source, credit, class, format, no_flow_control, parameters, data })
    }

    #[inline(always)]
    fn dt(&mut self, flags: u8, data: &'a [u8]) -> TpduResult<Dt<'a>> {
        let (number, end) = self.number()?;
        self.no_parameters()?;
        let content = Content::of(end, flags & PACKED != 0);
        let request_acknowledgement = flags & REQUEST_ACKNOWLEDGEMENT != 0;
        let is_retransmission = flags & RETRANSMISSION != 0;
        Ok(Dt { number, content, request_acknowledgement, is_retransmission, data })
    }

    #[inline(always)]
    fn ak(&mut self, low: u8) -> TpduResult<Ak<'a>> {
        let window =
            WindowUpdate { lower: self.number()?.0, credit: self.credit(low)?, subsequence: 0 };
        let mut ak = Ak::new(window);
        let block_len = 2 * self.format.width();
        self.parameters(|code, value| {
            match (code, value) {
                (code::SUBSEQUENCE, &[a, b]) => ak.window.subsequence = u16::from_be_bytes([a, b]),
                (code::DUPLICATES, &[_, report]) => ak.duplicates = DuplicateReport(report),
                (code::CONFIRMATION | code::MISPRINTED_CONFIRMATION, &[a, b, c, d, e, f, g, h]) => {
                    ak.has_misprinted_code = code == code::MISPRINTED_CONFIRMATION;
                    ak.confirmation = Some(WindowUpdate {
                        lower: Number(u32::from_be_bytes([a, b, c, d])),
                        subsequence: u16::from_be_bytes([e, f]),
                        credit: u16::from_be_bytes([g, h]),
                    });
                }
                (code::SELECTIVE, _) if value.len().is_multiple_of(block_len) => {
                    ak.blocks = Blocks(value)
                }
                (code::SUBSEQUENCE | code::CONFIRMATION | code::SELECTIVE, _) => {
                    return Err(Invalid::ParameterValue);
                }
                _ => return Err(Invalid::ParameterCode),
            }
            Ok(())
        })?;
        Ok(ak)
    }

    /// Reads the rest of any TPDU.
    fn tpdu(
        mut self,
        kind: Kind,
        destination: Reference,
        low: u8,
        data: &'a [u8],
    ) -> TpduResult<Tpdu<'a>> {
        let body = match kind {
            Kind::Dt => Body::Dt(self.dt(low, data)?),
            Kind::Ak => Body::Ak(self.ak(low)?),
            Kind::Cr | Kind::Cc => {
                let connect = self.connect(low, data)?;
                self.parameters(|_, _| Ok(()))?;
                if kind == Kind::Cr { Body::Cr(connect) } else { Body::Cc(connect) }
            }
            Kind::Dr => {
                let source = self.reference()?;
                let [reason] = self.array()?;
                let [detail] = self.values([code::DETAIL])?;
                Body::Dr(Dr { source, reason: Reason::new(reason), detail, data })
            }
            Kind::Dc => {
                let source = self.reference()?;
                self.no_parameters()?;
                Body::Dc { source }
            }
            Kind::Ed | Kind::Ea => {
                let (number, _) = self.number()?;
                self.no_parameters()?;
                if kind == Kind::Ed { Body::Ed { number, data } } else { Body::Ea { number } }
            }
            Kind::Rj => {
                let (number, _) = self.number()?;
                let credit = self.credit(low)?;
                self.no_parameters()?;
                Body::Rj { number, credit }
            }
            Kind::Er => {
                let [cause] = self.array()?;
                let [invalid] = self.values([code::INVALID_TPDU])?;
                Body::Er { cause, invalid }
            }
            Kind::Ud => {
                let [calling, called] = self.values([code::CALLING, code::CALLED])?;
                Body::Ud { calling, called, data }
            }
        };
        Ok(Tpdu { destination, checksum: self.checksum, body })
    }
}

/// Calls `each` with the code and the value of every parameter in a variable part.
pub(super) fn each_parameter<'a>(
    mut rest: &'a [u8],
    mut each: impl FnMut(u8, &'a [u8]) -> TpduResult,
) -> TpduResult {
    while let Some(&code) = rest.split_off_first() {
        each(code, take_counted(&mut rest).ok_or(Invalid::Length)?)?;
    }
    Ok(())
}

impl<'a> Tpdu<'a> {
    /// Reads the fields. The checksum is noted, and left for [`RawTpdu::is_intact_by`] to verify.
    pub(crate) fn parse(raw: &RawTpdu<'a>, format: Format) -> TpduResult<Self> {
        let kind = raw.kind().ok_or(Invalid::Type)?;
        let mut reader = Reader { rest: raw.header(), format, checksum: false };
        let [_, code] = reader.array()?;
        let low = code & 0x0f;
        let data = raw.data();
        let destination =
            if kind == Kind::Ud { Reference::UNASSIGNED } else { reader.reference()? };
        reader.tpdu(kind, destination, low, data)
    }
}

impl<'a> ConnectTpdu<'a> {
    /// Reads the fixed part of a CR or a CC, whatever its variable part holds.
    pub(crate) fn parse(raw: &RawTpdu<'a>) -> TpduResult<Self> {
        let mut reader = Reader { rest: raw.header(), format: Format::Normal, checksum: false };
        let [_, code, _, _] = reader.array()?;
        reader.connect(code & 0x0f, raw.data())
    }
}

impl<'a> Ak<'a> {
    /// The AK and whether it has the checksum parameter, if `raw` is a valid one.
    #[inline(always)]
    pub(crate) fn parse(raw: &RawTpdu<'a>, format: Format) -> Option<(Self, bool)> {
        let (mut reader, low) = Reader::after_destination(raw, Kind::Ak, format)?;
        Some((reader.ak(low).ok()?, reader.checksum))
    }
}

impl<'a> Dt<'a> {
    /// The DT and whether it has the checksum parameter, if `raw` is a valid one.
    #[inline(always)]
    pub(crate) fn parse(raw: &RawTpdu<'a>, format: Format) -> Option<(Self, bool)> {
        let (mut reader, low) = Reader::after_destination(raw, Kind::Dt, format)?;
        Some((reader.dt(low, raw.data()).ok()?, reader.checksum))
    }

    /// Reads a DT of class 0 or 1, which has no reference (RFC 905 13.7.1 a).
    pub(crate) fn parse_short(raw: &RawTpdu<'a>) -> TpduResult<Self> {
        let mut reader = Reader { rest: raw.header(), format: Format::Normal, checksum: false };
        let [_, code] = reader.array()?;
        reader.dt(code & 0x0f, raw.data())
    }
}
