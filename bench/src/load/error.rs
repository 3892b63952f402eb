//! Why a load measured nothing.

use std::fmt::{self, Display};
use std::io;

use tp4x_engine::{Address, Cause, Closed, Reason, Tsap};

/// Why a load measured nothing. Each displays as one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// A setting is out of range, or contradicts another.
    #[error("{setting} {rule}")]
    #[non_exhaustive]
    Invalid {
        /// The method of [`Load`](crate::Load) at fault, such as `depth`.
        setting: &'static str,
        /// What it must be.
        rule: String,
    },
    /// A connection could not be made, or ended too early.
    #[error("{0}")]
    Connection(String),
    /// No peer was named, and no server answered the broadcast.
    #[error(
        "no server answered a broadcast: start `tp4x serve` on this segment and VLAN with the same --protocol, or name the peer"
    )]
    NoServer,
    /// No peer was named, and all of these servers answered the broadcast.
    #[error("{} servers answered, so name one or several of them: {}", .0.len(), listed(.0))]
    SeveralServers(Vec<Address>),
    /// The caller stopped the run before it began.
    #[error("interrupted before anything was measured")]
    Interrupted,
    /// The histogram log could not be written.
    #[error("cannot write the histogram log: {0}")]
    Log(io::Error),
    /// The engine could not start, or failed.
    #[error(transparent)]
    Engine(#[from] tp4x_engine::Error),
    /// The engine had stopped already.
    #[error("the engine has stopped")]
    Stopped,
}

fn listed(servers: &[Address]) -> String {
    servers.iter().map(Address::to_string).collect::<Vec<_>>().join(",")
}

/// Why a run ended early. It displays as one line, with the cause and the remedy.
#[derive(Clone, Debug)]
pub(super) struct Failure {
    what: String,
    pub(super) remedy: Option<String>,
    /// The peer, if a path that drops long frames would explain the failure.
    pub(super) unheard: Option<Address>,
}

impl Failure {
    /// `text` has its remedy.
    pub(super) fn new(text: impl Display) -> Self {
        Self { what: text.to_string(), remedy: None, unheard: None }
    }

    /// `peer` has answered before, and then something got no answer.
    pub(super) fn unheard(peer: Address, what: impl Display, remedy: &str) -> Self {
        Self { what: what.to_string(), remedy: Some(remedy.into()), unheard: Some(peer) }
    }

    /// For a connection that ended when it should not have. `has_answered` says whether the peer has
    /// accepted another.
    pub(super) fn of_connection(
        peer: Address,
        tsap: Tsap,
        closed: &Closed,
        has_answered: bool,
    ) -> Self {
        let is_tcp = matches!(peer, Address::Tcp(_));
        let remedy = match closed.cause() {
            Cause::NoAnswer => return Self::no_answer(peer, has_answered),
            Cause::Refused(Reason::NOT_ATTACHED | Reason::ADDRESS_UNKNOWN) => {
                "name a TSAP that it has; `tp4x serve` has echo and discard"
            }
            Cause::Refused(Reason::ENTITY_CONGESTED | Reason::TSAP_CONGESTED) => {
                "use fewer connections, or raise the server's --max-connections and --memory"
            }
            Cause::NoReferences | Cause::Refused(Reason::REFERENCE_OVERFLOW) => {
                "use fewer connections, or wait until other clients have closed theirs"
            }
            Cause::Refused(Reason::NEGOTIATION_FAILED | Reason::UNSPECIFIED) if is_tcp => {
                "propose a --class that the server accepts"
            }
            Cause::Network(io::ErrorKind::QuotaExceeded) => {
                "this process may open no more TCP connections: raise `ulimit -n`, or use fewer"
            }
            Cause::Network(io::ErrorKind::OutOfMemory) => {
                "the kernel lacks memory: use fewer connections"
            }
            Cause::Network(_) => "check the host and the port, and that the server runs there",
            Cause::Unreachable(_) => "check the NSAP, the routers on the way and --hops",
            Cause::Refused(_) => "check that both ends have the same protocol options and MTU",
            Cause::TimedOut | Cause::Inactive | Cause::LinkDisconnected(_) => STILL_RUNS,
            Cause::Evicted | Cause::OutOfMemory => {
                "raise --memory, or use fewer or shorter messages"
            }
            Cause::PeerClosed => "keep the server running until the load has ended",
            _ => "see the server's log, with RUST_LOG=debug",
        };
        let said = match (closed.user_data(), closed.detail()) {
            ([], []) => String::new(),
            ([], text) | (text, _) => format!(" (\"{}\")", text.escape_ascii()),
        };
        // A server whose own frames go unacknowledged gives the connection up.
        let is_unheard = said.is_empty()
            && matches!(
                closed.cause(),
                Cause::TimedOut
                    | Cause::Inactive
                    | Cause::PeerLost
                    | Cause::PeerAborted(Reason::UNSPECIFIED)
            );
        Self {
            what: format!("connection to {tsap} at {peer}: {}{said}", closed.cause()),
            remedy: Some(remedy.into()),
            unheard: is_unheard.then_some(peer),
        }
    }

    pub(super) fn no_answer(peer: Address, has_answered: bool) -> Self {
        let remedy = match (peer, has_answered) {
            (Address::Tcp(_), true) => {
                "it has taken other connections, so raise `ulimit -n` there, or use fewer"
            }
            (Address::Tcp(_), false) => "check that `tp4x serve` is what listens at that port",
            (_, true) => {
                "it has answered other calls, so check that it still runs and is not overloaded"
            }
            (_, false) => {
                "check that `tp4x serve` runs there with the same --protocol, and then the address, the VLAN and the cable"
            }
        };
        Self {
            what: format!("no answer from {peer}"),
            remedy: Some(remedy.into()),
            unheard: Some(peer),
        }
    }
}

pub(super) const STILL_RUNS: &str = "check that the server still runs and the link is up";

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, ": {remedy}"))
    }
}
