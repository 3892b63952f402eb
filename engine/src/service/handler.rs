//! The calls that a worker makes on the user's code.

use std::ops::Deref;

use super::{Answer, Closed, ConnectionId, Context, Datagram, Progress, Reason, Request};
use crate::NetworkEvent;
use crate::link::PeerDisconnect;

/// The user's side of a worker. Each worker has its own, and calls it on its own thread.
///
/// A method that blocks holds up every connection of its worker.
///
/// A connection that the handler starts, accepts or leaves undecided gets exactly one
/// [`closed`](Self::closed), as the last call about it.
#[allow(unused_variables)]
pub trait Handler {
    /// The worker has started. This is the first call.
    fn start(&mut self, cx: &mut Context) {}

    /// A peer asks for a connection. The default refuses.
    ///
    /// A request may be an old duplicate, which closes without ever connecting. So do nothing
    /// irreversible before [`connected`](Self::connected).
    fn request(&mut self, cx: &mut Context, request: &Request) -> Answer {
        Answer::refuse(Reason::NOT_ATTACHED)
    }

    /// A connection is established, and ready to send on.
    fn connected(&mut self, cx: &mut Context, connection: ConnectionId) {}

    /// The next message has arrived, or the next part of one on a connection that asked for parts.
    fn message(
        &mut self,
        cx: &mut Context,
        connection: ConnectionId,
        message: Message<'_>,
    ) -> Delivery;

    /// An expedited message has arrived. It comes even while normal messages are held back, and
    /// before any that were sent after it.
    ///
    /// The default aborts the connection without acknowledging the message, so that its sender
    /// learns that it was not delivered. To refuse such messages at once, turn `iso.expedited` off.
    ///
    /// It is acknowledged only once taken, so the peer gives up if it is deferred for long.
    fn expedited(
        &mut self,
        cx: &mut Context,
        connection: ConnectionId,
        message: &[u8],
    ) -> Delivery {
        let why = b"this service takes no expedited data";
        cx.abort_with(connection, Reason::UNSPECIFIED, why).expect("the text is short enough");
        Delivery::Later
    }

    /// The peer has [shut down](Context::shutdown) its sending direction, and the handler has taken
    /// every message. This end can go on sending, and the connection lasts until one end closes it.
    ///
    /// The default closes the connection as soon as the handler does not wait for
    /// [`writable`](Self::writable). So a handler that replies later, from a timer or for another
    /// thread, must implement this method.
    #[doc(alias = "EOF", alias = "half-close")]
    fn peer_shutdown(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.close_when_idle(connection);
    }

    /// In a [relay](Context::enable_relaying): the peer wants to close, and the handler has taken
    /// every message. Close the connection once the final receiver has them, and otherwise abort it.
    /// The default aborts.
    fn close_requested(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.abort(connection);
    }

    /// A connectionless message has arrived. The default drops it.
    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {}

    /// An echo reply or an error report of CLNP has arrived. Every worker of the address is told.
    fn network_event(&mut self, cx: &mut Context, event: NetworkEvent<'_>) {}

    /// The link has lost its only peer, as memif does when the process at its other end exits. Every
    /// worker is told, after its connections have ended and before the link takes a new peer.
    ///
    /// Drop any state that would send further datagrams to the old peer. Those that are queued when this
    /// call returns are discarded.
    fn link_disconnected(&mut self, cx: &mut Context, disconnect: PeerDisconnect) {}

    /// A connection that refused a send as [`Full`](super::SendError::Full) is worth trying again.
    fn writable(&mut self, cx: &mut Context, connection: ConnectionId) {}

    /// The peer has acknowledged more messages, or a shutdown, on a connection that
    /// [is watched](Context::watch_acknowledgements). One call may stand for many.
    fn acknowledged(&mut self, cx: &mut Context, connection: ConnectionId, progress: Progress) {}

    /// A connection has ended. Every message that this end acknowledged has been delivered,
    /// unless this end aborted.
    fn closed(&mut self, cx: &mut Context, connection: ConnectionId, closed: &Closed) {}

    /// A timer set by [`Context::set_timer`] has run out.
    fn timer(&mut self, cx: &mut Context, token: u64) {}

    /// The worker's [`Waker`](crate::Waker) was used, once or more.
    fn woken(&mut self, cx: &mut Context) {}

    /// The engine is stopping. This is the last chance to send: every connection closes next.
    fn stopping(&mut self, cx: &mut Context) {}
}

/// What a handler did with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Delivery {
    /// The handler is done with the message.
    #[doc(alias = "consumed")]
    Taken,
    /// The handler defers the message. The connection keeps it, and all after it, until
    /// [`Context::resume`], and meanwhile the receive window closes. When the connection ends, the
    /// message is offered once more without a `resume`.
    #[doc(alias = "deferred", alias = "back-pressure")]
    Later,
}

/// A message, or a part of one, lent for the length of a call. It dereferences to its octets.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub(super) octets: &'a [u8],
    pub(super) is_end: bool,
}

impl Message<'_> {
    /// Whether the message ends with these octets. It always does, unless the connection asked
    /// for its messages in parts.
    #[inline]
    pub fn is_end(&self) -> bool {
        self.is_end
    }
}

impl Deref for Message<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.octets
    }
}
