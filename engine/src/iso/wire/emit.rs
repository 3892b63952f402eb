//! From a TPDU's fields to its octets.

use super::{
    Ak, Body, ConnectTpdu, Dt, Format, Kind, Number, PACKED, REQUEST_ACKNOWLEDGEMENT,
    RETRANSMISSION, Reference, Tpdu, code, connect_check,
};
use crate::checksum::{Algorithm, Kernel, Sums};

/// Appends to a buffer that is known to be long enough.
pub(super) struct Writer<'a> {
    out: &'a mut [u8],
    pub(super) len: usize,
    /// Of all that was put. Reading it back would stall on the stores that are still in flight.
    sums: Sums,
}

impl<'a> Writer<'a> {
    #[inline(always)]
    pub(super) fn new(out: &'a mut [u8]) -> Self {
        Self { out, len: 0, sums: Sums::default() }
    }

    #[inline(always)]
    pub(super) fn put(&mut self, octets: &[u8]) {
        self.out[self.len..][..octets.len()].copy_from_slice(octets);
        self.sums = self.sums.then(self.len, Sums::of_short(octets));
        self.len += octets.len();
    }

    #[inline(always)]
    pub(super) fn parameter(&mut self, code: u8, value: &[u8]) {
        self.put(&[code, value.len() as u8]);
        self.put(value);
    }

    #[inline(always)]
    fn unless_empty(&mut self, code: u8, value: &[u8]) {
        if !value.is_empty() {
            self.parameter(code, value);
        }
    }

    /// The length indicator, to be filled in later, the code and the destination.
    #[inline(always)]
    pub(super) fn start(&mut self, kind: Kind, low: u8, destination: Reference) {
        let [a, b] = destination.0.to_be_bytes();
        self.put(&[0, kind as u8 | low, a, b]);
    }

    #[inline(always)]
    fn number(&mut self, format: Format, number: Number, flag: bool) {
        let raw = format.encode(number, flag);
        match format {
            Format::Normal => self.put(&[raw as u8]),
            Format::Extended => self.put(&raw.to_be_bytes()),
        }
    }

    /// The fixed part of an AK or an RJ.
    #[inline(always)]
    fn window(
        &mut self,
        kind: Kind,
        destination: Reference,
        format: Format,
        number: Number,
        credit: u16,
    ) {
        debug_assert!(credit <= format.max_credit());
        self.start(kind, if format == Format::Normal { credit as u8 } else { 0 }, destination);
        self.number(format, number, false);
        if format == Format::Extended {
            self.put(&credit.to_be_bytes());
        }
    }

    fn connect(&mut self, kind: Kind, destination: Reference, connect: &ConnectTpdu<'_>) {
        self.start(kind, connect.credit, destination);
        self.put(&connect.source.0.to_be_bytes());
        self.put(&[connect.class << 4
            | u8::from(connect.format == Format::Extended) << 1
            | u8::from(connect.no_flow_control)]);
        self.put(connect.parameters);
    }

    #[inline(always)]
    fn dt(&mut self, destination: Reference, format: Format, dt: &Dt<'_>) {
        let request = if dt.request_acknowledgement { REQUEST_ACKNOWLEDGEMENT } else { 0 };
        let packed = if dt.content.has_packed_mark() { PACKED } else { 0 };
        let retransmission = if dt.is_retransmission { RETRANSMISSION } else { 0 };
        self.start(Kind::Dt, request | packed | retransmission, destination);
        self.number(format, dt.number, dt.content.has_end_mark());
    }

    #[inline(always)]
    fn ud(&mut self, calling: &[u8], called: &[u8]) {
        self.put(&[0, Kind::Ud as u8]);
        self.parameter(code::CALLING, calling);
        self.parameter(code::CALLED, called);
    }

    #[inline(always)]
    fn ak(&mut self, destination: Reference, format: Format, ak: &Ak<'_>) {
        self.window(Kind::Ak, destination, format, ak.window.lower, ak.window.credit);
        // RFC 905 12.2.3.8.2: a subsequence number of zero is left out.
        if ak.window.subsequence != 0 {
            self.parameter(code::SUBSEQUENCE, &ak.window.subsequence.to_be_bytes());
        }
        if let Some(window) = ak.confirmation {
            let lower = u64::from(window.lower.0 & format.mask());
            let value =
                lower << 32 | u64::from(window.subsequence) << 16 | u64::from(window.credit);
            let code = if ak.has_misprinted_code {
                code::MISPRINTED_CONFIRMATION
            } else {
                code::CONFIRMATION
            };
            self.parameter(code, &value.to_be_bytes());
        }
        if !ak.duplicates.is_empty() {
            self.parameter(code::DUPLICATES, &[0, ak.duplicates.0]);
        }
        self.unless_empty(code::SELECTIVE, ak.blocks.0);
    }

    /// Ends the header, adds the data, and returns the length of the TPDU. `is_connect` says that it is
    /// a CR or a CC, whose checksum parameter is the standard's whatever the algorithm.
    #[inline(always)]
    pub(super) fn finish(
        mut self,
        checksum: Option<Algorithm>,
        is_connect: bool,
        data: &[u8],
    ) -> usize {
        if checksum.is_some() {
            self.put(&[code::CHECKSUM, 2, 0, 0]);
        }
        let (header, rest) = self.out.split_at_mut(self.len);
        let indicator = (header.len() - 1) as u8;
        header[0] = indicator;
        let len = header.len() + data.len();
        if let Some(algorithm) = checksum {
            let mut sums = self.sums.then(0, Sums::of_short(&[indicator]));
            if !data.is_empty() {
                sums = sums.then(header.len(), Kernel::best().copy(data, rest));
            }
            let at = header.len() - 2;
            let field = match algorithm {
                _ if is_connect => connect_check::fill_field(header, len, sums).check_octets(at),
                Algorithm::Fletcher => sums.check_octets(at),
                Algorithm::Wide => sums.compute_wide(len),
            };
            header[at..].copy_from_slice(&field);
        } else {
            rest[..data.len()].copy_from_slice(data);
        }
        len
    }
}

