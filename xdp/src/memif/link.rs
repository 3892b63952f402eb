//! One worker's link.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::time::Duration;

use tp4x_engine::link::{FRAME_OVERHEAD, Ledger, Link, PeerDisconnect};
use tp4x_engine::{Counter, Counters, Instant, MacAddress};

use super::control::ControlThread;
use super::fault::Fault;
use super::interrupt::InterruptSet;
use super::mailbox::Notifier;
use super::receive::Receiver;
use super::ring::MAX_LOG2_SLOTS;
use super::session::{Membership, Queues, Stage};
use super::transmit::Transmitter;
use crate::frame::{BATCH, Backoff, ETHERNET_HEADER, NEVER};
use crate::ledger::FileLedger;
use crate::sys::PollSet;

/// The batches that are sure to empty the longest ring.
const BATCHES_IN_A_RING: usize = 1 << MAX_LOG2_SLOTS;
/// DPDK reads the request for interrupts without a fence, and so may miss one that is made just as it
/// sends. The rings are looked at once more after this time.
const SECOND_LOOK: Duration = Duration::from_millis(1);
/// Stands for no timeout. Returning early is allowed.
const LONGEST_SLEEP: Duration = Duration::from_secs(3_600);

/// One worker's [`Link`] over memif, from [`Builder::open`](super::Builder::open).
///
/// While there is no peer, frames are lost as if a cable were out. No fault of a peer makes the link
/// fail. When the peer has gone, the link delivers its last frames and then reports
/// [`Link::peer_disconnect`]. All links of one `open` must be polled or dropped for that, and for any of
/// them to take a new peer.
#[derive(Debug)]
pub struct MemifLink {
    address: MacAddress,
    membership: Option<Membership>,
    /// The rings, while the stage is [`Stage::Reading`].
    queues: Option<Queues>,
    /// The batches that may still be read from a peer that has gone.
    last_batches: usize,
    incoming: Box<[u8]>,
    outgoing: Box<[u8]>,
    held: Option<Held>,
    /// How long a frame may be held.
    longest_wait: Duration,
    backoff: Backoff,
    interrupts: InterruptSet,
    /// It polls `interrupts`.
    sleep: PollSet,
    /// The peer has been asked to raise an interrupt when it sends.
    wants_interrupts: bool,
    counters: Counters,
    worker: usize,
    control: Arc<ControlThread>,
    /// Last, so that the address is given up only after the socket has closed.
    ledger: Option<Arc<FileLedger>>,
}

/// A frame in `outgoing` for which the ring had no room.
#[derive(Clone, Copy, Debug)]
struct Held {
    len: usize,
    /// When it is discarded. The next flush sets this.
    until: Instant,
}

impl MemifLink {
    pub(super) fn new(
        address: MacAddress,
        mtu: usize,
        longest_wait: Duration,
        (control, worker): (Arc<ControlThread>, usize),
        ledger: Option<Arc<FileLedger>>,
    ) -> io::Result<Self> {
        let interrupts = InterruptSet::new(&control.common.notifiers[worker].event)?;
        let buffer = || vec![0; mtu + FRAME_OVERHEAD].into();
        let mut link = Self {
            address,
            membership: None,
            queues: None,
            last_batches: 0,
            incoming: buffer(),
            outgoing: buffer(),
            held: None,
            longest_wait,
            backoff: Backoff::new(),
            sleep: PollSet::new([interrupts.as_fd()]),
            interrupts,
            wants_interrupts: false,
            counters: Counters::default(),
            worker,
            control,
            ledger,
        };
        link.follow_session();
        Ok(link)
    }

    #[inline(always)]
    fn notifier(&self) -> &Notifier {
        &self.control.common.notifiers[self.worker]
    }

    fn receivers(&self) -> impl Iterator<Item = &Receiver> {
        self.queues.iter().flat_map(|queues| &queues.receivers)
    }

    /// Takes the next step from one peer to another, if it is due. The link is notified again whenever a
    /// further step becomes possible.
    #[cold]
    fn follow_session(&mut self) {
        self.notifier().clear();
        let Some(membership) = &mut self.membership else { return self.attach() };
        match membership.stage() {
            Stage::Reading if membership.has_peer_gone() => self.drain(),
            Stage::Drained => {
                if membership.start_reporting() {
                    self.notifier().notify();
                }
            }
            Stage::Reporting(_) => membership.mark_finished(),
            Stage::Finished if membership.have_all_finished() => self.attach(),
            Stage::Reading | Stage::Finished => {}
        }
    }

    /// Takes the next session's rings, if there is a next session.
    fn attach(&mut self) {
        (self.membership, self.queues) = self.control.common.mailboxes[self.worker].take().unzip();
        self.wants_interrupts = false;
        self.last_batches = BATCHES_IN_A_RING;
        self.outgoing.fill(0);
        let added = self.receivers().try_for_each(|it| self.interrupts.add(&it.ring.interrupt));
        if let Err(fault) = added {
            self.drop_peer(fault, Counter::KernelReceiveInvalid);
        } else if self.membership.as_ref().is_some_and(Membership::has_peer_gone) {
            self.notifier().notify();
        }
    }

    /// The peer has gone. What it sent before it left is read first.
    fn drain(&mut self) {
        if self.last_batches > 0 && self.receivers().any(Receiver::has_work) {
            self.last_batches -= 1;
            self.notifier().notify();
        } else {
            self.detach();
        }
    }

    fn detach(&mut self) {
        self.receivers().for_each(|receiver| self.interrupts.remove(&receiver.ring.interrupt));
        self.queues = None;
        self.discard_held();
        self.membership.iter_mut().for_each(Membership::mark_drained);
    }

