//! Why links could not be opened.

use std::io;

use tp4x_engine::MacAddress;
use tp4x_engine::config::ConfigError;

use crate::quoted::Quoted;

/// Why links could not be opened. Each displays as one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No interface has this name in the calling thread's network namespace.
    #[error("there is no interface {}: `ip link` lists them", Quoted(.0))]
    UnknownInterface(String),
    /// The interface does not carry Ethernet frames.
    #[error("{} is not an Ethernet interface: choose one that `ip link` shows with link/ether", Quoted(.0))]
    NotEthernet(String),
    /// The interface is administratively down.
    #[error("{name} is down: run `ip link set dev {name} up`", name = Quoted(.0))]
    LinkDown(String),
    /// The interface is up, but nothing is at the other end.
    #[error("{} has no carrier: check the cable, and that the other end is up", Quoted(.0))]
    NoCarrier(String),
    /// The process lacks the named capability, such as `CAP_NET_RAW`.
    #[error("this process lacks {0}: run it as root, or grant the capability with setcap")]
    MissingCapability(&'static str),
    /// The limit on locked memory is too low for AF_XDP's buffers.
    #[error(
        "AF_XDP could not lock {needed} KiB of buffers: raise `ulimit -l`, which all processes of a user share, or grant CAP_IPC_LOCK"
    )]
    #[non_exhaustive]
    MemoryLock {
        /// The size of the buffers, in KiB.
        needed: usize,
    },
    /// The interface has an XDP program already.
    #[error(
        "another XDP program is attached to {name}: stop its owner (`ip link show dev {name}` gives its id), or use AF_PACKET",
        name = Quoted(.0)
    )]
    XdpProgramAttached(String),
    /// The interface removes VLAN tags before an XDP program can see them.
    #[error(
        "{name} hides VLAN tags from XDP: run `ethtool -K {name} rxvlan off`, or use AF_PACKET",
        name = Quoted(.0)
    )]
    VlanOffload(String),
    /// The kernel, the driver or this build cannot do AF_XDP as asked. The text says which.
    #[error("{0}")]
    XdpUnavailable(String),
    /// Another engine in this network namespace has the address.
    #[error(
        "another tp4x process is using the address {0}: stop it, or give this one another address"
    )]
    AddressInUse(MacAddress),
    /// A builder option is out of range or contradicts another.
    #[error("{0}")]
    InvalidOption(&'static str),
    /// The engine's settings are wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The links opened, but the engine did not start.
    #[error(transparent)]
    Engine(#[from] tp4x_engine::Error),
    /// The system refused something for a reason not listed above.
    #[error("could not {action}: {cause}")]
    #[non_exhaustive]
    System {
        /// What was being done.
        action: &'static str,
        /// What the system answered.
        cause: io::Error,
    },
    /// The interface is of a kind that would never deliver the engine's frames, such as a macvlan
    /// for any address but its own. The text says which.
    #[error("{0}")]
    Undeliverable(String),
    /// A memif socket could not be made, or its server could not be reached. The text says why.
    #[error("{0}")]
    Memif(String),
    /// The ledger could not be opened, and without it a restart could take old frames. The text
    /// names the path and the cause.
    #[error("{0}")]
    Ledger(String),
}

/// Names the step at which a system call failed.
pub(crate) trait During<T> {
    fn during(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|cause| Error::System { action, cause: cause.into() })
    }
}
