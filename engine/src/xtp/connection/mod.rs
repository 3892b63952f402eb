//! One end of an XTP connection, which XTP calls a context.

mod handshake;
mod multicast_receiver;
mod multicast_sender;
mod opening;
mod receiving;
mod release;
mod retransmission;
mod sending;
mod state;
mod status;

use self::handshake::Handshake;
use self::multicast_receiver::Membership;
use self::multicast_sender::ReceiverSet;
use self::receiving::ReceiveState;
use self::release::DeliveryConfirmation;
use self::sending::SendState;
use self::state::{FirstTimes, State};
use super::replay_cache::{EndedAs, IncomingKey};
use super::reply::Reply;
use super::settings::Negotiated;
use super::shared::{PendingChallenge, Scope, Shared};
use super::wire::{Body, Diag, Key, Options, Packet};
use crate::framing::{FrameSink, LinkResult, Route};
use crate::timer::timers;
use crate::transport::recovery::{DuplicateReport, Receiver, Sender};
use crate::transport::{Reference, References, StateMachine, When};
use crate::{Cause, Counter, Instant};

timers! {
    /// WTIMER: a request for status has had no answer.
    Wait,
    /// Data is unconfirmed and no request is under way, so one is due. This is also the loss timer
    /// of [`Sender`].
    Query,
    /// The rate allows the next packet.
    Pace,
    /// CTIMER: the peer has been silent for so long that it is asked for its status.
    KeepAlive,
    /// The peer has been silent for too long, or the handler has not answered a request in time.
    Inactivity,
    /// A multicast receiver's time slot for answering a request has come.
    Answer,
    /// A multicast receiver's time slot for reporting a gap has come.
    Report,
}

#[derive(Debug)]
enum Role {
    Initiator,
    Responder { owes_acceptance: bool },
    MulticastSender(Box<ReceiverSet>),
    MulticastReceiver(Membership),
}

#[derive(Debug)]
pub(super) struct Connection {
    /// Only [`Connection::enter`] moves from one state to another.
    state: State,
    role: Role,
    /// The key as this end sends it.
    pub(super) key: Key,
    route: Route,
    negotiated: Negotiated,
    timers: Timers,
    handshake: Handshake,
    sender: Sender,
    send_state: SendState,
    /// It counts octets. Its acknowledgement state says whether a status is owed.
    receiver: Receiver,
    receive_state: ReceiveState,
    confirmation: DeliveryConfirmation,
    is_relay: bool,
}

impl StateMachine for Connection {
    type Shared = Shared;
    type Reply = Reply;
    type Key = IncomingKey;

    /// Some initiators are challenged on every connection, so the limit lies above the rate at which
    /// a worker can take connections.
    const SETUP_REPLIES: u32 = 20;

    fn initiate(reference: Reference, scope: &mut Scope<'_>) -> Self {
        Self::initiator(scope.shared.new_key(reference, scope.now()), scope)
    }

    fn incoming_key(&self) -> Option<IncomingKey> {
        let is_multicast = self.negotiated.has(Options::MULTI);
        self.key
            .is_returned()
            .then(|| IncomingKey::new(self.key.reversed(), self.route.next_hop, is_multicast))
    }

    fn is_half_open(&self) -> bool {
        matches!(self.state, State::Indicated | State::Joining)
    }

    fn is_closed(&self) -> bool {
        matches!(self.state, State::Released)
    }

    fn sender(&mut self) -> Option<&mut Sender> {
        (self.state == State::Open).then_some(&mut self.sender)
    }

    fn rearm(&mut self) -> Option<Instant> {
        self.timers.rearm()
    }

    fn on_timers(&mut self, scope: &mut Scope<'_>) -> bool {
        // Once the handler has aborted, the service no longer keeps the data that timers refer to.
        self.follow_abort(scope);
        let mut any = false;
        while let Some(timer) = self.timers.next_expired(scope.now()) {
            any = true;
            match timer {
                Timer::Wait => self.on_wait_timeout(scope),
                Timer::Query => self.on_query_timeout(scope),
                Timer::Pace => {}
                Timer::KeepAlive => self.on_keep_alive_timeout(scope),
                Timer::Inactivity if self.state == State::Indicated => {
                    scope.service.end(Cause::NoAnswer)
                }
                Timer::Inactivity => self.give_up(Cause::Inactive, scope),
                Timer::Answer => self.receiver.ack_now(),
                Timer::Report => self.on_report_slot(),
            }
        }
        any
    }

    fn send_due(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        if self.state != State::Open {
            self.open_if_ready(scope);
        }
        self.follow_close(scope, sink)?;
        self.follow_abort(scope);
        match self.state {
            State::Open => {
                self.transmit_acceptance(scope, sink)?;
                self.transmit_status(scope, sink)?;
                return self.transmit_data(quota, scope, sink);
            }

            State::Connecting(times) => self.transmit_first(times, scope, sink)?,
            State::Joining => self.transmit_join(scope, sink)?,
            State::Releasing { is_refusal } => self.transmit_release(is_refusal, scope, sink)?,
            State::Indicated | State::Released => {}
        }
        Ok(false)
    }

