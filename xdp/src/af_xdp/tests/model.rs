//! A model of one queue of a zero-copy driver, after the source of Intel's.
//!
//! The driver does nothing within a system call. A wake-up or an interrupt only schedules it, and
//! it runs when the test says so. The NIC reads a buffer when it sends, and completes it later
//! still. The model panics if a chunk ever has two owners.

use std::cell::{RefCell, RefMut};
use std::collections::{HashSet, VecDeque};
use std::rc::Rc;
use std::slice;

use rustix::io::Errno;

use crate::af_xdp::plan::{Geometry, HEADROOM, QueuePlan};
use crate::af_xdp::rings::{FillRing, Frame, ReceiveRing, TransmitRings};

/// How the driver takes the loss of its carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Carrier {
    Up,
    /// Like ixgbe and igc: a kick succeeds, and the descriptors stay in the ring.
    SilentlyDown,
    /// A kick fails with this error.
    Down(Errno),
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Descriptor {
    address: usize,
    len: usize,
    continues: bool,
}

#[derive(Debug)]
pub(super) struct Driver {
    geometry: Geometry,
    umem: *mut [u64],
    /// Whether a wake-up or an interrupt has asked it to run.
    is_scheduled: bool,
    /// The system calls that were made to wake it.
    pub(super) wakeups: usize,
    pub(super) carrier: Carrier,

    transmit_ring: VecDeque<Descriptor>,
    /// The addresses that have been submitted and have not been seen to complete.
    in_flight: HashSet<usize>,
    nic_transmit: VecDeque<Descriptor>,
    nic_transmit_size: usize,
    /// Like igc, it takes a descriptor before it looks whether the NIC has room for it.
    pub(super) drops_when_full: bool,
    /// Like mlx5, it clears the transmit flag while it is sure to run again.
    pub(super) clears_flag_while_busy: bool,
    /// The socket has `SO_PREFER_BUSY_POLL` and the transmit queue has its own NAPI instance, so a
    /// kick polls only the receive queue.
    pub(super) kick_only_receives: bool,
    /// The addresses that the driver has read. They complete in this order, by count.
    read: VecDeque<usize>,
    /// How many chunks the NIC has sent, of which the driver has not told yet.
    sent: usize,
    pub(super) completions: VecDeque<usize>,
    partial: Vec<u8>,
    pub(super) wire: Vec<Vec<u8>>,

    fill_ring: VecDeque<usize>,
    /// The receive chunks that the kernel side has.
    posted: HashSet<usize>,
    nic_receive: VecDeque<usize>,
    nic_receive_size: usize,
    /// Frames in the NIC's ring, each with its socket. One without a socket is the host's.
    arrived: VecDeque<(Option<usize>, Vec<Descriptor>)>,
    receive_rings: Vec<VecDeque<Descriptor>>,
    receive_ring_size: usize,
    /// It stops at a frame whose socket's ring is full, where others drop the frame.
    pub(super) stops_when_ring_is_full: bool,
    /// Like ixgbe, it keeps the chunk at which it has stopped, although the kernel has freed it.
    pub(super) reuses_freed_chunk: bool,
    /// The socket was bound with `XDP_USE_NEED_WAKEUP`, without which no driver stops.
    pub(super) uses_need_wakeup: bool,
    pub(super) needs_receive_wakeup: bool,
    /// Frames that found no buffer in the NIC.
    pub(super) missed: usize,
    pub(super) passed_to_host: usize,
}

/// A handle on the driver, which also serves as its transmit rings and its fill ring.
#[derive(Clone, Debug)]
pub(super) struct Model(Rc<RefCell<Driver>>);

impl Model {
    /// The NIC's rings have these sizes. The fill ring has just been given all of the plan's
    /// chunks, after the driver had found it empty.
    pub(super) fn new(
        plan: &QueuePlan,
        geometry: Geometry,
        [receive, transmit]: [usize; 2],
    ) -> Self {
        let octets = plan.chunks(geometry) * geometry.chunk_size;
        let first = plan.transmit_chunks(geometry) * geometry.chunk_size;
        let fill_ring: VecDeque<_> = (first..octets).step_by(geometry.chunk_size).collect();
        Self(Rc::new(RefCell::new(Driver {
            geometry,
            umem: Box::into_raw(vec![0; octets / 8].into()),
            is_scheduled: false,
            wakeups: 0,
            carrier: Carrier::Up,
            transmit_ring: VecDeque::new(),
            in_flight: HashSet::new(),
            nic_transmit: VecDeque::new(),
            nic_transmit_size: transmit,
            drops_when_full: false,
            clears_flag_while_busy: false,
            kick_only_receives: false,
            read: VecDeque::new(),
            sent: 0,
            completions: VecDeque::new(),
            partial: Vec::new(),
            wire: Vec::new(),
            posted: fill_ring.iter().copied().collect(),
            fill_ring,
            nic_receive: VecDeque::new(),
            nic_receive_size: receive,
            arrived: VecDeque::new(),
            receive_rings: vec![VecDeque::new(); plan.receivers.len()],
            receive_ring_size: plan.receive_ring,
            stops_when_ring_is_full: false,
            reuses_freed_chunk: false,
            uses_need_wakeup: plan.uses_need_wakeup(),
            needs_receive_wakeup: true,
            missed: 0,
            passed_to_host: 0,
        })))
    }

