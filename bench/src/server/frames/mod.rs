//! The server's end of the frames test.

mod lease;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::Duration;

use tp4x_engine::{Address, Context, Counters, Datagram, Instant, TimerId};
use tp4x_xdp::NicDrops;

use self::lease::Lease;
use super::status::StatusBoard;
use crate::frames::{
    Control, Finish, Flags, FlowTable, Header, HostDrops, MAX_FLOWS_PER_LOAD, Offer, Report,
    SILENCE, Sender, Shared, Tally, Time,
};
use crate::measure::COUNTER_AGE;
use crate::tsap;

/// The token of this service's timer. The others are indexes of connections.
pub(super) const TIMER: u64 = u64::MAX;
const MAX_FLOWS: usize = 1_024;
/// A flow is removed when its client has been silent for this long. Its [`Lease`] expires sooner.
const EXPIRY: Duration = Duration::from_secs(10);

/// One worker's part of the service.
#[derive(Debug, Default)]
pub(super) struct FrameService {
    table: FlowTable<Flow>,
    /// The flows that this worker sends on, and ends when they expire.
    owned: Vec<Shared<Flow>>,
    /// How many flows this worker has opened.
    opened: usize,
    timer: Option<TimerId>,
}

#[derive(Debug)]
struct Flow {
    key: u32,
    client: (Address, u32),
    owner: usize,
    opened_at: Instant,
    heard_at: Instant,
    stage: Stage,
    tally: Tally,
    sender: Option<Sender>,
    lease: Lease,
    /// The client's latest time, and when it came, until a test frame has returned it.
    time: Option<(Time, Instant)>,
    /// The host's counters before the first frame.
    baseline: (Counters, NicDrops),
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// The client has not shown that it has the key.
    Opening,
    Running,
    /// The client's last frame was sent before this time.
    Finishing(Instant),
    /// No more frames are waited for, and the host's counters are to be read at this time.
    Counting(Instant),
    Reported(Report),
    Closed,
}

impl FrameService {
    pub(super) fn sibling(&self) -> Self {
        Self { table: self.table.clone(), ..Self::default() }
    }

