//! Writing and reading the two TPDUs of the data path.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use tp4x_engine::internals::{emit_ak, emit_dt, parse};

const NUMBER: u32 = 905;

pub(crate) fn benchmarks(criterion: &mut Criterion) {
    for (checksum, variant) in [(true, "checksum"), (false, "plain")] {
        for len in [64, 1396] {
            let data = vec![0x5a; len];
            both_ways(criterion, &format!("dt-{len}"), variant, |out| {
                emit_dt(black_box(NUMBER), black_box(&data), black_box(checksum), out)
            });
        }
        both_ways(criterion, "ak", variant, |out| {
            emit_ak(black_box(NUMBER), black_box(checksum), out)
        });
    }
}

fn both_ways(
    criterion: &mut Criterion,
    tpdu: &str,
    variant: &str,
    emit: impl Fn(&mut [u8]) -> usize,
) {
    let mut frame = [0; 1500];
    let len = emit(&mut frame);
    assert_eq!(parse(&frame[..len]), Some(NUMBER));
    let id = |work| BenchmarkId::new(format!("{work}/{tpdu}"), variant);
    let mut group = criterion.benchmark_group("codec");
    group.bench_function(id("emit"), |bencher| bencher.iter(|| emit(black_box(&mut frame))));
    group.bench_function(id("parse"), |bencher| bencher.iter(|| parse(black_box(&frame[..len]))));
    group.finish();
}
