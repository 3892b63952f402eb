//! A connection as a byte stream.

use std::io::{Read, Write};

use super::*;
use crate::net::Stream;

fn streams() -> [Stream; 2] {
    join(&endpoints()).map(Connection::into_stream)
}

fn octets(len: usize) -> Vec<u8> {
    let mut octets = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut octets);
    octets
}

#[test]
fn a_write_may_be_longer_than_any_message() {
    for limit in [1_000, Config::default().limits.message] {
        let mut config = Config::default();
        config.limits.message = limit;
        let [near, far] = join(&endpoints_with(&config)).map(Connection::into_stream);
        let sent = octets(limit + 1_000_001);
        let mut received = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                (&near).write_all(&sent).unwrap();
                near.get_ref().close().unwrap();
            });
            io::copy(&mut &far, &mut received).unwrap();
        });
        assert!(received == sent);
    }
}

#[test]
fn an_empty_message_is_not_the_end() {
    let [near, far] = join(&endpoints());
    let mut far = far.into_stream();
    near.send(b"").and_then(|()| near.flush()).unwrap();
    far.get_ref().set_read_timeout(Some(MOMENT));
    assert_eq!(kind(far.read(&mut [0; 8])), ErrorKind::TimedOut);
    assert_eq!(far.read(&mut []).unwrap(), 0);
    far.get_ref().set_read_timeout(Some(TIMEOUT));
    for message in ["one", "", "", "two", ""] {
        near.send(message.as_bytes()).unwrap();
    }
    near.close().unwrap();
    assert_eq!(io::read_to_string(&far).unwrap(), "onetwo");
    far.flush().unwrap();
    assert_eq!(kind(far.write(b"late")), ErrorKind::BrokenPipe);
}

#[test]
fn a_failure_is_never_the_end_however_often_it_is_read() {
    let [mut near, mut far] = streams();
    near.write_all(b"cut short").and_then(|()| near.get_ref().flush()).unwrap();
    near.get_ref().abort();
    let mut received = Vec::new();
    assert_eq!(kind(far.read_to_end(&mut received)), ErrorKind::ConnectionReset);
    assert_eq!(received, b"cut short");
    assert_eq!(kind(far.read(&mut [0])), ErrorKind::ConnectionReset);
    assert_eq!(kind(far.flush()), ErrorKind::ConnectionReset);

    let endpoints = endpoints();
    let [near, _far] = join(&endpoints);
    endpoints[0].control().stop(TIMEOUT);
    assert_eq!(kind(near.into_stream().read(&mut [0])), ErrorKind::NetworkDown);
}

#[test]
fn a_reply_that_closing_has_cut_off_is_not_an_empty_reply() {
    let [mut near, _far] = streams();
    near.write_all(b"request").unwrap();
    near.get_ref().close().unwrap();
    assert_eq!(kind(near.read(&mut [0])), ErrorKind::NotConnected);
}

#[test]
fn a_reply_follows_a_shutdown() {
    let [mut client, mut server] = streams();
    client.write_all(b"request").and_then(|()| client.get_ref().shutdown()).unwrap();
    assert_eq!(kind(client.write(b"late")), ErrorKind::BrokenPipe);
    assert_eq!(io::read_to_string(&server).unwrap(), "request");
    server.write_all(b"reply").and_then(|()| server.get_ref().shutdown()).unwrap();
    assert_eq!(io::read_to_string(&client).unwrap(), "reply");
    client.get_ref().close().unwrap();
    assert_eq!(server.get_ref().wait_closed().unwrap().cause(), Cause::PeerClosed);
}

#[test]
fn without_half_close_a_shutdown_makes_reading_fail() {
    let mut config = Config::default();
    config.iso.extensions = false;
    config.iso.linger = Duration::ZERO;
    let [client, server] = join(&endpoints_with(&config));
    assert!(!client.has_half_close());
    client.send(b"request").and_then(|()| client.shutdown()).unwrap();
    assert_eq!(kind(client.recv()), ErrorKind::NotConnected);
    assert_eq!(kind(client.into_stream().read(&mut [0])), ErrorKind::NotConnected);
    assert_eq!(io::read_to_string(server.into_stream()).unwrap(), "request");
}

