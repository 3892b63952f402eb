//! The figures of a whole server, gathered from its workers when a load asks.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tp4x_engine::{Context, Control, Counters, Instant, Waker};
use tp4x_xdp::{Nic, NicDrops};

use crate::Host;
use crate::cores::pinned_core;
use crate::frames::NicWatch;
use crate::kernel_proof::KernelProof;
use crate::measure::thread_time;

/// How long a client is kept waiting for the interface's counters.
const NIC_TIMEOUT: Duration = Duration::from_secs(1);

/// The answer of the status service, as JSON. Everything counts from the server's start.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) cpu_ns: u64,
    pub(crate) counters: BTreeMap<String, u64>,
    /// Only if it was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<Box<Description>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) host: Host,
    /// Whether the client runs on the server's kernel, and so has the same cores.
    #[serde(default)]
    pub(crate) is_same_kernel: bool,
}

/// Where the workers post their figures. Its lock is taken only when a client asks for something.
#[derive(Debug, Default)]
pub(super) struct StatusBoard {
    /// Each worker's latest figures, by the worker's number.
    snapshots: Mutex<BTreeMap<usize, Snapshot>>,
    engine: OnceLock<Control>,
    description: OnceLock<(Host, Option<NicWatch>)>,
}

#[derive(Debug)]
struct Snapshot {
    waker: Waker,
    core: Option<usize>,
    cpu: Duration,
    counters: Counters,
}

impl StatusBoard {
    pub(super) fn watch(&self, engine: &Control) {
        self.engine.get_or_init(|| engine.clone());
    }

    pub(super) fn describe(&self, host: Host, nic: Option<Nic>) {
        self.description.get_or_init(|| {
            let host = host.with_nic(nic.as_ref());
            let watch = nic.map(NicWatch::start).transpose().unwrap_or_else(|error| {
                log::warn!("clients will not get the interface's own counters: {error}");
                None
            });
            (host, watch)
        });
    }

    pub(super) fn post(&self, cx: &Context) {
        let (waker, counters) = (cx.waker(), cx.counters().clone());
        let mut snapshots = self.snapshots();
        let core = snapshots.get(&cx.worker()).map_or_else(pinned_core, |earlier| earlier.core);
        snapshots.insert(cx.worker(), Snapshot { waker, core, cpu: thread_time(), counters });
    }

    /// Wakes every worker, so that it posts its current figures.
    pub(super) fn ask_all(&self) {
        self.snapshots().values().for_each(|post| post.waker.wake());
    }

    pub(super) fn wake(&self, worker: usize) {
        self.snapshots().get(&worker).into_iter().for_each(|post| post.waker.wake());
    }

    /// The number of a worker that has started, counting round and round.
    pub(super) fn nth_worker(&self, n: usize) -> usize {
        let snapshots = self.snapshots();
        snapshots.keys().nth(n % snapshots.len().max(1)).copied().unwrap_or(0)
    }

    /// The engine's counters, or else this worker's.
    pub(super) fn counters(&self, cx: &Context) -> Counters {
        self.engine.get().map_or_else(|| cx.counters().clone(), Control::counters)
    }

    /// The interface's counters, once they have been read after `time` or that has taken too long.
    pub(super) fn nic_drops_since(&self, time: Instant, now: Instant) -> Option<NicDrops> {
        let Some((_, Some(watch))) = self.description.get() else {
            return Some(NicDrops::default());
        };
        watch.since(if now < time + NIC_TIMEOUT { time } else { Instant::ZERO })
    }

    pub(super) fn status(&self, description: Option<Description>) -> Status {
        let mut cpu = Duration::ZERO;
        let mut posted = Counters::default();
        for post in self.snapshots().values() {
            cpu += post.cpu;
            posted += &post.counters;
        }
        Status {
            cpu_ns: cpu.as_nanos() as u64,
            counters: crate::outcome::by_name(&posted),
            description: description.map(Box::new),
        }
    }

    /// The description for the client that sent `proof`.
    pub(super) fn build_description(
        &self,
        cx: &Context,
        proof: KernelProof,
        has_details: bool,
    ) -> Description {
        let mut host = self.description.get().map(|(it, _)| it.clone()).unwrap_or_default();
        host.cores = self.snapshots().values().filter_map(|post| post.core).collect();
        host.mtu = crate::host::mtu(cx);
        Description {
            host: if has_details { host } else { host.strip_details() },
            is_same_kernel: proof.is_from_this_kernel(),
        }
    }

    fn snapshots(&self) -> MutexGuard<'_, BTreeMap<usize, Snapshot>> {
        self.snapshots.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
