//! Opening a connection: the FIRST, which has data if some fits, and the TCNTL that accepts it.

use super::state::FirstTimes;
use super::{
    Connection, DeliveryConfirmation, Handshake, Membership, ReceiveState, Role, SendState, State,
    Timer, Timers,
};
use crate::framing::{FrameSink, LinkLayer, LinkResult};
use crate::service::{Capabilities, ConnectionInfo, ControlSupport, Phase};
use crate::time::{DRIFT, MILLISECOND, Nanos};
use crate::transport::recovery::{Position, Sender};
use crate::xtp::settings::Negotiated;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Age, Body, HEADER, Key, Opening, Options, Packet, Traffic};
use crate::{Counter, Instant, MacAddress};

/// After this long without an answer, a FIRST goes without data that makes it long. A responder with a
/// smaller MTU can receive only that one, and can then say why it refuses.
const LONG_FIRST_TIME: Nanos = 50 * MILLISECOND;

impl Connection {
    /// A connection that the handler has asked for.
    pub(super) fn initiator(key: Key, scope: &mut Scope<'_>) -> Self {
        let &ConnectionInfo { route, priority, .. } = scope.service.info();
        let is_multicast = route.next_hop.is_group();
        let role =
            if is_multicast { Role::MulticastSender(Box::default()) } else { Role::Initiator };
        let proposal = Negotiated::propose(&scope.shared.settings, is_multicast, priority);
        let mut connection =
            Self::new(State::Connecting(FirstTimes::default()), role, key, proposal, scope);
        connection.handshake.is_due = true;
        connection
    }

    /// A connection that a new FIRST asks for. The FIRST was sent to `destination`.
    pub(in crate::xtp) fn responder(
        first: &Packet<'_>,
        opening: &Opening<'_>,
        negotiated: Negotiated,
        destination: MacAddress,
        scope: &mut Scope<'_>,
    ) -> Self {
        let role = if negotiated.has(Options::MULTI) {
            Role::MulticastReceiver(Membership::new(destination, scope.now()))
        } else {
            Role::Responder { owes_acceptance: true }
        };
        let mut connection =
            Self::new(State::Indicated, role, first.key.reversed(), negotiated, scope);
        connection.send_state.peer_window = opening.credit.into();
        connection.send_state.pacer.restrict(opening.traffic.inbound, negotiated.max_data);
        connection.receive_state.echo = first.sync;
        // The handler has the time R to answer.
        connection.timers.set(Timer::Inactivity, scope.after(scope.timeouts.retry));
        connection
    }

    fn new(
        state: State,
        role: Role,
        key: Key,
        negotiated: Negotiated,
        scope: &mut Scope<'_>,
    ) -> Self {
        let (receiver, receive_state) = ReceiveState::open(negotiated, scope);
        Self {
            state,
            role,
            key,
            route: scope.service.info().route,
            negotiated,
            timers: Timers::new(),
            handshake: Handshake::default(),
            sender: Sender::new(scope.shared.settings.options.congestion),
            send_state: SendState::new(negotiated, &scope.shared.settings),
            receiver,
            receive_state,
            confirmation: DeliveryConfirmation::NotRequested,
            is_relay: scope.service.is_relay(),
        }
    }

    /// Goes on with the FIRST that has just made this connection.
    pub(in crate::xtp) fn on_new_first(&mut self, first: &Packet<'_>, scope: &mut Scope<'_>) {
        self.detect_relay(first, scope);
        self.open_if_ready(scope);
        let (Body::First(_, Some(data)), Role::Responder { .. }) = (&first.body, &self.role) else {
            return;
        };
        if self.state == State::Open {
            self.on_data(0, data, false, scope);
        } else {
            self.buffer_early_data(data, scope);
        }
    }

    /// Takes the next step towards an open connection, if the time for that has come.
    pub(super) fn open_if_ready(&mut self, scope: &mut Scope<'_>) {
        let phase = scope.service.phase();
        let is_accepted = self.state == State::Indicated && phase == Phase::Accepted;
        match self.role {
            // The handler is told before anything is sent, so that its data can go in the FIRST.
            Role::Initiator if phase == Phase::Connecting => self.establish(scope),
            Role::Responder { .. } if is_accepted => {
                self.enter(State::Open, scope);
                self.establish(scope);
                self.receiver.accept_buffered(&mut scope.service);
            }
            Role::MulticastReceiver(_) if is_accepted => self.enter(State::Joining, scope),
            Role::MulticastSender(_) if self.is_group_complete(scope) => self.open_multicast(scope),
            _ => {}
        }
    }

    /// A control segment must not be lost, and needs one peer that can answer it.
    fn has_control_segments(&self) -> bool {
        !self.negotiated.modes.intersects(Options::MULTI | Options::NOERR)
    }

    /// Every packet that can acknowledge says whether it comes from a relay, so none is counted
    /// before that is known.
    #[inline]
    pub(super) fn detect_relay(&self, packet: &Packet<'_>, scope: &mut Scope<'_>) {
        if packet.options.contains(Options::RELAY) && self.has_control_segments() {
            scope.service.mark_peer_as_relay();
        }
    }

