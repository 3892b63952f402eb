//! The load generator's side of a worker.
//!
//! A [`Run`] takes a worker through the phases of one measurement. It keeps its connections in a
//! connection pool and its figures in a meter, and lends both to the workload that makes the
//! traffic.

mod churn;
mod connections;
mod exchanges;
mod frames;
mod meter;
mod pacer;
mod run;
mod servers;
mod streams;
mod workload;

use std::sync::Arc;

use tp4x_engine::{
    Closed, ConnectionId, Context, Datagram, Delivery, Handler, MacAddress, Message,
};

pub(super) use self::frames::FrameFlow;
use self::run::Run;
use super::commands::{Command, Started, WorkerEvent, WorkerQueues};
use super::path;
use crate::cores::pinned_core;
use crate::frames::{FlowTable, Header};
use crate::{host, tsap};

/// The most answers to a search for servers, or to probes, that may be queued for the session.
const MAX_ANSWERS: usize = 1_024;

/// The handler of a worker that generates load. [`Generators`](crate::Generators) makes it.
#[derive(Debug)]
pub struct Generator {
    queues: Arc<WorkerQueues>,
    frame_flows: FlowTable<FrameFlow>,
    run: Option<Run>,
}

impl Generator {
    pub(super) fn new(queues: Arc<WorkerQueues>, frame_flows: FlowTable<FrameFlow>) -> Self {
        Self { queues, frame_flows, run: None }
    }

    /// If there is a run, lets it handle one event and then make all the progress that it can.
    fn step(&mut self, cx: &mut Context, handle: impl FnOnce(&mut Run, &mut Context)) {
        let Some(run) = &mut self.run else { return };
        handle(run, cx);
        run.advance(cx);
        if let Some(run) = self.run.take_if(|run| run.is_over()) {
            self.queues.events.push(WorkerEvent::Finished(Box::new(run.into_final_result(cx))));
        }
    }
}

impl Handler for Generator {
    fn start(&mut self, cx: &mut Context) {
        let started = Started { waker: cx.waker(), core: pinned_core(), mtu: host::mtu(cx) };
        self.queues.events.push(WorkerEvent::Started(started));
    }

    fn woken(&mut self, cx: &mut Context) {
        while let Some(command) = self.queues.commands.pop() {
            match command {
                Command::Discover if cx.worker() == 0 => discover(cx),
                Command::Probe(peer, mtu) if cx.worker() == 0 => path::probe(cx, peer, mtu),
                Command::Discover | Command::Probe(..) => {}
                Command::Open(plan) => {
                    self.run = Some(Run::new(plan, self.queues.clone(), &self.frame_flows, cx));
                    self.step(cx, |_, _| {});
                }
                Command::Start(start) => self.step(cx, |run, cx| run.start(cx, start)),
                Command::Stop => self.step(cx, Run::cut_short),
            }
        }
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        self.step(cx, |run, cx| run.connected(cx, id));
    }

    #[inline]
    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        if let Some(run) = &mut self.run {
            run.message(cx, id, message);
        }
        Delivery::Taken
    }

    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {
        let (source, message) = (datagram.source(), datagram.data());
        if source == tsap::FRAMES_SERVER {
            let flow = Header::peek_key(message).and_then(|key| self.frame_flows.get(key));
            let since = flow.and_then(|flow| flow.lock().receive(message, cx.now()));
            if let Some((run, since)) = self.run.as_mut().zip(since) {
                run.record_round_trip(since, cx.now());
            }
        } else if source == tsap::FRAMES_CONTROL {
            FrameFlow::control(&mut self.frame_flows, message, cx.now());
        } else if source == tsap::STATUS
            && datagram.destination() == tsap::LOAD
            && self.queues.events.len() < MAX_ANSWERS
        {
            let event = path::echoed(message)
                .map_or(WorkerEvent::Found(datagram.peer()), WorkerEvent::Echoed);
            self.queues.events.push(event);
        }
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        self.step(cx, |run, cx| run.writable(cx, id));
    }

    fn closed(&mut self, cx: &mut Context, id: ConnectionId, closed: &Closed) {
        self.step(cx, |run, cx| run.closed(cx, id, closed));
    }

    fn timer(&mut self, cx: &mut Context, token: u64) {
        self.step(cx, |run, cx| run.timer(cx, token));
    }
}

fn discover(cx: &mut Context) {
    let source = tsap::named(tsap::LOAD);
    let destination = tsap::named(tsap::STATUS);
    if let Err(error) = cx.send_datagram(MacAddress::BROADCAST, source, destination, b"?") {
        log::warn!("cannot look for a server: {error}");
    }
}
