//! A record in the kernel of which ledger an address has recently been used with.
//!
//! An empty ledger directory does not show whether the address is new, or whether a container has
//! restarted and lost its files. Telling them apart takes state that belongs to the network
//! namespace, outlives a killed process, expires by itself and needs no privilege. A lease on an
//! IPv6 flow label is all of that: it lingers for a chosen time after its socket closes, and
//! `/proc` lists it with its destination address, whose 16 octets hold the record. No packet ever
//! carries the label, and the host needs no IPv6 address.

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::time::Duration;
use std::{fs, io};

use rustix::net::{AddressFamily, SocketFlags, SocketType};

use crate::sys::set_option;

// From <linux/in6.h>.
const IPV6_FL_A_GET: u8 = 0;
const IPV6_FL_F_CREATE: u16 = 1;
/// Any other sharing mode would make the kernel demand leases of the namespace's other sockets.
const IPV6_FL_S_ANY: u8 = 255;
/// The longest linger time without `CAP_NET_ADMIN`, from net/ipv6/ip6_flowlabel.c.
const MAX_UNPRIVILEGED_LINGER_SECONDS: u16 = 150;

/// Identifies a protocol, a VLAN and a MAC address.
pub(super) type AddressKey = [u8; 10];
/// Identifies one ledger of an address.
pub(super) type LedgerId = [u8; 6];

/// `struct in6_flowlabel_req`.
#[repr(C)]
#[derive(Default)]
struct FlowLabelRequest {
    destination: [u8; 16],
    /// Zero has the kernel choose one.
    label: u32,
    action: u8,
    share: u8,
    flags: u16,
    expiry_seconds: u16,
    linger_seconds: u16,
    padding: u32,
}

/// Holds the record. It starts to expire when this is dropped or the process ends.
#[derive(Debug)]
pub(super) struct Marker {
    _socket: OwnedFd,
}

impl Marker {
    /// Records that `key` is used with `ledger`, until `linger` after the marker has gone.
    pub(super) fn create(key: AddressKey, ledger: LedgerId, linger: Duration) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC;
        let socket =
            rustix::net::socket_with(AddressFamily::INET6, SocketType::DGRAM, flags, None)?;
        let mut destination = [0; 16];
        destination.copy_from_slice(&[&key[..], &ledger].concat());
        let lease = |linger_seconds| {
            let request = FlowLabelRequest {
                destination,
                action: IPV6_FL_A_GET,
                share: IPV6_FL_S_ANY,
                flags: IPV6_FL_F_CREATE,
                linger_seconds,
                ..FlowLabelRequest::default()
            };
            // The kernel writes the label that it has chosen into the request.
            set_option(&socket, libc::SOL_IPV6, libc::IPV6_FLOWLABEL_MGR, &Cell::new(request))
        };
        let seconds = u16::try_from(linger.as_secs().saturating_add(1)).unwrap_or(u16::MAX);
        lease(seconds).or_else(|_| lease(seconds.min(MAX_UNPRIVILEGED_LINGER_SECONDS)))?;
        Ok(Self { _socket: socket })
    }
}

/// The time until the markers of `key` expire that name another ledger than `ledger`.
pub(super) fn get_quiet_time(key: AddressKey, ledger: LedgerId) -> Duration {
    // Without this file no marker can be made either, which `Marker::create` reports.
    let table = fs::read_to_string("/proc/thread-self/net/ip6_flowlabel").unwrap_or_default();
    parse_quiet_time(&table, key, ledger)
}

fn parse_quiet_time(table: &str, key: AddressKey, ledger: LedgerId) -> Duration {
    let parse_row = |row: &str| {
        let columns: Vec<_> = row.split_whitespace().collect();
        let [_label, _share, _owner, users, linger, expiry, destination, ..] = columns[..] else {
            return None;
        };
        let destination = u128::from_str_radix(destination, 16).ok()?.to_be_bytes();
        // The expiry is set only when the last user has gone. Both are rounded down.
        let seconds: u16 = if users == "0" { expiry } else { linger }.parse().ok()?;
        (destination.strip_prefix(&key)? != ledger).then_some(u64::from(seconds) + 1)
    };
    Duration::from_secs(table.lines().filter_map(parse_row).max().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quiet_time_counts_only_other_ledgers_of_the_same_address() {
        let table = "Label S Owner  Users  Linger Expires  Dst                              Opt
            0C92D 255 0      0      21     7        01010101010101010101aaaaaaaaaaaa 0
            0C92E 255 0      0      21     12       01010101010101010101bbbbbbbbbbbb 0
            0C92F 255 0      1      21     -900     02020202020202020202aaaaaaaaaaaa 0
            0C930 255 0      0      21     -1       03030303030303030303aaaaaaaaaaaa 0";
        for (key, ledger, expected) in
            [(1, 0xbb, 8), (1, 0xcc, 13), (2, 0xaa, 0), (2, 0xbb, 22), (3, 0xbb, 0), (4, 0xaa, 0)]
        {
            let quiet_time = parse_quiet_time(table, [key; 10], [ledger; 6]);
            assert_eq!(quiet_time, Duration::from_secs(expected), "{key} {ledger}");
        }
    }
}
