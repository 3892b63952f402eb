//! Every checksum kernel, alone and with a copy, beside `simd-adler32`, which has the same two sums.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use tp4x_engine::internals::Checksum;

/// A small message, and the TPDUs of MTU 576, 1500 and 9000.
const SIZES: [usize; 4] = [64, 512, 1408, 8960];

pub(crate) fn benchmarks(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("checksum");
    for len in SIZES {
        let source: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        let mut target = vec![0; len];
        group.throughput(Throughput::Bytes(len as u64));
        for kernel in Checksum::available() {
            let id = |work| BenchmarkId::new(format!("{work}/{}", kernel.name()), len);
            group.bench_function(id("sum"), |bencher| {
                bencher.iter(|| kernel.sum(black_box(&source)))
            });
            group.bench_function(id("copy"), |bencher| {
                bencher.iter(|| kernel.copy(black_box(&source), black_box(&mut target)));
            });
        }
        group.bench_function(BenchmarkId::new("sum/simd-adler32", len), |bencher| {
            // Its kernel is chosen once, outside the loop, as ours is.
            let mut adler = simd_adler32::Adler32::new();
            bencher.iter(|| {
                adler.reset();
                adler.write(black_box(&source));
                adler.finish()
            });
        });
    }
    group.finish();
}
