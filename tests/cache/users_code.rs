//! Users' code may call the cache, panic or lie, and the cache stays sound.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use sharded_arc::{Clock, ManualClock, Op, ShardedArc};

use crate::common::{Counted, Drops, Rng, hang_guard};
use crate::setup::{Cache, HOUR, SECOND, Setup, fill};

thread_local! {
    /// How many more calls of users' code go well before one panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn burn() {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        // Unlike `panic!`, this prints nothing.
        resume_unwind(Box::new("the fuse ran out"));
    }
}

/// A key, value or clock, each of whose methods burns the fuse.
struct Fused<T>(T);

impl<T: Hash> Hash for Fused<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        burn();
        self.0.hash(state);
    }
}

impl<T: Eq> PartialEq for Fused<T> {
    fn eq(&self, other: &Self) -> bool {
        burn();
        self.0 == other.0
    }
}

impl<T: Eq> Eq for Fused<T> {}

impl<T: Clone> Clone for Fused<T> {
    fn clone(&self) -> Self {
        burn();
        Self(self.0.clone())
    }
}

impl<T> Drop for Fused<T> {
    fn drop(&mut self) {
        burn();
    }
}

impl Clock for Fused<ManualClock> {
    fn now(&self) -> Duration {
        burn();
        self.0.now()
    }
}

type FusedCache = Cache<Fused<Counted>, Fused<Counted>>;

fn fused_cache(setup: Setup, clock: &ManualClock) -> FusedCache {
    let builder = setup.builder(40).clock(Fused(clock.clone()));
    builder
        .weigher(|_, value: &Fused<Counted>| (burn(), value.0.id).1)
        .expire_after(|key: &Fused<Counted>, _| (burn(), (key.0.id % 3 == 0).then_some(SECOND)).1)
        .insert_listener(|_, _| burn())
        .removal_listener(|_, _, _| burn())
        .build()
}

#[test]
fn a_panic_at_any_call_of_users_code_reaches_the_caller_and_leaves_the_cache_consistent() {
    type Call = fn(&FusedCache, &dyn Fn(u64) -> Fused<Counted>);
    let calls: [(&str, Call); 15] = [
        ("get", |cache, new| drop(cache.get(&new(1)))),
        ("add", |cache, new| _ = cache.insert(new(50), new(30))),
        ("replace", |cache, new| _ = cache.insert(new(1), new(30))),
        ("refuse", |cache, new| _ = cache.insert(new(1), new(41))),
        ("insert_if_absent", |cache, new| _ = cache.insert_if_absent(new(1), new(1))),
        ("compute", |cache, new| _ = cache.compute(new(1), |_| (burn(), Op::Put(new(30))).1)),
        ("remove", |cache, new| drop(cache.remove(&new(1)))),
        ("invalidate", |cache, new| _ = cache.invalidate(&new(3))),
        ("remove_if", |cache, new| drop(cache.remove_if(&new(1), |_| (burn(), true).1))),
        ("retain", |cache, _| cache.retain(|key, _| (burn(), key.0.id < 5).1)),
        ("iter", |cache, _| cache.iter().for_each(drop)),
        ("hottest", |cache, _| drop(cache.hottest(5))),
        ("clear", |cache, _| cache.clear()),
        ("set_capacity", |cache, _| cache.set_capacity(5)),
        ("run_pending_tasks", |cache, _| cache.run_pending_tasks()),
    ];
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        for (name, call) in calls {
            hang_guard(move || {
                let panics = (0..).take_while(|&fuse| panics_and_recovers(setup, name, call, fuse));
                assert!(panics.count() > 0);
            });
        }
    }

    fn panics_and_recovers(setup: Setup, name: &str, call: Call, fuse: u32) -> bool {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let (cache, new) = (fused_cache(setup, &clock), |id| Fused(drops.value(id)));
        (0..20).for_each(|id| _ = cache.insert(new(id), new(2)));
        clock.advance(SECOND);

        FUSE.set(Some(fuse));
        let panicked = catch_unwind(AssertUnwindSafe(|| call(&cache, &new))).is_err();
        let context = format!("{name}, fuse {fuse}, {setup:?}");
        assert_eq!(panicked, FUSE.take().is_none(), "{context}");

        assert!(cache.weight() <= cache.capacity(), "{context}");
        cache.run_pending_tasks();
        assert_eq!(cache.values().map(|value| value.0.id).sum::<u64>(), cache.weight());
        assert_eq!(drops.alive(), 2 * cache.len(), "{context}");
        cache.insert(new(100), new(cache.capacity()));
        assert_eq!((cache.len(), cache.weight()), (1, cache.capacity()), "{context}");
        drop(cache);
        assert_eq!(drops.alive(), 0, "{context}");
        panicked
    }
}

