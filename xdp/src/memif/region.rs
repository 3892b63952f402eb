//! Memory that is shared with a peer, which may write anything there at any time.
//!
//! So no reference into it is ever made, except to atomics. Frames are copied in and out, and every
//! access is checked against the region's bounds here.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};
use std::{io, ptr};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, MemfdFlags, SealFlags};

use super::fault::Fault;

/// Offsets have 32 bits.
const MAX_SIZE: u64 = 1 << 32;
/// A region of up to this size has its pages mapped at once, and not while frames flow.
const MAX_POPULATED: u64 = 64 << 20;

#[derive(Debug)]
pub(super) struct Region(MmapRaw);

/// A type for which any bits are a value, and which others may change at any time.
pub(super) trait Shared {}

impl Shared for AtomicU16 {}
impl Shared for AtomicU32 {}
impl Shared for AtomicU64 {}

impl Region {
    /// A file of zeros whose size nobody can change.
    pub(super) fn create_file(size: u64) -> io::Result<OwnedFd> {
        let file = fs::memfd_create("tp4x-memif", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, size)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok(file)
    }

    /// Maps `size` octets of a file, unless its owner could make an access to them raise `SIGBUS`.
    /// It could by shrinking the file, or by freeing huge pages that cannot be had again.
    pub(super) fn map(file: BorrowedFd<'_>, size: u64) -> Result<Self, Fault> {
        let is_sealed = fs::fcntl_get_seals(file).is_ok_and(|it| it.contains(SealFlags::SHRINK));
        if !is_sealed || fs::fstatfs(file)?.f_type as u64 != libc::TMPFS_MAGIC as u64 {
            return Err(Fault::Unsupported(
                "a region is not sealed against shrinking, or has huge pages: turn zero-copy off",
            ));
        }
        let len = usize::try_from(size).ok().filter(|_| (1..=MAX_SIZE).contains(&size));
        let len = len.ok_or(Fault::Unsupported("a region is empty, or larger than 4 GiB"))?;
        if (fs::fstat(file)?.st_size as u64) < size {
            return Err(Fault::Protocol("a region is larger than its file"));
        }
        let mut options = MmapOptions::new();
        if size <= MAX_POPULATED {
            options.populate();
        }
        Ok(Self(options.len(len).map_raw(&file.as_fd())?))
    }

    /// Where the `len` octets at `offset` start, if they all lie within the region.
    #[inline(always)]
    fn range(&self, offset: usize, len: usize) -> Option<*mut u8> {
        (len <= self.0.len().checked_sub(offset)?).then(|| self.address(offset))
    }

    /// An address for a prefetch, which need not lie within the region.
    #[inline(always)]
    pub(super) fn address(&self, offset: usize) -> *mut u8 {
        self.0.as_mut_ptr().wrapping_add(offset)
    }

    pub(super) fn contains(&self, offset: usize, len: usize) -> bool {
        self.range(offset, len).is_some()
    }

    #[inline(always)]
    pub(super) fn atomic<T: Shared>(&self, offset: usize) -> Option<&T> {
        let word = self.range(offset, size_of::<T>())?.cast::<T>();
        // SAFETY: the word is aligned, lies within the mapping, and is an atomic.
        word.is_aligned().then(|| unsafe { &*word })
    }

    /// Copies octets out. If the peer changes them meanwhile, the copy is a mixture.
    #[inline(always)]
    pub(super) fn read(&self, offset: usize, into: &mut [u8]) -> Option<()> {
        let from = self.range(offset, into.len())?;
        // SAFETY: the source lies within the mapping, to which no slice refers.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) };
        Some(())
    }

    #[inline(always)]
    pub(super) fn write(&self, offset: usize, octets: &[u8]) -> Option<()> {
        let to = self.range(offset, octets.len())?;
        // SAFETY: the target lies within the mapping, to which no slice refers.
        unsafe { ptr::copy_nonoverlapping(octets.as_ptr(), to, octets.len()) };
        Some(())
    }
}
