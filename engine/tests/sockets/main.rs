//! The same programs over tokio's `TcpStream` and over `net::Stream`, which must have the same outcomes.

mod programs;
mod transports;

use std::fmt::Debug;
use std::time::Duration;

use self::transports::Transport;

/// Each program runs this often on each transport, because the ends of a connection race.
const REPETITIONS: usize = 8;
/// Far longer than any program takes, even on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Checks that `program` has the `expected` outcome on TCP, and then on every other transport.
async fn compare_with_tcp<T: Debug + PartialEq>(
    program: impl AsyncFn(&Transport) -> T,
    expected: T,
) {
    for kind in transports::list_kinds() {
        let transport = Transport::start(kind).await;
        for repetition in 0..REPETITIONS {
            let outcome = tokio::time::timeout(TIMEOUT, program(&transport)).await;
            assert_eq!(outcome.as_ref(), Ok(&expected), "{kind:?}, repetition {repetition}");
        }
    }
}

#[tokio::test]
async fn a_proxy_returns_the_reply_that_follows_a_shutdown() {
    const LEN: usize = programs::BODY_LEN;
    let expected = (Ok(true), [Ok((LEN as u64, LEN as u64)); 2]);
    compare_with_tcp(programs::run_proxy, expected).await;
}

#[tokio::test]
async fn a_framed_echo_returns_every_frame() {
    compare_with_tcp(programs::run_framed_echo, (Ok(()), Ok(programs::FRAME_COUNT), Ok(()))).await;
}

#[tokio::test]
async fn both_ends_may_shut_down_at_once() {
    compare_with_tcp(programs::shut_down_simultaneously, [Ok(true); 2]).await;
}

#[tokio::test]
async fn a_drop_with_unread_data_resets_the_connection() {
    let expected = Err(std::io::ErrorKind::ConnectionReset);
    compare_with_tcp(programs::drop_with_unread_data, expected).await;
}

#[tokio::test]
async fn a_drop_without_unread_data_ends_the_stream() {
    compare_with_tcp(programs::drop_after_writing, Ok(true)).await;
}

#[tokio::test]
async fn hyper_ends_its_connections_without_an_error() {
    use programs::{Closer, HttpVersion};
    for version in [HttpVersion::One, HttpVersion::Two] {
        for closer in [Closer::Client, Closer::Server] {
            let program = async |transport: &Transport| {
                (version, closer, programs::run_hyper(transport, version, closer).await)
            };
            compare_with_tcp(program, (version, closer, [Ok(()), Ok(()), Ok(())])).await;
        }
    }
}
