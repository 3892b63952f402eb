//! The packets of a pcap or pcapng file, gzipped or not.

use std::borrow::Cow;
use std::io::{self, BufReader, Cursor, ErrorKind, Read};
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};

use super::{Error, pcapng};

/// The largest snapshot length that libpcap allows.
const MAX_FRAME: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Packet<'a> {
    /// The frame's number, counted from one as in Wireshark.
    pub(super) number: u64,
    pub(super) time: Duration,
    pub(super) link_type: DataLink,
    octets: &'a [u8],
    original_len: u32,
}

impl Packet<'_> {
    pub(super) fn is_cut(&self) -> bool {
        self.octets.len() < MAX_FRAME.min(self.original_len as usize)
    }

    pub(super) fn at_full_length(&self) -> Cow<'_, [u8]> {
        let mut octets = Cow::Borrowed(self.octets);
        if self.is_cut() {
            octets.to_mut().resize(MAX_FRAME.min(self.original_len as usize), 0);
        }
        octets
    }
}

/// Calls `each` for every packet.
pub(super) fn read(
    input: impl Read,
    mut each: impl FnMut(&Packet<'_>) -> io::Result<()>,
) -> Result<(), Error> {
    let (mut magic, mut input) = peek(Box::new(input))?;
    if magic.starts_with(&[0x1f, 0x8b]) {
        (magic, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
    }
    match magic[..] {
        [] => Err(Error::Empty),
        [0x0a, 0x0d, 0x0d, 0x0a] => read_pcapng(input, &mut each),
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => read_pcap(input, &mut each),
        _ => Err(Error::Foreign(match magic[..] {
            [0x28, 0xb5, 0x2f, 0xfd] => "it is compressed; pipe it through `zstd -dc`".into(),
            [0xfd, b'7', b'z', b'X'] => "it is compressed; pipe it through `xz -dc`".into(),
            [b'B', b'Z', b'h', _] => "it is compressed; pipe it through `bzip2 -dc`".into(),
            _ => format!(
                "it starts with \"{}\"; `editcap` converts other capture formats",
                magic.escape_ascii()
            ),
        })),
    }
}

type Input<'a> = Box<dyn Read + 'a>;

/// The first four octets, and the input with them still in it.
fn peek(mut input: Input<'_>) -> Result<(Vec<u8>, Input<'_>), Error> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic).map_err(|error| failure(0, &error))?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

/// Names the innermost cause, since the outer ones only say that reading failed.
fn failure(frames: u64, error: &(dyn std::error::Error + 'static)) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(ErrorKind::UnexpectedEof) => Error::Truncated(frames),
        _ => Error::Unreadable { frames, cause: cause.to_string() },
    }
}

type Each<'a> = dyn FnMut(&Packet<'_>) -> io::Result<()> + 'a;

fn read_pcap(input: Input<'_>, each: &mut Each<'_>) -> Result<(), Error> {
    let mut reader = PcapReader::new(input).map_err(|error| failure(0, &error))?;
    let header = reader.header();
    // The high bits may say how long a frame check sequence is.
    let link_type = DataLink::from(u32::from(header.datalink) & 0xffff);
    let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1_000 };
    let mut number = 0;
    // Raw packets are not held to the snapshot length, which many writers exceed.
    while let Some(raw) = reader.next_raw_packet() {
        let raw = raw.map_err(|error| failure(number, &error))?;
        number += 1;
        let time = Duration::from_secs(raw.ts_sec.into())
            + Duration::from_nanos(u64::from(raw.ts_frac) * unit);
        each(&Packet { number, time, link_type, octets: &raw.data, original_len: raw.orig_len })
            .map_err(Error::Output)?;
    }
    Ok(())
}

fn read_pcapng(input: Input<'_>, each: &mut Each<'_>) -> Result<(), Error> {
    let mut reader = pcapng::Reader::new(BufReader::with_capacity(64 << 10, input));
    let mut number = 0;
    while let Some((link_type, time, octets, original_len)) =
        reader.next_packet().map_err(|error| failure(number, &error))?
    {
        number += 1;
        each(&Packet { number, time, link_type, octets, original_len }).map_err(Error::Output)?;
    }
    Ok(())
}
