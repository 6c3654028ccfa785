//! Holding a key with `lock_key`.

use std::future::pending;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use sharded_arc::ComputeOutcome::{Added, Refused, Removed, Replaced, Unchanged};
use sharded_arc::{KeyGuard, ManualClock, Op, ShardedArc};

use crate::backend::Request::{Many, One};
use crate::backend::{Backend, SECOND};
use crate::common::{Drops, Gate, hang_guard, on_threads};
use crate::polling::{finish, slowly, start};
use crate::task::Task;

type Cache = ShardedArc<u64, u64>;

fn waiting(cache: &Cache) -> Task<'_, KeyGuard<'_, u64, u64>> {
    Task::start(cache.lock_key_async(1))
}

/// Neither `Clone`, nor told from other keys by any hash.
#[derive(Debug, PartialEq, Eq)]
struct Alike(u64);

impl Hash for Alike {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[test]
fn a_commit_does_what_a_compute_would() {
    let clock = ManualClock::new();
    let cache = Cache::builder(10).weigher(|_, &value| value).clock(clock.clone()).build();
    let commit = |op| (cache.lock_key(1).commit(op).unwrap(), cache.peek(&1));
    assert_eq!(commit(Op::Remove), (Unchanged, None));
    assert_eq!(commit(Op::Update(1)), (Added, Some(1)));
    assert_eq!(commit(Op::PutFor(2, SECOND * 5)), (Replaced, Some(2)));
    clock.advance(SECOND);
    assert_eq!(commit(Op::Update(3)), (Replaced, Some(3)));
    assert_eq!((cache.remaining_ttl(&1), cache.weight()), (Some(SECOND * 4), 3));
    assert_eq!(commit(Op::Keep), (Unchanged, Some(3)));
    assert_eq!((commit(Op::Put(4)), cache.remaining_ttl(&1)), ((Replaced, Some(4)), None));
    assert_eq!(commit(Op::Remove), (Removed, None));
    assert_eq!(commit(Op::Put(11)), (Refused, None));
    assert_eq!((cache.stats().lookups(), cache.stats().loads), (0, 0));
}

#[test]
fn a_commit_that_takes_room_from_other_shards_goes_through() {
    hang_guard(|| {
        let cache = Cache::builder(200).shards(8).weigher(|_, &weight| weight).build();
        on_threads(4, |thread| {
            for round in 0..300 {
                (0..20).for_each(|key| _ = cache.insert(1 + key + 20 * thread, 2));
                cache.lock_key(0).commit(Op::Put(1 + round % 2 * 190)).unwrap();
            }
        });
        assert_eq!(cache.stats().inserts, 4 * 300 * 21);
    });
}

#[test]
fn no_increment_is_lost_and_no_commit_fails() {
    hang_guard(|| {
        let cache = ShardedArc::new(10);
        on_threads(4, |_| {
            for round in 0..2_000 {
                let guard = cache.lock_key(Alike(round % 2));
                let count = guard.value().unwrap_or(&0) + 1;
                guard.commit(Op::Put(count)).unwrap();
            }
        });
        assert_eq!([0, 1].map(|key| cache.get(&Alike(key))), [Some(4_000); 2]);
    });
}

#[test]
fn waiters_are_served_in_turn_and_nobody_overtakes_them() {
    let cache = Cache::new(10);
    let guard = cache.lock_key(1);
    let first = waiting(&cache);
    let compute = Task::start(cache.compute_async(1, |n| async move { Op::Put(n.unwrap() * 10) }));
    let second = waiting(&cache);
    drop(guard);
    let late_compute = Task::start(cache.compute_async(1, |_| async { Op::Remove }));
    let late = waiting(&cache);
    assert!(!compute.is_woken() && !second.is_woken());
    first.finish().commit(Op::Put(1)).unwrap();
    assert!(!second.is_woken());
    compute.finish();
    let guard = second.finish();
    assert_eq!((guard.value(), late_compute.is_woken()), (Some(&10), false));
    drop(guard);
    assert_eq!((late_compute.finish(), late.finish().value()), (Removed, None));
}

#[test]
fn a_dropped_guard_or_waiter_changes_nothing_and_passes_the_key_on() {
    let cache = Cache::new(10);
    cache.insert(1, 7);
    let guard = cache.lock_key(1);
    let [first, second, third] = [(); 3].map(|()| waiting(&cache));
    drop(second);
    assert!(!first.is_woken() && !third.is_woken());
    let unwound = catch_unwind(AssertUnwindSafe(move || panic!("{guard:?}")));
    assert!(unwound.is_err() && first.is_woken() && !third.is_woken());
    drop(first);
    assert_eq!((third.finish().value(), cache.stats().inserts), (Some(&7), 1));
}

#[test]
fn every_write_and_removal_wins_and_the_guard_still_keeps_the_key() {
    type Change = fn(&Cache);
    let changes: [Change; 7] = [
        |cache| _ = cache.insert(1, 8),
        |cache| _ = cache.insert_with_ttl(1, 8, Duration::ZERO),
        |cache| _ = (cache.insert(1, 8), cache.remove(&1)),
        |cache| _ = cache.remove(&1),
        |cache| _ = cache.invalidate(&1),
        |cache| cache.invalidate_keys_if(|&key| key == 1),
        Cache::clear,
    ];
    let ops = [Op::Put(9), Op::PutFor(9, SECOND), Op::Update(9), Op::Remove, Op::Keep];
    for (change, op) in changes.into_iter().flat_map(|change| ops.map(|op| (change, op))) {
        for before in [None, Some(7)] {
            let cache =
                Cache::builder(10).discard_listener(|_, &value| assert_ne!(value, 9)).build();
            before.inspect(|&value| _ = cache.insert(1, value));
            let (guard, next) = (cache.lock_key(1), waiting(&cache));
            change(&cache);
            let left = cache.peek(&1);
            assert_eq!((guard.value(), next.is_woken()), (before.as_ref(), false));
            assert_eq!((guard.commit(op), cache.peek(&1)), (Err(op), left));
            assert_eq!(next.finish().commit(Op::Keep), Ok(Unchanged));
        }
    }
}

#[test]
fn calls_that_do_not_write_the_key_leave_a_guard_valid() {
    let cache = ShardedArc::new(10);
    cache.insert(Alike(1), 7);
    let guard = cache.lock_key(Alike(1));
    let other = finish(cache.lock_key_async(Alike(2)));
    assert_eq!((cache.get(&Alike(1)), other.commit(Op::Put(0))), (Some(7), Ok(Added)));
    assert_eq!(finish(cache.compute_async(Alike(2), |_| async { Op::Remove })), Removed);
    assert_eq!(cache.insert_if_absent(Alike(1), 0), Unchanged);
    assert!(cache.set_ttl(&Alike(1), SECOND * 1_000));
    cache.invalidate_keys_if(|key| key.0 != 1);
    cache.run_pending_tasks();
    assert_eq!(guard.commit(Op::Update(8)), Ok(Replaced));
}

#[test]
fn eviction_and_expiry_fail_only_a_commit_that_would_keep_the_lifetime() {
    for evicts in [false, true] {
        for (op, result) in [(Op::Put(8), Ok(Added)), (Op::Update(8), Err(Op::Update(8)))] {
            let clock = ManualClock::new();
            let cache = Cache::builder(1).clock(clock.clone()).build();
            cache.insert_with_ttl(1, 7, SECOND);
            let guard = cache.lock_key(1);
            if evicts {
                _ = cache.insert(2, 0)
            } else {
                clock.advance(SECOND)
            }
            assert_eq!((cache.peek(&1), guard.value()), (None, Some(&7)));
            assert_eq!((guard.commit(op), cache.peek(&1)), (result, result.ok().map(|_| 8)));
        }
    }
}

#[test]
fn a_caller_who_misses_waits_and_then_takes_the_value_or_loads() {
    for (op, expected) in [(Op::Put(7), 7), (Op::Keep, 8)] {
        let cache = Cache::new(10);
        let guard = cache.lock_key(1);
        let [first, second] =
            [(); 2].map(|()| Task::start(cache.get_or_insert_async(&1, async { 8 })));
        assert_eq!((cache.get(&1), first.is_woken()), (None, false));
        guard.commit(op).unwrap();
        assert_eq!((first.finish(), second.finish()), (expected, expected));
        assert_eq!(cache.stats().loads, expected - 7);
    }
}

#[test]
fn a_caller_who_misses_does_not_wait_for_a_guard_that_cannot_commit() {
    let cache = Cache::new(10);
    let guard = cache.lock_key(1);
    cache.invalidate(&1);
    assert_eq!(finish(cache.get_or_insert_async(&1, async { 8 })), 8);
    assert_eq!(guard.commit(Op::Put(7)), Err(Op::Put(7)));
}

#[test]
fn a_guard_waits_for_a_load_and_for_a_compute() {
    let cache = Cache::new(10);
    let load = start(cache.get_or_insert_async(&1, slowly(7)));
    let [first, second] = [(); 2].map(|()| waiting(&cache));
    finish(load);
    assert!(!second.is_woken());
    assert_eq!(first.finish().value(), Some(&7));
    drop(second);

    let compute = Task::start(cache.compute_async(1, |_| slowly(Op::Put(8))));
    let guard = waiting(&cache);
    compute.finish();
    assert_eq!(guard.finish().value(), Some(&8));
}

#[test]
fn a_guard_takes_over_from_a_cancelled_load_and_serves_its_waiters() {
    let cache = Cache::new(10);
    let leader = start(cache.get_or_insert_async(&1, pending()));
    let waiter = Task::start(cache.get_or_insert_async(&1, pending()));
    let guard = waiting(&cache);
    drop(leader);
    assert_eq!(guard.finish().commit(Op::Put(7)), Ok(Added));
    assert_eq!(waiter.finish(), 7);
}

#[test]
fn refreshes_that_follow_each_other_do_not_starve_a_guard() {
    let backend = Backend::default();
    let cache = backend.cache().build_async();
    cache.insert(1, 0);
    let running = Task::start(cache.refresh(&1));
    let (guard, mut next) = (waiting(cache.cache()), Task::start(cache.refresh(&1)));
    running.finish().unwrap();
    // It is polled before the guard is.
    assert_eq!((next.step(), backend.requests()), (Poll::Pending, vec![One(1)]));
    assert_eq!(guard.finish().commit(Op::Put(7)), Ok(Replaced));
    assert_eq!((next.finish(), backend.requests()), (Ok(Some(1)), vec![One(1)]));
}

#[test]
fn loads_that_keep_failing_do_not_starve_a_guard() {
    for commits in [false, true] {
        let cache = Cache::new(10);
        let leader = Task::start(cache.try_get_or_insert_async(&1, slowly(Err(()))));
        let guard = waiting(&cache);
        let mut heir = Task::start(cache.get_or_insert_async(&1, async { 8 }));
        assert_eq!((leader.finish(), heir.step()), (Err(()), Poll::Pending));
        let newcomer = Task::start(cache.get_or_insert_async(&1, async { 8 }));
        if commits {
            assert_eq!(guard.finish().commit(Op::Put(7)), Ok(Added));
        } else {
            drop(guard);
        }
        assert_eq!([heir.finish(), newcomer.finish()], [if commits { 7 } else { 8 }; 2]);
    }
}

#[test]
fn a_guard_that_waits_for_an_invalidated_load_holds_up_no_new_one() {
    let cache = Cache::new(10);
    let hung = start(cache.get_or_insert_async(&1, pending()));
    let guard = waiting(&cache);
    cache.invalidate(&1);
    assert_eq!(finish(cache.get_or_insert_async(&1, async { 8 })), 8);
    drop(hung);
    assert_eq!(guard.finish().value(), Some(&8));
}

#[test]
fn a_remembered_absence_or_error_outlasts_a_guard_unless_the_key_is_changed() {
    type End = fn(&Cache, KeyGuard<'_, u64, u64>);
    let ends: [(End, bool); 8] = [
        (|_, guard| drop(guard), true),
        (|_, guard| _ = guard.commit(Op::Keep), true),
        (|_, guard| _ = guard.commit(Op::Remove), false),
        (|_, guard| _ = guard.commit(Op::PutFor(7, Duration::ZERO)), false),
        (|cache, _guard| _ = cache.invalidate(&1), false),
        (|cache, _guard| cache.clear(), false),
        (|cache, _guard| cache.invalidate_keys_if(|_| true), false),
        (|cache, _guard| cache.invalidate_keys_if(|_| false), true),
    ];
    for ((end, outlasts), is_down) in ends.into_iter().flat_map(|end| [(end, false), (end, true)]) {
        let backend = Backend::default();
        let cache = backend.cache().remember_not_found(SECOND).remember_failures(SECOND).build();
        backend.state().absent = vec![1];
        backend.state().down = is_down;
        let answer = cache.get(&1);
        end(cache.cache(), cache.cache().lock_key(1));
        assert_eq!((cache.get(&1), backend.requests().len()), (answer, 2 - usize::from(outlasts)));
        backend.clock.advance(SECOND);
        assert_eq!((cache.get(&1).is_err(), backend.requests()), (is_down, vec![One(1)]));
    }
}

#[test]
fn get_many_loads_the_free_keys_and_waits_for_the_guarded_one() {
    let backend = Backend::default();
    let cache = backend.cache().build_async();
    let guard = cache.cache().lock_key(1);
    let mut batch = Task::start(cache.get_many(1..=2));
    assert_eq!((batch.step(), cache.get_if_present(&2)), (Poll::Pending, Some(2)));
    guard.commit(Op::Put(7)).unwrap();
    assert_eq!(batch.finish(), Ok([(1, 7), (2, 2)].into()));
    assert_eq!(backend.requests(), [Many(vec![2])]);
}

#[tokio::test]
async fn a_task_that_locks_a_borrowed_key_can_be_spawned() {
    let cache = Arc::new(ShardedArc::<&str, &str>::new(10));
    let task = tokio::spawn(async move {
        let guard = cache.lock_key_async("key").await;
        guard.commit(slowly(Op::Put("value")).await)
    });
    assert_eq!(task.await.unwrap(), Ok(Added));
}

#[test]
fn no_refresh_runs_under_a_guard() {
    let backend = Backend::default();
    let cache = backend.cache().refresh_after(SECOND).build_async();
    cache.insert(1, 0);
    backend.clock.advance(SECOND);
    let guard = cache.cache().lock_key(1);
    let mut refresh = Task::start(cache.refresh(&1));
    assert_eq!((finish(cache.get(&1)), backend.requests()), (Ok(Some(0)), vec![]));
    assert_eq!(guard.commit(Op::Put(7)), Ok(Replaced));
    assert_eq!((refresh.step(), backend.requests()), (Poll::Pending, vec![One(1)]));
    assert_eq!(refresh.finish(), Ok(Some(1)));
}

#[test]
fn a_blocking_compute_goes_ahead_in_the_end_and_does_not_take_the_guard_away() {
    hang_guard(|| {
        let cache = Cache::new(10);
        let (guard, next) = (cache.lock_key(1), waiting(&cache));
        assert_eq!((cache.compute(1, |_| Op::Put(8)), next.is_woken()), (Added, false));
        assert_eq!(guard.commit(Op::Put(7)), Err(Op::Put(7)));
        assert_eq!(next.finish().value(), Some(&8));
    });
}

#[test]
fn a_guard_can_be_committed_by_another_thread_and_held_across_awaits() {
    let cache = Arc::new(Cache::new(10));
    let guard = cache.lock_key(1);
    thread::scope(|scope| _ = scope.spawn(move || guard.commit(Op::Put(0))));
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(4).build().unwrap();
    let increment = |cache: Arc<Cache>| async move {
        let guard = cache.lock_key_async(1).await;
        let count = slowly(guard.value().unwrap() + 1).await;
        guard.commit(Op::Put(count)).unwrap();
    };
    let tasks: Vec<_> = (0..500).map(|_| runtime.spawn(increment(cache.clone()))).collect();
    tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    assert_eq!(cache.get(&1), Some(500));
}

#[test]
fn a_listener_may_lock_the_key_whose_commit_called_it() {
    hang_guard(|| {
        let (report, reports) = mpsc::channel();
        let cache = Arc::new_cyclic(|cache: &std::sync::Weak<Cache>| {
            let cache = cache.clone();
            let look = move |&key: &u64, _: &u64| {
                report.send(cache.upgrade().unwrap().lock_key(key).value().copied()).unwrap();
            };
            Cache::builder(10)
                .weigher(|_, &value| value)
                .insert_listener(look.clone())
                .discard_listener(look)
                .build()
        });
        let outcomes = [7, 11].map(|value| cache.lock_key(1).commit(Op::Put(value)).unwrap());
        assert_eq!(
            (outcomes, reports.try_iter().collect()),
            ([Added, Refused], vec![Some(7), None])
        );
    });
}

#[test]
fn a_guard_leaves_no_key_or_value_behind() {
    let (cache, drops) = (ShardedArc::new(10), Drops::new());
    cache.lock_key(drops.value(1)).commit(Op::Put(drops.value(1))).unwrap();
    let guard = cache.lock_key(drops.value(1));
    drop(start(cache.lock_key_async(drops.value(1))));
    assert_eq!((guard.commit(Op::Remove).unwrap(), drops.alive()), (Removed, 0));
}

#[test]
fn a_weigher_that_panics_in_a_commit_passes_the_key_on() {
    let cache = Cache::builder(10).weigher(|_, _| panic!("no scales")).build();
    let (guard, next) = (cache.lock_key(1), waiting(&cache));
    let misser = Task::start(cache.try_get_or_insert_async(&1, async { Err(()) }));
    assert!(catch_unwind(AssertUnwindSafe(|| guard.commit(Op::Put(7)))).is_err());
    assert_eq!((misser.finish(), next.finish().value()), (Err(()), None));
}

#[test]
fn a_predicate_that_stalls_on_the_key_cannot_hang_a_commit() {
    hang_guard(|| {
        let (cache, gate) = (Cache::new(10), Gate::new());
        let guard = cache.lock_key(1);
        thread::scope(|scope| {
            scope.spawn(|| cache.invalidate_keys_if(|_| (gate.pass(), false).1));
            gate.wait_for_arrivals(1);
            assert_eq!(guard.commit(Op::Put(7)), Err(Op::Put(7)));
            gate.open();
        });
        assert_eq!(cache.lock_key(1).commit(Op::Put(7)), Ok(Added));
    });
}

#[test]
#[should_panic = "a loader locked the key that it is loading"]
fn a_loader_that_locks_its_own_key_is_told_so() {
    let cache = Cache::new(10);
    cache.get_or_insert_with(&1, || cache.lock_key(1).value().map_or(0, |&value| value));
}
