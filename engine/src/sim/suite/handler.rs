//! The handler that follows each user's [`Behaviour`], and reports all that it does and sees to the
//! oracle.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::oracle::Oracle;
use super::rng::Rng;
use super::script::{AttemptSeries, Behaviour, CloseMode, Style, UserId};
use crate::config::Lifetimes;
use crate::{
    Answer, Closed, ConnectError, ConnectionId, Context, Delivery, Handler, Message, Reason,
    Request, SendError,
};

/// What to do when a timer fires.
#[derive(Clone, Copy, Debug)]
enum TimerAction {
    Connect(AttemptSeries),
    Answer(ConnectionId),
    Write(ConnectionId),
    Read(ConnectionId),
    Abort(ConnectionId, Reason),
}

/// The state of this worker's user of one connection.
#[derive(Clone, Copy, Default)]
struct UserState {
    user: UserId,
    behaviour: Behaviour,
    /// The series that this connection attempt belongs to. A responder has none.
    series: Option<AttemptSeries>,
    connected: bool,
    paused: bool,
    has_peer_shut_down: bool,
    /// The length of the message being sent, and how much of it has gone.
    sending: Option<(usize, usize)>,
    sent: usize,
    received: usize,
    /// The last send was refused as longer than the memory can ever hold at once.
    too_long: bool,
    /// The last expedited message was deferred. Each is deferred only once, or its sender would
    /// rightly give up.
    deferred_expedited: bool,
}

pub(super) struct ScriptedHandler {
    oracle: Rc<RefCell<Oracle>>,
    rng: Rng,
    lifetimes: Lifetimes,
    users: BTreeMap<ConnectionId, UserState>,
    /// The action of each timer, indexed by its token.
    actions: Vec<TimerAction>,
    /// How many series are waiting for their next connection attempt.
    waiting: usize,
}

impl ScriptedHandler {
    pub(super) fn new(oracle: &Rc<RefCell<Oracle>>, lifetimes: &Lifetimes, rng: &mut Rng) -> Self {
        let oracle = oracle.clone();
        let lifetimes = lifetimes.clone();
        let rng = Rng::new(rng.seed());
        Self { oracle, rng, lifetimes, users: BTreeMap::new(), actions: Vec::new(), waiting: 0 }
    }

    /// A user that has not had its `closed` callback yet.
    pub(super) fn unclosed(&self) -> Option<UserId> {
        self.users.values().next().map(|state| state.user)
    }

    pub(super) fn is_done(&self) -> bool {
        self.users.is_empty() && self.waiting == 0
    }

    pub(super) fn add_series(&mut self, cx: &mut Context, series: AttemptSeries) {
        self.waiting += 1;
        let waits =
            matches!(series.style, Style::Anything | Style::Orderly) && self.rng.percent(70);
        let longest = self.lifetimes.freeze() * 2 * u32::from(waits);
        let wait = self.rng.span(longest);
        self.schedule(cx, wait, TimerAction::Connect(series));
    }

    fn schedule(&mut self, cx: &mut Context, after: Duration, action: TimerAction) {
        cx.set_timer(cx.now() + after, self.actions.len() as u64);
        self.actions.push(action);
    }

    fn connect(&mut self, cx: &mut Context, series: AttemptSeries) {
        self.waiting -= 1;
        let behaviours = Behaviour::draw_pair(series.style, &self.lifetimes, &mut self.rng);
        let user = self.oracle.borrow_mut().begin(cx.now(), behaviours);
        let state = UserState { user, behaviour: behaviours[0], ..UserState::default() };
        let connect = self.oracle.borrow().request(user, series.peer);
        match cx.connect(&if behaviours[0].reads_parts { connect.in_parts() } else { connect }) {
            Ok(id) => self.add_user(cx, id, UserState { series: Some(series), ..state }),
            Err(error) => {
                self.oracle.borrow_mut().connect_failed(cx.now(), user, error);
                if error != ConnectError::Stopping {
                    self.connect_again(cx, series);
                }
            }
        }
    }

    fn connect_again(&mut self, cx: &mut Context, series: AttemptSeries) {
        if series.attempts > 1 {
            self.add_series(cx, AttemptSeries { attempts: series.attempts - 1, ..series });
        }
    }

    fn add_user(&mut self, cx: &mut Context, id: ConnectionId, state: UserState) {
        let UserState { user, behaviour, .. } = state;
        if let CloseMode::AbortAfter(wait, reason) = behaviour.close_mode {
            self.schedule(cx, wait, TimerAction::Abort(id, reason));
        }
        if self.users.insert(id, state).is_some() {
            self.oracle.borrow_mut().fail(cx.now(), format!("{user} has the id of another"));
        }
    }

