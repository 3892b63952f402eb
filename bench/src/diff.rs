//! Whether one result is worse than another.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::escaped::changes_layout;
use crate::figure::scaled;
use crate::{Host, Outcome, Test};

/// A figure by which two results can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// Messages per second.
    Rate,
    /// Gigabits per second.
    Throughput,
    /// The median round trip.
    P50,
    /// The 99th percentile of round trips.
    P99,
    /// The 99.9th percentile of round trips.
    P999,
    /// The percentage of frames lost. Its threshold is in percentage points.
    Loss,
}

impl Metric {
    const ALL: [Self; 6] =
        [Self::Rate, Self::Throughput, Self::P50, Self::P99, Self::P999, Self::Loss];

    fn of(self, run: &Outcome) -> (&'static str, f64) {
        match self {
            Self::Rate => ("messages/s", run.messages_per_second),
            Self::Throughput => ("Gbit/s", run.gigabits_per_second),
            Self::P50 => ("p50 µs", run.rtt_us.p50),
            Self::P99 => ("p99 µs", run.rtt_us.p99),
            Self::P999 => ("p99.9 µs", run.rtt_us.p999),
            Self::Loss => ("loss %", run.loss_percent.unwrap_or(0.0)),
        }
    }

    /// By how many percent `new` is worse than `old`. A figure that has fallen to zero counts as
    /// infinitely worse.
    fn worsening(self, old: f64, new: f64) -> f64 {
        match self {
            Self::Loss => new - old,
            _ if old <= 0.0 => 0.0,
            _ if new <= 0.0 => f64::INFINITY,
            Self::Rate | Self::Throughput => 100.0 * (old - new) / old,
            Self::P50 | Self::P99 | Self::P999 => 100.0 * (new - old) / old,
        }
    }
}

/// Old runs beside new ones of the same load. It displays as a table for each pair.
#[derive(Clone, Debug)]
pub struct Diff {
    lines: Vec<String>,
    regressions: Vec<String>,
}

impl Diff {
    /// Pairs each old run with a new one of the same [`Outcome::title`], in order.
    ///
    /// A metric in `thresholds` has regressed if it is worse by more than that many percent. So has
    /// an old run with no partner, and a new run that has errors or was interrupted.
    pub fn new(old: &[Outcome], new: &[Outcome], thresholds: &[(Metric, f64)]) -> Self {
        let mut diff = Self { lines: Vec::new(), regressions: Vec::new() };
        let mut unpaired: Vec<_> = new.iter().map(|run| (printable(&run.title()), run)).collect();
        for old in old {
            let title = printable(&old.title());
            diff.lines.push(title.clone());
            match unpaired.iter().position(|(other, _)| *other == title) {
                Some(at) => diff.compare(&title, old, unpaired.remove(at).1, thresholds),
                None => {
                    let absent = || "the new result has no run of this load".into();
                    diff.add_regression(&title, &why_empty(old).unwrap_or_else(absent));
                }
            }
        }
        for (title, run) in unpaired {
            diff.lines.push(format!("{title}\n  only in the new result"));
            diff.check_health(&title, run);
        }
        diff
    }

    /// One line for each regression.
    pub fn regressions(&self) -> &[String] {
        &self.regressions
    }

    fn compare(&mut self, title: &str, old: &Outcome, new: &Outcome, thresholds: &[(Metric, f64)]) {
        if let Some(why) = why_empty(old) {
            return self.add_regression(title, &why);
        } else if new.failure.is_some() && new.messages_per_second == 0.0 {
            return self.check_health(title, new);
        }
        let conditions = |run: &Outcome| {
            let settings = &run.settings;
            let on = |option| if option { "on" } else { "off" };
            let workers = settings.workers;
            let checksum = on(settings.checksum);
            let packing = on(settings.packing);
            printable(&format!(
                "{}, {}, workers {workers}, checksum {checksum}, packing {packing}",
                run.protocol, run.io
            ))
        };
        if conditions(old) != conditions(new) {
            self.lines.push(format!("  was: {}\n  now: {}", conditions(old), conditions(new)));
        }
        self.lines
            .extend(differences(old, new).iter().map(|line| format!("  {}", printable(line))));
        let has_loss = old.loss_percent.is_some() && new.loss_percent.is_some();
        if !has_loss && thresholds.iter().any(|&(metric, _)| metric == Metric::Loss) {
            self.add_regression(
                title,
                "the loss cannot be judged: one of the runs has no figure for it",
            );
        }
        for metric in Metric::ALL.into_iter().filter(|&metric| has_loss || metric != Metric::Loss) {
            let (name, old) = metric.of(old);
            let (_, new) = metric.of(new);
            let change = match metric {
                Metric::Loss => format!("{:+.2}", new - old),
                _ => change(old, new),
            };
            let verdict = match thresholds.iter().find(|(judged, _)| *judged == metric) {
                Some(&(_, threshold)) if metric.worsening(old, new) > threshold => {
                    self.regressions.push(format!(
                        "{title}: {name} {change}, past the threshold of {threshold}%"
                    ));
                    "REGRESSION"
                }
                Some(_) => "ok",
                None => "not judged",
            };
            self.lines.push(row(name, [scaled(old), scaled(new), change], verdict));
        }
        if let Some((old, new)) = old.frames_per_second.zip(new.frames_per_second) {
            self.lines.push(row(
                "frames/s",
                [scaled(old), scaled(new), change(old, new)],
                "not judged",
            ));
        }
        if new.test != Test::Frames {
            self.lines.push(retransmissions_row([old, new]));
        }
        self.check_health(title, new);
    }

