//! What a worker counts while it generates load.

use tp4x_engine::{ConnectionId, Context, Counter};

use crate::load::commands::Totals;
use crate::measure::LatencyRecorder;
use crate::payload::Marker;

/// Counts at the sender: a forward stream by what the peer acknowledges, and requests by their
/// responses. Timers start and end the measured time.
///
/// The peers' `ArrivalMeter` counts differently.
#[derive(Debug)]
pub(super) struct LoadMeter {
    /// Responses, or the messages of a reverse stream.
    pub(super) received: Count,
    pub(super) latency: LatencyRecorder,
    /// Markers are acknowledged like payload, and must be subtracted from the engine's counts.
    markers_acknowledged: u64,
    /// The other markers, each with the number of its connection's messages up to it.
    markers_pending: Vec<(ConnectionId, u64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Count {
    pub(super) messages: u64,
    pub(super) octets: u64,
}

impl Count {
    /// Adds one message.
    #[inline]
    pub(super) fn add(&mut self, octets: usize) {
        self.messages += 1;
        self.octets += octets as u64;
    }

    /// The totals of a load that has moved these towards the server and `back` from it.
    pub(super) fn totals_with(self, back: Self) -> Totals {
        Totals {
            messages: self.messages.saturating_add(back.messages),
            octets: self.octets.saturating_add(back.octets),
            octets_received: back.octets,
            ..Totals::default()
        }
    }
}

impl LoadMeter {
    pub(super) fn new() -> Self {
        Self {
            received: Count::default(),
            latency: LatencyRecorder::new(),
            markers_acknowledged: 0,
            markers_pending: Vec::with_capacity(64),
        }
    }

    /// Returns whether the connection had room for the marker.
    pub(super) fn send_marker(
        &mut self,
        marker: Marker,
        cx: &mut Context,
        id: ConnectionId,
    ) -> bool {
        if !marker.send(cx, id) {
            return false;
        }
        if self.markers_pending.len() == self.markers_pending.capacity() {
            self.count_markers(cx);
            self.markers_pending.reserve(self.markers_pending.len());
        }
        self.markers_pending.extend(cx.progress(id).map(|so_far| (id, so_far.messages_queued)));
        true
    }

    /// What the peers have acknowledged, without the markers.
    pub(super) fn acknowledged(&mut self, cx: &Context) -> Count {
        self.count_markers(cx);
        let markers = self.markers_acknowledged;
        let counters = cx.counters();
        Count {
            messages: counters[Counter::MessagesAcknowledged].saturating_sub(markers),
            octets: counters[Counter::OctetsAcknowledged]
                .saturating_sub(markers * Marker::LEN as u64),
        }
    }

    fn count_markers(&mut self, cx: &Context) {
        let before = self.markers_pending.len();
        self.markers_pending.retain(|&(id, number)| {
            cx.progress(id).is_some_and(|so_far| so_far.messages_acknowledged < number)
        });
        self.markers_acknowledged += (before - self.markers_pending.len()) as u64;
    }
}

/// Cuts a worker's totals into the samples of the measured time.
#[derive(Debug, Default)]
pub(super) struct Sampler {
    /// The totals when the measured time began.
    first: Totals,
    /// The sum of the samples so far.
    sampled: Totals,
}

impl Sampler {
    pub(super) fn new(first: Totals) -> Self {
        Self { first, sampled: Totals::default() }
    }

    /// What `totals` adds to the samples so far. Messages beyond the `due` of the measured time are the
    /// backlog of the warm-up, and do not count.
    pub(super) fn sample(&mut self, totals: &Totals, due: Option<u64>) -> Totals {
        let mut measured = totals.since(&self.first);
        if let Some(due) = due.filter(|&due| due < measured.messages) {
            let all = u128::from(std::mem::replace(&mut measured.messages, due));
            for octets in [&mut measured.octets, &mut measured.octets_received] {
                *octets = (u128::from(*octets) * u128::from(due) / all) as u64;
            }
        }
        let sample = measured.since(&self.sampled);
        self.sampled.add(&sample);
        sample
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_of_the_warm_up_does_not_count_beyond_what_came_due() {
        let totals =
            |messages| Count { messages, octets: 10 * messages }.totals_with(Count::default());
        let mut sampler = Sampler::new(totals(70));
        let samples = [(200, 100), (250, 200), (400, 300)]
            .map(|(so_far, due)| sampler.sample(&totals(so_far), Some(due)))
            .map(|sample| (sample.messages, sample.octets));
        assert_eq!(samples, [(100, 1_000), (80, 800), (120, 1_200)]);
    }
}
