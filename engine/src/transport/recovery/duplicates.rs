//! Reporting the retransmissions that a receiver did not need.
//!
//! RFC 3522 tells an acknowledgement of the original from one of the retransmission by an echoed
//! timestamp, and RFC 2883 has the receiver name its duplicates. None of our protocols has room for
//! either. So a sender marks its retransmissions with one bit, and a receiver reports in one octet
//! whether they were new to it.

/// The octet in an acknowledgement: a count in the high three bits, and a distance in the low five.
///
/// The distance is how many segments before the acknowledged number the earliest duplicate lies, of
/// those that had been acknowledged already. It tells a late acknowledgement from a lost one.
///
/// With a count of zero, the octet is 1 if a retransmission has brought something new.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DuplicateReport(pub(crate) u8);

const DISTANCE_BITS: u32 = 5;
const MAX_COUNT: u8 = u8::MAX >> DISTANCE_BITS;
/// Stands for any greater distance too, and for duplicates that had not been acknowledged.
const FAR: u8 = (1 << DISTANCE_BITS) - 1;

impl DuplicateReport {
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the acknowledgement answers a retransmission, so that something was lost: the
    /// original, or its acknowledgement.
    pub(super) fn shows_loss(self, advance: u32) -> bool {
        !self.is_empty() && self.needless(advance) == 0
    }

    /// How many retransmissions were needless, by an acknowledgement that newly covers `advance`
    /// segments. If those include a duplicate that the peer had acknowledged before, that earlier
    /// acknowledgement was lost, and so the retransmission was needed (RFC 3522 3.2, step 5).
    pub(super) fn needless(self, advance: u32) -> u32 {
        let distance = self.0 & FAR;
        let was_needless = distance == FAR || advance < distance.into();
        if was_needless { (self.0 >> DISTANCE_BITS).into() } else { 0 }
    }
}

/// The duplicates that a receiver has yet to report.
#[derive(Debug, Default)]
pub(super) struct Duplicates {
    count: u8,
    /// The number that the latest acknowledgement stated.
    acknowledged: u64,
    /// How far before that the earliest duplicate lies, or zero if none does.
    behind: u8,
    has_repair: bool,
}

impl Duplicates {
    pub(super) fn note(&mut self, number: u64) {
        self.count = self.count.saturating_add(1);
        let behind = self.acknowledged.saturating_sub(number).min(FAR.into());
        self.behind = self.behind.max(behind as u8);
    }

    pub(super) fn note_repair(&mut self) {
        self.has_repair = true;
    }

    /// The report for an acknowledgement that states `next`.
    pub(super) fn report(&self, next: u64) -> DuplicateReport {
        let distance = match (self.count, self.behind) {
            (0, _) => self.has_repair.into(),
            (_, 0) => FAR,
            (_, behind) => (next - self.acknowledged + u64::from(behind)).min(FAR.into()) as u8,
        };
        DuplicateReport(self.count.min(MAX_COUNT) << DISTANCE_BITS | distance)
    }

    pub(super) fn on_ack_sent(&mut self, next: u64) {
        let count = self.count.saturating_sub(MAX_COUNT);
        *self = Self { count, acknowledged: next, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duplicate_is_needless_unless_it_replaces_a_lost_acknowledgement() {
        let mut duplicates = Duplicates::default();
        assert!(duplicates.report(0).is_empty());
        // The original and two copies of segment 0 are read together.
        (0..2).for_each(|_| duplicates.note(0));
        assert_eq!(duplicates.report(1).needless(1), 2);
        duplicates.on_ack_sent(1);
        // A third copy comes after the acknowledgement, and so does segment 1.
        duplicates.note(0);
        let report = duplicates.report(2);
        assert_eq!([1, 2].map(|advance| report.needless(advance)), [1, 0]);
        assert_eq!([1, 2].map(|advance| report.shows_loss(advance)), [false, true]);
        duplicates.on_ack_sent(2);
        duplicates.note_repair();
        assert!(duplicates.report(3).shows_loss(1));
    }
}
