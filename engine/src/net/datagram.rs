//! Connectionless messages for other threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::blocking::{Timeout, block_on};
use super::driver::{Command, OwnedDatagram};
use super::endpoint::{EndpointInner, SocketKind};
use super::queue::Queue;
use super::shared::refused;
use crate::{Address, Tsap};

/// The connectionless messages of one TSAP. Each fits one frame, and may be lost, repeated or
/// reordered. While 1,024 wait to be received, more are dropped.
#[derive(Debug)]
pub struct DatagramSocket {
    tsap: Tsap,
    arrivals: Arc<Queue<OwnedDatagram>>,
    timeout: Timeout,
    endpoint: Arc<EndpointInner>,
}

impl DatagramSocket {
    pub(super) fn bind(endpoint: &Arc<EndpointInner>, tsap: Tsap) -> io::Result<Self> {
        let arrivals = Queue::new();
        endpoint.bind(SocketKind::Datagrams, tsap, || {
            Command::Receive(tsap, Some(arrivals.sender()))
        })?;
        Ok(Self { tsap, arrivals, timeout: Timeout::default(), endpoint: endpoint.clone() })
    }

    /// Sends a message to the service `tsap` at `peer`, which may be a group address. It fails as
    /// `WouldBlock` if the link has no room.
    pub fn send_to(&self, message: &[u8], peer: impl Into<Address>, tsap: Tsap) -> io::Result<()> {
        block_on(None, self.send_to_async(message, peer.into(), tsap))
    }

    /// [`DatagramSocket::send_to`] for a task. If it is cancelled, the message may still leave.
    pub async fn send_to_async(
        &self,
        message: &[u8],
        peer: impl Into<Address>,
        tsap: Tsap,
    ) -> io::Result<()> {
        self.endpoint.note_caller();
        let datagram = (message.to_vec(), peer.into(), tsap);
        let outcome = Queue::new();
        self.endpoint.workers[0].send(Command::Send(self.tsap, datagram, outcome.sender()));
        outcome.pop().await?.map_err(refused)
    }

    /// Waits for a message, and returns it with the address and the service that sent it.
    pub fn recv_from(&self) -> io::Result<(Vec<u8>, Address, Tsap)> {
        block_on(self.timeout.load(), self.recv_from_async())
    }

    /// [`DatagramSocket::recv_from`] for a task.
    pub async fn recv_from_async(&self) -> io::Result<(Vec<u8>, Address, Tsap)> {
        self.endpoint.note_caller();
        self.arrivals.pop().await
    }

    /// Makes [`DatagramSocket::recv_from`] fail as `TimedOut` after this long. Zero never waits.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.timeout.store(timeout);
    }
}

impl Drop for DatagramSocket {
    fn drop(&mut self) {
        self.endpoint.unbind(SocketKind::Datagrams, self.tsap);
    }
}
