//! One worker's transport entity on network connections, and its connections' turns to transmit.

use super::basic::{self, NetworkRelease};
use super::network_connections::{NetworkConnections, NsduSink, Usage};
use super::transport_connection::TransportConnection;
use crate::config::Class;
use crate::framing::{Encapsulation, Framing};
use crate::iso::scope::Settings;
use crate::link::DynLink;
use crate::link::connections::{ConnectionNetwork, HIGH_WATER, NetworkConnectionId};
use crate::service::ServiceLayer;
use crate::storage::Slot;
use crate::timer::Wheel;
use crate::transport::{ConnectionTable, Protocol, References, Setup, Shard};
use crate::{ConnectionId, Context, Counter, Instant};

pub(crate) const FRAMING: Framing = Framing {
    encapsulation: Encapsulation::NetworkConnections,
    datagram_header: 0,
    multicast: false,
};

/// The DTs that a connection may send in its turn.
const QUOTA: usize = 32;
/// The backlog up to which TPDUs without data are written. Data stops at [`HIGH_WATER`], so that no
/// acknowledgement waits for room behind it.
const CONTROL_HIGH_WATER: usize = HIGH_WATER * 3 / 2;

#[derive(Debug)]
pub(super) struct Entity {
    pub(super) table: ConnectionTable<TransportConnection>,
    pub(super) network_connections: NetworkConnections,
    /// By slot: when an initiator tries again to get a network connection.
    pub(super) reconnects: Wheel,
    /// The worker is stopping, and has finished every network connection.
    is_flushed: bool,
}

pub(crate) fn start(setup: &Setup<'_>) -> Box<dyn Protocol> {
    let config = setup.config;
    // A network connection belongs to one worker, so workers do not divide the references.
    let setup = &Setup { shard: Shard::ONLY, ledger: None, ..*setup };
    Box::new(Entity {
        table: ConnectionTable::new(setup, References::unpredictable(setup), Settings::new(setup)),
        network_connections: NetworkConnections::new(config),
        reconnects: Wheel::new(0),
        is_flushed: false,
    })
}

impl Context {
    /// The class that was negotiated for a connection over TCP.
    pub fn class(&self, connection: ConnectionId) -> Option<Class> {
        self.variant(connection).and_then(Class::new)
    }
}

impl crate::Stats {
    /// The class that was negotiated, if the connection runs over TCP.
    pub fn class(&self) -> Option<Class> {
        self.variant.and_then(Class::new)
    }
}

impl Entity {
    /// Sends the queued replies on the network connection `id`, whatever its backlog.
    pub(super) fn send_replies(
        &mut self,
        id: Option<NetworkConnectionId>,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        let mut sink = NsduSink::new(network, id, usize::MAX);
        let _ = self.table.replies.transmit(|reply| reply.send(&mut sink));
        cx.count_many(Counter::FramesSent, sink.sent());
    }

    /// Gives a connection its turn to transmit. Returns the number of NSDUs that it sent.
    fn turn(
        &mut self,
        slot: Slot,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) -> usize {
        self.assign_initiator(slot, network, cx);
        let Some(TransportConnection { assigned, .. }) = self.table.get_mut(slot) else { return 0 };
        // RFC 905 6.23.2 note 3: using the network connections in turn keeps each of them tested.
        if !assigned.is_empty() {
            assigned.rotate_left(1);
        }
        let with_room = assigned.iter().find(|&&id| network.backlog(id) < HIGH_WATER);
        let id = with_room.or(assigned.first()).copied();
        let room = HIGH_WATER.saturating_sub(id.map_or(0, |id| network.backlog(id)));
        let quota = QUOTA.min(room.div_ceil(cx.link_layer().mtu));
        let mut sink = NsduSink::new(network, id, CONTROL_HIGH_WATER);
        let has_more = self.table.send_due(slot, quota, cx, &mut sink);
        let sent = sink.sent();
        self.send_replies(id, network, cx);
        // If the network connection was full, the next turn comes when it is writable again.
        if matches!(has_more, Ok(true)) && quota > 0 {
            cx.schedule(slot);
        }
        if let Some(id) = id.filter(|&id| self.network_connections[id].is_paused) {
            self.network_connections.want_read(id);
        }
        self.after_turn(slot, id, network, cx);
        sent
    }

    /// Acts on the states that a connection cannot leave without the entity's help.
    fn after_turn(
        &mut self,
        slot: Slot,
        id: Option<NetworkConnectionId>,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        let Some(connection) = self.table.get(slot) else { return };
        if let Some(release) = connection.released() {
            self.remove(slot, release, network, cx);
        } else if connection.basic().is_some_and(basic::Connection::is_finishing)
            && let Some(id) = id
        {
            self.network_connections.finish(id, network, cx.now());
        }
    }

    /// Removes a released connection, and releases the network connections that it leaves unused.
    fn remove(
        &mut self,
        slot: Slot,
        release: NetworkRelease,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        for id in self.unassign(slot, cx.now()) {
            let network_connection = &self.network_connections[id];
            match release {
                _ if !network_connection.assigned.is_empty() => {}
                NetworkRelease::Abort => self.network_connections.remove(id, network),
                // RFC 905 6.1.3 note 3: an unused network connection is for its owner to release.
                NetworkRelease::ByOwner if !network_connection.is_owned => {}
                NetworkRelease::ByOwner | NetworkRelease::Finish => {
                    self.network_connections.finish(id, network, cx.now())
                }
            }
        }
        self.reconnects.cancel(slot.index());
        self.table.remove(slot, cx);
    }

    /// Finishes every network connection, because one that is merely dropped is reset and may lose
    /// its last DC. Returns whether they were all finished already.
    fn finish_all(&mut self, network: &mut dyn ConnectionNetwork, now: Instant) -> bool {
        let all = self.network_connections.iter();
        let open: Vec<_> =
            all.filter(|(_, it)| it.usage != Usage::Finishing).map(|(id, _)| id).collect();
        open.iter().for_each(|&id| self.network_connections.finish(id, network, now));
        open.is_empty()
    }
}

impl Protocol for Entity {
    fn begin(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize {
        link.network().map_or(0, |network| self.read(network, cx))
    }

    fn expire(&mut self, cx: &mut ServiceLayer<'_>) {
        self.table.expire(cx);
        while let Some(slot) = self.reconnects.expire(cx.now()) {
            cx.schedule(Slot::new(slot));
        }
    }

    fn transmit(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize {
        let Some(network) = link.network() else { return 0 };
        self.table.start_outgoing(cx);
        if cx.has_priorities() {
            cx.rank_ready();
        }
        let mut sent = 0;
        for _ in 0..cx.ready_len() {
            let Some(slot) = cx.next_ready() else { break };
            sent += self.turn(slot, network, cx);
        }
        cx.count_many(Counter::FramesSent, sent);
        if cx.is_stopping() {
            let all_unused = self.network_connections.iter().all(|(_, it)| it.assigned.is_empty());
            self.is_flushed = all_unused && self.finish_all(network, cx.now());
        }
        sent
    }

    fn next_deadline(&self) -> Instant {
        let timers = self.table.next_deadline().min(self.reconnects.next_deadline());
        timers.min(self.network_connections.next_deadline())
    }

    fn is_flushed(&self) -> bool {
        self.is_flushed || self.network_connections.len() == 0
    }

    fn leak(&self) -> Option<&'static str> {
        let timer = (!self.reconnects.is_empty()).then_some("a timer");
        let network = (self.network_connections.len() > 0).then_some("a network connection");
        self.table.leak().or(timer).or(network)
    }
}
