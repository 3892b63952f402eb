//! Class 4 and datagrams on Ethernet. This is the separation (RFC 905 6.4) and association (6.9) of
//! TPDUs: finding the worker and the connection that each belongs to.

use super::class4::Connection;
use super::procedures::admission::{self, ConnectRequest};
use super::procedures::negotiation::{MIN_TPDU_SIZE, Negotiated};
use super::reply::{Reply, ReplyBody};
use super::scope::{Scope, Settings};
use super::wire::{
    Body, ConnectTpdu, Format, Identity, Kind, Parameters, RawTpdu, Reference, Token, Tpdu,
};
use crate::checksum::Algorithm;
use crate::config::{Checksum, Class};
use crate::framing::{
    Arrival, Encapsulation, FrameSink, Framer, Framing, LinkResult, Route, Source,
};
use crate::service::{Context, Refusal, ServiceLayer};
use crate::storage::Slot;
use crate::transport::{
    ConnectionTable, EthernetDriver, EthernetProtocol, Protocol, References, Setup, ShardSet,
};
use crate::{Cause, Config, Counter, Datagram, Instant, Reason, Tsap};

pub(crate) fn framing(config: &Config) -> Framing {
    // A UD's header has a length, a code, the headers of two parameters, and perhaps the checksum.
    let datagram_header = if config.iso.checksum == Checksum::Off { 6 } else { 10 };
    Framing { encapsulation: Encapsulation::Llc, datagram_header, multicast: false }
}

type Table = ConnectionTable<Connection>;

pub(crate) fn start(setup: &Setup<'_>) -> Box<dyn Protocol> {
    let lifetimes = &setup.config.lifetimes;
    let after_crash = setup.cx.now() + lifetimes.quarantine(lifetimes.inactivity);
    let references = References::persistent(setup, after_crash);
    EthernetDriver::<Connection>::start(setup, references, Settings::new(setup))
}

