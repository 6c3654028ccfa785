//! Computes that wait for tasks, and computes within computes.

use std::cell::Cell;
use std::future::pending;
use std::thread;

use sharded_arc::{ComputeOutcome, Op, ShardedArc};

use crate::common::hang_guard;
use crate::polling::{finish, slowly, start};
use crate::task::Task;

type Cache = ShardedArc<u64, u64>;

fn increment(count: Option<u64>) -> Op<u64> {
    Op::Put(count.unwrap_or(0) + 1)
}

/// Polls each task that is woken in turn, and fails if they come to wait for each other.
fn run_all(mut tasks: Vec<Task<'_, ComputeOutcome>>) {
    while !tasks.is_empty() {
        assert!(tasks.iter().any(Task::is_woken), "{} tasks are deadlocked", tasks.len());
        tasks.retain_mut(|task| !task.is_woken() || task.step().is_pending());
    }
}

/// Increments `key`, with a closure that first awaits what `inner` makes.
async fn around<F: Future>(cache: &Cache, key: u64, inner: impl Fn() -> F) -> ComputeOutcome {
    let inner = &inner;
    let closure = |count| async move {
        slowly(()).await;
        inner().await;
        increment(count)
    };
    cache.compute_async(key, closure).await
}

#[test]
fn a_thread_soon_goes_ahead_of_a_task_however_often_that_has_run() {
    hang_guard(|| {
        let (cache, runs) = (Cache::new(10), Cell::new(0));
        let mut task = Task::start(cache.compute_async(1, |count| {
            runs.set(runs.get() + 1);
            slowly(increment(count))
        }));
        while runs.get() < 20 {
            cache.insert(1, 0);
            assert!(task.step().is_pending());
        }
        // Twenty doublings of the wait would outlast the hang guard.
        thread::scope(|scope| {
            _ = scope.spawn(|| cache.compute(1, |count| increment(count.copied())))
        });
        task.finish();
        assert_eq!(cache.get(&1), Some(2));
    });
}

#[test]
fn nested_computes_of_one_key_take_turns() {
    // Either cache may lie at the lower address.
    let caches = [(); 2].map(|()| Cache::new(1_000));
    for (outer, inner, key) in [(0, 1, 1_000), (1, 0, 1_001), (0, 0, 1_002)] {
        let (outer, inner, runs) = (&caches[outer], &caches[inner], Cell::new(0));
        let count_run = || async { runs.set(runs.get() + 1) };
        let call = |own| Task::new(around(outer, own, || around(inner, key, count_run)));
        run_all((0..300).map(call).collect());
        assert_eq!((inner.get(&key), runs.get()), (Some(300), 300));
    }
}

#[test]
fn nested_computes_take_turns_at_every_depth() {
    let ([outer, middle, inner], runs) = ([(); 3].map(|()| Cache::new(1_000)), Cell::new(0));
    let innermost = || around(&inner, 0, || async { runs.set(runs.get() + 1) });
    let call = |key| {
        Task::new(around(&outer, key, {
            let middle = &middle;
            move || around(middle, key % 3, innermost)
        }))
    };
    run_all((0..300).map(call).collect());
    assert_eq!((inner.get(&0), runs.get()), (Some(300), 300));
}

#[test]
fn a_circle_of_nested_computes_through_two_caches_finishes() {
    for len in 1..6 {
        let caches = [(); 2].map(|()| Cache::new(100));
        let (cache, has_run) =
            (|key: u64| &caches[key as usize % 2], &vec![Cell::new(false); len as usize]);
        let call = |key: u64| {
            let next = (key + 1) % len;
            Task::new(around(cache(key), key, move || async move {
                if !has_run[key as usize].replace(true) {
                    around(cache(next), next, || slowly(())).await;
                }
            }))
        };
        run_all((0..len).map(call).collect());
        assert!((0..len).all(|key| cache(key).get(&key) == Some(2)), "a circle of {len}");
    }
}

#[test]
fn a_cancelled_nested_wait_keeps_no_later_one_from_waiting() {
    let (cache, runs) = (Cache::new(10), Cell::new(0));
    let holder = start(cache.compute_async(2, |_| pending()));
    let mut cancelled = Task::start(around(&cache, 1, || around(&cache, 2, || slowly(()))));
    assert!(cancelled.step().is_pending() && !cancelled.is_woken());
    drop((cancelled, holder));

    let holder = start(cache.compute_async(1, |_| pending()));
    let count_run = || async { runs.set(runs.get() + 1) };
    let mut reversed = Task::start(around(&cache, 2, || around(&cache, 1, count_run)));
    assert!(reversed.step().is_pending() && !reversed.is_woken());
    drop(holder);
    reversed.finish();
    assert_eq!(runs.get(), 1);
}

#[test]
fn a_task_that_a_blocking_closure_drives_does_not_wait_for_its_threads_other_tasks() {
    let cache = Cache::new(10);
    let _holder = start(cache.compute_async(2, |_| pending()));
    cache.compute(1, |_| {
        (finish(cache.compute_async(2, |n| async move { increment(n) })), Op::Keep).1
    });
    assert_eq!(cache.get(&2), Some(1));
}
