//! The server as any client sees it. Both ends run on the test's thread.

use std::time::Duration;

use tp4x_bench::Server;
use tp4x_engine::link::{Link, MemoryLink};
use tp4x_engine::sim::Network;
use tp4x_engine::{
    Config, Connect, ConnectionId, Context, Counter, Datagram, Delivery, Handler, MacAddress,
    Message, Tsap, Worker,
};

#[derive(Default)]
struct Client {
    holds_back: bool,
    heard: Vec<(&'static str, Vec<u8>)>,
}

impl Handler for Client {
    fn message(&mut self, _: &mut Context, _: ConnectionId, message: Message<'_>) -> Delivery {
        if self.holds_back {
            return Delivery::Later;
        }
        self.heard.push(("normal", message.to_vec()));
        Delivery::Taken
    }

    fn expedited(&mut self, _: &mut Context, _: ConnectionId, message: &[u8]) -> Delivery {
        self.heard.push(("expedited", message.to_vec()));
        Delivery::Taken
    }

    fn datagram(&mut self, _: &mut Context, datagram: &Datagram<'_>) {
        self.heard.push(("connectionless", datagram.data().to_vec()));
    }
}

struct Pair {
    client: Worker<MemoryLink, Client>,
    server: Worker<MemoryLink, Server>,
    peer: MacAddress,
    connection: ConnectionId,
}

impl Pair {
    fn connect(called: &str, calling: &str) -> Self {
        let (near, far) = MemoryLink::pair(1500).unwrap();
        let peer = far.address();
        let mut config = Config::default();
        config.lifetimes.acknowledgement = Duration::ZERO;
        let connect = Connect::new(peer, called.parse().unwrap()).calling(calling.parse().unwrap());
        let mut client = Worker::new(&config, near, Client::default()).unwrap();
        let connection = client.with(|_, cx| cx.connect(&connect)).unwrap();
        config.limits.message = 64 << 10;
        let server = Worker::new(&config, far, Server::new()).unwrap();
        let mut pair = Self { client, server, peer, connection };
        pair.act(|_, _, _| ());
        pair
    }

    /// Lets the client act, and both ends run until they are quiet.
    fn act<R>(&mut self, act: impl FnOnce(&mut Client, &mut Context, ConnectionId) -> R) -> R {
        let outcome = self.client.with(|client, cx| act(client, cx, self.connection));
        while self.client.poll().unwrap() | self.server.poll().unwrap() {}
        outcome
    }
}

#[test]
fn echo_returns_each_message_as_it_came() {
    let mut pair = Pair::connect("echo", "");
    let peer = pair.peer;
    let echo = "echo".parse().unwrap();
    let long: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    pair.act(|_, cx, id| cx.send(id, b"")).unwrap();
    pair.act(|_, cx, id| cx.send(id, &long)).unwrap();
    pair.act(|_, cx, id| cx.send_expedited(id, b"now")).unwrap();
    pair.act(|_, cx, _| cx.send_datagram(peer, "me".parse().unwrap(), echo, b"alone")).unwrap();
    pair.act(|_, cx, _| cx.send_datagram(peer, echo, echo, b"would loop")).unwrap();
    let expected = [
        ("normal", vec![]),
        ("normal", long),
        ("expedited", b"now".into()),
        ("connectionless", b"alone".into()),
    ];
    assert!(pair.client.handler().heard == expected);
}

#[test]
fn echo_holds_back_a_client_that_does_not_read_and_loses_nothing() {
    let mut pair = Pair::connect("echo", "");
    pair.act(|client, _, _| client.holds_back = true);
    let message = |number: u32| number.to_le_bytes().repeat(250);
    let taken =
        (0..100_000).take_while(|&n| pair.act(|_, cx, id| cx.send(id, &message(n))).is_ok());
    let sent = taken.count() as u32;
    assert!(sent < 100_000);
    pair.act(|client, cx, id| {
        client.holds_back = false;
        cx.resume(id);
    });
    assert!(pair.client.handler().heard.iter().map(|(_, m)| m.clone()).eq((0..sent).map(message)));
}

#[test]
fn discard_takes_anything_from_anyone_and_says_nothing() {
    for calling in ["", "tp4x-load"] {
        let mut pair = Pair::connect("discard", calling);
        for message in [&b"tp4xload".repeat(12)[..], b"", &[7; 200_000]] {
            pair.act(|_, cx, id| cx.send(id, message)).unwrap();
        }
        assert_eq!(pair.server.counters()[Counter::MessagesReceived], 3);
        assert!(pair.client.handler().heard.is_empty());
    }
}

fn tsap(name: &str) -> Tsap {
    name.parse().unwrap()
}

/// Sends each message from `source` to `destination` at a server that also echoes at `alias`.
/// Returns the source TSAP of each answer.
fn answers(source: &str, destination: &str, messages: impl Iterator<Item = u32>) -> Vec<Tsap> {
    #[derive(Default)]
    struct Sources(Vec<Tsap>);

    impl Handler for Sources {
        fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
            Delivery::Taken
        }

        fn datagram(&mut self, _: &mut Context, datagram: &Datagram<'_>) {
            self.0.push(datagram.source());
        }
    }

    let mut network = Network::new(1);
    let config = Config::default();
    let server = network.add_host(&config, Server::new().echo_at(tsap("alias"))).unwrap();
    let client = network.add_host(&config, Sources::default()).unwrap();
    for message in messages.map(u32::to_be_bytes) {
        let send = |_: &mut Sources, cx: &mut Context| {
            cx.send_datagram(server.address(), tsap(source), tsap(destination), &message)
        };
        network.with(client, send).unwrap();
        network.run_for(Duration::from_millis(1));
    }
    network.handler(client).0.clone()
}

#[test]
fn an_alias_returns_datagrams_under_its_own_name() {
    assert_eq!(answers("me", "alias", 0..20_000), [tsap("alias"); 20_000]);
    assert_eq!(answers("me", "alias", [7; 500].into_iter()).len(), 500);
    assert_eq!(answers("alias", "echo", 0..1), [tsap("echo")]);
    for source in ["alias", "echo", "tp4x-status"] {
        assert!(answers(source, "alias", 0..1).is_empty(), "{source}");
    }
}

#[test]
fn two_servers_with_aliases_stop_answering_each_other() {
    for (names, datagrams) in [(["a", "a"], 1), (["a", "b"], 1), (["a", "b"], 5)] {
        let mut network = Network::new(1);
        let names = names.map(tsap);
        let [first, second] = names
            .map(|name| network.add_host(&Config::default(), Server::new().echo_at(name)).unwrap());
        for message in 0..datagrams {
            let send = |_: &mut Server, cx: &mut Context| {
                cx.send_datagram(second.address(), names[0], names[1], &[message])
            };
            network.with(first, send).unwrap();
        }
        let [sent, sent_later] = [(); 2].map(|()| {
            network.run_for(Duration::from_millis(200));
            network.counters(second)[Counter::DatagramsSent]
        });
        assert_eq!(sent, sent_later, "{names:?}");
    }
}