    pub(super) fn establish(&self, scope: &mut Scope<'_>) {
        let capabilities = Capabilities {
            segment_size: self.negotiated.segment_size(),
            packing: scope.shared.settings.options.packing,
            control: match self.has_control_segments() {
                true => ControlSupport::Acknowledged,
                false => ControlSupport::None,
            },
            is_peer_relay: false,
            // The comparison, 6.2: nothing in XTP bypasses flow control.
            expedited: false,
            checksum: None,
            receives_only: self.is_multicast_receiver(),
            unreliable: self.negotiated.has(Options::NOERR),
        };
        scope.service.establish(capabilities);
    }

    pub(super) fn transmit_first(
        &mut self,
        times: FirstTimes,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        // A responder that reads no age remembers the key only for as long as copies sent within R
        // can arrive.
        let is_too_late =
            times.sent_at.is_some_and(|at| scope.now().since(at) >= scope.timeouts.retry);
        if self.handshake.is_due && !is_too_late {
            self.send_first(times, scope, sink)?;
            if let State::Connecting(times) = &mut self.state {
                times.sent_at.get_or_insert(scope.now());
            }
            self.on_request_sent(scope);
        }
        self.transmit_status(scope, sink)
    }

    fn send_first(
        &mut self,
        times: FirstTimes,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let service = &scope.service;
        let is_repeat = times.sent_at.is_some();
        let opening = Opening {
            called: service.info().called,
            calling: service.info().calling,
            traffic: self.negotiated.traffic(&scope.shared.settings),
            credit: self.receive_state.initial_window,
            sent_after: times.sent_after,
            user_data: service.connect_data(),
        };
        let waited = times.sent_at.map_or(0, |at| scope.now().since(at));
        // A copy of the FIRST has the same data as the first copy, or none.
        let oldest =
            Position::oldest(service).filter(|_| !is_repeat || self.sender.outstanding() > 0);
        let may_be_long = waited < LONG_FIRST_TIME.min(scope.timeouts.max_rto);
        let longest = if may_be_long { usize::MAX } else { LinkLayer::MIN_MTU };
        let longest = longest.min(HEADER + usize::from(self.negotiated.max_data));
        let room = longest.saturating_sub(opening.packet_len());
        let data =
            oldest.map(|oldest| self.data(oldest, true, service)).filter(|data| data.len() <= room);
        let Age(age) = Age::at_least(waited + scope.timeouts.packet);
        let options = Options::SREQ | self.negotiated.modes | Options::with_private(age);
        let first = Packet { seq: 0, ..self.control(options, Body::First(opening, data)) };
        first.send(&self.route, sink)?;
        self.handshake.sync = first.sync;
        match oldest.filter(|_| data.is_some() && !is_repeat) {
            Some(position) => self.on_data_sent(position, &mut scope.service),
            None if is_repeat && !self.is_inviting() => {
                scope.service.count_control_retransmission()
            }
            None => {}
        }
        Ok(())
    }

    /// Answers a time challenge: the next copy of the FIRST says when the first copy was sent, on
    /// the responder's clock. The time that the challenge took to arrive only makes the answer
    /// earlier, which is the safe side.
    pub(in crate::xtp) fn answer_challenge(&mut self, responder_clock: Instant, scope: &Scope<'_>) {
        let State::Connecting(FirstTimes { sent_at: Some(sent_at), sent_after }) = &mut self.state
        else {
            return;
        };
        let age = scope.now().since(*sent_at);
        let answer = responder_clock.as_nanos().saturating_sub(age + age / DRIFT).max(1);
        self.handshake.is_due |= sent_after.is_none();
        *sent_after = Some(Instant::from_nanos(answer)).max(*sent_after);
    }

    pub(super) fn on_repeated_first(&mut self, first: &Packet<'_>, scope: &mut Scope<'_>) {
        scope.service.count(Counter::DroppedDuplicate);
        if let Role::Responder { owes_acceptance } = &mut self.role {
            *owes_acceptance = true;
            self.receive_state.note_request(first.sync);
        }
    }

    pub(super) fn transmit_acceptance(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        if matches!(self.role, Role::Responder { owes_acceptance: true }) {
            let status = self.next_status(scope);
            let traffic = self.negotiated.traffic(&scope.shared.settings);
            let acceptance = Body::Accept(status, traffic, scope.service.connect_data());
            self.send_control(Options::empty(), acceptance, sink)?;
            scope.service.count(Counter::AcknowledgementsSent);
            self.role = Role::Responder { owes_acceptance: false };
        }
        Ok(())
    }

    pub(super) fn on_acceptance(
        &mut self,
        traffic: &Traffic,
        user_data: &[u8],
        scope: &mut Scope<'_>,
    ) {
        if matches!(self.state, State::Connecting(_)) {
            self.enter(State::Open, scope);
            self.send_state.pacer.restrict(traffic.inbound, self.negotiated.max_data);
            scope.service.set_peer_data(user_data);
        }
    }
}
