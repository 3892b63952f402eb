//! The link with no protocol: frames are written, checked and counted, and nothing is done about loss.

use tp4x_engine::link::Link;
use tp4x_engine::{Instant, MacAddress};

use super::{Failure, Harness, Reading};
use crate::payload::pattern;

/// Frames for each kick, as many as a receiver takes at once.
const BATCH: usize = 64;
/// The EtherType for local experiments.
pub(crate) const ETHER_TYPE: u16 = 0x88b5;

/// One message of `len` octets going there and back, after `framing` octets of headers.
pub(crate) fn raw_round_trips<L: Link + Send>(
    harness: &Harness,
    links: [L; 2],
    framing: usize,
    len: usize,
) -> Result<Reading, Failure> {
    let [mut near, mut far] = End::pair(links, framing, len);
    harness.measure(|meter| {
        harness.run(
            |stop| {
                let mut sent = Instant::now();
                near.send(1, sent)?;
                while !meter.is_closed() && !stop.is_raised() {
                    if near.receive(sent)? > 0 {
                        near.send(1, sent)?;
                        // The clock is read while the frame travels, so that it adds nothing to the
                        // round trip.
                        let now = Instant::now();
                        meter.count_replies(std::mem::replace(&mut sent, now), now, 1);
                    } else {
                        near.link.flush(sent)?;
                    }
                }
                Ok(())
            },
            |stop| {
                let start = Instant::now();
                let mut held = Vec::with_capacity(len);
                while !stop.is_raised() {
                    far.echo(&mut held, start)?;
                }
                Ok(())
            },
        )
    })
}

/// Such frames one way, counted where they arrive.
pub(crate) fn raw_stream<L: Link + Send>(
    harness: &Harness,
    links: [L; 2],
    framing: usize,
    len: usize,
) -> Result<Reading, Failure> {
    let [mut near, mut far] = End::pair(links, framing, len);
    harness.measure(|meter| {
        harness.run(
            |stop| {
                while !stop.is_raised() {
                    near.send(BATCH, Instant::now())?;
                }
                Ok(())
            },
            |stop| {
                while !meter.is_closed() && !stop.is_raised() {
                    let now = Instant::now();
                    meter.count(now, far.receive(now)? as u64);
                }
                Ok(())
            },
        )
    })
}

/// It is aligned so that the two ends' threads write to no common cache line.
#[repr(align(128))]
struct End<L> {
    link: L,
    header: Vec<u8>,
    len: usize,
    sent: u64,
}

impl<L: Link> End<L> {
    fn pair([near, far]: [L; 2], framing: usize, len: usize) -> [Self; 2] {
        let end = |link: L, to: MacAddress| {
            let kind = ETHER_TYPE.to_be_bytes();
            let mut header = [&to.octets()[..], &link.address().octets(), &kind].concat();
            header.resize(framing, 0);
            Self { link, header, len, sent: 0 }
        };
        let addresses = [near.address(), far.address()];
        [end(near, addresses[1]), end(far, addresses[0])]
    }

    /// Queues a frame whose message `fill` writes, and returns whether the link had room.
    #[inline]
    fn queue(&mut self, fill: impl FnOnce(&mut [u8])) -> bool {
        let Some(buffer) = self.link.frame() else { return false };
        let (header, rest) = buffer.split_at_mut(self.header.len());
        header.copy_from_slice(&self.header);
        fill(&mut rest[..self.len]);
        self.link.commit(self.header.len() + self.len);
        true
    }

    #[inline]
    fn send(&mut self, count: usize, now: Instant) -> Result<(), Failure> {
        for stamp in (self.sent..).take(count) {
            if !self.queue(|message| pattern::fill(stamp, 0, message)) {
                break;
            }
            self.sent += 1;
        }
        Ok(self.link.flush(now)?)
    }

    /// Frames may be lost, so each message is checked against the stamp that it starts with.
    #[inline]
    fn receive(&mut self, now: Instant) -> Result<usize, Failure> {
        let mut intact = true;
        let count = self.link.receive(now, |frame| {
            let message = frame.get(self.header.len()..).unwrap_or_default();
            let is_right = |&stamp| pattern::matches(u64::from_le_bytes(stamp), 0, message);
            intact &= message.len() == self.len && message.first_chunk().is_some_and(is_right);
        })?;
        if intact { Ok(count) } else { Err("a frame arrived changed".into()) }
    }

    /// Returns the one message that is outstanding, if it has come.
    #[inline]
    fn echo(&mut self, held: &mut Vec<u8>, now: Instant) -> Result<(), Failure> {
        held.clear();
        self.link.receive(now, |frame| {
            held.extend(frame.get(self.header.len()..).unwrap_or_default())
        })?;
        if held.len() == self.len {
            self.queue(|message| message.copy_from_slice(held));
        }
        Ok(self.link.flush(now)?)
    }
}
