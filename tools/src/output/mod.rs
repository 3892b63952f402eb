//! Results go to stdout and all else to stderr. Neither panics on a closed pipe, as `println!` does.

mod distinct;
mod file;
mod interruptible;
mod progress;

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

pub(crate) use self::distinct::{FileUse, check_distinct};
pub(crate) use self::file::OutputFile;
use self::interruptible::Interruptible;
pub(crate) use self::interruptible::open_if_pipe;
pub(crate) use self::progress::Progress;
use crate::failure::Failure;

/// What has become of standard output.
static HAS_JSON: AtomicBool = AtomicBool::new(false);
static IS_UNREAD: AtomicBool = AtomicBool::new(false);

type Stream<F> = LazyLock<Mutex<Interruptible<F>>>;

static STDOUT: Stream<io::Stdout> = LazyLock::new(|| Interruptible::new(io::stdout()).into());
static STDERR: Stream<io::Stderr> = LazyLock::new(|| Interruptible::new(io::stderr()).into());

fn lock_stream<F>(stream: &Stream<F>) -> MutexGuard<'_, Interruptible<F>> {
    stream.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Standard error, for logs and progress.
#[derive(Debug)]
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        lock_stream(&STDERR).write_all(octets).map(|()| octets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Prints a result and a newline. A reader that has gone, as `head` does, is no failure. One that is
/// stalled after a signal fails only [`check_stdout`], so that the command still writes its files.
pub(crate) fn result(text: impl Display) -> Result<(), Failure> {
    let line = format!("{text}\n");
    let mut stdout = lock_stream(&STDOUT);
    match stdout.write_all(line.as_bytes()) {
        Ok(()) => {}
        Err(_) if stdout.is_abandoned() => {}
        Err(error) if error.kind() == ErrorKind::BrokenPipe => IS_UNREAD.store(true, Relaxed),
        Err(error) => {
            return Err(Failure::run(format_args!("cannot write to standard output: {error}")));
        }
    }
    Ok(())
}

/// Fails if results were discarded after a signal.
pub(crate) fn check_stdout() -> Result<(), Failure> {
    match lock_stream(&STDOUT).is_abandoned() {
        true => {
            Err(Failure::run("interrupted while standard output was blocked: it is incomplete"))
        }
        false => Ok(()),
    }
}

/// Whether a result has found that the reader of standard output has gone.
pub(crate) fn is_unread() -> bool {
    IS_UNREAD.load(Relaxed)
}

/// Prints a result as one JSON value.
pub(crate) fn json(value: &impl serde::Serialize) -> Result<(), Failure> {
    HAS_JSON.store(true, Relaxed);
    result(serde_json::to_string(value).map_err(Failure::run)?)
}

/// Prints an object for a run that has failed, unless one has been printed.
pub(crate) fn json_of_failure(failure: &str) {
    if !HAS_JSON.load(Relaxed) {
        // The failure itself goes to stderr as well.
        let _ = json(&serde_json::json!({ "schema": 1, "failure": failure }));
    }
}

/// Prints a line that is not a result.
pub(crate) fn note(text: impl Display) {
    // If stderr fails, there is nowhere to report that.
    let _ = Stderr.write_all(format!("{text}\n").as_bytes());
}
