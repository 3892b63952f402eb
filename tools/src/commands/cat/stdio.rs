//! Standard input and output without buffering, whether or not they block.

use std::fs::File;
use std::io::{self, PipeReader};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, read, retry_on_intr, write};

/// Reads the available input, or waits for input until `hang_up` is closed. `None` means that there
/// was no input by then, and `Some(0)` that the input has ended.
pub(super) fn read_input(buffer: &mut [u8], hang_up: &PipeReader) -> io::Result<Option<usize>> {
    let stdin = io::stdin();
    loop {
        let mut watched = [PollFd::new(&stdin, PollFlags::IN), PollFd::new(hang_up, PollFlags::IN)];
        retry_on_intr(|| poll(&mut watched, None))?;
        if watched[0].revents().is_empty() {
            return Ok(None);
        }
        match read(&stdin, &mut *buffer) {
            Err(Errno::AGAIN | Errno::INTR) => {}
            outcome => return Ok(Some(outcome?)),
        }
    }
}

pub(super) fn write_output(mut octets: &[u8]) -> io::Result<()> {
    let stdout = io::stdout();
    while !octets.is_empty() {
        match retry_on_intr(|| write(&stdout, octets)) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => octets = &octets[written..],
            Err(Errno::AGAIN) => {
                retry_on_intr(|| poll(&mut [PollFd::new(&stdout, PollFlags::OUT)], None))?;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Puts `null_device` in the place of standard output, whose reader then sees its end although this
/// process goes on.
pub(super) fn close_output(null_device: &File) -> io::Result<()> {
    Ok(rustix::stdio::dup2_stdout(null_device)?)
}

/// Sleeps until `hang_up` is closed.
pub(super) fn wait_for_hang_up(mut hang_up: &PipeReader) {
    // Nothing is ever written to the pipe, and an error also ends the wait.
    let _ = io::copy(&mut hang_up, &mut io::sink());
}

/// Sleeps for `pause`, or until `hang_up` is closed, and returns whether it is.
pub(super) fn hangs_up_within(pause: Duration, hang_up: &PipeReader) -> bool {
    let mut watched = [PollFd::new(hang_up, PollFlags::IN)];
    poll(&mut watched, Timespec::try_from(pause).ok().as_ref()).is_ok_and(|ready| ready > 0)
}
