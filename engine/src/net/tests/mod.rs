mod embedding;
mod stream;

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use super::notify::lock;
use super::{Connection, Endpoint};
use crate::link::{Impaired, Link, MemoryLink};
use crate::{
    Cause, Closed, Config, Connect, ConnectionId, Delivery, Error, Handler, Instant, MacAddress,
    Message, Tsap, Worker,
};

/// Far longer than anything takes, even on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(60);
const MOMENT: Duration = Duration::from_millis(100);

fn tsap() -> Tsap {
    "test".parse().unwrap()
}

fn endpoints_with(config: &Config) -> [Endpoint; 2] {
    <[_; 2]>::from(MemoryLink::pair(1500).unwrap())
        .map(|link| Endpoint::start(config, vec![link], &[]).unwrap())
}

fn endpoints() -> [Endpoint; 2] {
    endpoints_with(&Config::default())
}

fn connect_to(server: &Endpoint) -> Connect {
    Connect::new(server.address(), tsap())
}

fn join([client, server]: &[Endpoint; 2]) -> [Connection; 2] {
    let listener = server.bind(tsap()).unwrap();
    let ends = [client.connect(&connect_to(server)).unwrap(), listener.accept().unwrap()];
    for end in &ends {
        end.set_read_timeout(Some(TIMEOUT));
        end.set_write_timeout(Some(TIMEOUT));
    }
    ends
}

fn next(connection: &Connection) -> Vec<u8> {
    connection.recv().unwrap().unwrap().into()
}

fn kind<T: std::fmt::Debug>(outcome: io::Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

fn message(number: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(number);
    let most = [2, 100, 3_000, 40_000][number as usize % 4];
    let mut message = vec![0; random.usize(..most)];
    random.fill(&mut message);
    message
}

/// Sends until the peer, which does not read, has pushed back. Returns the number of messages.
fn fill(connection: &Connection) -> u64 {
    connection.set_write_timeout(Some(MOMENT));
    let sent = (0..2_000).take_while(|&number| connection.send(&message(number)).is_ok()).count();
    assert!(sent < 2_000, "10 MB found room");
    connection.set_write_timeout(Some(TIMEOUT));
    sent as u64
}

fn expect_all(connection: &Connection, count: u64) {
    (0..count).for_each(|number| assert!(next(connection) == message(number), "message {number}"));
    assert_eq!(connection.recv().unwrap(), None);
}

#[test]
fn one_thread_sends_while_another_receives_the_echo() {
    let [near, far] = join(&endpoints());
    thread::scope(|scope| {
        scope.spawn(|| (0..5_000).for_each(|number| near.send(&message(number)).unwrap()));
        scope.spawn(|| {
            (0..5_000).for_each(|_| far.send(&next(&far)).unwrap());
            assert_eq!(far.close().unwrap().acknowledged(), 5_000);
        });
        expect_all(&near, 5_000);
    });
}

#[test]
fn several_readers_get_each_message_once() {
    let [near, far] = join(&endpoints());
    let read = || std::iter::from_fn(|| far.recv().unwrap().map(Vec::from)).collect::<Vec<_>>();
    let sent: Vec<_> = (0..20_000u32).map(|number| number.to_be_bytes().to_vec()).collect();
    let mut received = thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(read));
        sent.iter().for_each(|message| near.send(message).unwrap());
        near.close().unwrap();
        readers.map(|reader| reader.join().unwrap()).concat()
    });
    received.sort();
    assert!(received == sent);
}

#[test]
fn a_slow_reader_holds_back_only_its_own_sender_and_a_drop_drains() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    let [other_near, other_far] = join(&endpoints);
    let sent = fill(&near);
    other_near.send(b"past").unwrap();
    assert_eq!(next(&other_far), b"past");
    drop(near);
    expect_all(&far, sent);
}

#[test]
fn a_held_lock_does_not_hold_up_the_worker() {
    let endpoints = endpoints();
    let listener = endpoints[1].bind("held".parse().unwrap()).unwrap();
    let near = endpoints[0].connect(&Connect::new(endpoints[1].address(), "held".parse().unwrap()));
    let near = near.unwrap();
    let far = listener.accept().unwrap();
    let [other_near, other_far] = join(&endpoints);
    let held = (lock(&far.shared.incoming), lock(&far.shared.outgoing));
    far.shared.notify_worker();
    near.send(b"held").unwrap();
    near.flush().unwrap();
    other_near.send(b"past").unwrap();
    assert_eq!(next(&other_far), b"past");
    drop(held);
    assert_eq!(next(&far), b"held");
}

