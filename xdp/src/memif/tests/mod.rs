//! Links against each other, and against a client that misbehaves. None of this needs a privilege.

mod disconnect;
mod interrupts;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use rustix::event::{PollFd, PollFlags, poll};
use tempfile::TempDir;
use tp4x_engine::link::{FRAME_OVERHEAD, Link};
use tp4x_engine::{Counter, Counters, Instant};

use super::channel::Channel;
use super::event::Event;
use super::fault::Fault;
use super::handshake::{self, Conversation};
use super::message::Message;
use super::region::Region;
use super::{Builder, MemifLink, Report};

const TIMEOUT: Duration = Duration::from_secs(60);

struct Socket(TempDir);

impl Socket {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("socket")
    }

    fn server(&self) -> Builder {
        Builder::server(self.path()).ledger_directory(self.0.path().join("ledgers"))
    }

    fn client(&self) -> Builder {
        Builder::client(self.path())
    }
}

fn open(builder: Builder) -> (MemifLink, Report) {
    let (mut links, report) = builder.open().unwrap();
    (links.remove(0), report)
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(Instant::now() - start < TIMEOUT, "waited in vain");
        thread::sleep(Duration::from_millis(1));
    }
}

fn frame(number: usize, len: usize) -> Vec<u8> {
    (0..len).map(|at| (number + at % 251) as u8).collect()
}

/// Returns whether the link took the frame.
fn send(link: &mut MemifLink, frame: &[u8]) -> bool {
    let taken = link.frame().map(|buffer| buffer[..frame.len()].copy_from_slice(frame)).is_some();
    if taken {
        link.commit(frame.len());
    }
    link.flush(Instant::ZERO).unwrap();
    taken
}

fn receive(link: &mut MemifLink) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    while link.receive(Instant::ZERO, |frame| frames.push(frame.to_vec())).unwrap() > 0 {}
    frames
}

/// Returns once frames pass both ways, and none is left in a ring.
fn await_contact(a: &mut MemifLink, b: &mut MemifLink) {
    let pass = |from: &mut MemifLink, to: &mut MemifLink| {
        wait_until(|| receive(from).is_empty() && send(from, &[0; 60]) && !receive(to).is_empty())
    };
    pass(a, b);
    pass(b, a);
}

fn count(link: &mut MemifLink, counter: Counter) -> u64 {
    let mut counters = Counters::default();
    link.add_counters(&mut counters);
    counters[counter]
}

fn says(report: &Report, words: &str) -> bool {
    report.diagnose(&Counters::default()).contains(words)
}

#[test]
fn frames_of_every_length_pass_both_ways_and_a_full_ring_loses_none() {
    let socket = Socket::new();
    let mut links = [socket.server(), socket.client()].map(|end| open(end.mtu(9_000)).0);
    for _ in 0..2 {
        links.reverse();
        let [from, to] = &mut links;
        await_contact(from, to);
        // More than the 16-bit indices count.
        let lens = (14..=9_000 + FRAME_OVERHEAD).chain([60; 50_000]);
        let mut frames = lens.enumerate().map(|(number, len)| frame(number, len)).peekable();
        while frames.peek().is_some() {
            let sent: Vec<_> = std::iter::from_fn(|| frames.next_if(|it| send(from, it))).collect();
            let mut arrived = receive(to);
            from.flush(Instant::ZERO).unwrap();
            arrived.extend(receive(to));
            assert!(!sent.is_empty() && arrived == sent);
        }
    }
}

#[test]
fn a_worker_that_asks_for_few_frames_gets_half_of_a_burst_that_finds_it_idle() {
    let socket = Socket::new();
    let [mut server, mut client] = [socket.server(), socket.client()].map(|end| open(end).0);
    await_contact(&mut client, &mut server);
    for (burst, batches) in [(2, [1, 1, 0, 0]), (14, [6, 6, 2, 0])] {
        (0..burst).for_each(|_| assert!(send(&mut client, &[0; 60])));
        assert_eq!(
            [(); 4].map(|()| server.receive_few(Instant::ZERO, 6, |_| {}).unwrap()),
            batches
        );
    }
}

