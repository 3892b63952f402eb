//! Asking for a connection, and answering.

use super::options::parameter_len;
use super::{CallOptions, ConnectionId, Reason, SendError};
use crate::config::ConfigError;
use crate::framing::Route;
use crate::storage::Octets;
use crate::{Address, Tsap};

/// The user data of a request, an acceptance, a refusal or a disconnect.
pub(crate) type UserData = Octets<MAX_DISCONNECT_DATA>;

/// The most user data in a request or an acceptance, which every protocol must be able to carry.
pub(crate) const MAX_CONNECT_DATA: usize = 32;
/// The most octets that a request has for its TSAPs, its user data, its quality of service and its
/// protection: what is left of a CR's 128.
const MAX_REQUEST: usize = 101;
/// The most user data in a refusal or a disconnect.
const MAX_DISCONNECT_DATA: usize = 64;

fn user_data(octets: &[u8], limit: usize) -> Result<UserData, SendError> {
    Octets::new(octets).filter(|data| data.len() <= limit).ok_or(SendError::TooLong { limit })
}

pub(super) fn closing_data(octets: &[u8]) -> Result<UserData, SendError> {
    user_data(octets, MAX_DISCONNECT_DATA)
}

/// What is known of a connection from its request on. Only the priority changes, and only until it is open.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ConnectionInfo {
    pub(crate) route: Route,
    pub(crate) called: Tsap,
    pub(crate) calling: Tsap,
    pub(crate) priority: u16,
}

/// Why a peer's request was refused, by the handler or at a limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    pub(crate) user_data: UserData,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, user_data: UserData::EMPTY }
    }
}

/// The connection that [`Context::connect`](super::Context::connect) should ask for.
#[derive(Clone, Debug)]
#[must_use]
#[doc(alias = "ConnectOptions")]
pub struct Connect {
    pub(super) peer: Address,
    pub(super) called: Tsap,
    pub(super) calling: Tsap,
    pub(super) user_data: UserData,
    pub(super) in_parts: bool,
    pub(super) priority: u16,
    pub(super) options: Option<Box<CallOptions>>,
}

impl Connect {
    /// A connection to the service `called` at `peer`. With XTP that may be a group address, and
    /// the connection then carries messages one way, to all who accept it.
    pub fn new(peer: impl Into<Address>, called: Tsap) -> Self {
        Self {
            peer: peer.into(),
            called,
            calling: Tsap::default(),
            user_data: UserData::EMPTY,
            in_parts: false,
            priority: 0,
            options: None,
        }
    }

    /// Names this end to the peer.
    pub fn calling(self, calling: Tsap) -> Self {
        Self { calling, ..self }
    }

    /// Adds up to 32 octets to the request. The peer may see them more than once, or ignore them.
    pub fn user_data(self, octets: &[u8]) -> Result<Self, SendError> {
        Ok(Self { user_data: user_data(octets, MAX_CONNECT_DATA)?, ..self })
    }

    /// Delivers the peer's messages in parts as they arrive: of any length, and never copied.
    #[doc(alias = "streaming")]
    pub fn in_parts(self) -> Self {
        Self { in_parts: true, ..self }
    }

    /// Has this end send this connection's data before that of any with a lower `priority`. The default
    /// is 0, the lowest. Except in Delta-t and class 0 it is proposed to the peer, whose handler decides.
    pub fn priority(self, priority: u16) -> Self {
        Self { priority, ..self }
    }

    /// Chooses options for this call alone.
    pub fn options(self, options: CallOptions) -> Result<Self, ConfigError> {
        options.check()?;
        let priority = options.priority.unwrap_or(self.priority);
        Ok(Self { priority, options: CallOptions { priority: None, ..options }.boxed(), ..self })
    }

    /// By how many octets the request is too long. Only options can make it so.
    pub(super) fn excess(&self) -> usize {
        let Some(options) = &self.options else { return 0 };
        let tsaps = parameter_len(self.called.as_bytes()) + parameter_len(self.calling.as_bytes());
        (tsaps + self.user_data.len() + options.stated_len()).saturating_sub(MAX_REQUEST)
    }
}

/// A peer's request for a connection.
#[derive(Clone, Debug)]
#[doc(alias = "IncomingConnection")]
pub struct Request {
    pub(super) connection: ConnectionId,
    pub(super) peer: Address,
    pub(super) called: Tsap,
    pub(super) calling: Tsap,
    pub(super) user_data: UserData,
    pub(super) options: CallOptions,
}

impl Request {
    /// The connection that this becomes if it is accepted.
    pub fn connection(&self) -> ConnectionId {
        self.connection
    }

    /// Where the request came from. Nothing authenticates it.
    pub fn peer(&self) -> Address {
        self.peer
    }

    /// The service asked for, empty if the peer named none.
    pub fn called(&self) -> Tsap {
        self.called
    }

    /// The peer's name for its own end, empty if it gave none.
    pub fn calling(&self) -> Tsap {
        self.calling
    }

    /// The user data in the request.
    pub fn user_data(&self) -> &[u8] {
        &self.user_data
    }

    /// What the caller proposes.
    pub fn options(&self) -> &CallOptions {
        &self.options
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Decision {
    Accept,
    Refuse(Reason),
    Later,
}

/// A handler's answer to a [`Request`].
#[derive(Clone, Debug)]
#[must_use]
#[doc(alias = "AcceptDecision")]
pub struct Answer {
    pub(super) decision: Decision,
    pub(super) user_data: UserData,
    pub(super) in_parts: bool,
    pub(super) options: Option<Box<CallOptions>>,
}

impl Answer {
    /// Accepts the connection.
    pub fn accept() -> Self {
        Self {
            decision: Decision::Accept,
            user_data: UserData::EMPTY,
            in_parts: false,
            options: None,
        }
    }

    /// Refuses the connection.
    pub fn refuse(reason: Reason) -> Self {
        Self { decision: Decision::Refuse(reason), ..Self::accept() }
    }

    /// Leaves the decision to a later [`Context::answer`](super::Context::answer). The connection
    /// closes if none comes within the retry time.
    pub fn later() -> Self {
        Self { decision: Decision::Later, ..Self::accept() }
    }

    pub(crate) fn decision(&self) -> Decision {
        self.decision
    }

    /// Adds user data: up to 32 octets to an acceptance, or 64 to a refusal.
    pub fn user_data(self, octets: &[u8]) -> Result<Self, SendError> {
        let limit = match self.decision {
            Decision::Refuse(_) => MAX_DISCONNECT_DATA,
            Decision::Accept | Decision::Later => MAX_CONNECT_DATA,
        };
        Ok(Self { user_data: user_data(octets, limit)?, ..self })
    }

    /// Chooses options for this connection alone. The quality of service and the protection are left out
    /// if they do not fit the TPDU size, which can happen only at 128 octets.
    pub fn options(self, options: CallOptions) -> Result<Self, ConfigError> {
        options.check()?;
        Ok(Self { options: options.boxed(), ..self })
    }

    /// Delivers the peer's messages in parts as they arrive: of any length, and never copied.
    #[doc(alias = "streaming")]
    pub fn in_parts(self) -> Self {
        Self { in_parts: true, ..self }
    }
}
