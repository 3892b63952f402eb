//! The waits that derive from [`Lifetimes`], in the unit that connections compute with.

use std::time::Duration;

use crate::config::Lifetimes;
use crate::time::{MILLISECOND, Nanos, nanos};

#[derive(Debug)]
pub(crate) struct Timeouts {
    lifetimes: Lifetimes,
    /// MPL.
    pub(crate) packet: Nanos,
    /// R: how long an unanswered packet is retransmitted.
    pub(crate) retry: Nanos,
    /// 2 MPL + A: how long the answer to the last retransmission can take.
    pub(crate) last_answer: Nanos,
    /// L = 2 MPL + R + A: how long packets of a connection can arrive after it has closed.
    pub(crate) freeze: Nanos,
    /// The ceiling of the RTO's back-off.
    pub(crate) max_rto: Nanos,
    /// I: the silence after which a peer is taken for dead.
    pub(crate) inactivity: Nanos,
    /// A: the longest that an acknowledgement is delayed.
    pub(crate) max_ack_delay: Nanos,
    /// The delayed-ACK timer. It is half of A, which leaves the other half for sending.
    pub(crate) ack_delay: Nanos,
}

impl Timeouts {
    pub(crate) fn new(lifetimes: &Lifetimes) -> Self {
        Self {
            lifetimes: lifetimes.clone(),
            packet: nanos(lifetimes.packet),
            retry: nanos(lifetimes.retry),
            last_answer: nanos(lifetimes.last_answer()),
            freeze: nanos(lifetimes.freeze()),
            max_rto: nanos(lifetimes.max_rto()),
            inactivity: nanos(lifetimes.inactivity),
            max_ack_delay: nanos(lifetimes.acknowledgement),
            ack_delay: nanos(lifetimes.acknowledgement / 2),
        }
    }

    /// The inactivity time to assume for a peer that has `stated` one, or has not. It is clamped,
    /// so that no peer can make us send keep-alives without pause or keep its state for days.
    pub(crate) fn peer_inactivity(&self, stated: Option<Nanos>) -> Nanos {
        let ours = self.inactivity;
        stated.unwrap_or(ours).clamp(ours.min(100 * MILLISECOND), 4 * ours)
    }

    /// See [`Lifetimes::quarantine`].
    pub(crate) fn quarantine(&self, peer_inactivity: Nanos) -> Nanos {
        nanos(self.lifetimes.quarantine(Duration::from_nanos(peer_inactivity)))
    }

    /// See [`Lifetimes::keep_alive`].
    pub(crate) fn keep_alive(&self, peer_inactivity: Nanos) -> Nanos {
        nanos(self.lifetimes.keep_alive(Duration::from_nanos(peer_inactivity)))
    }
}
