//! What all connections to one peer share: the round-trip time under their joint load, whether the
//! peer is there at all, and a limit on what they have in flight together.
//!
//! Each connection has a congestion window, but that never falls below one segment. Thousands of
//! them would overflow the peer's receive ring, and so they take turns.

use std::collections::{HashMap, VecDeque};

use slab::Slab;

use super::Timeouts;
use super::recovery::{RttEstimator, Sender};
use super::scheduler::QUOTA;
use crate::config::Estimator;
use crate::storage::Slot;
use crate::time::MILLISECOND;
use crate::{Address, Context, DiscardReason, Instant};

/// The connections whose timeout may send something to a silent peer in one round.
const PROBES_PER_ROUND: u8 = 8;

/// The time from a timeout until the peer is heard again, on any connection.
///
/// The peer may be paused, and then all that is sent piles up in its receive ring. Or it may have
/// forgotten just the connections that have data in flight. A few packets in each round tell which.
#[derive(Clone, Copy, Debug)]
struct Silence {
    since: Instant,
    has_retransmitted: bool,
    round_ends_at: Instant,
    probes_left: u8,
    /// One waiting connection may still send in this round, beyond the limit.
    may_admit: bool,
}

/// The path to one peer.
#[derive(Debug)]
pub(crate) struct Path {
    pub(super) peer: Address,
    pub(super) connections: usize,
    /// How many of those are half-open.
    pub(super) half_open: usize,
    heard_at: Instant,
    silence: Option<Silence>,
    /// The latest error report on a PDU to the peer, and when it came.
    report: Option<(DiscardReason, Instant)>,
    /// It takes the samples of all connections, while there are several.
    rtt: RttEstimator,
    /// The sum of the members' loads.
    load: usize,
    /// `Limits::in_flight`.
    limit: usize,
    /// The connections that wait for the load to fall. An entry may be out of date.
    waiting: VecDeque<Slot>,
}

impl Path {
    /// When the peer last sent anything on any of its connections.
    pub(crate) fn heard_at(&self) -> Instant {
        self.heard_at
    }

    pub(crate) fn on_heard(&mut self, now: Instant) {
        self.heard_at = now;
        self.silence = None;
    }

    /// Why the network has discarded a PDU to the peer, if it has said so `since` then and the peer has
    /// not been heard after that.
    pub(crate) fn report_since(&self, since: Instant) -> Option<DiscardReason> {
        let (reason, at) = self.report?;
        (at >= since && at > self.heard_at).then_some(reason)
    }

    /// Whether no connection would have to wait if each had `segments` in flight.
    pub(crate) fn has_room_for_each(&self, segments: u32) -> bool {
        self.connections == 1 || 2 * self.connections * segments as usize <= self.limit
    }

    pub(super) fn on_retransmission(&mut self) {
        self.silence.iter_mut().for_each(|silence| silence.has_retransmitted = true);
    }

    pub(super) fn seems_paused(&self) -> bool {
        self.silence.is_some_and(|silence| silence.has_retransmitted)
    }

    /// Notes a connection's timeout, and returns whether this round still has room for its packet.
    /// A round lasts a quarter of the silence so far.
    pub(super) fn on_timeout(&mut self, now: Instant) -> bool {
        let silence = self.silence.get_or_insert(Silence {
            since: now,
            has_retransmitted: false,
            round_ends_at: now,
            probes_left: 0,
            may_admit: false,
        });
        if now >= silence.round_ends_at {
            silence.round_ends_at = now.after((now.since(silence.since) / 4).max(MILLISECOND));
            silence.probes_left = PROBES_PER_ROUND;
            silence.may_admit = true;
        }
        let has_room = silence.probes_left > 0;
        silence.probes_left -= u8::from(has_room);
        has_room
    }

    /// The next waiting connection, if the path `has_room` for it. Otherwise one may go in each round
    /// of a silence: the one that was heard last, since the peer is least likely to have forgotten it.
    fn next_waiting(&mut self, has_room: bool, members: &[Member]) -> Option<Slot> {
        if has_room || self.waiting.is_empty() {
            return self.waiting.pop_front();
        }
        if !std::mem::take(&mut self.silence.as_mut()?.may_admit) {
            return None;
        }
        let heard_at = |&at: &usize| members[self.waiting[at].index()].heard_at;
        self.waiting.remove((0..self.waiting.len()).max_by_key(heard_at)?)
    }

    /// When the answer to a packet that was `sent_at` is overdue, going by the latest samples of all
    /// connections. One connection's own may date from before the others' load built a queue.
    pub(crate) fn overdue_at(&self, sent_at: Instant, timeouts: &Timeouts) -> Instant {
        if self.connections == 1 || !self.rtt.has_sample() {
            return sent_at;
        }
        let rto = self.rtt.rto(Estimator::MeanAndDeviation, 0, timeouts.max_rto);
        sent_at.after(rto.min(timeouts.max_rto))
    }
}

/// A connection's place in the queue of its path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Admission {
    #[default]
    None,
    Waiting,
    /// Its wait is over, and room for one turn is set aside.
    Admitted,
}

/// What the paths know of one connection.
#[derive(Clone, Copy, Debug, Default)]
struct Member {
    path: u32,
    /// Its segments in flight.
    load: u32,
    admission: Admission,
    /// It is kept only while paths are shared.
    heard_at: Instant,
}

/// The paths to all of a worker's peers.
#[derive(Debug)]
pub(super) struct Paths {
    paths: Slab<Path>,
    by_peer: HashMap<Address, usize>,
    /// By slot.
    members: Vec<Member>,
    /// The connections beyond the first on their path, and those that are admitted or have a load.
    /// While there are none, there is nothing to keep track of.
    sharing: usize,
    tracked: usize,
    /// `Limits::in_flight`.
    limit: usize,
    /// The room that is set aside for an admitted connection.
    grant: usize,
}

