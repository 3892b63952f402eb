//! The result of a qualification. Its fields are those of the JSON that `tp4x qualify --json` prints.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::search::Found;
use crate::figure::ratio;
use crate::frames::wire_bits;
use crate::outcome::{Drops, FrameCounts, Judgement, Settings};
use crate::{Direction, Host, Outcome, RoundTrips, Test};

/// What the tests found. It displays as a table with a line for each size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Qualification {
    /// The version of this format.
    pub schema: u32,
    /// The kind of link, such as `xdp` or `packet`.
    pub io: String,
    /// The sizes that were finished, in order.
    pub sizes: Vec<SizeResult>,
    /// Why the tests could not go on, in one line.
    pub failure: Option<String>,
    /// Whether the caller ended them early.
    pub interrupted: bool,
    /// What could make a figure misleading, each in one line.
    pub warnings: Vec<String>,
    /// What was asked for.
    pub settings: QualifySettings,
    /// When the tests began, as RFC 3339 writes it in UTC.
    pub date: Option<String>,
    /// The words of the command, for whoever ran it to fill in.
    pub command_line: Vec<String>,
    /// This end.
    pub host: Option<Box<Host>>,
    /// The server, by its address.
    pub server_hosts: BTreeMap<String, Box<Host>>,
}

/// The settings of a qualification, as [`Qualify`](super::Qualify) describes them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QualifySettings {
    /// The measured time of a trial in the search for the throughput.
    pub trial_seconds: f64,
    /// What a trial may lose and still pass.
    pub max_loss_percent: f64,
    /// The most that was to be offered on the wire, if that was not the link's speed.
    pub ceiling_gigabits_per_second: Option<f64>,
    /// Which way the frames went.
    pub direction: Direction,
    /// One for each worker.
    pub flows: usize,
}

/// The results for one frame size. Rates are those of all directions together.
///
/// It displays as one line.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SizeResult {
    /// Octets, with the frame check sequence.
    pub frame_size: usize,
    /// The throughput: the highest rate that was carried within the allowed loss, or zero.
    pub frames_per_second: f64,
    /// That rate with preambles and gaps, in 10⁹ bits.
    pub wire_gigabits_per_second: f64,
    /// The most that the slower of the two links could carry, if either reports a speed.
    pub line_frames_per_second: Option<f64>,
    /// `frames_per_second` as a share of that.
    pub line_rate_percent: Option<f64>,
    /// What was lost at the throughput.
    pub loss_percent: f64,
    /// Full round trips at the throughput.
    pub rtt_us: RoundTrips,
    /// What kept the throughput from being higher.
    pub limit: Limit,
    /// The most frames that were carried back to back without loss.
    pub longest_burst_frames: u64,
    /// Whether a longer burst lost frames. Otherwise none was tried.
    pub burst_has_limit: bool,
    /// How the size did against each pass mark.
    pub pass_marks: Vec<Judgement>,
    /// Loss against load: all trials but the bursts, by rising load.
    pub trials: Vec<Trial>,
}

/// What kept a throughput from being higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Limit {
    /// The speed of the link.
    LineRate,
    /// No more was to be offered.
    Ceiling,
    /// The sender's worker could send no more.
    SenderCpu,
    /// The receiver's worker did not keep up, so its ring overflowed.
    ReceiverCpu,
    /// The sender's link took no more, or a queue on the path kept growing.
    Link,
    /// Either kernel dropped frames.
    Kernel,
    /// Either interface counted dropped frames.
    Nic,
    /// Frames arrived damaged.
    Damage,
    /// Frames were lost between the hosts.
    #[default]
    Path,
}

/// One load at one rate. The fields mean what those of [`Outcome`] do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Trial {
    /// The rate that was to be sent, if there was one.
    pub offered_per_second: Option<f64>,
    /// The rate at which frames arrived.
    pub frames_per_second: f64,
    /// Frames that did not arrive intact.
    pub frames_lost: u64,
    /// Those as a share of the frames sent.
    pub loss_percent: f64,
    /// The load, and where frames were dropped.
    pub frames: FrameCounts,
    /// Full round trips.
    pub rtt_us: RoundTrips,
}

