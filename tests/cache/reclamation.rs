//! Values are dropped when they should be. The heap itself is measured in `crates/memory-tests/`.

use std::sync::Arc;
use std::thread;

use sharded_arc::{ManualClock, Op};

use crate::common::{Counted, Drops, Gate, Rng, on_threads};
use crate::setup::{Cache, SECOND, Setup, setups};

fn insert_all(cache: &Cache<u64, Counted>, drops: &Drops, keys: std::ops::Range<u64>) {
    for key in keys {
        cache.insert(key, drops.value(key));
    }
}

#[test]
fn dropping_the_cache_drops_each_key_and_value_once() {
    for setup in setups() {
        for capacity in [1_000, 300] {
            let (cache, keys, values) = (setup.cache(capacity), Drops::new(), Drops::new());
            (0..1_000).for_each(|id| _ = cache.insert(keys.value(id), values.value(id)));
            drop(cache);
            assert_eq!((keys.dropped(), values.dropped()), (1_000, 1_000));
        }
    }
}

#[test]
fn removals_drop_their_values_before_returning() {
    for setup in setups() {
        for builder in [setup.builder(2_000), setup.builder(2_000).removal_listener(|_, _, _| ())] {
            let (cache, drops) = (builder.build(), Drops::new());
            insert_all(&cache, &drops, 0..1_000);
            cache.remove(&0);
            assert_eq!(drops.alive(), 999);
            cache.invalidate(&1);
            assert_eq!(drops.alive(), 998);
            cache.remove_if(&2, |_| true);
            assert_eq!(drops.alive(), 997);
            cache.compute(3, |_| Op::Remove);
            assert_eq!(drops.alive(), 996);
            cache.retain(|&key, _| key >= 500);
            assert_eq!(drops.alive(), 500);
            cache.clear();
            assert_eq!(drops.alive(), 0);
        }
    }
}

#[test]
fn a_removal_drops_its_value_though_other_threads_write_to_the_shard() {
    let cache = Setup::ONE_SHARD.builder(1_000).removal_listener(|_, _, _| ()).build();
    on_threads(4, |key| {
        let drops = Drops::new();
        for round in 0..10_000 {
            cache.insert(key, drops.value(round));
            match round % 3 {
                0 => _ = cache.remove(&key),
                1 => _ = cache.invalidate(&key),
                _ => _ = cache.compute(key, |_| Op::Remove),
            }
            assert_eq!(drops.alive(), 0, "round {round}");
        }
    });
}

#[test]
fn any_thread_can_drop_what_sleeping_threads_replaced() {
    for setup in setups() {
        let (cache, drops, asleep) = (setup.cache(2_000), Drops::new(), Gate::new());
        insert_all(&cache, &drops, 0..1_000);
        thread::scope(|scope| {
            for key in 0..8 {
                let (cache, drops, asleep) = (&cache, &drops, &asleep);
                scope.spawn(move || {
                    cache.read(&key, |_| ());
                    cache.insert(key, drops.value(key));
                    asleep.pass();
                });
            }
            asleep.wait_for_arrivals(8);
            cache.run_pending_tasks();
            let dropped = drops.dropped();
            asleep.open();
            assert_eq!(dropped, 8);
        });
    }
}

#[test]
fn evicted_and_replaced_values_wait_in_a_small_batch() {
    for setup in setups() {
        let (cache, drops, mut rng) = (setup.cache(10_000), Drops::new(), Rng::new(1));
        let batch = (64 * setup.shards).min(2_000);
        for _ in 0..50_000 {
            cache.insert(rng.below(20_000), drops.value(0));
            assert!(drops.alive() <= cache.len() + batch);
        }
    }
}

#[test]
fn heavy_values_do_not_wait_for_a_batch_to_fill() {
    for setup in setups() {
        let cache = setup.builder(10_000).weigher(|_, _| 2_500).build();
        let drops = Drops::new();
        for key in 0..1_000 {
            cache.insert(key % 50 / 2, drops.value(key));
            assert!(drops.alive() <= 5);
        }
    }
}

