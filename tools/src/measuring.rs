//! What the commands that measure against a server share.

use tp4x_bench::{Direction, Escaped, Generators, Session, Update};
use tp4x_engine::Control;

use crate::failure::Failure;
use crate::flags::{EngineFlags, Role};
use crate::launch::{Medium, Running};
use crate::output::{self, Progress};

/// An engine that is ready to generate load.
pub(crate) struct Measuring {
    pub(crate) session: Session,
    pub(crate) link: Medium,
    control: Control,
}

impl Measuring {
    pub(crate) fn start(flags: &EngineFlags) -> Result<Self, Failure> {
        let config = flags.config()?;
        let mut generators = Generators::new(&config);
        let Running { engine, link } = flags.start(Role::Initiator, |_| generators.add())?;
        output::note(&link);
        let control = engine.control().clone();
        let mut session = generators.drive(engine);
        let (host, nic) = flags.describe(&config, &link);
        session.describe(host, nic);
        Ok(Self { session, link, control })
    }

    /// Stops the engine. Returns `failure` with what this end has heard, and how the stop went.
    pub(crate) fn finish(self, failure: Option<Failure>) -> (Option<Failure>, Result<(), Failure>) {
        let closed = self.session.close().map_err(Failure::from);
        (failure.map(|failure| self.link.explain(failure, &self.control.counters())), closed)
    }
}

pub(crate) fn direction(reverse: bool, bidir: bool) -> Direction {
    match (reverse, bidir) {
        (_, true) => Direction::Both,
        (true, _) => Direction::Reverse,
        _ => Direction::Forward,
    }
}

/// The words of this command.
pub(crate) fn command_line() -> Vec<String> {
    std::env::args_os().map(|word| word.to_string_lossy().into()).collect()
}

/// Shows the search for a server, and warnings.
pub(crate) fn show(update: Update<'_>, progress: &mut Progress) {
    let line = match update {
        Update::Seeking => return progress.show("looking for a server"),
        Update::Found(server) => format!("found a server at {server}"),
        Update::Warning(warning) => format!("warning: {}", Escaped(warning)),
        _ => return,
    };
    progress.clear();
    output::note(line);
}
