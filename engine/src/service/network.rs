//! What a handler asks of the network layer: echo requests, and datagrams that need segmenting.

use super::{Context, SendError};
use crate::framing::{Route, clnp};
use crate::{Address, Nsap, Tsap};

/// The most requests that can wait for the link.
const QUEUE: usize = 64;
/// The reply has the header of the request too.
const MAX_ECHO: usize = clnp::MAX_DATA - u8::MAX as usize;

#[derive(Debug)]
pub(crate) struct NetworkRequest {
    pub(crate) route: Route,
    /// The source and the destination of a datagram. An echo request has none.
    pub(crate) tsaps: Option<[Tsap; 2]>,
    pub(crate) octets: Vec<u8>,
}

impl Context {
    /// Sends a CLNP echo request with up to 64,257 octets of `data`, which needs `network.nsap`. The reply
    /// comes to [`Handler::network_event`](super::Handler::network_event), unless something is lost.
    #[doc(alias = "ping")]
    pub fn send_echo(&mut self, to: Nsap, data: &[u8]) -> Result<(), SendError> {
        let route = self.link_layer.route(Address::Nsap(to)).ok_or(SendError::NoRoute)?;
        self.queue_request(route, None, data, MAX_ECHO)
    }

    /// Queues a request whose `octets` may have up to `limit`.
    #[cold]
    pub(super) fn queue_request(
        &mut self,
        route: Route,
        tsaps: Option<[Tsap; 2]>,
        octets: &[u8],
        limit: usize,
    ) -> Result<(), SendError> {
        if octets.len() > limit {
            return Err(SendError::TooLong { limit });
        } else if self.network_requests.len() == QUEUE {
            return Err(SendError::Full);
        }
        self.network_requests.push_back(NetworkRequest { route, tsaps, octets: octets.to_vec() });
        Ok(())
    }

    pub(crate) fn next_network_request(&mut self) -> Option<NetworkRequest> {
        self.network_requests.pop_front()
    }
}