impl Paths {
    pub(super) fn new(connections: usize, limit: usize) -> Self {
        Self {
            paths: Slab::new(),
            by_peer: HashMap::new(),
            members: Vec::with_capacity(connections),
            sharing: 0,
            tracked: 0,
            limit,
            grant: limit.min(QUOTA),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.paths.len()
    }

    /// Whether [`Paths::update`] and [`Paths::start_turn`] must be called.
    #[inline(always)]
    pub(super) fn are_shared(&self) -> bool {
        self.sharing + self.tracked > 0
    }

    /// The path of the connection in `slot`.
    #[inline(always)]
    pub(super) fn of(&mut self, slot: Slot) -> &mut Path {
        &mut self.paths[self.members[slot.index()].path as usize]
    }

    /// The path to `peer`, if there is a connection to that.
    pub(super) fn find(&self, peer: Address) -> Option<&Path> {
        self.by_peer.get(&peer).map(|&path| &self.paths[path])
    }

    pub(super) fn count_connections(&self, peer: Address) -> usize {
        self.find(peer).map_or(0, |path| path.connections)
    }

    /// Notes that the connection in `slot` has had a packet.
    #[inline(always)]
    pub(super) fn on_heard(&mut self, slot: Slot, now: Instant) {
        if self.are_shared() {
            self.members[slot.index()].heard_at = now;
        }
    }

    /// Notes an error report on a PDU to `peer`, if there is a connection to that.
    pub(super) fn on_report(&mut self, peer: Address, reason: DiscardReason, now: Instant) {
        if let Some(&path) = self.by_peer.get(&peer) {
            self.paths[path].report = Some((reason, now));
        }
    }

    pub(super) fn join(&mut self, slot: Slot, peer: Address) {
        let path = *self.by_peer.entry(peer).or_insert_with(|| {
            self.paths.insert(Path {
                peer,
                connections: 0,
                half_open: 0,
                heard_at: Instant::ZERO,
                silence: None,
                report: None,
                rtt: RttEstimator::default(),
                load: 0,
                limit: self.limit,
                waiting: VecDeque::new(),
            })
        });
        self.sharing += self.paths[path].connections.min(1);
        self.paths[path].connections += 1;
        if self.members.len() <= slot.index() {
            self.members.resize(slot.index() + 1, Member::default());
        }
        self.members[slot.index()] = Member { path: path as u32, ..Member::default() };
    }

    pub(super) fn leave(&mut self, slot: Slot, cx: &mut Context) {
        self.end_admission(slot);
        self.update(slot, None, cx);
        let path = self.members[slot.index()].path as usize;
        self.paths[path].connections -= 1;
        self.sharing -= self.paths[path].connections.min(1);
        if self.paths[path].connections == 0 {
            self.by_peer.remove(&self.paths.remove(path).peer);
        }
    }

    /// Takes over the load and the latest sample of a connection's `sender`, which is `None` unless
    /// the connection is open. Gives a turn to the connections that there now is room for.
    pub(super) fn update(&mut self, slot: Slot, sender: Option<&mut Sender>, cx: &mut Context) {
        let member = &mut self.members[slot.index()];
        let path = &mut self.paths[member.path as usize];
        let load = sender.filter(|_| path.connections > 1).map_or(0, |sender| {
            sender.rtt.share_with(&mut path.rtt);
            sender.load()
        });
        let before = std::mem::replace(&mut member.load, load);
        path.load = path.load + load as usize - before as usize;
        self.tracked = self.tracked + usize::from(load > 0) - usize::from(before > 0);
        if !path.waiting.is_empty() {
            self.admit(self.members[slot.index()].path, cx);
        }
    }

    fn admit(&mut self, id: u32, cx: &mut Context) {
        let path = &mut self.paths[id as usize];
        while let Some(slot) =
            path.next_waiting(path.load + self.grant <= self.limit, &self.members)
        {
            let member = &mut self.members[slot.index()];
            if member.path == id && member.admission == Admission::Waiting {
                member.admission = Admission::Admitted;
                path.load += self.grant;
                self.tracked += 1;
                cx.schedule(slot);
            }
        }
    }

    fn end_admission(&mut self, slot: Slot) {
        if std::mem::take(&mut self.members[slot.index()].admission) == Admission::Admitted {
            self.of(slot).load -= self.grant;
            self.tracked -= 1;
        }
    }

    /// How many segments a connection may send in the turn that it is about to have.
    #[inline]
    pub(super) fn start_turn(&mut self, slot: Slot) -> usize {
        let member = self.members[slot.index()];
        let path = &self.paths[member.path as usize];
        if member.admission == Admission::Admitted {
            self.end_admission(slot);
            self.grant
        } else if !path.waiting.is_empty() {
            0
        } else if path.load == member.load as usize {
            usize::MAX
        } else {
            self.limit.saturating_sub(path.load)
        }
    }

    /// Has a connection wait for room. One that `is_urgent` goes ahead of the others.
    pub(super) fn wait(&mut self, slot: Slot, is_urgent: bool, cx: &mut Context) {
        let member = &mut self.members[slot.index()];
        if member.admission == Admission::None {
            member.admission = Admission::Waiting;
            let id = member.path;
            let waiting = &mut self.paths[id as usize].waiting;
            if is_urgent {
                waiting.push_front(slot)
            } else {
                waiting.push_back(slot)
            }
            self.admit(id, cx);
        }
    }
}