#[test]
fn a_stalled_reader_holds_back_only_what_it_reads() {
    for setup in setups() {
        let (cache, drops, gate) = (setup.cache(500), Drops::new(), Gate::new());
        insert_all(&cache, &drops, 7..500);
        thread::scope(|scope| {
            let reader = scope.spawn(|| cache.read(&7, |value| (gate.pass(), value.id).1));
            gate.wait_for_arrivals(1);
            insert_all(&cache, &drops, 0..5_000);
            cache.clear();
            let alive = drops.alive();
            gate.open();
            assert_eq!((alive, reader.join().unwrap()), (1, Some(7)));
        });
        cache.run_pending_tasks();
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn values_that_readers_held_back_do_not_swell_later_batches() {
    fn overwrite_while_reading(cache: &Cache<u64, Counted>, drops: &Drops, key: u64) {
        cache.read(&key, |_| match key {
            0 => insert_all(cache, drops, 0..1_000),
            _ => overwrite_while_reading(cache, drops, key - 1),
        });
    }
    let (cache, drops) = (Setup::ONE_SHARD.cache(1_000), Drops::new());
    insert_all(&cache, &drops, 0..1_000);
    overwrite_while_reading(&cache, &drops, 199);
    assert!(drops.alive() >= 1_200);
    insert_all(&cache, &drops, 0..100);
    assert!(drops.alive() <= 1_032, "{}", drops.alive());
}

#[test]
fn ghosts_keep_no_key_alive() {
    let (cache, key) = (Setup::EXACT.cache(2), Arc::new(0));
    cache.insert(Arc::new(1), ());
    cache.get(&Arc::new(1));
    cache.insert(Arc::clone(&key), ());
    cache.insert(Arc::new(2), ());
    cache.run_pending_tasks();
    assert_eq!((cache.shard_states()[0].b1, Arc::strong_count(&key)), (1, 1));
}

#[test]
fn every_value_is_dropped_once_after_mixed_traffic() {
    for setup in setups() {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let builder = setup.builder(600).weigher(|_, value: &Counted| value.id % 7);
        let cache = builder.time_to_idle(SECOND * 20).clock(clock.clone()).build();
        on_threads(4, |thread| {
            let mut rng = Rng::new(thread);
            for _ in 0..10_000 {
                let key = rng.below(400);
                match rng.below(1_000) {
                    0 => cache.clear(),
                    1 => cache.retain(|key, _| key % 2 == 0),
                    2..20 => clock.advance(SECOND),
                    20..100 => _ = cache.remove(&key),
                    100..200 => _ = cache.compute(key, |_| Op::Put(drops.value(key))),
                    200..500 => _ = cache.insert(key, drops.value(key)),
                    _ => assert!(cache.get(&key).is_none_or(|value| value.id == key)),
                }
            }
        });
        cache.run_pending_tasks();
        assert_eq!(drops.alive(), cache.len());
        drop(cache);
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn with_eager_drop_a_write_drops_all_that_it_displaces() {
    for setup in setups() {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let builder = setup.builder(2_000).eager_drop(true).weigher(|_, value: &Counted| value.id);
        let cache = builder.clock(clock.clone()).time_to_live(500 * SECOND).build();
        let mut rng = Rng::new(1);
        for step in 0..3_000 {
            let (key, weight) = (rng.below(900), if step % 100 == 0 { 700 } else { 1 + step % 7 });
            match step % 3 {
                0 => _ = cache.insert(key, drops.value(weight)),
                1 => _ = cache.compute(key, |_| Op::Put(drops.value(weight))),
                _ => _ = cache.get_or_insert_with(&key, || drops.value(weight)),
            }
            clock.advance(SECOND);
            assert_eq!(drops.alive(), cache.len(), "step {step}");
        }
    }
}

#[test]
fn with_eager_drop_only_a_reader_keeps_a_replaced_value() {
    let (cache, drops) = (Setup::ONE_SHARD.builder(100).eager_drop(true).build(), Drops::new());
    insert_all(&cache, &drops, 0..100);
    cache.read(&0, |_| {
        insert_all(&cache, &drops, 0..100);
        assert_eq!(drops.alive(), 101);
    });
    insert_all(&cache, &drops, 1..2);
    assert_eq!(drops.alive(), 100);
}
