//! The commands from a session to its workers, and their events in return. The queues are
//! lock-free, so neither side ever waits for the other.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::SegQueue;
use tp4x_engine::config::Class;
use tp4x_engine::{Address, Counters, Instant, Waker};

use super::Plan;
use super::error::Failure;
use crate::Faults;
use crate::frames::{Arrived, Report, Sent};
use crate::measure::Latencies;
use crate::server::{Description, Status};

/// The queues between a session and one worker.
#[derive(Debug, Default)]
pub(super) struct WorkerQueues {
    pub(super) commands: SegQueue<Command>,
    pub(super) events: SegQueue<WorkerEvent>,
    /// Emptied histograms, on their way back to the worker.
    pub(super) spares: SegQueue<Latencies>,
}

#[derive(Debug)]
pub(super) enum Command {
    /// Broadcast once for servers.
    Discover,
    /// Send a server a frame that fills this MTU, and a short one.
    Probe(Address, usize),
    /// Open the connections of a run.
    Open(Arc<Plan>),
    /// Begin the warm-up, which counts from this time.
    Start(Instant),
    /// End the run early.
    Stop,
}

#[derive(Debug)]
pub(super) enum WorkerEvent {
    Started(Started),
    Found(Address),
    /// The probe for this MTU has come back.
    Echoed(usize),
    /// A server has answered the question about its host. Older ones give no description.
    Described(Address, Option<Box<Description>>),
    /// This many more connections are open.
    Opened(usize),
    /// All connections are open.
    Ready,
    Sample(Box<IntervalSample>),
    /// A connection has failed, for this reason, and the worker is ending its run.
    Failed(Failure),
    /// The run is over and its connections are closed.
    Finished(Box<FinalResult>),
}

#[derive(Debug)]
pub(super) struct Started {
    pub(super) waker: Waker,
    pub(super) core: Option<usize>,
    pub(super) mtu: Option<usize>,
}

/// Counts that only grow during a run.
#[derive(Clone, Debug, Default)]
pub(super) struct Totals {
    pub(super) messages: u64,
    pub(super) octets: u64,
    /// The part of `octets` that a reverse stream brought.
    pub(super) octets_received: u64,
    pub(super) offered: u64,
    pub(super) counters: Counters,
    pub(super) cpu: Duration,
}

impl Totals {
    pub(super) fn since(&self, earlier: &Self) -> Self {
        Self {
            messages: self.messages.saturating_sub(earlier.messages),
            octets: self.octets.saturating_sub(earlier.octets),
            octets_received: self.octets_received.saturating_sub(earlier.octets_received),
            offered: self.offered - earlier.offered,
            counters: self.counters.since(&earlier.counters),
            cpu: self.cpu.saturating_sub(earlier.cpu),
        }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.messages += other.messages;
        self.octets += other.octets;
        self.octets_received += other.octets_received;
        self.offered += other.offered;
        self.counters += &other.counters;
        self.cpu += other.cpu;
    }
}

/// One worker's part of an interval.
#[derive(Debug)]
pub(super) struct IntervalSample {
    pub(super) from: Instant,
    pub(super) to: Instant,
    pub(super) totals: Totals,
    pub(super) latencies: Latencies,
}

/// What a worker knows only at the end of a run.
#[derive(Debug)]
pub(super) struct FinalResult {
    /// The latencies of the messages that were still outstanding when the time was up.
    pub(super) latencies: Latencies,
    pub(super) summary: MessageSummary,
    pub(super) failed_connections: u64,
    pub(super) reference_waits: u64,
    pub(super) class: Option<Class>,
    /// The messages of each busy connection in the measured time.
    pub(super) shares: Vec<u64>,
    /// Each server's status at the start and at the end of the measured time.
    pub(super) servers: Vec<(Address, [Status; 2])>,
}

/// What became of a workload's messages.
#[derive(Debug, Default)]
pub(super) struct MessageSummary {
    pub(super) faults: Faults,
    pub(super) unsent: u64,
    pub(super) unanswered: u64,
    /// Connections for which the peer has not confirmed that it checked the messages.
    pub(super) unverified: u64,
    /// Nothing tells what has arrived, so a stream is counted as TCP takes it.
    pub(super) counts_at_sender: bool,
    /// Each flow of test frames, unless its server's report is missing.
    pub(super) flows: Vec<Option<FlowResult>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FlowResult {
    pub(super) peer: Address,
    pub(super) sent: Sent,
    pub(super) arrived: Arrived,
    pub(super) server: Report,
}
