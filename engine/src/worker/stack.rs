//! Chooses the protocol for a worker. No other part of the worker names a protocol.

use crate::config::{self, ConfigError, require};
use crate::framing::Framing;
use crate::transport::{Protocol, Setup};
use crate::{Config, iso};

/// A protocol that is yet to be started.
pub(super) struct Stack {
    pub(super) framing: Framing,
    pub(super) start: fn(&Setup<'_>) -> Box<dyn Protocol>,
}

impl Stack {
    /// The stack for a link that has frames, or else network connections. `Config::check` has made
    /// sure that this build has the protocol.
    pub(super) fn select(config: &Config, has_frames: bool) -> Result<Self, ConfigError> {
        let protocol = config.protocol;
        let (is_possible, problem) = match protocol {
            config::Protocol::Iso => (true, ""),
            config::Protocol::DeltaT => (has_frames, "Delta-t runs on Ethernet, and not over TCP"),
            config::Protocol::Xtp => (has_frames, "XTP runs on Ethernet, and not over TCP"),
        };
        require(is_possible, "protocol", problem)?;
        Ok(match protocol {
            #[cfg(feature = "delta-t")]
            config::Protocol::DeltaT => {
                Self { framing: crate::delta_t::FRAMING, start: crate::delta_t::start }
            }
            #[cfg(feature = "xtp")]
            config::Protocol::Xtp => {
                Self { framing: crate::xtp::FRAMING, start: crate::xtp::start }
            }
            _ if has_frames => Self { framing: iso::framing(config), start: iso::start },
            _ => Self { framing: iso::cons::FRAMING, start: iso::cons::start },
        })
    }
}
