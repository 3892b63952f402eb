//! Putting the segments of CLNP PDUs together (RFC 994 6.8), within bounds on memory and time.

use std::collections::VecDeque;

use super::DiscardReason;
use super::clnp::{Discard, Header, LIFETIME_UNIT, Pdu, SEGMENT_UNIT, Segmentation};
use crate::{Instant, MacAddress};

/// The most PDUs that are unfinished, and the most octets that they have together. Past either, the
/// oldest is dropped.
const MAX_PDUS: usize = 256;
const MAX_OCTETS: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Reassembly {
    /// The oldest is first.
    unfinished: VecDeque<Unfinished>,
    octets: usize,
    /// No PDU expires before this.
    expiry: Option<Instant>,
    /// The PDUs that were dropped unfinished, and have not been counted.
    dropped: usize,
}

/// A PDU of which some segments have come.
#[derive(Debug)]
pub(crate) struct Unfinished {
    /// That of the PDU as it was sent.
    pub(crate) header: Header,
    /// What an error report quotes, and the station that it goes to, once the first segment has come.
    pub(crate) first: Option<(Vec<u8>, MacAddress)>,
    expires_at: Instant,
    data: Vec<u8>,
    /// Whether each [`SEGMENT_UNIT`] of the data has come, and how many have not.
    has_unit: Vec<bool>,
    missing: usize,
}

impl Reassembly {
    /// Takes a valid `segment` that came `from` a station. Returns the header and the data of the PDU,
    /// if that is whole now.
    pub(crate) fn add(
        &mut self,
        segment: &Pdu<'_>,
        part: Segmentation,
        from: MacAddress,
        now: Instant,
    ) -> Result<Option<(Header, Vec<u8>)>, Discard> {
        let name = |it: &Header| (it.segmentation.map(|part| part.id), it.source, it.destination);
        let known =
            self.unfinished.iter().rposition(|it| name(&it.header) == name(&segment.header));
        let at = known.unwrap_or_else(|| self.start(&segment.header, part));
        let pdu = &mut self.unfinished[at];
        pdu.expires_at = pdu.expires_at.min(now + LIFETIME_UNIT * segment.header.lifetime.into());
        self.expiry = Some(self.next_deadline().min(self.unfinished[at].expires_at));
        let pdu = &mut self.unfinished[at];
        pdu.header.congested |= segment.header.congested;
        if part.offset == 0 {
            pdu.first.get_or_insert_with(|| (segment.quotation().to_vec(), from));
        }
        if pdu.header.kind != segment.header.kind || !pdu.fill(part, segment.data) {
            self.remove(at);
            return Err(Discard(DiscardReason::INTERFERENCE, 0));
        }
        Ok((pdu.missing == 0).then(|| self.remove(at)).flatten().map(|it| (it.header, it.data)))
    }

    /// Returns the place of the new PDU.
    fn start(&mut self, header: &Header, part: Segmentation) -> usize {
        let len = usize::from(part.whole);
        while self.unfinished.len() >= MAX_PDUS || self.octets + len > MAX_OCTETS {
            self.remove(0);
            self.dropped += 1;
        }
        self.octets += len;
        let units = len.div_ceil(SEGMENT_UNIT);
        self.unfinished.push_back(Unfinished {
            header: Header { segmentation: Some(Segmentation::of_whole(part.id, len)), ..*header },
            first: None,
            expires_at: Instant::NEVER,
            data: vec![0; len],
            has_unit: vec![false; units],
            missing: units,
        });
        self.unfinished.len() - 1
    }

    fn remove(&mut self, at: usize) -> Option<Unfinished> {
        self.unfinished.remove(at).inspect(|pdu| self.octets -= pdu.data.len())
    }

    /// Takes out a PDU whose lifetime has run out.
    pub(crate) fn next_expired(&mut self, now: Instant) -> Option<Unfinished> {
        self.expiry.filter(|&expiry| expiry <= now)?;
        let Some(at) = self.unfinished.iter().position(|pdu| pdu.expires_at <= now) else {
            self.expiry = self.unfinished.iter().map(|pdu| pdu.expires_at).min();
            return None;
        };
        self.dropped += 1;
        self.remove(at)
    }

    pub(crate) fn next_deadline(&self) -> Instant {
        self.expiry.unwrap_or(Instant::NEVER)
    }

    /// The number of PDUs that were dropped unfinished since the last call.
    pub(crate) fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }
}

impl Unfinished {
    /// Copies a segment in. Returns whether it agrees with those before it.
    fn fill(&mut self, part: Segmentation, mut data: &[u8]) -> bool {
        if usize::from(part.whole) != self.data.len() {
            return false;
        }
        if part.has_more {
            // The next segment starts at a whole unit, so it has any odd octets again.
            data = data.as_chunks::<SEGMENT_UNIT>().0.as_flattened();
        }
        let first = usize::from(part.offset) / SEGMENT_UNIT;
        let units = self.data.chunks_mut(SEGMENT_UNIT).zip(&mut self.has_unit).skip(first);
        for ((unit, has_come), new) in units.zip(data.chunks(SEGMENT_UNIT)) {
            if !std::mem::replace(has_come, true) {
                unit.copy_from_slice(new);
                self.missing -= 1;
            } else if unit != new {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Nsap;
    use crate::framing::clnp::Kind;

    #[test]
    fn a_flood_of_first_segments_stays_within_both_bounds() {
        let nsap = Nsap::new(&[0x49]).unwrap();
        for (whole, kept) in [(100, MAX_PDUS), (60_000, MAX_OCTETS / 60_000)] {
            let mut reassembly = Reassembly::default();
            for id in 0..1_000 {
                let part = Segmentation { id, offset: 0, whole, has_more: true };
                let header = Header::new(Kind::Data, nsap, nsap, 1);
                let octets = Header { segmentation: Some(part), ..header }.with_data(&[0; 8]);
                let segment = Pdu::parse(&octets).unwrap();
                assert_eq!(
                    reassembly.add(&segment, part, MacAddress::default(), Instant::ZERO),
                    Ok(None)
                );
            }
            assert_eq!(
                (reassembly.unfinished.len(), reassembly.take_dropped()),
                (kept, 1_000 - kept)
            );
            while reassembly.next_expired(Instant::ZERO + LIFETIME_UNIT).is_some() {}
            assert_eq!((reassembly.octets, reassembly.next_deadline()), (0, Instant::NEVER));
        }
    }
}
