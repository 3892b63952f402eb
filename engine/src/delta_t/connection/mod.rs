//! A Delta-t connection: one association's interface record, with its send and receive records.

mod closing;
mod receiving;
mod sending;
mod size;
mod state;
mod timeouts;

use self::receiving::ReceiveRecord;
use self::sending::SendRecord;
use self::state::{Release, State};
use super::clock_sync::{PeerClock, PeerId};
use super::ethernet::Received;
use super::reply::Reply;
use super::shared::{Scope, Shared};
use super::time_wait::AssociationId;
use super::wire::{Flags, HandshakeData, Header, Kind, MTU_UNIT, Opening, Packet, Tsaps, VERSION};
use crate::Instant;
use crate::config::Checksum;
use crate::framing::{FrameSink, LinkResult};
use crate::service::{Capabilities, ConnectionInfo, ControlSupport, Phase};
use crate::time::Nanos;
use crate::timer::timers;
use crate::transport::recovery::{ReceiveWindow, Receiver, Sender};
use crate::transport::{Reference, References, RetryTimer, StateMachine, When};

timers! {
    /// For whatever waits for an answer: an opening, the oldest data, a rendezvous or an end mark.
    Retransmission,
    /// The loss timer of [`Sender`]: data that was overtaken is overdue, or a probe is due.
    Loss,
    /// The delayed-ACK timer.
    Acknowledgement,
    /// The window update that ends a rendezvous has had no effect, and is repeated.
    Reopening,
    /// The peer's clock is not known, and the peer may be probed again.
    ClockProbe,
    /// The peer may have been silent for half of the inactivity time, or more.
    KeepAlive,
    /// 3 MPL + R + A have passed since a new number was sent.
    Send,
    /// 2 MPL + R + A have passed since a new number was accepted.
    Receive,
}

#[derive(Debug)]
pub(super) struct Connection {
    /// Only [`Connection::enter`] changes this.
    state: State,
    pub(super) id: AssociationId,
    pub(super) peer: PeerId,
    pub(super) checksum: bool,
    /// The first sequence number of both directions. It tells this association from others that
    /// have had the same key.
    first_number: u64,
    /// When the peer last sent anything on this association.
    last_heard: Option<Instant>,
    /// When this end first sent anything on it.
    first_sent: Option<Instant>,
    /// That first packet may have reached an earlier incarnation of the peer.
    may_have_reached_earlier: bool,
    /// The segment size takes account of the peer's MTU.
    is_size_settled: bool,
    inactivity: Nanos,
    /// The opening, or the acceptance's user data, until the peer is known to have it.
    handshake: HandshakeData,
    timers: Timers,
    /// The time R for whatever [`Timer::Retransmission`] runs for.
    retry: RetryTimer,
    sender: Sender,
    send_record: SendRecord,
    /// It outlasts the receive record. So after an idle time, a data run that starts at any number
    /// but the next is an error, and not a silent gap.
    receiver: Receiver,
    receive_record: ReceiveRecord,
}

impl StateMachine for Connection {
    type Shared = Shared;
    type Reply = Reply;
    type Key = AssociationId;

    fn initiate(key: Reference, scope: &mut Scope<'_>) -> Self {
        let &ConnectionInfo { route, called, calling, .. } = scope.service.info();
        let peer = scope.shared.peers.acquire(route.next_hop);
        let incarnation = scope.shared.peers[peer].incarnation;
        let id = AssociationId { peer: route.next_hop, incarnation, key, is_incoming: false };
        // No association uses a number in every nanosecond. So the clock is above all numbers that
        // earlier associations with this key have had.
        let first_number = scope.shared.clock.read(scope.now());
        let mut connection = Self::new(id, first_number, peer, scope);
        let opening = Opening {
            receive_time: scope.shared.receive_time,
            inactivity: scope.timeouts.inactivity,
            tsaps: Tsaps { called, calling },
            user_data: scope.service.connect_data(),
        };
        connection.handshake = opening.encode();
        // If the handler sends no data, the opening goes alone: the peer may want to speak first.
        connection.send_record.control_due = true;
        connection.restart_retry(scope);
        connection
    }

    fn incoming_key(&self) -> Option<AssociationId> {
        self.id.is_incoming.then_some(self.id)
    }

    fn is_half_open(&self) -> bool {
        matches!(self.state, State::Indicated)
    }

    fn is_closed(&self) -> bool {
        matches!(self.state, State::Released(_))
    }

    fn sender(&mut self) -> Option<&mut Sender> {
        matches!(self.state, State::Open).then_some(&mut self.sender)
    }

    fn rearm(&mut self) -> Option<Instant> {
        self.timers.rearm()
    }

