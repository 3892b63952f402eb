//! A session and a peer on the two ends of an in-memory link.

use std::ops::ControlFlow;
use std::time::Duration;

use tp4x_bench::{Generators, Load, LoadError, Outcome, Server, Session, Test};
use tp4x_engine::link::{Impaired, Link, MemoryLink};
use tp4x_engine::{Config, Engine, Handler, MacAddress};

pub(crate) struct Fixture<H> {
    pub(crate) session: Session,
    pub(crate) server: Engine<H>,
    pub(crate) peer: MacAddress,
}

/// A short load, all of which is measured.
pub(crate) fn short(test: Test) -> Load {
    let time = Duration::from_millis(100);
    Load::new(test).warm_up(Duration::ZERO).duration(time).interval(time / 2)
}

pub(crate) fn session(config: &Config, link: impl Link + Send + 'static) -> Session {
    let mut generators = Generators::new(config);
    let engine = Engine::spawn(config, vec![link], &[], |_| generators.add()).unwrap();
    generators.drive(engine)
}

impl Fixture<Server> {
    pub(crate) fn new() -> Self {
        Self::with(Server::new(), &Config::default(), &Config::default())
    }

    /// Both ends have `config`, and inject these faults into what they send.
    pub(crate) fn impaired(faults: &str, config: &Config) -> Self {
        let faults = faults.parse().unwrap();
        let [near, far] = <[_; 2]>::from(MemoryLink::pair(1500).unwrap())
            .map(|link| Impaired::new(link, &faults));
        let peer = far.address();
        Self {
            session: session(config, near),
            server: Server::spawn(config, vec![far], &[]).unwrap(),
            peer,
        }
    }
}

impl<H: Handler + Send + 'static> Fixture<H> {
    pub(crate) fn with(handler: H, server: &Config, client: &Config) -> Self {
        let (near, far) = MemoryLink::pair(1500).unwrap();
        let peer = far.address();
        let mut handler = Some(handler);
        let server = Engine::spawn(server, vec![far], &[], |_| handler.take().unwrap()).unwrap();
        Self { session: session(client, near), server, peer }
    }

    pub(crate) fn run(&mut self, load: &Load) -> Result<Outcome, LoadError> {
        self.session.run(&load.clone().peer(self.peer), |_| ControlFlow::Continue(()))
    }

    /// Runs a load for longer and longer until it has had `enough`, as it may not on a busy host.
    pub(crate) fn run_until(&mut self, load: &Load, enough: impl Fn(&Outcome) -> bool) -> Outcome {
        let mut last = None;
        for millis in [100, 400, 1_600, 6_400] {
            match self.run(&load.clone().duration(Duration::from_millis(millis))) {
                Ok(outcome) if enough(&outcome) => return outcome,
                other => last = Some(other),
            }
        }
        panic!("{load:?} never had enough: {last:?}");
    }

    /// Runs a load that must have no errors, until it has moved some messages.
    pub(crate) fn run_clean(&mut self, load: &Load) -> Outcome {
        self.run_until(load, |outcome| {
            assert_eq!((outcome.complaint(), outcome.unanswered), (None, 0), "{outcome}");
            outcome.messages >= 3
        })
    }
}
