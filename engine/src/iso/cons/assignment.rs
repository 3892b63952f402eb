//! Assignment (RFC 905 6.1), reassignment (6.12) and splitting (6.23): which network connections a
//! transport connection uses, and when its initiator makes a new one.

use std::io::ErrorKind;

use super::entity::Entity;
use super::network_connections::Usage;
use super::reading::NetworkFailure;
use super::transport_connection::{ClassMachine, TransportConnection};
use crate::config::Class;
use crate::link::connections::{ConnectionNetwork, NetworkConnectionId};
use crate::service::ServiceLayer;
use crate::storage::Slot;
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::{Cause, Instant};

/// The pause before a failed network connection is replaced doubles between these two.
pub(super) const MIN_RECONNECT_PAUSE: Nanos = 2 * MILLISECOND;
const MAX_RECONNECT_PAUSE: Nanos = 500 * MILLISECOND;
/// It goes on doubling up to this while the connection has another network connection.
const MAX_SPLIT_PAUSE: Nanos = 60 * SECOND;
/// The most network connections over which a peer may split one class 4 connection.
const MAX_SPLITTING: usize = 32;

impl Entity {
    pub(super) fn assign(&mut self, slot: Slot, id: NetworkConnectionId, now: Instant) {
        let Some(connection) = self.table.get_mut(slot) else { return };
        let network_connection = &mut self.network_connections[id];
        connection.assigned.push(id);
        connection.latest_serial = connection.latest_serial.max(network_connection.serial);
        network_connection.assigned.push(slot);
        network_connection.was_used = true;
        self.network_connections.restart_timer(id, now);
    }

    /// Takes a transport connection off all its network connections, and returns those.
    pub(super) fn unassign(&mut self, slot: Slot, now: Instant) -> Vec<NetworkConnectionId> {
        let connection = self.table.get_mut(slot);
        let ids = connection.map(|it| std::mem::take(&mut it.assigned)).unwrap_or_default();
        for &id in &ids {
            self.network_connections[id].assigned.retain(|&other| other != slot);
            self.network_connections.restart_timer(id, now);
            // Reading may have paused for this transport connection's handler.
            self.network_connections.want_read(id);
        }
        ids
    }

    /// The transport connection of class 0 or 1 that has a network connection to itself, if any.
    pub(super) fn exclusive_user(&self, id: NetworkConnectionId) -> Option<(Slot, Class)> {
        let exclusive =
            |&slot: &Slot| Some((slot, self.table.get(slot)?.basic()?.exclusive_class()?));
        self.network_connections[id].assigned.iter().take(2).find_map(exclusive)
    }

    /// If an initiator has fewer network connections than it wants, gives it one more: a shared
    /// one, or else a new one.
    pub(super) fn assign_initiator(
        &mut self,
        slot: Slot,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        let Some(connection) = self.table.get(slot) else { return };
        let tcp = &self.table.shared.tcp;
        let basic = connection.basic();
        let wanted = if basic.is_some() { 1 } else { tcp.splitting };
        if !connection.is_initiator()
            || connection.released().is_some()
            || connection.assigned.len() >= wanted
        {
            return;
        }
        let longest =
            if connection.assigned.is_empty() { MAX_RECONNECT_PAUSE } else { MAX_SPLIT_PAUSE };
        let reconnect_at = connection.assigned_at.after(connection.reconnect_pause.min(longest));
        if cx.now() < reconnect_at {
            return self.reconnects.set(slot.index(), reconnect_at);
        }
        cx.schedule(slot);
        let may_share = basic.is_none_or(|basic| basic.may_share());
        let TransportConnection { peer, ref assigned, .. } = *connection;
        let shared = self.network_connections.find_shared(peer, tcp.multiplexing, assigned);
        // A responder follows a reassignment only to a newer network connection than the last.
        let is_usable = |&id: &_| {
            may_share
                && (wanted > 1 || self.network_connections[id].serial > connection.latest_serial)
        };
        let id = match shared.filter(is_usable) {
            Some(id) => Some(id),
            None if self.network_connections.len() < tcp.network_connections => {
                let id = network.connect(peer);
                network.set_timeout(id, tcp.release);
                self.network_connections.insert(id, peer, true, cx.now());
                // RFC 905 6.5.4 h: no multiplexing while the CC might still select class 0 or 1.
                if may_share && !basic.is_some_and(|basic| basic.may_become_exclusive()) {
                    self.network_connections[id].usage = Usage::Shared;
                }
                Some(id)
            }
            None => {
                if basic.is_some_and(|basic| basic.is_connecting()) {
                    cx.service(slot).end(Cause::Network(ErrorKind::QuotaExceeded));
                }
                None
            }
        };
        let is_class_4 = basic.is_none();
        if let Some(connection) = self.table.get_mut(slot) {
            connection.assigned_at = cx.now();
            connection.reconnect_pause = connection.next_pause;
            connection.next_pause = (2 * connection.next_pause).clamp(MIN_RECONNECT_PAUSE, longest);
        }
        let Some(id) = id else { return };
        self.send_token(slot, id, network, cx);
        if is_class_4 {
            return self.split(slot, id, cx);
        }
        let is_exclusive = self.network_connections[id].usage == Usage::Exclusive;
        self.assign(slot, id, cx.now());
        self.table.with(slot, cx, |connection, scope| {
            if let ClassMachine::Basic(connection) = &mut connection.machine {
                connection.on_assigned(is_exclusive, scope);
            }
        });
    }

    /// A TPDU for a transport connection has come on a network connection that it is not assigned
    /// to. Assigns it there if its class allows that, and returns whether it did.
    pub(super) fn follow_peer(
        &mut self,
        slot: Slot,
        id: NetworkConnectionId,
        cx: &mut ServiceLayer<'_>,
    ) -> bool {
        let Some(connection) = self.table.get(slot) else { return false };
        match connection.basic() {
            None if connection.assigned.len() < MAX_SPLITTING
                && self.exclusive_user(id).is_none() =>
            {
                self.split(slot, id, cx)
            }
            Some(basic) if self.may_reassign(connection, basic.class(), id) => {
                self.unassign(slot, cx.now());
                self.report_failure(slot, NetworkFailure::Broken(ErrorKind::ConnectionReset), cx);
                self.assign(slot, id, cx.now());
            }
            _ => return false,
        }
        true
    }

    /// Whether a responder follows its initiator to another network connection.
    ///
    /// The responder may not have noticed that the old one failed, so it does not wait for that. It
    /// moves only to a newer one: an older one may still hold an attempt that the initiator gave up.
    fn may_reassign(
        &self,
        connection: &TransportConnection,
        class: Class,
        id: NetworkConnectionId,
    ) -> bool {
        let target = &self.network_connections[id];
        let has_room = target.assigned.is_empty()
            || (class.multiplexes() && self.exclusive_user(id).is_none());
        class.resynchronizes()
            && !connection.is_initiator()
            && !target.is_owned
            && target.serial > connection.latest_serial
            && has_room
    }

    /// Gives a class 4 connection one more network connection.
    fn split(&mut self, slot: Slot, id: NetworkConnectionId, cx: &mut ServiceLayer<'_>) {
        if self.table.get(slot).is_some_and(|connection| connection.assigned.is_empty()) {
            // What it has sent while it had no network connection is lost.
            self.report_failure(slot, NetworkFailure::Reset, cx);
        }
        self.assign(slot, id, cx.now());
    }
}
