//! A client, the gateway's two sides and a server, on a simulated network that loses frames.

use std::collections::VecDeque;
use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::{Host, Network};
use tp4x_engine::{Config, Tsap};

use super::*;

const WHILE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct User {
    answer: Option<Answer>,
    asked: Option<Request>,
    connection: Option<ConnectionId>,
    peer_user_data: Vec<u8>,
    defers_messages: bool,
    outgoing: VecDeque<Vec<u8>>,
    closes: bool,
    /// What it sends once its peer has shut down, before it closes.
    reply: Vec<Vec<u8>>,
    arriving: Vec<u8>,
    heard: Vec<Vec<u8>>,
    expedited: Vec<Vec<u8>>,
    closed: Vec<Closed>,
}

impl Handler for User {
    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        self.asked = Some(request.clone());
        self.answer.clone().unwrap_or(Answer::accept().in_parts())
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        self.connection = Some(id);
        self.peer_user_data = cx.user_data(id).unwrap().to_vec();
        self.writable(cx, id);
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        while self.outgoing.front().is_some_and(|message| cx.send(id, message).is_ok()) {
            self.outgoing.pop_front();
        }
        if self.closes && self.outgoing.is_empty() {
            cx.close(id);
        }
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, message: Message<'_>) -> Delivery {
        if self.defers_messages {
            return Delivery::Later;
        }
        self.arriving.extend_from_slice(&message);
        if message.is_end() {
            self.heard.push(std::mem::take(&mut self.arriving));
        }
        Delivery::Taken
    }

    fn expedited(&mut self, _: &mut Context, _: ConnectionId, message: &[u8]) -> Delivery {
        self.expedited.push(message.to_vec());
        Delivery::Taken
    }

    fn peer_shutdown(&mut self, cx: &mut Context, id: ConnectionId) {
        self.outgoing.extend(self.reply.drain(..));
        self.closes = true;
        self.writable(cx, id);
    }

    fn closed(&mut self, _: &mut Context, _: ConnectionId, closed: &Closed) {
        self.closed.push(closed.clone());
    }
}

struct Fixture {
    network: Network,
    client: Host<User>,
    sides: [Host<Side>; 2],
    server: Host<User>,
}

impl Fixture {
    fn new(client: User, server: User, server_config: &Config) -> Self {
        Self::with_configs(client, server, [&Config::default(), server_config])
    }

    /// Each side of the gateway has the protocol of its peer, and otherwise the defaults.
    fn with_configs(
        client: User,
        server: User,
        [client_config, server_config]: [&Config; 2],
    ) -> Self {
        let mut network = Network::new(1);
        network.impair(&"loss=2%".parse().unwrap());
        let server = network.add_host(server_config, server).unwrap();
        let client = network.add_host(client_config, client).unwrap();
        let sides = sides(server.address().into()).map(|side| {
            let mut config = Config::default();
            config.protocol = [client_config, server_config][side.number].protocol;
            // Far less than the messages that pass.
            config.limits.message = 10_000;
            network.add_host(&config, side).unwrap()
        });
        let mut fixture = Self { network, client, sides, server };
        fixture.connect(client, 0);
        fixture
    }

    fn plain(client: User, server: User) -> Self {
        Self::new(client, server, &Config::default())
    }

    fn connect(&mut self, from: Host<User>, side: usize) {
        let connect = Connect::new(self.sides[side].address(), tsap("called"));
        let connect = connect.calling(tsap("calling")).user_data(b"hello").unwrap();
        self.network.with(from, |_, cx| cx.connect(&connect)).unwrap();
        self.network.run_for(WHILE);
    }

    fn act(&mut self, host: Host<User>, act: impl FnOnce(&mut User, &mut Context, ConnectionId)) {
        self.network.with(host, |user, cx| act(user, cx, user.connection.unwrap()));
        self.network.run_for(WHILE);
    }

