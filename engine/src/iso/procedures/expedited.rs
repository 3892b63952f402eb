//! Expedited data (RFC 905 6.11): one short message at a time in each direction, outside flow
//! control. An ED carries the message, and an EA acknowledges it once the handler has taken it.

use crate::iso::wire::{Body, Format, Invalid, Number, TpduResult};
use crate::service::{MAX_EXPEDITED, Service};

#[derive(Debug)]
pub(crate) struct Expedited {
    /// The number of the ED that is outstanding, or else of the next.
    next_out: Number,
    /// The number before that of the next ED to accept.
    last_in: Number,
    /// An ED with that number was accepted.
    has_accepted: bool,
    /// That ED is yet to be acknowledged, or to be acknowledged again.
    owes_ea: bool,
}

impl Default for Expedited {
    fn default() -> Self {
        Self::new(Number(0))
    }
}

impl Expedited {
    /// The state in which the first ED of each direction has the number `first`.
    pub(crate) fn new(first: Number) -> Self {
        let last_in = Number(first.0.wrapping_sub(1));
        Self { next_out: first, last_in, has_accepted: false, owes_ea: false }
    }
}

/// Sending.
impl Expedited {
    pub(crate) fn next_out(&self) -> Number {
        self.next_out
    }

    /// The ED for the message that waits to be sent or acknowledged, if there is one.
    pub(crate) fn ed<'a>(&self, service: &'a Service<'_>) -> Option<Body<'a>> {
        service.expedited_to_send().map(|data| Body::Ed { number: self.next_out, data })
    }

    /// Whether an EA with this `number` answers [`Expedited::ed`].
    pub(crate) fn is_answered_by(&self, number: Number, format: Format) -> bool {
        format.distance(self.next_out, number) == 0
    }

    pub(crate) fn on_acknowledged(&mut self, service: &mut Service<'_>) {
        self.next_out += 1;
        service.acknowledge_expedited();
    }
}

/// Receiving.
impl Expedited {
    /// RFC 905 13.8.5: an ED has 1 to 16 octets.
    pub(crate) fn check_length(data: &[u8]) -> TpduResult {
        if (1..=MAX_EXPEDITED).contains(&data.len()) { Ok(()) } else { Err(Invalid::Length) }
    }

    /// Whether an ED with this `number` follows the latest.
    pub(crate) fn is_next(&self, number: Number, format: Format) -> bool {
        format.distance(self.last_in + 1, number) == 0
    }

    /// Whether an ED with this `number` repeats the latest.
    pub(crate) fn is_repeat(&self, number: Number) -> bool {
        self.has_accepted && self.last_in == number
    }

    /// Passes a new ED to the handler.
    pub(crate) fn accept(&mut self, number: Number, data: &[u8], service: &mut Service<'_>) {
        self.last_in = number;
        self.has_accepted = true;
        self.owes_ea = true;
        service.accept_expedited(data);
    }

    /// Has the latest ED acknowledged again, because its EA may have been lost.
    pub(crate) fn repeat_ea(&mut self) {
        self.owes_ea = self.has_accepted;
    }

    /// Has `send` transmit the EA, if one is owed and the handler has taken the message.
    pub(crate) fn transmit_ea<E>(
        &mut self,
        service: &Service<'_>,
        send: impl FnOnce(Body<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.owes_ea && !service.holds_expedited() {
            send(Body::Ea { number: self.last_in })?;
            self.owes_ea = false;
        }
        Ok(())
    }
}
