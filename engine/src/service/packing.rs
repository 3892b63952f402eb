//! Several whole messages in one segment, each after its length in two octets, big-endian.

/// The octets before each message.
pub(crate) const PREFIX: usize = 2;

#[inline]
pub(super) fn prefix(len: usize) -> [u8; PREFIX] {
    (len as u16).to_be_bytes()
}

/// Splits off the first message, or returns `None` if there is no whole one.
#[inline]
pub(crate) fn split(packed: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = packed.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*len).into())
}

/// The length of the longest message, or `None` if the lengths do not add up.
#[inline]
pub(super) fn longest(mut packed: &[u8]) -> Option<usize> {
    // Each length of the loop below waits for the one before. Equal lengths can be read all at once.
    if let Some((first, _)) = split(packed)
        && let mut messages = packed.chunks_exact(PREFIX + first.len())
        && messages.remainder().is_empty()
        && messages.all(|message| message.starts_with(&packed[..PREFIX]))
    {
        return Some(first.len());
    }
    let mut longest = 0;
    while !packed.is_empty() {
        let (message, rest) = split(packed)?;
        longest = longest.max(message.len());
        packed = rest;
    }
    Some(longest)
}
