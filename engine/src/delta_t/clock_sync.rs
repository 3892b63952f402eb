//! The link transit time protocol (IEN 193 section 6), which enforces the maximum packet lifetime.
//!
//! A sender stamps each packet with its estimate of the *receiver's* clock. It learns that clock
//! from the receiver's own packets, which took a while to come. So the estimate is always behind,
//! and the receiver never underestimates a packet's age. Every packet refreshes the estimate. Only a
//! host that has been silent for long, or was never heard, has to be probed.
//!
//! A loop iteration reads the clock before it reads the link, and may be preempted in between. So a
//! packet may be newer than `now`, and only the next iteration's time is surely after its arrival.
//! A clock sample therefore gets its timestamp in the next iteration.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use slab::Slab;

use super::wire::{Incarnation, Stamp};
use crate::mutation::mutate;
use crate::storage::Slot;
use crate::time::{DRIFT, MICROSECOND, MILLISECOND, Nanos, nanos};
use crate::{Instant, MacAddress};

const FIRST_PROBE_WAIT: Nanos = 20 * MILLISECOND;
/// The most peers that are remembered although no connection leads to them.
const MAX_UNUSED: usize = 4_096;

/// This host's clock, which the paper calls the link-receive timer. It starts with the engine, and
/// all workers have the same.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    incarnation: Incarnation,
    origin: Instant,
    lifetime_micros: u32,
}

impl Clock {
    pub(super) fn new(address: MacAddress, origin: Instant, lifetime: Duration) -> Self {
        // The nanosecond of the start tells one incarnation from another, with nothing stored.
        let mut hasher = DefaultHasher::new();
        (address, origin).hash(&mut hasher);
        let incarnation = Incarnation((hasher.finish() as u32).max(1));
        Self { incarnation, origin, lifetime_micros: (nanos(lifetime) / MICROSECOND) as u32 }
    }

    pub(super) fn read(&self, now: Instant) -> Nanos {
        now.since(self.origin)
    }

    /// Whether a packet was stamped for this incarnation.
    pub(super) fn is_for_us(&self, stamp: &Stamp) -> bool {
        stamp.destination == self.incarnation
    }

    /// When a packet arrived, or `None` if its lifetime is over or it is for another incarnation.
    /// The time is `now`, unless the stamp shows that the packet was sent later than that.
    pub(super) fn arrival(&self, stamp: &Stamp, now: Instant) -> Option<Instant> {
        let lifetime = Nanos::from(stamp.lifetime_micros.min(self.lifetime_micros)) * MICROSECOND;
        mutate!(NoPacketLifetime, lifetime => Nanos::MAX);
        let is_alive = self.read(now).abs_diff(stamp.departure) <= lifetime;
        (is_alive && self.is_for_us(stamp)).then(|| now.max(self.origin.after(stamp.departure)))
    }

    fn stamp(&self, destination: Incarnation, departure: Nanos, now: Instant) -> Stamp {
        let Self { incarnation: source, lifetime_micros, .. } = *self;
        Stamp { lifetime_micros, source, destination, clock: self.read(now), departure }
    }

    /// The stamp of a packet for a host whose clock is not known.
    pub(super) fn blank(&self, now: Instant) -> Stamp {
        self.stamp(Incarnation::UNKNOWN, 0, now)
    }

    /// The stamp of an answer to a packet that has just come. It needs no state for the peer.
    pub(super) fn answer(&self, to: &Stamp, now: Instant) -> Stamp {
        self.stamp(to.source, to.clock, now)
    }
}

/// What a packet's stamp shows of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ClockSample {
    SameIncarnation,
    /// The sender has restarted, or was not known.
    NewIncarnation,
    /// The packet may come from before a restart that is already known.
    Stale,
}

/// The estimate of one peer's clock, which the paper calls the link-send timer.
#[derive(Debug)]
pub(super) struct PeerClock {
    pub(super) incarnation: Incarnation,
    /// By when that incarnation was first heard. It is never until the sample is timestamped.
    first_heard: Instant,
    /// By when that incarnation had started.
    started_by: Instant,
    last_heard: Instant,
    /// The peer's clock showed at least `reading` at `read_at`.
    reading: Nanos,
    /// It is never until the sample is timestamped.
    read_at: Instant,
    /// The highest reading in any sample, timestamped or not.
    highest: Nanos,
    next_probe: Instant,
    probes: u8,
    /// The connections that cannot send until the peer is heard.
    pub(super) waiting: Vec<Slot>,
    /// The MTU that this incarnation has stated.
    pub(super) mtu: Option<usize>,
    connections: usize,
}

impl PeerClock {
    fn new() -> Self {
        Self {
            incarnation: Incarnation::UNKNOWN,
            first_heard: Instant::ZERO,
            started_by: Instant::ZERO,
            last_heard: Instant::ZERO,
            reading: 0,
            read_at: Instant::ZERO,
            highest: 0,
            next_probe: Instant::ZERO,
            probes: 0,
            waiting: Vec::new(),
            mtu: None,
            connections: 0,
        }
    }

