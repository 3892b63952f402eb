//! How long a packet may be, where the two ends have different MTUs.
//!
//! An initiator takes data from its handler before it has heard from its peer. Until then it assumes
//! the usual Ethernet. The peer's MTU comes with its clock, and so before any data is sent.

use super::Connection;
use crate::delta_t::shared::Scope;
use crate::delta_t::wire::{HEADER, MTU_UNIT};
use crate::transport::recovery::Position;
use crate::{Cause, Reason};

const USUAL_MTU: usize = 1_500;

impl Connection {
    /// The most data in a packet. Any segment must have room for the handshake data beside it.
    pub(super) fn segment_size(&self, scope: &Scope<'_>) -> usize {
        let ours = scope.service.link_layer().mtu / MTU_UNIT * MTU_UNIT;
        let ours = scope.shared.options.max_packet.map_or(ours, |size| size.min(ours));
        // A peer that has been heard and states no MTU is taken to have ours.
        let assumed = if self.is_size_settled { ours } else { USUAL_MTU };
        ours.min(self.peer_clock(scope).mtu.unwrap_or(assumed)) - HEADER - self.handshake.len()
    }

    /// Fits the segments to come to the peer, whose clock is now known. Ends the connection if one
    /// that is queued already is too long, and returns whether it goes on.
    #[cold]
    pub(super) fn settle_size(&mut self, scope: &mut Scope<'_>) -> bool {
        self.is_size_settled = true;
        let size = self.segment_size(scope);
        let service = &mut scope.service;
        let mut queued = std::iter::successors(Position::oldest(service), |it| it.next(service));
        let fits = queued.all(|position| service.payload(position.id).1.len() <= size);
        if fits {
            service.set_segment_size(size);
        } else {
            let detail = b"packets too long for the peer's MTU: lower their size";
            service.end_by_peer(Cause::Refused(Reason::NEGOTIATION_FAILED), &[], detail);
            self.follow_changes(scope);
        }
        fits
    }
}
