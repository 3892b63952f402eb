//! Medians of repeated measurements, and how sure they are.

use serde::{Deserialize, Serialize};

/// The chance that an interval misses the true median, on either side.
const RISK: f64 = 0.025;

/// One figure over all rounds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spread {
    /// The middle value, or the mean of the two in the middle.
    pub median: f64,
    /// The least value.
    pub min: f64,
    /// The greatest value.
    pub max: f64,
    /// Every value, in the order measured.
    pub rounds: Vec<f64>,
}

impl Spread {
    pub(super) fn of(rounds: Vec<f64>) -> Option<Self> {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let &min = sorted.first()?;
        let &max = sorted.last()?;
        let len = sorted.len();
        Some(Self { median: sorted[(len - 1) / 2].midpoint(sorted[len / 2]), min, max, rounds })
    }

    /// The range as a share of the median.
    pub(super) fn relative(&self) -> f64 {
        if self.max == self.min { 0.0 } else { (self.max - self.min) / self.median }
    }
}

/// One row's figure over another's, from measurements that were taken one right after the other. The
/// machine's changing speed affects both of a pair alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ratio {
    /// The median of the pairs' ratios.
    pub median: f64,
    /// Its 95% confidence interval. Fewer than six pairs give none.
    pub interval: Option<[f64; 2]>,
    /// Each pair's ratio, in the order measured.
    pub pairs: Vec<f64>,
}

impl Ratio {
    pub(super) fn of(pairs: Vec<f64>) -> Option<Self> {
        let Spread { median, rounds: pairs, .. } = Spread::of(pairs)?;
        Some(Self { median, interval: confidence_interval(&pairs), pairs })
    }
}

/// The sign test's interval for the median, which assumes nothing about the distribution. Each value
/// lies below the true median with a chance of one half, so their number is binomial.
fn confidence_interval(values: &[f64]) -> Option<[f64; 2]> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let len = sorted.len();
    // The chances that none, at most one, and so on, lie below it.
    let chances = (0..len).scan((0.5f64.powi(len as i32), 0.0), |(exactly, at_most), below| {
        *at_most += *exactly;
        *exactly *= (len - below) as f64 / (below + 1) as f64;
        Some(*at_most)
    });
    let left_out = chances.take_while(|&chance| chance <= RISK).count().checked_sub(1)?;
    Some([sorted[left_out], sorted[len - 1 - left_out]])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_have_the_ranks_of_the_sign_tests_table() {
        let ranks = |len: u32| confidence_interval(&Vec::from_iter((1..=len).rev().map(f64::from)));
        assert_eq!([0, 5].map(ranks), [None, None]);
        let table = [[1.0, 6.0], [2.0, 9.0], [10.0, 22.0], [40.0, 61.0], [469.0, 532.0]];
        assert_eq!([6, 10, 31, 100, 1_000].map(ranks), table.map(Some));
    }

    #[test]
    fn the_median_ignores_an_outlier_and_the_range_does_not() {
        let spread = Spread::of(vec![10.0, 900.0, 8.0]).unwrap();
        assert_eq!((spread.median, spread.min, spread.max), (10.0, 8.0, 900.0));
        assert_eq!((spread.relative(), spread.rounds), (89.2, vec![10.0, 900.0, 8.0]));
    }

    #[test]
    fn medians_of_even_single_and_no_rounds() {
        let median = |rounds: &[f64]| Spread::of(rounds.to_vec()).map(|spread| spread.median);
        assert_eq!(median(&[4.0, 1.0, 2.0, 9.0]), Some(3.0));
        assert_eq!((median(&[7.0]), median(&[])), (Some(7.0), None));
        assert_eq!(Spread::of(vec![0.0; 2]).unwrap().relative(), 0.0);
    }
}
