//! A wrapper that injects faults into any link.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::impairment::Fault;
use super::{DelayQueue, FRAME_OVERHEAD, FaultInjector, Impairment, Link};
use crate::{Instant, forward_link};

/// The most frames that can be delayed at once. Any more are lost, as in a full queue.
const MAX_DELAYED: usize = 1 << 16;

/// A link that applies an [`Impairment`] to the frames that it sends. Wrap both ends to impair both
/// directions.
///
/// A frame that is neither delayed nor given a fault costs one random number, and is not copied. Up
/// to 65,536 frames can be delayed at once, and those still delayed when the link is dropped are
/// lost.
#[derive(Debug)]
pub struct Impaired<L> {
    link: L,
    injector: FaultInjector,
    undelayed: bool,
    /// How many more frames meet no fault.
    spared: u32,
    delayed: DelayQueue<()>,
    /// The time of the current loop iteration.
    now: Instant,
}

impl<L: Link> Impaired<L> {
    /// Wraps `link`. Links with different addresses meet different faults for the same seed.
    pub fn new(link: L, impairment: &Impairment) -> Self {
        let salt = link.address().octets().iter().fold(0, |salt, &at| salt << 8 | u64::from(at));
        let injector = FaultInjector::new(impairment, salt);
        let delayed = DelayQueue::new(link.mtu() + FRAME_OVERHEAD);
        let undelayed = injector.is_prompt();
        Self { link, undelayed, spared: 0, injector, delayed, now: Instant::ZERO }
    }

    /// Gives the first `frames` frames no fault, so that a test can leave the handshake out. They
    /// are still delayed.
    pub fn sparing(self, frames: u32) -> Self {
        Self { spared: frames, ..self }
    }

    /// The link inside.
    pub fn inner(&self) -> &L {
        &self.link
    }

    fn until_due(&self) -> Option<Duration> {
        (self.delayed.len() > 0).then(|| self.delayed.next_due() - Instant::now())
    }

    #[cold]
    fn impair(&mut self, fault: Option<Fault>, len: usize) {
        let Some(frame) = self.link.frame() else { return };
        let mut at_once = false;
        for delay in self.injector.apply(fault, &mut frame[..len]) {
            if self.undelayed && delay.is_zero() && !at_once {
                at_once = true;
            } else if self.delayed.len() < MAX_DELAYED {
                self.delayed.push(self.now + delay, (), &frame[..len]);
            }
        }
        if at_once {
            self.link.commit(len);
        }
    }

    #[cold]
    fn release(&mut self, now: Instant) {
        while let Some(buffer) = self.link.frame()
            && let Some(((), frame)) = self.delayed.pop(now)
        {
            buffer[..frame.len()].copy_from_slice(&frame);
            self.link.commit(frame.len());
            self.delayed.recycle(frame);
        }
    }
}

impl<L: Link> Link for Impaired<L> {
    forward_link!(link: frame);

    #[inline]
    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.now = now;
        self.link.receive(now, each)
    }

    #[inline]
    fn receive_few(
        &mut self,
        now: Instant,
        most: usize,
        each: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        self.now = now;
        self.link.receive_few(now, most, each)
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        let fault = if self.spared == 0 { self.injector.roll() } else { None };
        self.spared = self.spared.saturating_sub(1);
        match fault {
            None if self.undelayed => self.link.commit(len),
            fault => self.impair(fault, len),
        }
    }

    #[inline]
    fn flush(&mut self, now: Instant) -> io::Result<()> {
        self.now = now;
        if self.link.peer_disconnect().is_some() {
            // The next peer must not get the frames for the previous one.
            self.delayed.clear();
        }
        if self.delayed.next_due() <= now {
            self.release(now);
        }
        self.link.flush(now)
    }

    fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Option<Duration>) -> io::Result<()> {
        self.link.wait(waker, timeout.into_iter().chain(self.until_due()).min())
    }

    fn prepare_wait(&mut self) -> io::Result<(BorrowedFd<'_>, Option<Duration>)> {
        let due = self.until_due();
        let (arrival, timeout) = self.link.prepare_wait()?;
        Ok((arrival, timeout.into_iter().chain(due).min()))
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use rustix::event::{EventfdFlags, eventfd};

    use super::*;
    use crate::link::MemoryLink;

    fn pair(impairment: &str) -> (Impaired<MemoryLink>, MemoryLink) {
        let (near, far) = MemoryLink::pair(1_500).unwrap();
        (Impaired::new(near, &impairment.parse().unwrap()), far)
    }

    /// Sends one frame for each octet value, ten microseconds apart, and calls `each` with the
    /// value of every frame that arrives.
    fn exchange(link: &mut (Impaired<MemoryLink>, MemoryLink), lap: u64, mut each: impl FnMut(u8)) {
        for tick in 0..500 {
            let now = Instant::from_nanos((lap * 500 + tick) * 10_000);
            link.0.receive(now, |_| {}).unwrap();
            if let Ok(octet) = u8::try_from(tick) {
                link.0.frame().unwrap()[..60].fill(octet);
                link.0.commit(60);
            }
            link.0.flush(now).unwrap();
            link.1.receive(now, |frame| each(frame[0])).unwrap();
        }
    }

    fn arrivals(impairment: &str) -> Vec<u8> {
        let mut arrived = Vec::new();
        exchange(&mut pair(impairment), 0, |octet| arrived.push(octet));
        arrived
    }

    #[test]
    fn each_fault_does_what_it_says() {
        let all: Vec<u8> = (0..=255).collect();
        assert_eq!(arrivals(""), all);
        assert_eq!(arrivals("delay=1ms"), all);
        assert_eq!(arrivals("loss=100%"), []);
        assert_eq!(arrivals("dup=100%"), all.iter().flat_map(|&at| [at, at]).collect::<Vec<_>>());
        let mut reordered = arrivals("reorder=20%");
        assert_ne!(reordered, all);
        reordered.sort_unstable();
        assert_eq!(reordered, all);
    }

    #[test]
    fn spared_frames_meet_no_fault() {
        let (near, far) = pair("loss=100%");
        let mut arrived = Vec::new();
        exchange(&mut (near.sparing(3), far), 0, |number| arrived.push(number));
        assert_eq!(arrived, [0, 1, 2]);
    }

    #[test]
    fn the_seed_decides_the_faults() {
        assert_eq!(arrivals("loss=50%,seed=1"), arrivals("loss=50%,seed=1"));
        assert_ne!(arrivals("loss=50%,seed=1"), arrivals("loss=50%,seed=2"));
    }

    #[test]
    fn delaying_frames_allocates_nothing_after_the_first_lap() {
        let mut link = pair("delay=1ms");
        exchange(&mut link, 0, |_| {});
        assert_eq!(allocation_counter::measure(|| exchange(&mut link, 1, |_| {})).count_total, 0);
    }

    #[test]
    fn a_wait_without_a_timeout_ends_when_a_delayed_frame_is_due() {
        let (mut near, mut far) = pair("delay=5ms");
        let start = Instant::now();
        let waker = eventfd(0, EventfdFlags::CLOEXEC).unwrap();
        near.receive(start, |_| {}).unwrap();
        near.frame().unwrap();
        near.commit(60);
        while far.receive(start, |_| {}).unwrap() == 0 {
            near.wait(waker.as_fd(), None).unwrap();
            near.flush(Instant::now()).unwrap();
        }
        assert!(Instant::now() - start >= Duration::from_millis(5));
    }
}
