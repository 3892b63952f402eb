//! Outputs that block, outputs that name one file, and what a signal leaves in a directory.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::process::Signal;
use tempfile::TempDir;
use tp4x_xdp::testbed::Namespace;

use crate::lab;
use crate::process::{Process, TP4X, command, run, shell};

/// A namespace and a working directory for commands that use memif.
pub(crate) struct Workspace {
    pub(crate) namespace: Namespace,
    pub(crate) directory: TempDir,
}

impl Workspace {
    pub(crate) fn new() -> Self {
        Self { namespace: Namespace::new().unwrap(), directory: tempfile::tempdir().unwrap() }
    }

    /// `sh` runs `prefix`, and then becomes `tp4x WORDS`. `words` may have redirections.
    pub(crate) fn build_command(&self, prefix: &str, words: &str) -> Command {
        let mut shell = command(&self.namespace, "sh", "-ec");
        shell.arg(format!("{prefix}\nexec \"$0\" {words}")).arg(TP4X).current_dir(&self.directory);
        shell
    }

    pub(crate) fn start_server(&self, flags: &str) -> Process {
        Process::start(&mut self.build_command("", &format!("serve --memif socket {flags}")))
            .serving()
    }

    pub(crate) fn list_files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.directory).unwrap();
        let mut names =
            Vec::from_iter(entries.map(|it| it.unwrap().file_name().display().to_string()));
        names.sort();
        names
    }

    fn create_fifo(&self, name: &str) {
        mkfifoat(CWD, self.directory.path().join(name), Mode::RUSR | Mode::WUSR).unwrap();
    }

    /// Creates a named pipe that is full. It blocks its writers as long as the result lives.
    fn create_stalled_fifo(&self, name: &str) -> File {
        self.create_fifo(name);
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let path = self.directory.path().join(name);
        let mut pipe = File::from(rustix::fs::open(path, flags, Mode::empty()).unwrap());
        while pipe.write(&[0; 4_096]).is_ok() {}
        pipe
    }
}

pub(crate) const SHORT_LOAD: &str = "load --memif socket --test rr --rate 100 -t 0.1 -O 0";

#[test]
fn a_signal_ends_the_wait_for_the_reader_of_a_pipe() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    workspace.create_fifo("pipe");
    for words in ["load --report", "load --hdr-log", "qualify --report"] {
        let words = format!("{words} pipe --memif socket");
        let process = Process::start(&mut workspace.build_command("", &words));
        process.wait_for_handler(Signal::TERM);
        process.stop(Signal::TERM).failed(&["pipe", "no reader"]);
    }
    let server =
        Process::start(&mut workspace.build_command("", "serve --memif socket --pcap pipe"));
    lab::wait_until("it listens", || workspace.list_files().len() > 1);
    // The signal is fatal until the link is open.
    assert_ne!(server.stop(Signal::INT).code, Some(0));
}

#[test]
fn a_stalled_capture_fails_no_client_and_is_reported() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let _pipe = workspace.create_stalled_fifo("pipe");
    let server = workspace.start_server("--pcap pipe");
    run(&mut workspace.build_command("", SHORT_LOAD)).succeeded();
    server.stop(Signal::TERM).failed(&["capture pipe is incomplete"]);
}

#[test]
fn a_signal_stops_a_load_whose_standard_output_is_blocked_and_the_report_is_written() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let _server = workspace.start_server("");
    let _pipe = workspace.create_stalled_fifo("pipe");
    let words = "load --memif socket --test rr --rate 100 -t 10m -O 0 --interval 10ms \
                 --report page.html --hdr-log log > pipe";
    let load = Process::start(&mut workspace.build_command("", words));
    let log = workspace.directory.path().join("log");
    lab::wait_until("an interval has ended", || {
        fs::read_to_string(&log).is_ok_and(|log| log.contains("HIST"))
    });
    load.stop(Signal::TERM).failed(&["standard output was blocked"]);
    assert_eq!(workspace.list_files(), ["log", "page.html", "pipe", "socket"]);
}