#[test]
fn flush_waits_for_the_peer() {
    let [near, far] = join(&endpoints());
    near.send(&vec![7; 8 << 20]).unwrap();
    near.set_write_timeout(Some(MOMENT));
    assert_eq!(kind(near.flush()), ErrorKind::TimedOut);
    assert_eq!(next(&far).len(), 8 << 20);
    near.set_write_timeout(Some(TIMEOUT));
    near.flush().unwrap();
}

#[test]
fn a_message_past_the_limit_goes_in_parts() {
    let mut config = Config::default();
    config.limits.message = 5_000;
    let [near, far] = join(&endpoints_with(&config));
    assert_eq!(kind(near.send(&[0; 5_001])), ErrorKind::InvalidInput);
    (0..20).for_each(|part| near.send_part(&[part; 5_000]).unwrap());
    near.send(&[]).unwrap();
    assert_eq!(kind(far.recv()), ErrorKind::InvalidData);
    let mut whole = Vec::<u8>::new();
    while far
        .recv_part()
        .unwrap()
        .inspect(|part| whole.extend(&**part))
        .is_some_and(|p| !p.is_end())
    {}
    assert!(whole == (0..20).flat_map(|part| [part; 5_000]).collect::<Vec<u8>>());
}

#[test]
fn a_cancelled_receive_keeps_the_part_that_it_had() {
    let [near, far] = join(&endpoints());
    near.send_part(b"first ").unwrap();
    far.set_read_timeout(Some(MOMENT));
    assert_eq!(kind(far.recv()), ErrorKind::TimedOut);
    assert!(pin!(far.recv_async()).poll(&mut Context::from_waker(Waker::noop())).is_pending());
    near.send(b"second").unwrap();
    far.set_read_timeout(Some(TIMEOUT));
    assert_eq!(next(&far), b"first second");
}

#[test]
fn expedited_messages_pass_a_closed_window() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    let sent = fill(&near);
    assert_eq!(kind(near.send_expedited(&[0; 17])), ErrorKind::InvalidInput);
    // The third is taken only once the first is acknowledged.
    (0..3).for_each(|number| near.send_expedited(&[number]).unwrap());
    let first = far.recv().unwrap().unwrap();
    assert!(first.is_expedited() && *first == [0]);
    drop(near);
    let (expedited, normal): (Vec<_>, Vec<_>) =
        std::iter::from_fn(|| far.recv().unwrap()).partition(|message| message.is_expedited());
    assert_eq!((expedited.len(), normal.len() as u64), (2, sent));
}

#[test]
fn expedited_messages_need_agreement() {
    let mut config = Config::default();
    config.iso.expedited = false;
    let [near, _far] = join(&endpoints_with(&config));
    assert_eq!(kind(near.send_expedited(b"!")), ErrorKind::Unsupported);
}

#[test]
fn an_abort_reaches_a_sender_that_never_reads_and_accounts_for_every_message() {
    let [near, far] = join(&endpoints());
    let sent = fill(&near);
    let _ = fill(&far);
    far.abort();
    let error = near.close().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    let closed: Closed = error.downcast().unwrap();
    assert!(matches!(closed.cause(), Cause::PeerAborted(_)) && closed.unsent() > 0);
    assert_eq!(closed.acknowledged() + closed.in_doubt() + closed.unsent(), sent);

    let acknowledged = far.close().unwrap_err().downcast::<Closed>().unwrap().acknowledged();
    (0..acknowledged).for_each(|number| assert!(next(&near) == message(number)));
}

#[test]
fn a_panic_aborts() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    thread::spawn(move || panic!("with {near:?}")).join().unwrap_err();
    assert_eq!(kind(far.recv()), ErrorKind::ConnectionReset);
}

#[test]
fn a_tsap_has_one_listener_which_aborts_what_it_never_accepted() {
    let [client, server] = endpoints();
    assert_eq!(kind(client.connect(&connect_to(&server))), ErrorKind::ConnectionRefused);
    let listener = server.bind(tsap()).unwrap();
    assert_eq!(kind(server.bind(tsap())), ErrorKind::AddrInUse);
    listener.set_timeout(Some(Duration::ZERO));
    assert_eq!(kind(listener.accept()), ErrorKind::TimedOut);
    let waiting = client.connect(&connect_to(&server)).unwrap();
    waiting.send(b"unheard").and_then(|()| waiting.flush()).unwrap();
    drop(listener);
    assert_eq!(kind(waiting.recv()), ErrorKind::ConnectionReset);

    let listener = server.bind_once(tsap()).unwrap();
    let _first = client.connect(&connect_to(&server).user_data(b"me").unwrap()).unwrap();
    let accepted = listener.accept().unwrap();
    assert_eq!((accepted.peer(), accepted.user_data()), (client.address().into(), &b"me"[..]));
    assert_eq!(kind(client.connect(&connect_to(&server))), ErrorKind::ConnectionRefused);
}

