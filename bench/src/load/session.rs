//! Driving the workers of a load from another thread.

use std::io::Write;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tp4x_engine::{Address, Config, Engine, Instant};
use tp4x_xdp::{Nic, NicDrops};

use super::aggregate::Aggregator;
use super::commands::{Command, Started, WorkerEvent, WorkerQueues};
use super::histogram_log::HistogramLog;
use super::path::{self, Echo};
use super::worker::FrameFlow;
use super::{Generator, Load, LoadError, Plan};
use crate::frames::{FlowTable, HostDrops};
use crate::measure::COUNTER_AGE;
use crate::{Host, Interval, Outcome};

/// How often the session polls its workers. The session may share a core with a worker, so it polls
/// less often during the measurement.
const POLL: Duration = Duration::from_millis(2);
const POLL_MEASURING: Duration = Duration::from_millis(100);
/// The search for a server broadcasts this many times, and listens for this long after each
/// broadcast.
const BROADCASTS: usize = 5;
const LISTENING: Duration = Duration::from_millis(100);
const MAX_FOUND: usize = 256;
/// How long a probe of the path waits for any echo, and for the long frame after the short one.
const ECHO: Duration = Duration::from_millis(250);
const LATE_ECHO: Duration = Duration::from_millis(5);
/// How long a closing session waits for the last disconnects to be confirmed.
const GRACE: Duration = Duration::from_millis(250);

/// Makes the handlers for an engine that is to generate load, and then the [`Session`] for it.
#[derive(Debug)]
pub struct Generators {
    config: Config,
    worker_queues: Vec<Arc<WorkerQueues>>,
    frame_flows: FlowTable<FrameFlow>,
}

impl Generators {
    /// For an engine with these settings.
    pub fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            worker_queues: Vec::new(),
            frame_flows: FlowTable::default(),
        }
    }

    /// The handler for the next worker. It does nothing until the session tells it to.
    pub fn add(&mut self) -> Generator {
        let queues = Arc::<WorkerQueues>::default();
        self.worker_queues.push(queues.clone());
        Generator::new(queues, self.frame_flows.clone())
    }

    /// Takes charge of the engine that runs all the handlers made by [`Generators::add`].
    #[doc(alias = "into_session")]
    pub fn drive(self, engine: Engine<Generator>) -> Session {
        let Self { config, worker_queues, .. } = self;
        Session {
            engine: Some(engine),
            host: Host::this(&config),
            nic: None,
            config,
            worker_queues,
            workers: Vec::new(),
            found: None,
            log: None,
        }
    }
}

/// What a run is doing. An update comes at least every tenth of a second.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Update<'a> {
    /// No peer was named, so the run is looking for a server.
    Seeking,
    /// The run has found this server.
    Found(Address),
    /// This many of that many connections are open.
    Opening(usize, usize),
    /// The load has been running for this long, warm-up included.
    Running(Duration),
    /// An interval has ended.
    Interval(&'a Interval),
    /// One of [`Outcome::warnings`], as soon as it is known.
    Warning(&'a str),
}

type Follow<'a> = dyn FnMut(Update<'_>) -> ControlFlow<()> + 'a;

/// An engine that runs one [`Load`] after another.
#[derive(Debug)]
pub struct Session {
    /// `None` once the engine has failed.
    engine: Option<Engine<Generator>>,
    config: Config,
    worker_queues: Vec<Arc<WorkerQueues>>,
    workers: Vec<Started>,
    host: Host,
    nic: Option<Nic>,
    found: Option<Address>,
    log: Option<HistogramLog>,
}

impl Session {
    /// Replaces what outcomes say of this end. With `nic` they also have its driver, its speed and the
    /// frames that it has dropped.
    pub fn describe(&mut self, host: Host, nic: Option<Nic>) {
        self.host = host.with_nic(nic.as_ref());
        self.nic = nic;
    }

    /// This end, as outcomes describe it.
    pub(crate) fn host(&mut self) -> Result<Host, LoadError> {
        self.await_workers()?;
        Ok(Host {
            cores: self.workers.iter().filter_map(|worker| worker.core).collect(),
            mtu: self.workers.iter().filter_map(|worker| worker.mtu).min(),
            ..self.host.clone()
        })
    }

