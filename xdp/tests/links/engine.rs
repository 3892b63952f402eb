//! A whole engine on the links.

use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use tp4x_engine::{
    Answer, Connect, ConnectionId, Context, Counter, Delivery, Handler, MacAddress, Message,
    Request,
};
use tp4x_xdp::testbed::Testbed;
use tp4x_xdp::{Builder, Error};

use crate::wire::*;

const CONNECTIONS: usize = 60;
static MESSAGE: [u8; 20_000] = [7; 20_000];

/// Makes its connections one after another, so that no two answers to a CC share a frame.
struct Initiator(MacAddress, usize);

impl Handler for Initiator {
    fn start(&mut self, cx: &mut Context) {
        if self.1 > 0 {
            self.1 -= 1;
            cx.connect(&Connect::new(self.0, "test".parse().unwrap())).unwrap();
        }
    }

    fn connected(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.send(connection, &MESSAGE).unwrap();
        self.start(cx);
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        unreachable!("the listener sends nothing")
    }
}

struct Listener(usize, Sender<(usize, Vec<u8>)>);

impl Handler for Listener {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept()
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, message: Message<'_>) -> Delivery {
        self.1.send((self.0, message.to_vec())).unwrap();
        Delivery::Taken
    }
}

fn allowed_core() -> usize {
    rustix::thread::sched_getcpu()
}

#[test]
fn the_kernel_and_the_engine_agree_on_every_owner() {
    for (mtu, queues) in [(1500, 1), (9000, 4)] {
        on_each_backend(&Testbed::new().mtu(mtu).queues(queues), |backend, near, far| {
            let (heard, hear) = mpsc::channel();
            let server = backend.builder(far).cores([allowed_core(); 3]);
            let (server, _) = far.run(|| server.spawn(|n| Listener(n, heard.clone()))).unwrap();
            let (client, _) = near
                .run(|| backend.builder(near).spawn(|_| Initiator(far.address(), CONNECTIONS)))
                .unwrap();
            let mut busy = [false; 3];
            for _ in 0..CONNECTIONS {
                let (worker, message) = hear.recv_timeout(Duration::from_secs(60)).unwrap();
                assert!(message == MESSAGE);
                busy[worker] = true;
            }
            assert_eq!(busy, [true; 3]);
            let control = server.control().clone();
            let client_control = client.control().clone();
            client.shutdown(Duration::from_secs(60)).unwrap();
            server.shutdown(Duration::ZERO).unwrap();
            assert_eq!(control.counters()[Counter::MessagesReceived], CONNECTIONS as u64);
            // After a timeout, the AKs of connections with different owners may share a frame.
            let acks = client_control.counters()[Counter::AcknowledgementsSent];
            assert!(control.counters()[Counter::HandedOff] <= acks - CONNECTIONS as u64);
        });
    }
}

#[test]
fn an_engine_stops_when_its_interface_vanishes_and_needs_its_cores() {
    on_each_backend(&Testbed::new(), |backend, near, _far| {
        let listener = |worker| Listener(worker, mpsc::channel().0);
        let refused = near.run(|| backend.builder(near).cores([100_000]).spawn(listener).err());
        assert!(matches!(refused, Some(Error::Engine(_))), "{refused:?}");
        let (engine, _) = near.run(|| backend.builder(near).spawn(listener)).unwrap();
        near.delete_interface().unwrap();
        let error = engine.join().err().unwrap().to_string();
        assert!(error.contains("tp4x0 has vanished"), "{error}");
    });
}

#[test]
fn too_many_workers_for_an_engine_are_refused_before_anything_is_opened() {
    let failures = |workers| {
        let builder = Builder::new("nothing").cores(vec![0; workers]);
        let spawned = builder.spawn(|_| Initiator(MacAddress::BROADCAST, 0));
        [spawned.err(), builder.endpoint().err(), builder.open().err()]
            .map(|error| error.unwrap().to_string())
    };
    let no_interface = Builder::new("nothing").open().unwrap_err().to_string();
    assert_eq!(failures(tp4x_engine::MAX_WORKERS), [no_interface.as_str(); 3]);
    let too_many = "an engine has 1 to 64 workers, not 65";
    assert_eq!(failures(tp4x_engine::MAX_WORKERS + 1), [too_many, too_many, &no_interface]);
}
