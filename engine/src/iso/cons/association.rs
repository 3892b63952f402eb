//! Association (RFC 905 6.9): finding the transport connection that each TPDU on a network
//! connection belongs to.

use super::assignment::MIN_RECONNECT_PAUSE;
use super::basic;
use super::entity::Entity;
use super::network_connections::{NetworkConnection, Usage};
use super::transport_connection::{ClassMachine, TransportConnection};
use crate::checksum::Algorithm;
use crate::config::Class;
use crate::framing::Route;
use crate::iso::class4;
use crate::iso::procedures::admission::{self, ConnectRequest};
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::reply::{Reply, ReplyBody};
use crate::iso::wire::{
    ConnectTpdu, Format, Identity, Invalid, Kind, Parameters, RawTpdu, Reference, Tpdu,
};
use crate::link::connections::NetworkConnectionId;
use crate::service::{ConnectionInfo, Refusal, ServiceLayer};
use crate::storage::Slot;
use crate::{Context, Counter, Reason};

/// What became of an NSDU, or of one TPDU in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Handled {
    Done,
    /// There is no memory for a DT until the handler resumes, so reading must pause.
    Paused,
    /// It was answered, and the network connection is of no further use.
    Finish,
    /// It is a DR with which the peer closes a class 0 connection in the normal way.
    Closed,
    /// It cannot be split into TPDUs.
    Undecodable,
}

impl Entity {
    /// Handles the TPDUs in an NSDU, apart from those that were handled before a pause.
    pub(super) fn separate(
        &mut self,
        id: NetworkConnectionId,
        nsdu: &[u8],
        cx: &mut ServiceLayer<'_>,
    ) -> Handled {
        let mut rest = &nsdu[self.network_connections[id].handled..];
        while !rest.is_empty() {
            // RFC 905 6.9.4.1 b 2: an NSDU that cannot be decoded ends its network connection.
            let Ok(raw) = RawTpdu::take(&mut rest) else { return Handled::Undecodable };
            let handled = match (self.exclusive_user(id), raw.kind()) {
                // RFC 905 6.9.4.1 c and 6.9.4.2: these TPDUs need not name their connection.
                (Some((slot, Class::Zero)), _) | (Some((slot, Class::One)), Some(Kind::Dt)) => {
                    self.deliver(slot, id, &raw, cx)
                }
                (_, Some(Kind::Cr)) => self.receive_cr(id, &raw, cx),
                _ if let Some(identity) = Identity::parse(&raw) => {
                    self.receive_identity(id, &identity, &raw, cx)
                }
                _ => match self.associate(id, &raw, cx) {
                    Some(slot) => self.deliver(slot, id, &raw, cx),
                    None => self.receive_stray(id, &raw, cx),
                },
            };
            if handled != Handled::Done {
                return handled;
            }
            self.network_connections[id].handled = nsdu.len() - rest.len();
        }
        Handled::Done
    }

