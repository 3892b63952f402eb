//! XTP on Ethernet: finding the worker and the connection that a packet belongs to, and answering
//! the packets that belong to none.

use super::connection::Connection;
use super::replay_cache::{EndedAs, Freshness, IncomingKey};
use super::reply::Reply;
use super::settings::Negotiated;
use super::shared::{Scope, Shared};
use super::wire::{
    self, Age, Body, Data, Diag, Disconnect, Key, Opening, Options, Packet, Serial, Traffic,
};
use crate::framing::{Arrival, Encapsulation, FrameSink, Framer, Framing, LinkResult};
use crate::service::{ConnectionInfo, Content, Context, ServiceLayer};
use crate::storage::Slot;
use crate::transport::{
    ConnectionTable, EthernetDriver, EthernetProtocol, Protocol, Reference, References, Setup,
    ShardSet, When,
};
use crate::{Cause, Counter, Datagram, Instant, Reason};

pub(crate) const FRAMING: Framing = Framing {
    encapsulation: Encapsulation::EtherType(0x817d),
    datagram_header: wire::DATAGRAM_HEADER,
    multicast: true,
};

type Table = ConnectionTable<Connection>;

pub(crate) fn start(setup: &Setup<'_>) -> Box<dyn Protocol> {
    // The time in a key sets it apart from those of earlier incarnations, so the references need
    // no ledger.
    EthernetDriver::<Connection>::start(setup, References::volatile(setup), Shared::new(setup))
}

