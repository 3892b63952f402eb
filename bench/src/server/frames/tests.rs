//! Scripted clients against the frames service, in virtual time.

use std::time::Duration;

use tp4x_engine::link::PeerDisconnect;
use tp4x_engine::sim::{Host, Network};
use tp4x_engine::{Config, ConnectionId, Context, Datagram, Delivery, Handler, Message};

use super::MAX_FLOWS;
use crate::frames::{Control, Flags, Header, Offer};
use crate::{Server, tsap};

const STEP: Duration = Duration::from_millis(50);
const STEPS_PER_SECOND: usize = 20;
const OFFER: Offer = Offer {
    size: 64,
    is_tagged: false,
    rate: Some(1_000.0),
    burst: 1,
    phase: 0.0,
    catches_up: false,
    warm_up: Duration::ZERO,
    duration: Duration::from_secs(3_600),
    limit: None,
    returns_tokens: true,
};

#[derive(Default)]
struct Station {
    answer: Option<Control>,
    token: u32,
    test_frame_count: usize,
    bare_header_count: usize,
}

impl Handler for Station {
    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        Delivery::Taken
    }

    fn datagram(&mut self, _: &mut Context, datagram: &Datagram<'_>) {
        let Some(header) = Header::parse(datagram.data()) else {
            self.answer = Control::parse(datagram.data());
            return;
        };
        self.token = header.get_token().unwrap_or(self.token);
        match header.flags.contains(Flags::LOAD) {
            true => self.test_frame_count += 1,
            false => self.bare_header_count += 1,
        }
    }
}

struct Lan {
    network: Network,
    server: Host<Server>,
    stations: [Host<Station>; 2],
}

impl Lan {
    fn new() -> Self {
        let (mut network, config) = (Network::new(1), Config::default());
        let server = network.add_host(&config, Server::new()).unwrap();
        let stations = [(); 2].map(|()| network.add_host(&config, Station::default()).unwrap());
        Self { network, server, stations }
    }

    fn get_station(&self, index: usize) -> &Station {
        self.network.handler(self.stations[index])
    }

    fn send_datagram(&mut self, index: usize, tsaps: [&'static str; 2], message: &[u8]) {
        let ([source, destination], server) = (tsaps.map(tsap::named), self.server.address());
        let station = self.stations[index];
        self.network
            .with(station, |_, cx| cx.send_datagram(server, source, destination, message))
            .unwrap();
    }

    fn send_control(&mut self, index: usize, control: &Control) -> Option<Control> {
        self.send_datagram(index, [tsap::LOAD, tsap::FRAMES_CONTROL], &control.emit());
        self.network.run_for(Duration::from_millis(1));
        self.network.with(self.stations[index], |station, _| station.answer.take())
    }

    /// Returns the server's key.
    fn open_flow(&mut self, index: usize, client_key: u32, offer: Option<Offer>) -> u32 {
        match self.send_control(index, &Control::Open(client_key, offer)) {
            Some(Control::Opened(_, key)) => key,
            other => panic!("expected Opened, got {other:?}"),
        }
    }

    fn send_header(&mut self, index: usize, key: u32, token: u32) {
        let header = Header { key, received: token, ..Header::default() };
        self.send_datagram(index, [tsap::FRAMES_CLIENT, tsap::FRAMES_SERVER], &header.bare());
    }

    /// For one second, station `index` sends `token`, or else the latest that station 0 has received.
    /// Returns the number of test frames that station 0 receives in that time.
    fn send_headers(&mut self, index: usize, key: u32, token: Option<u32>) -> usize {
        let before = self.get_station(0).test_frame_count;
        for _ in 0..STEPS_PER_SECOND {
            self.send_header(index, key, token.unwrap_or(self.get_station(0).token));
            self.network.run_for(STEP);
        }
        self.get_station(0).test_frame_count - before
    }
}

#[test]
fn a_key_is_valid_only_from_the_address_that_opened_the_flow() {
    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(OFFER));
    assert_eq!(lan.send_headers(1, key, None), 0);
    lan.send_control(1, &Control::Close(key));
    assert!(lan.send_headers(0, key, None) > 900);
}

#[test]
fn a_key_without_a_token_draws_no_test_frame_and_at_most_one_header_each() {
    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(OFFER));
    assert_eq!(lan.send_headers(0, key, Some(0)), 0);
    lan.network.run_for(Duration::from_secs(20));
    let station = lan.get_station(0);
    assert_eq!((station.test_frame_count, station.bare_header_count), (0, STEPS_PER_SECOND));
}

#[test]
fn frames_stop_within_a_second_of_the_last_new_token_and_resume_with_the_next() {
    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(OFFER));
    for _ in 0..3 {
        assert!(lan.send_headers(0, key, None) >= 999);
    }
    let old_token = lan.get_station(0).token;
    lan.send_headers(0, key, Some(old_token));
    assert_eq!(lan.send_headers(0, key, Some(old_token)), 0);
    assert!(lan.send_headers(0, key, None) > 900);

    lan.network.run_for(Duration::from_secs(1));
    let frame_count = lan.get_station(0).test_frame_count;
    lan.network.run_for(Duration::from_secs(20));
    assert_eq!(lan.get_station(0).test_frame_count, frame_count);
}

#[test]
fn the_lease_survives_a_loss_of_nearly_all_test_frames_and_a_low_rate() {
    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(Offer { size: 1_518, ..OFFER }));
    let mut long_frame_count = 0;
    lan.network.lose_if(move |_, frame| {
        long_frame_count += usize::from(frame.len() > 1_000);
        frame.len() > 1_000 && long_frame_count % 990 != 0
    });
    assert_eq!((0..5).map(|_| lan.send_headers(0, key, None)).sum::<usize>(), 5);

    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(Offer { rate: Some(0.4), ..OFFER }));
    assert_eq!((0..6).map(|_| lan.send_headers(0, key, None)).sum::<usize>(), 3);
}

#[test]
fn a_client_that_returns_no_tokens_may_send_frames_but_not_receive_them() {
    let mut lan = Lan::new();
    let open = Control::Open(1, Some(Offer { returns_tokens: false, ..OFFER }));
    assert!(matches!(lan.send_control(0, &open), Some(Control::Refused(1, _))));
    lan.open_flow(0, 2, None);
}

#[test]
fn one_client_cannot_fill_the_flow_table_against_another() {
    for confirms in [false, true] {
        let mut lan = Lan::new();
        let open_many = |lan: &mut Lan, client_keys: std::ops::Range<usize>| {
            for client_key in client_keys {
                let key = lan.open_flow(1, client_key as u32, None);
                if confirms {
                    lan.send_header(1, key, 0);
                }
            }
        };
        open_many(&mut lan, 0..MAX_FLOWS);
        let key = lan.open_flow(0, 1, Some(OFFER));
        open_many(&mut lan, MAX_FLOWS..2 * MAX_FLOWS + 1);
        assert!(lan.send_headers(0, key, None) > 900);
    }
}

#[test]
fn a_flow_ends_with_the_links_peer() {
    let mut lan = Lan::new();
    let key = lan.open_flow(0, 1, Some(OFFER));
    assert!(lan.send_headers(0, key, None) > 500);
    lan.network
        .with(lan.server, |server, cx| server.link_disconnected(cx, PeerDisconnect::Vanished));
    lan.network.run_for(STEP);
    assert_eq!(lan.send_headers(0, key, None), 0);
}
