//! A snapshot of one connection, for finding out why it is slow.

use std::fmt;
use std::time::Duration;

use super::receive_buffer::ReadState;
use super::state::WindowState;
use super::{CallOptions, Cause, ConnectionId, ConnectionInfo, Context, Phase, Progress, Service};
use crate::storage::Slot;
use crate::time::Nanos;
use crate::{Address, Tsap};

/// Where a connection is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionState {
    /// This end has called, and has no answer yet.
    Connecting,
    /// A peer has called, and the handler has not decided.
    Undecided,
    /// This end has accepted, and the peer has yet to confirm.
    Accepted,
    /// It carries messages.
    Open,
    /// This end has closed it, and waits for acknowledgements or for the peer's confirmation.
    Closing,
    /// It is over.
    Ended(Cause),
}

impl fmt::Display for ConnectionState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connecting => "connecting",
            Self::Undecided => "undecided",
            Self::Accepted => "accepted",
            Self::Open => "open",
            Self::Closing => "closing",
            Self::Ended(cause) => return write!(f, "ended ({cause})"),
        })
    }
}

/// A connection at one moment, as `TCP_INFO` gives a TCP socket. `Display` puts it on one line.
///
/// Windows are counted in segments. A segment is the data of one packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "TCP_INFO")]
pub struct Stats {
    /// The connection's name in the log.
    pub connection: ConnectionId,
    /// Where it is in its life.
    pub state: ConnectionState,
    /// The peer's address.
    pub peer: Address,
    /// The service that the caller asked for.
    pub called: Tsap,
    /// The caller's name for its own end.
    pub calling: Tsap,
    /// What [`Context::options`] gives, or `None` if the connection has never been open.
    pub options: Option<CallOptions>,
    /// The most octets in a segment, or zero until that is agreed.
    pub segment_size: usize,
    /// Whether several messages may share a segment.
    pub packing: bool,
    /// The smoothed round-trip time. It is `None` before the first sample, and in classes 0 to 3.
    #[doc(alias = "rtt")]
    pub round_trip: Option<Duration>,
    /// The segments that the peer will take, from the oldest that is not acknowledged. It is `None` if
    /// the peer has stated no window.
    pub peer_window: Option<usize>,
    /// The segments that congestion control allows in flight. It is `None` in classes 0 to 3, and may be
    /// before the first acknowledgement.
    #[doc(alias = "cwnd")]
    pub congestion_window: Option<usize>,
    /// The segments that this end has reserved memory to receive.
    pub receive_window: usize,
    /// Whether this end has deferred a message, so that all later ones wait too.
    pub is_receiving_paused: bool,
    /// Segments that were sent and are not acknowledged.
    pub segments_in_flight: usize,
    /// Their octets of payload.
    pub octets_in_flight: u64,
    /// Octets of payload that are queued and were never sent.
    pub octets_unsent: u64,
    /// Packets of any kind that were sent again.
    pub retransmissions: u64,
    /// The messages and octets so far.
    pub progress: Progress,
    pub(crate) variant: Option<u8>,
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, peer {}, TSAP {}", self.state, self.peer, self.called)?;
        if let Some(time) = self.round_trip {
            write!(f, ", round trip {time:.1?}")?;
        }
        let windows = [
            ("peer's", self.peer_window),
            ("congestion", self.congestion_window),
            ("receive", Some(self.receive_window)),
        ];
        for (name, segments) in windows {
            segments.map_or(Ok(()), |segments| write!(f, ", {name} window {segments}"))?;
        }
        let Self { octets_in_flight, octets_unsent, retransmissions, .. } = self;
        write!(
            f,
            ", octets in flight {octets_in_flight}, unsent {octets_unsent}, \
             retransmissions {retransmissions}{}",
            if self.is_receiving_paused { ", receiving paused" } else { "" }
        )
    }
}

/// What loss recovery has last told the service. A handler runs while the protocol's state is borrowed,
/// so it cannot ask then. Zero stands for unknown, and the types are small because every connection
/// pays for them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathEstimate {
    round_trip_nanos: f32,
    congestion_window: u32,
    pub(super) retransmissions: u32,
}

/// What a send buffer holds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backlog {
    segments_in_flight: usize,
    octets_in_flight: u64,
    octets_unsent: u64,
}

impl Service<'_> {
    /// Records the smoothed round-trip time and the congestion window for [`Context::stats`].
    #[inline]
    pub(crate) fn set_path_estimate(&mut self, round_trip: Nanos, congestion_window: u32) {
        let path = &mut self.state_mut().path;
        path.round_trip_nanos = round_trip as f32;
        path.congestion_window = congestion_window;
    }
}

impl Context {
    /// A snapshot of a connection. It can be had until [`closed`](super::Handler::closed) returns.
    ///
    /// This walks the connection's send buffer, so do not call it for each message.
    pub fn stats(&self, connection: ConnectionId) -> Option<Stats> {
        let is_being_closed = self.being_closed.is_some_and(|it| self.table.id(it.0) == connection);
        let is_known = is_being_closed || self.table.phase(connection) != Phase::Free;
        is_known.then(|| self.stats_in(connection.slot))
    }

    pub(super) fn backlog(&self, slot: Slot) -> Backlog {
        let buffer = &self.table[slot].send_buffer;
        let (octets_in_flight, octets_unsent) = buffer.octets(&self.pool);
        Backlog {
            segments_in_flight: buffer.segments_sent(&self.pool),
            octets_in_flight,
            octets_unsent,
        }
    }

    pub(super) fn stats_in(&self, slot: Slot) -> Stats {
        let (state, cold) = (&self.table[slot], self.table.cold(slot));
        let ConnectionInfo { route, called, calling, .. } = cold.info;
        let PathEstimate { round_trip_nanos, congestion_window, retransmissions } = state.path;
        let Backlog { segments_in_flight, octets_in_flight, octets_unsent } =
            match self.being_closed {
                Some((closed, backlog)) if closed == slot => backlog,
                _ => self.backlog(slot),
            };
        Stats {
            connection: self.table.id(slot),
            state: match state.phase {
                Phase::Free | Phase::Connecting => ConnectionState::Connecting,
                Phase::Undecided => ConnectionState::Undecided,
                Phase::Accepted => ConnectionState::Accepted,
                Phase::Open => ConnectionState::Open,
                Phase::Closing => ConnectionState::Closing,
                Phase::Ended(cause) | Phase::Orphaned(cause) => ConnectionState::Ended(cause),
            },
            peer: route.address(),
            called,
            calling,
            options: self.options_in(slot),
            segment_size: state.send_buffer.segment_size(),
            packing: state.send_buffer.packs(),
            round_trip: Some(Duration::from_nanos(round_trip_nanos as u64))
                .filter(|time| !time.is_zero()),
            peer_window: match state.window_state {
                WindowState::Unstated => None,
                WindowState::Open => Some(state.peer_window as usize),
                WindowState::Closed => Some(0),
            },
            congestion_window: Some(congestion_window as usize).filter(|&window| window > 0),
            receive_window: (1 + state.reserved as usize)
                .saturating_sub(state.receive_buffer.held()),
            is_receiving_paused: state.receive_buffer.read_state == ReadState::Paused,
            segments_in_flight,
            octets_in_flight,
            octets_unsent,
            retransmissions: retransmissions.into(),
            progress: self.get_delivery(slot).0,
            variant: cold.variant,
        }
    }
}
