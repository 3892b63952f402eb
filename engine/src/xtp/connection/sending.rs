//! Sending DATA packets, and choosing which of them ask for status.

use super::{Connection, Timer};
use crate::framing::{FrameSink, LinkFull, LinkResult};
use crate::service::{Content, Phase, SegmentState, Service};
use crate::time::{MICROSECOND, Nanos};
use crate::transport::recovery::{Position, SendWindow};
use crate::transport::{RetryTimer, When};
use crate::xtp::pacer::Pacer;
use crate::xtp::settings::{Negotiated, Settings};
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Body, Data, Options, Packet, Serial};

/// The least time from an answer that left data unconfirmed to the next request.
const MIN_QUERY_DELAY: Nanos = 20 * MICROSECOND;

/// What an XTP sender keeps besides its [`Sender`](super::Sender).
#[derive(Debug)]
pub(super) struct SendState {
    /// The number of the first octet that is not acknowledged: TCP's SND.UNA.
    pub(super) oldest: u64,
    /// The number of the first octet that is not sent: TCP's SND.NXT.
    pub(super) next: u64,
    /// How many packets of the largest size the peer's window has room for. A shorter packet counts
    /// as one too, since it takes a whole buffer at the receiver.
    pub(super) peer_window: u32,
    /// The `sync` of the latest status. A status with an earlier one is out of date.
    pub(super) status_sync: Serial,
    pub(super) pacer: Pacer,
    /// Runs while retransmissions of the oldest segment keep being lost.
    pub(super) futile_retry: Option<RetryTimer>,
    /// The last new segment did not end its message.
    is_mid_message: bool,
}

/// A segment of the send buffer, and the octet numbers that it takes.
#[derive(Clone, Copy, Debug)]
pub(super) struct NumberedSegment {
    pub(super) position: Position,
    pub(super) seq: u64,
    pub(super) end: u64,
}

impl SendState {
    pub(super) fn new(negotiated: Negotiated, settings: &Settings) -> Self {
        let mut pacer = Pacer::default();
        pacer.restrict(settings.send_rate(), negotiated.max_data);
        Self {
            oldest: 0,
            next: 0,
            peer_window: 0,
            status_sync: Serial(0),
            pacer,
            futile_retry: None,
            is_mid_message: false,
        }
    }
}

impl Connection {
    /// Under NOFLOW new data ignores the peer's window. A retransmission still keeps to it, because
    /// a full window may be why the data was dropped.
    pub(super) fn send_limits(&self) -> SendWindow {
        let peer = self.send_state.peer_window;
        let ignores_window =
            self.negotiated.has(Options::NOFLOW) || self.negotiated.is_unacknowledged();
        let limit = if ignores_window { SendWindow::MAX } else { peer.min(SendWindow::MAX) };
        SendWindow { peer, limit }
    }

    fn numbered(&self, position: Position, seq: u64, service: &Service<'_>) -> NumberedSegment {
        let (content, octets) = service.payload(position.id);
        NumberedSegment { position, seq, end: seq + self.negotiated.span(content, octets.len()) }
    }

    /// The segment after `previous`, or else the oldest, if it has been sent.
    pub(super) fn sent_after(
        &self,
        previous: Option<NumberedSegment>,
        service: &Service<'_>,
    ) -> Option<NumberedSegment> {
        let (position, seq) = match previous {
            Some(previous) => (previous.position.next(service)?, previous.end),
            None => (Position::oldest(service)?, self.send_state.oldest),
        };
        self.sender.scoreboard.was_sent(position).then(|| self.numbered(position, seq, service))
    }

    /// The outstanding segments after `previous`, or else all of them.
    pub(super) fn outstanding(
        &self,
        previous: Option<NumberedSegment>,
        service: &Service<'_>,
    ) -> impl Iterator<Item = NumberedSegment> {
        std::iter::successors(self.sent_after(previous, service), |&previous| {
            self.sent_after(Some(previous), service)
        })
    }

