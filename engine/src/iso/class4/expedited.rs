//! Expedited data in class 4 (RFC 905 12.2.3.4), where an ED or an EA may be lost or repeated.

use super::{Connection, Encoder, Retained, Timer};
use crate::framing::{FrameSink, LinkResult};
use crate::iso::procedures::expedited::Expedited;
use crate::iso::scope::Scope;
use crate::iso::wire::{Invalid, Number, TpduResult};
use crate::transport::Expiry;
use crate::{Cause, Counter};

impl Connection {
    pub(super) fn on_ed(
        &mut self,
        number: Number,
        data: &[u8],
        scope: &mut Scope<'_>,
    ) -> TpduResult {
        if !self.negotiated.has_expedited() {
            return Err(Invalid::Type);
        }
        Expedited::check_length(data)?;
        if self.expedited.is_next(number, self.negotiated.format)
            && !scope.service.holds_expedited()
        {
            self.expedited.accept(number, data, &mut scope.service);
            return Ok(());
        }
        // Only the latest ED can still be waiting for its EA.
        if self.expedited.is_repeat(number) {
            self.expedited.repeat_ea();
        }
        scope.service.count(Counter::DroppedDuplicate);
        Ok(())
    }

    pub(super) fn on_ea(&mut self, number: Number, scope: &mut Scope<'_>) -> TpduResult {
        if !self.negotiated.has_expedited() {
            return Err(Invalid::Type);
        }
        let format = self.negotiated.format;
        if self.expedited.is_answered_by(number, format)
            && let Some(&(ed, _)) = self.outstanding_ed.take().as_deref()
        {
            ed.sample_rtt(&mut self.sender, scope.now());
            self.ed_reuse.on_acknowledged(format, number, number + 1, scope);
            self.timers.stop(Timer::Expedited);
            self.expedited.on_acknowledged(&mut scope.service);
        }
        Ok(())
    }

    pub(super) fn on_expedited_timeout(&mut self, scope: &mut Scope<'_>) {
        let Some(&(mut ed, retry)) = self.outstanding_ed.as_deref() else { return };
        if let Some(retry) = self.wait_for_network(Timer::Expedited, retry, scope) {
            return self.outstanding_ed = Some(Box::new((ed, retry)));
        }
        match self.on_t1(Timer::Expedited, retry, scope) {
            Expiry::Retransmit => {
                ed.repeat();
                self.is_probe_due = true;
            }
            Expiry::Wait => {}
            Expiry::GiveUp => self.give_up(Cause::TimedOut, scope),
        }
        self.outstanding_ed = Some(Box::new((ed, retry)));
    }

    pub(super) fn transmit_expedited(
        &mut self,
        scope: &mut Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        self.transmit_ea(scope, sink)?;
        if scope.service.expedited_to_send().is_some() {
            self.transmit_ed(scope, sink)?;
        }
        Ok(())
    }

    pub(super) fn transmit_ea(
        &mut self,
        scope: &Scope<'_>,
        sink: &mut impl FrameSink,
    ) -> LinkResult {
        // RFC 905 6.4.2 a: an EA may not share a frame with this connection's AK.
        self.expedited.transmit_ea(&scope.service, |ea| {
            Encoder::new(&self.addressing, &self.negotiated).send_alone(ea, sink)
        })
    }

    fn transmit_ed(&mut self, scope: &mut Scope<'_>, sink: &mut impl FrameSink) -> LinkResult {
        let new = (Retained::Unsent, scope.start_retry());
        let (mut ed, retry) = self.outstanding_ed.as_deref().map_or(new, |it| *it);
        let Some(body) = self.expedited.ed(&scope.service).filter(|_| ed.is_due()) else {
            return Ok(());
        };
        let allowed_at =
            self.ed_reuse.allowed_at(self.negotiated.format, self.expedited.next_out());
        if allowed_at > scope.now() {
            self.timers.set_no_later(Timer::Hold, allowed_at);
            return Ok(());
        }
        self.encoder().send_alone(body, sink)?;
        ed.on_sent(&mut scope.service);
        self.outstanding_ed = Some(Box::new((ed, retry)));
        self.start_t1(Timer::Expedited, retry, scope);
        Ok(())
    }
}
