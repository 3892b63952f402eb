//! The engine's speed targets, and whether the measurements decide them.

use super::Goal::{self, Above, AtLeast, AtMost, Below};
use super::Metric::{
    self, CpuNsPerMessage, Fairness, GigabitsPerSecond, MessagesPerSecond, OctetsPerConnection,
    RttP50Us, RttP99Us, ShareOfSetRate,
};
use super::catalogue::connection_bound;
use super::schedule::Findings;
use super::{Decision, Ratio, Verdict};

/// What the engine's figure is divided by.
#[derive(Clone, Copy, Debug)]
enum Against {
    Nothing,
    /// The best of these rows.
    Best(&'static [&'static str]),
    /// The best of these rows, or the rate limit that frozen references set, if that limit keeps
    /// the engine from matching them.
    BestOrBound(&'static [&'static str]),
}

use Against::{Best, BestOrBound, Nothing};

/// The share of the references' bound that counts as reaching it. A load stays 2% under it.
const AT_THE_BOUND: f64 = 0.95;

const XDP: &str = "tp4x-xdp";
const AGAIN: &str = "tp4x-xdp-again";
const MEMIF: &str = "tp4x-memif";
const RAW: &[&str] = &["raw-generic", "raw-native"];
const SMOLTCP: &[&str] = &["smoltcp"];
const SMOLTCP_MEMIF: &[&str] = &["smoltcp-memif"];
const SPINNING: &[&str] = &["tcp-spinning", "tcp-spinning-no-offloads"];
const OFFLOADED: &[&str] = &["tcp-spinning", "tcp-blocking"];

/// A workload, the engine's row in it, and what is asked of that row.
type Target = (&'static str, &'static str, Metric, Against, Goal);

const TARGETS: &[Target] = &[
    // The method itself: a row against its twin.
    ("rtt", AGAIN, RttP50Us, Best(&[XDP]), AtLeast(0.97)),
    ("rtt", AGAIN, RttP50Us, Best(&[XDP]), AtMost(1.03)),
    ("stream-1500", AGAIN, GigabitsPerSecond, Best(&[XDP]), AtLeast(0.97)),
    ("stream-1500", AGAIN, GigabitsPerSecond, Best(&[XDP]), AtMost(1.03)),
    // On veth.
    ("rtt", XDP, RttP50Us, Best(RAW), AtMost(1.15)),
    ("rtt", XDP, RttP50Us, Best(SPINNING), AtMost(0.5)),
    ("rtt", XDP, RttP50Us, Best(SMOLTCP), AtMost(0.95)),
    ("rtt", XDP, RttP99Us, Best(SPINNING), Below(1.0)),
    ("rtt", XDP, RttP99Us, Best(SMOLTCP), Below(1.0)),
    ("stream-1500", XDP, GigabitsPerSecond, Best(RAW), AtLeast(0.95)),
    ("stream-1500", XDP, GigabitsPerSecond, Best(SMOLTCP), Above(1.0)),
    ("stream-9000", XDP, GigabitsPerSecond, Best(RAW), AtLeast(0.95)),
    ("stream-9000", XDP, GigabitsPerSecond, Best(SMOLTCP), Above(1.0)),
    ("rr-32", XDP, MessagesPerSecond, Best(SMOLTCP), AtLeast(1.0)),
    ("rr-512", XDP, MessagesPerSecond, Best(SMOLTCP), AtLeast(1.0)),
    ("frames-64", XDP, MessagesPerSecond, Best(RAW), AtLeast(0.95)),
    ("frames-1518", XDP, MessagesPerSecond, Best(RAW), AtLeast(0.95)),
    // On memif.
    ("rtt", MEMIF, RttP50Us, Best(SPINNING), AtMost(0.125)),
    ("rtt", MEMIF, RttP50Us, Best(SMOLTCP_MEMIF), Below(1.0)),
    ("stream-1500", MEMIF, GigabitsPerSecond, Best(OFFLOADED), AtLeast(1.0)),
    ("stream-1500", MEMIF, GigabitsPerSecond, Best(SMOLTCP_MEMIF), AtLeast(1.5)),
    ("stream-9000", MEMIF, GigabitsPerSecond, Best(OFFLOADED), AtLeast(2.0)),
    ("stream-9000", MEMIF, GigabitsPerSecond, Best(SMOLTCP_MEMIF), AtLeast(1.5)),
    ("rr-32", MEMIF, MessagesPerSecond, Best(SMOLTCP_MEMIF), Above(1.0)),
    ("rr-512", MEMIF, MessagesPerSecond, Best(OFFLOADED), AtLeast(1.5)),
    ("rr-512", MEMIF, MessagesPerSecond, Best(SMOLTCP_MEMIF), Above(1.0)),
    // Connections, memory and loss.
    ("crr", XDP, MessagesPerSecond, BestOrBound(OFFLOADED), Above(1.0)),
    ("memory", "tp4x-split", MessagesPerSecond, Nothing, AtLeast(1e7)),
    ("memory", "tp4x-two-pairs", MessagesPerSecond, Best(&["tp4x-one-pair"]), AtLeast(1.8)),
    ("footprint", XDP, OctetsPerConnection, Nothing, AtMost(1024.0)),
    ("idle", "tp4x-among-60000", MessagesPerSecond, Best(&["tp4x-alone"]), AtLeast(0.9)),
    ("busy", "tp4x-10000", CpuNsPerMessage, Best(&["tp4x-1000"]), AtMost(1.3)),
    ("loss", "tp4x-lossy", GigabitsPerSecond, Best(&["tp4x-lossless"]), AtLeast(0.8)),
    ("fairness", XDP, Fairness, Nothing, AtLeast(0.95)),
    // The targets of the comparison of protocols.
    ("stream", "xtp", GigabitsPerSecond, Best(&["tp4"]), AtLeast(0.8)),
    ("stream", "delta-t", GigabitsPerSecond, Best(&["tp4"]), AtLeast(0.8)),
    ("transaction", "delta-t", RttP50Us, Best(&["tp4"]), AtMost(0.6)),
    ("rate", "xtp-100m", ShareOfSetRate, Nothing, AtLeast(0.95)),
    ("rate", "xtp-100m", ShareOfSetRate, Nothing, AtMost(1.05)),
    ("rate", "xtp-1g", ShareOfSetRate, Nothing, AtLeast(0.95)),
    ("rate", "xtp-1g", ShareOfSetRate, Nothing, AtMost(1.05)),
];