impl EthernetProtocol for Connection {
    fn demultiplex(
        table: &mut Table,
        arrival: &Arrival<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> ShardSet {
        let mut rest = arrival.octets;
        let mut others = ShardSet::EMPTY;
        loop {
            let Ok(raw) = RawTpdu::take(&mut rest) else {
                cx.count_many(Counter::DroppedMalformed, (arrival.source == Source::Link).into());
                return others;
            };
            if raw.kind() == Some(Kind::Ud) {
                if arrival.source == Source::Link {
                    receive_datagram(&raw, &arrival.from, cx);
                }
                return others;
            }
            if arrival.to.is_group() {
                cx.count(Counter::DroppedForeign);
                return others;
            }
            // Every copy of a CR has the same source reference, and so meets the same worker.
            let key = if raw.is_by_source() { raw.source() } else { raw.destination() };
            match table.shard.other_owner(key.0) {
                Some(owner) => others.insert(owner),
                None if raw.kind() == Some(Kind::Cr) => receive_cr(table, &raw, &arrival.from, cx),
                None => associate(table, &raw, arrival, cx),
            }
            if rest.is_empty() {
                return others;
            }
        }
    }

    fn release_silently(&mut self, cause: Cause, scope: &mut Scope<'_>) {
        self.release(cause, false, scope);
    }

    fn send_reply(reply: &Reply, _: &mut ServiceLayer<'_>, framer: &mut Framer<'_>) -> LinkResult {
        reply.send(framer)
    }

    #[inline(always)]
    fn send_datagram(
        settings: &Settings,
        datagram: &Datagram<'_>,
        _: &Context,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let body = Body::Ud {
            calling: datagram.source.as_bytes(),
            called: datagram.destination.as_bytes(),
            data: datagram.octets,
        };
        let checksum = settings.options.checksum != Checksum::Off;
        let tpdu = Tpdu { destination: Reference::UNASSIGNED, checksum, body };
        sink.append(&datagram.route, tpdu.len_bound(), |out| tpdu.emit(Format::Normal, out))
    }
}

/// Gives a TPDU other than a CR to its connection.
fn associate(
    table: &mut Table,
    raw: &RawTpdu<'_>,
    arrival: &Arrival<'_>,
    cx: &mut ServiceLayer<'_>,
) {
    let slot = if raw.is_by_source() {
        find_by_source(table, raw, &arrival.from)
    } else {
        table.references.slot(raw.destination())
    };
    // A TPDU counts only from the address that its connection belongs to.
    let is_from_peer =
        |connection: &Connection| connection.addressing.route.same_peer(&arrival.from);
    let Some(slot) = slot.filter(|&slot| table.get(slot).is_some_and(is_from_peer)) else {
        return receive_stray(table, raw, &arrival.from, cx);
    };
    table.receive(slot, cx, |connection, scope| connection.receive(raw, arrival.congested, scope));
}

/// An initiator that has had the CC uses our reference. So a DR without that reference can only be
/// current while the connection is half-open.
#[cold]
fn find_by_source(table: &Table, raw: &RawTpdu<'_>, from: &Route) -> Option<Slot> {
    table.find_half_open(&(from.address(), raw.source()))
}

/// Handles a TPDU that belongs to no connection.
#[cold]
fn receive_stray(table: &mut Table, raw: &RawTpdu<'_>, from: &Route, cx: &mut ServiceLayer<'_>) {
    let counter = match answer_stray(table, raw, *from, cx.now()) {
        Ok(reply) => {
            reply.into_iter().for_each(|reply| table.replies.push_limited(reply, cx.now()));
            Counter::DroppedUnassociated
        }
        Err(counter) => counter,
    };
    cx.count(counter);
}

/// The reply that a TPDU without a connection gets, if any. For a faulty one returns what to count.
fn answer_stray(
    table: &Table,
    raw: &RawTpdu<'_>,
    route: Route,
    now: Instant,
) -> Result<Option<Reply>, Counter> {
    if let Some(identity) = Identity::parse(raw) {
        let is_intact = raw.is_intact_by(Algorithm::Wide);
        return is_intact
            .then(|| Reply::to_stray_identity(&identity, route))
            .ok_or(Counter::DroppedChecksum);
    }
    if !matches!(raw.kind().ok_or(Counter::DroppedMalformed)?, Kind::Cc | Kind::Dr) {
        return Ok(None);
    }
    let (tpdu, algorithm) = parse_alone(raw)?;
    // A DC would tell a tp4x peer that a close had completed which the crash has prevented.
    if let (Body::Dr(dr), Algorithm::Wide) = (tpdu.body, algorithm)
        && dr.source != Reference::UNASSIGNED
        && table.references.was_lost_in_crash(tpdu.destination, now)
    {
        return Ok(Some(Reply::reset(route, dr.source, tpdu.destination, Token::NONE)));
    }
    Ok(Reply::to_stray(&tpdu, algorithm, route))
}

// Inlined, this and the other rare cases would slow the path of a DT.
#[inline(never)]
fn receive_cr(table: &mut Table, raw: &RawTpdu<'_>, &route: &Route, cx: &mut ServiceLayer<'_>) {
    let (checksum, outcome) = match parse_alone(raw) {
        // There is no reference to answer to.
        _ if raw.source() == Reference::UNASSIGNED => return cx.count(Counter::DroppedMalformed),
        Ok((Tpdu { checksum, body: Body::Cr(cr), .. }, algorithm))
            if checksum || cr.class != Class::Four.number() =>
        {
            let algorithm =
                if table.shared.options.extensions { algorithm } else { Algorithm::Fletcher };
            (checksum.then_some(algorithm), admit(table, raw, &cr, route, cx))
        }
        // NIST 5.1.2.1 k: a class 4 CR without a valid checksum is discarded.
        Ok(_) => return cx.count(Counter::DroppedChecksum),
        Err(Counter::DroppedMalformed) if raw.is_intact() => {
            (Some(Algorithm::Fletcher), Err(Reason::LENGTH_INVALID.into()))
        }
        Err(counter) => return cx.count(counter),
    };
    if let Err(refusal) = outcome {
        cx.count_refusal(route.address(), refusal.reason);
        let body = ReplyBody::refusal(refusal, false);
        let reply = Reply { route, destination: raw.source(), checksum, body };
        table.replies.push_limited(reply, cx.now());
    }
}

/// Makes a connection for an intact CR, or says why not.
fn admit(
    table: &mut Table,
    raw: &RawTpdu<'_>,
    cr: &ConnectTpdu<'_>,
    route: Route,
    cx: &mut ServiceLayer<'_>,
) -> Result<(), Refusal> {
    if let Some(slot) = table.find_incoming(&(route.address(), cr.source)) {
        table.receive(slot, cx, |connection, scope| connection.on_duplicate_cr(scope));
        return Ok(());
    }
    let stated = Parameters::parse(cr.parameters, Kind::Cr).map_err(admission::reason)?;
    if raw.destination() != Reference::UNASSIGNED {
        return Err(Reason::PROTOCOL_ERROR.into());
    }
    let negotiated =
        Negotiated::select_class_4(&table.shared, cx.link_layer().room(&route), cr, &stated)?;
    let request = ConnectRequest::read(cr, &stated, route)?;
    // RFC 905 13.3
    if raw.len() > MIN_TPDU_SIZE {
        return Err(Reason::LENGTH_INVALID.into());
    }
    request.admit(table, cx, |local, scope| Connection::responder(local, cr, negotiated, scope))?;
    Ok(())
}

/// Parses a TPDU that has the same form on every connection, and verifies its checksum if it has
/// one. Returns the algorithm that an answer must use, or on failure what to count.
fn parse_alone<'a>(raw: &RawTpdu<'a>) -> Result<(Tpdu<'a>, Algorithm), Counter> {
    let tpdu = Tpdu::parse(raw, Format::Normal).map_err(|_| Counter::DroppedMalformed)?;
    let algorithm = match tpdu.body {
        _ if !tpdu.checksum => Some(Algorithm::Fletcher),
        // Nothing is negotiated for a datagram.
        Body::Ud { .. } => raw.is_intact().then_some(Algorithm::Fletcher),
        _ => raw.detect_algorithm(),
    };
    Ok((tpdu, algorithm.ok_or(Counter::DroppedChecksum)?))
}

/// NIST 6.2.1 b: a UD with any fault is discarded without a reply.
#[inline(never)]
fn receive_datagram(raw: &RawTpdu<'_>, &route: &Route, cx: &mut ServiceLayer<'_>) {
    let datagram = parse_alone(raw).and_then(|(tpdu, _)| {
        let Body::Ud { calling, called, data } = tpdu.body else {
            return Err(Counter::DroppedMalformed);
        };
        let tsap = |octets| Tsap::new(octets).map_err(|_| Counter::DroppedMalformed);
        Ok(Datagram { route, source: tsap(calling)?, destination: tsap(called)?, octets: data })
    });
    match datagram {
        Ok(datagram) => cx.deliver_datagram(&datagram),
        Err(counter) => cx.count(counter),
    }
}