    #[cold]
    fn drop_peer(&mut self, fault: Fault, counter: Counter) {
        self.counters.add(counter, 1);
        if let Some(membership) = &self.membership {
            membership.report_fault(fault);
        }
        self.detach();
    }

    fn discard_held(&mut self) {
        self.counters.add(Counter::KernelTransmitDropped, self.held.take().is_some().into());
    }

    /// Returns whether the first `len` octets of `outgoing` are dealt with: sent, or lost.
    #[inline(always)]
    fn push(&mut self, len: usize) -> bool {
        let Some(queues) = &mut self.queues else {
            self.counters.add(Counter::KernelTransmitDropped, 1);
            return true;
        };
        let frame = &self.outgoing[..len];
        let pushed = queues.sender.with(
            #[inline(always)]
            |ring| ring.push(frame),
        );
        pushed.unwrap_or_else(|fault| {
            self.drop_peer(fault, Counter::KernelTransmitInvalid);
            true
        })
    }

    #[cold]
    fn push_held(&mut self) {
        if let Some(held) = self.held.take() {
            if self.push(held.len) {
                self.backoff = Backoff::new();
            } else {
                self.held = Some(held);
            }
        }
    }

    /// Readies the rings for a sleep, and returns the longest that it may last.
    fn ask_for_interrupts(&mut self) -> io::Result<Option<Duration>> {
        self.interrupts.clear()?;
        self.receivers().for_each(|receiver| receiver.ring.ask_for_interrupts(true));
        self.wants_interrupts = true;
        // Pairs with the fence of a sender that has published frames.
        fence(SeqCst);
        // A receiver raises no interrupt when it makes room.
        Ok(self.held.is_some().then(|| self.backoff.after(false)))
    }

    #[cold]
    fn decline_interrupts(&mut self) {
        self.receivers().for_each(|receiver| receiver.ring.ask_for_interrupts(false));
        self.wants_interrupts = false;
    }

    /// Sleeps with interrupts on, unless a frame has come.
    fn sleep(&mut self, waker: BorrowedFd<'_>, timeout: Duration) -> io::Result<()> {
        let first = timeout.min(SECOND_LOOK);
        for span in [first, timeout - first].into_iter().filter(|span| !span.is_zero()) {
            if self.receivers().any(Receiver::has_work) {
                break;
            }
            self.sleep.wait(waker, span)?;
            if self.sleep.was_woken() {
                break;
            }
        }
        Ok(())
    }
}

impl Link for MemifLink {
    #[inline]
    fn address(&self) -> MacAddress {
        self.address
    }

    #[inline]
    fn mtu(&self) -> usize {
        self.outgoing.len() - FRAME_OVERHEAD
    }

    #[inline]
    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.receive_few(now, BATCH, each)
    }

    #[inline]
    fn receive_few(
        &mut self,
        _: Instant,
        most: usize,
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        if self.notifier().is_pending() {
            self.follow_session();
        }
        let Some(queues) = &mut self.queues else { return Ok(0) };
        let mut count = 0;
        let outcome = queues.receivers.iter_mut().try_for_each(|receiver| {
            receiver.receive(most.clamp(1, BATCH), &mut self.incoming, |frame| match frame {
                Some(frame) => {
                    each(frame);
                    count += 1;
                }
                None => self.counters.add(Counter::KernelReceiveDropped, 1),
            })
        });
        if let Err(fault) = outcome {
            self.drop_peer(fault, Counter::KernelReceiveInvalid);
        }
        if self.wants_interrupts && count > 0 {
            self.decline_interrupts();
        }
        Ok(count)
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        if self.held.is_some() {
            self.push_held();
        }
        self.held.is_none().then_some(&mut self.outgoing)
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        if self.held.is_some() || !(ETHERNET_HEADER..=self.outgoing.len()).contains(&len) {
            self.counters.add(Counter::KernelTransmitInvalid, 1);
        } else if !self.push(len) {
            self.held = Some(Held { len, until: NEVER });
        }
    }

    #[inline]
    fn flush(&mut self, now: Instant) -> io::Result<()> {
        if let Some(held) = &mut self.held {
            held.until = held.until.min(now + self.longest_wait);
            if now >= held.until { self.discard_held() } else { self.push_held() }
        }
        if let Some(queues) = &mut self.queues
            && queues.sender.with(Transmitter::flush)
        {
            self.counters.add(Counter::Kicks, 1);
        }
        Ok(())
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        let longest = self.ask_for_interrupts()?.unwrap_or(LONGEST_SLEEP);
        let outcome = self.sleep(waker, timeout.map_or(longest, |timeout| timeout.min(longest)));
        self.decline_interrupts();
        outcome
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let second_look = (!self.wants_interrupts).then_some(SECOND_LOOK);
        let longest = self.ask_for_interrupts()?;
        let at_once = self.receivers().any(Receiver::has_work).then_some(Duration::ZERO);
        Ok((self.interrupts.as_fd(), [second_look, longest, at_once].into_iter().flatten().min()))
    }

    fn add_counters(&mut self, counters: &mut Counters) {
        *counters += &self.counters;
    }

    fn ledger(&self) -> Option<Arc<dyn Ledger>> {
        self.ledger.clone().map(|ledger| ledger as _)
    }

    #[inline]
    fn peer_disconnect(&self) -> Option<PeerDisconnect> {
        match self.membership.as_ref()?.stage() {
            Stage::Reporting(disconnect) => Some(disconnect),
            _ => None,
        }
    }
}

impl Drop for MemifLink {
    fn drop(&mut self) {
        self.control.common.mailboxes[self.worker].close();
    }
}
