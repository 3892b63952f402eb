//! Drives a protocol that runs on Ethernet frames through the steps of a loop iteration.

use super::priority::PriorityScheduler;
use super::traffic_class::{ClassUsage, TrafficClass};
use super::{
    ConnectionTable, Protocol, References, ScopeOf, Setup, ShardSet, StateMachine, scheduler,
};
use crate::framing::{
    Arrival, EndSystem, FrameError, FrameSink, Framer, Input, LinkLayer, LinkResult, NetworkFrame,
    Payload, Received, Source, clnp,
};
use crate::link::DynLink;
use crate::service::{NetworkRequest, ServiceLayer};
use crate::{Cause, Context, Counter, Datagram, Instant, NetworkEvent};

/// What a protocol's connection type adds to [`StateMachine`] to run on Ethernet.
pub(crate) trait EthernetProtocol: StateMachine + 'static {
    /// Parses what has arrived, finds the connections that it belongs to and has them handle it.
    /// Returns the other shards that own some of it.
    fn demultiplex(
        table: &mut ConnectionTable<Self>,
        arrival: &Arrival<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> ShardSet;

    fn send_reply(
        reply: &Self::Reply,
        cx: &mut ServiceLayer<'_>,
        framer: &mut Framer<'_>,
    ) -> LinkResult;

    fn send_datagram(
        shared: &Self::Shared,
        datagram: &Datagram<'_>,
        cx: &Context,
        sink: &mut impl FrameSink,
    ) -> LinkResult;

    /// Closes the connection from any state, without a packet to the peer. It has ended for the handler.
    fn release_silently(&mut self, cause: Cause, scope: &mut ScopeOf<'_, Self>);

    /// Is called once the link has lost its peer and every connection is closed.
    fn forget_peers(_: &mut Self::Shared) {}

    /// Is called first in every loop iteration, for the upkeep of the protocol's own tables.
    fn before_receive(_: &mut ConnectionTable<Self>, _: &mut ServiceLayer<'_>) {}

    /// Is called in every loop iteration once the link is read, and told whether it was empty.
    fn after_receive(
        _: &mut ConnectionTable<Self>,
        _link_was_empty: bool,
        _: &mut ServiceLayer<'_>,
    ) {
    }

    /// When those two next have something to do.
    fn next_upkeep(_: &Self::Shared) -> Instant {
        Instant::NEVER
    }

    /// Whether a stopping worker should stay, because a peer may still ask for a last packet.
    fn is_lingering(_: &Self::Shared) -> bool {
        false
    }

    /// See [`Protocol::leak`].
    fn leak(_: &Self::Shared) -> Option<&'static str> {
        None
    }
}

/// One worker's share of the protocol whose connections are `C`.
#[derive(Debug)]
pub(crate) struct EthernetDriver<C: EthernetProtocol> {
    table: ConnectionTable<C>,
    /// A copy of the context's, so that a framer can borrow it while connections use the context.
    link_layer: LinkLayer,
    /// The network layer, if this end has an NSAP.
    end_system: Option<Box<EndSystem>>,
    priorities: PriorityScheduler,
    class_usage: ClassUsage,
    /// Whether this loop iteration has had a frame.
    has_received: bool,
}

impl<C: EthernetProtocol> EthernetDriver<C> {
    pub(crate) fn start(
        setup: &Setup<'_>,
        references: References,
        shared: C::Shared,
    ) -> Box<dyn Protocol> {
        let link_layer = setup.cx.link_layer().clone();
        let places = [(setup.cx.worker(), setup.workers), (setup.shard.index, setup.shard.count)];
        let end_system = EndSystem::new(setup.config, &link_layer, places, setup.cx.now());
        Box::new(Self {
            table: ConnectionTable::new(setup, references, shared),
            link_layer,
            end_system: end_system.map(Box::new),
            priorities: PriorityScheduler::default(),
            class_usage: ClassUsage::default(),
            has_received: false,
        })
    }

    /// This is kept out of [`Protocol::transmit`], so that an idle loop iteration stays short.
    #[inline(never)]
    fn transmit_due(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize {
        let Self { table, link_layer, end_system, priorities, class_usage, .. } = self;
        table.start_outgoing(cx);
        let mut has_connectionless = cx.datagrams_queued() > 0;
        if let Some(end_system) = end_system {
            Self::take_network_requests(end_system, &table.shared, cx);
            has_connectionless |= !end_system.is_flushed();
        }
        let mut framer = Framer::new(link, link_layer, end_system.as_deref_mut());
        // Whatever a full link holds up stays queued for the next iteration.
        if has_connectionless {
            Self::serve_classes(table, priorities, class_usage, cx, &mut framer);
        } else {
            let _ = Self::serve_connections(table, priorities, cx, &mut framer);
        }
        let (frames, octets) = framer.close();
        if has_connectionless {
            let is_backlogged = !(cx.is_idle() && self.has_sent_all());
            let max_deficit = if is_backlogged { Framer::BATCH * self.link_layer.mtu } else { 0 };
            self.class_usage.limit_deficit(max_deficit);
        }
        cx.count_many(Counter::FramesSent, frames);
        cx.count_many(Counter::FrameOctetsSent, octets);
        frames
    }

    #[inline(never)]
    fn serve_classes(
        table: &mut ConnectionTable<C>,
        priorities: &mut PriorityScheduler,
        class_usage: &mut ClassUsage,
        cx: &mut ServiceLayer<'_>,
        framer: &mut Framer<'_>,
    ) {
        for class in class_usage.rank_classes() {
            let octets_before = framer.octets_sent();
            let _ = match class {
                TrafficClass::Network => framer.send_queued(),
                TrafficClass::Datagrams => {
                    scheduler::send_datagrams::<C>(&table.shared, cx, framer)
                }
                TrafficClass::Connections => Self::serve_connections(table, priorities, cx, framer),
            };
            framer.finish();
            class_usage.add(class, framer.octets_sent() - octets_before);
        }
    }

    fn serve_connections(
        table: &mut ConnectionTable<C>,
        priorities: &mut PriorityScheduler,
        cx: &mut ServiceLayer<'_>,
        framer: &mut Framer<'_>,
    ) -> LinkResult {
        table.replies.transmit(|reply| C::send_reply(reply, cx, framer))?;
        scheduler::send_answers(table, cx, framer)?;
        if cx.has_priorities() && cx.ready_len() != 1 {
            priorities.serve(table, cx, framer);
            return Ok(());
        }
        scheduler::round_robin(table, cx, framer)
    }

    /// Gives the network layer the handler's echo requests, and its datagrams that need segmenting.
    fn take_network_requests(end_system: &mut EndSystem, shared: &C::Shared, cx: &mut Context) {
        while end_system.has_room()
            && let Some(NetworkRequest { route, tsaps, mut octets }) = cx.next_network_request()
        {
            let mut kind = clnp::Kind::EchoRequest;
            if let Some([source, destination]) = tsaps {
                let message = std::mem::take(&mut octets);
                let datagram = Datagram { route, source, destination, octets: &message };
                C::send_datagram(shared, &datagram, cx, &mut octets).expect("a vector has room");
                cx.count(Counter::DatagramsSent);
                kind = clnp::Kind::Data;
            }
            end_system.send(kind, &route, &octets, cx.counters_mut());
        }
    }

    #[inline(never)]
    fn receive_network(
        &mut self,
        frame: &NetworkFrame<'_>,
        cx: &mut ServiceLayer<'_>,
    ) -> Result<ShardSet, FrameError> {
        let end_system = self.end_system.as_mut().ok_or(FrameError::Foreign)?;
        let Received { input, is_for_all } = end_system.receive(frame, cx.counters_mut())?;
        let mut owners = ShardSet::EMPTY;
        match input {
            Input::Transport(arrival) => owners = C::demultiplex(&mut self.table, &arrival, cx),
            Input::Event(event) => {
                if let NetworkEvent::Discarded { destination, reporter, reason } = event {
                    log::debug!("{reporter} has discarded a PDU for {destination}: {reason}");
                    self.table.paths.on_report(destination.into(), reason, cx.now());
                }
                cx.deliver_network_event(event);
            }
            Input::Nothing => {}
        }
        Ok(if is_for_all { self.table.shard.others() } else { owners })
    }

    /// Whether neither a reply nor a frame of the network layer waits for the link.
    #[inline]
    fn has_sent_all(&self) -> bool {
        self.table.replies.is_empty() && self.end_system.as_ref().is_none_or(|it| it.is_flushed())
    }
}

impl<C: EthernetProtocol> Protocol for EthernetDriver<C> {
    fn begin(&mut self, _: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize {
        if let Some(end_system) = &mut self.end_system {
            end_system.advance(cx.now(), cx.counters_mut());
        }
        C::before_receive(&mut self.table, cx);
        0
    }

    fn receive_frame(
        &mut self,
        frame: &[u8],
        source: Source,
        cx: &mut ServiceLayer<'_>,
    ) -> ShardSet {
        self.has_received = true;
        let owners = match self.link_layer.receive(frame, source) {
            Ok(Payload::Transport(arrival)) => {
                return C::demultiplex(&mut self.table, &arrival, cx);
            }
            Ok(Payload::Network(frame)) => self.receive_network(&frame, cx),
            Err(error) => Err(error),
        };
        owners.unwrap_or_else(|error| {
            cx.count(error.counter());
            ShardSet::EMPTY
        })
    }

    fn expire(&mut self, cx: &mut ServiceLayer<'_>) {
        C::after_receive(&mut self.table, !std::mem::take(&mut self.has_received), cx);
        self.table.expire(cx);
    }

    fn transmit(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize {
        if cx.is_idle() && self.has_sent_all() { 0 } else { self.transmit_due(link, cx) }
    }

    fn disconnect(&mut self, cause: Cause, cx: &mut ServiceLayer<'_>) {
        let slots: Vec<_> = self.table.iter().map(|(slot, _)| slot).collect();
        for slot in slots {
            self.table.with(slot, cx, |connection, scope| {
                scope.service.end(cause);
                connection.release_silently(cause, scope);
            });
        }
        self.table.replies.clear();
        C::forget_peers(&mut self.table.shared);
        if let Some(end_system) = &mut self.end_system {
            end_system.forget_neighbours();
        }
    }

    fn next_deadline(&self) -> Instant {
        if !self.table.replies.is_empty() {
            return Instant::ZERO;
        }
        let network = self.end_system.as_ref().map_or(Instant::NEVER, |it| it.next_deadline());
        self.table.next_deadline().min(C::next_upkeep(&self.table.shared)).min(network)
    }

    fn is_flushed(&self) -> bool {
        self.has_sent_all() && !C::is_lingering(&self.table.shared)
    }

    fn leak(&self) -> Option<&'static str> {
        self.table.leak().or(C::leak(&self.table.shared))
    }
}
