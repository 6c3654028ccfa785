//! `get_many`.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use sharded_arc::{LoadingCache, ShardedArc};

use crate::backend::Request::{Many, One};
use crate::backend::{Backend, Down, SECOND};
use crate::common::{Rng, hang_guard, on_threads};
use crate::polling::{finish, poll, slowly, start};

fn values<E>(keys: impl IntoIterator<Item = u64>) -> Result<HashMap<u64, u64>, E> {
    Ok(keys.into_iter().map(|key| (key, key)).collect())
}

#[test]
fn the_missing_keys_are_fetched_in_one_call_once_each_and_in_order() {
    let backend = Backend::default();
    (backend.state().absent, backend.state().ttl) = (vec![4], Some(SECOND));
    let cache = backend.cache().build();
    cache.insert(2, 2);
    assert_eq!(cache.get_many([9, 1, 2, 9, 4, 7, 3, 1]), values([1, 2, 3, 7, 9]));
    assert_eq!(backend.requests(), [Many(vec![9, 1, 4, 7, 3])]);
    assert_eq!((cache.stats().hits, cache.stats().misses, cache.stats().loads), (1, 5, 5));
    assert_eq!(cache.cache().remaining_ttl(&9), Some(SECOND));
    assert_eq!(cache.get_if_present(&Backend::UNASKED), None);
}

#[test]
fn nothing_is_fetched_when_nothing_is_missing() {
    let backend = Backend::default();
    let cache = backend.cache().build();
    cache.insert(1, 1);
    assert_eq!((cache.get_many([]), cache.get_many([1])), (values([]), values([1])));
    assert_eq!(backend.requests(), []);
}

#[test]
fn more_keys_than_the_cache_holds_are_all_returned() {
    let cache = ShardedArc::builder(3).loader(Backend::default()).build();
    assert_eq!((cache.get_many(0..100), cache.cache().len()), (values(0..100), 3));
}

#[test]
fn one_keys_failure_leaves_the_others_stored() {
    let backend = Backend::default();
    backend.state().broken = vec![2];
    let cache = backend.cache().build();
    assert_eq!(cache.get_many(1..=3), Err(Arc::new(Down)));
    assert_eq!([1, 2, 3].map(|key| cache.get_if_present(&key)), [Some(1), None, Some(3)]);
}

#[test]
fn a_failed_bulk_call_is_shared_with_those_who_wait_for_any_of_its_keys() {
    let backend = Backend::default();
    backend.state().down = true;
    let cache = backend.cache().build_async();
    let (bulk, single) = (start(cache.get_many([1, 2])), start(cache.get(&2)));
    assert!(Arc::ptr_eq(&finish(bulk).unwrap_err(), &finish(single).unwrap_err()));
    assert_eq!(backend.requests(), [Many(vec![1, 2])]);
}

#[test]
fn loads_under_way_are_joined_and_the_rest_do_not_wait_for_them() {
    let backend = Backend::default();
    let cache = backend.cache().build_async();
    let (single, mut bulk) = (start(cache.get(&2)), start(cache.get_many(1..=3)));
    assert!(poll(&mut bulk).is_pending());
    assert_eq!(finish(cache.get(&3)), Ok(Some(3)));
    assert_eq!((finish(single), finish(bulk)), (Ok(Some(2)), values(1..=3)));
    assert_eq!(backend.requests(), [One(2), Many(vec![1, 3])]);
}

#[test]
fn the_keys_of_a_cancelled_bulk_load_are_taken_over() {
    let backend = Backend::default();
    let cache = backend.cache().build_async();
    let (first, mut second) = (start(cache.get_many(1..=3)), start(cache.get_many(2..=3)));
    drop(first);
    assert!(poll(&mut second).is_pending());
    assert_eq!(finish(second), values(2..=3));
    assert_eq!(backend.requests(), [Many(vec![1, 2, 3]), Many(vec![2, 3])]);
}

#[test]
fn a_write_beats_a_bulk_load_for_its_own_key_only() {
    let cache = Backend::default().cache().build_async();
    let bulk = start(cache.get_many(1..=3));
    cache.insert(1, 10);
    cache.invalidate(&2);
    assert_eq!(finish(bulk), values(1..=3));
    assert_eq!([1, 2, 3].map(|key| cache.get_if_present(&key)), [Some(10), None, Some(3)]);
}

#[test]
fn threads_that_ask_for_the_same_keys_in_any_order_all_finish() {
    hang_guard(|| {
        let cache = ShardedArc::builder(4).loader(Backend::default()).build();
        on_threads(6, |thread| {
            let mut rng = Rng::new(thread);
            for _ in 0..1_000 {
                let keys = [(); 6].map(|()| rng.below(12));
                assert_eq!(cache.get_many(keys), values(keys));
            }
        });
    });
}

#[test]
fn without_a_bulk_call_a_loader_may_ask_for_another_key_of_the_request() {
    type Load = fn(&u64) -> Result<Option<u64>, Down>;
    static FIBONACCI: LazyLock<LoadingCache<u64, u64, Load>> = LazyLock::new(|| {
        let load: Load = |&n| match n {
            0 | 1 => Ok(Some(n)),
            _ => Ok(Some(FIBONACCI.get_many([n - 1, n - 2]).unwrap().values().sum())),
        };
        ShardedArc::builder(100).loader(load).build()
    });
    assert_eq!(hang_guard(|| on_threads(4, |_| FIBONACCI.get(&30).unwrap())), [Some(832_040); 4]);
    assert_eq!((FIBONACCI.stats().loads, FIBONACCI.stats().load_failures), (31, 0));
}

#[test]
fn without_a_bulk_call_no_key_waits_for_another() {
    let loader = |key: u64| slowly(Ok::<_, Down>(Some(key)));
    let cache = ShardedArc::builder(10).loader(loader).build_async();
    let mut bulk = start(cache.get_many(1..=3));
    assert_eq!(finish(start(cache.get(&3))), Ok(Some(3)));
    assert!(poll(&mut bulk).is_pending());
    assert_eq!(cache.get_if_present(&1), Some(1));
    assert_eq!((finish(bulk), cache.stats().loads), (values(1..=3), 3));
}
