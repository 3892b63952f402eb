//! One iteration of the run-to-completion loop, and the stages in which a worker stops.
//!
//! The handler and the protocol are trait objects here. Only the methods that use the link are
//! generic, so little is compiled again for each kind of link and handler.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::handoff::HandoffQueue;
use super::shared::{EngineShared, WorkerShared};
use crate::framing::Source;
use crate::link::{Link, PeerDisconnect};
use crate::service::{DynHandler, ServiceLayer};
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::transport::{Protocol, ShardSet};
use crate::{Cause, Context, Counter, Counters, Instant};

/// The frames taken from other workers in one iteration.
const HANDOFF_BATCH: usize = 128;
/// With packing, a full batch can hold all of a peer's requests. The peer would then idle until the
/// last is answered, and the two ends would take turns. So while nothing waits to be sent, a worker
/// asks for only about this many messages before it sends their replies.
const MESSAGES_PER_BATCH: usize = 128;
/// A worker is under heavy load when a batch has this many frames, and this many connections are
/// waiting to transmit.
const HEAVY_LOAD: usize = 32;
/// Under heavy load an iteration reads up to this many batches. The backlog then builds up in the
/// ready queue, and the receive ring does not overflow.
const MAX_BATCHES: usize = 16;
/// How old the counters that other threads see may be.
const PUBLISH_INTERVAL: Nanos = 50 * MILLISECOND;
/// How often an idle worker publishes its counters. A link counts the frames that never reach the
/// worker, and those cause no work.
const REFRESH_INTERVAL: Nanos = SECOND;
/// How long a full link may hold up the disconnects of connections that a stop has aborted.
const ABORT_TIMEOUT: Nanos = 250 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LoopState {
    /// The handler has not been started.
    New,
    Running,
    /// The connections are closing.
    Draining,
    /// The connections that were left are aborted. Their peers are being told, until this time.
    Aborting(Instant),
    /// The worker only hands frames over now, until the other workers are finished too.
    Finished,
}

/// A worker, apart from its link and its handler.
#[derive(Debug)]
pub(super) struct EventLoop {
    pub(super) cx: Context,
    pub(super) engine: Arc<EngineShared>,
    protocol: Box<dyn Protocol>,
    /// The number of the worker that has each shard of this address.
    shards: Vec<usize>,
    /// The frames that hold about [`MESSAGES_PER_BATCH`], going by the latest batch.
    short_batch: usize,
    state: LoopState,
    /// How long connections may drain after the handler has asked for a stop.
    grace: Duration,
    /// When to publish the counters, or never if nothing has happened since the last time.
    publish_at: Instant,
    /// When an idle iteration publishes the counters again. No sleep is cut short for this.
    refresh_at: Instant,
    /// The link's own counters, as far as they have been added to the context's.
    link_counters: Counters,
}

impl EventLoop {
    pub(super) fn new(
        cx: Context,
        engine: Arc<EngineShared>,
        protocol: Box<dyn Protocol>,
        shards: Vec<usize>,
        grace: Duration,
    ) -> Self {
        Self {
            cx,
            engine,
            protocol,
            shards,
            short_batch: usize::MAX,
            state: LoopState::New,
            grace,
            publish_at: Instant::NEVER,
            refresh_at: Instant::ZERO,
            link_counters: Counters::default(),
        }
    }

    #[inline]
    pub(super) fn shared(&self) -> &WorkerShared {
        &self.engine.workers[self.cx.worker()]
    }

    /// Does all that is due at `now`, and returns whether there was anything.
    pub(super) fn iterate(
        &mut self,
        link: &mut impl Link,
        handler: &mut dyn DynHandler,
        now: Instant,
    ) -> io::Result<bool> {
        let connections = self.cx.connections();
        self.cx.set_now(now.max(self.cx.now()));
        if self.state != LoopState::Running || self.engine.is_stopping() || self.cx.stop_requested()
        {
            self.advance_state(handler);
        }
        let mut received = self.protocol.begin(link, &mut ServiceLayer::new(&mut self.cx, handler));
        for _ in 0..MAX_BATCHES {
            let batch = self.receive(link, handler)?;
            received += batch;
            if let Some(disconnect) = link.peer_disconnect() {
                self.handle_disconnect(disconnect, handler);
                // It counts as work, and the link must not take a new peer before the flush.
                received += 1;
                break;
            }
            if batch < HEAVY_LOAD || self.cx.ready_len() < HEAVY_LOAD {
                break;
            }
        }
        // Timers come after frames. If the worker was paused, the answer that a timer waits for may
        // be among the frames that have queued up.
        self.protocol.expire(&mut ServiceLayer::new(&mut self.cx, handler));
        let woken = self.shared().waker.take_pending();
        if woken {
            handler.woken(&mut self.cx);
        }
        let notified = self.cx.dispatch(handler);
        let sent = self.protocol.transmit(link, &mut ServiceLayer::new(&mut self.cx, handler));
        link.flush(now)?;
        self.cx.unblock_starved();
        let worked = received + sent > 0 || woken || notified;
        if self.is_publishing_due(worked || connections != self.cx.connections(), now) {
            self.publish(link);
        }
        Ok(worked)
    }

