//! The receiver's side of explicit flow control (RFC 905 6.16): stating the receive window as credit.

use crate::iso::scope::Scope;
use crate::iso::wire::{Format, Number, WindowUpdate};
use crate::service::Service;
use crate::transport::recovery::{ReceiveWindow, Receiver};

/// The most credit that a CR or a CC can state.
const MAX_INITIAL: u16 = 15;

/// What the latest AK, or else the CR or the CC, has told the peer.
#[derive(Debug)]
pub(crate) struct Credit(WindowUpdate);

/// The number of the next DT that `receiver` expects.
pub(crate) fn expected(receiver: &Receiver) -> Number {
    Number(receiver.next() as u32)
}

impl Credit {
    /// Makes a receiver that expects `first`, and reserves the credit for the CR or the CC.
    pub(crate) fn open(first: Number, scope: &mut Scope<'_>) -> (Receiver, Self) {
        let options = &scope.shared.options;
        let mut window =
            ReceiveWindow::new(options.initial_credit, options.max_credit, options.congestion);
        let credit = window.renew(MAX_INITIAL, false, &mut scope.service);
        let stated = WindowUpdate { lower: first, subsequence: 0, credit };
        (Receiver::new(first.0.into(), window), Self(stated))
    }

    /// Has `receiver`, which has received nothing yet, expect `first`.
    pub(crate) fn renumber(&mut self, first: Number, receiver: &mut Receiver) {
        receiver.skip_to(first.0.into());
        self.0.lower = first;
    }

    /// Makes the CR state no credit, as it must where it proposes no flow control.
    pub(crate) fn withdraw(&mut self, receiver: &mut Receiver) {
        receiver.window.close();
        self.0.credit = 0;
    }

    pub(crate) fn stated(&self) -> WindowUpdate {
        self.0
    }

    /// Renews the receive window, and returns it for the next AK. An `idle` connection gives back
    /// what its window has grown by. That is the only time that the upper window edge moves down.
    #[inline(always)]
    pub(crate) fn renew(
        &mut self,
        receiver: &mut Receiver,
        format: Format,
        idle: bool,
        service: &mut Service<'_>,
    ) -> WindowUpdate {
        let stated = self.0;
        if idle && stated.subsequence < u16::MAX {
            receiver.window.reset();
        }
        let credit = receiver.window.renew(format.max_credit(), !idle, service);
        let lower = expected(receiver);
        // RFC 905 12.2.3.8.2: the subsequence orders AKs of one number whose credit goes down.
        let subsequence = if lower == stated.lower {
            stated.subsequence + u16::from(credit < stated.credit)
        } else {
            0
        };
        self.0 = WindowUpdate { lower, subsequence, credit };
        self.0
    }
}
