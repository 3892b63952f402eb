//! The instruments that the load generator, the server and the peers share.

mod cpu;
mod latency;
mod schedule;
mod send_times;

pub(crate) use self::cpu::{process_time, thread_time};
pub(crate) use self::latency::{Latencies, LatencyRecorder, latencies, micros_at};
pub(crate) use self::schedule::Schedule;
pub(crate) use self::send_times::SendTimes;

/// An engine's counters are at most 50 ms old. After this long they have all that happened before.
pub(crate) const COUNTER_AGE: std::time::Duration = std::time::Duration::from_millis(60);
