//! `get_or_insert_async`, a poll at a time.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use sharded_arc::{ManualClock, Op, ShardedArc};

use crate::backend::SECOND;
use crate::polling::{finish, poll, slowly, start};

type Cache = ShardedArc<u64, u64>;
/// A way to change key 1, and the value that it leaves.
type Change = (fn(&Cache), Option<u64>);

const CHANGES: [Change; 9] = [
    (|cache| _ = cache.insert(1, 8), Some(8)),
    (|cache| _ = cache.insert_with_ttl(1, 8, SECOND * 1_000), Some(8)),
    (|cache| _ = cache.insert_with_ttl(1, 8, Duration::ZERO), None),
    (|cache| _ = cache.insert_if_absent(1, 8), Some(8)),
    (|cache| _ = cache.compute(1, |_| Op::Put(8)), Some(8)),
    (|cache| _ = cache.compute(1, |_| Op::Remove), None),
    (|cache| _ = cache.remove(&1), None),
    (|cache| _ = cache.invalidate(&1), None),
    (Cache::clear, None),
];

#[test]
fn every_write_and_removal_beats_a_load() {
    for (change, left) in CHANGES {
        let cache = Cache::new(10);
        let leader = start(cache.get_or_insert_async(&1, slowly(7)));
        let waiter = start(cache.get_or_insert_async(&1, pending()));
        change(&cache);
        assert_eq!((finish(leader), finish(waiter), cache.get(&1)), (7, 7, left));
    }
}

#[test]
fn a_caller_who_comes_after_a_change_never_joins_the_older_load() {
    for (change, left) in CHANGES {
        let cache = Cache::new(10);
        let older = start(cache.get_or_insert_async(&1, slowly(7)));
        change(&cache);
        let expected = left.unwrap_or(9);
        assert_eq!(finish(cache.get_or_insert_async(&1, async { 9 })), expected);
        assert_eq!((finish(older), cache.get(&1)), (7, Some(expected)));
    }
}

#[test]
fn the_end_of_an_overruled_load_leaves_its_successor_alone() {
    let cache = Cache::new(10);
    let older = start(cache.get_or_insert_async(&1, slowly(7)));
    cache.invalidate(&1);
    let newer = start(cache.get_or_insert_async(&1, slowly(8)));
    assert_eq!(finish(older), 7);
    let waiter = start(cache.get_or_insert_async(&1, pending()));
    assert_eq!((finish(newer), finish(waiter), cache.get(&1)), (8, 8, Some(8)));
}

#[test]
fn a_load_stays_beaten_when_the_write_has_expired() {
    let clock = ManualClock::new();
    let cache = Cache::builder(10).clock(clock.clone()).build();
    let load = start(cache.get_or_insert_async(&1, slowly(7)));
    cache.insert_with_ttl(1, 8, SECOND);
    clock.advance(SECOND);
    cache.run_pending_tasks();
    assert_eq!((finish(load), cache.get(&1)), (7, None));
}

#[test]
fn calls_that_change_nothing_do_not_beat_a_load() {
    let cache = Cache::new(10);
    let load = start(cache.get_or_insert_async(&1, slowly(7)));
    cache.compute(1, |_| Op::Keep);
    cache.remove_if(&1, |_| true);
    cache.run_pending_tasks();
    assert_eq!((cache.get(&1), cache.len()), (None, 0));
    assert_eq!((finish(load), cache.get(&1)), (7, Some(7)));
}

#[test]
fn a_lifetime_starts_when_the_load_ends() {
    let clock = ManualClock::new();
    let cache = Cache::builder(10).time_to_live(SECOND).clock(clock.clone()).build();
    let load = start(cache.get_or_insert_async(&1, slowly(7)));
    clock.advance(SECOND * 5);
    finish(load);
    assert_eq!(cache.remaining_ttl(&1), Some(SECOND));
}

#[test]
fn waiters_get_a_value_that_was_evicted_before_they_woke() {
    let cache = Cache::new(1);
    let leader = start(cache.get_or_insert_async(&1, slowly(7)));
    let waiter = start(cache.get_or_insert_async(&1, pending()));
    finish(leader);
    cache.insert(2, 0);
    assert_eq!((cache.peek(&1), finish(waiter)), (None, 7));
}

