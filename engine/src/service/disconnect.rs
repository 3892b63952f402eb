//! What the service does when the link has lost its peer.

use super::{Cause, Context, DynHandler};
use crate::link::PeerDisconnect;

impl Context {
    /// Ends the connections that the protocol has not started, tells the handler of all that have ended,
    /// and discards the connectionless messages. The protocol must have ended its own connections.
    pub(crate) fn finish_disconnect(
        &mut self,
        disconnect: PeerDisconnect,
        handler: &mut dyn DynHandler,
    ) {
        while let Some(slot) = self.next_outgoing() {
            self.end(slot, Cause::LinkDisconnected(disconnect));
            self.detach(slot);
        }
        self.dispatch(handler);
        handler.link_disconnected(self, disconnect);
        // This comes last, because the handler may have answered the peer's last messages above.
        self.network_requests.clear();
        self.discard_datagrams();
    }
}
