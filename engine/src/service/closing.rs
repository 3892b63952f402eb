//! How a connection ended, and what became of its messages.

use std::fmt;

use super::opening::UserData;
use crate::DiscardReason;
use crate::link::PeerDisconnect;
use crate::storage::Octets;

/// Text that a peer adds to its reason, up to 64 octets. It is rare, and therefore boxed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Detail(Option<Box<Octets<64>>>);

impl Detail {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn new(octets: &[u8]) -> Self {
        Self((!octets.is_empty()).then(|| Box::new(Octets::truncated(octets))))
    }
}

/// The code that a refusal or a disconnect carries on the wire, in every protocol. The values are
/// those of RFC 905 13.5.3.
///
/// [`Cause`] is the wider answer to why a connection ended, and includes local failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "DisconnectCode")]
pub struct Reason(u8);

macro_rules! reasons {
    ($($name:ident = $code:literal, $text:literal;)*) => {
        impl Reason {
            $(
                #[doc = concat!("Code ", stringify!($code), ": ", $text, ".")]
                pub const $name: Self = Self($code);
            )*
        }

        impl fmt::Display for Reason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($code => f.write_str($text),)*
                    code => write!(f, "reason {code}"),
                }
            }
        }
    };
}

reasons! {
    UNSPECIFIED = 0, "no reason given";
    TSAP_CONGESTED = 1, "congestion at the TSAP";
    NOT_ATTACHED = 2, "nothing listens at the TSAP";
    ADDRESS_UNKNOWN = 3, "address unknown";
    NORMAL = 128, "normal disconnect";
    ENTITY_CONGESTED = 129, "too many connections";
    NEGOTIATION_FAILED = 130, "no class or option in common";
    DUPLICATE_REFERENCE = 131, "duplicate source reference";
    MISMATCHED_REFERENCES = 132, "mismatched references";
    PROTOCOL_ERROR = 133, "protocol error";
    REFERENCE_OVERFLOW = 135, "all references are in use or frozen";
    REFUSED_ON_NETWORK = 136, "refused on this network connection";
    LENGTH_INVALID = 138, "invalid header or parameter length";
}

impl Reason {
    /// The reason with this code.
    pub const fn new(code: u8) -> Self {
        Self(code)
    }

    /// The code on the wire.
    pub const fn code(self) -> u8 {
        self.0
    }
}

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[doc(alias = "CloseReason")]
pub enum Cause {
    /// This end closed it, after all that it had sent was acknowledged.
    #[error("closed")]
    Closed,
    /// The peer closed it in the normal way, between two messages.
    #[error("closed by the peer")]
    PeerClosed,
    /// It was closed in the normal way, but not all its messages arrived: they were lost in a
    /// mode without retransmission, or a receiver dropped out of a multicast.
    #[error("closed, but not every message arrived")]
    Incomplete,
    /// This end aborted or refused it, or stopped before it could close.
    #[error("aborted at this end")]
    Aborted,
    /// The peer ended it abnormally, or in the middle of a message.
    #[error("aborted by the peer: {0}")]
    PeerAborted(Reason),
    /// The peer refused it.
    #[error("refused by the peer: {0}")]
    Refused(Reason),
    /// Its establishment got no answer within the retry time.
    #[error("no answer from the peer")]
    NoAnswer,
    /// Data, or the close, went unacknowledged for the whole retry time.
    #[error("the peer stopped acknowledging")]
    TimedOut,
    /// Nothing came from the peer for the whole inactivity time.
    #[error("the peer fell silent")]
    Inactive,
    /// The peer no longer knows of it.
    #[error("the peer has restarted, or has given the connection up")]
    PeerLost,
    /// One end found that the other broke the protocol.
    #[error("protocol error")]
    ProtocolError,
    /// The peer sent a message longer than `Limits::message`.
    #[error("a message is longer than the receiver's limit")]
    MessageTooLong,
    /// The memory for reassembling messages ran out.
    #[error("the receiver is out of memory for reassembly")]
    OutOfMemory,
    /// Every reference of this worker is in use or frozen. Try again later.
    #[error(
        "all references are in use or frozen; open connections less often, or shorten the retry time"
    )]
    NoReferences,
    /// The TCP connection under it could not be made, or failed and could not be replaced.
    #[error("the network connection failed: {0}")]
    Network(std::io::ErrorKind),
    /// It held memory that another connection needed, and its peer had stopped taking data for the
    /// inactivity time, or had stopped in the middle of a message for the retry time.
    #[error("stalled while another connection needed its memory; raise limits.memory")]
    Evicted,
    /// The peer was not heard, and the network has reported why it discarded what was sent.
    #[error("the network cannot deliver to the peer: {0}")]
    Unreachable(DiscardReason),
    /// The link has lost its only peer, as memif does when the process at its other end exits.
    #[error("{0}")]
    LinkDisconnected(PeerDisconnect),
}

