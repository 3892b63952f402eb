//! The page of a load or a sweep.

use super::record::Record;
use super::{Axis, Chart, Page, sentence};
use crate::figure::{bit_rate, rounded, scaled, time};
use crate::outcome::{Settings, Sweep};
use crate::{Interval, Outcome, RoundTrips, Test};

type Statistic = (&'static str, fn(&RoundTrips) -> f64);
const STATISTICS: [Statistic; 3] =
    [("p50", |rtt| rtt.p50), ("p99", |rtt| rtt.p99), ("p99.9", |rtt| rtt.p999)];

impl Page {
    /// The page for one run, or for the runs of a sweep.
    pub fn of_runs(runs: &[Outcome]) -> Self {
        let [run] = runs else { return sweep(runs) };
        let page = opening(Self::new(format_args!("tp4x load: {}", run.title())), runs);
        let page = run_section(page.headlines(headlines(run)), run, true);
        record(run).add_engine_settings(page)
    }
}

fn record(run: &Outcome) -> Record<'_> {
    Record {
        date: run.date.as_deref(),
        command_line: &run.command_line,
        host: run.host.as_deref(),
        servers: &run.server_hosts,
    }
}

/// The verdict, the hardware, the date and any warnings.
fn opening(page: Page, runs: &[Outcome]) -> Page {
    let (is_good, verdict) = verdict(runs);
    let page = page.verdict(is_good, verdict);
    let Some(first) = runs.first().map(record) else { return page };
    let mut warnings = first.impairments();
    warnings.extend(runs.iter().flat_map(|run| run.warnings.iter().cloned()));
    let mut seen = std::collections::HashSet::new();
    warnings.retain(|warning| seen.insert(warning.clone()));
    warnings.iter().fold(first.add_line(page), |page, warning| page.warning(sentence(warning)))
}

fn verdict(runs: &[Outcome]) -> (bool, String) {
    let missed =
        |run: &Outcome| run.missed_marks().map(|marks| format!("at {}, {marks}", step_name(run)));
    if let Some(why) =
        runs.iter().find_map(Outcome::complaint).or_else(|| runs.iter().find_map(missed))
    {
        return (false, format!("Failed: {why}."));
    }
    let sum = |count: fn(&Outcome) -> Option<u64>| {
        runs.iter().filter_map(count).fold(0, u64::saturating_add)
    };
    let (sent, lost) =
        (sum(|run| Some(run.frames?.sent)), sum(|run| run.frames.and(run.frames_lost)));
    let found = match lost {
        _ if runs.iter().any(|run| !run.verified) => {
            "no error was found, but the peer did not confirm the content".into()
        }
        _ if sent == 0 => "no message was lost, repeated, reordered or changed".into(),
        0 => format!("all {sent} frames arrived"),
        _ => format!("{}% of {sent} frames were lost", rounded(100.0 * lost as f64 / sent as f64)),
    };
    let is_interrupted = runs.iter().any(|run| run.interrupted);
    let is_judged = runs.iter().any(|run| !run.pass_marks.is_empty());
    let outcome = if is_interrupted {
        "Interrupted"
    } else if is_judged {
        "Passed"
    } else {
        "Completed"
    };
    let marks = if is_judged { "every pass mark was met, and " } else { "" };
    (!is_interrupted && (is_judged || lost == 0), format!("{outcome}: {marks}{found}."))
}

/// Whether a run is about latency: it has one request at a time, or a set rate of them.
fn is_about_latency(run: &Outcome) -> bool {
    run.test == Test::Rr && (run.settings.depth == Some(1) || run.offered.is_some())
}

/// What a test's messages are.
fn unit(test: Test) -> &'static str {
    match test {
        Test::Stream => "messages/s",
        Test::Rr => "requests/s",
        Test::Crr => "connections/s",
        Test::Frames => "frames/s",
    }
}

/// The first is the figure that the test is about.
fn headlines(run: &Outcome) -> Vec<(String, &'static str)> {
    let percent = |share: f64| format!("{}%", rounded(share));
    let timed = |micros, name| (run.rtt_us.samples > 0).then(|| (time(micros), name));
    let rate = Some((scaled(run.messages_per_second), unit(run.test)));
    let payload = Some((bit_rate(run.gigabits_per_second * 1e9), "of payload"));
    let frames = run.frames_per_second.map(|rate| (scaled(rate), "frames/s"));
    let wire = run.wire_gigabits_per_second.map(|rate| (bit_rate(rate * 1e9), "on the wire"));
    let line = run.line_rate_percent.map(|share| (percent(share), "of line rate"));
    let loss = run.loss_percent.map(|share| (percent(share), "of frames lost"));
    let [p50, p99] =
        [timed(run.rtt_us.p50, "median round trip"), timed(run.rtt_us.p99, "99th percentile")];
    let figures = match run.test {
        Test::Stream => vec![payload, frames, line, loss, p50],
        Test::Frames => vec![rate, loss, wire, line, p50],
        _ if is_about_latency(run) => {
            vec![p50, p99, timed(run.rtt_us.p999, "99.9th percentile"), rate]
        }
        Test::Rr | Test::Crr => vec![rate, p50, p99, frames],
    };
    figures.into_iter().flatten().collect()
}