impl Tpdu<'_> {
    /// The longest fixed part, and the checksum. An AK in extended format has just that.
    pub(crate) const OVERHEAD: usize = 14;

    /// The length of a DT's header.
    pub(crate) fn dt_header_len(format: Format, checksum: bool) -> usize {
        4 + format.width() + if checksum { 4 } else { 0 }
    }

    /// No fewer octets than [`Tpdu::emit`] writes, and at most a few more.
    #[inline(always)]
    pub(crate) fn len_bound(&self) -> usize {
        Self::OVERHEAD
            + match &self.body {
                Body::Cr(connect) | Body::Cc(connect) => {
                    connect.parameters.len() + connect.data.len()
                }
                Body::Dr(dr) => dr.detail.len() + dr.data.len(),
                Body::Dt(Dt { data, .. }) | Body::Ed { data, .. } => data.len(),
                Body::Ak(ak) => {
                    let confirmation = if ak.confirmation.is_some() { 10 } else { 0 };
                    10 + confirmation + ak.blocks.0.len()
                }
                Body::Er { invalid, .. } => invalid.len(),
                Body::Ud { calling, called, data } => calling.len() + called.len() + data.len(),
                Body::Dc { .. } | Body::Ea { .. } | Body::Rj { .. } => 0,
            }
    }

    /// [`Tpdu::emit_with`] the standard checksum.
    #[inline(always)]
    pub(crate) fn emit(&self, format: Format, out: &mut [u8]) -> usize {
        self.emit_with(Algorithm::Fletcher, format, out)
    }

    /// Writes the TPDU at the start of `out`, and returns its length. The data are copied and
    /// summed in the same loop.
    #[inline(always)]
    pub(crate) fn emit_with(&self, algorithm: Algorithm, format: Format, out: &mut [u8]) -> usize {
        let mut writer = Writer::new(out);
        let destination = self.destination;
        let data = match &self.body {
            Body::Dt(dt) => {
                writer.dt(destination, format, dt);
                dt.data
            }
            Body::Ak(ak) => {
                writer.ak(destination, format, ak);
                &[]
            }
            Body::Ud { calling, called, data } => {
                writer.ud(calling, called);
                data
            }
            body => writer.other(destination, format, body),
        };
        let is_connect = matches!(self.body, Body::Cr(_) | Body::Cc(_));
        writer.finish(self.checksum.then_some(algorithm), is_connect, data)
    }
}

impl Writer<'_> {
    /// Writes the header of any TPDU, and returns its data. [`Tpdu::emit`] takes the three frequent
    /// kinds inline instead.
    fn other<'a>(&mut self, destination: Reference, format: Format, body: &Body<'a>) -> &'a [u8] {
        match *body {
            Body::Cr(ref connect) => self.connect(Kind::Cr, destination, connect),
            Body::Cc(ref connect) => self.connect(Kind::Cc, destination, connect),
            Body::Dt(ref dt) => self.dt(destination, format, dt),
            Body::Ak(ref ak) => self.ak(destination, format, ak),
            Body::Rj { number, credit } => {
                self.window(Kind::Rj, destination, format, number, credit)
            }
            Body::Dr(dr) => {
                self.start(Kind::Dr, 0, destination);
                self.put(&dr.source.0.to_be_bytes());
                self.put(&[dr.reason.code()]);
                self.unless_empty(code::DETAIL, dr.detail);
            }
            Body::Dc { source } => {
                self.start(Kind::Dc, 0, destination);
                self.put(&source.0.to_be_bytes());
            }
            Body::Ed { number, .. } => {
                self.start(Kind::Ed, 0, destination);
                self.number(format, number, true);
            }
            Body::Ea { number } => {
                self.start(Kind::Ea, 0, destination);
                self.number(format, number, false);
            }
            Body::Er { cause, invalid } => {
                self.start(Kind::Er, 0, destination);
                self.put(&[cause]);
                self.unless_empty(code::INVALID_TPDU, invalid);
            }
            Body::Ud { calling, called, .. } => self.ud(calling, called),
        }
        body.data()
    }
}

impl<'a> Body<'a> {
    /// The data field, which is empty in the kinds that have none.
    pub(crate) fn data(&self) -> &'a [u8] {
        match *self {
            Self::Cr(connect) | Self::Cc(connect) => connect.data,
            Self::Dr(dr) => dr.data,
            Self::Dt(Dt { data, .. }) | Self::Ed { data, .. } | Self::Ud { data, .. } => data,
            Self::Dc { .. } | Self::Ak(_) | Self::Ea { .. } | Self::Rj { .. } | Self::Er { .. } => {
                &[]
            }
        }
    }
}

impl Dt<'_> {
    /// Writes a DT of class 0 or 1, which has no reference, and returns its length.
    pub(crate) fn emit_short(&self, out: &mut [u8]) -> usize {
        let mut writer = Writer::new(out);
        let packed = if self.content.has_packed_mark() { PACKED } else { 0 };
        writer.put(&[0, Kind::Dt as u8 | packed]);
        writer.number(Format::Normal, self.number, self.content.has_end_mark());
        writer.finish(None, false, self.data)
    }
}
