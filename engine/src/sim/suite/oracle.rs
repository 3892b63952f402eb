//! The guarantees of the transport service, checked against what both users of each connection saw.
//! Nothing here depends on the protocol.

use std::fmt;
use std::time::Duration;

use super::script::{Behaviour, UserId};
use crate::{
    Address, Cause, Closed, Connect, ConnectError, Counter, Counters, Instant, Message, Reason,
    Tsap,
};

/// The longest that a message may keep a ready reader waiting on a mild network. It is well above
/// any recovery by retransmission, and well below the longest keep-alive time.
const STALL: Duration = Duration::from_secs(60);
/// Far more steps than any plan needs. A run that takes this many is in a livelock.
const MAX_STEPS: u32 = 500_000;

/// The reasons that the engine gives by itself. Any other must be the one that a user gave.
const ENGINE_REASONS: [Reason; 9] = [
    Reason::UNSPECIFIED,
    Reason::TSAP_CONGESTED,
    Reason::NOT_ATTACHED,
    Reason::NORMAL,
    Reason::ENTITY_CONGESTED,
    Reason::DUPLICATE_REFERENCE,
    Reason::MISMATCHED_REFERENCES,
    Reason::REFERENCE_OVERFLOW,
    Reason::REFUSED_ON_NETWORK,
];

/// A message that was sent up to its end.
struct SentMessage {
    len: usize,
    at: Instant,
    /// How many expedited messages must arrive before this message.
    expedited: usize,
}

/// What one user has done and seen.
#[derive(Default)]
struct UserRecord {
    connected: Option<Instant>,
    closed: Option<Closed>,
    sent: Vec<SentMessage>,
    /// Octets sent of a message that has not ended.
    unfinished: usize,
    /// The length of each expedited message sent.
    sent_expedited: Vec<usize>,
    has_shut_down: bool,
    has_seen_shutdown: bool,
    received: usize,
    /// Octets received of the next message.
    arriving: usize,
    received_expedited: usize,
    /// Since when the user has been ready for the next message.
    ready_since: Instant,
    /// Since when the user's sends are refused, although its peer has acknowledged everything.
    starved_since: Option<Instant>,
}

struct Attempt {
    behaviours: [Behaviour; 2],
    records: [UserRecord; 2],
    /// The network's faults are too mild to justify a failure of this connection.
    must_survive: bool,
    /// The connection may run into a resource limit.
    low_limits: bool,
    connection_mode: bool,
    may_mismatch: bool,
    requested: bool,
}

#[derive(Default)]
pub(super) struct Oracle {
    attempts: Vec<Attempt>,
    /// This and `low_limits` are copied into each connection attempt that begins from now on.
    pub(super) must_survive: bool,
    pub(super) low_limits: bool,
    /// The hosts' MTUs differ, in a protocol that may refuse a connection for that.
    pub(super) may_mismatch: bool,
    /// Every CR is so long that it has no room for tp4x's own parameters.
    pub(super) has_long_requests: bool,
    /// `Cause::PeerLost` comes only from a reset, which only an end without the connection may send.
    pub(super) has_resets: bool,
    /// There is memory for every message that a peer is ready to take.
    pub(super) must_not_starve: bool,
    /// Frames are corrupted, so one PDU of a frame can be damaged while the next is intact.
    pub(super) corrupting: bool,
    /// The run uses network connections. Class 0 aborts by breaking its network connection, and has
    /// fewer reason codes. No class repeats the last acknowledgement.
    pub(super) connection_mode: bool,
    /// A lost CC may have opened a class 0 or 2 connection, which the repeated CR of a higher class
    /// would open again (RFC 905 6.5.4 h). So responders refuse a second request.
    pub(super) accepts_once: bool,
    /// The first guarantee that was broken.
    pub(super) violation: Option<String>,
    pub(super) trace: Option<Vec<String>>,
    /// The total time for which the users that have closed were connected.
    pub(super) open_time: Duration,
    pub(super) expedited: u64,
    /// How many steps the simulation has taken.
    pub(super) steps: u32,
}

