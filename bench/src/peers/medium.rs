//! The links that the engine, smoltcp and raw frames all run on.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;
use tp4x_xdp::memif::{self, MemifLink};
use tp4x_xdp::testbed::Host;
use tp4x_xdp::{Builder, InterfaceLink, Io, XdpMode};

use super::Failure;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Medium {
    Veth(Io, XdpMode),
    Memif,
}

/// Evaluates `$body` with `$links` bound to a client's and a server's new link, whose type depends on
/// the medium. On veth they receive `$ether_types`, or the engine's frames if there are none.
macro_rules! on_medium {
    ($medium:expr, $mtu:expr, $ether_types:expr, |$links:ident| $body:expr) => {
        match $medium {
            Medium::Veth(io, mode) => {
                let hosts = tp4x_xdp::testbed::Testbed::new().mtu($mtu).pair()?;
                let $links = $crate::peers::veth_links(&hosts, io, mode, $ether_types)?;
                $body
            }
            Medium::Memif => {
                let (_directory, $links) = $crate::peers::memif_links($mtu)?;
                $body
            }
        }
    };
}
pub(crate) use on_medium;

/// Opens the one link of a host.
pub(crate) fn open_link(
    host: &Host,
    choose: impl FnOnce(Builder) -> Builder,
) -> Result<InterfaceLink, Failure> {
    let builder = choose(Builder::new(host.interface()));
    let (mut links, _) = host.run(|| builder.open())?;
    Ok(links.swap_remove(0))
}

pub(crate) fn veth_links(
    hosts: &[Host],
    io: Io,
    mode: XdpMode,
    ether_types: &[u16],
) -> Result<[InterfaceLink; 2], Failure> {
    let choose = |link: Builder| match ether_types {
        [] => link.io(io).xdp_mode(mode),
        _ => link.io(io).xdp_mode(mode).ether_types(ether_types),
    };
    Ok([open_link(&hosts[0], choose)?, open_link(&hosts[1], choose)?])
}

/// Also returns the private directory that holds the socket.
pub(crate) fn memif_links(mtu: usize) -> Result<(TempDir, [MemifLink; 2]), Failure> {
    let directory =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
    let socket = directory.path().join("socket");
    let open = |end: memif::Builder| {
        let (mut links, _) =
            end.mtu(mtu).ledger_directory(directory.path().join("ledgers")).open()?;
        Ok::<_, Failure>(links.swap_remove(0))
    };
    let server = open(memif::Builder::server(&socket))?;
    let client = open(memif::Builder::client(&socket))?;
    Ok((directory, [client, server]))
}