    /// The data of the segment at `position`, which `begins` a message or does not.
    pub(super) fn data<'a>(
        &self,
        position: Position,
        begins: bool,
        service: &'a Service<'_>,
    ) -> Data<'a> {
        let (content, octets) = service.payload(position.id);
        let begins = begins && self.negotiated.has(Options::NOERR);
        Data { content, tagged: self.negotiated.tags(content, octets.len()), begins, octets }
    }

    /// Sends up to `quota` DATA packets. Returns whether more could be sent.
    pub(super) fn transmit_data(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        let mut previous = None;
        let mut sent = 0;
        while let Some(segment) = self.next_segment(previous, &scope.service) {
            let allowed_at = self.send_state.pacer.allowed_at(segment.end - segment.seq);
            if allowed_at > scope.now() {
                self.timers.set(Timer::Pace, allowed_at);
                return Ok(false);
            }
            if quota == 0 {
                // The turn for the rest may depend on an answer about what has been sent.
                return self.plan_request(scope, sink).map(|()| true);
            }
            if sent == quota {
                return Ok(true);
            }
            match self.send_data(segment, scope, sink) {
                // The connection has had its turn, so the scheduler queues it behind the others.
                Err(LinkFull) if sent > 0 => return Ok(true),
                outcome => outcome?,
            }
            previous = Some(segment);
            sent += 1;
        }
        self.plan_request(scope, sink).map(|()| false)
    }

    /// The segment to send after `previous`, if any may be sent now.
    fn next_segment(
        &self,
        previous: Option<NumberedSegment>,
        service: &Service<'_>,
    ) -> Option<NumberedSegment> {
        let position =
            self.sender.next(previous.map(|it| it.position), self.send_limits(), service)?;
        if self.sender.scoreboard.was_sent(position) {
            return self.outstanding(previous, service).find(|it| it.position.id == position.id);
        }
        Some(self.numbered(position, self.send_state.next, service))
    }

    fn send_data(
        &mut self,
        segment: NumberedSegment,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        let wants_status = self.wants_status(segment.position, scope);
        let sync = if wants_status { self.handshake.sync.next() } else { self.handshake.sync };
        let data = self.data(segment.position, !self.send_state.is_mid_message, &scope.service);
        let is_retransmission = self.sender.scoreboard.was_sent(segment.position);
        let packet = Packet {
            key: self.key,
            options: self.negotiated.modes
                | Options::SREQ.when(wants_status)
                | Options::RETRANSMISSION.when(is_retransmission),
            sort: self.negotiated.sort(),
            sync,
            seq: segment.seq,
            body: Body::Data(data),
        };
        packet.send(&self.route, sink)?;
        self.handshake.sync = sync;
        self.on_data_sent(segment.position, &mut scope.service);
        if wants_status {
            self.on_request_sent(scope);
        } else if self.negotiated.is_unacknowledged() {
            self.acknowledge(self.send_state.next, scope);
        }
        Ok(())
    }

    pub(super) fn on_data_sent(&mut self, position: Position, service: &mut Service<'_>) {
        let (content, octets) = service.payload(position.id);
        let span = self.negotiated.span(content, octets.len());
        if !self.sender.scoreboard.was_sent(position) {
            self.send_state.next += span;
            self.send_state.is_mid_message = content == Content::Part;
        }
        self.send_state.pacer.on_sent(span, service.now());
        self.sender.on_sent(position, service);
    }

    /// Whether the packet at `position` should ask for status.
    ///
    /// A DATA packet cannot acknowledge. So if the last packet always asked, as in the other
    /// protocols, a dialogue of requests and replies would take twice as many frames.
    fn wants_status(&self, position: Position, scope: &Scope<'_>) -> bool {
        let following = position.next(&scope.service);
        let ends_burst = if self.sender.scoreboard.was_sent(position) {
            following
                .is_none_or(|next| scope.service.transmission(next.id).state != SegmentState::Lost)
        } else {
            following.is_none() && self.is_status_urgent(scope)
        };
        // Four requests in each window keep a stream moving, and two are enough for a dialogue.
        let requests = if following.is_some() { 4 } else { 2 };
        (ends_burst || self.sender.is_request_due(requests, self.send_limits()))
            && !self.negotiated.is_unacknowledged()
    }

    /// Whether delaying a request for status would hold something up.
    fn is_status_urgent(&self, scope: &Scope<'_>) -> bool {
        scope.service.phase() == Phase::Closing
            || scope.service.is_writer_blocked()
            || self.sender.is_lossy(scope.now())
            || scope.timeouts.ack_delay == 0
    }

    /// With no more data to send for now, makes sure that any unconfirmed data is asked about.
    fn plan_request(&mut self, scope: &mut Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        if !self.handshake.is_idle() {
            return Ok(());
        }
        let delay = if self.sender.scoreboard.in_flight() == 0 {
            if scope.service.oldest_segment().is_none() || !self.is_multicast_sender() {
                return Ok(());
            }
            // A multicast receiver does not repeat a window update, so the sender probes for one.
            scope.timeouts.max_rto
        } else if !self.sender.has_unrequested() {
            self.sender.rtt.loss_delay().max(MIN_QUERY_DELAY)
        } else if scope.service.first_unsent().is_some() || self.is_status_urgent(scope) {
            self.handshake.is_due = true;
            return self.transmit_status(scope, sink);
        } else {
            // In XTP it is the sender that delays an acknowledgement, by delaying its request.
            scope.timeouts.ack_delay
        };
        self.timers.set_no_later(Timer::Query, scope.after(delay));
        Ok(())
    }
}
