//! The transmitter against the model of a zero-copy driver, in virtual time.

use std::time::Duration;

use rustix::io::Errno;
use tp4x_engine::{Counter, Counters, Instant, MacAddress};

use super::facts::{facts, get_zero_copy_facts};
use super::model::{Carrier, Model, frame};
use crate::af_xdp::choice::Facts;
use crate::af_xdp::plan::Plan;
use crate::af_xdp::transmit::{Settings, Transmitter};
use crate::frame::{Backoff, NEVER, STUCK_AFTER};
use crate::interface::Queues;
use crate::report::XdpMode;
use crate::sys::KernelVersion;

const US: [u8; 6] = [2, 0, 0, 0, 0, 1];
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const MICROSECOND: Duration = Duration::from_micros(1);

struct Fixture {
    model: Model,
    transmitter: Transmitter<Model>,
    now: Instant,
    /// The socket has `SO_PREFER_BUSY_POLL`.
    busy_poll: bool,
}

impl Fixture {
    /// One worker on one queue of `driver`, planned as it would really be.
    fn new(driver: &str, mtu: usize) -> Self {
        Self::from_facts(&Facts { mtu, ..facts(driver) }, false)
    }

    fn from_facts(facts: &Facts, busy_poll: bool) -> Self {
        let mtu = facts.mtu;
        let zero_copy = facts.choose(XdpMode::Auto).unwrap().method.zero_copy;
        let plan = Plan::new(1, Queues { receive: 1, transmit: 1 }, mtu, zero_copy, None);
        let model = Model::new(&plan.queues[0], plan.geometry, facts.rings);
        let busy_poll = busy_poll && plan.queues[0].allows_preferred_busy_poll(0);
        let settings = Settings {
            geometry: plan.geometry,
            buffers: plan.queues[0].transmit_buffers,
            address: MacAddress::new(US),
            longest_wait: LONGEST_WAIT,
            zero_copy: true,
            busy_poll,
        };
        Self {
            busy_poll,
            transmitter: Transmitter::new(model.clone(), settings),
            model,
            now: Instant::ZERO,
        }
    }

    /// Queues a frame, if there is a buffer.
    fn offer(&mut self, frame: &[u8]) -> bool {
        let Some(buffer) = self.transmitter.frame() else { return false };
        buffer[..frame.len()].copy_from_slice(frame);
        self.transmitter.commit(frame.len());
        true
    }

    fn flush_after(&mut self, pause: Duration) {
        self.now += pause;
        self.transmitter.flush(self.now).unwrap();
    }

    /// A worker that sleeps until each deadline, for this long, beside a NIC that keeps up.
    fn sleep(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            let mut driver = self.model.driver();
            driver.run();
            driver.send(usize::MAX);
            driver.run();
            drop(driver);
            let pause = self.transmitter.deadline().min(end) - self.now;
            self.flush_after(pause.max(Backoff::SHORTEST));
        }
    }

    fn counted(&self, counter: Counter) -> u64 {
        let mut counters = Counters::default();
        self.transmitter.add_counters(&mut counters);
        counters[counter]
    }

    /// The frames that have gone out, without the void ones.
    fn delivered(&self) -> Vec<Vec<u8>> {
        let is_void = |frame: &Vec<u8>| frame[..16] == [&US[..], &US, &[0; 4]].concat();
        self.model.driver().wire.iter().filter(|frame| !is_void(frame)).cloned().collect()
    }
}

#[test]
fn every_frame_goes_out_once_whole_and_in_order_under_any_schedule() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mtu = if seed % 2 == 0 { 1500 } else { 9000 };
        let mut fixture = Fixture::new("ice", mtu);
        fixture.model.driver().clears_flag_while_busy = seed % 4 >= 2;
        let mut sent = Vec::new();
        for _ in 0..200 {
            match random.u8(..4) {
                0 => {
                    let frames =
                        (sent.len()..).map(|n| frame(n, random.fork().usize(16..=mtu + 18)));
                    let taken: Vec<_> = frames
                        .take(seed as usize * 3 + 1)
                        .take_while(|it| fixture.offer(it))
                        .collect();
                    sent.extend(taken);
                }
                1 => fixture.flush_after(MICROSECOND * random.u32(..100)),
                2 => fixture.model.driver().run(),
                _ => fixture.model.driver().send(random.usize(..100)),
            }
        }
        fixture.sleep(Duration::from_secs(1));
        assert!(fixture.model.driver().wire == sent, "seed {seed}");
        assert_eq!(fixture.transmitter.deadline(), NEVER, "seed {seed}");
        let faults = [Counter::KernelTransmitDropped, Counter::KernelTransmitInvalid];
        assert_eq!(faults.map(|counter| fixture.counted(counter)), [0, 0], "seed {seed}");
    }
}

#[test]
fn a_spinning_worker_kicks_once_for_a_batch_that_the_driver_is_slow_to_read() {
    let mut fixture = Fixture::new("ice", 1500);
    (0..10).for_each(|number| assert!(fixture.offer(&frame(number, 60))));
    (0..40).for_each(|_| fixture.flush_after(MICROSECOND));
    assert_eq!(fixture.model.driver().wakeups, 1);
    // A wake-up that has had no effect is repeated.
    fixture.flush_after(4 * Backoff::SHORTEST);
    assert_eq!(fixture.model.driver().wakeups, 2);
}

