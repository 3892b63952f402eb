//! Tables for a terminal, and that of a sweep.

use std::fmt;

use super::{Outcome, Sweep};
use crate::Escaped;
use crate::figure::{bit_rate, rounded, scaled, time};

pub(crate) fn or_dash(value: Option<f64>, text: impl FnOnce(f64) -> String) -> String {
    value.map_or("-".into(), text)
}

/// Writes rows whose cells are aligned to the right of their columns.
pub(crate) fn write_table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    rows: &[[String; N]],
) -> fmt::Result {
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{:>width$}", Escaped(cell).to_string()));
        cells.collect::<Vec<_>>().join("  ")
    };
    f.write_str(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}

impl Sweep {
    pub(crate) const COLUMNS: [&str; 11] = [
        "octets",
        "offered/s",
        "messages/s",
        "throughput",
        "frames/s",
        "on the wire",
        "frames lost",
        "p50",
        "p99",
        "p99.9",
        "errors",
    ];

    pub(crate) fn row(run: &Outcome) -> [String; 11] {
        let timed = |micros| or_dash((run.rtt_us.samples > 0).then_some(micros), time);
        [
            run.settings.length.clone(),
            or_dash(run.offered.map(|offered| offered.messages_per_second), scaled),
            scaled(run.messages_per_second),
            bit_rate(run.gigabits_per_second * 1e9),
            or_dash(run.frames_per_second, scaled),
            or_dash(run.wire_gigabits_per_second, |rate| bit_rate(rate * 1e9)),
            or_dash(run.loss_percent, |percent| format!("{}%", rounded(percent))),
            timed(run.rtt_us.p50),
            timed(run.rtt_us.p99),
            timed(run.rtt_us.p999),
            run.errors.to_string(),
        ]
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let heading = [Self::COLUMNS.map(String::from)];
        write_table(f, &Vec::from_iter(heading.into_iter().chain(self.runs.iter().map(Self::row))))
    }
}