impl Oracle {
    pub(super) fn new(traced: bool) -> Self {
        Self { trace: traced.then(Vec::new), ..Self::default() }
    }

    pub(super) fn note(&mut self, now: Instant, event: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:.9} {event}", (now - Instant::ZERO).as_secs_f64()));
        }
    }

    pub(super) fn fail(&mut self, now: Instant, violation: String) {
        if self.violation.is_none() {
            self.note(now, format_args!("violation: {violation}"));
            self.violation = Some(format!("at {:?}, {violation}", now - Instant::ZERO));
        }
    }

    /// Counts a step of the simulation, and fails a run that is in a livelock.
    pub(super) fn count_step(&mut self, now: Instant) {
        self.steps += 1;
        if self.steps == MAX_STEPS {
            self.fail(now, "the workers are busy without end".into());
        }
    }

    fn check(&mut self, now: Instant, user: UserId, result: Result<(), String>) {
        if let Err(violation) = result {
            self.fail(now, format!("{user} {violation}"));
        }
    }

    /// A user's own record, and its peer's.
    fn records(&mut self, user: UserId) -> (&mut UserRecord, &UserRecord) {
        let [initiator, responder] = &mut self.attempts[user.attempt].records;
        if user.is_responder { (responder, initiator) } else { (initiator, responder) }
    }

    pub(super) fn attempts(&self) -> usize {
        self.attempts.len()
    }

    pub(super) fn behaviour(&self, user: UserId) -> Behaviour {
        self.attempts[user.attempt].behaviours[usize::from(user.is_responder)]
    }

    /// Whether a user has received all the messages that its peer is to send.
    pub(super) fn has_all(&self, user: UserId) -> bool {
        let record = &self.attempts[user.attempt].records[usize::from(user.is_responder)];
        record.received == self.behaviour(user.peer()).messages
    }

    /// Records a new connection attempt, and returns its initiator.
    pub(super) fn begin(&mut self, now: Instant, behaviours: [Behaviour; 2]) -> UserId {
        let user = UserId { attempt: self.attempts.len(), is_responder: false };
        let Self { must_survive, low_limits, connection_mode, may_mismatch, .. } = *self;
        self.attempts.push(Attempt {
            behaviours,
            records: Default::default(),
            must_survive,
            low_limits,
            connection_mode,
            may_mismatch,
            requested: false,
        });
        self.note(now, format_args!("{user} calls: {behaviours:?}"));
        user
    }

    pub(super) fn connect_failed(&mut self, now: Instant, user: UserId, error: ConnectError) {
        let allowed = match error {
            ConnectError::TooMany(_) => self.low_limits,
            ConnectError::Stopping => !self.must_survive,
            _ => false,
        };
        self.check(now, user, require(allowed, || format!("could not call: {error}")));
    }

    /// The request for `user`'s connection attempt. Its user data is the attempt's number.
    pub(super) fn request(&self, user: UserId, peer: Address) -> Connect {
        // All requests have the same TSAPs, so that the engine cannot tell them apart by those.
        let (called, calling, digits): (&[u8], &[u8], _) = if self.has_long_requests {
            (&[b's'; 32], &[b'c'; 32], 32)
        } else {
            (b"suite", b"", 1)
        };
        let [called, calling] = [called, calling].map(|it| Tsap::new(it).expect("it is short"));
        let number = format!("{:0digits$}", user.attempt);
        Connect::new(peer, called)
            .calling(calling)
            .user_data(number.as_bytes())
            .expect("it is short")
    }

    /// The responder that a request is for, or `None` if the request must be refused.
    pub(super) fn requested(&mut self, now: Instant, user_data: &[u8]) -> Option<UserId> {
        let called = user_data.escape_ascii();
        let number =
            called.to_string().parse::<usize>().ok().filter(|&number| number < self.attempts());
        if number.is_none() {
            self.fail(now, format!("a request came for {called}, which nobody called"));
        }
        let again = std::mem::replace(&mut self.attempts[number?].requested, true);
        (!again || !self.accepts_once).then_some(UserId { attempt: number?, is_responder: true })
    }

    pub(super) fn connected(&mut self, now: Instant, user: UserId) {
        self.note(now, format_args!("{user} is connected"));
        let again = self.records(user).0.connected.replace(now).is_some();
        self.check(now, user, require(!again, || "was connected twice by one call".into()));
    }

    /// Notes a send that was refused as full, when so many messages were `acknowledged`.
    pub(super) fn refused(&mut self, now: Instant, user: UserId, acknowledged: u64) {
        let (record, _) = self.records(user);
        if record.sent.len() as u64 == acknowledged && record.unfinished == 0 {
            record.starved_since.get_or_insert(now);
        }
    }

    pub(super) fn sent(&mut self, at: Instant, user: UserId, len: usize, end: bool) {
        self.check_not_reset(at, user);
        let wait = self.records(user).0.starved_since.take().map(|since| at - since);
        if let Some(wait) = wait.filter(|&wait| wait > STALL && self.must_not_starve) {
            self.fail(
                at,
                format!("{user} was kept from sending for {wait:?} by other connections"),
            );
        }
        let (record, _) = self.records(user);
        record.unfinished += len;
        if end {
            let len = std::mem::take(&mut record.unfinished);
            record.sent.push(SentMessage { len, at, expedited: record.sent_expedited.len() });
        }
    }

    pub(super) fn next_expedited(&mut self, user: UserId) -> &'static [u8] {
        user.octets(true, self.records(user).0.sent_expedited.len())
    }

    pub(super) fn sent_expedited(&mut self, user: UserId, len: usize) {
        self.records(user).0.sent_expedited.push(len);
    }

    pub(super) fn deferred(&mut self, now: Instant, user: UserId, wait: Duration) {
        self.note(now, format_args!("{user} puts a message off for {wait:?}"));
        self.check_no_stall(now, user);
        self.records(user).0.ready_since = now + wait;
    }

    pub(super) fn received(&mut self, now: Instant, user: UserId, message: Message<'_>) {
        self.check_no_stall(now, user);
        let whole =
            require(message.is_end() || self.behaviour(user).reads_parts, || "got a part".into());
        let (record, peer) = self.records(user);
        record.ready_since = now;
        let result = whole.and(record.receive(peer, user.peer(), message));
        self.check(now, user, result);
    }

    fn check_no_stall(&mut self, now: Instant, user: UserId) {
        let must_survive = self.attempts[user.attempt].must_survive;
        let (record, peer) = self.records(user);
        let Some(next) = peer.sent.get(record.received).filter(|_| must_survive) else { return };
        let wait = now - next.at.max(record.ready_since);
        self.check(now, user, require(wait <= STALL, || format!("stalled for {wait:?}")));
    }

    pub(super) fn received_expedited(&mut self, now: Instant, user: UserId, message: &[u8]) {
        self.expedited += 1;
        let (record, peer) = self.records(user);
        let index = record.received_expedited;
        record.received_expedited += 1;
        let sent =
            peer.sent_expedited.get(index).map(|&len| &user.peer().octets(true, index)[..len]);
        let result =
            require(sent == Some(message), || format!("got a wrong expedited message {index}"));
        self.check(now, user, result);
    }

    pub(super) fn record_shutdown(&mut self, now: Instant, user: UserId) {
        if !std::mem::replace(&mut self.records(user).0.has_shut_down, true) {
            self.note(now, format_args!("{user} shuts down"));
        }
    }

    /// Checks that a shutdown is reported once, and only after all that was sent before it.
    pub(super) fn check_peer_shutdown(&mut self, now: Instant, user: UserId) {
        self.note(now, format_args!("{user} gets its peer's shutdown"));
        let (record, peer) = self.records(user);
        let is_first = !std::mem::replace(&mut record.has_seen_shutdown, true);
        let is_valid = is_first && peer.has_shut_down && peer.is_fully_received_by(record);
        self.check(now, user, require(is_valid, || "got a shutdown out of order".into()));
    }

    pub(super) fn closed(&mut self, now: Instant, user: UserId, connected: bool, closed: &Closed) {
        self.note(now, format_args!("{user} is closed: {closed}"));
        let result =
            self.attempts[user.attempt].check_cause(connected || !user.is_responder, closed);
        self.check(now, user, result);
        // A responder that never connected may have been answering an old duplicate.
        if connected {
            if closed.cause() == Cause::PeerLost {
                self.check_not_reset(now, user);
            }
            let (record, _) = self.records(user);
            record.closed = Some(closed.clone());
            let lasted = now - record.connected.unwrap_or(now);
            self.open_time += lasted;
        }
    }

    /// `user` shows that its end had the connection until now, by sending or by being reset. So its
    /// peer must not have been reset.
    fn check_not_reset(&mut self, now: Instant, user: UserId) {
        let peer_cause = self.records(user).1.closed.as_ref().map(Closed::cause);
        let was_reset = self.has_resets && peer_cause == Some(Cause::PeerLost);
        self.check(now, user, require(!was_reset, || "was live when its peer was reset".into()));
    }

    /// Makes the checks that are possible only once both ends of every connection are gone.
    pub(super) fn conclude(&mut self, now: Instant, counters: &Counters) {
        if counters[Counter::ProtocolErrors] > 0 {
            self.fail(now, "one end found a protocol error in the other".into());
        }
        for attempt in 0..self.attempts() {
            for user in [false, true].map(|is_responder| UserId { attempt, is_responder }) {
                let (sender, receiver) = self.records(user);
                let result = sender.check_counts(receiver).and(sender.check_delivery(receiver));
                let informed = self.attempts[attempt].check_no_doubt(user, self.corrupting);
                self.check(now, user, result.and(informed));
            }
        }
    }
}

