//! The sender's side of explicit flow control (RFC 905 6.16): the window as the peer's AKs state it.

use std::cmp::Ordering;

use crate::iso::wire::{Ak, Format, Number, WindowUpdate};

/// What an AK that was in sequence did to the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AkEffect {
    /// It acknowledged this many DTs.
    Advanced(u32),
    /// It changed only the credit. Or it changed nothing, but was the first AK or a confirmation.
    Restated,
    /// It repeated the AK before it.
    Duplicate,
}

#[derive(Debug)]
pub(crate) struct PeerWindow {
    latest: WindowUpdate,
    /// `latest` is from an AK, and not from the CR or the CC.
    from_ak: bool,
    /// How far the highest upper edge that was ever stated lies beyond the lower edge.
    highest: u32,
    /// The next AK must have the flow control confirmation parameter.
    pub(crate) confirmation_due: bool,
    /// The peer codes that parameter as RFC 905 prints it, and so is answered in the same way.
    pub(crate) has_misprinted_code: bool,
}

impl PeerWindow {
    pub(crate) fn new(lower: Number, credit: u8) -> Self {
        let latest = WindowUpdate { lower, subsequence: 0, credit: credit.into() };
        Self {
            latest,
            from_ak: false,
            highest: credit.into(),
            confirmation_due: false,
            has_misprinted_code: false,
        }
    }

    /// The lower window edge: the number of the oldest DT that is not acknowledged.
    pub(crate) fn lower(&self) -> Number {
        self.latest.lower
    }

    pub(crate) fn credit(&self) -> u32 {
        self.latest.credit.into()
    }

    pub(crate) fn latest(&self) -> WindowUpdate {
        self.latest
    }

    /// Whether `ak` has credit and the latest number, but a lower subsequence.
    pub(crate) fn reopens_out_of_sequence(&self, ak: &Ak<'_>, format: Format) -> bool {
        format.distance(self.latest.lower, ak.window.lower) == 0
            && ak.window.subsequence < self.latest.subsequence
            && ak.window.credit > 0
    }

    pub(crate) fn forget_subsequence(&mut self) {
        self.latest.subsequence = 0;
    }

    /// The value of the flow control confirmation parameter, if that is due.
    pub(crate) fn confirmation(&self) -> Option<WindowUpdate> {
        self.confirmation_due.then_some(self.latest)
    }

    /// Applies an AK or an RJ from a network that keeps order, where each one is the latest.
    pub(crate) fn set(&mut self, advance: u32, credit: u16) {
        self.latest = WindowUpdate { lower: self.latest.lower + advance, subsequence: 0, credit };
    }

    /// Applies an AK, unless it is out of sequence (RFC 905 12.2.3.7).
    pub(crate) fn update(
        &mut self,
        ak: &Ak<'_>,
        format: Format,
        outstanding: u32,
    ) -> Option<AkEffect> {
        self.has_misprinted_code |= ak.has_misprinted_code;
        let old = self.latest;
        let new = ak.window;
        let advance = format.distance(old.lower, new.lower);
        let effect = match (new.subsequence, new.credit).cmp(&(old.subsequence, old.credit)) {
            _ if advance > outstanding => return None,
            _ if advance > 0 => AkEffect::Advanced(advance),
            Ordering::Less if self.from_ak => return None,
            Ordering::Equal if self.from_ak && ak.confirmation.is_none() => AkEffect::Duplicate,
            _ => AkEffect::Restated,
        };
        // RFC 905 12.2.3.9: a duplicate AK is confirmed, and so is an AK that opens the window after
        // it was closed or reduced. A duplicate with SACK blocks or a report asks nothing.
        let is_reopened =
            new.credit > old.credit && (old.credit == 0 || self.highest > old.credit.into());
        self.confirmation_due |= match effect {
            AkEffect::Duplicate => ak.blocks.is_empty() && ak.duplicates.is_empty(),
            AkEffect::Restated => is_reopened,
            AkEffect::Advanced(_) => false,
        };
        self.highest = self.highest.saturating_sub(advance).max(new.credit.into());
        self.latest = WindowUpdate { lower: old.lower + advance, ..new };
        self.from_ak = true;
        Some(effect)
    }
}
