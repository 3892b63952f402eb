//! All that the suite knows of ISO transport: which options to vary, and how to show a frame.
//! Another protocol runs through the same workload and oracle with a file like this one.

use super::rng::Rng;
use crate::Config;
use crate::config::{Checksum, Congestion, Estimator};
use crate::framing::ethernet::Frame;
use crate::framing::{clnp, esis};
use crate::iso::wire::RawTpdu;

/// Draws one host's options. Each host has its own, so negotiation is tested too.
pub(super) fn choose_options(config: &mut Config, corrupting: bool, rng: &mut Rng) {
    let iso = &mut config.iso;
    let unchecked = if corrupting { Checksum::Preferred } else { Checksum::Off };
    iso.checksum = rng.pick(&[Checksum::Required, Checksum::Preferred, unchecked]);
    iso.extended_format = rng.percent(75);
    iso.expedited = rng.percent(85);
    iso.selective_acknowledgement = rng.percent(75);
    iso.request_acknowledgement = rng.percent(75);
    iso.packing = rng.percent(70);
    iso.max_tpdu = rng.pick(&[None, None, None, Some(128), Some(300), Some(1_024)]);
    iso.max_credit = rng.pick(&[1, 2, 8, 15, 64, 512, 512]);
    iso.initial_credit = iso.max_credit.min(rng.pick(&[1, 4, 15, 15, 100]));
    iso.send_window = rng.pick(&[1, 5, 4_096, 4_096, 4_096]);
    iso.congestion = rng.pick(&[Congestion::Fast, Congestion::Fast, Congestion::Nist]);
    iso.estimator = rng.pick(&[Estimator::Mean, Estimator::MeanAndDeviation]);
}

/// The type and the header of each TPDU in a frame, and the length of its data.
pub(super) fn describe(frame: &Frame<'_>) -> String {
    let mut rest = match frame.iso_payload().unwrap_or_default() {
        [clnp::INACTIVE, tpdus @ ..] => tpdus,
        octets => match (clnp::Pdu::parse(octets), esis::Pdu::parse(octets)) {
            (Ok(clnp::Pdu { header, data, .. }), _) => match header.segmentation {
                _ if header.kind != clnp::Kind::Data => return format!("{:?}", header.discard),
                Some(part) if part.is_partial() => return format!("{part:?} +{}", data.len()),
                _ => data,
            },
            (_, Ok(routing)) => return format!("{:?}", routing.body),
            _ => &[],
        },
    };
    let tpdus = std::iter::from_fn(|| (!rest.is_empty()).then(|| RawTpdu::take(&mut rest).ok())?);
    let describe = |tpdu: RawTpdu<'_>| {
        let kind = tpdu.kind().map_or("??".into(), |kind| format!("{kind:?}").to_uppercase());
        let header: String = tpdu.header().iter().map(|octet| format!("{octet:02x}")).collect();
        format!("{kind} {header} +{}", tpdu.len() - tpdu.header().len())
    };
    tpdus.map(describe).collect::<Vec<_>>().join(", ")
}
