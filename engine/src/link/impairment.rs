//! Network faults, for both the simulated network and real links.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::config::parse_duration;

/// The longest time that any setting accepts, which is also the highest MPL.
const LONGEST: Duration = Duration::from_secs(120);

/// What happens to frames on their way. The default does nothing to them.
///
/// The shares run from 0 to 1. A frame meets at most one of the faults, so together they are at
/// most 1. As text it is a list such as `loss=2%,dup=1%,reorder=2%,corrupt=1%,delay=1ms,seed=7`.
///
/// ```
/// use tp4x_engine::link::Impairment;
///
/// let impairment: Impairment = "loss=2%, delay=1.5ms".parse()?;
/// assert_eq!((impairment.loss, impairment.delay.as_micros()), (0.02, 1_500));
/// assert_eq!(impairment.to_string(), "loss=2%,delay=1.5ms,seed=0");
/// # Ok::<(), tp4x_engine::link::ImpairmentError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Impairment {
    /// `loss`: the share of frames that never arrive.
    pub loss: f64,
    /// `dup`: the share that arrive twice.
    pub duplication: f64,
    /// `reorder`: the share that are held back, so that later ones overtake them.
    pub reordering: f64,
    /// `corrupt`: the share in which one bit after the Ethernet header is flipped.
    pub corruption: f64,
    /// `unseen`: the share in which an octet changes from 00 to FF or back, which the standard ISO
    /// checksum cannot see. Connections between tp4x ends detect it.
    #[doc(alias = "checksum_neutral_corruption")]
    pub unseen_corruption: f64,
    /// `delay`: how long every frame takes.
    pub delay: Duration,
    /// `jitter`: every frame takes up to this much longer, which reorders them too.
    pub jitter: Duration,
    /// `hold`: the longest that a reordered frame is held back. Default: 200 µs.
    #[doc(alias = "reorder_delay")]
    pub hold: Duration,
    /// `late`: the longest that a duplicate lags behind its original.
    #[doc(alias = "duplicate_delay")]
    pub late: Duration,
    /// `seed`: equal seeds give equal faults to equal sequences of frames.
    pub seed: u64,
}

impl Default for Impairment {
    fn default() -> Self {
        Self {
            loss: 0.0,
            duplication: 0.0,
            reordering: 0.0,
            corruption: 0.0,
            unseen_corruption: 0.0,
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            hold: Duration::from_micros(200),
            late: Duration::ZERO,
            seed: 0,
        }
    }
}

/// Why some text is not an [`Impairment`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImpairmentError {
    /// This item of the list is not a known name with a value.
    #[error(
        "{0:?} is not a setting; write loss=2%, and likewise dup, reorder, corrupt, unseen, delay, jitter, hold, late or seed"
    )]
    Setting(String),
    /// This is not a share of the frames.
    #[error("{0:?} is not a share of the frames; write 0% to 100%, or a fraction from 0 to 1")]
    Share(String),
    /// This is not a span of time.
    #[error("{0:?} is not a time of at most 120 s; write it with a unit, as in 50us, 1.5ms or 2s")]
    Time(String),
    /// This is not a seed.
    #[error("{0:?} is not a seed; write a whole number")]
    Seed(String),
    /// The shares add up to more than all frames.
    #[error("a frame meets at most one fault, so the shares must add up to 100% or less")]
    Total,
}

impl FromStr for Impairment {
    type Err = ImpairmentError;

    fn from_str(text: &str) -> Result<Self, ImpairmentError> {
        let mut impairment = Self::default();
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            impairment.set(item)?;
        }
        // Shares that add up to exactly 100% may round to a little more.
        if impairment.shares().iter().sum::<f64>() > 1.0 + 1e-9 {
            return Err(ImpairmentError::Total);
        }
        Ok(impairment)
    }
}

