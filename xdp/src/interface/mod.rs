//! What the kernel says about a network interface, and what is known of its driver.

mod carrier;
mod driver;
mod ethtool;
pub(crate) mod membership;
mod netlink;
mod nic;
mod state;
#[cfg(feature = "af-xdp")]
mod virtio;
pub(crate) mod vlan;

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType};
use tp4x_engine::MacAddress;
use tp4x_engine::link::FRAME_OVERHEAD;

pub(crate) use self::netlink::Netlink;
pub use self::nic::{Nic, NicDrops};
pub(crate) use self::state::LinkState;
#[cfg(feature = "af-xdp")]
pub(crate) use self::{
    driver::{AttachEffect, Driver, NativeMode},
    ethtool::Queues,
};
use crate::error::{During, Error};
use crate::sys;

/// Links use no more of an interface's MTU than this: a frame then fills four pages.
const MAX_MTU: usize = 16_384 - 128 - FRAME_OVERHEAD;
/// The longest alternative name, from `ALTIFNAMSIZ` in <linux/if.h>.
const LONGEST_NAME: usize = 127;

/// An interface of the network namespace that the thread was in when it looked it up.
#[derive(Debug)]
pub(crate) struct Interface {
    /// Its own name, whichever it was looked up by.
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) address: MacAddress,
    pub(crate) mtu: usize,
    /// The interface as it was when it was looked up.
    pub(crate) found: LinkState,
    netlink: Netlink,
    /// Any socket serves for interface ioctls, and this kind needs no privilege.
    socket: OwnedFd,
}

impl Interface {
    /// Finds an interface by its name, an alternative name, `ifINDEX`, or the `NAME@LOWER` that
    /// `ip link` prints.
    pub(crate) fn find(name: &str) -> Result<Self, Error> {
        let netlink = Netlink::open()?;
        let found = look_up(&netlink, name).during("query the interface")?;
        let found = found.ok_or_else(|| Error::UnknownInterface(name.into()))?;
        if !matches!(found.hardware_type, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK) {
            return Err(Error::NotEthernet(name.into()));
        }
        Self::new(netlink, found)
    }

    pub(crate) fn with_index(index: u32) -> Result<Self, Error> {
        let netlink = Netlink::open()?;
        let found = netlink.link(index).during("query the interface")?;
        Self::new(netlink, found)
    }

    fn new(netlink: Netlink, found: LinkState) -> Result<Self, Error> {
        let family = AddressFamily::UNIX;
        let flags = SocketFlags::CLOEXEC;
        let socket = rustix::net::socket_with(family, SocketType::DGRAM, flags, None)
            .during("open a socket")?;
        Ok(Self {
            name: found.name.to_string_lossy().into(),
            index: found.index,
            address: found.address,
            mtu: found.mtu.min(MAX_MTU),
            found,
            netlink,
            socket,
        })
    }

    /// The interface as it is now.
    pub(crate) fn state(&self) -> Result<LinkState, Error> {
        self.netlink.link(self.index).during("query the interface")
    }

    /// A number that no other network namespace has had since the host started (Linux 5.14).
    pub(crate) fn namespace_cookie(&self) -> io::Result<u64> {
        sys::option(&self.socket, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE)
    }
}

fn look_up(netlink: &Netlink, name: &str) -> io::Result<Option<LinkState>> {
    // The kernel would cut a name at a NUL, and answer for another interface.
    if name.len() > LONGEST_NAME || name.contains('\0') {
        return Ok(None);
    }
    let if_present = |answer: io::Result<LinkState>| match answer {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        answer => answer.map(Some),
    };
    // The other forms are valid names too, so a real name comes first.
    if let Some(link) = if_present(netlink.link_named(name))? {
        return Ok(Some(link));
    }
    if let Some((own_name, _lower)) = name.rsplit_once('@') {
        let link = if_present(netlink.link_named(own_name))?;
        return Ok(link.filter(|link| link.lower.is_some()));
    }
    match name.strip_prefix("if").and_then(|index| index.parse::<i32>().ok()) {
        Some(index @ 1..) => if_present(netlink.link(index as u32)),
        _ => Ok(None),
    }
}