#[test]
fn frames_that_wait_for_a_carrier_go_out_void_and_cost_few_kicks() {
    let errors = [Errno::NETDOWN, Errno::INVAL, Errno::NXIO].map(Carrier::Down);
    for carrier in errors.into_iter().chain([Carrier::SilentlyDown]) {
        for waiting in [5, 512] {
            let mut fixture = Fixture::new("ixgbe", 1500);
            fixture.model.driver().carrier = carrier;
            (0..waiting).for_each(|number| assert!(fixture.offer(&frame(number, 1514))));
            fixture.sleep(Duration::from_secs(2));
            assert_eq!(
                fixture.counted(Counter::KernelTransmitDropped),
                waiting as u64,
                "{carrier:?}"
            );
            assert!(fixture.counted(Counter::Kicks) < 220, "{carrier:?}");

            fixture.model.driver().carrier = Carrier::Up;
            fixture.sleep(Duration::from_millis(50));
            assert!(fixture.offer(&frame(1000, 60)));
            fixture.sleep(Duration::from_millis(50));
            assert_eq!(fixture.delivered(), [frame(1000, 60)], "{carrier:?}");
        }
    }
}

#[test]
fn a_short_outage_loses_nothing() {
    let mut fixture = Fixture::new("igc", 1500);
    fixture.model.driver().carrier = Carrier::SilentlyDown;
    assert!(fixture.offer(&frame(1, 60)));
    fixture.sleep(LONGEST_WAIT / 2);
    fixture.model.driver().carrier = Carrier::Up;
    fixture.sleep(LONGEST_WAIT / 4);
    assert_eq!(fixture.delivered(), [frame(1, 60)]);
}

#[test]
fn a_worker_that_was_stopped_voids_old_frames_before_it_kicks() {
    let mut fixture = Fixture::new("ixgbe", 1500);
    fixture.model.driver().carrier = Carrier::SilentlyDown;
    assert!(fixture.offer(&frame(1, 1514)));
    fixture.flush_after(Duration::ZERO);
    fixture.model.driver().run();
    fixture.model.driver().carrier = Carrier::Up;
    assert!(fixture.offer(&frame(2, 60)));
    fixture.flush_after(Duration::from_secs(60));
    fixture.sleep(Duration::from_millis(1));
    assert_eq!(fixture.delivered(), [frame(2, 60)]);
    // A NIC that had read the old header would still have sent the frame whole.
    assert_eq!(fixture.model.driver().wire[0][16..], frame(1, 1514)[16..]);
}

#[test]
fn a_buffer_that_never_completes_is_reported_and_holds_up_no_other() {
    let mut fixture = Fixture::new("ice", 1500);
    assert!(fixture.offer(&frame(0, 60)));
    fixture.sleep(MICROSECOND);
    let mut driver = fixture.model.driver();
    driver.run();
    driver.send(1);
    driver.run();
    assert!(driver.completions.pop_front().is_some());
    drop(driver);

    for number in 1..2000 {
        assert!(fixture.offer(&frame(number, 60)));
        fixture.sleep(Duration::from_millis(1));
    }
    assert_eq!(
        (fixture.delivered().len(), fixture.counted(Counter::KernelTransmitStuck)),
        (2000, 0)
    );
    fixture.sleep(3 * STUCK_AFTER);
    assert_eq!(fixture.counted(Counter::KernelTransmitStuck), 1);
    assert_eq!(fixture.counted(Counter::KernelTransmitDropped), 0);
}

#[test]
fn an_interface_that_is_down_is_not_reported_as_stuck() {
    let mut fixture = Fixture::new("ice", 1500);
    fixture.model.driver().carrier = Carrier::Down(Errno::NETDOWN);
    assert!(fixture.offer(&frame(0, 60)));
    fixture.sleep(3 * STUCK_AFTER);
    fixture.model.driver().carrier = Carrier::Up;
    assert!(fixture.offer(&frame(1, 60)));
    fixture.sleep(3 * STUCK_AFTER);
    assert_eq!(fixture.delivered(), [frame(1, 60)]);
    assert_eq!(fixture.counted(Counter::KernelTransmitStuck), 0);
}

#[test]
fn a_driver_that_drops_when_its_ring_fills_is_never_given_that_many() {
    let delivered_of_2000 = |planned_for| {
        let mut fixture = Fixture::new(planned_for, 1500);
        fixture.model.driver().drops_when_full = true;
        for number in 0..2000 {
            while !fixture.offer(&frame(number, 60)) {
                fixture.flush_after(Backoff::LONGEST);
                let mut driver = fixture.model.driver();
                driver.run();
                driver.send(50);
            }
        }
        fixture.sleep(Duration::from_millis(50));
        fixture.delivered().len()
    };
    assert_eq!(delivered_of_2000("igc"), 2000);
    assert!(delivered_of_2000("ixgbe") < 2000, "the model no longer has the fault");
}

#[test]
fn busy_poll_sends_when_transmit_has_its_own_napi_instance() {
    let count_delivered = |planned_driver| {
        let facts = get_zero_copy_facts(planned_driver, KernelVersion(7, 3));
        let mut fixture = Fixture::from_facts(&facts, true);
        fixture.model.driver().kick_only_receives = fixture.busy_poll;
        assert!(fixture.offer(&frame(1, 60)));
        fixture.sleep(Duration::from_millis(1));
        fixture.delivered().len()
    };
    for driver in ["igb", "igc", "ixgbe", "virtio_net", "unknown"] {
        assert_eq!(count_delivered(driver), 1, "{driver}");
    }
    assert_eq!(count_delivered("ice"), 0, "the model no longer has the fault");
}
