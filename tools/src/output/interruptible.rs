//! Opening and writing outputs that can block, such as pipes, so that a signal still stops the command.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::interrupt::{POLL, is_stop_requested};

/// After a signal, an output that takes nothing for this long is abandoned.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// A pipe that `poll` reports as writable takes this many octets without blocking.
const PIPE_BUF: usize = 4_096;

/// Standard output and standard error may be one pipe, whose room only one thread may use.
static WRITE_LOCK: Mutex<()> = Mutex::new(());

/// A writer that waits for its reader only until a signal has come.
///
/// It polls before each write and leaves the descriptor's flags alone, since other processes share
/// those of the standard streams.
#[derive(Debug)]
pub(crate) struct Interruptible<F> {
    output: F,
    is_abandoned: bool,
}

impl<F: AsFd> Interruptible<F> {
    pub(crate) const fn new(output: F) -> Self {
        Self { output, is_abandoned: false }
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.is_abandoned
    }

    /// An error of the output counts as writable, so that the write reports it.
    fn wait_until_writable(&self, timeout: Duration) -> io::Result<bool> {
        let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(&self.output, PollFlags::OUT)], Some(&timeout)) {
            Err(Errno::INTR) => Ok(false),
            ready_count => Ok(ready_count? > 0),
        }
    }

    fn try_write(&self, octets: &[u8]) -> io::Result<Option<usize>> {
        let _guard = WRITE_LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.wait_until_writable(Duration::ZERO)? {
            return Ok(None);
        }
        match rustix::io::write(&self.output, &octets[..octets.len().min(PIPE_BUF)]) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(None),
            written => Ok(Some(written?)),
        }
    }
}

impl<F: AsFd> Write for Interruptible<F> {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        let mut deadline = None;
        while !self.is_abandoned {
            if let Some(len) = self.try_write(octets)? {
                return Ok(len);
            }
            self.wait_until_writable(POLL)?;
            let now = Instant::now();
            self.is_abandoned =
                is_stop_requested() && now >= *deadline.get_or_insert(now + STALL_TIMEOUT);
        }
        Err(io::Error::new(ErrorKind::TimedOut, "interrupted while its reader was stalled"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Opens `path` for writing if it is a named pipe. It waits for a reader, or until a signal has come.
pub(crate) fn open_if_pipe(path: &Path) -> io::Result<Option<File>> {
    if !fs::metadata(path).is_ok_and(|metadata| metadata.file_type().is_fifo()) {
        return Ok(None);
    }
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    loop {
        match rustix::fs::open(path, flags, Mode::empty()) {
            Err(Errno::NXIO) if is_stop_requested() => {
                return Err(io::Error::other("interrupted while the pipe had no reader"));
            }
            Err(Errno::NXIO) => thread::sleep(POLL),
            opened => return Ok(Some(opened?.into())),
        }
    }
}