#[test]
fn a_frame_beyond_the_mtu_is_counted_and_the_next_arrives() {
    let socket = Socket::new();
    let (mut server, _) = open(socket.server());
    let (mut client, _) = open(socket.client().mtu(9_000));
    await_contact(&mut client, &mut server);
    [1_519, 9_000, 1_518].iter().for_each(|&len| assert!(send(&mut client, &frame(1, len))));
    assert_eq!(receive(&mut server), [frame(1, 1_518)]);
    assert_eq!(count(&mut server, Counter::KernelReceiveDropped), 2);
}

#[test]
fn a_frame_that_has_waited_for_half_its_lifetime_is_discarded() {
    let socket = Socket::new();
    let (_server, _) = open(socket.server());
    let (mut client, _) = open(socket.client());
    while send(&mut client, &[0; 60]) {}
    for (millis, dropped) in [(249, 0), (250, 1)] {
        client.flush(Instant::ZERO + Duration::from_millis(millis)).unwrap();
        assert_eq!(count(&mut client, Counter::KernelTransmitDropped), dropped);
    }
}

#[test]
fn only_a_sleeping_receiver_is_interrupted() {
    let socket = Socket::new();
    let mut links = [socket.server(), socket.client()].map(|end| open(end).0);
    let waker = Event::new().unwrap();
    for _ in 0..2 {
        links.reverse();
        let [from, to] = &mut links;
        await_contact(from, to);
        let before = count(from, Counter::Kicks);
        assert!(send(from, &[1; 60]) && receive(to).len() == 1);
        assert_eq!(count(from, Counter::Kicks), before);
        wait_until(|| {
            thread::scope(|scope| {
                scope.spawn(|| to.wait(waker.as_fd(), None).unwrap());
                thread::sleep(Duration::from_millis(10));
                send(from, &[2; 60]);
            });
            receive(to).len() == 1 && count(from, Counter::Kicks) > before
        });
    }
}

#[test]
fn either_end_reads_its_last_peer_to_the_end_and_takes_a_new_one() {
    let socket = Socket::new();
    let (mut server, report) = open(socket.server());
    assert!(says(&report, "no peer has connected"));
    let (mut first, _) = open(socket.client());
    await_contact(&mut first, &mut server);
    let refusal = socket.client().open().unwrap_err().to_string();
    assert!(refusal.contains("already has a peer"), "{refusal}");
    (0..500).for_each(|number| assert!(send(&mut first, &frame(number, 60))));
    drop(first);
    let (mut client, report) = open(socket.client());
    assert_eq!(receive(&mut server).len(), 500);
    await_contact(&mut client, &mut server);

    drop(server);
    assert!(!socket.path().exists());
    wait_until(|| says(&report, "disconnected, saying closed"));
    await_contact(&mut client, &mut open(socket.server()).0);
}

#[test]
fn every_worker_can_send_and_every_ring_is_read_whatever_the_two_ends_have() {
    for workers in [[1, 3], [3, 1], [2, 2], [5, 2]] {
        let socket = Socket::new();
        let open = |end: Builder, workers| end.cores(vec![0; workers]).open().unwrap().0;
        let mut ends = [open(socket.server(), workers[0]), open(socket.client(), workers[1])];
        for _ in 0..2 {
            ends.reverse();
            let [senders, receivers] = &mut ends;
            for (number, sender) in senders.iter_mut().enumerate() {
                let frame = frame(number, 60);
                let mut reader = None;
                wait_until(|| {
                    receive(sender);
                    send(sender, &frame);
                    reader = receivers.iter_mut().position(|it| receive(it).contains(&frame));
                    reader.is_some()
                });
                assert_eq!(reader, Some(number % workers[0].min(workers[1])));
            }
        }
    }
}

#[test]
fn a_server_replaces_only_a_socket_at_which_nothing_listens() {
    let socket = Socket::new();
    let failure = |end: Builder| end.open().unwrap_err().to_string();
    assert!(failure(socket.client()).contains("no server listens"));
    fs::write(socket.path(), "precious").unwrap();
    assert!(failure(socket.server()).contains("no socket"));
    assert_eq!(fs::read(socket.path()).unwrap(), b"precious");
    fs::remove_file(socket.path()).unwrap();
    drop(std::os::unix::net::UnixListener::bind(socket.path()).unwrap());
    let (mut server, report) = open(socket.server());
    assert!(failure(socket.server()).contains("another server"));
    wait_until(|| says(&report, "saying closed"));
    await_contact(&mut open(socket.client()).0, &mut server);
    assert!(failure(Builder::server("x".repeat(108))).contains("107"));
    assert!(failure(socket.client().mtu(255)).contains("256 to 16384"));
}

