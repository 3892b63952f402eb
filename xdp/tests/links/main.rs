//! The links on veth pairs and bridges in private network namespaces.

mod addresses;
mod engine;
mod frames;
mod interfaces;
mod lifecycle;
mod own_loop;
mod processes;
mod steering;
mod tap;
mod vlans;
mod wire;
