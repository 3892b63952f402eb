//! The messages on the control socket. Each has 128 octets: a type, and packed fields in the host's
//! byte order.

use super::fault::Fault;

pub(super) const LEN: usize = 128;
/// Major 2, minor 0.
pub(super) const VERSION: u16 = 0x0200;
/// The interface mode whose buffers hold whole Ethernet frames.
pub(super) const ETHERNET: u8 = 0;

const NAME_LEN: usize = 32;
const SECRET_LEN: usize = 24;
const REASON_LEN: usize = 96;
/// What this end calls itself and its interface.
const NAME: &str = concat!("tp4x ", env!("CARGO_PKG_VERSION"));

mod kind {
    pub(super) const ACK: u16 = 1;
    pub(super) const HELLO: u16 = 2;
    pub(super) const INIT: u16 = 3;
    pub(super) const ADD_REGION: u16 = 4;
    pub(super) const ADD_RING: u16 = 5;
    pub(super) const CONNECT: u16 = 6;
    pub(super) const CONNECTED: u16 = 7;
    pub(super) const DISCONNECT: u16 = 8;
}

/// Which way a ring carries frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    ToClient = 0,
    ToServer = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Ack,
    Hello(Hello),
    Init {
        version: u16,
        id: u32,
        mode: u8,
    },
    /// It comes with the region's file.
    AddRegion {
        index: u16,
        size: u64,
    },
    /// It comes with the ring's eventfd.
    AddRing(RingPlace),
    Connect,
    Connected,
    Disconnect {
        reason: String,
    },
}

/// What a server accepts. Each limit on a count is the highest index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hello {
    pub(super) min_version: u16,
    pub(super) max_version: u16,
    pub(super) max_region: u16,
    pub(super) max_ring_to_client: u16,
    pub(super) max_ring_to_server: u16,
    pub(super) max_log2_slots: u8,
}

/// Where a ring lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RingPlace {
    pub(super) direction: Direction,
    pub(super) index: u16,
    pub(super) region: u16,
    pub(super) offset: u32,
    pub(super) log2_slots: u8,
    pub(super) private_header_len: u16,
}

/// The rest of a message. No message's fields reach its end.
struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn array<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().expect("every message fits 128 octets");
        self.0 = rest;
        *field
    }

    fn u8(&mut self) -> u8 {
        u8::from_ne_bytes(self.array())
    }

    fn u16(&mut self) -> u16 {
        u16::from_ne_bytes(self.array())
    }

    fn u32(&mut self) -> u32 {
        u32::from_ne_bytes(self.array())
    }
}

/// A field of text, which ends with a zero.
fn text<const N: usize>(text: &str) -> [u8; N] {
    let mut field = [0; N];
    let len = text.len().min(N - 1);
    field[..len].copy_from_slice(&text.as_bytes()[..len]);
    field
}

impl Message {
    pub(super) fn parse(octets: &[u8; LEN]) -> Result<Self, Fault> {
        let mut reader = Reader(octets);
        Ok(match reader.u16() {
            kind::ACK => Self::Ack,
            kind::HELLO => {
                reader.array::<NAME_LEN>();
                Self::Hello(Hello {
                    min_version: reader.u16(),
                    max_version: reader.u16(),
                    max_region: reader.u16(),
                    max_ring_to_client: reader.u16(),
                    max_ring_to_server: reader.u16(),
                    max_log2_slots: reader.u8(),
                })
            }
            kind::INIT => Self::Init { version: reader.u16(), id: reader.u32(), mode: reader.u8() },
            kind::ADD_REGION => {
                Self::AddRegion { index: reader.u16(), size: u64::from_ne_bytes(reader.array()) }
            }
            kind::ADD_RING => Self::AddRing(RingPlace {
                direction: [Direction::ToClient, Direction::ToServer]
                    [usize::from(reader.u16() & 1)],
                index: reader.u16(),
                region: reader.u16(),
                offset: reader.u32(),
                log2_slots: reader.u8(),
                private_header_len: reader.u16(),
            }),
            kind::CONNECT => Self::Connect,
            kind::CONNECTED => Self::Connected,
            kind::DISCONNECT => {
                let _code = reader.u32();
                let field = reader.array::<REASON_LEN>();
                let reason = field.split(|&octet| octet == 0).next().unwrap_or_default();
                Self::Disconnect { reason: String::from_utf8_lossy(reason).into() }
            }
            _ => return Err(Fault::Protocol("a message is of no known type")),
        })
    }

