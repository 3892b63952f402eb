//! Saved results: reading, drawing and comparing. The fixture is a real run, and must never change.

use tp4x_bench::outcome::Sweep;
use tp4x_bench::page::Page;
use tp4x_bench::{Diff, Metric, Outcome, SavedError, Test};

use crate::fixture::{Fixture, short};

const SCHEMA_1: &str = include_str!("schema-1.json");

fn read(octets: impl AsRef<[u8]>) -> Result<Vec<Outcome>, SavedError> {
    Sweep::read(octets.as_ref()).map(|sweep| sweep.runs)
}

fn saved() -> Outcome {
    read(SCHEMA_1).unwrap().remove(0)
}

/// The path of every field, such as `rtt_us.p50`, with the first element standing for a list.
fn fields(value: &serde_json::Value, path: &str) -> Vec<String> {
    match value {
        serde_json::Value::Object(object) if !path.ends_with("counters.") => object
            .iter()
            .flat_map(|(name, value)| fields(value, &format!("{path}{name}.")))
            .collect(),
        serde_json::Value::Array(list) => list.first().map_or(vec![], |first| fields(first, path)),
        _ => vec![path.trim_end_matches('.').into()],
    }
}

#[test]
fn schema_1_is_still_read_and_none_of_its_fields_has_gone() {
    let run = saved();
    let original = serde_json::from_str(SCHEMA_1).unwrap();
    assert_eq!(run.title(), "rr, 64 octets, 1.00k/s, 1 connection");
    assert_eq!((run.offered.unwrap().messages_per_second, run.intervals.len()), (1_000.0, 2));
    let now = fields(&serde_json::to_value(&run).unwrap(), "");
    assert!(fields(&original, "").iter().all(|field| now.contains(field)));
}

#[test]
fn a_fresh_result_is_read_back() {
    let outcome = Fixture::new().run(&short(Test::Stream)).unwrap();
    let again = read(serde_json::to_vec(&Sweep::new(vec![outcome.clone()])).unwrap()).unwrap();
    assert_eq!((again[0].messages, &again[0].counters), (outcome.messages, &outcome.counters));
}

#[test]
fn encodings_line_ends_and_new_fields_make_no_difference() {
    let windows = SCHEMA_1.replace('\n', "\r\n").replacen('{', "{\"new\": [\"µ\"],", 1);
    for text in [windows.clone(), format!("\u{feff}{windows}")] {
        let encoded: [Vec<u8>; 5] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        assert!(encoded.iter().all(|octets| read(octets).unwrap() == [saved()]));
    }
    assert_eq!(read(SCHEMA_1.repeat(3)).unwrap().len(), 3);
}

