//! Child processes that cannot hang a test or outlive it.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};
use tp4x_xdp::testbed::{Host, Namespace};

use crate::lab::{TIMEOUT, wait_until};

pub(crate) const TP4X: &str = env!("CARGO_BIN_EXE_tp4x");

/// A command in `namespace`, with no input, which dies with the thread that starts it.
pub(crate) fn command(namespace: &Namespace, program: impl AsRef<OsStr>, words: &str) -> Command {
    let mut command = namespace.command("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program).args(words.split_whitespace());
    command.env_remove("RUST_LOG").stdin(Stdio::null()).stdout(Stdio::piped());
    command
}

/// `tp4x WORDS -i IF` on `host`.
pub(crate) fn tp4x(host: &Host, words: &str) -> Command {
    command(host, TP4X, &format!("{words} -i {}", host.interface()))
}

/// `tp4x serve`, once it is ready.
pub(crate) fn serve(host: &Host, flags: &str) -> Process {
    Process::start(&mut tp4x(host, &format!("serve {flags}"))).serving()
}

pub(crate) fn run(command: &mut Command) -> Outcome {
    Process::start(command).finish()
}

/// Runs a line of shell in `namespace`, which must succeed.
#[track_caller]
pub(crate) fn shell(namespace: &Namespace, line: &str) {
    run(command(namespace, "sh", "-ec").arg(line)).succeeded();
}

pub(crate) struct Process {
    child: Arc<Mutex<Child>>,
    pid: Pid,
    lines: Receiver<String>,
    /// The lines of standard error that have been looked at.
    pub(crate) said: Vec<String>,
    _watchdog: Sender<()>,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::start_for(TIMEOUT, command)
    }

    /// Starts a process that is killed if it is still running after `limit`.
    pub(crate) fn start_for(limit: Duration, command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let pid = Pid::from_child(&child);
        let lines = lines_of(child.stderr.take().unwrap());
        let child = Arc::new(Mutex::new(child));
        let (watchdog, dropped) = mpsc::channel();
        let watched = child.clone();
        // Killing the child ends whatever read or write the test is stuck in.
        thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                let _ = watched.lock().unwrap().kill();
            }
        });
        Self { child, pid, lines, said: Vec::new(), _watchdog: watchdog }
    }

    pub(crate) fn ready(mut self) -> Self {
        self.await_line(|line| line.starts_with("ready"));
        self
    }

    /// Like [`Process::ready`], for a server, which says so on standard output.
    pub(crate) fn serving(mut self) -> Self {
        let mut stdout = BufReader::new(self.stdout());
        let mut line = String::new();
        stdout.read_line(&mut line).unwrap();
        self.child.lock().unwrap().stdout = Some(stdout.into_inner());
        if !line.starts_with("ready") {
            panic!("{line:?} {:#?}", self.finish());
        }
        self.said.push(line);
        self
    }

    pub(crate) fn await_line(&mut self, wanted: impl Fn(&str) -> bool) {
        while !self.said.last().is_some_and(|line| wanted(line)) {
            let line = self.lines.recv();
            self.said.push(line.unwrap_or_else(|_| panic!("it ended after {:#?}", self.said)));
        }
    }

    pub(crate) fn stdin(&self) -> ChildStdin {
        self.child.lock().unwrap().stdin.take().unwrap()
    }

    pub(crate) fn stdout(&self) -> ChildStdout {
        self.child.lock().unwrap().stdout.take().unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.signaller(signal)();
    }

    /// Sends `signal` when it is called, on any thread.
    pub(crate) fn signaller(&self, signal: Signal) -> impl FnOnce() + Send + use<> {
        let child = self.child.clone();
        let pid = self.pid;
        move || {
            // Until it has been waited for, the id is still the child's.
            let mut child = child.lock().unwrap();
            assert_eq!(child.try_wait().unwrap(), None, "it has ended already");
            kill_process(pid, signal).unwrap();
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.child.lock().unwrap().try_wait().unwrap().is_none()
    }

    /// Sends SIGKILL, and waits. Returns false if the process had ended in another way.
    pub(crate) fn kill(&self) -> bool {
        let mut child = self.child.lock().unwrap();
        child.kill().and_then(|()| child.wait()).unwrap().signal() == Some(Signal::KILL.as_raw())
    }

    /// The named field of `/proc/PID/status`, for every thread.
    pub(crate) fn status(&self, field: &str) -> Vec<String> {
        let value = |status: String| {
            let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
            line.unwrap().trim().to_owned()
        };
        self.of_each_thread("status").map(value).collect()
    }

    /// Waits until it has a handler for `signal`.
    pub(crate) fn wait_for_handler(&self, signal: Signal) {
        wait_until("it catches the signal", || {
            let mask = self.status("SigCgt").first().map(|it| u64::from_str_radix(it, 16).unwrap());
            mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
        });
    }

    pub(crate) fn has_open_file(&self, path: &Path) -> bool {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid.as_raw_nonzero())).unwrap();
        descriptors.flatten().any(|entry| fs::read_link(entry.path()).is_ok_and(|it| it == path))
    }

    /// The most memory that it has had resident.
    pub(crate) fn peak_mib(&self) -> u64 {
        self.kib("VmHWM") >> 10
    }

    pub(crate) fn resident_kib(&self) -> u64 {
        self.kib("VmRSS")
    }

    fn kib(&self, field: &str) -> u64 {
        self.status(field)[0].trim_end_matches(" kB").parse().unwrap()
    }

    /// The processor time of all its threads, in seconds.
    pub(crate) fn cpu_time(&self) -> f64 {
        let nanos = |stat: String| stat.split(' ').next().unwrap().parse::<f64>().unwrap();
        self.of_each_thread("schedstat").map(nanos).sum::<f64>() / 1e9
    }

    fn of_each_thread(&self, file: &str) -> impl Iterator<Item = String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid.as_raw_nonzero())).unwrap();
        threads.filter_map(move |thread| fs::read_to_string(thread.ok()?.path().join(file)).ok())
    }

    /// Reads what is left of its output, and waits for its end.
    pub(crate) fn finish(mut self) -> Outcome {
        let mut stdout = Vec::new();
        let mut status = None;
        let pipe = self.child.lock().unwrap().stdout.take();
        if let Some(mut pipe) = pipe {
            pipe.read_to_end(&mut stdout).unwrap();
        }
        wait_until("the process ends", || {
            status = self.child.lock().unwrap().try_wait().unwrap();
            status.is_some()
        });
        self.said.extend(self.lines.iter());
        let stdout = String::from_utf8_lossy(&stdout).into_owned();
        Outcome { code: status.unwrap().code(), stdout, stderr: std::mem::take(&mut self.said) }
    }

    pub(crate) fn stop(self, signal: Signal) -> Outcome {
        self.signal(signal);
        self.finish()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let mut child = self.child.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let _ = (child.kill(), child.wait());
        if thread::panicking() {
            self.said.extend(self.lines.try_iter());
            println!("process {} said {:#?}", child.id(), self.said);
        }
    }
}

pub(crate) fn lines_of(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, lines) = mpsc::channel();
    let pipe = BufReader::new(pipe);
    thread::spawn(move || {
        pipe.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    lines
}

#[derive(Debug)]
#[must_use]
pub(crate) struct Outcome {
    /// `None` if a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: Vec<String>,
}

impl Outcome {
    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub(crate) fn succeeded(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// Asserts a failed run, whose last line is its only complaint and has all of `words`.
    #[track_caller]
    pub(crate) fn failed(self, words: &[&str]) {
        let complaints = self.stderr.iter().filter(|line| line.starts_with("tp4x: ")).count();
        assert_eq!((self.code, complaints), (Some(1), 1), "{:#?}", self.stderr);
        let last = self.stderr.last().unwrap();
        assert!(words.iter().all(|word| last.contains(word)), "{words:?} are not all in {last:?}");
    }
}
