//! One call for each value that comes and each that goes.

use std::collections::HashSet;
use std::panic::catch_unwind;
use std::sync::{Arc, Mutex, Weak, mpsc};

use sharded_arc::RemovalCause::{Cleared, Evicted, Expired, Removed, Replaced};
use sharded_arc::{ManualClock, Op};

use crate::common::{Rng, hang_guard, on_threads};
use crate::setup::{Cache, Departures, SECOND, Setup, fill, setups, sorted};

/// Makes values leave a cache of 32 for every cause.
fn cause_everything(cache: &Cache, clock: &ManualClock) {
    fill(cache, 0..100);
    cache.insert(99, 2);
    cache.remove(&99);
    cache.insert_with_ttl(99, 3, SECOND);
    clock.advance(SECOND);
    cache.run_pending_tasks();
    cache.retain(|key, _| key % 2 == 0);
    fill(cache, 0..20);
    cache.set_capacity(16);
    cache.clear();
}

#[test]
fn a_listener_may_call_the_cache_whatever_the_cause() {
    for setup in setups() {
        hang_guard(move || {
            let (clock, (report, causes)) = (ManualClock::new(), mpsc::channel());
            let cache = Arc::new_cyclic(|cache: &Weak<Cache>| {
                let cache = cache.clone();
                let call_back = move |key: u64| {
                    if let Some(cache) = cache.upgrade().filter(|_| key < 1_000) {
                        assert!(cache.len() <= 32);
                        cache.insert(1_000, 0);
                        assert_eq!(cache.get(&1_000), cache.remove(&1_000));
                        cache.set_capacity(cache.capacity());
                    }
                };
                let on_insert = call_back.clone();
                let builder = setup.builder(32).insert_listener(move |&key, _| on_insert(key));
                let builder = builder.removal_listener(move |&key, _, cause| {
                    call_back(key);
                    report.send(cause).unwrap();
                });
                builder.clock(clock.clone()).build()
            });
            cause_everything(&cache, &clock);
            let causes: HashSet<_> = causes.try_iter().collect();
            assert_eq!(causes, HashSet::from([Evicted, Expired, Removed, Replaced, Cleared]));
        });
    }
}

#[test]
fn events_go_on_arriving_after_a_listener_panics() {
    for setup in setups() {
        let departures = Departures::default();
        let record = departures.listener();
        let cache = setup.builder(200).removal_listener(move |key, value, cause| {
            record(key, value, cause);
            assert_ne!(*key, 50, "the listener fails on purpose");
        });
        let cache = cache.build();
        fill(&cache, 0..100);
        assert!(catch_unwind(|| cache.clear()).is_err());
        assert_eq!((cache.len(), departures.take().len()), (0, 100));
        fill(&cache, [1, 1]);
        assert_eq!(departures.take(), [(1, 1, Replaced)]);
    }
}

#[test]
fn an_insert_reports_what_it_displaced_and_then_itself() {
    let (inserts, events) = mpsc::channel();
    let removals = inserts.clone();
    let cache = (Setup::EXACT.weighted(10))
        .insert_listener(move |&key, _| inserts.send((key, None)).unwrap())
        .removal_listener(move |&key, _, cause| removals.send((key, Some(cause))).unwrap())
        .build();
    for (key, weight) in [(0, 5), (1, 5), (1, 10), (2, 11)] {
        cache.insert(key, weight);
    }
    drop(cache);
    let expected = [(0, None), (1, None), (0, Some(Evicted)), (1, Some(Replaced)), (1, None)];
    assert_eq!(events.iter().collect::<Vec<_>>(), expected);
}

#[test]
fn under_contention_each_stored_value_is_reported_in_once_and_out_once() {
    for setup in setups() {
        let (clock, departures) = (ManualClock::new(), Departures::default());
        let arrivals = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&arrivals);
        let cache = (setup.builder(500).weigher(|_, value| value % 9))
            .time_to_live(SECOND * 3)
            .clock(clock.clone())
            .insert_listener(move |_, &value| log.lock().unwrap().push(value))
            .removal_listener(departures.listener())
            .build();
        on_threads(4, |thread| {
            let mut rng = Rng::new(thread);
            for value in (thread..30_000).step_by(4) {
                let key = rng.below(300);
                match rng.below(500) {
                    0 => cache.clear(),
                    1 => cache.set_capacity(rng.below(600)),
                    2..6 => clock.advance(SECOND),
                    6..50 => _ = cache.remove(&key),
                    50..100 => _ = cache.insert_if_absent(key, value),
                    100..200 => _ = cache.compute(key, |_| Op::Put(value)),
                    _ => _ = cache.insert(key, value),
                }
            }
        });
        cache.clear();
        let (departures, arrivals) = (departures.take(), arrivals.lock().unwrap().clone());
        let count = |wanted| departures.iter().filter(|event| event.2 == wanted).count() as u64;
        let stats = cache.stats();
        assert_eq!((stats.evictions, stats.expirations), (count(Evicted), count(Expired)));
        assert_eq!(stats.inserts, arrivals.len() as u64);
        assert!(sorted(departures.iter().map(|event| event.1)) == sorted(arrivals));
    }
}
