//! Random numbers that a peer cannot predict, and that a simulation can repeat.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, RandomState};

use super::Setup;

/// A keyed hash of a counter.
#[derive(Debug)]
pub(crate) struct Entropy {
    /// From the system's randomness. A simulation has none, and starts the counter from its seed.
    key: Option<RandomState>,
    counter: u64,
}

impl Entropy {
    pub(crate) fn new(Setup { config, cx, .. }: &Setup<'_>) -> Self {
        Self {
            key: config.random_seed.is_none().then(RandomState::new),
            counter: hash_unkeyed((config.random_seed, cx.address(), cx.worker(), cx.now())),
        }
    }

    pub(crate) fn draw_u64(&mut self) -> u64 {
        self.counter = self.counter.wrapping_add(1);
        match &self.key {
            Some(key) => key.hash_one(self.counter),
            None => hash_unkeyed(self.counter),
        }
    }
}

fn hash_unkeyed(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}
