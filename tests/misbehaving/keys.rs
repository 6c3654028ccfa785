//! Poor hashes, and keys whose `Hash` or `Eq` lies.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher};

use sharded_arc::{Equivalent, Op, ShardedArc};

use crate::common::{
    ConstantHash, Counted, Drops, IdentityHash, Rng, SeededHash, hang_guard, on_threads,
};
use crate::polling::finish;

#[test]
fn a_constant_hash_gives_right_answers() {
    let cache = ShardedArc::builder(400).shards(8).hasher(ConstantHash).build();
    let (mut model, mut rng) = (HashMap::new(), Rng::new(1));
    for step in 0..20_000 {
        let key = rng.below(400);
        match rng.below(6) {
            0 => assert_eq!(cache.remove(&key), model.remove(&key)),
            1 => assert_eq!(cache.get(&key), model.get(&key).copied()),
            2 => assert_eq!(
                cache.get_or_insert_with(&key, || step),
                *model.entry(key).or_insert(step)
            ),
            _ => _ = (cache.insert(key, step), model.insert(key, step)),
        }
    }
    assert_eq!((cache.len(), cache.iter().collect()), (model.len(), model));
}

#[test]
fn a_constant_hash_keeps_the_capacity_under_racing_threads() {
    hang_guard(|| {
        let cache = ShardedArc::builder(300).shards(8).hasher(ConstantHash).build();
        on_threads(4, |thread| {
            let mut rng = Rng::new(thread);
            for key in (0..4_000).map(|_| rng.below(1_000)) {
                assert_eq!(cache.get_or_insert_with(&key, || key), key);
                assert!(cache.len() <= 300);
            }
        });
        assert_eq!((cache.len(), cache.keys().count()), (300, 300));
        assert_eq!((cache.hottest(5).len(), cache.coldest(usize::MAX).len()), (5, 300));
    });
}

#[test]
fn an_identity_hash_spreads_sequential_keys_over_the_shards() {
    for shift in [0, 8, 32, 48] {
        let cache = ShardedArc::builder(16_000).shards(16).hasher(IdentityHash::new()).build();
        let keys = || (0..16_000_u64).map(|key| key << shift);
        keys().for_each(|key| _ = cache.insert(key, key));
        assert!(keys().all(|key| cache.peek(&key) == Some(key)));
        for state in cache.shard_states() {
            assert!((800..1_200).contains(&state.t1), "{state:?} for keys shifted by {shift}");
        }
    }
}

thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });

/// Differs on each call.
fn whim() -> u64 {
    CALLS.replace(CALLS.get() + 1)
}

#[derive(Clone, Copy, Debug)]
enum Lie {
    ChangingHash,
    NeverEqual,
    AlwaysEqual,
    EqualByTurns,
    EqualAtRandom,
}

#[derive(Clone)]
struct Liar(Counted, Lie);

impl Hash for Liar {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let drift = if let Lie::ChangingHash = self.1 { whim() % 3 } else { 0 };
        (self.0.id / 2 + drift).hash(state);
    }
}

impl PartialEq for Liar {
    fn eq(&self, other: &Self) -> bool {
        match self.1 {
            Lie::ChangingHash => self.0 == other.0,
            Lie::NeverEqual => false,
            Lie::AlwaysEqual => true,
            Lie::EqualByTurns => whim() % 2 == 0,
            Lie::EqualAtRandom => SeededHash(0).hash_one(whim()) % 2 == 0,
        }
    }
}

impl Eq for Liar {}

/// The answers may be anything, but each call ends and the accounts stay right.
fn survives(lie: Lie) {
    hang_guard(move || {
        let drops = Drops::new();
        let builder = ShardedArc::builder(64).shards(4).hasher(SeededHash(1));
        let loader = |key: &Liar| Ok::<_, ()>((key.0.id % 5 != 0).then(|| key.0.clone()));
        let loading = builder.weigher(|_, value: &Counted| 1 + value.id % 3).loader(loader);
        let loading = loading.remember_not_found(std::time::Duration::MAX).build();
        let cache = loading.cache();
        on_threads(2, |thread| {
            let mut rng = Rng::new(thread);
            for _ in 0..10_000 {
                let value = drops.value(rng.below(60));
                let key = Liar(value.clone(), lie);
                match rng.below(11) {
                    0 => _ = cache.get(&key),
                    1 => _ = cache.remove(&key),
                    // These try again until two comparisons in a row agree, which is never.
                    2..=4 if matches!(lie, Lie::EqualByTurns) => {}
                    2 => _ = cache.remove_if(&key, |_| true),
                    3 => _ = cache.compute(key, |_| Op::Put(value.clone())),
                    4 => _ = cache.compute(key, |_| Op::Remove),
                    5 => _ = cache.insert_if_absent(key, value),
                    6 => _ = cache.get_or_insert_with(&key, || value),
                    7 => _ = loading.get(&key),
                    8 => cache.retain(|_, other| *other != value),
                    _ => _ = cache.insert(key, value),
                }
                assert!(cache.weight() <= 64);
            }
        });
        let weights: Vec<_> = cache.values().map(|value| 1 + value.id % 3).collect();
        assert_eq!((cache.len(), cache.weight()), (weights.len(), weights.iter().sum()));
        cache.clear();
        assert_eq!((cache.weight(), drops.alive()), (0, 0));
    });
}

#[test]
fn a_hash_that_changes_does_no_harm() {
    survives(Lie::ChangingHash);
}

#[test]
fn keys_that_are_never_equal_do_no_harm() {
    survives(Lie::NeverEqual);
}

#[test]
fn keys_that_are_always_equal_do_no_harm() {
    survives(Lie::AlwaysEqual);
}

#[test]
fn keys_that_are_equal_by_turns_do_no_harm() {
    survives(Lie::EqualByTurns);
}

#[test]
fn keys_that_are_equal_at_random_do_no_harm() {
    survives(Lie::EqualAtRandom);
}

#[test]
fn a_load_ends_even_if_the_borrowed_key_never_matches_the_owned_one() {
    #[derive(Hash)]
    struct Borrowed;

    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Owned;

    impl std::borrow::Borrow<Borrowed> for Owned {
        fn borrow(&self) -> &Borrowed {
            &Borrowed
        }
    }

    impl Equivalent<Owned> for Borrowed {
        fn equivalent(&self, _: &Owned) -> bool {
            false
        }
    }

    impl ToOwned for Borrowed {
        type Owned = Owned;

        fn to_owned(&self) -> Owned {
            Owned
        }
    }

    hang_guard(|| {
        let cache = ShardedArc::new(10);
        cache.insert(Owned, 7);
        assert_eq!(cache.get_or_insert_with(&Borrowed, || 8), 7);
        assert_eq!(finish(cache.get_or_insert_async(&Borrowed, async { 8 })), 7);
    });
}
