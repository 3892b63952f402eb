//! Where ledgers are kept, who may touch them, and when they go.

use std::ffi::CStr;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io, thread};

use rustix::fs::{Access, AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};
use tp4x_engine::{Config, Instant, MacAddress};

use super::{FileLedger, Locked};
use crate::Error;
use crate::interface::Interface;
use crate::sys::privileges;

const SUFFIX: &str = ".ledger";
/// A symbolic link whose target is the directory's identifier. Making one is atomic.
const ID_LINK: &str = "id";

/// How long to wait for another process to finish with the directory.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// The directory of ledgers, opened for one network, VLAN and protocol.
#[derive(Debug)]
pub(crate) struct Directory {
    directory: File,
    /// Keeps out another process's sweep, whose brief lock on a ledger would be mistaken for an
    /// owner's.
    lock: Option<Locked>,
    path: PathBuf,
    prefix: String,
    config: Config,
}

impl Directory {
    /// Opens `chosen`, or the first usual place that is safe and writable.
    pub(super) fn try_open(
        chosen: Option<&Path>,
        network: &str,
        protocol: &str,
        config: &Config,
    ) -> Result<Self, Error> {
        let places = chosen.map_or_else(usual_places, |path| vec![path.into()]);
        let mut refusals = Vec::new();
        for path in places {
            match open_private(&path, chosen.is_some()) {
                Ok(directory) => {
                    let vlan = config.network.vlan;
                    let prefix = format!("{protocol}-{network}-vlan{}", vlan.unwrap_or(0));
                    let lock = lock_directory(&directory);
                    return Ok(Self { directory, lock, path, prefix, config: config.clone() });
                }
                Err(error) => refusals.push(format!("{path:?}: {error}")),
            }
        }
        let remedy = match chosen {
            Some(_) => "choose a writable directory",
            None => "set XDG_RUNTIME_DIR or TMPDIR to a writable directory",
        };
        Err(Error::Ledger(format!(
            "no directory can hold the ledger: {remedy} ({})",
            refusals.join("; ")
        )))
    }

    /// For a link that can run without a ledger: a failure is only logged.
    pub(crate) fn open(
        chosen: Option<&Path>,
        network: &str,
        protocol: &str,
        config: &Config,
    ) -> Option<Self> {
        Self::try_open(chosen, network, protocol, config).inspect_err(warn_of_missing_ledger).ok()
    }

    /// A random number that tells this directory from an earlier one at the same path.
    pub(super) fn get_id(&self) -> Result<u64, Error> {
        let read_or_create = || {
            let mut random = [0; 8];
            getrandom(&mut random, GetRandomFlags::empty())?;
            let target = u64::from_ne_bytes(random).to_string();
            match rustix::fs::symlinkat(target, &self.directory, ID_LINK) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            let target = rustix::fs::readlinkat(&self.directory, ID_LINK, Vec::new())?;
            target.to_string_lossy().parse().map_err(io::Error::other)
        };
        read_or_create().map_err(|error| self.describe_failure(ID_LINK, &error))
    }

    /// Names the network namespace of `interface`. Older kernels have no cookie. The inode number does
    /// as well, though it may come round again.
    pub(crate) fn network_of(interface: &Interface) -> String {
        let inode = || std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino());
        format!("net{}", interface.namespace_cookie().unwrap_or_else(|_| inode()))
    }

    /// Locks the ledger of `address`.
    pub(super) fn try_claim(&self, address: MacAddress) -> Result<FileLedger, Error> {
        let name = format!("{}-{}{SUFFIX}", self.prefix, address.to_string().replace(':', ""));
        let ledger = self.lock(name.as_str(), OFlags::CREATE);
        let ledger = ledger.map_err(|error| self.describe_failure(&name, &error))?;
        let ledger = ledger.ok_or(Error::AddressInUse(address))?;
        ledger.adopt(&self.config, Instant::now());
        Ok(ledger)
    }

    /// For a link that can run without a ledger: the only error is that another engine has it.
    pub(crate) fn claim(&self, address: MacAddress) -> Result<Option<FileLedger>, Error> {
        match self.try_claim(address) {
            Err(error @ Error::Ledger(_)) => {
                warn_of_missing_ledger(&error);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn describe_failure(&self, name: &str, error: &io::Error) -> Error {
        Error::Ledger(format!("cannot use {:?} for the ledger: {error}", self.path.join(name)))
    }

    fn lock(&self, name: impl rustix::path::Arg, flags: OFlags) -> io::Result<Option<FileLedger>> {
        let flags = flags | OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.directory, name, flags, Mode::RUSR | Mode::WUSR)?;
        Locked::try_new(file.into())?.map(FileLedger::map).transpose()
    }

    /// Removes the ledgers that have no owner and no state that still matters.
    fn sweep(&self) -> io::Result<()> {
        let now = Instant::now();
        let is_ledger = |name: &CStr| name.to_bytes().ends_with(SUFFIX.as_bytes());
        for entry in Dir::read_from(&self.directory)? {
            let entry = entry?;
            if is_ledger(entry.file_name())
                && let Ok(Some(ledger)) = self.lock(entry.file_name(), OFlags::empty())
                && ledger.has_expired(now)
            {
                rustix::fs::unlinkat(&self.directory, entry.file_name(), AtFlags::empty())?;
            }
        }
        Ok(())
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if self.lock.is_some()
            && let Err(error) = self.sweep()
        {
            log::warn!("could not remove old ledgers from {:?}: {error}", self.path);
        }
    }
}

fn warn_of_missing_ledger(error: &Error) {
    log::warn!("keeping no ledger, because {error}");
}

fn usual_places() -> Vec<PathBuf> {
    // Root in a user namespace is an ordinary user to the file system.
    let uid = privileges::outer_uid();
    let system = (uid == 0).then(|| PathBuf::from("/run"));
    // systemd gives a service the second variable, as a list.
    let variables = ["XDG_RUNTIME_DIR", "RUNTIME_DIRECTORY"].into_iter().filter_map(env::var_os);
    let named = variables.filter_map(|list| env::split_paths(&list).next());
    let named = named.filter(|dir| dir.is_absolute());
    let runtime = system.into_iter().chain(named).map(|dir| dir.join("tp4x"));
    runtime.chain([env::temp_dir().join(format!("tp4x-{uid}"))]).collect()
}

/// Opens or makes a directory in which nobody else can plant or shorten a file.
fn open_private(path: &Path, chosen: bool) -> io::Result<File> {
    match DirBuilder::new().recursive(chosen).mode(0o700).create(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    // Anyone can put a symbolic link at a predictable name in the temporary directory.
    let links = if chosen { OFlags::empty() } else { OFlags::NOFOLLOW };
    let flags = links | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let metadata = directory.metadata()?;
    if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user can write to it"));
    }
    rustix::fs::accessat(&directory, ".", Access::WRITE_OK, AtFlags::EACCESS)?;
    Ok(directory)
}

/// Locks the directory, unless a stopped process is holding it.
fn lock_directory(directory: &File) -> Option<Locked> {
    let deadline = Instant::now() + LOCK_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(lock) = directory.try_clone().and_then(Locked::try_new).ok()? {
            return Some(lock);
        }
        thread::sleep(Duration::from_millis(1));
    }
    None
}
