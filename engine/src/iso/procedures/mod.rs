//! The procedures of RFC 905 clause 6 that more than one class uses. Each state machine decides
//! when they apply.

pub(super) mod admission;
pub(super) mod credit;
pub(super) mod expedited;
pub(super) mod identity;
pub(super) mod negotiation;
pub(super) mod release;
pub(super) mod reuse;
pub(super) mod window;
