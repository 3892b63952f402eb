//! A qualification in words, for a terminal and for a page.

use std::fmt;

use super::{Limit, Qualification, SizeResult};
use crate::figure::{bit_rate, rounded, scaled, time};
use crate::outcome::{or_dash, write_table};
use crate::{Direction, Escaped};

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LineRate => "line rate",
            Self::Ceiling => "rate asked for",
            Self::SenderCpu => "sender's CPU",
            Self::ReceiverCpu => "receiver's CPU",
            Self::Link => "link",
            Self::Kernel => "kernel",
            Self::Nic => "NIC",
            Self::Damage => "damaged frames",
            Self::Path => "path",
        })
    }
}

impl fmt::Display for SizeResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { frame_size, frames_per_second, limit, .. } = self;
        write!(f, "{frame_size} octets: {} frames/s, limit: {limit}", scaled(*frames_per_second))
    }
}

impl SizeResult {
    pub(crate) const COLUMNS: [&str; 10] = [
        "octets",
        "frames/s",
        "on the wire",
        "of line",
        "p50",
        "p99",
        "burst",
        "limit",
        "loss at full load",
        "dropped",
    ];

    /// Whether the trial that gave the throughput was well short of its rate, though others sent more.
    fn was_paused(&self) -> bool {
        let best = self.trials.iter().find(|trial| trial.throughput() == self.frames_per_second);
        let short_of =
            best.filter(|best| !best.frames.was_held_up()).and_then(|best| best.offered_per_second);
        short_of.is_some_and(|offered| {
            self.frames_per_second < 0.95 * offered
                && self.trials.iter().any(|trial| trial.frames.sent_per_second > offered)
        })
    }

    pub(crate) fn row(&self) -> [String; 10] {
        let timed = |micros| or_dash((self.rtt_us.samples > 0).then_some(micros), time);
        let percent = |share| format!("{}%", rounded(share));
        let highest = self.trials.last().copied().unwrap_or_default();
        let place =
            highest.frames.dropped.places().into_iter().filter(|&(count, _)| count > 0).max();
        [
            self.frame_size.to_string(),
            scaled(self.frames_per_second),
            bit_rate(self.wire_gigabits_per_second * 1e9),
            or_dash(self.line_rate_percent, percent),
            timed(self.rtt_us.p50),
            timed(self.rtt_us.p99),
            format!("{}{}", if self.burst_has_limit { "" } else { "≥" }, self.longest_burst_frames),
            self.limit.to_string(),
            format!(
                "{} at {}/s",
                percent(highest.loss_percent),
                scaled(highest.frames.sent_per_second)
            ),
            place.map_or("-", |(_, place)| place).into(),
        ]
    }
}

impl Qualification {
    /// One line that says what was measured.
    pub fn title(&self) -> String {
        let direction = match self.settings.direction {
            Direction::Forward => "to the server",
            Direction::Reverse => "from the server",
            Direction::Both => "both ways together",
        };
        let loss = match self.settings.max_loss_percent {
            0.0 => "without loss".into(),
            percent => format!("with at most {percent}% loss"),
        };
        let ceiling = self.ceiling().map(|most| format!(" at up to {most}")).unwrap_or_default();
        format!(
            "throughput {loss}, {direction}, in trials of {} s{ceiling}",
            self.settings.trial_seconds
        )
    }

    pub(crate) fn ceiling(&self) -> Option<String> {
        self.settings.ceiling_gigabits_per_second.map(|most| bit_rate(most * 1e9))
    }

    /// One line on why this is no success, if it is not: a failure, a size at which no trial passed, or
    /// a pass mark that was missed.
    pub fn complaint(&self) -> Option<String> {
        let none_passed = self.sizes_with(|size| size.frames_per_second == 0.0);
        let missed =
            self.sizes.iter().flat_map(|size| size.pass_marks.iter().map(move |mark| (size, mark)));
        let mut missed = missed.filter(|(_, mark)| !mark.met);
        (self.failure.clone())
            .or_else(|| {
                Some(format!(
                    "no rate was carried within the allowed loss at {} octets",
                    none_passed?
                ))
            })
            .or_else(|| {
                let (size, mark) = missed.next()?;
                let more = match missed.count() {
                    0 => String::new(),
                    count => format!(", and {count} more"),
                };
                Some(format!("a pass mark was missed at {} octets: {mark}{more}", size.frame_size))
            })
    }

    /// What a reader must know besides the table, each in one line.
    pub(crate) fn notes(&self) -> Vec<String> {
        let by_cpu =
            self.sizes_with(|size| matches!(size.limit, Limit::SenderCpu | Limit::ReceiverCpu));
        let by_cpu = by_cpu.map(|sizes| {
            format!(
                "at {sizes} octets the limit was our CPU and not the link, which may carry more"
            )
        });
        let paused = self.sizes_with(SizeResult::was_paused).map(|sizes| {
            format!("at {sizes} octets the sender was paused, so the throughput may be higher: give it an idle core")
        });
        let cut = self.interrupted.then(|| "the tests were interrupted".into());
        by_cpu.into_iter().chain(paused).chain(cut).chain(self.warnings.iter().cloned()).collect()
    }

    fn sizes_with(&self, holds: impl Fn(&SizeResult) -> bool) -> Option<String> {
        let sizes =
            self.sizes.iter().filter(|size| holds(size)).map(|size| size.frame_size.to_string());
        sizes.reduce(|all, one| format!("{all}, {one}"))
    }
}

impl fmt::Display for Qualification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title())?;
        let heading = [SizeResult::COLUMNS.map(String::from)];
        write_table(
            f,
            &Vec::from_iter(heading.into_iter().chain(self.sizes.iter().map(SizeResult::row))),
        )?;
        self.notes().iter().try_for_each(|note| write!(f, "\n{}", Escaped(note)))
    }
}