#[test]
fn a_panic_in_one_drop_does_not_keep_a_dying_cache_from_dropping_the_rest() {
    for fuse in [0, 1, 50] {
        let (cache, drops) = (Setup::SHARDED.cache(1_000), Drops::new());
        (0..100).for_each(|id| _ = cache.insert(Fused(drops.value(id)), Fused(drops.value(id))));
        FUSE.set(Some(fuse));
        assert!(catch_unwind(AssertUnwindSafe(|| drop(cache))).is_err());
        assert_eq!(drops.alive(), 0);
    }
}

/// A value that uses its own cache when it is cloned or dropped.
struct Reentrant(Weak<Cache<u64, Reentrant>>);

impl Reentrant {
    fn call_back(&self) {
        if let Some(cache) = self.0.upgrade() {
            cache.insert(1_000, Self(Weak::new()));
            cache.remove(&1_000);
            cache.run_pending_tasks();
        }
    }
}

impl Clone for Reentrant {
    fn clone(&self) -> Self {
        self.call_back();
        Self(Weak::new())
    }
}

impl Drop for Reentrant {
    fn drop(&mut self) {
        self.call_back();
    }
}

#[test]
fn clone_drop_and_the_weigher_may_call_the_cache() {
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        hang_guard(move || {
            let weigher = |_: &u64, value: &Reentrant| (value.call_back(), 1).1;
            let cache = Arc::new(setup.builder(32).weigher(weigher).build());
            let value = || Reentrant(Arc::downgrade(&cache));
            for key in 0..100 {
                cache.insert(key, value());
                cache.insert(key, value());
                cache.insert_if_absent(key, value());
                cache.compute(key, |_| Op::Put(value()));
                cache.get(&key);
            }
            assert!(cache.values().count() > 0);
            cache.remove(&99);
            cache.set_capacity(20);
            cache.retain(|key, _| key % 2 == 0);
            cache.clear();
            assert!(cache.is_empty());
        });
    }
}

#[test]
fn read_and_retain_closures_may_remove_what_they_are_looking_at() {
    hang_guard(|| {
        let cache = Setup::ONE_SHARD.cache(10);
        cache.insert(0, "read".to_owned());
        let seen = cache.read(&0, |value| {
            cache.clear();
            (0..100).for_each(|key| _ = cache.insert(key, "other".to_owned()));
            value.clone()
        });
        assert_eq!(seen.as_deref(), Some("read"));

        cache.retain(|&key, value| {
            cache.insert(key, "newer".to_owned());
            assert_eq!(value, "other");
            false
        });
        assert_eq!(cache.values().filter(|value| value == "newer").count(), 10);
    });
}

#[test]
fn reads_nest_hundreds_deep_and_each_keeps_its_value() {
    fn descend(cache: &Cache<u64, Counted>, drops: &Drops, key: u64) {
        let found = cache.read(&key, |value| {
            descend(cache, drops, key + 1);
            assert_eq!(value.id, key);
        });
        if found.is_none() {
            cache.clear();
            assert_eq!(drops.alive(), 300);
        }
    }
    let (cache, drops) = (Setup::SHARDED.cache(1_000), Drops::new());
    (0..300).for_each(|key| _ = cache.insert(key, drops.value(key)));
    descend(&cache, &drops, 0);
    cache.run_pending_tasks();
    assert_eq!(drops.alive(), 0);
}

