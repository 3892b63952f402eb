//! Setting up one queue: its UMEM, and a socket for each worker that serves it.

use std::error::Error as _;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use libc::{SOL_SOCKET, SOL_XDP, c_int};
use rustix::io::FdFlags;
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, SocketConfigBuilder, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue};

use super::Options;
use super::memory::{Memory, os_error, queue_size};
use super::plan::{Geometry, QueuePlan};
use super::receive::{Fill, Receiver, Wake};
use super::rings::FillRing;
use super::support::XdpSupport;
use super::transmit::{self, Transmitter};
use super::xsk::{XskReceive, XskTransmit, borrow};
use crate::error::{During, Error};
use crate::frame::BATCH;
use crate::interface::{Interface, Queues};
use crate::quoted::Quoted;
use crate::selector::Selector;
use crate::sys::{self, option, set_option};

/// From <linux/if_xdp.h> of Linux 6.17.
const XDP_MAX_TX_SKB_BUDGET: c_int = 9;
const BUSY_POLL_MICROSECONDS: c_int = 20;

/// The kernel frees a closed socket's queue and locked memory some time after the close.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
const MEMORY_TIMEOUT: Duration = Duration::from_secs(1);

/// What is the same for all queues.
pub(super) struct QueueSetup<'a> {
    pub(super) interface: &'a Interface,
    pub(super) selector: &'a Selector,
    pub(super) options: Options,
    pub(super) geometry: Geometry,
    /// Our own program is on the interface already.
    pub(super) is_attached: bool,
    pub(super) locked_octets: usize,
}

/// The parts of a queue, each with the worker that it is for.
pub(super) struct Queue {
    pub(super) receivers: Vec<(usize, Receiver<XskReceive>)>,
    pub(super) transmitter: Option<(usize, Transmitter<XskTransmit>)>,
    pub(super) zero_copy: bool,
    pub(super) huge_pages: bool,
}

type Rings = (TxQueue, RxQueue, Option<(FillQueue, CompQueue)>);

impl QueueSetup<'_> {
    pub(super) fn open(&self, queue: usize, plan: &QueuePlan) -> Result<Queue, Error> {
        let (memory, chunks) = self.memory(plan)?;
        let (to_send, to_receive) = chunks.split_at(plan.transmit_chunks(self.geometry));
        let mut transmit = None;
        let mut receive = Vec::new();
        let mut common = None;
        for &worker in &plan.receivers {
            let (sending, receiving, first) = self.bind(queue, plan, &memory)?;
            self.tune(borrow(receiving.fd()), plan.allows_preferred_busy_poll(worker))
                .during("set the options of an AF_XDP socket")?;
            if plan.sender == Some(worker) {
                transmit = Some((worker, sending));
            }
            receive.push(receiving);
            common = common.or(first);
        }
        let (mut fill, completion) =
            common.ok_or(io::ErrorKind::NotFound).during("find the queue's fill ring")?;
        // SAFETY: these are the UMEM's receive chunks, which are in no ring yet.
        unsafe { fill.give(&to_receive[..plan.receive_chunks()]) };
        let socket = borrow(receive[0].fd());
        let options: u32 = option(socket, SOL_XDP, libc::XDP_OPTIONS).during("read the mode")?;
        let zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;

        let transmitter = transmit.map(|(worker, ring)| {
            let rings = self.transmit_rings((ring, completion), plan, &memory, to_send)?;
            let settings = transmit::Settings {
                geometry: self.geometry,
                buffers: plan.transmit_buffers,
                address: self.selector.address_of(worker),
                longest_wait: self.options.longest_wait,
                zero_copy,
                busy_poll: self.options.busy_poll && plan.allows_preferred_busy_poll(worker),
            };
            io::Result::Ok((worker, Transmitter::new(rings, settings)))
        });
        let receivers = self.receivers(receive, fill, &memory, zero_copy);
        Ok(Queue {
            transmitter: transmitter.transpose().during("set up the transmit ring")?,
            receivers: plan.receivers.iter().copied().zip(receivers).collect(),
            zero_copy,
            huge_pages: memory.huge_pages,
        })
    }

    fn memory(&self, plan: &QueuePlan) -> Result<(Memory, Vec<FrameDesc>), Error> {
        let created =
            retry(libc::ENOBUFS, MEMORY_TIMEOUT, || true, || Memory::new(plan, self.geometry));
        match created.as_ref().map_err(io::Error::raw_os_error) {
            // ENOBUFS means that the limit on locked memory is reached, and EPERM that the limit is
            // zero.
            Err(Some(libc::ENOBUFS | libc::EPERM)) => {
                Err(Error::MemoryLock { needed: self.locked_octets >> 10 })
            }
            Err(Some(libc::EAFNOSUPPORT)) => Err(Error::XdpUnavailable(
                "this kernel lacks AF_XDP: use one with CONFIG_XDP_SOCKETS, or AF_PACKET".into(),
            )),
            _ => created.during("set up AF_XDP's buffers"),
        }
    }

    fn bind(&self, queue: usize, plan: &QueuePlan, memory: &Memory) -> Result<Rings, Error> {
        let bound = self.try_bind(queue, plan, memory);
        let name = Quoted(&self.interface.name);
        match bound.as_ref().map_err(io::Error::raw_os_error) {
            Err(Some(libc::EBUSY)) if self.has_other_program() => {
                Err(Error::XdpProgramAttached(self.interface.name.clone()))
            }
            Err(Some(libc::EBUSY)) => Err(Error::XdpUnavailable(format!(
                "another AF_XDP socket has queue {queue} of {name}: stop its owner, or use AF_PACKET"
            ))),
            Err(Some(libc::EINVAL)) if self.geometry.is_multi_buffer() && queue == 0 => {
                Err(Error::XdpUnavailable(format!(
                    "AF_XDP needs Linux 6.6 for the MTU of {name}: lower it to 3000, or use AF_PACKET"
                )))
            }
            _ => bound.during("bind an AF_XDP socket"),
        }
    }

    fn try_bind(&self, queue: usize, plan: &QueuePlan, memory: &Memory) -> io::Result<Rings> {
        // With neither mode named, the kernel takes zero-copy if the driver has it.
        let mut flags = BindFlags::empty();
        flags.set(BindFlags::XDP_COPY, plan.zero_copy.is_none());
        flags.set(BindFlags::XDP_USE_NEED_WAKEUP, plan.uses_need_wakeup());
        flags.set(BindFlags::XDP_USE_SG, self.geometry.is_multi_buffer());
        let mut config = SocketConfig::builder();
        config
            .rx_queue_size(queue_size(plan.receive_ring)?)
            .tx_queue_size(queue_size(plan.transmit_ring(self.geometry))?)
            .bind_flags(flags);
        let bind = || bind_socket(self.interface, queue, memory, config);
        // An engine that starts at the same moment keeps the queue, so waiting would be in vain.
        retry(libc::EBUSY, QUEUE_TIMEOUT, || !self.has_other_program(), bind)
    }

    /// Whether someone else has attached a program since the interface was examined.
    fn has_other_program(&self) -> bool {
        !self.is_attached && XdpSupport::of(self.interface).is_ok_and(|it| it.attached.is_some())
    }

    fn tune(&self, socket: BorrowedFd<'_>, is_preferred: bool) -> io::Result<()> {
        rustix::io::fcntl_setfd(socket, FdFlags::CLOEXEC)?;
        if self.options.busy_poll {
            set_option(socket, SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, &c_int::from(is_preferred))?;
            set_option(socket, SOL_SOCKET, libc::SO_BUSY_POLL, &BUSY_POLL_MICROSECONDS)?;
            set_option(socket, SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, &(BATCH as c_int))?;
        }
        Ok(())
    }

    fn transmit_rings(
        &self,
        rings: (TxQueue, CompQueue),
        plan: &QueuePlan,
        memory: &Memory,
        chunks: &[FrameDesc],
    ) -> io::Result<XskTransmit> {
        let socket = borrow(rings.0.fd());
        let size = plan.transmit_ring(self.geometry);
        // Without this option copy mode sends 32 descriptors a kick, and gets more kicks.
        let _ = set_option(socket, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(size as c_int));
        sys::raise_send_buffer(socket, chunks.len() * self.geometry.chunk_size)?;
        XskTransmit::new(rings, size, memory.clone(), chunks, self.geometry)
    }

    fn receivers(
        &self,
        rings: Vec<RxQueue>,
        fill: FillQueue,
        memory: &Memory,
        zero_copy: bool,
    ) -> Vec<Receiver<XskReceive>> {
        let wake = match (self.options.busy_poll, zero_copy) {
            (true, _) => Wake::WhenIdle,
            (false, true) => Wake::OnRequest,
            (false, false) => Wake::Never,
        };
        let fills = Fill::for_sockets(fill, rings.len());
        let receivers = rings.into_iter().zip(fills).enumerate().map(|(at, (ring, fill))| {
            let ring = XskReceive { ring, memory: memory.clone(), first_on_queue: at == 0 };
            Receiver::new(ring, fill, wake)
        });
        receivers.collect()
    }
}

