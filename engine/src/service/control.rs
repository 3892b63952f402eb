//! Control segments: signals between two tp4x ends that travel in the sequence of the data.
//!
//! To a protocol, a control segment is a segment like any other. So it is retransmitted, kept in
//! order and subject to flow control, and no protocol needs a state for it. It may stand between two
//! segments of one message. The first octet is the [`Signals`] that it carries.

use super::receive_buffer::ReadState;
use super::state::ExpeditedSlot;
use super::{Cause, Context, DynHandler, Phase, Progress, Service};
use crate::storage::Slot;

bitflags::bitflags! {
    /// A set of the kinds of control segment.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Signals: u8 {
        /// What the final receiver has of the messages that the peer has sent. An octet that is 1 if
        /// the counts are confirmed follows, then the counts of messages and octets in 8 octets each.
        const PROGRESS = 1;
        /// No more messages follow, like TCP's FIN.
        const SHUTDOWN = 2;
        /// Asks a relay to close its other connection, and then this one.
        const CLOSE = 4;
        /// Answers `SHUTDOWN` in a class without acknowledgements: every message has arrived.
        const RECEIPT = 8;
        /// A relay answers `SHUTDOWN` by closing, because its other connection has no half-close. So a
        /// reply may have been cut off.
        const TRUNCATED = 16;
    }
}

/// The length of a `PROGRESS` segment. Every other control segment has one octet.
const PROGRESS_LEN: usize = 18;

/// The end-to-end counts that a relay reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RelayedProgress {
    pub(super) messages: u64,
    pub(super) octets: u64,
    /// False if the messages were sent in a class without acknowledgements.
    pub(super) is_confirmed: bool,
}

impl RelayedProgress {
    pub(super) const NONE: Self = Self { messages: 0, octets: 0, is_confirmed: true };

    fn encode(self) -> [u8; PROGRESS_LEN] {
        let mut segment = [Signals::PROGRESS.bits(); PROGRESS_LEN];
        segment[1] = self.is_confirmed.into();
        segment[2..10].copy_from_slice(&self.messages.to_be_bytes());
        segment[10..].copy_from_slice(&self.octets.to_be_bytes());
        segment
    }

    /// Parses what follows the first octet, and checks it against the `queued` messages.
    fn parse(body: &[u8], queued: &Progress) -> Option<Self> {
        let (&[flag @ (0 | 1)], counts) = body.split_first_chunk()? else { return None };
        let (&[messages, octets], []) = counts.as_chunks() else { return None };
        let [messages, octets] = [messages, octets].map(u64::from_be_bytes);
        (messages <= queued.messages_queued).then_some(Self {
            messages,
            octets,
            is_confirmed: flag == 1,
        })
    }
}

/// Whether a connection has control segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ControlSupport {
    /// The peer does not know them, or the connection could lose one.
    #[default]
    None,
    Acknowledged,
    /// The protocol has no acknowledgements, so a `SHUTDOWN` gets a `RECEIPT`.
    Unacknowledged,
}

/// The control segments of one connection.
#[derive(Debug, Default)]
pub(super) struct ControlState {
    pub(super) support: ControlSupport,
    /// The peer's acknowledgements are those of a relay, and prove nothing about the final receiver.
    pub(super) is_peer_relay: bool,
    /// The signals that this end has raised, and those of them that wait for a buffer.
    pub(super) raised: Signals,
    pub(super) unqueued: Signals,
    /// The signals of the peer, and those of them that the handler has not been told of.
    pub(super) received: Signals,
    pub(super) unreported: Signals,
    /// The connection closes as soon as its handler does not wait for `writable`.
    pub(super) closes_when_idle: bool,
}

impl ControlState {
    pub(super) fn is_supported(&self) -> bool {
        self.support != ControlSupport::None
    }
}