    pub(super) fn emit(&self) -> [u8; LEN] {
        let name = text::<NAME_LEN>(NAME);
        let (kind, fields) = match *self {
            Self::Ack => (kind::ACK, Vec::new()),
            Self::Hello(hello) => {
                let Hello { min_version, max_version, max_region, .. } = hello;
                let rings = [hello.max_ring_to_client, hello.max_ring_to_server];
                let words = [min_version, max_version, max_region, rings[0], rings[1]];
                let words = words.map(u16::to_ne_bytes);
                (kind::HELLO, [&name, words.as_flattened(), &[hello.max_log2_slots]].concat())
            }
            Self::Init { version, id, mode } => {
                let (version, id) = (version.to_ne_bytes(), id.to_ne_bytes());
                (kind::INIT, [&version[..], &id, &[mode], &[0; SECRET_LEN], &name].concat())
            }
            Self::AddRegion { index, size } => {
                (kind::ADD_REGION, [&index.to_ne_bytes()[..], &size.to_ne_bytes()].concat())
            }
            Self::AddRing(ring) => {
                let words = [ring.direction as u16, ring.index, ring.region].map(u16::to_ne_bytes);
                let offset = ring.offset.to_ne_bytes();
                let private = ring.private_header_len.to_ne_bytes();
                (
                    kind::ADD_RING,
                    [words.as_flattened(), &offset, &[ring.log2_slots], &private].concat(),
                )
            }
            Self::Connect => (kind::CONNECT, name.into()),
            Self::Connected => (kind::CONNECTED, name.into()),
            Self::Disconnect { ref reason } => {
                (kind::DISCONNECT, [&[0; 4][..], &text::<REASON_LEN>(reason)].concat())
            }
        };
        let mut octets = [0; LEN];
        octets[..2].copy_from_slice(&kind.to_ne_bytes());
        octets[2..][..fields.len()].copy_from_slice(&fields);
        octets
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    fn padded(start: &[u8]) -> [u8; LEN] {
        std::array::from_fn(|at| start.get(at).copied().unwrap_or(0))
    }

    #[test]
    fn fields_are_packed() {
        let ring = RingPlace {
            direction: Direction::ToServer,
            index: 2,
            region: 3,
            offset: 0x4080,
            log2_slots: 10,
            private_header_len: 0x105,
        };
        let hello = Hello {
            min_version: VERSION,
            max_version: 0x201,
            max_region: 255,
            max_ring_to_client: 1,
            max_ring_to_server: 2,
            max_log2_slots: 14,
        };
        let name = text::<NAME_LEN>(NAME);
        for (message, octets) in [
            (Message::AddRing(ring), b"\x05\0\x01\0\x02\0\x03\0\x80\x40\0\0\x0a\x05\x01".to_vec()),
            (Message::AddRegion { index: 1, size: 1 << 32 }, b"\x04\0\x01\0\0\0\0\0\x01".to_vec()),
            (Message::Disconnect { reason: "bye".into() }, b"\x08\0\0\0\0\0bye".to_vec()),
            (
                Message::Hello(hello),
                [b"\x02\0", &name[..], b"\0\x02\x01\x02\xff\0\x01\0\x02\0\x0e"].concat(),
            ),
            (
                Message::Init { version: VERSION, id: 7, mode: 1 },
                [b"\x03\0\0\x02\x07\0\0\0\x01", &[0; SECRET_LEN][..], &name].concat(),
            ),
        ] {
            assert_eq!(message.emit(), padded(&octets), "{message:?}");
            assert_eq!(Message::parse(&padded(&octets)).unwrap(), message);
        }
    }

    #[test]
    fn a_reason_without_an_end_stops_with_its_field() {
        let mut octets = [b'x'; LEN];
        octets[..2].copy_from_slice(&[8, 0]);
        let reason = "x".repeat(REASON_LEN);
        assert_eq!(Message::parse(&octets).unwrap(), Message::Disconnect { reason });
    }
}
