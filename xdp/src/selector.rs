//! Which frames are ours, and which worker each goes to.
//!
//! This one description drives the XDP program and AF_PACKET's filter and fanout programs.

use tp4x_engine::MacAddress;
use tp4x_engine::config::Protocol;

use crate::Error;

/// The most links that can be opened together. An engine runs on fewer.
pub(crate) const MAX_LINKS: usize = 256;
pub(crate) const MAX_ETHER_TYPES: usize = 8;

#[derive(Clone, Debug)]
pub(crate) struct Selector {
    /// One address for all workers, or one for each.
    pub(crate) addresses: Vec<MacAddress>,
    /// The group addresses, starting with broadcast. Their frames go to the first worker.
    pub(crate) groups: Vec<MacAddress>,
    /// Take frames for any destination.
    pub(crate) promiscuous: bool,
    pub(crate) vlan: Option<u16>,
    pub(crate) framing: Framing,
    pub(crate) workers: usize,
}

/// How a protocol's frames are known, and where the key is whose remainder names the worker.
#[derive(Clone, Debug)]
pub(crate) enum Framing {
    /// LLC `FE FE 03` after a length or EtherType 0x8870. The key is the first TPDU's DST-REF,
    /// or its SRC-REF while the sender cannot know ours.
    Iso,
    /// One of these EtherTypes. The key, if there is one, is the 16 bits at this payload offset.
    EtherTypes { types: Vec<u16>, key_at: Option<u8> },
}

impl Framing {
    /// The framing of `protocol`, and its name in the names of ledger files.
    pub(crate) fn of(protocol: Protocol) -> Result<(Self, &'static str), Error> {
        match protocol {
            Protocol::Iso => Ok((Self::Iso, "iso")),
            Protocol::DeltaT => {
                Ok((Self::EtherTypes { types: vec![0x88b5], key_at: Some(0) }, "delta-t"))
            }
            // The low 16 bits of the key.
            Protocol::Xtp => Ok((Self::EtherTypes { types: vec![0x817d], key_at: Some(6) }, "xtp")),
            _ => Err(Error::InvalidOption(
                "this tp4x-xdp does not know the protocol: update it to match tp4x-engine",
            )),
        }
    }
}

impl Selector {
    pub(crate) fn address_of(&self, worker: usize) -> MacAddress {
        self.addresses[worker % self.addresses.len()]
    }
}
