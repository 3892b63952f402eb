//! Sharding: the workers that share an address divide its connections among them.

/// A worker's place among those that share its address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    pub(crate) index: usize,
    pub(crate) count: usize,
}

impl Shard {
    /// The place of a worker that has its address to itself.
    pub(crate) const ONLY: Self = Self { index: 0, count: 1 };

    /// The other shard that owns the connection with this key, or `None` if this shard does. The
    /// kernel's steering programs use the same formula.
    pub(crate) fn other_owner(self, key: u16) -> Option<usize> {
        let owner = if self.count == 1 { 0 } else { usize::from(key) % self.count };
        (owner != self.index).then_some(owner)
    }

    pub(crate) fn others(self) -> ShardSet {
        ShardSet(u64::MAX >> (ShardSet::MAX - self.count) & !(1 << self.index))
    }
}

/// A set of shard indices. Iterating empties it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardSet(u64);

impl ShardSet {
    pub(crate) const EMPTY: Self = Self(0);
    /// The most shards of one address.
    pub(crate) const MAX: usize = 64;

    pub(crate) fn of(shard: usize) -> Self {
        Self(1 << shard)
    }

    pub(crate) fn insert(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }
}

impl Iterator for ShardSet {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let shard = (self.0 != 0).then(|| self.0.trailing_zeros() as usize);
        self.0 &= self.0.wrapping_sub(1);
        shard
    }
}
