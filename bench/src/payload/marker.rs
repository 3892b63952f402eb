//! Markers: the control messages that the two ends of a stream exchange in band.
//!
//! A marker is twelve little-endian words: the magic word, the kind, and ten words that depend on
//! the kind. It fits the smallest TPDU, so it is never delivered in parts.

use tp4x_engine::{ConnectionId, Context};

use super::{Faults, Sizes};
use crate::kernel_proof::KernelProof;

const WORDS: usize = 12;
const MAGIC: u64 = u64::from_le_bytes(*b"tp4xload");

/// What the load generator asks of the server on one connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StreamSetup {
    /// Both directions stamp their messages with it.
    pub(crate) key: u64,
    pub(crate) sizes: Sizes,
    /// Messages per second for the server to send: none at zero, and all it can at infinity.
    pub(crate) rate: f32,
    pub(crate) burst: u32,
    /// The server's first burst comes after this many 65,536ths of the time between two.
    pub(crate) phase: u16,
    /// Asks for [`Marker::Progress`], since the connection has no acknowledgements.
    pub(crate) wants_progress: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Marker {
    /// The first message from the generator. It is answered like a probe.
    Setup(StreamSetup),
    /// Asks for a report, and so times a round trip through both ends' queues.
    Probe,
    /// The faults that the server has found so far.
    Report(Faults),
    /// The last message from either end, with the number of messages that it has sent and the
    /// faults that it has found.
    End(u64, Faults),
    /// Asks the status service for a description of the host too.
    Describe(KernelProof),
    /// The messages and the octets that the server has received so far.
    Progress(u64, u64),
}

impl Marker {
    pub(crate) const LEN: usize = 8 * WORDS;

    /// A random key. Its top bit stays set when a message's number is added, so no stamp can equal
    /// the magic word, whose top bit is clear.
    pub(crate) fn fresh_key() -> u64 {
        fastrand::u64(1 << 63..3 << 62)
    }

    /// Returns whether the connection had room for the marker.
    pub(crate) fn send(&self, cx: &mut Context, connection: ConnectionId) -> bool {
        cx.send(connection, self.words().map(u64::to_le_bytes).as_flattened()).is_ok()
    }

    fn words(&self) -> [u64; WORDS] {
        let mut words = [0; WORDS];
        let mut put =
            |at: usize, values: &[u64]| words[at..][..values.len()].copy_from_slice(values);
        let found = |f: Faults| [f.lost, f.repeated, f.reordered, f.changed];
        match *self {
            Self::Setup(StreamSetup { key, sizes, rate, burst, phase, wants_progress }) => {
                put(0, &[MAGIC, 0, key, u64::from(rate.to_bits()) << 32 | u64::from(burst)]);
                let mut entries =
                    sizes.entries.map(|(len, weight)| u64::from(weight) << 32 | u64::from(len));
                // A server that does not know these two ignores the top bits of an entry.
                entries[0] |= u64::from(phase) << 48;
                entries[1] |= u64::from(wants_progress) << 48;
                put(4, &entries);
            }
            Self::Probe => put(0, &[MAGIC, 1]),
            Self::Describe(KernelProof { nonce, digest }) => put(0, &[MAGIC, 4, nonce, digest]),
            Self::Progress(messages, octets) => put(0, &[MAGIC, 5, messages, octets]),
            Self::Report(faults) => {
                put(0, &[MAGIC, 2]);
                put(4, &found(faults));
            }
            Self::End(sent, faults) => {
                put(0, &[MAGIC, 3, sent]);
                put(4, &found(faults));
            }
        }
        words
    }

    pub(crate) fn parse(message: &[u8]) -> Option<Self> {
        if message.len() != Self::LEN || !message.starts_with(&MAGIC.to_le_bytes()) {
            return None;
        }
        let word = |at: usize| u64::from_le_bytes(message.as_chunks().0[at]);
        let faults =
            Faults { lost: word(4), repeated: word(5), reordered: word(6), changed: word(7) };
        match word(1) {
            0 => {
                let entries: [_; Sizes::MAX_MIX] =
                    std::array::from_fn(|at| (word(4 + at) as u32, (word(4 + at) >> 32) as u16));
                let used = entries.iter().take_while(|(_, weight)| *weight > 0).count();
                let rate = f32::from_bits((word(3) >> 32) as u32);
                let burst = word(3) as u32;
                let sizes = Sizes::mix(&entries[..used]).filter(|_| rate >= 0.0)?;
                let (phase, wants_progress) = ((word(4) >> 48) as u16, word(5) >> 48 & 1 == 1);
                Some(Self::Setup(StreamSetup {
                    key: word(2),
                    sizes,
                    rate,
                    burst,
                    phase,
                    wants_progress,
                }))
            }
            1 => Some(Self::Probe),
            2 => Some(Self::Report(faults)),
            3 => Some(Self::End(word(2), faults)),
            4 => Some(Self::Describe(KernelProof { nonce: word(2), digest: word(3) })),
            5 => Some(Self::Progress(word(2), word(3))),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn again(marker: Marker) -> Option<Marker> {
        Marker::parse(marker.words().map(u64::to_le_bytes).as_flattened())
    }

    #[test]
    fn markers_survive_the_wire_and_an_invalid_setup_does_not() {
        let faults = Faults { lost: 1, repeated: 2, reordered: 3, changed: 4 };
        let sizes = Sizes::mix(&[(0, 1), (u32::MAX, u16::MAX)]).unwrap();
        let setup = StreamSetup {
            key: 9,
            sizes,
            rate: f32::INFINITY,
            burst: 5,
            phase: 7,
            wants_progress: true,
        };
        for marker in [
            Marker::Setup(setup),
            Marker::Probe,
            Marker::Report(faults),
            Marker::End(7, faults),
            Marker::Describe(KernelProof::new()),
            Marker::Progress(1, 2),
        ] {
            assert_eq!(again(marker), Some(marker));
        }
        assert_eq!(again(Marker::Setup(StreamSetup { rate: f32::NAN, ..setup })), None);
    }
}
