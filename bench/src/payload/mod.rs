//! What the messages of a load hold, and the check that they all arrive as they were sent.

mod marker;
pub(crate) mod pattern;
mod sizes;
mod source;
mod verifier;

pub(crate) use self::marker::{Marker, StreamSetup};
pub use self::sizes::Sizes;
pub(crate) use self::source::Source;
pub use self::verifier::Faults;
pub(crate) use self::verifier::Verifier;
