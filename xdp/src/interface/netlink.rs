//! Route netlink: requests, and the kernel's descriptions of interfaces.

use std::io;
use std::os::fd::OwnedFd;

use netlink_packet_core::{
    DefaultNla, ErrorBuffer, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage::{self, GetLink};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

use super::state::LinkState;
use crate::error::{During, Error};

/// The kernel puts at most 32 KiB in one datagram of a dump. A single interface can take more only
/// through its alternative names, which have a limit of 64 KiB.
const LARGEST_DATAGRAM: usize = 96 << 10;

/// The number by which one network namespace knows another. `None` is the socket's own.
pub(crate) type NamespaceId = Option<i32>;

/// A socket to the network namespace that the thread was in when it opened it.
#[derive(Debug)]
pub(crate) struct Netlink(OwnedFd);

impl Netlink {
    pub(crate) fn open() -> Result<Self, Error> {
        let family = AddressFamily::NETLINK;
        let flags = SocketFlags::CLOEXEC;
        let socket = rustix::net::socket_with(family, SocketType::RAW, flags, None);
        socket.map(Self).during("open a netlink socket")
    }

    /// The interface with this index.
    pub(super) fn link(&self, index: u32) -> io::Result<LinkState> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        self.one_link(request)
    }

    /// The interface that has this name, or this alternative name.
    pub(super) fn link_named(&self, name: &str) -> io::Result<LinkState> {
        // The kernel looks among all names with either attribute. Only the second takes long ones,
        // and only the first is known before Linux 5.5.
        let kind =
            if name.len() < libc::IFNAMSIZ { libc::IFLA_IFNAME } else { libc::IFLA_ALT_IFNAME };
        let mut request = LinkMessage::default();
        request.attributes.push(attribute(kind, [name.as_bytes(), b"\0"].concat()));
        self.one_link(request)
    }

    /// All interfaces of a namespace. Looking into another one needs `CAP_NET_ADMIN` there.
    pub(super) fn links(&self, namespace: NamespaceId) -> io::Result<Vec<LinkState>> {
        let mut request = LinkMessage::default();
        let target = |id: i32| attribute(libc::IFLA_TARGET_NETNSID, id.to_ne_bytes().into());
        request.attributes.extend(namespace.map(target));
        self.exchange(GetLink(request), NLM_F_DUMP)
    }

    /// Makes a request that changes something, and waits until it is done.
    pub(crate) fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | flags).map(drop)
    }

    fn one_link(&self, request: LinkMessage) -> io::Result<LinkState> {
        self.exchange(GetLink(request), NLM_F_ACK)?.pop().ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Sends a request, and collects the interfaces that are described before the answer ends.
    fn exchange(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<LinkState>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut buffer = vec![0; LARGEST_DATAGRAM];
        let octets = &mut buffer[..request.buffer_len()];
        request.serialize(octets);
        rustix::net::send(&self.0, octets, SendFlags::empty())?;

        let mut links = Vec::new();
        loop {
            let receive = || rustix::net::recv(&self.0, &mut buffer[..], RecvFlags::empty());
            let (len, _) = rustix::io::retry_on_intr(receive)?;
            for (kind, payload) in messages(&buffer[..len]) {
                match kind {
                    libc::RTM_NEWLINK => links.extend(LinkState::parse(payload)),
                    // Both start with an error number, which is zero after a success.
                    NLMSG_DONE | NLMSG_ERROR => {
                        let end = ErrorBuffer::new_checked(payload).map_err(io::Error::other)?;
                        let error =
                            end.code().map(|code| io::Error::from_raw_os_error(-code.get()));
                        return error.map_or(Ok(links), Err);
                    }
                    _ => {}
                }
            }
        }
    }
}

fn attribute(kind: u16, value: Vec<u8>) -> LinkAttribute {
    LinkAttribute::Other(DefaultNla::new(kind, value))
}

/// The type and the payload of each message in a datagram.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let next = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(next..).unwrap_or_default();
        Some((message.message_type(), message.payload()))
    })
}
