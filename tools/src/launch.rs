//! From flags to a running engine. Every command that runs one comes through here.

use std::fmt;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;

use tp4x_bench::Host;
use tp4x_bench::capture::Recorded;
use tp4x_engine::config::{Profile, Protocol};
use tp4x_engine::link::{Impaired, Link, TcpLink};
use tp4x_engine::net::Endpoint;
use tp4x_engine::{Config, Counter, Counters, Engine, Handler};
use tp4x_xdp::memif::{self, MemifLink};
use tp4x_xdp::{Builder, InterfaceLink, Nic, Report};

use crate::failure::Failure;
use crate::flags::{Account, EngineFlags, Role};
use crate::output::{self, FileUse};
use crate::{capture, interrupt};

const OLD_HOST: &str = "an older host may need longer to answer: try --profile nist";

/// An engine, and what its links turned out to be.
#[derive(Debug)]
pub(crate) struct Running<H> {
    pub(crate) engine: Engine<H>,
    pub(crate) link: Medium,
}

/// What an engine runs on. It displays as one line.
#[derive(Debug)]
pub(crate) enum Medium {
    Interface {
        report: Report,
        /// Whether `--profile nist` would make a call wait longer.
        is_impatient: bool,
    },
    Memif(memif::Report),
    /// With the address that it listens at, or connects to.
    Tcp(Role, SocketAddr),
}

impl Medium {
    /// The medium's name in results.
    pub(crate) fn io(&self) -> String {
        match self {
            Self::Interface { report, .. } => report.io.to_string(),
            Self::Memif(_) => "memif".into(),
            Self::Tcp(..) => "tcp".into(),
        }
    }

    /// The interface, the memif socket or the TCP address.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Interface { report, .. } => report.interface.clone(),
            Self::Memif(report) => report.path.display().to_string(),
            Self::Tcp(_, address) => address.to_string(),
        }
    }

    /// Adds what this end has heard to the failure of a run in which the peer fell silent.
    /// `counters` are the engine's once it has stopped.
    pub(crate) fn explain(&self, failure: Failure, counters: &Counters) -> Failure {
        let unanswered = |sent, received| counters[sent] > 0 && counters[received] == 0;
        let is_silence = counters[Counter::ConnectionsTimedOut] > 0
            || unanswered(Counter::FramesSent, Counter::FramesReceived)
            // The search for a server.
            || unanswered(Counter::DatagramsSent, Counter::DatagramsReceived);
        match (self, failure) {
            (Self::Interface { report, is_impatient }, Failure::Run(text)) if is_silence => {
                let never_opened = counters[Counter::ConnectionsTimedOut] > 0
                    && counters[Counter::ConnectionsOpened] == 0;
                let hint = (*is_impatient && never_opened).then(|| format!("; {OLD_HOST}"));
                Failure::Run(format!(
                    "{text}; {}{}",
                    report.diagnose(counters),
                    hint.unwrap_or_default()
                ))
            }
            (Self::Memif(report), Failure::Run(text)) if is_silence => {
                Failure::Run(format!("{text}; {}", report.diagnose(counters)))
            }
            (_, failure) => failure,
        }
    }

    /// Whether it is not the first choice of `--io auto`.
    pub(crate) fn is_fallback(&self) -> bool {
        matches!(self, Self::Interface { report, .. } if report.fallback.is_some())
    }
}

impl fmt::Display for Medium {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface { report, .. } => report.fmt(f),
            Self::Memif(report) => report.fmt(f),
            Self::Tcp(Role::Listener, address) => write!(f, "TCP on {address}"),
            Self::Tcp(Role::Initiator, address) => write!(f, "TCP to {address}"),
        }
    }
}

/// Each kind gets a loop compiled for it, so a wrapper costs nothing unless it is asked for.
enum Links {
    Interface(Wrapped<InterfaceLink>),
    Memif(Wrapped<MemifLink>),
    Tcp(Vec<TcpLink>),
}

enum Wrapped<L> {
    Plain(Vec<L>),
    Impaired(Vec<Impaired<L>>),
    Recorded(Vec<Recorded<Impaired<L>>>),
}

