//! Naming a connection by its token, in the probes and resets between tp4x ends.

use super::negotiation::Negotiated;
use super::release::Addressing;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::wire::{Identity, IdentityKind};
use crate::mutation::mutate;

impl Identity {
    /// Whether this names the connection that its destination reference has led to.
    pub(crate) fn matches(&self, addressing: &Addressing, negotiated: &Negotiated) -> bool {
        mutate!(NoProbeMatch, return self.kind == IdentityKind::Reset);
        self.source == addressing.remote && negotiated.token == Some(self.token)
    }
}

/// Adds a connection's probe to the open frame, if the connection has a token.
pub(crate) fn send_probe(
    addressing: &Addressing,
    negotiated: &Negotiated,
    sink: &mut impl FrameSink,
) -> LinkResult {
    let Some(token) = negotiated.token else { return Ok(()) };
    let (source, destination) = (addressing.local, addressing.remote);
    let probe = Identity { kind: IdentityKind::Probe, destination, source, token };
    sink.finish_beyond(usize::from(negotiated.room).saturating_sub(Identity::LEN));
    sink.append(&addressing.route, Identity::LEN, |out| probe.emit(out))
}
