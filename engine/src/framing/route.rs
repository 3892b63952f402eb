//! How to reach a peer.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use crate::{Address, MacAddress, Nsap};

/// A peer's address, and the MAC address that its frames are sent to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route {
    /// The peer itself, or a router. It is zero on a network connection, and towards an NSAP for which
    /// the network layer is to choose.
    pub(crate) next_hop: MacAddress,
    pub(super) network_address: NetworkAddress,
}

/// A peer's address above the link layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum NetworkAddress {
    /// Frames have no network header, so the next hop is the peer.
    #[default]
    None,
    Nsap(Nsap),
    /// The far end of a network connection.
    V4(SocketAddrV4),
    /// The same. A `SocketAddrV6` also has a flow label, which would make every connection larger.
    V6 {
        ip: Ipv6Addr,
        port: u16,
        scope: u32,
    },
}

impl Route {
    /// The route to a peer on the same LAN, without a network header.
    pub(crate) fn direct(peer: MacAddress) -> Self {
        Self { next_hop: peer, network_address: NetworkAddress::None }
    }

    /// The route to an NSAP through a station, unless the network layer knows better.
    pub(crate) fn through(next_hop: MacAddress, peer: Nsap) -> Self {
        Self { next_hop, network_address: NetworkAddress::Nsap(peer) }
    }

    #[inline(always)]
    pub(crate) fn nsap(&self) -> Option<Nsap> {
        if let NetworkAddress::Nsap(nsap) = self.network_address { Some(nsap) } else { None }
    }

    pub(super) fn known_hop(&self) -> Option<MacAddress> {
        Some(self.next_hop).filter(|&hop| hop != MacAddress::default())
    }

    /// The route to the far end of a network connection.
    pub(crate) fn socket(peer: SocketAddr) -> Self {
        let network_address = match peer {
            SocketAddr::V4(peer) => NetworkAddress::V4(peer),
            SocketAddr::V6(peer) => {
                NetworkAddress::V6 { ip: *peer.ip(), port: peer.port(), scope: peer.scope_id() }
            }
        };
        Self { next_hop: MacAddress::default(), network_address }
    }

    pub(crate) fn address(&self) -> Address {
        match self.network_address {
            NetworkAddress::None => Address::Mac(self.next_hop),
            NetworkAddress::Nsap(nsap) => Address::Nsap(nsap),
            NetworkAddress::V4(socket) => Address::Tcp(socket.into()),
            NetworkAddress::V6 { ip, port, scope } => {
                Address::Tcp(SocketAddrV6::new(ip, port, 0, scope).into())
            }
        }
    }

    /// Whether both routes lead to the same peer, through whichever router and from whichever port.
    #[inline(always)]
    pub(crate) fn same_peer(&self, other: &Self) -> bool {
        if self.is_direct() && other.is_direct() {
            return self.next_hop == other.next_hop;
        }
        self.same_network_address(other)
    }

    #[inline(always)]
    fn is_direct(&self) -> bool {
        matches!(self.network_address, NetworkAddress::None)
    }

    #[inline(never)]
    fn same_network_address(&self, other: &Self) -> bool {
        match (&self.network_address, &other.network_address) {
            (NetworkAddress::V4(ours), NetworkAddress::V4(theirs)) => ours.ip() == theirs.ip(),
            (NetworkAddress::V6 { ip: ours, .. }, NetworkAddress::V6 { ip: theirs, .. }) => {
                ours == theirs
            }
            (ours, theirs) => ours == theirs,
        }
    }
}
