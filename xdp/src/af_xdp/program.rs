//! Loading the XDP program, and attaching it by a BPF link that dies with the process.

use std::ffi::{OsStr, c_int};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};

use libbpf_rs::{MapCore, MapFlags, Object, ObjectBuilder, libbpf_sys as bpf};
use memmap2::{MmapOptions, MmapRaw};
use tp4x_engine::MacAddress;

use crate::interface::vlan::TagGuard;
use crate::report::XdpMode;
use crate::selector::{Framing, MAX_ETHER_TYPES, MAX_LINKS, Selector};
use crate::sys::KernelVersion;

/// libelf reads the headers of a file in place.
#[repr(align(8))]
struct Aligned<T: ?Sized>(T);

static PLAIN: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/steer.o")));
// These two are separate files because libbpf needs the kernel's BTF to load them.
static READING_TAGS: &Aligned<[u8]> =
    &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/steer_tags.o")));
static GUARDING_TAGS: &Aligned<[u8]> =
    &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/steer_guard.o")));

/// The first kernel that has `bpf_rdonly_cast`.
const HAS_RDONLY_CAST: KernelVersion = KernelVersion(6, 2);

/// The addresses, the groups, broadcast and all end systems.
const MAX_DESTINATIONS: usize = MAX_LINKS + 64 + 2;
const NO_KEY: u16 = 0xffff;

/// What the program is loaded for, besides the frames that it selects.
#[derive(Clone, Copy, Debug)]
pub(super) struct Target {
    /// The most receive queues that the interface can have.
    pub(super) queues: usize,
    /// Frames may span several buffers.
    pub(super) fragments: bool,
    /// The interface whose driver is asked for stripped VLAN tags. Only it can take the program.
    pub(super) tags_from: Option<u32>,
    /// What the program checks on each of our frames, unless it asks for the tags.
    pub(super) guard: Option<TagGuard>,
}

/// The program in the kernel, and its maps.
#[derive(Debug)]
pub(super) struct Program {
    pub(super) object: Object,
    workers: usize,
}

impl Program {
    pub(super) fn load(selector: &Selector, target: Target) -> io::Result<Self> {
        let object = load_object(selector, target);
        // The innermost cause is the kernel's answer, and the rest is about libbpf.
        let object = object.map_err(|error| io::Error::other(innermost(&error).to_string()))?;
        Ok(Self { object, workers: selector.workers })
    }

    /// Sends to `socket` the frames for `worker` that arrive on `queue`.
    pub(super) fn route(&self, queue: usize, worker: usize, socket: BorrowedFd) -> io::Result<()> {
        let key = ((queue * self.workers + worker) as u32).to_ne_bytes();
        let value = socket.as_raw_fd().to_ne_bytes();
        self.map("sockets")?.update(&key, &value, MapFlags::ANY).map_err(io::Error::other)
    }

    pub(super) fn status(&self) -> io::Result<Status> {
        let map = self.map("status")?;
        MmapOptions::new().len(size_of::<StatusWords>()).map_raw(&map.as_fd()).map(Status)
    }

    /// libbpf-rs can attach either by a link or in a chosen mode, but not both at once.
    pub(super) fn attach(&self, interface: u32, mode: XdpMode) -> io::Result<Attachment> {
        let native = mode == XdpMode::Native;
        let options = bpf::bpf_link_create_opts {
            sz: size_of::<bpf::bpf_link_create_opts>() as _,
            flags: if native { bpf::XDP_FLAGS_DRV_MODE } else { bpf::XDP_FLAGS_SKB_MODE },
            ..Default::default()
        };
        let program = self.object.progs().next().ok_or(io::ErrorKind::NotFound)?;
        let program = program.as_fd().as_raw_fd();
        // SAFETY: `options` states its own size.
        match unsafe { bpf::bpf_link_create(program, interface as c_int, bpf::BPF_XDP, &options) } {
            error @ ..0 => Err(io::Error::from_raw_os_error(-error)),
            // SAFETY: the descriptor is new, and nothing else owns it.
            link => Ok(Attachment(unsafe { OwnedFd::from_raw_fd(link) })),
        }
    }

    fn map(&self, name: &str) -> io::Result<libbpf_rs::Map<'_>> {
        let found = self.object.maps().find(|map| map.name() == OsStr::new(name));
        found.ok_or(io::ErrorKind::NotFound.into())
    }
}

