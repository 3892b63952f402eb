//! The real `tp4x` command and the examples, between private network namespaces.
//!
//! These tests need root. Without it, or without a program that one uses, a test says that it is
//! skipped, and fails if `CI=true`.

mod admission;
mod cat;
#[cfg(feature = "delta-t")]
mod delta_t;
mod demo;
mod doctor;
mod end_system;
mod errors;
mod examples;
mod faults;
mod figures;
mod frames;
mod host;
mod interfaces;
mod lab;
mod load;
#[cfg(all(feature = "af-xdp", feature = "delta-t", feature = "xtp"))]
mod manual;
mod memif;
mod outputs;
mod outside;
mod pattern;
mod process;
mod relay;
mod resource_limits;
mod soak;
mod status;
mod tcp;
mod totals;
mod transfer;
mod tshark;
mod wires;
#[cfg(feature = "xtp")]
mod xtp;
