//! One engine's hold on one MAC address of an interface.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::{Config, MacAddress};

use super::address_lock::AddressLock;
use super::marker::{self, AddressKey, LedgerId, Marker};
use super::{Directory, FileLedger, get_peer_memory_time};
use crate::error::{During, Error};
use crate::interface::Interface;

/// Where addresses are leased: one protocol on one VLAN of a network namespace.
#[derive(Debug)]
pub(crate) struct Scope {
    directory: Directory,
    protocol: &'static str,
    /// The VLAN on the wire, whether the engine or a VLAN interface adds the tag.
    vlan: u16,
    ledger_id: LedgerId,
    linger: Duration,
}

impl Scope {
    pub(crate) fn open(
        interface: &Interface,
        protocol: &'static str,
        config: &Config,
        ledger_directory: Option<&Path>,
    ) -> Result<Self, Error> {
        let network = Directory::network_of(interface);
        let directory = Directory::try_open(ledger_directory, &network, protocol, config)?;
        // A ledger's name has the configured VLAN, so an engine on a VLAN interface has another file
        // than one that tags the same frames itself.
        let id = directory.get_id()? ^ u64::from(config.network.vlan.unwrap_or(0));
        let [_, _, ledger_id @ ..] = id.to_be_bytes();
        let vlan = config.network.vlan.or(interface.found.vlan).unwrap_or(0);
        Ok(Self { directory, protocol, vlan, ledger_id, linger: get_peer_memory_time(config) })
    }

    /// Fails with [`Error::AddressInUse`] if another engine has `address`.
    pub(super) fn reserve(&self, address: MacAddress) -> Result<Reservation, Error> {
        let Self { protocol, vlan, ledger_id, linger, .. } = *self;
        let lock = AddressLock::try_acquire(&format!("tp4x/{protocol}/vlan{vlan}/{address}"))
            .during("lock the MAC address")?
            .ok_or(Error::AddressInUse(address))?;
        let ledger = Arc::new(self.directory.try_claim(address)?);
        // The protocols' names differ in their first letter.
        let parts = [b"t", &protocol.as_bytes()[..1], &vlan.to_be_bytes(), &address.octets()];
        let mut key = AddressKey::default();
        key.copy_from_slice(&parts.concat());
        let quiet_time = marker::get_quiet_time(key, ledger_id);
        Ok(Reservation { address, quiet_time, ledger, lock, key, ledger_id, linger })
    }
}

/// An address that is locked, and not yet in use.
#[derive(Debug)]
pub(super) struct Reservation {
    pub(super) address: MacAddress,
    /// For how long peers may still send on connections that the ledger has no record of
    /// (RFC 905 6.18).
    pub(super) quiet_time: Duration,
    ledger: Arc<FileLedger>,
    lock: AddressLock,
    key: AddressKey,
    ledger_id: LedgerId,
    linger: Duration,
}

impl Reservation {
    /// Call this once the quiet time has passed.
    pub(super) fn into_lease(self) -> Lease {
        let Self { address, ledger, lock, .. } = self;
        let marker = Marker::create(self.key, self.ledger_id, self.linger).inspect_err(|error| {
            log::info!(
                "a restart as {address} is safe only with the same ledger directory, because an IPv6 flow label could not be leased: {error}"
            );
        });
        Lease { ledger, _marker: marker.ok(), _lock: lock }
    }
}

/// An address that is in use. No other engine in the network namespace gets it meanwhile.
#[derive(Debug)]
pub(crate) struct Lease {
    pub(crate) ledger: Arc<FileLedger>,
    _marker: Option<Marker>,
    /// Last, so that the next owner finds the ledger unlocked.
    _lock: AddressLock,
}
