//! The options of ISO transport over TCP.

use std::fmt;
use std::time::Duration;

/// A class of ISO transport. Classes 0 to 3 need a network that has connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Simple: segmenting, and nothing else. It is what RFC 1006 peers speak.
    #[default]
    Zero,
    /// Basic error recovery: a connection outlives its network connection.
    One,
    /// Multiplexing, with or without flow control.
    Two,
    /// Error recovery and multiplexing.
    Three,
    /// Error detection and recovery, over several network connections at once.
    Four,
}

impl Class {
    /// All five, from 0 to 4.
    pub const ALL: [Self; 5] = [Self::Zero, Self::One, Self::Two, Self::Three, Self::Four];

    /// The class with this number, if there is one.
    pub fn new(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// The number, from 0 to 4.
    pub fn number(self) -> u8 {
        self as u8
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

/// What ISO transport does on a link that has network connections. `Config::iso` applies too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpOptions {
    /// The class that this end proposes. Default: 0.
    pub class: Class,
    /// Lower classes that it proposes as well. Whatever is listed, a peer may answer 3 or 4 with
    /// 2, and 1 with 0. Default: class 0, as the NIST agreements ask.
    pub alternatives: Vec<Class>,
    /// The classes that it selects from when a peer proposes. Default: all.
    pub accepted: Vec<Class>,
    /// Whether to propose explicit flow control in class 2. Peers that follow RFC 2126 have none.
    /// Default: on.
    pub flow_control: bool,
    /// The most connections that this end puts on one network connection, in classes that have
    /// flow control. Default: 64.
    pub multiplexing: usize,
    /// The network connections over which it spreads a class 4 connection, 1 to 16. Default: 2.
    pub splitting: usize,
    /// The most network connections of a worker. Default: 4,096.
    pub network_connections: usize,
    /// TS1: how long a CR may go unanswered. Default: 60 s.
    pub establishment: Duration,
    /// TS2: how long a release may go unanswered, and a TCP peer neither answer nor read. It is
    /// also how long class 4 lets a TPDU wait behind other data. Default: 60 s.
    pub release: Duration,
    /// TTR: how long classes 1 and 3 try to replace a network connection, at most 100 s.
    /// Default: 10 s.
    pub reassignment: Duration,
}

impl Default for TcpOptions {
    fn default() -> Self {
        Self {
            class: Class::Zero,
            alternatives: vec![Class::Zero],
            accepted: Class::ALL.to_vec(),
            flow_control: true,
            multiplexing: 64,
            splitting: 2,
            network_connections: 4_096,
            establishment: Duration::from_secs(60),
            release: Duration::from_secs(60),
            reassignment: Duration::from_secs(10),
        }
    }
}
