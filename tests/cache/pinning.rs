//! `pin`, `pin_owned` and `insert_pinned`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::{mem, thread};

use sharded_arc::{InsertOutcome, ManualClock, OwnedPinGuard, PinGuard, RemovalCause, ShardedArc};

use crate::common::{Counted, Drops, POLICIES, on_threads};
use crate::setup::{Cache, Departures, HOUR, Setup, count_present, fill, request, setups};

#[test]
fn no_policy_evicts_a_pinned_entry() {
    for setup in setups() {
        let cache = setup.cache(600);
        fill(&cache, 0..600);
        let guards: Vec<_> = (0..590).map(|key| cache.pin(&key).unwrap()).collect();
        request(&cache, (1_000..2_000).flat_map(|key| [key, key]));
        assert_eq!(count_present(&cache, 0..590), 590);
        assert_eq!((cache.pinned_weight(), cache.weight()), (590, 600));

        drop(guards);
        cache.set_capacity(0);
        assert_eq!((cache.pinned_weight(), cache.len()), (0, 0));
    }
}

#[test]
fn a_pinned_entry_is_in_none_of_the_lists_and_comes_back_as_just_used() {
    for policy in POLICIES.into_iter().filter(|&policy| policy != sharded_arc::Policy::Random) {
        let cache = Setup::ONE_SHARD.with(policy).cache(100);
        fill(&cache, 0..100);
        let guard = cache.pin(&0).unwrap();
        assert_eq!(cache.shard_states().iter().map(|state| state.t1 + state.t2).sum::<usize>(), 99);
        fill(&cache, 100..102);
        drop(guard);
        assert_eq!(cache.hottest(1), [0], "{policy:?}");
    }
}

#[test]
fn a_write_that_cannot_fit_beside_the_pinned_entries_is_discarded_and_evicts_nothing() {
    for setup in setups() {
        let discarded = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&discarded);
        let discard = move |&key: &u64, _: &u64| log.lock().unwrap().push(key);
        let cache = setup.weighted(1_000).discard_listener(discard).build();
        let _guard = cache.insert_pinned(0, 900).unwrap();
        fill(&cache, 1..=100);

        assert_eq!(cache.insert(200, 101), InsertOutcome::Refused);
        assert!(cache.insert_pinned(201, 101).is_none());
        assert_eq!((cache.len(), &*discarded.lock().unwrap()), (101, &vec![200, 201]));
        assert_eq!(cache.insert(202, 100), InsertOutcome::Added);
        // The weight of the entry that it replaces is the key's own to use.
        assert_eq!(cache.insert(0, 1_000), InsertOutcome::Replaced);
        assert_eq!((cache.len(), cache.pinned_weight()), (1, 0));
    }
}

#[test]
fn a_capacity_below_the_pinned_weight_is_met_as_the_guards_go() {
    for setup in setups() {
        let cache = setup.cache(600);
        fill(&cache, 0..600);
        let mut guards: Vec<_> = (0..10).map(|key| cache.pin(&key).unwrap()).collect();
        cache.set_capacity(4);
        assert_eq!(cache.insert(1_000, 1), InsertOutcome::Refused);
        while !guards.is_empty() {
            assert_eq!(cache.len(), guards.len().max(4));
            guards.pop();
        }
        assert_eq!((cache.insert(1_000, 1), cache.len()), (InsertOutcome::Added, 4));
    }
}

