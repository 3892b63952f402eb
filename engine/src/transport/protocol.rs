//! The interface between the worker's loop and a transport protocol.

use std::fmt::Debug;
use std::sync::Arc;

use super::{Shard, ShardSet};
use crate::framing::Source;
use crate::link::{DynLink, Ledger};
use crate::service::ServiceLayer;
use crate::{Cause, Config, Context, Counter, Instant};

/// What a protocol is started with.
pub(crate) struct Setup<'a> {
    pub(crate) config: &'a Config,
    pub(crate) shard: Shard,
    /// The number of workers in the engine, whatever their addresses.
    pub(crate) workers: usize,
    pub(crate) ledger: Option<Arc<dyn Ledger>>,
    pub(crate) cx: &'a Context,
}

/// One worker's share of a protocol. It does no I/O of its own and reads no clock.
///
/// The first four methods are the steps of a loop iteration, in their order.
pub(crate) trait Protocol: Debug + Send + Sync {
    /// Does what must come before any frame is read. A protocol that runs on network connections
    /// reads those here, and returns how many events and NSDUs there were.
    fn begin(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize;

    /// Handles what this worker owns in a frame, if the protocol runs on frames. Returns the shards
    /// that own the rest.
    fn receive_frame(&mut self, _: &[u8], _: Source, cx: &mut ServiceLayer<'_>) -> ShardSet {
        cx.count(Counter::DroppedForeign);
        ShardSet::EMPTY
    }

    /// Handles the timers that are due.
    fn expire(&mut self, cx: &mut ServiceLayer<'_>);

    /// Gives the link a batch of the frames that are due, and returns how many.
    fn transmit(&mut self, link: &mut dyn DynLink, cx: &mut ServiceLayer<'_>) -> usize;

    /// Ends every connection for `cause` and discards all that waits to be sent, because the link has
    /// lost its peer. Only a link with frames reports that.
    fn disconnect(&mut self, _cause: Cause, _: &mut ServiceLayer<'_>) {}

    /// When the protocol next has something to do, unless a frame comes first.
    fn next_deadline(&self) -> Instant;

    /// Whether a worker without connections may stop. It may not while a peer is still owed the
    /// last packets of a closed connection.
    fn is_flushed(&self) -> bool;

    /// Names a resource that is still held. The simulation asks when no connection should be left.
    fn leak(&self) -> Option<&'static str>;
}