    fn on_timers(&mut self, scope: &mut Scope<'_>) -> bool {
        // Once the handler has aborted, the service no longer keeps the data that timers refer to.
        self.follow_changes(scope);
        let mut needs_turn = false;
        while let Some(timer) = self.timers.next_expired(scope.now()) {
            needs_turn |= !matches!(timer, Timer::KeepAlive | Timer::Send | Timer::Receive);
            match timer {
                Timer::Retransmission => self.on_retransmission_timeout(scope),
                Timer::Loss => self.on_loss_timeout(scope),
                Timer::Acknowledgement => self.receiver.ack_now(),
                Timer::Reopening => self.request_answer(),
                Timer::ClockProbe => {}
                Timer::KeepAlive => needs_turn |= self.on_keep_alive_timeout(scope),
                Timer::Send => self.forget_send_record(scope),
                Timer::Receive => self.forget_receive_record(scope),
            }
        }
        // `follow_changes` may just have found that the handler has closed the connection.
        needs_turn || self.send_record.control_due
    }

    fn send_due(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        self.open_if_ready(scope);
        self.follow_changes(scope);
        // Once R is over, nothing is retransmitted unless an answer comes.
        let is_overdue =
            self.retry.is_over(scope.now()) && self.timers.is_running(Timer::Retransmission);
        match self.state {
            State::Indicated | State::Released(_) => {}
            // The next loop iteration knows whether the earlier incarnation can have had the opening.
            _ if self.has_peer_restarted(scope) => {}
            // The peer's receive timer relies on no end mark and no opening being sent after R.
            State::EndSent if is_overdue => {}
            State::Open if is_overdue && self.last_heard.is_none() => {}
            _ if !self.peer_clock(scope).is_current(&scope.shared.clock, scope.now()) => {
                self.await_clock(scope, sink)?
            }
            _ => {
                if self.is_size_settled || self.settle_size(scope) {
                    let has_more =
                        self.transmit_data(if is_overdue { 0 } else { quota }, scope, sink)?;
                    return Ok(has_more && !is_overdue);
                }
            }
        }
        Ok(false)
    }

    fn retire(self, references: &mut References, scope: &mut Scope<'_>) {
        let now = scope.now();
        let stamp = self.peer_clock(scope).stamp(&scope.shared.clock, now);
        let State::Released(Release { record, sends_reply, peer_knows, lingers }) = self.state
        else {
            return;
        };
        if sends_reply {
            scope.replies.push(Reply::from_record(&self.id, &record, stamp));
        }
        if lingers {
            scope.shared.linger(now, scope.timeouts);
        }
        scope.shared.time_wait.insert(self.id, record, now);
        scope.shared.peers.release(self.peer);
        // IEN 193 section 3: when the send timer has run out, so has the peer's receive timer.
        let free_at = now.after(scope.shared.send_time);
        match (self.id.is_incoming, peer_knows) {
            (true, _) => {}
            (false, true) => references.freeze(self.id.key, free_at),
            (false, false) => {
                references.quarantine(self.id.key, free_at.after(scope.timeouts.inactivity))
            }
        }
    }
}

/// Opening.
impl Connection {
    /// A connection that a peer has asked for.
    pub(super) fn responder(
        received: &Received<'_>,
        opening: &Opening<'_>,
        peer: PeerId,
        scope: &mut Scope<'_>,
    ) -> Self {
        let mut connection = Self::new(received.id, received.packet.header.number, peer, scope);
        connection.checksum = received.packet.checksum;
        let stated = scope.timeouts.peer_inactivity(Some(opening.inactivity));
        connection.inactivity = stated.min(scope.timeouts.inactivity);
        connection.receive_record.receive_time = opening.receive_time;
        connection.restart_receive_timer(received.arrived);
        // The handler has the time R to answer.
        connection.timers.set(Timer::Retransmission, connection.retry.ends_at());
        connection
    }

    fn new(id: AssociationId, first_number: u64, peer: PeerId, scope: &mut Scope<'_>) -> Self {
        let options = &scope.shared.options;
        let mut window =
            ReceiveWindow::new(options.initial_window, options.max_window, options.congestion);
        window.renew(u16::MAX, false, &mut scope.service);
        Self {
            state: if id.is_incoming { State::Indicated } else { State::Open },
            id,
            peer,
            checksum: options.checksum != Checksum::Off,
            first_number,
            last_heard: None,
            first_sent: None,
            may_have_reached_earlier: false,
            is_size_settled: id.is_incoming,
            inactivity: scope.timeouts.inactivity,
            handshake: HandshakeData::EMPTY,
            timers: Timers::new(),
            retry: scope.start_retry(),
            sender: Sender::new(options.congestion),
            send_record: SendRecord::new(first_number, options.initial_window),
            receiver: Receiver::new(first_number, window),
            receive_record: ReceiveRecord::new(scope.shared.receive_time),
        }
    }

    /// Tells the handler that the connection is open. For an initiator that is at once, since
    /// nothing needs to be agreed. For a responder it is when the handler has accepted.
    fn open_if_ready(&mut self, scope: &mut Scope<'_>) {
        match scope.service.phase() {
            Phase::Connecting => self.establish(scope),
            Phase::Accepted if self.is_half_open() => {
                self.enter(State::Open, scope);
                self.establish(scope);
                self.accept_early_data(scope);
            }
            _ => {}
        }
    }

