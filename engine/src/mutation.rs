//! Mutation testing: a test breaks one rule of a protocol, to show that the simulation notices.

/// Marks a place where a test can change the behaviour. Outside this crate's own tests it expands
/// to nothing, so a reader of the protocol can skip the line.
///
/// - `mutate!(Mutation, return value)` returns early while that mutation is active.
/// - `mutate!(Mutation, variable => value)` gives a local variable another value.
macro_rules! mutate {
    ($mutation:ident, return $($value:expr)?) => {
        #[cfg(test)]
        if $crate::mutation::ACTIVE.get() == Some($crate::mutation::Mutation::$mutation) {
            return $($value)?;
        }
    };
    ($mutation:ident $(($argument:ident))?, $variable:ident => $value:expr) => {
        #[cfg(test)]
        let $variable = match $crate::mutation::ACTIVE.get() {
            Some($crate::mutation::Mutation::$mutation $(($argument))?) => $value,
            _ => $variable,
        };
    };
}
pub(crate) use mutate;

/// A change that a test can make to the protocols.
#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mutation {
    /// A closed connection's identifier is forgotten, or reused, at once.
    NoFreeze,
    /// Old data is taken for the data expected.
    NoDuplicateCheck,
    /// A window update that opens a closed window is sent only once.
    NoWindowRetransmission,
    /// A sequence number is reused without waiting for its old copies to expire.
    NoNumberReuseWait,
    /// A packet is accepted whatever its age.
    NoPacketLifetime,
    /// A receiver remembers a connection for half the time that it must.
    ShortReceiveTimer,
    /// A sender remembers a connection for half the time that it must.
    ShortSendTimer,
    /// A receiver keeps half of its wait after a crash.
    ShortReceiverRecovery,
    /// A sender keeps half of its wait after a crash.
    ShortSenderRecovery,
    /// A sender takes every retransmission for the repair of a loss.
    NoUndo,
    /// No memory for sending is kept from the connections whose peers have stopped reading.
    NoSendReserve,
    /// A request that delivers data is taken for new, however long it has been repeated.
    NoRequestAge,
    /// Frames are filled up to this end's MTU, whatever the peer's.
    NoFrameLimit,
    /// A probe draws a reset even from the connection that it names.
    NoProbeMatch,
    /// Sequence numbers start here. This breaks no rule: it brings their wrap-around within reach.
    FirstNumber(u32),
}

#[cfg(test)]
thread_local! {
    /// The mutation that this test thread runs with.
    pub(crate) static ACTIVE: std::cell::Cell<Option<Mutation>> = const { std::cell::Cell::new(None) };
}
