//! Pairs of connected byte streams, from the kernel's TCP and from each protocol of the engine.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tp4x_engine::config::{Class, Protocol};
use tp4x_engine::link::{MemoryLink, TcpLink};
use tp4x_engine::net::{Endpoint, Listener};
use tp4x_engine::{Address, Config, Connect};

const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> ByteStream for S {}

pub(crate) type Socket = Box<dyn ByteStream>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    KernelTcp,
    Frames(Protocol),
    IsoOverTcp(Class),
}

/// The kernel's TCP, and then each protocol in this build.
pub(crate) fn list_kinds() -> Vec<Kind> {
    let protocols = [Protocol::Iso, Protocol::Xtp, Protocol::DeltaT].map(Kind::Frames);
    let classes = [Class::Zero, Class::One, Class::Two, Class::Three, Class::Four];
    let kinds = [Kind::KernelTcp].into_iter().chain(protocols).chain(classes.map(Kind::IsoOverTcp));
    kinds.filter(|&kind| build_config(kind).check().is_ok()).collect()
}

fn build_config(kind: Kind) -> Config {
    let mut config = Config::default();
    match kind {
        Kind::KernelTcp => {}
        Kind::Frames(protocol) => config.protocol = protocol,
        Kind::IsoOverTcp(class) => config.tcp.class = class,
    }
    config
}

pub(crate) enum Transport {
    Kernel(TcpListener),
    Engine { client: Endpoint, listener: Listener, address: Address },
}

impl Transport {
    pub(crate) async fn start(kind: Kind) -> Self {
        let config = build_config(kind);
        let ([client, server], address) = match kind {
            Kind::KernelTcp => return Self::Kernel(TcpListener::bind(LOOPBACK).await.unwrap()),
            Kind::Frames(_) => {
                let links = <[_; 2]>::from(MemoryLink::pair(1500).unwrap());
                let endpoints =
                    links.map(|link| Endpoint::start(&config, vec![link], &[]).unwrap());
                let address = endpoints[1].address().into();
                (endpoints, address)
            }
            Kind::IsoOverTcp(_) => {
                let links = [TcpLink::new().unwrap(), TcpLink::listen(LOOPBACK).unwrap()];
                let address = links[1].local_address().unwrap().into();
                (links.map(|link| Endpoint::start(&config, vec![link], &[]).unwrap()), address)
            }
        };
        Self::Engine { client, listener: server.bind("test".parse().unwrap()).unwrap(), address }
    }

    /// The client's and the server's end of a new connection.
    pub(crate) async fn connect_pair(&self) -> [Socket; 2] {
        match self {
            Self::Kernel(listener) => {
                let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
                [client, listener.accept().await.unwrap().0].map(|stream| -> Socket {
                    stream.set_nodelay(true).unwrap();
                    Box::new(stream)
                })
            }
            Self::Engine { client, listener, address } => {
                let connect = Connect::new(*address, "test".parse().unwrap());
                let client = client.connect_async(&connect).await.unwrap();
                [client, listener.accept_async().await.unwrap()]
                    .map(|connection| -> Socket { Box::new(connection.into_stream()) })
            }
        }
    }
}
