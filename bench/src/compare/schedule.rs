//! The order of the measurements, and what they have found so far.
//!
//! A machine changes speed, so only measurements that are neighbours in time are compared. In each round
//! a row is measured between two of those that it is compared with, as often as that takes.

use std::collections::BTreeMap;

use super::catalogue::Workload;
use super::results::Sample;
use super::{Metric, Ratio, Row, Table, targets};

/// Rows of one table that are measured one after another. Each is compared with the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) round: usize,
    pub(super) table: usize,
    pub(super) rows: Vec<usize>,
}

/// Every other round goes backwards, so that no row is always the first of its pair.
pub(super) fn schedule(workloads: &[Workload], rounds: usize) -> Vec<Run> {
    let runs = workloads.iter().enumerate().flat_map(|(table, workload)| {
        runs_of(workload).into_iter().map(move |rows| Run { round: 0, table, rows })
    });
    let (mut order, mut each_round): (Vec<_>, Vec<_>) =
        runs.partition(|run| workloads[run.table].cases[run.rows[0]].1.runs_once());
    for round in 0..rounds {
        order.extend(each_round.iter().map(|run| Run { round, ..run.clone() }));
        each_round.reverse();
        each_round.iter_mut().for_each(|run| run.rows.reverse());
    }
    order
}

/// Every row is compared with the first, and with the rows that its targets name.
fn runs_of(workload: &Workload) -> Vec<Vec<usize>> {
    let find = |name| workload.cases.iter().position(|case| case.0 == name);
    let mut rivals = BTreeMap::from([(0, Vec::from_iter(1..workload.cases.len()))]);
    for names in targets::pairs(workload.name) {
        if let [Some(ours @ 1..), Some(theirs @ 1..)] = names.map(find)
            && !rivals.entry(ours).or_default().contains(&theirs)
        {
            rivals.entry(ours).or_default().push(theirs);
        }
    }
    let around = |row, rivals: &[usize]| match *rivals {
        [before, after] => vec![before, row, after],
        _ => [&[row], rivals].concat(),
    };
    let runs = rivals.iter().flat_map(|(&row, all)| all.chunks(2).map(move |two| around(row, two)));
    if workload.cases.len() == 1 { vec![vec![0]] } else { runs.collect() }
}

/// All that was measured for one table.
#[derive(Debug)]
pub(super) struct Findings {
    pub(super) workload: Workload,
    /// By row: its first sample of each round, or why it failed.
    rows: Vec<Result<BTreeMap<usize, Sample>, String>>,
    /// Neighbouring samples, each with its row.
    pairs: Vec<[(usize, Sample); 2]>,
}

impl Findings {
    pub(super) fn new(workload: Workload) -> Self {
        Self { rows: vec![Ok(BTreeMap::new()); workload.cases.len()], workload, pairs: Vec::new() }
    }

    pub(super) fn has_failed(&self, row: usize) -> bool {
        self.rows[row].is_err()
    }

    /// Adds a measurement of `row`. It forms a pair with the one just before it, if `previous` has that.
    pub(super) fn add(
        &mut self,
        round: usize,
        row: usize,
        outcome: Result<Sample, String>,
        previous: &mut Option<(usize, Sample)>,
    ) {
        let before = previous.take();
        match (outcome, &mut self.rows[row]) {
            (Ok(sample), Ok(rounds)) => {
                rounds.entry(round).or_insert_with(|| sample.clone());
                self.pairs.extend(before.map(|before| [before, (row, sample.clone())]));
                *previous = Some((row, sample));
            }
            (Ok(_), Err(_)) => {}
            (Err(error), samples) => *samples = Err(error),
        }
    }

    fn row(&self, name: &str) -> Option<usize> {
        self.workload
            .cases
            .iter()
            .position(|case| case.0 == name)
            .filter(|&row| !self.has_failed(row))
    }

    /// One row's own figure in each round.
    pub(super) fn values(&self, name: &str, metric: Metric) -> Option<Vec<f64>> {
        self.rows[self.row(name)?].as_ref().ok()?.values().map(|it| it.get(metric)).collect()
    }

    /// The figure of the row `over`, divided by that of `under`.
    pub(super) fn ratio(&self, over: &str, under: &str, metric: Metric) -> Option<Ratio> {
        let rows = [self.row(over)?, self.row(under)?];
        let ratio = |pair: &[(usize, Sample); 2]| {
            let figure = |row| pair.iter().find(|it| it.0 == row)?.1.get(metric);
            Some(figure(rows[0])? / figure(rows[1])?).filter(|ratio| ratio.is_finite())
        };
        Ratio::of(self.pairs.iter().filter_map(ratio).collect())
    }

    /// Leaves out what an interruption kept from running.
    pub(super) fn table(&self) -> Option<Table> {
        let Workload { name, ref description, metric, ref cases } = self.workload;
        let first = cases[0].0;
        let row = |(&(peer, _), samples): (_, &Result<BTreeMap<_, Sample>, String>)| {
            let mut row = Row::new(peer, &samples.clone().map(|it| it.into_values().collect()));
            row.ratio = self.ratio(peer, first, metric).filter(|_| peer != first);
            row
        };
        let rows = cases.iter().zip(&self.rows).map(row);
        let rows: Vec<_> =
            rows.filter(|row| row.error.is_some() || !row.figures.is_empty()).collect();
        let description = description.clone();
        (!rows.is_empty()).then(|| Table { name: name.into(), description, metric, rows })
    }
}

#[cfg(test)]
impl Findings {
    /// What a comparison finds if `measure` gives the sample for a round and a row.
    pub(super) fn made_up(
        workload: Workload,
        rounds: usize,
        mut measure: impl FnMut(usize, &str) -> Result<Sample, String>,
    ) -> Self {
        let order = schedule(std::slice::from_ref(&workload), rounds);
        let mut findings = Self::new(workload);
        for Run { round, rows, .. } in order {
            let mut previous = None;
            for row in rows {
                let outcome = measure(round, findings.workload.cases[row].0);
                findings.add(round, row, outcome, &mut previous);
            }
        }
        findings
    }
}

#[cfg(test)]
mod tests {
    use super::super::Compare;
    use super::*;

    #[test]
    fn rounds_alternate_and_memory_comes_first_and_once() {
        let workloads = Compare::new().only(["loss", "footprint"]).workloads().unwrap();
        let runs = schedule(&workloads, 2).into_iter().map(|run| (run.table, run.rows));
        assert_eq!(Vec::from_iter(runs), [(0, vec![0]), (1, vec![0, 1]), (1, vec![1, 0])]);
    }

    #[test]
    fn a_machine_that_slows_down_steadily_does_not_bend_a_ratio() {
        let workload = Compare::new().only(["rtt"]).workloads().unwrap().remove(0);
        let mut slowness = 1.0;
        let findings = Findings::made_up(workload, 20, |_, row| {
            slowness *= 1.01;
            let cost = if row == "smoltcp" { 2.0 } else { 1.0 };
            Ok(Sample::default().with(Metric::RttP50Us, cost * slowness))
        });
        for row in &findings.table().unwrap().rows[1..] {
            let ratio = row.ratio.as_ref().unwrap();
            let truth = if row.peer == "smoltcp" { 2.0 } else { 1.0 };
            assert!((ratio.median / truth - 1.0).abs() < 1e-3, "{row:?}");
            assert_eq!((ratio.pairs.len(), row.figures[&Metric::RttP50Us].rounds.len()), (20, 20));
        }
    }
}
