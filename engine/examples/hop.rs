//! What the hop to another thread costs: one client as a handler, and as each kind of handle.
//!
//! Run it with `cargo run --release -p tp4x-engine --example hop`. It needs two cores. The server
//! runs on the client's worker thread, across a link in memory, so that the user's thread has the
//! other core to itself and the hop is the only difference.
//!
//! The three clients take turns in short rounds. The hop costs more where the two cores share no cache,
//! and a virtual machine's cores move. So the rounds in which they were furthest apart get a table of
//! their own. An argument sets the number of rounds.

use std::error::Error;
use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{env, io, thread};

use tp4x_engine::link::{Link, MemoryLink};
use tp4x_engine::net::{Connection, Endpoint};
use tp4x_engine::{
    Answer, Config, Connect, ConnectionId, Context, Delivery, Handler, Instant, Message, Request,
    Worker, forward_link,
};

type Outcome<T> = Result<T, Box<dyn Error>>;

const ROUND_TRIPS: usize = 1_000;
const REQUEST: &[u8] = &[b'?'; 64];
/// The lengths and the numbers of the messages that are streamed.
const STREAMS: [(usize, usize); 2] = [(64, 300_000), (64 << 10, 1_500)];

/// Echoes requests, and discards all other messages.
struct Server;

impl Handler for Server {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept().in_parts()
    }

    fn message(&mut self, cx: &mut Context, from: ConnectionId, message: Message<'_>) -> Delivery {
        if message.first() == REQUEST.first() {
            cx.send(from, &message).expect("one reply at a time has room");
        }
        Delivery::Taken
    }
}

/// A link that runs one loop iteration of the server at its far end after each of the client's.
struct Served(MemoryLink, Worker<MemoryLink, Server>);

impl Served {
    fn new() -> Outcome<(Self, Connect)> {
        let (near, far) = MemoryLink::pair(1500)?;
        let connect = Connect::new(far.address(), "hop".parse()?);
        Ok((Self(near, Worker::new(&Config::default(), far, Server)?), connect))
    }
}

impl Link for Served {
    forward_link!(0: receive, frame, commit);

    fn flush(&mut self, now: Instant) -> io::Result<()> {
        self.0.flush(now)?;
        self.1.poll().map(drop).map_err(io::Error::other)
    }

    fn wait(&mut self, _: BorrowedFd<'_>, _: Option<Duration>) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Client {
    is_open: bool,
    replies: usize,
}

impl Handler for Client {
    fn connected(&mut self, _: &mut Context, _: ConnectionId) {
        self.is_open = true;
    }

    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        self.replies += 1;
        Delivery::Taken
    }
}

trait Api {
    fn round_trip(&mut self) -> Outcome<()>;
    /// Sends `count` messages, and waits until they are acknowledged.
    fn stream(&mut self, message: &[u8], count: usize) -> Outcome<()>;
}

impl Api for (Worker<Served, Client>, ConnectionId) {
    fn round_trip(&mut self) -> Outcome<()> {
        let worker = &mut self.0;
        let id = self.1;
        let replies = worker.handler().replies;
        worker.with(|_, cx| cx.send(id, REQUEST))?;
        while worker.handler().replies == replies {
            worker.poll()?;
        }
        Ok(())
    }

    fn stream(&mut self, message: &[u8], mut count: usize) -> Outcome<()> {
        let worker = &mut self.0;
        let id = self.1;
        loop {
            let progress = worker.with(|_, cx| {
                count -= (0..count).take_while(|_| cx.send(id, message).is_ok()).count();
                cx.progress(id).ok_or("the connection has closed")
            })?;
            if count == 0 && progress.messages_acknowledged == progress.messages_queued {
                return Ok(());
            }
            worker.poll()?;
        }
    }
}

impl Api for &Connection {
    fn round_trip(&mut self) -> Outcome<()> {
        self.send(REQUEST)?;
        Ok(self.recv().map(drop)?)
    }

