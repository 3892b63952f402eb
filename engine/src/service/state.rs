//! The part of a connection's state that is the same in every protocol, and the table of it.

use std::ops::{Index, IndexMut};

use slab::Slab;

use super::closing::Detail;
use super::control::{ControlState, RelayedProgress};
use super::id::Owner;
use super::receive_buffer::ReceiveBuffer;
use super::send_buffer::SendBuffer;
use super::stats::PathEstimate;
use super::{CallOptions, Cause, ConnectionId, ConnectionInfo, MAX_EXPEDITED, Reason, UserData};
use crate::storage::{Octets, Slot};

/// How far the messages sent on a connection have got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Messages that were taken for sending, each up to its end.
    pub messages_queued: u64,
    /// Messages that the peer has acknowledged or, in a class without acknowledgements, that
    /// were given to TCP. Across a gateway, the peer is the final receiver.
    pub messages_acknowledged: u64,
    /// Payload octets that the peer has acknowledged.
    pub octets_acknowledged: u64,
}

/// The state of a connection as its handler sees it. The protocol has its own states besides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The slot has no connection.
    #[default]
    Free,
    /// The handler has asked for the connection.
    Connecting,
    /// A peer has asked for the connection, and the handler has not decided.
    Undecided,
    /// The handler has accepted, and the peer has yet to confirm.
    Accepted,
    Open,
    /// The handler has closed the connection, and the send buffer is draining.
    Closing,
    /// The connection is over. The handler gets the messages that are left, and then `closed`.
    Ended(Cause),
    /// The handler has had `closed`, but the protocol may still be telling the peer.
    Orphaned(Cause),
}

impl Phase {
    /// Why the connection ended, if it has.
    #[inline]
    pub(crate) fn cause(self) -> Option<Cause> {
        match self {
            Self::Ended(cause) | Self::Orphaned(cause) => Some(cause),
            _ => None,
        }
    }
}

/// Whether the handler is waiting to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum WriteState {
    #[default]
    Writable,
    /// A send was refused. The handler waits for an acknowledgement to make room.
    Blocked,
    /// A send was refused. The handler waits for other connections to free memory.
    Starved,
    /// There is room again, and `Handler::writable` is about to be called.
    Unblocked,
}

/// Whether an open connection takes messages to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum SendMode {
    #[default]
    Open,
    /// The connection carries data only towards this end.
    ReceiveOnly,
    /// The handler has shut the sending direction down.
    ShutDown,
}

/// Whether the handler is told of acknowledgements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum AckWatch {
    #[default]
    Off,
    On,
    /// `Handler::acknowledged` is about to be called.
    Due,
}

/// What the peer has last said of its window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum WindowState {
    #[default]
    Unstated,
    Open,
    Closed,
}

/// The room for one expedited message in one direction. The octets are in [`Attachments`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ExpeditedSlot {
    #[default]
    Unavailable,
    Empty,
    Occupied,
}

/// The service state that every message touches.
#[derive(Debug, Default)]
pub(super) struct ServiceState {
    pub(super) phase: Phase,
    pub(super) send_buffer: SendBuffer,
    pub(super) receive_buffer: ReceiveBuffer,
    pub(super) write_state: WriteState,
    pub(super) ack_watch: AckWatch,
    pub(super) expedited_out: ExpeditedSlot,
    pub(super) expedited_in: ExpeditedSlot,
    /// Buffers reserved for the receive window, beyond the one that every connection has.
    pub(super) reserved: u32,
    /// How many segments the peer will take, counted from the oldest that is not acknowledged.
    pub(super) peer_window: u32,
    pub(super) window_state: WindowState,
    pub(super) path: PathEstimate,
    /// Nothing has been acknowledged since another connection began to wait for memory.
    pub(super) is_stalled: bool,
    /// The protocol still has state in this slot.
    pub(super) attached: bool,
    pub(super) was_open: bool,
    /// A close is complete, and the protocol only waits a while before it tells the peer.
    pub(super) is_lingering: bool,
    pub(super) send_mode: SendMode,
    pub(super) control: ControlState,
    /// Data was freed from the send buffer without an acknowledgement from the peer.
    pub(super) unconfirmed: bool,
    /// The slot is in `Context::ready`, perhaps for an earlier connection.
    pub(super) scheduled: bool,
    /// The slot is in `Context::notifications`, perhaps for an earlier connection.
    pub(super) notified: bool,
    generation: u32,
}

