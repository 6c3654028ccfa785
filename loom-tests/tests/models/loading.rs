//! One load for each missing key, which any write invalidates.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::task::{Context, Poll, Wake, Waker};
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
fn an_insert_that_is_still_finding_room_does_not_invalidate_a_load() {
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

/// A call of `get_or_insert_async` that has been polled once, and that any thread may cancel.
fn stalled(cache: &Arc<Cache>) -> impl Send + use<> {
    let cache = Arc::clone(cache);
    let mut call = Box::pin(async move { drop(cache.get_or_insert_async(&1, pending()).await) });
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    call
}

#[test]
fn an_heir_that_is_cancelled_as_it_is_chosen_passes_the_duty_on() {
    model(|| {
        let cache = holding(&[]);
        let (leader, mut older) = (stalled(&cache), Waiting::new(&cache));
        let heir = stalled(&cache);
        race(&cache, move |_| drop(leader), move |_| drop(heir));
        assert_eq!(older.resume(), Some(20));
    });
}

#[test]
fn a_write_does_not_strand_the_waiters_of_a_load_that_is_losing_its_leader() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let (leader, mut older) = (stalled(&cache), Waiting::new(&cache));
        let _heir = stalled(&cache);
        race(&cache, move |_| drop(leader), |c| c.put(1, 30));
        older.resume()
    });
    assert_eq!(seen, [Some(30)]);
}

/// A task that waits for key 1, and would load 20.
struct Waiting {
    call: Pin<Box<dyn Future<Output = u64>>>,
    woken: Arc<Woken>,
}

#[derive(Default)]
struct Woken(Signal);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.raise();
    }
}

impl Waiting {
    fn new(cache: &Arc<Cache>) -> Self {
        let (cache, woken) = (Arc::clone(cache), Arc::<Woken>::default());
        let call =
            async move { cache.get_or_insert_async(&1, async { Value::new(20) }).await.number() };
        let mut waiting = Self { call: Box::pin(call), woken };
        assert!(waiting.poll().is_none());
        waiting
    }

    fn poll(&mut self) -> Option<u64> {
        let waker = Waker::from(Arc::clone(&self.woken));
        let Poll::Ready(number) = self.call.as_mut().poll(&mut Context::from_waker(&waker)) else {
            return None;
        };
        Some(number)
    }

    /// Polls it, if it has been woken.
    fn resume(&mut self) -> Option<u64> {
        self.woken.0.is_raised().then(|| self.poll())?
    }
}

#[test]
fn an_error_is_shared_with_a_caller_who_waited_and_with_no_later_one() {
    let seen = outcomes(|| {
        let fail = |error: u8| {
            move |c: &Cache| *c.try_get_or_insert_shared(&1, || Err(error)).err().unwrap()
        };
        let cache = holding(&[]);
        (race(&cache, fail(1), fail(2)), cache.stats().loads)
    });
    assert_eq!(seen, [((1, 1), 1), ((1, 2), 2), ((2, 2), 1)]);
}

#[test]
fn a_load_that_began_before_a_removal_by_predicate_is_not_stored_after_it() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let (changed, source) = Signal::pair();
        let fetch = move || Value::new(if source.is_raised() { 11 } else { 10 });
        let change = move |c: &Cache| {
            changed.raise();
            c.invalidate_keys_if(|&key| key == 1);
        };
        (race(&cache, |c| c.get_or_insert_with(&1, fetch).number(), change).0, cache.look(1))
    });
    assert_eq!(seen, [(10, None), (11, None), (11, Some(11))]);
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

#[test]
fn a_manual_refresh_and_a_claimed_one_both_end_with_the_new_value() {
    let loads = outcomes(|| {
        let (loading, refreshes) = due_for_refresh();
        let manual = loading.clone();
        let refresh = move |_: &Cache| manual.refresh(&1).unwrap().as_ref().map(Value::number);
        let (_, answer) = race(loading.cache(), claimed(&loading, &refreshes), refresh);
        assert_eq!((answer, loading.cache().look(1)), (Some(11), Some(11)));
        loading.stats().loads
    });
    assert_eq!(loads, [1, 2]);
}

#[test]
fn a_caller_is_served_whether_its_detached_load_is_run_or_dropped() {
    for deal_with in [Refresh::run, drop] {
        model(move || {
            let (spawner, jobs) = mpsc::channel();
            let loading = builder(8)
                .clock(ManualClock::new())
                .loader(|_: u64| ready(Ok::<_, Infallible>(Some(Value::new(11)))))
                .spawner(move |job| spawner.send(job).unwrap())
                .detach_loads(true)
                .build_async();
            let (cache, woken) = (Arc::clone(loading.cache()), Arc::<Woken>::default());
            let mut call =
                Box::pin(async move { loading.get(&1).await.unwrap().unwrap().number() });
            assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());

            // The call changes its waker as the job ends, and must then be ready or be woken.
            let (job, waker) = (jobs.try_recv().unwrap(), Waker::from(Arc::clone(&woken)));
            let poll =
                move |_: &Cache| (call.as_mut().poll(&mut Context::from_waker(&waker)), call);
            let ((mut answer, mut call), ()) = race(&cache, poll, move |_| deal_with(job));
            if answer.is_pending() && woken.0.is_raised() {
                answer = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            }
            assert_eq!(
                (answer, cache.look(1), cache.stats().loads),
                (Poll::Ready(11), Some(11), 1)
            );
        });
    }
}