#[test]
fn a_value_that_is_taken_away_stays_readable_and_goes_with_its_last_guard() {
    type TakeAway = fn(&Cache<u64, Counted>, &ManualClock, &Drops);
    let ways: [TakeAway; 5] = [
        |cache, _, _| assert!(cache.invalidate(&0)),
        |cache, _, _| cache.clear(),
        |cache, _, _| cache.retain(|_, _| false),
        |cache, clock, _| (clock.advance(HOUR), cache.run_pending_tasks()).1,
        |cache, _, _| _ = cache.insert(0, Drops::new().value(8)),
    ];
    for take_away in ways {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let cache = Setup::SHARDED.builder(200).clock(clock.clone()).time_to_live(HOUR).build();
        let first = cache.insert_pinned(0, drops.value(7)).unwrap();
        let second = cache.pin(&0).unwrap();
        take_away(&cache, &clock, &drops);
        assert_ne!(cache.read(&0, |value| value.id), Some(7));
        assert_eq!(cache.pinned_weight(), 0);

        drop(first);
        cache.run_pending_tasks();
        assert_eq!((second.id, drops.alive()), (7, 1));
        drop(second);
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn each_of_thousands_of_cleared_values_goes_with_its_own_guard() {
    let (cache, drops) = (Setup::ONE_SHARD.cache(3_000), Drops::new());
    let mut guards: Vec<_> =
        (0..3_000).map(|key| cache.insert_pinned(key, drops.value(key))).collect();
    cache.clear();
    while guards.pop().is_some() {
        assert_eq!(drops.alive(), guards.len());
    }
}

#[test]
fn an_entry_takes_any_number_of_guards() {
    let cache = Setup::ONE_SHARD.cache(1);
    fill(&cache, [0]);
    let mut guards: Vec<_> = (0..70_000).map(|_| cache.pin(&0).unwrap()).collect();
    guards.truncate(1);
    assert_eq!(cache.insert(1, 1), InsertOutcome::Refused);
    drop(guards);
    assert_eq!(cache.insert(1, 1), InsertOutcome::Added);
}

#[test]
fn the_values_of_forgotten_guards_are_dropped_with_the_cache() {
    let (cache, drops) = (Setup::ONE_SHARD.cache(10), Drops::new());
    (0..2).for_each(|key| mem::forget(cache.insert_pinned(key, drops.value(key))));
    cache.invalidate(&0);
    assert_eq!((drops.alive(), cache.pinned_weight()), (2, 1));
    drop(cache);
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_guard_may_be_dropped_in_a_listener_or_during_a_panic() {
    let kept = Arc::new(Mutex::new(None::<OwnedPinGuard<u64, u64>>));
    let guard = Arc::clone(&kept);
    let builder = ShardedArc::builder(10).removal_listener(move |_, _, _| {
        let guard = guard.lock().unwrap().take();
        drop(guard);
    });
    let cache = Arc::new(builder.insert_listener(|&key, _| assert_ne!(key, 13)).build());
    fill(&cache, 0..2);
    *kept.lock().unwrap() = cache.pin_owned(&0);
    cache.invalidate(&1);
    assert_eq!(cache.pinned_weight(), 0);

    let panics = |f: &dyn Fn()| catch_unwind(AssertUnwindSafe(f)).is_err();
    assert!(panics(&|| assert_eq!(*cache.pin(&0).unwrap(), 2)));
    assert!(panics(&|| drop(cache.insert_pinned(13, 1))));
    assert_eq!((cache.pinned_weight(), cache.len()), (0, 2));
}

#[test]
fn an_owned_guard_outlives_every_other_handle_to_its_cache() {
    fn assert_send_and_sync<T: Send + Sync>() {}
    assert_send_and_sync::<(PinGuard<'_, u64, String>, OwnedPinGuard<u64, String>)>();

    let cache = Arc::new(ShardedArc::new(10));
    cache.insert(1, "one".to_owned());
    assert!(cache.pin_owned(&2).is_none());
    let guard = cache.pin_owned(&1).unwrap();
    assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
    drop(cache);
    assert_eq!(thread::spawn(move || format!("{guard:?}")).join().unwrap(), r#""one""#);
}

#[test]
fn threads_that_pin_more_than_fits_are_refused_and_never_wait() {
    let departures = Departures::default();
    let cache = Setup::SHARDED.weighted(1_000).removal_listener(departures.listener()).build();
    on_threads(4, |thread| {
        for key in (0..2_000).map(|step| step * 4 + thread) {
            let Some(guard) = cache.insert_pinned(key, 400) else { continue };
            cache.insert(key + 10_000, 300);
            assert!(cache.contains_key(&key) && *guard == 400 && cache.weight() <= 1_000);
        }
    });
    assert_eq!(cache.pinned_weight(), 0);
    assert!(departures.take().iter().all(|&(.., cause)| cause == RemovalCause::Evicted));
}