impl Context {
    /// Sends `signal` after all that is queued. This never fails: without memory, the segment waits
    /// for an acknowledgement to free some.
    pub(super) fn raise_signal(&mut self, slot: Slot, signal: Signals) {
        let control = &mut self.table[slot].control;
        control.raised |= signal;
        control.unqueued |= signal;
        self.queue_signals(slot);
    }

    /// Moves the signals that wait for a buffer into the send buffer, as far as there is memory.
    #[cold]
    pub(super) fn queue_signals(&mut self, slot: Slot) {
        let progress = self.table.attachments(slot).progress_to_send.encode();
        let state = &mut self.table[slot];
        if !matches!(state.phase, Phase::Open | Phase::Closing) {
            return;
        }
        for signal in state.control.unqueued.iter() {
            let bits = [signal.bits()];
            let segment = if signal == Signals::PROGRESS { &progress[..] } else { &bits };
            if !state.send_buffer.replace_control(&mut self.pool, segment) {
                // The first buffer of the queue is the connection's own.
                let charged = usize::from(!state.send_buffer.is_empty());
                if charged > self.budget.sending.room(0) {
                    break;
                }
                self.budget.sending.take(charged);
                state.send_buffer.push_control(&mut self.pool, segment);
            }
            state.control.unqueued.remove(signal);
        }
        self.schedule(slot);
    }

    /// Tells the handler of the peer's shutdown and close request, once it has taken every message.
    #[cold]
    pub(super) fn report_signals(&mut self, slot: Slot, handler: &mut dyn DynHandler) {
        let id = self.table.id(slot);
        for signal in self.table[slot].control.unreported.iter() {
            let state = &mut self.table[slot];
            if state.receive_buffer.read_state != ReadState::Reading
                || state.expedited_in == ExpeditedSlot::Occupied
            {
                return;
            }
            state.control.unreported.remove(signal);
            if signal == Signals::SHUTDOWN {
                handler.peer_shutdown(self, id);
            } else {
                handler.close_requested(self, id);
            }
        }
    }
}

impl Service<'_> {
    /// Acts on the next segment in order, which is a control segment.
    #[cold]
    pub(super) fn accept_control(&mut self, octets: &[u8]) -> Result<(), Cause> {
        let state = self.state();
        let (&bits, body) = (octets.split_first())
            .filter(|_| state.control.is_supported())
            .ok_or(Cause::ProtocolError)?;
        let signal = Signals::from_bits_retain(bits);
        let is_first = !state.control.received.intersects(signal);
        match (signal, body) {
            (Signals::PROGRESS, _) if state.control.is_peer_relay => {
                let progress = RelayedProgress::parse(body, &state.send_buffer.progress);
                self.cx.table.attachments_mut(self.slot).relayed_progress =
                    progress.ok_or(Cause::ProtocolError)?;
                self.cx.report_acknowledgement(self.slot);
            }
            (Signals::SHUTDOWN, []) if is_first && !state.receive_buffer.is_mid_message() => {
                let needs_receipt = state.control.support == ControlSupport::Unacknowledged;
                self.record_signal(signal);
                if needs_receipt {
                    self.cx.raise_signal(self.slot, Signals::RECEIPT);
                }
            }
            (Signals::CLOSE, []) if is_first && self.is_relay() => self.accept_close_request(true),
            (Signals::RECEIPT, []) if state.control.raised.contains(Signals::SHUTDOWN) => {
                self.confirm_all();
                self.cx.report_acknowledgement(self.slot);
            }
            (Signals::TRUNCATED, []) if state.control.is_peer_relay => {
                self.state_mut().control.received |= signal
            }
            _ => return Err(Cause::ProtocolError),
        }
        Ok(())
    }

    /// Records a signal of the peer that the handler must be told of.
    pub(super) fn record_signal(&mut self, signal: Signals) {
        let control = &mut self.state_mut().control;
        control.received |= signal;
        control.unreported |= signal;
        self.cx.notify(self.slot);
    }
}
