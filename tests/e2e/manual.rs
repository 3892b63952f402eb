//! The manual's commands, run as they are written, and its links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;
use tp4x_xdp::testbed::Host;

use crate::lab;
use crate::process::{Process, TP4X, command, run, shell};

/// Commands with one of these only have their flags checked. They take minutes, or need more hosts or a
/// faster link than a test has.
const ONLY_PARSED: [&str; 4] = ["tp4x compare", "--group", "--receivers", "-b 90%"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Each page's path, and its text.
fn pages() -> Vec<(PathBuf, String)> {
    let entries = [root().to_owned(), root().join("docs")].map(|it| fs::read_dir(it).unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|it| it == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language))
}

/// Two hosts in the place of the manual's, and a folder with the files that its commands read.
struct Reader {
    hosts: [Host; 2],
    folder: TempDir,
    listener: Option<Process>,
}

impl Reader {
    fn new() -> Self {
        let (hosts, folder) = (lab::pair(), tempfile::tempdir().unwrap());
        shell(&hosts[1], "ip link set lo up");
        for name in ["file", "original.tar", "main.json", "branch.json"] {
            fs::copy(root().join("bench/tests/load/schema-1.json"), folder.path().join(name))
                .unwrap();
        }
        Self { hosts, folder, listener: None }
    }

    fn script(&self, host: usize, script: &str) -> Command {
        let programs = Path::new(TP4X).parent().unwrap().display();
        let mut shell = command(&self.hosts[host], "sh", "-ec");
        shell.arg(format!("PATH='{programs}':$PATH; {script}")).current_dir(&self.folder);
        shell
    }

    fn listen(&mut self, line: &str) {
        self.listener.take().map(|earlier| earlier.stop(Signal::TERM));
        let listener = Process::start(&mut self.script(1, &format!("exec {line}")));
        self.listener =
            Some(if line.contains(" cat ") { listener.ready() } else { listener.serving() });
    }

    fn follow(&mut self, line: &str) {
        let far = &self.hosts[1];
        let interface = far.interface().to_owned();
        let line = line.replace("eth1", &interface).replace("/tmp/", "").replace(" -t 3", "");
        let line = line.replace("02:00:00:00:00:01", &far.address().to_string());
        if ONLY_PARSED.iter().any(|part| line.contains(part)) {
            run(&mut self.script(0, &format!("{line} --help"))).succeeded();
            return;
        }
        if ["tp4x serve", "tp4x gateway", "--listen"].iter().any(|part| line.contains(part)) {
            return self.listen(&line);
        }
        if self.listener.is_none() {
            self.listen(&format!("tp4x serve -i {interface} --nsap 49.0001.0a.01"));
        }
        let shorter = match line.split_whitespace().nth(1) {
            Some("load") => "-t 0.1 --warm-up 0",
            Some("qualify") => "--frame-size 1518 -t 0.02",
            Some("ping") => "-c 1",
            _ => "",
        };
        // What needs no interface runs beside its server.
        let host = usize::from(!line.contains(" -i "));
        run(&mut self.script(host, &format!("{line} {shorter}"))).succeeded();
        if line.contains(" files ") {
            self.listener.take().unwrap().finish().succeeded();
        }
    }
}

#[test]
fn the_commands_work() {
    let Some(_lock) = lab::heavy() else { return };
    let mut count = 0;
    for block in pages().iter().flat_map(|(_, page)| blocks(page, "sh\n")) {
        if block.starts_with("unshare") {
            run(&mut Reader::new().script(0, block)).succeeded();
            continue;
        }
        let mut reader = None;
        for line in block.lines() {
            let line = line.split('#').next().unwrap().trim_start_matches("sudo ");
            if line.starts_with("tp4x ") || line.contains("| tp4x ") {
                println!("{line}");
                reader.get_or_insert_with(Reader::new).follow(line.trim_end_matches([' ', '&']));
                count += 1;
            }
        }
    }
    assert!(count > 30, "only {count} commands were found");
}

#[test]
fn every_rust_block_is_a_doctest() {
    let included = fs::read_to_string(root().join("xdp/src/manual.rs")).unwrap();
    for (path, page) in pages() {
        let name = path.strip_prefix(root()).unwrap().to_str().unwrap();
        for block in blocks(&page, "rust") {
            assert!(included.contains(name) && !block.starts_with(",ignore"), "{name}: {block}");
        }
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    for (path, page) in pages() {
        for link in page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(link.contains("://") || target.exists(), "{}: {link}", path.display());
            if !heading.is_empty() && !link.contains("://") {
                let text = fs::read_to_string(target).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#')).map(anchor);
                assert!(headings.any(|it| it == heading), "{}: {link}", path.display());
            }
        }
    }
}