    fn stream(&mut self, message: &[u8], count: usize) -> Outcome<()> {
        (0..count).try_for_each(|_| self.send(message))?;
        Ok(self.flush()?)
    }
}

impl Api for (tokio::runtime::Runtime, &Connection) {
    fn round_trip(&mut self) -> Outcome<()> {
        self.0.block_on(async {
            self.1.send_async(REQUEST).await?;
            Ok(self.1.recv_async().await.map(drop)?)
        })
    }

    fn stream(&mut self, message: &[u8], count: usize) -> Outcome<()> {
        self.0.block_on(async {
            for _ in 0..count {
                self.1.send_async(message).await?;
            }
            Ok(self.1.flush_async().await?)
        })
    }
}

fn timed(work: impl FnOnce() -> Outcome<()>) -> Outcome<f64> {
    let start = Instant::now();
    work().map(|()| (Instant::now() - start).as_secs_f64())
}

/// The round trip's p50 and p99 in µs, millions of short messages a second, and Gb/s in long ones.
type Figures = [f64; 4];
/// The figures of the handler, the blocking handle and the handle under tokio.
type Round = [Figures; 3];

fn measure(mut api: impl Api) -> Outcome<Figures> {
    // The first use of each buffer is a page fault.
    api.stream(&vec![0; STREAMS[1].0], 500)?;
    let times = (0..ROUND_TRIPS).map(|_| timed(|| api.round_trip()));
    let times = times.collect::<Outcome<Vec<_>>>()?;
    let [p50, p99] = [50, 99].map(|percent| percentile(times.iter().copied(), percent) * 1e6);
    let [small, large] = STREAMS.map(|(len, count)| {
        timed(|| api.stream(&vec![0; len], count)).map(|seconds| count as f64 / seconds)
    });
    Ok([p50, p99, small? / 1e6, large? * STREAMS[1].0 as f64 * 8e-9])
}

fn percentile(values: impl Iterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

fn round(worker_core: usize) -> Outcome<Round> {
    let (link, connect) = Served::new()?;
    let mut worker = Worker::new(&Config::default(), link, Client::default())?;
    let id = worker.with(|_, cx| cx.connect(&connect))?;
    while !worker.handler().is_open {
        worker.poll()?;
    }
    let handler = measure((worker, id))?;

    let (link, connect) = Served::new()?;
    let endpoint = Endpoint::start(&Config::default(), vec![link], &[worker_core])?;
    let connection = endpoint.connect(&connect)?;
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let figures = [handler, measure(&connection)?, measure((runtime, &connection))?];
    endpoint.shutdown(Duration::ZERO)?;
    Ok(figures)
}

fn print_medians(title: &str, rounds: &[Round]) {
    println!("{title:<18}p50, µs   p99, µs   64 octets, M/s   64 KiB, Gb/s   of the handler's");
    for (client, name) in ["handler", "blocking", "tokio"].into_iter().enumerate() {
        let median = |figure: usize| percentile(rounds.iter().map(|it| it[client][figure]), 50);
        let [p50, p99, small, large] = [0, 1, 2, 3].map(median);
        let share = percentile(rounds.iter().map(|it| it[client][3] / it[0][3]), 50) * 100.0;
        println!("  {name:<13}{p50:>10.2}{p99:>10.2}{small:>17.1}{large:>15.1}{share:>18.0}%");
    }
}

fn main() -> Outcome<()> {
    let count: usize = env::args().nth(1).map_or(Ok(100), |count| count.parse())?;
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let [own, .., other] = cores[..] else { return Err("this needs two cores".into()) };
    core_affinity::set_for_current(own);
    let mut rounds = Vec::new();
    for _ in 0..count.max(1) {
        rounds.push(round(other.id)?);
        thread::sleep(Duration::from_millis(100));
    }
    print_medians("All rounds", &rounds);
    // A blocking handle's round trip is a few transfers of a cache line, so it measures the distance.
    rounds.sort_by(|a, b| b[1][0].total_cmp(&a[1][0]));
    print_medians("The furthest 5%", &rounds[..rounds.len().div_ceil(20)]);
    Ok(())
}
