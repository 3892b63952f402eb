//! What a connection sends for refusal (RFC 905 6.6), release (6.7) and protocol errors (6.22).

use crate::checksum::Algorithm;
use crate::framing::Route;
use crate::iso::reply::{Reply, ReplyBody};
use crate::iso::scope::Scope;
use crate::iso::wire::{Body, Dr, Invalid, Kind, RawTpdu, Reference};
use crate::service::{Refusal, Service, UserData};
use crate::{Cause, Reason};

/// How the TPDUs of a connection are addressed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Addressing {
    pub(crate) local: Reference,
    /// An initiator's is unassigned until the CC has come.
    pub(crate) remote: Reference,
    pub(crate) route: Route,
    /// For the TPDUs that have a checksum. An initiator's is the standard's until the CC has come.
    pub(crate) algorithm: Algorithm,
}

impl Addressing {
    pub(crate) fn new(local: Reference, remote: Reference, service: &Service<'_>) -> Self {
        Self { local, remote, route: service.info().route, algorithm: Algorithm::Fletcher }
    }

    pub(crate) fn knows_remote(&self) -> bool {
        self.remote != Reference::UNASSIGNED
    }

    /// A reply to the peer.
    pub(crate) fn reply(&self, checksum: bool, body: ReplyBody) -> Reply {
        let checksum = checksum.then_some(self.algorithm);
        Reply { route: self.route, destination: self.remote, checksum, body }
    }

    /// The DR with which this end releases the connection.
    pub(crate) fn dr<'a>(&self, reason: Reason, service: &'a Service<'_>) -> Body<'a> {
        let close = service.local_close(service.phase().cause().unwrap_or(Cause::Closed));
        Body::Dr(Dr { source: self.local, reason, detail: close.detail, data: close.user_data })
    }

    /// Answers an invalid TPDU with one ER. An ER is never answered by another (RFC 905 6.22.3).
    pub(crate) fn report_error(
        &self,
        invalid: Invalid,
        raw: &RawTpdu<'_>,
        checksum: bool,
        scope: &mut Scope<'_>,
    ) {
        if raw.kind() != Some(Kind::Er) {
            scope.replies.push(self.reply(checksum, ReplyBody::error(invalid, raw)));
        }
    }
}

/// Counts and returns the refusal of a request that ended for `cause` before any CC was sent.
pub(crate) fn refuse(cause: Cause, service: &mut Service<'_>) -> Refusal {
    service.count_refusal(cause);
    let close = service.local_close(cause);
    Refusal { reason: close.reason, user_data: UserData::truncated(close.user_data) }
}