    /// Takes one batch from the link and one from other workers. Returns the number of frames.
    #[inline]
    fn receive(&mut self, link: &mut impl Link, handler: &mut dyn DynHandler) -> io::Result<usize> {
        let mut to_wake = ShardSet::EMPTY;
        let most = if self.cx.ready_len() == 0 { self.short_batch } else { usize::MAX };
        let messages_before = self.cx.counters()[Counter::MessagesReceived];
        let mut octets = 0;
        let received = link.receive_few(self.cx.now(), most, |frame| {
            octets += frame.len();
            let cx = &mut ServiceLayer::new(&mut self.cx, handler);
            let owners = self.protocol.receive_frame(frame, Source::Link, cx);
            if owners != ShardSet::EMPTY {
                self.hand_off(frame, owners, &mut to_wake);
            }
        })?;
        if received > 0 {
            self.cx.count_many(Counter::FramesReceived, received);
            self.cx.count_many(Counter::FrameOctetsReceived, octets);
            let messages = self.cx.counters()[Counter::MessagesReceived] - messages_before;
            self.short_batch = match messages as usize {
                messages if messages <= received => usize::MAX,
                messages => (MESSAGES_PER_BATCH * received).div_ceil(messages),
            };
        }
        if self.shards.len() == 1 {
            return Ok(received);
        }
        Ok(received + self.exchange_handoffs(to_wake, HANDOFF_BATCH, handler))
    }

    /// Copies a frame to the shards that own a part of it, and adds those to `to_wake`.
    fn hand_off(&mut self, frame: &[u8], owners: ShardSet, to_wake: &mut ShardSet) {
        for shard in owners {
            let queue = &self.engine.workers[self.shards[shard]].handoff;
            let queued = queue.as_ref().is_some_and(|queue| queue.push(frame));
            self.cx.count(if queued { Counter::HandedOff } else { Counter::DroppedHandOff });
            to_wake.insert(shard);
        }
    }

    /// Wakes the shards that were handed frames, and takes up to `max_frames` handed to this worker.
    fn exchange_handoffs(
        &mut self,
        to_wake: ShardSet,
        max_frames: usize,
        handler: &mut dyn DynHandler,
    ) -> usize {
        let Self { cx, engine, protocol, shards, .. } = self;
        to_wake.for_each(|shard| engine.workers[shards[shard]].waker.signal().notify());
        let Some(queue) = &engine.workers[cx.worker()].handoff else { return 0 };
        queue.drain(max_frames, |frame| {
            protocol.receive_frame(frame, Source::Handoff, &mut ServiceLayer::new(cx, handler));
        })
    }

    /// Ends all that concerns the peer which the link has lost, so that nothing reaches the next one.
    #[cold]
    fn handle_disconnect(&mut self, disconnect: PeerDisconnect, handler: &mut dyn DynHandler) {
        log::debug!("worker {} ends its connections: {disconnect}", self.cx.worker());
        // The peer's last frames may close connections in the normal way.
        self.exchange_handoffs(ShardSet::EMPTY, HandoffQueue::CAPACITY, handler);
        // What other threads have asked for so far was meant for that peer too.
        if self.shared().waker.take_pending() {
            handler.woken(&mut self.cx);
        }
        let cause = Cause::LinkDisconnected(disconnect);
        self.protocol.disconnect(cause, &mut ServiceLayer::new(&mut self.cx, handler));
        self.cx.finish_disconnect(disconnect, handler);
    }

    /// When an iteration next has something to do, unless a frame comes first.
    pub(super) fn next_deadline(&self) -> Instant {
        let WorkerShared { waker, handoff, .. } = self.shared();
        if waker.is_pending() || handoff.as_ref().is_some_and(|queue| !queue.is_empty()) {
            return Instant::ZERO;
        }
        let work = self.cx.next_deadline().min(self.protocol.next_deadline());
        work.min(self.state_deadline()).min(self.publish_at)
    }

