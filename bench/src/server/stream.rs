//! The server's end of a stream from a load. It verifies the messages, reports faults, and sends a
//! reverse stream if the setup asks for one.

use std::time::Duration;

use tp4x_engine::{ConnectionId, Context, Instant, Message, TimerId};

use crate::measure::Schedule;
use crate::payload::{Marker, Sizes, Source, StreamSetup, Verifier};

/// How long the server may wait before it says that more has arrived.
const PROGRESS_DELAY: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(super) struct Stream {
    connection: ConnectionId,
    sizes: Sizes,
    verifier: Verifier,
    source: Source,
    /// How many messages may have been sent by now.
    allowed: u64,
    schedule: Option<Schedule>,
    pending: PendingMarker,
    /// What has arrived, if the load has asked to be told.
    progress: Option<Progress>,
    timer: Option<TimerId>,
}

#[derive(Debug)]
struct Progress {
    messages: u64,
    octets: u64,
    /// When to tell the load, unless it has been told.
    due: Option<Instant>,
}

/// The marker that goes out as soon as there is room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum PendingMarker {
    Nothing,
    Report,
    End,
}

impl Stream {
    pub(super) fn start(
        setup: StreamSetup,
        cx: &mut Context,
        connection: ConnectionId,
    ) -> Box<Self> {
        let StreamSetup { key, sizes, rate, burst, phase, wants_progress } = setup;
        let schedule =
            || Schedule::new(cx.now(), rate.into(), burst).delayed(f64::from(phase) / 65_536.0);
        let mut stream = Box::new(Self {
            connection,
            sizes,
            verifier: Verifier::new(key),
            source: Source::new(key),
            allowed: if rate.is_infinite() { u64::MAX } else { 0 },
            schedule: rate.is_normal().then(schedule),
            pending: PendingMarker::Report,
            progress: wants_progress.then(|| Progress {
                messages: 0,
                octets: 0,
                due: Some(cx.now()),
            }),
            timer: None,
        });
        stream.on_timer(cx);
        stream
    }

    #[inline]
    pub(super) fn receive(&mut self, cx: &mut Context, message: Message<'_>) {
        match self.verifier.marker(&message, message.is_end()) {
            None => self.verifier.check(&self.sizes, &message, message.is_end()),
            Some(marker) => return self.take_marker(marker, cx),
        }
        if let Some(progress) = &mut self.progress {
            progress.messages += u64::from(message.is_end());
            progress.octets += message.len() as u64;
            if progress.due.is_none() {
                progress.due = Some(cx.now() + PROGRESS_DELAY);
                self.set_timer(cx);
            }
        }
    }

    fn take_marker(&mut self, marker: Marker, cx: &mut Context) {
        self.pending = self.pending.max(PendingMarker::Report);
        if let Marker::End(sent, _) = marker {
            self.verifier.finish(sent);
            self.stop(cx);
            self.pending = PendingMarker::End;
        }
        self.send(cx);
    }

    pub(super) fn send(&mut self, cx: &mut Context) {
        if let Some(Progress { messages, octets, due }) = &mut self.progress
            && due.is_some_and(|due| due <= cx.now())
        {
            if !Marker::Progress(*messages, *octets).send(cx, self.connection) {
                return;
            }
            *due = None;
        }
        let marker = match self.pending {
            PendingMarker::Nothing => None,
            PendingMarker::Report => Some(Marker::Report(self.verifier.faults())),
            PendingMarker::End => Some(Marker::End(self.source.sent(), self.verifier.faults())),
        };
        if marker.is_some_and(|marker| !marker.send(cx, self.connection)) {
            return;
        }
        self.pending = PendingMarker::Nothing;
        if let Err(error) = self.source.send_up_to(self.allowed, &self.sizes, cx, self.connection) {
            super::give_up(error, cx, self.connection);
        }
    }

    pub(super) fn on_timer(&mut self, cx: &mut Context) {
        self.allowed = self.schedule.map_or(self.allowed, |schedule| schedule.due(cx.now()));
        self.send(cx);
        self.set_timer(cx);
    }

    /// Sends nothing more but the end marker.
    pub(super) fn stop(&mut self, cx: &mut Context) {
        (self.allowed, self.schedule, self.progress) = (0, None, None);
        self.set_timer(cx);
    }

    fn set_timer(&mut self, cx: &mut Context) {
        let now = cx.now();
        let message = self.schedule.map(|schedule| schedule.alarm_for(self.allowed, now));
        // A marker that is overdue waits for `writable`.
        let marker =
            self.progress.as_ref().and_then(|progress| progress.due).filter(|&due| due > now);
        self.timer.take().into_iter().for_each(|timer| cx.cancel_timer(timer));
        let alarm = message.into_iter().chain(marker).min();
        self.timer = alarm.map(|at| cx.set_timer(at, self.connection.index() as u64));
    }
}