/// The engine's row and its rival, for each division in the targets of `workload`.
pub(super) fn pairs(workload: &str) -> impl Iterator<Item = [&'static str; 2]> {
    let targets = TARGETS.iter().filter(move |target| target.0 == workload);
    targets.flat_map(|&(_, ours, _, against, _)| {
        let rivals = if let Best(rivals) | BestOrBound(rivals) = against { rivals } else { &[] };
        rivals.iter().map(move |&theirs| [ours, theirs])
    })
}

/// A target is left out unless every row that it names has its figure.
pub(super) fn judge(findings: &[Findings]) -> Vec<Verdict> {
    let verdict = |target: &Target| {
        verdict(findings.iter().find(|it| it.workload.name == target.0)?, *target)
    };
    TARGETS.iter().filter_map(verdict).collect()
}

fn verdict(
    findings: &Findings,
    (workload, peer, metric, against, mut goal): Target,
) -> Option<Verdict> {
    let over = |divisor: f64| {
        Ratio::of(findings.values(peer, metric)?.iter().map(|value| value / divisor).collect())
    };
    // The ratio to each rival, the worst first.
    let mut ratios = match against {
        Nothing => vec![(None, over(1.0)?)],
        Best(rivals) | BestOrBound(rivals) => against_each(findings, peer, rivals, metric)?,
    };
    if let BestOrBound(_) = against {
        let bound = connection_bound();
        let (share, worst) = (over(bound)?, ratios[0].1.median);
        if worst <= 1.0 && share.median / worst >= AT_THE_BOUND {
            goal = AtLeast(AT_THE_BOUND);
            ratios = vec![(Some(format!("the bound, {bound:.0}/s")), share)];
        }
    }
    // What is measured only once does not depend on the machine's speed.
    let is_exact = findings.workload.cases.iter().all(|(_, case)| case.runs_once());
    let decide = |(against, Ratio { median: value, interval, .. })| {
        let ends: Option<[f64; 2]> = Option::or(interval, is_exact.then_some([value; 2]));
        let decision = match ends.map(|ends| ends.map(|end| goal.admits(end))) {
            Some([true, true]) => Decision::Met,
            Some([false, false]) => Decision::Missed,
            _ => Decision::Undecided,
        };
        let (workload, peer, met) = (workload.into(), peer.into(), goal.admits(value));
        let decision = Some(decision);
        Verdict { workload, peer, metric, against, value, goal, met, interval, decision }
    };
    // The target is met only against every rival, so the least favourable verdict stands.
    let rank =
        |it: &Verdict| (it.decision != Some(Decision::Missed), it.decision == Some(Decision::Met));
    ratios.into_iter().map(decide).min_by_key(rank)
}

