//! A comparison as a page.

use super::{Comparison, Machine, Row, Table, Verdict, protocols};
use crate::figure::scaled;
use crate::page::{Page, readable, sentence};

impl Page {
    /// The page for a comparison: the targets, and then bars and a table for each workload.
    pub fn of_comparison(comparison: &Comparison) -> Self {
        let Comparison { version, date, machine, rounds, seconds, workloads, targets, .. } =
            comparison;
        let Machine { processor, kernel, cores: [client, server], .. } = machine;
        let (is_good, verdict) = verdict(comparison);
        let date = date.as_ref().map(|date| format!(" Measured on {}.", readable(date)));
        let mut page = Self::new(title(workloads)).verdict(is_good, verdict).paragraph(format_args!(
            "{processor}, Linux {kernel}, tp4x {version}; client on core {client}, server on core {server}. \
             Medians of {rounds} x {seconds} s.{}",
            date.unwrap_or_default()
        ));
        page = comparison
            .caveats()
            .fold(page, |page, caveat| page.warning(sentence(caveat.trim_end_matches('.'))));
        if !targets.is_empty() {
            let columns =
                ["workload", "figure", "rows", "value (95% interval)", "target", "outcome"];
            page = page.heading("Targets").table(columns, targets.iter().map(cells));
        }
        workloads.iter().fold(page, add_table)
    }
}

fn verdict(comparison: &Comparison) -> (bool, String) {
    if let Some((workload, row, error)) = comparison.failures().next() {
        return (false, format!("Failed: {workload} on {}: {error}.", row.peer));
    }
    let count = |outcome: &str| {
        comparison.targets.iter().filter(|it| it.outcome().eq_ignore_ascii_case(outcome)).count()
    };
    let [met, missed, undecided] = ["met", "missed", "undecided"].map(count);
    let outcome = if comparison.interrupted { "Interrupted" } else { "Completed" };
    let found = match comparison.targets.len() {
        0 => format!("{} workloads were measured", comparison.workloads.len()),
        _ => format!("targets met: {met}, missed: {missed}, undecided: {undecided}"),
    };
    (missed == 0 && !comparison.interrupted, format!("{outcome}; {found}."))
}

/// The two kinds of comparison have no workload's name in common.
fn title(tables: &[Table]) -> &'static str {
    let is_shown = |name| tables.iter().any(|table| table.name == name);
    match protocols::workloads().iter().any(|workload| is_shown(workload.name)) {
        true => "Class 4, XTP and Delta-t",
        false => "tp4x beside its peers",
    }
}

fn cells(verdict: &Verdict) -> [String; 6] {
    let Verdict { workload, metric, goal, .. } = verdict;
    let heading = metric.heading().into();
    let outcome = verdict.outcome().into();
    [workload.clone(), heading, verdict.rows(), verdict.measured(), goal.to_string(), outcome]
}

fn add_table(page: Page, table: &Table) -> Page {
    let Table { name, description, metric, rows, .. } = table;
    let columns = table.columns();
    let heading = metric.heading();
    let better = if metric.more_is_better() { "more" } else { "less" };
    let bars = rows.iter().filter_map(|row| Some((&row.peer, row.median(*metric)?)));
    let cells = |row: &Row| {
        let spread = row.figures.get(metric)?;
        let mut cells = vec![row.peer.clone()];
        cells.extend(columns.iter().map(|&column| row.median(column).map_or("-".into(), scaled)));
        cells.push(format!("{} to {}", scaled(spread.min), scaled(spread.max)));
        cells.push(table.ratio_text(row));
        Some(cells)
    };
    let range = format!("range of {heading}");
    let headings = columns.iter().map(|column| column.heading());
    let page = page
        .heading(name)
        .paragraph(description)
        .bars(format_args!("{heading}: {better} is better"), bars)
        .table(
            ["peer"]
                .into_iter()
                .chain(headings)
                .chain([&*range, "over the first row (95% interval)"]),
            rows.iter().filter_map(cells),
        );
    let failures = rows.iter().filter_map(|row| Some((&row.peer, row.error.as_ref()?)));
    failures.fold(page, |page, (peer, error)| page.warning(format_args!("{peer} failed: {error}")))
}
