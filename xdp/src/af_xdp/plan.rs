//! Which worker has a socket on which queue, and how many buffers each needs.

use tp4x_engine::link::FRAME_OVERHEAD;

use crate::frame::BATCH;
use crate::interface::Queues;

/// What the kernel keeps free at the start of every chunk that it receives into.
pub(super) const HEADROOM: usize = 256;
const SMALL_CHUNK: usize = 2048;
const LARGE_CHUNK: usize = 4096;
/// The least that a zero-copy driver receives into a large chunk: some round down to whole KiB.
const LEAST_SEGMENT: usize = 3072;
/// Up to this many sockets, every worker has one on every queue.
const FULL_MESH: usize = 64;
/// The receive chunks that are spread over all sockets, if none then gets too few.
const RECEIVE_BUDGET: usize = 8192;
const FEWEST_RECEIVE_CHUNKS: usize = 128;
const FEWEST_TRANSMIT_BUFFERS: usize = 32;

/// How frames lie in a UMEM.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    /// The longest frame.
    pub(super) capacity: usize,
    pub(super) chunk_size: usize,
    /// The adjacent chunks that make one transmit buffer.
    pub(super) span: usize,
}

impl Geometry {
    pub(super) fn new(mtu: usize, zero_copy: bool) -> Self {
        let capacity = mtu + FRAME_OVERHEAD;
        // The 82599 and igc take the size of a receive buffer in whole KiB. Of a small chunk they
        // would use 1,024 octets, and lose every longer frame, the host's own included.
        let is_small = !zero_copy && HEADROOM + capacity <= SMALL_CHUNK;
        let chunk_size = if is_small { SMALL_CHUNK } else { LARGE_CHUNK };
        Self { capacity, chunk_size, span: capacity.div_ceil(chunk_size) }
    }

    pub(super) fn is_multi_buffer(&self) -> bool {
        HEADROOM + self.capacity > self.chunk_size
    }

    /// The most chunks into which a zero-copy driver splits a frame.
    pub(super) fn segments(&self) -> usize {
        if self.is_multi_buffer() { self.capacity.div_ceil(LEAST_SEGMENT) } else { 1 }
    }
}

/// What a driver in zero-copy mode needs of the plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ZeroCopy {
    /// The chunks that the NIC keeps in each of its receive rings.
    pub(super) nic_receive_ring: usize,
    /// The most frames that may be on their way out, if the driver has a limit.
    pub(super) most_in_flight: Option<usize>,
    /// Workers should send on queues where no other worker has a socket.
    pub(super) exclusive_send_queues: bool,
    /// Busy polling a receive queue also runs its transmit queue.
    pub(super) shares_napi: bool,
    /// Sockets may be bound with `XDP_USE_NEED_WAKEUP`.
    pub(super) uses_need_wakeup: bool,
    /// Queues that exist only while the program is attached may be zero-copy too.
    pub(super) allows_added_queues: bool,
}

/// All queues of an interface. XDP can redirect a frame only to a socket on the queue where it
/// arrived, so every receive queue is served.
#[derive(Debug)]
pub(super) struct Plan {
    pub(super) geometry: Geometry,
    pub(super) queues: Vec<QueuePlan>,
}

/// One queue: its UMEM and its sockets.
#[derive(Debug)]
pub(super) struct QueuePlan {
    /// The workers that have a socket here.
    pub(super) receivers: Vec<usize>,
    /// The worker among `receivers` that sends on this queue.
    ///
    /// A queue has one completion ring, and before Linux 6.17 two senders corrupt it in copy mode.
    /// In zero-copy mode some kernels splice the chunks of two senders' jumbo frames.
    pub(super) sender: Option<usize>,
    /// The size of each socket's receive ring.
    pub(super) receive_ring: usize,
    /// `None` if the queue is bound with `XDP_COPY`.
    pub(super) zero_copy: Option<ZeroCopy>,
    /// The sender's buffers, or zero without one.
    pub(super) transmit_buffers: usize,
}

