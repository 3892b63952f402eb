//! The handler of the protocol tests, which does as its fields say and records its callbacks.

use std::collections::VecDeque;

use crate::{
    Answer, Cause, Closed, ConnectionId, Context, Datagram, Delivery, Handler, Instant, Message,
    NetworkEvent, Request, Tsap,
};

/// By default it accepts every request, takes every message and sends nothing.
#[derive(Default)]
pub(crate) struct RecordingHandler {
    // What the handler does.
    /// The answer to every request.
    pub(crate) answer: Option<Answer>,
    /// Answers each request, if `answer` is not set.
    pub(crate) decide: Option<fn(&mut Self, &Request) -> Answer>,
    /// Messages to send as soon as a connection has room for them.
    pub(crate) unsent: VecDeque<Vec<u8>>,
    /// Closes the connection once `unsent` is empty.
    pub(crate) closes: bool,
    /// Sends back every normal message and every datagram.
    pub(crate) echoes: bool,
    /// Defers the normal messages of every connection.
    pub(crate) paused: bool,
    /// Defers the normal messages of this connection.
    pub(crate) paused_connection: Option<ConnectionId>,
    pub(crate) defers_expedited: bool,
    /// Unless this is set, a datagram fails the test.
    pub(crate) expects_datagrams: bool,

    // What the handler has been told. Deferred messages are not recorded.
    pub(crate) requests: Vec<Request>,
    /// The connection of the latest request. A fixture may also store an outgoing connection here.
    pub(crate) latest: Option<ConnectionId>,
    pub(crate) connected: Vec<ConnectionId>,
    pub(crate) messages: Vec<Vec<u8>>,
    /// When each of `messages` was delivered.
    pub(crate) arrivals: Vec<Instant>,
    pub(crate) expedited: Vec<Vec<u8>>,
    pub(crate) datagrams: Vec<Vec<u8>>,
    /// The destination of each of `datagrams`.
    pub(crate) datagram_tsaps: Vec<Tsap>,
    pub(crate) writable: Vec<ConnectionId>,
    pub(crate) closed: Vec<Closed>,
    /// When each of `closed` was reported.
    pub(crate) closed_at: Vec<Instant>,
    /// The time and the token of each timer that fired.
    pub(crate) timers: Vec<(Instant, u64)>,
    /// If it is `Some`: a line for each callback but `writable` and `timer`, in their order.
    pub(crate) log: Option<Vec<String>>,
}

impl RecordingHandler {
    /// A handler that keeps a [`log`](Self::log).
    pub(crate) fn logging() -> Self {
        Self { log: Some(Vec::new()), ..Self::default() }
    }

    /// A handler that sends `messages` on its connection, and then closes it.
    pub(crate) fn sending(messages: &[Vec<u8>]) -> Self {
        Self { unsent: messages.iter().cloned().collect(), closes: true, ..Self::default() }
    }

    pub(crate) fn paused() -> Self {
        Self { paused: true, ..Self::default() }
    }

    /// The connection that was established last.
    pub(crate) fn connection(&self) -> Option<ConnectionId> {
        self.connected.last().copied()
    }

    /// When the latest normal message was delivered.
    pub(crate) fn last_arrival(&self) -> Instant {
        *self.arrivals.last().expect("no message has arrived")
    }

    pub(crate) fn causes(&self) -> Vec<Cause> {
        self.closed.iter().map(Closed::cause).collect()
    }

    /// Sends as much of `unsent` as the connection takes, and closes it if that is due.
    pub(crate) fn flush(&mut self, cx: &mut Context, id: ConnectionId) {
        while self.unsent.front().is_some_and(|message| cx.send(id, message).is_ok()) {
            self.unsent.pop_front();
        }
        if self.closes && self.unsent.is_empty() {
            cx.close(id);
        }
    }

    fn note(&mut self, line: impl FnOnce() -> String) {
        if let Some(log) = &mut self.log {
            log.push(line());
        }
    }
}

impl Handler for RecordingHandler {
    fn network_event(&mut self, _: &mut Context, event: NetworkEvent<'_>) {
        self.note(|| match event {
            NetworkEvent::EchoReply { from, data } => {
                format!("echo from {from}: {}", data.escape_ascii())
            }
            NetworkEvent::Discarded { destination, reporter, reason } => {
                format!("{reporter} discarded for {destination}: {reason}")
            }
        });
    }

    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        self.note(|| "request".into());
        self.latest = Some(request.connection());
        self.requests.push(request.clone());
        match (&self.answer, self.decide) {
            (Some(answer), _) => answer.clone(),
            (None, Some(decide)) => decide(self, request),
            (None, None) => Answer::accept(),
        }
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        self.note(|| "connected".into());
        self.connected.push(id);
        self.flush(cx, id);
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        if self.paused || self.paused_connection == Some(id) {
            return Delivery::Later;
        }
        let kind = if message.is_end() { "message" } else { "part" };
        self.note(|| format!("{kind} {}", message.escape_ascii()));
        self.messages.push(message.to_vec());
        self.arrivals.push(cx.now());
        if self.echoes {
            cx.send(id, &message).unwrap();
        }
        Delivery::Taken
    }

    fn expedited(&mut self, _: &mut Context, _: ConnectionId, message: &[u8]) -> Delivery {
        if self.defers_expedited {
            return Delivery::Later;
        }
        self.note(|| format!("expedited {}", message.escape_ascii()));
        self.expedited.push(message.to_vec());
        Delivery::Taken
    }

    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {
        assert!(self.expects_datagrams, "an unexpected datagram: {datagram:?}");
        let data = datagram.data();
        self.note(|| {
            format!(
                "datagram {}>{} {}",
                datagram.source(),
                datagram.destination(),
                data.escape_ascii()
            )
        });
        self.datagrams.push(data.to_vec());
        self.datagram_tsaps.push(datagram.destination());
        if self.echoes {
            cx.reply(datagram, data).unwrap();
        }
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        self.writable.push(id);
        self.flush(cx, id);
    }

    fn closed(&mut self, cx: &mut Context, _: ConnectionId, closed: &Closed) {
        self.note(|| format!("closed: {}", closed.cause()));
        self.closed.push(closed.clone());
        self.closed_at.push(cx.now());
    }

    fn timer(&mut self, cx: &mut Context, token: u64) {
        self.timers.push((cx.now(), token));
    }
}