impl Attempt {
    /// Whether nothing but a resource limit can keep the connection from closing normally.
    fn is_orderly(&self) -> bool {
        self.must_survive && self.user_reason().is_none()
    }

    fn has_closed_user(&self) -> bool {
        self.records.iter().any(|record| record.closed.is_some())
    }

    /// The reason for which one of the users aborts or refuses.
    fn user_reason(&self) -> Option<Reason> {
        self.behaviours.iter().find_map(|behaviour| behaviour.close_mode.reason())
    }

    /// Checks that the run justifies the cause of a close. `wanted` says that the connection is
    /// known not to stem from an old duplicate.
    fn check_cause(&self, wanted: bool, closed: &Closed) -> Result<(), String> {
        let allowed = match closed.cause() {
            Cause::Closed | Cause::PeerClosed => true,
            // The answer to a close can be lost with its network connection, and only the initiator can
            // make another to ask again.
            Cause::TimedOut | Cause::Network(_)
                if self.connection_mode
                    && self.has_closed_user()
                    && closed.in_doubt() + closed.unsent() == 0 =>
            {
                true
            }
            Cause::PeerAborted(reason) | Cause::Refused(reason)
                if Some(reason) == self.user_reason() =>
            {
                true
            }
            Cause::Refused(Reason::NEGOTIATION_FAILED) => self.may_mismatch,
            Cause::PeerAborted(reason) | Cause::Refused(reason)
                if !ENGINE_REASONS.contains(&reason) =>
            {
                false
            }
            Cause::ProtocolError | Cause::MessageTooLong | Cause::Incomplete => false,
            Cause::LinkDisconnected(_) => false,
            // A CR can be read from a network connection that its initiator has already lost.
            Cause::NoAnswer | Cause::Network(_) if self.connection_mode && !wanted => true,
            Cause::Network(_)
                if self.connection_mode && (self.low_limits || !self.is_orderly()) =>
            {
                true
            }
            Cause::Refused(Reason::TSAP_CONGESTED) if self.connection_mode && self.low_limits => {
                true
            }
            Cause::NoAnswer
            | Cause::TimedOut
            | Cause::Inactive
            | Cause::Network(_)
            | Cause::Unreachable(_) => !self.must_survive,
            Cause::NoReferences
            | Cause::OutOfMemory
            | Cause::Evicted
            | Cause::Refused(Reason::REFERENCE_OVERFLOW | Reason::ENTITY_CONGESTED) => {
                self.low_limits
            }
            Cause::PeerAborted(Reason::TSAP_CONGESTED) | Cause::PeerLost if self.low_limits => true,
            // Where an abort is sent only once, a peer that missed it finds the connection gone.
            Cause::PeerLost => !self.is_orderly(),
            Cause::Aborted | Cause::PeerAborted(_) | Cause::Refused(_) => {
                !wanted || !self.is_orderly()
            }
        };
        require(allowed, || format!("ended for no good reason: {closed}"))
    }

