//! The PDUs of CLNP (RFC 994 clause 7), with the echo PDUs of its later edition (RFC 1575).

use std::time::Duration;

use super::{DiscardReason, FrameError};
use crate::Nsap;
use crate::checksum::Sums;
use crate::storage::{take_array, take_counted};

/// The whole header of the inactive subset.
pub(crate) const INACTIVE: u8 = 0x00;
pub(crate) const PROTOCOL: u8 = 0x81;
/// The most data in a PDU, which is the longest NSDU of the network service.
pub(crate) const MAX_DATA: usize = 64_512;
/// RFC 994 5.5.3: every subnetwork carries a PDU of this length.
pub(crate) const ALWAYS_FITS: usize = 512;
/// RFC 994 7.4.2: every segment starts at a multiple of this.
pub(crate) const SEGMENT_UNIT: usize = 8;
/// The length of the segmentation part.
pub(crate) const SEGMENTATION_LEN: usize = 6;
/// RFC 994 7.2.5
pub(crate) const LIFETIME_UNIT: Duration = Duration::from_millis(500);

/// ES-IS has these in common with CLNP.
pub(super) const VERSION: u8 = 1;
pub(super) const FIXED_LEN: usize = 9;
pub(super) const TYPE: u8 = 0x1f;
const CHECKSUM_AT: usize = 7;

const SEGMENTATION_PERMITTED: u8 = 0x80;
const MORE_SEGMENTS: u8 = 0x40;
const ERROR_REPORT: u8 = 0x20;

const REASON_FOR_DISCARD: u8 = 0xc1;
const QUALITY_OF_SERVICE: u8 = 0xc3;
const SECURITY: u8 = 0xc5;
/// RFC 994 misprints this as the code of the security option.
const SOURCE_ROUTE: u8 = 0xc8;
const COMPLETE_ROUTE: u8 = 1;
const PADDING: u8 = 0xcc;
/// The globally unique format, which is the one that routers can mark.
const GLOBAL_QUALITY: u8 = 0xc0;
const CONGESTION_EXPERIENCED: u8 = GLOBAL_QUALITY | 0x08;

const LENGTHS: FrameError = FrameError::Malformed("a CLNP length does not fit");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    ErrorReport = 0x01,
    Data = 0x1c,
    EchoRequest = 0x1e,
    EchoReply = 0x1f,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) kind: Kind,
    /// In [`LIFETIME_UNIT`]s. Each router takes off at least one.
    pub(crate) lifetime: u8,
    pub(crate) wants_report: bool,
    pub(crate) destination: Nsap,
    pub(crate) source: Nsap,
    /// `None` if the PDU may not be segmented.
    pub(crate) segmentation: Option<Segmentation>,
    /// Padding takes the place of a segmentation part that is absent. Parsing does not note this.
    pub(crate) is_padded: bool,
    pub(crate) congested: bool,
    /// What an error report reports.
    pub(crate) discard: Option<Discard>,
}

/// Where a PDU's data lie in those of the PDU that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segmentation {
    /// The data unit identifier.
    pub(crate) id: u16,
    pub(crate) offset: u16,
    /// The length of all the data.
    pub(crate) whole: u16,
    pub(crate) has_more: bool,
}

impl Segmentation {
    /// For a PDU that has all of its `len` octets of data.
    pub(crate) fn of_whole(id: u16, len: usize) -> Self {
        Self { id, offset: 0, whole: len as u16, has_more: false }
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.has_more || self.offset > 0
    }
}

/// A reason, and the number of the header's octet that it concerns. That is zero if there is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Discard(pub(crate) DiscardReason, pub(crate) u8);

impl Discard {
    pub(crate) const EXPIRED: Self = Self(DiscardReason::EXPIRED, 4);
    pub(crate) const UNREACHABLE: Self = Self(DiscardReason::UNREACHABLE, 10);

    pub(crate) fn error(self) -> FrameError {
        match self.0 {
            DiscardReason::CHECKSUM => FrameError::Checksum,
            DiscardReason::UNREACHABLE => FrameError::Foreign,
            reason => FrameError::Malformed(reason.text().unwrap_or("an invalid CLNP PDU")),
        }
    }
}

