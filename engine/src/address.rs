//! Addresses of hosts, network entities and services, and their text forms.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use crate::storage::Octets;

/// Why some text or octets are not an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// Not a MAC address.
    #[error(
        "a MAC address is six octets in hex: 02:00:00:00:00:01, 02-00-00-00-00-01 or 0200.0000.0001"
    )]
    Mac,
    /// Not an NSAP address.
    #[error(
        "an NSAP address is 1 to 20 octets in hex, with optional dots: 49.0001.0200.0000.0001.00"
    )]
    Nsap,
    /// A TSAP of this many octets is too long.
    #[error("a TSAP has at most 32 octets, and this one has {0}")]
    TsapLength(usize),
    /// What follows `0x` in a TSAP is not whole octets in hex.
    #[error("after 0x a TSAP needs pairs of hex digits, as in 0x0102")]
    TsapHex,
    /// Not any kind of address.
    #[error("expected a MAC address such as 02:00:00:00:00:01, or an NSAP such as nsap:49.0001.02")]
    Unknown,
}

/// Where a peer is found.
///
/// As text it is a MAC address, `nsap:` and an NSAP address, or an IP address and a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// A host on the LAN, reached without a network header.
    Mac(MacAddress),
    /// A network entity, reached by the non-segmenting subset of CLNP.
    Nsap(Nsap),
    /// A TCP port, reached as RFC 1006 lays down.
    Tcp(SocketAddr),
}

impl From<MacAddress> for Address {
    fn from(mac: MacAddress) -> Self {
        Self::Mac(mac)
    }
}

impl From<Nsap> for Address {
    fn from(nsap: Nsap) -> Self {
        Self::Nsap(nsap)
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self::Tcp(socket)
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        match without_prefix(text.trim(), "nsap:") {
            Some(nsap) => nsap.parse().map(Self::Nsap),
            None => text
                .parse()
                .map(Self::Mac)
                .or(text.trim().parse().map(Self::Tcp))
                .map_err(|_| AddressError::Unknown),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac) => mac.fmt(f),
            Self::Tcp(socket) => socket.fmt(f),
            Self::Nsap(nsap) => write!(f, "nsap:{nsap}"),
        }
    }
}

/// An Ethernet address. It parses with colons, dashes, Cisco's dots or nothing, in either case.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddress(
    // Stored as one word: six octets are copied with two stores, which stall the load that reads
    // them back.
    u64,
);

impl MacAddress {
    /// The address of every host on the LAN.
    pub const BROADCAST: Self = Self::new([0xff; 6]);
    /// The groups of ES-IS.
    pub(crate) const ALL_END_SYSTEMS: Self = Self::new([0x09, 0x00, 0x2b, 0x00, 0x00, 0x04]);
    pub(crate) const ALL_ROUTERS: Self = Self::new([0x09, 0x00, 0x2b, 0x00, 0x00, 0x05]);

    /// The address with these octets, in wire order.
    #[inline]
    pub const fn new(octets: [u8; 6]) -> Self {
        let [a, b, c, d, e, f] = octets;
        Self((u32::from_be_bytes([a, b, c, d]) as u64) << 16 | u16::from_be_bytes([e, f]) as u64)
    }

    /// The octets in wire order.
    #[inline]
    pub const fn octets(self) -> [u8; 6] {
        let [_, _, octets @ ..] = self.0.to_be_bytes();
        octets
    }

    /// Whether this is a multicast or the broadcast address.
    #[inline]
    pub const fn is_group(self) -> bool {
        self.0 >> 40 & 1 != 0
    }
}

impl FromStr for MacAddress {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        let width = 12 / groups.len();
        // BSD tools drop the leading zero of an octet.
        let fits = |group: &&str| group.len() == width || (width == 2 && group.len() == 1);
        if !groups.iter().all(fits) {
            return Err(AddressError::Mac);
        }
        let digits: String = groups.iter().map(|group| format!("{group:0>width$}")).collect();
        from_hex(&digits)
            .and_then(|octets| octets.try_into().ok())
            .map(Self::new)
            .ok_or(AddressError::Mac)
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.octets();
        f.pad(&format!("{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}"))
    }
}

/// A network service access point address: 1 to 20 octets, written in hex with optional dots.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nsap(Octets<20>);

impl Nsap {
    /// The address with these octets.
    pub fn new(octets: &[u8]) -> Result<Self, AddressError> {
        Octets::new(octets).filter(|octets| !octets.is_empty()).map(Self).ok_or(AddressError::Nsap)
    }