/// The queues that the interface has in use now.
///
/// Where the driver does not say, the kernel is asked which queues a socket could bind to. Only
/// the first is then known to be able to send.
pub(super) fn queues_in_use(interface: &Interface) -> Queues {
    interface.channels().unwrap_or_else(|| {
        let others: Vec<_> = (1..interface.found.most_receive_queues).collect();
        let receive = 1 + others.partition_point(|&queue| queue_exists(interface, queue));
        Queues { receive, transmit: 1 }
    })
}

/// Asks for zero-copy, which a driver that cannot count its queues does not have. The kernel checks
/// the queue's number first, so the error shows whether the queue exists, and the queue stays free.
fn queue_exists(interface: &Interface, queue: usize) -> bool {
    let mut config = SocketConfig::builder();
    config.bind_flags(BindFlags::XDP_ZEROCOPY);
    let bound = Memory::create(UmemConfig::default(), 16, false)
        .and_then(|(memory, _)| bind_socket(interface, queue, &memory, config));
    bound.err().is_none_or(|it| matches!(it.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EBUSY)))
}

fn bind_socket(
    interface: &Interface,
    queue: usize,
    memory: &Memory,
    mut config: SocketConfigBuilder,
) -> io::Result<Rings> {
    let config = config.libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD).build();
    let name = xsk_rs::config::Interface::new(interface.found.name.clone());
    // SAFETY: sockets may share a queue and a UMEM when libxdp loads no program for them.
    unsafe { Socket::new(config, &memory.umem, &name, queue as u32) }
        .map_err(|error| os_error(error.source()))
}

/// Repeats `attempt` while it fails with `transient` and there is reason to go on.
fn retry<T>(
    transient: c_int,
    timeout: Duration,
    is_worthwhile: impl Fn() -> bool,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let deadline = Instant::now() + timeout;
    loop {
        let outcome = attempt();
        let is_transient = outcome.as_ref().is_err_and(|it| it.raw_os_error() == Some(transient));
        if !is_transient || Instant::now() >= deadline || !is_worthwhile() {
            return outcome;
        }
        thread::sleep(Duration::from_millis(5));
    }
}
