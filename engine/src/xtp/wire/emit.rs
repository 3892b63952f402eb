//! From packets to octets.

use super::{
    ADDRESS, BEGINS, Body, Data, HEADER, NAMES, NULL_TRAFFIC, Opening, Options, PACKED, Packet,
    Status, TSAP_FORMAT, Traffic, ptype,
};
use crate::Instant;
use crate::framing::{FrameSink, LinkResult, Route};
use crate::transport::When;
use crate::xtp::checksum::Sum;

const CHECK: usize = 16;

impl Packet<'_> {
    /// Sends the packet in a frame of its own. The caller has made sure that it fits one.
    #[inline(always)]
    pub(crate) fn send(&self, route: &Route, sink: &mut impl FrameSink) -> LinkResult {
        sink.append(
            route,
            0,
            #[inline(always)]
            |out| self.emit(out),
        )?;
        sink.finish();
        Ok(())
    }

    /// Writes the packet, and returns its length.
    #[inline(always)]
    pub(crate) fn emit(&self, out: &mut [u8]) -> usize {
        let mut writer = Writer { out, len: HEADER };
        let (ptype, data) = match self.body {
            Body::Data(data) => (ptype::DATA, Some(data)),
            Body::First(_, data) => (writer.body(&self.body), data),
            _ => (writer.body(&self.body), None),
        };
        let marks = data.map_or(Options::empty(), |data| writer.tag(&data));
        let options = self.options | marks;
        let payload = data.map_or(&[][..], |data| data.octets);
        let start = writer.len;
        let len = start + payload.len();
        writer.len = 0;
        writer.put(&self.key.0.to_be_bytes());
        writer.u32(options.bits() << 8 | u32::from(ptype));
        writer.u32((len - HEADER) as u32);
        writer.u32(self.sort.into());
        writer.u32(self.sync.0);
        writer.put(&self.seq.to_be_bytes());

        let (head, rest) = out[..len].split_at_mut(start);
        let sum = if options.contains(Options::NOCHECK) {
            rest.copy_from_slice(payload);
            Sum::default().add(&head[..HEADER])
        } else if start.is_multiple_of(2) {
            Sum::default().add(head).add_copying(payload, rest)
        } else {
            rest.copy_from_slice(payload);
            Sum::default().add(&out[..len])
        };
        out[CHECK..][..2].copy_from_slice(&sum.finish());
        len
    }
}

struct Writer<'a> {
    out: &'a mut [u8],
    len: usize,
}

impl Writer<'_> {
    fn put(&mut self, octets: &[u8]) {
        self.out[self.len..][..octets.len()].copy_from_slice(octets);
        self.len += octets.len();
    }

    fn u32(&mut self, value: u32) {
        self.put(&value.to_be_bytes());
    }

    /// Writes any tag, and returns the options that describe the data.
    fn tag(&mut self, data: &Data<'_>) -> Options {
        if data.tagged {
            let packed = PACKED * u64::from(data.content.has_packed_mark());
            self.put(&(packed | (BEGINS * u64::from(data.begins))).to_be_bytes());
        }
        Options::BTAG.when(data.tagged) | Options::EOM.when(data.content.has_end_mark())
    }

    /// Writes all but the data, and returns the packet type.
    fn body(&mut self, body: &Body<'_>) -> u8 {
        match body {
            Body::Data(_) => ptype::DATA,
            Body::Control(status, spans) => {
                self.status(status);
                let Some(spans) = spans else { return ptype::CNTL };
                self.u32(spans.0.len() as u32);
                self.put(spans.0.as_flattened());
                ptype::ECNTL
            }
            Body::First(opening, _) => {
                self.opening(opening);
                ptype::FIRST
            }
            Body::Accept(status, traffic, user_data) => {
                self.status(status);
                self.put(&[0; 12]);
                self.traffic(traffic);
                self.put(user_data);
                ptype::TCNTL
            }
            Body::Join(status, traffic, key) => {
                self.status(status);
                self.u32(0);
                self.put(&key.to_be_bytes());
                self.address(0, 0, &[0; NAMES]);
                self.traffic(traffic);
                ptype::JCNTL
            }
            Body::Diag(diag) => {
                self.len += diag.emit(&mut self.out[self.len..]);
                ptype::DIAG
            }
        }
    }

    fn status(&mut self, status: &Status) {
        self.put(&status.rseq.to_be_bytes());
        self.put(&status.alloc.to_be_bytes());
        self.u32(status.echo.0);
    }

    fn address(&mut self, called: usize, calling: usize, names: &[u8]) {
        self.put(&[0, ADDRESS as u8, 0, TSAP_FORMAT, called as u8, calling as u8]);
        self.put(names);
    }

    fn traffic(&mut self, traffic: &Traffic) {
        let Traffic { service, max_data, inbound, outbound } = *traffic;
        let fields = [max_data, inbound.rate, inbound.burst, outbound.rate, outbound.burst];
        let has_rates = traffic.len() > NULL_TRAFFIC;
        self.put(&[0, traffic.len() as u8, service, has_rates.into()]);
        if has_rates { fields.into_iter().for_each(|field| self.u32(field)) } else { self.u32(0) }
    }

    fn opening(&mut self, opening: &Opening<'_>) {
        let called = opening.called.as_bytes();
        let calling = opening.calling.as_bytes();
        let mut names = [0; 64];
        names[..called.len()].copy_from_slice(called);
        names[called.len()..][..calling.len()].copy_from_slice(calling);
        self.address(called.len(), calling.len(), &names[..NAMES]);
        self.traffic(&opening.traffic);
        self.put(&opening.credit.to_be_bytes());
        self.put(&opening.sent_after.map_or(0, Instant::as_nanos).to_be_bytes());
        self.put(&[opening.user_data.len() as u8]);
        self.put(&names[NAMES..NAMES.max(called.len() + calling.len())]);
        self.put(opening.user_data);
    }
}
