//! The random distributions that a scenario is drawn from.

use std::time::Duration;

use crate::time::nanos;

pub(super) struct Rng(fastrand::Rng);

impl Rng {
    pub(super) fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    /// Another generator, whose use leaves this one as it is.
    pub(super) fn fork(&self) -> Self {
        Self::new(!self.0.get_seed())
    }

    pub(super) fn seed(&mut self) -> u64 {
        self.0.u64(..)
    }

    pub(super) fn percent(&mut self, percent: u8) -> bool {
        self.0.u8(..100) < percent
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.up_to(choices.len() - 1)]
    }

    pub(super) fn up_to(&mut self, most: usize) -> usize {
        self.0.u64(..=most as u64) as usize
    }

    pub(super) fn within(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.0.u64(..=nanos(most)))
    }

    /// A duration of up to `most`, with each of four orders of magnitude equally likely.
    pub(super) fn span(&mut self, most: Duration) -> Duration {
        let scale = self.pick(&[1, 10, 100, 1_000]);
        self.within(most / scale)
    }

    /// A fraction from zero to `most`. Each of the two extremes is drawn a quarter of the time.
    pub(super) fn share(&mut self, most: f64) -> f64 {
        let between = self.0.f64();
        most * self.pick(&[0.0, between, between, 1.0])
    }
}
