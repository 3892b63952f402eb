//! The replay cache, which tells a new FIRST from a duplicate.
//!
//! A FIRST delivers data without a handshake. So a responder remembers each key for the freeze time
//! after its connection has ended, by when no copy of the FIRST is left.
//!
//! That is not enough if the initiator has longer lifetimes, or if the responder forgets keys early:
//! when it restarts, or when the cache is full. So it also keeps the *horizon*, the latest time at
//! which a forgotten FIRST can have arrived, and accepts only a FIRST whose first copy was sent after
//! that. The age that a FIRST states usually shows this. If it does not, the responder challenges the
//! initiator to say exactly when the first copy was sent.
//!
//! `now` is no bound on when a frame arrived. It is read before the link is polled, so a frame may
//! be newer: entries therefore get their timestamp in the next loop iteration. After a stall a frame
//! may also be much older: an entry therefore expires only once the link has been read up to its
//! expiry.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::wire::{Age, Disconnect, Key};
use crate::config::Lifetimes;
use crate::link::{Ledger, ReferenceState};
use crate::mutation::mutate;
use crate::time::{DRIFT, Nanos, nanos};
use crate::transport::{Shard, ShardSet};
use crate::{Instant, MacAddress, Reason};

/// Names a connection that a peer has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct IncomingKey {
    pub(super) key: Key,
    /// `None` for a multicast, because its receivers must also find it from each other's reports.
    pub(super) initiator: Option<MacAddress>,
}

impl IncomingKey {
    pub(super) fn new(key: Key, initiator: MacAddress, is_multicast: bool) -> Self {
        Self { key, initiator: (!is_multicast).then_some(initiator) }
    }
}

/// How a remembered connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EndedAs {
    Released,
    Refused(Reason),
}

/// What is known of a FIRST whose key is not in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Freshness {
    New,
    /// Its initiator must be challenged to say when it was first sent.
    Unknown,
    /// It is so old that it may have been delivered and forgotten.
    Suspect,
}

/// What the last loop iteration has recorded, and what has no timestamp yet.
#[derive(Debug)]
struct Unstamped {
    /// The earliest time that a later iteration can have, or never if there is nothing to stamp.
    due: Instant,
    /// The number of keys at the end of the queue.
    keys: usize,
    accepted_first: bool,
}

impl Unstamped {
    const NOTHING: Self = Self { due: Instant::NEVER, keys: 0, accepted_first: false };
}

/// How far the link has been read.
#[derive(Debug)]
struct ReadProgress {
    /// No frame from before this time still waits in the link, beyond what MPL allows for.
    read_to: Instant,
    last_iteration: Instant,
    /// The end of the last sleep or stall that was longer than MPL.
    resumed: Instant,
    packet_lifetime: Duration,
}

impl ReadProgress {
    /// If the link is never found empty, the backlog of a stall is taken to be gone after MPL.
    fn on_iteration(&mut self, now: Instant, link_was_empty: bool) {
        if now > self.last_iteration + self.packet_lifetime {
            self.resumed = now;
        }
        self.last_iteration = now;
        if link_was_empty || now >= self.resumed + self.packet_lifetime {
            self.read_to = now;
        }
    }
}

/// The two entries of the ledger that belong to one shard.
#[derive(Clone, Copy, Debug)]
struct LedgerEntries {
    /// When the shard last accepted a FIRST. It is `InUse` while that has no timestamp.
    accepted: u16,
    /// When no copy of that FIRST is left.
    expired: u16,
}

impl LedgerEntries {
    fn of(shard: usize) -> Self {
        Self { accepted: 2 * shard as u16 + 1, expired: 2 * shard as u16 + 2 }
    }
}

#[derive(Debug)]
pub(super) struct ReplayCache {
    ended: HashMap<IncomingKey, EndedAs>,
    /// The refusals among those that have more than a reason. Most have not.
    long_refusals: HashMap<IncomingKey, Disconnect>,
    /// The keys of `ended`, oldest first, each with the time at which its connection ended.
    order: VecDeque<(Instant, IncomingKey)>,
    capacity: usize,
    freeze: Duration,
    unstamped: Unstamped,
    progress: ReadProgress,
    horizon: Instant,
    /// Until when a FIRST that an earlier incarnation has accepted can still arrive.
    inherited_until: Instant,
    ledger: Option<Arc<dyn Ledger>>,
    entries: LedgerEntries,
}