    fn causes(&self, host: Host<User>) -> Vec<Cause> {
        self.network.handler(host).closed.iter().map(Closed::cause).collect()
    }

    fn assert_nothing_is_left(&mut self) {
        self.network.run_for(WHILE * 20);
        assert!(self.sides.iter().all(|&side| self.network.handler(side).pairs.is_empty()));
    }
}

fn tsap(text: &str) -> Tsap {
    text.parse().unwrap()
}

fn messages(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|n| vec![n as u8; [0, 1, 1_399, 1_400, 300_000][n % 5]]).collect()
}

#[test]
fn tsaps_and_user_data_pass_in_both_directions() {
    let answer = Answer::accept().user_data(b"welcome").ok();
    let fixture = Fixture::plain(User::default(), User { answer, ..User::default() });
    let asked = fixture.network.handler(fixture.server).asked.as_ref().unwrap();
    assert_eq!((asked.called(), asked.calling()), (tsap("called"), tsap("calling")));
    assert_eq!(asked.user_data(), b"hello");
    assert_eq!(fixture.network.handler(fixture.client).peer_user_data, b"welcome");
}

#[test]
fn a_refusal_passes_with_its_reason_and_data() {
    let answer = Answer::refuse(Reason::TSAP_CONGESTED).user_data(b"busy").ok();
    let mut fixture = Fixture::plain(User::default(), User { answer, ..User::default() });
    assert_eq!(fixture.causes(fixture.client), [Cause::Refused(Reason::TSAP_CONGESTED)]);
    assert_eq!(fixture.network.handler(fixture.client).closed[0].user_data(), b"busy");
    fixture.assert_nothing_is_left();
}

#[test]
fn the_initiating_side_accepts_no_connections() {
    let mut fixture = Fixture::plain(User::default(), User::default());
    fixture.connect(fixture.server, 1);
    assert_eq!(fixture.causes(fixture.server), [Cause::Refused(Reason::NOT_ATTACHED)]);
}

#[test]
fn a_slow_reader_holds_the_sender_back_and_gets_everything_before_the_close() {
    let client = User { outgoing: messages(200).into(), closes: true, ..User::default() };
    let mut fixture = Fixture::plain(client, User { defers_messages: true, ..User::default() });
    assert!(fixture.network.handler(fixture.client).outgoing.len() > 100);

    // Another connection is not held up.
    let other = User { closes: true, ..User::default() };
    let other = fixture.network.add_host(&Config::default(), other).unwrap();
    let first = fixture.network.handler(fixture.server).connection.unwrap();
    fixture.connect(other, 0);
    assert_eq!(
        [fixture.causes(other), fixture.causes(fixture.server)],
        [[Cause::Closed], [Cause::PeerClosed]]
    );

    fixture.act(fixture.server, |user, cx, _| {
        user.defers_messages = false;
        cx.resume(first);
    });
    fixture.assert_nothing_is_left();
    assert!(fixture.network.handler(fixture.server).heard == messages(200));
    assert_eq!(fixture.causes(fixture.server), [Cause::PeerClosed; 2]);
}

#[test]
fn a_server_may_speak_and_close_before_its_client_is_connected() {
    let server = User { outgoing: messages(4).into(), closes: true, ..User::default() };
    let mut fixture = Fixture::plain(User::default(), server);
    assert_eq!(fixture.network.handler(fixture.client).heard, messages(4));
    assert_eq!(fixture.causes(fixture.client), [Cause::PeerClosed]);
    fixture.assert_nothing_is_left();
}

#[test]
fn an_abort_passes_as_an_abort() {
    let mut fixture = Fixture::plain(User::default(), User::default());
    fixture.act(fixture.server, |_, cx, id| cx.abort_with(id, Reason::new(77), b"why").unwrap());
    assert_eq!(fixture.causes(fixture.client), [Cause::PeerAborted(Reason::new(77))]);
    assert_eq!(fixture.network.handler(fixture.client).closed[0].user_data(), b"why");
    fixture.assert_nothing_is_left();
}

