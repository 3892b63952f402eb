//! Interfaces, addresses, routes and users, as people write them.

use std::net::IpAddr;

use clap::builder::{OsStringValueParser, TypedValueParser};
use nix::net::if_::if_nametoindex;
use nix::unistd::{Uid, User};
use tp4x_engine::{Address, MacAddress, Nsap};

/// The user and the group to run as.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// An interface's name. The kernel allows octets that are not UTF-8, and such an interface is then
/// named by its index.
pub(crate) fn interface() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(|name| {
        name.into_string().unwrap_or_else(|name| match if_nametoindex(name.as_os_str()) {
            Ok(index) => format!("if{index}"),
            Err(_) => name.to_string_lossy().into(),
        })
    })
}

pub(crate) fn unicast_mac(text: &str) -> Result<MacAddress, String> {
    match text.parse::<MacAddress>().map_err(|error| error.to_string())? {
        mac if mac.is_group() || mac == MacAddress::default() => {
            Err("a host's MAC address has an even first octet and is not all zeros: try 02:00:00:00:00:01"
                .into())
        }
        mac => Ok(mac),
    }
}

pub(super) fn route(text: &str) -> Result<(Nsap, MacAddress), String> {
    let (nsap, mac) =
        text.split_once('=').ok_or("expected NSAP=MAC, such as 49.0001.02=02:00:00:00:00:02")?;
    Ok((nsap.parse::<Nsap>().map_err(|error| error.to_string())?, unicast_mac(mac)?))
}

pub(super) fn account(text: &str) -> Result<Account, &'static str> {
    let unknown = "no such user: give a name that `getent passwd` lists, or UID:GID in numbers";
    if let Some((uid, gid)) = text.split_once(':') {
        let (uid, gid) = uid.parse().ok().zip(gid.parse().ok()).ok_or(unknown)?;
        return Ok(Account { uid, gid });
    }
    let user = match text.parse() {
        Ok(uid) => User::from_uid(Uid::from_raw(uid)),
        Err(_) => User::from_name(text),
    };
    let user = user.ok().flatten().ok_or(unknown)?;
    Ok(Account { uid: user.uid.as_raw(), gid: user.gid.as_raw() })
}

/// A server on Ethernet.
pub(crate) fn peer(text: &str) -> Result<Address, String> {
    text.parse::<Address>().map_err(|error| match text.trim().parse::<IpAddr>() {
        Ok(_) => "Ethernet needs a MAC address: leave PEER out to look for a server, or use `tp4x load --tcp HOST:PORT`".into(),
        Err(_) => error.to_string(),
    })
}