    /// The least that the peer's clock can show.
    fn estimate(&self, now: Instant) -> Nanos {
        self.extrapolate(now).max(self.highest)
    }

    fn extrapolate(&self, now: Instant) -> Nanos {
        let elapsed = now.since(self.read_at);
        self.reading.saturating_add(elapsed - elapsed.div_ceil(DRIFT))
    }

    /// Whether the estimate is usable: drift can have taken at most a quarter of a packet lifetime.
    pub(super) fn is_current(&self, clock: &Clock, now: Instant) -> bool {
        let longest = Nanos::from(clock.lifetime_micros) * MICROSECOND * (DRIFT / 4);
        self.incarnation != Incarnation::UNKNOWN && now.since(self.last_heard) <= longest
    }

    /// The stamp of a packet for this peer.
    pub(super) fn stamp(&self, clock: &Clock, now: Instant) -> Stamp {
        clock.stamp(self.incarnation, self.estimate(now), now)
    }

    /// By when the peer's present incarnation had surely started, once that is known.
    pub(super) fn started_by(&self) -> Option<Instant> {
        (self.first_heard != Instant::NEVER).then_some(self.started_by)
    }

    /// Notes that all of the peer's packets so far had arrived by `now`.
    fn timestamp(&mut self, now: Instant) {
        // If this worker has stalled, the sample is old and the earlier estimate is the better one.
        if self.highest >= self.extrapolate(now) {
            self.reading = self.highest;
            self.read_at = now;
        }
        if self.first_heard == Instant::NEVER {
            let age = self.reading - self.reading.div_ceil(DRIFT);
            self.first_heard = now;
            self.started_by = Instant::from_nanos(now.as_nanos().saturating_sub(age));
        }
    }

    /// Learns from a packet that was stamped for our present incarnation.
    fn observe(&mut self, stamp: &Stamp, clock: &Clock, now: Instant) -> ClockSample {
        let sample = if stamp.source == self.incarnation {
            ClockSample::SameIncarnation
        } else if self.incarnation == Incarnation::UNKNOWN
            || stamp.departure >= clock.read(self.first_heard)
        {
            // Incarnations do not overlap. This packet was sent after we first heard the one that we
            // know, so it is from a later one.
            self.incarnation = stamp.source;
            self.first_heard = Instant::NEVER;
            self.restart_from(stamp.clock);
            ClockSample::NewIncarnation
        } else {
            return ClockSample::Stale;
        };
        // An old duplicate has a lower reading than is known, and so does no harm.
        self.highest = self.highest.max(stamp.clock);
        self.last_heard = now;
        self.next_probe = Instant::ZERO;
        self.probes = 0;
        sample
    }

    /// The answer to a probe also bounds the peer's clock from above, by the round-trip time. This
    /// corrects an estimate that is ahead, as it is after the peer was suspended.
    pub(super) fn correct(&mut self, answer: &Stamp, clock: &Clock, now: Instant) {
        let round_trip = clock.read(now).saturating_sub(answer.departure);
        if answer.source == self.incarnation
            && self.estimate(now) > answer.clock.saturating_add(2 * round_trip)
        {
            self.restart_from(answer.clock);
        }
    }

    /// Forgets all that was known of the peer's clock but this `reading`.
    fn restart_from(&mut self, reading: Nanos) {
        self.reading = reading;
        self.read_at = Instant::NEVER;
        self.highest = reading;
    }

    pub(super) fn next_probe(&self) -> Instant {
        self.next_probe
    }

    /// Notes that a probe was sent. The waiting connections register again when the next is due.
    pub(super) fn on_probe(&mut self, now: Instant, longest_wait: Nanos) {
        self.next_probe = now.after((FIRST_PROBE_WAIT << self.probes).min(longest_wait));
        self.probes = (self.probes + 1).min(20);
        self.waiting.clear();
    }
}

/// A place among the [`Peers`]. It stays valid while a connection uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PeerId(u32);

/// The clocks of the hosts that one worker talks to.
#[derive(Debug, Default)]
pub(super) struct Peers {
    clocks: Slab<PeerClock>,
    by_address: HashMap<MacAddress, PeerId>,
    /// The number of entries that no connection uses.
    unused: usize,
    /// The peers whose samples have no timestamp yet, each with whether it had restarted.
    sampled: Vec<(PeerId, bool)>,
    /// The time of the loop iteration that took those samples.
    sampled_at: Instant,
}

impl Peers {
    pub(super) fn find(&self, address: MacAddress) -> Option<PeerId> {
        self.by_address.get(&address).copied()
    }

    /// The entry for `address`, which is kept at least until [`Peers::release`].
    pub(super) fn acquire(&mut self, address: MacAddress) -> PeerId {
        let id = self.find(address).unwrap_or_else(|| self.add(address));
        self.unused -= usize::from(self[id].connections == 0);
        self[id].connections += 1;
        id
    }

    pub(super) fn release(&mut self, id: PeerId) {
        self[id].connections -= 1;
        self.unused += usize::from(self[id].connections == 0);
    }