/// The service state that only establishment and release touch.
#[derive(Debug, Default)]
pub(super) struct ColdState {
    pub(super) info: ConnectionInfo,
    /// The variant of the protocol that was negotiated, in the protocol's own numbering.
    pub(super) variant: Option<u8>,
    /// The reason that the handler gave for refusing or aborting.
    pub(super) local_reason: Option<Reason>,
    /// Whether the checksum is in use, once that is agreed.
    pub(super) checksum: Option<bool>,
    /// The key of the connection's [`Attachments`], once it has any.
    attachments: Option<u16>,
}

/// The octets that a connection carries besides its normal messages. Most connections have none.
#[derive(Debug)]
pub(super) struct Attachments {
    /// The user data that this end opens the connection with. Once the connection has ended, the
    /// user data that it closes with.
    pub(super) local_data: UserData,
    /// The same from the peer.
    pub(super) peer_data: UserData,
    /// What the peer added to its reason.
    pub(super) peer_detail: Detail,
    /// What this end has chosen for the call, and the quality and the protection that the peer has stated.
    pub(super) local_options: Option<Box<CallOptions>>,
    pub(super) peer_options: Option<Box<CallOptions>>,
    pub(super) expedited_out: Octets<MAX_EXPEDITED>,
    pub(super) expedited_in: Octets<MAX_EXPEDITED>,
    /// What a relay at the other end has reported, and what this end reports as a relay.
    pub(super) relayed_progress: RelayedProgress,
    pub(super) progress_to_send: RelayedProgress,
}

impl Attachments {
    const NONE: Self = Self {
        local_data: Octets::EMPTY,
        peer_data: Octets::EMPTY,
        peer_detail: Detail::NONE,
        local_options: None,
        peer_options: None,
        expedited_out: Octets::EMPTY,
        expedited_in: Octets::EMPTY,
        relayed_progress: RelayedProgress::NONE,
        progress_to_send: RelayedProgress::NONE,
    };
}

/// The service state of all of a worker's connections. Indexing reaches the [`ServiceState`].
#[derive(Debug)]
pub(super) struct ServiceTable {
    /// Its keys are the slots.
    cold: Slab<ColdState>,
    /// It has room for every connection, but the pages that are not used cost no memory.
    attachments: Slab<Attachments>,
    /// An entry for every slot ever used, because the generation outlives a connection.
    hot: Vec<ServiceState>,
    limit: usize,
    owner: Owner,
    /// The number of connections with a priority above the lowest.
    prioritized: usize,
}

impl ServiceTable {
    pub(super) fn new(limit: usize, worker: usize) -> Self {
        Self {
            cold: Slab::with_capacity(limit),
            attachments: Slab::with_capacity(limit),
            hot: Vec::with_capacity(limit),
            limit,
            owner: Owner::new(worker),
            prioritized: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.cold.len()
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// Every slot that was ever used.
    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.hot.len()).map(Slot::new)
    }

    /// Adds a connection, unless the table is full.
    pub(super) fn insert(&mut self, phase: Phase, info: ConnectionInfo) -> Option<Slot> {
        if self.len() == self.limit {
            return None;
        }
        let slot = Slot::new(self.cold.insert(ColdState { info, ..ColdState::default() }));
        if slot.index() == self.hot.len() {
            self.hot.push(ServiceState::default());
        }
        self.prioritized += usize::from(info.priority > 0);
        self[slot].phase = phase;
        self[slot].attached = true;
        Some(slot)
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        self.set_priority(slot, 0);
        let ServiceState { scheduled, notified, generation, .. } = self[slot];
        let generation = generation.wrapping_add(1);
        self[slot] = ServiceState { scheduled, notified, generation, ..ServiceState::default() };
        if let Some(key) = self.cold.remove(slot.index()).attachments {
            self.attachments.remove(key.into());
        }
    }

