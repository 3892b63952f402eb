//! Why a memif peer was refused, or is there no more.

use std::io;

use tp4x_engine::link::PeerDisconnect;

use crate::quoted::Quoted;

/// Each displays as a clause about the peer.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("the peer broke the memif protocol: {0}")]
    Protocol(&'static str),
    /// The peer may be correct, but asks for what this end does not do.
    #[error("the peer cannot be used: {0}")]
    Unsupported(&'static str),
    /// With the reason that the peer gave.
    #[error("the peer disconnected, saying {}", Quoted(.0))]
    Disconnected(String),
    #[error("the peer has gone without disconnecting, so it may have been killed")]
    Vanished,
    #[error("the peer did not finish the handshake in time")]
    TimedOut,
    /// This end is closing.
    #[error("the link was closed")]
    Closed,
    #[error("{0}")]
    System(#[from] io::Error),
}

impl Fault {
    /// What the engine is told when this ends a session.
    pub(super) fn to_disconnect(&self) -> PeerDisconnect {
        match self {
            Self::Disconnected(_) => PeerDisconnect::Closed,
            Self::Vanished => PeerDisconnect::Vanished,
            _ => PeerDisconnect::Failed,
        }
    }

    /// What the peer is told in the message that disconnects it.
    pub(super) fn reason(&self) -> &'static str {
        match self {
            Self::Protocol(reason) | Self::Unsupported(reason) => reason,
            Self::TimedOut => "the handshake took too long",
            Self::System(_) => "a system call failed",
            Self::Disconnected(_) | Self::Vanished | Self::Closed => "closed",
        }
    }
}

impl From<rustix::io::Errno> for Fault {
    fn from(error: rustix::io::Errno) -> Self {
        use rustix::io::Errno;
        match error {
            Errno::PIPE | Errno::CONNRESET => Self::Vanished,
            _ => Self::System(error.into()),
        }
    }
}
