//! The page of a qualification.

use super::record::Record;
use super::{Axis, Chart, Page, sentence};
use crate::figure::{bit_rate, rounded, scaled, time};
use crate::qualify::{Limit, Qualification, SizeResult};

const SIZE: &str = "frame size, octets";

impl Page {
    /// The page for a qualification: the verdict, the table, and the graphs that RFC 2544 asks for.
    pub fn of_qualification(result: &Qualification) -> Self {
        let record = Record {
            date: result.date.as_deref(),
            command_line: &result.command_line,
            host: result.host.as_deref(),
            servers: &result.server_hosts,
        };
        let sizes = &result.sizes;
        let (is_good, verdict) = verdict(result);
        let page =
            record.add_line(Self::new("tp4x qualify: RFC 2544 tests").verdict(is_good, verdict));
        let notes = result.notes().into_iter().chain(record.impairments());
        let page = notes.fold(page, |page, note| page.warning(sentence(&note)));
        let marks = sizes.iter().flat_map(|size| {
            size.pass_marks.iter().map(|mark| (format!("{} octets", size.frame_size), mark))
        });
        let page = page
            .headlines(headlines(sizes))
            .table(SizeResult::COLUMNS, sizes.iter().map(SizeResult::row))
            .columns(|page| {
                let page =
                    page.chart(&throughput(sizes)).chart(&latency(sizes)).chart(&loss(sizes));
                record
                    .add_hardware(page)
                    .section("Method", |page| page.facts(method(result, record)).facts(marks))
            });
        record.add_engine_settings(page).details("All trials", |page| trials(page, sizes))
    }
}

fn verdict(result: &Qualification) -> (bool, String) {
    let sizes = &result.sizes;
    if let Some(complaint) = result.complaint() {
        return (false, format!("Failed: {complaint}."));
    }
    let at_line_rate = sizes.iter().filter(|size| size.limit == Limit::LineRate).count();
    let bits = sizes.iter().map(|size| size.wire_gigabits_per_second * 1e9);
    let [least, most] =
        [f64::min, f64::max].map(|pick| bit_rate(bits.clone().reduce(pick).unwrap_or(0.0)));
    let range = if least == most { least } else { format!("{least} to {most}") };
    let reached = match at_line_rate {
        _ if result.ceiling().is_some() => {
            format!(", of {} offered", result.ceiling().unwrap_or_default())
        }
        _ if result.line_rate().is_none() => String::new(),
        0 => ", which is below line rate".into(),
        count if count == sizes.len() => ", which is line rate at every size".into(),
        count => format!(", which is line rate at {count} of {} sizes", sizes.len()),
    };
    let loss = if result.settings.max_loss_percent > 0.0 {
        "within the allowed loss"
    } else {
        "without loss"
    };
    let outcome = match sizes.iter().any(|size| !size.pass_marks.is_empty()) {
        _ if result.interrupted => "Interrupted",
        true => "Passed",
        false => "Completed",
    };
    (!result.interrupted, format!("{outcome}: {range} {loss}{reached}."))
}

/// RFC 2544 26.1 has the frame rate at the least size as the one figure to quote.
fn headlines(sizes: &[SizeResult]) -> Vec<(String, String)> {
    let least = sizes.iter().min_by_key(|size| size.frame_size);
    let Some((least, most)) = least.zip(sizes.iter().max_by_key(|size| size.frame_size)) else {
        return Vec::new();
    };
    let at = |what: &str, size: &SizeResult| format!("{what} at {} octets", size.frame_size);
    let figures = [
        Some((scaled(least.frames_per_second), at("frames/s", least))),
        Some((bit_rate(most.wire_gigabits_per_second * 1e9), at("on the wire", most))),
        most.line_rate_percent
            .map(|share| (format!("{}%", rounded(share)), at("of line rate", most))),
        (least.rtt_us.samples > 0)
            .then(|| (time(least.rtt_us.p50), at("median round trip", least))),
    ];
    figures.into_iter().flatten().collect()
}

fn by_size(sizes: &[SizeResult], value: impl Fn(&SizeResult) -> Option<f64>) -> Vec<(f64, f64)> {
    let mut points: Vec<_> =
        sizes.iter().filter_map(|size| Some((size.frame_size as f64, value(size)?))).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points
}

fn throughput(sizes: &[SizeResult]) -> Chart {
    Chart::new("Throughput by frame size", Axis::logarithmic(SIZE), Axis::logarithmic("frames/s"))
        .series("measured", by_size(sizes, |size| Some(size.frames_per_second)))
        .series("line rate", by_size(sizes, |size| size.line_frames_per_second))
}

fn latency(sizes: &[SizeResult]) -> Chart {
    Chart::new("Latency at that throughput", Axis::logarithmic(SIZE), Axis::round_trip())
        .series("p50", by_size(sizes, |size| Some(size.rtt_us.p50)))
        .series("p99", by_size(sizes, |size| Some(size.rtt_us.p99)))
}

fn loss(sizes: &[SizeResult]) -> Chart {
    let chart = Chart::new(
        "Frame loss against load",
        Axis::logarithmic("frames/s sent"),
        Axis::linear("% lost"),
    );
    sizes.iter().fold(chart, |chart, size| {
        let points =
            size.trials.iter().map(|trial| (trial.frames.sent_per_second, trial.loss_percent));
        chart.series(size.frame_size, points)
    })
}

fn method(result: &Qualification, record: Record<'_>) -> Vec<(&'static str, String)> {
    let rows = [
        ("measured", result.title()),
        ("frames", "ISO connectionless TPDUs; sizes include the frame check sequence".into()),
        ("latency", "full round trips between the two programs, under the load".into()),
        ("burst", "the most frames carried back to back without loss".into()),
        ("flows", result.settings.flows.to_string()),
    ];
    rows.into_iter().chain(record.command()).collect()
}

fn trials(page: Page, sizes: &[SizeResult]) -> Page {
    let rows = sizes.iter().flat_map(|size| {
        size.trials.iter().map(|trial| {
            [
                size.frame_size.to_string(),
                scaled(trial.frames.sent_per_second),
                scaled(trial.frames_per_second),
                format!("{}%", rounded(trial.loss_percent)),
                time(trial.rtt_us.p50),
                trial.frames.dropped.to_string(),
            ]
        })
    });
    page.table(["octets", "sent/s", "arrived/s", "lost", "p50", "dropped"], rows)
}
