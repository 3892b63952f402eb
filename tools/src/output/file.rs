//! A file that is opened before a run and written during or after it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::interruptible::{Interruptible, open_if_pipe};
use crate::failure::Failure;
use crate::flags::Account;

/// Opening the file first reveals a bad path before the run, not after it. A file that was there
/// keeps its content until the new content is whole. One that was not is removed again, unless it is
/// finished.
///
/// Opening adds no name to the directory, so a signal that runs no destructor leaves nothing behind.
#[derive(Debug)]
pub(crate) struct OutputFile {
    path: PathBuf,
    state: State,
}

#[derive(Debug)]
enum State {
    /// The file has not been created yet, or it is finished.
    Closed,
    /// The file was made for this output, which goes straight into it.
    New(File),
    /// A pipe or a device.
    Direct(File),
    /// The output collects in `new`, which has no name.
    Replacing { old: File, new: File },
}

impl OutputFile {
    pub(crate) fn open(path: &Path) -> Result<Self, Failure> {
        let state = match File::create_new(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => open_existing(path),
            created => created.and_then(|_| fs::remove_file(path)).map(|()| State::Closed),
        };
        Ok(Self { path: path.into(), state: state.map_err(|error| cannot_write(path, &error))? })
    }

    /// Like [`OutputFile::open`], for a command that is going to run as `account`. If that account
    /// cannot create the file, it is created now.
    pub(crate) fn open_for(path: &Path, account: Option<Account>) -> Result<Self, Failure> {
        let mut output = Self::open(path)?;
        if account.is_some_and(|account| !can_create(account, path)) {
            output.writer()?;
        }
        Ok(output)
    }

    /// Where to write the content, before [`OutputFile::finish`].
    pub(crate) fn writer(&mut self) -> Result<Interruptible<File>, Failure> {
        let file = match &self.state {
            State::Closed => File::create_new(&self.path).and_then(|file| {
                let clone = file.try_clone();
                self.state = State::New(file);
                clone
            }),
            State::New(file) | State::Direct(file) | State::Replacing { new: file, .. } => {
                file.try_clone()
            }
        };
        file.map(Interruptible::new).map_err(|error| cannot_write(&self.path, &error))
    }

    /// Makes `content` what the file holds.
    pub(crate) fn write(mut self, content: impl AsRef<[u8]>) -> Result<(), Failure> {
        if let State::Closed = self.state {
            // Another process may have created the file during the run.
            self = Self::open(&self.path)?;
        }
        let written = self.writer()?.write_all(content.as_ref());
        written.map_err(|error| cannot_write(&self.path, &error))?;
        self.finish()
    }

    /// Says that the content is whole.
    pub(crate) fn finish(mut self) -> Result<(), Failure> {
        let State::Replacing { mut old, mut new } =
            std::mem::replace(&mut self.state, State::Closed)
        else {
            return Ok(());
        };
        // A rename fails for a mount point, or after `--user`.
        replace_by_rename(&self.path, &old, &mut new)
            .or_else(|_| overwrite(&mut old, &mut new))
            .map_err(|error| cannot_write(&self.path, &error))
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        if let State::New(_) = self.state {
            // There is nothing to do about a file that cannot be removed.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether the modes of the directories above `path` let `account` create it.
fn can_create(account: Account, path: &Path) -> bool {
    const SEARCH: u32 = 0o1;
    const WRITE: u32 = 0o2;
    let is_permitted = |directory: &Path, access: u32| {
        fs::metadata(directory).is_ok_and(|metadata| {
            let shift = match (metadata.uid() == account.uid, metadata.gid() == account.gid) {
                (true, _) => 6,
                (false, true) => 3,
                (false, false) => 0,
            };
            metadata.mode() >> shift & access == access
        })
    };
    let Ok(mut directory) = std::path::absolute(path) else { return false };
    directory.pop();
    let Ok(target) = fs::canonicalize(&directory) else { return false };
    is_permitted(&target, WRITE)
        && directory.ancestors().chain(target.ancestors()).all(|it| is_permitted(it, SEARCH))
}

fn open_existing(path: &Path) -> io::Result<State> {
    let old = open_if_pipe(path)?.map_or_else(|| File::options().write(true).open(path), Ok)?;
    if !old.metadata()?.is_file() {
        return Ok(State::Direct(old));
    }
    let beside = fs::canonicalize(path)
        .and_then(|target| tempfile::tempfile_in(target.parent().unwrap_or(&target)));
    Ok(State::Replacing { old, new: beside.or_else(|_| tempfile::tempfile())? })
}

/// Atomically replaces `old`, which is at `path`, by a copy of `new` with the same owner and mode.
fn replace_by_rename(path: &Path, old: &File, new: &mut File) -> io::Result<()> {
    let (old, target) = (old.metadata()?, fs::canonicalize(path)?);
    if old.nlink() != 1 {
        // A rename would part the file from its other names.
        return Err(ErrorKind::TooManyLinks.into());
    }
    let directory = target.parent().unwrap_or(&target);
    let mut copy = tempfile::Builder::new().prefix(".tp4x-").tempfile_in(directory)?;
    fchown(copy.as_file(), Some(old.uid()), Some(old.gid()))?;
    copy.as_file().set_permissions(old.permissions())?;
    new.rewind()?;
    io::copy(new, copy.as_file_mut())?;
    copy.as_file().sync_data()?;
    copy.persist(&target)?;
    Ok(())
}

/// Copies `new` over `old`, once the disk is known to have room for it.
fn overwrite(old: &mut File, new: &mut File) -> io::Result<()> {
    let len = new.metadata()?.len();
    match fallocate(&*old, FallocateFlags::KEEP_SIZE, 0, len.max(1)) {
        Ok(()) | Err(Errno::OPNOTSUPP) => {}
        Err(error) => return Err(error.into()),
    }
    new.rewind()?;
    io::copy(new, old)?;
    old.set_len(len)
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    let text = format!("cannot write {}: {error}", path.display());
    match error.kind() {
        ErrorKind::FileTooLarge => Failure::at_limit(text, error),
        ErrorKind::TimedOut | ErrorKind::Other => Failure::Run(text),
        _ => Failure::run(format_args!("{text}: choose another path")),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn an_unfinished_file_leaves_the_directory_as_it_was() {
        let directory = tempfile::tempdir().unwrap();
        let [old, new] = ["old", "new"].map(|name| directory.path().join(name));
        fs::write(&old, "whole").unwrap();
        for path in [&old, &new] {
            OutputFile::open(path).unwrap().writer().unwrap().write_all(b"ha").unwrap();
        }
        assert_eq!(fs::read(old).unwrap(), b"whole");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }

    #[test]
    fn a_replaced_file_keeps_its_links_and_its_mode() {
        let directory = tempfile::tempdir().unwrap();
        let [file, soft, hard] = ["file", "soft", "hard"].map(|name| directory.path().join(name));
        fs::write(&file, "the first").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        symlink(&file, &soft).unwrap();
        OutputFile::open(&soft).unwrap().write("second").unwrap();
        assert_eq!(fs::read(&file).unwrap(), b"second");
        assert!(soft.is_symlink() && file.metadata().unwrap().mode() & 0o777 == 0o640);
        fs::hard_link(&file, &hard).unwrap();
        OutputFile::open(&file).unwrap().write("third").unwrap();
        assert_eq!(fs::read(hard).unwrap(), b"third");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 3);
    }
}
