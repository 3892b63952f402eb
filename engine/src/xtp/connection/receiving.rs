//! Receiving data: in order, beyond a gap, and under NOERR after data that is lost for good.

use super::{Connection, Timer};
use crate::mutation::mutate;
use crate::service::Service;
use crate::transport::recovery::{Placed, ReceiveWindow, Receiver};
use crate::xtp::settings::Negotiated;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Data, Options, Serial};
use crate::{Counter, Instant};

/// The receive window of a new or idle connection, in packets.
const INITIAL_WINDOW: u16 = 16;

/// Whether data has been lost for good, which only NOERR allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DataLoss {
    None,
    /// The rest of the message that has lost data is being dropped.
    Skipping,
    /// Data was lost earlier, and messages are being delivered again.
    Past,
}

/// What an XTP receiver keeps besides its [`Receiver`].
#[derive(Debug)]
pub(super) struct ReceiveState {
    /// The window that the FIRST states, in packets.
    pub(super) initial_window: u16,
    /// Data beyond a gap was dropped, and nothing has arrived in order since.
    dropped_ahead: bool,
    pub(super) loss: DataLoss,
    pub(super) last_data_at: Option<Instant>,
    /// The `sync` of the latest request.
    pub(super) echo: Serial,
    /// The `sync` of a DREQ whose answer waits until the handler has taken all data.
    pub(super) delivery_request: Option<Serial>,
    /// The last status stated a closed or reduced window, so the peer must be told when it grows.
    pub(super) owes_window_update: bool,
    /// The `sync` of the status that reopened the window, until that is known to have arrived.
    pub(super) reopening: Option<Serial>,
}

impl ReceiveState {
    /// Reserves the initial window. XTP states the window in octets, but it is kept in buffers, and
    /// a packet for which there is no buffer is dropped.
    pub(super) fn open(negotiated: Negotiated, scope: &mut Scope<'_>) -> (Receiver, Self) {
        let max = scope.shared.settings.options.window;
        let is_reserving = negotiated.has(Options::RES);
        let initial = if is_reserving { max } else { max.min(INITIAL_WINDOW) };
        let mut window = ReceiveWindow::new(initial, max, scope.shared.settings.options.congestion);
        let state = Self {
            initial_window: window.renew(max, is_reserving, &mut scope.service),
            dropped_ahead: false,
            loss: DataLoss::None,
            last_data_at: None,
            echo: Serial(0),
            delivery_request: None,
            owes_window_update: false,
            reopening: None,
        };
        (Receiver::new(0, window), state)
    }

    pub(super) fn note_request(&mut self, sync: Serial) {
        if sync.is_after(self.echo) {
            self.echo = sync;
        }
    }
}

impl Connection {
    pub(super) fn has_gap(&self) -> bool {
        self.receive_state.dropped_ahead || self.receiver.buffered() > 0
    }

    /// Whether there are buffers for `more` packets besides those in the reorder buffer.
    pub(super) fn has_room(&mut self, more: u32, service: &Service<'_>) -> bool {
        self.receiver.window.try_open(self.receiver.buffered() as u32 + more, service)
    }

    pub(super) fn on_data(
        &mut self,
        seq: u64,
        data: &Data<'_>,
        is_retransmission: bool,
        scope: &mut Scope<'_>,
    ) {
        if scope.service.has_ended() || !self.check(data, &mut scope.service) {
            return;
        }
        mutate!(NoDuplicateCheck, seq => seq.max(self.receiver.next()));
        if seq < self.receiver.next() {
            self.on_duplicate(is_retransmission);
            return scope.service.count(Counter::DroppedDuplicate);
        }
        self.receive_state.last_data_at = Some(scope.now());
        let held = (self.receiver.next(), self.receiver.buffered());
        if self.negotiated.has(Options::NOERR) {
            self.on_unreliable_data(seq, data, scope);
        } else if seq > self.receiver.next() {
            self.on_data_ahead(seq, data, is_retransmission, scope);
        } else if self.has_room(1, &scope.service) {
            self.accept(data, &mut scope.service);
        } else {
            scope.service.count(Counter::DroppedOutsideWindow);
        }
        if is_retransmission && held != (self.receiver.next(), self.receiver.buffered()) {
            scope.service.count(Counter::RepairsReceived);
        }
    }

