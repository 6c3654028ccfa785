//! Iteration, and the hottest and coldest keys.

use sharded_arc::Policy;

use crate::common::{ConstantHash, on_threads};
use crate::setup::{Setup, fill, request, setups, sorted};

#[test]
fn keys_present_throughout_come_up_once_while_the_loop_grows_and_shrinks_the_cache() {
    for setup in setups() {
        let cache = setup.cache(u64::MAX);
        fill(&cache, 0..300);
        let mut seen = Vec::new();
        for key in cache.keys() {
            seen.push(key);
            match seen.len() % 200 {
                20 => fill(&cache, 0..3_000),
                40 => cache.retain(|&key, _| key < 300),
                _ => fill(&cache, [key]),
            }
        }
        let seen = sorted(seen);
        assert!(seen.is_sorted_by(|a, b| a < b), "a key came up twice");
        assert_eq!(seen[..300], sorted(0..300));
    }
}

#[test]
fn keys_present_throughout_come_up_once_while_the_loop_empties_a_large_cache() {
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        let cache = setup.cache(u64::MAX);
        fill(&cache, 0..20_000);
        // The first pass shrinks the index as it goes, and the second all at once.
        let kept = cache.keys().filter(|key| *key < 5_000 || cache.remove(key).is_none());
        assert_eq!(sorted(kept), sorted(0..5_000));
        let mut keys = cache.keys();
        let early: Vec<_> = keys.by_ref().take(1_000).collect();
        cache.retain(|&key, _| key < 100);
        assert_eq!(sorted(keys.chain(early).filter(|&key| key < 100)), sorted(0..100));
    }
}

#[test]
fn keys_present_throughout_come_up_once_while_other_threads_write() {
    let cache = Setup::SHARDED.cache(u64::MAX);
    fill(&cache, 0..1_000);
    on_threads(3, |thread| {
        for round in 1..30 {
            match thread {
                0 => assert_eq!(sorted(cache.keys().filter(|&key| key < 1_000)), sorted(0..1_000)),
                1 => fill(&cache, 0..1_000),
                _ => fill(&cache, round * 1_000..(round + 1) * 1_000),
            }
        }
    });
}

#[test]
fn an_iterator_skips_keys_that_were_removed_before_it_reached_them() {
    let cache = Setup::ONE_SHARD.cache(100);
    fill(&cache, 0..100);
    assert_eq!(cache.iter().inspect(|_| cache.clear()).count(), 1);
}

#[test]
fn keys_with_one_hash_are_each_listed_once() {
    let cache = Setup::SHARDED.builder(100).hasher(ConstantHash).build();
    fill(&cache, 0..100);
    assert_eq!(sorted(cache.keys()), sorted(0..100));
    assert_eq!(sorted(cache.hottest(1_000)), sorted(0..100));
    assert_eq!(cache.coldest(7).len(), 7);
}

#[test]
fn the_hottest_keys_are_in_each_policys_order() {
    let orders = [
        (Policy::Arc, [0, 1, 3, 2]),
        (Policy::LoopResistantArc, [0, 1, 3, 2]),
        (Policy::Lru, [3, 0, 1, 2]),
        (Policy::Lfu, [1, 0, 3, 2]),
    ];
    for (policy, mut order) in orders {
        let cache = Setup::EXACT.with(policy).cache(10);
        request(&cache, [0, 1, 2, 1, 1, 0, 3]);
        assert_eq!(cache.hottest(usize::MAX), order, "{policy:?}");
        assert_eq!((cache.hottest(2), cache.hottest(0)), (order[..2].to_vec(), vec![]));
        order.reverse();
        assert_eq!(cache.coldest(3), order[..3], "{policy:?}");
    }
}

#[test]
fn keys_that_were_hit_rank_above_the_others_in_every_shard() {
    for policy in [Policy::Arc, Policy::Lfu] {
        let cache = Setup::SHARDED.with(policy).cache(1_000);
        fill(&cache, 0..1_000);
        on_threads(1, |_| request(&cache, 0..50));
        assert_eq!(sorted(cache.hottest(50)), sorted(0..50));
        assert_eq!(sorted(cache.coldest(950)), sorted(50..1_000));
    }
}

#[test]
fn a_short_ranking_is_the_start_of_a_long_one() {
    for setup in setups() {
        let cache = setup.cache(600);
        request(&cache, (0..1_000).chain((0..1_000).step_by(3)));
        let (hottest, mut coldest) = (cache.hottest(600), cache.coldest(600));
        assert_eq!(cache.hottest(37), hottest[..37]);
        assert_eq!(cache.coldest(37), coldest[..37]);
        coldest.reverse();
        assert_eq!(hottest, coldest);
    }
}
