//! `frames`: the client's end of the test that [`crate::frames`] describes.

use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::{Address, Context, Instant};

use super::meter::Count;
use super::pacer::Timetable;
use super::workload::{Scope, Traffic};
use crate::frames::{
    Control, Finish, Flags, FlowTable, Header, Offer, Report, SILENCE, Sender, Shared, Tally, Time,
};
use crate::load::Plan;
use crate::load::commands::{FlowResult, MessageSummary, Totals};
use crate::load::error::{Failure, STILL_RUNS};
use crate::tsap;

/// The time between two timed headers of all flows together.
const PROBING: Duration = Duration::from_millis(1);
/// A control message is repeated after the first time, and then ever less often up to the second.
const REPEAT: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(32)];
/// How often a flow that has heard nothing asks for a sign of life.
const URGING: Duration = Duration::from_millis(50);
/// The longest time without a header to a server that sends, since its lease depends on them.
const TOKEN_INTERVAL: Duration = Duration::from_millis(125);

/// A worker's flows.
#[derive(Debug)]
pub(super) struct Frames {
    plan: Arc<Plan>,
    table: FlowTable<FrameFlow>,
    flows: Vec<Shared<FrameFlow>>,
    measured_from: Instant,
}

/// Any worker may receive for a flow. All else is done by the worker that has it.
#[derive(Debug)]
pub(in crate::load) struct FrameFlow {
    key: u32,
    peer: Address,
    offer: Offer,
    stage: Stage,
    server_key: u32,
    /// The latest token from the server.
    token: u32,
    /// When the token is returned in a bare header, unless another header is sent before.
    return_token_at: Instant,
    sender: Option<Sender>,
    tally: Tally,
    /// The test frames that the server last said it had received.
    delivered: u64,
    heard_at: Instant,
    /// When the next control message or timed header is due.
    ask_at: Instant,
    urge_at: Instant,
    repeat: Duration,
}

#[derive(Debug)]
enum Stage {
    Opening,
    Refused(String),
    Open,
    Running,
    Finishing(Finish),
    /// The report came at this time, and the last test frames may be behind it.
    Waiting(Finish, Report, Instant),
    Done(Option<FlowResult>),
}

impl Frames {
    pub(super) fn new(plan: &Arc<Plan>, table: &FlowTable<FrameFlow>, cx: &Context) -> Self {
        let flow = |number| table.insert(|key| FrameFlow::new(key, number, plan, cx));
        let flows = (0..plan.share(plan.connections, cx.worker())).map(flow).collect();
        Self { plan: plan.clone(), table: table.clone(), flows, measured_from: cx.now() }
    }

    fn all(&self, holds: impl Fn(&FrameFlow) -> bool) -> bool {
        self.flows.iter().all(|flow| holds(&flow.lock()))
    }

    fn sum(&self, count: impl Fn(&FrameFlow) -> u64) -> u64 {
        self.flows.iter().map(|flow| count(&flow.lock())).sum()
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        for flow in &self.flows {
            let key = flow.lock().key;
            self.table.remove(key);
        }
    }
}

impl Traffic for Frames {
    fn start(&mut self, cx: &mut Context, _: &mut Scope, start: Instant, _: Option<Timetable>) {
        self.measured_from = start + self.plan.load.warm_up;
        for flow in &self.flows {
            let flow = &mut *flow.lock();
            (flow.stage, flow.heard_at, flow.ask_at) = (Stage::Running, cx.now(), cx.now());
            flow.sender.iter_mut().for_each(|sender| sender.start(start));
        }
    }

    fn advance(&mut self, cx: &mut Context) -> Result<Option<Instant>, Failure> {
        let backlog = cx.datagrams_queued();
        let mut alarm = None;
        for flow in &self.flows {
            let flow = &mut *flow.lock();
            let next = flow.advance(cx, &self.plan, backlog, self.flows.len());
            let next = next.inspect_err(|_| flow.close(None, cx))?;
            alarm = alarm.into_iter().chain(next).min();
        }
        Ok(alarm)
    }

    fn is_settled(&self) -> bool {
        self.all(|flow| matches!(flow.stage, Stage::Open | Stage::Done(_)))
    }

    fn is_spent(&self) -> bool {
        self.plan.load.frame_limit.is_some()
            && self.all(|flow| flow.sender.as_ref().is_none_or(Sender::has_ended))
    }

