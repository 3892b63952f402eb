//! Accepting the connections that peers make.

use std::sync::Arc;
use std::time::Duration;
use std::{io, iter};

use super::Connection;
use super::binding::{Admission, Binding};
use super::blocking::{Timeout, block_on};
use super::driver::Command;
use super::endpoint::{EndpointInner, SocketKind};
use super::queue::Queue;
use super::shared::Unclaimed;
use crate::Tsap;

/// The connections that peers make to one TSAP.
///
/// Connections are established before they are accepted. While 1,024 wait to be accepted, further
/// requests are refused, and handshakes that were under way end in an abort. Dropping the listener
/// frees the TSAP and aborts the waiting connections.
#[derive(Debug)]
pub struct Listener {
    tsap: Tsap,
    backlog: Arc<Queue<Unclaimed>>,
    timeout: Timeout,
    admission: Admission,
    endpoint: Arc<EndpointInner>,
}

impl Listener {
    pub(super) fn bind(
        endpoint: &Arc<EndpointInner>,
        tsap: Tsap,
        admission: Admission,
    ) -> io::Result<Self> {
        let backlog = Queue::new();
        let binding = || Binding { backlog: backlog.sender(), admission: admission.clone() };
        endpoint.bind(SocketKind::Connections, tsap, || Command::Listen(tsap, Some(binding())))?;
        Ok(Self {
            tsap,
            backlog,
            timeout: Timeout::default(),
            admission,
            endpoint: endpoint.clone(),
        })
    }

    /// Waits for the next connection.
    pub fn accept(&self) -> io::Result<Connection> {
        block_on(self.timeout.load(), self.accept_async())
    }

    /// [`Listener::accept`] for a task.
    pub async fn accept_async(&self) -> io::Result<Connection> {
        self.endpoint.note_caller();
        Ok(Connection::new(self.endpoint.clone(), self.backlog.pop().await?))
    }

    /// Accepts connections in a loop. The iterator ends after the error that says that the engine
    /// has stopped.
    pub fn incoming(&self) -> impl Iterator<Item = io::Result<Connection>> {
        let mut running = true;
        iter::from_fn(move || {
            let accepted = running.then(|| self.accept())?;
            running = accepted.as_ref().err().is_none_or(|e| e.kind() == io::ErrorKind::TimedOut);
            Some(accepted)
        })
    }

    /// Makes [`Listener::accept`] fail as `TimedOut` after this long. Zero never waits.
    pub fn set_timeout(&self, timeout: Option<Duration>) {
        self.timeout.store(timeout);
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.endpoint.unbind(SocketKind::Connections, self.tsap);
        self.admission.drop_rule();
    }
}
