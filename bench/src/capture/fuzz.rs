//! The body of the `capture` target in `tests/fuzz`. It is here so that `cargo test` runs it too.

use etherparse::PacketBuilder;

/// A pcap file with a frame each millisecond.
pub(super) fn pcap(link_type: u32, frames: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut file =
        [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, link_type].map(u32::to_be_bytes).concat();
    for (count, frame) in (0..).zip(frames) {
        let len = frame.as_ref().len() as u32;
        file.extend([1, count * 1_000, len, len].map(u32::to_be_bytes).concat());
        file.extend(frame.as_ref());
    }
    file
}

/// An IP datagram of a TCP connection, in the direction and with the flags that `bits` say.
fn datagram(bits: u8, sequence: u8, data: &[u8]) -> Vec<u8> {
    let (from, to) = if bits & 1 == 0 { (1, 2) } else { (2, 1) };
    // Half of the numbers lie beyond the wrap.
    let sequence = u32::from(sequence).wrapping_sub(128);
    let mut tcp = PacketBuilder::ipv4([from; 4], [to; 4], 64).tcp(102, 102, sequence, 0);
    tcp = if bits & 2 == 0 { tcp } else { tcp.syn() };
    tcp = if bits & 4 == 0 { tcp } else { tcp.ack(u32::from(bits).wrapping_sub(128)) };
    let mut datagram = Vec::new();
    tcp.write(&mut datagram, data).unwrap();
    datagram
}

/// Decodes `input` as it is, as the frames of a capture, and as the segments of a connection.
pub fn capture(input: &[u8]) {
    assert_decodes(input);
    let Some((&choice, mut rest)) = input.split_first() else { return };
    let pieces = std::iter::from_fn(|| {
        let len = usize::from(*rest.split_off_first()?).min(rest.len());
        rest.split_off(..len)
    });
    let segment = |piece: &[u8]| match *piece {
        [bits, sequence, ref data @ ..] => datagram(bits, sequence, data),
        _ => Vec::new(),
    };
    assert_decodes(&match choice % 4 {
        0 => pcap(101, pieces.map(segment)),
        choice => pcap([1, 113, 276][usize::from(choice) - 1], pieces),
    });
}

fn assert_decodes(file: &[u8]) {
    let _ = super::decode(file, |record| {
        assert!(record.to_string().bytes().all(|octet| matches!(octet, b' '..=b'~')));
        serde_json::to_string(record).unwrap();
        Ok(())
    });
}
