//! The server's permission to send the test frames of one flow.
//!
//! The server puts an unpredictable token into the frames, and changes it in every epoch. The client
//! returns the latest token that it has received, which renews the lease. A station that does not
//! receive the frames cannot do that, whatever source address it uses.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tp4x_engine::Instant;

/// The time for which one token is sent.
const EPOCH: Duration = Duration::from_millis(125);
/// A token permits sending for this many epochs, counted from the start of its own.
const LEASE_EPOCHS: u64 = 8;
/// The least time between two bare headers with a token.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Debug)]
pub(super) struct Lease {
    secret: RandomState,
    /// The first epoch in which no frame may be sent.
    expiry_epoch: u64,
    /// The client repeats each token many times, and it is verified only once.
    last_returned: Option<u32>,
    next_challenge_at: Instant,
}

impl Lease {
    /// A lease that is invalid until a token is returned.
    pub(super) fn new() -> Self {
        Self {
            secret: RandomState::new(),
            expiry_epoch: 0,
            last_returned: None,
            next_challenge_at: Instant::ZERO,
        }
    }

    pub(super) fn is_valid(&self, now: Instant) -> bool {
        get_epoch(now) < self.expiry_epoch
    }

    pub(super) fn get_token(&self, now: Instant) -> u32 {
        self.compute_token(get_epoch(now))
    }

    /// Extends the lease if `token` is that of a recent epoch.
    #[inline]
    pub(super) fn renew(&mut self, token: u32, now: Instant) {
        if self.last_returned.replace(token) == Some(token) {
            return;
        }
        let mut recent_epochs = (0..=get_epoch(now)).rev().take(LEASE_EPOCHS as usize);
        if let Some(epoch) = recent_epochs.find(|&it| self.compute_token(it) == token) {
            self.expiry_epoch = self.expiry_epoch.max(epoch + LEASE_EPOCHS);
        }
    }

    /// Returns a token to send in a bare header, if the test frames have not renewed the lease for
    /// half of its time. They may be rare, or all be lost.
    #[inline]
    pub(super) fn poll_challenge(&mut self, now: Instant) -> Option<u32> {
        let is_due = get_epoch(now) + LEASE_EPOCHS / 2 >= self.expiry_epoch;
        (is_due && now >= self.next_challenge_at).then(|| {
            self.next_challenge_at = now + CHALLENGE_INTERVAL;
            self.get_token(now)
        })
    }

    fn compute_token(&self, epoch: u64) -> u32 {
        self.secret.hash_one(epoch) as u32
    }
}

fn get_epoch(now: Instant) -> u64 {
    now.as_nanos() / EPOCH.as_nanos() as u64
}
