//! One capacity, strictly kept, with the shards invisible.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use sharded_arc::{InsertOutcome, ShardedArc};

use crate::common::{ConstantHash, IdentityHash, Rng, hang_guard, on_threads};
use crate::setup::{Setup, count_present, fill, request, setups};

#[test]
fn as_many_keys_as_the_capacity_are_all_kept() {
    for shards in [0, 1, 2, 3, 8, 64, 1_000, usize::MAX] {
        for capacity in [100, 1_001, 20_000] {
            let cache = ShardedArc::builder(capacity).shards(shards).build();
            fill(&cache, 0..capacity);
            assert_eq!(count_present(&cache, 0..capacity), capacity as usize);
        }
    }
}

#[test]
fn nothing_is_evicted_while_threads_fill_the_cache_exactly() {
    for setup in setups() {
        let cache = setup.cache(4_000);
        // Each key comes from two threads, and is removed in between by some.
        on_threads(8, |thread| {
            for key in (thread / 2..4_000).step_by(4) {
                cache.insert(key, 1);
                if key % 3 == 0 {
                    cache.invalidate(&key);
                    cache.insert(key, 1);
                }
            }
        });
        assert_eq!((cache.len(), cache.stats().evictions), (4_000, 0));
    }
}

#[test]
fn a_tiny_cache_stores_each_new_key() {
    for setup in setups() {
        for capacity in 1..=10 {
            let tiny = Setup { shards: 64, ..setup }.cache(capacity);
            let shrunk = Setup { shards: 64, ..setup }.cache(10_000);
            shrunk.set_capacity(capacity);
            for key in 0..200 {
                for cache in [&tiny, &shrunk] {
                    assert_eq!(cache.insert(key, key), InsertOutcome::Added);
                    assert_eq!(cache.get(&key), Some(key));
                    assert_eq!(cache.len() as u64, capacity.min(key + 1));
                }
            }
        }
    }
}

#[test]
#[ignore = "slow"]
fn a_million_inserts_never_take_the_length_over_the_capacity() {
    for capacity in [7, 1_000, 1_001] {
        for threads in [1, 8] {
            let cache = ShardedArc::builder(capacity).shards(32).build();
            on_threads(threads, |thread| {
                for key in (thread..1_000_000).step_by(threads as usize) {
                    cache.insert(key, ());
                    assert!(cache.len() as u64 <= capacity);
                }
            });
            assert_eq!(cache.keys().count(), cache.len());
            assert_eq!(cache.len() as u64, capacity);
        }
    }
}

#[test]
fn a_capacity_of_zero_stores_nothing_and_the_largest_stores_all() {
    for setup in setups() {
        let (none, all) = (setup.cache(0), setup.cache(u64::MAX));
        assert_eq!(none.insert(1, 1), InsertOutcome::Refused);
        assert_eq!((none.get(&1), none.is_empty()), (None, true));
        fill(&all, 0..5_000);
        assert_eq!(count_present(&all, 0..5_000), 5_000);
    }
}

#[test]
fn keys_that_all_fall_in_one_shard_may_use_the_whole_capacity() {
    let cache = Setup::SHARDED.builder(300).hasher(ConstantHash).build();
    fill(&cache, 0..300);
    assert_eq!(count_present(&cache, 0..300), 300);
    fill(&cache, 300..900);
    assert_eq!((cache.len(), cache.keys().count()), (300, 300));
}

#[test]
fn an_identity_hash_spreads_regular_keys_over_the_shards() {
    for stride in [1, 4_096, 1 << 32, 1 << 48] {
        let cache = Setup::SHARDED.builder(16_000).hasher(IdentityHash::new()).build();
        fill(&cache, (0..16_000).map(|key| key * stride));
        for state in cache.shard_states() {
            assert!((700..1_300).contains(&state.t1), "stride {stride}: {state:?}");
        }
    }
}

#[test]
fn shrinking_keeps_the_entries_that_were_hit_and_growing_evicts_nothing() {
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        let cache = setup.cache(4_000);
        request(&cache, (0..4_000).chain(0..200));
        cache.set_capacity(1_000);
        assert_eq!((cache.len(), count_present(&cache, 0..200)), (1_000, 200));

        cache.set_capacity(8_000);
        fill(&cache, 10_000..17_000);
        assert_eq!((cache.len(), cache.stats().evictions), (8_000, 3_000));

        cache.set_capacity(0);
        assert!(cache.shard_states().iter().all(|state| *state == Default::default()));
    }
}

#[test]
fn a_new_capacity_holds_from_the_moment_it_is_set_under_traffic() {
    for setup in setups() {
        hang_guard(move || {
            let (cache, done) = (setup.weighted(5_000).build(), AtomicBool::new(false));
            on_threads(4, |thread| {
                let mut rng = Rng::new(thread);
                while thread != 0 && !done.load(SeqCst) {
                    let heaviest = if rng.below(100) == 0 { 3_000 } else { 10 };
                    cache.insert(rng.below(3_000), 1 + rng.below(heaviest));
                    cache.get(&rng.below(3_000));
                }
                if thread == 0 {
                    let excesses = [5_000, 0, 300, 10_000, 1, 2_500].repeat(4).into_iter();
                    let excesses = excesses.map(|capacity| {
                        cache.set_capacity(capacity);
                        thread::yield_now();
                        (0..2_000).filter(|_| cache.weight() > capacity).count()
                    });
                    let excesses: usize = excesses.sum();
                    done.store(true, SeqCst);
                    assert_eq!(excesses, 0);
                }
            });
            assert_eq!(cache.values().sum::<u64>(), cache.weight());
            assert_eq!(cache.values().count(), cache.len());
        });
    }
}

#[test]
fn threads_that_all_resize_leave_the_cache_within_the_last_capacity() {
    hang_guard(|| {
        let cache = Setup::SHARDED.cache(1_000);
        on_threads(4, |thread| {
            let mut rng = Rng::new(thread);
            for _ in 0..200 {
                fill(&cache, (0..100).map(|_| rng.below(5_000)));
                cache.set_capacity(rng.below(500));
            }
        });
        assert!(cache.weight() <= cache.capacity());
        assert_eq!(cache.keys().count(), cache.len());
    });
}