impl Plan {
    /// Under a limit on locked memory the rings shrink until they take half of it, which leaves
    /// room for a second engine.
    pub(super) fn new(
        workers: usize,
        queues: Queues,
        mtu: usize,
        zero_copy: Option<ZeroCopy>,
        lock_limit: Option<u64>,
    ) -> Self {
        let geometry = Geometry::new(mtu, zero_copy.is_some());
        let exclusive = zero_copy.is_some_and(|driver| driver.exclusive_send_queues);
        let mut plan = Self { geometry, queues: assign_workers(workers, queues, exclusive) };

        let sockets: usize = plan.queues.iter().map(|queue| queue.receivers.len()).sum();
        let usual_buffers = if geometry.is_multi_buffer() { 128 } else { 512 };
        let most_in_flight = zero_copy.and_then(|driver| driver.most_in_flight);
        let transmit_buffers = most_in_flight.map_or(usual_buffers, |most| most.min(usual_buffers));
        for (number, queue) in plan.queues.iter_mut().enumerate() {
            // A NIC that hashes only IP headers puts all our frames on the first queue.
            let sharers = if number == 0 { queue.receivers.len() } else { sockets };
            queue.receive_ring = (RECEIVE_BUDGET / sharers).next_power_of_two().clamp(512, 2048);
            queue.zero_copy = zero_copy;
            queue.transmit_buffers = if queue.sender.is_some() { transmit_buffers } else { 0 };
        }
        while lock_limit.is_some_and(|limit| plan.locked_octets() as u64 > limit / 2)
            && plan.queues[0].receive_ring > FEWEST_RECEIVE_CHUNKS
        {
            plan.queues.iter_mut().for_each(QueuePlan::halve);
        }
        plan
    }

    /// Marks the queues from index `first` on as added by the attach, and returns how many of them
    /// lose zero-copy for that.
    pub(super) fn mark_added_queues(&mut self, first: usize) -> usize {
        let added = self.queues.iter_mut().skip(first);
        added.filter_map(|queue| queue.zero_copy.take_if(|it| !it.allows_added_queues)).count()
    }

    pub(super) fn locked_octets(&self) -> usize {
        let chunks = self.queues.iter().map(|queue| queue.chunks(self.geometry));
        chunks.sum::<usize>() * self.geometry.chunk_size
    }
}

impl QueuePlan {
    /// Whether to bind with `XDP_USE_NEED_WAKEUP`. Without it, the kernel leaves the transmit ring's
    /// flag set, so every batch gets a kick.
    pub(super) fn uses_need_wakeup(&self) -> bool {
        self.zero_copy.is_none_or(|driver| driver.uses_need_wakeup)
    }

    /// Whether the socket of `worker` may have `SO_PREFER_BUSY_POLL`. In zero-copy mode that option
    /// makes a kick run only the receive queue's NAPI instance: see `xsk_no_wakeup`.
    pub(super) fn allows_preferred_busy_poll(&self, worker: usize) -> bool {
        self.sender != Some(worker) || self.zero_copy.is_none_or(|driver| driver.shares_napi)
    }

    /// The number of receive chunks. Even if some workers have stalled, each with a full ring and a
    /// batch in hand, the other workers and the NIC still have all that they can use. A zero-copy
    /// NIC receives the host's other traffic into these chunks too.
    pub(super) fn receive_chunks(&self) -> usize {
        match (self.receivers.len(), self.zero_copy.map_or(0, |driver| driver.nic_receive_ring)) {
            (1, 0) => self.receive_ring,
            (sockets, in_nic) => sockets * (self.receive_ring + 2 * BATCH) + in_nic,
        }
    }

    pub(super) fn transmit_chunks(&self, geometry: Geometry) -> usize {
        self.transmit_buffers * geometry.span
    }

    pub(super) fn chunks(&self, geometry: Geometry) -> usize {
        self.receive_chunks() + self.transmit_chunks(geometry)
    }

    /// Twice the chunks, because the kernel is late to say which entries it has read.
    pub(super) fn fill_ring(&self) -> usize {
        (2 * self.receive_chunks()).next_power_of_two()
    }

    /// The size of the transmit ring and of the completion ring, neither of which is ever full.
    pub(super) fn transmit_ring(&self, geometry: Geometry) -> usize {
        (2 * self.transmit_chunks(geometry)).next_power_of_two()
    }

    fn halve(&mut self) {
        self.receive_ring = (self.receive_ring / 2).max(FEWEST_RECEIVE_CHUNKS);
        let fewest = FEWEST_TRANSMIT_BUFFERS.min(self.transmit_buffers);
        self.transmit_buffers = (self.transmit_buffers / 2).max(fewest);
    }
}

