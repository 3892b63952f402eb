//! A relay between two engines: each connection that one engine accepts is joined to a connection
//! that the other engine opens. The relay knows nothing of their links or protocols.
//!
//! Success is end to end: each leg's peer is told how far the other leg has got, and a close is answered
//! only once the other leg has closed.

mod leg;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use tp4x_engine::{
    Address, Answer, Cause, Closed, Connect, ConnectionId, Context, Delivery, Handler, Message,
    Progress, Reason, Request, SendError, Waker,
};

use self::leg::{Deferred, Leg, LegState, Part, Termination};

/// The two legs of a relayed connection, indexed by the number of their side.
type RelayPair = Arc<Mutex<[Leg; 2]>>;

/// What one side asks of the other. A pair has at most one command of each kind under way.
#[derive(Debug)]
enum Command {
    Connect(Connect),
    Accept(Answer),
    Poll,
}

/// The handler of one side's only worker.
#[derive(Debug)]
pub(crate) struct Side {
    number: usize,
    /// Where the other side connects for each connection that arrives at this side. With `None`,
    /// this side refuses all connections.
    destination: Option<Address>,
    pairs: HashMap<ConnectionId, RelayPair>,
    commands: Receiver<(RelayPair, Command)>,
    other: Sender<(RelayPair, Command)>,
    wakers: Arc<[OnceLock<Waker>; 2]>,
}

/// The side that listens, and the side that connects to `destination` for it.
pub(crate) fn sides(destination: Address) -> [Side; 2] {
    let (to_entry, entry) = mpsc::channel();
    let (to_exit, exit) = mpsc::channel();
    let wakers = Arc::<[OnceLock<Waker>; 2]>::default();
    let side = |number, destination, commands, other| Side {
        number,
        destination,
        pairs: HashMap::new(),
        commands,
        other,
        wakers: wakers.clone(),
    };
    [side(0, Some(destination), entry, to_exit), side(1, None, exit, to_entry)]
}

