//! What a read that misses teaches the policy.

use std::ops::Range;

use sharded_arc::Policy;

use crate::setup::{Cache, Setup, assert_all_reach, percent, request_all, setups};

fn target(cache: &Cache) -> f64 {
    cache.shard_states().iter().map(|shard| shard.target).sum()
}

fn write(cache: &Cache, keys: Range<u64>) {
    keys.for_each(|key| _ = cache.insert(key, 1));
}

/// Counts the hits, and inserts nothing.
fn read(cache: &Cache, keys: Range<u64>) -> u64 {
    keys.filter_map(|key| cache.get(&key)).count() as u64
}

/// Writes `keys` in batches and reads each batch once. Returns the share that was found.
fn hand_off(cache: &Cache, keys: Range<u64>, batch: u64) -> f64 {
    let found = keys.clone().step_by(batch as usize).map(|first| {
        write(cache, first..first + batch);
        read(cache, first..first + batch)
    });
    percent(found.sum(), keys.end - keys.start)
}

/// A full cache of 1,000 whose hot keys are `0..500`, and which has just evicted `1_000..1_100`.
fn with_ghosts(cache: Cache) -> Cache {
    request_all(&cache, (0..500).cycle().take(1_500).chain(500..1_000).chain(500..900), 1);
    write(&cache, 9_000..9_500);
    write(&cache, 1_000..1_300);
    // A shard that has had few of those writes may still have one of the keys.
    assert!((1_000..1_100).filter(|key| cache.invalidate(key)).count() < 10);
    cache
}

#[test]
fn keys_that_are_written_first_stay_until_they_are_read() {
    for batch in [5, 20, 100] {
        assert_all_reach(95.0, |setup| hand_off(&setup.unweighted(1_000), 0..20_000, batch));
    }
}

#[test]
fn weighted_keys_that_are_written_first_stay_until_they_are_read() {
    assert_all_reach(95.0, |setup| {
        let cache = setup.builder(4_000).weigher(|key, _| 1 + key % 7).build();
        hand_off(&cache, 0..20_000, 50)
    });
}

#[test]
fn a_miss_and_its_insert_count_as_one_ghost_hit() {
    for setup in setups() {
        let [written, read_first] = [(); 2].map(|()| with_ghosts(setup.unweighted(1_000)));
        let before = target(&written);
        write(&written, 1_000..1_100);
        request_all(&read_first, 1_000..1_100, 1);

        let ghost_hits = [&written, &read_first].map(|cache| cache.stats().ghost_hits);
        assert!(ghost_hits[0] > 50 && ghost_hits[1] <= 100, "{setup:?}: {ghost_hits:?}");
        let [once, after_miss] = [written, read_first].map(|cache| target(&cache) - before);
        assert!((after_miss - once).abs() < once / 10.0, "{setup:?}: {once} and {after_miss}");
    }
}

#[test]
fn in_exact_order_a_miss_changes_nothing() {
    let setup = Setup { policy: Policy::Arc, shards: 1 };
    let cache = with_ghosts(setup.builder(1_000).exact_order(true).build());
    let before = cache.shard_states();
    assert_eq!(read(&cache, 1_000..1_100), 0);
    cache.run_pending_tasks();
    assert_eq!(cache.shard_states(), before);
}

#[test]
fn scans_leave_the_hot_set_alone() {
    let scans: [fn(&Cache, Range<u64>); 3] =
        [|cache, keys| _ = request_all(cache, keys, 1), |cache, keys| _ = read(cache, keys), write];
    for scan in scans {
        assert_all_reach(100.0, |setup| {
            let cache = setup.unweighted(1_000);
            request_all(&cache, (0..800).cycle().take(2_400), 1);
            scan(&cache, 1_000..11_000);
            percent(read(&cache, 0..800), 800)
        });
    }
}

#[test]
fn a_few_evicted_keys_that_are_polled_leave_the_hot_set_alone() {
    assert_all_reach(100.0, |setup| {
        let cache = with_ghosts(setup.unweighted(1_000));
        (0..500).for_each(|_| _ = read(&cache, 1_000..1_020));
        read(&cache, 0..500);
        write(&cache, 2_000..5_000);
        percent(read(&cache, 0..500), 500)
    });
}
