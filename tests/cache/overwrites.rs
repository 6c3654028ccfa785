//! A large shard relinks overwritten entries in batches. That must end in the same order, except that
//! a calm shard that is being read takes an overwrite as it takes a hit.

use std::fmt::Debug;

use crate::common::Rng;
use crate::setup::{Cache, Setup, count_present, fill, request, sorted};

/// Gives the same writes to a default cache and to one whose listener makes it relink at once.
fn check_against_relinking_at_once<V: Clone + Debug + PartialEq + 'static>(value: fn(u64) -> V) {
    let caches: [Cache<u64, V>; 2] = [
        Setup::ONE_SHARD.cache(600),
        Setup::ONE_SHARD.builder(600).insert_listener(|_, _| ()).build(),
    ];
    let order = |cache: &Cache<u64, V>| (cache.hottest(usize::MAX), cache.shard_states());
    let mut rng = Rng::new(1);
    for step in 0..60_000 {
        // Long runs of overwrites take turns with runs that evict.
        let keys = [8, 200, 900, 2_000][step as usize / 250 % 4];
        let (key, operation) = (rng.below(keys), rng.below(1_000));
        let [batched, at_once] = caches.each_ref().map(|cache| match operation {
            0..10 => format!("{:?}", cache.remove(&key)),
            10..13 => format!("{:?}", order(cache)),
            // To either side of the size at which batching starts.
            13 => format!("{:?}", cache.set_capacity([200, 256, 600][key as usize % 3])),
            _ => format!("{:?}", cache.insert(key, value(step))),
        });
        assert_eq!(batched, at_once, "step {step}");
    }
    assert_eq!(order(&caches[0]), order(&caches[1]));
    assert!(caches[0].iter().all(|(key, value)| caches[1].get(&key) == Some(value)));
}

#[test]
fn writes_leave_the_order_that_relinking_at_once_would() {
    check_against_relinking_at_once(|step| step);
    // Values that need dropping go in smaller batches.
    check_against_relinking_at_once(|step| step.to_string());
}

#[test]
fn a_replay_puts_its_hits_after_the_overwrites_before_them() {
    let cache = Setup::ONE_SHARD.cache(1_000);
    fill(&cache, 0..500);
    fill(&cache, [0, 1, 2, 1]);
    // Enough to fill a buffer, so the reader replays some of them itself.
    (100..140).for_each(|key| assert_eq!(cache.get(&key), Some(1)));
    let expected: Vec<_> = (100..140).rev().chain([1, 2, 0]).collect();
    assert_eq!(cache.hottest(expected.len()), expected);
}

/// A calm cache with `0..1_000` in T2, oldest first, and no hit waiting.
fn calm_cache(capacity: u64) -> Cache {
    let cache = Setup::ONE_SHARD.cache(capacity);
    fill(&cache, (0..1_000).cycle().take(4_000));
    cache.run_pending_tasks();
    cache
}

/// Overwrites `key` while it has a hit waiting, which tells a calm shard that it is being read.
fn read_and_overwrite(cache: &Cache, key: u64) {
    assert_eq!(request(cache, [key]), 1);
    fill(cache, [key]);
}

#[test]
fn a_calm_shard_keeps_the_order_of_overwrites_only_until_it_is_read() {
    for (is_read, expected) in [(false, [5, 7, 6]), (true, [7, 6, 5])] {
        let cache = calm_cache(1_000);
        if is_read {
            read_and_overwrite(&cache, 0);
        }
        cache.run_pending_tasks();
        fill(&cache, [6, 7, 5]);
        assert_eq!(cache.hottest(3), expected);
        // Looking at the order ends the calm.
        fill(&cache, [16, 17, 15]);
        assert_eq!(cache.hottest(3), [15, 17, 16]);
    }
}

#[test]
fn no_overwrite_in_a_calm_shard_is_lost_to_the_evictor() {
    let cache = calm_cache(1_000);
    read_and_overwrite(&cache, 0);
    // The first batch of these is moved, and the rest are marked.
    fill(&cache, 1..100);
    cache.set_capacity(100);
    assert_eq!(count_present(&cache, 0..100), 100);
}

#[test]
fn an_overwrite_in_a_calm_shard_promotes_from_t1_once() {
    let cache = calm_cache(2_000);
    read_and_overwrite(&cache, 0);
    fill(&cache, [1_000, 1_001, 1_002, 1_000, 5]);
    let state = &cache.shard_states()[0];
    assert_eq!((state.t1, state.t2), (2, 1_001));
    // A mark left on it would lift it above 5, which is marked and older.
    assert_eq!(cache.hottest(3), [5, 1_000, 0]);
}

#[test]
fn the_lists_stay_whole_through_calm_spells() {
    let mut rng = Rng::new(2);
    let cache = calm_cache(1_100);
    for spell in 0..30 {
        let ends = [cache.hottest(1)[0], cache.coldest(1)[0]];
        fill(&cache, (0..1_000).cycle().take(3_000));
        for _ in 0..3_000 {
            let key = [rng.below(1_000), rng.below(4), ends[0], ends[1]][rng.below(4) as usize];
            match rng.below(100) {
                0 => _ = cache.remove(&key),
                1..50 => _ = cache.get(&key),
                _ => _ = cache.insert(key, spell),
            }
        }
        let (hottest, mut coldest) = (cache.hottest(usize::MAX), cache.coldest(usize::MAX));
        coldest.reverse();
        assert_eq!(hottest, coldest);
        assert_eq!(sorted(hottest), sorted(cache.keys()));
    }
}

/// A bad case for marks: each calm spell leaves them on entries that are never used again.
#[test]
fn overwriting_each_key_that_is_read_stays_within_a_point_of_exact_arc() {
    const SPELLS: u64 = 30;
    const REQUESTS: u64 = 6_000;
    let [exact, default] = [Setup::EXACT, Setup::ONE_SHARD].map(|setup| {
        let (cache, mut rng): (Cache, _) = (setup.cache(1_000), Rng::new(3));
        let mut live: Vec<u64> = (0..750).collect();
        for _ in 0..SPELLS {
            for _ in 0..REQUESTS {
                let key = live[rng.below(750) as usize];
                cache.insert(key, cache.get(&key).unwrap_or(0) + 1);
            }
            (0..250).for_each(|_| live[rng.below(750) as usize] += 750);
        }
        100.0 * cache.stats().hit_rate()
    });
    println!("exact {exact:.2}%, default {default:.2}%");
    assert!(exact - default <= 1.0);
}
