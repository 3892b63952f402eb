//! The transport service: what a handler sees, whatever the protocol.
//!
//! The service is to a protocol what the socket layer is to TCP. It owns each connection's send and
//! receive buffers, so segmenting, packing, reassembly and back-pressure are written once.
//!
//! A handler's call only changes the connection's service state and puts the connection in the
//! ready queue. The protocol looks at that queue when it transmits. So no call reenters the protocol
//! or the handler.
//!
//! | Who | Uses | In |
//! |---|---|---|
//! | A handler | The public methods of [`Context`] | `requests`, `half_close`, `relay`, `datagrams`, `network`, `timers`, `stats` |
//! | A protocol, for one connection | [`Service`] | `connection`, `transfer`, `control` |
//! | A protocol, for the whole worker | [`ServiceLayer`] | `provider` |
//! | The worker's loop | Crate-private methods of [`Context`] | `dispatch`, `disconnect`, `shortage` |

mod budget;
mod closing;
mod connection;
mod control;
mod datagrams;
mod disconnect;
mod dispatch;
mod errors;
mod gauges;
mod half_close;
mod handler;
mod id;
mod network;
mod opening;
mod options;
pub(crate) mod packing;
#[cfg(test)]
mod property_tests;
mod provider;
mod receive_buffer;
mod relay;
mod requests;
mod segment;
mod send_buffer;
mod shortage;
mod state;
mod stats;
mod timers;
mod transfer;

use std::collections::VecDeque;
use std::{fmt, io};

use self::budget::Budget;
pub use self::closing::{Cause, Closed, Reason};
pub(crate) use self::connection::{Capabilities, Service};
pub(crate) use self::control::{ControlSupport, Signals};
pub use self::datagrams::Datagram;
use self::datagrams::DatagramQueue;
pub use self::errors::{ConnectError, SendError};
pub use self::gauges::Gauges;
pub use self::handler::{Delivery, Handler, Message};
pub use self::id::ConnectionId;
pub(crate) use self::network::NetworkRequest;
pub use self::opening::{Answer, Connect, Request};
pub(crate) use self::opening::{ConnectionInfo, Decision, MAX_CONNECT_DATA, Refusal, UserData};
pub use self::options::{CallOptions, Level, Quality};
pub(crate) use self::provider::ServiceLayer;
pub(crate) use self::receive_buffer::DynHandler;
pub(crate) use self::segment::{Content, Segment, SegmentPool, SegmentState, Transmission};
use self::shortage::Shortage;
pub(crate) use self::state::Phase;
pub use self::state::Progress;
use self::state::ServiceTable;
pub use self::stats::{ConnectionState, Stats};
use self::timers::HandlerTimers;
pub use self::timers::TimerId;
use crate::framing::LinkLayer;
use crate::storage::Slot;
use crate::{Config, Counters, Instant, Waker};

/// The most octets in an expedited message.
pub(crate) const MAX_EXPEDITED: usize = 16;

/// A handler's way into its worker: connections, sending, timers and the time.
///
/// No method blocks or does I/O. What a handler asks for is sent in the same loop iteration.
///
/// A [`ConnectionId`] of another worker names no connection here. Sending on it fails as
/// [`SendError::OtherWorker`], and a method that cannot fail logs a warning and does nothing.
pub struct Context {
    now: Instant,
    counters: Counters,
    pool: SegmentPool,
    table: ServiceTable,
    link_layer: LinkLayer,
    budget: Budget,
    max_message: usize,
    /// Connections with something for the protocol to do.
    ready: VecDeque<Slot>,
    /// Connections that the handler has asked for, and that the protocol has not started yet.
    outgoing: VecDeque<Slot>,
    /// Connections with something to tell the handler.
    notifications: VecDeque<Slot>,
    shortage: Shortage,
    /// The connections that have not ended, and whose peer's window is closed.
    closed_windows: usize,
    /// The connection that `Handler::closed` is being called for, and what it had left to send.
    being_closed: Option<(Slot, stats::Backlog)>,
    datagrams: DatagramQueue,
    network_requests: VecDeque<NetworkRequest>,
    timers: HandlerTimers,
    /// Holds a reassembled message while the handler looks at it.
    message_copy: Vec<u8>,
    /// Holds a segment from a reorder buffer while the handler looks at it.
    segment_copy: Vec<u8>,
    waker: Waker,
    worker: usize,
    run_state: RunState,
    is_relay: bool,
}

/// How near the worker is to stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum RunState {
    Running,
    /// The handler has asked for a stop, and the worker has not acted on that yet.
    StopRequested,
    Stopping,
}

impl Context {
    pub(crate) fn new(
        Config { limits, lifetimes, .. }: &Config,
        link_layer: LinkLayer,
        worker: usize,
        waker: Waker,
        now: Instant,
    ) -> io::Result<Self> {
        let buffer_size = SegmentPool::buffer_size_for(link_layer.mtu);
        let budget = Budget::new(limits, buffer_size);
        let pool = SegmentPool::new(budget.buffers() * buffer_size, buffer_size)?;
        let connections = budget.connections();
        crate::storage::check_table_headroom(connections)?;
        Ok(Self {
            now,
            counters: Counters::default(),
            table: ServiceTable::new(connections, worker),
            link_layer,
            budget,
            max_message: limits.message,
            ready: VecDeque::with_capacity(connections),
            outgoing: VecDeque::with_capacity(connections),
            notifications: VecDeque::with_capacity(connections),
            shortage: Shortage::new(connections, lifetimes),
            closed_windows: 0,
            being_closed: None,
            datagrams: DatagramQueue::default(),
            network_requests: VecDeque::new(),
            timers: HandlerTimers::new(),
            // These may first be needed long after start-up, when nothing should allocate.
            message_copy: Vec::with_capacity(pool.buffer_size()),
            segment_copy: Vec::with_capacity(pool.buffer_size()),
            pool,
            waker,
            worker,
            run_state: RunState::Running,
            is_relay: false,
        })
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("worker", &self.worker)
            .field("now", &self.now)
            .field("connections", &self.table.len())
            .finish_non_exhaustive()
    }
}
