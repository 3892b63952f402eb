//! What the service promises whatever the peers do and whenever they do it, in every protocol.

mod admission;
mod closing;
mod isolation;
mod lab;
mod retransmissions;
mod settings;
