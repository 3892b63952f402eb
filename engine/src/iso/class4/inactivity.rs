//! Inactivity control (RFC 905 12.2.3.3): ending a connection whose peer has fallen silent.

use super::{Connection, Timer};
use crate::Cause;
use crate::iso::scope::Scope;
use crate::time::{Nanos, SECOND};

/// It is no setting, because each end's freeze must cover the other's extension.
const INACTIVITY_EXTENSION: Nanos = 60 * SECOND;

impl Connection {
    #[inline(always)]
    pub(super) fn restart_inactivity_timer(&mut self, scope: &Scope<'_>) {
        self.heard_at = scope.now();
        self.timers.set(Timer::Inactivity, scope.after(self.inactivity));
    }

    /// How long either end may extend I. On network connections the peer's TPDUs may be waiting behind
    /// those of other transport connections. Only a peer with our extensions keeps its reference
    /// frozen for that long.
    fn inactivity_extension(&self, scope: &Scope<'_>) -> Nanos {
        let may_queue = scope.service.link_layer().has_network_connections();
        if may_queue && self.negotiated.has_extensions { INACTIVITY_EXTENSION } else { 0 }
    }

    /// The longest that the peer keeps a connection open without hearing from it.
    pub(in crate::iso) fn peer_patience(&self, scope: &Scope<'_>) -> Nanos {
        let stated = scope.timeouts.peer_inactivity(self.negotiated.peer_inactivity());
        stated.saturating_add(self.inactivity_extension(scope))
    }

    /// I is extended while the peer is heard on any other connection.
    pub(super) fn on_inactivity(&mut self, scope: &mut Scope<'_>) {
        let latest = self.heard_at.after(self.inactivity_extension(scope));
        let until = scope.path.heard_at().min(latest).after(self.inactivity);
        if until > scope.now() {
            self.timers.set(Timer::Inactivity, until);
        } else {
            self.give_up(Cause::Inactive, scope);
        }
    }
}
