//! The result of a load. Its fields are those of the JSON that `tp4x load --json` prints.

mod frames;
mod table;
mod text;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tp4x_engine::Counters;

pub use self::frames::{Drops, FrameCounts};
pub(crate) use self::table::{or_dash, write_table};
use crate::figure::{gigabits, ratio};
pub use crate::pass_mark::Judgement;
use crate::{Direction, Faults, Host, Test};

/// The version of the JSON. A new field does not change it; a new meaning for an old one does.
pub(crate) const SCHEMA: u32 = 1;

/// What a load measured. Figures cover the measured time, after the warm-up, unless stated
/// otherwise.
///
/// It displays as a summary of several lines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The version of this format.
    pub schema: u32,
    /// The protocol, such as `tp4`.
    pub protocol: String,
    /// Over TCP, the class that was negotiated: the lowest, if connections differ.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<u8>,
    /// The kind of link, such as `xdp`, `packet` or `tcp`.
    pub io: String,
    /// The kind of load.
    #[serde(default)]
    pub test: Test,
    /// The length of the measured time.
    #[serde(default)]
    pub seconds: f64,
    /// Responses received; for a stream, messages acknowledged and, in reverse, received; or test
    /// frames that arrived.
    pub messages: u64,
    /// `messages` over `seconds`.
    pub messages_per_second: f64,
    /// The payload of `messages`, or the size of the test frames. A request and its response count once.
    #[serde(default)]
    pub octets: u64,
    /// `octets` over `seconds`, in 10⁹ bits.
    pub gigabits_per_second: f64,
    /// The part of `gigabits_per_second` that a reverse stream brought.
    #[serde(default)]
    pub reverse_gigabits_per_second: f64,
    /// Frames that arrived in the directions of the load: for `rr` and `crr`, at the server. This and
    /// the next five are `None` over TCP, and in a result from a version that did not count them.
    #[serde(default)]
    pub frames_per_second: Option<f64>,
    /// Test frames that did not arrive intact. In the other tests, data frames of the load that had to
    /// be sent again, as far as that is known.
    #[serde(default)]
    pub frames_lost: Option<u64>,
    /// `frames_lost` as a share of the test frames sent, or the share of data frames in the worse direction.
    #[serde(default)]
    pub loss_percent: Option<f64>,
    /// `messages_per_second` over `frames_per_second`.
    #[serde(default)]
    pub messages_per_frame: Option<f64>,
    /// The frames of `frames_per_second`, with their check sequences, preambles and gaps, in 10⁹ bits.
    #[serde(default)]
    pub wire_gigabits_per_second: Option<f64>,
    /// The busier direction's bit rate on the wire, as a share of the speed that this end's link reports.
    #[serde(default)]
    pub line_rate_percent: Option<f64>,
    /// What the frames test counted, unless a server's report is missing.
    #[serde(default)]
    pub frames: Option<FrameCounts>,
    /// Full round trips that began in the measured time. Requests that were never sent or answered count with their age at the end.
    pub rtt_us: RoundTrips,
    /// Data units that this end sent for the first time.
    #[serde(default)]
    pub data_sent: u64,
    /// Units that this end sent again.
    pub retransmissions: u64,
    /// Those of `retransmissions` that the peer already had. `None` in a result from a version that
    /// did not count them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub needless_retransmissions: Option<u64>,
    /// Those of `retransmissions` without data, such as a request to open or close, which may have been
    /// needless or not. `None` in a result from a version that did not count them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub control_retransmissions: Option<u64>,
    /// All `faults` and `failed_connections`.
    pub errors: u64,
    /// Messages that did not arrive as they were sent, at either end, in the whole run.
    #[serde(default)]
    pub faults: Faults,
    /// Connections that were refused, ended early or stalled.
    #[serde(default)]
    pub failed_connections: u64,
    /// Whether every message that arrived was checked. A stream is not checked if the server is not
    /// tp4x's.
    #[serde(default)]
    pub verified: bool,
    /// Why the run failed, in one line.
    #[serde(default)]
    pub failure: Option<String>,
    /// Whether the caller ended the run early.
    #[serde(default)]
    pub interrupted: bool,
    /// What could make a figure misleading, each in one line.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// How the run did against each pass mark.
    #[serde(default)]
    pub pass_marks: Vec<Judgement>,
    /// What an open loop was meant to send.
    #[serde(default)]
    pub offered: Option<Offered>,
    /// Requests that were sent and had no response when the run ended.
    #[serde(default)]
    pub unanswered: u64,
    /// Jain's index of the busy connections' messages: 1 when all had the same.
    #[serde(default)]
    pub fairness: f64,
    /// For `crr`, the connections per second at which an address uses references as fast as frozen
    /// references become free.
    #[serde(default)]
    pub connection_rate_bound: Option<f64>,
    /// Connection attempts in the whole run that were repeated because either end had no reference.
    #[serde(default)]
    pub reference_waits: u64,
    /// What this end's workers used.
    #[serde(default)]
    pub cpu: Cpu,
    /// What the servers' workers used, for all their clients, if every server reported it.
    #[serde(default)]
    pub server_cpu: Option<Cpu>,
    /// The worst of `intervals`.
    #[serde(default)]
    pub worst_interval: Option<Worst>,
    /// What was asked for.
    #[serde(default)]
    pub settings: Settings,
    /// When the run began, as RFC 3339 writes it in UTC.
    #[serde(default)]
    pub date: Option<String>,
    /// The words of the command, for whoever ran it to fill in.
    #[serde(default)]
    pub command_line: Vec<String>,
    /// This end.
    #[serde(default)]
    pub host: Option<Box<Host>>,
    /// Each server that described itself, by its address.
    #[serde(default)]
    pub server_hosts: BTreeMap<String, Box<Host>>,
    /// This end's counters by name, for the measured time.
    #[serde(default)]
    pub measured_counters: BTreeMap<String, u64>,
    /// This end's counters by name, for the whole run.
    #[serde(default)]
    pub counters: BTreeMap<String, u64>,
    /// The figures of each server that gave them.
    #[serde(default)]
    pub servers: Vec<ServerFigures>,
    /// The distribution behind `rtt_us`, for drawing.
    #[serde(default)]
    pub percentiles: Vec<Percentile>,
    /// The measured time, piece by piece.
    #[serde(default)]
    pub intervals: Vec<Interval>,
}

