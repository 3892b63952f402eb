//! The receive window: how many more segments the peer may send. ISO transport calls this credit.
//!
//! Memory is reserved for every segment that the window allows. The window starts small and grows
//! as data flows, so an idle connection reserves little.

use super::congestion::Growth;
use crate::config::Congestion;
use crate::service::Service;

#[derive(Debug)]
pub(crate) struct ReceiveWindow {
    /// How many more segments the peer has been allowed.
    open: u32,
    /// The window that a reader who keeps up is given: WR in the NIST agreements.
    size: u16,
    initial: u16,
    max: u16,
    growth: Growth,
    period: Period,
}

/// What has arrived since `size` last changed (NIST 5.1.2.5, receiver's rule 3).
#[derive(Debug, Default)]
struct Period {
    segments: u32,
    packets: u32,
    /// The packets that a router marked as having met congestion.
    marked: u32,
}

impl ReceiveWindow {
    /// A window that is closed until [`ReceiveWindow::renew`].
    pub(crate) fn new(initial: u16, max: u16, policy: Congestion) -> Self {
        Self {
            open: 0,
            size: initial,
            initial,
            max,
            growth: Growth::new(policy),
            period: Period::default(),
        }
    }

    pub(crate) fn open(&self) -> u32 {
        self.open
    }

    /// Takes back what the peer was allowed.
    pub(crate) fn close(&mut self) {
        self.open = 0;
    }

    /// Closes the window, and returns to the initial size if it has grown beyond that.
    pub(crate) fn reset(&mut self) {
        self.close();
        self.size = self.size.min(self.initial);
    }

    /// Opens the window to as much of its size as there is memory for, but to at most `limit`. It
    /// never becomes smaller than it is. Returns how many segments it now allows.
    pub(crate) fn renew(&mut self, limit: u16, busy: bool, service: &mut Service<'_>) -> u16 {
        let open = service.reserve_window(self.size.min(limit).into(), self.open as usize, busy);
        self.open = open as u32;
        open as u16
    }

    /// Whether `wanted` segments fit. If need be, this opens the window into memory that is
    /// reserved already.
    pub(crate) fn try_open(&mut self, wanted: u32, service: &Service<'_>) -> bool {
        if self.open < wanted {
            self.open = self.open.max(wanted.min(service.reserved_room() as u32));
        }
        self.open >= wanted
    }

    /// Whether a window update is due, because the peer knows of at most half of the room.
    pub(crate) fn needs_update(&self, service: &Service<'_>) -> bool {
        let room = service.reserved_room() as u32;
        room > self.open && self.open <= room / 2
    }

    /// Notes a packet of any kind, and whether a router marked it as having met congestion.
    pub(crate) fn on_packet(&mut self, marked: bool) {
        self.period.packets = self.period.packets.saturating_add(1);
        self.period.marked = self.period.marked.saturating_add(marked.into());
    }

    /// Takes one segment out of the window. At the end of a period, the size is adjusted.
    #[inline(always)]
    pub(super) fn consume(&mut self) {
        self.open -= 1;
        self.period.segments += 1;
        if self.period.segments >= self.growth.period(self.size.into()) {
            let Period { packets, marked, .. } = std::mem::take(&mut self.period);
            let is_congested = marked > 0 && marked >= packets.div_ceil(2);
            let size = self.growth.next_size(self.size.into(), is_congested);
            self.size = size.clamp(1, self.max.into()) as u16;
        }
    }
}
