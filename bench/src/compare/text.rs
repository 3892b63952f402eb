//! A comparison as tables for a terminal.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use super::{Comparison, Decision, Goal, Metric, Row, Table, Verdict};
use crate::figure::scaled;

impl Comparison {
    /// What a reader must know before trusting the figures.
    pub(super) fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let debug = "This is a debug build: its figures mean nothing.";
        let interrupted = "Interrupted: some rows have fewer rounds, or are missing.";
        let debug = self.machine.debug_build.then_some(debug);
        debug.into_iter().chain(self.interrupted.then_some(interrupted))
    }
}

impl Table {
    /// The figures that any row has.
    pub(super) fn columns(&self) -> BTreeSet<Metric> {
        self.rows.iter().flat_map(|row| row.figures.keys().copied()).collect()
    }
}

impl Verdict {
    pub(super) fn rows(&self) -> String {
        let Self { peer, against, .. } = self;
        against.as_ref().map_or(peer.clone(), |against| format!("{peer} / {against}"))
    }

    fn decided(&self) -> Decision {
        self.decision.unwrap_or(if self.met { Decision::Met } else { Decision::Missed })
    }

    pub(super) fn outcome(&self) -> &'static str {
        match self.decided() {
            Decision::Met => "met",
            Decision::Missed => "MISSED",
            Decision::Undecided => "undecided",
        }
    }

    pub(super) fn measured(&self) -> String {
        with_interval(self.value, self.interval)
    }
}

impl Table {
    /// A row's ratio to the first. Where no pairs were measured, as in release 0.1.0, it is the ratio
    /// of the medians, to the first row that has one.
    pub(super) fn ratio_text(&self, row: &Row) -> String {
        let of_medians = || {
            let first = self.rows.iter().find_map(|row| row.median(self.metric))?;
            Some(scaled(row.median(self.metric)? / first))
        };
        match &row.ratio {
            Some(ratio) => with_interval(ratio.median, ratio.interval),
            None => of_medians().unwrap_or_default(),
        }
    }
}

fn with_interval(value: f64, interval: Option<[f64; 2]>) -> String {
    match interval.map(|ends| ends.map(scaled)) {
        Some([low, high]) => format!("{} ({low} to {high})", scaled(value)),
        None => scaled(value),
    }
}

impl Display for Goal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (words, bound) = match *self {
            Self::AtLeast(bound) => ("at least", bound),
            Self::AtMost(bound) => ("at most", bound),
            Self::Above(bound) => ("above", bound),
            Self::Below(bound) => ("below", bound),
        };
        let bound = if bound < 1e6 { bound.to_string() } else { scaled(bound) };
        f.pad(&format!("{words} {bound}"))
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let machine = &self.machine;
        let [client, server] = self.machine.cores;
        writeln!(f, "tp4x {} on {}, Linux {}", self.version, machine.processor, machine.kernel)?;
        writeln!(
            f,
            "Client on core {client}, server on core {server}. Medians of {} x {} s. Spread (range \
             over median) and ratio are of the column marked *.\nA ratio is to the first row, from \
             neighbouring measurements, and has its 95% confidence interval after six rounds.",
            self.rounds, self.seconds
        )?;
        self.caveats().try_for_each(|caveat| writeln!(f, "{caveat}"))?;
        self.workloads.iter().try_for_each(|table| write_table(f, table))?;
        if !self.targets.is_empty() {
            writeln!(f, "\ntargets")?;
            self.targets.iter().try_for_each(|verdict| write_verdict(f, verdict))?;
        }
        let [met, missed, undecided] = [Decision::Met, Decision::Missed, Decision::Undecided]
            .map(|decision| self.targets.iter().filter(|it| it.decided() == decision).count());
        write!(f, "\nTargets for these rows: {met} met, {missed} missed, {undecided} undecided.")?;
        if undecided > 0 { f.write_str(" More rounds narrow the intervals.") } else { Ok(()) }
    }
}

fn write_table(f: &mut Formatter<'_>, table: &Table) -> fmt::Result {
    let columns = table.columns();
    write!(f, "\n{}: {}\n  {:24}", table.name, table.description, "")?;
    for &metric in &columns {
        let mark = if metric == table.metric { "*" } else { "" };
        write!(f, " {:>11}", format!("{mark}{}", metric.heading()))?;
    }
    writeln!(f, " {:>7}  ratio", "spread")?;
    for row @ Row { peer, figures, error, .. } in &table.rows {
        write!(f, "  {peer:24}")?;
        let Some(spread) = figures.get(&table.metric) else {
            writeln!(f, " FAILED: {}", error.as_deref().unwrap_or("no figure"))?;
            continue;
        };
        for &metric in &columns {
            match row.median(metric) {
                Some(median) => write!(f, " {:>11}", scaled(median))?,
                None => write!(f, " {:>11}", "-")?,
            }
        }
        let end = format!(" {:>6.0}%  {}", spread.relative() * 100.0, table.ratio_text(row));
        writeln!(f, "{}", end.trim_end())?;
    }
    Ok(())
}

fn write_verdict(f: &mut Formatter<'_>, verdict: &Verdict) -> fmt::Result {
    let Verdict { workload, metric, goal, .. } = verdict;
    let outcome = verdict.outcome();
    let heading = metric.heading();
    let rows = verdict.rows();
    writeln!(
        f,
        "  {outcome:10}{workload:12} {heading:12} {rows:37} {:24} {goal}",
        verdict.measured()
    )
}
