//! Delta-t on Ethernet: finding the worker and the association that a packet belongs to, and
//! answering the packets that belong to none.

use super::clock_sync::{PeerClock, PeerId};
use super::connection::Connection;
use super::reply::Reply;
use super::shared::{Scope, Shared};
use super::time_wait::{AssociationId, FinalReply, TimeWaitRecord};
use super::wire::{
    Flags, Header, Incarnation, Kind, MTU_UNIT, Nak, NakKind, Opening, Packet, Tsaps, VERSION,
};
use crate::config::Checksum;
use crate::framing::{Arrival, FrameSink, Framer, LinkResult, Route};
use crate::mutation::mutate;
use crate::service::{ConnectionInfo, Context, ServiceLayer};
use crate::storage::Slot;
use crate::transport::{
    ConnectionTable, EthernetDriver, EthernetProtocol, Protocol, Reference, References, Setup,
    ShardSet,
};
use crate::{Cause, Counter, Datagram, Instant, Reason};

/// The highest first sequence number. It leaves half of all numbers to the association, so that
/// they never wrap.
const MAX_FIRST_NUMBER: u64 = u64::MAX / 2;
/// An initiator may ask for a receive time of up to this many times our own. Without a limit, a peer
/// could fill the TIME-WAIT table for days.
const MAX_RECEIVE_TIME_FACTOR: u64 = 16;

type Table = ConnectionTable<Connection>;

/// A packet that is within its lifetime.
pub(super) struct Received<'a> {
    pub(super) packet: Packet<'a>,
    pub(super) id: AssociationId,
    pub(super) arrived: Instant,
}

pub(crate) fn start(setup: &Setup<'_>) -> Box<dyn Protocol> {
    let shared = Shared::new(setup);
    // IEN 193 section 3: after a crash a sender waits for its send time. Here only the keys that
    // were in use have to wait.
    let wait = shared.send_time;
    mutate!(ShortSenderRecovery, wait => wait / 2);
    let references = References::persistent(setup, setup.cx.now().after(wait));
    EthernetDriver::<Connection>::start(setup, references, shared)
}

impl EthernetProtocol for Connection {
    fn demultiplex(
        table: &mut Table,
        arrival: &Arrival<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> ShardSet {
        receive(table, arrival, cx).unwrap_or_else(|dropped| {
            cx.count(dropped);
            ShardSet::EMPTY
        })
    }

    fn release_silently(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        self.close_silently(cause, false, scope);
    }

    /// The next opening then waits for a probe's answer, and is not stamped for an old incarnation.
    fn forget_peers(shared: &mut Shared) {
        shared.peers = Default::default();
    }

    fn send_reply(
        &Reply { to, header, ref body }: &Reply,
        cx: &mut ServiceLayer<'_>,
        framer: &mut Framer<'_>,
    ) -> LinkResult {
        let note =
            if header.kind == Kind::Time { (cx.link_layer().mtu / MTU_UNIT) as u8 } else { 0 };
        let header = Header { note, ..header };
        Packet { header, checksum: true, handshake: &[], body }.send(cx.address(), to, framer)?;
        cx.count_many(Counter::AcknowledgementsSent, (header.kind == Kind::Ack).into());
        Ok(())
    }

    fn send_datagram(
        shared: &Shared,
        datagram: &Datagram<'_>,
        cx: &Context,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let stamp = shared.clock.blank(cx.now());
        let packet = Packet {
            header: Header::bare(Reference::UNASSIGNED, Kind::Datagram, stamp),
            checksum: shared.options.checksum != Checksum::Off,
            handshake: &Tsaps { called: datagram.destination, calling: datagram.source }.encode(),
            body: datagram.octets,
        };
        packet.send(cx.address(), datagram.route.next_hop, sink)
    }

    /// Timestamps the clock samples, and gives a turn to the connections of any peer that restarted.
    fn before_receive(table: &mut Table, cx: &mut ServiceLayer<'_>) {
        for peer in table.shared.peers.timestamp(cx.now()) {
            let affected = table.iter().filter(|(_, connection)| connection.peer == peer);
            affected.for_each(|(slot, _)| cx.schedule(slot));
        }
    }

    fn after_receive(table: &mut Table, _: bool, cx: &mut ServiceLayer<'_>) {
        table.shared.time_wait.expire(cx.now());
        table.shared.linger_until.take_if(|until| *until <= cx.now());
    }

    fn next_upkeep(shared: &Shared) -> Instant {
        let linger_until = shared.linger_until.unwrap_or(Instant::NEVER);
        shared.time_wait.next_deadline().min(shared.peers.next_deadline()).min(linger_until)
    }

    fn is_lingering(shared: &Shared) -> bool {
        shared.linger_until.is_some()
    }

    fn leak(shared: &Shared) -> Option<&'static str> {
        (!shared.time_wait.is_empty())
            .then_some("a TIME-WAIT record")
            .or((shared.peers.in_use() > 0).then_some("a peer's clock"))
    }
}

