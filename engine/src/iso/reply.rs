//! The TPDUs that are sent once and never retained: a refusal, a last DR, a DC, an ER and a reset.

use super::wire::{
    Body, Dr, Format, Identity, IdentityKind, Invalid, RawTpdu, Reference, Token, Tpdu,
};
use crate::Reason;
use crate::checksum::Algorithm;
use crate::framing::{FrameSink, LinkResult, Route};
use crate::service::{Refusal, UserData};
use crate::storage::Octets;

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) route: Route,
    pub(crate) destination: Reference,
    pub(crate) checksum: Option<Algorithm>,
    pub(crate) body: ReplyBody,
}

#[derive(Debug)]
pub(crate) enum ReplyBody {
    Dr { source: Reference, reason: Reason, data: UserData },
    Dc { source: Reference },
    Er { cause: u8, invalid: Octets<64> },
    Reset { source: Reference, token: Token },
}

impl ReplyBody {
    /// A DR without user data.
    pub(crate) fn dr(source: Reference, reason: Reason) -> Self {
        Self::Dr { source, reason, data: UserData::EMPTY }
    }

    /// The DR that refuses a CR. It has no source reference (RFC 905 6.6.3).
    ///
    /// Class 0 has only four reasons, and no user data (RFC 905 13.5.3 and 13.5.5).
    pub(crate) fn refusal(Refusal { reason, user_data }: Refusal, is_class_0: bool) -> Self {
        let source = Reference::UNASSIGNED;
        match reason {
            _ if !is_class_0 => Self::Dr { source, reason, data: user_data },
            Reason::ENTITY_CONGESTED | Reason::REFERENCE_OVERFLOW => {
                Self::dr(source, Reason::TSAP_CONGESTED)
            }
            _ if reason.code() > Reason::ADDRESS_UNKNOWN.code() => {
                Self::dr(source, Reason::UNSPECIFIED)
            }
            _ => Self::dr(source, reason),
        }
    }

    /// The ER for an invalid TPDU, which quotes that TPDU's header.
    pub(crate) fn error(invalid: Invalid, raw: &RawTpdu<'_>) -> Self {
        Self::Er { cause: invalid.cause(), invalid: Octets::truncated(raw.header()) }
    }
}

impl Reply {
    /// The answer to a TPDU that belongs to no connection (RFC 905 6.9.4.2 a, d and e). A CC gets a
    /// DR, and a DR gets a DC. Nothing answers a DC, so no exchange can go on for ever.
    pub(crate) fn to_stray(tpdu: &Tpdu<'_>, algorithm: Algorithm, route: Route) -> Option<Self> {
        let source = tpdu.destination;
        let (destination, body) = match tpdu.body {
            Body::Cc(cc) => (cc.source, ReplyBody::dr(source, Reason::MISMATCHED_REFERENCES)),
            Body::Dr(dr) => (dr.source, ReplyBody::Dc { source }),
            _ => return None,
        };
        let reply = Self { route, destination, checksum: tpdu.checksum.then_some(algorithm), body };
        (destination != Reference::UNASSIGNED).then_some(reply)
    }

    /// The reset for the connection that the peer at `route` names with the references in its TPDU.
    pub(crate) fn reset(route: Route, peer: Reference, local: Reference, token: Token) -> Self {
        let body = ReplyBody::Reset { source: local, token };
        Self { route, destination: peer, checksum: Some(Algorithm::Wide), body }
    }

    /// The answer to a probe or a reset that belongs to no connection. Nothing answers a reset.
    pub(crate) fn to_stray_identity(identity: &Identity, route: Route) -> Option<Self> {
        (identity.kind == IdentityKind::Probe)
            .then(|| Self::reset(route, identity.source, identity.destination, identity.token))
    }

    pub(crate) fn send(&self, sink: &mut impl FrameSink) -> LinkResult {
        let Self { ref route, destination, checksum, .. } = *self;
        let body = match self.body {
            ReplyBody::Dr { source, reason, ref data } => {
                Body::Dr(Dr { source, reason, detail: &[], data })
            }
            ReplyBody::Dc { source } => Body::Dc { source },
            ReplyBody::Er { cause, ref invalid } => Body::Er { cause, invalid },
            ReplyBody::Reset { source, token } => {
                let reset = Identity { kind: IdentityKind::Reset, destination, source, token };
                sink.append(route, Identity::LEN, |out| reset.emit(out))?;
                sink.finish();
                return Ok(());
            }
        };
        let tpdu = Tpdu { destination, checksum: checksum.is_some(), body };
        let algorithm = checksum.unwrap_or_default();
        sink.append(route, tpdu.len_bound(), |out| tpdu.emit_with(algorithm, Format::Normal, out))?;
        // RFC 905 6.4.2 a: two replies might concern the same connection, so none shares a frame.
        sink.finish();
        Ok(())
    }
}
