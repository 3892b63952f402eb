//! Probes and resets on network connections.
//!
//! Any program at the peer's IP address can make a network connection and name a reference. So a
//! connection that has a token follows its peer only to a network connection on which a probe has
//! shown that token. A probe that names no connection gets a reset, as on Ethernet.

use super::association::Handled;
use super::entity::Entity;
use super::network_connections::{NsduSink, Usage};
use super::transport_connection::TransportConnection;
use crate::Counter;
use crate::checksum::Algorithm;
use crate::framing::Route;
use crate::iso::procedures::identity::send_probe;
use crate::iso::reply::Reply;
use crate::iso::wire::{Identity, IdentityKind, RawTpdu};
use crate::link::connections::{ConnectionNetwork, NetworkConnectionId};
use crate::service::ServiceLayer;
use crate::storage::Slot;

impl Entity {
    /// Has an initiator show its token on the network connection `id`, ahead of its other TPDUs.
    pub(super) fn send_token(
        &self,
        slot: Slot,
        id: NetworkConnectionId,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        let Some(connection) = self.table.get(slot).filter(|it| it.is_initiator()) else { return };
        let mut sink = NsduSink::new(network, Some(id), usize::MAX);
        // This sink is never full.
        let _ = send_probe(connection.addressing(), connection.get_negotiated(), &mut sink);
        cx.count_many(Counter::FramesSent, sink.sent());
    }

    #[cold]
    pub(super) fn receive_identity(
        &mut self,
        id: NetworkConnectionId,
        identity: &Identity,
        raw: &RawTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Handled {
        if !raw.is_intact_by(Algorithm::Wide) {
            cx.count(Counter::DroppedChecksum);
            return Handled::Done;
        }
        let network_connection = &self.network_connections[id];
        let peer = network_connection.peer;
        let found = self.table.references.slot(identity.destination).and_then(|slot| {
            let connection = self.table.get(slot)?;
            (connection.peer.ip() == peer.ip()
                && identity.matches(connection.addressing(), connection.get_negotiated()))
            .then(|| (slot, connection.assigned.contains(&id)))
        });
        match (found, identity.kind) {
            (Some((slot, _)), IdentityKind::Reset) => {
                self.table.with(slot, cx, TransportConnection::on_reset);
                cx.schedule(slot);
            }
            (Some((slot, is_assigned)), IdentityKind::Probe) => {
                if !is_assigned && network_connection.usage != Usage::Finishing {
                    self.follow_peer(slot, id, cx);
                }
            }
            (None, _) => {
                cx.count(Counter::DroppedUnassociated);
                if let Some(reset) = Reply::to_stray_identity(identity, Route::socket(peer)) {
                    self.table.replies.push_limited(reset, cx.now());
                }
            }
        }
        Handled::Done
    }
}
