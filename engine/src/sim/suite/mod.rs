//! The seeded fault suite. A seed determines a plan, scripted handlers generate its traffic, and an
//! oracle checks the guarantees of the service.

mod cons;
#[cfg(feature = "delta-t")]
mod delta_t;
mod handler;
mod iso;
mod oracle;
mod plan;
mod rng;
mod run;
mod script;
#[cfg(test)]
mod tests;
mod themes;
#[cfg(feature = "xtp")]
mod xtp;

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use self::cons::ConsRun;
use self::oracle::Oracle;
use self::run::Run;
use crate::config::{ConfigError, Protocol, require};
use crate::worker::panicked;
use crate::{Config, Counters};

const VALID_PLAN: &str = "a plan's settings are sound, and a worker needs little";

/// One run of the engine's own fault suite. Its seed decides the hosts, their settings, their
/// traffic and all that goes wrong. Another version of this crate may draw differently.
///
/// ```
/// let report = tp4x_engine::sim::Scenario::new(7).run();
/// assert_eq!(report.violation, None);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Scenario {
    seed: u64,
    protocol: Protocol,
    traced: bool,
    connection_mode: bool,
}

/// How a [`Scenario`] went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The first guarantee that the engine broke, which is always a fault of the engine.
    pub violation: Option<String>,
    /// Why the scenario could not be run. The other fields are then empty.
    pub error: Option<ConfigError>,
    /// The virtual time that passed.
    pub duration: Duration,
    /// The counters of all hosts, in all their incarnations.
    pub counters: Counters,
    /// A hash of the time and the headers of every frame. Equal runs have equal digests.
    pub digest: u64,
    /// If the run was traced, a line for the plan and for every frame and event. The lines are for
    /// people to read, and their form may change.
    pub trace: Vec<String>,
}

impl Scenario {
    /// The scenario that `seed` stands for.
    pub fn new(seed: u64) -> Self {
        Self { seed, protocol: Protocol::Iso, traced: false, connection_mode: false }
    }

    /// Has the hosts speak `protocol` on their Ethernet, and not ISO transport.
    pub fn protocol(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    /// Keeps a [`Report::trace`], which does not change the run.
    pub fn traced(self) -> Self {
        Self { traced: true, ..self }
    }

    /// Runs on network connections that are reset and disconnected, in place of an Ethernet. The
    /// class proposed is the seed modulo 5.
    pub fn connection_mode(self) -> Self {
        Self { connection_mode: true, ..self }
    }

    /// Checks that this build has the protocol, and that the protocol runs on the chosen network.
    pub fn check(&self) -> Result<(), ConfigError> {
        Config { protocol: self.protocol, ..Config::default() }.check()?;
        let has_network = !self.connection_mode || self.protocol == Protocol::Iso;
        require(has_network, "protocol", "must be ISO transport in connection mode")
    }

    /// Runs the scenario to its end, or to the first violation. A panic of the engine counts as a
    /// violation. A scenario that fails [`Scenario::check`] gives a [`Report::error`].
    pub fn run(&self) -> Report {
        if let Err(error) = self.check() {
            return Report { error: Some(error), ..Report::default() };
        }
        let oracle = Rc::new(RefCell::new(Oracle::new(self.traced)));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            if self.connection_mode {
                ConsRun::new(self.seed, oracle.clone()).execute()
            } else {
                Run::new(self.seed, self.protocol, oracle.clone()).execute()
            }
        }));
        let Oracle { violation, trace, .. } = oracle.take();
        let violation =
            violation.or(outcome.as_ref().err().map(|why| panicked(&**why).to_string()));
        Report { violation, trace: trace.unwrap_or_default(), ..outcome.unwrap_or_default() }
    }
}