#[test]
fn a_load_passes_down_a_line_of_cancelled_callers() {
    let cache = Cache::new(10);
    let mut callers: Vec<_> =
        (0..9).map(|value| start(cache.get_or_insert_async(&1, slowly(value)))).collect();
    // Every other caller is cancelled after being woken, and before it could take over.
    for _ in 0..4 {
        callers.drain(..2);
        assert!(callers.iter_mut().all(|caller| poll(caller).is_pending()));
    }
    assert_eq!(callers.into_iter().map(finish).collect::<Vec<_>>(), [8]);
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (5, 4));
}

#[test]
fn a_failed_load_stores_nothing_and_its_error_is_not_shared() {
    let cache = Cache::new(10);
    let leader = start(cache.try_get_or_insert_async(&1, slowly(Err("first"))));
    let waiter = start(cache.try_get_or_insert_async(&1, async { Err(2) }));
    assert_eq!((finish(leader), finish(waiter), cache.len()), (Err("first"), Err(2), 0));
}

#[test]
fn a_future_that_is_never_polled_starts_nothing() {
    let cache = Cache::new(10);
    let _idle = cache.get_or_insert_async(&1, pending());
    assert_eq!(finish(cache.get_or_insert_async(&1, async { 7 })), 7);
}

#[test]
fn a_listener_finds_the_load_already_over() {
    let handle = Arc::new(OnceLock::<Weak<Cache>>::new());
    let listener = {
        let handle = handle.clone();
        move |&key: &u64, &value: &u64| {
            let cache = handle.get().and_then(Weak::upgrade).unwrap();
            if value == 7 {
                cache.invalidate(&key);
                cache.get_or_insert_with(&key, || 8);
            }
        }
    };
    let cache = Arc::new(Cache::builder(10).insert_listener(listener).build());
    handle.set(Arc::downgrade(&cache)).unwrap();
    assert_eq!((cache.get_or_insert_with(&1, || 7), cache.get(&1)), (7, Some(8)));
}

#[derive(Default)]
struct Alarm {
    rings: AtomicUsize,
    panics: bool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.rings.fetch_add(1, SeqCst);
        assert!(!self.panics, "the waker panics");
    }
}

impl Alarm {
    fn set(self: &Arc<Self>, future: &mut (impl Future + Unpin)) {
        let waker = Waker::from(self.clone());
        assert!(std::pin::pin!(future).poll(&mut Context::from_waker(&waker)).is_pending());
    }
}

#[test]
fn only_a_waiters_latest_waker_is_kept() {
    let cache = Cache::new(10);
    let leader = start(cache.get_or_insert_async(&1, slowly(7)));
    let [earlier, latest, cancelled] = [(); 3].map(|()| Arc::new(Alarm::default()));
    let mut waiter = start(cache.get_or_insert_async(&1, pending()));
    earlier.set(&mut waiter);
    latest.set(&mut waiter);
    cancelled.set(&mut start(cache.get_or_insert_async(&1, pending())));
    assert_eq!([&earlier, &latest, &cancelled].map(Arc::strong_count), [1, 2, 1]);
    finish(leader);
    assert_eq!([earlier, latest, cancelled].map(|alarm| alarm.rings.load(SeqCst)), [0, 1, 0]);
}

#[test]
fn a_waker_that_panics_strands_no_other_waiter() {
    let cache = Cache::new(10);
    let leader = start(cache.get_or_insert_async(&1, slowly(7)));
    let waiters = [true, false].map(|panics| {
        let alarm = Arc::new(Alarm { panics, ..Alarm::default() });
        let mut waiter = start(cache.get_or_insert_async(&1, pending()));
        alarm.set(&mut waiter);
        (alarm, waiter)
    });
    assert!(catch_unwind(AssertUnwindSafe(|| finish(leader))).is_err());
    for (alarm, waiter) in waiters {
        assert_eq!((alarm.rings.load(SeqCst), finish(waiter)), (1, 7));
    }
}