#[test]
fn an_abort_frees_a_sender_that_was_held_back() {
    let client = User { outgoing: messages(200).into(), ..User::default() };
    let mut fixture = Fixture::plain(client, User { defers_messages: true, ..User::default() });
    fixture.act(fixture.server, |_, cx, id| cx.abort(id));
    assert_eq!(fixture.causes(fixture.client), [Cause::PeerAborted(Reason::UNSPECIFIED)]);
    fixture.assert_nothing_is_left();
}

#[test]
fn expedited_data_passes_a_full_gateway() {
    let client = User { outgoing: messages(200).into(), ..User::default() };
    let mut fixture = Fixture::plain(client, User { defers_messages: true, ..User::default() });
    for message in [b"one", b"two"] {
        fixture.act(fixture.client, |_, cx, id| cx.send_expedited(id, message).unwrap());
    }
    assert_eq!(fixture.network.handler(fixture.server).expedited, [b"one", b"two"]);
}

#[test]
fn expedited_data_that_cannot_pass_aborts_both_connections() {
    let mut config = Config::default();
    config.iso.expedited = false;
    let mut fixture = Fixture::new(User::default(), User::default(), &config);
    fixture.act(fixture.client, |_, cx, id| cx.send_expedited(id, b"now").unwrap());
    for host in [fixture.client, fixture.server] {
        assert_eq!(fixture.causes(host), [Cause::PeerAborted(Reason::UNSPECIFIED)]);
    }
    fixture.assert_nothing_is_left();
}

#[test]
fn a_stop_does_not_pass_for_a_normal_end() {
    let mut fixture = Fixture::plain(User::default(), User::default());
    fixture.sides.into_iter().for_each(|side| fixture.network.stop(side, WHILE));
    fixture.network.run_for(WHILE);
    for host in [fixture.client, fixture.server] {
        assert_eq!(fixture.causes(host), [Cause::PeerAborted(Reason::UNSPECIFIED)]);
    }
}

/// The default settings of each protocol in this build.
fn list_configs() -> impl Iterator<Item = Config> {
    let configs = [Protocol::Iso, Protocol::Xtp, Protocol::DeltaT].map(|protocol| {
        let mut config = Config::default();
        config.protocol = protocol;
        config
    });
    configs.into_iter().filter(|config| config.check().is_ok())
}

/// Settings with which an end is taken for another stack.
fn build_foreign_config() -> Config {
    let mut config = Config::default();
    config.iso.extensions = false;
    config
}

#[test]
fn a_message_is_acknowledged_only_when_the_destination_has_it() {
    for config in list_configs() {
        let mut fixture = Fixture::with_configs(User::default(), User::default(), [&config; 2]);
        let Fixture { client, server, .. } = fixture;
        fixture.act(client, |_, cx, id| cx.send(id, b"delivered").unwrap());
        fixture.network.crash(server);
        fixture.act(client, |_, cx, id| cx.send(id, b"lost").unwrap());
        fixture.act(client, |_, cx, id| {
            assert_eq!(cx.progress(id).unwrap().messages_acknowledged, 1, "{:?}", config.protocol);
            cx.close(id);
        });
        let closed = &fixture.network.handler(client).closed[0];
        let outcome = (closed.is_clean(), closed.acknowledged(), closed.in_doubt());
        assert_eq!(outcome, (false, 1, 1), "{:?}: {closed}", config.protocol);
        fixture.assert_nothing_is_left();
    }
}

