//! What a program needs of handles besides messages: its own buffers, refusals, statistics and drops.

use super::*;
use crate::net::Filled;
use crate::{Answer, ConnectionState, Reason};

#[test]
fn a_buffer_of_any_size_receives_every_message() {
    let [near, far] = join(&endpoints());
    // A cancelled call leaves the beginning of a message behind.
    near.send_part(b"begun").and_then(|()| near.flush()).unwrap();
    far.set_read_timeout(Some(MOMENT));
    assert_eq!(kind(far.recv()), ErrorKind::TimedOut);
    far.set_read_timeout(Some(TIMEOUT));
    let sender = thread::spawn(move || {
        near.send(b"").unwrap();
        (0..400).for_each(|number| near.send(&message(number)).unwrap());
    });
    let mut random = fastrand::Rng::with_seed(0);
    let mut messages = vec![Vec::<u8>::new()];
    let mut buffer = [0; 5_000];
    let mut size = 2;
    while let Some(filled) = far.recv_into(&mut buffer[..size]).unwrap() {
        messages.last_mut().unwrap().extend(&buffer[..filled.len]);
        messages.extend(filled.is_end.then(Vec::new));
        size = random.usize(..=buffer.len());
    }
    sender.join().unwrap();
    let sent = [b"begun".into()].into_iter().chain((0..400).map(message)).chain([Vec::new()]);
    assert!(messages.into_iter().eq(sent));
}

#[test]
fn an_expedited_message_waits_for_a_buffer_that_holds_it() {
    let [near, far] = join(&endpoints());
    near.send_expedited(b"urgent").unwrap();
    let mut buffer = [0; 6];
    assert_eq!(kind(far.recv_into(&mut buffer[..5])), ErrorKind::InvalidInput);
    let filled = far.recv_into(&mut buffer).unwrap();
    assert_eq!(filled, Some(Filled { len: 6, is_end: true, is_expedited: true }));
    assert_eq!(&buffer, b"urgent");
}

#[test]
fn a_listener_refuses_by_its_own_rule() {
    let [client, server] = endpoints();
    let decide = |request: &crate::Request| match request.user_data() {
        b"friend" => Answer::accept().user_data(b"welcome").unwrap(),
        b"unsure" => Answer::later(),
        _ => Answer::refuse(Reason::ADDRESS_UNKNOWN).user_data(b"who?").unwrap(),
    };
    let listener = server.bind_with(tsap(), decide).unwrap();
    let call = |name: &[u8]| client.connect(&connect_to(&server).user_data(name).unwrap());
    let closed: Closed = call(b"stranger").unwrap_err().downcast().unwrap();
    assert_eq!(closed.cause(), Cause::Refused(Reason::ADDRESS_UNKNOWN));
    assert_eq!(closed.user_data(), b"who?");
    assert_eq!(kind(call(b"unsure")), ErrorKind::ConnectionRefused);
    let friend = call(b"friend").unwrap();
    assert_eq!(friend.user_data(), b"welcome");
    assert_eq!(listener.accept().unwrap().user_data(), b"friend");
}

#[test]
fn statistics_show_a_stall_at_both_ends_and_outlive_the_connection() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    let sent = fill(&near);
    let deadline = Instant::now() + TIMEOUT;
    let stalled = std::iter::repeat_with(|| near.stats().unwrap())
        .take_while(|_| Instant::now() < deadline)
        .find(|stats| stats.peer_window == Some(0) && stats.octets_in_flight == 0)
        .unwrap();
    assert_eq!((stalled.state, stalled.called), (ConnectionState::Open, tsap()));
    assert_eq!(stalled.peer, endpoints[1].address().into());
    assert!(stalled.round_trip.is_some() && stalled.octets_unsent > 256 << 10, "{stalled}");
    assert!(far.stats().unwrap().is_receiving_paused);

    thread::scope(|scope| {
        scope.spawn(|| expect_all(&far, sent));
        near.close().unwrap();
    });
    let last = near.stats().unwrap();
    assert_eq!(last.state, ConnectionState::Ended(Cause::Closed));
    assert_eq!((last.progress.messages_acknowledged, last.octets_unsent), (sent, 0));
}

#[test]
fn the_end_of_a_burst_is_sent_without_a_flush() {
    let [near, far] = join(&endpoints());
    for burst in (1..300).step_by(7) {
        (0..burst).for_each(|_| near.send(b"burst").unwrap());
        (0..burst).for_each(|_| assert_eq!(next(&far), b"burst"));
    }
}

/// Endpoints whose last drop would wait for a peer that does not read for longer than any test runs.
fn patient_endpoints() -> [Endpoint; 2] {
    let mut config = Config::default();
    config.lifetimes.retry = 10 * TIMEOUT;
    config.lifetimes.inactivity = 100 * TIMEOUT;
    endpoints_with(&config)
}

#[test]
fn a_task_drops_the_last_handle_without_waiting_and_its_thread_waits_at_exit() {
    let endpoints = patient_endpoints();
    let [near, far] = join(&endpoints);
    let [client, _server] = endpoints;
    let control = client.control().clone();
    let sent = fill(&near);
    let (dropped, has_dropped) = std::sync::mpsc::channel();
    let executor = thread::spawn(move || {
        assert!(pin!(near.recv_async()).poll(&mut Context::from_waker(Waker::noop())).is_pending());
        drop((client, near));
        dropped.send(()).unwrap();
    });
    has_dropped.recv_timeout(TIMEOUT).unwrap();
    assert!(!control.is_stopped());
    let reader = thread::spawn(move || expect_all(&far, sent));
    executor.join().unwrap();
    assert!(control.is_stopped());
    reader.join().unwrap();
}

#[test]
fn a_blocking_program_has_stopped_its_engine_when_the_last_drop_returns() {
    let endpoints = endpoints();
    let [near, _far] = join(&endpoints);
    let [client, _server] = endpoints;
    let control = client.control().clone();
    near.send(b"last").unwrap();
    drop((client, near));
    assert!(control.is_stopped());
}

#[tokio::test]
async fn a_task_shuts_down_while_another_on_its_thread_reads() {
    let endpoints = patient_endpoints();
    let [near, far] = join(&endpoints);
    let [client, _server] = endpoints;
    let sent = fill(&near);
    let reader = tokio::spawn(async move {
        for number in 0..sent {
            assert!(*far.recv_async().await.unwrap().unwrap() == message(number));
        }
    });
    client.shutdown_async(Duration::MAX).await.unwrap();
    reader.await.unwrap();
}

#[test]
fn a_listeners_rule_may_hold_the_last_handle() {
    let endpoints = endpoints();
    let [near, far] = join(&endpoints);
    let [client, _server] = endpoints;
    let (control, held) = (client.control().clone(), client.clone());
    let rule = move |_: &crate::Request| {
        let _ = &held;
        Answer::accept()
    };
    let listener = client.bind_with(tsap(), rule).unwrap();
    let sent = fill(&near);
    let reader = thread::spawn(move || expect_all(&far, sent));
    drop((near, client, listener));
    assert!(control.is_stopped());
    reader.join().unwrap();
}

#[test]
fn the_statistics_after_a_stop_do_not_say_open() {
    let endpoints = endpoints();
    let [near, _far] = join(&endpoints);
    endpoints[0].control().stop(TIMEOUT);
    assert_eq!(kind(near.recv()), ErrorKind::NetworkDown);
    assert_eq!(near.stats().unwrap().state, ConnectionState::Ended(Cause::Aborted));
}
