//! Reliable delivery, whatever the wire format: loss detection, retransmission, congestion control,
//! reordering and the receive window.
//!
//! A [`Sender`] counts in segments from the oldest unacknowledged one, and a [`Receiver`] in
//! sequence numbers that never wrap. Each protocol converts its own numbers to those.

mod congestion;
mod duplicates;
mod receive_window;
mod receiver;
mod reorder;
mod rtt;
mod scoreboard;
mod sender;
mod undo;

pub(crate) use self::duplicates::DuplicateReport;
pub(crate) use self::receive_window::ReceiveWindow;
pub(crate) use self::receiver::{AckState, Receiver};
pub(crate) use self::reorder::Placed;
pub(super) use self::rtt::RttEstimator;
pub(crate) use self::scoreboard::{Position, Scoreboard};
pub(crate) use self::sender::{Ack, Attempt, GapReport, SendWindow, Sender};
