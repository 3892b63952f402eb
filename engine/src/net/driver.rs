//! The handler that runs on each worker of an endpoint, and the commands that handles send to it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::binding::Binding;
use super::queue::QueueSender;
use super::session::{DropGuard, LINGER_TOKEN, Session};
use super::shared::{Shared, Termination, Unclaimed};
use crate::service::Decision;
use crate::storage::SparseTable;
use crate::{
    Address, Answer, Cause, Closed, Connect, ConnectionId, Context, Datagram, Delivery, Handler,
    Message, Progress, Reason, Request, SendError, Stats, Tsap, Waker,
};

/// A datagram, with the address and the service at the other end.
pub(super) type OwnedDatagram = (Vec<u8>, Address, Tsap);

/// A request from a handle to a worker. If the worker has exited, the command is dropped, which
/// fails the call that waits for it.
#[derive(Debug)]
pub(super) enum Command {
    Poll(Arc<Shared>),
    Stats(ConnectionId, QueueSender<Stats>),
    Connect(Box<Connect>, DropGuard),
    Listen(Tsap, Option<Binding>),
    Receive(Tsap, Option<QueueSender<OwnedDatagram>>),
    Send(Tsap, OwnedDatagram, QueueSender<Result<(), SendError>>),
    /// Close every connection, and drop this sender when none is left.
    Drain(Sender<Infallible>),
}

/// Sends commands to one worker, and wakes that worker.
#[derive(Clone, Debug)]
pub(super) struct CommandSender {
    commands: Sender<Command>,
    waker: Waker,
}

impl CommandSender {
    pub(super) fn send(&self, command: Command) {
        if self.commands.send(command).is_ok() {
            self.waker.wake();
        }
    }
}

#[derive(Debug)]
enum DriverState {
    Running,
    Draining { _until_dropped: Sender<Infallible> },
    Stopped,
}

#[derive(Debug)]
pub(super) struct Driver {
    commands: (Sender<Command>, Receiver<Command>),
    /// Where the worker sends its [`CommandSender`] once it has started.
    registration: Option<Sender<(usize, CommandSender)>>,
    message_limit: usize,
    state: DriverState,
    listeners: HashMap<Tsap, Binding>,
    sockets: HashMap<Tsap, QueueSender<OwnedDatagram>>,
    /// Accepted requests whose handshake is not complete. They may be old duplicates or a flood, so
    /// no [`Shared`] is allocated for them yet.
    half_open: HashMap<ConnectionId, Request>,
    sessions: SparseTable<Session>,
    open: usize,
}

impl Driver {
    pub(super) fn new(registration: Sender<(usize, CommandSender)>, message_limit: usize) -> Self {
        Self {
            commands: unbounded(),
            registration: Some(registration),
            message_limit,
            state: DriverState::Running,
            listeners: HashMap::new(),
            sockets: HashMap::new(),
            half_open: HashMap::new(),
            sessions: SparseTable::with_capacity(0),
            open: 0,
        }
    }

    fn command_sender(&self, cx: &Context) -> CommandSender {
        CommandSender { commands: self.commands.0.clone(), waker: cx.waker() }
    }

    #[inline]
    fn session(&mut self, id: ConnectionId) -> Option<&mut Session> {
        self.sessions.get_mut(id.index()).filter(|session| session.id == id)
    }

    fn add_session(&mut self, id: ConnectionId, shared: DropGuard) -> &mut Session {
        self.open += 1;
        self.sessions.insert(id.index(), Session::new(id, shared, self.message_limit))
    }

    /// Runs only the commands that are queued now, so that no handle can keep the worker in this
    /// loop. Later commands wake the worker again.
    fn run_commands(&mut self, cx: &mut Context) {
        for _ in 0..self.commands.1.len() {
            let Ok(command) = self.commands.1.try_recv() else { break };
            self.execute(cx, command);
        }
    }

    fn execute(&mut self, cx: &mut Context, command: Command) {
        match command {
            Command::Poll(shared) => {
                shared.poll_queued.swap(false, Ordering::AcqRel);
                if let Some(session) = shared.id.get().and_then(|&id| self.session(id)) {
                    session.poll(cx);
                }
            }
            Command::Stats(id, reply) => {
                if let Some(stats) = self.session(id).and_then(|session| session.stats(cx)) {
                    reply.push(stats);
                }
            }
            _ if !matches!(self.state, DriverState::Running) => {}
            Command::Connect(connect, shared) => match cx.connect(&connect) {
                Ok(id) => _ = self.add_session(id, shared),
                Err(error) => shared.0.end(Termination::ConnectFailed(error)),
            },
            Command::Listen(tsap, Some(binding)) => _ = self.listeners.insert(tsap, binding),
            Command::Listen(tsap, None) => _ = self.listeners.remove(&tsap),
            Command::Receive(tsap, Some(socket)) => _ = self.sockets.insert(tsap, socket),
            Command::Receive(tsap, None) => _ = self.sockets.remove(&tsap),
            Command::Send(source, (message, peer, destination), outcome) => {
                outcome.push(cx.send_datagram(peer, source, destination, &message));
            }
            Command::Drain(done) => {
                let draining = DriverState::Draining { _until_dropped: done };
                self.unbind_all(if self.open > 0 { draining } else { DriverState::Stopped });
                self.sessions.values_mut().for_each(|session| session.drain(cx));
            }
        }
    }

