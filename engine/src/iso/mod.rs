//! ISO transport (ISO 8073, published as RFC 905), and the connectionless ISO 8602 beside it.
//!
//! | Module | Holds |
//! |---|---|
//! | `wire` | The encoding of TPDUs |
//! | `procedures` | The procedures of RFC 905 clause 6 that more than one class uses |
//! | `class4` | The state machine of class 4 |
//! | `ethernet` | Class 4 and datagrams on Ethernet: which connection a TPDU belongs to |
//! | `cons` | All classes on network connections, with the state machine of classes 0 to 3 |
//!
//! A TPDU (transport protocol data unit) is a packet of the protocol. `docs/glossary.md` explains
//! the standard's other terms.
//!
//! | | | | |
//! |---|---|---|---|
//! | CR | connection request | CC | connection confirm |
//! | DR | disconnect request | DC | disconnect confirm |
//! | DT | data | AK | data acknowledgement |
//! | ED | expedited data | EA | expedited acknowledgement |
//! | RJ | reject | ER | error |
//! | UD | connectionless data | | |

mod class4;
pub(crate) mod cons;
mod ethernet;
mod procedures;
mod reply;
mod scope;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

pub(crate) use self::ethernet::{framing, start};
