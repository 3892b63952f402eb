//! Rules of the service, each shown between two simulated hosts.

mod flow;
mod lifetimes;
mod limits;
mod network;
mod pair;
mod restart;
mod router;
mod stopping;
