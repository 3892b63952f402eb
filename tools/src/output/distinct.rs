//! Refusing a command line in which an output is also another output or an input.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::failure::Failure;

/// The kernel's limit on symbolic links in a path.
const MAX_SYMLINKS: usize = 40;

/// A file that a command uses, and the flag or the stream that names it.
#[derive(Debug)]
pub(crate) struct FileUse {
    name: &'static str,
    /// `None` if there is no file, or if it can be shared, as a terminal and `/dev/null` can.
    identity: Option<Identity>,
    is_written: bool,
}

#[derive(Debug, PartialEq)]
struct Identity {
    device: u64,
    inode: u64,
    /// If the file does not exist yet, its name in the directory that the other fields identify.
    entry: Option<OsString>,
}

impl FileUse {
    pub(crate) fn for_output(name: &'static str, path: Option<&Path>) -> Self {
        Self { name, identity: path.and_then(identify_path), is_written: true }
    }

    /// The path `-` is standard input.
    pub(crate) fn for_input(name: &'static str, path: &Path) -> Self {
        let is_stdin = path == Path::new("-");
        let identity =
            if is_stdin { identify_stream(std::io::stdin()) } else { identify_path(path) };
        Self { name, identity, is_written: false }
    }

    pub(crate) fn for_stdout() -> Self {
        Self {
            name: "standard output",
            identity: identify_stream(std::io::stdout()),
            is_written: true,
        }
    }

    fn for_stderr() -> Self {
        Self {
            name: "standard error",
            identity: identify_stream(std::io::stderr()),
            is_written: true,
        }
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        self.identity.is_some()
            && self.identity == other.identity
            && (self.is_written || other.is_written)
    }
}

/// Fails if two of `files` are one file and either is written. Standard error counts too, but may be
/// the same as standard output.
pub(crate) fn check_distinct(files: impl IntoIterator<Item = FileUse>) -> Result<(), Failure> {
    let mut files = Vec::from_iter(files);
    let stderr = FileUse::for_stderr();
    if !stderr.conflicts_with(&FileUse::for_stdout()) {
        files.push(stderr);
    }
    for (index, file) in files.iter().enumerate() {
        if let Some(other) = files[index + 1..].iter().find(|other| file.conflicts_with(other)) {
            let (one, other) = (file.name, other.name);
            return Err(Failure::usage(format_args!(
                "{one} and {other} name the same file: give each its own"
            )));
        }
    }
    Ok(())
}

fn identify_existing(metadata: &Metadata) -> Option<Identity> {
    let identity = Identity { device: metadata.dev(), inode: metadata.ino(), entry: None };
    (metadata.is_file() || metadata.file_type().is_fifo()).then_some(identity)
}

fn identify_stream(stream: impl AsFd) -> Option<Identity> {
    let file = fs::File::from(stream.as_fd().try_clone_to_owned().ok()?);
    identify_existing(&file.metadata().ok()?)
}

fn identify_path(path: &Path) -> Option<Identity> {
    if let Ok(metadata) = fs::metadata(path) {
        return identify_existing(&metadata);
    }
    // Creating a file through a dangling link creates the link's target.
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let target =
        std::iter::successors(Some(Path::new(".").join(path)), follow).take(MAX_SYMLINKS).last()?;
    let directory = fs::metadata(target.parent()?).ok()?;
    let entry = Some(target.file_name()?.into());
    Some(Identity { device: directory.dev(), inode: directory.ino(), entry })
}