/// The horizon, and until when a FIRST from before it can arrive, as earlier incarnations have left
/// them. Those may have had other numbers of shards, so the entries of all possible shards are read.
fn recover(ledger: &dyn Ledger, freeze: Duration, now: Instant) -> (Instant, Instant) {
    let load = |entry| match ledger.load(entry) {
        ReferenceState::FreeAt(time) => time,
        ReferenceState::InUse => now + freeze,
    };
    let mut horizon = Instant::ZERO;
    let mut inherited_until = Instant::ZERO;
    for LedgerEntries { accepted, expired } in (0..ShardSet::MAX).map(LedgerEntries::of) {
        // If a worker crashed before it timestamped a FIRST that it had accepted, the present time
        // serves as an upper bound.
        if ledger.load(accepted) == ReferenceState::InUse {
            ledger.store(expired, ReferenceState::FreeAt(load(expired).max(now + freeze)));
            ledger.store(accepted, ReferenceState::FreeAt(now));
        }
        horizon = horizon.max(load(accepted));
        inherited_until = inherited_until.max(load(expired));
    }
    (horizon.min(now), inherited_until)
}

impl ReplayCache {
    pub(super) fn new(
        capacity: usize,
        lifetimes: &Lifetimes,
        shard: Shard,
        ledger: Option<Arc<dyn Ledger>>,
        now: Instant,
    ) -> Self {
        let freeze = lifetimes.freeze();
        let (horizon, inherited_until) =
            ledger.as_deref().map(|ledger| recover(ledger, freeze, now)).unwrap_or_default();
        Self {
            ended: HashMap::new(),
            long_refusals: HashMap::new(),
            order: VecDeque::new(),
            capacity,
            freeze,
            unstamped: Unstamped::NOTHING,
            progress: ReadProgress {
                read_to: now,
                last_iteration: now,
                resumed: now,
                packet_lifetime: lifetimes.packet,
            },
            // A ledger is removed once its times are over, and its horizon goes with it.
            horizon: horizon.max(Instant::from_nanos(now.as_nanos().saturating_sub(nanos(freeze)))),
            inherited_until,
            ledger,
            entries: LedgerEntries::of(shard.index),
        }
    }

    /// Notes that a loop iteration has read the link.
    pub(super) fn on_iteration(&mut self, now: Instant, link_was_empty: bool) {
        self.timestamp(now);
        self.progress.on_iteration(now, link_was_empty);
    }

    pub(super) fn next_deadline(&self) -> Instant {
        self.unstamped.due
    }

    /// Stamps what an earlier loop iteration has recorded. Its frames had surely arrived by `now`.
    fn timestamp(&mut self, now: Instant) {
        if now < self.unstamped.due {
            return;
        }
        let Unstamped { keys, accepted_first, .. } =
            std::mem::replace(&mut self.unstamped, Unstamped::NOTHING);
        self.order.iter_mut().rev().take(keys).for_each(|(ended, _)| *ended = now);
        if let Some(ledger) = self.ledger.as_ref().filter(|_| accepted_first) {
            let expired = self.inherited_until.max(now + self.freeze);
            ledger.store(self.entries.expired, ReferenceState::FreeAt(expired));
            ledger.store(self.entries.accepted, ReferenceState::FreeAt(now));
        }
    }

    /// How the connection with this key ended, if it is remembered.
    pub(super) fn lookup(&mut self, key: &IncomingKey) -> Option<EndedAs> {
        let read_to = self.progress.read_to;
        while self.order.front().is_some_and(|&(ended, _)| ended + self.freeze <= read_to) {
            self.evict_oldest();
        }
        self.ended.get(key).copied()
    }

    /// Judges a FIRST that is not remembered. `sent_after` is its answer to a challenge, if any.
    pub(super) fn freshness(&self, age: Age, sent_after: Option<Instant>) -> Freshness {
        let ReadProgress { read_to, packet_lifetime, .. } = self.progress;
        // The age includes the initiator's MPL. Ours is added in case that one is too short.
        let age = age.nanos().map_or(Nanos::MAX, |age| age + age / DRIFT + nanos(packet_lifetime));
        mutate!(NoRequestAge, age => age.min(nanos(self.freeze)));
        match sent_after {
            _ if read_to.as_nanos().saturating_sub(age) >= self.horizon.as_nanos() => {
                Freshness::New
            }
            Some(time) if time > self.horizon => Freshness::New,
            Some(_) => Freshness::Suspect,
            None => Freshness::Unknown,
        }
    }