/// A PDU whose addresses can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pdu<'a> {
    /// Its `wants_report` is off where RFC 994 6.10.2 or 6.10.4 forbids a report.
    pub(crate) header: Header,
    /// The header and the data, as they came.
    pub(crate) octets: &'a [u8],
    pub(crate) data: &'a [u8],
    /// Why it must be discarded, if it must.
    pub(crate) fault: Option<Discard>,
}

impl<'a> Pdu<'a> {
    pub(crate) fn parse(pdu: &'a [u8]) -> Result<Self, FrameError> {
        let &[protocol, header_len, version, lifetime, flags, l0, l1, ..] =
            pdu.first_chunk::<FIXED_LEN>().ok_or(LENGTHS)?;
        let raw = pdu.get(..header_len.into()).filter(|it| it.len() >= FIXED_LEN).ok_or(LENGTHS)?;
        let is_intact = is_intact(raw);
        let unless_damaged = |error| if is_intact { error } else { FrameError::Checksum };
        let kinds = [Kind::Data, Kind::ErrorReport, Kind::EchoRequest, Kind::EchoReply];
        let kind = kinds.into_iter().find(|&kind| kind as u8 == flags & TYPE);
        let kind = kind.filter(|_| (protocol, version) == (PROTOCOL, VERSION));
        let kind = kind.ok_or(unless_damaged(FrameError::Foreign))?;
        let mut rest = &raw[FIXED_LEN..];
        let [destination, source] = take_addresses(&mut rest).ok_or(unless_damaged(LENGTHS))?;

        let stated_len = usize::from(u16::from_be_bytes([l0, l1]));
        let octets = &pdu[..stated_len.clamp(raw.len(), pdu.len())];
        let data = &octets[raw.len()..];
        let mut header = Header::new(kind, destination, source, lifetime);
        header.wants_report &= flags & ERROR_REPORT != 0;
        let parts = header.take_segmentation(flags, raw, &mut rest, data.len());
        let parts = parts.and_then(|()| header.take_options(raw, rest));
        // RFC 994 6.10.3: an error report may be cut short with no other change.
        let is_cut = stated_len > pdu.len() && kind != Kind::ErrorReport;
        let fault = match () {
            _ if !is_intact => Some(Discard(DiscardReason::CHECKSUM, 0)),
            _ if stated_len < raw.len() => Some(Discard(DiscardReason::SYNTAX, 6)),
            _ if is_cut => Some(Discard(DiscardReason::INCOMPLETE, 6)),
            _ => parts.err().or((lifetime == 0).then_some(Discard::EXPIRED)),
        };
        Ok(Self { header, octets, data, fault })
    }

    /// The PDU in `octets`, which [`Header::with_data`] made of `header`.
    pub(crate) fn whole(header: Header, octets: &'a [u8]) -> Self {
        Self { header, octets, data: &octets[header.len()..], fault: None }
    }

    /// The destination and the source of the PDU that an error report quotes.
    pub(crate) fn quoted_addresses(&self) -> Option<[Nsap; 2]> {
        take_addresses(&mut self.data.get(FIXED_LEN..).filter(|_| self.data[0] == PROTOCOL)?)
    }

    /// What an error report quotes of this PDU: its header, and enough to name a connection.
    pub(crate) fn quotation(&self) -> &'a [u8] {
        &self.octets[..self.octets.len() - self.data.len().saturating_sub(SEGMENT_UNIT)]
    }
}

impl Header {
    /// A header that asks for an error report, unless it is that of one.
    pub(crate) fn new(kind: Kind, destination: Nsap, source: Nsap, lifetime: u8) -> Self {
        Self {
            kind,
            lifetime,
            wants_report: kind != Kind::ErrorReport,
            destination,
            source,
            segmentation: None,
            is_padded: false,
            congested: false,
            discard: None,
        }
    }

