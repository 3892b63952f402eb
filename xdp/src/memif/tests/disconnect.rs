//! What an engine does when its memif peer disconnects.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::link::{Impaired, Link, PeerDisconnect};
use tp4x_engine::{
    Answer, Cause, Closed, Config, Connect, ConnectionId, Context, Delivery, Engine, Handler,
    Instant, MacAddress, Message, Request, Tsap, Worker, forward_link,
};

use super::{Rogue, Socket, open, wait_until};
use crate::memif::handshake;
use crate::memif::message::Message as MemifMessage;
use crate::memif::{MemifLink, SERVER_ADDRESS};

const SECRET: &[u8] = b"for the first client only";

/// Each protocol of this build, with timeouts that no test reaches.
fn list_configs() -> Vec<Config> {
    let create_config = |protocol| {
        let mut config = Config::default();
        config.protocol = protocol;
        config.limits.connections = 64;
        config.lifetimes.packet = Duration::from_secs(100);
        config.lifetimes.retry = Duration::from_secs(600);
        config.lifetimes.inactivity = Duration::from_secs(3_600);
        config
    };
    let configs = [Protocol::Iso, Protocol::Xtp, Protocol::DeltaT].map(create_config);
    configs.into_iter().filter(|config| config.check().is_ok()).collect()
}

#[derive(Debug, Default)]
struct Events {
    connected: Vec<ConnectionId>,
    messages: Vec<Vec<u8>>,
    causes: Vec<Cause>,
    disconnects: Vec<PeerDisconnect>,
}

/// Accepts every connection, and echoes the message `ping`. Clones share their events.
#[derive(Clone, Debug, Default)]
struct Recorder(Arc<Mutex<Events>>);

impl Recorder {
    fn lock(&self) -> MutexGuard<'_, Events> {
        self.0.lock().unwrap()
    }
}

impl Handler for Recorder {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept()
    }

    fn connected(&mut self, cx: &mut Context, connection: ConnectionId) {
        self.lock().connected.push(connection);
        if cx.address() != SERVER_ADDRESS {
            cx.send(connection, b"ping").unwrap();
        }
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        if *message == *b"ping" {
            cx.send(id, b"pong").unwrap();
        } else {
            self.lock().messages.push(message.to_vec());
        }
        Delivery::Taken
    }

    fn closed(&mut self, _: &mut Context, _: ConnectionId, closed: &Closed) {
        self.lock().causes.push(closed.cause());
    }

    fn link_disconnected(&mut self, _: &mut Context, disconnect: PeerDisconnect) {
        self.lock().disconnects.push(disconnect);
    }
}

/// A wrapper that can stop reading, and that fails the test on a frame with [`SECRET`].
struct TestLink {
    link: MemifLink,
    is_paused: Arc<AtomicBool>,
}

impl Link for TestLink {
    forward_link!(link: frame, commit, flush, wait);

    fn receive(&mut self, now: Instant, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        if self.is_paused.load(SeqCst) {
            return Ok(0);
        }
        self.link.receive(now, |frame| {
            assert!(!frame.windows(SECRET.len()).any(|octets| octets == SECRET), "a leak");
            each(frame);
        })
    }
}

/// Starts a client with `count` connections, and polls it until each has had its `pong`.
fn connect_client(
    link: MemifLink,
    config: &Config,
    count: usize,
    mut poll_server: impl FnMut(),
) -> Worker<TestLink, Recorder> {
    let link = TestLink { link, is_paused: Arc::default() };
    let mut client = Worker::new(config, link, Recorder::default()).unwrap();
    for _ in 0..count {
        client.with(|_, cx| cx.connect(&Connect::new(SERVER_ADDRESS, Tsap::default()))).unwrap();
    }
    wait_until(|| {
        client.poll().unwrap();
        poll_server();
        client.handler().lock().messages.len() == count
    });
    client
}

fn is_link_closed(cause: &Cause) -> bool {
    *cause == Cause::LinkDisconnected(PeerDisconnect::Closed)
}

#[test]
fn a_new_client_with_the_same_address_receives_nothing_of_the_previous_one() {
    let address = MacAddress::new([2, 0, 0, 0, 0, 7]);
    for (mut config, impairment) in
        list_configs().into_iter().flat_map(|it| [(it.clone(), ""), (it, "delay=10ms")])
    {
        let client_nsap = "49.0002".parse().unwrap();
        if config.protocol == Protocol::Iso {
            config.network.nsap = "49.0001".parse().ok();
            config.network.routes = vec![(client_nsap, address)];
        }
        let socket = Socket::new();
        let open_client = || {
            let ledgers = socket.0.path().join("ledgers");
            open(socket.client().config(config.clone()).address(address).ledger_directory(ledgers))
                .0
        };
        let link = open(socket.server().config(config.clone())).0;
        let link = Impaired::new(link, &impairment.parse().unwrap());
        let mut server = Worker::new(&config, link, Recorder::default()).unwrap();
        let first = connect_client(open_client(), &config, 1, || _ = server.poll().unwrap());

        // Some data is in flight, and the rest is still queued.
        for is_flushed in [true, false] {
            server.with(|recorder, cx| {
                let tsap = Tsap::default();
                cx.send(recorder.lock().connected[0], &SECRET.repeat(1_000)).unwrap();
                while cx.send_datagram(address, tsap, tsap, SECRET).is_ok() {}
                while cx.send_echo(client_nsap, &SECRET.repeat(1_000)).is_ok() {}
                cx.connect(&Connect::new(address, tsap).user_data(SECRET).unwrap()).unwrap();
            });
            if is_flushed {
                server.poll().unwrap();
            }
        }
        drop(first);
        let _second = connect_client(open_client(), &config, 1, || _ = server.poll().unwrap());
        let causes = &server.handler().lock().causes;
        assert!(causes.len() == 3 && causes.iter().all(is_link_closed), "{causes:?}");
    }
}