    fn establish(&self, scope: &mut Scope<'_>) {
        let segment_size = self.segment_size(scope);
        let packing = scope.shared.options.packing;
        let control = ControlSupport::Acknowledged;
        scope.service.establish(Capabilities {
            segment_size,
            packing,
            control,
            ..Capabilities::default()
        });
    }
}

/// Receiving and sending packets.
impl Connection {
    /// Whether a packet with this association's key belongs to it, and not to an earlier or a later
    /// association with that key.
    pub(super) fn owns(&self, header: &Header) -> bool {
        // The end mark has a number too.
        (self.first_number..=self.next_number() + 1).contains(&header.expected)
    }

    /// Whether a packet that this association does not own opens a later one with the same key.
    pub(super) fn is_superseded_by(&self, packet: &Packet<'_>) -> bool {
        packet.is_opening() && packet.header.number > self.receiver.next()
    }

    fn peer_clock<'a>(&self, scope: &'a Scope<'_>) -> &'a PeerClock {
        &scope.shared.peers[self.peer]
    }

    fn has_peer_restarted(&self, scope: &Scope<'_>) -> bool {
        self.peer_clock(scope).incarnation != self.id.incarnation
    }

    /// Handles a packet of this association, from the peer's present incarnation.
    pub(super) fn receive(&mut self, received: &Received<'_>, scope: &mut Scope<'_>) {
        let packet = &received.packet;
        let header = &packet.header;
        self.follow_changes(scope);
        if self.is_closed() || (self.first_sent.is_none() && !self.id.is_incoming) {
            return;
        }
        if header.flags.contains(Flags::RELAY) {
            scope.service.mark_peer_as_relay();
        }
        if header.kind == Kind::Nak {
            return self.on_nak(packet, scope);
        }
        if self.last_heard.replace(scope.now()).is_none() {
            self.on_first_packet(packet, scope);
        }
        // An initiator leaves the opening out once it has heard from us, and so has our acceptance.
        if !self.handshake.is_empty()
            && header.flags.contains(Flags::DATA_RUN)
            && !packet.is_opening()
        {
            self.handshake = HandshakeData::EMPTY;
        }
        self.on_acknowledgement(packet, scope);
        self.open_if_ready(scope);
        match header.kind {
            _ if self.is_closed() => return,
            Kind::Data(content) => self.on_data(received, content, scope),
            _ => self.on_requests(header),
        }
        if header.flags.contains(Flags::END) {
            self.on_end_mark(received, scope);
        }
    }

    fn on_first_packet(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        self.timers.set(Timer::KeepAlive, scope.after(self.inactivity / 2));
        if self.id.is_incoming {
            return;
        }
        self.handshake = HandshakeData::EMPTY;
        scope.service.set_peer_data(packet.handshake);
        // The peer has the opening, so R need no longer count from that.
        if self.awaits_answer() {
            self.restart_retry(scope);
        } else {
            self.timers.stop(Timer::Retransmission);
        }
    }

    /// Waits until the peer's clock is known. One probe serves all connections to that peer.
    #[cold]
    fn await_clock(&mut self, scope: &mut Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let now = scope.now();
        let peer = &mut scope.shared.peers[self.peer];
        let is_probe_due = peer.next_probe() <= now;
        if is_probe_due {
            let header = Header::bare(self.id.key, Kind::Probe, scope.shared.clock.blank(now));
            let probe = Packet { header, checksum: true, handshake: &[], body: &[] };
            probe.send(scope.service.link_layer().address, self.id.peer, sink)?;
            peer.on_probe(now, scope.timeouts.max_rto);
        }
        if is_probe_due || !self.timers.is_running(Timer::ClockProbe) {
            peer.waiting.push(scope.service.slot());
            self.timers.set(Timer::ClockProbe, peer.next_probe());
        }
        Ok(())
    }

    /// Sends a packet whose number is `offset` after the oldest that is not acknowledged.
    #[inline(always)]
    fn send(
        &self,
        kind: Kind,
        flags: Flags,
        offset: u32,
        body: &[u8],
        scope: &Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let has_handshake = !self.handshake.is_empty() && (offset == 0 || self.id.is_incoming);
        let header = Header {
            version: VERSION,
            key: self.id.key,
            kind,
            flags: flags
                | Flags::INITIATOR.when(!self.id.is_incoming)
                | Flags::DATA_RUN.when(offset == 0)
                | Flags::RELAY.when(scope.service.is_relay())
                | Flags::NOTED.when(self.receive_record.has_rendezvous())
                | Flags::EARLIER.when(has_handshake && self.may_have_reached_earlier),
            window: self.receiver.window.open() as u16,
            note: if kind == Kind::Ack && !has_handshake {
                self.receiver.duplicate_report().0
            } else {
                (scope.service.link_layer().mtu / MTU_UNIT) as u8
            },
            stamp: self.peer_clock(scope).stamp(&scope.shared.clock, scope.now()),
            number: self.send_record.oldest + u64::from(offset),
            expected: self.receiver.next(),
        };
        let handshake = if has_handshake { &*self.handshake } else { &[] };
        let packet = Packet { header, checksum: self.checksum, handshake, body };
        packet.send(scope.service.link_layer().address, self.id.peer, sink)
    }
}
