//! The receivers against the model of a zero-copy driver, in virtual time.

use std::time::Duration;

use tp4x_engine::Instant;

use super::facts::facts;
use super::model::{Descriptor, Model, ModelSocket, frame};
use crate::af_xdp::choice::Facts;
use crate::af_xdp::plan::Plan;
use crate::af_xdp::receive::{Fill, Receiver, Wake, Workspace};
use crate::interface::Queues;
use crate::report::XdpMode;

struct Fixture {
    model: Model,
    receivers: Vec<Receiver<ModelSocket>>,
    workspace: Workspace<Descriptor>,
    now: Instant,
}

/// The plan that `workers` would really get on 16 queues of ice.
fn plan(workers: usize, mtu: usize) -> Plan {
    let zero_copy = Facts { mtu, ..facts("ice") }.choose(XdpMode::Auto).unwrap().method.zero_copy;
    Plan::new(workers, Queues { receive: 16, transmit: 16 }, mtu, zero_copy, None)
}

impl Fixture {
    /// The second queue of the plan, which has short rings, once its driver has started.
    fn new(plan: &Plan) -> Self {
        Self::with_fills(plan, Fill::for_sockets)
    }

    fn with_fills(plan: &Plan, fills: impl FnOnce(Model, usize) -> Vec<Fill<Model>>) -> Self {
        let queue = &plan.queues[1];
        let model = Model::new(queue, plan.geometry, facts("ice").rings);
        let fills = fills(model.clone(), queue.receivers.len()).into_iter().enumerate();
        let receiver = |(number, fill)| Receiver::new(model.socket(number), fill, Wake::OnRequest);
        let receivers: Vec<_> = fills.map(receiver).collect();
        receivers.iter().for_each(Receiver::start_driver);
        model.driver().run();
        model.driver().wakeups = 0;
        let workspace = Workspace::new(plan.geometry.capacity);
        Self { model, receivers, workspace, now: Instant::ZERO }
    }

    /// One loop iteration of a worker, a microsecond after the last.
    fn receive(&mut self, worker: usize) -> Vec<Vec<u8>> {
        self.now += Duration::from_micros(1);
        let mut frames = Vec::new();
        let mut keep = |frame: &[u8]| frames.push(frame.to_vec());
        self.receivers[worker].receive(self.now, &mut self.workspace, &mut keep);
        frames
    }

    /// A frame arrives, and the driver runs.
    fn deliver(&self, socket: Option<usize>, frame: &[u8]) {
        let mut driver = self.model.driver();
        driver.arrive(socket, frame);
        driver.run();
    }
}

#[test]
fn every_frame_arrives_once_whole_and_in_order_under_any_schedule() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let workers = 1 + seed as usize % 3;
        let mtu = if seed % 2 == 0 { 1500 } else { 9000 };
        let mut fixture = Fixture::new(&plan(workers, mtu));
        // This driver drops nothing once the NIC has taken it, and relies on being woken.
        fixture.model.driver().stops_when_ring_is_full = true;
        let mut sent = vec![Vec::new(); workers];
        let mut got = vec![Vec::new(); workers];
        for step in 0..150 {
            let worker = random.usize(..workers);
            match random.u8(..3) {
                0 => (0..random.usize(..200)).for_each(|number| {
                    let frame = frame(step * 200 + number, random.usize(14..=mtu + 18));
                    let mut driver = fixture.model.driver();
                    let missed = driver.missed;
                    driver.arrive(Some(worker), &frame);
                    sent[worker].extend((driver.missed == missed).then_some(frame));
                }),
                1 => fixture.model.driver().run(),
                _ => got[worker].extend(fixture.receive(worker)),
            }
        }
        for _ in 0..300 {
            (0..workers).for_each(|worker| got[worker].extend(fixture.receive(worker)));
            fixture.model.driver().run();
        }
        assert!(got == sent && sent.iter().all(|frames| frames.len() > 300), "seed {seed}");
    }
}

#[test]
fn a_full_frame_arrives_as_soon_as_the_link_is_open() {
    let mut fixture = Fixture::new(&plan(1, 1500));
    fixture.deliver(Some(0), &frame(1, 1518));
    assert_eq!(fixture.receive(0), [frame(1, 1518)]);
}

#[test]
fn an_idle_worker_makes_no_system_call() {
    let mut fixture = Fixture::new(&plan(1, 1500));
    for number in 0..5000 {
        fixture.deliver(Some(0), &frame(number, 60));
        assert_eq!(fixture.receive(0).len() + fixture.receive(0).len(), 1);
        fixture.receivers[0].before_sleep();
    }
    assert_eq!(fixture.model.driver().wakeups, 0);
}

#[test]
fn a_driver_that_goes_on_asking_is_woken_at_a_bounded_rate_and_before_a_sleep() {
    let mut fixture = Fixture::new(&plan(1, 1500));
    fixture.model.driver().needs_receive_wakeup = true;
    (0..1000).for_each(|_| assert!(fixture.receive(0).is_empty()));
    assert_eq!(fixture.model.driver().wakeups, 10);
    fixture.receivers[0].before_sleep();
    assert_eq!(fixture.model.driver().wakeups, 11);
}

#[test]
fn workers_that_have_stopped_leave_the_nic_its_buffers() {
    for workers in [1, 4] {
        let fixture = Fixture::new(&plan(workers, 1500));
        (0..20_000).for_each(|number| fixture.deliver(Some(number % workers), &frame(number, 60)));
        (0..5000).for_each(|number| fixture.deliver(None, &frame(number, 1514)));
        let driver = fixture.model.driver();
        assert_eq!((driver.passed_to_host, driver.missed), (5000, 0));
        assert!(!driver.needs_receive_wakeup);
    }
}

#[test]
fn a_worker_never_waits_for_the_shared_fill_ring_and_loses_no_chunk_to_it() {
    let mut shared = None;
    let mut fixture = Fixture::with_fills(&plan(2, 1500), |model, sockets| {
        let fills = Fill::for_sockets(model, sockets);
        if let Fill::Shared { ring, .. } = &fills[0] {
            shared = Some(ring.clone());
        }
        fills
    });
    let shared = shared.unwrap();
    // Far more frames than there are chunks, so a chunk lost in each round would show.
    for round in 0..4000 {
        let frames = [frame(2 * round, 60), frame(2 * round + 1, 60)];
        let another_worker = shared.lock().unwrap();
        fixture.deliver(Some(0), &frames[0]);
        assert_eq!(fixture.receive(0), frames[..1]);
        fixture.deliver(Some(0), &frames[1]);
        assert!(fixture.receive(0).is_empty(), "it holds one batch at most");
        drop(another_worker);
        assert_eq!(fixture.receive(0), frames[1..]);
    }
}

#[test]
fn receive_ring_overflow_on_ixgbe_duplicates_no_chunk() {
    let has_duplicate_chunk = |planned_driver| {
        let zero_copy = facts(planned_driver).choose(XdpMode::Auto).unwrap().method.zero_copy;
        let plan = Plan::new(1, Queues { receive: 2, transmit: 2 }, 1500, zero_copy, None);
        let fixture = Fixture::new(&plan);
        fixture.model.driver().stops_when_ring_is_full = true;
        fixture.model.driver().reuses_freed_chunk = true;
        for number in 0..=plan.queues[1].receive_ring {
            fixture.deliver(Some(0), &frame(number, 60));
        }
        fixture.model.driver().has_duplicate_chunk()
    };
    assert!(!has_duplicate_chunk("ixgbe"));
    assert!(has_duplicate_chunk("igc"), "the model no longer has the fault");
}
