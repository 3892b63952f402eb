//! A worker on the simulated connection-mode network, whose peer is the test.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use crate::config::Class;
use crate::iso::tests::notation::{Notation, literal};
use crate::link::connections::Input;
use crate::sim::cons::{ConsLink, ConsNetwork, EndId};
use crate::testing::RecordingHandler;
use crate::{
    Answer, Cause, Config, Connect, ConnectionId, Context, Instant, Reason, Request, Worker,
};

const ENTITY: usize = 0;
pub(super) const PEER: usize = 1;
pub(super) const RESET: Input<'static> = Input::Failed(ErrorKind::ConnectionReset);

/// Accepts every TSAP but `no`, and leaves `wait` undecided.
fn decide(_: &mut RecordingHandler, request: &Request) -> Answer {
    match request.called().as_bytes() {
        b"no" => Answer::refuse(Reason::NOT_ATTACHED),
        b"wait" => Answer::later(),
        _ => Answer::accept(),
    }
}

pub(super) struct Script {
    pub(super) worker: Worker<ConsLink, RecordingHandler>,
    pub(super) network: Rc<RefCell<ConsNetwork>>,
    /// The peer's end of the network connection in use.
    pub(super) end: Option<EndId>,
    /// The octets that the peer has read from that end, and that the test has not looked at yet.
    unread: VecDeque<u8>,
    notation: Notation,
    _peer: ConsLink,
}

/// Settings with which a CR that proposes `class` has few parameters.
pub(super) fn plain(class: Class) -> Config {
    let mut config = Config::default();
    config.tcp.class = class;
    config.tcp.alternatives = Vec::new();
    config.iso.extended_format = false;
    config.iso.packing = false;
    config.iso.max_tpdu = Some(128);
    config
}

pub(super) fn tpkt(nsdu: &[u8]) -> Vec<u8> {
    [&[3, 0][..], &(nsdu.len() as u16 + 4).to_be_bytes(), nsdu].concat()
}

impl Script {
    pub(super) fn new(config: &Config) -> Self {
        let network = Rc::new(RefCell::new(ConsNetwork::new(2, 0)));
        let [link, _peer] = [ENTITY, PEER].map(|host| ConsLink::new(host, network.clone()));
        let mut config = config.clone();
        config.limits.connections = 16;
        config.limits.references = 1_000;
        let user = RecordingHandler { decide: Some(decide), ..RecordingHandler::logging() };
        let group = Worker::group(&config, vec![link], vec![user], Instant::ZERO);
        let worker = group.unwrap().remove(0);
        let unread = VecDeque::new();
        let notation = Notation::default();
        Self { worker, network, end: None, unread, notation, _peer }
    }

    /// An entity to which the peer has made a network connection.
    pub(super) fn responder(config: &Config) -> Self {
        let mut script = Self::new(config);
        script.peer_connects();
        script
    }

    /// An entity whose user has asked for a connection to the TSAP `s`.
    pub(super) fn initiator(config: &Config) -> Self {
        let mut script = Self::new(config);
        script.connect();
        script.peer_accepts();
        script
    }

    pub(super) fn connect(&mut self) {
        let connect = Connect::new(ConsNetwork::address(PEER), "s".parse().unwrap());
        self.worker.with(|user, cx| user.latest = Some(cx.connect(&connect).unwrap()));
        self.settle();
    }

    pub(super) fn peer_connects(&mut self) {
        self.end = Some(self.network.borrow_mut().connect(PEER, ConsNetwork::address(ENTITY)));
        self.unread.clear();
        self.settle();
    }

    /// The peer accepts the entity's next network connection, and uses it from now on.
    #[track_caller]
    pub(super) fn peer_accepts(&mut self) {
        self.end =
            Some(self.network.borrow_mut().accept(PEER).expect("no network connection came"));
        self.unread.clear();
    }

    fn due(&self) -> Instant {
        self.worker.next_deadline().min(self.network.borrow().due(ENTITY))
    }

