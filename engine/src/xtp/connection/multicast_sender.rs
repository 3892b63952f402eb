//! The sender of a multicast, and the receivers that it knows of.
//!
//! The sender invites receivers with its FIRST, and admits them only until it starts to send data.
//! From then on it treats them as a single receiver, which has what all of them have.

use super::state::FirstTimes;
use super::{Connection, Role, State};
use crate::config::XtpOptions;
use crate::framing::Route;
use crate::service::SegmentState;
use crate::xtp::reply::Reply;
use crate::xtp::shared::Scope;
use crate::xtp::wire::{Body, Diag, Disconnect, Options, Packet, Serial, Spans, Status, Traffic};
use crate::{Cause, Counter, MacAddress, Reason};

#[derive(Debug, Default)]
pub(super) struct ReceiverSet {
    members: Vec<Member>,
    /// The lowest `rseq` that a receiver had when it left or was dropped.
    lowest_departed: Option<u64>,
    /// Why the first receiver went that did not close normally.
    failure: Option<Cause>,
}

#[derive(Debug)]
struct Member {
    address: MacAddress,
    token: u64,
    status: Status,
    /// The `sync` of the packet that had that status.
    sync: Serial,
}

impl ReceiverSet {
    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    fn find(&mut self, address: MacAddress) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.address == address)
    }

    /// The status that holds for every member.
    fn common_status(&self) -> Option<Status> {
        self.members.iter().map(|member| member.status).reduce(|all, one| Status {
            rseq: all.rseq.min(one.rseq),
            alloc: all.alloc.min(one.alloc),
            echo: if all.echo.is_after(one.echo) { one.echo } else { all.echo },
        })
    }

    /// Removes the members for which `has_left` holds. If the stream `has_started`, notes how far
    /// they had got.
    fn remove(&mut self, has_started: bool, has_left: impl Fn(&Member) -> bool) {
        let lowest =
            self.members.extract_if(.., |member| has_left(member)).map(|it| it.status.rseq).min();
        self.lowest_departed =
            self.lowest_departed.into_iter().chain(lowest.filter(|_| has_started)).min();
    }
}

/// What a receiver's `release` would mean on a unicast connection, unless that is a normal close.
fn failure(release: &Packet<'_>) -> Option<Cause> {
    match release.body {
        Body::Control(..) if release.options.contains(Options::CLOSE) => None,
        Body::Diag(Diag::Abandoned(why)) if why.reason == Reason::NORMAL => None,
        Body::Diag(Diag::Abandoned(why)) => Some(Cause::PeerAborted(why.reason)),
        Body::Diag(Diag::Refused(why)) => Some(Cause::Refused(why.reason)),
        Body::Diag(_) => Some(Cause::PeerLost),
        _ => Some(Cause::PeerAborted(Reason::UNSPECIFIED)),
    }
}

impl Connection {
    pub(super) fn is_inviting(&self) -> bool {
        matches!(self.state, State::Connecting(_)) && self.is_multicast_sender()
    }

    /// Whether a reliable multicast has lost a receiver that lacks something before `seq`.
    pub(super) fn has_left_member_behind(&self, seq: u64) -> bool {
        matches!(&self.role, Role::MulticastSender(set) if set.lowest_departed.is_some_and(|rseq| rseq < seq))
    }

    /// Whether a multicast that is inviting receivers has all those that it waits for.
    pub(super) fn is_group_complete(&self, scope: &Scope<'_>) -> bool {
        let State::Connecting(FirstTimes { sent_at: Some(sent_at), .. }) = self.state else {
            return false;
        };
        let Role::MulticastSender(set) = &self.role else { return false };
        let settings = &scope.shared.settings;
        match settings.options.receivers {
            _ if scope.service.has_ended() => false,
            Some(wanted) => set.members.len() >= wanted,
            None => {
                scope.now().since(sent_at) >= settings.join_time
                    && (!set.is_empty() || self.negotiated.is_unacknowledged())
            }
        }
    }

    pub(super) fn open_multicast(&mut self, scope: &mut Scope<'_>) {
        self.enter(State::Open, scope);
        self.follow_members(scope);
        self.establish(scope);
    }

    /// Handles a packet from a receiver, or from a host that wants to be one.
    pub(super) fn receive_from_member(
        &mut self,
        packet: &Packet<'_>,
        from: Route,
        scope: &mut Scope<'_>,
    ) {
        if let Body::Join(status, traffic, token) = &packet.body {
            return self.on_join(packet, from, *status, traffic, *token, scope);
        }
        let is_tracking = self.state == State::Open && !self.negotiated.is_unacknowledged();
        let Role::MulticastSender(set) = &mut self.role else { return };
        let Some(member) = set.find(from.next_hop) else {
            if let Some(reply) = Reply::to_stray(packet, from, false) {
                scope.reply_limited(reply);
            }
            return scope.service.count(Counter::DroppedUnassociated);
        };
        let report = match packet.body {
            Body::Control(status, spans) if is_tracking && packet.sync.is_after(member.sync) => {
                let is_possible =
                    (member.status.rseq..=self.send_state.next).contains(&status.rseq);
                is_possible.then_some((status, spans))
            }
            _ => None,
        };
        if let Some((status, _)) = report {
            member.status = status;
            member.sync = packet.sync;
        }
        if packet.is_release() {
            set.remove(is_tracking, |member| member.address == from.next_hop);
            set.failure = set.failure.or(failure(packet).filter(|_| is_tracking));
            if packet.options.contains(Options::SREQ) {
                scope.replies.push(Reply::to_release(packet, from));
            }
        } else if packet.options.contains(Options::SREQ) {
            // The receiver has heard nothing for long. Any status shows that the sender is there.
            self.receiver.ack_now();
        } else if let Some((status, spans)) = report {
            self.retransmit_for_member(&status, spans, scope);
        }
        self.follow_members(scope);
    }