    /// The header of the report from `reporter` on the PDU with this header.
    pub(crate) fn report(&self, discard: Discard, reporter: Nsap, lifetime: u8) -> Self {
        let header = Self::new(Kind::ErrorReport, self.source, reporter, lifetime);
        Self { discard: Some(discard), ..header }
    }

    fn take_segmentation(
        &mut self,
        flags: u8,
        raw: &[u8],
        rest: &mut &[u8],
        data_len: usize,
    ) -> Result<(), Discard> {
        let has_more = flags & MORE_SEGMENTS != 0;
        if flags & SEGMENTATION_PERMITTED == 0 {
            return if has_more { Err(Discard(DiscardReason::SYNTAX, 5)) } else { Ok(()) };
        }
        let wrong = Discard(DiscardReason::SYNTAX, number_of_next(raw, rest));
        let [i0, i1, o0, o1, t0, t1] = take_array(rest).ok_or(wrong)?;
        let [id, offset, total] = [[i0, i1], [o0, o1], [t0, t1]].map(u16::from_be_bytes);
        let whole = total.saturating_sub(raw.len() as u16);
        let part = *self.segmentation.insert(Segmentation { id, offset, whole, has_more });
        let end = usize::from(offset) + data_len;
        let fits = usize::from(offset).is_multiple_of(SEGMENT_UNIT)
            && if has_more { end < whole.into() } else { end == whole.into() };
        if fits || !part.is_partial() { Ok(()) } else { Err(wrong) }
    }

    /// An end system has nothing to do for most options (RFC 994 table 8).
    fn take_options(&mut self, raw: &[u8], mut rest: &[u8]) -> Result<(), Discard> {
        let mut seen = [false; 256];
        let mut fault = Ok(());
        while let (at, Some(&code)) = (number_of_next(raw, rest), rest.split_off_first()) {
            match (code, take_counted(&mut rest).ok_or(Discard(DiscardReason::SYNTAX, at))?) {
                _ if std::mem::replace(&mut seen[usize::from(code)], true) => {
                    fault = fault.and(Err(Discard(DiscardReason::DUPLICATE_OPTION, at)));
                }
                (QUALITY_OF_SERVICE, [value]) => {
                    self.congested = value & CONGESTION_EXPERIENCED == CONGESTION_EXPERIENCED
                }
                (REASON_FOR_DISCARD, &[reason, at]) if self.kind == Kind::ErrorReport => {
                    self.discard = Some(Discard(DiscardReason::new(reason), at));
                }
                (SECURITY, _) => {
                    self.wants_report = false;
                    fault = fault.and(Err(Discard(DiscardReason::SECURITY, at)));
                }
                (SOURCE_ROUTE, [COMPLETE_ROUTE, ..]) => self.wants_report = false,
                _ => {}
            }
        }
        fault
    }

    pub(crate) fn len(&self) -> usize {
        let optional = SEGMENTATION_LEN
            * usize::from(self.segmentation.is_some() || self.is_padded)
            + self.discard.map_or(0, |_| [REASON_FOR_DISCARD, 2, 0, 0].len());
        plain_header_len(&self.destination, &self.source) + optional
    }

    /// Writes the header at the start of `pdu`, which holds its data already and ends with it.
    pub(crate) fn emit(&self, pdu: &mut [u8]) {
        let len = self.len();
        let [l0, l1] = (pdu.len() as u16).to_be_bytes();
        let mut at = 0;
        let mut put = |field: &[u8]| {
            pdu[at..][..field.len()].copy_from_slice(field);
            at += field.len();
        };
        let flag = |bit, is_set| if is_set { bit } else { 0 };
        let flags = self.kind as u8
            | flag(SEGMENTATION_PERMITTED, self.segmentation.is_some())
            | flag(MORE_SEGMENTS, self.segmentation.is_some_and(|it| it.has_more))
            | flag(ERROR_REPORT, self.wants_report);
        put(&[PROTOCOL, len as u8, VERSION, self.lifetime, flags, l0, l1, 0, 0]);
        for address in [self.destination.as_bytes(), self.source.as_bytes()] {
            put(&[address.len() as u8]);
            put(address);
        }
        if let Some(Segmentation { id, offset, whole, .. }) = self.segmentation {
            put([id, offset, whole.saturating_add(len as u16)]
                .map(u16::to_be_bytes)
                .as_flattened());
        } else if self.is_padded {
            put(&[PADDING, 4, 0, 0, 0, 0]);
        }
        put(&[
            QUALITY_OF_SERVICE,
            1,
            GLOBAL_QUALITY | flag(CONGESTION_EXPERIENCED, self.congested),
        ]);
        if let Some(Discard(reason, at)) = self.discard {
            put(&[REASON_FOR_DISCARD, 2, reason.code(), at]);
        }
        seal(&mut pdu[..len]);
    }

