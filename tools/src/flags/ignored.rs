//! Which flags a protocol has no use for. They get a warning and not an error, so that one command
//! line can be run with each protocol.

use std::fmt;

use tp4x_engine::config::{Class, Protocol};

/// A protocol, told apart as finely as the flags require.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Variant {
    Ethernet(Protocol),
    Tcp(Class),
    /// Class 2 over TCP, without explicit flow control.
    TcpWithoutCredit,
}

impl Variant {
    pub(super) fn is_class_4(self) -> bool {
        matches!(self, Self::Ethernet(Protocol::Iso) | Self::Tcp(Class::Four))
    }

    /// Whether the receiver grants a window.
    pub(super) fn has_window(self) -> bool {
        !matches!(self, Self::Tcp(Class::Zero | Class::One) | Self::TcpWithoutCredit)
    }

    /// Whether there is a choice between normal and extended format.
    pub(super) fn has_formats(self) -> bool {
        self.is_class_4() || matches!(self, Self::Tcp(Class::Two | Class::Three))
    }

    pub(super) fn has_checksum(self) -> bool {
        matches!(self, Self::Ethernet(_) | Self::Tcp(Class::Four))
    }

    pub(super) fn has_packing(self) -> bool {
        !matches!(self, Self::Tcp(Class::Zero | Class::One))
    }

    pub(super) fn has_clnp(self) -> bool {
        self == Self::Ethernet(Protocol::Iso)
    }

    pub(super) fn is_iso(self) -> bool {
        self.has_clnp() || self.is_over_tcp()
    }

    pub(super) fn is_over_tcp(self) -> bool {
        !matches!(self, Self::Ethernet(_))
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ethernet(Protocol::Xtp) => f.write_str("XTP"),
            Self::Ethernet(Protocol::DeltaT) => f.write_str("Delta-t"),
            Self::Ethernet(_) => f.write_str("class 4 on Ethernet"),
            Self::Tcp(class) => write!(f, "class {class} over TCP"),
            Self::TcpWithoutCredit => f.write_str("class 2 without flow control"),
        }
    }
}

/// A flag's name, whether it was given, and which variants act on it.
pub(super) type Use = (&'static str, bool, fn(Variant) -> bool);

/// A warning for each flag that was given, and on which none of the `spoken` variants acts.
pub(super) fn warnings(flags: impl Iterator<Item = Use>, spoken: &[Variant]) -> Vec<String> {
    let names = spoken.iter().map(Variant::to_string).collect::<Vec<_>>().join(" or ");
    let ignored = flags.filter(|&(_, given, acts)| given && !spoken.iter().copied().any(acts));
    ignored.map(|(flag, ..)| format!("{flag} has no effect with {names}")).collect()
}