    fn on_join(
        &mut self,
        request: &Packet<'_>,
        from: Route,
        status: Status,
        traffic: &Traffic,
        token: u64,
        scope: &mut Scope<'_>,
    ) {
        let is_inviting = self.is_inviting();
        let Role::MulticastSender(set) = &mut self.role else { return };
        if is_inviting {
            set.remove(false, |member| member.address == from.next_hop);
            if set.members.len() < XtpOptions::MAX_RECEIVERS {
                let status = Status { rseq: 0, echo: self.handshake.sync, ..status };
                let member = Member { address: from.next_hop, token, status, sync: request.sync };
                set.members.push(member);
                self.send_state.pacer.restrict(traffic.inbound, self.negotiated.max_data);
            }
        }
        if set.find(from.next_hop).is_some_and(|member| member.token == token) {
            let status = Status { echo: request.sync, ..Status::default() };
            let admission =
                Body::Join(status, self.negotiated.traffic(&scope.shared.settings), token);
            scope.replies.push(Reply::to(request, from, admission));
        } else {
            let why =
                Disconnect::new(Reason::REFUSED_ON_NETWORK, b"the multicast has begun or is full");
            scope.reply_limited(Reply::to(request, from, Body::Diag(Diag::Refused(why))));
        }
    }

    /// Has what one receiver lacks retransmitted to all, unless a retransmission may still be on its
    /// way to that receiver.
    ///
    /// The scoreboard's SACK state is not used here, since each receiver has other gaps.
    fn retransmit_for_member(
        &mut self,
        status: &Status,
        spans: Option<Spans<'_>>,
        scope: &mut Scope<'_>,
    ) {
        let covered = self.handshake.covered_by(status.echo);
        if spans.is_some_and(|spans| spans.is_empty() || scope.shared.settings.is_go_back_n()) {
            return self.go_back(status.rseq, covered, scope);
        }
        let spans = spans.unwrap_or_default();
        let highest = spans.end().unwrap_or(status.rseq);
        let mut had = spans.iter().peekable();
        let mut losses = 0;
        let mut previous = None;
        while let Some(segment) = self.sent_after(previous, &scope.service) {
            previous = Some(segment);
            while had.next_if(|span| span.end <= segment.seq).is_some() {}
            let has_arrived = segment.end <= status.rseq
                || had.peek().is_some_and(|span| span.start <= segment.seq);
            let latest = scope.service.transmission(segment.position.id);
            let had_time = !latest.is_retransmission
                || latest.sent_at.after(self.sender.rtt.loss_delay()) <= scope.now();
            let is_overtaken = latest.number <= covered || (segment.seq < highest && had_time);
            if !has_arrived && is_overtaken && latest.state == SegmentState::InFlight {
                losses += 1;
                self.sender.scoreboard.mark_lost(segment.position.id, &mut scope.service);
            }
        }
        self.on_losses(losses, scope);
    }

    /// Acts on the status that all members have in common, or on there being no member left.
    fn follow_members(&mut self, scope: &mut Scope<'_>) {
        let Role::MulticastSender(set) = &self.role else { return };
        match (self.state, set.common_status()) {
            (State::Releasing { .. }, None) => self.enter(State::Released, scope),
            _ if self.state != State::Open || self.negotiated.is_unacknowledged() => {}
            (_, Some(status)) => {
                self.update_window(&status, scope);
                self.on_echo(status.echo, scope);
            }
            (_, None) => {
                let rseq = set.lowest_departed.unwrap_or(0);
                let cause = set.failure.unwrap_or(Cause::PeerClosed);
                self.acknowledge(rseq, scope);
                let all_arrived =
                    rseq == self.send_state.next && scope.service.oldest_segment().is_none();
                scope.service.end(if all_arrived { cause } else { Cause::Incomplete });
            }
        }
    }

    /// Goes on without the receivers that have not answered for the whole retry time.
    pub(super) fn drop_silent_members(&mut self, scope: &mut Scope<'_>) {
        let Role::MulticastSender(set) = &mut self.role else { return };
        let oldest_echo = set.common_status().map(|status| status.echo);
        let is_silent = |member: &Member| Some(member.status.echo) == oldest_echo;
        if set.members.iter().all(is_silent) {
            return self.give_up(Cause::TimedOut, scope);
        }
        set.remove(true, is_silent);
        set.failure.get_or_insert(Cause::TimedOut);
        self.send_state.futile_retry = None;
        self.reset_handshake(true);
        self.follow_members(scope);
    }
}
