//! Class 4 against a scripted peer, in virtual time. `docs/conformance.md` is their index.
//!
//! Every TPDU is written out in the [`notation`], and nothing here uses the codec or the checksum
//! under test. The peer's reference is `7001`.

mod association;
mod clnp;
mod congestion;
mod errors;
mod es_is;
mod establishment;
mod expedited;
mod flow_control;
mod foreign_hosts;
mod framing;
mod half_close;
mod index;
mod limits;
mod negotiation;
mod network;
pub(in crate::iso) mod notation;
mod options;
mod packing;
mod recovery;
mod release;
mod reset;
mod trace;
mod transfer;
mod unit_data;
mod wide_checksum;
