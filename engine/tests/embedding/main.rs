//! What a handler can find out about its connections, in every protocol, through the public API.

mod ids;
mod logging;
mod stats;

use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::{Host, Network};
use tp4x_engine::{
    Answer, Closed, Config, Connect, ConnectionId, Context, Delivery, Handler, Message, Progress,
    Reason, Request, Stats,
};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Peer {
    connection: Option<ConnectionId>,
    is_deferring: bool,
    received: usize,
    acknowledged: Vec<u64>,
    last: Option<Stats>,
}

impl Handler for Peer {
    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        if request.called() == "open" {
            Answer::accept()
        } else {
            Answer::refuse(Reason::NOT_ATTACHED)
        }
    }

    fn connected(&mut self, _: &mut Context, connection: ConnectionId) {
        self.connection = Some(connection);
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        self.received += usize::from(!self.is_deferring);
        if self.is_deferring { Delivery::Later } else { Delivery::Taken }
    }

    fn acknowledged(&mut self, _: &mut Context, _: ConnectionId, progress: Progress) {
        self.acknowledged.push(progress.messages_acknowledged);
    }

    fn closed(&mut self, cx: &mut Context, connection: ConnectionId, _: &Closed) {
        self.last = cx.stats(connection);
    }
}

/// Two hosts with one connection, over which a first message has gone.
struct Pair {
    network: Network,
    near: Host<Peer>,
    far: Host<Peer>,
    id: ConnectionId,
}

impl Pair {
    fn new(protocol: Protocol) -> Self {
        println!("{protocol:?}");
        let mut config = Config::default();
        config.protocol = protocol;
        config.set_window(16);
        let mut network = Network::new(1);
        network.impair(&"delay=1ms".parse().unwrap());
        let [near, far] = [(); 2].map(|()| network.add_host(&config, Peer::default()).unwrap());
        let connect = Connect::new(far.address(), "open".parse().unwrap());
        let connect = connect.calling("me".parse().unwrap());
        let id = network.with(near, |_, cx| cx.connect(&connect)).unwrap();
        assert!(network.run_until(60 * SECOND, |it| it.handler(near).connection.is_some()));
        let mut pair = Self { network, near, far, id };
        pair.send(1, SECOND);
        pair
    }

    /// Queues messages of 1,000 octets, and lets `span` pass.
    fn send(&mut self, count: usize, span: Duration) {
        self.act(|cx, id| (0..count).for_each(|_| cx.send(id, &[7; 1_000]).unwrap()));
        self.network.run_for(span);
    }

    fn act<R>(&mut self, act: impl FnOnce(&mut Context, ConnectionId) -> R) -> R {
        self.network.with(self.near, |_, cx| act(cx, self.id))
    }

    fn stats(&mut self) -> Stats {
        self.act(|cx, id| cx.stats(id)).unwrap()
    }

    fn defer(&mut self, is_deferring: bool) {
        self.network.with(self.far, |peer, cx| {
            peer.is_deferring = is_deferring;
            cx.resume(peer.connection.unwrap());
        });
    }
}

fn in_each_protocol(test: impl Fn(Pair)) {
    test(Pair::new(Protocol::Iso));
    #[cfg(feature = "xtp")]
    test(Pair::new(Protocol::Xtp));
    #[cfg(feature = "delta-t")]
    test(Pair::new(Protocol::DeltaT));
}
