//! Ending the exchange between two servers that echo each other's datagrams.
//!
//! A server knows its own aliases of `echo`, but not another server's. So one datagram from an
//! alias at one server to an alias at another would go back and forth for ever. Nothing in it tells
//! it from a client's. All that shows is that the same message keeps coming.

/// How often the watched message is echoed before it is dropped once.
const REPEATS: u32 = 1_000;
/// After this many other messages, the watched one is not going round. It is more than the queues
/// between two servers hold.
const PATIENCE: u32 = 10_000;

/// Watches one message at a time, as Brent's cycle detection does. Messages that go round are
/// dropped one after another, and messages that do not repeat are never dropped.
#[derive(Debug, Default)]
pub(super) struct LoopGuard {
    watched: Vec<u8>,
    repeats: u32,
    /// How many other messages may come before one of them is watched instead.
    patience: u32,
}

impl LoopGuard {
    /// Whether `message` may be echoed.
    pub(super) fn admits(&mut self, message: &[u8]) -> bool {
        if self.patience == 0 {
            message.clone_into(&mut self.watched);
            self.repeats = 0;
        }
        if message != self.watched {
            self.patience -= 1;
            return true;
        }
        self.repeats += 1;
        let is_looping = self.repeats > REPEATS;
        self.patience = if is_looping { 0 } else { PATIENCE };
        !is_looping
    }
}
