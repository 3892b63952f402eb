//! From octets to packets.

use super::{
    ADDRESS, BEGINS, Body, Data, Diag, HEADER, Key, NAMES, NULL_TRAFFIC, Opening, Options, PACKED,
    Packet, RATE_TRAFFIC, Rate, Serial, Spans, Status, TSAP_FORMAT, Traffic, ptype,
};
use crate::service::{Content, MAX_CONNECT_DATA};
use crate::storage::take_array;
use crate::xtp::checksum::Sum;
use crate::{Counter, Instant, Tsap};

/// Sequence numbers stay below this, so adding a length or a window cannot overflow. A stream of
/// 100 Gb/s gets there in 23 years.
const SEQUENCE_SPACE: u64 = 1 << 63;

impl<'a> Packet<'a> {
    /// Checks the packet at the start of `octets`. Whatever follows it is padding.
    pub(crate) fn parse(octets: &'a [u8]) -> Result<Self, Counter> {
        let malformed = Counter::DroppedMalformed;
        let (header, rest) = octets.split_first_chunk::<HEADER>().ok_or(malformed)?;
        let [key, command, marks, seq] =
            std::array::from_fn(|word| u64::from_be_bytes(header.as_chunks().0[word]));
        let (options, ptype) =
            (Options::from_bits_retain((command >> 40) as u32), (command >> 32) as u8);
        let body = rest.get(..command as u32 as usize).ok_or(malformed)?;
        let covered = if options.contains(Options::NOCHECK) { HEADER } else { HEADER + body.len() };
        if Sum::default().add(&octets[..covered]).finish() != [0; 2] {
            return Err(Counter::DroppedChecksum);
        }
        let body = Fields(body).body(ptype, options).filter(|_| seq < SEQUENCE_SPACE);
        Ok(Self {
            key: Key(key),
            options: options.difference(Options::EOM | Options::BTAG),
            sort: (marks >> 32) as u16,
            sync: Serial(marks as u32),
            seq,
            body: body.ok_or(malformed)?,
        })
    }

    /// The length of the packet at the start of `octets`, by its header.
    pub(crate) fn stated_len(octets: &[u8]) -> Option<usize> {
        Some(HEADER + u32::from_be_bytes(*octets.get(12..)?.first_chunk()?) as usize)
    }
}

/// What is left to read of a body.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        take_array(&mut self.0)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn body(mut self, ptype: u8, options: Options) -> Option<Body<'a>> {
        match ptype {
            ptype::DATA => self.data(options).filter(|data| data.len() > 0).map(Body::Data),
            ptype::CNTL => {
                let status = self.status()?;
                self.0.is_empty().then_some(Body::Control(status, None))
            }
            _ => self.rare_body(ptype, options),
        }
    }

    fn rare_body(mut self, ptype: u8, options: Options) -> Option<Body<'a>> {
        match ptype {
            ptype::FIRST => {
                let opening = self.opening()?;
                Some(Body::First(opening, Some(self.data(options)?).filter(|data| data.len() > 0)))
            }
            ptype::ECNTL => {
                let status = self.status()?;
                let count = self.u32()?;
                let (spans, []) = self.0.as_chunks() else { return None };
                (spans.len() == count as usize).then_some(Body::Control(status, Some(Spans(spans))))
            }
            ptype::TCNTL => {
                let status = self.status()?;
                let _reserved_and_key: [u8; 12] = self.array()?;
                let traffic = self.traffic()?;
                (self.0.len() <= MAX_CONNECT_DATA).then_some(Body::Accept(status, traffic, self.0))
            }
            ptype::JCNTL => {
                let status = self.status()?;
                let _reserved = self.u32()?;
                let key = self.u64()?;
                self.address()?;
                Some(Body::Join(status, self.traffic()?, key))
            }
            ptype::DIAG => Diag::parse(self.u32()?, self.u32()?, self.0).map(Body::Diag),
            _ => None,
        }
    }

    fn data(mut self, options: Options) -> Option<Data<'a>> {
        let tagged = options.contains(Options::BTAG);
        let tag = if tagged { self.u64()? } else { 0 };
        let content = Content::of(options.contains(Options::EOM), tag & PACKED != 0);
        Some(Data { content, tagged, begins: tag & BEGINS != 0, octets: self.0 })
    }

    fn status(&mut self) -> Option<Status> {
        Some(Status { rseq: self.u64()?, alloc: self.u64()?, echo: Serial(self.u32()?) })
    }

    /// The lengths of the two TSAPs, and their first octets.
    fn address(&mut self) -> Option<(usize, usize, [u8; NAMES])> {
        let [0, len, _domain, TSAP_FORMAT, called, calling] = self.array()? else { return None };
        (usize::from(len) == ADDRESS).then_some((called.into(), calling.into(), self.array()?))
    }

    fn traffic(&mut self) -> Option<Traffic> {
        let [0, len, service, format] = self.array()? else { return None };
        match (format, usize::from(len)) {
            (0, NULL_TRAFFIC) => self.u32().map(|_| Traffic { service, ..Traffic::default() }),
            (1, RATE_TRAFFIC) => Some(Traffic {
                service,
                max_data: self.u32()?,
                inbound: Rate { rate: self.u32()?, burst: self.u32()? },
                outbound: Rate { rate: self.u32()?, burst: self.u32()? },
            }),
            _ => None,
        }
    }

    fn opening(&mut self) -> Option<Opening<'a>> {
        let (called, calling, start) = self.address()?;
        let traffic = self.traffic()?;
        let credit = u16::from_be_bytes(self.array()?);
        let sent_after = self.u64()?;
        let [user_len] = self.array()?;
        let mut names = [0; 64];
        names[..NAMES].copy_from_slice(&start);
        let rest = self.0.split_off(..(called + calling).saturating_sub(NAMES))?;
        names[NAMES..].get_mut(..rest.len())?.copy_from_slice(rest);
        let user_data = self.0.split_off(..usize::from(user_len))?;
        (user_data.len() <= MAX_CONNECT_DATA).then_some(Opening {
            called: Tsap::new(&names[..called]).ok()?,
            calling: Tsap::new(&names[called..][..calling]).ok()?,
            traffic,
            credit,
            sent_after: (sent_after > 0).then_some(Instant::from_nanos(sent_after)),
            user_data,
        })
    }
}
