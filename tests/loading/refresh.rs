//! Reloading values before they expire.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use sharded_arc::{AsyncLoadingCache, LoadingBuilder, Refresh};

use crate::backend::{Backend, Down, Request::One, SECOND};
use crate::common::on_threads;
use crate::polling::{finish, poll, start};

const AGE: Duration = Duration::from_secs(10);

fn refreshing(backend: &Backend) -> LoadingBuilder<u64, u64, Backend> {
    backend.state().offset = 100;
    backend.cache().refresh_after(AGE)
}

/// A cache whose value for key 1, which is 1, is due to be refreshed to 101 through the queue.
fn due() -> (Backend, AsyncLoadingCache<u64, u64, Backend>, Receiver<Refresh>) {
    let (backend, (spawn, queue)) = (Backend::default(), mpsc::channel());
    let cache = refreshing(&backend).spawner(move |job| spawn.send(job).unwrap()).build_async();
    cache.insert(1, 1);
    backend.clock.advance(AGE);
    (backend, cache, queue)
}

/// Reads key 1, which must start exactly one refresh.
#[track_caller]
fn trigger(cache: &AsyncLoadingCache<u64, u64, Backend>, queue: &Receiver<Refresh>) -> Refresh {
    assert_eq!(finish(cache.get(&1)), Ok(cache.get_if_present(&1)));
    let [refresh] = queue.try_iter().collect::<Vec<_>>().try_into().expect("one refresh");
    refresh
}

#[test]
fn without_a_spawner_the_caller_reloads_from_the_set_age() {
    let backend = Backend::default();
    let cache = refreshing(&backend).build();
    cache.insert(1, 1);
    backend.clock.advance(AGE - Duration::from_nanos(1));
    assert_eq!(cache.get(&1), Ok(Some(1)));
    backend.clock.advance(Duration::from_nanos(1));
    assert_eq!((cache.get_if_present(&1), backend.requests()), (Some(1), vec![]));
    assert_eq!((cache.get(&1), cache.get(&1)), (Ok(Some(101)), Ok(Some(101))));
    assert_eq!(backend.requests(), [One(1)]);
    assert_eq!(cache.cache().remaining_ttl(&1), Some(SECOND * 1_000));
}

#[test]
fn without_a_spawner_other_callers_do_not_wait() {
    let backend = Backend::default();
    let cache = refreshing(&backend).build_async();
    cache.insert(1, 1);
    backend.clock.advance(AGE);
    let reloading = start(cache.get(&1));
    backend.clock.advance(AGE * 5);
    assert_eq!(finish(cache.get(&1)), Ok(Some(1)));
    assert_eq!((finish(reloading), backend.requests()), (Ok(Some(101)), vec![One(1)]));
}

#[test]
fn racing_threads_reload_exactly_once() {
    let backend = Backend::default();
    let cache = refreshing(&backend).build();
    for _ in 0..100 {
        cache.insert(1, 1);
        backend.clock.advance(AGE);
        let values = on_threads(4, |_| cache.get(&1).unwrap().unwrap());
        assert!(values.iter().all(|value| [1, 101].contains(value)));
        assert_eq!(backend.requests(), [One(1)]);
    }
}

#[test]
fn with_a_spawner_nobody_waits_and_one_reload_is_spawned() {
    let (backend, cache, queue) = due();
    let refresh = trigger(&cache, &queue);
    assert_eq!((finish(cache.get(&1)), backend.requests()), (Ok(Some(1)), vec![]));
    let running = start(refresh);
    assert_eq!(finish(cache.get(&1)), Ok(Some(1)));
    finish(running);
    assert_eq!((finish(cache.get(&1)), queue.try_iter().count()), (Ok(Some(101)), 0));
}

#[test]
fn failures_back_off_and_the_old_value_lasts_until_it_expires() {
    let backend = Backend::default();
    let cache = refreshing(&backend).refresh_backoff(SECOND * 3).build();
    cache.insert(1, 1);
    backend.state().down = true;
    let mut attempts = Vec::new();
    while backend.seconds() < 1_000 {
        assert_eq!(cache.get(&1), Ok(Some(1)));
        attempts.extend(backend.requests().iter().map(|_| backend.seconds()));
        backend.clock.advance(SECOND);
    }
    assert_eq!(attempts, [10, 13, 19, 31, 55, 103, 199, 391, 583, 775, 967]);
    assert_eq!(cache.get(&1), Err(Arc::new(Down)));
}

