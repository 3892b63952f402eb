//! The sender's half of the dynamic window scheme in the NIST agreements (5.1.2.5). Its window is
//! called WS there, and its count of acknowledged segments ACKRCVD.

use super::{Controller, RttEstimator, Window};

#[derive(Clone, Debug)]
pub(crate) struct Nist(Window);

impl Nist {
    pub(super) fn new() -> Self {
        // Rule 1: until a timeout, only the peer's window limits the sender.
        Self(Window { size: u16::MAX.into(), acknowledged: 0 })
    }
}

impl Controller for Nist {
    fn window(&self) -> u32 {
        self.0.size
    }

    fn on_ack(&mut self, count: u32, _: u32, peer_window: u32) {
        if self.0.size < peer_window {
            self.0.increase_additively(count);
        }
    }

    /// The scheme reacts only to timeouts.
    fn on_loss(&mut self, _: u32, _: &RttEstimator) {}

    /// In class 4, which the scheme is for, only a timeout makes a sender go back.
    #[cfg(feature = "xtp")]
    fn on_go_back(&mut self, _: u32, _: &RttEstimator) {
        self.on_timeout(1);
    }

    fn on_timeout(&mut self, _: u8) {
        // Rule 2.
        self.0 = Window { size: 1, acknowledged: 0 };
    }
}