    fn stop(&mut self, cx: &mut Context, _: &mut Scope) {
        let now = cx.now();
        let is_early = now < self.measured_from + self.plan.load.duration && !self.is_spent();
        let of_warm_up = now < self.measured_from && !self.plan.load.warm_up.is_zero();
        let backlog = cx.datagrams_queued();
        for flow in &self.flows {
            let flow = &mut *flow.lock();
            if !matches!(flow.stage, Stage::Running) {
                flow.close(None, cx);
                continue;
            }
            flow.send(cx, &self.plan, backlog, self.flows.len());
            flow.sender.iter_mut().for_each(|sender| sender.stop(now));
            let sent_in_all = flow.sender.as_ref().map_or(0, Sender::in_all);
            flow.stage =
                Stage::Finishing(Finish { sent_in_all, is_early, of_warm_up, token: flow.token });
            (flow.ask_at, flow.repeat) = (now, REPEAT[0]);
        }
    }

    /// The flows' results have these frames.
    fn offered(&self) -> u64 {
        0
    }

    fn moved(&self, _: &Context, _: &mut Scope) -> Totals {
        let count = |messages| Count { messages, octets: messages * self.plan.frame_size() as u64 };
        count(self.sum(|flow| flow.delivered))
            .totals_with(count(self.sum(|flow| flow.tally.in_all())))
    }

    fn progress(&self, _: &Context, _: &Scope, flow: usize) -> u64 {
        let flow = self.flows[flow].lock();
        flow.delivered + flow.tally.in_all()
    }

    fn finish(&mut self, _: &mut Scope, _: Instant, _: bool) -> MessageSummary {
        let result = |flow: &Shared<FrameFlow>| match flow.lock().stage {
            Stage::Done(result) => result,
            _ => None,
        };
        let flows: Vec<_> = self.flows.iter().map(result).collect();
        let unverified = flows.iter().filter(|flow| flow.is_none()).count() as u64;
        MessageSummary { flows, unverified, ..MessageSummary::default() }
    }
}

/// What any worker does with the server's datagrams.
impl FrameFlow {
    /// Takes a test frame or a bare header. Returns when the round trip began that it ends, if any.
    #[inline]
    pub(super) fn receive(&mut self, message: &[u8], now: Instant) -> Option<Instant> {
        let header = self.tally.take(message, now)?;
        self.heard_at = now;
        self.token = header.get_token().unwrap_or(self.token);
        let more = header.received.wrapping_sub(self.delivered as u32).cast_signed();
        self.delivered += u64::try_from(more).unwrap_or(0);
        header.flags.contains(Flags::TIMED).then(|| header.time.before(now))?
    }

    pub(super) fn control(table: &mut FlowTable<Self>, message: &[u8], now: Instant) {
        let Some(
            answer @ (Control::Opened(key, _) | Control::Refused(key, _) | Control::Report(key, _)),
        ) = &Control::parse(message)
        else {
            return;
        };
        let Some(flow) = table.get(*key) else { return };
        let flow = &mut *flow.lock();
        flow.heard_at = now;
        match (answer, &flow.stage) {
            (&Control::Opened(_, key), Stage::Opening) => {
                (flow.server_key, flow.stage) = (key, Stage::Open)
            }
            (Control::Refused(_, why), Stage::Opening) => flow.stage = Stage::Refused(why.clone()),
            (&Control::Report(_, report), &Stage::Finishing(finish)) => {
                flow.stage = Stage::Waiting(finish, report, now);
            }
            _ => {}
        }
    }
}

impl FrameFlow {
    fn new(key: u32, number: usize, plan: &Plan, cx: &Context) -> Self {
        let load = &plan.load;
        let (rate, phase) = plan.own_schedule(cx.worker(), number);
        Self {
            key,
            peer: plan.peer(cx.worker(), number),
            offer: Offer {
                size: plan.frame_size(),
                is_tagged: plan.config.network.vlan.is_some(),
                rate,
                burst: load.burst,
                phase,
                catches_up: load.catches_up,
                warm_up: load.warm_up,
                duration: load.duration,
                limit: load.frame_limit.map(|frames| frames.div_ceil(plan.connections as u64)),
                returns_tokens: true,
            },
            stage: Stage::Opening,
            server_key: 0,
            token: 0,
            return_token_at: cx.now(),
            sender: None,
            tally: Tally::new(),
            delivered: 0,
            heard_at: cx.now(),
            ask_at: cx.now(),
            urge_at: cx.now(),
            repeat: REPEAT[0],
        }
    }

