//! Draining an endpoint's connections and stopping its engine, on the caller's thread or on another.

use std::cell::RefCell;
use std::panic;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::unbounded;

use super::driver::{Command, CommandSender};
use crate::{Control, Error};

/// An engine that has not been told to shut down.
#[derive(Debug)]
pub(super) struct Running {
    pub(super) workers: Vec<CommandSender>,
    pub(super) control: Control,
    /// Joins the workers and drops their handlers, which ends every wait.
    pub(super) join_thread: JoinHandle<Result<(), Error>>,
}

impl Running {
    /// Lets the connections drain for up to `grace`, and waits until the engine has stopped.
    pub(super) fn shut_down(self, grace: Duration) -> thread::Result<Result<(), Error>> {
        let start = Instant::now();
        let (done, drained) = unbounded();
        // An earlier stop aborts the connections. A drain could overtake it, and close them normally.
        if !self.control.is_stopping() {
            self.workers.iter().for_each(|commands| commands.send(Command::Drain(done.clone())));
        }
        drop(done);
        let _ = drained.recv_timeout(grace);
        self.control.stop(grace.saturating_sub(start.elapsed()));
        self.join_thread.join()
    }

    /// Shuts down on a new thread, which gives the outcome to `report`. This thread waits for that one
    /// when it exits, so that returning from `main` loses nothing that was sent.
    pub(super) fn shut_down_in_background(
        self,
        grace: Duration,
        report: impl FnOnce(thread::Result<Result<(), Error>>) + Send + 'static,
    ) {
        thread_local!(static DRAINS: RefCell<Vec<JoinOnDrop>> = const { RefCell::new(Vec::new()) });
        let control = self.control.clone();
        let drain = move || report(self.shut_down(grace));
        match thread::Builder::new().name("tp4x-drain".into()).spawn(drain) {
            Ok(thread) => {
                let drain = JoinOnDrop(Some(thread));
                // If this thread is exiting already, the closure is dropped, which joins.
                let _ = DRAINS.try_with(|drains| {
                    let mut drains = drains.borrow_mut();
                    drains.retain(|drain| !drain.0.as_ref().is_some_and(JoinHandle::is_finished));
                    drains.push(drain);
                });
            }
            Err(error) => {
                log::warn!(
                    "open connections are aborted, for lack of a thread to drain them: {error}"
                );
                control.stop(grace);
            }
        }
    }
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// Continues a worker's panic on this thread.
pub(super) fn unwind<T>(outcome: thread::Result<T>) -> T {
    outcome.unwrap_or_else(|why| panic::resume_unwind(why))
}
