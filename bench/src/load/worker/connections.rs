//! A worker's connections: opening and closing them a few hundred at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::{
    Address, Cause, Closed, Connect, ConnectError, ConnectionId, Context, Instant, Reason, Tsap,
};

use crate::load::error::Failure;
use crate::load::{Plan, Test};
use crate::tsap;

/// The most connections that may be opening or closing at once. More would overrun the link's
/// rings, and then wait for retransmission.
const AT_ONCE: usize = 256;
/// How long to wait for a frozen reference to become free. Retrying at once would not help, since
/// each refusal by the peer freezes one of this end's references.
const PAUSE: Duration = Duration::from_millis(20);

/// What a slot is for. A slot holds at most one connection at a time. The flows, which carry the
/// load, take the first slots, so a flow's number is that of its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SlotRole {
    Flow(usize),
    Idle,
    /// For the counters of the peer with this number.
    Status(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SlotState {
    Down,
    Queued,
    Connecting(ConnectionId),
    Open(ConnectionId),
    /// In the queue for closing.
    CloseQueued(ConnectionId),
    Closing(ConnectionId),
}

/// What the end of a connection means for the run.
#[derive(Debug)]
pub(super) enum CloseOutcome {
    /// The connection was meant to close, or the run does not need it.
    Expected,
    /// One end had no free reference. The slot is queued for another attempt.
    Postponed,
    Failed(Failure),
}

#[derive(Debug)]
pub(super) struct ConnectionPool {
    plan: Arc<Plan>,
    worker: usize,
    flows: usize,
    /// The first slot after those of the flows and the idle connections.
    first_status: usize,
    slots: Vec<SlotState>,
    /// The slot of each connection, by the connection's index.
    slot_of: Vec<u32>,
    to_open: VecDeque<usize>,
    to_close: VecDeque<usize>,
    /// How many slots are connecting or closing.
    in_progress: usize,
    /// How many slots are not down.
    up: usize,
    paused_until: Option<Instant>,
    /// Since when no connection attempt has succeeded for lack of references.
    starved_since: Option<Instant>,
    /// The peers that are known to have answered.
    answered: Vec<Address>,
    pub(super) reference_waits: u64,
}

impl ConnectionPool {
    pub(super) fn new(plan: Arc<Plan>, worker: usize) -> Self {
        let connections = if plan.load.test == Test::Frames { 0 } else { plan.connections };
        let flows = plan.share(connections, worker);
        let first_status = flows + plan.share(plan.load.idle, worker);
        let slots = first_status + if worker == 0 { plan.load.peers.len() } else { 0 };
        Self {
            plan,
            worker,
            flows,
            first_status,
            slots: vec![SlotState::Down; slots],
            slot_of: Vec::with_capacity(slots),
            to_open: VecDeque::with_capacity(slots),
            to_close: VecDeque::with_capacity(slots),
            in_progress: 0,
            up: 0,
            paused_until: None,
            starved_since: None,
            answered: Vec::new(),
            reference_waits: 0,
        }
    }

    pub(super) fn flows(&self) -> usize {
        self.flows
    }

    pub(super) fn slots(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn status_slots(&self) -> std::ops::Range<usize> {
        self.first_status..self.slots.len()
    }

    /// Whether no slot is connecting, closing, or queued for either.
    pub(super) fn is_settled(&self) -> bool {
        self.in_progress + self.to_open.len() + self.to_close.len() == 0
    }

    /// How many slots are not down.
    pub(super) fn up(&self) -> usize {
        self.up
    }

    pub(super) fn paused_until(&self) -> Option<Instant> {
        self.paused_until
    }

    #[inline]
    pub(super) fn role(&self, connection: ConnectionId) -> SlotRole {
        match self.slot_of[connection.index()] as usize {
            slot if slot < self.flows => SlotRole::Flow(slot),
            slot if slot < self.first_status => SlotRole::Idle,
            slot => SlotRole::Status(slot - self.first_status),
        }
    }

    /// A slot's connection, if it is open.
    #[inline]
    pub(super) fn connection(&self, slot: usize) -> Option<ConnectionId> {
        if let SlotState::Open(connection) = self.slots[slot] { Some(connection) } else { None }
    }

    pub(super) fn is_down(&self, slot: usize) -> bool {
        self.slots[slot] == SlotState::Down
    }

    /// Queues a connection attempt for a slot that is down.
    pub(super) fn open(&mut self, slot: usize) {
        self.slots[slot] = SlotState::Queued;
        self.to_open.push_back(slot);
        self.up += 1;
    }

    /// Closes a slot's connection gracefully, if it is open.
    pub(super) fn close(&mut self, slot: usize, cx: &mut Context) {
        if let SlotState::Open(connection) = self.slots[slot] {
            self.slots[slot] = SlotState::CloseQueued(connection);
            self.to_close.push_back(slot);
            self.start_closing(cx);
        }
    }

    /// Cancels the connection attempts that are queued and have not started.
    pub(super) fn cancel_queued(&mut self) {
        self.up -= self.to_open.len();
        self.to_open.drain(..).for_each(|slot| self.slots[slot] = SlotState::Down);
    }

    pub(super) fn abort_all(&mut self, cx: &mut Context) {
        self.cancel_queued();
        for slot in &self.slots {
            if let SlotState::Connecting(id)
            | SlotState::Open(id)
            | SlotState::CloseQueued(id)
            | SlotState::Closing(id) = *slot
            {
                cx.abort(id);
            }
        }
    }

    /// Starts as many of the queued connection attempts and closes as may be under way.
    pub(super) fn advance(&mut self, cx: &mut Context) -> Result<(), Failure> {
        self.start_closing(cx);
        self.paused_until.take_if(|until| *until <= cx.now());
        // While references are short, one attempt at a time finds out as much as hundreds would.
        let at_once = if self.starved_since.is_some() { 1 } else { AT_ONCE };
        while self.in_progress < at_once
            && self.paused_until.is_none()
            && let Some(&slot) = self.to_open.front()
        {
            let outcome = self.connect(slot, cx);
            self.to_open.pop_front();
            if let Err(error) = outcome {
                self.slots[slot] = SlotState::Down;
                self.up -= 1;
                if slot < self.first_status || !matches!(error, ConnectError::TooMany(_)) {
                    return Err(Failure::new(error));
                }
            }
        }
        Ok(())
    }

    fn start_closing(&mut self, cx: &mut Context) {
        while self.in_progress < AT_ONCE
            && let Some(slot) = self.to_close.pop_front()
        {
            if let SlotState::CloseQueued(connection) = self.slots[slot] {
                self.slots[slot] = SlotState::Closing(connection);
                self.in_progress += 1;
                cx.close(connection);
            }
        }
    }

    fn connect(&mut self, slot: usize, cx: &mut Context) -> Result<(), ConnectError> {
        let (peer, called) = self.destination(slot);
        let calling = self.plan.load.calling_tsap.unwrap_or_else(|| tsap::named(tsap::LOAD));
        let connect = Connect::new(peer, called).calling(calling);
        let connection = cx.connect(&connect.in_parts())?;
        if connection.index() >= self.slot_of.len() {
            self.slot_of.resize(connection.index() + 1, 0);
        }
        self.slot_of[connection.index()] = slot as u32;
        self.slots[slot] = SlotState::Connecting(connection);
        self.in_progress += 1;
        Ok(())
    }

    pub(super) fn destination(&self, slot: usize) -> (Address, Tsap) {
        let Plan { load, tsap: called, .. } = &*self.plan;
        match slot.checked_sub(self.first_status) {
            Some(peer) => (load.peers[peer], tsap::named(tsap::STATUS)),
            None if load.test == Test::Frames => {
                (self.plan.peer(self.worker, slot), tsap::named(tsap::DISCARD))
            }
            None => (self.plan.peer(self.worker, slot), *called),
        }
    }

    /// Returns the connection's slot.
    pub(super) fn connected(&mut self, connection: ConnectionId) -> usize {
        let slot = self.slot_of[connection.index()] as usize;
        self.slots[slot] = SlotState::Open(connection);
        self.in_progress -= 1;
        self.starved_since = None;
        // In the other protocols a connection is open before its peer has answered.
        let (peer, _) = self.destination(slot);
        if self.plan.config.protocol == Protocol::Iso && !self.answered.contains(&peer) {
            self.answered.push(peer);
        }
        slot
    }

    pub(super) fn closed(
        &mut self,
        id: ConnectionId,
        closed: &Closed,
        now: Instant,
    ) -> CloseOutcome {
        let slot = self.slot_of[id.index()] as usize;
        let was = std::mem::replace(&mut self.slots[slot], SlotState::Down);
        self.in_progress -=
            usize::from(matches!(was, SlotState::Connecting(_) | SlotState::Closing(_)));
        self.up -= 1;
        match closed.cause() {
            Cause::NoReferences | Cause::Refused(Reason::REFERENCE_OVERFLOW)
                if self.may_wait(now) =>
            {
                self.reference_waits += 1;
                self.paused_until.get_or_insert(now + PAUSE);
                self.open(slot);
                CloseOutcome::Postponed
            }
            Cause::Aborted => CloseOutcome::Expected,
            // A peer need not have the status service. But a peer that does not answer at all has
            // no other service either, so that is a failure.
            cause
                if slot >= self.first_status
                    && !matches!(cause, Cause::NoAnswer | Cause::Unreachable(_)) =>
            {
                CloseOutcome::Expected
            }
            _ if closed.is_clean() && was != SlotState::Open(id) => CloseOutcome::Expected,
            _ => {
                let (peer, called) = self.destination(slot);
                CloseOutcome::Failed(Failure::of_connection(
                    peer,
                    called,
                    closed,
                    self.answered.contains(&peer),
                ))
            }
        }
    }

    /// Whether a frozen reference may still become free. References stay frozen longest after a
    /// crash.
    fn may_wait(&mut self, now: Instant) -> bool {
        let times = &self.plan.config.lifetimes;
        now - *self.starved_since.get_or_insert(now) <= times.inactivity + 2 * times.freeze()
    }
}
