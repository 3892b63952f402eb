//! All that the suite knows of Delta-t: which options to vary, and how to show a frame.

use super::rng::Rng;
use crate::Config;
use crate::config::{Checksum, Congestion};
use crate::delta_t::wire::{Header, Packet};
use crate::framing::ethernet::Frame;

/// Draws one host's options. Each host has its own, so a first flight can overflow.
pub(super) fn choose_options(config: &mut Config, corrupting: bool, rng: &mut Rng) {
    let options = &mut config.delta_t;
    // A host that requires the checksum refuses a peer that omits it. So a run with corruption
    // never draws `Off`, and a run without never draws `Required`.
    let other = if corrupting { Checksum::Required } else { Checksum::Off };
    options.checksum = rng.pick(&[Checksum::Preferred, other]);
    options.packing = rng.percent(70);
    options.max_window = rng.pick(&[1, 2, 8, 16, 64, 512, 512]);
    options.initial_window = options.max_window.min(rng.pick(&[1, 4, 16, 16, 100]));
    options.congestion = rng.pick(&[Congestion::Fast, Congestion::Fast, Congestion::Nist]);
    if config.limits.half_open == 1 {
        options.records = rng.pick(&[2, 1_000]);
    }
}

pub(super) fn describe(frame: &Frame<'_>) -> String {
    let Ok(packet) = Packet::parse(frame.payload, frame.source) else { return "??".into() };
    let Header { key, kind, flags, window, number, expected, .. } = packet.header;
    let flags = flags.bits();
    let handshake = packet.handshake.len();
    let body = packet.body.len();
    format!("{key} {kind:?} {flags:02x} #{number} expects {expected}+{window} +{handshake} +{body}")
}

#[cfg(test)]
mod tests {
    use crate::config::Protocol;
    use crate::mutation::{ACTIVE, Mutation};
    use crate::sim::{Report, Scenario};
    use crate::{Counter, Counters};

    fn reports() -> impl Iterator<Item = (u64, Report)> {
        (0..3_000).map(|seed| (seed, Scenario::new(seed).protocol(Protocol::DeltaT).run()))
    }

    #[test]
    fn three_thousand_seeds_keep_every_promise_and_meet_every_fault() {
        let mut total = Counters::default();
        let mut violations = Vec::new();
        for (seed, report) in reports() {
            violations.extend(report.violation.map(|what| format!("seed {seed}: {what}")));
            total += &report.counters;
        }
        assert!(violations.is_empty(), "see `tp4x sim --protocol delta-t`: {violations:#?}");
        for counter in [
            Counter::ConnectionsRefused,
            Counter::ConnectionsTimedOut,
            Counter::Timeouts,
            Counter::Resequenced,
            Counter::HandedOff,
            Counter::DroppedChecksum,
            Counter::DroppedDuplicate,
            Counter::DroppedExpired,
            Counter::DroppedOutsideWindow,
        ] {
            assert!(total[counter] >= 100, "too few {}: {total:?}", counter.name());
        }
    }

    #[test]
    fn rare_schedules_keep_every_promise() {
        for (seed, schedule) in [
            (48_294, "data from before a rendezvous arrives during it"),
            (63_591, "the peer is paused while several connections open"),
            (66_319, "the path's delay falls after a window was lost"),
            (87_415, "the peer is paused while several connections open"),
            (96_419, "the path's delay falls after a window was lost"),
        ] {
            let report = Scenario::new(seed).protocol(Protocol::DeltaT).run();
            assert_eq!(report.violation, None, "{schedule}");
        }
    }

    #[test]
    fn a_short_timer_or_an_unreliable_rendezvous_is_caught() {
        for (rule, symptom) in [
            (Mutation::ShortReceiveTimer, "connected twice"),
            (Mutation::NoWindowRetransmission, "stalled"),
        ] {
            ACTIVE.set(Some(rule));
            let mut violations = reports().filter_map(|(_, report)| report.violation);
            assert!(violations.any(|violation| violation.contains(symptom)), "{rule:?}");
        }
    }
}