    /// IEN 193, condition C1: a peer that closes after it has received everything leaves no message
    /// in doubt.
    fn check_no_doubt(&self, user: UserId, corrupting: bool) -> Result<(), String> {
        let own = usize::from(user.is_responder);
        let peer = usize::from(!user.is_responder);
        let Some(closed) = &self.records[own].closed else { return Ok(()) };
        let told = closed.cause() == Cause::PeerClosed && self.is_orderly() && !corrupting;
        let told = told && !self.connection_mode;
        require(!told || closed.acknowledged() >= self.records[peer].received as u64, || {
            format!("was left in doubt by a normal close: {closed}")
        })
    }
}

impl UserRecord {
    /// Checks that `message` is exactly the next data that `sender` sent on this connection.
    fn receive(&mut self, peer: &Self, sender: UserId, message: Message<'_>) -> Result<(), String> {
        let index = self.received;
        let start = self.arriving;
        let sent = peer.sent.get(index);
        let end = start + message.len();
        let len = sent.map_or(peer.unfinished, |sent| sent.len);
        require(sender.octets(false, index)[..len].get(start..end) == Some(&message), || {
            format!("got octets {start}..{end} of message {index}, which are not the ones sent")
        })?;
        self.arriving = end;
        if !message.is_end() {
            return Ok(());
        }
        self.received = index + 1;
        self.arriving = 0;
        let sent =
            sent.filter(|_| end == len).ok_or_else(|| format!("got message {index} cut short"))?;
        require(self.received_expedited >= sent.expedited, || {
            format!("got message {index} ahead of an expedited one sent before it")
        })
    }

