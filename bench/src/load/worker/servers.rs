//! Asking the servers about their hosts, and for their figures at the start and the end of the
//! measured time.

use tp4x_engine::{Address, Context, Message};

use super::workload::Scope;
use crate::kernel_proof::KernelProof;
use crate::load::Test;
use crate::load::commands::WorkerEvent;
use crate::payload::Marker;
use crate::server::Status;

/// Many times the length of an answer. The rest of a longer one is dropped.
const MAX_ANSWER: usize = 64 << 10;

/// Only the first worker has any peers here.
#[derive(Debug)]
pub(super) struct Servers(Vec<Peer>);

#[derive(Debug, Default)]
struct Peer {
    asked: usize,
    /// The first is to the question about the host.
    answers: Vec<Option<Status>>,
    /// The parts of the next answer so far.
    partial: Vec<u8>,
}

impl Servers {
    pub(super) fn new(peers: usize) -> Self {
        Self((0..peers).map(|_| Peer::default()).collect())
    }

    /// Asks a peer whose status connection has just opened about its host.
    pub(super) fn greet(&mut self, peer: usize, cx: &mut Context, scope: &mut Scope) {
        self.ask_one(peer, Marker::Describe(KernelProof::new()), cx, scope);
    }

    /// Asks every peer for its figures. Test frames may crowd a connection out, so that test gets
    /// its figures in another way.
    pub(super) fn ask(&mut self, cx: &mut Context, scope: &mut Scope) {
        for peer in 0..self.0.len() {
            match scope.plan.load.test {
                Test::Frames => scope.pool.close(scope.pool.status_slots().start + peer, cx),
                _ => self.ask_one(peer, Marker::Probe, cx, scope),
            }
        }
    }

    fn ask_one(&mut self, peer: usize, question: Marker, cx: &mut Context, scope: &mut Scope) {
        let slot = scope.pool.status_slots().start + peer;
        match scope.pool.connection(slot) {
            Some(id) if scope.meter.send_marker(question, cx, id) => self.0[peer].asked += 1,
            _ => scope.pool.close(slot, cx),
        }
    }

    /// Takes a part of a peer's answer, and closes its status connection after the last answer.
    /// Returns what the session is to be told.
    #[cold]
    pub(super) fn take(
        &mut self,
        number: usize,
        part: Message<'_>,
        cx: &mut Context,
        scope: &mut Scope,
    ) -> Option<WorkerEvent> {
        let peer = &mut self.0[number];
        peer.partial.extend(part.iter().take(MAX_ANSWER - peer.partial.len()));
        let answer = part.is_end().then(|| std::mem::take(&mut peer.partial))?;
        if peer.answers.len() >= peer.asked {
            return None;
        }
        peer.answers.push(serde_json::from_slice(&answer).ok());
        if peer.answers.len() == if scope.plan.load.test == Test::Frames { 1 } else { 3 } {
            scope.pool.close(scope.pool.status_slots().start + number, cx);
        }
        let [Some(first)] = &mut peer.answers[..] else { return None };
        Some(WorkerEvent::Described(scope.plan.load.peers[number], first.description.take()))
    }

    /// Whether an answer that was asked for may still come.
    pub(super) fn is_waiting(&self, scope: &Scope) -> bool {
        let mut slots = scope.pool.status_slots().zip(&self.0);
        slots.any(|(slot, peer)| {
            peer.answers.len() < peer.asked && scope.pool.connection(slot).is_some()
        })
    }

    pub(super) fn into_pairs(self, addresses: &[Address]) -> Vec<(Address, [Status; 2])> {
        let pair = |peer: Peer| {
            let [_, first, last] = <[_; 3]>::try_from(peer.answers).ok()?;
            Some([first?, last?])
        };
        let peers = addresses.iter().zip(self.0);
        peers.filter_map(|(&address, peer)| Some((address, pair(peer)?))).collect()
    }
}