impl Trial {
    pub(super) fn of(run: &Outcome) -> Self {
        Self {
            offered_per_second: run.offered.map(|offered| offered.messages_per_second),
            frames_per_second: run.messages_per_second,
            frames_lost: run.frames_lost.unwrap_or(0),
            loss_percent: run.loss_percent.unwrap_or(0.0),
            frames: run.frames.unwrap_or_default(),
            rtt_us: run.rtt_us,
        }
    }

    /// The rate at which the path took frames. It is below the rate sent if a queue grew.
    pub(super) fn throughput(&self) -> f64 {
        ratio(self.frames_per_second, 1.0 - self.loss_percent / 100.0)
    }

    /// A trial in which a queue grew would have lost frames if it had gone on.
    pub(super) fn passes(&self, max_loss: f64) -> bool {
        self.frames.received > 0
            && self.loss_percent <= max_loss
            && self.throughput() >= 0.98 * self.frames.sent_per_second
    }

    /// Whether the sender fell short of a rate that it can reach, as when its core is busy with other work.
    pub(super) fn was_paused(&self) -> bool {
        self.offered_per_second.is_some_and(|offered| !self.has_sent(0.99 * offered))
    }

    /// Whether the sender reached this rate, but for the part of a frame that cannot be sent.
    pub(super) fn has_sent(&self, per_second: f64) -> bool {
        let FrameCounts { sent, sent_per_second, .. } = self.frames;
        sent_per_second + ratio(sent_per_second, sent as f64) >= per_second
    }

    /// Why a trial did not pass.
    pub(super) fn limit(&self) -> Limit {
        let Drops { damaged, ring, kernel, nic, path } = self.frames.dropped;
        let causes = [
            (damaged, Limit::Damage),
            (ring, Limit::ReceiverCpu),
            (kernel, Limit::Kernel),
            (nic, Limit::Nic),
            (path, Limit::Path),
        ];
        let largest =
            causes.into_iter().filter(|&(count, _)| count > 0).max_by_key(|&(count, _)| count);
        largest.map_or(Limit::Link, |(_, limit)| limit)
    }
}

impl SizeResult {
    pub(super) fn new(frame_size: usize, line_rate: Option<f64>, mut found: Found) -> Self {
        let best = found.best.unwrap_or_default();
        let rate = best.throughput();
        found.trials.sort_by(|a, b| a.frames.sent_per_second.total_cmp(&b.frames.sent_per_second));
        Self {
            frame_size,
            frames_per_second: rate,
            wire_gigabits_per_second: rate * wire_bits(frame_size) / 1e9,
            line_frames_per_second: line_rate,
            line_rate_percent: line_rate.map(|line_rate| 100.0 * rate / line_rate),
            loss_percent: best.loss_percent,
            rtt_us: found.rtt_us,
            limit: found.limit,
            longest_burst_frames: found.longest_burst,
            burst_has_limit: found.burst_has_limit,
            pass_marks: Vec::new(),
            trials: found.trials,
        }
    }
}

impl Qualification {
    /// The speed of the slower of the two links, in bits per second.
    pub(crate) fn line_rate(&self) -> Option<f64> {
        let hosts = self.host.iter().chain(self.server_hosts.values());
        hosts.filter_map(|host| host.line_rate()).reduce(f64::min)
    }

    /// A size's throughput as if one load had measured it, so that it can be judged and compared.
    pub(crate) fn as_run(&self, size: &SizeResult) -> Outcome {
        let frame_bits = 8.0 * size.frame_size as f64;
        Outcome {
            schema: self.schema,
            protocol: "tp4".into(),
            io: self.io.clone(),
            test: Test::Frames,
            messages_per_second: size.frames_per_second,
            gigabits_per_second: size.frames_per_second * frame_bits / 1e9,
            frames_per_second: Some(size.frames_per_second),
            wire_gigabits_per_second: Some(size.wire_gigabits_per_second),
            line_rate_percent: size.line_rate_percent,
            loss_percent: Some(size.loss_percent),
            rtt_us: size.rtt_us,
            verified: true,
            interrupted: self.interrupted,
            settings: Settings {
                length: size.frame_size.to_string(),
                frame_size: Some(size.frame_size),
                connections: self.settings.flows,
                workers: self.settings.flows,
                direction: self.settings.direction,
                time: self.settings.trial_seconds,
                ..Settings::default()
            },
            ..Outcome::default()
        }
    }
}