    /// The PDU with this header and `data`.
    pub(crate) fn with_data(&self, data: &[u8]) -> Vec<u8> {
        let mut pdu = [&[0; 256][..self.len()], data].concat();
        self.emit(&mut pdu);
        pdu
    }

    /// The fewest PDUs of at most `most` octets that carry `data` (RFC 994 6.7). There are none if that
    /// takes segmentation, and the header does not permit it.
    pub(crate) fn segments(&self, data: &[u8], most: usize) -> Vec<Vec<u8>> {
        let room = most.saturating_sub(self.len());
        if data.len() <= room {
            return vec![self.with_data(data)];
        }
        let step = room / SEGMENT_UNIT * SEGMENT_UNIT;
        let Some(all) = self.segmentation.filter(|_| step > SEGMENT_UNIT) else {
            return Vec::new();
        };
        let mut segments = Vec::new();
        let mut start = 0;
        while start < data.len() {
            let left = data.len() - start;
            let len = match () {
                _ if left <= room => left,
                // No segment may have less than one unit.
                _ if left < step + SEGMENT_UNIT => step - SEGMENT_UNIT,
                _ => step,
            };
            let has_more = all.has_more || len < left;
            let part = Segmentation { offset: all.offset + start as u16, has_more, ..all };
            segments
                .push(Self { segmentation: Some(part), ..*self }.with_data(&data[start..][..len]));
            start += len;
        }
        segments
    }
}

/// The length of a header that has neither a segmentation part nor a reason for discard.
pub(crate) fn plain_header_len(destination: &Nsap, source: &Nsap) -> usize {
    FIXED_LEN + 1 + destination.as_bytes().len() + 1 + source.as_bytes().len() + 3
}

/// The number, from one, of the first octet of `rest`, which is the end of `header`.
fn number_of_next(header: &[u8], rest: &[u8]) -> u8 {
    (header.len() - rest.len() + 1) as u8
}

pub(super) fn take_address(rest: &mut &[u8]) -> Option<Nsap> {
    Nsap::new(take_counted(rest)?).ok()
}

fn take_addresses(rest: &mut &[u8]) -> Option<[Nsap; 2]> {
    Some([take_address(rest)?, take_address(rest)?])
}

/// RFC 994 7.2.9 and RFC 995 8.2.7: zero stands for no checksum.
pub(super) fn is_intact(header: &[u8]) -> bool {
    header[CHECKSUM_AT..][..2] == [0, 0] || Sums::of_short(header).are_zero()
}

/// Fills in the checksum of a header in which that is zero.
pub(super) fn seal(header: &mut [u8]) {
    let check = Sums::of_short(header).check_octets(CHECKSUM_AT);
    header[CHECKSUM_AT..][..2].copy_from_slice(&check);
}

/// Sets the congestion-experienced flag (RFC 994 7.5.6.3) in a PDU that [`Header::emit`] wrote.
pub(crate) fn mark_congested(pdu: &mut [u8]) -> Option<()> {
    let Pdu { header, octets, data, fault: None } = Pdu::parse(pdu).ok()? else { return None };
    let len = octets.len();
    let is_padded = header.len() + data.len() < len;
    let header = Header { congested: true, is_padded, ..header };
    (header.len() + data.len() == len).then(|| header.emit(&mut pdu[..len]))
}
