//! Acting on acknowledgements: what has arrived, what is lost, and what was retransmitted in vain.

use std::ops::RangeInclusive;

use super::Sender;
use crate::mutation::mutate;
use crate::service::{SegmentState, Service, Transmission};
use crate::time::{Nanos, SECOND};
use crate::timer::TimerHandle;
use crate::transport::recovery::DuplicateReport;
use crate::transport::recovery::congestion::Controller;
use crate::transport::recovery::scoreboard::NewlyAcked;
use crate::transport::recovery::undo::Trigger;
use crate::{Counter, Instant};

/// RFC 5681 3.2: the number of duplicate ACKs that show a loss.
const DUPLICATE_ACK_THRESHOLD: u8 = 3;
/// How long after a loss the path counts as lossy, so that tail-loss probes are sent.
const LOSSY_TIME: Nanos = SECOND;

/// What an acknowledgement says, in segments.
#[derive(Debug)]
pub(crate) struct Ack<B> {
    /// How many of the oldest segments it newly acknowledges.
    pub(crate) advance: u32,
    /// The peer's receive window, counted from the first segment that is still unacknowledged.
    pub(crate) window: u32,
    pub(crate) gaps: GapReport<B>,
    /// `None` if the peer never reports duplicates.
    pub(crate) duplicates: Option<DuplicateReport>,
}

/// What an acknowledgement shows of gaps in the data that has arrived.
#[derive(Debug)]
pub(crate) enum GapReport<B> {
    /// The connection has selective acknowledgement. These are the SACK blocks, if there are any,
    /// as ranges of offsets from the first segment that is still unacknowledged.
    Selective(Option<B>),
    /// The connection has only cumulative acknowledgement. A duplicate ACK may be due to a gap.
    Cumulative { is_duplicate: bool },
}

impl<B> Ack<B> {
    /// When the transmission that this answers was sent, if that is certain (Karn's rule).
    #[inline]
    fn answered_at(&self, acked: &NewlyAcked) -> Option<Instant> {
        // NIST 5.1.2.3: an acknowledgement gives one sample, from its latest segment.
        let Some(retransmission) = acked.retransmission else { return acked.sent_at };
        // The peer's report says that some retransmission was needed. That must be this one, if no
        // other is acknowledged with it.
        let is_only_one = acked.retransmissions == 1
            && !retransmission.is_repeated
            && !matches!(self.gaps, GapReport::Selective(Some(_)));
        let was_needed = self.duplicates.is_some_and(|report| report.shows_loss(self.advance));
        (is_only_one && was_needed).then_some(retransmission.sent_at)
    }
}

impl Sender {
    /// Frees the acknowledged segments, samples the RTT, and detects losses.
    ///
    /// Returns whether SACK blocks reported new arrivals. That shows that the path works even while
    /// the oldest segment is missing, so the caller restarts its retry time and its probe timer.
    pub(crate) fn on_ack(
        &mut self,
        ack: Ack<impl Iterator<Item = RangeInclusive<u32>>>,
        mut loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) -> bool {
        let outstanding = self.outstanding();
        let is_selective = matches!(ack.gaps, GapReport::Selective(_));
        service.set_peer_window(ack.window);
        let mut repaired = None;
        if ack.advance > 0 {
            repaired = self.on_advance(&ack, service);
            self.publish(service);
            loss_timer.stop();
        } else if let Some(report) = ack.duplicates {
            self.on_duplicate_report(report, service);
        }
        if self.outstanding() == 0 {
            return false;
        }
        if std::mem::take(&mut self.backoff.awaits_sign_of_life) {
            // The peer is there, and still lacks the segment.
            self.retransmit_oldest(loss_timer.reborrow(), service);
        }
        if let Some(number) = repaired.filter(|_| is_selective) {
            self.scoreboard.overtaken_by(number);
        }
        match (ack.gaps, repaired) {
            (GapReport::Selective(Some(blocks)), _) => {
                return self.on_sack(blocks, outstanding, ack.window, loss_timer, service);
            }
            (GapReport::Selective(None), Some(_)) => _ = self.detect_losses(loss_timer, service),
            (GapReport::Cumulative { .. }, Some(_)) => self.on_partial_ack(loss_timer, service),
            (GapReport::Cumulative { is_duplicate: true }, None)
                if !self.may_answer_retransmission(ack.duplicates) =>
            {
                self.on_duplicate_ack(loss_timer, service)
            }
            _ => {}
        }
        false
    }

