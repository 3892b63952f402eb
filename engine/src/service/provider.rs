//! What a protocol can ask of the service for the worker as a whole.

use std::cmp::Reverse;
use std::ops::{Deref, DerefMut};

use super::opening::Decision;
use super::{
    CallOptions, ConnectionId, ConnectionInfo, Context, Datagram, DynHandler, Phase, Reason,
    Refusal, Request, RunState, Service, UserData,
};
use crate::framing::LinkLayer;
use crate::storage::Slot;
use crate::{Address, Counter, Counters, NetworkEvent};

/// The context together with its handler: all that lies above a protocol. It dereferences to the
/// context.
pub(crate) struct ServiceLayer<'a> {
    cx: &'a mut Context,
    handler: &'a mut dyn DynHandler,
}

impl<'a> ServiceLayer<'a> {
    #[inline]
    pub(crate) fn new(cx: &'a mut Context, handler: &'a mut dyn DynHandler) -> Self {
        Self { cx, handler }
    }

    /// The service for the connection in `slot`.
    pub(crate) fn service(&mut self, slot: Slot) -> Service<'_> {
        Service { cx: self.cx, handler: self.handler, slot }
    }

    /// Asks the handler about a peer's request (T-CONNECT indication). Unless the request is
    /// refused, the connection has the slot that is returned. `info.priority` is only a proposal.
    pub(crate) fn indicate(&mut self, info: ConnectionInfo, data: &[u8]) -> Result<Slot, Refusal> {
        let priority = Some(info.priority).filter(|&priority| priority > 0);
        self.indicate_with(info, data, CallOptions { priority, ..CallOptions::default() })
    }

    /// Like [`ServiceLayer::indicate`], for a request that proposes `options`.
    pub(crate) fn indicate_with(
        &mut self,
        info: ConnectionInfo,
        data: &[u8],
        options: CallOptions,
    ) -> Result<Slot, Refusal> {
        if self.run_state != RunState::Running {
            return Err(Reason::NOT_ATTACHED.into());
        }
        let user_data = UserData::truncated(data);
        // RFC 905 6.5.4: the responder selects the priority. Only the handler's answer raises it.
        let info = ConnectionInfo { priority: 0, ..info };
        let slot = self.table.insert(Phase::Undecided, info).ok_or(Reason::ENTITY_CONGESTED)?;
        self.table.set_peer_data(slot, user_data);
        self.table.set_peer_options(slot, &options);
        let connection = self.table.id(slot);
        let ConnectionInfo { route, called, calling, .. } = info;
        let request =
            Request { connection, peer: route.address(), called, calling, user_data, options };
        log::debug!("connection {connection}: {} asks for TSAP {called}", request.peer);
        let answer = self.handler.request(self.cx, &request);
        if let Decision::Refuse(reason) = answer.decision {
            log::debug!("connection {connection}: the handler refuses it");
            self.table.remove(slot);
            return Err(Refusal { reason, user_data: answer.user_data });
        }
        self.answer(connection, answer);
        Ok(slot)
    }

    pub(crate) fn deliver_datagram(&mut self, datagram: &Datagram<'_>) {
        self.count(Counter::DatagramsReceived);
        self.handler.datagram(self.cx, datagram);
    }

    pub(crate) fn deliver_network_event(&mut self, event: NetworkEvent<'_>) {
        self.handler.network_event(self.cx, event);
    }
}

impl Deref for ServiceLayer<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.cx
    }
}

impl DerefMut for ServiceLayer<'_> {
    fn deref_mut(&mut self) -> &mut Context {
        self.cx
    }
}

impl Context {
    #[inline]
    pub(crate) fn link_layer(&self) -> &LinkLayer {
        &self.link_layer
    }

    /// The most connections that the worker can have.
    pub(crate) fn max_connections(&self) -> usize {
        self.table.limit()
    }

    pub(crate) fn counters_mut(&mut self) -> &mut Counters {
        &mut self.counters
    }

    #[inline]
    pub(crate) fn count(&mut self, counter: Counter) {
        self.counters.add(counter, 1);
    }

    #[inline]
    pub(crate) fn count_many(&mut self, counter: Counter, amount: usize) {
        self.counters.add(counter, amount as u64);
    }

    /// Counts and logs that a request of `peer` is refused.
    pub(crate) fn count_refusal(&mut self, peer: Address, reason: Reason) {
        self.count(Counter::ConnectionsRefused);
        log::debug!("worker {} refuses {peer}: {reason}", self.worker);
    }

    /// Puts a connection in the ready queue, so that it gets a turn to transmit.
    #[inline]
    pub(crate) fn schedule(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.table[slot].scheduled, true) {
            self.ready.push_back(slot);
        }
    }

    #[inline]
    pub(crate) fn ready_len(&self) -> usize {
        self.ready.len()
    }

    /// Whether any connection has a priority above the lowest.
    #[inline]
    pub(crate) fn has_priorities(&self) -> bool {
        self.table.has_priorities()
    }

    pub(crate) fn priority(&self, slot: Slot) -> u16 {
        self.table.priority(slot)
    }

    /// Moves the connections of higher priority to the front of the ready queue.
    pub(crate) fn rank_ready(&mut self) {
        let Self { ready, table, .. } = self;
        ready.make_contiguous().sort_by_key(|&slot| Reverse(table.priority(slot)));
    }

    /// Takes the next slot from the ready queue. Its connection may have gone meanwhile.
    #[inline]
    pub(crate) fn next_ready(&mut self) -> Option<Slot> {
        let slot = self.ready.pop_front()?;
        self.table[slot].scheduled = false;
        Some(slot)
    }

    /// Takes the next connection that the handler has asked for, which the protocol must start.
    #[inline]
    pub(crate) fn next_outgoing(&mut self) -> Option<Slot> {
        self.outgoing.pop_front()
    }

    /// What [`Service::set_variant`] has recorded for a connection.
    pub(crate) fn variant(&self, connection: ConnectionId) -> Option<u8> {
        self.table.cold(self.known_slot(connection)?).variant
    }

    /// Says that the protocol has no more state in the slot of a connection that has ended.
    pub(crate) fn detach(&mut self, slot: Slot) {
        self.table[slot].attached = false;
        self.free_if_done(slot);
    }

    /// Frees a slot once both the protocol and the handler are done with its connection.
    pub(super) fn free_if_done(&mut self, slot: Slot) {
        let state = &mut self.table[slot];
        if !state.attached && matches!(state.phase, Phase::Orphaned(_)) {
            self.budget.reserve(&mut state.reserved, 0, 0, false);
            self.table.remove(slot);
        }
    }
}