    /// The octets in wire order.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Nsap {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let text = without_prefix(text, "nsap:").unwrap_or(text);
        let digits = without_prefix(text, "0x").unwrap_or(text).replace('.', "");
        Self::new(&from_hex(&digits).ok_or(AddressError::Nsap)?)
    }
}

impl fmt::Display for Nsap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, octet)| {
            write!(f, "{}{octet:02x}", if at % 2 == 1 { "." } else { "" })
        })
    }
}

/// A transport service access point: up to 32 octets that name a service, as a port does in TCP.
///
/// As text it is taken literally, or as hex after `0x`. It displays as text only when it is
/// printable ASCII, so a peer's TSAP is safe to show on a terminal.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tsap(Octets<32>);

impl Tsap {
    /// The TSAP with exactly these octets.
    pub fn new(octets: impl AsRef<[u8]>) -> Result<Self, AddressError> {
        let octets = octets.as_ref();
        Octets::new(octets).map(Self).ok_or(AddressError::TsapLength(octets.len()))
    }

    /// The octets in wire order.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Tsap {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        match without_prefix(text, "0x") {
            Some(digits) => Self::new(from_hex(digits).ok_or(AddressError::TsapHex)?),
            None => Self::new(text),
        }
    }
}

impl PartialEq<&str> for Tsap {
    /// Compares the octets with those of the text.
    fn eq(&self, text: &&str) -> bool {
        self.as_bytes() == text.as_bytes()
    }
}

impl fmt::Display for Tsap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let printable = |text: &&str| {
            !text.is_empty()
                && text.bytes().all(|octet| octet.is_ascii_graphic())
                && without_prefix(text, "0x").is_none()
        };
        if let Some(text) = str::from_utf8(&self.0).ok().filter(printable) {
            return f.write_str(text);
        }
        f.write_str("0x")?;
        self.0.iter().try_for_each(|octet| write!(f, "{octet:02x}"))
    }
}

macro_rules! debug_as_display {
    ($($name:ty),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}
debug_as_display!(MacAddress, Nsap, Tsap);

fn without_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

pub(crate) fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let digit = |octet: u8| char::from(octet).to_digit(16);
    let (pairs, []) = digits.as_bytes().as_chunks::<2>() else { return None };
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mac_addresses_parse_in_every_usual_spelling() {
        let expected = MacAddress::new([0x02, 0x00, 0x5e, 0x0a, 0xbc, 0x01]);
        for text in [
            "02:00:5e:0a:bc:01",
            "02-00-5E-0A-BC-01",
            "0200.5e0a.bc01",
            "02005E0ABC01",
            "02005e-0abc01",
            "2:0:5e:a:bc:1",
            " 02:00:5e:0a:bc:01\n",
        ] {
            assert_eq!(text.parse(), Ok(expected), "{text:?}");
        }
        assert_eq!(expected.to_string(), "02:00:5e:0a:bc:01");
    }

    #[test]
    fn other_text_is_no_mac_address() {
        let many = ":".repeat(40);
        for text in [
            "",
            "02:00:5e:0a:bc",
            "02:00:5e:0a:bc:01:02",
            "10.0.0.1",
            "+2:0:5e:a:bc:1",
            "é:0:0:0:0:0",
            &many,
        ] {
            assert_eq!(text.parse::<MacAddress>(), Err(AddressError::Mac), "{text:?}");
        }
    }

    #[test]
    fn tsaps_are_text_or_hex_and_display_safely() {
        assert_eq!("echo".parse::<Tsap>().unwrap().as_bytes(), b"echo");
        assert_eq!("0X01fF".parse::<Tsap>().unwrap().as_bytes(), [1, 255]);
        assert_eq!("0x123".parse::<Tsap>(), Err(AddressError::TsapHex));
        assert_eq!(Tsap::new([0; 33]), Err(AddressError::TsapLength(33)));
        for (octets, shown) in
            [(&b"echo"[..], "echo"), (b"\x1b[2J", "0x1b5b324a"), (b"0x1", "0x307831"), (b"", "0x")]
        {
            let tsap = Tsap::new(octets).unwrap();
            assert_eq!(tsap.to_string(), shown);
            assert_eq!(shown.parse(), Ok(tsap));
        }
    }

    #[test]
    fn nsaps_round_trip() {
        let address: Address = "NSAP:49.0001.AB".parse().unwrap();
        assert_eq!(address, Nsap::new(&[0x49, 0, 1, 0xab]).unwrap().into());
        assert_eq!(address.to_string(), "nsap:49.0001.ab");
        assert_eq!("nsap:".parse::<Address>(), Err(AddressError::Nsap));
        assert_eq!(Nsap::new(&[0; 21]), Err(AddressError::Nsap));
    }
}
