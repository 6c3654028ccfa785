//! A key has one guard at a time, and any write beats it.

use std::pin::pin;
use std::task::{Context, Waker};

use modelled::Op;

use crate::support::*;

/// Says whether the commit went through.
fn increment(cache: &Cache) -> bool {
    let guard = cache.lock_key(1);
    let next = Value::new(guard.value().map_or(0, Value::number) + 1);
    guard.commit(Op::Put(next)).is_ok()
}

/// Whether an increment of key 1 commits beside `other`, and what the key then holds.
fn beside(entries: &'static [(u64, u64)], other: fn(&Cache)) -> Vec<(bool, Option<u64>)> {
    outcomes(move || {
        let cache = holding(entries);
        (race(&cache, increment, other).0, cache.look(1))
    })
}

#[test]
fn two_guards_take_turns() {
    assert_eq!(beside(&[(1, 10)], |c| assert!(increment(c))), [(true, Some(12))]);
}

#[test]
fn a_guard_and_a_compute_take_turns() {
    let double = |c: &Cache| _ = c.compute(1, |old| Op::Put(Value::new(old.unwrap().number() * 2)));
    assert_eq!(beside(&[(1, 10)], double), [(true, Some(21)), (true, Some(22))]);
}

#[test]
fn an_insert_beats_a_guard() {
    let seen = beside(&[(1, 10)], |c| c.put(1, 20));
    assert_eq!(seen, [(false, Some(20)), (true, Some(20)), (true, Some(21))]);
}

#[test]
fn the_removal_of_a_missing_key_beats_a_guard() {
    let seen = beside(&[], |c| _ = c.invalidate(&1));
    assert_eq!(seen, [(false, None), (true, None), (true, Some(1))]);
}

#[test]
fn a_guard_and_a_load_wait_for_each_other() {
    let load = |c: &Cache| drop(c.get_or_insert_with(&1, || Value::new(20)));
    assert_eq!(beside(&[], load), [(true, Some(1)), (true, Some(21))]);
}

#[test]
fn a_guard_that_waits_for_a_failing_load_and_the_next_load_both_get_the_key() {
    let fail_then_load = |c: &Cache| {
        drop(c.try_get_or_insert_with(&1, || Err(())));
        drop(c.get_or_insert_with(&1, || Value::new(20)));
    };
    assert_eq!(beside(&[], fail_then_load), [(true, Some(1)), (true, Some(21))]);
}

#[test]
fn a_cancelled_waiter_passes_the_key_on() {
    let poll_and_drop = |c: &Cache| {
        let _ = pin!(c.lock_key_async(1)).poll(&mut Context::from_waker(Waker::noop()));
    };
    assert_eq!(beside(&[(1, 10)], poll_and_drop), [(true, Some(11))]);
}

#[test]
fn a_removal_beats_a_commit_that_is_still_finding_room() {
    let ([a, b], [key]) = (in_shard(0), in_shard(1));
    let seen = outcomes(move || {
        let cache = filled(builder(2).shards(2), &[(a, 1), (b, 2)]);
        let (locked, has_lock) = Signal::pair();
        let commit = move |c: &Cache| {
            let guard = c.lock_key(key);
            locked.raise();
            guard.commit(Op::Put(Value::new(10))).is_ok()
        };
        let remove = move |c: &Cache| has_lock.is_raised().then(|| c.invalidate(&key));
        (race(&cache, commit, remove), cache.look(key))
    });
    assert_eq!(
        seen,
        [((false, Some(false)), None), ((true, None), Some(10)), ((true, Some(true)), None)]
    );
}
