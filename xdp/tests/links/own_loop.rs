//! A worker in its user's event loop, on every kind of link.

use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use tp4x_engine::link::{Impaired, Link, MemoryLink, Recording, TcpLink};
use tp4x_engine::{
    Address, Answer, Config, Connect, ConnectionId, Context, Delivery, Handler, Message, Request,
    Worker,
};
use tp4x_xdp::memif;
use tp4x_xdp::testbed::Testbed;

use crate::wire::{TIMEOUT, eventually, on_each_backend, privileged};

#[derive(Default)]
struct Events {
    connection: Option<ConnectionId>,
    messages: usize,
    wakes: usize,
}

impl Handler for Events {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept()
    }

    fn connected(&mut self, _: &mut Context, connection: ConnectionId) {
        self.connection = Some(connection);
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        self.messages += 1;
        Delivery::Taken
    }

    fn woken(&mut self, _: &mut Context) {
        self.wakes += 1;
    }
}

fn is_readable(descriptor: &OwnedFd, within: Duration) -> bool {
    poll(&mut [PollFd::new(descriptor, PollFlags::IN)], Some(&within.try_into().unwrap())) == Ok(1)
}

/// Polls both workers until the second may sleep, and returns for how long.
fn settle(
    near: &mut Worker<impl Link, Events>,
    far: &mut Worker<impl Link, Events>,
    descriptor: &OwnedFd,
) -> Option<Duration> {
    eventually(|| {
        let has_worked = near.poll().unwrap() | far.poll().unwrap();
        let timeout = far.prepare_wait().unwrap();
        let is_quiet = !has_worked && !is_readable(descriptor, Duration::from_millis(20));
        (is_quiet && timeout != Some(Duration::ZERO)).then_some(timeout)
    })
}

/// The descriptor alone, without the deadline, must tell of each frame and each wake-up.
fn check(near: impl Link, far: impl Link, peer: impl Into<Address>) {
    let mut near = Worker::new(&Config::default(), near, Events::default()).unwrap();
    let mut far = Worker::new(&Config::default(), far, Events::default()).unwrap();
    let descriptor = far.descriptor().unwrap();
    near.with(|_, cx| cx.connect(&Connect::new(peer, "test".parse().unwrap()))).unwrap();
    let id = eventually(|| {
        settle(&mut near, &mut far, &descriptor);
        far.handler().connection.and(near.handler().connection)
    });
    let waker = far.with(|_, cx| cx.waker());
    for round in 1..=3 {
        settle(&mut near, &mut far, &descriptor);
        near.with(|_, cx| cx.send(id, b"wake up")).unwrap();
        near.poll().unwrap();
        assert!(is_readable(&descriptor, TIMEOUT));
        eventually(|| (far.poll().is_ok() && far.handler().messages == round).then_some(()));

        settle(&mut near, &mut far, &descriptor);
        waker.wake();
        assert!(is_readable(&descriptor, TIMEOUT));
        far.poll().unwrap();
        assert_eq!(far.handler().wakes, round);
    }
    let soon = Duration::from_millis(5);
    far.with(|_, cx| cx.set_timer(cx.now() + soon, 0));
    assert!(far.prepare_wait().unwrap().is_some_and(|timeout| timeout < 2 * soon));

    settle(&mut near, &mut far, &descriptor);
    far.control().stop(Duration::ZERO);
    assert!(is_readable(&descriptor, TIMEOUT));
}

#[test]
fn on_an_interface() {
    on_each_backend(&Testbed::new(), |backend, near, far| {
        check(backend.link(near), backend.link(far), far.address());
    });
}

#[test]
fn on_memif() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("memif.sock");
    let far = memif::Builder::server(&socket).open().unwrap().0.remove(0);
    let near = memif::Builder::client(&socket).open().unwrap().0.remove(0);
    check(near, far, memif::SERVER_ADDRESS);
}

#[test]
fn on_tcp() {
    if privileged() {
        let [near, far] = Testbed::new().ipv4(true).pair().unwrap();
        let address = std::net::SocketAddr::from((far.ipv4().unwrap(), 102));
        let listener = far.run(|| TcpLink::listen(address)).unwrap();
        near.run(|| check(TcpLink::new().unwrap(), listener, address));
    }
}

#[test]
fn in_memory_and_through_the_links_that_wrap_another() {
    let directory = tempfile::tempdir().unwrap();
    let recording = Recording::create(directory.path().join("frames.pcap")).unwrap();
    let (near, far) = MemoryLink::pair(1500).unwrap();
    let peer = far.address();
    check(near, recording.record(Impaired::new(far, &"duplicate=1%".parse().unwrap())), peer);
}