    /// Returns when to call again.
    fn advance(
        &mut self,
        cx: &mut Context,
        plan: &Plan,
        backlog: usize,
        flows: usize,
    ) -> Result<Option<Instant>, Failure> {
        let (now, peer) = (cx.now(), self.peer);
        let [is_forward, is_reverse] = plan.load.direction.ways();
        let is_silent = now > self.heard_at + SILENCE + plan.config.lifetimes.retry;
        let next = match self.stage {
            Stage::Open | Stage::Done(_) => return Ok(None),
            Stage::Refused(ref why) => {
                return Err(Failure::new(format_args!("{peer} refused the test frames: {why}")));
            }
            Stage::Opening if is_silent => return Err(Failure::no_answer(peer, false)),
            Stage::Running | Stage::Finishing(_) if is_silent => {
                return Err(Failure::unheard(
                    peer,
                    format_args!("{peer} stopped answering"),
                    STILL_RUNS,
                ));
            }
            Stage::Opening => {
                if is_forward && self.sender.is_none() {
                    let tsaps = [tsap::FRAMES_CLIENT, tsap::FRAMES_SERVER].map(tsap::named);
                    let unfit = |why| {
                        Failure::new(format_args!("cannot send test frames to {peer}: {why}"))
                    };
                    self.sender = Some(Sender::new(self.offer, peer, tsaps, cx).map_err(unfit)?);
                }
                self.ask(cx, &Control::Open(self.key, is_reverse.then_some(self.offer)))
            }
            Stage::Running => self.send(cx, plan, backlog, flows),
            Stage::Finishing(finish) => {
                let finish = Finish { token: self.token, ..finish };
                self.ask(cx, &Control::Finish(self.server_key, finish))
            }
            Stage::Waiting(Finish { of_warm_up, .. }, server, since) => {
                if !self.tally.is_complete(server.sent.in_all, since, now) {
                    return Ok(Some(now + REPEAT[0]));
                }
                let sent =
                    self.sender.as_ref().map(|sender| sender.sent(of_warm_up)).unwrap_or_default();
                self.close(
                    Some(FlowResult {
                        peer,
                        sent,
                        arrived: self.tally.arrived(of_warm_up),
                        server,
                    }),
                    cx,
                );
                return Ok(None);
            }
        };
        Ok(Some(next))
    }

    /// Sends the test frames and the headers that are due. Returns when to call again.
    fn send(&mut self, cx: &mut Context, plan: &Plan, backlog: usize, flows: usize) -> Instant {
        let now = cx.now();
        let is_timed = now >= self.ask_at;
        let flags = if is_timed { Flags::TIMED } else { Flags::empty() };
        let header = Header {
            key: self.server_key,
            flags,
            time: Time::of(now),
            received: self.token,
            ..Header::default()
        };
        let has_sent = match &mut self.sender {
            Some(sender) => sender.send(cx, header, None, backlog, flows),
            None => is_timed && self.send_bare(cx, header),
        };
        if is_timed && (has_sent || self.sender.is_none()) {
            self.ask_at = now + PROBING * plan.connections as u32;
        }
        // The test frames may be rare, or all be lost. Both ends must still know that the other runs.
        self.urge_at = self.urge_at.max(self.heard_at + SILENCE);
        if now >= self.urge_at {
            self.send_bare(cx, Header { flags: Flags::TIMED | Flags::URGENT, ..header });
            self.urge_at = now + URGING;
        }
        let next = self.sender.as_ref().map_or(Some(self.ask_at), |sender| sender.alarm(now));
        let next = next.map_or(self.urge_at, |next| next.min(self.urge_at));
        let [_, is_reverse] = plan.load.direction.ways();
        if !is_reverse {
            return next;
        }
        if has_sent {
            self.return_token_at = now + TOKEN_INTERVAL;
        } else if now >= self.return_token_at {
            self.send_bare(cx, Header { flags: Flags::empty(), ..header });
            self.return_token_at = now + TOKEN_INTERVAL;
        }
        next.min(self.return_token_at)
    }

    fn send_bare(&self, cx: &mut Context, header: Header) -> bool {
        let [client, server] = [tsap::FRAMES_CLIENT, tsap::FRAMES_SERVER].map(tsap::named);
        cx.send_datagram(self.peer, client, server, &header.bare()).is_ok()
    }

    /// Sends a control message if it is due. Returns when to look for the answer, which may come to
    /// another worker.
    fn ask(&mut self, cx: &mut Context, question: &Control) -> Instant {
        if cx.now() >= self.ask_at {
            self.send_control(cx, question);
            self.ask_at = cx.now() + self.repeat;
            self.repeat = (2 * self.repeat).min(REPEAT[1]);
        }
        cx.now() + REPEAT[0]
    }

    fn close(&mut self, result: Option<FlowResult>, cx: &mut Context) {
        if !matches!(self.stage, Stage::Done(_)) {
            self.send_control(cx, &Control::Close(self.server_key));
            self.stage = Stage::Done(result);
        }
    }

    /// What cannot be sent now is repeated, and the server forgets a flow that is not closed.
    fn send_control(&self, cx: &mut Context, message: &Control) {
        let [client, server] = [tsap::LOAD, tsap::FRAMES_CONTROL].map(tsap::named);
        if let Err(error) = cx.send_datagram(self.peer, client, server, &message.emit()) {
            log::debug!("cannot send to {}: {error}", self.peer);
        }
    }
}
