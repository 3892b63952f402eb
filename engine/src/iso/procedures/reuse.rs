//! The wait before a sequence number is used again (RFC 905 12.2.3.5).
//!
//! Once a TPDU is acknowledged, no further copy of it is sent, and the peer makes no more AKs that
//! precede it. So one packet lifetime later the network holds neither, and the number is safe to
//! reuse. The standard waits for L, which includes R and A, because it counts from the first
//! transmission.

use crate::Instant;
use crate::iso::scope::Scope;
use crate::iso::wire::{Format, Number};
use crate::mutation::mutate;

/// For each quarter of the sequence space, when it may be used again. A window is smaller than a
/// quarter.
///
/// The array is allocated when the first quarter is used up. In extended format few connections get
/// that far.
#[derive(Debug, Default)]
pub(crate) struct NumberReuse(Option<Box<[Instant; 4]>>);

impl NumberReuse {
    /// Notes that the numbers from `old` to before `new` have just been acknowledged.
    #[inline(always)]
    pub(crate) fn on_acknowledged(
        &mut self,
        format: Format,
        old: Number,
        new: Number,
        scope: &Scope<'_>,
    ) {
        if quarter(format, old) != quarter(format, new) {
            self.0.get_or_insert_default()[quarter(format, old)] =
                scope.after(scope.shared.reuse_wait);
        }
    }

    /// When `number` may be sent. Sending it lets the peer's window reach into the next quarter, so
    /// the next quarter is the one that must be safe.
    pub(crate) fn allowed_at(&self, format: Format, number: Number) -> Instant {
        mutate!(NoNumberReuseWait, return Instant::ZERO);
        self.0.as_ref().map_or(Instant::ZERO, |safe_at| safe_at[(quarter(format, number) + 1) % 4])
    }
}

fn quarter(format: Format, number: Number) -> usize {
    match format {
        Format::Normal => (number.0 >> 5) as usize % 4,
        Format::Extended => (number.0 >> 29) as usize % 4,
    }
}