macro_rules! with_links {
    ($links:ident => $body:expr) => {
        match $links {
            Links::Interface(Wrapped::Plain($links)) => $body,
            Links::Interface(Wrapped::Impaired($links)) => $body,
            Links::Interface(Wrapped::Recorded($links)) => $body,
            Links::Memif(Wrapped::Plain($links)) => $body,
            Links::Memif(Wrapped::Impaired($links)) => $body,
            Links::Memif(Wrapped::Recorded($links)) => $body,
            Links::Tcp($links) => $body,
        }
    };
}

impl EngineFlags {
    /// The number of workers that [`EngineFlags::start`] starts.
    pub(crate) fn workers(&self) -> usize {
        self.cores.as_ref().map_or(1, |cores| cores.0.len())
    }

    /// Fails if two outputs of the command, or one and standard input, are the same file. `outputs` are
    /// those beside the engine's own and the standard streams.
    pub(crate) fn check_outputs(
        &self,
        outputs: impl IntoIterator<Item = FileUse>,
    ) -> Result<(), Failure> {
        output::check_distinct(outputs.into_iter().chain([
            FileUse::for_output("--pcap", self.pcap.as_deref()),
            FileUse::for_output("--memif", self.memif.as_deref()),
            FileUse::for_input("standard input", Path::new("-")),
            FileUse::for_stdout(),
        ]))
    }