#[test]
fn a_client_may_start_just_before_its_server() {
    let socket = Socket::new();
    wait_until(|| {
        thread::scope(|scope| {
            let client = scope.spawn(|| socket.client().open());
            thread::sleep(Duration::from_millis(50));
            let _server = open(socket.server());
            client.join().unwrap().is_ok()
        })
    });
}

/// A client's conversation, in which another file may take the place of the region's.
struct Rogue {
    channel: Channel,
    region: Option<OwnedFd>,
}

impl Rogue {
    fn connect(socket: &Socket, region: Option<OwnedFd>) -> Self {
        Self { channel: Channel::connect(&socket.path()).unwrap(), region }
    }
}

impl Conversation for Rogue {
    fn send(&mut self, message: &Message, file: Option<BorrowedFd<'_>>) -> Result<(), Fault> {
        let Message::AddRegion { .. } = message else { return self.channel.send(message, file) };
        let region = self.region.get_or_insert_with(|| file.unwrap().try_clone_to_owned().unwrap());
        self.channel.send(message, Some(OwnedFd::as_fd(region)))
    }

    fn receive(&mut self) -> Result<(Message, Option<OwnedFd>), Fault> {
        loop {
            poll(&mut [PollFd::new(&self.channel, PollFlags::IN)], None)?;
            if let Some(received) = self.channel.receive()? {
                return Ok(received);
            }
        }
    }
}

#[test]
fn a_region_that_could_shrink_or_is_too_short_is_refused() {
    let socket = Socket::new();
    let _server = open(socket.server());
    let unsealed = tempfile::tempfile().unwrap();
    unsealed.set_len(64 << 20).unwrap();
    let short = Region::create_file(4_096).unwrap();
    for (file, reason) in [(unsealed.into(), "not sealed"), (short, "larger than its file")] {
        let fault =
            handshake::as_client(&mut Rogue::connect(&socket, Some(file)), 0, 1).unwrap_err();
        assert!(fault.to_string().contains(reason), "{fault}");
    }
}

#[test]
fn nonsense_in_a_ring_disconnects_its_writer_and_the_next_client_is_served() {
    let socket = Socket::new();
    let (mut server, report) = open(socket.server());
    let descriptor = |flags: u16, region: u16, len: u32, offset: u32| {
        let words = [flags, region].map(u16::to_ne_bytes);
        [words.as_flattened(), &len.to_ne_bytes(), &offset.to_ne_bytes()].concat()
    };
    for (head, descriptor, reason) in [
        (1_025u16, descriptor(0, 0, 60, 0), "index has moved"),
        (1, descriptor(0, 1, 60, 0), "outside its region"),
        (1, descriptor(0, 0, 60, u32::MAX - 30), "outside its region"),
        (1, descriptor(0, 0, u32::MAX, 0), "outside its region"),
        (1, descriptor(1, 0, 60, 0), "no end"),
    ] {
        let mut rogue = Rogue::connect(&socket, None);
        let _rings = handshake::as_client(&mut rogue, 0, 1).unwrap();
        let memory = fs::File::from(rogue.region.take().unwrap());
        memory.write_all_at(&descriptor, 128).unwrap();
        memory.write_all_at(&head.to_ne_bytes(), 6).unwrap();
        let before = count(&mut server, Counter::KernelReceiveInvalid);
        wait_until(|| {
            assert!(receive(&mut server).is_empty());
            count(&mut server, Counter::KernelReceiveInvalid) > before
        });
        assert!(rogue.receive().unwrap_err().to_string().contains(reason));
        wait_until(|| says(&report, reason));
    }
    await_contact(&mut open(socket.client()).0, &mut server);
}

#[test]
fn a_client_that_says_nothing_holds_up_the_next_only_briefly() {
    let socket = Socket::new();
    let (mut server, _) = open(socket.server());
    let mut silent = Rogue::connect(&socket, None);
    silent.receive().unwrap();
    assert!(silent.receive().unwrap_err().to_string().contains("too long"));
    await_contact(&mut open(socket.client()).0, &mut server);
}
