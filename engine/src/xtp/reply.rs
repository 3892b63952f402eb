//! Packets that are sent once and never retained.

use super::wire::{Body, Diag, Options, Packet, Serial, Status};
use crate::framing::Route;

#[derive(Debug)]
pub(super) struct Reply {
    pub(super) route: Route,
    pub(super) packet: Packet<'static>,
}

impl Reply {
    /// An answer to a `packet` that came `from` there. The answer asks for nothing.
    pub(super) fn to(packet: &Packet<'_>, from: Route, body: Body<'static>) -> Self {
        let options = packet.options & Options::MULTI;
        Self {
            route: from,
            packet: Packet {
                key: packet.key.reversed(),
                options,
                sort: 0,
                sync: Serial(0),
                seq: 0,
                body,
            },
        }
    }

    /// The END that answers a packet with which the peer releases a connection.
    pub(super) fn to_release(packet: &Packet<'_>, from: Route) -> Self {
        let status = Status { rseq: packet.seq, alloc: packet.seq, echo: packet.sync };
        let mut reply = Self::to(packet, from, Body::Control(status, None));
        reply.packet.options |= packet.options & Options::CLOSE | Options::END;
        reply
    }

    /// The answer to a packet that belongs to no connection, if that packet asks for one. No answer
    /// asks for one in turn, so no exchange can go on for ever.
    ///
    /// If the connection `is_lost` in a restart, an END alone would confirm a close that never
    /// completed. So the answer is a DIAG with END.
    pub(super) fn to_stray(packet: &Packet<'_>, from: Route, is_lost: bool) -> Option<Self> {
        packet.options.intersects(Options::SREQ | Options::DREQ).then(|| {
            if packet.is_release() && !(is_lost && packet.options.contains(Options::CLOSE)) {
                return Self::to_release(packet, from);
            }
            let mut reply = Self::to(packet, from, Body::Diag(Diag::InvalidContext));
            reply.packet.options.set(Options::END, packet.is_release());
            reply
        })
    }
}
