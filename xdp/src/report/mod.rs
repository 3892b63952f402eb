//! The choice of backend, and the account of what was chosen.

mod traffic;

use std::fmt;
use std::str::FromStr;

use tp4x_engine::{Counters, MacAddress};

pub(crate) use self::traffic::{Baseline, describe_traffic};
use crate::error::Error;
use crate::quoted::Quoted;

/// How frames get to and from the kernel. As text: `auto`, `xdp` or `packet`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// AF_XDP where it is known to work, else AF_PACKET.
    #[default]
    Auto,
    /// AF_XDP, or an error.
    Xdp,
    /// AF_PACKET, which needs only `CAP_NET_RAW` and works in a user namespace.
    Packet,
}

/// Where the XDP program runs. As text: `auto`, `native` or `generic`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum XdpMode {
    /// Native, unless the driver lacks it or generic is the better choice, as on veth.
    #[default]
    Auto,
    /// In the driver. Only this mode can be zero-copy.
    Native,
    /// In the network stack, on any interface.
    Generic,
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Xdp => "xdp",
            Self::Packet => "packet",
        })
    }
}

impl FromStr for Io {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        spelled(text, [Self::Auto, Self::Xdp, Self::Packet])
            .ok_or(Error::InvalidOption("expected auto, xdp or packet"))
    }
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

impl FromStr for XdpMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        spelled(text, [Self::Auto, Self::Native, Self::Generic])
            .ok_or(Error::InvalidOption("expected auto, native or generic"))
    }
}

fn spelled<T: ToString>(text: &str, choices: [T; 3]) -> Option<T> {
    choices.into_iter().find(|choice| choice.to_string().eq_ignore_ascii_case(text.trim()))
}

/// What was really opened. It displays as one line.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// The interface's name.
    pub interface: String,
    /// The backend: never [`Io::Auto`].
    pub io: Io,
    /// Where the XDP program runs, if there is one: never [`XdpMode::Auto`].
    pub xdp_mode: Option<XdpMode>,
    /// Whether the NIC reads and writes the links' buffers itself.
    pub zero_copy: bool,
    /// Whether the buffers are in huge pages.
    pub huge_pages: bool,
    /// The MTU of the links.
    pub mtu: usize,
    /// The interface's receive queues.
    pub queues: usize,
    /// The MAC address, or one for each worker.
    pub addresses: Vec<MacAddress>,
    /// Whether a spare address was taken because the one asked for is in use.
    pub spare_address: bool,
    /// Why [`Io::Auto`] did not take AF_XDP.
    pub fallback: Option<Error>,
    /// Further choices that were made, each with its reason.
    pub(crate) notes: Vec<String>,
    pub(crate) baseline: Baseline,
}

impl Report {
    /// Says in one line whether this end has heard anything, and where frames were lost on this
    /// host. `counters` are those of the engine on these links.
    ///
    /// When a peer does not answer, this distinguishes an end that cannot receive from a peer that
    /// does not send. Call it in the interface's network namespace, or it cannot tell whether other
    /// traffic has arrived.
    pub fn diagnose(&self, counters: &Counters) -> String {
        traffic::describe(&self.interface, counters, self.baseline.since())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.xdp_mode {
            Some(mode) if self.zero_copy => write!(f, "AF_XDP ({mode}, zero-copy)")?,
            Some(mode) => write!(f, "AF_XDP ({mode}, copy)")?,
            None => f.write_str("AF_PACKET")?,
        }
        let addresses: Vec<_> = self.addresses.iter().map(MacAddress::to_string).collect();
        write!(f, " on {} as {}", Quoted(&self.interface), addresses.join(", "))?;
        if self.spare_address {
            f.write_str(" (spare: the usual address is in use)")?;
        }
        write!(f, ", MTU {}", self.mtu)?;
        self.notes.iter().try_for_each(|note| write!(f, "; {note}"))?;
        if self.baseline.was_reset {
            f.write_str("; opening it reset the link")?;
        }
        match &self.fallback {
            Some(reason) => write!(f, "; not AF_XDP because {reason}"),
            None => Ok(()),
        }
    }
}
