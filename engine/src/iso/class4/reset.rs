//! Finding out that a tp4x peer no longer has the connection.
//!
//! A DT or an AK has no source reference, so a restarted peer could not address an answer to it. An
//! open connection therefore adds a probe to its retransmissions and keep-alives. A peer that does
//! not have the connection answers with a reset, which repeats the probe's token.

use super::{Connection, State};
use crate::checksum::Algorithm;
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::expedited::Expedited;
use crate::iso::procedures::identity;
use crate::iso::procedures::window::PeerWindow;
use crate::iso::reply::Reply;
use crate::iso::scope::Scope;
use crate::iso::wire::{Identity, IdentityKind, RawTpdu, Token};
use crate::{Cause, Counter};

impl Connection {
    /// Starts to use what goes with the negotiated token. `peer_credit` is that of the CR or the CC.
    pub(super) fn apply_token(&mut self, peer_credit: u8) {
        self.addressing.algorithm = self.negotiated.get_algorithm();
        if let Some(first) = self.negotiated.token.and_then(Token::get_first_number) {
            self.credit.renumber(first, &mut self.receiver);
            self.peer_window = PeerWindow::new(first, peer_credit);
            self.expedited = Expedited::new(first);
        }
    }

    #[cold]
    pub(super) fn transmit_probe(&mut self, sink: &mut impl FrameSink) -> LinkResult {
        identity::send_probe(&self.addressing, &self.negotiated, sink)?;
        self.is_probe_due = false;
        Ok(())
    }

    /// Handles a probe or a reset on Ethernet.
    #[cold]
    pub(super) fn on_identity(
        &mut self,
        identity: &Identity,
        raw: &RawTpdu<'_>,
        scope: &mut Scope<'_>,
    ) {
        if !raw.is_intact_by(Algorithm::Wide) {
            return scope.service.count(Counter::DroppedChecksum);
        }
        if identity.matches(&self.addressing, &self.negotiated) {
            if identity.kind == IdentityKind::Reset {
                self.on_reset(scope);
            }
        } else if self.is_dr_lost_in_crash(identity) {
            self.release(Cause::PeerLost, true, scope);
        } else {
            scope.service.count(Counter::DroppedUnassociated);
            if let Some(reset) = Reply::to_stray_identity(identity, self.addressing.route) {
                scope.reply_limited(reset);
            }
        }
    }

    /// A reset with this connection's token has come. After a DR it is ignored: the probe may have
    /// arrived behind that DR, when the peer had completed the release.
    pub(in crate::iso) fn on_reset(&mut self, scope: &mut Scope<'_>) {
        if self.state == State::Open {
            self.release(Cause::PeerLost, true, scope);
        }
    }

    /// Whether `identity` answers our DR, and says that the peer crashed with the connection in use.
    fn is_dr_lost_in_crash(&self, identity: &Identity) -> bool {
        matches!(self.state, State::DrSent(_))
            && self.negotiated.token.is_some()
            && (identity.kind, identity.source, identity.token)
                == (IdentityKind::Reset, self.addressing.remote, Token::NONE)
    }
}
