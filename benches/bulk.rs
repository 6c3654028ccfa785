//! Times the calls that take many keys: batched reads against single ones, and `iter` and `retain`
//! against `quick_cache`'s.

use std::hint::black_box;
use std::time::Instant;

use arc_bench::caches::{Cache, Ours, Quick};
use arc_bench::config::Config;
use arc_bench::median;
use arc_bench::workloads::{RESIDENT, ROOMY};
use arc_trace::workload::Zipf;

const ROUNDS: usize = 9;
const KEYS_PER_BATCH: usize = 64;

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn fill<C: Cache<u64, u64>>(cache: &C, entries: u64) {
    (0..entries).for_each(|key| cache.insert(key, key));
}

/// How many times as fast as single reads a batch is, for keys that are drawn uniformly.
fn batch_speedup(config: Config, entries: u64) -> f64 {
    let cache = <Ours<_, _> as Cache<u64, u64>>::new(config, 2 * entries);
    fill(&cache, entries);
    // The first hits on an entry move it, and later ones do not.
    (0..4 * entries).for_each(|key| _ = cache.get(&(key % entries)));
    let keys: Vec<_> = Zipf::new(entries, 0.0, 1).take(1 << 20).collect();
    let time = |read: &dyn Fn(&[u64]) -> Vec<Option<u64>>| {
        seconds(|| keys.chunks(KEYS_PER_BATCH).for_each(|keys| drop(black_box(read(keys)))))
    };
    let round = |_| {
        time(&|keys| keys.iter().map(|key| cache.get(key)).collect())
            / time(&|keys| cache.get_batch(keys))
    };
    median((0..ROUNDS).map(round).collect())
}

/// How many times as long as `quick_cache` a walk over a full cache takes.
fn walk_slowdown(ours: impl Fn(&Ours<u64, u64>), theirs: impl Fn(&Quick<u64, u64>)) -> f64 {
    fn time<C: Cache<u64, u64>>(walk: impl Fn(&C)) -> f64 {
        let cache = C::new(Config::Plain, ROOMY);
        fill(&cache, RESIDENT);
        seconds(|| walk(&cache))
    }
    median((0..ROUNDS).map(|_| time(&ours) / time(&theirs)).collect())
}

fn main() {
    println!("get_batch of {KEYS_PER_BATCH} keys, as a multiple of the speed of get:");
    for entries in [2_000, 100_000, 2_000_000] {
        let [plain, server] = [Config::PlainOn16Cores, Config::ServerOn16Cores]
            .map(|config| batch_speedup(config, entries));
        println!("{entries:>9} entries: {plain:.2} plain, {server:.2} server");
    }

    println!("\nOver {RESIDENT} entries, as a multiple of quick_cache's time:");
    let sum = |entries: &mut dyn Iterator<Item = (u64, u64)>| {
        black_box(entries.map(|(_, value)| value).sum::<u64>());
    };
    let iter = walk_slowdown(|cache| sum(&mut cache.iter()), |cache| sum(&mut cache.iter()));
    println!("iter: {iter:.1}");
    for percent in [0, 10, 50] {
        let keep = |key: &u64, _: &u64| black_box(key) % 100 >= percent;
        let retain = walk_slowdown(|cache| cache.retain(keep), |cache| cache.retain(keep));
        println!("retain, removing {percent}%: {retain:.1}");
    }
}