fn lock(pair: &RelayPair) -> MutexGuard<'_, [Leg; 2]> {
    pair.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Side {
    /// This side's leg, and the other side's.
    fn legs<'a>(&self, [first, second]: &'a mut [Leg; 2]) -> (&'a mut Leg, &'a mut Leg) {
        if self.number == 0 { (first, second) } else { (second, first) }
    }

    fn send_command(&self, pair: &RelayPair, command: Command) {
        // If the other side has gone, this side is about to be stopped.
        let _ = self.other.send((pair.clone(), command));
        self.wakers[1 - self.number].get().into_iter().for_each(Waker::wake);
    }

    fn notify(&self, pair: &RelayPair, other: &mut Leg) {
        if !std::mem::replace(&mut other.notified, true) {
            self.send_command(pair, Command::Poll);
        }
    }

    fn connect(&mut self, cx: &mut Context, pair: RelayPair, connect: &Connect) {
        let mut legs = lock(&pair);
        let (own, other) = self.legs(&mut legs);
        match cx.connect(connect) {
            Ok(id) => {
                own.state = LegState::Opening(id);
                self.pairs.insert(id, pair.clone());
            }
            Err(error) => {
                log::warn!("a caller is refused: {error}");
                own.finish();
                other.termination = Some(Termination::Abort(Reason::ENTITY_CONGESTED, Vec::new()));
                self.notify(&pair, other);
            }
        }
    }

    /// Does all the pending work for this side's leg of `pair`: aborts it, resumes its delivery,
    /// sends what is queued, and shuts it down or closes it.
    fn poll(&self, cx: &mut Context, pair: &RelayPair) {
        let mut legs = lock(pair);
        let (own, other) = self.legs(&mut legs);
        let (LegState::Opening(id) | LegState::Open(id) | LegState::Closing(id)) = own.state else {
            return;
        };
        if let Some(Termination::Abort(reason, data)) = &own.termination {
            cx.abort_with(id, *reason, data).unwrap_or_else(|_| cx.abort(id));
            return own.finish();
        }
        if own.state == LegState::Opening(id) {
            return;
        }
        if other.has_room_for(own.deferred) {
            own.deferred = Deferred::Nothing;
            cx.resume(id);
        }
        if let Some((progress, is_confirmed)) = own.progress.take() {
            cx.report_progress(id, progress, is_confirmed);
        }
        match send(cx, id, own) {
            Ok(()) => end_drained_leg(cx, id, own),
            // `writable` or `closed` follows.
            Err(SendError::Full | SendError::NotOpen) => {}
            Err(error) => {
                log::warn!("a connection is aborted, as a message cannot be passed on: {error}");
                cx.abort(id);
                own.finish();
            }
        }
        if own.has_room_for(other.deferred) {
            self.notify(pair, other);
        }
    }

    /// Lets `update` change this side's leg of a connection and the other leg, and has the other side
    /// act on that.
    fn update_legs(&self, id: ConnectionId, update: impl FnOnce(&mut Leg, &mut Leg)) {
        let Some(pair) = self.pairs.get(&id) else { return };
        let mut legs = lock(pair);
        let (own, other) = self.legs(&mut legs);
        update(own, other);
        self.notify(pair, other);
    }

    /// Gives the other leg a connection's progress, and its peer's close request once that is due.
    fn pass_on_progress(&self, cx: &Context, id: ConnectionId) {
        let Some(progress) = cx.progress(id) else { return };
        self.update_legs(id, |own, other| {
            other.progress = Some((progress, cx.is_progress_confirmed(id)));
            let is_acknowledged = |queued: &mut u64| progress.messages_acknowledged >= *queued;
            if own.close_request.take_if(is_acknowledged).is_some() {
                other.record_other_peer_close();
                other.termination.get_or_insert(Termination::Close);
            }
        });
    }

    /// Forwards a message to the other leg if `put` finds room for it there, and defers it
    /// otherwise.
    fn forward(
        &self,
        cx: &mut Context,
        id: ConnectionId,
        kind: Deferred,
        put: impl FnOnce(&mut Leg) -> bool,
    ) -> Delivery {
        let Some(pair) = self.pairs.get(&id) else { return Delivery::Taken };
        let mut legs = lock(pair);
        let (own, other) = self.legs(&mut legs);
        if other.state == LegState::Finished {
            own.record_loss(kind == Deferred::Expedited);
            drop(legs);
            self.poll(cx, pair);
            return Delivery::Taken;
        }
        if own.deferred > kind || !put(other) {
            own.deferred = own.deferred.max(kind);
            return Delivery::Later;
        }
        self.notify(pair, other);
        Delivery::Taken
    }
}

/// Sends what is queued for a leg.
fn send(cx: &mut Context, id: ConnectionId, leg: &mut Leg) -> Result<(), SendError> {
    if let Some(message) = &leg.expedited {
        cx.send_expedited(id, message)?;
        leg.expedited = None;
    }
    while let Some(Part { octets, is_end }) = leg.first() {
        if *is_end { cx.send(id, octets) } else { cx.send_part(id, octets) }?;
        leg.pop();
    }
    Ok(())
}

/// Shuts down, closes or aborts a leg that has nothing queued, if one of those is due.
fn end_drained_leg(cx: &mut Context, id: ConnectionId, leg: &mut Leg) {
    if leg.termination == Some(Termination::Truncate) {
        let is_delivered = |it: Progress| it.messages_acknowledged == it.messages_queued;
        // A close that is under way would complete with the last acknowledgement.
        if leg.state == LegState::Closing(id) || cx.progress(id).is_none_or(is_delivered) {
            cx.abort(id);
            leg.finish();
        }
        return;
    }
    // A peer without half-close can learn of the end of the data only from a close.
    let is_shutdown_refused = std::mem::take(&mut leg.needs_shutdown) && cx.shutdown(id).is_err();
    if is_shutdown_refused || leg.termination == Some(Termination::Close) {
        cx.close(id);
        leg.state = LegState::Closing(id);
    }
}

