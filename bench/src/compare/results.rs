//! What a comparison found, as it is saved.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Ratio, Spread};
use crate::measure::micros_at;
use crate::peers::Reading;

/// The result of a [`Compare`](super::Compare). It displays as tables.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The version of this layout. Adding a field does not change it.
    pub schema: u32,
    /// The version of tp4x.
    pub version: String,
    /// Where it ran.
    pub machine: Machine,
    /// When it began, as RFC 3339 writes it in UTC.
    #[serde(default)]
    pub date: Option<String>,
    /// The rounds asked for.
    pub rounds: usize,
    /// The length of one measurement, without its warm-up.
    pub seconds: f64,
    /// Whether it was stopped before the last round had ended.
    pub interrupted: bool,
    /// The tables, one for each workload.
    pub workloads: Vec<Table>,
    /// The targets whose rows were all measured.
    pub targets: Vec<Verdict>,
}

impl Comparison {
    /// Every row that failed, with its workload's name and the reason.
    pub fn failures(&self) -> impl Iterator<Item = (&str, &Row, &str)> {
        self.workloads.iter().flat_map(|table| {
            table.rows.iter().filter_map(|row| Some((&*table.name, row, row.error.as_deref()?)))
        })
    }
}

/// The hardware, the kernel and the build.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Machine {
    /// The processor's model, or else its architecture.
    pub processor: String,
    /// The kernel's release.
    pub kernel: String,
    /// The client's core and the server's.
    pub cores: [usize; 2],
    /// Whether this was a build with debug assertions, whose figures mean nothing.
    pub debug_build: bool,
}

impl Machine {
    pub(super) fn this(cores: [usize; 2]) -> Self {
        Self {
            processor: crate::host::PROCESSOR.clone(),
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            cores,
            debug_build: cfg!(debug_assertions),
        }
    }
}

/// One workload on several peers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Table {
    /// The name that selects it.
    pub name: String,
    /// What was done.
    pub description: String,
    /// The figure by which its rows are compared.
    pub metric: Metric,
    /// One for each peer.
    pub rows: Vec<Row>,
}

/// One peer under one workload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// The name that selects it.
    pub peer: String,
    /// What was measured. It is empty if any round failed.
    pub figures: BTreeMap<Metric, Spread>,
    /// Why a round failed.
    pub error: Option<String>,
    /// The table's figure, over that of its first row.
    #[serde(default)]
    pub ratio: Option<Ratio>,
}

impl Row {
    pub(super) fn new(peer: &str, samples: &Result<Vec<Sample>, String>) -> Self {
        let mut values = BTreeMap::<_, Vec<_>>::new();
        for &(metric, value) in samples.iter().flatten().flat_map(|sample| &sample.0) {
            values.entry(metric).or_default().push(value);
        }
        let figures =
            values.into_iter().filter_map(|(metric, all)| Some((metric, Spread::of(all)?)));
        Self {
            peer: peer.into(),
            figures: figures.collect(),
            error: samples.as_ref().err().cloned(),
            ratio: None,
        }
    }

    /// The median of one figure, if the row has it.
    pub fn median(&self, metric: Metric) -> Option<f64> {
        self.figures.get(&metric).map(|spread| spread.median)
    }
}

/// Something that is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Metric {
    /// Messages delivered, requests answered or connections completed, per second.
    MessagesPerSecond,
    /// Their payload, in one direction.
    GigabitsPerSecond,
    /// Frames from client to server, where they can be counted.
    FramesPerSecond,
    /// The median full round trip, in microseconds.
    RttP50Us,
    /// The 99th percentile of the round trips, in microseconds.
    RttP99Us,
    /// The processor time of both ends for one message, spinning included.
    CpuNsPerMessage,
    /// Units that the client sent again, per second.
    RetransmissionsPerSecond,
    /// The resident memory of one end of an idle connection.
    OctetsPerConnection,
    /// Jain's index of the connections' goodput.
    Fairness,
    /// Frames without data, in both directions, for each frame with data.
    ControlPerDataFrame,
    /// The rate achieved, over the rate that was set.
    ShareOfSetRate,
    /// The server's time for each frame that it receives, its reply included.
    ReceiverNsPerFrame,
    /// The same for each request.
    ReceiverNsPerMessage,
    /// Frames in both directions, for a message or for a request and its reply.
    FramesPerMessage,
    /// The TPDUs in those frames.
    TpdusPerMessage,
    /// The octets of those frames, with Ethernet header and padding.
    OctetsPerMessage,
    /// One-way trips from `connect` until the peer's handler has the message.
    TripsToDelivery,
    /// The same until the initiator has the reply.
    TripsToReply,
    /// The same until the initiator's connection has closed.
    TripsToClose,
}

