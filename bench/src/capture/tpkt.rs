//! Finding TPKTs (RFC 1006) in one direction of a TCP connection, on whatever port.

use std::net::SocketAddr;

use tp4x_engine::inspect::{Inspector, Summary};

const HEADER: usize = 4;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Piece {
    /// What follows the header of a TPKT.
    Tpkt(Vec<u8>),
    /// This many octets were skipped, for this reason.
    Skipped(usize, &'static str),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    /// The start of the stream was not seen, or the TPKT boundaries have been lost. Any segment may
    /// start a TPKT.
    #[default]
    Seeking,
    /// The first octets of the stream will say whether it has TPKTs at all.
    Starting,
    Following,
    Foreign,
}

#[derive(Debug, Default)]
pub(super) struct Splitter {
    state: State,
    /// The start of a TPKT whose end has not arrived.
    partial: Vec<u8>,
}

impl Splitter {
    pub(super) fn from_the_start() -> Self {
        Self { state: State::Starting, partial: Vec::new() }
    }

    pub(super) fn is_foreign(&self) -> bool {
        self.state == State::Foreign
    }

    pub(super) fn memory(&self) -> usize {
        self.partial.capacity()
    }

    /// Takes the data of the next segment in order.
    pub(super) fn push(&mut self, data: &[u8], pieces: &mut Vec<Piece>) {
        if self.is_foreign() {
            return;
        }
        let mut octets = std::mem::take(&mut self.partial);
        octets.extend_from_slice(data);
        let mut rest = &octets[..];
        while self.may_start_tpkt(rest) {
            let len = rest.first_chunk().map(|&[_, _, a, b]| u16::from_be_bytes([a, b]).into());
            let Some(tpkt) = len.and_then(|len: usize| rest.split_off(..len)) else {
                let taken = octets.len() - rest.len();
                self.partial = if taken == 0 { octets } else { rest.to_vec() };
                return;
            };
            if self.state != State::Following && !is_iso_transport(&tpkt[HEADER..]) {
                break;
            }
            self.state = State::Following;
            pieces.push(Piece::Tpkt(tpkt[HEADER..].to_vec()));
        }
        if self.state == State::Following {
            pieces.push(Piece::Skipped(rest.len(), "the stream goes on with something not a TPKT"));
        }
        self.state = if self.state == State::Starting { State::Foreign } else { State::Seeking };
    }

    /// The capture lacks the next `len` octets.
    pub(super) fn gap(&mut self, len: usize, pieces: &mut Vec<Piece>) {
        let partial = std::mem::take(&mut self.partial).len();
        if self.state == State::Following {
            pieces.push(Piece::Skipped(partial + len, "the capture lacks a part of the stream"));
        }
        if !self.is_foreign() {
            self.state = State::Seeking;
        }
    }

    pub(super) fn unfinished(&self) -> Option<Piece> {
        (self.state == State::Following && !self.partial.is_empty())
            .then_some(Piece::Skipped(self.partial.len(), "the rest of this TPKT was not seen"))
    }

    /// Whether `octets` could be the start of a TPKT, as far as they go. Until a stream has had one
    /// TPKT, the start of the TPDU's header must be plausible too.
    fn may_start_tpkt(&self, octets: &[u8]) -> bool {
        let is_following = self.state == State::Following;
        match *octets {
            [] | [3] | [3, 0] | [3, 0, _] => true,
            [3, 0, a, b, ref tpdu @ ..] => {
                let len = usize::from(u16::from_be_bytes([a, b])).saturating_sub(HEADER);
                match *tpdu {
                    _ if len < 3 => false,
                    [indicator, code, ..] if !is_following => {
                        (2..len).contains(&indicator.into())
                            && matches!(code, 0x10 | 0x20 | 0x50..=0x70 | 0x80 | 0xc0 | 0xd0..=0xf7)
                    }
                    _ => true,
                }
            }
            _ => false,
        }
    }
}

/// Other protocols use TPKTs too, as H.323 does, and any stream may have four octets that look like one.
fn is_iso_transport(nsdu: &[u8]) -> bool {
    let anyone = SocketAddr::from(([0; 4], 0));
    Inspector::default().tpkt(anyone, anyone, nsdu).iter().all(Summary::is_plausible_tpdu)
}
