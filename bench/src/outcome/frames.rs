//! What the frames test adds to an outcome.

use std::fmt;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// The test frames that were sent in the measured time, in both directions together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FrameCounts {
    /// Frames given to the link.
    pub sent: u64,
    /// `sent` over the time for which they were sent.
    pub sent_per_second: f64,
    /// Those that arrived intact, each counted once.
    pub received: u64,
    /// Those of `received` that came after a later one.
    pub reordered: u64,
    /// Further copies that arrived.
    pub repeated: u64,
    /// Where the others went.
    pub dropped: Drops,
    /// The share of the time for which a sender's link took no more frames. If this is low and the
    /// rate was not reached, the sender's processor was the limit.
    pub held_up_percent: f64,
}

impl FrameCounts {
    /// Whether the link, and not the processor, kept a sender from sending more.
    pub(crate) fn was_held_up(&self) -> bool {
        self.held_up_percent >= 10.0
    }
}

/// Lost frames by place, from the counters of both hosts. It displays as a list of the places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Drops {
    /// They arrived, but had changed.
    pub damaged: u64,
    /// The receiver's ring was full, because its worker did not keep up.
    pub ring: u64,
    /// Either kernel dropped them.
    pub kernel: u64,
    /// Either interface's own counters have them.
    pub nic: u64,
    /// No counter has them, so they were lost between the hosts.
    pub path: u64,
}

impl Drops {
    pub(crate) fn places(&self) -> [(u64, &'static str); 5] {
        [
            (self.damaged, "damaged"),
            (self.ring, "in our ring"),
            (self.kernel, "in the kernel"),
            (self.nic, "in the NIC"),
            (self.path, "on the path"),
        ]
    }
}

impl AddAssign for Drops {
    fn add_assign(&mut self, other: Self) {
        self.damaged += other.damaged;
        self.ring += other.ring;
        self.kernel += other.kernel;
        self.nic += other.nic;
        self.path += other.path;
    }
}

impl fmt::Display for Drops {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.places().into_iter().filter(|&(count, _)| count > 0);
        let places: Vec<_> = places.map(|(count, place)| format!("{count} {place}")).collect();
        f.write_str(&if places.is_empty() { "none".into() } else { places.join(", ") })
    }
}
