//! The datagrams that open and finish a flow. They are JSON, so that fields can be added.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Arrived, HostDrops, Sent};

/// Each message has its receiver's key, except that `Open` has its sender's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Control {
    /// With what the server is to send, if anything.
    Open(u32, Option<Offer>),
    /// With the server's key.
    Opened(u32, u32),
    Refused(u32, String),
    Finish(u32, Finish),
    Report(u32, Report),
    Close(u32),
}

impl Control {
    pub(crate) fn emit(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has no map, and so no key that JSON would refuse")
    }

    pub(crate) fn parse(message: &[u8]) -> Option<Self> {
        serde_json::from_slice(message).ok()
    }
}

/// The frames that one end of a flow is to send.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// The size of each frame, with its check sequence.
    pub(crate) size: usize,
    /// Whether `size` includes a VLAN tag.
    pub(crate) is_tagged: bool,
    /// Frames per second, or `None` for as many as possible.
    pub(crate) rate: Option<f64>,
    pub(crate) burst: u32,
    /// The first burst comes after this fraction of the time between two.
    pub(crate) phase: f64,
    /// Whether frames that are late are still sent. Otherwise a pause of the sender causes no burst.
    pub(crate) catches_up: bool,
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
    /// The sender stops after this many frames.
    pub(crate) limit: Option<u64>,
    /// Whether the client returns the server's tokens. The server sends frames to no other client.
    #[serde(default)]
    pub(crate) returns_tokens: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Finish {
    /// The test frames that the client has sent, with those of the warm-up.
    pub(crate) sent_in_all: u64,
    /// The server is to stop sending now, and not when its time is up.
    pub(crate) is_early: bool,
    /// The run did not get beyond its warm-up, so the report is to be about that.
    pub(crate) of_warm_up: bool,
    /// The latest token that the client has received.
    #[serde(default)]
    pub(crate) token: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) sent: Sent,
    pub(crate) arrived: Arrived,
    /// Those of the whole host, while the flow lasted.
    pub(crate) drops: HostDrops,
}