fn against_each(
    findings: &Findings,
    ours: &str,
    rivals: &[&str],
    metric: Metric,
) -> Option<Vec<(Option<String>, Ratio)>> {
    let ratio = |&rival: &&str| Some((Some(rival.into()), findings.ratio(ours, rival, metric)?));
    let mut ratios = rivals.iter().map(ratio).collect::<Option<Vec<_>>>()?;
    ratios.sort_by(|a, b| a.1.median.total_cmp(&b.1.median));
    if !metric.more_is_better() {
        ratios.reverse();
    }
    Some(ratios)
}

#[cfg(test)]
mod tests {
    use super::super::results::Sample;
    use super::super::{Compare, catalogue, protocols};
    use super::*;

    /// The verdicts on one figure of some rows. The first row's is off by `noise`, up and down in turn.
    fn judged(name: &str, metric: Metric, rows: &[(&str, f64)], noise: f64) -> Vec<Verdict> {
        let words = rows.iter().map(|row| row.0).chain([name]);
        let workload = Compare::new().only(words).workloads().unwrap().remove(0);
        judge(&[Findings::made_up(workload, 10, |round, peer| {
            let at = rows.iter().position(|row| row.0 == peer).unwrap();
            let error = if at == 0 { [noise, -noise][round % 2] } else { 0.0 };
            Ok(Sample::default().with(metric, rows[at].1 + error))
        })])
    }

    #[test]
    fn the_engine_is_held_against_the_best_of_its_rivals() {
        let rows = [(XDP, 3.0), ("raw-generic", 2.0), ("raw-native", 3.0)];
        for (name, metric, expected) in [
            ("rtt", RttP50Us, ("raw-generic", 1.5, Decision::Missed)),
            ("stream-1500", GigabitsPerSecond, ("raw-native", 1.0, Decision::Met)),
        ] {
            let [verdict] = &judged(name, metric, &rows, 0.0)[..] else { panic!("{name}") };
            assert_eq!(
                (verdict.against.as_deref().unwrap(), verdict.value, verdict.decision.unwrap()),
                expected
            );
        }
    }

    #[test]
    fn a_target_within_the_noise_is_undecided() {
        let verdict = |noise| {
            judged("rr-32", MessagesPerSecond, &[(XDP, 5.0), ("smoltcp", 4.0)], noise).remove(0)
        };
        assert_eq!(verdict(0.5).decision, Some(Decision::Met));
        let Verdict { met, interval, decision, .. } = verdict(2.0);
        assert_eq!(
            (met, interval, decision.unwrap()),
            (true, Some([0.75, 1.75]), Decision::Undecided)
        );
    }

    #[test]
    fn a_target_is_met_only_if_it_is_against_every_rival() {
        let rows = [("raw-native", 4.0), ("raw-generic", 4.5), (XDP, 5.0)];
        let verdict = judged("stream-1500", GigabitsPerSecond, &rows, 2.0).remove(0);
        assert_eq!(verdict.against.as_deref(), Some("raw-native"));
        assert_eq!(verdict.decision, Some(Decision::Undecided));
    }

    #[test]
    fn a_missing_rival_gives_no_verdict() {
        assert_eq!(judged("rtt", RttP50Us, &[(XDP, 3.0), ("raw-native", 3.0)], 0.0), []);
    }

    #[test]
    fn connections_must_reach_tcp_or_the_bound() {
        let met = |ours, tcp| {
            let rows = [(XDP, ours), (OFFLOADED[0], tcp), (OFFLOADED[1], 1.0)];
            judged("crr", MessagesPerSecond, &rows, 0.0)[0].met
        };
        assert_eq!(
            [met(12_800.0, 5e4), met(1e4, 5e4), met(1e4, 9e3), met(8e3, 9e3)],
            [true, false, true, false]
        );
    }

    #[test]
    fn every_target_names_rows_that_are_measured_side_by_side() {
        let sample = TARGETS.iter().fold(Sample::default(), |all, target| all.with(target.2, 1.0));
        let workloads = catalogue::workloads().into_iter().chain(protocols::workloads());
        let findings = workloads.map(|it| Findings::made_up(it, 1, |_, _| Ok(sample.clone())));
        assert_eq!(judge(&findings.collect::<Vec<_>>()).len(), TARGETS.len());
    }
}