/// Handles a packet, or returns the shard that owns it. On failure returns what to count.
fn receive(
    table: &mut Table,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<ShardSet, Counter> {
    let packet = Packet::parse(arrival.octets, arrival.from.next_hop)?;
    let header = &packet.header;
    let id = AssociationId::of(arrival.from.next_hop, header);
    let clock = table.shared.clock;
    let now = cx.now();
    let time_reply = || Reply::time(&id, clock.answer(&header.stamp, now));
    match (header.kind, table.shard.other_owner(header.key.0)) {
        _ if packet.len() > cx.link_layer().mtu => return Err(Counter::DroppedMalformed),
        (Kind::Datagram, _) if header.version != VERSION => return Err(Counter::DroppedMalformed),
        (Kind::Datagram, _) => receive_datagram(&table.shared, &packet, arrival.from, cx)?,
        _ if arrival.to.is_group() => return Err(Counter::DroppedForeign),
        _ if id.incarnation == Incarnation::UNKNOWN => return Err(Counter::DroppedMalformed),
        (Kind::Probe, _) => table.replies.push_for_setup(time_reply(), now),
        (_, Some(owner)) => return Ok(ShardSet::of(owner)),
        _ if header.version != VERSION => receive_other_version(table, &id, &packet, cx)?,
        (Kind::Time, None) => receive_time(&mut table.shared, &id, &packet, cx)?,
        (Kind::Data(_) | Kind::Ack | Kind::Nak, None) => {
            let Some(arrived) = clock.arrival(&header.stamp, now) else {
                // The sender's estimate of our clock may be wrong, or we may have restarted.
                table.replies.push_for_setup(time_reply(), now);
                return Err(Counter::DroppedExpired);
            };
            associate(table, &Received { packet, id, arrived }, cx)?;
        }
    }
    Ok(ShardSet::EMPTY)
}

/// Handles a packet from a peer of another version. At either end, the connection is refused.
#[cold]
fn receive_other_version(
    table: &mut Table,
    id: &AssociationId,
    packet: &Packet<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Counter> {
    let Header { version, kind, ref stamp, .. } = packet.header;
    let reason = Reason::NEGOTIATION_FAILED;
    let describe = |initiator, responder| {
        format!("Delta-t version {initiator} cannot call version {responder}; upgrade the older")
    };
    let shared = &mut table.shared;
    if kind == Kind::Time && packet.checksum && shared.clock.is_for_us(stamp) {
        let peer = shared.peers.find(id.peer).ok_or(Counter::DroppedUnassociated)?;
        let waiting = std::mem::take(&mut shared.peers[peer].waiting);
        for slot in waiting {
            // The slot may have gone to another connection since it began to wait.
            if table.get(slot).is_some_and(|connection| connection.peer == peer) {
                let detail = describe(VERSION, version);
                cx.service(slot).end_by_peer(Cause::Refused(reason), &[], detail.as_bytes());
                cx.schedule(slot);
            }
        }
    } else if packet.is_opening() {
        cx.count_refusal(id.peer.into(), reason);
        let detail = describe(version, VERSION);
        let nak = Nak { detail: detail.as_bytes(), ..Nak::new(NakKind::TurnedAway, reason) };
        let received = Received { packet: *packet, id: *id, arrived: cx.now() };
        send_nak(table, &received, &nak, Instant::ZERO, cx);
    } else {
        return Err(Counter::DroppedMalformed);
    }
    Ok(())
}

fn receive_time(
    shared: &mut Shared,
    id: &AssociationId,
    packet: &Packet<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Counter> {
    let stamp = &packet.header.stamp;
    if !packet.checksum {
        return Err(Counter::DroppedChecksum);
    }
    let peer = shared.peers.find(id.peer).filter(|_| shared.clock.is_for_us(stamp));
    let peer = peer.ok_or(Counter::DroppedUnassociated)?;
    shared.peers[peer].correct(stamp, &shared.clock, cx.now());
    observe_clock(shared, peer, packet, cx)
}

/// Learns a peer's clock and MTU from its packet, and gives a turn to the connections that wait for that.
fn observe_clock(
    shared: &mut Shared,
    peer: PeerId,
    packet: &Packet<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Counter> {
    if !shared.peers.observe(peer, &packet.header.stamp, &shared.clock, cx.now()) {
        return Err(Counter::DroppedExpired);
    }
    let PeerClock { mtu, waiting, .. } = &mut shared.peers[peer];
    *mtu = packet.mtu().or(*mtu);
    if !waiting.is_empty() {
        waiting.drain(..).for_each(|slot| cx.schedule(slot));
    }
    Ok(())
}

/// Gives a packet to its connection, which may be one that the packet opens.
fn associate(
    table: &mut Table,
    received: &Received<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Counter> {
    let Received { packet, id, .. } = received;
    let slot = if id.is_incoming {
        table.find_incoming_cached(id, id.key.0)
    } else {
        table.references.slot(id.key)
    };
    // A packet counts only from the address that its association belongs to.
    let found =
        slot.and_then(|slot| Some((slot, table.get(slot).filter(|it| it.id.peer == id.peer)?)));
    let slot = match found {
        Some((_, connection)) if connection.checksum && !packet.checksum => {
            return Err(Counter::DroppedChecksum);
        }
        Some((slot, connection)) if !connection.owns(&packet.header) => {
            if connection.is_superseded_by(packet) {
                table.with(slot, cx, Connection::on_key_reused);
            }
            return Err(Counter::DroppedUnassociated);
        }
        Some((slot, &Connection { peer, .. })) => {
            observe_clock(&mut table.shared, peer, packet, cx)?;
            slot
        }
        None => match receive_stray(table, received, cx)? {
            Some(slot) => slot,
            None => return Ok(()),
        },
    };
    table.receive(slot, cx, |connection, scope| connection.receive(received, scope));
    Ok(())
}

/// Handles a packet that has no connection. Returns the connection that it opens, if any.
fn receive_stray(
    table: &mut Table,
    received: &Received<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<Option<Slot>, Counter> {
    let Received { packet, id, arrived } = received;
    if let Some(record) = table.shared.time_wait.get(id, *arrived) {
        if packet.wants_answer() {
            let stamp = table.shared.clock.answer(&packet.header.stamp, cx.now());
            table.replies.push_limited(Reply::from_record(id, record, stamp), cx.now());
            if table.shared.linger_until.is_some() {
                table.shared.linger(cx.now(), &table.timeouts);
            }
        }
        return Err(Counter::DroppedDuplicate);
    }
    if packet.is_opening() {
        let Header { number, expected, .. } = packet.header;
        let opening = Opening::parse(packet.handshake)
            .filter(|_| number == expected && number <= MAX_FIRST_NUMBER);
        return open(table, received, &opening.ok_or(Counter::DroppedMalformed)?, cx);
    }
    // A packet without the data-run flag may merely have overtaken its opening, so it gets no Nak.
    if packet.wants_answer() && packet.header.flags.contains(Flags::DATA_RUN) {
        send_nak(table, received, &Nak::UNKNOWN, Instant::ZERO, cx);
    }
    Err(Counter::DroppedUnassociated)
}

/// Makes a connection for an opening, unless it is refused. IEN 193, condition O1: an opening of
/// which there is no record cannot be a duplicate.
fn open(
    table: &mut Table,
    received: &Received<'_>,
    opening: &Opening<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Result<Option<Slot>, Counter> {
    if let Some(nak) = check_opening(table, received, opening, cx) {
        cx.count_refusal(received.id.peer.into(), nak.reason);
        send_nak(table, received, &nak, Instant::ZERO, cx);
        return Ok(None);
    }
    let peer = table.shared.peers.acquire(received.id.peer);
    let observed = observe_clock(&mut table.shared, peer, &received.packet, cx);
    let outcome = observed.map(|()| indicate(table, received, opening, cx));
    match outcome {
        Ok(Some(slot)) => {
            table.insert(slot, cx, |scope| Connection::responder(received, opening, peer, scope))
        }
        _ => table.shared.peers.release(peer),
    }
    outcome
}

/// The Nak for an opening about which the handler is not even asked.
fn check_opening(
    table: &Table,
    Received { packet, id, arrived }: &Received<'_>,
    opening: &Opening<'_>,
    cx: &Context,
) -> Option<Nak<'static>> {
    let shared = &table.shared;
    let turn_away = |reason, detail: &'static [u8]| {
        Some(Nak { detail, ..Nak::new(NakKind::TurnedAway, reason) })
    };
    if packet.header.flags.contains(Flags::EARLIER)
        && *arrived < shared.restart.wait_ends(opening.receive_time)
    {
        Some(Nak::UNKNOWN)
    } else if opening.receive_time > MAX_RECEIVE_TIME_FACTOR * shared.receive_time {
        turn_away(Reason::NEGOTIATION_FAILED, b"use the same lifetimes at both ends")
    } else if !packet.checksum && shared.options.checksum == Checksum::Required {
        turn_away(Reason::NEGOTIATION_FAILED, b"the checksum is required")
    } else if !table.has_record_for(id.peer, shared.time_wait.incoming(), shared.options.records) {
        turn_away(Reason::REFERENCE_OVERFLOW, b"")
    } else if !table.has_room_for(id.peer.into(), cx) {
        turn_away(Reason::ENTITY_CONGESTED, b"")
    } else {
        None
    }
}

/// Asks the handler. A refusal is remembered, so that no copy of the opening is accepted later.
fn indicate(
    table: &mut Table,
    received: &Received<'_>,
    opening: &Opening<'_>,
    cx: &mut ServiceLayer<'_>,
) -> Option<Slot> {
    let until = received.arrived.after(opening.receive_time);
    table.shared.restart.on_opening(until);
    let Tsaps { called, calling } = opening.tsaps;
    let info =
        ConnectionInfo { route: Route::direct(received.id.peer), called, calling, priority: 0 };
    let refusal = match cx.indicate(info, opening.user_data) {
        Ok(slot) => return Some(slot),
        Err(refusal) => refusal,
    };
    cx.count_refusal(received.id.peer.into(), refusal.reason);
    let nak = Nak { user_data: &refusal.user_data, ..Nak::new(NakKind::Refused, refusal.reason) };
    send_nak(table, received, &nak, until, cx);
    None
}

/// Answers a packet with a Nak. Copies of the packet get the same Nak, `until` that time.
fn send_nak(
    table: &mut Table,
    received: &Received<'_>,
    nak: &Nak<'_>,
    until: Instant,
    cx: &Context,
) {
    // The Nak returns the packet's own numbers. They show which association on the key is meant.
    let Header { version, stamp, number: expected, expected: number, .. } = received.packet.header;
    let record = TimeWaitRecord { until, number, expected, final_reply: FinalReply::nak(nak) };
    let stamp = table.shared.clock.answer(&stamp, cx.now());
    let mut reply = Reply::from_record(&received.id, &record, stamp);
    reply.header.version = version;
    table.replies.push_limited(reply, cx.now());
    table.shared.time_wait.insert(received.id, record, cx.now());
}

fn receive_datagram(
    shared: &Shared,
    packet: &Packet<'_>,
    route: Route,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Counter> {
    if !packet.checksum && shared.options.checksum == Checksum::Required {
        return Err(Counter::DroppedChecksum);
    }
    let (tsaps, _) = Tsaps::parse(packet.handshake).ok_or(Counter::DroppedMalformed)?;
    cx.deliver_datagram(&Datagram {
        route,
        source: tsaps.calling,
        destination: tsaps.called,
        octets: packet.body,
    });
    Ok(())
}