impl fmt::Display for Impairment {
    /// The settings that differ from the default, and the seed, in the form that is parsed.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shares = ["loss", "dup", "reorder", "corrupt", "unseen"].into_iter().zip(self.shares());
        for (name, share) in shares.filter(|&(_, share)| share > 0.0) {
            // Single precision hides the error of the multiplication.
            write!(f, "{name}={}%,", (100.0 * share) as f32)?;
        }
        let times = |it: &Self| {
            [("delay", it.delay), ("jitter", it.jitter), ("hold", it.hold), ("late", it.late)]
        };
        for ((name, time), (_, usual)) in times(self).into_iter().zip(times(&Self::default())) {
            if time != usual {
                write!(f, "{name}={time:?},")?;
            }
        }
        write!(f, "seed={}", self.seed)
    }
}

impl Impairment {
    fn set(&mut self, item: &str) -> Result<(), ImpairmentError> {
        let unknown = || ImpairmentError::Setting(item.to_owned());
        let (name, value) = item.split_once(['=', ' ']).ok_or_else(unknown)?;
        let value = value.trim_start_matches(['=', ' ']);
        match name.to_ascii_lowercase().as_str() {
            "loss" | "drop" => self.loss = share(value)?,
            "dup" | "duplicate" | "duplication" => self.duplication = share(value)?,
            "reorder" | "reordering" => self.reordering = share(value)?,
            "corrupt" | "corruption" => self.corruption = share(value)?,
            "unseen" => self.unseen_corruption = share(value)?,
            "delay" => self.delay = time(value)?,
            "jitter" => self.jitter = time(value)?,
            "hold" => self.hold = time(value)?,
            "late" => self.late = time(value)?,
            "seed" => self.seed = value.parse().map_err(|_| ImpairmentError::Seed(value.into()))?,
            _ => return Err(unknown()),
        }
        Ok(())
    }

    fn shares(&self) -> [f64; 5] {
        [self.loss, self.duplication, self.reordering, self.corruption, self.unseen_corruption]
    }
}

fn share(text: &str) -> Result<f64, ImpairmentError> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or(ImpairmentError::Share(text.into()))
}

fn time(text: &str) -> Result<Duration, ImpairmentError> {
    let time = parse_duration(text).ok().filter(|&time| time <= LONGEST);
    let has_unit = text == "0" || text.ends_with(char::is_alphabetic);
    time.filter(|_| has_unit).ok_or(ImpairmentError::Time(text.into()))
}

/// The fault that one frame suffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Loss,
    Duplication,
    Reordering,
    Corruption,
    UnseenCorruption,
}

/// Draws the faults of an [`Impairment`] at random, and applies them to frames.
#[derive(Debug)]
pub(crate) struct FaultInjector {
    rng: fastrand::Rng,
    /// The cumulative shares of the faults, scaled to 32 bits. A random number selects the first
    /// fault whose bound is above it.
    bounds: [u64; 5],
    impairment: Impairment,
}

impl FaultInjector {
    /// Injectors with the same seed and a different `salt` draw different faults.
    pub(crate) fn new(impairment: &Impairment, salt: u64) -> Self {
        let mut total = 0.0;
        let bounds = impairment.shares().map(|share| {
            total += share.max(0.0);
            (total * (1u64 << 32) as f64) as u64
        });
        let seed = impairment.seed ^ fastrand::Rng::with_seed(salt).u64(..);
        Self { rng: fastrand::Rng::with_seed(seed), bounds, impairment: impairment.clone() }
    }

    /// Whether a frame without a fault is sent with no delay.
    pub(crate) fn is_prompt(&self) -> bool {
        self.impairment.delay.is_zero() && self.impairment.jitter.is_zero()
    }

    #[inline]
    pub(crate) fn roll(&mut self) -> Option<Fault> {
        use Fault::{Corruption, Duplication, Loss, Reordering, UnseenCorruption};
        let roll = self.rng.u64(..) >> 32;
        if roll >= self.bounds[4] {
            return None;
        }
        let place = self.bounds.iter().position(|&bound| roll < bound)?;
        Some([Loss, Duplication, Reordering, Corruption, UnseenCorruption][place])
    }

