//! The entity on network connections, against a scripted peer that sends literal octets.

mod habits;
mod negotiation;
mod recovery;
mod script;
mod timers;
mod token;
mod transfer;