    /// Records for the next incarnation that a FIRST is about to be accepted.
    pub(super) fn record_first(&mut self, now: Instant) {
        self.timestamp(now);
        let Some(ledger) = &self.ledger else { return };
        ledger.store(self.entries.accepted, ReferenceState::InUse);
        self.unstamped.due = now.after(1);
        self.unstamped.accepted_first = true;
    }

    pub(super) fn remember(&mut self, key: IncomingKey, ended_as: EndedAs, now: Instant) {
        mutate!(NoFreeze, return);
        self.timestamp(now);
        // A key without a timestamp is not evicted, since the horizon must move up to its time.
        while self.order.len() >= self.capacity && self.order.len() > self.unstamped.keys {
            self.evict_oldest();
        }
        self.unstamped.due = now.after(1);
        self.unstamped.keys += 1;
        self.ended.insert(key, ended_as);
        self.order.push_back((now, key));
    }

    /// Remembers a refusal with its user data and its text, which a repeated FIRST gets again.
    pub(super) fn remember_refusal(&mut self, key: IncomingKey, refusal: Disconnect, now: Instant) {
        self.remember(key, EndedAs::Refused(refusal.reason), now);
        if refusal != Disconnect::new(refusal.reason, b"") {
            self.long_refusals.insert(key, refusal);
        }
    }

    /// The whole refusal of a key that has ended as [`EndedAs::Refused`] with `reason`.
    pub(super) fn get_refusal(&self, key: &IncomingKey, reason: Reason) -> Disconnect {
        self.long_refusals.get(key).copied().unwrap_or_else(|| Disconnect::new(reason, b""))
    }

    fn evict_oldest(&mut self) {
        let Some((ended, key)) = self.order.pop_front() else { return };
        if let Some(EndedAs::Refused(_)) = self.ended.remove(&key) {
            self.long_refusals.remove(&key);
        }
        self.horizon = self.horizon.max(ended);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[derive(Debug, Default)]
    struct Entries(Mutex<HashMap<u16, ReferenceState>>);

    impl Ledger for Entries {
        fn load(&self, entry: u16) -> ReferenceState {
            *self.0.lock().unwrap().get(&entry).unwrap_or(&ReferenceState::FreeAt(Instant::ZERO))
        }

        fn store(&self, entry: u16, state: ReferenceState) {
            self.0.lock().unwrap().insert(entry, state);
        }
    }

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    fn start(ledger: Option<Arc<dyn Ledger>>, millis: u64) -> ReplayCache {
        ReplayCache::new(1, &Lifetimes::default(), Shard { index: 0, count: 1 }, ledger, at(millis))
    }

    fn incoming(key: u64) -> IncomingKey {
        IncomingKey { key: Key(key), initiator: None }
    }

    #[test]
    fn a_first_sent_after_its_iteration_read_the_clock_is_suspect_after_a_crash() {
        for (next_iteration, horizon) in [(None, 400), (Some(300), 300)] {
            let ledger: Option<Arc<dyn Ledger>> = Some(Arc::new(Entries::default()));
            let mut crashed = start(ledger.clone(), 0);
            crashed.record_first(at(1));
            crashed.on_iteration(at(1), false);
            next_iteration.into_iter().for_each(|millis| crashed.on_iteration(at(millis), true));
            for restart in [400, 500] {
                let cache = start(ledger.clone(), restart);
                let judged =
                    [horizon, horizon + 1].map(|sent| cache.freshness(Age(0), Some(at(sent))));
                assert_eq!(judged, [Freshness::Suspect, Freshness::New]);
            }
        }
    }

    #[test]
    fn it_is_suspect_too_when_its_key_is_crowded_out() {
        let mut cache = start(None, 0);
        (1..=2).for_each(|key| cache.remember(incoming(key), EndedAs::Released, at(1)));
        assert_eq!(cache.lookup(&incoming(1)), Some(EndedAs::Released));
        cache.remember(incoming(3), EndedAs::Released, at(300));
        assert_eq!((cache.lookup(&incoming(1)), cache.order.len()), (None, 1));
        assert_eq!(cache.freshness(Age(0), Some(at(200))), Freshness::Suspect);
    }

    #[test]
    fn after_a_stall_keys_are_forgotten_even_if_the_link_is_never_empty() {
        let mut cache = start(None, 0);
        cache.remember(incoming(1), EndedAs::Released, at(1));
        cache.on_iteration(at(2), true);
        let kept = [9_000, 9_499, 9_500].map(|millis| {
            cache.on_iteration(at(millis), false);
            cache.lookup(&incoming(1)).is_some()
        });
        assert_eq!((kept, cache.freshness(Age(1), None)), ([true, true, false], Freshness::New));
    }
}
