//! The options of one call (RFC 905 6.5.4 and 13.3.4).

use crate::config::{ConfigError, require};

/// The most octets in the protection parameter that this end sends.
const MAX_PROTECTION: usize = 32;

/// What a caller or a responder chooses for one connection of ISO transport. Start from
/// `CallOptions::default()`, which leaves everything to the engine's settings.
///
/// XTP and Delta-t have only the priority. Delta-t and class 0 do not tell their peer of any option.
///
/// ```
/// use tp4x_engine::{CallOptions, Connect, MacAddress};
///
/// let mut options = CallOptions::default();
/// options.checksum = Some(false);
/// options.priority = Some(7);
/// let peer: MacAddress = "02:00:00:00:00:01".parse()?;
/// let call = Connect::new(peer, "echo".parse()?).options(options)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallOptions {
    /// The expedited data service, which is in use if both ends want it.
    pub expedited: Option<bool>,
    /// The checksum of class 4, which is in use if either end wants it.
    pub checksum: Option<bool>,
    /// Data is sent before that of any connection with a lower priority. The lowest is 0.
    ///
    /// A responder that chooses none has 0, whatever the caller proposes in
    /// [`Request::options`](super::Request::options). A caller follows a responder that chooses a lower one.
    pub priority: Option<u16>,
    /// The quality of service. It is told to the peer, and nothing enforces it.
    pub quality: Quality,
    /// The protection parameter, of up to 32 octets when sent. Its meaning is up to the two users, and
    /// the engine protects nothing.
    #[doc(alias = "security")]
    pub protection: Vec<u8>,
}

/// The quality-of-service parameters. Where there are two levels, the first is for the direction from
/// the caller to the responder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quality {
    /// The highest throughput, in octets a second below 2²⁴.
    pub throughput: Option<[Level; 2]>,
    /// The same on average. It needs `throughput`, and is taken to equal that if it is absent.
    pub average_throughput: Option<[Level; 2]>,
    /// The transit delay of a message of 128 octets, in milliseconds below 2¹⁶.
    pub transit_delay: Option<[Level; 2]>,
    /// The share of messages that may be wrong, lost or repeated, as negative powers of ten below 2⁸.
    /// With it goes the length of those messages, as a power of two.
    pub residual_error_rate: Option<(Level, u8)>,
}

/// A value that is aimed at, and the worst that will do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Level {
    /// What is aimed at.
    pub target: u32,
    /// The worst that will do.
    pub acceptable: u32,
}

impl CallOptions {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let Quality { throughput, average_throughput, transit_delay, residual_error_rate } =
            self.quality;
        let fit = |levels: &[Level], bits: u32| {
            levels.iter().all(|level| level.target.max(level.acceptable) < 1 << bits)
        };
        let rates = fit(&throughput.unwrap_or_default(), 24)
            && fit(&average_throughput.unwrap_or_default(), 24);
        require(rates, "quality.throughput", "must be below 2^24 octets a second")?;
        let has_highest = throughput.is_some() || average_throughput.is_none();
        require(has_highest, "quality.average_throughput", "needs quality.throughput")?;
        let delay = fit(&transit_delay.unwrap_or_default(), 16);
        require(delay, "quality.transit_delay", "must be below 65,536 ms")?;
        let errors = fit(&[residual_error_rate.unwrap_or_default().0], 8);
        require(errors, "quality.residual_error_rate", "must have powers below 256")?;
        require(
            self.protection.len() <= MAX_PROTECTION,
            "protection",
            "must have at most 32 octets",
        )
    }

    /// The octets that the quality of service and the protection take in a request, each parameter with its
    /// code and its length.
    pub(super) fn stated_len(&self) -> usize {
        let Quality { throughput, average_throughput, transit_delay, residual_error_rate } =
            self.quality;
        throughput.map_or(0, |_| 14)
            + average_throughput.map_or(0, |_| 12)
            + transit_delay.map_or(0, |_| 10)
            + residual_error_rate.map_or(0, |_| 5)
            + parameter_len(&self.protection)
    }

    /// `None` if there is nothing to keep.
    pub(super) fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
    }
}

/// The octets that a parameter takes, which is left out if it is empty.
pub(super) fn parameter_len(value: &[u8]) -> usize {
    if value.is_empty() { 0 } else { 2 + value.len() }
}
