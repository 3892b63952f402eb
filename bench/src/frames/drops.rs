//! Where frames were dropped, as far as the two hosts' counters tell.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use serde::{Deserialize, Serialize};
use tp4x_engine::{Counter, Counters, Instant};
use tp4x_xdp::{Nic, NicDrops};

use crate::outcome::Drops;

/// What one host has dropped, of all its traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HostDrops {
    damaged: u64,
    ring: u64,
    kernel_in: u64,
    kernel_out: u64,
    nic_in: u64,
    nic_out: u64,
    /// The interface's `rx_dropped`, which may count frames that were delivered all the same.
    discarded: u64,
}

impl HostDrops {
    /// From an engine's counters, and from its interface's at the start and the end of the same time.
    pub(crate) fn new(counters: &Counters, [first, last]: [NicDrops; 2]) -> Self {
        use Counter::*;
        // The kernel counts a frame for which the fill ring had no buffer under both names.
        let no_buffer = counters[KernelReceiveDropped].min(counters[KernelFillRingEmpty]);
        Self {
            damaged: counters[DroppedChecksum] + counters[DroppedMalformed],
            ring: counters[KernelReceiveRingFull] + no_buffer,
            kernel_in: counters[KernelReceiveDropped] - no_buffer,
            kernel_out: counters[KernelTransmitDropped],
            nic_in: last.receive_errors.saturating_sub(first.receive_errors),
            nic_out: last.transmit.saturating_sub(first.transmit),
            discarded: last.receive_dropped.saturating_sub(first.receive_dropped),
        }
    }

    /// The drops of two hosts together.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            damaged: self.damaged.saturating_add(other.damaged),
            ring: self.ring.saturating_add(other.ring),
            kernel_in: self.kernel_in.saturating_add(other.kernel_in),
            kernel_out: self.kernel_out.saturating_add(other.kernel_out),
            nic_in: self.nic_in.saturating_add(other.nic_in),
            nic_out: self.nic_out.saturating_add(other.nic_out),
            discarded: self.discarded.saturating_add(other.discarded),
        }
    }

    /// Says where `lost` frames went, of the `lost_in_all` between `sender` and `receiver` while those
    /// counted. The receiver's flows found `damaged` ones themselves.
    ///
    /// One drop may show in several counters, so each place gets at most what those before it leave.
    pub(crate) fn place(
        lost: u64,
        lost_in_all: u64,
        damaged: u64,
        sender: &Self,
        receiver: &Self,
    ) -> Drops {
        let mut left = lost_in_all;
        let mut take = |count: u64| {
            let taken = count.min(left);
            left -= taken;
            taken
        };
        let damaged = take(damaged.saturating_add(receiver.damaged));
        let ring = take(receiver.ring);
        let kernel = take(sender.kernel_out.saturating_add(receiver.kernel_in));
        let mut nic = take(sender.nic_out.saturating_add(receiver.nic_in));
        // More than were lost shows that it counts something else.
        nic += take(if receiver.discarded <= lost_in_all { receiver.discarded } else { 0 });
        let mut places = [damaged, ring, kernel, nic, left].map(|count| {
            (u128::from(count) * u128::from(lost) / u128::from(lost_in_all.max(1))) as u64
        });
        let rounded_off = lost - places.iter().sum::<u64>();
        places.iter_mut().max().into_iter().for_each(|largest| *largest += rounded_off);
        let [damaged, ring, kernel, nic, path] = places;
        Drops { damaged, ring, kernel, nic, path }
    }
}

/// Reads an interface's counters for the workers, on a thread of its own, since that can block.
#[derive(Debug)]
pub(crate) struct NicWatch {
    latest: Arc<Mutex<(Instant, NicDrops)>>,
    requests: SyncSender<()>,
}

impl NicWatch {
    /// The thread sleeps until it is asked, and ends with the watch.
    pub(crate) fn start(nic: Nic) -> std::io::Result<Self> {
        let latest = Arc::new(Mutex::new((Instant::ZERO, NicDrops::default())));
        let (requests, asked) = mpsc::sync_channel(1);
        let posted = latest.clone();
        thread::Builder::new().name("tp4x-nic".into()).spawn(move || {
            for () in asked {
                let (now, drops) = (Instant::now(), nic.drops());
                let mut posted = posted.lock().unwrap_or_else(PoisonError::into_inner);
                *posted = (now, drops.unwrap_or(posted.1));
            }
        })?;
        Ok(Self { latest, requests })
    }

    /// The counters, if they have been read since `time`. Otherwise has them read.
    pub(crate) fn since(&self, time: Instant) -> Option<NicDrops> {
        let (read_at, drops) = *self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if read_at < time {
            // If the queue is full, a reading has been asked for already.
            let _ = self.requests.try_send(());
        }
        (read_at >= time).then_some(drops)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lost_frame_has_one_place() {
        let sender = HostDrops { kernel_out: 10, ring: 99, ..HostDrops::default() };
        let receiver = HostDrops { damaged: 3, ring: 20, nic_in: 6, discarded: 5_000, ..sender };
        let place = |lost, in_all| HostDrops::place(lost, in_all, 1, &sender, &receiver);
        assert_eq!(place(100, 100), Drops { damaged: 4, ring: 20, kernel: 10, nic: 6, path: 60 });
        assert_eq!(place(51, 100), Drops { damaged: 2, ring: 10, kernel: 5, nic: 3, path: 31 });
        assert_eq!(place(9, 9), Drops { damaged: 4, ring: 5, ..Drops::default() });
        assert_eq!(place(0, 0), Drops::default());
    }
}
