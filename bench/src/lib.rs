//! The load generator, test server and reports of the tp4x transport engine.
//!
//! A [`Load`] runs against a [`Server`] on any kind of link, and gives an [`Outcome`]. A [`Session`]
//! runs several loads on one engine, and lets the caller follow and interrupt them. Outcomes can be
//! saved as JSON, drawn as a [`page::Page`] and compared in a [`Diff`]. [`qualify`] runs the tests of
//! RFC 2544.

pub mod capture;
pub mod compare;
mod cores;
mod diff;
mod escaped;
mod figure;
mod frames;
mod host;
mod kernel_proof;
mod kind;
mod load;
mod measure;
pub mod outcome;
pub mod page;
mod pass_mark;
mod payload;
mod peers;
pub mod qualify;
mod saved;
mod server;
mod tsap;

pub use tp4x_engine::Metrics;

pub use self::cores::allowed_cores;
pub use self::diff::{Diff, Metric};
pub use self::escaped::Escaped;
pub use self::host::Host;
pub use self::kind::{Bitrate, Direction, Test};
pub use self::load::{Generator, Generators, Load, LoadError, Session, Update};
pub use self::outcome::{Interval, Outcome, RoundTrips};
pub use self::pass_mark::PassMark;
pub use self::payload::{Faults, Sizes};
pub use self::saved::SavedError;
pub use self::server::Server;