    pub(super) fn driver(&self) -> RefMut<'_, Driver> {
        self.0.borrow_mut()
    }

    pub(super) fn socket(&self, number: usize) -> ModelSocket {
        ModelSocket { model: self.clone(), number }
    }
}

impl Driver {
    /// One poll of the driver, if anything has scheduled it.
    pub(super) fn run(&mut self) {
        if std::mem::take(&mut self.is_scheduled) {
            self.poll_transmit();
            self.poll_receive();
        }
    }

    /// The NIC sends up to this many chunks, and raises an interrupt.
    pub(super) fn send(&mut self, chunks: usize) {
        for _ in 0..chunks {
            let Some(chunk) = self.nic_transmit.pop_front() else { break };
            // SAFETY: the descriptor lies within the UMEM, and no buffer is lent meanwhile.
            self.partial
                .extend(unsafe { slice::from_raw_parts(self.at(chunk.address), chunk.len) });
            if !chunk.continues {
                self.wire.push(std::mem::take(&mut self.partial));
            }
            self.sent += 1;
            self.is_scheduled = true;
        }
    }

    /// A frame reaches the NIC, for this socket or else for the host.
    pub(super) fn arrive(&mut self, socket: Option<usize>, frame: &[u8]) {
        // The 82599 and igc round the size of a buffer down to whole KiB.
        let parts = frame.chunks((self.geometry.chunk_size - HEADROOM) & !1023);
        let count = parts.len();
        if count > self.nic_receive.len() || count > 1 && !self.geometry.is_multi_buffer() {
            self.missed += 1;
            return;
        }
        let chunks: Vec<_> = self.nic_receive.drain(..count).collect();
        let descriptors = parts.zip(chunks).enumerate().map(|(at, (part, chunk))| {
            let address = chunk + HEADROOM;
            // SAFETY: the chunk is the NIC's, and has room for the part.
            unsafe { self.at(address).copy_from(part.as_ptr(), part.len()) };
            Descriptor { address, len: part.len(), continues: at + 1 < count }
        });
        self.arrived.push_back((socket, descriptors.collect()));
        self.is_scheduled = true;
    }

    /// Whether a receive chunk is in two rings, or twice in one.
    pub(super) fn has_duplicate_chunk(&self) -> bool {
        let arrived = self.arrived.iter().flat_map(|(_, parts)| parts);
        let filled = arrived.chain(self.receive_rings.iter().flatten());
        let filled = filled.map(|part| part.address - HEADROOM);
        let empty = self.fill_ring.iter().chain(&self.nic_receive).copied();
        let mut seen = HashSet::new();
        !filled.chain(empty).all(|chunk| seen.insert(chunk))
    }

    fn poll_transmit(&mut self) {
        self.completions.extend(self.read.drain(..std::mem::take(&mut self.sent)));
        while self.carrier == Carrier::Up {
            let has_room = self.nic_transmit.len() < self.nic_transmit_size;
            if !has_room && !self.drops_when_full {
                break;
            }
            let Some(chunk) = self.transmit_ring.pop_front() else { break };
            self.read.push_back(chunk.address);
            if !has_room {
                break;
            }
            self.nic_transmit.push_back(chunk);
        }
    }

    fn poll_receive(&mut self) {
        let mut is_blocked = false;
        while let Some((socket, parts)) = self.arrived.pop_front() {
            let size = self.receive_ring_size;
            match socket.map(|socket| &mut self.receive_rings[socket]) {
                Some(ring) if ring.len() + parts.len() <= size => {
                    parts
                        .iter()
                        .for_each(|part| _ = self.posted.remove(&(part.address - HEADROOM)));
                    ring.extend(parts);
                }
                Some(_) if self.stops_when_ring_is_full && self.uses_need_wakeup => {
                    if self.reuses_freed_chunk {
                        self.fill_ring.push_front(parts[0].address - HEADROOM);
                    }
                    self.arrived.push_front((socket, parts));
                    is_blocked = true;
                    break;
                }
                // The chunks of a frame that is dropped or copied for the host are used again.
                dropped => {
                    self.passed_to_host += usize::from(dropped.is_none());
                    self.fill_ring.extend(parts.iter().map(|part| part.address - HEADROOM));
                }
            }
        }
        let waiting: usize = self.arrived.iter().map(|(_, parts)| parts.len()).sum();
        let wanted = self.nic_receive_size - self.nic_receive.len() - waiting;
        let got = wanted.min(self.fill_ring.len());
        self.nic_receive.extend(self.fill_ring.drain(..got));
        self.needs_receive_wakeup = is_blocked || got < wanted;
    }

