//! Changes that depend on a key's value are atomic.

use std::future::pending;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use modelled::{ComputeOutcome, ManualClock, Op, removal_channel};

use crate::support::*;

fn increment(cache: &Cache) {
    cache.compute(1, |old| Op::Put(Value::new(old.map_or(0, Value::number) + 1)));
}

/// What key 1, which starts at 10, can hold after `a` and `b` have raced.
fn results(a: fn(&Cache), b: fn(&Cache)) -> Vec<Option<u64>> {
    outcomes(move || {
        let cache = holding(&[(1, 10)]);
        race(&cache, a, b);
        cache.look(1)
    })
}

#[test]
fn compute_comes_wholly_before_or_after_an_insert() {
    assert_eq!(results(increment, |c| c.put(1, 20)), [Some(20), Some(21)]);
}

#[test]
fn compute_does_not_mistake_a_later_value_in_the_same_slot_for_the_one_that_it_saw() {
    let twice = |c: &Cache| [20, 30].into_iter().for_each(|number| c.put(1, number));
    assert_eq!(results(increment, twice), [Some(30), Some(31)]);
}

#[test]
fn compute_does_not_bring_back_a_removed_value() {
    assert_eq!(results(increment, |c| assert!(c.invalidate(&1))), [None, Some(1)]);
}

#[test]
fn two_computes_lose_no_update() {
    assert_eq!(results(increment, increment), [Some(12)]);
}

/// Increments key 1, and returns how often its closure ran.
fn count_runs(cache: &Cache) -> u64 {
    let mut runs = 0;
    cache.compute(1, |old| {
        runs += 1;
        Op::Put(Value::new(old.map_or(0, Value::number) + 1))
    });
    runs
}

#[test]
fn two_computes_take_turns() {
    model(|| assert_eq!(race(&holding(&[(1, 10)]), count_runs, count_runs), (1, 1)));
}

#[test]
fn a_cancelled_compute_leaves_its_turn_to_a_thread_that_waits() {
    model(|| {
        let cache = holding(&[(1, 10)]);
        let poll_and_drop = |c: &Cache| {
            let future = pin!(c.compute_async(1, |_| pending()));
            let _ = future.poll(&mut Context::from_waker(Waker::noop()));
        };
        assert_eq!((race(&cache, poll_and_drop, count_runs).1, cache.look(1)), (1, Some(11)));
    });
}

#[test]
fn two_offers_get_the_same_value() {
    let offer = |number| move |c: &Cache| c.get_or_insert(1, Value::new(number)).number();
    assert_eq!(outcomes(move || race(&holding(&[]), offer(10), offer(20))), [(10, 10), (20, 20)]);
}

#[test]
fn a_conditional_removal_spares_a_value_that_it_did_not_judge() {
    let remove_old = |c: &Cache| drop(c.remove_if(&1, |value| value.number() == 10));
    assert_eq!(results(remove_old, |c| c.put(1, 20)), [Some(20)]);
}

#[test]
fn retain_spares_a_value_that_it_did_not_judge() {
    let remove_old = |c: &Cache| c.retain(|_, value| value.number() != 10);
    assert_eq!(results(remove_old, |c| c.put(1, 20)), [Some(20)]);
}

#[test]
fn one_of_two_inserts_if_absent_wins() {
    let offer = |number| {
        move |c: &Cache| c.insert_if_absent(1, Value::new(number)) == ComputeOutcome::Added
    };
    let seen = outcomes(move || {
        let cache = holding(&[]);
        (race(&cache, offer(10), offer(20)), cache.look(1))
    });
    assert_eq!(seen, [((false, true), Some(20)), ((true, false), Some(10))]);
}

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn an_update_keeps_a_lifetime_that_is_set_meanwhile() {
    model(|| {
        let cache = filled(builder(8).clock(ManualClock::new()).time_to_live(SECOND), &[(1, 10)]);
        let update = |c: &Cache| c.compute(1, |_| Op::Update(Value::new(11)));
        assert!(race(&cache, update, |c| c.set_ttl(&1, SECOND * 5)).1);
        assert_eq!((cache.look(1), cache.remaining_ttl(&1)), (Some(11), Some(SECOND * 5)));
    });
}

#[test]
fn a_new_lifetime_does_not_revive_a_value_that_was_seen_to_expire() {
    let seen = outcomes(|| {
        let clock = ManualClock::new();
        let cache = filled(builder(8).clock(clock.clone()).time_to_live(SECOND), &[(1, 10)]);
        let wait_and_look = move |c: &Cache| {
            clock.advance(SECOND);
            c.look(1)
        };
        (race(&cache, |c| c.set_ttl(&1, SECOND * 5), wait_and_look), cache.look(1))
    });
    assert_eq!(seen, [((false, None), None), ((true, Some(10)), Some(10))]);
}

#[test]
fn a_keys_removals_are_received_in_the_order_that_they_took_effect() {
    let seen = outcomes(|| {
        let (sender, mut removals) = removal_channel(2, drop);
        let cache = filled(builder(8).send_removals(sender), &[(1, 10)]);
        let put_and_receive = move |c: &Cache| {
            c.put(1, 30);
            [(); 2].map(|()| removals.blocking_recv().unwrap().value.number())
        };
        (race(&cache, |c| c.put(1, 20), put_and_receive).1, cache.look(1))
    });
    assert_eq!(seen, [([10, 20], Some(30)), ([10, 30], Some(20))]);
}

#[test]
fn computes_that_nest_each_others_keys_do_not_wait_for_each_other() {
    let nest = |outer, inner| {
        move |c: &Cache| _ = c.compute(outer, |_| (c.compute(inner, |_| Op::Keep), Op::Keep).1)
    };
    // A model's waits have no limit, so a circle of them would be a deadlock.
    model(move || _ = race(&holding(&[]), nest(1, 2), nest(2, 1)));
}

#[test]
fn a_flush_ends_only_once_the_receiver_has_finished() {
    model(|| {
        let (sender, mut removals) = removal_channel(2, drop);
        let cache = filled(builder(8).send_removals(sender), &[(1, 10)]);
        let (flusher, (cleaned, is_clean)) = (removals.flusher(), Signal::pair());
        cache.invalidate(&1);
        let flush = move |_: &Cache| {
            flusher.blocking_flush();
            assert!(is_clean.is_raised());
        };
        let receive = move |_: &Cache| {
            assert!(removals.try_recv().is_some());
            cleaned.raise();
            assert!(removals.try_recv().is_none());
            removals
        };
        race(&cache, flush, receive);
    });
}
