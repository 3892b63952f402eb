//! Sets of settings for kinds of peer.

use std::time::Duration;

use super::{Config, Congestion};

/// The kind of peer that [`Config::with_profile`] suits the settings to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Other tp4x ends, and any host that answers within a second or so. This is `Config::default()`.
    #[default]
    Fast,
    /// Hosts from the time of the NIST agreements, such as 4.4BSD. That delays an AK for up to 5 s, and
    /// repeats a lost CC only after 10 s.
    ///
    /// It has an MPL of 2 s, a retry time of 60 s, an inactivity time of 180 s and a linger of 2 s. TPDUs
    /// have at most 1,024 octets, windows follow the agreements, and no later option is proposed.
    Nist,
}

impl Config {
    /// The default settings for a kind of peer.
    pub fn with_profile(profile: Profile) -> Self {
        let mut config = Self::default();
        if profile == Profile::Nist {
            let Self { lifetimes, iso, .. } = &mut config;
            [lifetimes.packet, lifetimes.retry, lifetimes.inactivity, iso.linger] =
                [2, 60, 180, 2].map(Duration::from_secs);
            iso.max_tpdu = Some(1_024);
            iso.congestion = Congestion::Nist;
            iso.selective_acknowledgement = false;
            iso.request_acknowledgement = false;
            iso.packing = false;
            iso.extensions = false;
        }
        config
    }
}
