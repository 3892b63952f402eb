//! The flags for ISO transport over TCP.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use clap::Args;
use tp4x_engine::config::{Class, TcpOptions};

use super::ignored::{Use, Variant};
use super::{Role, units};

/// The well-known port of RFC 1006.
const PORT: u16 = 102;

#[derive(Args, Clone, Debug, Default, PartialEq, Eq)]
#[command(next_help_heading = "Over TCP")]
pub(crate) struct TcpFlags {
    /// The classes to accept, or to propose with the highest preferred [default: accept all,
    /// propose 0]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = class, hide_short_help = true)]
    class: Vec<Class>,
    /// Propose class 2 without explicit flow control, as RFC 2126 has it
    #[arg(long, hide_short_help = true)]
    no_flow_control: bool,
    /// The most connections on one TCP connection, in classes 2 to 4 [default: 64]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, hide_short_help = true)]
    multiplex: Option<usize>,
    /// The TCP connections that carry a class 4 connection [default: 2]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, hide_short_help = true)]
    split: Option<usize>,
    /// How long a request for a connection may go unanswered [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, hide_short_help = true)]
    ts1: Option<Duration>,
    /// How long a release may go unanswered, and a peer neither answer nor read [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, hide_short_help = true)]
    ts2: Option<Duration>,
    /// How long classes 1 and 3 try to replace a TCP connection [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, hide_short_help = true)]
    ttr: Option<Duration>,
}

impl TcpFlags {
    pub(crate) fn set(&self, tcp: &mut TcpOptions) {
        if let Some(&highest) = self.class.iter().max() {
            tcp.class = highest;
            tcp.alternatives.extend(&self.class);
            tcp.accepted.clone_from(&self.class);
        }
        tcp.flow_control = !self.no_flow_control;
        tcp.multiplexing = self.multiplex.unwrap_or(tcp.multiplexing);
        tcp.splitting = self.split.unwrap_or(tcp.splitting);
        tcp.establishment = self.ts1.unwrap_or(tcp.establishment);
        tcp.release = self.ts2.unwrap_or(tcp.release);
        tcp.reassignment = self.ttr.unwrap_or(tcp.reassignment);
    }

    /// The classes that an end in this `role` proposes or accepts.
    pub(super) fn spoken(&self, role: Role) -> Vec<Variant> {
        let mut tcp = TcpOptions::default();
        self.set(&mut tcp);
        let classes = match role {
            Role::Initiator if self.class.is_empty() => vec![tcp.class],
            _ => tcp.accepted,
        };
        let variants = |class| match (class, role) {
            (Class::Two, Role::Listener) => vec![Variant::Tcp(class), Variant::TcpWithoutCredit],
            (Class::Two, _) if class == tcp.class && !tcp.flow_control => {
                vec![Variant::TcpWithoutCredit]
            }
            _ => vec![Variant::Tcp(class)],
        };
        classes.into_iter().flat_map(variants).collect()
    }

    /// The flags that not every protocol and class acts on.
    pub(super) fn uses(&self) -> [Use; 6] {
        use Variant::{Tcp, TcpWithoutCredit};
        [
            ("--class", !self.class.is_empty(), |it| it.is_over_tcp() || it.is_class_4()),
            ("--no-flow-control", self.no_flow_control, |it| it == TcpWithoutCredit),
            ("--multiplex", self.multiplex.is_some(), |it| it.is_over_tcp() && it.has_window()),
            ("--split", self.split.is_some(), |it| it == Tcp(Class::Four)),
            ("--ts1", self.ts1.is_some(), |it| it.is_over_tcp() && !it.is_class_4()),
            ("--ttr", self.ttr.is_some(), |it| matches!(it, Tcp(Class::One | Class::Three))),
        ]
    }

    /// Whether these flags ask only for what class 4 on Ethernet has.
    pub(crate) fn suit_ethernet(&self) -> bool {
        let is_class_4 = self.class.iter().all(|&class| class == Class::Four);
        is_class_4 && *self == Self { class: self.class.clone(), ..Self::default() }
    }
}

fn class(text: &str) -> Result<Class, &'static str> {
    text.trim().parse().ok().and_then(Class::new).ok_or("expected a class from 0 to 4")
}

/// Reads `HOST:PORT`, or `HOST` alone. Of a name's addresses it takes an IPv4 address if there is
/// any, since most RFC 1006 servers listen on nothing else.
pub(crate) fn socket(text: &str) -> Result<SocketAddr, String> {
    const EXAMPLES: &str = "such as 192.0.2.1:102, [::1]:102 or plc:102";
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    if let Ok(ip) = bare.parse::<IpAddr>() {
        return Ok((ip, PORT).into());
    }
    // A resolver would take a number alone for an IPv4 address.
    if text.starts_with(':') || text.bytes().all(|octet| octet.is_ascii_digit()) {
        return Err(format!("expected HOST:PORT, {EXAMPLES}"));
    }
    let found =
        if text.contains(':') { text.to_socket_addrs() } else { (text, PORT).to_socket_addrs() };
    let found = found.map_err(|error| format!("{error}: expected HOST:PORT, {EXAMPLES}"))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".into())
}

#[cfg(test)]
mod tests {
    use super::socket;

    #[test]
    fn addresses_in_their_usual_spellings() {
        for (text, meant) in [
            ("192.0.2.1:1102", "192.0.2.1:1102"),
            ("192.0.2.1", "192.0.2.1:102"),
            ("[::1]:7", "[::1]:7"),
            ("[::1]", "[::1]:102"),
            ("2001:db8::1", "[2001:db8::1]:102"),
        ] {
            assert_eq!(socket(text).unwrap().to_string(), meant);
        }
        for text in ["", "102", ":102", "192.0.2.1:65536", "192.0.2.1:"] {
            assert!(socket(text).is_err(), "{text}");
        }
    }
}