impl Metric {
    /// A heading for the figure, with its unit.
    pub fn heading(self) -> &'static str {
        match self {
            Self::MessagesPerSecond => "messages/s",
            Self::GigabitsPerSecond => "Gb/s",
            Self::FramesPerSecond => "frames/s",
            Self::RttP50Us => "p50 µs",
            Self::RttP99Us => "p99 µs",
            Self::CpuNsPerMessage => "CPU ns/msg",
            Self::RetransmissionsPerSecond => "resent/s",
            Self::OctetsPerConnection => "octets each",
            Self::Fairness => "Jain index",
            Self::ControlPerDataFrame => "ctrl/data",
            Self::ShareOfSetRate => "of set",
            Self::ReceiverNsPerFrame => "ns/frame",
            Self::ReceiverNsPerMessage => "ns/request",
            Self::FramesPerMessage => "frames",
            Self::TpdusPerMessage => "TPDUs",
            Self::OctetsPerMessage => "octets",
            Self::TripsToDelivery => "delivered",
            Self::TripsToReply => "replied",
            Self::TripsToClose => "closed",
        }
    }

    pub(super) fn more_is_better(self) -> bool {
        use Metric::{Fairness, FramesPerSecond, GigabitsPerSecond, MessagesPerSecond};
        matches!(self, MessagesPerSecond | GigabitsPerSecond | FramesPerSecond | Fairness)
    }
}

/// How the engine stands against one target.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The workload's name.
    pub workload: String,
    /// The engine's row.
    pub peer: String,
    /// The figure that is judged.
    pub metric: Metric,
    /// What that figure is divided by, if anything: the best of the rows that the target names.
    pub against: Option<String>,
    /// The median of the ratios within pairs of measurements, or the median of the figure itself.
    pub value: f64,
    /// What the value should be.
    pub goal: Goal,
    /// Whether the value meets the goal. [`Verdict::decision`] says whether that is more than chance.
    pub met: bool,
    /// The value's 95% confidence interval. Fewer than six rounds give none.
    #[serde(default)]
    pub interval: Option<[f64; 2]>,
    /// What the interval shows. Release 0.1.0 saved only [`Verdict::met`].
    #[serde(default)]
    pub decision: Option<Decision>,
}

/// Where a value's confidence interval lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Decision {
    /// Wholly within the goal.
    Met,
    /// Wholly outside it.
    Missed,
    /// On both sides of it, so more rounds are needed.
    Undecided,
}

/// A bound on a value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Goal {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
    /// More than this.
    Above(f64),
    /// Less than this.
    Below(f64),
}

impl Goal {
    pub(super) fn admits(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Above(bound) => value > bound,
            Self::Below(bound) => value < bound,
        }
    }
}

/// The figures of one measurement.
#[derive(Clone, Debug, Default)]
pub(super) struct Sample(Vec<(Metric, f64)>);

impl Sample {
    /// For messages with `len` octets of payload.
    pub(super) fn of(reading: &Reading, len: usize) -> Self {
        let messages = reading.messages as f64;
        let rate = messages / reading.elapsed.as_secs_f64();
        let sample = Self::default()
            .with(Metric::MessagesPerSecond, rate)
            .with(Metric::GigabitsPerSecond, rate * len as f64 * 8e-9)
            .with(Metric::CpuNsPerMessage, reading.processor.as_nanos() as f64 / messages);
        let Some(trips) = &reading.round_trips else { return sample };
        let micros = |quantile| micros_at(trips, quantile);
        sample.with(Metric::RttP50Us, micros(0.5)).with(Metric::RttP99Us, micros(0.99))
    }

    pub(super) fn with(mut self, metric: Metric, value: f64) -> Self {
        self.0.push((metric, value));
        self
    }

    pub(super) fn get(&self, metric: Metric) -> Option<f64> {
        self.0.iter().find(|figure| figure.0 == metric).map(|figure| figure.1)
    }

    /// A figure that cannot be right: nothing moved, or nothing was timed.
    pub(super) fn implausible_figure(&self) -> Option<(Metric, f64)> {
        self.0.iter().copied().find(|&(metric, value)| {
            !value.is_finite() || (value <= 0.0 && metric != Metric::RetransmissionsPerSecond)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_reading_becomes_rates_and_an_empty_one_is_implausible() {
        let elapsed = Duration::from_millis(500);
        let processor = Duration::from_secs(1);
        let reading = Reading { messages: 1_000_000, elapsed, processor, round_trips: None };
        let sample = Sample::of(&reading, 125);
        assert_eq!(sample.get(Metric::MessagesPerSecond), Some(2e6));
        assert_eq!(sample.get(Metric::GigabitsPerSecond), Some(2.0));
        assert_eq!(sample.get(Metric::CpuNsPerMessage), Some(1e3));
        assert_eq!((sample.get(Metric::RttP50Us), sample.implausible_figure()), (None, None));
        assert!(
            Sample::of(&Reading { messages: 0, ..reading }, 125).implausible_figure().is_some()
        );
    }
}