    /// Checks a load against the engine and its link. A run does this when it starts.
    pub fn check(&mut self, load: &Load) -> Result<(), LoadError> {
        let host = self.host()?;
        Plan::new(load, &self.config, self.worker_queues.len(), Some(&host)).map(drop)
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// Writes the round trips of every interval from now on to `writer`, in nanoseconds, as a
    /// standard HdrHistogram log. [`Session::close`] reports a failure to write.
    pub fn log_histograms(&mut self, writer: impl Write + Send + 'static) -> Result<(), LoadError> {
        self.log = Some(HistogramLog::begin(Box::new(writer)).map_err(LoadError::Log)?);
        Ok(())
    }

    /// Runs a load to its end, or until `follow` breaks. Either way its connections are closed.
    ///
    /// A run that fails after it has measured something is `Ok`, with [`Outcome::failure`] set.
    pub fn run(
        &mut self,
        load: &Load,
        mut follow: impl FnMut(Update<'_>) -> ControlFlow<()>,
    ) -> Result<Outcome, LoadError> {
        self.run_dyn(load, &mut follow)
    }

    /// [`Session::run`], compiled once for all callers.
    fn run_dyn(&mut self, load: &Load, follow: &mut Follow<'_>) -> Result<Outcome, LoadError> {
        let mut load = load.clone();
        if load.peers.is_empty() {
            // Wrong settings are reported before the search.
            self.check(&load)?;
            load = load.peer(self.find_server(follow)?);
        }
        let host = self.host()?;
        let plan = Arc::new(Plan::new(&load, &self.config, self.worker_queues.len(), Some(&host))?);
        let control = self.engine()?.control().clone();
        let (before, nic_before) = (control.counters(), self.nic_drops());
        let mut aggregator = Aggregator::new(plan.clone(), &host);
        self.send_to_all(|| Command::Open(plan.clone()));
        if let Err(error) = self.supervise(&mut aggregator, follow) {
            return aggregator.cut_short(error, &control.counters().since(&before));
        }
        thread::sleep(COUNTER_AGE);
        let counters = control.counters().since(&before);
        let drops = HostDrops::new(&counters, [nic_before, self.nic_drops()]);
        if let Some(failure) = &mut aggregator.failure
            && let Some(remedy) =
                failure.unheard.and_then(|peer| self.check_path(peer, &aggregator.outcome))
        {
            failure.remedy = Some(remedy);
        }
        let warned = aggregator.outcome.warnings.len();
        let mut outcome = aggregator.conclude(&counters, drops, self.log.as_mut())?;
        if outcome.frames.is_some_and(|frames| frames.received == 0 && frames.sent > 0) {
            outcome.warnings.extend(self.check_path(load.peers[0], &outcome));
        }
        // The run is over, so there is nothing left to interrupt.
        outcome.warnings[warned..].iter().for_each(|warning| _ = follow(Update::Warning(warning)));
        Ok(outcome)
    }

    /// Stops the engine.
    pub fn close(self) -> Result<(), LoadError> {
        self.engine.map(|engine| engine.shutdown(GRACE)).transpose()?;
        self.log.map_or(Ok(()), HistogramLog::finish).map_err(LoadError::Log)
    }

    /// Gives the workers' events to the aggregator, and tells the workers when to start and stop,
    /// until all have finished.
    fn supervise(
        &mut self,
        aggregator: &mut Aggregator,
        follow: &mut Follow<'_>,
    ) -> Result<(), LoadError> {
        let mut started = None;
        let mut stopped = false;
        let mut warned = 0;
        loop {
            for (worker, queues) in self.worker_queues.iter().enumerate() {
                std::iter::from_fn(|| queues.events.pop())
                    .for_each(|event| aggregator.take(worker, event));
            }
            let mut interrupted = false;
            for warning in &aggregator.outcome.warnings
                [std::mem::replace(&mut warned, aggregator.outcome.warnings.len())..]
            {
                interrupted |= follow(Update::Warning(warning)).is_break();
            }
            while let Some(interval) =
                aggregator.next_interval(&self.worker_queues, self.log.as_mut())
            {
                interrupted |= follow(Update::Interval(interval)).is_break();
            }
            if aggregator.is_finished() {
                return Ok(());
            }
            self.engine()?;
            let running = started.map(|start| Instant::now() - start);
            interrupted |= follow(running.map_or(aggregator.opening(), Update::Running)).is_break();
            if !stopped && (interrupted || aggregator.has_failed()) {
                stopped = true;
                aggregator.interrupted = interrupted;
                self.send_to_all(|| Command::Stop);
            } else if !stopped && started.is_none() && aggregator.is_ready() {
                let start = *started.insert(Instant::now());
                self.send_to_all(|| Command::Start(start));
            }
            let is_timed = !stopped && aggregator.ends_on_time();
            let left = running.filter(|_| is_timed).map(|running| aggregator.time_left(running));
            thread::sleep(left.unwrap_or_default().clamp(POLL, POLL_MEASURING));
        }
    }

    /// What to say of the path to `peer`, if it drops frames that both ends take.
    fn check_path(&self, peer: Address, outcome: &Outcome) -> Option<String> {
        let own = outcome.host.as_ref()?.mtu?;
        let server = outcome.server_hosts.get(&peer.to_string()).and_then(|host| host.mtu);
        let mtu = server.map_or(own, |server| own.min(server).max(path::LEAST_MTU));
        Some(path::remedy(path::find_smaller_mtu(mtu, |mtu| self.probe(peer, mtu))?, own))
    }

    fn probe(&self, peer: Address, mtu: usize) -> Echo {
        self.send_to_all(|| Command::Probe(peer, mtu));
        let (mut echo, mut until) = (Echo::Neither, Instant::now() + ECHO);
        while echo != Echo::Long && Instant::now() < until {
            thread::sleep(POLL);
            for event in self.events() {
                match event {
                    WorkerEvent::Echoed(echoed) if echoed >= mtu => echo = Echo::Long,
                    WorkerEvent::Echoed(_) if echo == Echo::Neither => {
                        (echo, until) = (Echo::OnlyShort, Instant::now() + LATE_ECHO);
                    }
                    _ => {}
                }
            }
        }
        echo
    }

    fn events(&self) -> impl Iterator<Item = WorkerEvent> {
        self.worker_queues.iter().flat_map(|queues| std::iter::from_fn(|| queues.events.pop()))
    }

    fn nic_drops(&self) -> NicDrops {
        self.nic.as_ref().and_then(|nic| nic.drops().ok()).unwrap_or_default()
    }

    fn find_server(&mut self, follow: &mut Follow<'_>) -> Result<Address, LoadError> {
        if let Some(server) = self.found {
            return Ok(server);
        }
        let mut servers = Vec::new();
        // If no server has answered yet, keep trying for some seconds, since its host may be busy.
        for round in 0..6 * BROADCASTS {
            if round >= BROADCASTS && !servers.is_empty() {
                break;
            } else if follow(Update::Seeking).is_break() {
                return Err(LoadError::Interrupted);
            }
            self.send_to_all(|| Command::Discover);
            thread::sleep(LISTENING);
            self.engine()?;
            for event in self.events() {
                if let WorkerEvent::Found(server) = event
                    && !servers.contains(&server)
                    && servers.len() < MAX_FOUND
                {
                    servers.push(server);
                }
            }
        }
        servers.sort_by_key(Address::to_string);
        match servers[..] {
            [] => Err(LoadError::NoServer),
            [server] if follow(Update::Found(server)).is_break() => Err(LoadError::Interrupted),
            [server] => Ok(*self.found.insert(server)),
            _ => Err(LoadError::SeveralServers(servers)),
        }
    }

    fn await_workers(&mut self) -> Result<(), LoadError> {
        while let Some(queues) = self.worker_queues.get(self.workers.len()) {
            match queues.events.pop() {
                Some(WorkerEvent::Started(worker)) => self.workers.push(worker),
                _ => self.engine().map(|_| thread::sleep(POLL))?,
            }
        }
        Ok(())
    }

    fn send_to_all(&self, command: impl Fn() -> Command) {
        for (queues, worker) in self.worker_queues.iter().zip(&self.workers) {
            queues.commands.push(command());
            worker.waker.wake();
        }
    }

    /// The engine, or why it has stopped.
    fn engine(&mut self) -> Result<&Engine<Generator>, LoadError> {
        if let Some(stopped) = self.engine.take_if(|engine| engine.control().is_stopped()) {
            stopped.join()?;
        }
        self.engine.as_ref().ok_or(LoadError::Stopped)
    }
}