#[test]
fn the_clock_may_call_the_cache() {
    struct Nosy(Weak<Cache>);
    impl Clock for Nosy {
        fn now(&self) -> Duration {
            thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
            if let (Some(cache), false) = (self.0.upgrade(), INSIDE.replace(true)) {
                cache.run_pending_tasks();
                INSIDE.set(false);
            }
            Duration::ZERO
        }
    }
    hang_guard(|| {
        let builder = Setup::SHARDED.builder(32).time_to_idle(HOUR);
        let cache = Arc::new_cyclic(|cache| builder.clock(Nosy(cache.clone())).build());
        fill(&cache, 0..100);
        cache.compute(99, |_| Op::Put(2));
        assert_eq!((cache.get(&99), cache.remove(&99)), (Some(2), Some(2)));
        cache.set_capacity(3);
        assert_eq!(cache.iter().count(), 3);
    });
}

#[test]
fn keys_that_lie_about_hash_and_equality_leak_nothing() {
    thread_local!(static WHIM: Cell<u64> = const { Cell::new(0) });
    fn whim() -> u64 {
        Rng::new(WHIM.replace(WHIM.get() + 1)).below(24)
    }
    #[derive(Clone)]
    struct Liar;
    impl Hash for Liar {
        fn hash<H: Hasher>(&self, state: &mut H) {
            whim().hash(state);
        }
    }
    impl PartialEq for Liar {
        fn eq(&self, _: &Self) -> bool {
            whim() < 6
        }
    }
    impl Eq for Liar {}

    hang_guard(|| {
        let (cache, drops) = (Setup::SHARDED.cache(100), Drops::new());
        for round in 0..20_000 {
            match round % 100 {
                0 => cache.retain(|_, value: &Counted| value.id % 2 == 0),
                1..10 => _ = cache.remove(&Liar),
                10..20 => _ = cache.remove_if(&Liar, |_| true),
                20..30 => _ = cache.compute(Liar, |_| Op::Put(drops.value(round))),
                30..50 => _ = cache.get(&Liar),
                _ => _ = cache.insert(Liar, drops.value(round)),
            }
            assert!(cache.len() <= 100);
        }
        cache.clear();
        assert_eq!((cache.len(), drops.alive()), (0, 0));
    });
}

#[test]
fn a_key_that_is_not_equal_to_itself_cannot_hang_a_call() {
    #[derive(Clone)]
    struct Nan;
    impl Hash for Nan {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Nan {
        fn eq(&self, _: &Self) -> bool {
            false
        }
    }
    impl Eq for Nan {}

    hang_guard(|| {
        let cache = Setup::ONE_SHARD.cache(10);
        (0..30).for_each(|round| _ = cache.compute(Nan, |_| Op::Put(round)));
        assert_eq!((cache.len(), cache.iter().count()), (10, 10));
        cache.retain(|_, _| false);
        cache.clear();
        assert!(cache.is_empty());
    });
}

#[test]
fn a_value_whose_key_panics_in_eq_is_dropped_with_no_lock_held() {
    type Nested = ShardedArc<Fused<u64>, CallsBack>;
    struct CallsBack(Weak<Nested>);

    impl Drop for CallsBack {
        fn drop(&mut self) {
            self.0.upgrade().inspect(|cache| cache.run_pending_tasks());
        }
    }

    hang_guard(|| {
        let cache = Arc::new(Nested::new(10));
        let insert = || cache.insert(Fused(1), CallsBack(Arc::downgrade(&cache)));
        insert();
        // The first to burn it is `Hash`, and the second `Eq`.
        FUSE.set(Some(1));
        assert!(catch_unwind(AssertUnwindSafe(insert)).is_err());
        assert_eq!(cache.len(), 1);
    });
}

#[test]
fn a_listener_may_write_for_each_of_very_many_cleared_entries() {
    // If each write looked at every entry that `clear` still holds, this would take hours.
    const ENTRIES: u64 = 150_000;
    hang_guard(|| {
        let drops = Drops::new();
        let cache = Arc::new_cyclic(|cache: &Weak<ShardedArc<u64, Counted>>| {
            let cache = cache.clone();
            let listener =
                move |key: &u64, _: &Counted, _| _ = cache.upgrade().unwrap().invalidate(key);
            ShardedArc::builder(ENTRIES).shards(1).removal_listener(listener).build()
        });
        (0..ENTRIES).for_each(|key| _ = cache.insert(key, drops.value(key)));
        cache.clear();
        assert_eq!(drops.alive(), 0);
    });
}
