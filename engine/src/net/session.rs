//! The worker's side of one connection that has a handle.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{hint, mem};

use super::batch::Batch;
use super::notify::try_lock;
use super::shared::{Established, Incoming, Intent, Shared, Termination};
use crate::{Address, Closed, ConnectionId, Context, Delivery, Message, Stats, TimerId};

/// Expedited messages that can wait to be received.
const EXPEDITED_BACKLOG: usize = 256;
/// This many messages in a row, with no reply and no pause, are a burst. The worker then comes back
/// after `FIRST_RETRY` without being notified, so that it and the handle do not take the lock from each
/// other for every message.
const BURST: usize = 4;
/// The delay before retrying a contended lock. It doubles each time, up to `LAST_RETRY`.
const FIRST_RETRY: Duration = Duration::from_micros(10);
const LAST_RETRY: Duration = Duration::from_millis(20);
/// How long a connection without a handle waits for its peer: for the peer's shutdown, like TCP's
/// FIN-WAIT-2, or for the next acknowledgement before a reset.
const LINGER: Duration = Duration::from_secs(1);
/// A timer's token is the connection's index. That of the linger timer also has this bit.
pub(super) const LINGER_TOKEN: u64 = 1 << 63;

/// The worker's reference to a connection's shared state. Dropping it ends every wait on the
/// connection, however the worker exits.
#[derive(Debug)]
pub(super) struct DropGuard(pub(super) Arc<Shared>);

impl Drop for DropGuard {
    fn drop(&mut self) {
        self.0.end(Termination::Stopped);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SessionState {
    Connecting,
    Open,
    /// The context has taken all outgoing data, and has shut the sending direction down.
    ShutDown,
    /// The context has taken all outgoing data, and has been told to close.
    Closing,
}

/// The wait of a connection whose handle was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Linger {
    NotStarted,
    /// The peer had acknowledged so many octets when the timer started.
    Running(TimerId, u64),
    Expired,
}

#[derive(Debug)]
pub(super) struct Session {
    pub(super) id: ConnectionId,
    shared: DropGuard,
    state: SessionState,
    /// Outgoing data that was taken from [`Shared`], and that the context has not accepted yet.
    sending: Batch,
    /// Messages taken since a delivery, or since the worker came back and found none.
    in_a_row: usize,
    /// The most octets that one call hands to the context.
    chunk: usize,
    /// The endpoint is shutting down.
    draining: bool,
    /// A message was answered with [`Delivery::Later`].
    deferred: bool,
    /// A message has arrived after the handle was dropped.
    has_unread: bool,
    linger: Linger,
    retry: Option<TimerId>,
    retry_after: Duration,
}

impl Session {
    pub(super) fn new(id: ConnectionId, shared: DropGuard, message_limit: usize) -> Self {
        shared.0.id.get_or_init(|| id);
        Self {
            id,
            shared,
            state: SessionState::Connecting,
            sending: Batch::default(),
            in_a_row: 0,
            chunk: message_limit.clamp(1, 64 << 10),
            draining: false,
            deferred: false,
            has_unread: false,
            linger: Linger::NotStarted,
            retry: None,
            retry_after: FIRST_RETRY,
        }
    }

    pub(super) fn open(&mut self, cx: &mut Context, peer: Address, user_data: &[u8]) {
        let user_data = user_data.to_vec();
        let options = cx.options(self.id).unwrap_or_default();
        self.state = SessionState::Open;
        let receives_only = cx.receives_only(self.id);
        // Every session asks for parts, and only a lossy connection does not give them.
        let is_lossy = !cx.delivers_in_parts(self.id);
        let has_half_close = cx.has_half_close(self.id);
        let established =
            Established { peer, user_data, options, receives_only, has_half_close, is_lossy };
        self.shared.0.established.get_or_init(|| established);
        self.shared.0.writable.notify_all();
    }

    /// Acts on everything that the handle has queued or requested.
    pub(super) fn poll(&mut self, cx: &mut Context) {
        self.retry_after = FIRST_RETRY;
        self.synchronize(cx);
    }

    pub(super) fn on_timer(&mut self, cx: &mut Context) {
        self.retry = None;
        self.synchronize(cx);
    }

    pub(super) fn on_linger_timer(&mut self, cx: &mut Context) {
        let octets = cx.progress(self.id).map(|progress| progress.octets_acknowledged);
        self.linger = match self.linger {
            Linger::Running(_, before) if Some(before) != octets => Linger::NotStarted,
            _ => Linger::Expired,
        };
        self.poll(cx);
    }

    pub(super) fn on_peer_shutdown(&mut self, cx: &mut Context) {
        self.shared.0.has_peer_shut_down.store(true, Ordering::Release);
        self.shared.0.readable.notify_all();
        self.poll(cx);
    }