/// Closes in the loop iteration that reads the CC, so that only the DR answers the CC.
struct ClosesAtOnce;

impl Handler for ClosesAtOnce {
    fn connected(&mut self, cx: &mut crate::Context, connection: ConnectionId) {
        cx.close(connection);
    }

    fn message(&mut self, _: &mut crate::Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        Delivery::Taken
    }

    fn closed(&mut self, cx: &mut crate::Context, _: ConnectionId, _: &Closed) {
        cx.stop();
    }
}

#[test]
fn a_connection_that_is_closed_at_once_is_still_accepted() {
    let (near, far) = MemoryLink::pair(1500).unwrap();
    let server = Endpoint::start(&Config::default(), vec![far], &[]).unwrap();
    let listener = server.bind(tsap()).unwrap();
    listener.set_timeout(Some(TIMEOUT));
    let mut client = Worker::new(&Config::default(), near, ClosesAtOnce).unwrap();
    client.with(|_, cx| cx.connect(&connect_to(&server))).unwrap();
    client.run().unwrap();
    let accepted = listener.accept().unwrap();
    assert_eq!(accepted.recv().unwrap(), None);
    accepted.close().unwrap();
}

#[test]
fn a_connection_attempt_that_cannot_succeed_fails() {
    let [client, _server] = endpoints();
    let nobody = Connect::new(MacAddress::new([2, 0, 0, 0, 0, 9]), tsap());
    assert_eq!(kind(client.connect_timeout(&nobody, MOMENT)), ErrorKind::TimedOut);
    let everybody = Connect::new(MacAddress::BROADCAST, tsap());
    assert_eq!(kind(client.connect(&everybody)), ErrorKind::InvalidInput);
}

#[test]
fn datagrams_go_there_and_back() {
    let [client, server] = endpoints();
    let own = "own".parse().unwrap();
    let near = client.bind_datagram(own).unwrap();
    let far = server.bind_datagram(tsap()).unwrap();
    assert_eq!(kind(near.send_to(&[0; 2_000], server.address(), tsap())), ErrorKind::InvalidInput);
    near.send_to(b"ping", MacAddress::BROADCAST, tsap()).unwrap();
    let (ping, peer, source) = far.recv_from().unwrap();
    far.send_to(&ping, peer, source).unwrap();
    assert_eq!(near.recv_from().unwrap(), (b"ping".to_vec(), server.address().into(), tsap()));
}

#[test]
fn shutdown_drains_what_the_handles_had_queued() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    let [client, _server] = endpoints;
    let sent = fill(&near);
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(kind(near.recv()), ErrorKind::NetworkDown));
        scope.spawn(|| client.shutdown(Duration::MAX).unwrap());
        expect_all(&far, sent);
    });
}

#[test]
fn a_stop_is_no_clean_end_to_the_peer() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    endpoints[0].control().stop(TIMEOUT);
    assert_eq!(kind(near.recv()), ErrorKind::NetworkDown);
    assert_eq!(kind(far.recv()), ErrorKind::ConnectionReset);
}

/// A link that fails for good once the flag is set.
struct Fragile(MemoryLink, Arc<AtomicBool>);

impl Link for Fragile {
    crate::forward_link!(0: frame, commit, flush);

    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize> {
        if self.1.load(Ordering::Relaxed) {
            return Err(io::Error::other("unplugged"));
        }
        self.0.receive(now, each)
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        self.0.wait(waker, Some(timeout.unwrap_or(MOMENT).min(MOMENT)))
    }
}

#[test]
fn a_failed_engine_ends_every_wait() {
    let (near, far) = MemoryLink::pair(1500).unwrap();
    let broken = Arc::<AtomicBool>::default();
    let endpoints = [Fragile(near, broken.clone()), Fragile(far, broken.clone())]
        .map(|link| Endpoint::start(&Config::default(), vec![link], &[]).unwrap());
    let [near, _far] = join(&endpoints);
    let [client, server] = endpoints;
    let listener = client.bind(tsap()).unwrap();
    let socket = client.bind_datagram(tsap()).unwrap();
    let nobody = Connect::new(MacAddress::new([2, 0, 0, 0, 0, 9]), tsap());
    let down = |kind| assert_eq!(kind, ErrorKind::NetworkDown);
    fill(&near);
    thread::scope(|scope| {
        scope.spawn(|| down(kind(near.recv())));
        scope.spawn(|| down(kind((0..).try_for_each(|_| near.send(&[0; 9_000])))));
        scope.spawn(|| down(kind(client.connect(&nobody))));
        scope.spawn(|| down(kind(socket.recv_from())));
        scope.spawn(|| assert_eq!(listener.incoming().map(|next| down(kind(next))).count(), 1));
        broken.store(true, Ordering::Relaxed);
    });
    down(kind(near.close()));
    down(kind(client.connect(&nobody)));
    down(kind(socket.send_to(b"", server.address(), tsap())));
    assert!(matches!(client.shutdown(TIMEOUT), Err(Error::Link(_))));
}

