//! Messages stored back to back in one buffer. A handle and its worker swap and reuse batches.

/// A batch of this size is full. The message that crosses the limit is still accepted.
const LIMIT: usize = 256 << 10;
/// Each message follows a `usize` with its length times two, plus one if the message is complete.
const HEADER: usize = size_of::<usize>();
/// How far ahead of short messages the buffer is written to. See [`Batch::claim_ahead`].
const AHEAD: usize = 2 << 10;

#[derive(Debug, Default)]
pub(super) struct Batch {
    buffer: Vec<u8>,
    /// Where the first message's header is.
    first: usize,
    /// The octets of the first message that have been removed.
    taken: usize,
    /// Where the last message's header is, if that message is not complete.
    unfinished: Option<usize>,
    messages: usize,
    claimed: usize,
}

impl Batch {
    pub(super) fn is_empty(&self) -> bool {
        self.messages == 0
    }

    /// The number of messages, complete or not.
    pub(super) fn messages(&self) -> usize {
        self.messages
    }

    pub(super) fn octets(&self) -> usize {
        self.buffer.len() - self.first - self.taken - self.messages * HEADER
    }

    pub(super) fn is_full(&self) -> bool {
        self.buffer.len() >= LIMIT
    }

    /// Adds a message or a part of one. A batch is filled first, and emptied afterwards.
    #[inline]
    pub(super) fn push(&mut self, octets: &[u8], is_end: bool) {
        if octets.len() < AHEAD / 4 && self.buffer.len() > self.claimed.max(AHEAD / 8) {
            self.claim_ahead();
        }
        let at = self.unfinished.unwrap_or_else(|| {
            self.messages += 1;
            self.buffer.extend_from_slice(&[0; HEADER]);
            self.buffer.len() - HEADER
        });
        self.buffer.extend_from_slice(octets);
        let header = (self.buffer.len() - at - HEADER) << 1 | usize::from(is_end);
        self.buffer[at..][..HEADER].copy_from_slice(&header.to_ne_bytes());
        self.unfinished = (!is_end).then_some(at);
    }

    /// Writes past the end, which takes those cache lines from the core that last read them, all at
    /// once. Otherwise the unlock after each short message would wait for a line of its own.
    fn claim_ahead(&mut self) {
        let len = self.buffer.len();
        self.claimed = len + AHEAD;
        self.buffer.resize(self.claimed, 0);
        self.buffer.truncate(len);
    }

    /// What is left of the first message, and whether that is its end.
    #[inline]
    fn rest(&self) -> Option<(&[u8], bool)> {
        let (header, after) = self.buffer[self.first..].split_first_chunk()?;
        let header = usize::from_ne_bytes(*header);
        Some((&after[self.taken..header >> 1], header & 1 == 1))
    }

    /// Up to `most` octets of the first message, and whether they are the end of that message.
    #[inline]
    pub(super) fn front(&self, most: usize) -> Option<(&[u8], bool)> {
        let (rest, is_end) = self.rest()?;
        Some((&rest[..rest.len().min(most)], is_end && rest.len() <= most))
    }

    /// Removes the `len` octets that [`Batch::front`] showed.
    #[inline]
    pub(super) fn advance(&mut self, len: usize) {
        let Some((rest, _)) = self.rest() else { return };
        if len < rest.len() {
            self.taken += len;
            return;
        }
        self.first += HEADER + self.taken + len;
        self.taken = 0;
        self.messages -= 1;
        if self.messages == 0 {
            self.buffer.clear();
            // One huge message must not keep its memory allocated for the rest of the connection.
            self.buffer.shrink_to(4 * LIMIT);
            (self.first, self.unfinished, self.claimed) = (0, None, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_any_length_come_out_as_the_same_messages() {
        let mut batch = Batch::default();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            // `None` marks the end of a message.
            let (mut given, mut taken) = (Vec::new(), Vec::new());
            for _ in 0..random.usize(..100) {
                let longest = [1, 80, 3_000][random.usize(..3)];
                let part: Vec<_> = (0..random.usize(..longest)).map(|_| random.u8(..)).collect();
                let is_end = random.bool();
                batch.push(&part, is_end);
                given.extend(part.into_iter().map(Some).chain(is_end.then_some(None)));
            }
            let mut left = given.iter().flatten().count();
            while let Some((part, is_end)) = batch.front(random.usize(1..500)) {
                assert_eq!(batch.octets(), left, "seed {seed}");
                taken.extend(part.iter().copied().map(Some).chain(is_end.then_some(None)));
                left -= part.len();
                batch.advance(part.len());
            }
            assert!(batch.is_empty() && given == taken, "seed {seed}");
        }
    }
}
