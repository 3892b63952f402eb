//! Acting on what the network reports: new network connections, their NSDUs, and their failures.

use std::io::ErrorKind;

use super::association::Handled;
use super::entity::Entity;
use super::network_connections::Usage;
use super::transport_connection::ClassMachine;
use crate::iso::procedures::admission::admits_network_connection;
use crate::link::connections::{ConnectionNetwork, Event, HIGH_WATER, Input, NetworkConnectionId};
use crate::service::ServiceLayer;
use crate::storage::Slot;
use crate::{Context, Counter};

/// The NSDUs read from one network connection in one loop iteration.
const BATCH: usize = 64;
/// Reading stops at this backlog. Only replies can raise it so far, which means that the peer sends
/// requests and does not read.
const MAX_BACKLOG: usize = 2 * HIGH_WATER;

/// What has happened to a transport connection's network connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NetworkFailure {
    /// The peer has finished it.
    Finished,
    /// The peer has finished it while some of what this end wrote had not left yet.
    FinishedEarly,
    Broken(ErrorKind),
    /// It remains, but what was in transit is lost.
    Reset,
}

impl NetworkFailure {
    /// What it means that the peer has ended the network connection `id` in order.
    fn finished(id: NetworkConnectionId, network: &mut dyn ConnectionNetwork) -> Self {
        if network.has_sent_all(id) { Self::Finished } else { Self::FinishedEarly }
    }
}

impl Entity {
    /// Returns how many events and NSDUs there were.
    pub(super) fn read(
        &mut self,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) -> usize {
        let mut work = 0;
        while let Some(event) = network.next_event() {
            self.on_event(event, network, cx);
            work += 1;
        }
        for _ in 0..self.network_connections.queued_reads() {
            if let Some(id) = self.network_connections.next_to_read() {
                work += self.read_batch(id, network, cx);
            }
        }
        while let Some(id) = self.network_connections.next_expired(cx.now()) {
            let expired = &self.network_connections[id];
            if expired.assigned.is_empty() && expired.usage != Usage::Finishing {
                // It is finished and not aborted, because a slow peer may still have the end of a
                // transport connection to read from it.
                self.network_connections.finish(id, network, cx.now());
            } else {
                self.on_disconnect(id, Some(ErrorKind::TimedOut), network, cx);
            }
        }
        work
    }

    fn on_event(
        &mut self,
        event: Event,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) {
        let tcp = &self.table.shared.tcp;
        match event {
            Event::Accepted(id, peer)
                if admits_network_connection(
                    peer.ip(),
                    self.network_connections.iter().map(|(_, other)| other.peer.ip()),
                    [self.network_connections.len(), tcp.network_connections],
                    |count| network.has_spare_descriptors(id, count),
                ) =>
            {
                network.set_timeout(id, tcp.release);
                self.network_connections.insert(id, peer, false, cx.now());
            }
            Event::Accepted(id, peer) => {
                cx.count_refusal(peer.into(), crate::Reason::ENTITY_CONGESTED);
                network.release(id);
            }
            Event::Writable(id) | Event::Reset(id)
                if self.network_connections.get(id).is_none() => {}
            Event::Readable(id) => self.network_connections.want_read(id),
            Event::Writable(id) => {
                // The first to have a turn may take all the room, so each is first in turn.
                let assigned = &mut self.network_connections[id].assigned;
                let first = assigned.len().min(1);
                assigned.rotate_left(first);
                assigned.iter().for_each(|&slot| cx.schedule(slot));
                self.network_connections.want_read(id);
            }
            Event::Reset(id) => {
                self.network_connections[id].handled = 0;
                for slot in self.network_connections[id].assigned.clone() {
                    // The probe that showed the token may be among what was lost.
                    self.send_token(slot, id, network, cx);
                    self.report_failure(slot, NetworkFailure::Reset, cx);
                }
                self.network_connections.want_read(id);
            }
        }
    }

