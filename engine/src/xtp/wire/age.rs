//! The age that a FIRST states.

use crate::time::{MILLISECOND, Nanos};

/// The longest time from the sending of a FIRST's first copy to the arrival of this one.
///
/// The octet is a number of milliseconds in floating point, with five bits of exponent and three of
/// mantissa. It is rounded up, by less than an eighth. Zero says that the initiator states no age.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Age(pub(crate) u8);

impl Age {
    pub(crate) fn at_least(age: Nanos) -> Self {
        let millis = age.div_ceil(MILLISECOND).max(1);
        let shift = millis.ilog2().saturating_sub(3);
        // A mantissa that rounds up to 16 carries into the exponent.
        let code = (u64::from(shift) << 3) + millis.div_ceil(1 << shift);
        Self(code.try_into().unwrap_or(0))
    }

    pub(crate) fn nanos(self) -> Option<Nanos> {
        let code = u64::from(self.0);
        let millis = if code < 8 { code } else { (8 + code % 8) << (code / 8 - 1) };
        (code > 0).then_some(millis * MILLISECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_rounded_up_by_less_than_an_eighth() {
        let day = 86_400_000;
        for millis in (1..5_000).chain([day - 1, day, 2 * day]) {
            let stated = Age::at_least(millis * MILLISECOND).nanos().unwrap() / MILLISECOND;
            assert!((millis..=millis + millis / 8).contains(&stated), "{millis} became {stated}");
        }
        assert_eq!(Age::at_least(0), Age(1));
        assert_eq!(Age::at_least(Nanos::MAX).nanos(), None);
    }
}
