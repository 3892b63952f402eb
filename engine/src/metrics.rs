//! An engine's counters and gauges over HTTP, in Prometheus's text format.
//!
//! One thread serves every client without blocking, so a client that stalls does not delay the
//! others.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{Control, Counter};

/// When a further client connects, the oldest is disconnected.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: usize = 16 << 10;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// How often the thread looks whether the engine has stopped.
const WATCH: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// A Prometheus endpoint. Each counter is `tp4x_NAME_total`, at `/metrics`. Each of the
/// [`Gauges`](crate::Gauges) is `tp4x_NAME`. Besides there are `tp4x_connections_open`, and `tp4x_info`,
/// which is 1 and has the version as a label.
///
/// It has no authentication. It holds at most 64 clients, each for at most ten seconds.
#[derive(Debug)]
pub struct Metrics {
    listener: TcpListener,
    /// The labels of `tp4x_info`, as they are written.
    labels: String,
}

impl Metrics {
    /// Listens at `address`. Clients wait until [`Metrics::serve`].
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, labels: label("version", env!("CARGO_PKG_VERSION")) })
    }

    /// Gives `tp4x_info` the labels `io` and `interface`, for the kind of link and its name.
    #[must_use]
    pub fn on_link(mut self, io: &str, interface: &str) -> Self {
        self.labels += &format!(",{},{}", label("io", io), label("interface", interface));
        self
    }

    /// Where it listens, with the port that the system chose for port 0.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Answers on a thread of its own, which ends when the engine has stopped.
    pub fn serve(self, engine: Control) -> io::Result<JoinHandle<()>> {
        thread::Builder::new().name("tp4x-metrics".into()).spawn(move || {
            let mut clients = VecDeque::new();
            while !engine.is_stopped() {
                self.wait(&clients);
                self.admit(&mut clients);
                clients.retain_mut(|client| client.advance(&|| self.exposition(&engine)));
            }
        })
    }

    fn exposition(&self, engine: &Control) -> String {
        let (counters, gauges) = (engine.counters(), engine.gauges());
        let counter = |(counter, value): (Counter, u64)| {
            let name = format!("tp4x_{}_total", counter.name());
            let help = counter.description();
            format!("# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}\n")
        };
        let gauge = |(name, help, value)| {
            format!("# HELP tp4x_{name} {help}\n# TYPE tp4x_{name} gauge\ntp4x_{name} {value}\n")
        };
        let open = counters[Counter::ConnectionsOpened]
            .saturating_sub(counters[Counter::ConnectionsClosed]);
        let open =
            ("connections_open", "Established connections that have not ended.", open as usize);
        let info = format!(
            "# HELP tp4x_info The version and the link, as labels.\n\
             # TYPE tp4x_info gauge\ntp4x_info{{{}}} 1\n",
            self.labels
        );
        let gauges = gauges.iter().chain([open]).map(gauge);
        counters.iter().map(counter).chain(gauges).chain([info]).collect()
    }

    fn wait(&self, clients: &VecDeque<Client>) {
        let mut polled = vec![PollFd::new(&self.listener, PollFlags::IN)];
        polled.extend(clients.iter().map(|client| match client.state {
            ClientState::Writing(_) => PollFd::new(&client.stream, PollFlags::OUT),
            ClientState::Reading(_) | ClientState::Lingering => {
                PollFd::new(&client.stream, PollFlags::IN)
            }
        }));
        // Every socket is tried afterwards, so an interrupted wait loses nothing.
        let _ = poll(&mut polled, Some(&WATCH));
    }

    fn admit(&self, clients: &mut VecDeque<Client>) {
        match self.listener.accept().and_then(|(stream, _)| Client::new(stream)) {
            Ok(client) => clients.push_back(client),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                // When the process is out of descriptors, the listener stays readable and the loop
                // would spin.
                log::debug!("metrics: {error}");
                thread::sleep(Duration::from_millis(50));
            }
        }
        if clients.len() > MAX_CLIENTS {
            clients.pop_front();
        }
    }
}

#[derive(Debug)]
struct Client {
    stream: TcpStream,
    since: Instant,
    state: ClientState,
}

#[derive(Debug)]
enum ClientState {
    Reading(Vec<u8>),
    Writing(Vec<u8>),
    /// The response is sent, and input is discarded until the client closes. Closing with unread
    /// input would reset the connection, and the client could lose the response.
    Lingering,
}

impl Client {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, since: Instant::now(), state: ClientState::Reading(Vec::new()) })
    }

    /// Does what can be done without waiting, and returns whether to keep the client.
    fn advance(&mut self, metrics: &dyn Fn() -> String) -> bool {
        let alive = match self.step(metrics) {
            Ok(octets) => octets > 0,
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        };
        alive && self.since.elapsed() < CLIENT_TIMEOUT
    }

    fn step(&mut self, metrics: &dyn Fn() -> String) -> io::Result<usize> {
        let mut buffer = [0; 4_096];
        match &mut self.state {
            ClientState::Reading(request) => {
                let len = self.stream.read(&mut buffer)?;
                request.extend(buffer[..len].iter().filter(|&&octet| octet != b'\r'));
                if request.len() > MAX_REQUEST || request.windows(2).any(|pair| pair == b"\n\n") {
                    self.state = ClientState::Writing(respond(request, metrics).into_bytes());
                }
                Ok(len)
            }
            ClientState::Writing(response) => {
                let len = self.stream.write(response)?;
                response.drain(..len);
                if response.is_empty() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.state = ClientState::Lingering;
                }
                Ok(len)
            }
            ClientState::Lingering => self.stream.read(&mut buffer),
        }
    }
}

fn respond(request: &[u8], metrics: &dyn Fn() -> String) -> String {
    let mut words = request.split(|octet| b" ?\n".contains(octet));
    let method = words.next().unwrap_or_default();
    let path = words.next().unwrap_or_default();
    let (status, body) = match (method, path) {
        _ if request.len() > MAX_REQUEST => ("431 Request Header Fields Too Large", String::new()),
        (b"GET" | b"HEAD", b"/metrics" | b"/") => ("200 OK", metrics()),
        (b"GET" | b"HEAD", _) => ("404 Not Found", "The counters are at /metrics\n".into()),
        _ => ("405 Method Not Allowed", String::new()),
    };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == b"HEAD" { "" } else { &body },
    )
}

/// A character that is not printable is spelt out, as in Rust.
fn label(name: &str, value: &str) -> String {
    let escape = |character: char| match character {
        '\'' => character.to_string(),
        '"' | '\\' => format!("\\{character}"),
        _ => character.escape_debug().to_string().replace('\\', r"\\"),
    };
    format!("{name}=\"{}\"", value.chars().map(escape).collect::<String>())
}
