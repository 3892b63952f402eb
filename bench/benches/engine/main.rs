//! The engine's parts, one at a time. They need no privileges.
//!
//! ```text
//! cargo bench -p tp4x-bench --bench engine -- 'checksum/sum/.*/1408'
//! ```

mod checksum;
mod codec;
mod data_path;
mod wheel;

use std::time::Duration;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(30)
        .configure_from_args();
    checksum::benchmarks(&mut criterion);
    codec::benchmarks(&mut criterion);
    wheel::benchmarks(&mut criterion);
    data_path::benchmarks(&mut criterion);
    criterion.final_summary();
}
