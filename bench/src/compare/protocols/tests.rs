//! The counts that docs/protocols.md quotes, and that every row moves data. No speed is judged.

use std::time::Duration;

use super::Metric::{
    FramesPerMessage, OctetsPerMessage, TpdusPerMessage, TripsToClose, TripsToDelivery,
    TripsToReply,
};
use super::*;
use crate::compare::tests::run;
use crate::compare::{Compare, Comparison, SHORTEST};

fn counts<const N: usize>(name: &str, metrics: [Metric; N]) -> Vec<[f64; N]> {
    let harness = Harness {
        cores: [0, 1],
        warm_up: Duration::ZERO,
        time: Duration::ZERO,
        interrupted: &|| false,
    };
    let workload = counted().into_iter().find(|workload| workload.name == name).unwrap();
    let samples =
        workload.cases.iter().map(|row| crate::compare::measure::measure(&harness, row.1));
    samples.map(Result::unwrap).map(|sample| metrics.map(|it| sample.get(it).unwrap())).collect()
}

#[test]
fn one_reliable_message() {
    assert_eq!(
        counts("sim-message", [FramesPerMessage, TripsToDelivery, TripsToClose]),
        [[6.0, 3.0, 6.0], [4.0, 1.0, 4.0], [2.0, 1.0, 2.0], [4.0, 3.0, 4.0]]
    );
}

#[test]
fn one_request_and_its_reply() {
    assert_eq!(
        counts("sim-request", [FramesPerMessage, TripsToReply, TripsToClose]),
        [[6.0, 4.0, 6.0], [6.0, 2.0, 4.0], [4.0, 2.0, 4.0], [6.0, 4.0, 6.0]]
    );
}

const SHARING: [Metric; 3] = [FramesPerMessage, TpdusPerMessage, OctetsPerMessage];

#[test]
fn an_ak_rides_with_a_dt() {
    assert_eq!(counts("sim-dialogue", SHARING), [[2.0, 4.0, 216.0], [4.0, 4.0, 308.0]]);
}

#[test]
fn packed_messages_share_a_dt() {
    assert_eq!(
        counts("sim-packing", SHARING),
        [[0.125, 0.25, 137.5], [2.0, 2.125, 189.75], [2.125, 2.125, 195.5]]
    );
}

#[test]
fn the_aks_of_many_connections_share_a_frame() {
    assert_eq!(counts("sim-acks", SHARING), [[1.0625, 2.0, 109.125], [2.0, 2.0, 154.0]]);
}

#[test]
fn every_row_has_its_figures() {
    let compare = || Compare::new().protocols(true).rounds(1);
    let Some(comparison) = run(compare().time(SHORTEST), false) else { return };
    let saved: Comparison =
        serde_json::from_str(&serde_json::to_string(&comparison).unwrap()).unwrap();
    println!("{saved}");
    assert_eq!((saved.schema, saved.workloads.len()), (1, workloads().len()));
    for (table, workload) in saved.workloads.iter().zip(workloads()) {
        assert_eq!(table.rows.len(), workload.cases.len());
        for mut row in table.rows.iter().cloned() {
            // On a loaded machine, one end may not be scheduled at all during so short a window.
            if row.error.as_ref().is_some_and(|error| error.contains("came out as")) {
                let again = compare().only([&table.name, &row.peer]).time(Duration::from_secs(2));
                row = run(again, false).unwrap().workloads.remove(0).rows.remove(0);
            }
            assert!(row.median(table.metric) > Some(0.0), "{}: {row:?}", table.name);
        }
    }
}