#[test]
fn a_close_waits_for_a_destination_that_is_slow_to_read() {
    for config in list_configs() {
        // The gateway has room for all of this, and the destination has not.
        let outgoing = vec![vec![7; 1_300]; 700].into();
        let client = User { outgoing, closes: true, ..User::default() };
        let server = User { defers_messages: true, ..User::default() };
        let mut fixture = Fixture::with_configs(client, server, [&config; 2]);
        fixture.network.run_for(WHILE * 20);
        assert_eq!(fixture.causes(fixture.client), [], "{:?}", config.protocol);
        fixture.act(fixture.server, |user, cx, id| {
            user.defers_messages = false;
            cx.resume(id);
        });
        let closed = &fixture.network.handler(fixture.client).closed[0];
        assert_eq!((closed.cause(), closed.acknowledged()), (Cause::Closed, 700));
        assert!(fixture.network.handler(fixture.server).closed[0].is_clean());
    }
}

#[test]
fn a_first_message_that_leaves_with_the_close_is_not_confirmed_by_the_gateway() {
    for config in list_configs() {
        let mut fixture = Fixture::with_configs(User::default(), User::default(), [&config; 2]);
        fixture.network.crash(fixture.server);
        let client = User { outgoing: messages(2).into(), closes: true, ..User::default() };
        let client = fixture.network.add_host(&config, client).unwrap();
        fixture.connect(client, 0);
        fixture.network.run_for(WHILE * 3);
        let closed = &fixture.network.handler(client).closed[0];
        assert!(!closed.is_clean() && closed.acknowledged() == 0, "{:?}", config.protocol);
    }
}

#[test]
fn a_shutdown_passes_and_the_reply_returns() {
    for config in list_configs() {
        let client = User { outgoing: messages(5).into(), ..User::default() };
        let server = User { reply: messages(10), ..User::default() };
        let mut fixture = Fixture::with_configs(client, server, [&config; 2]);
        fixture.act(fixture.client, |_, cx, id| cx.shutdown(id).unwrap());
        for (host, count) in [(fixture.client, 10), (fixture.server, 5)] {
            let user = fixture.network.handler(host);
            assert!(user.heard == messages(count), "{:?}", config.protocol);
            assert!(user.closed[0].is_clean(), "{:?}: {}", config.protocol, user.closed[0]);
        }
        fixture.assert_nothing_is_left();
    }
}

#[test]
fn a_shutdown_for_a_destination_without_half_close_is_the_clients_own_close() {
    let client = User { outgoing: messages(5).into(), ..User::default() };
    let mut fixture = Fixture::new(client, User::default(), &build_foreign_config());
    fixture.act(fixture.client, |_, cx, id| cx.shutdown(id).unwrap());
    assert_eq!(fixture.causes(fixture.server), [Cause::PeerClosed]);
    let closed = &fixture.network.handler(fixture.client).closed[0];
    assert_eq!((closed.cause(), closed.acknowledged()), (Cause::Closed, 5));
}

#[test]
fn a_foreign_client_gets_an_abort_for_a_message_that_the_gateway_has_dropped() {
    let client = User { defers_messages: true, ..User::default() };
    let server =
        User { outgoing: vec![vec![7; 1_300]; 700].into(), closes: true, ..User::default() };
    let foreign = build_foreign_config();
    let mut fixture = Fixture::with_configs(client, server, [&foreign; 2]);
    assert_eq!(fixture.causes(fixture.server), [Cause::Closed]);
    fixture.act(fixture.client, |_, cx, id| cx.send(id, b"too late").unwrap());
    fixture.act(fixture.client, |user, cx, id| {
        user.defers_messages = false;
        cx.resume(id);
    });
    assert_eq!(fixture.causes(fixture.client), [Cause::PeerAborted(Reason::UNSPECIFIED)]);
}

#[test]
fn a_close_request_that_overtakes_an_acknowledgement_leaves_nothing_in_doubt() {
    for config in list_configs() {
        let mut fixture = Fixture::with_configs(User::default(), User::default(), [&config; 2]);
        fixture.act(fixture.client, |_, cx, id| cx.send(id, b"hi").and(cx.shutdown(id)).unwrap());
        let closed = &fixture.network.handler(fixture.client).closed[0];
        assert!(closed.is_clean(), "{:?}: {closed}", config.protocol);
    }
}
