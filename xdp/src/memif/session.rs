//! The time with one peer, and each worker's share of its rings.
//!
//! Workers hand frames off to each other, so the links leave a session together, through two barriers:
//!
//! 1. No link reports the disconnect until all have read their last frame. That frame may close a
//!    connection of another worker.
//! 2. No link takes the next peer until all workers have handled the report. Otherwise a worker could
//!    be handed a frame of the new peer, and end its connection with those of the old one.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use tp4x_engine::link::PeerDisconnect;

use super::event::Event;
use super::fault::Fault;
use super::handshake::Rings;
use super::mailbox::Notifier;
use super::receive::Receiver;
use super::transmit::{Sender, Transmitter};

#[derive(Debug)]
pub(super) struct Session {
    /// One for each link.
    notifiers: Arc<[Notifier]>,
    /// The first thing that a worker has found wrong.
    fault: Mutex<Option<Fault>>,
    /// Tells the control thread of `fault`.
    pub(super) fault_event: Event,
    /// The control thread sets this when the peer has gone.
    disconnect: OnceLock<PeerDisconnect>,
    /// The links that have not reached each barrier.
    undrained_count: AtomicUsize,
    unfinished_count: AtomicUsize,
}

impl Session {
    /// Each link must be given a [`Membership`].
    pub(super) fn new(notifiers: Arc<[Notifier]>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            fault: Mutex::new(None),
            fault_event: Event::new()?,
            disconnect: OnceLock::new(),
            undrained_count: AtomicUsize::new(notifiers.len()),
            unfinished_count: AtomicUsize::new(notifiers.len()),
            notifiers,
        }))
    }

    pub(super) fn take_fault(&self) -> Option<Fault> {
        self.fault.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// Tells the links that the peer has gone.
    pub(super) fn end(&self, disconnect: PeerDisconnect) {
        self.disconnect.get_or_init(|| disconnect);
        self.notify_links();
    }

    pub(super) fn notify_links(&self) {
        self.notifiers.iter().for_each(Notifier::notify);
    }

    fn reach_barrier(&self, remaining_count: &AtomicUsize) {
        if remaining_count.fetch_sub(1, AcqRel) == 1 {
            self.notify_links();
        }
    }
}

/// How far one link is with a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Reading,
    /// The link has read its last frame, and waits at the first barrier.
    Drained,
    /// The link reports the disconnect, until its next `receive`.
    Reporting(PeerDisconnect),
    /// The link waits at the second barrier.
    Finished,
}

/// One link's part in a session. Dropping it passes both barriers, so that no other link waits for it.
#[derive(Debug)]
pub(super) struct Membership {
    session: Arc<Session>,
    stage: Stage,
}

impl Membership {
    pub(super) fn new(session: Arc<Session>) -> Self {
        Self { session, stage: Stage::Reading }
    }

    #[inline(always)]
    pub(super) fn stage(&self) -> Stage {
        self.stage
    }

    pub(super) fn has_peer_gone(&self) -> bool {
        self.session.disconnect.get().is_some()
    }

    /// Has the control thread disconnect the peer.
    pub(super) fn report_fault(&self, fault: Fault) {
        self.session.fault.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(fault);
        self.session.fault_event.raise();
    }

    pub(super) fn mark_drained(&mut self) {
        if self.stage == Stage::Reading {
            self.stage = Stage::Drained;
            self.session.reach_barrier(&self.session.undrained_count);
        }
    }

    /// Enters [`Stage::Reporting`] if the first barrier is open, and returns whether it did.
    pub(super) fn start_reporting(&mut self) -> bool {
        let is_open = self.session.undrained_count.load(Acquire) == 0;
        let disconnect = self.session.disconnect.get().filter(|_| is_open);
        disconnect.map(|&disconnect| self.stage = Stage::Reporting(disconnect)).is_some()
    }

    pub(super) fn mark_finished(&mut self) {
        self.mark_drained();
        if std::mem::replace(&mut self.stage, Stage::Finished) != Stage::Finished {
            self.session.reach_barrier(&self.session.unfinished_count);
        }
    }

    /// Whether the second barrier is open.
    pub(super) fn have_all_finished(&self) -> bool {
        self.session.unfinished_count.load(Acquire) == 0
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.mark_finished();
    }
}

/// The rings of one worker.
#[derive(Debug)]
pub(super) struct Queues {
    pub(super) receivers: Vec<Receiver>,
    pub(super) sender: Sender,
}

impl Queues {
    /// With as many pairs as workers, each has its own. Otherwise some workers read several rings or
    /// none, and some send on a ring that they share.
    pub(super) fn deal(rings: Rings, workers: usize) -> Vec<Self> {
        let sending = rings.outgoing.len().min(workers);
        let senders = rings.outgoing.into_iter().take(sending).enumerate().map(|(at, ring)| {
            Sender::for_workers(Transmitter::new(ring), (workers - at).div_ceil(sending))
        });
        let mut senders: Vec<_> = senders.collect();
        let senders = (0..workers).filter_map(|worker| senders[worker % sending].pop());
        let mut all: Vec<_> =
            senders.map(|sender| Self { receivers: Vec::new(), sender }).collect();
        for (at, ring) in rings.incoming.into_iter().enumerate() {
            all[at % workers].receivers.push(Receiver::start(ring));
        }
        all
    }
}
