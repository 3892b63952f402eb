//! The account of what was opened.

use std::fmt;
use std::path::PathBuf;

use tp4x_engine::{Counters, MacAddress};

use super::control::Absence;
use crate::quoted::Quoted;
use crate::report::describe_traffic;

/// What was opened. It displays as one line.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// The socket.
    pub path: PathBuf,
    /// Whether this end is the memif server.
    pub is_server: bool,
    /// The MAC address of all workers.
    pub address: MacAddress,
    /// The MTU of the links.
    pub mtu: usize,
    pub(super) absence: Absence,
}

impl Report {
    /// Says in one line whether this end has heard anything, and why it has no peer if it has none.
    /// `counters` are those of the engine on these links.
    pub fn diagnose(&self, counters: &Counters) -> String {
        let traffic = describe_traffic(counters);
        match self.absence.get() {
            Some(absence) => format!("{traffic}; on memif, {absence}"),
            None => traffic,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, mtu, .. } = self;
        let role = if self.is_server { "server" } else { "client" };
        write!(
            f,
            "memif ({role}) on {} as {address}, MTU {mtu}",
            Quoted(&self.path.to_string_lossy())
        )
    }
}
