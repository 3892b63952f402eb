//! All that the suite knows of XTP: which options to vary, and how to show a frame. Multicast and
//! NOERR give other guarantees than the oracle checks, and have seeded runs among XTP's own tests.

use super::rng::Rng;
use crate::Config;
use crate::config::Congestion;
use crate::config::ErrorControl::{GoBackN, Selective};
use crate::framing::ethernet::Frame;
use crate::xtp::wire::{Body, Packet};

/// Draws one host's options. Each host has its own, and a connection uses its initiator's modes.
pub(super) fn choose_options(config: &mut Config, corrupting: bool, rng: &mut Rng) {
    let xtp = &mut config.xtp;
    let rates = [None, None, None, None, Some(1 << 20), Some(1 << 30)];
    xtp.checksum = corrupting || rng.percent(70);
    xtp.packing = rng.percent(70);
    xtp.error_control = rng.pick(&[Selective, Selective, Selective, GoBackN]);
    xtp.fast_nak = rng.percent(70);
    xtp.flow_control = rng.percent(85);
    xtp.reservation = rng.percent(25);
    xtp.confirm_delivery = rng.percent(25);
    xtp.congestion = rng.pick(&[Congestion::Fast, Congestion::Fast, Congestion::Nist]);
    xtp.window = rng.pick(&[1, 2, 8, 16, 64, 512, 512]);
    xtp.send_rate = rng.pick(&rates);
    xtp.receive_rate = rng.pick(&rates);
    xtp.burst = rng.pick(&[None, None, Some(1), Some(100_000)]);
}

pub(super) fn describe(frame: &Frame<'_>) -> String {
    let Ok(Packet { key, options, sync, seq, body, .. }) = Packet::parse(frame.payload) else {
        return "??".into();
    };
    let body = match body {
        Body::Data(data) => format!("DATA +{}", data.len()),
        Body::First(opening, data) => {
            format!("FIRST {} +{}", opening.called, data.map_or(0, |data| data.len()))
        }
        Body::Control(status, None) => format!("CNTL {status:?}"),
        Body::Control(status, Some(spans)) => {
            format!("ECNTL {status:?} {:?}", spans.iter().collect::<Vec<_>>())
        }
        Body::Accept(status, ..) => format!("TCNTL {status:?}"),
        Body::Join(status, ..) => format!("JCNTL {status:?}"),
        Body::Diag(diag) => format!("DIAG {diag:?}"),
    };
    format!("{:016x} {options:x?} sync {} seq {seq} {body}", key.0, sync.0)
}

#[cfg(test)]
mod tests {
    use crate::config::Protocol;
    use crate::mutation::{ACTIVE, Mutation};
    use crate::sim::Scenario;
    use crate::{Counter, Counters};

    fn scenario(seed: u64) -> Scenario {
        Scenario::new(seed).protocol(Protocol::Xtp)
    }

    #[test]
    fn two_thousand_seeds_keep_every_promise_and_meet_every_fault() {
        let mut total = Counters::default();
        for seed in 0..2_000 {
            let report = scenario(seed).run();
            assert_eq!(
                report.violation, None,
                "see `tp4x sim --protocol xtp --seed {seed} --trace`"
            );
            total += &report.counters;
        }
        for counter in [
            Counter::ConnectionsRefused,
            Counter::ConnectionsTimedOut,
            Counter::Retransmissions,
            Counter::Resequenced,
            Counter::HandedOff,
            Counter::DroppedChecksum,
            Counter::DroppedDuplicate,
            Counter::DroppedOutsideWindow,
        ] {
            assert!(total[counter] >= 100, "too few {}: {total:?}", counter.name());
        }
    }

    #[test]
    fn going_back_on_a_path_that_shuffles_every_window_makes_no_storm() {
        assert_eq!(scenario(93_528).run().violation, None);
    }

    #[test]
    fn a_close_whose_shutdown_is_never_acknowledged_is_not_clean() {
        assert_eq!(scenario(31_399).run().violation, None);
    }

    #[test]
    fn removing_a_rule_is_caught() {
        for (rule, symptom) in [
            (Mutation::NoFreeze, "connected twice"),
            (Mutation::NoRequestAge, "connected twice"),
            (Mutation::NoSendReserve, "kept from sending"),
            (Mutation::NoDuplicateCheck, "not the ones sent"),
            (Mutation::NoWindowRetransmission, "stalled"),
        ] {
            ACTIVE.set(Some(rule));
            let mut violations = (0..2_000).filter_map(|seed| scenario(seed).run().violation);
            assert!(violations.any(|violation| violation.contains(symptom)), "{rule:?}");
        }
    }
}
