//! Results in words, for a terminal and for the tables of a page.

use std::collections::BTreeMap;
use std::fmt;

use tp4x_engine::Counter;

use super::{Cpu, FrameCounts, Interval, Outcome, RoundTrips, ServerFigures, Worst, or_dash};
use crate::figure::{bit_rate, ratio, rounded, scaled, time};
use crate::{Direction, Escaped, Faults, Test};

impl Interval {
    /// The line above those that intervals display as.
    pub const HEADING: &str = "        seconds  messages/s     Gbit/s     p50 µs     p99 µs     max µs    retrans   frames/s";
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let span = format!("{:.2}-{:.2}", self.start, self.start + self.seconds);
        write!(f, "{span:>15} {:>11}", scaled(self.messages_per_second))?;
        write!(f, " {:>10}", rounded(self.gigabits_per_second))?;
        for micros in [self.rtt_us.p50, self.rtt_us.p99, self.rtt_us.max] {
            write!(f, " {:>10}", or_dash((self.rtt_us.samples > 0).then_some(micros), rounded))?;
        }
        write!(f, " {:>10} {:>10}", self.retransmissions, or_dash(self.frames_per_second, scaled))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Escaped(&self.title()))?;
        let mut rows = self.summary().into_iter();
        rows.try_for_each(|(name, value)| write!(f, "\n  {name:<17}{}", Escaped(&value)))
    }
}

