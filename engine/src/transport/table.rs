//! One worker's connections, the ways to find them, and their timers.

use std::fmt::Debug;
use std::hash::Hash;

use super::answers::Answers;
use super::incoming::IncomingIndex;
use super::path::Paths;
use super::recovery::Sender;
use super::{Path, Quota, Reference, References, ReplyQueue, RetryTimer, Setup, Shard, Timeouts};
use crate::framing::{FrameSink, LinkFull, LinkResult};
use crate::service::{Service, ServiceLayer};
use crate::storage::{Slot, SparseTable};
use crate::time::{MICROSECOND, Nanos};
use crate::timer::{TimerHandle, Wheel};
use crate::{Address, Cause, Context, Counter, Instant};

/// Outgoing connections that are started in one loop iteration. This is a fraction of the frames in
/// an iteration, so a burst of new connections cannot hold up the handshakes of earlier ones.
const CONNECT_BATCH: usize = 16;
/// The longest that an acknowledgement waits for its connection's turn, however long A is.
const MAX_ANSWER_WAIT: Nanos = 500 * MICROSECOND;

/// A protocol's state for one connection, as the [`ConnectionTable`] sees it.
pub(crate) trait StateMachine: Debug + Send + Sync + Sized {
    /// What all of a worker's connections use: the protocol's settings, and any tables of its own.
    type Shared: Debug + Send + Sync;
    /// A packet that is sent once, and not by a live connection.
    type Reply: Debug + Send + Sync;
    /// How the peer names a connection that it has asked for.
    type Key: Copy + Debug + Eq + Hash + Send + Sync;

    /// The limit on [`ReplyQueue::push_for_setup`], as a multiple of `Limits::error_replies`.
    const SETUP_REPLIES: u32 = 1;

