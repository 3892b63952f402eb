//! A handler that echoes, floods or stops reading, and the hosts to run it on.

use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::{Host, Network};
use tp4x_engine::{
    Answer, Cause, Closed, Config, Connect, ConnectionId, Context, Counter, Delivery, Handler,
    Message, Request, SendError, Tsap,
};

pub(crate) type Peer = Host<User>;

pub(crate) const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// The default settings of each protocol in this build.
pub(crate) fn protocols() -> Vec<Config> {
    let config = |protocol| {
        let mut config = Config::default();
        config.protocol = protocol;
        config
    };
    let all = [Protocol::Iso, Protocol::Xtp, Protocol::DeltaT].map(config);
    all.into_iter().filter(|config| config.check().is_ok()).collect()
}

#[derive(Debug, Default)]
pub(crate) struct User {
    pub(crate) echoes: bool,
    pub(crate) is_paused: bool,
    /// It leaves every request undecided.
    pub(crate) defers_requests: bool,
    /// It sends one message on each new connection, and closes it.
    pub(crate) pays: bool,
    /// The length of the messages with which it fills each connection to the TSAP `flood`.
    pub(crate) flood_len: usize,
    flooded: Vec<bool>,
    pub(crate) connected: Vec<ConnectionId>,
    /// The length of each message that it has taken.
    pub(crate) received: Vec<usize>,
    pub(crate) closed: Vec<Closed>,
}

impl User {
    pub(crate) fn echoing() -> Self {
        Self { echoes: true, ..Self::default() }
    }

    pub(crate) fn paused() -> Self {
        Self { is_paused: true, ..Self::default() }
    }

    pub(crate) fn flooding(flood_len: usize) -> Self {
        Self { flood_len, ..Self::echoing() }
    }

    pub(crate) fn causes(&self) -> Vec<Cause> {
        self.closed.iter().map(Closed::cause).collect()
    }
}

impl Handler for User {
    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        let index = request.connection().index();
        self.flooded.resize(self.flooded.len().max(index + 1), false);
        self.flooded[index] = request.called().as_bytes() == b"flood";
        if self.defers_requests { Answer::later() } else { Answer::accept() }
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        self.connected.push(id);
        if self.pays {
            cx.send(id, b"pay 100").unwrap();
            cx.close(id);
        }
        self.writable(cx, id);
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        if self.is_paused || (self.echoes && cx.send(id, &message) == Err(SendError::Full)) {
            return Delivery::Later;
        }
        self.received.push(message.len());
        Delivery::Taken
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        if self.flooded.get(id.index()) == Some(&true) {
            while cx.send_with(id, self.flood_len, |_, piece| piece.fill(7)).is_ok() {}
        }
        cx.resume(id);
    }

    fn closed(&mut self, _: &mut Context, _: ConnectionId, closed: &Closed) {
        self.closed.push(closed.clone());
    }
}

/// Starts a connection attempt. No time passes.
pub(crate) fn connect(network: &mut Network, from: Peer, to: Peer, tsap: &str) -> ConnectionId {
    let connect = Connect::new(to.address(), tsap.parse().unwrap());
    network.with(from, |_, cx| cx.connect(&connect)).unwrap()
}

/// Makes a connection, and waits until it can be sent on.
#[track_caller]
pub(crate) fn open(network: &mut Network, from: Peer, to: Peer) -> ConnectionId {
    open_with(network, from, &Connect::new(to.address(), "echo".parse().unwrap()))
}

/// Like [`open`], with a CR so long that it has no room for tp4x's own parameters. Each end then
/// treats the other as a foreign class 4, which reports no duplicates.
#[track_caller]
pub(crate) fn open_as_strangers(network: &mut Network, from: Peer, to: Peer) -> ConnectionId {
    let tsap = Tsap::new([b'x'; 32]).unwrap();
    let connect = Connect::new(to.address(), tsap).calling(tsap).user_data(&[0; 32]).unwrap();
    open_with(network, from, &connect)
}

#[track_caller]
fn open_with(network: &mut Network, from: Peer, connect: &Connect) -> ConnectionId {
    let id = network.with(from, |_, cx| cx.connect(connect)).unwrap();
    assert!(network.run_until(seconds(5), |it| it.handler(from).connected.contains(&id)));
    id
}

#[track_caller]
pub(crate) fn send(network: &mut Network, from: Peer, id: ConnectionId, len: usize) {
    network.with(from, |_, cx| cx.send(id, &vec![7; len])).unwrap();
}

pub(crate) fn total(network: &mut Network, hosts: [Peer; 2], counter: Counter) -> u64 {
    hosts.map(|host| network.counters(host)[counter]).iter().sum()
}
