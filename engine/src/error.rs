//! Why an engine could not start, or did not go on.

use std::io;

use crate::config::ConfigError;

/// Why an engine could not start, or did not go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, or contradicts another.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// An engine cannot have this many workers.
    #[error("an engine has 1 to 64 workers, not {0}")]
    Workers(usize),
    /// A link's MTU is too small.
    #[error("an MTU of {0} is too small; raise it to 256 or more")]
    Mtu(usize),
    /// A worker could not be pinned to this core.
    #[error("cannot run on core {0}; choose one that `taskset -cp $$` lists")]
    Core(usize),
    /// The system refused memory, a thread or a descriptor.
    #[error("cannot start a worker: {0}")]
    Resources(io::Error),
    /// A link failed for good, as when its interface is removed.
    #[error(transparent)]
    Link(io::Error),
    /// A handler panicked, with this message.
    #[error("a worker panicked: {0}")]
    Panic(String),
}