fn run_section(page: Page, run: &Outcome, has_hardware: bool) -> Page {
    let percentiles = by_percentile([("round trip".to_owned(), run)]);
    let mut charts = vec![throughput_over_time(run), latency_over_time(run), percentiles];
    if is_about_latency(run) {
        charts.reverse();
    }
    // In a closed loop the load follows from the latency, so such a chart would mislead.
    charts.extend(run.offered.map(|_| interval_latency_against_load(run)));
    let page = page.columns(|page| {
        let page = charts.iter().fold(page, Page::chart);
        let page = page.section("Figures", |page| page.facts(run.summary()));
        let page = page.section("Settings", |page| page.facts(settings(run)));
        if has_hardware { record(run).add_hardware(page) } else { page }
    });
    page.details("Counters", |page| counters(page, run))
}

fn sweep(runs: &[Outcome]) -> Page {
    let test = runs
        .first()
        .map(|first| first.test)
        .filter(|&test| runs.iter().all(|run| run.test == test));
    let name = test.map_or("mixed tests".into(), |test| format!("the {test} test"));
    let unit = unit(test.unwrap_or_default());
    let page = opening(Page::new(format_args!("tp4x load: {} runs of {name}", runs.len())), runs);
    let columns = ["test"].into_iter().chain(Sweep::COLUMNS);
    let rows = runs.iter().map(|run| [run.test.to_string()].into_iter().chain(Sweep::row(run)));
    let page = page.headlines(sweep_headlines(runs, unit)).table(columns, rows).columns(|page| {
        page.chart(&latency_against_load(runs, unit))
            .chart(&by_length(runs, "Throughput by length", "bit/s", |run| {
                run.gigabits_per_second * 1e9
            }))
            .chart(&by_length(runs, "Rate by length", unit, |run| run.messages_per_second))
            .chart(&by_percentile(runs.iter().map(|run| (step_name(run), run))))
    });
    let page = runs
        .first()
        .map(record)
        .into_iter()
        .fold(page, |page, it| it.add_engine_settings(it.add_hardware(page)));
    let page = page.heading("Each run");
    runs.iter()
        .fold(page, |page, run| page.details(run.title(), |page| run_section(page, run, false)))
}

fn sweep_headlines(runs: &[Outcome], unit: &str) -> Vec<(String, String)> {
    let best =
        |value: fn(&Outcome) -> f64| runs.iter().max_by(|a, b| value(a).total_cmp(&value(b)));
    let timed = runs.iter().filter(|run| run.rtt_us.samples > 0);
    let named = |what: &str, run| format!("{what}, with {}", step_name(run));
    let mut figures = [
        best(|run| run.gigabits_per_second)
            .map(|run| (bit_rate(run.gigabits_per_second * 1e9), named("at most", run))),
        best(|run| run.messages_per_second)
            .map(|run| (scaled(run.messages_per_second), named(&format!("{unit} at most"), run))),
        timed
            .min_by(|a, b| a.rtt_us.p50.total_cmp(&b.rtt_us.p50))
            .map(|run| (time(run.rtt_us.p50), named("lowest median round trip", run))),
    ];
    match runs.first() {
        Some(first) if is_about_latency(first) => figures.reverse(),
        Some(first) if first.test != Test::Stream => figures.swap(0, 1),
        _ => {}
    }
    figures.into_iter().flatten().collect()
}

fn step_name(run: &Outcome) -> String {
    let rate = run.settings.rate.map(|rate| format!(" at {}/s", scaled(rate)));
    format!("{} octets{}", run.settings.length, rate.unwrap_or_default())
}

fn by_percentile<'a>(runs: impl IntoIterator<Item = (String, &'a Outcome)>) -> Chart {
    let chart = Chart::new("Latency by percentile", Axis::percentile(), Axis::round_trip());
    runs.into_iter().fold(chart, |chart, (name, run)| {
        chart.series(name, run.percentiles.iter().map(|point| (point.percentile, point.rtt_us)))
    })
}

/// A point in the middle of each interval. A single interval shows no change, and gets none.
fn timeline(run: &Outcome, value: impl Fn(&Interval) -> f64) -> impl Iterator<Item = (f64, f64)> {
    let intervals = run.intervals.iter().filter(|_| run.intervals.len() > 1);
    intervals.map(move |interval| (interval.start + interval.seconds / 2.0, value(interval)))
}

