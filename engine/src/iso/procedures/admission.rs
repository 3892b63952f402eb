//! Admitting a CR (RFC 905 6.5), or finding the reason to refuse it (6.6).

use std::net::IpAddr;

use crate::framing::Route;
use crate::iso::wire::{ConnectTpdu, Invalid, Parameters, Reference};
use crate::service::{ConnectionInfo, MAX_CONNECT_DATA, Refusal, ServiceLayer};
use crate::storage::Slot;
use crate::transport::{ConnectionTable, Quota, ScopeOf, StateMachine};
use crate::{CallOptions, Reason, Tsap};

/// The last descriptors of the process, which no single client can exhaust.
const DESCRIPTOR_RESERVE: usize = 16;

/// Whether to keep a network connection that has just been accepted from `peer`. `existing_peers` has
/// the address of each other network connection, and `used` of `limit` are in use.
pub(crate) fn admits_network_connection(
    peer: IpAddr,
    existing_peers: impl Iterator<Item = IpAddr>,
    [used, limit]: [usize; 2],
    has_spare_descriptors: impl Fn(usize) -> bool,
) -> bool {
    let held = std::cell::LazyCell::new(|| existing_peers.filter(|&other| other == peer).count());
    Quota::new(limit).admits(used, || *held)
        && (has_spare_descriptors(DESCRIPTOR_RESERVE) || has_spare_descriptors(*held))
}

/// Why a CR is refused whose parameters are `invalid`.
pub(crate) fn reason(invalid: Invalid) -> Reason {
    if invalid == Invalid::Length { Reason::LENGTH_INVALID } else { Reason::PROTOCOL_ERROR }
}

/// What the handler is told of a CR.
#[derive(Debug)]
pub(crate) struct ConnectRequest<'a> {
    pub(crate) info: ConnectionInfo,
    user_data: &'a [u8],
    options: CallOptions,
}

impl<'a> ConnectRequest<'a> {
    pub(crate) fn read(
        cr: &ConnectTpdu<'a>,
        stated: &Parameters<'_>,
        route: Route,
    ) -> Result<Self, Reason> {
        // NIST 5.1.2.1 k and 5.1.2.2: an invalid TSAP gets a DR.
        let tsap = |octets| Tsap::new(octets).map_err(|_| Reason::ADDRESS_UNKNOWN);
        let called = tsap(stated.called)?;
        let options = stated.call_options(cr.class);
        let info = ConnectionInfo { route, called, calling: tsap(stated.calling)?, priority: 0 };
        // RFC 905 13.3.5
        if cr.data.len() > MAX_CONNECT_DATA {
            return Err(Reason::LENGTH_INVALID);
        }
        Ok(Self { info, user_data: cr.data, options })
    }

    /// Checks the limits and asks the handler. Unless the request is refused, adds the connection
    /// that `make` returns for the local reference.
    pub(crate) fn admit<C: StateMachine>(
        self,
        table: &mut ConnectionTable<C>,
        cx: &mut ServiceLayer<'_>,
        make: impl FnOnce(Reference, &mut ScopeOf<'_, C>) -> C,
    ) -> Result<Slot, Refusal> {
        let peer = self.info.route.address();
        if !table.has_room_for(peer, cx) {
            return Err(Reason::ENTITY_CONGESTED.into());
        }
        let local = table.find_reference_for(peer, cx.now()).ok_or(Reason::REFERENCE_OVERFLOW)?;
        let slot = cx.indicate_with(self.info, self.user_data, self.options)?;
        table.references.assign(local, slot);
        table.insert(slot, cx, |scope| make(local, scope));
        Ok(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_network_connections_are_for_other_addresses() {
        let [greedy, other] = [1, 2].map(|host| IpAddr::from([192, 0, 2, host]));
        let admits = |peer, used| {
            let existing_peers = std::iter::repeat_n(greedy, used);
            admits_network_connection(peer, existing_peers, [used, 4_096], |_| true)
        };
        assert_eq!([4_063, 4_064].map(|used| admits(greedy, used)), [true, false]);
        assert_eq!([4_095, 4_096].map(|used| admits(other, used)), [true, false]);
    }
}