/// Worker `w` sends on queue `w`, if there is one. With `exclusive` and queues to spare, the
/// workers send on the last queues instead, and each is alone there.
fn assign_workers(workers: usize, queues: Queues, exclusive: bool) -> Vec<QueuePlan> {
    let sending_queues = queues.receive.min(queues.transmit);
    let exclusive = exclusive && workers > 1 && sending_queues >= 2 * workers;
    let first = if exclusive { sending_queues - workers } else { 0 };
    let senders = first..sending_queues.min(first + workers);
    let is_full_mesh = workers * queues.receive <= FULL_MESH;
    let plan_queue = |queue: usize| {
        let sender = senders.contains(&queue).then(|| queue - first);
        let receivers = match sender {
            Some(sender) if exclusive => vec![sender],
            _ if is_full_mesh || queue == 0 => (0..workers).collect(),
            _ => vec![queue % workers],
        };
        QueuePlan { receivers, sender, receive_ring: 0, zero_copy: None, transmit_buffers: 0 }
    };
    (0..queues.receive).map(plan_queue).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ICE: ZeroCopy = ZeroCopy {
        nic_receive_ring: 2048,
        most_in_flight: None,
        exclusive_send_queues: true,
        shares_napi: true,
        uses_need_wakeup: true,
        allows_added_queues: false,
    };

    fn combined(count: usize) -> Queues {
        Queues { receive: count, transmit: count }
    }

    #[test]
    fn every_queue_is_served_and_has_at_most_one_sender() {
        for workers in [1, 2, 3, 4, 16, 256] {
            for (receive, transmit) in [(1, 1), (4, 4), (4, 1), (3, 8), (64, 64)] {
                for zero_copy in [None, Some(ICE)] {
                    let queues = Queues { receive, transmit };
                    let plan = Plan::new(workers, queues, 1500, zero_copy, None);
                    assert_eq!(plan.queues.len(), receive);
                    assert_eq!(plan.queues[0].receivers.len(), workers);
                    for (number, queue) in plan.queues.iter().enumerate() {
                        assert!(!queue.receivers.is_empty());
                        let can_send = |it| number < transmit && queue.receivers.contains(&it);
                        assert!(queue.sender.is_none_or(can_send));
                    }
                    let senders = plan.queues.iter().filter_map(|queue| queue.sender);
                    assert!(senders.eq(0..workers.min(receive).min(transmit)));
                }
            }
        }
    }

    #[test]
    fn a_driver_that_batches_for_one_socket_gets_senders_that_are_alone() {
        let plan = Plan::new(2, combined(4), 1500, Some(ICE), None);
        let roles: Vec<_> = plan.queues.iter().map(|it| (&it.receivers[..], it.sender)).collect();
        assert_eq!(roles, [(&[0, 1][..], None), (&[0, 1], None), (&[0], Some(0)), (&[1], Some(1))]);
    }

    #[test]
    fn a_zero_copy_chunk_holds_a_full_frame_when_rounded_down_to_whole_kib() {
        let usable = |zero_copy| (Geometry::new(1500, zero_copy).chunk_size - HEADROOM) & !1023;
        assert_eq!([usable(false), usable(true)], [1024, LEAST_SEGMENT]);
        assert_eq!([1500, 9000].map(|mtu| Geometry::new(mtu, true).segments()), [1, 3]);
    }

    #[test]
    fn the_nics_ring_is_never_given_up_to_a_limit_on_locked_memory() {
        for queue in Plan::new(1, combined(16), 1500, Some(ICE), Some(8 << 20)).queues {
            assert_eq!(queue.receive_ring, FEWEST_RECEIVE_CHUNKS);
            assert!(queue.receive_chunks() >= queue.receive_ring + ICE.nic_receive_ring);
        }
    }

    #[test]
    fn two_engines_fit_the_usual_limit_on_locked_memory() {
        for (workers, mtu) in [(1, 1500), (4, 1500), (1, 9000), (2, 9000)] {
            let plan = Plan::new(workers, combined(1), mtu, None, Some(8 << 20));
            assert!(plan.locked_octets() <= 4 << 20);
        }
    }
}