#[test]
fn two_shutdowns_behind_full_queues_do_not_wait_for_each_other() {
    let ends = join(&endpoints());
    let counts = ends.each_ref().map(fill);
    ends.iter().for_each(|end| end.shutdown().unwrap());
    expect_all(&ends[0], counts[1]);
    expect_all(&ends[1], counts[0]);
}

#[test]
fn a_drop_with_unread_data_delivers_the_reply_and_then_resets() {
    let [mut client, mut server] = streams();
    client.write_all(b"request").unwrap();
    server.read_exact(&mut [0; 3]).and_then(|()| server.write_all(b"disk full")).unwrap();
    drop(server);
    let mut reply = Vec::new();
    assert_eq!(kind(client.read_to_end(&mut reply)), ErrorKind::ConnectionReset);
    assert_eq!(reply, b"disk full");
    assert_eq!(kind(client.get_ref().flush()), ErrorKind::ConnectionReset);
    assert_eq!(kind(client.get_ref().close()), ErrorKind::ConnectionReset);
}

#[test]
fn an_upload_to_a_dropped_stream_fails_although_the_peer_has_shut_down() {
    let endpoints = endpoints();
    let [mut client, server] = join(&endpoints).map(Connection::into_stream);
    drop(server);
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    let written = client.write(&octets(60_000));
    assert!(
        written.is_err() || (client.get_ref().wait_closed().is_err() && client.flush().is_err())
    );
}

#[test]
fn data_for_a_dropped_handle_resets_even_if_its_own_cannot_be_delivered() {
    let endpoints = endpoints();
    let [client, server] = join(&endpoints);
    fill(&server);
    drop(server);
    client.send(b"unread").unwrap();
    assert_eq!(kind(client.wait_closed()), ErrorKind::ConnectionReset);
}

#[test]
fn an_expedited_message_is_neither_mixed_in_nor_lost() {
    let [near, mut far] = streams();
    near.get_ref().send_expedited(b"!").unwrap();
    (&near).write_all(b"data").unwrap();
    drop(near);
    assert_eq!(kind(far.read(&mut [0; 8])), ErrorKind::InvalidData);
    assert_eq!(next(far.get_ref()), b"!");
    assert_eq!(io::read_to_string(far).unwrap(), "data");
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn tasks_on_one_thread_write_echo_and_read_past_every_buffer() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};

    let [(mut near_in, mut near_out), (mut far_in, mut far_out)] = streams().map(split);
    let echo = tokio::spawn(async move { copy(&mut far_in, &mut far_out).await });
    let writer =
        tokio::spawn(async move { near_out.write_all(&octets(30 << 20)).await.map(|()| near_out) });
    let mut received = vec![0; 30 << 20];
    near_in.read_exact(&mut received).await.unwrap();
    assert!(received == octets(30 << 20));
    writer.await.unwrap().unwrap().shutdown().await.unwrap();
    assert_eq!(echo.await.unwrap().unwrap(), 30 << 20);
}

#[test]
fn a_shutdown_under_a_writer_delivers_what_was_taken_and_is_no_clean_end() {
    let endpoints = endpoints();
    let [mut near, mut far] = join(&endpoints).map(Connection::into_stream);
    let [client, _server] = endpoints;
    let writer = thread::spawn(move || (0..).map_while(|_| near.write(&[7; 9_000]).ok()).sum());
    far.read_exact(&mut [0]).unwrap();
    let shutdown = thread::spawn(|| client.shutdown(TIMEOUT));
    let mut rest = Vec::new();
    assert_eq!(kind(far.read_to_end(&mut rest)), ErrorKind::ConnectionReset);
    let written: usize = writer.join().unwrap();
    assert_eq!(1 + rest.len(), written);
    shutdown.join().unwrap().unwrap();
}

#[cfg(feature = "xtp")]
#[test]
fn a_connection_that_may_lose_messages_is_no_stream() {
    let mut config = Config { protocol: crate::config::Protocol::Xtp, ..Config::default() };
    config.xtp.error_control = crate::config::ErrorControl::Off;
    for end in join(&endpoints_with(&config)) {
        assert_eq!(kind(end.into_stream().read(&mut [0])), ErrorKind::Unsupported);
    }
}
