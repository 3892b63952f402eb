//! What a worker holds at one moment.

use std::ops::AddAssign;

use super::Context;

macro_rules! gauges {
    ($(#[doc = $help:literal] $name:ident,)*) => {
        /// Levels that rise and fall, where [`Counters`](crate::Counters) only grow.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Gauges {
            $(#[doc = $help] pub $name: usize,)*
        }

        impl Gauges {
            /// The name, the description and the value of each.
            pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str, usize)> {
                [$((stringify!($name), $help.trim_start(), self.$name)),*].into_iter()
            }
        }

        impl AddAssign<&Self> for Gauges {
            fn add_assign(&mut self, other: &Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

gauges! {
    /// Connections in any state, from the request until the peer needs no more answers.
    connections,
    /// The most connections that the limits allow.
    connections_limit,
    /// Connections whose peer's window is closed.
    connections_window_closed,
    /// Connections that cannot send until others free some memory.
    connections_awaiting_memory,
    /// Octets of the buffers that hold data, in either direction.
    memory_used_bytes,
    /// Octets of all buffers.
    memory_limit_bytes,
}

impl Context {
    /// What this worker holds now.
    pub fn gauges(&self) -> Gauges {
        Gauges {
            connections: self.connections(),
            connections_limit: self.table.limit(),
            connections_window_closed: self.closed_windows,
            connections_awaiting_memory: self.shortage.starved(),
            memory_used_bytes: self.pool.in_use() * self.pool.buffer_size(),
            memory_limit_bytes: self.budget.buffers() * self.pool.buffer_size(),
        }
    }

    #[inline]
    pub(crate) fn connections(&self) -> usize {
        self.table.len()
    }
}
