//! One load for each missing key, which any write overrules.

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::time::Duration;

use modelled::ManualClock;

use crate::support::*;

fn load(number: u64) -> impl Fn(&Cache) -> u64 {
    move |cache| cache.get_or_insert_with(&1, || Value::new(number)).number()
}

#[test]
fn two_callers_share_one_load() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let (a, b) = race(&cache, load(10), load(20));
        assert_eq!((b, cache.look(1), cache.stats().loads), (a, Some(a), 1));
        (a, cache.stats().shared_waits)
    });
    assert_eq!(seen, [(10, 0), (10, 1), (20, 0), (20, 1)]);
}

#[test]
fn a_load_that_began_before_a_removal_is_not_stored_after_it() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let (changed, source) = Signal::pair();
        let fetch = move || Value::new(if source.is_raised() { 11 } else { 10 });
        let change = move |c: &Cache| {
            changed.raise();
            c.invalidate(&1);
        };
        (race(&cache, |c| c.get_or_insert_with(&1, fetch).number(), change).0, cache.look(1))
    });
    assert_eq!(seen, [(10, None), (11, None), (11, Some(11))]);
}

#[test]
fn a_caller_who_comes_after_a_removal_does_not_join_the_older_load() {
    let seen = outcomes(|| {
        let (changed, source) = Signal::pair();
        let fetch = move || Value::new(if source.is_raised() { 11 } else { 10 });
        let change_and_load = move |c: &Cache| {
            changed.raise();
            c.invalidate(&1);
            load(11)(c)
        };
        race(&holding(&[]), |c| c.get_or_insert_with(&1, fetch).number(), change_and_load)
    });
    assert_eq!(seen, [(10, 11), (11, 11)]);
}

#[test]
fn an_insert_beats_a_load() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        (race(&cache, load(10), |c| c.put(1, 20)).0, cache.look(1))
    });
    assert_eq!(seen, [(10, Some(20)), (20, Some(20))]);
}

#[test]
fn a_waiter_takes_over_from_a_cancelled_leader() {
    let led = outcomes(|| {
        let cache = holding(&[]);
        let poll_and_drop = |c: &Cache| {
            let future = pin!(c.get_or_insert_async(&1, pending()));
            let _ = future.poll(&mut Context::from_waker(Waker::noop()));
        };
        assert_eq!((race(&cache, poll_and_drop, load(20)).1, cache.look(1)), (20, Some(20)));
        cache.stats().load_failures
    });
    assert_eq!(led, [0, 1]);
}

#[test]
fn a_waiter_takes_over_from_a_leader_who_fails() {
    let seen = outcomes(|| {
        let fail = |c: &Cache| c.try_get_or_insert_with(&1, || Err(())).map(|value| value.number());
        race(&holding(&[]), fail, load(20))
    });
    assert_eq!(seen, [(Ok(20), 20), (Err(()), 20)]);
}

/// Races a reader of key 1, which is due for a refresh, against `rival` or else a second reader.
/// Returns how often the loader ran, and what is stored.
fn refresh_against(rival: Option<fn(&Cache)>) -> (u64, Option<u64>) {
    const AGE: Duration = Duration::from_secs(1);
    let (clock, calls) = (ManualClock::new(), Arc::new(AtomicU64::new(0)));
    let counted = Arc::clone(&calls);
    let loader = move |_: &u64| {
        counted.fetch_add(1, Relaxed);
        Ok::<_, Infallible>(Some(Value::new(11)))
    };
    let loading = builder(8).clock(clock.clone()).loader(loader).refresh_after(AGE).build();
    loading.insert(1, Value::new(10));
    clock.advance(AGE);

    let handle = loading.clone();
    let read = move |_: &Cache| assert!(handle.get(&1).unwrap().is_some());
    race(loading.cache(), read.clone(), move |c| rival.map_or_else(|| read(c), |rival| rival(c)));
    (calls.load(Relaxed), loading.cache().look(1))
}

#[test]
fn one_of_two_readers_claims_a_refresh() {
    assert_eq!(outcomes(|| refresh_against(None)), [(1, Some(11))]);
}

#[test]
fn an_insert_beats_a_refresh() {
    let seen = outcomes(|| refresh_against(Some(|c| c.put(1, 20))));
    assert_eq!(seen, [(0, Some(20)), (1, Some(20))]);
}
