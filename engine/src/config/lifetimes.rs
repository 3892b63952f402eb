//! The three time bounds of IEN 193, and the timeouts that derive from them.

use std::time::Duration;

/// The packet lifetime and the timeouts. The two ends of a connection may differ in them, but each
/// end's packet lifetime must be true of the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "timeouts", alias = "MSL")]
pub struct Lifetimes {
    /// MPL, the maximum packet lifetime, which TCP calls MSL. It is the longest that a frame, or any
    /// copy of it, is on its way, counting the queues of both hosts. Default: 500 ms.
    pub packet: Duration,
    /// R: how long a sender retransmits a packet that is not acknowledged. Default: 4 s.
    pub retry: Duration,
    /// A: the longest that a receiver delays an acknowledgement. Zero turns delayed ACKs off.
    /// Default: 1 ms.
    pub acknowledgement: Duration,
    /// I: the silence after which a peer is taken for dead. Default: 15 s.
    pub inactivity: Duration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self {
            packet: Duration::from_millis(500),
            retry: Duration::from_secs(4),
            acknowledgement: Duration::from_millis(1),
            inactivity: Duration::from_secs(15),
        }
    }
}

impl Lifetimes {
    /// L = 2 MPL + R + A: how long a reference stays frozen after its connection is released,
    /// and how long a sender waits in all before it reports failure.
    ///
    /// An address has 65,535 references, so it opens at most that many connections per L.
    pub fn freeze(&self) -> Duration {
        // RFC 905 12.2.1.1.6
        self.retry.saturating_add(self.last_answer())
    }

    /// 2 MPL + R + A: how long a Delta-t receiver remembers the last new number that it accepted.
    pub fn receive_time(&self) -> Duration {
        // IEN 193 section 3
        self.freeze()
    }

    /// 3 MPL + R + A: how long a Delta-t sender remembers the last new number that it sent, and
    /// so how long its reference stays frozen after a connection.
    pub fn send_time(&self) -> Duration {
        self.receive_time().saturating_add(self.packet)
    }

    /// 2 MPL + A: how long the answer to a last retransmission can take (IEN 193, condition C2).
    pub(crate) fn last_answer(&self) -> Duration {
        self.packet.saturating_mul(2).saturating_add(self.acknowledgement)
    }

    /// I + L: the freeze when the peer may not know that the connection is over, after a crash
    /// or an unanswered release. It sends until its own inactivity time has run out.
    pub(crate) fn quarantine(&self, peer_inactivity: Duration) -> Duration {
        peer_inactivity.saturating_add(self.freeze())
    }

    /// W: the longest between two acknowledgements on an idle connection.
    pub(crate) fn keep_alive(&self, peer_inactivity: Duration) -> Duration {
        // NIST 5.1.2.1 o: W <= (I - E) / N. With N = 6, five in a row can be lost.
        let shorter = self.inactivity.min(peer_inactivity);
        (shorter - self.packet.min(shorter / 2)) / 6
    }

    /// The ceiling of the RTO's back-off, which leaves a dozen tries within R.
    pub(crate) fn max_rto(&self) -> Duration {
        self.retry / 8
    }
}