#[test]
fn what_is_not_a_result_is_refused_with_the_reason() {
    assert!(matches!(read(" \n"), Err(SavedError::Empty)));
    assert!(matches!(read(&SCHEMA_1[..500]), Err(SavedError::Syntax(_))));
    assert!(matches!(read("[".repeat(100_000)), Err(SavedError::Syntax(_))));
    assert!(matches!(read("{}"), Err(SavedError::Shape(_))));
    assert!(matches!(read(r#"{"schema": 1}"#), Err(SavedError::Shape(_))));
    assert!(matches!(read(r#"{"schema": 2, "messages": "?"}"#), Err(SavedError::Newer(2))));
}

#[test]
fn unknown_content_is_passed_over_and_a_file_of_empty_items_is_refused() {
    let with = |field: &str, item: &str| {
        let mut json: serde_json::Value = serde_json::from_str(SCHEMA_1).unwrap();
        json[field] = "LIST".into();
        read(json.to_string().replace("\"LIST\"", &format!("[{}]", vec![item; 500_000].join(","))))
    };
    assert_eq!(with("unknown", "0").unwrap(), [saved()]);
    for (field, item) in [("intervals", "{}"), ("servers", "{}"), ("runs", "0"), ("x", "\"\"")] {
        let error = with(field, item).unwrap_err().to_string();
        assert!(error.contains("it has 500"), "{error}");
    }
}

#[test]
fn a_page_has_its_charts_and_takes_any_saved_value() {
    let mut run = saved();
    let html = Page::of_runs(&[run.clone()]).to_string();
    for part in
        ["Latency by percentile", "Throughput over time", "Latency against load", "Settings"]
    {
        assert!(html.contains(part), "{part}");
    }
    run.settings.length = "</title><script>".into();
    run.failure = Some("<script>".into());
    run.intervals[0].gigabits_per_second = f64::MAX;
    run.intervals[0].seconds = -1.0;
    run.percentiles[0].rtt_us = 0.0;
    for runs in [vec![run.clone()], vec![run, saved(), saved(), Outcome::default()]] {
        let html = Page::of_runs(&runs).to_string();
        assert!(!html.contains("<script") && !html.contains("NaN"));
    }
}

#[test]
fn only_a_change_for_the_worse_past_the_threshold_is_a_regression() {
    type Change = fn(&mut Outcome);
    let cases: [(Change, usize); 10] = [
        (|_| (), 0),
        (|run| run.messages_per_second *= 0.96, 0),
        (|run| run.messages_per_second *= 0.94, 1),
        (|run| run.messages_per_second *= 2.0, 0),
        (|run| run.rtt_us.p50 *= 1.11, 1),
        (|run| run.rtt_us.p50 *= 0.5, 0),
        (|run| run.rtt_us.p50 = 0.0, 1),
        (|run| run.rtt_us.p99 *= 9.0, 0),
        (|run| run.errors = 1, 1),
        (|run| run.settings.connections = 2, 1),
    ];
    for (number, (change, expected)) in cases.into_iter().enumerate() {
        let mut new = saved();
        change(&mut new);
        let diff = Diff::new(&[saved()], &[new], &[(Metric::Rate, 5.0), (Metric::P50, 10.0)]);
        assert_eq!(diff.regressions().len(), expected, "case {number}: {diff}");
    }
}

/// The saved run, with 10,000 data frames sent in all.
fn with_retransmissions(all: u64, needless: u64) -> Outcome {
    let mut json: serde_json::Value = serde_json::from_str(SCHEMA_1).unwrap();
    json["retransmissions"] = all.into();
    json["needless_retransmissions"] = needless.into();
    json["data_sent"] = (10_000 - all).into();
    read(json.to_string()).unwrap().remove(0)
}

/// The rest of the line of `text` that starts with `name`, with single spaces.
fn line(text: impl ToString, name: &str) -> Option<String> {
    let text = text.to_string();
    let rest = text.lines().find_map(|line| line.trim_start().strip_prefix(name))?;
    Some(rest.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[test]
fn a_repeated_request_to_open_or_close_is_no_lost_data_frame() {
    for (all, needless, expected) in [
        (56, 0, "56, of which 56 without data; 0% of data frames lost"),
        (
            57,
            1,
            "57, of which 1 needless (the peer had the data already) and 56 without data; 0% of data frames lost",
        ),
        (156, 0, "156, of which 56 without data; 1.01% of data frames lost"),
    ] {
        let mut outcome = with_retransmissions(all, needless);
        outcome.control_retransmissions = Some(56);
        assert_eq!(line(outcome, "retransmissions").unwrap(), expected);
    }
}

#[test]
fn the_summary_tells_a_late_peer_from_loss() {
    let late =
        "392, of which 392 needless (the peer was late, nothing was lost); 0% of data frames lost";
    for (all, needless, expected) in [
        (0, 0, "0"),
        (392, 392, late),
        (
            77,
            7,
            "77, of which 7 needless (the peer had the data already); 0.700% of data frames lost",
        ),
        (200, 0, "200, none needless; 2.00% of data frames lost"),
    ] {
        assert_eq!(line(with_retransmissions(all, needless), "retransmissions").unwrap(), expected);
    }
    let mut older = saved();
    older.retransmissions = 392;
    assert_eq!(line(older, "retransmissions").unwrap(), "392");
}

#[test]
fn duplicates_are_not_listed_as_drops() {
    let mut run = saved();
    let counted =
        [("dropped_duplicate", 7), ("retransmissions", 5), ("needless_retransmissions", 4)];
    run.counters = counted.map(|(name, count)| (name.to_owned(), count)).into();
    run.servers[0].counters = run.counters.clone();
    assert_eq!(line(&run, "drops here"), None);
    assert_eq!(line(&run, "duplicates here").unwrap(), "7");
    let server = line(&run, "server").unwrap();
    assert!(server.ends_with("5 retransmissions (4 needless), 7 duplicates, no drops"), "{server}");
    assert!(!Page::of_runs(&[run]).to_string().contains("drops here"));
}

#[test]
fn a_diff_shows_the_retransmissions_that_were_needed_and_does_not_judge_them() {
    let mut older = saved();
    older.retransmissions = 50;
    for (mut old, expected) in
        [(with_retransmissions(392, 382), "10.0 -> 70.0 +600.0%"), (older, "≤50.0 -> 70.0 -")]
    {
        let mut new = with_retransmissions(77, 7);
        (old.seconds, new.seconds) = (1.0, 1.0);
        let diff = Diff::new(&[old], &[new], &[(Metric::Rate, 5.0)]);
        let expected = format!("{expected} not judged; without needless retransmissions");
        assert_eq!(line(&diff, "resent/s").unwrap(), expected);
        assert_eq!(diff.regressions(), [""; 0]);
    }
}
