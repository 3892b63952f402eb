//! Limits that a result must keep to.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::figure::{bit_rate, rounded, scaled, time};
use crate::{Bitrate, Outcome, Test};

/// A limit on one figure of a result.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum PassMark {
    /// The fewest messages or test frames per second.
    MinRate(f64),
    /// The lowest bit rate.
    MinBitrate(Bitrate),
    /// The highest 99th percentile of the round trips.
    MaxP99(Duration),
    /// The highest percentage of frames lost.
    MaxLoss(f64),
}

/// How a result did against a [`PassMark`]. It displays as a phrase.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Judgement {
    /// The figure, named with its unit.
    pub figure: String,
    /// The limit.
    pub limit: f64,
    /// The figure's value, if it was measured.
    pub value: Option<f64>,
    /// Whether it was measured and is within the limit.
    pub met: bool,
}

const RATE: &str = "messages_per_second";
const BITS: &str = "bits_per_second";
const LINE: &str = "line_rate_percent";
const P99: &str = "rtt_p99_us";
const LOSS: &str = "loss_percent";

impl PassMark {
    pub(crate) fn judge(self, run: &Outcome) -> Judgement {
        let gigabits = match run.test {
            Test::Frames => run.wire_gigabits_per_second,
            _ => Some(run.gigabits_per_second),
        };
        let p99 = (run.rtt_us.samples > 0).then_some(run.rtt_us.p99);
        let (figure, limit, value) = match self {
            Self::MinRate(rate) => (RATE, rate, Some(run.messages_per_second)),
            Self::MinBitrate(Bitrate::PerSecond(bits)) => (BITS, bits, gigabits.map(|it| it * 1e9)),
            Self::MinBitrate(Bitrate::PercentOfLine(share)) => (LINE, share, run.line_rate_percent),
            Self::MaxP99(most) => (P99, most.as_nanos() as f64 / 1e3, p99),
            Self::MaxLoss(percent) => (LOSS, percent, run.loss_percent),
        };
        let is_least = matches!(self, Self::MinRate(_) | Self::MinBitrate(_));
        let met = value.is_some_and(|value| if is_least { value >= limit } else { value <= limit });
        Judgement { figure: figure.into(), limit, value, met }
    }
}

impl fmt::Display for Judgement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = |value| format!("{}%", rounded(value));
        let (name, bound, text): (_, _, fn(f64) -> String) = match &self.figure[..] {
            RATE => ("rate", "at least", |rate| format!("{}/s", scaled(rate))),
            BITS => ("bit rate", "at least", bit_rate),
            LINE => ("share of line rate", "at least", percent),
            P99 => ("p99", "at most", time),
            LOSS => ("loss", "at most", percent),
            other => (other, "within", rounded),
        };
        let value = match self.value {
            None => "not measured".into(),
            Some(value) if !self.met && text(value) == text(self.limit) => {
                format!(
                    "just {} {}",
                    if value < self.limit { "under" } else { "over" },
                    text(value)
                )
            }
            Some(value) => text(value),
        };
        let outcome = if self.met { "met" } else { "missed" };
        write!(f, "{name} {value} ({bound} {}: {outcome})", text(self.limit))
    }
}
