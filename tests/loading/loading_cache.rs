//! A cache with its own loader: shared and remembered answers, lifetimes and stats.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use sharded_arc::{LoadingCache, ShardedArc};

use crate::backend::{Backend, Down, Request::One, SECOND};
use crate::common::{Gate, GatedKey};
use crate::polling::{finish, poll, start};
use crate::threads::{join_eight, results};

#[test]
fn get_loads_a_key_once_and_get_if_present_never() {
    let backend = Backend::default();
    let cache = backend.cache().build();
    assert_eq!(cache.get_if_present(&1), None);
    assert_eq!((cache.get(&1), cache.clone().get(&1)), (Ok(Some(1)), Ok(Some(1))));
    assert_eq!(cache.get_if_present(&1), Some(1));
    assert_eq!(backend.requests(), [One(1)]);
}

#[test]
fn a_loaders_lifetime_wins_over_the_caches() {
    let backend = Backend::default();
    let cache = backend.cache().build();
    let lifetimes = [None, Some(SECOND), Some(Duration::MAX), Some(Duration::ZERO)];
    for (key, ttl) in (0..).zip(lifetimes) {
        backend.state().ttl = ttl;
        assert_eq!(cache.get(&key), Ok(Some(key)));
    }
    let left = [0, 1, 2].map(|key| cache.cache().remaining_ttl(&key));
    assert_eq!(left, [Some(SECOND * 1_000), Some(SECOND), None]);
    backend.clock.advance(SECOND);
    assert_eq!([0, 1, 2, 3].map(|key| cache.get_if_present(&key)), [Some(0), None, Some(2), None]);
}

#[test]
fn threads_share_one_failure() {
    let gate = Gate::new();
    let stall = gate.clone();
    let loader = move |_: &GatedKey| {
        stall.pass();
        Err::<Option<u64>, _>(Down)
    };
    let cache = ShardedArc::builder(10).loader(loader).build();
    let shared = cache.clone();
    let leader = thread::spawn(move || shared.get(&GatedKey::plain(1)));
    gate.wait_for_arrivals(1);
    let shared = cache.clone();
    let waiters = join_eight(move |key| shared.get(key).unwrap_err());
    gate.open();
    let error = leader.join().unwrap().unwrap_err();
    assert!(results(waiters).iter().all(|shared| Arc::ptr_eq(shared, &error)));
    let stats = cache.stats();
    assert_eq!((stats.loads, stats.load_failures, stats.shared_waits), (1, 1, 8));
}

#[test]
fn tasks_share_a_failure_or_an_absence_which_is_then_forgotten() {
    let backend = Backend::default();
    (backend.state().broken, backend.state().absent) = (vec![1], vec![2]);
    let cache = backend.cache().build_async();
    for (key, answer) in [(1, Err(Arc::new(Down))), (2, Ok(None))] {
        for _ in 0..2 {
            let callers = [(); 9].map(|()| start(cache.get(&key)));
            assert!(callers.map(finish).iter().all(|got| *got == answer));
            assert_eq!(backend.requests(), [One(key)]);
        }
    }
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (4, 2));
}

#[test]
fn a_cancelled_load_is_neither_shared_nor_remembered() {
    let cache = Backend::default().cache().remember_failures(SECOND).build_async();
    let (leader, mut waiter) = (start(cache.get(&1)), start(cache.get(&1)));
    drop(leader);
    assert!(poll(&mut waiter).is_pending());
    assert_eq!(finish(waiter), Ok(Some(1)));
}

#[test]
fn a_panic_is_not_remembered() {
    let backend = Backend::default();
    let cache = backend.cache().remember_failures(SECOND).build();
    backend.state().panics = true;
    assert!(catch_unwind(AssertUnwindSafe(|| cache.get(&1))).is_err());
    backend.state().panics = false;
    assert_eq!(cache.get(&1), Ok(Some(1)));
}

type Cache = LoadingCache<u64, u64, Backend>;

/// A cache that remembers a failure of key 1 for a second and the absence of key 2 for two, from a
/// backend that has both by now.
fn remembering() -> (Backend, Cache) {
    let backend = Backend::default();
    let cache = backend.cache().remember_failures(SECOND).remember_not_found(SECOND * 2).build();
    (backend.state().broken, backend.state().absent) = (vec![1], vec![2]);
    assert_eq!((cache.get(&1), cache.get(&2)), (Err(Arc::new(Down)), Ok(None)));
    *backend.state() = Default::default();
    (backend, cache)
}

#[test]
fn failures_and_absences_are_each_remembered_for_their_own_time() {
    let (backend, cache) = remembering();
    backend.clock.advance(SECOND - Duration::from_nanos(1));
    assert_eq!((cache.get(&1), cache.get(&2)), (Err(Arc::new(Down)), Ok(None)));
    assert_eq!(cache.get_many([1, 2]), Err(Arc::new(Down)));
    assert_eq!((backend.requests(), cache.cache().len()), (vec![], 0));
    backend.clock.advance(Duration::from_nanos(1));
    assert_eq!((cache.get(&1), cache.get(&2)), (Ok(Some(1)), Ok(None)));
    backend.clock.advance(SECOND);
    assert_eq!(cache.get(&2), Ok(Some(2)));
}

#[test]
fn changing_a_key_forgets_what_was_remembered_of_it() {
    let changes: [fn(&Cache, u64); 4] = [
        |cache, key| _ = cache.invalidate(&key),
        |cache, _| cache.clear(),
        |cache, key| _ = cache.cache().insert_with_ttl(key, 0, Duration::ZERO),
        |cache, key| _ = cache.cache().get_or_insert_with(&key, || key),
    ];
    for (change, key) in changes.into_iter().flat_map(|change| [(change, 1), (change, 2)]) {
        let (_, cache) = remembering();
        change(&cache, key);
        assert_eq!(cache.get(&key), Ok(Some(key)));
    }
}

#[test]
fn the_failure_of_an_overruled_load_is_not_remembered() {
    let backend = Backend::default();
    let cache = backend.cache().remember_failures(SECOND).build_async();
    backend.state().down = true;
    let load = start(cache.get(&1));
    backend.state().down = false;
    cache.invalidate(&1);
    assert!(finish(load).is_err());
    assert_eq!(finish(start(cache.get(&1))), Ok(Some(1)));
}

#[test]
fn a_caller_with_its_own_loader_takes_over_from_a_shared_failure() {
    let backend = Backend::default();
    backend.state().down = true;
    let cache = backend.cache().remember_failures(SECOND).build_async();
    let failing = start(cache.get(&1));
    let own = start(cache.cache().get_or_insert_async(&1, async { 7 }));
    assert!(finish(failing).is_err());
    assert_eq!((finish(own), finish(cache.get(&1))), (7, Ok(Some(7))));
}

#[test]
fn load_time_counts_successes_failures_and_cancellations_but_not_waits() {
    let backend = Backend::default();
    (backend.state().latency, backend.state().broken) = (SECOND, vec![2]);
    let cache = backend.cache().build_async();
    for key in [1, 2] {
        _ = [start(cache.get(&key)), start(cache.get(&key))].map(finish);
    }
    drop(start(cache.get(&3)));
    finish(start(cache.get_many([4, 5]))).unwrap();
    let stats = cache.stats();
    assert_eq!((stats.loads, stats.load_failures, stats.shared_waits), (5, 2, 2));
    assert_eq!(stats.load_time(), SECOND * 4);
}
