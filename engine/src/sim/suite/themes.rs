//! The plans that are about one matter: a crowd of paused readers, or a path that loses nothing.

use std::time::Duration;

use super::plan::{FaultEvent, FaultLevel, LONG_INACTIVITY, Plan, Theme};
use super::rng::Rng;
use crate::config::{DeltaTOptions, Lifetimes, Limits, Protocol};
use crate::sim::Impairment;

/// The needless retransmissions that a pause of any length may cause, and that one rise in delay
/// may cause in each direction of a connection.
const PER_PAUSE: u64 = 2;
const PER_RISE: u64 = 8;

impl Plan {
    /// A mild plan without events, whose hosts have one worker, no low limit and the usual MTU or more.
    fn draw_plain(protocol: Protocol, theme: Theme, rng: &mut Rng) -> Self {
        let mut plan = Self::draw_faults(protocol, FaultLevel::Mild, rng);
        plan.theme = theme;
        plan.mtu = 9_000;
        plan.low_limits = false;
        plan.events.clear();
        plan.lifetimes = Lifetimes { inactivity: LONG_INACTIVITY, ..Lifetimes::default() };
        for host in &mut plan.hosts {
            host.mtu = rng.pick(&[1_500, 1_500, 9_000]);
            host.workers = 1;
            host.bottleneck = None;
            let config = &mut host.config;
            config.lifetimes = plan.lifetimes.clone();
            config.limits = Limits {
                connections: 512,
                references: 512,
                message: config.limits.message,
                memory: 4 * 512 * host.mtu.next_multiple_of(64),
                ..Limits::default()
            };
            config.iso.max_tpdu = None;
            config.delta_t.records = DeltaTOptions::default().records;
            config.xtp.max_data = Some(1_468);
        }
        plan
    }

    /// The paused readers' data would fill the memory for sending several times.
    pub(super) fn draw_crowd(protocol: Protocol, rng: &mut Rng) -> Self {
        let mut plan = Self::draw_plain(protocol, Theme::Crowd(200 + rng.up_to(100)), rng);
        for config in plan.hosts.iter_mut().map(|host| &mut host.config) {
            // Without flow control, XTP would send its data for paused readers only to have it dropped.
            config.xtp.flow_control = true;
        }
        plan
    }

    pub(super) fn draw_lossless(protocol: Protocol, rng: &mut Rng) -> Self {
        let mut plan = Self::draw_plain(protocol, Theme::Lossless(rng.pick(&[1, 1, 4])), rng);
        let mut delay = Duration::from_micros(rng.pick(&[20, 200]));
        plan.impairment = Impairment { delay, ..Impairment::default() };
        // A Delta-t sender whose first guess at the window is too high retransmits what lay outside.
        let windows = plan.hosts.iter().map(|host| host.config.delta_t.initial_window);
        let least = windows.fold(u16::MAX, u16::min);
        plan.hosts.iter_mut().for_each(|host| host.config.delta_t.initial_window = least);
        let mut at = Duration::ZERO;
        for _ in 0..=rng.up_to(3) {
            let longest = delay * rng.pick(&[30, 30, 200]);
            at += rng.within(longest);
            if rng.percent(50) && delay < Duration::from_millis(5) {
                delay *= rng.pick(&[2, 5, 10]);
                plan.events.push((at, FaultEvent::Delay(delay)));
            } else {
                let pause = rng.span(plan.lifetimes.packet / 4);
                plan.events.push((at, FaultEvent::Pause(rng.up_to(1), pause)));
                at += pause;
            }
        }
        plan
    }

    /// The most needless retransmissions that the events explain, if the path loses nothing.
    pub(super) fn needless_allowance(&self) -> Option<u64> {
        let Theme::Lossless(connections) = self.theme else { return None };
        let allowance = |&(_, event): &_| match event {
            FaultEvent::Delay(_) => 2 * connections as u64 * PER_RISE,
            _ => PER_PAUSE,
        };
        Some(self.events.iter().map(allowance).sum())
    }
}