    fn add(&mut self, address: MacAddress) -> PeerId {
        if self.unused >= MAX_UNUSED {
            self.clocks.retain(|_, peer| peer.connections > 0);
            self.by_address.retain(|_, id| self.clocks.contains(id.0 as usize));
            self.sampled.retain(|(id, _)| self.clocks.contains(id.0 as usize));
            self.unused = 0;
        }
        let id = PeerId(self.clocks.insert(PeerClock::new()) as u32);
        self.by_address.insert(address, id);
        self.unused += 1;
        id
    }

    pub(super) fn in_use(&self) -> usize {
        self.by_address.len() - self.unused
    }

    /// Learns a peer's clock from one of its packets. Returns `false` if the packet may be from an
    /// earlier incarnation of the peer.
    pub(super) fn observe(
        &mut self,
        id: PeerId,
        stamp: &Stamp,
        clock: &Clock,
        now: Instant,
    ) -> bool {
        let was_known = self[id].incarnation != Incarnation::UNKNOWN;
        let has_restarted = match self[id].observe(stamp, clock, now) {
            ClockSample::Stale => return false,
            sample => was_known && sample == ClockSample::NewIncarnation,
        };
        self[id].mtu.take_if(|_| has_restarted);
        if self.sampled.last() != Some(&(id, has_restarted)) {
            self.sampled.push((id, has_restarted));
            self.sampled_at = now;
        }
        true
    }

    /// When the latest samples can be timestamped.
    pub(super) fn next_deadline(&self) -> Instant {
        if self.sampled.is_empty() { Instant::NEVER } else { self.sampled_at.after(1) }
    }

    /// Timestamps the samples of earlier loop iterations, and returns the peers that had restarted.
    pub(super) fn timestamp(&mut self, now: Instant) -> Vec<PeerId> {
        let mut restarted = Vec::new();
        if now >= self.next_deadline() {
            for (id, has_restarted) in self.sampled.drain(..) {
                self.clocks[id.0 as usize].timestamp(now);
                restarted.extend(has_restarted.then_some(id));
            }
        }
        restarted
    }
}

impl Index<PeerId> for Peers {
    type Output = PeerClock;

    fn index(&self, id: PeerId) -> &PeerClock {
        &self.clocks[id.0 as usize]
    }
}

impl IndexMut<PeerId> for Peers {
    fn index_mut(&mut self, id: PeerId) -> &mut PeerClock {
        &mut self.clocks[id.0 as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::time::SECOND;

    fn clock(host: u8, origin: Nanos) -> Clock {
        let address = MacAddress::new([2, 0, 0, 0, 0, host]);
        Clock::new(address, Instant::from_nanos(origin), Duration::from_millis(500))
    }

    #[test]
    fn transit_is_never_underestimated_whatever_the_origins_and_the_drift() {
        let near = clock(1, 5 * SECOND);
        let far = clock(2, 9_000 * SECOND);
        for parts_per_million in [999_000, 1_000_000, 1_001_000] {
            let here = |time: Nanos| Instant::from_nanos(7 * SECOND + time);
            let there =
                |time| Instant::from_nanos(9_400 * SECOND + time / 1_000_000 * parts_per_million);
            let mut peer = PeerClock::new();
            peer.observe(&far.answer(&near.blank(here(0)), there(0)), &near, here(MILLISECOND));
            peer.timestamp(here(MILLISECOND));

            let sent = 125 * SECOND;
            assert!(peer.is_current(&near, here(sent)));
            assert!(!peer.is_current(&near, here(sent + SECOND)));
            let stamp = peer.stamp(&near, here(sent));
            assert!(far.arrival(&stamp, there(sent + 240 * MILLISECOND)).is_some());
            assert!(far.arrival(&stamp, there(sent + 501 * MILLISECOND)).is_none());
        }
    }

    #[test]
    fn an_old_packet_of_an_earlier_incarnation_does_not_bring_it_back() {
        let near = clock(1, 0);
        let first = clock(2, 0);
        let second = clock(2, 10);
        let at = Instant::from_nanos;
        let old = first.answer(&near.blank(at(1)), at(2));
        let new = second.answer(&near.blank(at(11)), at(12));
        let mut peer = PeerClock::new();
        let seen = [(old, 3), (new, 13), (old, 14), (new, 15)].map(|(stamp, now)| {
            let sample = peer.observe(&stamp, &near, at(now));
            peer.timestamp(at(now));
            sample
        });
        use ClockSample::{NewIncarnation, SameIncarnation, Stale};
        assert_eq!(seen, [NewIncarnation, NewIncarnation, Stale, SameIncarnation]);
    }

    #[test]
    fn peers_without_a_connection_do_not_pile_up() {
        let mut peers = Peers::default();
        let kept = peers.acquire(MacAddress::default());
        for number in 1..=3 * MAX_UNUSED as u16 {
            let [high, low] = number.to_be_bytes();
            let id = peers.acquire(MacAddress::new([2, 0, 0, 0, high, low]));
            peers.release(id);
        }
        assert_eq!((peers.clocks.len(), peers.in_use()), (MAX_UNUSED + 1, 1));
        assert_eq!(peers.find(MacAddress::default()), Some(kept));
    }
}
