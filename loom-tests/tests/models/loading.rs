//! One load for each missing key, which any write overrules.

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;
use std::sync::mpsc::{self, Receiver};
use std::task::{Context, Waker};
use std::time::Duration;

use modelled::{LoadingCache, ManualClock, Refresh};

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
fn an_insert_that_is_still_finding_room_does_not_overrule_a_load() {
    let ([a, b], [key]) = (in_shard(0), in_shard(1));
    let seen = outcomes(move || {
        let cache = filled(builder(2).shards(2), &[(a, 1), (b, 2)]);
        let load_and_look =
            move |c: &Cache| (c.get_or_insert_with(&key, || Value::new(10)).number(), c.look(key));
        race(&cache, load_and_look, move |c| c.put(key, 20)).0
    });
    assert_eq!(seen, [(10, Some(10)), (10, Some(20)), (20, Some(20))]);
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

type Loader = fn(&u64) -> Result<Option<Value>, Infallible>;
type Refreshing = LoadingCache<u64, Value, Loader, Hasher>;

/// A cache whose key 1 is due to go from 10 to 11, and the refreshes that it hands out.
fn due_for_refresh() -> (Refreshing, Receiver<Refresh>) {
    const AGE: Duration = Duration::from_secs(1);
    let (clock, (spawner, refreshes)) = (ManualClock::new(), mpsc::channel());
    let loading = builder(8)
        .clock(clock.clone())
        .loader::<Loader>(|_| Ok(Some(Value::new(11))))
        .refresh_after(AGE)
        .spawner(move |refresh| spawner.send(refresh).unwrap())
        .build();
    loading.insert(1, Value::new(10));
    clock.advance(AGE);
    (loading, refreshes)
}

fn read(loading: &Refreshing) -> impl FnOnce(&Cache) -> Option<u64> + use<> {
    let loading = loading.clone();
    move |_| loading.get(&1).unwrap().as_ref().map(Value::number)
}

/// Has a reader claim the refresh, and returns the job of running it.
fn claimed(loading: &Refreshing, refreshes: &Receiver<Refresh>) -> impl FnOnce(&Cache) + use<> {
    assert_eq!(read(loading)(loading.cache()), Some(10));
    let refresh = refreshes.try_recv().unwrap();
    move |_| refresh.run()
}

#[test]
fn one_of_two_readers_claims_a_refresh() {
    model(|| {
        let (loading, refreshes) = due_for_refresh();
        assert_eq!(race(loading.cache(), read(&loading), read(&loading)), (Some(10), Some(10)));
        assert_eq!(refreshes.try_iter().map(Refresh::run).count(), 1);
        assert_eq!(loading.cache().look(1), Some(11));
    });
}

#[test]
fn a_reader_has_a_value_throughout_a_refresh_and_starts_no_other() {
    let seen = outcomes(|| {
        let (loading, refreshes) = due_for_refresh();
        let (value, ()) = race(loading.cache(), read(&loading), claimed(&loading, &refreshes));
        assert_eq!(refreshes.try_iter().count(), 0);
        value
    });
    assert_eq!(seen, [Some(10), Some(11)]);
}

#[test]
fn an_insert_beats_a_refresh() {
    let loads = outcomes(|| {
        let (loading, refreshes) = due_for_refresh();
        race(loading.cache(), claimed(&loading, &refreshes), |c| c.put(1, 20));
        assert_eq!(loading.cache().look(1), Some(20));
        loading.stats().loads
    });
    assert_eq!(loads, [0, 1]);
}