    /// Names a resource that is still held, although every connection should be gone.
    pub(super) fn leak(&self) -> Option<&'static str> {
        self.cx.leak().or(self.protocol.leak())
    }
}

/// Starting and stopping.
impl EventLoop {
    /// Starts the handler, unless that has been done.
    pub(super) fn start(&mut self, handler: &mut dyn DynHandler) {
        if self.state == LoopState::New {
            self.state = LoopState::Running;
            handler.start(&mut self.cx);
        }
    }

    #[cold]
    fn advance_state(&mut self, handler: &mut dyn DynHandler) {
        self.start(handler);
        if self.cx.stop_requested() {
            self.engine.stop(self.cx.now() + self.grace);
        }
        if self.state == LoopState::Running && self.engine.is_stopping() {
            self.state = LoopState::Draining;
            self.cx.close_all(handler);
        }
        if self.state_deadline() > self.cx.now() {
            return;
        }
        if self.state == LoopState::Draining && !self.cx.is_empty() {
            self.state = LoopState::Aborting(self.cx.now().after(ABORT_TIMEOUT));
            self.cx.abort_all();
        } else {
            self.finish();
        }
    }

    /// When the state changes, unless something happens first.
    fn state_deadline(&self) -> Instant {
        match self.state {
            LoopState::New => Instant::ZERO,
            LoopState::Running if self.engine.is_stopping() => Instant::ZERO,
            LoopState::Running | LoopState::Finished => Instant::NEVER,
            LoopState::Draining if self.cx.is_empty() && self.protocol.is_flushed() => {
                Instant::ZERO
            }
            LoopState::Draining => self.engine.stop_by(),
            LoopState::Aborting(_) if self.cx.is_idle() && self.protocol.is_flushed() => {
                Instant::ZERO
            }
            LoopState::Aborting(until) => until,
        }
    }

    fn finish(&mut self) {
        if std::mem::replace(&mut self.state, LoopState::Finished) != LoopState::Finished {
            self.engine.finish();
        }
    }

    /// Aborts every connection and tells each peer once, without a call to the handler. A link that
    /// has failed may still send, as one does whose capture file is full.
    pub(super) fn abort_after_failure(
        &mut self,
        link: &mut impl Link,
        handler: &mut dyn DynHandler,
    ) {
        self.cx.abort_all();
        let until = Instant::now().after(ABORT_TIMEOUT);
        while self.cx.ready_len() > 0 && Instant::now() < until {
            self.protocol.transmit(link, &mut ServiceLayer::new(&mut self.cx, handler));
            // The first failure is the one that is reported.
            let _ = link.flush(Instant::now());
        }
    }

    /// Stops the whole engine at once, because this worker has failed.
    pub(super) fn fail(&mut self) {
        self.engine.stop(Instant::ZERO);
        self.finish();
    }

    #[inline]
    pub(super) fn is_stopped(&self) -> bool {
        self.state == LoopState::Finished && self.engine.is_finished()
    }
}

/// Publishing the counters and the gauges to other threads.
impl EventLoop {
    /// The counters of the worker and its link.
    pub(super) fn counters(&mut self, link: &mut impl Link) -> Counters {
        let mut of_link = Counters::default();
        link.add_counters(&mut of_link);
        let more = of_link.since(&self.link_counters);
        self.link_counters += &more;
        more.iter().for_each(|(counter, count)| self.cx.count_many(counter, count as usize));
        self.cx.counters().clone()
    }

    #[inline]
    fn is_publishing_due(&mut self, worked: bool, now: Instant) -> bool {
        if now >= self.publish_at {
            return true;
        }
        if worked && self.publish_at == Instant::NEVER {
            self.publish_at = now.after(PUBLISH_INTERVAL);
        } else if !worked && now >= self.refresh_at {
            self.refresh_at = now.after(REFRESH_INTERVAL);
            return self.publish_at == Instant::NEVER;
        }
        false
    }

    #[cold]
    fn publish(&mut self, link: &mut impl Link) {
        let counters = self.counters(link);
        if let Ok(mut published) = self.engine.workers[self.cx.worker()].published.try_lock() {
            *published = (counters, self.cx.gauges());
            self.publish_at = Instant::NEVER;
        }
    }

    /// Publishes the counters of a worker that has ended. This waits for any reader.
    pub(super) fn publish_last(&mut self, link: &mut impl Link) {
        let counters = self.counters(link);
        *self.shared().published() = (counters, self.cx.gauges());
    }
}
