//! A transport connection of any class, with its assignment to network connections.

use std::net::SocketAddr;

use super::basic::{self, NetworkRelease};
use super::reading::NetworkFailure;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::class4;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::procedures::release::Addressing;
use crate::iso::reply::Reply;
use crate::iso::scope::{Scope, Settings};
use crate::iso::wire::Reference;
use crate::link::connections::NetworkConnectionId;
use crate::time::Nanos;
use crate::transport::recovery::Sender;
use crate::transport::{References, StateMachine};
use crate::{Address, Instant};

/// The state machine for a connection's class.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "both are a few hundred octets")]
pub(super) enum ClassMachine {
    /// Classes 0 to 3, and an initiator of any class until the CC has come.
    Basic(basic::Connection),
    Class4(class4::Connection),
}

/// Evaluates `$body` with `$connection` bound to either state machine.
macro_rules! in_any_class {
    ($machine:expr, $connection:ident => $body:expr) => {
        match $machine {
            ClassMachine::Basic($connection) => $body,
            ClassMachine::Class4($connection) => $body,
        }
    };
}

#[derive(Debug)]
pub(super) struct TransportConnection {
    pub(super) machine: ClassMachine,
    pub(super) peer: SocketAddr,
    /// The serial number of the network connection that a peer's CR came on. An initiator has none.
    requested_on: Option<u64>,
    /// The network connections that it is assigned to.
    pub(super) assigned: Vec<NetworkConnectionId>,
    /// The serial number of the latest network connection that it has had.
    pub(super) latest_serial: u64,
    /// When an initiator was last given a network connection, the pause until it may be given the
    /// next, and the pause after that one.
    pub(super) assigned_at: Instant,
    pub(super) reconnect_pause: Nanos,
    pub(super) next_pause: Nanos,
}

impl TransportConnection {
    pub(super) fn new(machine: ClassMachine, peer: SocketAddr, requested_on: Option<u64>) -> Self {
        Self {
            machine,
            peer,
            requested_on,
            assigned: Vec::new(),
            latest_serial: 0,
            assigned_at: Instant::ZERO,
            reconnect_pause: 0,
            next_pause: 0,
        }
    }

    pub(super) fn is_initiator(&self) -> bool {
        self.requested_on.is_none()
    }

    /// Whether this is a responder whose initiator may not have had a CC, and so may repeat its CR.
    pub(super) fn expects_repeated_cr(&self) -> bool {
        match &self.machine {
            ClassMachine::Basic(connection) => connection.expects_repeated_cr(),
            ClassMachine::Class4(connection) => connection.is_half_open(),
        }
    }

    pub(super) fn get_negotiated(&self) -> &Negotiated {
        in_any_class!(&self.machine, connection => &connection.negotiated)
    }

    pub(super) fn addressing(&self) -> &Addressing {
        in_any_class!(&self.machine, connection => &connection.addressing)
    }

    /// The state machine of classes 0 to 3, if the connection has that one.
    pub(super) fn basic(&self) -> Option<&basic::Connection> {
        if let ClassMachine::Basic(connection) = &self.machine { Some(connection) } else { None }
    }

    /// Once the connection is released: what becomes of a network connection that it leaves unused.
    pub(super) fn released(&self) -> Option<NetworkRelease> {
        match &self.machine {
            ClassMachine::Basic(connection) => connection.released(),
            ClassMachine::Class4(connection) => {
                connection.is_closed().then_some(NetworkRelease::ByOwner)
            }
        }
    }

    pub(super) fn on_duplicate_cr(&mut self, scope: &mut Scope<'_>) {
        in_any_class!(&mut self.machine, connection => connection.on_duplicate_cr(scope))
    }

    pub(super) fn on_reset(&mut self, scope: &mut Scope<'_>) {
        in_any_class!(&mut self.machine, connection => connection.on_reset(scope))
    }

    pub(super) fn on_network_failure(&mut self, failure: NetworkFailure, scope: &mut Scope<'_>) {
        match &mut self.machine {
            ClassMachine::Basic(connection) => connection.on_network_failure(failure, scope),
            ClassMachine::Class4(connection) => connection.on_network_failure(scope),
        }
        // Any replies were meant for the network connection that has failed.
        scope.replies.clear();
    }
}

impl StateMachine for TransportConnection {
    type Shared = Settings;
    type Reply = Reply;
    /// The serial number of the network connection that the CR came on, and its source reference.
    type Key = (u64, Reference);

    fn initiate(local: Reference, scope: &mut Scope<'_>) -> Self {
        let Address::Tcp(peer) = scope.service.info().route.address() else {
            unreachable!("a link with network connections has routes only to sockets")
        };
        let machine = ClassMachine::Basic(basic::Connection::initiator(local, scope));
        Self::new(machine, peer, None)
    }

    fn incoming_key(&self) -> Option<Self::Key> {
        self.requested_on.map(|serial| (serial, self.addressing().remote))
    }

    fn is_half_open(&self) -> bool {
        in_any_class!(&self.machine, connection => connection.is_half_open())
    }

    /// A released connection stays until its next turn, when the entity takes it off its network
    /// connections and removes it.
    fn is_closed(&self) -> bool {
        false
    }

    fn sender(&mut self) -> Option<&mut Sender> {
        // TCP has its own congestion control.
        None
    }

    fn rearm(&mut self) -> Option<Instant> {
        in_any_class!(&mut self.machine, connection => connection.rearm())
    }

    fn on_timers(&mut self, scope: &mut Scope<'_>) -> bool {
        in_any_class!(&mut self.machine, connection => { connection.on_timers(scope); });
        // A reply here would be a DR for a peer that is silent on every network connection.
        scope.replies.clear();
        true
    }

    fn send_due(
        &mut self,
        quota: usize,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult<bool> {
        in_any_class!(&mut self.machine, connection => connection.send_due(quota, scope, sink))
    }

    fn retire(self, references: &mut References, scope: &mut Scope<'_>) {
        let timeouts = scope.timeouts;
        let freeze = match &self.machine {
            ClassMachine::Basic(connection) => connection.freeze_time(scope),
            ClassMachine::Class4(connection) if connection.peer_knows_of_release() => {
                timeouts.freeze
            }
            ClassMachine::Class4(connection) => {
                timeouts.quarantine(connection.peer_patience(scope))
            }
        };
        if freeze == 0 {
            references.freeze(self.addressing().local, scope.now());
        } else {
            references.quarantine(self.addressing().local, scope.after(freeze));
        }
    }
}
