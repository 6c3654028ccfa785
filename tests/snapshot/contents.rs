//! Which entries come back, and where in the policy's order.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};

use sharded_arc::{Builder, Policy, RestoreReport, ShardedArc};

use crate::common::{ConstantHash, IdentityHash, Rng, SeededHash};
use crate::{numbers, snapshot_of};

fn exact(capacity: u64) -> Builder<u64, u64> {
    ShardedArc::builder(capacity).shards(1).exact_order(true)
}

/// A cache that has served enough skewed traffic to fill both lists and move its target.
fn used<S: BuildHasher>(builder: Builder<u64, u64, S>) -> ShardedArc<u64, u64, S> {
    let (cache, mut rng) = (builder.build(), Rng::new(1));
    for _ in 0..20 * cache.capacity() {
        let span = 1 + rng.below(4 * cache.capacity());
        let key = rng.below(span);
        cache.get_or_insert_with(&key, || key * 3);
    }
    cache
}

fn restored<S, T: BuildHasher>(
    from: &ShardedArc<u64, u64, S>,
    builder: Builder<u64, u64, T>,
) -> (ShardedArc<u64, u64, T>, RestoreReport) {
    let cache = builder.build();
    let report = cache.restore(&snapshot_of(from)[..]).unwrap();
    (cache, report)
}

fn contents<S: BuildHasher>(cache: &ShardedArc<u64, u64, S>) -> BTreeMap<u64, u64> {
    cache.iter().collect()
}

/// The lengths of T1 and T2, and the target as a share of the capacity, in thousandths.
fn split<S>(cache: &ShardedArc<u64, u64, S>) -> (usize, usize, u64) {
    let (t1, t2, target) = cache
        .shard_states()
        .iter()
        .fold((0, 0, 0.0), |sum, shard| (sum.0 + shard.t1, sum.1 + shard.t2, sum.2 + shard.target));
    (t1, t2, (1000.0 * target / cache.capacity() as f64).round() as u64)
}

#[test]
fn every_ordered_policy_gets_its_lists_back_in_order() {
    for policy in [Policy::Arc, Policy::LoopResistantArc, Policy::Lru, Policy::Lfu] {
        let saved = used(exact(200).policy(policy));
        let (cache, report) = restored(&saved, exact(200).policy(policy));
        assert_eq!(report.restored, 200);
        assert_eq!(contents(&cache), contents(&saved));
        assert_eq!(cache.hottest(200), saved.hottest(200), "{policy:?}");
        assert_eq!(split(&cache), split(&saved), "{policy:?}");
    }
}

#[test]
fn any_policy_restores_into_any_other() {
    use Policy::*;
    let policies = [Arc, LoopResistantArc, Lru, Lfu, Random];
    for saved in policies.map(|policy| used(exact(50).policy(policy))) {
        for policy in policies {
            assert_eq!(contents(&restored(&saved, exact(50).policy(policy)).0), contents(&saved));
        }
    }
}

#[test]
fn the_lists_and_the_split_survive_another_capacity_shard_count_and_hasher() {
    let saved = used(ShardedArc::builder(1_000).shards(4).hasher(SeededHash(1)));
    let (t1, t2, target) = split(&saved);
    assert!(t1 > 0 && t2 > 0 && target > 0);
    for (capacity, shards) in [(1_000, 1), (1_000, 64), (5_000, 16), (u64::MAX, 2)] {
        let builder = ShardedArc::builder(capacity).shards(shards).hasher(IdentityHash::new());
        let (cache, _) = restored(&saved, builder);
        assert_eq!(contents(&cache), contents(&saved));
        assert_eq!(split(&cache), (t1, t2, target), "{capacity} in {shards} shards");
    }
}

#[test]
fn keys_that_share_a_hash_are_all_saved() {
    let saved = used(exact(30).hasher(ConstantHash));
    assert_eq!(contents(&restored(&saved, exact(30).hasher(ConstantHash)).0), contents(&saved));
}

#[test]
fn hits_towards_promotion_are_kept() {
    let saved = exact(10).promote_after(3).build();
    saved.insert(1, 1);
    saved.get(&1);
    let (cache, _) = restored(&saved, exact(10).promote_after(3));
    let t2_after_a_hit = || cache.get(&1).map(|_| split(&cache).1);
    assert_eq!([t2_after_a_hit(), t2_after_a_hit()], [Some(0), Some(1)]);
}

#[test]
fn less_room_keeps_the_hottest_and_evicts_nothing() {
    let saved = used(ShardedArc::builder(1_000).shards(4));
    for capacity in [0, 1, 100, 999] {
        let (cache, report) = restored(&saved, ShardedArc::builder(capacity as u64).shards(8));
        assert_eq!(
            BTreeSet::from_iter(cache.keys()),
            saved.hottest(capacity).into_iter().collect()
        );
        assert_eq!((report.restored, report.did_not_fit), (capacity, 1_000 - capacity));
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn an_entry_too_heavy_for_the_room_makes_way_for_colder_ones() {
    let saved = exact(10).build();
    for (key, weight) in [(1, 30), (2, 30), (3, 50), (4, 60), (5, 1_000)] {
        saved.insert(key, weight);
    }
    let (cache, report) = restored(&saved, exact(100).weigher(|_, &weight| weight));
    assert_eq!((cache.hottest(5), cache.weight(), report.did_not_fit), (vec![4, 2], 90, 3));
}

#[test]
fn what_the_cache_holds_is_neither_overwritten_nor_evicted() {
    let saved = exact(10).build();
    (0..10).for_each(|key| _ = saved.insert(key, key));
    let cache = exact(4).build();
    cache.insert(9, 900);
    cache.insert(50, 500);

    let report = cache.restore(&snapshot_of(&saved)[..]).unwrap();
    assert_eq!(contents(&cache), [(7, 7), (8, 8), (9, 900), (50, 500)].into());
    assert_eq!((report.restored, report.already_present, report.did_not_fit), (2, 1, 7));
}

#[test]
fn a_cache_that_is_mostly_its_own_entries_keeps_its_split() {
    let cache = used(exact(200));
    cache.invalidate(&cache.coldest(1)[0]);
    let target = split(&cache).2;
    let saved = exact(1).build();
    saved.insert(u64::MAX, 0);
    assert_eq!(cache.restore(&snapshot_of(&saved)[..]).unwrap().restored, 1);
    assert!(target > 0 && split(&cache).2 == target);
}

#[test]
fn restored_entries_are_announced_and_are_no_lookups() {
    let heard = Arc::new(Mutex::new(BTreeSet::new()));
    let log = Arc::clone(&heard);
    let builder = exact(10).insert_listener(move |&key, _| _ = log.lock().unwrap().insert(key));
    let stats = restored(&numbers(3), builder).0.stats();
    assert_eq!((stats.inserts, stats.lookups()), (3, 0));
    assert_eq!(*heard.lock().unwrap(), [0, 1, 2].into());
}

#[test]
fn saving_changes_neither_the_order_nor_the_stats() {
    let cache = used(exact(100));
    let before = (cache.hottest(100), cache.stats());
    snapshot_of(&cache);
    assert_eq!((cache.hottest(100), cache.stats()), before);
}

#[test]
fn snapshots_can_follow_one_another_in_a_stream() {
    let lens = [20_000, 0, 3];
    let stream = lens.map(|len| snapshot_of(&numbers(len))).concat();
    let mut reader = &stream[..];
    for len in lens {
        let cache = ShardedArc::new(len);
        cache.restore(&mut reader).unwrap();
        assert_eq!(contents(&cache), contents(&numbers(len)));
    }
}
