//! Tables and chunks are replaced and freed while readers are in them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use sharded_arc::{InsertOutcome, ShardedArc};

use crate::common::{Drops, hang_guard};
use crate::race::race;
use crate::specimens::{Boxed, Specimen};

type Cache = ShardedArc<Boxed, Boxed>;

/// Enough for many chunks and several sizes of table.
const KEYS: u64 = 2_000;
const CYCLES: u64 = 10;
/// Every key that is a multiple of this is never removed, in the tests that keep any.
const RESIDENT_EVERY: u64 = 250;

fn put(cache: &Cache, id: u64, drops: &Drops) -> InsertOutcome {
    cache.insert(Boxed::new(id, drops), Boxed::new(id, drops))
}

fn is_present(cache: &Cache, id: u64, drops: &Drops) -> bool {
    cache.read(&Boxed::new(id, drops), |value| value.assert_is(id)).is_some()
}

/// Fills a cache and shrinks it, over and over, while others read it.
fn survives_shrinking_by(shrink: fn(&Cache)) {
    for shards in [1, 4] {
        let (cache, drops) = (Cache::builder(KEYS).shards(shards).build(), Drops::new());
        let cycle = || {
            (0..KEYS).for_each(|id| _ = put(&cache, id, &drops));
            shrink(&cache);
        };
        race(
            2,
            |_, _| (0..CYCLES).for_each(|_| cycle()),
            |rng| _ = is_present(&cache, rng.below(KEYS), &drops),
        );
        cache.run_pending_tasks();
        assert_eq!(drops.alive(), 2 * cache.len());
    }
}

#[test]
fn clear_frees_nothing_that_is_being_read() {
    hang_guard(|| survives_shrinking_by(Cache::clear));
}

#[test]
fn lowering_the_capacity_frees_nothing_that_is_being_read() {
    hang_guard(|| {
        survives_shrinking_by(|cache| {
            cache.set_capacity(3);
            cache.set_capacity(KEYS);
        });
    });
}

#[test]
fn keys_that_stay_are_found_and_listed_once_while_the_rest_come_and_go() {
    let is_resident = |key: &Boxed| key.id().unwrap() % RESIDENT_EVERY == 0;
    let residents = || (0..KEYS).step_by(RESIDENT_EVERY as usize);
    hang_guard(move || {
        for shards in [1, 4] {
            let (cache, drops) = (Cache::builder(KEYS).shards(shards).build(), Drops::new());
            residents().for_each(|id| _ = put(&cache, id, &drops));
            let cycle = || {
                (0..KEYS).for_each(|id| _ = put(&cache, id, &drops));
                cache.retain(|key, _| is_resident(key));
            };
            race(
                2,
                |_, _| (0..CYCLES).for_each(|_| cycle()),
                |rng| {
                    let id = rng.below(KEYS);
                    is_present(&cache, id, &drops);
                    assert!(is_present(&cache, id - id % RESIDENT_EVERY, &drops));
                    if rng.below(1_000) == 0 {
                        let listed = cache.keys().filter(is_resident).filter_map(|key| key.id());
                        let mut listed: Vec<_> = listed.collect();
                        listed.sort_unstable();
                        assert_eq!(listed, Vec::from_iter(residents()));
                    }
                },
            );
            assert_eq!(cache.stats().evictions, 0, "every key fits");
        }
    });
}

#[test]
fn entries_of_any_weight_are_stored_within_a_capacity_that_keeps_changing() {
    const LOW: u64 = 100;
    const HIGH: u64 = 1_000;
    hang_guard(|| {
        let drops = Drops::new();
        let builder = ShardedArc::<u64, Boxed>::builder(HIGH).shards(16);
        let cache = builder.weigher(|_, value| value.id().unwrap()).build();
        // Odd from when the capacity has been lowered until it is about to be raised.
        let phase = AtomicU64::new(0);
        race(
            4,
            |thread, rng| {
                for number in 0..10_000 {
                    let heaviest = if rng.below(20) == 0 { LOW } else { 4 };
                    let value = Boxed::new(1 + rng.below(heaviest), &drops);
                    assert_ne!(cache.insert(rng.below(500), value), InsertOutcome::Refused);
                    if thread == 0 && number % 200 == 0 {
                        cache.set_capacity(LOW);
                        phase.fetch_add(1, SeqCst);
                    } else if thread == 0 && number % 200 == 100 {
                        phase.fetch_add(1, SeqCst);
                        cache.set_capacity(HIGH);
                    }
                }
            },
            |rng| {
                cache.read(&rng.below(500), Boxed::id);
                let (before, weight, after) =
                    (phase.load(SeqCst), cache.weight(), phase.load(SeqCst));
                assert!(weight <= if before == after && before % 2 == 1 { LOW } else { HIGH });
            },
        );
        assert_eq!(cache.weight(), cache.values().filter_map(|value| value.id()).sum());
    });
}
