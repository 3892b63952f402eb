//! Loads against servers on in-memory links. They assert counts and never speeds.

mod failures;
mod faults;
mod fixture;
mod frames;
mod metrics;
mod runs;
mod saved;
mod server;
mod totals;