#[test]
fn a_success_starts_the_back_off_afresh() {
    let (backend, cache, queue) = due();
    for (down, wait) in [(true, SECOND), (true, SECOND * 2), (false, AGE), (true, SECOND)] {
        backend.state().down = down;
        trigger(&cache, &queue).run();
        backend.clock.advance(wait);
    }
    drop(trigger(&cache, &queue));
}

#[test]
fn a_refresh_that_is_lost_backs_off_from_that_moment_and_is_tried_again() {
    let losses: [fn(&Backend, Refresh); 3] = [
        |_, refresh| drop(refresh),
        |_, refresh| drop(start(refresh)),
        |backend, refresh| {
            backend.state().panics = true;
            assert!(catch_unwind(AssertUnwindSafe(|| refresh.run())).is_err());
            backend.state().panics = false;
        },
    ];
    for lose in losses {
        let (backend, cache, queue) = due();
        let refresh = trigger(&cache, &queue);
        backend.clock.advance(AGE);
        lose(&backend, refresh);
        assert_eq!((finish(cache.get(&1)), queue.try_iter().count()), (Ok(Some(1)), 0));
        backend.clock.advance(SECOND);
        trigger(&cache, &queue).run();
        assert_eq!(cache.get_if_present(&1), Some(101));
    }
}

#[test]
fn a_write_or_removal_beats_a_refresh_whether_queued_or_running() {
    for case in 0..8 {
        let [is_running, is_written, is_found] = [1, 2, 4].map(|bit| case & bit != 0);
        let (backend, cache, queue) = due();
        backend.state().absent.extend((!is_found).then_some(1));
        let mut refresh = Box::pin(trigger(&cache, &queue));
        assert!(!is_running || poll(&mut refresh).is_pending());
        if is_written {
            cache.insert(1, 2);
        } else {
            cache.cache().retain(|_, _| false);
        }
        finish(refresh);
        assert_eq!(cache.get_if_present(&1), is_written.then_some(2));
    }
}

#[test]
fn the_loss_of_an_outdated_refresh_starts_no_second_one() {
    let (backend, cache, queue) = due();
    let outdated = start(trigger(&cache, &queue));
    cache.insert(1, 2);
    backend.clock.advance(AGE);
    let _queued = trigger(&cache, &queue);
    drop(outdated);
    backend.clock.advance(AGE);
    assert_eq!((finish(cache.get(&1)), queue.try_iter().count()), (Ok(Some(2)), 0));
}

#[test]
fn a_key_that_is_no_longer_found_is_removed() {
    let (backend, cache, queue) = due();
    backend.state().absent = vec![1];
    trigger(&cache, &queue).run();
    assert!(cache.cache().is_empty());
}

#[test]
fn a_miss_joins_the_refresh_of_a_value_that_has_expired() {
    let (backend, cache, queue) = due();
    let refresh = start(trigger(&cache, &queue));
    backend.clock.advance(SECOND * 1_000);
    let miss = start(cache.get(&1));
    finish(refresh);
    assert_eq!((finish(miss), backend.requests()), (Ok(Some(101)), vec![One(1)]));
    assert_eq!(cache.get_if_present(&1), Some(101));
}

#[test]
fn get_many_spawns_its_refreshes_before_it_waits_for_anything() {
    let (_, cache, queue) = due();
    let bulk = start(cache.get_many([1, 2]));
    queue.try_recv().unwrap().run();
    assert_eq!(finish(bulk), Ok([(1, 1), (2, 102)].into()));
    assert_eq!(cache.get_if_present(&1), Some(101));
}

#[test]
fn without_a_spawner_get_many_does_its_own_refreshes() {
    let backend = Backend::default();
    let cache = refreshing(&backend).build();
    (1..=3).for_each(|key| _ = cache.insert(key, key));
    (backend.state().broken, backend.state().absent) = (vec![2], vec![3]);
    backend.clock.advance(AGE);
    assert_eq!(cache.get_many(1..=4), Ok([(1, 101), (2, 2), (4, 104)].into()));
}