    fn retire(self, references: &mut References, scope: &mut Scope<'_>) {
        let now = scope.now();
        match self.incoming_key() {
            Some(key) => scope.shared.replay_cache.remember(key, EndedAs::Released, now),
            // The next key with this reference differs in its upper bits, so no freeze is needed.
            None => references.freeze(Reference(self.key.index()), now),
        }
    }
}

impl Connection {
    /// A packet counts only from the address that its connection belongs to.
    pub(super) fn owns(&self, packet: &Packet<'_>, from: &Route) -> bool {
        packet.key == self.key.reversed()
            && (from.next_hop == self.route.next_hop || self.is_multicast_sender())
    }

    fn is_multicast_sender(&self) -> bool {
        matches!(self.role, Role::MulticastSender(_))
    }

    fn is_multicast_receiver(&self) -> bool {
        matches!(self.role, Role::MulticastReceiver(_))
    }

    pub(super) fn receive(&mut self, packet: &Packet<'_>, from: Route, scope: &mut Scope<'_>) {
        if packet.options.contains(Options::NOCHECK) && !self.negotiated.has(Options::NOCHECK) {
            return scope.service.count(Counter::DroppedChecksum);
        }
        self.follow_abort(scope);
        self.detect_relay(packet, scope);
        match (self.state, &packet.body) {
            (State::Released, _) => {}
            // No packet can answer a FIRST that still waits for the link.
            (State::Connecting(FirstTimes { sent_at: None, .. }), _) => {
                scope.service.count(Counter::DroppedUnassociated)
            }
            _ if self.is_multicast_sender() => self.receive_from_member(packet, from, scope),
            _ if packet.is_release() => self.on_release(packet, scope),
            (State::Connecting(_), &Body::Diag(Diag::TimeChallenge(responder_clock))) => {
                let challenge = PendingChallenge {
                    due: scope.after(1),
                    slot: scope.service.slot(),
                    key: self.key,
                    responder_clock,
                };
                scope.shared.challenges.push_back(challenge);
            }
            (State::Joining, &Body::Join(_, _, token)) => self.on_admission(token, scope),
            (State::Indicated, Body::First(..)) => self.receive_state.note_request(packet.sync),
            (State::Open | State::Connecting(_), _) => self.receive_open(packet, scope),
            _ => {}
        }
    }

    fn receive_open(&mut self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        // If data flows one way for hours, no packet updates some of these while `sync` wraps.
        self.receive_state.echo.trail(packet.sync);
        self.send_state.status_sync.trail(packet.sync);
        self.handshake.echoed.trail(self.handshake.sync);
        match &packet.body {
            Body::Data(data) => {
                let is_retransmission = packet.options.contains(Options::RETRANSMISSION);
                self.on_data(packet.seq, data, is_retransmission, scope)
            }
            Body::Control(status, spans) => {
                let report = DuplicateReport(packet.options.private());
                self.sender.on_duplicate_report(report, &mut scope.service);
                self.on_sent_up_to(packet.seq, scope);
                self.on_status(packet.sync, status, *spans, scope);
            }
            Body::Accept(status, traffic, user_data) => {
                self.on_acceptance(traffic, user_data, scope);
                self.on_status(packet.sync, status, None, scope);
            }
            Body::First(..) => return self.on_repeated_first(packet, scope),
            Body::Join(..) | Body::Diag(_) => return,
        }
        self.on_requests(packet, scope);
        if self.state == State::Open {
            self.on_peer_heard(scope);
        }
    }

    fn on_peer_heard(&mut self, scope: &Scope<'_>) {
        self.timers.set(Timer::Inactivity, scope.after(scope.timeouts.inactivity));
        if self.is_multicast_receiver() {
            // The sender's own keep-alives come well before this, unless its I is longer than ours.
            self.timers.set(Timer::KeepAlive, scope.after(scope.timeouts.inactivity / 2));
        } else {
            self.restart_keep_alive(scope);
        }
    }

    fn restart_keep_alive(&mut self, scope: &Scope<'_>) {
        self.timers.set(Timer::KeepAlive, scope.after(scope.shared.settings.keep_alive));
    }

    /// The next control packet, with the options `flags`. It always has the full checksum, since
    /// NOCHECK applies only to data.
    fn control<'a>(&self, flags: Options, body: Body<'a>) -> Packet<'a> {
        Packet {
            key: self.key,
            options: self.negotiated.modes.difference(Options::NOCHECK)
                | Options::RELAY.when(self.is_relay)
                | flags,
            sort: self.negotiated.sort(),
            sync: self.handshake.sync.next(),
            seq: self.send_state.next,
            body,
        }
    }

    fn send_control(
        &mut self,
        flags: Options,
        body: Body<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let packet = self.control(flags, body);
        packet.send(&self.route, sink)?;
        self.handshake.sync = packet.sync;
        Ok(())
    }
}