#[test]
fn a_signal_stops_a_server_whose_standard_streams_are_blocked() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip")) else { return };
    let workspace = Workspace::new();
    let _pipe = workspace.create_stalled_fifo("pipe");
    // The flags cause a warning, so the logger writes too.
    let words = "serve --tcp 127.0.0.1:0 --class 0 -w 8 > pipe 2>&1";
    let server = Process::start(&mut workspace.build_command("ip link set lo up", words));
    server.wait_for_handler(Signal::TERM);
    assert_eq!(server.stop(Signal::TERM).code, Some(1));
}

#[test]
fn one_file_for_two_purposes_is_refused_and_left_unchanged() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let [old, link] = ["old", "link"].map(|name| workspace.directory.path().join(name));
    fs::write(&old, "earlier").unwrap();
    symlink("new", link).unwrap();
    for words in [
        "load --memif socket --pcap new --report ./new",
        "load --memif socket --pcap link --hdr-log new",
        "load --memif socket --report old --hdr-log old",
        "load --memif socket --report old --json >> old",
        "qualify --memif socket --pcap old --report old",
        "serve --memif new --pcap new",
        "serve --memif socket --pcap /dev/stdout",
        "cat --memif socket --listen test --pcap old < old",
        "compare --report old >> old",
        "report - -o old < old",
        "report old >> old",
        "diff old old >> old",
        "decode old >> old",
    ] {
        let outcome = run(&mut workspace.build_command("", words));
        assert_eq!(outcome.code, Some(2), "{words}: {outcome:#?}");
        assert!(outcome.stderr.concat().contains("name the same file"), "{words}: {outcome:#?}");
        assert_eq!(workspace.list_files(), ["link", "old"], "{words}");
        assert_eq!(fs::read_to_string(&old).unwrap(), "earlier", "{words}");
    }
    let _server = workspace.start_server("");
    let words = format!("{SHORT_LOAD} --report /dev/null --hdr-log /dev/null > log 2>&1");
    run(&mut workspace.build_command("", &words)).succeeded();
}

#[test]
fn a_signal_while_the_link_opens_leaves_no_file() {
    let Some(_lock) = lab::light() else { return };
    let workspace = Workspace::new();
    let old = workspace.directory.path().join("old");
    fs::write(&old, "earlier").unwrap();
    let words = "load --memif absent --report new --hdr-log old --pcap capture";
    let load = Process::start(&mut workspace.build_command("", words));
    lab::wait_until("it sleeps with its files open", || {
        load.has_open_file(&old) && load.status("State")[0].starts_with('S')
    });
    assert_ne!(load.stop(Signal::TERM).code, Some(0));
    assert_eq!(workspace.list_files(), ["old"]);
    assert_eq!(fs::read_to_string(&old).unwrap(), "earlier");
}

#[test]
fn a_load_that_drops_its_privileges_writes_its_report_or_leaves_nothing() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip")) else { return };
    let workspace = Workspace::new();
    shell(&workspace.namespace, "ip link set lo up");
    let load = "load --tcp 127.0.0.1:102 --test rr -t 0.1 --user 65534:65534";
    // In a sticky directory, that user could not remove a file of root.
    let words = format!("{load} --report new --hdr-log old");
    let outcome = run(&mut workspace.build_command("chmod 1777 .; touch old", &words));
    assert_eq!((outcome.code, workspace.list_files()), (Some(1), vec!["old".into()]));

    let serve = &mut workspace.build_command("", "serve --tcp 127.0.0.1:102");
    let _server = Process::start(serve).serving();
    for mode in ["1777", "700"] {
        let words = format!("{load} --report {mode}");
        run(&mut workspace.build_command(&format!("chmod {mode} ."), &words)).succeeded();
        let page = fs::read_to_string(workspace.directory.path().join(mode)).unwrap();
        assert!(page.contains("</html>"), "{mode}");
    }
}
