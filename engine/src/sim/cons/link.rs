//! A worker's link to the simulated connection-mode network.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use super::{ConsNetwork, EndId};
use crate::link::connections::{
    ConnectionNetwork, Emit, Event, HIGH_WATER, Input, NetworkConnectionId,
};
use crate::link::tpkt::{Inbound, Outbound};
use crate::link::{Connections, Link};
use crate::sim::digest;
use crate::{Instant, MacAddress};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SendState {
    Open,
    Finishing,
    Finished,
}

#[derive(Debug)]
struct Socket {
    end: EndId,
    inbound: Inbound,
    outbound: Outbound,
    sending: SendState,
}

impl Socket {
    /// Sends what the network has room for. Returns whether this end has just finished sending.
    fn flush(&mut self, network: &mut ConsNetwork) -> bool {
        self.outbound.advance(network.send(self.end, self.outbound.unsent()));
        let has_finished =
            self.sending == SendState::Finishing && self.outbound.unsent().is_empty();
        if has_finished {
            self.sending = SendState::Finished;
            network.note(self.end, format_args!("finishes"));
            network.finish(self.end);
        }
        has_finished
    }
}

/// A host is up for as long as its link exists. Dropping the link simulates a crash.
#[derive(Debug)]
pub(crate) struct ConsLink {
    host: usize,
    network: Rc<RefCell<ConsNetwork>>,
    sockets: BTreeMap<usize, Socket>,
    events: VecDeque<Event>,
}

impl ConsLink {
    pub(crate) fn new(host: usize, network: Rc<RefCell<ConsNetwork>>) -> Self {
        network.borrow_mut().hosts[host].is_up = true;
        Self { host, network, sockets: BTreeMap::new(), events: VecDeque::new() }
    }
}

/// Adds a socket under the lowest free id. The ids set the order of events, and so the digest.
fn insert(sockets: &mut BTreeMap<usize, Socket>, end: EndId) -> NetworkConnectionId {
    let index = (0..sockets.len()).find(|id| !sockets.contains_key(id)).unwrap_or(sockets.len());
    let inbound = Inbound::default();
    let outbound = Outbound::default();
    sockets.insert(index, Socket { end, inbound, outbound, sending: SendState::Open });
    NetworkConnectionId(index)
}

impl Drop for ConsLink {
    fn drop(&mut self) {
        let Ok(mut network) = self.network.try_borrow_mut() else { return };
        let host = std::mem::take(&mut network.hosts[self.host]);
        let pending_accepts = host.pending_accepts.into_iter().map(|(_, end)| end);
        pending_accepts.chain(host.ends).for_each(|end| network.release(end));
    }
}

impl Link for ConsLink {
    fn address(&self) -> MacAddress {
        MacAddress::default()
    }

    fn mtu(&self) -> usize {
        8_192
    }

    fn receive(&mut self, _: Instant, _: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut network = self.network.borrow_mut();
        while let Some(end) = network.accept(self.host) {
            let initiator = ConsNetwork::address(network.ends[end.other().0].host);
            self.events.push_back(Event::Accepted(insert(&mut self.sockets, end), initiator));
        }
        for (&index, socket) in &mut self.sockets {
            let id = NetworkConnectionId(index);
            if network.take_reset(socket.end) {
                network.note(socket.end, format_args!("hears of a reset"));
                socket.inbound = Inbound::default();
                socket.outbound = Outbound::default();
                if socket.sending == SendState::Finished {
                    network.finish(socket.end);
                }
                self.events.push_back(Event::Reset(id));
            }
            if network.take_readable(socket.end) {
                self.events.push_back(Event::Readable(id));
            }
        }
        Ok(0)
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        None
    }

    fn commit(&mut self, _: usize) {}

    fn flush(&mut self, _: Instant) -> io::Result<()> {
        let mut network = self.network.borrow_mut();
        for (&index, socket) in &mut self.sockets {
            let id = NetworkConnectionId(index);
            let was_full = socket.outbound.unsent().len() >= HIGH_WATER;
            if socket.flush(&mut network) {
                self.events.push_back(Event::Readable(id));
            }
            if was_full && socket.outbound.unsent().len() < HIGH_WATER {
                self.events.push_back(Event::Writable(id));
            }
        }
        network.hosts[self.host].has_events = !self.events.is_empty();
        Ok(())
    }

    fn wait(&mut self, _: BorrowedFd<'_>, _: Option<Duration>) -> io::Result<()> {
        Ok(())
    }

    fn connections(&mut self) -> Option<Connections<'_>> {
        Some(Connections(self))
    }
}

impl ConnectionNetwork for ConsLink {
    fn connect(&mut self, peer: SocketAddr) -> NetworkConnectionId {
        insert(&mut self.sockets, self.network.borrow_mut().connect(self.host, peer))
    }

    fn set_timeout(&mut self, _: NetworkConnectionId, _: Duration) {}

    fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn read(&mut self, id: NetworkConnectionId) -> Input<'_> {
        let Some(socket) = self.sockets.get_mut(&id.0) else { return Input::Nothing };
        let mut network = self.network.borrow_mut();
        while socket.inbound.needs_more() {
            match network.receive(socket.end, socket.inbound.space()) {
                Ok(len) => socket.inbound.fill(len),
                Err(Input::Nothing) => break,
                Err(last_input) => {
                    network.note(socket.end, format_args!("reads {last_input:?}"));
                    socket.inbound.end_with(last_input);
                }
            }
        }
        socket.inbound.peek()
    }

    fn consume(&mut self, id: NetworkConnectionId) {
        let Some(socket) = self.sockets.get_mut(&id.0) else { return };
        if let Input::Nsdu(nsdu) = socket.inbound.peek() {
            let start = &nsdu[..nsdu.len().min(8)];
            self.network.borrow_mut().note(socket.end, format_args!("has read {start:02x?}"));
        }
        socket.inbound.consume();
    }

    fn write(&mut self, id: NetworkConnectionId, bound: usize, emit: Emit<'_>) {
        let Some(socket) = self.sockets.get_mut(&id.0) else { return };
        // A reset lasts until the entity has heard of it, as X.25's does until it is confirmed.
        if socket.sending != SendState::Open || self.events.contains(&Event::Reset(id)) {
            return;
        }
        let end = socket.end;
        let mut network = self.network.borrow_mut();
        socket.outbound.write(bound, &mut |out| {
            let len = emit(out);
            let header = &out[..=usize::from(out[0])];
            let words = header.iter().map(|&octet| octet.into()).chain([network.now.as_nanos()]);
            network.digest = words.fold(network.digest, digest::mix);
            network.note(end, format_args!("sends {header:02x?} +{}", len - header.len()));
            len
        });
    }

    fn backlog(&self, id: NetworkConnectionId) -> usize {
        self.sockets.get(&id.0).map_or(0, |socket| socket.outbound.unsent().len())
    }

    fn has_sent_all(&mut self, id: NetworkConnectionId) -> bool {
        self.backlog(id) == 0
    }

    fn finish(&mut self, id: NetworkConnectionId) {
        if let Some(socket @ Socket { sending: SendState::Open, .. }) = self.sockets.get_mut(&id.0)
        {
            socket.sending = SendState::Finishing;
        }
    }

    fn release(&mut self, id: NetworkConnectionId) {
        if let Some(mut socket) = self.sockets.remove(&id.0) {
            let mut network = self.network.borrow_mut();
            socket.flush(&mut network);
            network.note(socket.end, format_args!("lets go"));
            network.release(socket.end);
        }
    }
}
