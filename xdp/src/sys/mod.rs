//! What the process can ask of the kernel: socket calls, sleeping, privileges and the version.

mod poll;
pub(crate) mod privileges;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::c_int;

pub(crate) use self::poll::PollSet;

/// Turns the C convention of a negative result and `errno` into a `Result`.
#[inline]
pub(crate) fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let socket = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads at most `len` octets of `value`. The one option that writes
    // to it, `IPV6_FLOWLABEL_MGR`, is given a `Cell` of integers.
    check(unsafe { libc::setsockopt(socket, level, name, (&raw const *value).cast(), len) })?;
    Ok(())
}

/// An integer, or an array of them: a type for which any octets are a value.
pub(crate) trait Integers: Default {}

impl Integers for u32 {}
impl Integers for u64 {}
impl<T: Integers, const N: usize> Integers for [T; N] where Self: Default {}

pub(crate) fn option<T: Integers>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<T> {
    let socket = socket.as_fd().as_raw_fd();
    let mut len = size_of::<T>() as libc::socklen_t;
    let mut value = T::default();
    // SAFETY: the kernel writes at most `len` octets, and any octets are a valid `T`.
    check(unsafe { libc::getsockopt(socket, level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

/// Tells the kernel to send what is in the socket's transmit ring.
#[inline]
pub(crate) fn kick(socket: BorrowedFd<'_>) -> rustix::io::Result<()> {
    rustix::net::send(socket, &[], rustix::net::SendFlags::DONTWAIT).map(drop)
}

/// Lets the socket have `octets` of frames in the driver at once.
///
/// The kernel charges a copied frame to its socket until the NIC has sent it. The default limit is
/// about 90 full frames, whatever the size of the transmit ring. Without `CAP_NET_ADMIN` the limit
/// rises only as far as `net.core.wmem_max`.
pub(crate) fn raise_send_buffer(socket: BorrowedFd<'_>, octets: usize) -> io::Result<()> {
    // The kernel doubles the value, which covers its own overhead for each frame.
    let octets = c_int::try_from(octets).unwrap_or(c_int::MAX);
    set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &octets)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &octets))
}

/// The major and minor number of a Linux release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KernelVersion(pub(crate) u32, pub(crate) u32);

impl KernelVersion {
    pub(crate) fn running() -> Self {
        Self::parse(&kernel_release())
    }

    /// Reads the start of a release such as `6.1.0-37-amd64`.
    pub(crate) fn parse(release: &str) -> Self {
        let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
        let mut next = || numbers.next().and_then(Result::ok).unwrap_or(0);
        Self(next(), next())
    }
}

/// The release of the running kernel, as `uname -r` prints it.
pub(crate) fn kernel_release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