    #[inline]
    pub(super) fn id(&self, slot: Slot) -> ConnectionId {
        self.owner.id(slot, self[slot].generation)
    }

    /// Whether `id` was given out by this worker.
    pub(super) fn owns(&self, id: ConnectionId) -> bool {
        self.owner.owns(id)
    }

    /// The phase of a connection, or [`Phase::Free`] once its handler has had `closed`.
    #[inline]
    pub(super) fn phase(&self, id: ConnectionId) -> Phase {
        match self.hot.get(id.index()) {
            Some(ServiceState { phase: Phase::Orphaned(_), .. }) => Phase::Free,
            Some(state) if self.owner.id(id.slot, state.generation) == id => state.phase,
            _ => Phase::Free,
        }
    }

    /// The cold state of a slot that has a connection.
    pub(super) fn cold(&self, slot: Slot) -> &ColdState {
        &self.cold[slot.index()]
    }

    pub(super) fn cold_mut(&mut self, slot: Slot) -> &mut ColdState {
        &mut self.cold[slot.index()]
    }

    pub(super) fn attachments(&self, slot: Slot) -> &Attachments {
        self.cold(slot).attachments.map_or(&Attachments::NONE, |key| &self.attachments[key.into()])
    }

    /// Gives the connection room for attachments, if it has none.
    pub(super) fn attachments_mut(&mut self, slot: Slot) -> &mut Attachments {
        let insert = || self.attachments.insert(Attachments::NONE) as u16;
        let key = *self.cold[slot.index()].attachments.get_or_insert_with(insert);
        &mut self.attachments[key.into()]
    }

    pub(super) fn has_priorities(&self) -> bool {
        self.prioritized > 0
    }

    /// That of an empty slot is the lowest.
    pub(super) fn priority(&self, slot: Slot) -> u16 {
        self.cold.get(slot.index()).map_or(0, |cold| cold.info.priority)
    }

    pub(super) fn set_priority(&mut self, slot: Slot, priority: u16) {
        let before = std::mem::replace(&mut self.cold_mut(slot).info.priority, priority);
        self.prioritized = self.prioritized + usize::from(priority > 0) - usize::from(before > 0);
    }

    pub(super) fn set_local_options(&mut self, slot: Slot, options: Option<Box<CallOptions>>) {
        if options.is_some() {
            self.attachments_mut(slot).local_options = options;
        }
    }

    /// Keeps the quality and the protection that the peer has stated.
    pub(super) fn set_peer_options(&mut self, slot: Slot, stated: &CallOptions) {
        let (quality, protection) = (stated.quality, stated.protection.clone());
        if let kept @ Some(_) =
            (CallOptions { quality, protection, ..CallOptions::default() }).boxed()
        {
            self.attachments_mut(slot).peer_options = kept;
        }
    }

    pub(super) fn set_local_data(&mut self, slot: Slot, data: UserData) {
        if self.attachments(slot).local_data != data {
            self.attachments_mut(slot).local_data = data;
        }
    }

    pub(super) fn set_peer_data(&mut self, slot: Slot, data: UserData) {
        if self.attachments(slot).peer_data != data {
            self.attachments_mut(slot).peer_data = data;
        }
    }
}

impl Index<Slot> for ServiceTable {
    type Output = ServiceState;

    #[inline]
    fn index(&self, slot: Slot) -> &ServiceState {
        &self.hot[slot.index()]
    }
}

impl IndexMut<Slot> for ServiceTable {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut ServiceState {
        &mut self.hot[slot.index()]
    }
}
