//! The network connections of an entity, and their timers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use crate::framing::{FrameSink, LinkFull, LinkResult, Route};
use crate::link::connections::{ConnectionNetwork, NetworkConnectionId};
use crate::storage::{Slot, SparseTable};
use crate::time::{Nanos, nanos};
use crate::timer::Wheel;
use crate::{Config, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Usage {
    /// It carries at most one transport connection, which is of class 0 or 1 or may turn out to be.
    Exclusive,
    /// Transport connections may be multiplexed on it.
    Shared,
    /// This end has finished it (shut it down for writing), and waits for the peer to do the same.
    Finishing,
}

#[derive(Debug)]
pub(super) struct NetworkConnection {
    pub(super) peer: SocketAddr,
    /// This end made it, and so decides what it carries and when it ends.
    pub(super) is_owned: bool,
    /// Higher for a network connection that was made or accepted later.
    pub(super) serial: u64,
    pub(super) usage: Usage,
    /// The transport connections that are assigned to it.
    pub(super) assigned: Vec<Slot>,
    /// A transport connection has been assigned to it, so late TPDUs of that one may come.
    pub(super) was_used: bool,
    /// The octets of the current NSDU whose TPDUs were handled before reading had to pause.
    pub(super) handled: usize,
    /// Reading has paused, because a handler has deferred a message.
    pub(super) is_paused: bool,
    /// Part of an NSDU has come, and the timer runs for the rest.
    pub(super) is_mid_nsdu: bool,
    /// It is in the queue of those to read.
    is_queued: bool,
}

#[derive(Debug)]
pub(super) struct NetworkConnections {
    table: SparseTable<NetworkConnection>,
    len: usize,
    latest_serial: u64,
    to_read: VecDeque<NetworkConnectionId>,
    /// A timer runs for each one that is unused, finishing, or stalled within an NSDU.
    wheel: Wheel,
    /// How long a network connection may be unused or stalled.
    idle_timeout: Nanos,
    /// TS2: how long the peer may take to read what is left, and to finish too.
    release_timeout: Nanos,
}

impl NetworkConnections {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            table: SparseTable::with_capacity(0),
            len: 0,
            latest_serial: 0,
            to_read: VecDeque::new(),
            wheel: Wheel::new(0),
            idle_timeout: nanos(config.lifetimes.inactivity),
            release_timeout: nanos(config.tcp.release),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn latest_serial(&self) -> u64 {
        self.latest_serial
    }

    pub(super) fn get(&self, id: NetworkConnectionId) -> Option<&NetworkConnection> {
        self.table.get(id.0)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (NetworkConnectionId, &NetworkConnection)> {
        self.table.iter().map(|(index, it)| (NetworkConnectionId(index), it))
    }

    pub(super) fn insert(
        &mut self,
        id: NetworkConnectionId,
        peer: SocketAddr,
        is_owned: bool,
        now: Instant,
    ) {
        self.len += 1;
        self.latest_serial += 1;
        let new = NetworkConnection {
            peer,
            is_owned,
            serial: self.latest_serial,
            usage: Usage::Exclusive,
            assigned: Vec::new(),
            was_used: false,
            handled: 0,
            is_paused: false,
            is_mid_nsdu: false,
            is_queued: false,
        };
        self.table.insert(id.0, new);
        self.restart_timer(id, now);
        self.want_read(id);
    }

    /// Forgets a network connection. Unless it was finished in order, the peer sees it fail.
    pub(super) fn remove(&mut self, id: NetworkConnectionId, network: &mut dyn ConnectionNetwork) {
        self.len -= usize::from(self.table.remove(id.0).is_some());
        self.wheel.cancel(id.0);
        network.release(id);
    }

    /// Starts the orderly release of a network connection, unless that has been done.
    pub(super) fn finish(
        &mut self,
        id: NetworkConnectionId,
        network: &mut dyn ConnectionNetwork,
        now: Instant,
    ) {
        if std::mem::replace(&mut self[id].usage, Usage::Finishing) != Usage::Finishing {
            network.finish(id);
            self.restart_timer(id, now);
            self.want_read(id);
        }
    }

    /// Puts a network connection in the queue of those to read.
    pub(super) fn want_read(&mut self, id: NetworkConnectionId) {
        if self.table.get_mut(id.0).is_some_and(|it| !std::mem::replace(&mut it.is_queued, true)) {
            self.to_read.push_back(id);
        }
    }

    pub(super) fn queued_reads(&self) -> usize {
        self.to_read.len()
    }

    /// Takes the first entry from that queue. Returns `None` if its network connection has gone.
    pub(super) fn next_to_read(&mut self) -> Option<NetworkConnectionId> {
        let id = self.to_read.pop_front()?;
        let network_connection = self.table.get_mut(id.0)?;
        network_connection.is_queued = false;
        network_connection.is_paused = false;
        Some(id)
    }

    /// Starts or stops a network connection's timer, after a change to its use or to its input.
    pub(super) fn restart_timer(&mut self, id: NetworkConnectionId, now: Instant) {
        let is_unused = self[id].assigned.is_empty();
        if is_unused && self[id].usage == Usage::Finishing {
            self.wheel.set(id.0, now.after(self.release_timeout));
        } else if is_unused || self[id].is_mid_nsdu {
            self.wheel.set(id.0, now.after(self.idle_timeout));
        } else {
            self.wheel.cancel(id.0);
        }
    }

    /// A network connection whose timer has expired.
    pub(super) fn next_expired(&mut self, now: Instant) -> Option<NetworkConnectionId> {
        self.wheel.expire(now).map(NetworkConnectionId)
    }

    pub(super) fn next_deadline(&self) -> Instant {
        if self.to_read.is_empty() { self.wheel.next_deadline() } else { Instant::ZERO }
    }

    /// One of our own network connections to `peer` that carries fewer than `most` transport
    /// connections, can take another, and is not among `excluded`.
    pub(super) fn find_shared(
        &self,
        peer: SocketAddr,
        most: usize,
        excluded: &[NetworkConnectionId],
    ) -> Option<NetworkConnectionId> {
        let fits = |it: &NetworkConnection| {
            it.is_owned && it.usage == Usage::Shared && it.peer == peer && it.assigned.len() < most
        };
        self.iter().find(|(id, it)| fits(it) && !excluded.contains(id)).map(|(id, _)| id)
    }
}

const NEVER_DANGLING: &str =
    "transport connections leave a network connection before it is removed";

impl Index<NetworkConnectionId> for NetworkConnections {
    type Output = NetworkConnection;

    fn index(&self, id: NetworkConnectionId) -> &NetworkConnection {
        self.get(id).expect(NEVER_DANGLING)
    }
}

impl IndexMut<NetworkConnectionId> for NetworkConnections {
    fn index_mut(&mut self, id: NetworkConnectionId) -> &mut NetworkConnection {
        self.table.get_mut(id.0).expect(NEVER_DANGLING)
    }
}

/// Writes TPDUs to a network connection. Each gets an NSDU of its own, which every class allows,
/// and TCP coalesces them into segments.
pub(super) struct NsduSink<'a> {
    network: &'a mut dyn ConnectionNetwork,
    /// Without a network connection, what is sent is lost.
    id: Option<NetworkConnectionId>,
    /// The backlog at which the sink is full.
    max_backlog: usize,
    sent: usize,
}

impl<'a> NsduSink<'a> {
    pub(super) fn new(
        network: &'a mut dyn ConnectionNetwork,
        id: Option<NetworkConnectionId>,
        max_backlog: usize,
    ) -> Self {
        Self { network, id, max_backlog, sent: 0 }
    }

    pub(super) fn sent(&self) -> usize {
        self.sent
    }
}

impl FrameSink for NsduSink<'_> {
    fn append(
        &mut self,
        _: &Route,
        bound: usize,
        emit: impl FnOnce(&mut [u8]) -> usize,
    ) -> LinkResult {
        let Some(id) = self.id else { return Ok(()) };
        if self.network.backlog(id) >= self.max_backlog {
            return Err(LinkFull);
        }
        let mut emit = Some(emit);
        self.network.write(id, bound, &mut |out| emit.take().map_or(0, |emit| emit(out)));
        self.sent += 1;
        Ok(())
    }

    fn finish(&mut self) {}

    fn finish_beyond(&mut self, _: usize) {}
}
