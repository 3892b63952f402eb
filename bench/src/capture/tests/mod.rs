mod files;
mod frames;
mod protocols;
mod recording;
mod tcp;
mod tshark;
mod tunnels;

use super::fuzz::pcap;
use super::{Error, decode};

const ETHERNET: u32 = 1;
const ADDRESSES: &str = "020000000002 020000000001";

/// The octets of hex digits, with spaces anywhere.
fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let octet = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(octet).collect()
}

/// An Ethernet frame with these TPDUs.
fn frame(tpdus: &str) -> Vec<u8> {
    hex(&format!("{ADDRESSES} {:04x} fefe03 00 {tpdus}", hex(tpdus).len() + 4))
}

/// The lines from their type on, and how reading ended.
fn read(file: &[u8]) -> (Vec<String>, Result<(), Error>) {
    let mut lines = Vec::new();
    let outcome = decode(file, |record| {
        lines.push(
            record.to_string().split_once(" > ").unwrap().1.split_once(' ').unwrap().1.into(),
        );
        Ok(())
    });
    (lines, outcome)
}

#[track_caller]
fn lines(link_type: u32, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<String> {
    let (lines, outcome) = read(&pcap(link_type, frames));
    outcome.unwrap();
    lines
}