pub(crate) fn by_name(counters: &Counters) -> BTreeMap<String, u64> {
    counters.iter().map(|(counter, value)| (counter.name().into(), value)).collect()
}

impl Outcome {
    /// Sets what was moved in `seconds`, and the rates that follow. `octets_back` is a part of `octets`.
    pub(crate) fn set_moved(&mut self, messages: u64, octets: u64, octets_back: u64) {
        (self.messages, self.octets) = (messages, octets);
        self.messages_per_second = ratio(messages as f64, self.seconds);
        self.gigabits_per_second = gigabits(octets, self.seconds);
        self.reverse_gigabits_per_second = gigabits(octets_back, self.seconds);
    }

    /// The retransmissions that are not known to have been of anything but data.
    pub(crate) fn data_retransmissions(&self) -> u64 {
        self.retransmissions.saturating_sub(self.control_retransmissions.unwrap_or(0))
    }

    /// Those of them that are not known to have been needless.
    pub(crate) fn needed_retransmissions(&self) -> u64 {
        self.data_retransmissions().saturating_sub(self.needless_retransmissions.unwrap_or(0))
    }
}

/// Full round trips in microseconds, to three significant digits. All are zero without samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RoundTrips {
    /// How many were timed.
    pub samples: u64,
    /// The shortest.
    pub min: f64,
    /// The mean.
    pub mean: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The 99.99th percentile.
    pub p9999: f64,
    /// The longest.
    pub max: f64,
}

/// A piece of the measured time. The fields mean what those of [`Outcome`] do.
///
/// It displays as one line under [`Interval::HEADING`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Interval {
    /// Seconds from the start of the measured time.
    pub start: f64,
    /// Its length.
    pub seconds: f64,
    /// Messages.
    pub messages: u64,
    /// Messages per second.
    pub messages_per_second: f64,
    /// Payload, in 10⁹ bits per second.
    pub gigabits_per_second: f64,
    /// Frames per second.
    pub frames_per_second: Option<f64>,
    /// The round trips that ended in it.
    pub rtt_us: RoundTrips,
    /// Units that this end sent again.
    pub retransmissions: u64,
}

/// The worst intervals of a run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Worst {
    /// The interval with the fewest messages per second.
    pub by_rate: Interval,
    /// The interval with the highest 99th percentile.
    pub by_p99: Interval,
}

/// What an open loop was meant to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Offered {
    /// The rate asked for, in both directions together.
    pub messages_per_second: f64,
    /// Messages that came due at this end, or test frames at either end.
    pub messages: u64,
    /// Those of `messages` that were still not sent when the time was up.
    pub unsent: u64,
}

/// Processor time of workers, in user space and the kernel. Spinning counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Cpu {
    /// As a share of one core.
    pub percent: f64,
    /// Nanoseconds for each of [`Outcome::messages`].
    pub ns_per_message: f64,
}

/// What one server did in the measured time, for all its clients.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServerFigures {
    /// Its address.
    pub peer: String,
    /// The processor time of its workers.
    pub cpu_seconds: f64,
    /// Its counters by name.
    pub counters: BTreeMap<String, u64>,
}

/// A point on the distribution of round trips.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Percentile {
    /// From 0 to just under 100.
    pub percentile: f64,
    /// The round trip in microseconds that this share of all did not exceed.
    pub rtt_us: f64,
}

/// The settings of a run, as [`Load`](crate::Load) describes them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// The version of the load generator.
    pub version: String,
    /// The servers.
    pub peers: Vec<String>,
    /// The service called.
    pub tsap: String,
    /// Octets in a message, or the mix, as [`Sizes`](crate::Sizes) displays it.
    pub length: String,
    /// The size of the test frames. `length` has it too.
    pub frame_size: Option<usize>,
    /// Busy connections, or flows of test frames.
    pub connections: usize,
    /// Idle connections.
    pub idle: usize,
    /// The most requests outstanding on a connection, if there is a limit.
    pub depth: Option<u32>,
    /// Messages per second of an open loop.
    pub rate: Option<f64>,
    /// Messages that come due together.
    pub burst: u32,
    /// Which way a stream flows.
    pub direction: Direction,
    /// Seconds of warm-up.
    pub warm_up: f64,
    /// Seconds to be measured.
    pub time: f64,
    /// Workers at this end.
    pub workers: usize,
    /// Whether this end proposed the checksum.
    pub checksum: bool,
    /// Whether this end proposed packing.
    pub packing: bool,
    /// A description of the link, for whoever opened it to fill in.
    pub link: Option<String>,
}

/// The outcomes of a load that was run at several sizes or rates.
///
/// It displays as a table with a line for each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sweep {
    /// The version of this format.
    pub schema: u32,
    /// In the order in which they ran.
    pub runs: Vec<Outcome>,
}

impl Sweep {
    /// A sweep of these runs.
    pub fn new(runs: Vec<Outcome>) -> Self {
        Self { schema: SCHEMA, runs }
    }
}
