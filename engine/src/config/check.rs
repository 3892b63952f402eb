//! Refusing settings that are out of range or contradict each other.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Config, Protocol};

const DAY: Duration = Duration::from_secs(86_400);
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(10)..=DAY;
const LONGEST_PACKET: Duration = Duration::from_secs(120);

// IEN 193 section 3: 2^n > (2 MPL + R + A) T. It holds for Delta-t's 64 bits under the longest
// lifetimes that are accepted, with T a packet in every nanosecond, so no setting can break it.
const _: () = assert!(1 << u64::BITS > 2 * LONGEST_PACKET.as_nanos() + DAY.as_nanos() * 9 / 8);

/// A setting that is out of range, or contradicts another.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting} {rule}")]
pub struct ConfigError {
    setting: &'static str,
    rule: Cow<'static, str>,
}

impl ConfigError {
    /// The field at fault, such as `lifetimes.retry`.
    pub fn setting(&self) -> &'static str {
        self.setting
    }
}

pub(crate) fn require(
    holds: bool,
    setting: &'static str,
    rule: &'static str,
) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigError { setting, rule: rule.into() }) }
}

impl Config {
    /// Checks the settings. An engine does this when it starts.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.check_lifetimes()?;
        self.check_limits()?;
        self.check_network()?;
        self.check_iso()?;
        self.check_delta_t()?;
        self.check_xtp()?;
        self.check_tcp()
    }

    fn check_xtp(&self) -> Result<(), ConfigError> {
        if self.protocol != Protocol::Xtp {
            return Ok(());
        }
        require(cfg!(feature = "xtp"), "protocol", "XTP needs a build with the feature `xtp`")?;
        self.xtp.check(self.lifetimes.retry)
    }

    fn check_tcp(&self) -> Result<(), ConfigError> {
        let tcp = &self.tcp;
        require(tcp.multiplexing > 0, "tcp.multiplexing", "must be at least 1")?;
        require((1..=16).contains(&tcp.splitting), "tcp.splitting", "must be between 1 and 16")?;
        require(tcp.network_connections > 0, "tcp.network_connections", "must be at least 1")?;
        let establishment = TIMEOUTS.contains(&tcp.establishment);
        require(establishment, "tcp.establishment", "(TS1) must be between 10 ms and a day")?;
        let release = TIMEOUTS.contains(&tcp.release);
        require(release, "tcp.release", "(TS2) must be between 10 ms and a day")?;
        // RFC 905 6.12.4: the responder waits for two minutes at most.
        let reassignment = tcp.reassignment <= Duration::from_secs(100);
        require(reassignment, "tcp.reassignment", "(TTR) must be at most 100 s")
    }

    fn check_lifetimes(&self) -> Result<(), ConfigError> {
        let times = &self.lifetimes;

        let packet = (Duration::from_micros(1)..=LONGEST_PACKET).contains(&times.packet);
        require(packet, "lifetimes.packet", "(MPL) must be between 1 µs and 120 s")?;
        let retry = TIMEOUTS.contains(&times.retry);
        require(retry, "lifetimes.retry", "(R) must be between 10 ms and a day")?;
        require(
            times.acknowledgement <= Duration::from_secs(65).min(times.retry / 8),
            "lifetimes.acknowledgement",
            "(A) must be at most 65 s and an eighth of the retry time R, or a sender would give up on data whose acknowledgement is only held back",
        )?;
        require(times.inactivity <= DAY, "lifetimes.inactivity", "(I) must be at most a day")?;
        require(
            times.inactivity >= times.freeze(),
            "lifetimes.inactivity",
            "(I) must be at least 2 MPL + R + A, or a connection would be dropped while its peer still retries",
        )
    }

    fn check_limits(&self) -> Result<(), ConfigError> {
        let limits = &self.limits;
        let connections = (1..=65_535).contains(&limits.connections);
        require(connections, "limits.connections", "must be between 1 and 65535")?;
        require(limits.references > 0, "limits.references", "must be at least 1")?;
        require(limits.half_open > 0, "limits.half_open", "must be at least 1")?;
        require(limits.send_buffer > 0, "limits.send_buffer", "must be at least 1")?;
        require(limits.in_flight > 0, "limits.in_flight", "must be at least 1")?;
        let memory = (1 << 20..=64 << 30).contains(&(limits.memory as u64));
        require(memory, "limits.memory", "must be between 1 MiB and 64 GiB")?;
        require(
            (1..=limits.memory / 8).contains(&limits.message),
            "limits.message",
            "must be between 1 and an eighth of limits.memory; longer messages can go in parts",
        )
    }

    fn check_network(&self) -> Result<(), ConfigError> {
        let network = &self.network;
        let vlan = network.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan));
        require(vlan, "network.vlan", "must be between 1 and 4094")?;
        require(
            network.groups.len() <= 64 && network.groups.iter().all(|group| group.is_group()),
            "network.groups",
            "must be at most 64 group addresses, whose first octet is odd",
        )?;
        let routes = network.routes.is_empty() || network.nsap.is_some();
        require(routes, "network.routes", "needs network.nsap, the address to send from")?;
        let mut next_hops = HashMap::new();
        for (nsap, next_hop) in &network.routes {
            if let Some(other) = next_hops.insert(nsap, next_hop).filter(|&other| other != next_hop)
            {
                let rule = format!(
                    "has two next hops for the NSAP {nsap}: {other} and {next_hop}; give only one"
                );
                return Err(ConfigError { setting: "network.routes", rule: rule.into() });
            }
        }
        Ok(())
    }

    fn check_iso(&self) -> Result<(), ConfigError> {
        let iso = &self.iso;
        let max_tpdu = iso.max_tpdu.is_none_or(|size| size >= 128);
        require(max_tpdu, "iso.max_tpdu", "must be at least 128")?;
        let is_bounded = iso.proposes_size || iso.max_tpdu.is_none();
        require(is_bounded, "iso.max_tpdu", "cannot be kept to unless the CR proposes a size")?;
        require(iso.linger <= Duration::from_secs(3_600), "iso.linger", "must be at most an hour")?;
        let credit = (1..=iso.max_credit).contains(&iso.initial_credit);
        require(credit, "iso.initial_credit", "must be between 1 and iso.max_credit")?;
        require(iso.send_window > 0, "iso.send_window", "must be at least 1")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_routes_for_one_nsap_must_have_the_same_next_hop() {
        let route = |station| ("49.0002".parse().unwrap(), crate::MacAddress::new([station; 6]));
        let mut config = Config::default();
        config.network.nsap = Some("49.0001".parse().unwrap());
        config.network.routes = vec![route(2), route(2)];
        assert_eq!(config.check(), Ok(()));
        config.network.routes.push(route(4));
        let message = config.check().unwrap_err().to_string();
        for part in ["network.routes", "0002", "02:02:02:02:02:02", "04:04:04:04:04:04"] {
            assert!(message.contains(part), "{message}");
        }
    }

    #[test]
    fn contradictions_are_refused_by_name() {
        type Change = fn(&mut Config);
        let cases: [(Change, &str); 8] = [
            (|c| c.lifetimes.retry = Duration::from_secs(15), "lifetimes.inactivity"),
            (|c| c.lifetimes.retry = Duration::MAX, "lifetimes.retry"),
            (|c| c.lifetimes.packet = Duration::ZERO, "lifetimes.packet"),
            (|c| c.lifetimes.acknowledgement = Duration::from_secs(1), "lifetimes.acknowledgement"),
            (|c| c.limits.memory = 32 << 20, "limits.message"),
            (|c| c.network.vlan = Some(4095), "network.vlan"),
            (
                |c| {
                    c.network.groups =
                        vec![[2; 6]].into_iter().map(crate::MacAddress::new).collect()
                },
                "network.groups",
            ),
            (|c| c.iso.max_credit = 4, "iso.initial_credit"),
        ];
        assert_eq!(Config::default().check(), Ok(()));
        for (change, setting) in cases {
            let mut config = Config::default();
            change(&mut config);
            assert_eq!(config.check().unwrap_err().setting(), setting);
        }
    }
}