    /// XTP never retransmits for want of a status, so a retransmission that had arrived before was
    /// needless. In a multicast, though, another receiver may have needed it.
    fn on_duplicate(&mut self, is_retransmission: bool) {
        if is_retransmission && !self.is_multicast_receiver() {
            self.receiver.on_retransmission(self.receiver.next(), false);
        }
    }

    /// Ends the connection, unless `data` keeps to what was negotiated.
    fn check(&self, data: &Data<'_>, service: &mut Service<'_>) -> bool {
        let is_valid = data.len() <= self.negotiated.max_data.into()
            && data.tagged == self.negotiated.tags(data.content, data.octets.len());
        if !is_valid {
            service.end_for_protocol_error();
        }
        is_valid
    }

    /// Keeps the data of a FIRST until the handler has accepted the connection.
    pub(super) fn buffer_early_data(&mut self, data: &Data<'_>, scope: &mut Scope<'_>) {
        let service = &mut scope.service;
        if self.check(data, service) {
            self.receiver.buffer(0, data.len() as u16, data.content, data.octets, service);
        }
    }

    /// Passes on the data that was expected, and any buffered data that is then in order.
    fn accept(&mut self, data: &Data<'_>, service: &mut Service<'_>) {
        self.receive_state.dropped_ahead = false;
        if self.receiver.accept(data.len() as u16, data.content, data.octets, service)
            && self.receiver.buffered() > 0
        {
            self.receiver.accept_buffered(service);
        }
    }

    fn on_data_ahead(
        &mut self,
        seq: u64,
        data: &Data<'_>,
        is_retransmission: bool,
        scope: &mut Scope<'_>,
    ) {
        let service = &mut scope.service;
        // One buffer must stay free for the packet that fills the gap.
        let is_worth_reporting = if scope.shared.settings.is_go_back_n()
            || !self.has_room(2, service)
        {
            service.count(Counter::DroppedOutsideWindow);
            !std::mem::replace(&mut self.receive_state.dropped_ahead, true)
        } else {
            let placed =
                self.receiver.buffer(seq, data.len() as u16, data.content, data.octets, service);
            service.count(placed.counter());
            self.on_duplicate(is_retransmission && placed == Placed::Duplicate);
            self.receiver.wants_quick_ack(placed == Placed::AtGap) && placed != Placed::Duplicate
        };
        if is_worth_reporting && self.negotiated.has(Options::FASTNAK) {
            self.schedule_status(Timer::Report, scope);
        }
    }

    /// Under NOERR the receiver acknowledges missing data as if it had arrived, and drops each
    /// message that lacks some.
    fn on_unreliable_data(&mut self, seq: u64, data: &Data<'_>, scope: &mut Scope<'_>) {
        self.on_sent_up_to(seq, scope);
        if self.receive_state.loss == DataLoss::Skipping && data.begins {
            self.receive_state.loss = DataLoss::Past;
        }
        if self.negotiated.is_unacknowledged() && self.receiver.window.open() == 0 {
            // No status is ever sent in this mode, so nothing else would renew the window.
            self.next_status(scope);
        }
        if self.receive_state.loss != DataLoss::Skipping && self.has_room(1, &scope.service) {
            self.accept(data, &mut scope.service);
        } else {
            scope.service.count(Counter::DroppedOutsideWindow);
            self.on_sent_up_to(seq + data.len() as u64, scope);
        }
    }

    /// The peer has sent everything before `seq`. Under NOERR, what is missing of that is lost.
    pub(super) fn on_sent_up_to(&mut self, seq: u64, scope: &mut Scope<'_>) {
        if self.negotiated.has(Options::NOERR) && seq > self.receiver.next() {
            self.receiver.skip_to(seq);
            self.receive_state.loss = DataLoss::Skipping;
            scope.service.drop_unfinished();
        }
    }
}