    /// The user's state, for a callback that is valid only if the state matches `connected`. Any
    /// other callback is a violation.
    fn expect(&self, cx: &Context, id: ConnectionId, connected: bool) -> Option<UserState> {
        let state = self.users.get(&id).filter(|state| state.connected == connected);
        if state.is_none() {
            self.oracle.borrow_mut().fail(cx.now(), format!("a call about {id:?} is out of turn"));
        }
        state.copied()
    }

    fn write(&mut self, cx: &mut Context, id: ConnectionId) {
        let Some(state) = self.users.get_mut(&id).filter(|state| !state.paused) else { return };
        let Behaviour { close_mode, takes_turns, .. } = state.behaviour;
        let waits_for_shutdown = close_mode == CloseMode::AfterReply && !takes_turns;
        if waits_for_shutdown && cx.has_half_close(id) && !state.has_peer_shut_down {
            return;
        }
        let mut oracle = self.oracle.borrow_mut();
        let rng = &mut self.rng;
        while state.sent < state.due() && !state.paused {
            if rng.percent(state.behaviour.sends_expedited) {
                let message = &oracle.next_expedited(state.user)[..=rng.up_to(15)];
                if cx.send_expedited(id, message).is_ok() {
                    oracle.sent_expedited(state.user, message.len());
                }
            }
            let outcome = state.send(cx, id, &mut oracle, rng);
            state.too_long = matches!(outcome, Err(SendError::TooLong { .. }));
            match outcome {
                Err(SendError::TooLong { limit }) if limit < state.behaviour.longest => {}
                Ok(()) => state.paused = rng.percent(state.behaviour.pauses),
                Err(SendError::Full) => {
                    let acknowledged = cx.progress(id).map_or(0, |it| it.messages_acknowledged);
                    return oracle.refused(cx.now(), state.user, acknowledged);
                }
                Err(SendError::NotOpen) => return,
                Err(error) => return oracle.fail(cx.now(), format!("{}: {error}", state.user)),
            }
        }
        drop(oracle);
        if state.paused {
            let pause = rng.span(state.behaviour.longest_pause);
            self.schedule(cx, pause, TimerAction::Write(id));
        }
        self.close_if_done(cx, id);
    }

    fn close_if_done(&mut self, cx: &mut Context, id: ConnectionId) {
        let Some(state) = self.users.get(&id) else { return };
        match state.behaviour.close_mode {
            _ if state.sent != state.behaviour.messages => {}
            CloseMode::AfterSending => cx.close(id),
            CloseMode::HalfClose | CloseMode::AfterReply if cx.has_half_close(id) => {
                if state.behaviour.close_mode == CloseMode::HalfClose && cx.shutdown(id).is_ok() {
                    self.oracle.borrow_mut().record_shutdown(cx.now(), state.user);
                }
                if state.has_peer_shut_down {
                    cx.close(id);
                }
            }
            CloseMode::AfterExchange | CloseMode::HalfClose | CloseMode::AfterReply
                if self.oracle.borrow().has_all(state.user) =>
            {
                cx.close(id)
            }
            _ => {}
        }
    }
}

impl UserState {
    /// How many messages the user may have sent by now.
    fn due(&self) -> usize {
        let Behaviour { messages, takes_turns, .. } = self.behaviour;
        let turns = self.received + usize::from(!self.user.is_responder);
        if takes_turns { turns.min(messages) } else { messages }
    }

    /// Sends the next message, or the next part of it.
    fn send(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        oracle: &mut Oracle,
        rng: &mut Rng,
    ) -> Result<(), SendError> {
        let (len, done) =
            *self.sending.get_or_insert_with(|| (rng.up_to(self.behaviour.longest), 0));
        let rest = &self.user.octets(false, self.sent)[done..len];
        if !rest.is_empty() && (self.too_long || rng.percent(self.behaviour.sends_parts)) {
            let part = &rest[..=rng.up_to(rest.len() - 1)];
            cx.send_part(id, part)?;
            oracle.sent(cx.now(), self.user, part.len(), false);
            self.sending = Some((len, done + part.len()));
        } else {
            cx.send(id, rest)?;
            oracle.sent(cx.now(), self.user, rest.len(), true);
            self.sending = None;
            self.sent += 1;
        }
        Ok(())
    }
}

