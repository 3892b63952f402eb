//! The end of a point-to-point link's session with its peer.

/// Why a link has lost its peer. See [`Link::peer_disconnect`](super::Link::peer_disconnect).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerDisconnect {
    /// The peer closed its end of the link.
    #[error("the peer closed the link")]
    Closed,
    /// The peer's end of the link went away without a disconnect message.
    #[error("the peer left the link without closing it, so it may have been killed")]
    Vanished,
    /// This end disconnected the peer, because of a protocol violation or a failed system call.
    #[error("the link disconnected the peer after an error")]
    Failed,
}
