//! XTP's rules, each shown in virtual time.

mod lan;
mod modes;
mod multicast;
mod opening;
mod transfer;
