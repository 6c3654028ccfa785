//! Every workload under criterion, for each cache and thread count.

use std::time::Duration;

use arc_bench::contest::{BATCH, Limit, THREADS, contestants};
use arc_bench::workloads;
use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for workload in workloads::all() {
        let mut group = criterion.benchmark_group(&workload.name);
        group.sampling_mode(SamplingMode::Flat);
        let mut caches = contestants(&workload);
        for threads in THREADS {
            // An iteration is one batch on each thread.
            group.throughput(Throughput::Elements((threads * BATCH) as u64));
            for cache in &mut caches {
                group.bench_function(BenchmarkId::new(cache.name(), threads), |bencher| {
                    bencher
                        .iter_custom(|batches| cache.run(threads, Limit::Batches(batches)).elapsed);
                });
            }
        }
        group.finish();
    }
    criterion.final_summary();
}
