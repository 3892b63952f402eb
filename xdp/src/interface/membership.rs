//! What all links on an interface share: its place in the NIC's address filter.

use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, mem};

use libc::c_int;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use tp4x_engine::MacAddress;

use super::Interface;
use crate::error::{During, Error};
use crate::quoted::Quoted;
use crate::selector::Selector;
use crate::sys::{check, set_option};

/// From <linux/if_packet.h>.
const PACKET_MR_UNICAST: c_int = 3;

/// A packet socket that receives nothing. The kernel undoes its memberships when it closes, and
/// unbinds it when the interface goes away.
#[derive(Debug)]
pub(crate) struct Membership {
    socket: OwnedFd,
    name: String,
    /// The interface was made promiscuous to get the frames of a VLAN past its filter.
    pub(crate) opened_vlan_filter: bool,
}

impl Membership {
    /// A NIC's address filter runs before XDP and AF_PACKET, so it must learn every address.
    pub(crate) fn join(interface: &Interface, selector: &Selector) -> Result<Self, Error> {
        require_delivery(interface, selector)?;
        let socket = packet_socket()?;
        bind(&socket, interface, 0).during("bind to the interface")?;
        let join = |kind: c_int, address: &MacAddress| {
            let mut request = libc::packet_mreq {
                mr_ifindex: interface.index as c_int,
                mr_type: kind as u16,
                mr_alen: 6,
                mr_address: [0; 8],
            };
            request.mr_address[..6].copy_from_slice(&address.octets());
            set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
                .during("add an address to the interface's filter")
        };
        for address in selector.addresses.iter().filter(|&&address| address != interface.address) {
            join(PACKET_MR_UNICAST, address)?;
        }
        for group in selector.groups.iter().filter(|&&group| group != MacAddress::BROADCAST) {
            join(libc::PACKET_MR_MULTICAST, group)?;
        }
        // Only a VLAN interface can add a VLAN to the filter, and one would outlive a crash.
        // Promiscuous mode turns the filter off, and ends with the socket.
        let opened_vlan_filter = selector.vlan.is_some() && interface.filters_vlans();
        if selector.promiscuous || opened_vlan_filter {
            join(libc::PACKET_MR_PROMISC, &MacAddress::default())?;
        }
        Ok(Self { socket, name: interface.name.clone(), opened_vlan_filter })
    }

    /// Fails once the interface has been deleted, unplugged or moved to another namespace.
    pub(crate) fn require_present(&self) -> io::Result<()> {
        let mut address = empty_address();
        let mut len = ADDRESS_LEN;
        let socket = self.socket.as_raw_fd();
        // SAFETY: the kernel writes at most `len` octets of `address`.
        check(unsafe { libc::getsockname(socket, (&raw mut address).cast(), &mut len) })?;
        if address.sll_ifindex > 0 {
            return Ok(());
        }
        let name = Quoted(&self.name);
        let message = format!("the interface {name} has vanished: start again once it is back");
        Err(io::Error::new(io::ErrorKind::NotFound, message))
    }
}

/// Refuses a virtual interface that would never deliver the frames for these addresses.
fn require_delivery(interface: &Interface, selector: &Selector) -> Result<(), Error> {
    let link = &interface.found;
    let name = Quoted(&interface.name);
    if matches!(&link.kind[..], "ipvlan" | "ipvtap") {
        return Err(Error::Undeliverable(format!(
            "{name} is an ipvlan, which carries only IP: use the interface below it, or a macvlan"
        )));
    }
    let has_other_address = selector.addresses.iter().any(|&address| address != interface.address);
    if has_other_address && !link.delivers_other_addresses() {
        return Err(Error::Undeliverable(format!(
            "{name} is a macvlan, which gets frames only for its own address: run a single engine on it, with that address"
        )));
    }
    Ok(())
}

/// A packet socket, which receives nothing until it is bound to a protocol.
pub(crate) fn packet_socket() -> Result<OwnedFd, Error> {
    let flags = SocketFlags::CLOEXEC;
    match rustix::net::socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None) {
        Err(Errno::PERM) => Err(Error::MissingCapability("CAP_NET_RAW")),
        other => other.during("open a packet socket"),
    }
}

/// With protocol 0 the socket can send, and receives nothing.
pub(crate) fn bind(socket: &OwnedFd, interface: &Interface, protocol: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: interface.index as c_int,
        ..empty_address()
    };
    // SAFETY: the kernel reads `ADDRESS_LEN` octets of `address`.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), ADDRESS_LEN) })?;
    Ok(())
}

const ADDRESS_LEN: libc::socklen_t = size_of::<libc::sockaddr_ll>() as libc::socklen_t;

fn empty_address() -> libc::sockaddr_ll {
    // SAFETY: the structure holds only integers.
    unsafe { mem::zeroed() }
}