    /// Applies `fault` to `frame`, and returns the delay of each copy that is to arrive.
    pub(crate) fn apply(
        &mut self,
        fault: Option<Fault>,
        frame: &mut [u8],
    ) -> impl Iterator<Item = Duration> + use<> {
        let Impairment { delay, jitter, hold, late, .. } = self.impairment;
        let delay = delay.saturating_add(self.up_to(jitter));
        let (first, second) = match fault {
            None => (Some(delay), None),
            Some(Fault::Loss) => (None, None),
            Some(Fault::Duplication) => (Some(delay), Some(delay.saturating_add(self.up_to(late)))),
            Some(Fault::Reordering) => (Some(delay.saturating_add(self.up_to(hold))), None),
            Some(Fault::Corruption) => {
                if let Some(octet) = self.choose(frame, |_| true) {
                    *octet ^= 1 << self.rng.u8(..8);
                }
                (Some(delay), None)
            }
            Some(Fault::UnseenCorruption) => {
                if let Some(octet) = self.choose(frame, |octet| matches!(octet, 0x00 | 0xff)) {
                    *octet = !*octet;
                }
                (Some(delay), None)
            }
        };
        first.into_iter().chain(second)
    }

    fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.rng.u64(..=crate::time::nanos(most)))
    }

    /// Picks a random octet for which `suits` is true. The Ethernet header is left out, because no
    /// transport checksum covers it.
    fn choose<'a>(&mut self, frame: &'a mut [u8], suits: fn(u8) -> bool) -> Option<&'a mut u8> {
        let header = if frame.get(12..14) == Some(&[0x81, 0x00]) { 18 } else { 14 };
        let payload = frame.get_mut(header..).filter(|payload| !payload.is_empty())?;
        let (before, after) = payload.split_at_mut(self.rng.usize(..payload.len()));
        after.iter_mut().chain(before).find(|octet| suits(**octet))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_spellings_parse() {
        let text =
            "Loss=2%, dup 0.01,reorder = 2 %,corrupt=1%,delay=1.5ms,jitter=20µs,late=0,seed=7,";
        let expected = Impairment {
            loss: 0.02,
            duplication: 0.01,
            reordering: 0.02,
            corruption: 0.01,
            delay: Duration::from_micros(1_500),
            jitter: Duration::from_micros(20),
            seed: 7,
            ..Impairment::default()
        };
        assert_eq!(text.parse(), Ok(expected));
    }

    #[test]
    fn bad_text_is_refused_with_the_part_at_fault() {
        for (text, error) in [
            ("los=2%", ImpairmentError::Setting("los=2%".into())),
            ("loss", ImpairmentError::Setting("loss".into())),
            ("loss=2", ImpairmentError::Share("2".into())),
            ("loss=NaN", ImpairmentError::Share("NaN".into())),
            ("delay=5", ImpairmentError::Time("5".into())),
            ("delay=-1ms", ImpairmentError::Time("-1ms".into())),
            ("delay=1e99s", ImpairmentError::Time("1e99s".into())),
            ("seed=x", ImpairmentError::Seed("x".into())),
            ("loss=60%,dup=50%", ImpairmentError::Total),
        ] {
            assert_eq!(text.parse::<Impairment>(), Err(error));
        }
    }

    #[test]
    fn each_fault_has_its_share() {
        let mut injector = FaultInjector::new(&"loss=30%,dup=1%,corrupt=5%".parse().unwrap(), 0);
        let rolls: Vec<_> = (0..100_000).map(|_| injector.roll()).collect();
        let count = |fault| rolls.iter().filter(|&&roll| roll == Some(fault)).count();
        assert!((29_000..31_000).contains(&count(Fault::Loss)));
        assert!((800..1_200).contains(&count(Fault::Duplication)));
        assert!((4_600..5_400).contains(&count(Fault::Corruption)));
        assert_eq!(count(Fault::Reordering) + count(Fault::UnseenCorruption), 0);
    }

    #[test]
    fn the_checksum_misses_only_the_corruption_that_is_asked_to_be_unseen() {
        let mut injector = FaultInjector::new(&Impairment::default(), 0);
        for (fault, unseen) in [(Fault::Corruption, false), (Fault::UnseenCorruption, true)] {
            for _ in 0..1_000 {
                let mut frame = [0; 60];
                assert_eq!(injector.apply(Some(fault), &mut frame).count(), 1);
                assert!(frame[..14] == [0; 14] && frame != [0; 60]);
                assert_eq!(crate::checksum::Sums::of_short(&frame).are_zero(), unseen);
            }
        }
    }
}