    /// Makes the connection that the handler has asked for.
    fn initiate(reference: Reference, scope: &mut ScopeOf<'_, Self>) -> Self;

    /// The key of an incoming connection, or `None` if this end is the initiator. It never changes.
    fn incoming_key(&self) -> Option<Self::Key>;

    /// Whether a peer has asked for the connection, and its establishment is not complete.
    fn is_half_open(&self) -> bool;

    /// Whether the table should remove the connection.
    fn is_closed(&self) -> bool;

    /// The sender, while it has data in flight that counts against `Limits::in_flight`.
    fn sender(&mut self) -> Option<&mut Sender>;

    /// [`Deadlines::rearm`](crate::timer::Deadlines::rearm) for the connection's timers.
    fn rearm(&mut self) -> Option<Instant>;

    /// Handles the timers that are due. Returns whether the connection needs a turn to transmit.
    fn on_timers(&mut self, scope: &mut ScopeOf<'_, Self>) -> bool;

    /// Sends what is due, but at most `quota` data segments. Returns whether more could be sent.
    fn send_due(
        &mut self,
        quota: usize,
        scope: &mut ScopeOf<'_, Self>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool>;

    /// Leaves behind what must outlast a closed connection, such as its frozen reference.
    fn retire(self, references: &mut References, scope: &mut ScopeOf<'_, Self>);
}

/// Everything that a connection reaches outside itself.
pub(crate) struct Scope<'a, S, R> {
    pub(crate) service: Service<'a>,
    pub(crate) timeouts: &'a Timeouts,
    pub(crate) path: &'a mut Path,
    pub(crate) shared: &'a mut S,
    pub(crate) replies: &'a mut ReplyQueue<R>,
}

pub(crate) type ScopeOf<'a, C> = Scope<'a, <C as StateMachine>::Shared, <C as StateMachine>::Reply>;

impl<S, R> Scope<'_, S, R> {
    /// The time at which this loop iteration began.
    pub(crate) fn now(&self) -> Instant {
        self.service.now()
    }

    /// The deadline that lies `delay` from now.
    pub(crate) fn after(&self, delay: Nanos) -> Instant {
        self.now().after(delay)
    }

    /// A time R that starts now.
    pub(crate) fn start_retry(&self) -> RetryTimer {
        RetryTimer::start(self.now(), self.timeouts.retry)
    }

    /// Sets a retransmission `timer` that has expired again, if the answer to what was `sent_at` is
    /// not overdue yet on this [`Path`]. Returns whether it did.
    pub(crate) fn postpone(
        &self,
        timer: TimerHandle<'_>,
        retry: RetryTimer,
        sent_at: Option<Instant>,
    ) -> bool {
        let overdue_at = sent_at.map(|at| self.path.overdue_at(at, self.timeouts));
        overdue_at.is_some_and(|until| retry.postpone(timer, until, self.now()))
    }

    /// Queues a reply under the rate limit. See [`ReplyQueue::push_limited`].
    pub(crate) fn reply_limited(&mut self, reply: R) {
        self.replies.push_limited(reply, self.service.now());
    }
}

/// Builds the [`Scope`] of the connection in `$slot`. Unlike a method, this borrows only the fields
/// of the table that it needs.
macro_rules! scope {
    ($table:ident, $slot:expr, $cx:expr) => {
        &mut Scope {
            service: $cx.service($slot),
            timeouts: &$table.timeouts,
            path: $table.paths.of($slot),
            shared: &mut $table.shared,
            replies: &mut $table.replies,
        }
    };
}

/// The address under which a caller's connections are counted. Each of a client's TCP connections comes
/// from another port, so the port is left out.
fn identify_client(mut peer: Address) -> Address {
    if let Address::Tcp(socket) = &mut peer {
        socket.set_port(0);
    }
    peer
}

/// The connections of one worker, under the slots that the service gave them.
#[derive(Debug)]
pub(crate) struct ConnectionTable<C: StateMachine> {
    pub(crate) shared: C::Shared,
    pub(crate) shard: Shard,
    pub(crate) timeouts: Timeouts,
    pub(crate) references: References,
    pub(crate) replies: ReplyQueue<C::Reply>,
    pub(super) paths: Paths,
    pub(super) answers: Answers,
    connections: SparseTable<C>,
    incoming: IncomingIndex,
    wheel: Wheel,
    half_open: usize,
    half_open_quota: Quota,
}

impl<C: StateMachine> ConnectionTable<C> {
    pub(crate) fn new(setup: &Setup<'_>, references: References, shared: C::Shared) -> Self {
        let capacity = setup.cx.max_connections();
        let max_half_open = setup.config.limits.half_open;
        let replies = setup.config.limits.error_replies;
        Self {
            shared,
            shard: setup.shard,
            timeouts: Timeouts::new(&setup.config.lifetimes),
            references,
            replies: ReplyQueue::new(replies, replies.saturating_mul(C::SETUP_REPLIES)),
            paths: Paths::new(capacity, setup.config.limits.in_flight),
            answers: Answers::new(capacity),
            connections: SparseTable::with_capacity(capacity),
            incoming: IncomingIndex::new(),
            wheel: Wheel::new(capacity),
            half_open: 0,
            // Handshakes come in bursts, so this reserve is a larger share than the others.
            half_open_quota: Quota::with_reserve(max_half_open, max_half_open / 8),
        }
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&C> {
        self.connections.get(slot.index())
    }

    /// For changes that concern neither the state nor the timers. For those, use
    /// [`ConnectionTable::with`].
    pub(crate) fn get_mut(&mut self, slot: Slot) -> Option<&mut C> {
        self.connections.get_mut(slot.index())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Slot, &C)> {
        self.connections.iter().map(|(index, connection)| (Slot::new(index), connection))
    }

    /// The latest incoming connection with this key.
    pub(crate) fn find_incoming(&self, key: &C::Key) -> Option<Slot> {
        self.incoming.find(key, &self.connections)
    }

    /// Like [`ConnectionTable::find_incoming`], but only while that connection is half-open.
    pub(crate) fn find_half_open(&self, key: &C::Key) -> Option<Slot> {
        self.find_incoming(key).filter(|&slot| self.get(slot).is_some_and(C::is_half_open))
    }

    /// Like [`ConnectionTable::find_incoming`], for a protocol that looks up every packet and has
    /// unique keys. It usually saves the hashing. `hint` is any part of the key that varies.
    pub(crate) fn find_incoming_cached(&mut self, key: &C::Key, hint: u16) -> Option<Slot> {
        self.incoming.find_cached(key, hint, &self.connections)
    }

    /// Whether `Limits::connections` and `Limits::half_open` allow another connection from `peer`.
    pub(crate) fn has_room_for(&self, peer: Address, cx: &Context) -> bool {
        let peer = identify_client(peer);
        let count_half_open = || self.paths.find(peer).map_or(0, |path| path.half_open);
        self.half_open_quota.admits(self.half_open, count_half_open)
            && Quota::new(cx.max_connections())
                .admits(cx.connections(), || self.paths.count_connections(peer))
    }

    /// The reference for another connection from `peer`, unless none is free or the peer has its share.
    pub(crate) fn find_reference_for(&mut self, peer: Address, now: Instant) -> Option<Reference> {
        let peer = identify_client(peer);
        let is_admitted = self.references.admits(peer, || self.paths.count_connections(peer), now);
        self.references.available(now).filter(|_| is_admitted)
    }

    /// Whether `peer` may have another of `limit` records. Each incoming connection has one, and
    /// `closed_records` counts those that have outlasted their connections.
    #[cfg(feature = "delta-t")]
    pub(crate) fn has_record_for(
        &self,
        peer: crate::MacAddress,
        closed_records: &super::PeerCounts<crate::MacAddress>,
        limit: usize,
    ) -> bool {
        Quota::new(limit).admits(self.incoming.len() + closed_records.total(), || {
            self.paths.count_connections(peer.into()) + closed_records.get(&peer)
        })
    }

    /// Adds the incoming connection that `make` returns, and gives it a turn to transmit.
    pub(crate) fn insert(
        &mut self,
        slot: Slot,
        cx: &mut ServiceLayer<'_>,
        make: impl FnOnce(&mut ScopeOf<'_, C>) -> C,
    ) {
        let peer = identify_client(cx.service(slot).info().route.address());
        self.add(slot, peer, cx, make);
    }

    fn add(
        &mut self,
        slot: Slot,
        peer: Address,
        cx: &mut ServiceLayer<'_>,
        make: impl FnOnce(&mut ScopeOf<'_, C>) -> C,
    ) {
        self.paths.join(slot, peer);
        let connection = make(scope!(self, slot, cx));
        self.half_open += usize::from(connection.is_half_open());
        self.paths.of(slot).half_open += usize::from(connection.is_half_open());
        self.connections.insert(slot.index(), connection);
        self.incoming.insert(slot, &self.connections);
        self.schedule(slot, self.answer_wait(), cx);
    }

    /// Makes a batch of the connections that the handler has asked for, each with a new reference.
    pub(crate) fn start_outgoing(&mut self, cx: &mut ServiceLayer<'_>) {
        let mut started = 0;
        while started < CONNECT_BATCH
            && let Some(slot) = cx.next_outgoing()
        {
            if let Some(reference) = self.references.available(cx.now())
                && !cx.service(slot).has_ended()
            {
                self.references.assign(reference, slot);
                let peer = cx.service(slot).info().route.address();
                self.add(slot, peer, cx, |scope| C::initiate(reference, scope));
                started += 1;
            } else {
                cx.service(slot).end(Cause::NoReferences);
                cx.detach(slot);
            }
        }
    }

    /// Lets `act` work on the connection in `slot`, if there is one. Then arms the connection's
    /// timer, and removes the connection if it has closed.
    #[inline(always)]
    pub(crate) fn with<R>(
        &mut self,
        slot: Slot,
        cx: &mut ServiceLayer<'_>,
        act: impl FnOnce(&mut C, &mut ScopeOf<'_, C>) -> R,
    ) -> Option<R> {
        let connection = self.connections.get_mut(slot.index())?;
        let was_half_open = connection.is_half_open();
        let result = act(connection, scope!(self, slot, cx));
        if self.paths.are_shared() {
            self.paths.update(slot, connection.sender(), cx);
        }
        if let Some(deadline) = connection.rearm() {
            self.wheel.set(slot.index(), deadline);
        }
        if was_half_open && !connection.is_half_open() {
            self.half_open -= 1;
            self.paths.of(slot).half_open -= 1;
        }
        if connection.is_closed() {
            self.remove(slot, cx);
        }
        Some(result)
    }

    /// Like [`ConnectionTable::with`], for a packet from the connection's peer. The connection then
    /// gets a turn to transmit.
    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        slot: Slot,
        cx: &mut ServiceLayer<'_>,
        act: impl FnOnce(&mut C, &mut ScopeOf<'_, C>),
    ) {
        self.with(slot, cx, |connection, scope| {
            scope.path.on_heard(scope.service.now());
            act(connection, scope)
        });
        self.paths.on_heard(slot, cx.now());
        self.schedule(slot, self.answer_wait(), cx);
    }

    #[inline]
    fn answer_wait(&self) -> Nanos {
        self.timeouts.ack_delay.min(MAX_ANSWER_WAIT)
    }

    /// Gives a connection a turn. If that does not come within `wait`, its control packets go ahead.
    #[inline]
    fn schedule(&mut self, slot: Slot, wait: Nanos, cx: &mut ServiceLayer<'_>) {
        cx.schedule(slot);
        if cx.ready_len() > 1 {
            self.answers.push(slot, cx.now().after(wait), cx.now());
        }
    }

    /// Lets a connection send what is due, but at most `quota` data segments. Returns whether it
    /// could send more.
    #[inline(always)]
    pub(crate) fn send_due(
        &mut self,
        slot: Slot,
        quota: usize,
        cx: &mut ServiceLayer<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        let outcome =
            self.with(slot, cx, |connection, scope| connection.send_due(quota, scope, sink));
        if !matches!(outcome, Some(Err(LinkFull))) {
            self.answers.on_served(slot);
        }
        outcome.unwrap_or(Ok(false))
    }

    /// Removes a connection that is neither open nor half-open.
    pub(crate) fn remove(&mut self, slot: Slot, cx: &mut ServiceLayer<'_>) {
        let Some(connection) = self.connections.remove(slot.index()) else { return };
        self.incoming.remove(slot, &connection);
        self.wheel.cancel(slot.index());
        connection.retire(&mut self.references, scope!(self, slot, cx));
        self.references.charge_freeze(self.paths.of(slot).peer, cx.now());
        self.paths.leave(slot, cx);
        cx.detach(slot);
    }

    /// Handles the connections' timers that are due. Call it in every loop iteration.
    pub(crate) fn expire(&mut self, cx: &mut ServiceLayer<'_>) {
        while let Some(slot) = self.wheel.expire(cx.now()).map(Slot::new) {
            if self.with(slot, cx, C::on_timers) == Some(true) {
                self.schedule(slot, 0, cx);
            }
        }
        cx.count_many(Counter::RepliesSuppressed, self.replies.take_suppressed());
    }

    /// When a connection's timer may next be due.
    pub(crate) fn next_deadline(&self) -> Instant {
        self.wheel.next_deadline()
    }

    /// See [`Protocol::leak`](super::Protocol::leak).
    pub(crate) fn leak(&self) -> Option<&'static str> {
        let entries = self.half_open + self.incoming.len() + self.paths.len();
        (!self.wheel.is_empty())
            .then_some("a timer")
            .or((self.references.in_use() > 0).then_some("a reference"))
            .or((entries > 0).then_some("a table entry"))
    }
}
