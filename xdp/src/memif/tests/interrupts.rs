//! A client whose descriptors could block the server.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::inotify;
use rustix::net::sockopt::set_socket_linger;
use tp4x_engine::Counter;
use tp4x_engine::link::Link;

use super::{Rogue, Socket, TIMEOUT, await_contact, count, open, receive, send, wait_until};
use crate::memif::fault::Fault;
use crate::memif::handshake::{self, Conversation};
use crate::memif::message::Message;
use crate::testbed::{Namespace, skip_unless_ci};

/// A client's handshake in which every ring has `interrupt` as its descriptor.
struct InterruptSubstitution<'a> {
    client: Rogue,
    interrupt: BorrowedFd<'a>,
}

impl Conversation for InterruptSubstitution<'_> {
    fn send(&mut self, message: &Message, file: Option<BorrowedFd<'_>>) -> Result<(), Fault> {
        let is_ring = matches!(message, Message::AddRing(_));
        self.client.send(message, if is_ring { Some(self.interrupt) } else { file })
    }

    fn receive(&mut self) -> Result<(Message, Option<OwnedFd>), Fault> {
        self.client.receive()
    }
}

fn connect_with_interrupt(socket: &Socket, interrupt: BorrowedFd<'_>) -> Result<Rogue, Fault> {
    let mut conversation =
        InterruptSubstitution { client: Rogue::connect(socket, None), interrupt };
    handshake::as_client(&mut conversation, 0, 1).map(|_| conversation.client)
}

#[test]
fn an_interrupt_that_is_no_eventfd_is_refused() {
    let socket = Socket::new();
    let (mut server, _) = open(socket.server());
    let inotify = inotify::init(inotify::CreateFlags::CLOEXEC).unwrap();
    for descriptor in [inotify, tempfile::tempfile().unwrap().into()] {
        let fault = connect_with_interrupt(&socket, descriptor.as_fd()).err().unwrap();
        assert!(fault.to_string().contains("no eventfd"), "{fault}");
    }
    await_contact(&mut open(socket.client()).0, &mut server);
}

#[test]
fn a_full_blocking_eventfd_neither_blocks_the_server_nor_keeps_it_awake() {
    let socket = Socket::new();
    let (mut server, _) = open(socket.server());
    // Each read takes only 1 from a semaphore, and any write blocks at this value.
    let interrupt = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::SEMAPHORE).unwrap();
    rustix::io::write(&interrupt, &(u64::MAX - 1).to_ne_bytes()).unwrap();
    let mut client = connect_with_interrupt(&socket, interrupt.as_fd()).unwrap();
    offer_buffers(&mut client);
    wait_until(|| {
        receive(&mut server);
        send(&mut server, &[0; 60]);
        count(&mut server, Counter::Kicks) > 0
    });
    // This is more interrupts than the kernel's completion queue holds.
    (0..500).for_each(|_| assert!(send(&mut server, &[0; 60])));
    let (descriptor, _) = server.prepare_wait().unwrap();
    let mut sources = [PollFd::new(&descriptor, PollFlags::IN)];
    assert_eq!(poll(&mut sources, Some(&Timespec::default())), Ok(0));
}

/// Fills the ring to the client with empty buffers. The ring's flags ask for interrupts.
fn offer_buffers(client: &mut Rogue) {
    let memory = std::fs::File::from(client.region.take().unwrap());
    let ring = memory.metadata().unwrap().len() / 2;
    let descriptor = [0, 2_048, 1 << 20, 0].map(u32::to_ne_bytes);
    memory.write_all_at(&descriptor.as_flattened().repeat(1_024), ring + 128).unwrap();
    memory.write_all_at(&1_024u16.to_ne_bytes(), ring + 6).unwrap();
}

#[test]
fn a_descriptor_whose_close_blocks_does_not_hang_a_worker() {
    let namespace = match Namespace::new() {
        Ok(namespace) => namespace,
        Err(error) => return skip_unless_ci(error),
    };
    let (mut stream, _listener) = namespace.run(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener)
    });
    // The last close of a socket with unsent data blocks for its linger time.
    stream.set_nonblocking(true).unwrap();
    while stream.write(&[0; 1 << 16]).is_ok() {}
    set_socket_linger(&stream, Some(10 * TIMEOUT)).unwrap();

    let socket = Socket::new();
    let server = open(socket.server());
    // While the server waits for the first client, the second gives up its copy of the descriptor.
    let [first, mut second] = [(); 2].map(|()| Rogue::connect(&socket, None));
    second.send(&Message::Connect, Some(stream.as_fd())).unwrap();
    drop((stream, first));
    second.receive().unwrap();
    let worker = thread::spawn(|| drop(server));
    wait_until(|| worker.is_finished());
}