    /// Handles the cumulative part of an acknowledgement. If that shows that a retransmission has
    /// repaired a loss, returns the number of that transmission.
    fn on_advance<B>(&mut self, ack: &Ack<B>, service: &mut Service<'_>) -> Option<u64> {
        let now = service.now();
        let outstanding = self.outstanding();
        let acked = self.scoreboard.on_cumulative_ack(ack.advance, service);
        service.acknowledge(ack.advance);
        self.response.congestion.on_ack(acked.count, outstanding, ack.window);
        let backoff = std::mem::take(&mut self.backoff);
        let sampled_at = ack.answered_at(&acked).filter(|&at| at >= self.timed_out_at);
        if let Some(sent_at) = sampled_at {
            self.rtt.sample(now.since(sent_at));
        }
        let repair =
            acked.retransmission.filter(|it| self.judge(it, acked.sent_at.is_some(), ack, service));
        if sampled_at.is_some() || self.outstanding() == 0 {
            self.is_draining = false;
        }
        // A gap that was filled without any timer's help casts no doubt on the RTT.
        if sampled_at.is_none() && (backoff.has_expired || acked.retransmission.is_none()) {
            self.rtt
                .on_ambiguous_ack(backoff.waiting_since.get().map_or(0, |since| now.since(since)));
            self.is_draining = matches!(ack.gaps, GapReport::Cumulative { .. })
                && ack.duplicates.is_none()
                && self.outstanding() > 0;
        }
        let needless = ack.duplicates.map_or(0, |report| report.needless(ack.advance));
        self.review_episode(needless, service);
        self.undo.end_episode(acked.sent_at);
        repair.filter(|_| needless == 0).map(|retransmission| retransmission.number)
    }

    /// Decides whether `ack` answers a `retransmission` that it covers, and not the original. It also
    /// covers segments that were sent only once, if it `has_originals`.
    #[cold]
    fn judge<B>(
        &mut self,
        retransmission: &Transmission,
        has_originals: bool,
        ack: &Ack<B>,
        service: &mut Service<'_>,
    ) -> bool {
        let now = service.now();
        // With SACK, segments beyond a gap would have been reported before. So if first
        // transmissions are acknowledged only now, there was no gap and the original has arrived.
        let had_no_gap = matches!(ack.gaps, GapReport::Selective(_)) && has_originals;
        let may_answer = !had_no_gap && self.rtt.can_answer(retransmission.sent_at, now);
        let is_answer = match ack.duplicates {
            _ if self.undo.trigger == Trigger::Gap => may_answer,
            Some(report) => report.shows_loss(ack.advance),
            // After silence, a slow answer more likely comes from a peer that was late.
            None => may_answer && self.rtt.is_prompt(retransmission.sent_at, now),
        };
        mutate!(NoUndo, is_answer => may_answer);
        if is_answer {
            self.response.lossy_until = now.after(LOSSY_TIME);
        } else if !may_answer && ack.duplicates.is_none() {
            self.review_episode(1, service);
        }
        is_answer && may_answer
    }

    /// Acts on the report in an acknowledgement that covers nothing new, or that is out of date.
    pub(crate) fn on_duplicate_report(
        &mut self,
        report: DuplicateReport,
        service: &mut Service<'_>,
    ) {
        if !report.is_empty() {
            self.review_episode(report.needless(0), service);
        }
    }

    /// Counts `needless` retransmissions, and undoes the episode if it has had no other.
    #[inline]
    fn review_episode(&mut self, needless: u32, service: &mut Service<'_>) {
        if needless == 0 && !self.undo.is_in_episode() {
            return;
        }
        let needless = self.undo.on_needless(needless);
        service.count_many(Counter::NeedlessRetransmissions, needless);
        mutate!(NoUndo, return);
        if needless > 0 && self.undo.trigger == Trigger::Gap {
            self.rtt.on_reordering();
        }
        if self.scoreboard.lost() == 0 {
            self.undo.restore_if_needless(&mut self.response);
        }
    }

    /// Whether a duplicate ACK may be the answer to a needless retransmission. Acting on it would
    /// cause the next (RFC 3522 section 2).
    fn may_answer_retransmission(&self, report: Option<DuplicateReport>) -> bool {
        mutate!(NoUndo, return false);
        report.map_or(self.undo.is_in_episode(), |report| !report.is_empty())
    }

    fn on_sack(
        &mut self,
        blocks: impl Iterator<Item = RangeInclusive<u32>>,
        outstanding: u32,
        window: u32,
        mut loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) -> bool {
        let acked = self.scoreboard.on_sack(blocks, &self.rtt, service);
        if let Some(sent_at) = acked.sent_at.filter(|&at| at >= self.timed_out_at) {
            self.rtt.sample(service.now().since(sent_at));
        }
        self.response.congestion.on_ack(acked.count, outstanding, window);
        if acked.count > 0 {
            loss_timer.stop();
        }
        if !loss_timer.is_running() {
            self.detect_losses(loss_timer, service);
        }
        acked.count > 0
    }