fn load_object(selector: &Selector, target: Target) -> libbpf_rs::Result<Object> {
    silence_libbpf();
    let file = match target {
        Target { tags_from: Some(_), .. } => READING_TAGS,
        Target { guard: Some(_), .. } => GUARDING_TAGS,
        _ => PLAIN,
    };
    let mut object = ObjectBuilder::default().open_memory(&file.0)?;
    for mut map in object.maps_mut() {
        match map.name().to_str() {
            Some("sockets") => map.set_max_entries((target.queues * selector.workers) as u32)?,
            // libbpf checks the size against that of `settings`.
            Some(name) if name.ends_with(".rodata") => {
                map.set_initial_value(&settings(selector, target))?
            }
            _ => {}
        }
    }
    for mut program in object.progs_mut() {
        let mut flags = if target.fragments { bpf::BPF_F_XDP_HAS_FRAGS } else { 0 };
        if let Some(interface) = target.tags_from {
            program.set_ifindex(interface);
            flags |= bpf::BPF_F_XDP_DEV_BOUND_ONLY;
        }
        program.set_flags(flags);
    }
    object.load()
}

/// The octets of `settings` in steer.bpf.c.
fn settings(selector: &Selector, target: Target) -> Vec<u8> {
    let number = |address: &MacAddress| {
        address.octets().into_iter().fold(0, |all, one| all << 8 | u64::from(one))
    };
    let mut destinations: Vec<_> =
        selector.addresses.iter().chain(&selector.groups).map(number).collect();
    let (mut types, key_at) = match &selector.framing {
        Framing::Iso => (Vec::new(), None),
        Framing::EtherTypes { types, key_at } => (types.clone(), *key_at),
    };
    let guard = target.guard.unwrap_or_default();
    let scalars = [
        destinations.len() as u16,
        selector.addresses.len() as u16,
        types.len() as u16,
        key_at.map_or(NO_KEY, u16::from),
        selector.vlan.unwrap_or(0),
        selector.promiscuous.into(),
        selector.workers as u16,
        guard.checks_peer.into(),
        (KernelVersion::running() >= HAS_RDONLY_CAST).into(),
    ];
    destinations.resize(MAX_DESTINATIONS, 0);
    types.resize(MAX_ETHER_TYPES, 0);
    destinations.extend([guard.forbidden_features, guard.hiding_features, guard.filter_features]);
    let padding = [0; 3];
    let short = types.into_iter().chain(scalars).chain(padding).flat_map(u16::to_ne_bytes);
    destinations.into_iter().flat_map(u64::to_ne_bytes).chain(short).collect()
}

/// Keeps the program on the interface.
#[derive(Debug)]
pub(super) struct Attachment(OwnedFd);

impl Drop for Attachment {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec has a copy of the descriptor.
        // SAFETY: the call takes only a descriptor, which is open.
        unsafe { bpf::bpf_link_detach(self.0.as_raw_fd()) };
    }
}

/// The same as `status` in steer.bpf.c.
#[repr(C)]
struct StatusWords {
    unrouted_frames: AtomicU64,
    unrouted_queue: AtomicU64,
    is_suspended: AtomicU64,
}

/// Memory that is shared with the program. Using it takes no system call and no privilege.
#[derive(Debug)]
pub(super) struct Status(MmapRaw);

impl Status {
    /// How many of our frames have arrived on a queue without a socket.
    pub(super) fn unrouted_frames(&self) -> u64 {
        self.words().unrouted_frames.load(Ordering::Relaxed)
    }

    /// The queue on which the last of them arrived.
    pub(super) fn unrouted_queue(&self) -> u64 {
        self.words().unrouted_queue.load(Ordering::Relaxed)
    }

    /// Whether the program's guard has found that tags may be hidden. It then leaves all frames to
    /// the kernel. Unlike detaching it, this resets no link.
    pub(super) fn is_suspended(&self) -> bool {
        self.words().is_suspended.load(Ordering::Relaxed) != 0
    }

    fn words(&self) -> &StatusWords {
        // SAFETY: the mapping starts a page, and the program reads and writes each word whole.
        unsafe { &*self.0.as_ptr().cast() }
    }
}

/// By default libbpf prints pages to standard error, where our errors are one line.
pub(super) fn silence_libbpf() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| _ = libbpf_rs::set_print(None));
}

fn innermost<'a>(error: &'a (dyn std::error::Error + 'static)) -> &'a dyn std::error::Error {
    error.source().map_or(error, innermost)
}
