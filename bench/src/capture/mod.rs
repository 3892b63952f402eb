//! Capture files: recording a link, and finding the TPDUs and our other packets in a capture.
//!
//! ```text
//! file (pcap, pcapng, gzip) -> frame -+-> LLC or EtherType --+-> Inspector -> Record
//!                                     +-> TCP stream -> TPKT +
//! ```

mod file;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod pcapng;
mod record;
mod streams;
#[cfg(test)]
mod tests;
mod tpkt;
mod tunnel;

use std::io::{self, Read};
use std::time::Duration;

use tp4x_engine::MacAddress;
use tp4x_engine::inspect::{Inspector, Summary};

use self::file::Packet;
use self::frame::{Contents, Payload};
use self::record::Origin;
pub use self::record::Record;
use self::streams::{StreamEvent, Streams};
use self::tpkt::Piece;
pub use tp4x_engine::link::{Recorded, Recording};

/// Why a capture could not be read to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is empty.
    #[error("it is empty, and so no capture")]
    Empty,
    /// The input is some other kind of file.
    #[error("it is neither pcap nor pcapng: {0}")]
    Foreign(String),
    /// The input ends within a record, after this many frames.
    #[error("it is cut short after frame {0}; was it still being written, or copied in part?")]
    Truncated(u64),
    /// The input's structure is wrong, or reading it failed.
    #[error("it cannot be read after frame {frames}: {cause}")]
    Unreadable {
        /// The frames before the fault.
        frames: u64,
        /// What the fault is.
        cause: String,
    },
    /// Some frames were skipped, because they are of another kind of link.
    #[error(
        "{frames} of its frames have link type {link_type}; only Ethernet, Linux cooked, loopback \
         and raw IP captures can be read"
    )]
    LinkType {
        /// How many.
        frames: u64,
        /// The number of the first such type.
        link_type: u32,
    },
    /// The caller's function failed.
    #[error(transparent)]
    Output(io::Error),
}

/// Calls `each` for every TPDU, and every packet of CLNP, ES-IS, XTP and Delta-t that holds none, in a pcap or pcapng capture, which may be gzipped. On an error,
/// `each` has seen every TPDU before the fault.
///
/// Memory is bounded whatever the length of the capture.
pub fn decode(input: impl Read, each: impl FnMut(&Record) -> io::Result<()>) -> Result<(), Error> {
    let mut decoder =
        Decoder { inspector: Inspector::default(), streams: Streams::default(), each, start: None };
    let mut unknown = None;
    let outcome = file::read(input, |packet| {
        if !frame::is_known(packet.link_type) {
            unknown.get_or_insert((0, packet.link_type.into())).0 += 1;
        }
        decoder.packet(packet)
    });
    if !matches!(outcome, Err(Error::Output(_))) {
        let events = decoder.streams.finish();
        decoder.inspect(events).map_err(Error::Output)?;
    }
    outcome?;
    unknown.map_or(Ok(()), |(frames, link_type)| Err(Error::LinkType { frames, link_type }))
}

struct Decoder<F> {
    inspector: Inspector,
    streams: Streams,
    each: F,
    /// The time of the first frame.
    start: Option<Duration>,
}

impl<F: FnMut(&Record) -> io::Result<()>> Decoder<F> {
    fn packet(&mut self, packet: &Packet<'_>) -> io::Result<()> {
        self.start.get_or_insert(packet.time);

        // The octets that the snapshot length cut off are replaced by zeros, so that every length
        // field still fits.
        let octets = packet.at_full_length();
        let is_cut = packet.is_cut();
        self.inspector.set_time(packet.time.saturating_sub(self.start.unwrap_or_default()));
        let Some(Contents { vlan, tunnel, payload }) = frame::parse(packet.link_type, &octets)
        else {
            return Ok(());
        };
        let origin = Origin { frame: packet.number, time: packet.time, vlan, tunnel, is_cut };
        let tpdus = match payload {
            Payload::Iso { from, to, pdu } => self.inspector.clnp(from, to, pdu),
            Payload::PaddedIso { from, pdu } => self.without_padding(from, pdu),
            Payload::ShortIso { from, to, len } => {
                let problem = "the 802.3 length does not fit the frame".to_owned();
                vec![Summary::unreadable(from.into(), to.map(Into::into), len, problem)]
            }
            Payload::Other { from, to, ether_type, octets } => {
                Vec::from_iter(self.inspector.ether_type(from, to, ether_type, octets))
            }
            Payload::Tcp(segment) => {
                let events = self.streams.add(&segment, origin);
                return self.inspect(events);
            }
        };
        self.report(tpdus, origin)
    }

    /// Removes the fewest padding octets that leave valid TPDUs. Padding is the usual 00, or the
    /// engine's A7.
    fn without_padding(&mut self, from: MacAddress, pdu: &[u8]) -> Vec<Summary> {
        if pdu.first() != Some(&0) {
            // A network header has the length.
            return self.inspector.clnp(from, None, pdu);
        }
        let is_padding = |octet: &&u8| matches!(octet, 0x00 | 0xa7) && pdu.last() == Some(octet);
        let is_sound = |tpdu: &Summary| tpdu.problem.is_none() && tpdu.checksum != Some(false);
        (0..=pdu.iter().rev().take_while(is_padding).count())
            .map(|padding| self.inspector.clnp(from, None, &pdu[..pdu.len() - padding]))
            .find(|tpdus| tpdus.iter().all(is_sound))
            .unwrap_or_else(|| self.inspector.clnp(from, None, pdu))
    }

    fn inspect(&mut self, events: Vec<StreamEvent>) -> io::Result<()> {
        events.into_iter().try_for_each(|StreamEvent { ends: (from, to), origin, piece }| {
            let tpdus = match piece {
                Piece::Tpkt(octets) => self.inspector.tpkt(from, to, &octets),
                Piece::Skipped(len, why) => {
                    vec![Summary::unreadable(from.into(), Some(to.into()), len, why.into())]
                }
            };
            self.report(tpdus, origin)
        })
    }

    fn report(&mut self, tpdus: Vec<Summary>, origin: Origin) -> io::Result<()> {
        let start = self.start.unwrap_or_default();
        tpdus.into_iter().try_for_each(|mut tpdu| {
            tpdu.checksum = tpdu.checksum.filter(|_| !origin.is_cut);
            (self.each)(&Record { origin, start, tpdu })
        })
    }
}