    /// Reads one network connection. Returns more than zero if there was anything to do.
    fn read_batch(
        &mut self,
        id: NetworkConnectionId,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) -> usize {
        for count in 0..BATCH {
            if network.backlog(id) >= MAX_BACKLOG {
                return count;
            }
            let source = &self.network_connections[id];
            let is_discarded = source.usage == Usage::Finishing && source.assigned.is_empty();
            let handled = match network.read(id) {
                Input::Nsdu(_) if is_discarded => Handled::Done,
                Input::Nsdu(nsdu) => self.separate(id, nsdu, cx),
                Input::Nothing => return count,
                Input::Partial => {
                    self.set_mid_nsdu(id, true, cx);
                    return count;
                }
                // The TPDUs that were just read get their answers before the end is acted on.
                Input::Finished | Input::Failed(_) if count > 0 => break,
                Input::Finished => {
                    if !self.defer_implicit_release(id, network, cx) {
                        return self.on_disconnect(id, None, network, cx);
                    }
                    Handled::Paused
                }
                Input::Failed(kind) => return self.on_disconnect(id, Some(kind), network, cx),
            };
            self.set_mid_nsdu(id, false, cx);
            self.send_replies(Some(id), network, cx);
            let is_deferred =
                handled == Handled::Closed && self.defer_implicit_release(id, network, cx);
            match if is_deferred { Handled::Paused } else { handled } {
                Handled::Done => {}
                Handled::Paused => {
                    self.network_connections[id].is_paused = true;
                    return count;
                }
                Handled::Finish => self.network_connections.finish(id, network, cx.now()),
                Handled::Closed => {
                    if let Some((slot, _)) = self.exclusive_user(id) {
                        self.report_failure(slot, NetworkFailure::finished(id, network), cx);
                    }
                }
                Handled::Undecodable => {
                    return self.on_disconnect(id, Some(ErrorKind::InvalidData), network, cx);
                }
            }
            cx.count(Counter::FramesReceived);
            self.network_connections[id].handled = 0;
            network.consume(id);
        }
        self.network_connections.want_read(id);
        BATCH
    }

    /// Whether the peer's orderly end of the network connection `id` waits for a relay's handler.
    fn defer_implicit_release(
        &mut self,
        id: NetworkConnectionId,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) -> bool {
        let Some((slot, _)) = self.exclusive_user(id) else { return false };
        let has_sent_all = network.has_sent_all(id);
        let outcome =
            self.table.with(slot, cx, |connection, scope| match &mut connection.machine {
                ClassMachine::Basic(basic) => basic.defer_implicit_release(has_sent_all, scope),
                ClassMachine::Class4(_) => false,
            });
        outcome == Some(true)
    }

    fn set_mid_nsdu(&mut self, id: NetworkConnectionId, is_mid_nsdu: bool, cx: &Context) {
        let source = &mut self.network_connections[id];
        let has_changed = std::mem::replace(&mut source.is_mid_nsdu, is_mid_nsdu) != is_mid_nsdu;
        // The timer of an unused network connection runs on, so that a peer cannot keep it open by
        // trickling octets.
        if has_changed && !source.assigned.is_empty() {
            self.network_connections.restart_timer(id, cx.now());
        }
    }

    /// N-DISCONNECT indication: the peer has finished a network connection, or it has failed with
    /// `error`. Returns 1, for the caller's count of work.
    fn on_disconnect(
        &mut self,
        id: NetworkConnectionId,
        error: Option<ErrorKind>,
        network: &mut dyn ConnectionNetwork,
        cx: &mut ServiceLayer<'_>,
    ) -> usize {
        cx.count_many(Counter::DroppedMalformed, (error == Some(ErrorKind::InvalidData)).into());
        let failure = match error {
            None => NetworkFailure::finished(id, network),
            Some(kind) => NetworkFailure::Broken(kind),
        };
        let assigned = std::mem::take(&mut self.network_connections[id].assigned);
        if error.is_none() {
            self.network_connections.finish(id, network, cx.now());
        }
        if error.is_some() || network.backlog(id) == 0 {
            self.network_connections.remove(id, network);
        } else if !assigned.is_empty() {
            // It is kept until the backlog has left. Otherwise the peer's release would fail.
            self.network_connections.restart_timer(id, cx.now());
        }
        let latest_serial = self.network_connections.latest_serial();
        for slot in assigned {
            if let Some(connection) = self.table.get_mut(slot) {
                connection.assigned.retain(|&other| other != id);
                if connection.is_initiator() {
                    // Only a network connection made from now on is sure to be newer than the failed
                    // one at the responder too.
                    connection.latest_serial = latest_serial;
                }
            }
            self.report_failure(slot, failure, cx);
        }
        1
    }

    /// Tells a transport connection that its network connection has failed.
    pub(super) fn report_failure(
        &mut self,
        slot: Slot,
        failure: NetworkFailure,
        cx: &mut ServiceLayer<'_>,
    ) {
        self.table
            .with(slot, cx, |connection, scope| connection.on_network_failure(failure, scope));
        cx.schedule(slot);
    }
}
