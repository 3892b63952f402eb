//! Writing what links carry to a pcap file, since tcpdump cannot see AF_XDP's frames.

use std::collections::VecDeque;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapTsResolution, PcapWriter};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionbio, retry_on_intr};

use super::Link;
use crate::{Instant, forward_link};

/// A capture holds all payload, so only its owner may read it.
const FILE_MODE: u32 = 0o600;
/// The most octets that are buffered for a reader that has fallen behind.
const MAX_BACKLOG: usize = 32 << 20;
/// The longest sleep of a worker while there is a backlog.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// At the end, the backlog is discarded if the reader takes nothing for this long.
const DRAIN_TIMEOUT: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// A pcap file that any number of links write to. Clones share the file.
///
/// A regular file gets every frame. A worker never waits for the reader of a pipe: up to 32 MiB are
/// buffered, and further frames are omitted from the capture. That is logged as a warning, and
/// makes [`Recording::finish`] fail.
#[derive(Clone, Debug)]
pub struct Recording(Arc<Mutex<CaptureWriter>>);

impl Recording {
    /// Creates or replaces the file, with mode 0600, and writes its header. For a named pipe it waits
    /// until there is a reader. Errors name the file.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let header = PcapHeader {
            snaplen: 256 << 10,
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let file = open_private(path).map_err(|error| name_file(path, &error))?;
        ioctl_fionbio(&file, true).map_err(|error| name_file(path, &error.into()))?;
        let mut backlog = VecDeque::new();
        PcapWriter::with_header(&mut backlog, header).map_err(io::Error::other)?;
        let mut writer =
            CaptureWriter { path: path.into(), file, backlog, omitted_count: 0, has_result: false };
        writer.write_backlog()?;
        Ok(Self(Arc::new(Mutex::new(writer))))
    }

    /// Wraps `link`, so that every frame that it sends or receives is written to this file.
    pub fn record<L: Link>(&self, link: L) -> Recorded<L> {
        Recorded { link, recording: self.clone(), needs_flush: false }
    }

    /// Writes what is buffered, and fails if any frame is missing from the capture. Call it after the
    /// engine has stopped. It gives up on a reader that takes nothing for a second.
    ///
    /// Dropping the last clone does the same, but can only log the error.
    pub fn finish(self) -> io::Result<()> {
        self.lock_writer().finish()
    }

    fn lock_writer(&self) -> MutexGuard<'_, CaptureWriter> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Opens `path` for writing. If it is a regular file, it is then empty and has [`FILE_MODE`].
fn open_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.write(true).mode(FILE_MODE);
    let file = options.clone().create(true).truncate(false).open(path)?;
    if !file.metadata()?.is_file() {
        return Ok(file);
    }
    // A change of mode would exclude neither the old owner nor a process that has the old file open.
    if !path.is_symlink() && fs::remove_file(path).is_ok() {
        return options.create_new(true).open(path);
    }
    file.set_permissions(Permissions::from_mode(FILE_MODE))?;
    file.set_len(0)?;
    Ok(file)
}

fn name_file(path: &Path, cause: &io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot write the capture {}: {cause}", path.display()))
}

#[derive(Debug)]
struct CaptureWriter {
    path: PathBuf,
    /// It is non-blocking, which has no effect on a regular file.
    file: File,
    /// The octets that have not been written yet.
    backlog: VecDeque<u8>,
    /// The frames for which the backlog had no room.
    omitted_count: u64,
    /// Whether a caller has been given a write error or the result of `finish`.
    has_result: bool,
}

impl CaptureWriter {
    fn append_frame(&mut self, frame: &[u8]) {
        // The clock is read under the lock, so the frames of all workers are in order.
        let time = UNIX_EPOCH.elapsed().unwrap_or_default();
        let len = frame.len() as u32;
        let header = [time.as_secs() as u32, time.subsec_nanos(), len, len].map(u32::to_le_bytes);
        let record_len = size_of_val(&header) + frame.len();
        if self.backlog.len() + record_len <= MAX_BACKLOG
            && self.backlog.try_reserve(record_len).is_ok()
        {
            self.backlog.extend(header.as_flattened());
            self.backlog.extend(frame);
            return;
        }
        if self.omitted_count == 0 {
            log::warn!(
                "frames are omitted from the capture {}: {} octets wait for its reader",
                self.path.display(),
                self.backlog.len()
            );
        }
        self.omitted_count += 1;
    }

    /// Writes as much as the file takes without blocking. Returns whether that was all.
    fn write_backlog(&mut self) -> io::Result<bool> {
        while !self.backlog.is_empty() {
            let error = match self.file.write(self.backlog.as_slices().0) {
                Ok(0) => ErrorKind::WriteZero.into(),
                Ok(len) => {
                    self.backlog.drain(..len);
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => error,
            };
            self.has_result = true;
            return Err(name_file(&self.path, &error));
        }
        Ok(true)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.has_result = true;
        while !self.write_backlog()? {
            let mut polled = [PollFd::new(&self.file, PollFlags::OUT)];
            if retry_on_intr(|| poll(&mut polled, Some(&DRAIN_TIMEOUT)))? == 0 {
                break;
            }
        }
        if self.omitted_count == 0 && self.backlog.is_empty() {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "the capture {} is incomplete, since its reader did not keep up: {} frames were omitted, \
             and the last {} octets were not written: record to a regular file",
            self.path.display(),
            self.omitted_count,
            self.backlog.len()
        )))
    }
}

impl Drop for CaptureWriter {
    fn drop(&mut self) {
        if !self.has_result
            && let Err(error) = self.finish()
        {
            log::warn!("{error}");
        }
    }
}

/// A link whose frames are written to a [`Recording`].
///
/// A regular file is complete at the end of every loop iteration. A failure to write is a failure of
/// the link, which stops the engine.
///
/// A link with network connections, such as TCP's, works as before. It has no frames to record.
#[derive(Debug)]
pub struct Recorded<L> {
    link: L,
    recording: Recording,
    /// Whether frames of this link may be in the backlog.
    needs_flush: bool,
}

/// Shortens a sleep, so that the backlog is written also while the link is idle.
fn limit_timeout(timeout: Option<Duration>, needs_flush: bool) -> Option<Duration> {
    timeout.into_iter().chain(needs_flush.then_some(RETRY_INTERVAL)).min()
}

impl<L: Link> Link for Recorded<L> {
    forward_link!(link: frame);

    fn receive(&mut self, now: Instant, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.link.receive(now, |frame| {
            self.recording.lock_writer().append_frame(frame);
            self.needs_flush = true;
            each(frame);
        })
    }

    fn commit(&mut self, len: usize) {
        if let Some(frame) = self.link.frame() {
            self.recording.lock_writer().append_frame(&frame[..len]);
            self.needs_flush = true;
        }
        self.link.commit(len);
    }

    fn flush(&mut self, now: Instant) -> io::Result<()> {
        self.link.flush(now)?;
        if std::mem::take(&mut self.needs_flush) {
            self.needs_flush = !self.recording.lock_writer().write_backlog()?;
        }
        Ok(())
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        self.link.wait(waker, limit_timeout(timeout, self.needs_flush))
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let (descriptor, timeout) = self.link.prepare_wait()?;
        Ok((descriptor, limit_timeout(timeout, self.needs_flush)))
    }
}
