//! The ledger of references as a shared mapping of a locked file. `docs/links.md` has the format.

mod address_lock;
pub(crate) mod claim;
mod directory;
mod lease;
mod marker;

use std::fs::{self, File};
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use memmap2::MmapRaw;
use tp4x_engine::config::Protocol;
use tp4x_engine::link::{Ledger, ReferenceState};
use tp4x_engine::{Config, Instant};

pub(crate) use self::directory::Directory;
pub(crate) use self::lease::{Lease, Scope};

// The file is an array of 64-bit words. These are the places in its header.
const MAGIC: usize = 0;
const VERSION: usize = 1;
/// The boot to whose monotonic clock the times belong.
const BOOT: usize = 2;
/// Nanoseconds for which a peer may remember a connection of an owner that crashed.
const MEMORY: usize = 3;
/// When the file was first seen without an owner, or zero.
const ABANDONED: usize = 4;
const HEADER: usize = 8;
const WORDS: usize = HEADER + (1 << 16);

const OUR_MAGIC: u64 = u64::from_ne_bytes(*b"tp4xledg");
const OUR_VERSION: u64 = 1;
const IN_USE: u64 = u64::MAX;

#[derive(Debug)]
pub(crate) struct FileLedger {
    map: MmapRaw,
    _file: Locked,
}

/// A file under `flock`.
#[derive(Debug)]
struct Locked(File);

impl Locked {
    /// `None` if another holds the lock.
    fn try_new(file: File) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec has a copy of the descriptor.
        let _ = self.0.unlock();
    }
}

impl FileLedger {
    /// Maps a ledger, or makes one of an empty file.
    fn map(file: Locked) -> io::Result<Self> {
        let foreign = || io::Error::other("it is not a ledger of this version; remove it");
        let size = (WORDS * size_of::<u64>()) as u64;
        match file.0.metadata()?.len() {
            0 => file.0.set_len(size)?,
            len if len != size => return Err(foreign()),
            _ => {}
        }
        // A full disk must show here as an error, and not later as a signal.
        require_room(&file.0, size)?;
        let ledger = Self { map: MmapRaw::map_raw(&file.0)?, _file: file };
        let words = ledger.words();
        if words[MAGIC].load(Relaxed) == 0 {
            words[VERSION].store(OUR_VERSION, Relaxed);
            words[BOOT].store(this_boot(), Relaxed);
            words[MAGIC].store(OUR_MAGIC, Relaxed);
        }
        let kind = [MAGIC, VERSION].map(|at| words[at].load(Relaxed));
        if kind == [OUR_MAGIC, OUR_VERSION] { Ok(ledger) } else { Err(foreign()) }
    }

    /// Makes the ledger this process's own.
    fn adopt(&self, config: &Config, now: Instant) {
        let memory = get_peer_memory_time(config).as_nanos() as u64;
        self.rebase();
        // An engine freezes what it finds in use for as long as its own lifetimes say, but the peers
        // of a crashed owner go by that owner's. XTP's entries are not references.
        let earlier = self.words()[MEMORY].load(Relaxed);
        if earlier != memory && config.protocol != Protocol::Xtp {
            self.freeze_in_use(now.as_nanos().saturating_add(earlier.max(memory)));
        }
        self.words()[MEMORY].store(memory, Relaxed);
        self.words()[ABANDONED].store(0, Relaxed);
    }

    fn freeze_in_use(&self, until: u64) {
        let in_use = self.entries().iter().filter(|entry| entry.load(Relaxed) == IN_USE);
        in_use.for_each(|entry| entry.store(until, Relaxed));
    }

    /// Times from an earlier boot mean nothing, but that boot's incarnation had ended when this
    /// clock began.
    fn rebase(&self) {
        let words = self.words();
        let boot = this_boot();
        if words[BOOT].load(Relaxed) != boot {
            let memory = words[MEMORY].load(Relaxed);
            let used = self.entries().iter().filter(|entry| entry.load(Relaxed) != 0);
            used.for_each(|entry| entry.store(memory, Relaxed));
            words[ABANDONED].store(0, Relaxed);
            words[BOOT].store(boot, Relaxed);
        }
    }