    /// Takes a test frame or a bare header.
    #[inline]
    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        datagram: &Datagram<'_>,
        board: &StatusBoard,
    ) {
        let Some(flow) = Header::peek_key(datagram.data()).and_then(|key| self.table.get(key))
        else {
            return;
        };
        let flow = &mut *flow.lock();
        if flow.client.0 != datagram.peer() {
            return;
        }
        let Some(header) = flow.tally.take(datagram.data(), cx.now()) else { return };
        flow.on_heard(header.received, cx, board);
        if !header.flags.contains(Flags::TIMED) {
            return;
        }
        if flow.is_sending() && !header.flags.contains(Flags::URGENT) {
            flow.time = Some((header.time, cx.now()));
        } else {
            reply(cx, datagram, &flow.header(Some(header.time)).bare());
        }
    }

    pub(super) fn control(
        &mut self,
        cx: &mut Context,
        datagram: &Datagram<'_>,
        board: &StatusBoard,
    ) {
        let mut find_flow = |key| {
            self.table.get(key).filter(|flow| flow.lock().client.0 == datagram.peer()).cloned()
        };
        let answer = match Control::parse(datagram.data()) {
            Some(Control::Open(client, offer)) => self
                .open((datagram.peer(), client), offer, cx, board)
                .unwrap_or_else(|why| Some(Control::Refused(client, why))),
            Some(Control::Finish(key, finish)) => {
                find_flow(key).and_then(|flow| flow.lock().finish(finish, cx, board))
            }
            Some(Control::Close(key)) => {
                if let Some(flow) = find_flow(key) {
                    self.remove_flow(&flow);
                }
                None
            }
            _ => None,
        };
        answer.into_iter().for_each(|answer| reply(cx, datagram, &answer.emit()));
    }

    /// There is no answer until the interface's counters have been read. The client asks again.
    fn open(
        &mut self,
        client: (Address, u32),
        offer: Option<Offer>,
        cx: &mut Context,
        board: &StatusBoard,
    ) -> Result<Option<Control>, String> {
        if offer.is_some_and(|offer| !offer.returns_tokens) {
            return Err("this client cannot prove that it receives them: update tp4x here".into());
        }
        let flows = self.table.flows();
        let flow = match flows.iter().find(|flow| flow.lock().client == client) {
            Some(flow) => flow.clone(),
            None if flows.len() >= MAX_FLOWS => {
                let evicted = select_for_eviction(&flows)
                    .ok_or_else(|| format!("it has {MAX_FLOWS} flows already"))?;
                let added = self.add(client, offer, cx, board)?;
                self.remove_flow(evicted);
                added
            }
            None => self.add(client, offer, cx, board)?,
        };
        let flow = &mut *flow.lock();
        if let Stage::Opening = flow.stage {
            let Some(nic) = board.nic_drops_since(flow.opened_at, cx.now()) else {
                return Ok(None);
            };
            flow.baseline = (board.counters(cx), nic);
            flow.send_challenge(cx);
        }
        Ok(Some(Control::Opened(client.1, flow.key)))
    }

    fn remove_flow(&self, flow: &Shared<Flow>) {
        let flow = &mut *flow.lock();
        flow.stage = Stage::Closed;
        self.table.remove(flow.key);
    }

    /// Ends every flow, so that the link's next peer gets no frame of them.
    pub(super) fn remove_all_flows(&self) {
        self.table.flows().iter().for_each(|flow| self.remove_flow(flow));
    }

    /// Makes a flow, and hands it to the worker whose turn it is.
    fn add(
        &mut self,
        client: (Address, u32),
        offer: Option<Offer>,
        cx: &Context,
        board: &StatusBoard,
    ) -> Result<Shared<Flow>, String> {
        let tsaps = [tsap::FRAMES_SERVER, tsap::FRAMES_CLIENT].map(tsap::named);
        let sender = offer.map(|offer| Sender::new(offer, client.0, tsaps, cx)).transpose()?;
        let owner = board.nth_worker(self.opened);
        self.opened += 1;
        let flow = self.table.insert(|key| Flow {
            key,
            client,
            owner,
            opened_at: cx.now(),
            heard_at: cx.now(),
            stage: Stage::Opening,
            tally: Tally::new(),
            sender,
            lease: Lease::new(),
            time: None,
            baseline: Default::default(),
        });
        board.wake(owner);
        Ok(flow)
    }

    /// Takes the flows that were handed to this worker.
    pub(super) fn woken(&mut self, cx: &mut Context) {
        self.owned = self.table.flows();
        self.owned.retain(|flow| flow.lock().owner == cx.worker());
        self.advance(cx);
    }

    /// Sends what is due, and ends the flows that have expired.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        let now = cx.now();
        let (backlog, count) = (cx.datagrams_queued(), self.owned.len());
        let may_send = |flow: &Flow| flow.is_sending() && flow.lease.is_valid(now);
        let senders = self.owned.iter().filter(|flow| count == 1 || may_send(&flow.lock())).count();
        let mut alarm = now + SILENCE;
        self.owned.retain(|flow| {
            let flow = &mut *flow.lock();
            if matches!(flow.stage, Stage::Closed) || now > flow.heard_at + EXPIRY {
                self.table.remove(flow.key);
                return false;
            }
            alarm = flow.send(cx, backlog, senders.max(1)).map_or(alarm, |next| next.min(alarm));
            true
        });
        self.timer.take().into_iter().for_each(|timer| cx.cancel_timer(timer));
        self.timer = (!self.owned.is_empty()).then(|| cx.set_timer(alarm, TIMER));
    }
}

/// The flow to remove from a full table: one of an address that has more flows than a load can have,
/// or else one whose key has not come back. Among those it is the one that was heard least recently.
fn select_for_eviction(flows: &[Shared<Flow>]) -> Option<&Shared<Flow>> {
    let mut flow_counts = HashMap::<Address, usize>::new();
    flows.iter().for_each(|flow| *flow_counts.entry(flow.lock().client.0).or_default() += 1);
    let candidates = flows.iter().filter_map(|shared| {
        let flow = shared.lock();
        let is_within_limit = flow_counts[&flow.client.0] <= MAX_FLOWS_PER_LOAD;
        let is_confirmed = !matches!(flow.stage, Stage::Opening);
        let rank = (is_within_limit, is_confirmed, flow.heard_at);
        (!is_within_limit || !is_confirmed).then_some((rank, shared))
    });
    candidates.min_by_key(|&(rank, _)| rank).map(|(_, flow)| flow)
}

