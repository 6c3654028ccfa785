//! The counts are exact.

use sharded_arc::{ManualClock, Stats};

use crate::common::on_threads;
use crate::setup::{SECOND, Setup, fill, request, setups};

#[test]
fn each_kind_of_event_is_counted() {
    let clock = ManualClock::new();
    let cache = Setup::EXACT.weighted(10).clock(clock.clone()).build();
    cache.insert(0, 4);
    cache.get(&0);
    cache.read(&0, |_| ());
    cache.get(&1);
    cache.insert(1, 5);
    cache.insert(2, 3);
    let midway = cache.stats();
    cache.insert_with_ttl(1, 2, SECOND);
    cache.insert(3, 11);
    clock.advance(SECOND);
    cache.get(&1);
    cache.peek(&0);
    cache.contains_key(&9);
    cache.clear();

    let counts = |stats: Stats| {
        let Stats { hits, misses, inserts, evictions, evicted_weight, .. } = stats;
        let Stats { expirations, refusals, ghost_hits, .. } = stats;
        [hits, misses, inserts, evictions, evicted_weight, expirations, refusals, ghost_hits]
    };
    assert_eq!(counts(midway), [2, 1, 3, 1, 5, 0, 0, 0]);
    assert_eq!(counts(cache.stats() - midway), [0, 1, 1, 0, 0, 1, 1, 1]);
    assert_eq!((cache.stats().lookups(), cache.stats().hit_rate()), (4, 0.5));
}

#[test]
fn no_count_is_lost_to_races_or_to_threads_that_end() {
    for setup in setups() {
        let cache = setup.cache(500);
        let wave =
            |_| on_threads(6, |thread| request(&cache, (0..2_000).map(|n| n % (200 << thread))));
        let hits = (0..4).flat_map(wave).sum::<usize>() as u64;
        let stats = cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.inserts), (hits, 48_000 - hits, 48_000 - hits));

        let (before, len) = (stats, cache.len() as u64);
        on_threads(4, |thread| fill(&cache, (10_000 + thread..20_000).step_by(4)));
        assert_eq!(cache.stats().since(&before).evictions, len + 10_000 - cache.len() as u64);
    }
}