    /// Whether a ledger without an owner holds no more information than a new ledger would.
    fn has_expired(&self, now: Instant) -> bool {
        self.rebase();
        let words = self.words();
        let now = now.as_nanos();
        let _ = words[ABANDONED].compare_exchange(0, now, Relaxed, Relaxed);
        let forgotten = words[ABANDONED].load(Relaxed).saturating_add(words[MEMORY].load(Relaxed));
        self.entries().iter().all(|entry| match entry.load(Relaxed) {
            IN_USE => forgotten <= now,
            free_at => free_at <= now,
        })
    }

    fn entries(&self) -> &[AtomicU64] {
        &self.words()[HEADER..]
    }

    fn words(&self) -> &[AtomicU64; WORDS] {
        // SAFETY: the mapping is page-aligned, has this size, and is reached only through atomics.
        unsafe { &*self.map.as_ptr().cast() }
    }
}

impl Ledger for FileLedger {
    fn load(&self, reference: u16) -> ReferenceState {
        match self.entries()[usize::from(reference)].load(Relaxed) {
            IN_USE => ReferenceState::InUse,
            nanos => ReferenceState::FreeAt(Instant::from_nanos(nanos)),
        }
    }

    fn store(&self, reference: u16, state: ReferenceState) {
        let word = match state {
            ReferenceState::InUse => IN_USE,
            ReferenceState::FreeAt(instant) => instant.as_nanos().min(IN_USE - 1),
        };
        self.entries()[usize::from(reference)].store(word, Relaxed);
    }
}

/// For how long a peer may remember a connection after its owner has crashed.
fn get_peer_memory_time(config: &Config) -> Duration {
    config.lifetimes.inactivity + config.lifetimes.freeze()
}

fn require_room(file: &File, size: u64) -> io::Result<()> {
    let system = rustix::fs::fstatvfs(file)?;
    // A file system without a size reports no blocks at all.
    let full = system.f_blocks != 0 && system.f_bavail.saturating_mul(system.f_frsize) < size;
    if full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
}

/// The first half of the kernel's random boot id.
fn this_boot() -> u64 {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let digits = id.chars().filter_map(|digit| digit.to_digit(16)).take(16);
    digits.fold(0, |all, digit| all << 4 | u64::from(digit))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger() -> FileLedger {
        let file = Locked::try_new(tempfile::tempfile().unwrap()).unwrap().unwrap();
        let ledger = FileLedger::map(file).unwrap();
        ledger.adopt(&Config::default(), Instant::ZERO);
        ledger
    }

    fn memory() -> Duration {
        let lifetimes = Config::default().lifetimes;
        lifetimes.inactivity + lifetimes.freeze()
    }

    #[test]
    fn a_crashed_incarnation_is_kept_until_its_peers_have_forgotten_it() {
        let ledger = ledger();
        let found = Instant::from_nanos(5);
        ledger.store(65_535, ReferenceState::InUse);
        assert!(!ledger.has_expired(found));
        assert!(!ledger.has_expired(found + (memory() - Duration::from_nanos(1))));
        assert!(ledger.has_expired(found + memory()));
    }

    #[test]
    fn other_lifetimes_freeze_references_and_leave_the_marks_of_xtp_alone() {
        let now = Instant::from_nanos(5);
        let frozen = ReferenceState::FreeAt(now + memory());
        for (protocol, expected) in [
            (Protocol::Iso, frozen),
            (Protocol::DeltaT, frozen),
            (Protocol::Xtp, ReferenceState::InUse),
        ] {
            let ledger = ledger();
            ledger.store(1, ReferenceState::InUse);
            let mut config = Config::default();
            config.protocol = protocol;
            config.lifetimes.retry /= 2;
            ledger.adopt(&config, now);
            let never_used = ReferenceState::FreeAt(Instant::ZERO);
            assert_eq!([ledger.load(1), ledger.load(2)], [expected, never_used]);
        }
    }

    #[test]
    fn times_of_an_earlier_boot_count_from_this_one() {
        let ledger = ledger();
        ledger.store(1, ReferenceState::FreeAt(Instant::from_nanos(1 << 60)));
        ledger.store(2, ReferenceState::InUse);
        ledger.words()[BOOT].fetch_add(1, Relaxed);
        ledger.adopt(&Config::default(), Instant::ZERO);
        let soon = ReferenceState::FreeAt(Instant::ZERO + memory());
        let never_used = ReferenceState::FreeAt(Instant::ZERO);
        assert_eq!([1, 2, 3].map(|reference| ledger.load(reference)), [soon, soon, never_used]);
    }
}