    pub(super) fn drain(&mut self, cx: &mut Context) {
        self.draining = true;
        self.poll(cx);
    }

    /// Aborts the connection unless it is closing already. The engine is about to close every
    /// connection, and a normal close would tell the peer that it has received everything.
    pub(super) fn stop(&mut self, cx: &mut Context) {
        self.end_linger(cx);
        self.poll(cx);
        if self.state != SessionState::Closing {
            cx.abort(self.id);
            self.end(cx, Termination::Stopped);
        }
    }

    fn end_linger(&mut self, cx: &mut Context) {
        if let Linger::Running(timer, _) = mem::replace(&mut self.linger, Linger::Expired) {
            cx.cancel_timer(timer);
        }
    }

    pub(super) fn close(mut self, cx: &mut Context, closed: &Closed) {
        self.end_linger(cx);
        if let Some(timer) = self.retry {
            cx.cancel_timer(timer);
        }
        self.end(cx, Termination::Closed(closed.clone()));
    }

    fn end(&self, cx: &Context, termination: Termination) {
        if let Some(stats) = self.stats(cx) {
            self.shared.0.last_stats.get_or_init(|| stats.into());
        }
        self.shared.0.end(termination);
    }

    pub(super) fn stats(&self, cx: &Context) -> Option<Stats> {
        let mut stats = cx.stats(self.id)?;
        stats.octets_unsent += self.sending.octets() as u64;
        Some(stats)
    }

    fn synchronize(&mut self, cx: &mut Context) {
        if mem::take(&mut self.deferred) {
            cx.resume(self.id);
        }
        self.send(cx);
        if self.collect(cx).is_none() {
            self.back_off(cx);
        }
    }

    /// Tries a contended lock again later.
    fn back_off(&mut self, cx: &mut Context) {
        self.return_after(cx, self.retry_after);
        self.retry_after = LAST_RETRY.min(self.retry_after * 2);
    }

    fn return_after(&mut self, cx: &mut Context, delay: Duration) {
        if self.retry.is_none() {
            self.retry = Some(cx.set_timer(cx.now() + delay, self.id.index() as u64));
        }
    }

    /// Sends as much as the context accepts. If data is left, a `writable` or `closed` callback
    /// follows.
    fn send(&mut self, cx: &mut Context) {
        // A part that the memory has room for waits only for this connection's own peer.
        while let Some((chunk, is_end)) =
            self.sending.front(self.chunk.min(cx.longest_part(self.id)))
        {
            let sent = if is_end { cx.send(self.id, chunk) } else { cx.send_part(self.id, chunk) };
            if sent.is_err() {
                return;
            }
            self.sending.advance(chunk.len());
        }
    }

    /// Takes over the handle's queued data and its [`Intent`]. `None` means that the lock was
    /// held.
    fn collect(&mut self, cx: &mut Context) -> Option<()> {
        let shared = &self.shared.0;
        let mut outgoing = spin_try_lock(&shared.outgoing)?;
        if self.draining && outgoing.intent == Intent::Open {
            let is_unfinished_stream = outgoing.is_stream && !outgoing.is_shut_down;
            outgoing.intent = if is_unfinished_stream { Intent::Truncate } else { Intent::Drain };
        }
        let intent =
            outgoing.intent.max(if self.has_unread { Intent::Reset } else { Intent::Open });
        let awaited = if intent >= Intent::Abandon { outgoing.messages } else { outgoing.awaited };
        let needs_shutdown =
            outgoing.is_shut_down || (outgoing.is_stream && intent == Intent::Abandon);
        if intent == Intent::Abort
            || (intent != Intent::Open && self.state == SessionState::Connecting)
        {
            cx.abort(self.id);
            return Some(());
        }
        outgoing.expedited.take_if(|message| cx.send_expedited(self.id, message).is_ok());
        // Nothing may overtake an expedited message.
        let is_backed_up = !self.sending.is_empty();
        if outgoing.expedited.is_none() && !is_backed_up {
            mem::swap(&mut self.sending, &mut outgoing.batch);
        }
        self.in_a_row = match self.sending.messages() {
            0 => 0,
            messages => BURST.min(self.in_a_row + messages),
        };
        let will_return = is_backed_up || self.in_a_row == BURST;
        outgoing.will_be_collected = will_return;
        let is_all = outgoing.expedited.is_none() && outgoing.batch.is_empty();
        drop(outgoing);
        let settled = cx.progress(self.id)?.messages_acknowledged;
        let is_confirmed = cx.is_progress_confirmed(self.id);
        // A shutdown is acknowledged too, and in a class without acknowledgements it gets a receipt.
        cx.watch_acknowledgements(self.id, settled < awaited || needs_shutdown);
        if is_confirmed {
            shared.acknowledged.store(settled, Ordering::Release);
        }
        shared.settled.store(settled, Ordering::Release);
        shared.writable.notify_all();

        self.send(cx);
        if is_all && self.sending.is_empty() {
            if needs_shutdown && self.state == SessionState::Open && cx.shutdown(self.id).is_ok() {
                self.state = SessionState::ShutDown;
            }
            if self.may_close(cx, intent, settled >= awaited) {
                self.state = SessionState::Closing;
                cx.close(self.id);
            }
        }
        match intent {
            Intent::Truncate | Intent::Reset
                if settled >= awaited && !cx.is_shutdown_in_flight(self.id) =>
            {
                cx.abort(self.id)
            }
            Intent::Reset if self.has_lingered(cx) => cx.abort(self.id),
            _ => {}
        }
        if will_return && self.sending.is_empty() {
            self.retry_after = FIRST_RETRY;
            self.return_after(cx, FIRST_RETRY);
        }
        Some(())
    }

