//! The simulated network does what it says.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::pair::{MOMENT, Pair, SECOND, defaults, recorder};
use crate::framing::clnp::Pdu;
use crate::framing::ethernet::Frame;
use crate::sim::{Bottleneck, Network};
use crate::testing::RecordingHandler;
use crate::{Config, Connect, Counter, Error, Instant, MacAddress, Nsap, Tsap};

fn send_datagram(pair: &mut Pair, to: impl Into<crate::Address>, message: &[u8]) {
    let tsap = Tsap::new("news").unwrap();
    pair.at_client(|_, cx| cx.send_datagram(to, tsap, tsap, message)).unwrap();
}

#[test]
fn a_group_reaches_its_members_and_broadcast_everyone_but_the_sender() {
    const GROUP: MacAddress = MacAddress::new([3, 0, 0, 0, 0, 9]);
    let mut pair = Pair::new(defaults, |server| server.network.groups = vec![GROUP]);
    let other = pair.network.add_host(&Config::default(), recorder()).unwrap();
    send_datagram(&mut pair, GROUP, b"some");
    send_datagram(&mut pair, MacAddress::BROADCAST, b"many");
    pair.run(MOMENT);
    assert_eq!(pair.server().datagrams, [b"some", b"many"]);
    assert_eq!(pair.network.handler(other).datagrams, [b"many"]);
    assert!(pair.client().datagrams.is_empty());
}

#[test]
fn frames_land_on_any_worker_and_are_handed_to_the_owner() {
    let mut pair = Pair::new(defaults, defaults);
    let workers = (0..4).map(|_| recorder());
    let multi_worker = pair.network.add_host_with_workers(&Config::default(), workers).unwrap();
    for _ in 0..8 {
        pair.at_client(|_, cx| cx.connect(&Connect::new(multi_worker.address(), Tsap::default())))
            .unwrap();
    }
    pair.run(MOMENT);
    assert!(pair.network.handlers(multi_worker).all(|worker| worker.connected.len() == 2));
    assert!(pair.count(multi_worker, Counter::HandedOff) > 0);
}

#[test]
fn a_bottleneck_paces_frames_and_loses_those_beyond_its_queue() {
    let mut pair = Pair::new(defaults, defaults);
    pair.network.set_bottleneck(pair.server, Bottleneck::new(8_000_000, 4));
    let server = pair.server.address();
    // With its headers, each frame takes a little over a millisecond.
    (0..10).for_each(|_| send_datagram(&mut pair, server, &[7; 1_000]));
    pair.run(Duration::from_micros(2_500));
    assert_eq!(pair.server().datagrams.len(), 2);
    pair.run(SECOND);
    assert_eq!(pair.server().datagrams.len(), 5);
}

#[test]
fn a_bottleneck_marks_the_frames_that_find_a_queue_and_keeps_their_checksum_right() {
    let mut pair = Pair::new(
        |client| {
            let nsap = Nsap::new(&[0x49]).unwrap();
            client.network.nsap = Some(nsap);
            client.network.routes = vec![(nsap, MacAddress::BROADCAST)];
        },
        defaults,
    );
    let last = Rc::new(Cell::new(Vec::new()));
    let seen = last.clone();
    pair.network.tap(move |_, frame| seen.set(frame.to_vec()));
    send_datagram(&mut pair, Nsap::new(&[0x49]).unwrap(), b"news");
    pair.run(MOMENT);
    let sent = last.take();
    let mut bottleneck = Bottleneck::new(1_000, 8).marking(2);
    let marks = [(); 3].map(|()| {
        let mut frame = sent.clone();
        bottleneck.enqueue(Instant::ZERO, &mut frame).unwrap();
        let pdu = Frame::parse(&frame).unwrap().iso_payload().unwrap();
        Pdu::parse(pdu).unwrap().header.congested
    });
    assert_eq!(marks, [false, false, true]);
}

#[test]
fn a_chosen_frame_can_be_lost_and_injected_later() {
    let mut pair = Pair::new(defaults, defaults);
    let server = pair.server.address();
    let taken = Rc::new(Cell::new(Vec::new()));
    let lost = taken.clone();
    pair.network.lose_if(move |_, frame| lost.replace(frame.to_vec()).is_empty());
    send_datagram(&mut pair, server, b"news");
    pair.run(SECOND);
    assert!(pair.server().datagrams.is_empty());
    pair.network.lose_if(|_, _| false);
    pair.network.inject(&taken.take());
    pair.run(MOMENT);
    assert_eq!(pair.server().datagrams, [b"news"]);
}

#[test]
fn a_host_that_cannot_start_is_an_error() {
    let config = Config::default();
    let mut network = Network::with_mtu(0, 100);
    assert!(matches!(network.add_host(&config, recorder()), Err(Error::Mtu(100))));
    let none: [RecordingHandler; 0] = [];
    assert!(matches!(network.add_host_with_workers(&config, none), Err(Error::Workers(0))));
}
