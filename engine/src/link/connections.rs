//! The connection-mode network service, which classes 0 to 3 need in place of frames.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

/// Names a network connection. It is small, and is reused after [`ConnectionNetwork::release`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NetworkConnectionId(pub(crate) usize);

/// Octets waiting on a network connection, above which its senders should pause.
pub(crate) const HIGH_WATER: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// N-CONNECT indication.
    Accepted(NetworkConnectionId, SocketAddr),
    /// [`ConnectionNetwork::read`] may have something new. It may also be a false alarm.
    Readable(NetworkConnectionId),
    /// The backlog has fallen below [`HIGH_WATER`].
    Writable(NetworkConnectionId),
    /// N-RESET indication: what was in transit is lost, in both directions. TCP has none.
    Reset(NetworkConnectionId),
}

/// What comes next on a network connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Input<'a> {
    /// N-DATA indication.
    Nsdu(&'a [u8]),
    Nothing,
    /// The beginning of an NSDU.
    Partial,
    /// N-DISCONNECT indication, after all that the peer sent.
    Finished,
    /// N-DISCONNECT indication, with data perhaps lost.
    Failed(io::ErrorKind),
}

/// Writes an NSDU at the start of a buffer, and returns its length.
pub(crate) type Emit<'a> = &'a mut dyn FnMut(&mut [u8]) -> usize;

/// Connections that carry NSDUs in order, and say so when they lose any.
pub(crate) trait ConnectionNetwork {
    /// N-CONNECT request. NSDUs can be written at once, and a failure is read like any other.
    fn connect(&mut self, peer: SocketAddr) -> NetworkConnectionId;

    /// Has a connection fail once its peer has not answered, or not read, for `timeout`.
    fn set_timeout(&mut self, id: NetworkConnectionId, timeout: Duration);

    /// Whether this process could open `count` more connections after `id`, which has just been accepted.
    fn has_spare_descriptors(&self, _id: NetworkConnectionId, _count: usize) -> bool {
        true
    }

    fn next_event(&mut self) -> Option<Event>;

    /// The next input, which stays the next until it is consumed. To stop reading is to hold the
    /// peer back. [`Event::Readable`] comes again only after `Nothing` or `Partial`.
    fn read(&mut self, id: NetworkConnectionId) -> Input<'_>;

    /// Drops the NSDU that was read.
    fn consume(&mut self, id: NetworkConnectionId);

    /// N-DATA request, for at most `bound` octets that `emit` writes.
    fn write(&mut self, id: NetworkConnectionId, bound: usize, emit: Emit<'_>);

    /// Octets written that the network has not taken yet.
    fn backlog(&self, id: NetworkConnectionId) -> usize;

    /// Whether all that was written has left this host. A peer that does not read keeps it here.
    fn has_sent_all(&mut self, id: NetworkConnectionId) -> bool;

    /// N-DISCONNECT request, once all that was written has gone. That raises
    /// [`Event::Readable`], and the peer's request comes as input.
    fn finish(&mut self, id: NetworkConnectionId);

    /// Forgets a connection. Unless it was finished and has no backlog, the peer sees it fail.
    fn release(&mut self, id: NetworkConnectionId);
}

/// The network connections of a link that has those instead of frames. It is opaque: a link that
/// wraps another only passes it on.
#[doc(alias = "NetworkConnections")]
pub struct Connections<'a>(pub(crate) &'a mut dyn ConnectionNetwork);

impl fmt::Debug for Connections<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Connections")
    }
}