    fn wake(&mut self) {
        self.wakeups += 1;
        self.is_scheduled = true;
    }

    fn at(&self, address: usize) -> *mut u8 {
        assert!(address < 8 * self.umem.len());
        self.umem.cast::<u8>().wrapping_add(address)
    }

    fn buffer_size(&self) -> usize {
        self.geometry.span * self.geometry.chunk_size
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Box::into_raw`, and the last handle has gone.
        drop(unsafe { Box::from_raw(self.umem) });
    }
}

impl TransmitRings for Model {
    fn buffer(&self, number: usize) -> *mut u8 {
        let driver = self.driver();
        driver.at(number * driver.buffer_size())
    }

    unsafe fn submit(&mut self, frames: &[Frame]) {
        let mut driver = self.driver();
        let chunk_size = driver.geometry.chunk_size;
        for frame in frames {
            for offset in (0..frame.len).step_by(chunk_size) {
                let address = frame.buffer * driver.buffer_size() + offset;
                let left = frame.len - offset;
                assert!(driver.in_flight.insert(address), "a chunk was sent before it completed");
                let chunk =
                    Descriptor { address, len: left.min(chunk_size), continues: left > chunk_size };
                driver.transmit_ring.push_back(chunk);
            }
        }
    }

    fn unread(&mut self) -> usize {
        self.driver().transmit_ring.len()
    }

    fn take_completions(&mut self, mut each: impl FnMut(usize)) {
        let mut driver = self.driver();
        while let Some(address) = driver.completions.pop_front() {
            driver.in_flight.remove(&address);
            each(address / driver.buffer_size());
        }
    }

    fn needs_wakeup(&self) -> bool {
        let driver = self.driver();
        !driver.clears_flag_while_busy || driver.nic_transmit.is_empty()
    }

    fn kick(&mut self) -> rustix::io::Result<()> {
        let mut driver = self.driver();
        if driver.kick_only_receives {
            driver.poll_receive();
            return Ok(());
        }
        driver.wake();
        if let Carrier::Down(error) = driver.carrier { Err(error) } else { Ok(()) }
    }
}

impl FillRing for Model {
    type Chunk = Descriptor;

    unsafe fn give(&mut self, chunks: &[Descriptor]) {
        let mut driver = self.driver();
        for chunk in chunks.iter().map(|chunk| chunk.address - HEADROOM) {
            assert!(driver.posted.insert(chunk), "a chunk was given back twice");
            driver.fill_ring.push_back(chunk);
        }
    }

    fn needs_wakeup(&self) -> bool {
        self.driver().needs_receive_wakeup
    }
}

/// One socket's receive ring.
#[derive(Debug)]
pub(super) struct ModelSocket {
    model: Model,
    number: usize,
}

impl ReceiveRing for ModelSocket {
    type Chunk = Descriptor;
    type Fill = Model;

    fn take(&mut self, into: &mut [Descriptor]) -> usize {
        let ring = &mut self.model.driver().receive_rings[self.number];
        let count = into.len().min(ring.len());
        into.iter_mut().zip(ring.drain(..count)).for_each(|(to, from)| *to = from);
        count
    }

    unsafe fn contents(&self, chunk: &Descriptor) -> &[u8] {
        let driver = self.model.driver();
        assert!(!driver.posted.contains(&(chunk.address - HEADROOM)), "the kernel has this chunk");
        // SAFETY: the chunk lies within the UMEM, and the model does not write it meanwhile.
        unsafe { slice::from_raw_parts(driver.at(chunk.address), chunk.len) }
    }

    fn continues(chunk: &Descriptor) -> bool {
        chunk.continues
    }

    fn wake_driver(&self) {
        // The kernel passes the call on only to a driver that has asked for it.
        let mut driver = self.model.driver();
        driver.wakeups += 1;
        driver.is_scheduled |= driver.needs_receive_wakeup;
    }
}

/// A frame of `len` octets, in which every octet depends on `number`.
pub(super) fn frame(number: usize, len: usize) -> Vec<u8> {
    let head = (number as u32).to_be_bytes();
    (0..len).map(|at| head[at % 4] ^ (at % 251) as u8).collect()
}