#[tokio::test]
async fn tasks_share_connections_on_one_thread() {
    let [client, server] = endpoints();
    let listener = server.bind(tsap()).unwrap();
    let connect = connect_to(&server);
    let client = Arc::new(client);
    let mut tasks = tokio::task::JoinSet::new();
    for number in 0..100 {
        let client = client.clone();
        let connect = connect.clone();
        tasks.spawn(async move {
            let connection = client.connect_async(&connect).await?;
            connection.send_async(&message(number)).await?;
            assert!(*connection.recv_async().await?.unwrap() == message(number));
            connection.close_async().await.map(drop)
        });
        let accepted = listener.accept_async().await.unwrap();
        tasks.spawn(async move {
            while let Some(message) = accepted.recv_async().await? {
                accepted.send_async(&message).await?;
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().for_each(Result::unwrap);
}

#[test]
fn a_long_message_goes_in_parts_that_the_memory_can_hold() {
    let mut config = Config::default();
    config.iso.max_tpdu = Some(128);
    config.limits.memory = 1 << 20;
    config.limits.message = 1 << 17;
    let endpoints = endpoints_with(&config);
    let [near, far] = join(&endpoints);
    near.send(&[7; 100_000]).unwrap();
    assert!(next(&far) == [7; 100_000]);
}

#[cfg(feature = "xtp")]
#[test]
fn a_flush_fails_where_nothing_acknowledges_and_the_connection_goes_on() {
    let mut config = Config { protocol: crate::config::Protocol::Xtp, ..Config::default() };
    config.xtp.error_control = crate::config::ErrorControl::Off;
    let endpoints = endpoints_with(&config);
    let [near, far] = join(&endpoints);
    near.flush().unwrap();
    for message in [b"one", b"two"] {
        near.send(message).unwrap();
        assert_eq!(kind(near.flush()), ErrorKind::Unsupported);
        assert_eq!(next(&far), message);
    }
}

#[cfg(feature = "xtp")]
#[test]
fn a_multicast_receiver_is_told_that_it_cannot_send() {
    let group = MacAddress::new([3, 0, 0, 0, 0, 7]);
    let mut config = Config { protocol: crate::config::Protocol::Xtp, ..Config::default() };
    config.network.groups.push(group);
    config.xtp.receivers = Some(1);
    let [sender, receiver] = endpoints_with(&config);
    let listener = receiver.bind(tsap()).unwrap();
    let _near = sender.connect(&Connect::new(group, tsap())).unwrap();
    assert_eq!(kind(listener.accept().unwrap().send(b"no")), ErrorKind::Unsupported);
}

#[test]
fn handshakes_that_are_under_way_do_not_overfill_the_backlog() {
    // The delay has all the requests come before the first handshake is complete.
    let delay = "delay=100ms".parse().unwrap();
    let [client, server] = <[_; 2]>::from(MemoryLink::pair(1500).unwrap()).map(|link| {
        Endpoint::start(&Config::default(), vec![Impaired::new(link, &delay)], &[]).unwrap()
    });
    let listener = server.bind(tsap()).unwrap();
    let connect = connect_to(&server);
    let mut attempts: Vec<_> =
        (0..1_500).map(|_| Box::pin(client.connect_async(&connect))).collect();
    let mut connections = Vec::new();
    while !attempts.is_empty() {
        attempts.retain_mut(|attempt| {
            let outcome = attempt.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            outcome.map(|outcome| connections.extend(outcome)).is_pending()
        });
        thread::yield_now();
    }
    // Once its message is acknowledged or refused, the server has dealt with a connection.
    connections.iter().for_each(|connection| _ = connection.send(b""));
    connections.iter().for_each(|connection| _ = connection.flush());
    listener.set_timeout(Some(Duration::ZERO));
    assert_eq!(std::iter::from_fn(|| listener.accept().ok()).count(), 1_024);
}
