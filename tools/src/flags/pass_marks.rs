//! The pass marks that `load` and `qualify` share.

use std::time::Duration;

use tp4x_bench::{Bitrate, PassMark};

use super::units;

pub(crate) const PASS_MARKS: &str = "Pass marks, which decide the exit code";

#[derive(clap::Args, Debug)]
pub(crate) struct PassMarkFlags {
    /// The fewest messages or test frames a second
    #[arg(long, value_name = "PER_SECOND", value_parser = units::rate, help_heading = PASS_MARKS)]
    min_rate: Option<f64>,
    /// The lowest bit rate, or share of the line
    #[arg(long, value_name = "BITS|N%", value_parser = nonzero_bitrate, help_heading = PASS_MARKS)]
    min_bitrate: Option<Bitrate>,
    /// The highest 99th percentile of round trips, such as 250us
    #[arg(long, alias = "max-latency", value_name = "TIME", value_parser = time_with_unit, help_heading = PASS_MARKS)]
    max_p99: Option<Duration>,
}

impl PassMarkFlags {
    pub(crate) fn marks(&self) -> impl Iterator<Item = PassMark> {
        let rate = self.min_rate.map(PassMark::MinRate);
        [rate, self.min_bitrate.map(PassMark::MinBitrate), self.max_p99.map(PassMark::MaxP99)]
            .into_iter()
            .flatten()
    }
}

/// A bare number would be seconds, which nobody means for a round trip.
fn time_with_unit(text: &str) -> Result<Duration, String> {
    match text.trim_end().ends_with(char::is_alphabetic) {
        true => units::duration(text).map_err(|error| error.to_string()),
        false => Err("give the time a unit, as in 250us or 2ms".into()),
    }
}

fn nonzero_bitrate(text: &str) -> Result<Bitrate, String> {
    units::bitrate(text)?.ok_or("expected a rate above zero".into())
}
