//! What a connection of any class reaches outside itself.

use super::reply::Reply;
use super::wire::Token;
use crate::config::{IsoOptions, TcpOptions};
use crate::time::{Nanos, nanos};
use crate::transport::{self, Entropy, Setup};

pub(crate) type Scope<'a> = transport::Scope<'a, Settings, Reply>;

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) options: IsoOptions,
    pub(crate) tcp: TcpOptions,
    /// How long after a TPDU is acknowledged a copy of it, or an older AK, can still arrive.
    pub(crate) reuse_wait: Nanos,
    entropy: Entropy,
    /// On Ethernet without a ledger, a reference may be one that an earlier incarnation had in use.
    /// Random sequence numbers then keep that connection's DTs and EDs out of the new one.
    has_random_numbers: bool,
}

impl Settings {
    pub(crate) fn new(setup: &Setup<'_>) -> Self {
        let config = setup.config;
        Self {
            options: config.iso.clone(),
            tcp: config.tcp.clone(),
            reuse_wait: if config.network.keeps_order { 0 } else { nanos(config.lifetimes.packet) },
            entropy: Entropy::new(setup),
            has_random_numbers: setup.ledger.is_none()
                && !setup.cx.link_layer().has_network_connections(),
        }
    }

    pub(crate) fn draw_token(&mut self) -> Token {
        Token::new(self.entropy.draw_u64(), self.has_random_numbers)
    }
}
