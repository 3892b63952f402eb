//! Fair queueing between connections and connectionless traffic.
//!
//! A full link has room for only a few frames in each loop iteration, so whatever is served first gets
//! all of it. The class that has sent the fewest octets is therefore served first.

#[derive(Clone, Copy, Debug)]
pub(super) enum TrafficClass {
    /// The network layer's queue: hellos, echoes, error reports and segmented datagrams.
    Network,
    Datagrams,
    /// The packets of connections, and the replies to stray packets.
    Connections,
}

/// The octets that each class has sent since the link last took all that was waiting.
#[derive(Debug, Default)]
pub(super) struct ClassUsage([usize; 3]);

impl ClassUsage {
    /// The classes in the order in which to serve them.
    pub(super) fn rank_classes(&self) -> [TrafficClass; 3] {
        let mut classes =
            [TrafficClass::Network, TrafficClass::Datagrams, TrafficClass::Connections];
        classes.sort_by_key(|&class| self.0[class as usize]);
        classes
    }

    pub(super) fn add(&mut self, class: TrafficClass, octets: usize) {
        self.0[class as usize] += octets;
    }

    /// Limits how many octets any class is behind another, so that an idle class saves up no more.
    pub(super) fn limit_deficit(&mut self, max_deficit: usize) {
        let excess = self.0.into_iter().fold(0, usize::max).saturating_sub(max_deficit);
        self.0 = self.0.map(|octets| octets.saturating_sub(excess));
    }
}