    /// Opens the links, drops privileges if asked to, and starts a worker on each link with the
    /// handler that `handler` makes for its number.
    ///
    /// Open files and listening sockets before this, and start threads after it: `--user` takes
    /// effect here.
    pub(crate) fn start<H: Handler + Send + 'static>(
        &self,
        role: Role,
        handler: impl FnMut(usize) -> H,
    ) -> Result<Running<H>, Failure> {
        let config = self.config()?;
        let cores = self.cores_for(role);
        let (links, link) = self.open(role, &config, &cores)?;
        let engine = with_links!(links => Engine::spawn(&config, links, &cores, handler))?;
        Ok(Running { engine, link })
    }

    /// What results say of an engine that runs on `link`, and the interface that they are to ask.
    pub(crate) fn describe(&self, config: &Config, link: &Medium) -> (Host, Option<Nic>) {
        let mut host = Host::this(config);
        host.link = Some(link.to_string());
        host.settings.extend(self.link_settings().map(|(name, value)| (name.into(), value)));
        let nic = matches!(link, Medium::Interface { .. }).then(|| Nic::open(&link.name()));
        (host, nic.and_then(|nic| nic.inspect_err(|error| log::warn!("{error}")).ok()))
    }

    /// Like [`EngineFlags::start`], for a command that uses its connections from other threads.
    pub(crate) fn start_endpoint(&self, role: Role) -> Result<(Endpoint, Medium), Failure> {
        let config = self.config()?;
        let cores = self.cores_for(role);
        let (links, link) = self.open(role, &config, &cores)?;
        Ok((with_links!(links => Endpoint::start(&config, links, &cores))?, link))
    }

    fn open(
        &self,
        role: Role,
        config: &Config,
        cores: &[usize],
    ) -> Result<(Links, Medium), Failure> {
        if self.tcp.is_none() && self.tcp_side.is_none() && !self.over_tcp.suit_ethernet() {
            return Err(Failure::usage(
                "Ethernet has only class 4: the flags under \"Over TCP\" need --tcp in place of -i",
            ));
        }
        self.check_outputs([])?;
        let opened = match (&self.interface, &self.memif, self.tcp) {
            (Some(interface), ..) => self.open_interface(interface, role, config, cores)?,
            (_, Some(path), _) => self.open_memif(path, role, config, cores)?,
            (.., Some(address)) => self.open_tcp(address, role, config)?,
            _ => return Err(Failure::usage("--mtu goes with --memif PATH")),
        };
        self.warnings(role).iter().for_each(|warning| log::warn!("{warning}"));
        if self.memif.is_none() {
            self.drop_privileges()?;
        }
        Ok(opened)
    }

    fn drop_privileges(&self) -> Result<(), Failure> {
        let Some(Account { uid, gid }) = self.user else { return Ok(()) };
        Ok(tp4x_xdp::drop_privileges(uid, gid)?)
    }

    fn open_interface(
        &self,
        interface: &str,
        role: Role,
        config: &Config,
        cores: &[usize],
    ) -> Result<(Links, Medium), Failure> {
        let mut builder = Builder::new(interface)
            .config(config.clone())
            .io(self.io)
            .xdp_mode(self.xdp_mode)
            .busy_poll(self.busy_poll)
            .address_per_worker(self.mac_per_worker)
            .spare_address(role == Role::Initiator && self.mac.is_none());
        if !cores.is_empty() {
            builder = builder.cores(cores.iter().copied());
        }
        if let Some(mac) = self.mac {
            builder = builder.address(mac);
        }
        let (links, report) = open_unless_interrupted(|| builder.open())??;
        let patient = Config::with_profile(Profile::Nist).lifetimes.retry;
        let is_impatient = config.protocol == Protocol::Iso && config.lifetimes.retry < patient;
        Ok((Links::Interface(self.wrap(links)?), Medium::Interface { report, is_impatient }))
    }

    /// memif needs no privilege, and starts a thread. So `--user` takes effect first, and that user
    /// owns the socket.
    fn open_memif(
        &self,
        path: &Path,
        role: Role,
        config: &Config,
        cores: &[usize],
    ) -> Result<(Links, Medium), Failure> {
        let mut builder = match role {
            Role::Listener => memif::Builder::server(path),
            Role::Initiator => memif::Builder::client(path),
        };
        builder = builder.config(config.clone());
        if !cores.is_empty() {
            builder = builder.cores(cores.iter().copied());
        }
        builder = self.mtu.into_iter().fold(builder, memif::Builder::mtu);
        builder = self.mac.into_iter().fold(builder, memif::Builder::address);
        self.drop_privileges()?;
        let (links, report) = open_unless_interrupted(|| builder.open())??;
        Ok((Links::Memif(self.wrap(links)?), Medium::Memif(report)))
    }

    fn wrap<L: Link>(&self, links: Vec<L>) -> Result<Wrapped<L>, Failure> {
        if self.impair.is_none() && self.pcap.is_none() {
            return Ok(Wrapped::Plain(links));
        }
        let faults = self.impair.clone().unwrap_or_default();
        let links = links.into_iter().map(|link| Impaired::new(link, &faults));
        Ok(match self.pcap.as_deref().map(capture::open_recording).transpose()? {
            Some(file) => Wrapped::Recorded(links.map(|link| file.record(link)).collect()),
            None => Wrapped::Impaired(links.collect()),
        })
    }

    fn open_tcp(
        &self,
        address: SocketAddr,
        role: Role,
        config: &Config,
    ) -> Result<(Links, Medium), Failure> {
        if config.protocol != Protocol::Iso {
            return Err(Failure::usage("only ISO transport runs over TCP: leave --protocol out"));
        }
        let listening = (role == Role::Listener).then_some(address);
        if listening.is_some() && self.workers() > 1 {
            return Err(Failure::usage("--cores: a TCP port has one worker, so name one core"));
        }
        let links: Vec<_> =
            (0..self.workers()).map(|_| tcp_link(listening)).collect::<Result<_, _>>()?;
        let address = links.iter().find_map(TcpLink::local_address).unwrap_or(address);
        Ok((Links::Tcp(links), Medium::Tcp(role, address)))
    }

    fn cores_for(&self, role: Role) -> Vec<usize> {
        let allowed = tp4x_bench::allowed_cores();
        match (&self.cores, role) {
            (Some(cores), _) => cores.0.clone(),
            (None, Role::Listener) => allowed.last().copied().into_iter().collect(),
            (None, Role::Initiator) => allowed.first().copied().into_iter().collect(),
        }
    }
}

/// Runs `open`, which may wait for long, unless a signal has come before it.
fn open_unless_interrupted<T>(open: impl FnOnce() -> T) -> Result<T, Failure> {
    interrupt::fatal_during(|| (!interrupt::is_stop_requested()).then(open))?
        .ok_or_else(|| Failure::run("interrupted"))
}

/// A link that makes TCP connections, and accepts them too if it is `listening`.
pub(crate) fn tcp_link(listening: Option<SocketAddr>) -> Result<TcpLink, Failure> {
    let Some(address) = listening else {
        return TcpLink::new()
            .map_err(|error| Failure::at_limit(format_args!("cannot use TCP: {error}"), &error));
    };
    TcpLink::listen(address).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => "stop what listens there, or take another port",
            ErrorKind::PermissionDenied => {
                "take a port from 1024 up, or run with CAP_NET_BIND_SERVICE"
            }
            _ => "give an address of this host",
        };
        Failure::run(format_args!("cannot listen on {address}: {error}; {remedy}"))
    })
}