    fn unbind_all(&mut self, state: DriverState) {
        self.state = state;
        self.listeners.clear();
        self.sockets.clear();
    }

    /// Queues an incoming connection for its listener. Returns `None` if the listener is gone or
    /// takes no more connections.
    fn admit(&mut self, cx: &mut Context, id: ConnectionId) -> Option<()> {
        let request = self.half_open.remove(&id)?;
        self.listeners.get(&request.called()).filter(|binding| binding.claim())?;
        let shared = Shared::new(self.command_sender(cx));
        let session = self.add_session(id, DropGuard(shared.clone()));
        session.open(cx, request.peer(), request.user_data());
        self.listeners.get(&request.called())?.backlog.push(Unclaimed::new(shared));
        Some(())
    }
}

impl Handler for Driver {
    fn start(&mut self, cx: &mut Context) {
        if let Some(registration) = self.registration.take() {
            let _ = registration.send((cx.worker(), self.command_sender(cx)));
        }
    }

    fn request(&mut self, cx: &mut Context, request: &Request) -> Answer {
        // A TSAP counts as bound once `bind` has returned, and its command may still be queued.
        self.run_commands(cx);
        let Some(binding) = self.listeners.get(&request.called()) else {
            return Answer::refuse(Reason::NOT_ATTACHED);
        };
        let answer = binding.answer(request);
        match answer.decision() {
            Decision::Accept => {
                self.half_open.insert(request.connection(), request.clone());
                answer.in_parts()
            }
            Decision::Refuse(_) => answer,
            Decision::Later => Answer::refuse(Reason::UNSPECIFIED),
        }
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        if let Some((session, peer)) = self.session(id).zip(cx.peer(id)) {
            let user_data = cx.user_data(id).unwrap_or_default().to_vec();
            session.open(cx, peer, &user_data);
        } else if self.admit(cx, id).is_none() {
            let _ = cx.abort_with(id, Reason::TSAP_CONGESTED, &[]);
        }
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        self.session(id).map_or(Delivery::Taken, |session| session.receive(cx, message))
    }

    fn expedited(&mut self, cx: &mut Context, id: ConnectionId, message: &[u8]) -> Delivery {
        self.session(id).map_or(Delivery::Taken, |session| session.receive_expedited(cx, message))
    }

    fn peer_shutdown(&mut self, cx: &mut Context, id: ConnectionId) {
        if let Some(session) = self.session(id) {
            session.on_peer_shutdown(cx);
        }
    }

    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {
        self.run_commands(cx);
        if let Some(socket) = self.sockets.get(&datagram.destination())
            && !socket.is_full()
        {
            socket.push((datagram.data().to_vec(), datagram.peer(), datagram.source()));
        }
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        if let Some(session) = self.session(id) {
            session.poll(cx);
        }
    }

    fn acknowledged(&mut self, cx: &mut Context, id: ConnectionId, _: Progress) {
        self.writable(cx, id);
    }

    fn closed(&mut self, cx: &mut Context, id: ConnectionId, closed: &Closed) {
        // A peer that closes normally was connected, even if its release overtook the end of the
        // handshake.
        if closed.cause() == Cause::PeerClosed {
            self.admit(cx, id);
        }
        let Some(session) = self.sessions.remove(id.index()) else {
            self.half_open.remove(&id);
            return;
        };
        session.close(cx, closed);
        self.open -= 1;
        if self.open == 0 && matches!(self.state, DriverState::Draining { .. }) {
            self.state = DriverState::Stopped;
        }
    }

    fn timer(&mut self, cx: &mut Context, token: u64) {
        match self.sessions.get_mut((token & !LINGER_TOKEN) as usize) {
            Some(session) if token & LINGER_TOKEN != 0 => session.on_linger_timer(cx),
            Some(session) => session.on_timer(cx),
            None => {}
        }
    }

    fn woken(&mut self, cx: &mut Context) {
        self.run_commands(cx);
    }

    fn stopping(&mut self, cx: &mut Context) {
        self.unbind_all(DriverState::Stopped);
        self.sessions.values_mut().for_each(|session| session.stop(cx));
    }
}
