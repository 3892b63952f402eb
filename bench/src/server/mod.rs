//! The server that every load runs against.

mod frames;
mod loop_guard;
mod status;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::link::Link;
use tp4x_engine::link::PeerDisconnect;
use tp4x_engine::{
    Answer, Closed, Config, ConnectionId, Context, Control, Datagram, Delivery, Engine, Error,
    Handler, Message, Reason, Request, SendError, TimerId, Tsap,
};
use tp4x_xdp::Nic;

use self::frames::FrameService;
use self::loop_guard::LoopGuard;
use self::status::StatusBoard;
pub(crate) use self::status::{Description, Status};
use self::stream::Stream;
use crate::kernel_proof::KernelProof;
use crate::payload::Marker;
use crate::{Host, tsap};

/// How long the other workers get to post their figures before a status is sent.
const GATHERING: Duration = Duration::from_millis(2);

/// A handler with the services `echo` and `discard`, for messages of any length.
///
/// `echo` returns each message as it came: normal, expedited or connectionless. `discard` takes
/// anything, and checks a stream that comes from a [`Load`](crate::Load). A third service,
/// `tp4x-status`, lets a load find the server and read its counters. It is also the far end of
/// [`Test::Frames`](crate::Test::Frames).
#[derive(Debug, Default)]
pub struct Server {
    board: Arc<StatusBoard>,
    /// The service of each connection, by the connection's index.
    services: Vec<Service>,
    /// Further names of `echo`.
    aliases: Vec<Tsap>,
    shares_host_details: bool,
    loop_guard: LoopGuard,
    frames: FrameService,
}

#[derive(Debug, Default)]
enum Service {
    Echo,
    #[default]
    Discard,
    /// `discard`, for a load that has yet to send its setup marker.
    AwaitingSetup,
    Stream(Box<Stream>),
    /// The status service, with the answer that is being gathered, if there is one.
    Status(Option<Box<Gathering>>),
}

#[derive(Clone, Copy, Debug)]
struct Gathering {
    client: ConnectionId,
    timer: TimerId,
    /// Set if the client has asked for a description of the host.
    proof: Option<KernelProof>,
    /// The client has shut down, so the connection closes after the answer.
    is_last: bool,
}

impl Server {
    /// A server for one worker.
    pub fn new() -> Self {
        Self::default()
    }

    /// Offers `echo` at `tsap` too.
    #[must_use]
    pub fn echo_at(mut self, tsap: Tsap) -> Self {
        self.aliases.push(tsap);
        self
    }

    /// Sends any client all of the [`Host`] given to [`Server::describe`]: also its name, kernel,
    /// processor, driver, link and settings. Clients are not authenticated.
    #[must_use]
    pub fn share_host_details(mut self) -> Self {
        self.shares_host_details = true;
        self
    }

    /// A server for another worker of the same engine. Siblings report their figures together.
    #[doc(alias = "clone_for_worker")]
    pub fn sibling(&self) -> Self {
        Self {
            board: self.board.clone(),
            aliases: self.aliases.clone(),
            shares_host_details: self.shares_host_details,
            frames: self.frames.sibling(),
            ..Self::default()
        }
    }

    /// Lets this server and its siblings tell where the links of all their workers have dropped test
    /// frames. Otherwise each knows only of its own link.
    #[doc(alias = "attach_counters")]
    pub fn report_links_of(&self, engine: &Control) {
        self.board.watch(engine);
    }

    /// Gives this server and its siblings the description of their host. With `nic` they also know its
    /// driver, its speed and its own counters, for which they start a thread. Only the first call counts.
    ///
    /// Clients get the version, the cores, the MTU and the link's speed, and the rest only after
    /// [`Server::share_host_details`].
    pub fn describe(&self, host: Host, nic: Option<Nic>) {
        self.board.describe(host, nic);
    }

    /// Starts an engine with a server on each link, as [`Engine::spawn`] does.
    pub fn spawn<L: Link + Send + 'static>(
        config: &Config,
        links: Vec<L>,
        cores: &[usize],
    ) -> Result<Engine<Self>, Error> {
        let server = Self::new();
        server.describe(Host::this(config), None);
        let engine = Engine::spawn(config, links, cores, |_| server.sibling())?;
        server.report_links_of(engine.control());
        Ok(engine)
    }

    /// Whether to echo `datagram`. Two servers that answered each other would never stop.
    fn answers(&mut self, datagram: &Datagram<'_>) -> bool {
        let on_every_server = |service| service == tsap::ECHO || service == tsap::STATUS;
        let source = datagram.source();
        match datagram.destination() {
            _ if on_every_server(source) => false,
            alias if self.aliases.contains(&alias) && !on_every_server(alias) => {
                !self.aliases.contains(&source) && self.loop_guard.admits(datagram.data())
            }
            destination => on_every_server(destination),
        }
    }

    /// Handles a message for any service but `echo` and an established stream.
    fn set_up(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        match &mut self.services[id.index()] {
            service @ Service::AwaitingSetup => {
                *service = match Marker::parse(&message).filter(|_| message.is_end()) {
                    Some(Marker::Setup(setup)) => Service::Stream(Stream::start(setup, cx, id)),
                    _ => Service::Discard,
                };
            }
            Service::Status(Some(_)) => return Delivery::Later,
            Service::Status(gathering) if message.is_end() => {
                self.board.ask_all();
                *gathering = Some(Box::new(Gathering {
                    client: id,
                    is_last: false,
                    timer: cx.set_timer(cx.now() + GATHERING, id.index() as u64),
                    proof: match Marker::parse(&message) {
                        Some(Marker::Describe(proof)) => Some(proof),
                        _ => None,
                    },
                }));
            }
            _ => {}
        }
        Delivery::Taken
    }
}