impl Handler for Side {
    fn start(&mut self, cx: &mut Context) {
        cx.enable_relaying();
        let _ = self.wakers[self.number].set(cx.waker());
        // The other side may have started first.
        self.woken(cx);
    }

    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        let Some(destination) = self.destination else {
            return Answer::refuse(Reason::NOT_ATTACHED);
        };
        let connect = Connect::new(destination, request.called()).calling(request.calling());
        let Ok(connect) = connect.in_parts().user_data(request.user_data()) else {
            return Answer::refuse(Reason::LENGTH_INVALID);
        };
        let pair = RelayPair::default();
        lock(&pair)[self.number].state = LegState::Opening(request.connection());
        self.send_command(&pair, Command::Connect(connect));
        self.pairs.insert(request.connection(), pair);
        Answer::later()
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        let Some(pair) = self.pairs.get(&id) else { return };
        let mut legs = lock(pair);
        legs[self.number].state = LegState::Open(id);
        legs[self.number].has_progress_reports = cx.has_half_close(id);
        drop(legs);
        cx.watch_acknowledgements(id, true);
        if self.destination.is_none() {
            match Answer::accept().in_parts().user_data(cx.user_data(id).unwrap_or_default()) {
                Ok(answer) => self.send_command(pair, Command::Accept(answer)),
                Err(_) => return cx.abort(id),
            }
        }
        self.poll(cx, pair);
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        self.forward(cx, id, Deferred::Normal, |other| {
            let fits = !other.is_full();
            if fits {
                other.push(Part { octets: message.to_vec(), is_end: message.is_end() });
            }
            fits
        })
    }

    fn expedited(&mut self, cx: &mut Context, id: ConnectionId, message: &[u8]) -> Delivery {
        self.forward(cx, id, Deferred::Expedited, |other| {
            let fits = other.expedited.is_none();
            other.expedited.get_or_insert_with(|| message.to_vec());
            fits
        })
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        self.pairs.get(&id).into_iter().for_each(|pair| self.poll(cx, pair));
    }

    fn acknowledged(&mut self, cx: &mut Context, id: ConnectionId, _: Progress) {
        self.pass_on_progress(cx, id);
        self.writable(cx, id);
    }

    fn peer_shutdown(&mut self, _: &mut Context, id: ConnectionId) {
        self.update_legs(id, |own, other| {
            own.has_peer_shut_down = true;
            other.needs_shutdown = true;
        });
    }

    fn close_requested(&mut self, cx: &mut Context, id: ConnectionId) {
        let queued = cx.progress(id).map(|progress| progress.messages_queued);
        self.update_legs(id, |own, _| own.close_request = queued);
        self.pass_on_progress(cx, id);
    }

    fn closed(&mut self, cx: &mut Context, id: ConnectionId, closed: &Closed) {
        log::debug!("a connection has ended: {closed}");
        self.update_legs(id, |own, other| {
            other.progress = cx.stats(id).map(|mut stats| {
                stats.progress.messages_acknowledged = closed.acknowledged();
                (stats.progress, true)
            });
            other.termination =
                Some(Termination::after(closed, own.state != LegState::Opening(id)));
            if closed.cause() == Cause::PeerClosed {
                other.record_other_peer_close();
            }
            // An expedited message that is still deferred is lost with its connection.
            let has_lost_expedited = own.deferred == Deferred::Expedited
                || own.expedited.is_some()
                || closed.expedited_in_doubt();
            if has_lost_expedited || !closed.is_clean() || own.first().is_some() {
                other.record_loss(has_lost_expedited);
            }
            own.finish();
        });
        self.pairs.remove(&id);
    }

    fn woken(&mut self, cx: &mut Context) {
        while let Ok((pair, command)) = self.commands.try_recv() {
            match command {
                Command::Connect(connect) => self.connect(cx, pair, &connect),
                Command::Accept(answer) => {
                    if let LegState::Opening(id) = lock(&pair)[self.number].state {
                        cx.answer(id, answer);
                    }
                }
                Command::Poll => {
                    lock(&pair)[self.number].notified = false;
                    self.poll(cx, &pair);
                }
            }
        }
    }

    /// Aborts the unfinished connections. The engine would close them gracefully, and a peer could
    /// then mistake part of a transfer for all of it.
    fn stopping(&mut self, cx: &mut Context) {
        for (&id, pair) in &self.pairs {
            self.poll(cx, pair);
            if !matches!(lock(pair)[self.number].state, LegState::Closing(_) | LegState::Finished) {
                cx.abort(id);
            }
        }
    }
}