    /// Checks that the counts in a sender's `Closed` agree with what it sent and what arrived.
    fn check_counts(&self, receiver: &Self) -> Result<(), String> {
        let Some(closed) = &self.closed else { return Ok(()) };
        let begun = self.sent.len() + usize::from(self.unfinished > 0);
        let got = receiver.received as u64;
        let sure = closed.acknowledged();
        let maybe = closed.acknowledged() + closed.in_doubt();
        // A receiver that aborts or crashes drops what it held.
        let kept = receiver.connected.is_none()
            || receiver.closed.as_ref().is_some_and(|closed| closed.cause() != Cause::Aborted);
        let all_expedited = receiver.received_expedited == self.sent_expedited.len();
        let holds = maybe + closed.unsent() == begun as u64
            && got <= maybe
            && (got >= sure || !kept)
            && (all_expedited || closed.expedited_in_doubt())
            && (closed.cause() != Cause::Closed || sure == self.sent.len() as u64);
        require(holds, || {
            let told = (sure, closed.in_doubt(), closed.unsent(), closed.expedited_in_doubt());
            format!("began {begun} messages and {got} arrived, but was told {told:?}: {closed}")
        })
    }

    /// Checks that a receiver that is told of a normal close has received everything.
    fn check_delivery(&self, receiver: &Self) -> Result<(), String> {
        let told =
            receiver.closed.as_ref().is_some_and(|closed| closed.cause() == Cause::PeerClosed);
        let is_complete =
            self.is_fully_received_by(receiver) && self.has_shut_down == receiver.has_seen_shutdown;
        require(!told || is_complete, || {
            let (sent, received) = (self.sent.len(), receiver.received);
            format!(
                "sent {sent} messages, and its peer got a normal close after {received}, or without the rest"
            )
        })
    }

    fn is_fully_received_by(&self, receiver: &Self) -> bool {
        (self.sent.len(), self.unfinished, self.sent_expedited.len())
            == (receiver.received, 0, receiver.received_expedited)
    }
}

fn require(holds: bool, violation: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(violation()) }
}
