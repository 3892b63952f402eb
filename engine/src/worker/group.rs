//! Setting up the workers of one engine: their shards, their shared state and their protocol.

use std::sync::Arc;

use super::event_loop::EventLoop;
use super::handoff::HandoffQueue;
use super::shared::EngineShared;
use super::stack::Stack;
use crate::framing::LinkLayer;
use crate::link::{Ledger, Link};
use crate::transport::{Setup, Shard, ShardSet};
use crate::{Config, Context, Error, Instant, MacAddress};

/// What setting up needs to know of a link.
pub(super) struct LinkInfo {
    address: MacAddress,
    mtu: usize,
    has_frames: bool,
    ledger: Option<Arc<dyn Ledger>>,
}

impl LinkInfo {
    pub(super) fn of(link: &mut impl Link) -> Self {
        Self {
            address: link.address(),
            mtu: link.mtu(),
            has_frames: link.connections().is_none(),
            ledger: link.ledger(),
        }
    }
}

/// Makes an event loop for each link. Links with the same address become shards of it.
pub(super) fn event_loops(
    config: &Config,
    links: &[LinkInfo],
    now: Instant,
) -> Result<Vec<EventLoop>, Error> {
    config.check()?;
    if !(1..=ShardSet::MAX).contains(&links.len()) {
        return Err(Error::Workers(links.len()));
    }
    if let Some(link) = links.iter().find(|link| link.mtu < LinkLayer::MIN_MTU) {
        return Err(Error::Mtu(link.mtu));
    }
    let shards_of = |link: &LinkInfo| -> Vec<usize> {
        (0..links.len()).filter(|&other| links[other].address == link.address).collect()
    };
    let handoffs =
        links.iter().map(|link| (shards_of(link).len() > 1).then(|| HandoffQueue::new(link.mtu)));
    let engine = Arc::new(EngineShared::new(handoffs).map_err(Error::Resources)?);
    let event_loop = |(worker, link): (usize, &LinkInfo)| {
        let stack = Stack::select(config, link.has_frames)?;
        let link_layer = LinkLayer::new(link.address, link.mtu, stack.framing, config);
        let waker = engine.workers[worker].waker.clone();
        let cx = Context::new(config, link_layer, worker, waker, now).map_err(Error::Resources)?;
        let shards = shards_of(link);
        let shard =
            Shard { index: shards.partition_point(|&other| other < worker), count: shards.len() };
        let protocol = (stack.start)(&Setup {
            config,
            shard,
            workers: links.len(),
            ledger: link.ledger.clone(),
            cx: &cx,
        });
        Ok(EventLoop::new(cx, engine.clone(), protocol, shards, config.lifetimes.freeze()))
    };
    links.iter().enumerate().map(event_loop).collect()
}