    /// Finds a TPDU's transport connection by its reference. Assigns that to the network connection
    /// too, where the TPDU implies this (RFC 905 6.9.4.2 b).
    fn associate(
        &mut self,
        id: NetworkConnectionId,
        raw: &RawTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Option<Slot> {
        let network_connection = &self.network_connections[id];
        let slot = self.table.references.slot(raw.destination())?;
        let connection =
            self.table.get(slot).filter(|it| it.peer.ip() == network_connection.peer.ip())?;
        if connection.assigned.contains(&id) {
            return Some(slot);
        }
        if connection.get_negotiated().token.is_some() {
            // Only a probe with the token assigns this connection.
            return None;
        }
        // In classes 1 and 3, a resynchronization starts with an RJ, an ED or a DR. An AK and an EA
        // may come ahead of that DR.
        let may_move = connection.basic().is_none()
            || matches!(raw.kind(), Some(Kind::Rj | Kind::Ed | Kind::Dr | Kind::Ak | Kind::Ea));
        (may_move && network_connection.usage != Usage::Finishing && self.follow_peer(slot, id, cx))
            .then_some(slot)
    }

    /// Gives a TPDU to its transport connection.
    fn deliver(
        &mut self,
        slot: Slot,
        id: NetworkConnectionId,
        raw: &RawTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Handled {
        let serial = self.network_connections[id].serial;
        let outcome = self.table.with(slot, cx, |connection, scope| {
            scope.path.on_heard(scope.service.now());
            if serial >= connection.latest_serial || connection.basic().is_some() {
                // The latest network connection works, so the next failure is repaired without a long
                // pause.
                connection.next_pause = MIN_RECONNECT_PAUSE;
            }
            if let ClassMachine::Basic(initiator) = &connection.machine
                && let Some(class4) = initiator.hand_over_to_class_4(raw, scope)
            {
                connection.machine = ClassMachine::Class4(class4);
            }
            match &mut connection.machine {
                ClassMachine::Basic(connection) => {
                    (connection.receive(raw, scope), connection.allows_multiplexing())
                }
                ClassMachine::Class4(connection) => {
                    connection.receive(raw, false, scope);
                    (Handled::Done, true)
                }
            }
        });
        let Some((handled, allows_multiplexing)) = outcome else { return Handled::Done };
        if allows_multiplexing && self.network_connections[id].usage == Usage::Exclusive {
            self.network_connections[id].usage = Usage::Shared;
        }
        if handled != Handled::Paused {
            cx.schedule(slot);
        }
        handled
    }

    /// Handles a TPDU that belongs to no transport connection.
    fn receive_stray(
        &mut self,
        id: NetworkConnectionId,
        raw: &RawTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Handled {
        let network_connection = &self.network_connections[id];
        let is_unused =
            network_connection.usage == Usage::Exclusive && !network_connection.was_used;
        match (raw.kind(), Tpdu::parse(raw, Format::Normal)) {
            (Some(Kind::Cc | Kind::Dr), Ok(tpdu)) => {
                let route = Route::socket(network_connection.peer);
                let algorithm =
                    if tpdu.checksum { raw.detect_algorithm() } else { Some(Algorithm::Fletcher) };
                if let Some(reply) = algorithm.and_then(|it| Reply::to_stray(&tpdu, it, route)) {
                    self.table.replies.push_limited(reply, cx.now());
                }
            }
            // The header is too short to name a connection, and the peer has never had one here and
            // asks for none. So this cannot be a late TPDU of a correct peer.
            (None | Some(Kind::Dt | Kind::Ud), _) if is_unused && raw.header().len() < 5 => {
                cx.count(Counter::ProtocolErrors);
                return self.reject(id, Reference::UNASSIGNED, Invalid::Type, raw, cx);
            }
            _ => {}
        }
        cx.count(Counter::DroppedUnassociated);
        Handled::Done
    }

    /// Answers an invalid TPDU that has no transport connection with an ER.
    fn reject(
        &mut self,
        id: NetworkConnectionId,
        destination: Reference,
        invalid: Invalid,
        raw: &RawTpdu<'_>,
        cx: &Context,
    ) -> Handled {
        let network_connection = &self.network_connections[id];
        let route = Route::socket(network_connection.peer);
        let reply =
            Reply { route, destination, checksum: None, body: ReplyBody::error(invalid, raw) };
        self.table.replies.push_limited(reply, cx.now());
        if network_connection.assigned.is_empty() { Handled::Finish } else { Handled::Done }
    }

    fn receive_cr(
        &mut self,
        id: NetworkConnectionId,
        raw: &RawTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Handled {
        let Ok(cr) = ConnectTpdu::parse(raw) else {
            return self.reject(id, raw.source(), Invalid::Length, raw, cx);
        };
        let checksum = cr.class == Class::Four.number();
        if checksum && !raw.is_intact() {
            // NIST 5.1.2.1 k
            cx.count(Counter::DroppedChecksum);
            return Handled::Done;
        }
        let Err(refusal) = self.admit(id, &cr, cx) else { return Handled::Done };
        cx.count_refusal(self.network_connections[id].peer.into(), refusal.reason);
        let is_class_0 = cr.class == Class::Zero.number();
        let body = ReplyBody::refusal(refusal, is_class_0);
        let network_connection = &self.network_connections[id];
        // The peer will not repeat its CR, so the refusal is not rate-limited. The limit on the
        // network connection's backlog bounds such replies instead.
        let route = Route::socket(network_connection.peer);
        let checksum = checksum.then_some(Algorithm::Fletcher);
        self.table.replies.push(Reply { route, destination: cr.source, checksum, body });
        if is_class_0 && network_connection.assigned.is_empty() {
            Handled::Finish
        } else {
            Handled::Done
        }
    }

    /// Makes a transport connection for a CR, or says why not.
    fn admit(
        &mut self,
        id: NetworkConnectionId,
        cr: &ConnectTpdu<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Result<(), Refusal> {
        let stated = Parameters::parse_over_tcp(cr, Kind::Cr).map_err(admission::reason)?;
        let NetworkConnection { peer, serial, .. } = self.network_connections[id];
        let request = ConnectRequest::read(cr, &stated, Route::socket(peer))?;
        if let Some(slot) = self.find_repeated(id, cr, &request.info, cx) {
            self.table.with(slot, cx, |connection, scope| connection.on_duplicate_cr(scope));
            cx.schedule(slot);
            return Ok(());
        }
        let negotiated = self.negotiate(id, cr, &stated, cx)?;
        let slot = request.admit(&mut self.table, cx, |local, scope| {
            scope.service.set_variant(negotiated.class.number());
            let machine = if negotiated.class == Class::Four {
                ClassMachine::Class4(class4::Connection::responder(local, cr, negotiated, scope))
            } else {
                let ttr = stated.reassignment_seconds;
                ClassMachine::Basic(basic::Connection::responder(local, cr, negotiated, ttr, scope))
            };
            TransportConnection::new(machine, peer, Some(serial))
        })?;
        self.assign(slot, id, cx.now());
        Ok(())
    }

    /// The connection whose CR this one repeats (RFC 905 6.14.4.2 b).
    ///
    /// The standard also takes a CR on another network connection from the same address for a repeat.
    /// But the programs at one IP address choose their references independently, so that CR may be
    /// another client's, even once the first network connection has failed. It gets a connection of
    /// its own. If it was a repeat, the first connection is never confirmed, and times out.
    fn find_repeated(
        &self,
        id: NetworkConnectionId,
        cr: &ConnectTpdu<'_>,
        asked: &ConnectionInfo,
        cx: &mut ServiceLayer<'_>,
    ) -> Option<Slot> {
        let slot = self.table.find_incoming(&(self.network_connections[id].serial, cr.source))?;
        let connection = self.table.get(slot)?;
        let known = *cx.service(slot).info();
        let is_repeat = connection.expects_repeated_cr()
            && connection.assigned.contains(&id)
            && (known.called, known.calling) == (asked.called, asked.calling);
        is_repeat.then_some(slot)
    }

    /// Selects the class and the options for a new CR on this network connection.
    fn negotiate(
        &self,
        id: NetworkConnectionId,
        cr: &ConnectTpdu<'_>,
        stated: &Parameters<'_>,
        cx: &Context,
    ) -> Result<Negotiated, Reason> {
        let network_connection = &self.network_connections[id];
        if self.exclusive_user(id).is_some() || network_connection.usage == Usage::Finishing {
            return Err(Reason::REFUSED_ON_NETWORK);
        }
        // Class 0 has no use for references, and some devices leave theirs zero.
        if cr.source == Reference::UNASSIGNED && cr.class != Class::Zero.number() {
            return Err(Reason::PROTOCOL_ERROR);
        }
        let is_released =
            |&slot: &Slot| self.table.get(slot).is_none_or(|it| it.released().is_some());
        let is_alone = network_connection.assigned.iter().all(is_released);
        Negotiated::select_class(&self.table.shared, cx.link_layer().mtu, is_alone, cr, stated)
    }
}