#[test]
fn every_worker_handles_the_last_frames_and_then_ends_its_connections() {
    const CONNECTION_COUNT: usize = 24;
    for config in list_configs() {
        let socket = Socket::new();
        let is_paused = Arc::new(AtomicBool::new(false));
        // The client has one pair of rings, so two of the workers get their frames by hand-off.
        let (links, _) = socket.server().config(config.clone()).cores([0; 3]).open().unwrap();
        let links = links.into_iter().map(|link| TestLink { link, is_paused: is_paused.clone() });
        let recorder = Recorder::default();
        let _server = Engine::spawn(&config, links.collect(), &[], |_| recorder.clone()).unwrap();
        let mut client = connect_client(open(socket.client()).0, &config, CONNECTION_COUNT, || ());
        let connections = client.handler().lock().connected.clone();
        wait_until(|| {
            client.poll().unwrap();
            let is_acknowledged =
                |cx: &Context, id| cx.progress(id).unwrap().messages_acknowledged == 1;
            client.with(|_, cx| connections.iter().all(|&id| is_acknowledged(cx, id)))
        });

        is_paused.store(true, SeqCst);
        let (closing, sending) = connections.split_at(CONNECTION_COUNT / 2);
        client.with(|_, cx| {
            closing.iter().for_each(|&id| cx.close(id));
            sending.iter().for_each(|&id| cx.send(id, b"last").unwrap());
        });
        while client.poll().unwrap() {}
        drop(client);
        let next_link = open(socket.client()).0;
        is_paused.store(false, SeqCst);
        let _next_client = connect_client(next_link, &config, CONNECTION_COUNT, || ());

        let events = recorder.lock();
        assert_eq!(events.disconnects, [PeerDisconnect::Closed; 3]);
        assert_eq!(events.messages, vec![b"last"; sending.len()]);
        let clean_count = events.causes.iter().filter(|&&it| it == Cause::PeerClosed).count();
        let ended_count = events.causes.iter().filter(|it| is_link_closed(it)).count();
        assert_eq!([clean_count, ended_count], [closing.len(), sending.len()], "{events:?}");
    }
}

#[test]
fn a_client_ends_its_connections_when_the_server_goes_and_connects_to_the_next() {
    for config in list_configs() {
        let socket = Socket::new();
        let start_server = || {
            let link = open(socket.server().config(config.clone())).0;
            Worker::new(&config, link, Recorder::default()).unwrap()
        };
        let mut server = start_server();
        let link = open(socket.client()).0;
        let mut client = connect_client(link, &config, 2, || _ = server.poll().unwrap());
        drop(server);
        wait_until(|| {
            client.poll().unwrap();
            client.handler().lock().causes.len() == 2
        });
        assert!(client.handler().lock().causes.iter().all(is_link_closed));

        if config.protocol == Protocol::Xtp {
            // By its ledger, the next server would refuse a FIRST that the last one might have had.
            std::fs::remove_dir_all(socket.0.path().join("ledgers")).unwrap();
        }
        let mut server = start_server();
        client.with(|_, cx| cx.connect(&Connect::new(SERVER_ADDRESS, Tsap::default()))).unwrap();
        wait_until(|| {
            client.poll().unwrap();
            server.poll().unwrap();
            let events = client.handler().lock();
            assert_eq!(events.causes[2..], [], "{:?}", config.protocol);
            events.messages.len() == 3
        });
    }
}

#[test]
fn each_disconnect_is_reported_once_with_its_kind_although_another_link_was_dropped() {
    let socket = Socket::new();
    let link = socket.server().cores([0; 2]).open().unwrap().0.remove(0);
    let mut server = Worker::new(&Config::default(), link, Recorder::default()).unwrap();
    let expected = [PeerDisconnect::Vanished, PeerDisconnect::Failed, PeerDisconnect::Closed];
    for (index, disconnect) in expected.into_iter().enumerate() {
        let mut client = Rogue::connect(&socket, None);
        handshake::as_client(&mut client, 0, 2).unwrap();
        match disconnect {
            PeerDisconnect::Failed => client.channel.send(&MemifMessage::Connect, None).unwrap(),
            PeerDisconnect::Closed => client.channel.disconnect("closed"),
            _ => drop(client),
        }
        wait_until(|| {
            server.poll().unwrap();
            server.handler().lock().disconnects.len() > index
        });
    }
    while server.poll().unwrap() {}
    assert_eq!(server.handler().lock().disconnects, expected);
}