fn throughput_over_time(run: &Outcome) -> Chart {
    let (unit, value): (_, fn(&Interval) -> f64) = match run.test {
        Test::Stream => ("bit/s", |interval| interval.gigabits_per_second * 1e9),
        test => (unit(test), |interval| interval.messages_per_second),
    };
    Chart::new("Throughput over time", Axis::linear("seconds"), Axis::linear(unit))
        .series(unit, timeline(run, value))
}

fn latency_over_time(run: &Outcome) -> Chart {
    let chart = Chart::new("Latency over time", Axis::linear("seconds"), Axis::round_trip());
    STATISTICS.into_iter().fold(chart, |chart, (name, of)| {
        chart.series(name, timeline(run, |interval| of(&interval.rtt_us)))
    })
}

/// Adds a line for each statistic through `points`, which are rates with their round trips.
fn against_load(chart: Chart, prefix: &str, points: &[(f64, RoundTrips)]) -> Chart {
    STATISTICS.into_iter().fold(chart, |chart, (name, of)| {
        chart.series(
            format_args!("{prefix}{name}"),
            points.iter().map(|(rate, rtt)| (*rate, of(rtt))),
        )
    })
}

fn by_rate(points: impl Iterator<Item = (f64, RoundTrips)>) -> Vec<(f64, RoundTrips)> {
    let mut points: Vec<_> = points.collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points
}

fn interval_latency_against_load(run: &Outcome) -> Chart {
    let title = "Latency against load, by interval";
    let x = Axis::linear(format!("{} achieved", unit(run.test)));
    let points = by_rate(
        run.intervals
            .iter()
            .filter(|_| run.intervals.len() > 1)
            .map(|i| (i.messages_per_second, i.rtt_us)),
    );
    against_load(Chart::new(title, x, Axis::round_trip()), "", &points)
}

fn latency_against_load(runs: &[Outcome], unit: &str) -> Chart {
    let x = Axis::logarithmic(format!("{unit} offered"));
    let chart = Chart::new("Latency against load", x, Axis::round_trip());
    let lengths = runs.chunk_by(|a, b| a.settings.length == b.settings.length);
    lengths.filter(|same| same.len() > 1).fold(chart, |chart, same| {
        let prefix = format!("{} octets, ", same[0].settings.length);
        let offered =
            same.iter().filter_map(|run| Some((run.offered?.messages_per_second, run.rtt_us)));
        against_load(chart, if same.len() < runs.len() { &prefix } else { "" }, &by_rate(offered))
    })
}

/// The best figure at each length that is not a mix.
fn by_length(runs: &[Outcome], title: &str, unit: &str, value: fn(&Outcome) -> f64) -> Chart {
    let lengths = runs.chunk_by(|a, b| a.settings.length == b.settings.length);
    let best = |same: &[Outcome]| {
        Some((same[0].settings.length.parse().ok()?, same.iter().map(value).fold(0.0, f64::max)))
    };
    let mut points: Vec<(f64, f64)> = lengths.filter_map(best).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    let chart = Chart::new(title, Axis::logarithmic("octets"), Axis::linear(unit));
    if points.len() > 1 { chart.series(unit, points) } else { chart }
}

fn settings(run: &Outcome) -> Vec<(&'static str, String)> {
    let Settings { version, peers, tsap, warm_up, time, workers, checksum, packing, link, .. } =
        &run.settings;
    let on = |option: bool| if option { "proposed" } else { "off" }.to_owned();
    let rows = [
        ("load", run.title()),
        ("protocol", run.protocol.clone()),
        ("link", link.as_ref().unwrap_or(&run.io).clone()),
        ("server", format!("{tsap} at {}", peers.join(", "))),
        ("time", format!("{} s, after {} s of warm-up", rounded(*time), rounded(*warm_up))),
        ("workers", workers.to_string()),
        ("checksum", on(*checksum)),
        ("packing", on(*packing)),
        ("version", version.clone()),
    ];
    rows.into_iter().chain(record(run).command()).collect()
}

fn counters(page: Page, run: &Outcome) -> Page {
    let servers = run.servers.iter().map(|server| format!("{}, measured time", server.peer));
    let columns = ["counter", "here, whole run", "here, measured time"].map(String::from);
    let columns = columns.into_iter().chain(servers);
    let rows = run.counters.iter().map(|(name, here)| {
        let measured =
            [&run.measured_counters].into_iter().chain(run.servers.iter().map(|it| &it.counters));
        let measured =
            measured.map(|counters| counters.get(name).map_or("-".into(), u64::to_string));
        [name.replace('_', " "), here.to_string()].into_iter().chain(measured)
    });
    page.table(columns, rows)
}
