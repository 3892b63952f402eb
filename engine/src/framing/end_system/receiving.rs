//! What an end system does with the CLNP and ES-IS PDUs that arrive.

use super::{EndSystem, HELLO_SECONDS, MAX_QUEUED};
use crate::framing::clnp::{self, Discard, Header, Kind, Pdu};
use crate::framing::{Arrival, DiscardReason, FrameError, NetworkFrame, Route, Source, esis};
use crate::time::{Nanos, SECOND};
use crate::{Counter, Counters, Instant, MacAddress, Nsap};

/// What the network layer tells a handler. Nothing authenticates it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetworkEvent<'a> {
    /// The answer to [`Context::send_echo`](crate::Context::send_echo).
    #[non_exhaustive]
    EchoReply {
        /// Who answers.
        from: Nsap,
        /// The data of the request.
        data: &'a [u8],
    },
    /// An error report: a PDU from this end has not reached its transport or echo service.
    #[non_exhaustive]
    Discarded {
        /// Where the PDU was going.
        destination: Nsap,
        /// The router or the end system that discarded it.
        reporter: Nsap,
        /// Why it did.
        reason: DiscardReason,
    },
}

/// What a frame has for the layers above.
#[derive(Debug)]
pub(crate) enum Input<'a> {
    Transport(Arrival<'a>),
    Event(NetworkEvent<'a>),
    Nothing,
}

#[derive(Debug)]
pub(crate) struct Received<'a> {
    pub(crate) input: Input<'a>,
    /// Every worker with this MAC address needs the frame.
    pub(crate) is_for_all: bool,
}

impl EndSystem {
    pub(crate) fn receive<'a>(
        &'a mut self,
        frame: &NetworkFrame<'a>,
        counters: &mut Counters,
    ) -> Result<Received<'a>, FrameError> {
        match frame.pdu.first() {
            Some(&clnp::PROTOCOL) => self.receive_clnp(frame, counters),
            Some(&esis::PROTOCOL) => {
                self.receive_esis(&esis::Pdu::parse(frame.pdu)?, frame);
                Ok(Received { input: Input::Nothing, is_for_all: true })
            }
            // IS-IS shares the LLC address.
            _ => Err(FrameError::Foreign),
        }
    }

    fn receive_esis(&mut self, pdu: &esis::Pdu, frame: &NetworkFrame<'_>) {
        if let esis::Body::Redirect { next_hop, .. } = pdu.body
            && (frame.to.is_group() || next_hop == frame.to || next_hop == Default::default())
        {
            return;
        }
        let is_new_router = self.routes.record(pdu, frame.from, self.now);
        if let esis::Body::RouterHello { suggested_seconds: Some(seconds), .. } = pdu.body {
            self.hello_seconds = seconds.clamp(1, HELLO_SECONDS);
            if self.hello_at != Instant::NEVER {
                let latest = self.now.after(Nanos::from(self.hello_seconds) * SECOND);
                self.hello_at = self.hello_at.min(latest);
            }
        }
        // A router that has just started cannot reach us until it has had a hello.
        if is_new_router && frame.source == Source::Link && self.hello_answers.allows(self.now) {
            self.send_hello(frame.from);
        }
    }

    fn receive_clnp<'a>(
        &'a mut self,
        frame: &NetworkFrame<'a>,
        counters: &mut Counters,
    ) -> Result<Received<'a>, FrameError> {
        let pdu = Pdu::parse(frame.pdu)?;
        let is_ours = pdu.header.destination == self.nsap;
        if let Some(discard) = pdu.fault.or((!is_ours).then_some(Discard::UNREACHABLE)) {
            // Every station on the LAN would report a PDU to a group.
            if !frame.to.is_group() {
                self.report(&pdu.header, pdu.quotation(), discard, frame.from, counters);
            }
            return Err(discard.error());
        }
        // A station without ES-IS answers a query with no hello.
        if self.queries.contains(&pdu.header.source) {
            self.routes.record_source(pdu.header.source, frame.from, self.now);
        }
        // RFC 995 7.6
        if frame.to == MacAddress::ALL_END_SYSTEMS
            && frame.source == Source::Link
            && self.hello_answers.allows(self.now)
        {
            self.send_hello(frame.from);
        }
        let Some(part) = pdu.header.segmentation.filter(|part| part.is_partial()) else {
            let is_for_all = matches!(pdu.header.kind, Kind::ErrorReport | Kind::EchoReply);
            self.answer(&pdu, frame.from, frame.source, counters);
            return Ok(Received { input: self.input(&pdu, frame.from, frame.source), is_for_all });
        };
        let source = if self.is_in_charge(&pdu.header) { Source::Link } else { Source::Handoff };
        let input = match self.reassembly.add(&pdu, part, frame.from, self.now) {
            Ok(Some((header, data))) => {
                let octets = header.with_data(&data);
                self.answer(&Pdu::whole(header, &octets), frame.from, source, counters);
                self.reassembled = octets;
                self.input(&Pdu::whole(header, &self.reassembled), frame.from, source)
            }
            Err(discard) if source == Source::Link => {
                counters.add(Counter::DroppedUnfinished, 1);
                self.report(&pdu.header, pdu.quotation(), discard, frame.from, counters);
                Input::Nothing
            }
            Ok(None) | Err(_) => Input::Nothing,
        };
        Ok(Received { input, is_for_all: true })
    }

    /// Does what only one worker must do for a whole PDU of ours.
    fn answer(&mut self, pdu: &Pdu<'_>, from: MacAddress, source: Source, counters: &mut Counters) {
        match pdu.header.kind {
            _ if source == Source::Handoff => {}
            Kind::ErrorReport => counters.add(Counter::ErrorReportsReceived, 1),
            // RFC 1575: the reply's data are the whole request, with its header.
            Kind::EchoRequest
                if pdu.octets.len() <= clnp::MAX_DATA
                    && self.queue.len() < MAX_QUEUED
                    && self.echo_replies.allows(self.now) =>
            {
                let route = Route::through(from, pdu.header.source);
                self.send(Kind::EchoReply, &route, pdu.octets, counters);
            }
            Kind::EchoRequest => counters.add(Counter::RepliesSuppressed, 1),
            Kind::Data | Kind::EchoReply => {}
        }
    }

    fn input<'a>(&self, pdu: &Pdu<'a>, from: MacAddress, source: Source) -> Input<'a> {
        let Header { kind, source: peer, congested, discard, .. } = pdu.header;
        match kind {
            Kind::Data => {
                // Its NSAP makes it ours alone, whichever address the frame had.
                let (from, to) = (Route::through(from, peer), self.link_layer.address);
                Input::Transport(Arrival { source, from, to, congested, octets: pdu.data })
            }
            Kind::EchoReply => {
                let data = Pdu::parse(pdu.data).map_or(pdu.data, |request| request.data);
                Input::Event(NetworkEvent::EchoReply { from: peer, data })
            }
            Kind::ErrorReport => match pdu.quoted_addresses() {
                Some([destination, sender]) if sender == self.nsap => {
                    let reason = discard.map_or(DiscardReason::new(0), |Discard(reason, _)| reason);
                    Input::Event(NetworkEvent::Discarded { destination, reporter: peer, reason })
                }
                _ => Input::Nothing,
            },
            Kind::EchoRequest => Input::Nothing,
        }
    }
}
