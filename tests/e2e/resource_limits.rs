//! A resource limit gives an error message and exit code 1, and never a signal.

use crate::lab;
use crate::outputs::{SHORT_LOAD, Workspace};
use crate::process::run;

#[test]
fn a_limit_on_file_size_is_an_error_and_leaves_no_partial_page() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let _server = workspace.start_server("");
    run(&mut workspace.build_command("", &format!("{SHORT_LOAD} --json > saved"))).succeeded();
    run(&mut workspace.build_command("ulimit -f 1", "report saved -o page")).failed(&["ulimit -f"]);
    run(&mut workspace.build_command("ulimit -f 1024", SHORT_LOAD)).failed(&["File too large"]);
    assert_eq!(workspace.list_files(), ["saved", "socket"]);
}

#[test]
fn a_limit_on_memory_is_an_error_at_every_size() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip")) else { return };
    let workspace = Workspace::new();
    crate::process::shell(&workspace.namespace, "ip link set lo up");
    // The limits cross the sizes of the buffer pool and of the tables. Nothing listens at the port.
    let outcomes = (560..=880).step_by(40).chain([8_000]).map(|mebibytes| {
        let limit = format!("ulimit -v {}", mebibytes << 10);
        let outcome = run(&mut workspace.build_command(&limit, "load --tcp 127.0.0.1:102"));
        assert_eq!(outcome.code, Some(1), "{mebibytes} MiB: {outcome:#?}");
        outcome.stderr.concat()
    });
    let messages = Vec::from_iter(outcomes);
    assert!(messages.iter().any(|it| it.contains("tables of --max-connections")), "{messages:#?}");
    assert!(!messages.last().unwrap().contains("ulimit"), "{messages:#?}");
}

#[test]
fn a_limit_on_cpu_time_is_an_error() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let words = "serve --memif socket --spin";
    run(&mut workspace.build_command("ulimit -t 2", words)).failed(&["ulimit -t"]);
    assert_eq!(workspace.list_files(), [""; 0]);
}
