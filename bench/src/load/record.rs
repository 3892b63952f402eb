//! What a result says of how and where it was made.

use tp4x_engine::Address;
use tp4x_engine::config::{Checksum, Protocol};

use super::{Plan, Test};
use crate::outcome::{SCHEMA, Settings};
use crate::{Host, Outcome, host};

/// The outcome of a run that is about to begin.
pub(super) fn blank(plan: &Plan, host: &Host) -> Outcome {
    Outcome {
        schema: SCHEMA,
        protocol: match plan.config.protocol {
            Protocol::Iso => "tp4".into(),
            Protocol::DeltaT => "delta-t".into(),
            other => format!("{other:?}").to_lowercase(),
        },
        io: plan.load.io.clone(),
        test: plan.load.test,
        settings: Settings { link: host.link.clone(), ..settings(plan) },
        date: Some(host::date()),
        host: Some(Box::new(host.clone())),
        ..Outcome::default()
    }
}

fn settings(plan: &Plan) -> Settings {
    let load = &plan.load;
    let (checksum, packing) = match plan.config.protocol {
        Protocol::DeltaT => (plan.config.delta_t.checksum, plan.config.delta_t.packing),
        Protocol::Xtp if plan.config.xtp.checksum => (Checksum::Preferred, plan.config.xtp.packing),
        Protocol::Xtp => (Checksum::Off, plan.config.xtp.packing),
        _ => (plan.config.iso.checksum, plan.config.iso.packing),
    };
    let frame_size = (load.test == Test::Frames).then(|| plan.frame_size());
    Settings {
        version: env!("CARGO_PKG_VERSION").into(),
        peers: load.peers.iter().map(Address::to_string).collect(),
        tsap: plan.tsap.to_string(),
        length: frame_size.map_or_else(|| load.sizes.to_string(), |size| size.to_string()),
        frame_size,
        connections: plan.connections,
        idle: load.idle,
        depth: u32::try_from(plan.depth).ok().filter(|_| load.test == Test::Rr),
        rate: load.rate,
        burst: load.burst,
        direction: load.direction,
        warm_up: load.warm_up.as_secs_f64(),
        time: load.duration.as_secs_f64(),
        workers: plan.workers,
        checksum: checksum != Checksum::Off,
        packing: packing && frame_size.is_none(),
        link: None,
    }
}
