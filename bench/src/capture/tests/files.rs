//! File formats, and files that are not whole or not captures.

use std::io::{self, Read, Write};

use flate2::write::GzEncoder;

use super::{ETHERNET, Error, decode, frame, hex, pcap, read};
use crate::capture::fuzz;

const DC: &str = "05 c0 0001 0002";

fn plain() -> Vec<u8> {
    pcap(ETHERNET, [frame(DC), frame(DC)])
}

/// A section, an interface, an enhanced packet, a block of no known type and a simple packet.
fn pcapng() -> Vec<u8> {
    let section = "0a0d0d0a 0000001c 1a2b3c4d 00010000 ffffffffffffffff 0000001c";
    let interface = "00000001 00000014 00010000 00000000 00000014";
    let enhanced = "00000006 00000038 00000000 00000000 00000001 00000018 00000018";
    let rest = "00000038 00000099 0000000c 0000000c 00000003 00000028 00000018";
    let start = hex(&format!("{section} {interface} {enhanced}"));
    [start, frame(DC), hex(rest), frame(DC), hex("00000028")].concat()
}

fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

/// Gives one octet at a time, as a slow pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(1).read(buffer)
    }
}

#[test]
fn both_formats_are_read_gzipped_or_not_however_they_arrive() {
    for file in [plain(), pcapng(), gzip(&plain()), gzip(&pcapng())] {
        let mut frames = Vec::new();
        decode(Trickle(&file), |record| {
            frames.push((record.frame(), record.tpdu().kind));
            Ok(())
        })
        .unwrap();
        assert_eq!(frames, [(1, Some("DC")), (2, Some("DC"))]);
    }
}

#[test]
fn only_the_options_of_time_are_read() {
    let section = "0a0d0d0a 1c000000 4d3c2b1a 01000000 ffffffffffffffff 1c000000";
    // A description that is not UTF-8, an address of the wrong length, 2^-2 s a tick, and 5 s later.
    let options = "03000200 e9ff0000 04000100 01000000 09000100 82000000 0e000800 0500000000000000";
    let interface = format!("01000000 38000000 01000000 00000000 {options} 38000000");
    let packet = "06000000 40000000 00000000 00000000 07000000 18000000 18000000";
    let file = [
        hex(&format!("{section} {interface} {packet}")),
        frame(DC),
        hex("0100ff00 e9000000 40000000"),
    ];
    let mut json = String::new();
    decode(&file.concat()[..], |record| {
        json = serde_json::to_string(record)?;
        Ok(())
    })
    .unwrap();
    assert!(json.contains(r#""unix_us":6750000,"#) && json.contains("DC"), "{json}");
}

#[test]
fn a_truncated_file_gives_what_it_has_and_then_says_so() {
    for (file, whole) in [(plain(), 1), (pcapng(), 1), (gzip(&plain()), 2)] {
        let (lines, outcome) = read(&file[..file.len() - 3]);
        assert_eq!(lines.len() as u64, whole);
        assert!(matches!(outcome, Err(Error::Truncated(frames)) if frames == whole), "{outcome:?}");
        assert!(matches!(read(&file[..9]).1, Err(Error::Truncated(0))));
    }
}

#[test]
fn other_files_get_a_message_with_the_cause() {
    let mut damaged = pcapng();
    *damaged.last_mut().unwrap() = 0;
    for (file, cause) in [
        (Vec::new(), "it is empty"),
        (b"\x1b[2Jhello".to_vec(), "neither pcap nor pcapng: it starts with \"\\x1b[2J\""),
        (gzip(b"hello"), "neither pcap nor pcapng: it starts with \"hell\""),
        (hex("28b52ffd 00"), "zstd -dc"),
        (pcap(105, [frame(DC)]), "1 of its frames have link type 105"),
        (damaged, "cannot be read after frame 1: "),
    ] {
        let message = read(&file).1.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_failure_of_the_output_ends_the_reading() {
    let mut calls = 0;
    let outcome = decode(&plain()[..], |_| {
        calls += 1;
        Err(io::ErrorKind::BrokenPipe.into())
    });
    assert!(matches!(outcome, Err(Error::Output(_))) && calls == 1);
}

#[test]
fn the_reader_takes_any_octets() {
    let segments = hex("00 06 00 80 0300 0008 06 00 88 0300 0007 06 04 84 02f0 8061 03 05 00 00");
    let samples = [plain(), pcapng(), gzip(&pcapng()), segments];
    for seed in 0..1_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut input = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.u8(..4) {
            let at = rng.usize(..input.len());
            input[at] = rng.u8(..);
        }
        assert!(std::panic::catch_unwind(|| fuzz::capture(&input)).is_ok(), "seed {seed}");
    }
}
