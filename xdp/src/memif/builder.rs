//! Opening either end.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};
use tp4x_engine::net::Endpoint;
use tp4x_engine::{Config, Engine, Handler, MAX_WORKERS, MacAddress};

use super::channel::{Channel, Listener};
use super::control::{Control, RETRY_INTERVAL, Role};
use super::fault::Fault;
use super::{MemifLink, Report};
use crate::error::{During, Error};
use crate::frame;
use crate::ledger::{Directory, FileLedger, claim};
use crate::quoted::Quoted;
use crate::selector::Framing;

/// A server's MAC address, unless it is given another.
pub const SERVER_ADDRESS: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 2]);

/// The longest path that the address of a Unix socket holds.
const MAX_PATH: usize = 107;
/// How long a client waits for a server that was started at the same moment.
const START_PATIENCE: Duration = Duration::from_secs(1);
/// How long a client that is refused tries again. DPDK makes its socket before it accepts anyone.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(3);

/// Starts an engine at one end of a memif, or opens just its links.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    path: PathBuf,
    is_server: bool,
    mtu: usize,
    cores: Option<Vec<usize>>,
    config: Config,
    address: Option<MacAddress>,
    id: u32,
    ledger_directory: Option<PathBuf>,
}

impl Builder {
    /// One worker that makes a socket at `path`, and waits there for a client.
    ///
    /// The socket's permissions follow the umask. Its file is removed when the links are dropped, and
    /// one that a killed server has left behind is replaced.
    pub fn server(path: impl Into<PathBuf>) -> Self {
        Self { is_server: true, ..Self::client(path) }
    }

