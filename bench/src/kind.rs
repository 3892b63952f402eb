//! The kinds of load, which both a load's settings and its outcome name.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A kind of load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Test {
    /// Messages one after another, to `discard`.
    #[default]
    Stream,
    /// Requests and their responses, with `echo`.
    Rr,
    /// Connect, one request and its response, close.
    Crr,
    /// Connectionless TPDUs in frames of one size. Nothing is packed or sent again, and loss is a
    /// result, not an error.
    Frames,
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stream => "stream",
            Self::Rr => "rr",
            Self::Crr => "crr",
            Self::Frames => "frames",
        })
    }
}

/// Which way a stream or frames flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Direction {
    /// To the server.
    #[default]
    Forward,
    /// From the server.
    Reverse,
    /// Both ways, on each connection.
    Both,
}

impl Direction {
    /// Whether the load goes to the server, and whether it comes from there.
    pub(crate) fn ways(self) -> [bool; 2] {
        [self != Self::Reverse, self != Self::Forward]
    }

    pub(crate) fn count(self) -> u32 {
        if self == Self::Both { 2 } else { 1 }
    }
}

/// A rate in bits. For [`Test::Frames`] it counts all that a frame takes on the wire, and for the
/// other tests the payload.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Bitrate {
    /// Bits per second.
    PerSecond(f64),
    /// A percentage of the speed that this end's link reports.
    PercentOfLine(f64),
}

impl Bitrate {
    pub(crate) fn per_second(self, line_rate: Option<f64>) -> Option<f64> {
        match self {
            Self::PerSecond(bits) => Some(bits),
            Self::PercentOfLine(percent) => line_rate.map(|line| line * percent / 100.0),
        }
    }
}