impl Outcome {
    /// One line that names the load, such as `rr, 64 octets, depth 32, 1 connection`.
    pub fn title(&self) -> String {
        let settings = &self.settings;
        let kind = if self.test == Test::Frames { "flow" } else { "connection" };
        let plural = plural(settings.connections as u64);
        let parts = [
            Some(self.test.to_string()),
            (settings.direction == Direction::Reverse).then(|| "reverse".into()),
            (settings.direction == Direction::Both).then(|| "both ways".into()),
            Some(format!("{} octets", settings.length)),
            settings.depth.map(|depth| format!("depth {depth}")),
            settings.rate.map(|rate| format!("{}/s", scaled(rate))),
            (settings.burst > 1).then(|| format!("bursts of {}", settings.burst)),
            Some(format!("{} {kind}{plural}", settings.connections)),
            (settings.idle > 0).then(|| format!("{} idle", settings.idle)),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// One line on why the run does not count as a success, if it does not. Pass marks play no part.
    #[doc(alias = "error_summary")]
    pub fn complaint(&self) -> Option<String> {
        self.failure.clone().or_else(|| {
            (self.errors > 0).then(|| {
                let errors = self.errors_in_words();
                format!(
                    "errors: {errors}: check that the peer is `tp4x serve` and checksums are on"
                )
            })
        })
    }

    /// One line with the pass marks that were missed, if any was.
    pub fn missed_marks(&self) -> Option<String> {
        let missed = self.pass_marks.iter().filter(|mark| !mark.met).map(ToString::to_string);
        missed.reduce(|all, one| format!("{all}, {one}"))
    }

    /// The figures that matter for this run, each with its name.
    pub(crate) fn summary(&self) -> Vec<(&'static str, String)> {
        // Older results have counters only for the whole run.
        let counters = if self.measured_counters.is_empty() {
            &self.counters
        } else {
            &self.measured_counters
        };
        let of_messages = |value: Option<String>| value.filter(|_| self.test != Test::Frames);
        let worst_interval = self.worst_interval.as_ref().filter(|_| self.intervals.len() > 1);
        let rows = [
            ("throughput", of_messages(Some(self.throughput()))),
            ("message rate", of_messages(Some(self.message_rate()))),
            ("frames", self.frame_rate()),
            ("on the wire", self.wire_rate()),
            ("sent", self.frames.as_ref().map(|frames| self.sent(frames))),
            ("frames lost", self.frame_loss()),
            ("out of order", self.frames.as_ref().map(disorder)),
            ("offered", self.offered_in_words()),
            ("bound", self.bound()),
            ("round trip", Some(self.round_trips())),
            ("worst interval", worst_interval.map(worst)),
            (
                "fairness",
                (self.settings.connections > 1)
                    .then(|| format!("{:.3} (Jain's index)", self.fairness)),
            ),
            ("CPU here", Some(self.cpu_in_words(self.cpu))),
            ("CPU at server", self.server_cpu.map(|cpu| self.cpu_in_words(cpu))),
            ("retransmissions", of_messages(Some(self.retransmissions_in_words()))),
            ("duplicates here", counted(counters, Counter::DroppedDuplicate).map(u64::to_string)),
            ("drops here", of_messages(drops(counters))),
        ];
        let mut rows: Vec<_> =
            rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        rows.extend(self.servers.iter().map(|server| ("server", server_line(server))));
        if self.reference_waits > 0 {
            rows.push(("reference waits", format!("{} in the whole run", self.reference_waits)));
        }
        if self.unanswered > 0 {
            rows.push(("unanswered", self.unanswered.to_string()));
        }
        rows.extend(self.pass_marks.iter().map(|mark| ("pass mark", mark.to_string())));
        rows.push(("errors", self.errors_in_words()));
        rows
    }

    fn throughput(&self) -> String {
        let all = self.gigabits_per_second;
        let reverse = self.reverse_gigabits_per_second;
        let [all, out, back] = [all, all - reverse, reverse].map(|rate| bit_rate(rate * 1e9));
        match (self.test, self.settings.direction) {
            (Test::Rr | Test::Crr, _) => format!("{all} of requests answered"),
            (_, Direction::Forward) => format!("{all} acknowledged"),
            (_, Direction::Reverse) => format!("{all} received"),
            (_, Direction::Both) => format!("{all}: {out} acknowledged, {back} received"),
        }
    }

    fn message_rate(&self) -> String {
        let rate = scaled(self.messages_per_second);
        let cut = if self.interrupted { ", interrupted" } else { "" };
        format!("{rate}/s ({} in {:.2} s{cut})", self.messages, self.seconds)
    }

    fn frame_rate(&self) -> Option<String> {
        let Some(rate) = self.frames_per_second.map(scaled) else {
            return self.class.map(|_| "not visible over TCP".into());
        };
        Some(match self.messages_per_frame.unwrap_or(0.0) {
            _ if self.test == Test::Frames => format!("{} arrived", self.message_rate()),
            packed @ 0.95.. => format!("{rate}/s, with {} messages in each", rounded(packed)),
            split if split > 0.0 => {
                format!("{rate}/s, {} for each message", rounded(split.recip()))
            }
            _ => format!("{rate}/s"),
        })
    }

    fn wire_rate(&self) -> Option<String> {
        let rate = bit_rate(self.wire_gigabits_per_second? * 1e9);
        let line = self.line_rate_percent.zip(self.host.as_ref().and_then(|host| host.line_rate()));
        let share = line
            .map(|(share, line)| format!(", {}% of the link's {}", rounded(share), bit_rate(line)));
        Some(rate + &share.unwrap_or_default())
    }

    fn sent(&self, frames: &FrameCounts) -> String {
        let is_short = self.offered.is_none_or(|offered| offered.unsent > offered.messages / 50);
        let limit = match (is_short, frames.was_held_up()) {
            (false, _) => "",
            (true, true) => "; the link took no more",
            (true, false) => "; the limit was the sender's CPU, not the link",
        };
        format!("{}/s ({}){limit}", scaled(frames.sent_per_second), frames.sent)
    }

    fn frame_loss(&self) -> Option<String> {
        let (lost, percent) = self.frames_lost.zip(self.loss_percent.map(rounded))?;
        Some(match self.frames {
            _ if lost == 0 => "0".into(),
            Some(frames) => format!("{lost} ({percent}%): {}", frames.dropped),
            None => {
                format!("{lost} sent again ({percent}% of the data frames in the worse direction)")
            }
        })
    }

    fn offered_in_words(&self) -> Option<String> {
        let offered = self.offered?;
        let share = ratio(100.0 * self.messages_per_second, offered.messages_per_second);
        let rate = scaled(offered.messages_per_second);
        Some(format!("{rate}/s, {share:.1}% achieved, {} never sent", offered.unsent))
    }

    fn bound(&self) -> Option<String> {
        let bound = scaled(self.connection_rate_bound?);
        let paced = if self.offered.is_none() { ", and the load is held under that" } else { "" };
        Some(format!("frozen references allow {bound} connections/s{paced}"))
    }

    fn round_trips(&self) -> String {
        let RoundTrips { samples, p50, p99, p999, max, .. } = self.rtt_us;
        if samples == 0 && p50 == 0.0 {
            return "none was timed".into();
        }
        let [p50, p99, p999, max] = [p50, p99, p999, max].map(time);
        let what = match self.test {
            Test::Stream | Test::Frames => format!(" ({samples} probes, queues included)"),
            Test::Rr => String::new(),
            Test::Crr => " (from the call to the response)".into(),
        };
        format!("p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}{what}")
    }

    fn cpu_in_words(&self, Cpu { percent, ns_per_message }: Cpu) -> String {
        let each = if self.test == Test::Frames { "frame" } else { "message" };
        let cost = match ns_per_message {
            0.0 => return format!("{percent:.0}% of a core"),
            ..1e4 => format!("{} ns", rounded(ns_per_message)),
            _ => time(ns_per_message / 1e3),
        };
        format!("{cost} per {each} ({percent:.0}% of a core)")
    }

    fn retransmissions_in_words(&self) -> String {
        let all = self.retransmissions;
        let Some(needless) = self.needless_retransmissions.filter(|_| all > 0) else {
            return all.to_string();
        };
        let (of_data, lost) = (self.data_retransmissions(), self.needed_retransmissions());
        let control = all - of_data;
        let needless = match needless {
            0 if control > 0 => String::new(),
            0 => ", none needless".into(),
            _ if needless == all && self.frames_lost.unwrap_or(0) == 0 => {
                format!(", of which {needless} needless (the peer was late, nothing was lost)")
            }
            _ => format!(", of which {needless} needless (the peer had the data already)"),
        };
        let control = match control {
            0 => String::new(),
            _ if needless.is_empty() => format!(", of which {control} without data"),
            _ => format!(" and {control} without data"),
        };
        if self.frames_per_second.is_some() {
            return format!("{all}{needless}{control}");
        }
        let sent = self.data_sent.saturating_add(of_data).max(1);
        let percent = rounded(100.0 * lost as f64 / sent as f64);
        format!("{all}{needless}{control}; {percent}% of data frames lost")
    }

    fn errors_in_words(&self) -> String {
        let Faults { lost, repeated, reordered, changed } = self.faults;
        let kinds = [
            (lost, "lost"),
            (repeated, "repeated"),
            (reordered, "reordered"),
            (changed, "changed"),
            (self.failed_connections, "failed connections"),
        ];
        let found = kinds.iter().filter(|(count, _)| *count > 0);
        let mut notes: Vec<_> = found.map(|(count, kind)| format!("{kind}: {count}")).collect();
        if !self.verified {
            notes.push("the peer did not confirm the content".into());
        }
        match notes.is_empty() {
            true => self.errors.to_string(),
            false => format!("{} ({})", self.errors, notes.join(", ")),
        }
    }
}

fn worst(Worst { by_rate, by_p99 }: &Worst) -> String {
    let rate = scaled(by_rate.messages_per_second);
    let p99 = time(by_p99.rtt_us.p99);
    format!("{rate}/s from {:.1} s; p99 {p99} from {:.1} s", by_rate.start, by_p99.start)
}

fn plural(count: u64) -> &'static str {
    if count == 1 { "" } else { "s" }
}

fn disorder(FrameCounts { reordered, repeated, .. }: &FrameCounts) -> String {
    format!("{reordered} reordered, {repeated} repeated")
}

/// The value of a counter, unless it is zero.
fn counted(counters: &BTreeMap<String, u64>, counter: Counter) -> Option<&u64> {
    counters.get(counter.name()).filter(|&&count| count > 0)
}

/// The counters of lost frames that are not zero. Their names may come from a peer.
///
/// A duplicate is dropped too, but nothing is lost with it.
fn drops(counters: &BTreeMap<String, u64>) -> Option<String> {
    let is_drop = |name: &str| {
        name != Counter::DroppedDuplicate.name()
            && ["dropped", "ring_full", "stuck"].iter().any(|it| name.contains(it))
    };
    let counted = counters.iter().filter(|&(name, &count)| count > 0 && is_drop(name));
    let named = counted.map(|(name, count)| format!("{count} {}", name.replace('_', " ")));
    named.reduce(|all, one| format!("{all}, {one}"))
}

fn server_line(ServerFigures { peer, counters, .. }: &ServerFigures) -> String {
    let [received, sent, retransmissions] =
        [Counter::FramesReceived, Counter::FramesSent, Counter::Retransmissions]
            .map(|counter| counted(counters, counter).unwrap_or(&0));
    let needless = counted(counters, Counter::NeedlessRetransmissions)
        .map(|count| format!(" ({} needless)", count.min(retransmissions)));
    let duplicates = counted(counters, Counter::DroppedDuplicate)
        .map(|count| format!(", {count} duplicate{}", plural(*count)));
    format!(
        "{peer}: {received} frames in, {sent} out, {retransmissions} retransmission{}{}{}, {}",
        plural(*retransmissions),
        needless.unwrap_or_default(),
        duplicates.unwrap_or_default(),
        drops(counters).unwrap_or_else(|| "no drops".into()),
    )
}
