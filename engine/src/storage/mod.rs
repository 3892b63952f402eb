//! Memory: the buffer pool, octet strings and their fields, and tables with small dense indices.

mod fields;
mod headroom;
mod octets;
mod pool;
mod slot;

pub(crate) use self::fields::{take_array, take_counted};
pub(crate) use self::headroom::{check_headroom, check_table_headroom};
pub(crate) use self::octets::Octets;
pub(crate) use self::pool::{Buffer, BufferId, BufferQueue, Pool};
pub(crate) use self::slot::{Slot, SparseTable};