    fn settle(&mut self) {
        let now = self.network.borrow().now;
        let rests = (0..10_000).any(|_| !self.worker.poll_at(now).unwrap() && self.due() > now);
        assert!(rests, "the worker never comes to rest");
    }

    pub(super) fn wait(&mut self, millis: u64) {
        let end = self.network.borrow().now + Duration::from_millis(millis);
        while self.network.borrow().now < end {
            let next = self.due().min(end);
            self.network.borrow_mut().now = next;
            self.settle();
        }
    }

    /// Sends octets of the stream as they are.
    pub(super) fn send_raw(&mut self, octets: &[u8]) {
        self.network.borrow_mut().send(self.end.unwrap(), octets);
        self.settle();
    }

    pub(super) fn send(&mut self, tpdus: &str) {
        let nsdu = self.notation.octets(tpdus, &[]);
        self.send_raw(&tpkt(&nsdu));
    }

    pub(super) fn finish(&mut self) {
        self.network.borrow_mut().finish(self.end.unwrap());
        self.settle();
    }

    pub(super) fn disconnect(&mut self) {
        self.network.borrow_mut().disconnect(self.end.unwrap(), RESET, Duration::ZERO);
        self.settle();
    }

    /// Resets the network connection, and lets both ends hear of it.
    pub(super) fn reset(&mut self) {
        let mut network = self.network.borrow_mut();
        network.reset(self.end.unwrap());
        assert!(network.take_reset(self.end.unwrap()));
        drop(network);
        self.settle();
    }

    /// The next NSDU that the peer reads, or the input that it reads instead.
    pub(super) fn next(&mut self) -> Result<Vec<u8>, Input<'static>> {
        let mut space = [0; 4_096];
        let last = loop {
            match self.network.borrow_mut().receive(self.end.unwrap(), &mut space) {
                Ok(len) => self.unread.extend(&space[..len]),
                Err(last) => break last,
            }
        };
        let &mut [3, 0, high, low, ..] = self.unread.make_contiguous() else {
            assert_eq!(self.unread, [], "this is no TPKT");
            return Err(last);
        };
        Ok(self.unread.drain(..usize::from(u16::from_be_bytes([high, low]))).skip(4).collect())
    }

    #[track_caller]
    pub(super) fn expect(&mut self, tpdu: &str) {
        let seen = self.next().unwrap_or_else(|last| panic!("{last:?} in place of {tpdu}"));
        assert_eq!(format!("{seen:02x?}"), format!("{:02x?}", self.notation.octets(tpdu, &seen)));
    }

    #[track_caller]
    pub(super) fn expect_only(&mut self, last: Input<'static>) {
        assert_eq!(self.next(), Err(last));
    }

    /// Lets the user act on its latest connection.
    pub(super) fn act(&mut self, act: impl FnOnce(&mut Context, ConnectionId)) {
        self.worker.with(|user, cx| act(cx, user.latest.unwrap()));
        self.settle();
    }

    pub(super) fn user_sends(&mut self, message: &str) {
        self.act(|cx, id| cx.send(id, &literal(message)).unwrap());
    }

    /// The user has received exactly these messages, in this order. `!` marks an expedited one.
    #[track_caller]
    pub(super) fn assert_received(&self, messages: &[&str]) {
        let line = |message: &&str| match &literal(message)[..] {
            [b'!', octets @ ..] => format!("expedited {}", octets.escape_ascii()),
            octets => format!("message {}", octets.escape_ascii()),
        };
        let is_data = |line: &&String| {
            ["message ", "part ", "expedited "].iter().any(|kind| line.starts_with(kind))
        };
        let log = self.worker.handler().log.iter().flatten();
        assert_eq!(
            Vec::from_iter(log.filter(is_data).cloned()),
            Vec::from_iter(messages.iter().map(line))
        );
    }

    pub(super) fn causes(&self) -> Vec<Cause> {
        self.worker.handler().causes()
    }

    /// The messages acknowledged and in doubt on the first connection that closed.
    pub(super) fn acknowledged_and_in_doubt(&self) -> (u64, u64) {
        let closed = &self.worker.handler().closed[0];
        (closed.acknowledged(), closed.in_doubt())
    }
}
