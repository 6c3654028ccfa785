//! The opt-in thread that tidies an idle cache.

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use sharded_arc::{Maintenance, ManualClock};

use crate::common::{Drops, HANG, hang_guard, wait_until};
use crate::setup::{HOUR, SECOND, Setup, fill};

#[test]
fn expired_values_are_dropped_though_nobody_calls() {
    let (clock, drops) = (ManualClock::new(), Drops::new());
    let cache = Setup::SHARDED.builder(1_000).time_to_live(SECOND).clock(clock.clone()).build();
    let cache = Arc::new(cache);
    cache.spawn_maintenance(Duration::ZERO).unwrap().detach();
    (0..500).for_each(|key| _ = cache.insert(key, drops.value(key)));
    clock.advance(SECOND);
    wait_until("the values are dropped", || drops.alive() == 0);
    assert!(cache.is_empty());
}

#[test]
fn the_thread_ends_with_the_cache_or_the_handle_however_long_its_interval() {
    for interval in [HOUR, Duration::MAX] {
        hang_guard(move || {
            let (cache, drops) = (Arc::new(Setup::SHARDED.cache(10)), Drops::new());
            cache.insert(0, drops.value(0));
            drop(cache.spawn_maintenance(interval).unwrap());
            assert_eq!(Arc::weak_count(&cache), 0);

            let handle = cache.spawn_maintenance(interval).unwrap();
            assert!(!handle.is_finished());
            drop(cache);
            assert_eq!(drops.alive(), 0);
            wait_until("the thread ends", || handle.is_finished());
        });
    }
}

#[test]
fn the_thread_outlives_a_listener_that_panics() {
    let clock = ManualClock::new();
    let builder = Setup::SHARDED.builder(1_000).time_to_live(SECOND).clock(clock.clone());
    let cache = Arc::new(builder.removal_listener(|_, _, _| panic!("on purpose")).build());
    let handle = cache.spawn_maintenance(Duration::ZERO).unwrap();
    fill(&cache, 0..10);
    clock.advance(SECOND);
    wait_until("the cache is empty", || cache.is_empty());
    assert!(!handle.is_finished());
}

#[test]
fn a_listener_may_drop_the_handle_of_the_thread_it_runs_on() {
    let (clock, (report, reports)) = (ManualClock::new(), mpsc::channel());
    let handle = Arc::new(Mutex::new(None::<Maintenance>));
    let own_handle = Arc::clone(&handle);
    let builder = Setup::ONE_SHARD.builder(10).removal_listener(move |_, _, _| {
        report.send(own_handle.lock().unwrap().take().is_some()).unwrap();
    });
    let cache = Arc::new(builder.time_to_live(SECOND).clock(clock.clone()).build());
    *handle.lock().unwrap() = Some(cache.spawn_maintenance(Duration::ZERO).unwrap());
    fill(&cache, [0]);
    clock.advance(SECOND);
    assert_eq!(reports.recv_timeout(HANG), Ok(true));
    wait_until("the thread ends", || Arc::weak_count(&cache) == 0);
}

#[test]
fn a_listener_that_panics_does_not_keep_later_shards_from_being_tidied() {
    let clock = ManualClock::new();
    let builder = Setup::SHARDED.builder(1_000).time_to_live(SECOND).clock(clock.clone());
    let cache = builder.removal_listener(|key, _, _| assert_ne!(key % 50, 0, "on purpose")).build();
    fill(&cache, 0..500);
    clock.advance(SECOND);
    assert!(std::panic::catch_unwind(|| cache.run_pending_tasks()).is_err());
    assert!(cache.is_empty());
}
