//! Choosing MAC addresses that no other engine on the host has.

use std::sync::Arc;
use std::thread;

use tp4x_engine::MacAddress;

use super::{Lease, Scope};
use crate::Error;
use crate::interface::Interface;
use crate::selector::MAX_LINKS;

/// How many spare addresses follow those of the workers.
const SPARES: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Claim {
    pub(crate) addresses: Vec<MacAddress>,
    /// One for each address, or none for links that are no transport entity.
    pub(crate) leases: Vec<Arc<Lease>>,
    pub(crate) spare: bool,
}

/// When a spare address replaces the usual one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SparePolicy {
    Never,
    WhenInUse,
    /// Also in place of waiting for a quiet time.
    WhenNotReady,
}

impl Claim {
    /// The first `count` addresses of the sequence that starts at `first`, whoever else has them.
    pub(crate) fn without_leases(first: MacAddress, count: usize) -> Self {
        Self {
            addresses: (0..count).map(|index| in_sequence(first, index)).collect(),
            ..Self::default()
        }
    }

    /// Claims `count` addresses of the sequence that starts at `first`, and waits until they are
    /// safe to use.
    pub(crate) fn take(
        first: MacAddress,
        count: usize,
        policy: SparePolicy,
        scope: Scope,
    ) -> Result<Self, Error> {
        let mut claim = Self::default();
        let mut spares = (MAX_LINKS..MAX_LINKS + SPARES).filter(|_| policy != SparePolicy::Never);
        let mut reservations = Vec::new();
        for index in 0..count {
            let mut outcome = scope.reserve(in_sequence(first, index));
            while match &outcome {
                Ok(it) => policy == SparePolicy::WhenNotReady && !it.quiet_time.is_zero(),
                Err(error) => matches!(error, Error::AddressInUse(_)),
            } && let Some(spare) = spares.next()
            {
                outcome = scope.reserve(in_sequence(first, spare));
                claim.spare = true;
            }
            reservations.push(outcome?);
        }
        // The scope holds the directory's lock, for which other engines wait.
        drop(scope);
        if let Some(longest) = reservations.iter().max_by_key(|it| it.quiet_time)
            && !longest.quiet_time.is_zero()
        {
            log::warn!(
                "waiting {:?} for old connections to expire, because {} was last used with another ledger: keep the ledger directory across restarts to start at once",
                longest.quiet_time,
                longest.address
            );
            thread::sleep(longest.quiet_time);
        }
        for reservation in reservations {
            claim.addresses.push(reservation.address);
            claim.leases.push(Arc::new(reservation.into_lease()));
        }
        Ok(claim)
    }
}

/// The interface's address. Loopback's is all zeros, which is not a valid MAC address.
pub(crate) fn own_address(interface: &Interface) -> MacAddress {
    if interface.address == MacAddress::default() {
        MacAddress::new([2, 0, 0, 0, 0, 1])
    } else {
        interface.address
    }
}

/// `first`, and then locally administered addresses that depend on nothing else.
///
/// They are scattered, because neighbours on a LAN often have consecutive addresses. Peers and NIC
/// rules come to rely on them, so the function must never change.
fn in_sequence(first: MacAddress, place: usize) -> MacAddress {
    if place == 0 {
        return first;
    }
    let seed = first.octets().into_iter().fold(place as u64, |all, one| all << 8 | u64::from(one));
    let mixed = (0..3).fold(seed, |x, _| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let [a, b, c, d, e, f, ..] = mixed.to_be_bytes();
    local_address([a, b, c, d, e, f])
}

/// Makes any octets one host's locally administered address.
pub(crate) fn local_address(mut octets: [u8; 6]) -> MacAddress {
    octets[0] = octets[0] & !1 | 2;
    MacAddress::new(octets)
}

pub(crate) fn check_address(address: MacAddress) -> Result<(), Error> {
    if address.is_group() || address == MacAddress::default() {
        return Err(Error::InvalidOption(
            "a host's MAC address has an even first octet and is not all zeros: try 02:00:00:00:00:01",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn neighbours_get_distinct_local_addresses() {
        let mut seen = HashSet::new();
        for host in 0..32 {
            let first = MacAddress::new([0, 0x1b, 0x21, 0, 0, host]);
            assert_eq!(in_sequence(first, 0), first);
            for place in 1..MAX_LINKS + SPARES {
                let address = in_sequence(first, place);
                assert_eq!(address.octets()[0] & 3, 2);
                assert!(seen.insert(address));
            }
        }
    }
}
