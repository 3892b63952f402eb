//! The packets of a pcapng file.
//!
//! The `pcap-file` crate refuses a whole file for one option that it cannot read, such as a comment that is
//! not UTF-8. This reads only the two options that the packets' times depend on.

use std::io::{self, BufRead, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER: u32 = 0x1a2b_3c4d;
const TIME_RESOLUTION: u64 = 9;
const TIME_OFFSET: u64 = 14;

/// A block's type, its length and that length again.
const FRAMING: usize = 12;
/// The longest block that Wireshark reads, and far more interfaces than a section has.
const MAX_BLOCK: usize = 128 << 20;
const MAX_INTERFACES: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
struct Interface {
    link_type: DataLink,
    ticks_per_second: u128,
    offset_seconds: i64,
}

/// A packet's link type, its time, its octets and its length on the wire.
pub(super) type Captured<'a> = (DataLink, Duration, &'a [u8], u32);

#[derive(Debug)]
pub(super) struct Reader<R> {
    input: R,
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// A simple packet has no time, and is given that of the packet before it.
    latest: Duration,
    /// The body of the latest block.
    body: Vec<u8>,
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(input: R) -> Self {
        let latest = Duration::ZERO;
        Self { input, is_big_endian: true, interfaces: Vec::new(), latest, body: Vec::new() }
    }

    pub(super) fn next_packet(&mut self) -> io::Result<Option<Captured<'_>>> {
        while !self.input.fill_buf()?.is_empty() {
            match self.read_block()? {
                SECTION => self.interfaces.clear(),
                INTERFACE if self.interfaces.len() < MAX_INTERFACES => {
                    self.interfaces.push(self.interface().ok_or_else(too_short)?);
                }
                kind @ (OLD_PACKET | SIMPLE_PACKET | ENHANCED_PACKET) => {
                    return self.packet(kind).map(Some);
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Reads the next block's body, and returns its type.
    fn read_block(&mut self) -> io::Result<u32> {
        let mut start = [0; FRAMING];
        self.input.read_exact(&mut start)?;
        if start.starts_with(&SECTION.to_be_bytes()) {
            self.is_big_endian = start.ends_with(&BYTE_ORDER.to_be_bytes());
            if self.number(&start[8..]) != u64::from(BYTE_ORDER) {
                return Err(invalid("a section does not state its byte order"));
            }
        }
        let len = self.number(&start[4..8]) as usize;
        if !(FRAMING..=MAX_BLOCK).contains(&len) || !len.is_multiple_of(4) {
            return Err(invalid("a block has an impossible length"));
        }
        start[8..].clone_into(&mut self.body);
        let left = len - FRAMING;
        if self.input.by_ref().take(left as u64).read_to_end(&mut self.body)? < left {
            return Err(ErrorKind::UnexpectedEof.into());
        } else if self.body[left..] != start[4..8] {
            return Err(invalid("a block ends with another length than it starts with"));
        }
        self.body.truncate(left);
        Ok(self.number(&start[..4]) as u32)
    }

    fn number(&self, octets: &[u8]) -> u64 {
        let append = |number: u64, &octet: &u8| number << 8 | u64::from(octet);
        if self.is_big_endian {
            octets.iter().fold(0, append)
        } else {
            octets.iter().rfold(0, append)
        }
    }

    /// The number of `len` octets at this place in the body.
    fn field(&self, at: usize, len: usize) -> Option<u64> {
        self.body.get(at..at + len).map(|octets| self.number(octets))
    }

    fn interface(&self) -> Option<Interface> {
        let link_type = DataLink::from(self.field(0, 2)? as u32);
        let mut interface = Interface { link_type, ticks_per_second: 1_000_000, offset_seconds: 0 };
        let mut at = 8;
        while let Some((code @ 1.., len)) = self.field(at, 2).zip(self.field(at + 2, 2)) {
            match (code, len) {
                (TIME_RESOLUTION, 1) => {
                    let resolution = self.field(at + 4, 1)? as u32;
                    let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow(resolution & 0x7f);
                }
                (TIME_OFFSET, 8) => interface.offset_seconds = self.field(at + 4, 8)?.cast_signed(),
                _ => {}
            }
            at += 4 + (len as usize).next_multiple_of(4);
        }
        Some(interface)
    }

    fn packet(&mut self, kind: u32) -> io::Result<Captured<'_>> {
        let number = match kind {
            SIMPLE_PACKET => Some(0),
            OLD_PACKET => self.field(0, 2),
            _ => self.field(0, 4),
        };
        let interface = *(self.interfaces.get(number.ok_or_else(too_short)? as usize))
            .ok_or_else(|| invalid("a packet names an interface that was not described"))?;
        let word = |at: usize| self.field(4 * at, 4).ok_or_else(too_short);
        let (start, len, original_len) = if kind == SIMPLE_PACKET {
            (4, word(0)?.min(self.body.len() as u64 - 4), word(0)?)
        } else {
            let (ticks, lengths) = (word(1)? << 32 | word(2)?, (20, word(3)?, word(4)?));
            self.latest = interface.time_of(ticks);
            lengths
        };
        let octets = self.body[start..].get(..len as usize).ok_or_else(too_short)?;
        Ok((interface.link_type, self.latest, octets, original_len as u32))
    }
}

impl Interface {
    fn time_of(&self, ticks: u64) -> Duration {
        let nanos = u128::from(ticks) * 1_000_000_000 / self.ticks_per_second;
        let seconds = ((nanos / 1_000_000_000) as u64).saturating_add_signed(self.offset_seconds);
        Duration::new(seconds, (nanos % 1_000_000_000) as u32)
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

fn too_short() -> io::Error {
    invalid("a block is too short for its fields")
}
