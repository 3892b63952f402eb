//! The start of a test frame's message: 24 octets, little-endian.
//!
//! ```text
//! key (4)  check (4)  number (6)  place (1)  flags (1)  time (4)  received (4)
//! ```
//!
//! The check covers the other fields and the message's length, since the TPDU's checksum may be off.
//! The rest of the message is the same in each frame of a batch, and follows from the number of the
//! batch's first frame.

use std::time::Duration;

use tp4x_engine::Instant;

use crate::payload::pattern::{self, scatter};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u8 {
        /// It is a test frame, and has a number. Otherwise it is a bare header.
        const LOAD = 1;
        /// It was sent after the warm-up.
        const MEASURED = 2;
        /// It has a time.
        const TIMED = 4;
        /// The time is to be returned at once, in a bare header.
        const URGENT = 8;
        /// The time field holds a token of the server, which the client is to return.
        const TOKEN = 16;
    }
}

/// A time on the client's clock, in steps of 64 ns. It wraps after four minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Time(u32);

impl Time {
    const STEP_BITS: u32 = 6;

    pub(crate) fn of(instant: Instant) -> Self {
        Self((instant.as_nanos() >> Self::STEP_BITS) as u32)
    }

    pub(crate) fn later_by(self, span: Duration) -> Self {
        Self(self.0.wrapping_add((span.as_nanos() >> Self::STEP_BITS) as u32))
    }

    /// The instant that it stands for, unless that is after `now`.
    pub(crate) fn before(self, now: Instant) -> Option<Instant> {
        let steps = u64::try_from(Self::of(now).0.wrapping_sub(self.0).cast_signed()).ok()?;
        now.as_nanos().checked_sub(steps << Self::STEP_BITS).map(Instant::from_nanos)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    /// The receiver's key for the flow.
    pub(crate) key: u32,
    pub(crate) flags: Flags,
    pub(crate) number: u64,
    /// The frames before it in its batch.
    pub(crate) place: u8,
    pub(crate) time: Time,
    /// From the server, the low bits of the number of test frames that it has received. From the
    /// client, the latest token that it has received.
    pub(crate) received: u32,
}

impl Header {
    pub(crate) const LEN: usize = 24;

    /// The key of a message that has not been checked yet.
    #[inline]
    pub(crate) fn peek_key(message: &[u8]) -> Option<u32> {
        message.first_chunk().copied().map(u32::from_le_bytes)
    }

    /// Replaces the time by `token`.
    #[inline]
    pub(crate) fn set_token(&mut self, token: u32) {
        self.flags = self.flags.difference(Flags::TIMED) | Flags::TOKEN;
        self.time = Time(token);
    }

    #[inline]
    pub(crate) fn get_token(&self) -> Option<u32> {
        self.flags.contains(Flags::TOKEN).then_some(self.time.0)
    }

    /// The start of a message of `len` octets in all.
    #[inline]
    pub(crate) fn emit(&self, len: usize) -> [u8; Self::LEN] {
        let mut octets = [0; Self::LEN];
        octets.copy_from_slice(self.words(len).map(u64::to_le_bytes).as_flattened());
        octets
    }

    /// Writes the rest of the message.
    pub(crate) fn fill_tail(&self, tail: &mut [u8]) {
        pattern::fill(self.stamp(), 0, tail);
    }

    pub(crate) fn bare(&self) -> [u8; Self::LEN] {
        self.emit(Self::LEN)
    }

    fn stamp(&self) -> u64 {
        self.number.wrapping_sub(self.place.into())
    }

    /// `None` if any octet of the message has changed.
    #[inline]
    pub(crate) fn parse(message: &[u8]) -> Option<Self> {
        let (header, body) = message.split_first_chunk::<{ Self::LEN }>()?;
        let words: [u64; 3] =
            std::array::from_fn(|at| u64::from_le_bytes(header.as_chunks().0[at]));
        let header = Self {
            key: words[0] as u32,
            flags: Flags::from_bits_retain((words[1] >> 56) as u8),
            number: words[1] << 16 >> 16,
            place: (words[1] >> 48) as u8,
            time: Time(words[2] as u32),
            received: (words[2] >> 32) as u32,
        };
        (header.words(message.len()) == words && pattern::matches(header.stamp(), 0, body))
            .then_some(header)
    }

    #[inline]
    fn words(&self, len: usize) -> [u64; 3] {
        let key = u64::from(self.key);
        let number = u64::from(self.flags.bits()) << 56 | u64::from(self.place) << 48 | self.number;
        let state = u64::from(self.received) << 32 | u64::from(self.time.0);
        let mix = |so_far: u64, word: u64| scatter(so_far.rotate_left(32) ^ word);
        let check = [number, state].into_iter().fold(scatter(key << 32 | len as u64), mix);
        [check >> 32 << 32 | key, number, state]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_of_any_bit_or_of_the_length_is_found() {
        let header = Header {
            key: 7,
            flags: Flags::LOAD,
            number: 1 << 40,
            place: 2,
            time: Time(9),
            received: 3,
        };
        for len in [Header::LEN, Header::LEN + 4, 100] {
            let mut tail = vec![0; len - Header::LEN];
            header.fill_tail(&mut tail);
            let message = [&header.emit(len)[..], &tail].concat();
            assert_eq!(Header::parse(&message), Some(header));
            assert_eq!(Header::parse(&message[..len - 1]), None);
            for bit in 0..8 * len {
                let mut changed = message.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(Header::parse(&changed), None, "bit {bit} of {len} octets");
            }
        }
    }

    #[test]
    fn a_time_is_read_across_a_wrap_and_never_as_the_future() {
        let sent = Instant::from_nanos((1 << 38) - 64);
        let [held, trip] = [640, 6_400].map(Duration::from_nanos);
        assert_eq!(Time::of(sent).later_by(held).before(sent + trip), Some(sent + held));
        assert_eq!(Time::of(sent).later_by(trip).before(sent + held), None);
    }
}
