//! Programs that are written for sockets. Each returns what its two ends have seen.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::LazyLock;

use futures_util::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response, client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::join;
use tokio::sync::oneshot;
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use crate::transports::{Kind, Socket, Transport};

pub(crate) const BODY_LEN: usize = 1 << 20;
pub(crate) const FRAME_COUNT: usize = 5_000;

static BODY: LazyLock<Bytes> = LazyLock::new(|| {
    let mut body = vec![0; BODY_LEN];
    fastrand::Rng::with_seed(1).fill(&mut body);
    body.into()
});

type Outcome<T> = Result<T, ErrorKind>;

async fn get_outcome<T>(future: impl Future<Output = io::Result<T>>) -> Outcome<T> {
    future.await.map_err(|error| error.kind())
}

/// Returns whether the rest of the stream is `expected`.
async fn read_and_compare(socket: &mut Socket, expected: &[u8]) -> io::Result<bool> {
    let mut received = Vec::new();
    socket.read_to_end(&mut received).await?;
    Ok(received == expected)
}

/// Writes `octets` and shuts down. Returns whether the peer then sends the same.
async fn write_then_read(mut socket: Socket, octets: &[u8]) -> io::Result<bool> {
    socket.write_all(octets).await?;
    socket.shutdown().await?;
    read_and_compare(&mut socket, octets).await
}

/// A TCP client reaches a TCP server through two proxies, between which `transport` lies. The server
/// replies only after the end of the request.
pub(crate) async fn run_proxy(transport: &Transport) -> (Outcome<bool>, [Outcome<(u64, u64)>; 2]) {
    let tcp = Transport::start(Kind::KernelTcp).await;
    let [client, entry] = tcp.connect_pair().await;
    let [uplink, downlink] = transport.connect_pair().await;
    let [exit, mut server] = tcp.connect_pair().await;
    let relay = async |mut inbound: Socket, mut outbound: Socket| {
        get_outcome(copy_bidirectional(&mut inbound, &mut outbound)).await
    };
    let serve = async move {
        let mut request = Vec::new();
        server.read_to_end(&mut request).await?;
        server.write_all(&request).await
    };
    let request = get_outcome(write_then_read(client, &BODY));
    let (reply, first, second, _) =
        join!(request, relay(entry, uplink), relay(downlink, exit), serve);
    (reply, [first, second])
}

/// Returns the outcomes of the client's writer, its reader and the server.
pub(crate) async fn run_framed_echo(
    transport: &Transport,
) -> (Outcome<()>, Outcome<usize>, Outcome<()>) {
    let [(mut requests, replies), (echo, received)] = (transport.connect_pair().await)
        .map(|socket| Framed::new(socket, LengthDelimitedCodec::new()).split::<Bytes>());
    let get_frame = |index: usize| BODY.slice(index..index + index % 300);
    let write = async {
        requests.send_all(&mut stream::iter((0..FRAME_COUNT).map(get_frame).map(Ok))).await?;
        requests.close().await
    };
    let read = replies.try_fold(0, async |index, frame| {
        assert!(frame == get_frame(index), "frame {index}");
        Ok(index + 1)
    });
    let serve = received.map_ok(Bytes::from).forward(echo);
    join!(get_outcome(write), get_outcome(read), get_outcome(serve))
}

pub(crate) async fn shut_down_simultaneously(transport: &Transport) -> [Outcome<bool>; 2] {
    // Neither end reads before its shutdown, so this must fit into TCP's buffers.
    let [client, server] = (transport.connect_pair().await)
        .map(|socket| get_outcome(write_then_read(socket, &BODY[..32 << 10])));
    join!(client, server).into()
}

/// Returns the outcome of the client's read, after the server has read half of a request.
pub(crate) async fn drop_with_unread_data(transport: &Transport) -> Outcome<usize> {
    let [mut client, mut server] = transport.connect_pair().await;
    client.write_all(b"request").await.unwrap();
    server.read_exact(&mut [0; 3]).await.unwrap();
    drop(server);
    get_outcome(client.read(&mut [0])).await
}

pub(crate) async fn drop_after_writing(transport: &Transport) -> Outcome<bool> {
    let [mut client, mut server] = transport.connect_pair().await;
    let write = async move { server.write_all(&BODY).await.unwrap() };
    join!(write, get_outcome(read_and_compare(&mut client, &BODY))).1
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HttpVersion {
    One,
    Two,
}

/// The end that closes after the last response. The server does so by `graceful_shutdown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closer {
    Client,
    Server,
}

/// Runs hyper's client and server. The two HTTP versions have types without a common trait.
macro_rules! exchange_requests {
    ($handshake:expr, $builder:expr, $socket:expr, $closer:expr) => {{
        let (closing, close_request) = oneshot::channel();
        let serve = async {
            let mut connection = pin!($builder.serve_connection($socket, service_fn(echo_body)));
            tokio::select! {
                outcome = connection.as_mut() => return outcome,
                Ok(()) = close_request => connection.as_mut().graceful_shutdown(),
            }
            connection.await
        };
        let (mut sender, connection) = $handshake.await.unwrap();
        let request = async move {
            for len in [0, 100_000, 10] {
                let body = BODY.slice(..len);
                let request = Request::post("http://test/").body(Full::new(body.clone())).unwrap();
                sender.ready().await?;
                let response = sender.send_request(request).await?;
                assert!(response.collect().await?.to_bytes() == body);
            }
            // The client's connection lasts for as long as `sender` does.
            Ok(($closer == Closer::Server).then(|| (closing.send(()), sender)))
        };
        let (requests, client, server) = join!(request, connection, serve);
        [requests.map(drop), client, server]
    }};
}

async fn echo_body(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    request.collect().map(|body| Ok(Response::new(Full::new(body.unwrap().to_bytes())))).await
}

/// Returns the outcomes of the requests, of the client's connection and of the server's.
pub(crate) async fn run_hyper(
    transport: &Transport,
    version: HttpVersion,
    closer: Closer,
) -> [Result<(), String>; 3] {
    let [client, server] = transport.connect_pair().await.map(TokioIo::new);
    let outcomes: [hyper::Result<()>; 3] = match version {
        HttpVersion::One => {
            let builder = server::conn::http1::Builder::new();
            exchange_requests!(client::conn::http1::handshake(client), builder, server, closer)
        }
        HttpVersion::Two => {
            let builder = server::conn::http2::Builder::new(TokioExecutor::new());
            let handshake = client::conn::http2::handshake(TokioExecutor::new(), client);
            exchange_requests!(handshake, builder, server, closer)
        }
    };
    outcomes.map(|outcome| outcome.map_err(|error| format!("{error:?}")))
}
