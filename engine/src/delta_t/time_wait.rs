//! The TIME-WAIT table: what is kept of a closed association until its receive timer ends. That is
//! enough to recognize a duplicate and to answer it (IEN 193, conditions O1 and C1).

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::wire::{Flags, HandshakeData, Header, Incarnation, Nak, NakKind};
use crate::transport::{PeerCounts, Reference};
use crate::{Instant, MacAddress, Reason};

/// Names an association at one of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct AssociationId {
    pub(super) peer: MacAddress,
    /// The peer's incarnation.
    pub(super) incarnation: Incarnation,
    pub(super) key: Reference,
    /// The peer is the initiator, and so the key is the peer's.
    pub(super) is_incoming: bool,
}

impl AssociationId {
    /// The association that a packet from `peer` belongs to.
    pub(super) fn of(peer: MacAddress, header: &Header) -> Self {
        let is_incoming = header.flags.contains(Flags::INITIATOR);
        Self { peer, incarnation: header.stamp.source, key: header.key, is_incoming }
    }
}

/// What a peer is told if it retransmits to a closed association.
#[derive(Debug)]
pub(super) enum FinalReply {
    /// The peer's end mark has arrived.
    Ack,
    Nak(NakKind, Reason),
    /// An encoded Nak with user data or a detail. It is rare, and therefore boxed.
    LongNak(Box<HandshakeData>),
}

impl FinalReply {
    pub(super) fn nak(nak: &Nak<'_>) -> Self {
        if nak.detail.is_empty() && nak.user_data.is_empty() {
            Self::Nak(nak.kind, nak.reason)
        } else {
            Self::LongNak(Box::new(nak.encode()))
        }
    }

    /// The body of the Nak, if the reply is one.
    pub(super) fn nak_body(&self) -> Option<HandshakeData> {
        match *self {
            Self::Ack => None,
            Self::Nak(kind, reason) => Some(Nak::new(kind, reason).encode()),
            Self::LongNak(ref body) => Some(**body),
        }
    }
}

#[derive(Debug)]
pub(super) struct TimeWaitRecord {
    pub(super) until: Instant,
    /// The next number that this end would have sent.
    pub(super) number: u64,
    /// The next number that this end expected.
    pub(super) expected: u64,
    pub(super) final_reply: FinalReply,
}

#[derive(Debug, Default)]
pub(super) struct TimeWaitTable {
    records: HashMap<AssociationId, TimeWaitRecord>,
    expiries: BinaryHeap<Reverse<(Instant, AssociationId)>>,
    /// The number of records of incoming associations, which a setting limits. The records of
    /// outgoing ones are limited by the number of references.
    incoming: PeerCounts<MacAddress>,
}

impl TimeWaitTable {
    pub(super) fn incoming(&self) -> &PeerCounts<MacAddress> {
        &self.incoming
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.incoming.total() == 0
    }

    /// A record whose time is over is not returned, even if it has not been removed yet.
    pub(super) fn get(&self, id: &AssociationId, now: Instant) -> Option<&TimeWaitRecord> {
        self.records.get(id).filter(|record| now < record.until)
    }

    /// Keeps a record, unless its time is over already.
    pub(super) fn insert(&mut self, id: AssociationId, record: TimeWaitRecord, now: Instant) {
        if record.until > now {
            self.expiries.push(Reverse((record.until, id)));
            if self.records.insert(id, record).is_none() && id.is_incoming {
                self.incoming.increment(id.peer);
            }
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some(&Reverse((until, id))) = self.expiries.peek()
            && until <= now
        {
            self.expiries.pop();
            if self.get(&id, now).is_none() && self.records.remove(&id).is_some() && id.is_incoming
            {
                self.incoming.decrement(id.peer);
            }
        }
    }

    pub(super) fn next_deadline(&self) -> Instant {
        self.expiries.peek().map_or(Instant::NEVER, |&Reverse((until, _))| until)
    }
}