impl Cause {
    /// What the peer is told, unless the handler has given a reason.
    pub(super) fn reason(self) -> Reason {
        match self {
            Self::Refused(reason) => reason,
            Self::ProtocolError => Reason::PROTOCOL_ERROR,
            Self::MessageTooLong | Self::OutOfMemory | Self::Evicted | Self::NoAnswer => {
                Reason::TSAP_CONGESTED
            }
            _ => Reason::UNSPECIFIED,
        }
    }

    /// Text for the peer, where no reason code fits.
    pub(super) fn detail(self) -> &'static [u8] {
        match self {
            Self::MessageTooLong => b"message too long",
            Self::OutOfMemory => b"no memory for reassembly",
            Self::Evicted => b"stalled while memory was short",
            _ => b"",
        }
    }
}

/// The end of a connection, and what became of the messages sent on it.
///
/// In the order of sending, the acknowledged messages come first, then those in doubt, then the
/// unsent ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Closed {
    pub(super) cause: Cause,
    pub(super) acknowledged: u64,
    pub(super) in_doubt: u64,
    pub(super) unsent: u64,
    pub(super) expedited_in_doubt: bool,
    pub(super) user_data: UserData,
    pub(super) detail: Detail,
}

impl Closed {
    /// Why the connection ended.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Whether it was closed in the normal way, with every message from this end acknowledged.
    pub fn is_clean(&self) -> bool {
        matches!(self.cause, Cause::Closed | Cause::PeerClosed)
            && self.in_doubt + self.unsent == 0
            && !self.expedited_in_doubt
    }

    /// Messages that the peer's transport has, whole. Class 0, and class 2 without flow control,
    /// have no acknowledgements: there only a normal release takes messages out of doubt.
    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// Messages that were sent in full, and may or may not have arrived.
    #[doc(alias = "unacknowledged")]
    pub fn in_doubt(&self) -> u64 {
        self.in_doubt
    }

    /// Messages whose end never left this host.
    pub fn unsent(&self) -> u64 {
        self.unsent
    }

    /// Whether the last expedited message went unacknowledged. The counts leave those out.
    pub fn expedited_in_doubt(&self) -> bool {
        self.expedited_in_doubt
    }

    /// The user data in the peer's refusal or disconnect.
    pub fn user_data(&self) -> &[u8] {
        &self.user_data
    }

    /// The text that the peer added to its reason, if any. Nothing vouches that it is printable.
    pub fn detail(&self) -> &[u8] {
        self.detail.0.as_deref().map_or(&[], |text| text)
    }

    /// Corrects the counts for a sender that began `messages` in all, some of which were still
    /// queued outside the worker.
    pub(crate) fn out_of(mut self, messages: u64, expedited_unsent: bool) -> Self {
        self.unsent = messages - self.acknowledged - self.in_doubt;
        self.expedited_in_doubt |= expedited_unsent;
        self
    }
}

impl fmt::Display for Closed {
    /// One line. Whatever the peer added to its reason is escaped.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)?;
        if let Detail(Some(detail)) = &self.detail {
            write!(f, " (\"{}\")", detail.escape_ascii())?;
        }
        if self.in_doubt + self.unsent > 0 {
            let Self { acknowledged, in_doubt, unsent, .. } = self;
            write!(
                f,
                "; messages acknowledged: {acknowledged}, in doubt: {in_doubt}, unsent: {unsent}"
            )?;
        }
        Ok(())
    }
}

impl std::error::Error for Closed {}
