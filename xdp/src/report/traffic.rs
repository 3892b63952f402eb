//! What an end has sent and heard, for the message of a connection attempt that got no answer.

use tp4x_engine::{Counter, Counters};

use crate::error::Error;
use crate::interface::Interface;
use crate::quoted::Quoted;

/// The counters of frames that were lost on this host, and what each says of them.
const LOSSES: [(Counter, &str); 7] = [
    (Counter::KernelReceiveRingFull, "found the receive ring full"),
    (Counter::KernelReceiveDropped, "could not be received"),
    (Counter::DroppedForeign, "had another address, VLAN or protocol"),
    (Counter::DroppedMalformed, "could not be decoded"),
    (Counter::DroppedChecksum, "had a wrong checksum"),
    (Counter::KernelTransmitDropped, "could not be sent"),
    (Counter::KernelTransmitStuck, "got stuck in the driver"),
];

/// The interface as it was when its links had just been opened.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Baseline {
    index: u32,
    /// Tells its network namespace from another that has an interface with the same index.
    namespace: Option<u64>,
    frames_received: u64,
    /// The carrier went and came back while the links were being opened.
    pub(crate) was_reset: bool,
}

/// What has become of the interface since its links were opened.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Changes {
    /// Frames of any protocol, if that could be found out.
    frames_received: Option<u64>,
    has_lost_carrier: bool,
    was_reset: bool,
}

impl Baseline {
    /// `carrier_changes` is the interface's count from before the links were opened.
    pub(crate) fn take(interface: &Interface, carrier_changes: u32) -> Result<Self, Error> {
        let state = interface.state()?;
        Ok(Self {
            index: interface.index,
            namespace: interface.namespace_cookie().ok(),
            frames_received: state.frames_received,
            was_reset: state.carrier_changes != carrier_changes,
        })
    }

    pub(super) fn since(&self) -> Changes {
        let is_ours = |interface: &Interface| interface.namespace_cookie().ok() == self.namespace;
        let now = Interface::with_index(self.index).ok().filter(is_ours).map(|it| it.found);
        Changes {
            frames_received: (now.as_ref())
                .map(|now| now.frames_received.saturating_sub(self.frames_received)),
            has_lost_carrier: now.is_some_and(|now| !now.has_carrier),
            was_reset: self.was_reset,
        }
    }
}

/// For a link that has no interface.
pub(crate) fn describe_traffic(counters: &Counters) -> String {
    describe("", counters, Changes::default())
}

pub(super) fn describe(interface: &str, counters: &Counters, changes: Changes) -> String {
    let name = Quoted(interface);
    let sent = frames(counters[Counter::FramesSent]);
    let heard = match (counters[Counter::FramesReceived], changes.frames_received) {
        (0, Some(0)) => format!("heard nothing, and {name} received no frame of any kind"),
        (0, Some(all)) => format!("heard nothing, though {name} received {} in all", frames(all)),
        (0, None) => "heard nothing".into(),
        (heard, _) => format!("heard {heard}"),
    };
    let mut parts = vec![format!("this end sent {sent} and {heard}")];
    let losses = LOSSES.into_iter().filter(|&(counter, _)| counters[counter] > 0);
    parts.extend(losses.map(|(counter, fate)| format!("{} {fate}", frames(counters[counter]))));
    if changes.has_lost_carrier {
        parts.push(format!("{name} has lost its carrier"));
    } else if changes.was_reset && counters[Counter::FramesReceived] == 0 {
        parts.push(
            "opening AF_XDP reset the link, after which spanning tree can block a switch port for 30 s"
                .into(),
        );
    }
    parts.join("; ")
}

fn frames(count: u64) -> String {
    format!("{count} frame{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn said(counts: &[(Counter, u64)], changes: Changes) -> String {
        let mut counters = Counters::default();
        counters.add(Counter::FramesSent, 9);
        counts.iter().for_each(|&(counter, count)| counters.add(counter, count));
        describe("eth1", &counters, changes)
    }

    #[test]
    fn a_dead_wire_a_silent_peer_and_a_deaf_end_read_differently() {
        let received = |count| Changes { frames_received: Some(count), ..Changes::default() };
        assert_eq!(
            said(&[], received(0)),
            "this end sent 9 frames and heard nothing, and eth1 received no frame of any kind"
        );
        assert_eq!(
            said(&[(Counter::FramesReceived, 4), (Counter::DroppedChecksum, 1)], received(7)),
            "this end sent 9 frames and heard 4; 1 frame had a wrong checksum"
        );
        assert_eq!(
            said(&[(Counter::KernelReceiveRingFull, 9)], received(9)),
            "this end sent 9 frames and heard nothing, though eth1 received 9 frames in all; \
             9 frames found the receive ring full"
        );
    }

    #[test]
    fn a_reset_is_blamed_only_if_nothing_was_heard_after_it() {
        let reset = Changes { was_reset: true, ..Changes::default() };
        assert!(said(&[], reset).contains("spanning tree"));
        assert!(!said(&[(Counter::FramesReceived, 1)], reset).contains("spanning tree"));
        let unplugged = Changes { has_lost_carrier: true, ..reset };
        assert!(said(&[], unplugged).ends_with("eth1 has lost its carrier"));
    }
}