impl Flow {
    fn is_sending(&self) -> bool {
        matches!(self.stage, Stage::Running | Stage::Finishing(_))
            && self.sender.as_ref().is_some_and(|sender| !sender.has_ended())
    }

    /// Handles a datagram of the client that has the flow's key and `token`.
    #[inline]
    fn on_heard(&mut self, token: u32, cx: &mut Context, board: &StatusBoard) {
        let now = cx.now();
        self.heard_at = now;
        if let Stage::Opening = self.stage {
            self.stage = Stage::Running;
            if let Some(sender) = &mut self.sender {
                sender.start(now);
            }
        }
        if self.is_sending() {
            self.renew_lease(token, now, board);
            self.send_challenge(cx);
        }
    }

    fn renew_lease(&mut self, token: u32, now: Instant, board: &StatusBoard) {
        let was_valid = self.lease.is_valid(now);
        self.lease.renew(token, now);
        if let Some(sender) = self.sender.as_mut().filter(|_| !was_valid) {
            sender.record_stall(now);
            if self.lease.is_valid(now) {
                board.wake(self.owner);
            }
        }
    }

    /// Sends a token in a bare header, if the lease needs that. It is called only for a datagram of the
    /// client, so that it amplifies nothing. The header is routed like the test frames, and not like a
    /// reply, so that the token reaches only a station that they would reach.
    fn send_challenge(&mut self, cx: &mut Context) {
        let token = self.sender.as_ref().and_then(|_| self.lease.poll_challenge(cx.now()));
        let Some(token) = token else { return };
        let mut header = self.header(None);
        header.set_token(token);
        let [server, client] = [tsap::FRAMES_SERVER, tsap::FRAMES_CLIENT].map(tsap::named);
        if let Err(error) = cx.send_datagram(self.client.0, server, client, &header.bare()) {
            log::debug!("cannot send a token to {}: {error}", self.client.0);
        }
    }

    fn header(&self, time: Option<Time>) -> Header {
        Header {
            key: self.client.1,
            flags: time.map_or(Flags::empty(), |_| Flags::TIMED),
            number: 0,
            place: 0,
            time: time.unwrap_or_default(),
            received: self.tally.in_all() as u32,
        }
    }

    /// Returns when to call again.
    fn send(&mut self, cx: &mut Context, backlog: usize, flows: usize) -> Option<Instant> {
        let now = cx.now();
        let header = self.header(self.time.map(|(time, came)| time.later_by(now - came)));
        let is_sending = self.is_sending();
        let sender = self.sender.as_mut().filter(|_| is_sending)?;
        if !self.lease.is_valid(now) {
            sender.record_stall(now);
            return None;
        }
        if sender.send(cx, header, Some(self.lease.get_token(now)), backlog, flows) {
            self.time = None;
        }
        sender.alarm(now)
    }

    /// Takes the next steps towards a report, and returns that if it is ready.
    fn finish(&mut self, finish: Finish, cx: &mut Context, board: &StatusBoard) -> Option<Control> {
        let now = cx.now();
        self.on_heard(finish.token, cx, board);
        if let Some(sender) = self.sender.as_mut().filter(|_| finish.is_early) {
            sender.stop(now);
        }
        if let Stage::Running = self.stage {
            self.stage = Stage::Finishing(now);
        }
        if let Stage::Finishing(since) = self.stage
            && !self.is_sending()
            && self.tally.is_complete(finish.sent_in_all, since, now)
        {
            self.stage =
                Stage::Counting(if self.sender.is_some() { now + COUNTER_AGE } else { now });
        }
        if let Stage::Counting(since) = self.stage
            && now >= since
        {
            let nic = [self.baseline.1, board.nic_drops_since(since, now)?];
            let sent = self.sender.as_ref().map(|sender| sender.sent(finish.of_warm_up));
            self.stage = Stage::Reported(Report {
                sent: sent.unwrap_or_default(),
                arrived: self.tally.arrived(finish.of_warm_up),
                drops: HostDrops::new(&board.counters(cx).since(&self.baseline.0), nic),
            });
        }
        let Stage::Reported(report) = self.stage else { return None };
        Some(Control::Report(self.client.1, report))
    }
}

/// The client asks again for what does not come.
fn reply(cx: &mut Context, datagram: &Datagram<'_>, message: &[u8]) {
    if let Err(error) = cx.reply(datagram, message) {
        log::debug!("no reply to {}: {error}", datagram.peer());
    }
}