    /// A partial ACK (RFC 6582 3.2): a retransmission has arrived. If the oldest segment was sent
    /// before that loss was found, it is lost too. The peer may have any later one.
    fn on_partial_ack(&mut self, loss_timer: TimerHandle<'_>, service: &mut Service<'_>) {
        let recover = self.recover;
        if service.oldest_segment().is_some_and(|id| service.transmission(id).number <= recover) {
            self.fast_retransmit(loss_timer, service);
            self.recover = recover;
        }
    }

    fn on_duplicate_ack(&mut self, mut loss_timer: TimerHandle<'_>, service: &mut Service<'_>) {
        let Some(oldest) = service.oldest_segment().map(|id| service.transmission(id)) else {
            return;
        };
        // There can be no gap without a later segment. The duplicate then answers a spurious
        // retransmission, and acting on it would cause the next.
        if oldest.is_retransmission
            || oldest.state != SegmentState::InFlight
            || self.outstanding() < 2
        {
            return;
        }
        self.backoff.duplicate_acks = self.backoff.duplicate_acks.saturating_add(1);
        if self.backoff.duplicate_acks < DUPLICATE_ACK_THRESHOLD || self.rtt.has_reordering() {
            // A peer that acknowledges in batches may never send enough duplicates.
            let delay = self.rtt.with_doubt(self.rtt.loss_delay());
            loss_timer.set_no_later(service.now().after(delay));
        } else {
            self.fast_retransmit(loss_timer, service);
        }
    }

    /// Notes that the oldest `count` segments have arrived, and does nothing else of
    /// [`Sender::on_ack`]. This is for a protocol that measures the RTT and detects silence by
    /// requests of its own. The caller frees the segments.
    pub(crate) fn record_arrival(&mut self, count: u32, window: u32, service: &mut Service<'_>) {
        let outstanding = self.outstanding();
        let acked = self.scoreboard.on_cumulative_ack(count, service);
        self.response.congestion.on_ack(acked.count, outstanding, window);
        self.review_episode(0, service);
        self.undo.end_episode(acked.sent_at);
    }

    /// Like [`Sender::record_arrival`], for the segments at the offsets in `blocks`.
    pub(crate) fn record_sack(
        &mut self,
        blocks: impl Iterator<Item = RangeInclusive<u32>>,
        window: u32,
        service: &mut Service<'_>,
    ) {
        let acked = self.scoreboard.on_sack(blocks, &self.rtt, service);
        self.response.congestion.on_ack(acked.count, self.outstanding(), window);
    }

    /// Declares overtaken segments lost, and returns whether there were any. Sets the loss timer
    /// for those that may only be late.
    pub(crate) fn detect_losses(
        &mut self,
        mut loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) -> bool {
        let (losses, look_again_at) = self.scoreboard.detect_losses(&self.rtt, service);
        loss_timer.set_no_later(look_again_at);
        self.on_losses(losses, service.now());
        losses > 0
    }

    /// Tells congestion control of a gap, for which `count` segments are retransmitted because the
    /// receiver keeps nothing beyond it.
    #[cfg(feature = "xtp")]
    pub(crate) fn on_go_back(&mut self, count: u32, now: Instant) {
        self.on_losses(1, now);
        self.response.congestion.on_go_back(count, &self.rtt);
    }

    /// Tells congestion control that acknowledgements have revealed `count` losses.
    pub(crate) fn on_losses(&mut self, count: u32, now: Instant) {
        if count > 0 {
            self.undo.suspect(Trigger::Gap, &self.response, now);
            self.response.congestion.on_loss(count, &self.rtt);
            self.response.lossy_until = now.after(LOSSY_TIME);
            self.rtt.on_loss();
        }
    }

    pub(super) fn fast_retransmit(
        &mut self,
        loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) {
        let retransmits = self.retransmit_oldest(loss_timer, service);
        self.on_losses(retransmits.into(), service.now());
    }

    /// Has the oldest segment retransmitted, and returns whether any is outstanding.
    pub(super) fn retransmit_oldest(
        &mut self,
        mut loss_timer: TimerHandle<'_>,
        service: &mut Service<'_>,
    ) -> bool {
        let Some(oldest) = service.oldest_segment().filter(|_| self.outstanding() > 0) else {
            return false;
        };
        self.scoreboard.mark_lost(oldest, service);
        self.recover = self.scoreboard.transmissions();
        self.backoff.duplicate_acks = 0;
        loss_timer.stop();
        true
    }
}