    fn check_health(&mut self, title: &str, run: &Outcome) {
        if let Some(complaint) = run.complaint() {
            self.add_regression(title, &printable(&complaint));
        } else if run.interrupted {
            self.add_regression(title, "the new run was interrupted");
        }
    }

    fn add_regression(&mut self, title: &str, why: &str) {
        self.lines.push(format!("  REGRESSION: {why}"));
        self.regressions.push(format!("{title}: {why}"));
    }
}

impl fmt::Display for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines.join("\n"))
    }
}

/// A line for each thing that differs in how, where and when two runs were made.
fn why_empty(old: &Outcome) -> Option<String> {
    let failure = old.failure.as_ref().filter(|_| old.messages_per_second == 0.0)?;
    Some(printable(&format!("the old run measured nothing: {failure}")))
}

fn differences(old: &Outcome, new: &Outcome) -> Vec<String> {
    let [was, now] = [old, new].map(circumstances);
    if old.host.is_some() != new.host.is_some() {
        let which = if old.host.is_none() { "old" } else { "new" };
        return vec![format!("the {which} result does not record its hosts and settings")];
    }
    let names: BTreeSet<_> = was.keys().chain(now.keys()).collect();
    let line = |name: &String| {
        let [was, now] = [&was, &now].map(|all| all.get(name).map_or("-", String::as_str));
        (was != now).then(|| format!("{name}: was {was}, now {now}"))
    };
    names.into_iter().filter_map(line).collect()
}

fn circumstances(run: &Outcome) -> BTreeMap<String, String> {
    let of_host = |end: String, host: &Host| {
        let facts = host.facts().map(|(name, value)| (name.to_owned(), value));
        let all = facts
            .into_iter()
            .chain(host.link.clone().map(|link| ("link".into(), link)))
            .chain(host.settings.clone());
        all.map(move |(name, value)| (format!("{end}{name}"), value))
    };
    let servers = run.server_hosts.values().enumerate().flat_map(|(number, host)| {
        of_host(
            if number == 0 { "server's ".into() } else { format!("server {}'s ", number + 1) },
            host,
        )
    });
    let settings = &run.settings;
    let general = [
        ("date", run.date.clone().unwrap_or_default()),
        ("peers", settings.peers.join(",")),
        ("TSAP", settings.tsap.clone()),
        ("time", format!("{} s", settings.time)),
        ("warm-up", format!("{} s", settings.warm_up)),
    ];
    let general = general.into_iter().map(|(name, value)| (name.to_owned(), value));
    general
        .chain(run.host.iter().flat_map(|host| of_host(String::new(), host)))
        .chain(servers)
        .collect()
}

fn change(old: f64, new: f64) -> String {
    if old > 0.0 { format!("{:+.1}%", 100.0 * (new - old) / old) } else { "-".into() }
}

fn row(name: &str, [old, new, change]: [String; 3], verdict: &str) -> String {
    format!("  {name:<11}{old:>9} -> {new:>9} {change:>9}  {verdict}")
}

/// The retransmissions that repaired a loss. A run that did not count the needless ones gives only
/// an upper bound.
fn retransmissions_row(runs: [&Outcome; 2]) -> String {
    let rate = |run: &Outcome| match run.seconds > 0.0 {
        true => run.needed_retransmissions() as f64 / run.seconds,
        false => 0.0,
    };
    let is_exact =
        |run: &Outcome| run.needless_retransmissions.is_some() || run.retransmissions == 0;
    let [old, new] =
        runs.map(|run| format!("{}{}", if is_exact(run) { "" } else { "≤" }, scaled(rate(run))));
    let change = match runs.into_iter().all(is_exact) {
        true => change(rate(runs[0]), rate(runs[1])),
        false => "-".into(),
    };
    row("resent/s", [old, new, change], "not judged; without needless retransmissions")
}

/// Text from a file, without anything that a terminal would act on.
fn printable(text: &str) -> String {
    text.replace(changes_layout, "\u{fffd}")
}