    /// Whether a connection whose context has taken all outgoing data is closed now.
    fn may_close(&mut self, cx: &mut Context, intent: Intent, is_settled: bool) -> bool {
        let has_peer_shut_down = self.shared.0.has_peer_shut_down.load(Ordering::Relaxed);
        match intent {
            Intent::Drain | Intent::Close => true,
            Intent::Abandon if self.linger == Linger::Expired => true,
            // A close cannot be turned into a reset once the last acknowledgement has come.
            Intent::Abandon if !is_settled => false,
            Intent::Abandon if self.state == SessionState::ShutDown && !has_peer_shut_down => {
                self.has_lingered(cx)
            }
            Intent::Abandon => true,
            _ => false,
        }
    }

    /// Whether the linger timer has expired. It is started if it has not been yet.
    fn has_lingered(&mut self, cx: &mut Context) -> bool {
        if self.linger == Linger::NotStarted {
            let timer = cx.set_timer(cx.now() + LINGER, self.id.index() as u64 | LINGER_TOKEN);
            let octets = cx.progress(self.id).unwrap_or_default().octets_acknowledged;
            self.linger = Linger::Running(timer, octets);
        }
        self.linger == Linger::Expired
    }

    pub(super) fn receive(&mut self, cx: &mut Context, message: Message<'_>) -> Delivery {
        let is_full = |incoming: &Incoming| incoming.batch.is_full();
        self.deliver(cx, is_full, |_, incoming| incoming.batch.push(&message, message.is_end()))
    }

    pub(super) fn receive_expedited(&mut self, cx: &mut Context, message: &[u8]) -> Delivery {
        let is_full = |incoming: &Incoming| incoming.expedited.len() >= EXPEDITED_BACKLOG;
        self.deliver(cx, is_full, |shared, incoming| {
            incoming.expedited.push_back(message.to_vec());
            shared.expedited_pending.store(true, Ordering::Release);
        })
    }

    #[inline]
    fn deliver(
        &mut self,
        cx: &mut Context,
        is_full: impl FnOnce(&Incoming) -> bool,
        add: impl FnOnce(&Shared, &mut Incoming),
    ) -> Delivery {
        let shared = &self.shared.0;
        let is_locked = match spin_try_lock(&shared.incoming) {
            None => true,
            Some(incoming) if incoming.abandoned && cx.has_ended(self.id) => {
                return Delivery::Taken;
            }
            // The message is deferred, so that the window closes until the reset.
            Some(incoming) if incoming.abandoned => {
                self.has_unread = true;
                shared.notify_worker();
                if self.state == SessionState::Closing {
                    cx.abort(self.id);
                }
                return Delivery::Later;
            }
            // A full buffer pauses delivery only while the connection lasts. `closed` comes after
            // the last message, and a user that only sends must learn of the end without reading.
            // At most one window of data is left by then.
            Some(mut incoming) if is_full(&incoming) && !cx.has_ended(self.id) => {
                incoming.paused = true;
                drop(incoming);
                // A shutdown stops waiting now.
                shared.writable.notify_all();
                false
            }
            Some(mut incoming) => {
                self.in_a_row = 0;
                self.retry_after = FIRST_RETRY;
                add(shared, &mut incoming);
                drop(incoming);
                shared.readable.notify_all();
                return Delivery::Taken;
            }
        };
        self.deferred = true;
        if is_locked {
            self.back_off(cx);
        }
        Delivery::Later
    }
}

/// Spins long enough for a holder that is swapping batches, but not for a holder that is copying
/// data or is descheduled.
#[inline]
fn spin_try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    (0..32).find_map(|_| {
        try_lock(mutex).or_else(|| {
            hint::spin_loop();
            None
        })
    })
}
