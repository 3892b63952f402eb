//! What a measurement records of an interface.

use super::Interface;
use crate::error::Error;

/// An interface, for asking about its hardware and its own counters. That needs no privilege.
///
/// A query can wait for the kernel's lock on the network configuration, so a worker should make none.
#[derive(Debug)]
pub struct Nic(Interface);

/// The frames that an interface has counted as lost, of any protocol, since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NicDrops {
    /// Frames that arrived damaged, or that the NIC had no buffer for.
    pub receive_errors: u64,
    /// Frames that the driver or the kernel discarded, also those that no protocol wanted.
    pub receive_dropped: u64,
    /// Frames that could not be sent.
    pub transmit: u64,
}

impl Nic {
    /// Finds the interface in the calling thread's network namespace.
    pub fn open(name: &str) -> Result<Self, Error> {
        Interface::find(name).map(Self)
    }

    /// The name of its driver.
    pub fn driver(&self) -> Option<String> {
        self.0.driver_name()
    }

    /// The speed that its driver reports, in Mbit/s. That of a virtual interface limits nothing.
    pub fn megabits_per_second(&self) -> Option<u32> {
        self.0.speed()
    }

    /// Its counters now.
    pub fn drops(&self) -> Result<NicDrops, Error> {
        Ok(self.0.state()?.drops)
    }
}
