//! Testing that memory can be allocated, before collections that abort the process if it cannot.

use std::io;

use memmap2::MmapOptions;

/// Upper bounds of what a worker's tables and queues reserve at the start.
const OCTETS_PER_CONNECTION: usize = 2 << 10;
const OCTETS_PER_WORKER: usize = 4 << 20;

/// Fails if a limit of the process, such as `RLIMIT_AS`, leaves less than `len` octets. No page is
/// touched.
pub(crate) fn check_headroom(len: usize, purpose: &str) -> io::Result<()> {
    MmapOptions::new().len(len).no_reserve_swap().map_anon().map(drop).map_err(|error| {
        let mebibytes = len.div_ceil(1 << 20);
        io::Error::new(
            error.kind(),
            format!("cannot reserve {mebibytes} MiB for {purpose}: {error}"),
        )
    })
}

/// Fails if the tables of a worker with `connection_count` connections might not fit.
pub(crate) fn check_table_headroom(connection_count: usize) -> io::Result<()> {
    check_headroom(compute_table_bound(connection_count), "the tables of limits.connections")
}

fn compute_table_bound(connection_count: usize) -> usize {
    OCTETS_PER_WORKER + connection_count * OCTETS_PER_CONNECTION
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Protocol;
    use crate::link::MemoryLink;
    use crate::{Config, ConnectionId, Context, Delivery, Handler, Message, Worker};

    struct Discard;

    impl Handler for Discard {
        fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
            Delivery::Taken
        }
    }

    #[test]
    fn a_worker_allocates_no_more_than_the_bound() {
        let protocols = [
            Protocol::Iso,
            #[cfg(feature = "delta-t")]
            Protocol::DeltaT,
            #[cfg(feature = "xtp")]
            Protocol::Xtp,
        ];
        for protocol in protocols {
            let config = Config { protocol, ..Config::default() };
            let (link, _) = MemoryLink::pair(1_500).unwrap();
            let allocated = allocation_counter::measure(|| {
                Worker::new(&config, link, Discard).unwrap();
            });
            let bound = compute_table_bound(config.limits.connections) as u64;
            assert!((bound / 8..bound).contains(&allocated.bytes_max), "{allocated:?} of {bound}");
        }
    }

    #[test]
    fn too_much_memory_is_an_error_that_names_its_purpose() {
        let error = check_headroom(1 << 62, "the test").unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::OutOfMemory);
        assert!(error.to_string().contains("MiB for the test"), "{error}");
    }
}
