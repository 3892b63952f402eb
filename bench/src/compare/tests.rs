//! A very short comparison: every row moves data. Nothing here judges a speed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tp4x_xdp::testbed::skip_unless_ci;

use super::*;
use crate::SavedError;
use crate::outcome::Sweep;
use crate::page::Page;

/// `None` where the host cannot compare, which fails in CI.
pub(super) fn run(compare: Compare, stops_after_one: bool) -> Option<Comparison> {
    let stop = AtomicBool::new(false);
    match compare.run(|| stop.load(Relaxed), |_| stop.store(stops_after_one, Relaxed)) {
        Err(error @ (CompareError::OneCore | CompareError::Host(_))) => {
            skip_unless_ci(error);
            None
        }
        outcome => Some(outcome.unwrap()),
    }
}

#[test]
fn every_row_has_its_figures() {
    let Some(mut comparison) = run(Compare::new().rounds(1).time(SHORTEST), false) else { return };
    assert_eq!(comparison.workloads.len(), catalogue::workloads().len());
    for (table, workload) in comparison.workloads.iter_mut().zip(catalogue::workloads()) {
        assert_eq!(table.rows.len(), workload.cases.len());
        for row in &mut table.rows {
            // On a loaded machine, one end may not be scheduled at all during so short a window.
            if row.error.as_ref().is_some_and(|error| error.contains("came out as")) {
                let again = Compare::new().only([&table.name, &row.peer]).rounds(1);
                *row = run(again.time(Duration::from_secs(2)), false).unwrap().workloads[0].rows[0]
                    .clone();
            }
            assert!(row.median(table.metric) > Some(0.0), "{}: {row:?}", table.name);
        }
    }
    let saved: Comparison =
        serde_json::from_str(&serde_json::to_string(&comparison).unwrap()).unwrap();
    assert_eq!((saved.schema, saved.failures().count()), (1, 0));
    assert!(saved.to_string().contains("\nstream-9000: 8984-octet messages"));
    let page = Page::of_comparison(&saved).to_string();
    assert!(page.contains("<h2>stream-9000</h2>") && page.contains("<td>smoltcp</td>"));
}

#[test]
fn an_interruption_keeps_what_was_measured() {
    let Some(comparison) = run(Compare::new().only(["raw"]).time(SHORTEST), true) else { return };
    let [Table { rows, .. }] = &comparison.workloads[..] else { panic!("{comparison}") };
    assert_eq!((comparison.interrupted, rows.len()), (true, 1));
    assert_eq!(rows[0].figures[&Metric::RttP50Us].rounds.len(), 1);
}

fn failed(workload: Workload) -> Option<Table> {
    Findings::made_up(workload, 1, |_, _| Err("it broke".into())).table()
}

#[test]
fn a_failed_row_has_a_reason_and_no_figures() {
    let workload = catalogue::workloads().remove(0);
    let table = failed(workload).unwrap();
    assert_eq!(
        (table.rows[0].error.as_deref(), table.rows[0].figures.len()),
        (Some("it broke"), 0)
    );
}

#[test]
fn a_saved_comparison_is_drawn_under_its_own_title_and_is_no_sweep() {
    for (workloads, title) in [
        (catalogue::workloads(), "<h1>tp4x beside its peers</h1>"),
        (protocols::workloads(), "<h1>Class 4, XTP and Delta-t</h1>"),
    ] {
        let saved = serde_json::to_vec(&Comparison {
            schema: SCHEMA,
            version: "0".into(),
            machine: Machine::this([0, 1]),
            date: None,
            rounds: 1,
            seconds: 1.0,
            interrupted: false,
            workloads: workloads.into_iter().filter_map(failed).collect(),
            targets: Vec::new(),
        })
        .unwrap();
        assert!(Page::of_saved(&saved[..]).unwrap().to_string().contains(title));
        assert!(matches!(Sweep::read(&saved[..]), Err(SavedError::Comparison)));
    }
}

#[test]
fn a_comparison_without_intervals_keeps_its_verdicts_and_ratios() {
    let row = |peer, value| {
        let figure =
            serde_json::json!({"median": value, "min": value, "max": value, "rounds": [value]});
        serde_json::json!({"peer": peer, "figures": {"rtt_p50_us": figure}, "error": null})
    };
    let saved = serde_json::json!({
        "schema": 1, "version": "0.1.0", "machine": Machine::this([0, 1]), "rounds": 1, "seconds": 0.2,
        "interrupted": false,
        "workloads": [{
            "name": "rtt", "description": "", "metric": "rtt_p50_us",
            "rows": [row("tp4x-xdp", 4.0), row("smoltcp", 3.0)],
        }],
        "targets": [{
            "workload": "rtt", "peer": "tp4x-xdp", "metric": "rtt_p50_us", "against": "smoltcp",
            "value": 1.33, "goal": {"below": 1.0}, "met": false,
        }],
    });
    let text = serde_json::from_value::<Comparison>(saved).unwrap().to_string();
    assert!(text.contains("MISSED") && text.contains("0.750"), "{text}");
}

#[test]
fn settings_out_of_range_are_refused() {
    let new = Compare::new;
    for compare in
        [new().rounds(0), new().rounds(1_001), new().time(Duration::ZERO), new().cores(0, 0)]
    {
        assert!(
            matches!(compare.run(|| false, |_| {}), Err(CompareError::Setting(_))),
            "{compare:?}"
        );
    }
}