    /// One worker that connects to the server at `path`.
    pub fn client(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            is_server: false,
            mtu: 1_500,
            cores: None,
            config: Config::default(),
            address: None,
            id: 0,
            ledger_directory: None,
        }
    }

    /// The MTU, from 256 to 16,384. The default is 1,500. memif does not negotiate it, so a longer
    /// frame from the peer is dropped and counted.
    pub fn mtu(self, mtu: usize) -> Self {
        Self { mtu, ..self }
    }

    /// One worker for each entry, which [`Builder::spawn`] pins to that core. The default is one
    /// worker that is not pinned.
    ///
    /// A client asks for a pair of rings for each worker. Frames go straight to the worker that owns
    /// their connection if both ends have as many workers, and are handed over otherwise.
    pub fn cores(self, cores: impl IntoIterator<Item = usize>) -> Self {
        Self { cores: Some(cores.into_iter().take(MAX_WORKERS + 1).collect()), ..self }
    }

    /// The engine's settings.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// This end's MAC address. By default a server has [`SERVER_ADDRESS`], and a client has a new
    /// random one, so that no frame for an earlier client is taken for its own.
    pub fn address(self, address: MacAddress) -> Self {
        Self { address: Some(address), ..self }
    }

    /// The interface that a client asks for, where a server has several on one socket. The default
    /// is 0. A tp4x server has one, and accepts any ID.
    pub fn id(self, id: u32) -> Self {
        Self { id, ..self }
    }

    /// See [`Builder::ledger_directory`](crate::Builder::ledger_directory).
    pub fn ledger_directory(self, directory: impl Into<PathBuf>) -> Self {
        Self { ledger_directory: Some(directory.into()), ..self }
    }

    /// Opens the links, in the order of the cores, and starts a thread for the socket.
    ///
    /// A server returns at once. A client fails if no server listens within 1 s, if the server refuses it for 3 s,
    /// or if a handshake takes 5 s.
    pub fn open(&self) -> Result<(Vec<MemifLink>, Report), Error> {
        self.check()?;
        let control = if self.is_server { self.listen()? } else { self.connect()? };
        let (address, ledger) = match self.address.or(self.is_server.then_some(SERVER_ADDRESS)) {
            Some(address) => (address, self.claim(address)?),
            None => (random_address()?, None),
        };
        let control = Arc::new(control.spawn().during("start a thread")?);
        let Self { mtu, is_server, .. } = *self;
        let longest_wait = frame::longest_wait(self.config.lifetimes.packet);
        let link = |worker| {
            MemifLink::new(address, mtu, longest_wait, (control.clone(), worker), ledger.clone())
        };
        let absence = control.common.absence.clone();
        let report = Report { path: self.path.clone(), is_server, address, mtu, absence };
        let links = (0..self.workers()).map(link).collect::<io::Result<_>>();
        Ok((links.during("set up memif")?, report))
    }

    /// Opens the links and starts an engine on them, with the handler that `handler` makes for each
    /// worker's number.
    pub fn spawn<H: Handler + Send + 'static>(
        &self,
        handler: impl FnMut(usize) -> H,
    ) -> Result<(Engine<H>, Report), Error> {
        let (links, report) = self.open()?;
        let cores = self.cores.as_deref().unwrap_or_default();
        Ok((Engine::spawn(&self.config, links, cores, handler)?, report))
    }

    /// Opens the links and starts an engine on them, whose connections other threads use.
    pub fn endpoint(&self) -> Result<(Endpoint, Report), Error> {
        let (links, report) = self.open()?;
        let cores = self.cores.as_deref().unwrap_or_default();
        Ok((Endpoint::start(&self.config, links, cores)?, report))
    }

    fn workers(&self) -> usize {
        self.cores.as_ref().map_or(1, Vec::len)
    }

    fn check(&self) -> Result<(), Error> {
        let require = |holds, rule| if holds { Ok(()) } else { Err(Error::InvalidOption(rule)) };
        require((1..=MAX_WORKERS).contains(&self.workers()), "give 1 to 64 cores")?;
        require((256..=16 << 10).contains(&self.mtu), "give memif an MTU from 256 to 16384")?;
        require(
            (1..=MAX_PATH).contains(&self.path.as_os_str().len()),
            "give memif's socket a path of 1 to 107 octets",
        )?;
        self.address.into_iter().try_for_each(claim::check_address)?;
        Ok(self.config.check()?)
    }

    fn control(&self, role: Role) -> Result<Control, Error> {
        Control::new(&self.path, role, self.workers()).during("set up memif")
    }

    fn listen(&self) -> Result<Control, Error> {
        let listener = Listener::bind(&self.path).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => {
                self.failure("another server listens there", "stop it, or take another path")
            }
            ErrorKind::AlreadyExists => {
                self.failure("a file that is no socket is there", "take another path")
            }
            ErrorKind::PermissionDenied if self.path.exists() => {
                self.failure("another user's socket is there", "remove it, or take another path")
            }
            _ => self.failure(error, "take a path in a directory that this user can write to"),
        })?;
        self.control(Role::Server(listener))
    }

    fn connect(&self) -> Result<Control, Error> {
        let mut control = self.control(Role::Client { id: self.id })?;
        let start = Instant::now();
        loop {
            let channel = match Channel::connect(&self.path) {
                Err(Errno::NOENT | Errno::CONNREFUSED) if start.elapsed() < START_PATIENCE => {
                    thread::sleep(RETRY_INTERVAL / 10);
                    continue;
                }
                outcome => outcome.map_err(|error| self.unreachable(error))?,
            };
            let (fault, remedy) = match control.attach(channel) {
                Ok(()) => return Ok(control),
                Err(Fault::Disconnected(_)) if start.elapsed() < REFUSAL_PATIENCE => {
                    thread::sleep(RETRY_INTERVAL);
                    continue;
                }
                Err(fault @ Fault::Disconnected(_)) => (
                    fault,
                    "a server takes one client at a time, and DPDK needs a queue for each of its workers",
                ),
                Err(fault) => (fault, "check that a memif server of version 2.0 runs there"),
            };
            return Err(self.failure(fault, remedy));
        }
    }

    fn unreachable(&self, error: Errno) -> Error {
        let remedy = match error {
            Errno::NOENT | Errno::CONNREFUSED => {
                let remedy =
                    "check the path, start the server first, and give DPDK socket-abstract=no";
                return self.failure("no server listens there", remedy);
            }
            Errno::ACCESS => {
                "this user needs the right to write to the socket, and to enter its directory"
            }
            _ => "check that a memif server listens there",
        };
        self.failure(io::Error::from(error), remedy)
    }

    fn failure(&self, cause: impl std::fmt::Display, remedy: &str) -> Error {
        let action = if self.is_server { "listen" } else { "connect to memif" };
        let path = self.path.to_string_lossy();
        Error::Memif(format!("cannot {action} at {}: {cause}; {remedy}", Quoted(&path)))
    }

    /// A fixed address outlives the process, so it has a ledger, which belongs to the socket's path.
    fn claim(&self, address: MacAddress) -> Result<Option<Arc<FileLedger>>, Error> {
        let (_, protocol) = Framing::of(self.config.protocol)?;
        let network = format!("memif{:016x}", path_hash(&self.path));
        let chosen = self.ledger_directory.as_deref();
        let Some(directory) = Directory::open(chosen, &network, protocol, &self.config) else {
            return Ok(None);
        };
        Ok(directory.claim(address)?.map(Arc::new))
    }
}

/// FNV-1a. It is part of a ledger's name, so it must never change.
fn path_hash(path: &Path) -> u64 {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let step = |hash: u64, &octet| (hash ^ u64::from(octet)).wrapping_mul(0x100_0000_01b3);
    path.as_os_str().as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step)
}

fn random_address() -> Result<MacAddress, Error> {
    let mut octets = [0; 6];
    getrandom(&mut octets, GetRandomFlags::empty()).during("draw a MAC address")?;
    Ok(claim::local_address(octets))
}
