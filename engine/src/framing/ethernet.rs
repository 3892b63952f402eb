//! Ethernet frames with an optional 802.1Q tag, and ISO's LLC header in them.

use super::FrameError;
use crate::MacAddress;

/// Both SAPs name the ISO network layer; the frame is unnumbered information.
pub(crate) const LLC: [u8; 3] = [0xfe, 0xfe, 0x03];
/// Stands in for the 802.3 length above [`MAX_LENGTH`].
const JUMBO_LLC: u16 = 0x8870;
const MAX_LENGTH: usize = 1500;
const VLAN: u16 = 0x8100;
/// A frame shorter than this is padded.
const MIN_FRAME: usize = 60;
/// The most payload that padding can explain, even after a switch has added a tag.
const MAX_PADDED: usize = 50;
/// The padding octet. If a damaged length field makes padding look like data, the Fletcher checksum
/// must notice. Its sums are taken modulo 255, so the value has no factor in common with 255.
const PADDING: u8 = 0xa7;

/// A checked view of a frame.
#[derive(Debug)]
pub(crate) struct Frame<'a> {
    pub(crate) destination: MacAddress,
    pub(crate) source: MacAddress,
    pub(crate) vlan: Option<u16>,
    /// The EtherType or the 802.3 length.
    pub(crate) kind: u16,
    pub(crate) payload: &'a [u8],
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub(crate) fn parse(octets: &'a [u8]) -> Result<Self, FrameError> {
        Self::split(octets).ok_or(FrameError::Malformed("shorter than an Ethernet header"))
    }

    #[inline(always)]
    fn split(octets: &'a [u8]) -> Option<Self> {
        let (destination, rest) = octets.split_first_chunk()?;
        let (source, rest) = rest.split_first_chunk()?;
        let (kind, mut payload) = rest.split_first_chunk()?;
        let mut kind = u16::from_be_bytes(*kind);
        let mut vlan = None;
        if kind == VLAN {
            let (&[a, b, c, d], rest) = payload.split_first_chunk()?;
            // VLAN 0 carries only a priority.
            vlan = Some(u16::from_be_bytes([a, b]) & 0xfff).filter(|&id| id != 0);
            kind = u16::from_be_bytes([c, d]);
            payload = rest;
        }
        Some(Self {
            destination: MacAddress::new(*destination),
            source: MacAddress::new(*source),
            vlan,
            kind,
            payload,
        })
    }

    /// What follows ISO's LLC header, without padding.
    #[inline(always)]
    pub(crate) fn iso_payload(&self) -> Result<&'a [u8], FrameError> {
        let length = match usize::from(self.kind) {
            length @ ..=MAX_LENGTH => length,
            _ if self.kind == JUMBO_LLC => self.payload.len(),
            _ => return Err(FrameError::Foreign),
        };
        if !self.payload.starts_with(&LLC) {
            return Err(FrameError::Foreign);
        }
        let wrong = FrameError::Malformed("the 802.3 length does not fit the frame");
        let (unit, trailer) = self.payload.split_at_checked(length).ok_or(wrong)?;
        // The Fletcher checksum cannot detect the loss of trailing 00 or FF octets. If the frame is
        // too long to have been padded, a trailer of only such octets is data that a damaged
        // length field has cut off.
        let unseen = || trailer.iter().all(|octet| matches!(octet, 0x00 | 0xff));
        if !trailer.is_empty() && self.payload.len() > MAX_PADDED && unseen() {
            return Err(wrong);
        }
        unit.get(LLC.len()..).ok_or(wrong)
    }
}

pub(crate) fn header_len(vlan: Option<u16>) -> usize {
    if vlan.is_some() { 18 } else { 14 }
}

/// The length or type field for an LLC unit of `len` octets.
fn llc_kind(len: usize) -> u16 {
    if len <= MAX_LENGTH { len as u16 } else { JUMBO_LLC }
}

#[inline(always)]
pub(crate) fn emit_header(
    frame: &mut [u8],
    destination: MacAddress,
    source: MacAddress,
    vlan: Option<u16>,
    kind: u16,
) {
    let header = &mut frame[..header_len(vlan)];
    header[..6].copy_from_slice(&destination.octets());
    header[6..12].copy_from_slice(&source.octets());
    if let Some(id) = vlan {
        header[12..14].copy_from_slice(&VLAN.to_be_bytes());
        header[14..16].copy_from_slice(&id.to_be_bytes());
    }
    header[header_len(vlan) - 2..].copy_from_slice(&kind.to_be_bytes());
}

/// Writes the Ethernet and LLC headers of a frame whose network PDU is in place and reaches to `end`.
/// Pads the frame, and returns its length.
#[inline(always)]
pub(crate) fn emit_llc_headers(
    frame: &mut [u8],
    destination: MacAddress,
    source: MacAddress,
    vlan: Option<u16>,
    end: usize,
) -> usize {
    let header = header_len(vlan);
    frame[header..][..LLC.len()].copy_from_slice(&LLC);
    emit_header(frame, destination, source, vlan, llc_kind(end - header));
    pad(frame, end)
}

/// The frame that carries a network `pdu`.
pub(crate) fn llc_frame(
    destination: MacAddress,
    source: MacAddress,
    vlan: Option<u16>,
    pdu: &[u8],
) -> Vec<u8> {
    let start = header_len(vlan) + LLC.len();
    let mut frame = [&[0; MIN_FRAME][..start], pdu, &[0; MIN_FRAME]].concat();
    let len = emit_llc_headers(&mut frame, destination, source, vlan, start + pdu.len());
    frame.truncate(len);
    frame
}

/// Pads a frame of `len` octets to the minimum, which some drivers leave to the sender, and
/// returns its new length.
pub(crate) fn pad(frame: &mut [u8], len: usize) -> usize {
    if len < MIN_FRAME {
        // With a fixed length this compiles to a few stores. The buffer has room for the excess.
        frame[len..][..MIN_FRAME - 12].fill(PADDING);
    }
    len.max(MIN_FRAME)
}