fn answer(behaviour: &Behaviour) -> Answer {
    match behaviour.close_mode {
        CloseMode::Refuse(reason) => Answer::refuse(reason),
        _ if behaviour.reads_parts => Answer::accept().in_parts(),
        _ => Answer::accept(),
    }
}

impl Handler for ScriptedHandler {
    fn request(&mut self, cx: &mut Context, request: &Request) -> Answer {
        let Some(user) = self.oracle.borrow_mut().requested(cx.now(), request.user_data()) else {
            return Answer::refuse(Reason::NOT_ATTACHED);
        };
        let id = request.connection();
        let behaviour = self.oracle.borrow().behaviour(user);
        if !matches!(behaviour.close_mode, CloseMode::Refuse(_))
            || behaviour.decision_delay.is_some()
        {
            self.add_user(cx, id, UserState { user, behaviour, ..UserState::default() });
        }
        let Some(wait) = behaviour.decision_delay else { return answer(&behaviour) };
        self.schedule(cx, wait, TimerAction::Answer(id));
        Answer::later()
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        let Some(state) = self.expect(cx, id, false) else { return };
        self.users.entry(id).and_modify(|state| state.connected = true);
        self.oracle.borrow_mut().connected(cx.now(), state.user);
        self.write(cx, id);
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        let Some(state) = self.expect(cx, id, true) else { return Delivery::Taken };
        let first_pause = self.users.get_mut(&id).and_then(|it| it.behaviour.first_pause.take());
        let defers = self.rng.percent(state.behaviour.defers);
        if let Some(wait) =
            first_pause.or(defers.then(|| self.rng.span(state.behaviour.longest_pause)))
        {
            self.oracle.borrow_mut().deferred(cx.now(), state.user, wait);
            self.schedule(cx, wait, TimerAction::Read(id));
            return Delivery::Later;
        }
        self.oracle.borrow_mut().received(cx.now(), state.user, message);
        self.users.entry(id).and_modify(|state| state.received += usize::from(message.is_end()));
        if state.behaviour.takes_turns {
            self.write(cx, id);
        }
        self.close_if_done(cx, id);
        Delivery::Taken
    }

    fn expedited(&mut self, cx: &mut Context, id: ConnectionId, message: &[u8]) -> Delivery {
        let Some(state) = self.expect(cx, id, true) else { return Delivery::Taken };
        let later = self.rng.percent(state.behaviour.defers) && !state.deferred_expedited;
        self.users.entry(id).and_modify(|state| state.deferred_expedited = later);
        if later {
            let wait = self.rng.span(self.lifetimes.retry / 8);
            self.schedule(cx, wait, TimerAction::Read(id));
            return Delivery::Later;
        }
        self.oracle.borrow_mut().received_expedited(cx.now(), state.user, message);
        Delivery::Taken
    }

    fn peer_shutdown(&mut self, cx: &mut Context, id: ConnectionId) {
        let Some(state) = self.expect(cx, id, true) else { return };
        self.oracle.borrow_mut().check_peer_shutdown(cx.now(), state.user);
        self.users.entry(id).and_modify(|state| state.has_peer_shut_down = true);
        self.write(cx, id);
        self.close_if_done(cx, id);
    }

    fn writable(&mut self, cx: &mut Context, id: ConnectionId) {
        if self.expect(cx, id, true).is_some() {
            self.write(cx, id);
        }
    }

    fn closed(&mut self, cx: &mut Context, id: ConnectionId, closed: &Closed) {
        let Some(state) = self.users.remove(&id) else {
            return self.oracle.borrow_mut().fail(cx.now(), format!("{id:?} closed twice"));
        };
        self.oracle.borrow_mut().closed(cx.now(), state.user, state.connected, closed);
        if let Some(series) = state.series {
            self.connect_again(cx, series);
        }
    }

    fn timer(&mut self, cx: &mut Context, token: u64) {
        // A timer may outlive its connection. Its action runs all the same, and must have no
        // effect.
        match self.actions[token as usize] {
            TimerAction::Connect(series) => self.connect(cx, series),
            TimerAction::Answer(id) => {
                let state = self.users.get(&id);
                cx.answer(id, state.map_or(Answer::accept(), |state| answer(&state.behaviour)));
            }
            TimerAction::Write(id) => {
                self.users.entry(id).and_modify(|state| state.paused = false);
                self.write(cx, id);
            }
            TimerAction::Read(id) => cx.resume(id),
            TimerAction::Abort(id, reason) => {
                cx.abort_with(id, reason, &[]).expect("there is no user data")
            }
        }
    }
}
