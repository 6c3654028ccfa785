//! How long single hits take while other threads write, and the longest insert during growth.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use arc_bench::caches::{Cache, Moka, Ours, Quick};
use arc_bench::median;
use arc_bench::workloads::{RESIDENT, zipf};

const ROUNDS: usize = 5;
const TURN: Duration = Duration::from_millis(400);
const GROWN: u64 = 10_000_000;

/// Half of the threads read, and half write in turn a key that is read and one that is new, so the
/// cache is always evicting. Returns p50, p99 and p99.9 of the hits, in nanoseconds.
fn hits<C: Cache<u64, u64>>(threads: usize, keys: &[u64]) -> [f64; 3] {
    let (cache, stop) = (&C::new(RESIDENT), &AtomicBool::new(false));
    keys.iter()
        .take(1 << 20)
        .filter(|key| cache.get(key).is_none())
        .for_each(|&key| cache.insert(key, key));
    let stream = |thread: usize| {
        keys.iter().cycle().skip(keys.len() / threads * thread).take_while(|_| !stop.load(Relaxed))
    };
    let mut times: Vec<u32> = thread::scope(|scope| {
        for thread in 0..threads / 2 {
            scope.spawn(move || {
                for (&key, new) in stream(thread).zip((thread as u64 + 1) << 40..) {
                    cache.insert(key, new);
                    cache.insert(new, new);
                }
            });
        }
        let time_hit = move |key| {
            let start = Instant::now();
            let value = black_box(cache.get(key));
            let elapsed = start.elapsed();
            value.map(|_| elapsed.as_nanos() as u32)
        };
        let read = move |thread| {
            scope.spawn(move || stream(thread).filter_map(time_hit).collect::<Vec<_>>())
        };
        let readers: Vec<_> = (threads / 2..threads).map(read).collect();
        thread::sleep(TURN);
        stop.store(true, Relaxed);
        readers.into_iter().flat_map(|reader| reader.join().unwrap()).collect()
    });
    times.sort_unstable();
    [500, 990, 999].map(|permille| times[times.len() * permille / 1000].into())
}

fn longest_insert<C: Cache<u64, u64>>() {
    let cache = C::new(GROWN);
    let time_insert = |key| {
        let start = Instant::now();
        cache.insert(key, key);
        start.elapsed()
    };
    println!("| {} | {:.1?} |", C::NAME, (0..GROWN).map(time_insert).max().unwrap_or_default());
}

fn main() {
    type Measure = fn(usize, &[u64]) -> [f64; 3];
    fn entrant<C: Cache<u64, u64>>() -> (&'static str, Measure) {
        (C::NAME, hits::<C>)
    }
    let caches = [entrant::<Ours<_, _>>(), entrant::<Quick<_, _>>(), entrant::<Moka<_, _>>()];
    let keys = zipf(RESIDENT);

    let clock = median((0..1001).map(|_| Instant::now().elapsed().as_nanos() as f64).collect());
    println!(
        "Nanoseconds for a hit, median of {ROUNDS} rounds, including {clock} to read the clock:\n"
    );
    println!("| Threads | Cache | p50 | p99 | p99.9 |\n|---|---|---|---|---|");
    for threads in [2, 8] {
        let rounds = [(); ROUNDS].map(|()| caches.map(|(_, measure)| measure(threads, &keys)));
        for (index, (name, _)) in caches.iter().enumerate() {
            let [p50, p99, p999] =
                [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[index][at]).collect()));
            println!("| {threads} | {name} | {p50} | {p99} | {p999} |");
        }
    }

    println!("\n| Cache | Longest insert while growing to {GROWN} entries |\n|---|---|");
    longest_insert::<Ours<_, _>>();
    longest_insert::<Quick<_, _>>();
    longest_insert::<Moka<_, _>>();
}