/// Turns the result of echoing a message into its delivery: the message is deferred if there was no
/// room.
#[inline]
fn echoed(sent: Result<(), SendError>, cx: &mut Context, connection: ConnectionId) -> Delivery {
    match sent {
        Err(SendError::Full) => return Delivery::Later,
        Ok(()) | Err(SendError::NotOpen) => {}
        Err(error) => give_up(error, cx, connection),
    }
    Delivery::Taken
}

/// Sends a message that may be longer than `limits.message`.
fn send_in_parts(cx: &mut Context, id: ConnectionId, message: &[u8]) -> Result<(), SendError> {
    match cx.send(id, message) {
        Err(SendError::TooLong { limit }) => {
            message.chunks(limit).try_for_each(|part| cx.send_part(id, part))?;
            cx.send(id, &[])
        }
        sent => sent,
    }
}

/// Ends a connection on which the server cannot send what it should, and tells the peer why.
#[cold]
fn give_up(error: SendError, cx: &mut Context, connection: ConnectionId) {
    if cx.abort_with(connection, Reason::UNSPECIFIED, error.to_string().as_bytes()).is_err() {
        cx.abort(connection);
    }
}

impl Handler for Server {
    fn start(&mut self, cx: &mut Context) {
        self.board.post(cx);
    }

    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        let service = match request.called() {
            called if called == tsap::ECHO || self.aliases.contains(&called) => Service::Echo,
            called if called == tsap::STATUS => Service::Status(None),
            called if called != tsap::DISCARD => return Answer::refuse(Reason::NOT_ATTACHED),
            _ if request.calling() == tsap::LOAD => Service::AwaitingSetup,
            _ => Service::Discard,
        };
        let index = request.connection().index();
        if index >= self.services.len() {
            self.services.resize_with(index + 1, Service::default);
        }
        self.services[index] = service;
        Answer::accept().in_parts()
    }

    #[inline]
    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        match &mut self.services[id.index()] {
            Service::Echo if message.is_end() => echoed(cx.send(id, &message), cx, id),
            Service::Echo => echoed(cx.send_part(id, &message), cx, id),
            Service::Stream(stream) => {
                stream.receive(cx, message);
                Delivery::Taken
            }
            _ => self.set_up(cx, id, message),
        }
    }

    fn expedited(&mut self, cx: &mut Context, id: ConnectionId, message: &[u8]) -> Delivery {
        match self.services[id.index()] {
            Service::Echo => echoed(cx.send_expedited(id, message), cx, id),
            _ => Delivery::Taken,
        }
    }

    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {
        if datagram.destination() == tsap::FRAMES_SERVER && datagram.source() == tsap::FRAMES_CLIENT
        {
            self.frames.receive(cx, datagram, &self.board);
        } else if datagram.destination() == tsap::FRAMES_CONTROL {
            self.frames.control(cx, datagram, &self.board);
        } else if self.answers(datagram)
            && let Err(error) = cx.reply(datagram, datagram.data())
        {
            log::debug!("no reply to a datagram from {}: {error}", datagram.peer());
        }
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        match &mut self.services[id.index()] {
            Service::Stream(stream) => stream.send(cx),
            _ => cx.resume(id),
        }
    }

    fn link_disconnected(&mut self, _: &mut Context, _: PeerDisconnect) {
        self.frames.remove_all_flows();
    }

    fn peer_shutdown(&mut self, cx: &mut Context, id: ConnectionId) {
        match &mut self.services[id.index()] {
            Service::Status(Some(gathering)) => gathering.is_last = true,
            _ => cx.close(id),
        }
    }

    fn closed(&mut self, cx: &mut Context, id: ConnectionId, _: &Closed) {
        match std::mem::take(&mut self.services[id.index()]) {
            Service::Stream(mut stream) => stream.stop(cx),
            Service::Status(Some(gathering)) => cx.cancel_timer(gathering.timer),
            _ => {}
        }
    }

    fn timer(&mut self, cx: &mut Context, index: u64) {
        if index == frames::TIMER {
            return self.frames.advance(cx);
        }
        match &mut self.services[index as usize] {
            Service::Stream(stream) => stream.on_timer(cx),
            Service::Status(gathering) => {
                let Some(&Gathering { client, proof, is_last, .. }) = gathering.take().as_deref()
                else {
                    return;
                };
                let description = proof
                    .map(|proof| self.board.build_description(cx, proof, self.shares_host_details));
                let status =
                    serde_json::to_vec(&self.board.status(description)).unwrap_or_default();
                if let Err(error) = send_in_parts(cx, client, &status) {
                    give_up(error, cx, client);
                }
                if is_last { cx.close(client) } else { cx.resume(client) }
            }
            _ => {}
        }
    }

    fn woken(&mut self, cx: &mut Context) {
        self.board.post(cx);
        self.frames.woken(cx);
    }
}
