//! Connectionless messages: unacknowledged and unordered.

use std::collections::VecDeque;
use std::io::Read;

use super::{Content, Context, Segment, SendError};
use crate::framing::{Route, clnp};
use crate::storage::Buffer;
use crate::{Address, Counter, Tsap};

/// The most datagrams that can wait for the link.
const QUEUE: usize = 1_024;

/// A connectionless message, lent for the length of a call.
#[derive(Debug)]
pub struct Datagram<'a> {
    pub(crate) route: Route,
    pub(crate) source: Tsap,
    pub(crate) destination: Tsap,
    pub(crate) octets: &'a [u8],
}

impl Datagram<'_> {
    /// Where the message came from. Nothing authenticates this.
    pub fn peer(&self) -> Address {
        self.route.address()
    }

    /// The TSAP that sent it.
    pub fn source(&self) -> Tsap {
        self.source
    }

    /// The TSAP that it is for.
    pub fn destination(&self) -> Tsap {
        self.destination
    }

    /// The message.
    pub fn data(&self) -> &[u8] {
        self.octets
    }
}

/// The datagrams that wait for the link.
#[derive(Debug, Default)]
pub(super) struct DatagramQueue {
    entries: VecDeque<QueuedDatagram>,
    /// The heads of all series, in the order of sending, but for those already in their buffers.
    heads: VecDeque<u8>,
    len: usize,
}

impl DatagramQueue {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }
}

#[derive(Debug)]
struct QueuedDatagram {
    route: Route,
    source: Tsap,
    destination: Tsap,
    buffer: Buffer,
    /// In a series, how often the buffer is sent again, each time with a new head of this length.
    repeats: usize,
    head_len: usize,
}

impl Context {
    /// Sends a connectionless message from the service `source` to the service `destination` at
    /// `peer`, which may be a group address. It may be lost.
    ///
    /// It must fit one frame, unless `peer` is an NSAP: CLNP then segments a message of up to 64,000
    /// octets or a little more.
    #[inline]
    pub fn send_datagram(
        &mut self,
        peer: impl Into<Address>,
        source: Tsap,
        destination: Tsap,
        message: &[u8],
    ) -> Result<(), SendError> {
        let route = self.datagram_route(peer.into())?;
        self.queue_datagram(&Datagram { route, source, destination, octets: message })
    }

    /// Sends a connectionless message for each of `heads`: that head, and then `tail`. This is faster
    /// than a call of [`Context::send_datagram`] for each. All are queued, or none.
    pub fn send_datagram_series<const HEAD: usize>(
        &mut self,
        peer: impl Into<Address>,
        source: Tsap,
        destination: Tsap,
        heads: &[[u8; HEAD]],
        tail: &[u8],
    ) -> Result<(), SendError> {
        let route = self.datagram_route(peer.into())?;
        let Some((first, others)) = heads.split_first() else { return Ok(()) };
        let datagram = Datagram { route, source, destination, octets: first };
        self.queue_series(&datagram, tail, others.len())?;
        self.datagrams.heads.extend(others.as_flattened());
        Ok(())
    }

    /// The longest message for which [`Context::send_datagram`] with these arguments takes one frame. In
    /// ISO transport, a message of this length fills the MTU exactly.
    pub fn datagram_limit(
        &self,
        peer: impl Into<Address>,
        source: Tsap,
        destination: Tsap,
    ) -> Result<usize, SendError> {
        Ok(self.datagram_room(&self.datagram_route(peer.into())?, &source, &destination))
    }

    /// The connectionless messages that wait for the link. There is room for 1,024.
    pub fn datagrams_queued(&self) -> usize {
        self.datagrams.len()
    }

    /// Sends a connectionless message back the way that `datagram` came.
    pub fn reply(&mut self, datagram: &Datagram<'_>, message: &[u8]) -> Result<(), SendError> {
        self.queue_datagram(&Datagram {
            route: datagram.route,
            source: datagram.destination,
            destination: datagram.source,
            octets: message,
        })
    }

    #[inline]
    fn datagram_route(&self, peer: Address) -> Result<Route, SendError> {
        if self.link_layer.has_network_connections() {
            return Err(SendError::Unsupported);
        }
        self.link_layer.route(peer).ok_or(SendError::NoRoute)
    }

    #[inline]
    fn datagram_room(&self, route: &Route, source: &Tsap, destination: &Tsap) -> usize {
        let tsaps = source.as_bytes().len() + destination.as_bytes().len();
        self.link_layer.room(route) - self.link_layer.framing.datagram_header - tsaps
    }

    #[inline]
    fn queue_datagram(&mut self, datagram: &Datagram<'_>) -> Result<(), SendError> {
        let &Datagram { route, source, destination, octets } = datagram;
        match self.queue_series(datagram, &[], 0) {
            Err(SendError::TooLong { limit }) if route.nsap().is_some() => {
                let limit = clnp::MAX_DATA - (self.link_layer.room(&route) - limit);
                self.queue_request(route, Some([source, destination]), octets, limit)
            }
            outcome => outcome,
        }
    }

    /// Queues `first` with `tail` after it. The caller adds the heads for the `repeats`.
    #[inline]
    fn queue_series(
        &mut self,
        first: &Datagram<'_>,
        tail: &[u8],
        repeats: usize,
    ) -> Result<(), SendError> {
        let &Datagram { route, source, destination, octets: head } = first;
        let limit = self.datagram_room(&route, &source, &destination);
        if head.len() + tail.len() > limit {
            return Err(SendError::TooLong { limit });
        }
        // Half of the send buffers are left to connections.
        if repeats >= QUEUE - self.datagrams.len
            || self.budget.sending.free() == 0
            || 2 * self.datagrams.entries.len() >= self.budget.sending.total()
        {
            return Err(SendError::Full);
        }
        self.budget.sending.take(1);
        let buffer = self.pool.store(Segment::new(Content::End), head);
        self.pool.extend(buffer.id(), tail.len()).copy_from_slice(tail);
        let entry =
            QueuedDatagram { route, source, destination, buffer, repeats, head_len: head.len() };
        self.datagrams.entries.push_back(entry);
        self.datagrams.len += 1 + repeats;
        Ok(())
    }

    /// The message that has waited longest to be sent.
    #[inline(always)]
    pub(crate) fn next_datagram(&self) -> Option<Datagram<'_>> {
        let &QueuedDatagram { route, source, destination, ref buffer, .. } =
            self.datagrams.entries.front()?;
        Some(Datagram { route, source, destination, octets: self.pool.octets(buffer.id()) })
    }

    pub(super) fn discard_datagrams(&mut self) {
        for entry in std::mem::take(&mut self.datagrams).entries {
            self.pool.free(entry.buffer);
            self.budget.sending.give_back(1);
        }
    }

    /// Says that [`Context::next_datagram`] has been sent.
    #[inline]
    pub(crate) fn datagram_sent(&mut self) {
        let DatagramQueue { entries, heads, len } = &mut self.datagrams;
        let Some(sent) = entries.front_mut() else { return };
        *len -= 1;
        if sent.repeats > 0 {
            sent.repeats -= 1;
            let head = &mut self.pool.octets_mut(sent.buffer.id())[..sent.head_len];
            heads.read_exact(head).expect("there is a head for each repeat");
        } else if let Some(sent) = entries.pop_front() {
            self.pool.free(sent.buffer);
            self.budget.sending.give_back(1);
        }
        self.count(Counter::DatagramsSent);
    }
}
