//! Every kind of call at once, on keys and values of each shape.

use std::time::Duration;

use sharded_arc::{ManualClock, Op, Policy, ShardedArc};

use crate::common::{Drops, Rng, hang_guard, on_threads};
use crate::specimens::{Aligned, Boxed, Empty, Plain, Specimen};

const CAPACITY: u64 = 400;
const SECOND: Duration = Duration::from_secs(1);
const POLICIES: [Policy; 5] =
    [Policy::Arc, Policy::LoopResistantArc, Policy::Lru, Policy::Lfu, Policy::Random];

fn weight_of(key: &impl Specimen) -> u64 {
    1 + key.examine().0.unwrap_or(0) % 5
}

/// A value has the id of its key.
fn assert_pair(key: &impl Specimen, value: &impl Specimen) {
    if let (Some(key), Some(value)) = (key.id(), value.id()) {
        assert_eq!(key, value);
    }
}

fn call_at_random<K: Specimen, V: Specimen>(
    cache: &ShardedArc<K, V>,
    clock: &ManualClock,
    drops: &Drops,
    rng: &mut Rng,
) {
    let keys = if rng.below(2) == 0 { 4 } else { 2 * CAPACITY };
    let id = rng.below(keys);
    let (key, value) = (K::new(id, drops), || V::new(id, drops));
    let check = |value: &V| assert_pair(&key, value);
    match rng.below(2_000) {
        0 => cache.clear(),
        1 => cache.retain(|key, value| {
            assert_pair(key, value);
            rng.below(4) == 0
        }),
        2 => cache.set_capacity(rng.below(CAPACITY)),
        3..8 => cache.set_capacity(CAPACITY),
        8 => cache.iter().for_each(|(key, value)| assert_pair(&key, &value)),
        9 => cache.hottest(8).iter().for_each(|key| _ = key.id()),
        10..20 => cache.run_pending_tasks(),
        20..30 => clock.advance(SECOND),
        30..500 => _ = cache.insert(key, value()),
        500..600 => _ = cache.insert_with_ttl(key, value(), SECOND),
        600..700 => cache.remove(&key).iter().for_each(check),
        700..750 => _ = cache.invalidate(&key),
        750..900 => check(&cache.get_or_insert_with(&key, value)),
        900..1_050 => {
            cache.compute(key.clone(), |old| {
                old.into_iter().for_each(check);
                Op::Put(value())
            });
        }
        // The reader itself retires what it is reading.
        1_050..1_100 => {
            cache.read(&key, |old| {
                let before = old.examine();
                cache.insert(key.clone(), value());
                cache.read(&key, |_| cache.run_pending_tasks());
                assert_eq!(std::hint::black_box(old).examine(), before);
            });
        }
        1_100..1_400 => cache.get(&key).iter().for_each(check),
        _ => _ = cache.read(&key, check),
    }
}

fn survives_every_call_at_once<K: Specimen, V: Specimen>() {
    // Between them, the rounds have each policy, and each pairing of the three switches below.
    for (round, policy) in (0..8_u64).zip(POLICIES.into_iter().cycle()) {
        let [sharded, weighted, listens] = [1, 2, 4].map(|bit| round & bit != 0);
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let mut builder = ShardedArc::<K, V>::builder(CAPACITY)
            .shards(if sharded { 8 } else { 1 })
            .policy(policy)
            .clock(clock.clone());
        if weighted {
            builder = builder.weigher(|key, _| weight_of(key));
        }
        if listens {
            builder = builder
                .insert_listener(|key, value| assert_pair(key, value))
                .removal_listener(|key, value, _| assert_pair(key, value));
        }
        let cache = builder.build();

        on_threads(4, |thread| {
            let mut rng = Rng::new(round * 4 + thread);
            for _ in 0..5_000 {
                call_at_random(&cache, &clock, &drops, &mut rng);
                assert!(cache.weight() <= CAPACITY);
            }
        });

        cache.run_pending_tasks();
        let weights = cache.keys().map(|key| if weighted { weight_of(&key) } else { 1 });
        let weights: Vec<_> = weights.collect();
        assert_eq!((cache.len(), cache.weight()), (weights.len(), weights.iter().sum()));
        assert!(cache.weight() <= cache.capacity());
        drop(cache);
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn entries_that_own_memory_survive_every_call_at_once() {
    hang_guard(survives_every_call_at_once::<Boxed, Boxed>);
}

#[test]
fn entries_without_destructors_survive_every_call_at_once() {
    hang_guard(survives_every_call_at_once::<Plain, Plain>);
}

#[test]
fn over_aligned_entries_survive_every_call_at_once() {
    hang_guard(survives_every_call_at_once::<Aligned, Aligned>);
}

#[test]
fn zero_sized_keys_and_values_survive_every_call_at_once() {
    hang_guard(survives_every_call_at_once::<Boxed, Empty>);
    hang_guard(survives_every_call_at_once::<Empty, Empty>);
    assert_eq!(Empty::alive(), 0);
}