impl EthernetProtocol for Connection {
    fn demultiplex(
        table: &mut Table,
        arrival: &Arrival<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> ShardSet {
        if let Some(owner) =
            Key::peek(arrival.octets).and_then(|key| table.shard.other_owner(key.index()))
        {
            return ShardSet::of(owner);
        }
        match Packet::parse(arrival.octets) {
            Ok(packet) => associate(table, &packet, arrival, cx),
            Err(dropped) => cx.count(dropped),
        }
        ShardSet::EMPTY
    }

    fn release_silently(&mut self, _: Cause, scope: &mut Scope<'_>) {
        self.enter_released(scope);
    }

    fn send_reply(reply: &Reply, _: &mut ServiceLayer<'_>, framer: &mut Framer<'_>) -> LinkResult {
        reply.packet.send(&reply.route, framer)
    }

    /// A datagram is a FIRST that is also the END. Nothing refers to it, so it has no key.
    fn send_datagram(
        shared: &Shared,
        datagram: &Datagram<'_>,
        _: &Context,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let opening = Opening {
            called: datagram.destination,
            calling: datagram.source,
            traffic: Traffic { service: Traffic::DATAGRAM, ..Traffic::default() },
            ..Opening::default()
        };
        let data =
            Data { content: Content::End, tagged: false, begins: false, octets: datagram.octets };
        let options = Options::NOERR
            | Options::END
            | Options::NOCHECK.when(!shared.settings.options.checksum)
            | Options::MULTI.when(datagram.route.next_hop.is_group());
        let body = Body::First(opening, Some(data).filter(|data| data.len() > 0));
        Packet { key: Key(0), options, sort: 0, sync: Serial(0), seq: 0, body }
            .send(&datagram.route, sink)
    }

    /// Keeps the replay cache's times, and answers the time challenges of the last loop iteration.
    fn after_receive(table: &mut Table, link_was_empty: bool, cx: &mut ServiceLayer<'_>) {
        table.shared.replay_cache.on_iteration(cx.now(), link_was_empty);
        while let Some(&challenge) = table.shared.challenges.front().filter(|it| it.due <= cx.now())
        {
            table.shared.challenges.pop_front();
            if table.get(challenge.slot).is_some_and(|connection| connection.key == challenge.key) {
                table.with(challenge.slot, cx, |connection, scope| {
                    connection.answer_challenge(challenge.responder_clock, scope)
                });
                cx.schedule(challenge.slot);
            }
        }
    }

    fn next_upkeep(shared: &Shared) -> Instant {
        let challenge = shared.challenges.front().map_or(Instant::NEVER, |challenge| challenge.due);
        shared.replay_cache.next_deadline().min(challenge)
    }
}

fn find_incoming(table: &mut Table, incoming: &IncomingKey) -> Option<Slot> {
    table.find_incoming_cached(incoming, incoming.key.index())
}

/// Gives a packet to its connection.
fn associate(
    table: &mut Table,
    packet: &Packet<'_>,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) {
    let from = arrival.from;
    if let Body::First(opening, data) = &packet.body
        && opening.traffic.service == Traffic::DATAGRAM
    {
        let octets = data.map_or(&[][..], |data| data.octets);
        let datagram =
            Datagram { route: from, source: opening.calling, destination: opening.called, octets };
        return cx.deliver_datagram(&datagram);
    }
    let is_multicast = packet.options.contains(Options::MULTI);
    let incoming = IncomingKey::new(packet.key, from.next_hop, is_multicast);
    let slot = match (packet.key.is_returned(), arrival.to.is_group()) {
        (_, true) if !is_multicast => return cx.count(Counter::DroppedForeign),
        (true, true) => return overhear(table, packet, cx),
        (true, false) => table.references.slot(Reference(packet.key.index())),
        (false, _) => find_incoming(table, &incoming),
    };
    if let Some(slot) =
        slot.filter(|&slot| table.get(slot).is_some_and(|it| it.owns(packet, &from)))
    {
        return table
            .receive(slot, cx, |connection, scope| connection.receive(packet, from, scope));
    }
    match &packet.body {
        Body::First(opening, _) if slot.is_none() && !packet.key.is_returned() => {
            receive_first(table, incoming, packet, opening, arrival, cx)
        }
        _ => receive_stray(table, incoming, packet, arrival, cx),
    }
}

/// Handles a packet that belongs to no connection, and opens none.
#[cold]
fn receive_stray(
    table: &mut Table,
    incoming: IncomingKey,
    packet: &Packet<'_>,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) {
    cx.count(Counter::DroppedUnassociated);
    let cache = &mut table.shared.replay_cache;
    // Of all the hosts in a group, only a former receiver answers, and only a release.
    if arrival.to.is_group()
        && !(packet.is_release() && cache.lookup(&incoming) == Some(EndedAs::Released))
    {
        return;
    }
    // An abort can overtake its FIRST, which must then open nothing.
    let is_from_unicast_initiator = incoming.initiator.is_some() && !incoming.key.is_returned();
    if matches!(packet.body, Body::Diag(Diag::Abandoned(_)))
        && is_from_unicast_initiator
        && cache.lookup(&incoming).is_none()
    {
        cache.remember(incoming, EndedAs::Released, cx.now());
    }
    let quarantine = table.timeouts.quarantine(table.timeouts.inactivity);
    let is_lost = table.shared.may_predate_start(&incoming, quarantine, cx.now());
    if let Some(reply) = Reply::to_stray(packet, arrival.from, is_lost) {
        table.replies.push_limited(reply, cx.now());
    }
}

/// Shows a multicast receiver what another receiver has reported to the group.
fn overhear(table: &mut Table, packet: &Packet<'_>, cx: &mut ServiceLayer<'_>) {
    let slot = find_incoming(table, &IncomingKey { key: packet.key.reversed(), initiator: None });
    if let (Some(slot), Body::Control(status, Some(spans))) = (slot, &packet.body) {
        table.with(slot, cx, |connection, scope| connection.damp(status, *spans, scope));
    }
}

/// Handles a FIRST that belongs to no live connection.
fn receive_first(
    table: &mut Table,
    incoming: IncomingKey,
    first: &Packet<'_>,
    opening: &Opening<'_>,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) {
    // A multicast receiver takes no data before the sender has admitted it, so an old FIRST cannot
    // harm it. And a host that does not take part in a multicast sends no refusal.
    let is_unicast = !first.options.contains(Options::MULTI);
    let ended_as = table.shared.replay_cache.lookup(&incoming);
    cx.count_many(Counter::DroppedDuplicate, ended_as.is_some().into());
    let age = Age(first.options.private());
    let diag = match (ended_as, table.shared.replay_cache.freshness(age, opening.sent_after)) {
        (Some(EndedAs::Released), _) => Diag::InvalidContext,
        (Some(EndedAs::Refused(reason)), _) => {
            Diag::Refused(table.shared.replay_cache.get_refusal(&incoming, reason))
        }
        (None, Freshness::Unknown) if is_unicast => {
            let challenge = Body::Diag(Diag::TimeChallenge(cx.now()));
            return table
                .replies
                .push_for_setup(Reply::to(first, arrival.from, challenge), cx.now());
        }
        (None, Freshness::Suspect) if is_unicast => Diag::Abandoned(Disconnect::new(
            Reason::DUPLICATE_REFERENCE,
            b"the responder may have had this request, and forgotten it",
        )),
        (None, _) => {
            let Err(refusal) = admit(table, first, opening, arrival, cx) else { return };
            cx.count_refusal(arrival.from.address(), refusal.reason);
            table.shared.replay_cache.remember_refusal(incoming, refusal, cx.now());
            Diag::Refused(refusal)
        }
    };
    if is_unicast {
        table.replies.push_limited(Reply::to(first, arrival.from, Body::Diag(diag)), cx.now());
    }
}

/// Makes a connection for a new FIRST, or says why not.
fn admit(
    table: &mut Table,
    first: &Packet<'_>,
    opening: &Opening<'_>,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Disconnect> {
    let negotiated = Negotiated::accept(&table.shared.settings, first, opening)?;
    if !table.has_room_for(arrival.from.address(), cx) {
        return Err(Disconnect::new(Reason::ENTITY_CONGESTED, b""));
    }
    table.shared.replay_cache.record_first(cx.now());
    let info = ConnectionInfo {
        route: arrival.from,
        called: opening.called,
        calling: opening.calling,
        priority: negotiated.priority,
    };
    let slot = cx.indicate(info, opening.user_data).map_err(|refusal| Disconnect {
        user_data: refusal.user_data,
        ..Disconnect::new(refusal.reason, b"")
    })?;
    table.insert(slot, cx, |scope| {
        Connection::responder(first, opening, negotiated, arrival.to, scope)
    });
    table.with(slot, cx, |connection, scope| connection.on_new_first(first, scope));
    Ok(())
}
