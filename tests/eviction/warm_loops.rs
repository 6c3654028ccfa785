//! Loops that start after other traffic has filled the cache.

use arc_trace::workload::Zipf;
use sharded_arc::Policy;

use crate::setup::{Cache, Setup, percent, request_all, setups};

const CAPACITY: u64 = 1_024;
/// Beyond the keys of any loop.
const OTHER_KEYS: u64 = 1 << 32;

fn warm_caches() -> impl Iterator<Item = (Setup, Cache)> {
    setups().filter(|setup| setup.policy == Policy::LoopResistantArc).map(|setup| {
        let cache = setup.unweighted(CAPACITY);
        let traffic = Zipf::new(20 * CAPACITY, 0.9, 1).take(10 * CAPACITY as usize);
        request_all(&cache, traffic.map(|key| OTHER_KEYS + key), 1);
        (setup, cache)
    })
}

#[test]
fn most_of_the_cache_comes_to_hold_a_loop() {
    for length in [2 * CAPACITY, 5 * CAPACITY] {
        for (setup, cache) in warm_caches() {
            let hits = (0..8).map(|_| request_all(&cache, 0..length, 1)).last().unwrap();
            assert!(percent(hits, CAPACITY) > 80.0, "{setup:?} had {hits} hits in {length}");
        }
    }
}

#[test]
fn a_scan_or_the_same_scan_twice_leaves_the_hot_set_alone() {
    const HOT: u64 = CAPACITY / 2;
    for (length, laps) in [(20 * CAPACITY, 1), (CAPACITY, 2), (3 * CAPACITY, 2), (8 * CAPACITY, 2)]
    {
        for (setup, cache) in warm_caches() {
            request_all(&cache, (0..HOT).cycle().take(20 * HOT as usize), 1);
            (0..laps).for_each(|_| _ = request_all(&cache, HOT..HOT + length, 1));
            let kept = (0..HOT).filter(|key| cache.contains_key(key)).count() as u64;
            assert!(percent(kept, HOT) >= 98.0, "{setup:?} kept {kept} through {laps} of {length}");
        }
    }
}
