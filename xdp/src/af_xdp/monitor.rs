//! Telling the user when the XDP program starts to leave the engine's frames to AF_PACKET.

use std::time::Duration;

use tp4x_engine::Instant;

use super::program::Status;
use crate::quoted::Quoted;

/// How often a worker that is awake reads the program's status.
const INTERVAL: Duration = Duration::from_millis(2);

/// One worker has the monitor of an interface.
#[derive(Debug)]
pub(super) struct Monitor {
    name: String,
    status: Status,
    next_check: Instant,
    /// Frames that came before all sockets were bound are no sign of trouble.
    unrouted_at_start: u64,
    has_warned_of_unrouted: bool,
    has_warned_of_tags: bool,
}

impl Monitor {
    pub(super) fn new(name: &str, status: Status) -> Self {
        Self {
            name: name.into(),
            next_check: Instant::ZERO,
            unrouted_at_start: status.unrouted_frames(),
            has_warned_of_unrouted: false,
            has_warned_of_tags: false,
            status,
        }
    }

    #[inline]
    pub(super) fn check(&mut self, now: Instant) {
        if now >= self.next_check {
            self.check_now(now);
        }
    }

    #[cold]
    fn check_now(&mut self, now: Instant) {
        self.next_check = now + INTERVAL;
        let name = Quoted(&self.name);
        if !self.has_warned_of_unrouted && self.status.unrouted_frames() > self.unrouted_at_start {
            self.has_warned_of_unrouted = true;
            log::warn!(
                "receiving through AF_PACKET on queue {} of {name}, which has no AF_XDP socket: restart to use AF_XDP on the present queues",
                self.status.unrouted_queue(),
            );
        }
        if !self.has_warned_of_tags && self.status.is_suspended() {
            self.has_warned_of_tags = true;
            log::warn!(
                "receiving through AF_PACKET from now on, because the configuration of {name} or of its veth peer can hide VLAN tags from XDP: `tp4x doctor -i {name}` shows what a restart would use"
            );
        }
    }
}
