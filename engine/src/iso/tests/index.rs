//! Keeps `docs/conformance.md` and these tests in step.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Every test in this folder, as `file::name`.
fn tests(folder: &Path) -> BTreeSet<String> {
    let mut tests = BTreeSet::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let file = path.file_stem().unwrap().to_str().unwrap();
        if ["index", "notation"].contains(&file) {
            continue;
        }
        for rest in fs::read_to_string(&path).unwrap().split("#[test]\nfn ").skip(1) {
            tests.insert(format!("{file}::{}", rest.split_once('(').unwrap().0));
        }
    }
    tests
}

#[test]
fn the_conformance_page_names_every_test_and_only_those_that_exist() {
    let engine = Path::new(env!("CARGO_MANIFEST_DIR"));
    let over_tcp = tests(&engine.join("src/iso/cons/tests"));
    let mut tests = tests(&engine.join("src/iso/tests"));
    tests.extend(over_tcp.iter().map(|test| format!("cons::{test}")));
    let page = fs::read_to_string(engine.join("../docs/conformance.md")).unwrap();
    let is_test = |code: &&str| {
        code.contains("::") && code.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_' | ':'))
    };
    let named: BTreeSet<_> = page.split('`').filter(is_test).map(str::to_owned).collect();
    let unmatched: Vec<_> = named.symmetric_difference(&tests).collect();
    assert!(unmatched.is_empty(), "only in the page, or only in the tests: {unmatched:#?}");
}
